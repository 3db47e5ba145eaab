"""The Earth's axes, from ERFA and the tables of the IERS.

The ITRF follows IAU 2006/2000A with the observed corrections, but without the tides within a day.
The axes of date follow IAU 1976 precession and IAU 1980 nutation, which define TEME and which GMAT
uses. Like all of Perilune, they take EME2000 to be the ICRF.
"""

from collections.abc import Callable
from functools import cache
from typing import Literal

import numpy as np
from erfa import ufunc as erfa
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints
from perilune.environment import datafiles, timescales, utc
from perilune.environment.constants import DAY_S, J2000_JD
from perilune.environment.epoch import Epoch
from perilune.notices import warn

EarthFrame = Literal["itrf", "tod", "mod", "teme"]

_SPIN_RAD_S = 7.292115146706979e-5
_ARCSECOND = np.pi / 648_000.0
_MJD_JD = 2400000.5
_RATE_STEP_S = 300.0
_NUTATION_STEP_S = 10_800.0  # a cubic through these holds the nutation to a millimetre at the Moon


@cache
def _table() -> Floats:
    """A row a day: TDB seconds; UT1 - TAI, which has no leaps; the pole's x and y; its dX and dY."""
    lines = datafiles.earth_orientation().read_text(encoding="ascii").splitlines()
    spans = (7, 15), (58, 68), (18, 27), (37, 46), (97, 106), (116, 125)
    cells = [[ln[a:b].strip() or "0" for a, b in spans] for ln in lines if ln[58:68].strip()]
    table = np.array(cells, dtype=float)
    leaps = utc.tai_less_utc_s(_MJD_JD + table[:, 0])
    seconds = (_MJD_JD - J2000_JD + table[:, 0]) * DAY_S + leaps + 32.184
    angles = table[:, 2:] * _ARCSECOND * np.array([1.0, 1.0, 1e-3, 1e-3])
    return np.column_stack([seconds, table[:, 1] - leaps, angles])


def _cubic(rows: Callable[[Ints], Floats], place: Floats) -> Floats:
    """Between evenly spaced rows, at fractional row numbers."""
    below = np.floor(place)
    u, near = (place - below)[..., None], below.astype(np.int64)
    a, b, c, d = rows(np.add.outer(np.arange(-1, 3), near))
    outer = u * (u - 1.0) * (d * (u + 1.0) - a * (u - 2.0)) / 6.0
    return outer + (u + 1.0) * (u - 2.0) * (b * (u - 1.0) - c * u) / 2.0


def parameters(tdb_s: ArrayLike) -> Floats:
    """UT1 - TAI in seconds, then x, y, dX and dY in radians. Past the table, its last values hold."""
    times, table = np.asarray(tdb_s, dtype=float), _table()
    first, last = table[[0, -1], 0]
    if np.any((times < first) | (times > last)):
        span = " to ".join(Epoch(end + 1.0).iso("UTC")[:10] for end in (first, last))
        warn(
            f"The Earth's orientation is known from {span}, and is held outside that, which can misplace "
            "a point on the ground by a few hundred metres, and an Earth-fixed state near the Moon by "
            "25 km; upgrade astropy-iers-data"
        )
    place = np.asarray(np.interp(times, table[:, 0], np.arange(len(table))))
    return np.moveaxis(_cubic(lambda rows: table[:, 1:].take(rows, 0, mode="clip"), place), -1, 0)


def _celestial_pole(half_days: Ints) -> Floats:
    """X, Y and s. Their series is slow to sum, and a cubic through half days holds it to a millimetre."""
    each, where = np.unique(half_days, return_inverse=True)
    return np.column_stack(erfa.xys06a(J2000_JD, each / 2.0))[where.reshape(half_days.shape)]


def _terrestrial(tdb_s: Floats) -> tuple[Floats, Floats]:
    day, fraction = timescales.tdb_s_to_julian("TT", tdb_s)
    steps = np.reshape([0.0, -_RATE_STEP_S, _RATE_STEP_S], (3,) + (1,) * tdb_s.ndim)
    offset, x, y, dx, dy = parameters(tdb_s + steps)
    big_x, big_y, s = np.moveaxis(_cubic(_celestial_pole, (tdb_s + steps) * 2.0 / DAY_S), -1, 0)
    angle = erfa.era00(day, fraction + (offset - 32.184) / DAY_S)  # the steps leave the spin out
    spun = erfa.rz(angle, erfa.c2ixys(big_x + dx, big_y + dy, s))
    pole = erfa.pom00(x, y, erfa.sp00(day, fraction))
    now, before, after = pole @ spun
    turning = _SPIN_RAD_S * np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    return now, pole[0] @ turning @ spun[0] + (after - before) / (2.0 * _RATE_STEP_S)


def _of_date(frame: EarthFrame, tdb_s: Floats) -> tuple[Floats, Floats]:
    def matrices(nodes: Ints) -> Floats:
        each, where = np.unique(nodes, return_inverse=True)
        date = J2000_JD, each * _NUTATION_STEP_S / DAY_S
        matrix = erfa.pmat76(*date) if frame == "mod" else erfa.pnm80(*date)
        if frame == "teme":
            matrix = erfa.rz(erfa.eqeq94(*date), matrix)
        return matrix.reshape(-1, 9)[where.reshape(nodes.shape)]

    now, before, after = (
        _cubic(matrices, np.asarray((tdb_s + step) / _NUTATION_STEP_S)).reshape(*tdb_s.shape, 3, 3)
        for step in (0.0, -_RATE_STEP_S, _RATE_STEP_S)
    )
    return now, (after - before) / (2.0 * _RATE_STEP_S)


def earth_axes(frame: EarthFrame, tdb_s: ArrayLike) -> tuple[Floats, Floats]:
    """Matrices (..., 3, 3) from J2000 to the frame, and their rates per second."""
    times = np.asarray(tdb_s, dtype=float)
    return _terrestrial(times) if frame == "itrf" else _of_date(frame, times)


def precession(tdb_s: ArrayLike) -> Floats:
    """Matrices from J2000 to the IAU 2006 mean equator of date, whose pole the force model uses."""
    return np.asarray(erfa.pmat06(*timescales.tdb_s_to_julian("TT", tdb_s)))


def subpoint_deg(position: Floats, tdb_s: float) -> tuple[float, float]:
    """Geocentric latitude and east longitude. UTC stands for UT1, which holds to 0.004° in any year."""
    tt, utc = (timescales.tdb_s_to_julian(scale, tdb_s) for scale in ("TT", "UTC"))
    longitude, latitude = np.degrees(erfa.c2s(erfa.c2t06a(*tt, *utc, 0.0, 0.0) @ position))
    return float(latitude), float(longitude)
