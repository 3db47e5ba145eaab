"""Rotations from J2000 to the Earth's frames, from ERFA and the IERS Earth orientation parameters.

The ITRF follows the IAU 2006/2000A precession-nutation, with the observed celestial pole offsets,
polar motion and UT1. The sub-daily tidal variations of those parameters are omitted.

The true-of-date ("tod"), mean-of-date ("mod") and true-equator mean-equinox ("teme") frames follow
IAU 1976 precession and IAU 1980 nutation, which define TEME and which GMAT uses. As everywhere in
Perilune, EME2000 is taken to be the ICRF.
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

_ROTATION_RATE_RAD_S = 7.292115146706979e-5
_ARCSECOND_RAD = np.pi / 648_000.0
_MJD_ORIGIN_JD = 2400000.5
_TT_MINUS_TAI_S = 32.184
# The step of the central differences that give the rates of precession, nutation and polar motion.
# It is short beside their periods of days or more, and long enough to keep rounding errors small.
_RATE_STEP_S = 300.0
# The nutation series is slow to sum, so it is interpolated between epochs this far apart. The error
# is about a millimetre at the Moon's distance.
_NUTATION_STEP_S = 10_800.0


@cache
def _table() -> Floats:
    """The daily Earth orientation parameters (days, 6) of the IERS file finals2000A.all.

    The columns are the epoch in TT seconds past J2000, followed by the five values of `parameters`. The
    2 ms between TT and TDB are ignored. UT1 - TAI is stored because, unlike UT1 - UTC, it has no leap
    seconds.
    """
    lines = datafiles.earth_orientation().read_text(encoding="ascii").splitlines()
    # The fixed columns of the MJD, UT1 - UTC (s), x and y (arcsec), and dX and dY (milliarcsec).
    spans = (7, 15), (58, 68), (18, 27), (37, 46), (97, 106), (116, 125)
    cells = [[ln[a:b].strip() or "0" for a, b in spans] for ln in lines if ln[58:68].strip()]
    table = np.array(cells, dtype=float)
    leaps = utc.tai_minus_utc_s(_MJD_ORIGIN_JD + table[:, 0])
    seconds = (_MJD_ORIGIN_JD - J2000_JD + table[:, 0]) * DAY_S + leaps + _TT_MINUS_TAI_S
    angles = table[:, 2:] * _ARCSECOND_RAD * np.array([1.0, 1.0, 1e-3, 1e-3])
    return np.column_stack([seconds, table[:, 1] - leaps, angles])


def _cubic(rows: Callable[[Ints], Floats], index: Floats) -> Floats:
    """Four-point Lagrange interpolation in an evenly spaced table, at fractional row numbers.

    `rows` maps whole row numbers (...) to the table's values (..., columns).
    """
    below = np.floor(index)
    u = (index - below)[..., None]
    a, b, c, d = rows(np.add.outer(np.arange(-1, 3), below.astype(np.int64)))
    outer = u * (u - 1.0) * (d * (u + 1.0) - a * (u - 2.0)) / 6.0
    return outer + (u + 1.0) * (u - 2.0) * (b * (u - 1.0) - c * u) / 2.0


def parameters(tdb_s: ArrayLike) -> Floats:
    """The Earth orientation parameters (5, ...) at epochs in TDB seconds past J2000.

    They are UT1 - TAI in seconds, the polar motion x and y, and the celestial pole offsets dX and dY,
    all four in radians. Outside the IERS table, its first or last values are used, with a warning.
    """
    times = np.asarray(tdb_s, dtype=float)
    table = _table()
    first, last = table[[0, -1], 0]
    if np.any((times < first) | (times > last)):
        span = " to ".join(Epoch(end + 1.0).iso("UTC")[:10] for end in (first, last))
        warn(
            f"The Earth's orientation is known from {span}. Outside those dates, UT1 and polar motion "
            "are held constant, which can shift a ground station by a few hundred metres, and an "
            "Earth-fixed state near the Moon by 25 km; upgrade astropy-iers-data for later dates"
        )
    index = np.asarray(np.interp(times, table[:, 0], np.arange(len(table))))
    return np.moveaxis(_cubic(lambda rows: table[:, 1:].take(rows, 0, mode="clip"), index), -1, 0)


def _celestial_pole(half_days: Ints) -> Floats:
    """The celestial intermediate pole's X and Y, and the locator s: (..., 3), in radians.

    The series is slow to sum, so it is evaluated only at whole numbers of half days past J2000. Cubic
    interpolation between those is good to about a millimetre on the Earth's surface.
    """
    unique, inverse = np.unique(half_days, return_inverse=True)
    return np.column_stack(erfa.xys06a(J2000_JD, unique / 2.0))[inverse.reshape(half_days.shape)]


def _itrf_axes(tdb_s: Floats) -> tuple[Floats, Floats]:
    """The matrices W R₃(θ) Q from J2000 to the ITRF, and their rates per second.

    Q is the precession-nutation, θ the Earth rotation angle, and W the polar motion. The rate of the
    daily rotation is analytic. The other rates are central differences, in which θ changes only by
    the change of UT1 - TAI.
    """
    day, fraction = timescales.tdb_s_to_julian("TT", tdb_s)
    steps = np.reshape([0.0, -_RATE_STEP_S, _RATE_STEP_S], (3,) + (1,) * tdb_s.ndim)
    ut1_minus_tai_s, x, y, dx, dy = parameters(tdb_s + steps)
    cip_x, cip_y, s = np.moveaxis(_cubic(_celestial_pole, (tdb_s + steps) * 2.0 / DAY_S), -1, 0)
    angle = erfa.era00(day, fraction + (ut1_minus_tai_s - _TT_MINUS_TAI_S) / DAY_S)
    rotated = erfa.rz(angle, erfa.c2ixys(cip_x + dx, cip_y + dy, s))
    polar_motion = erfa.pom00(x, y, erfa.sp00(day, fraction))
    now, before, after = polar_motion @ rotated
    spin = _ROTATION_RATE_RAD_S * np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    return now, polar_motion[0] @ spin @ rotated[0] + (after - before) / (2.0 * _RATE_STEP_S)


def _axes_of_date(frame: EarthFrame, tdb_s: Floats) -> tuple[Floats, Floats]:
    """The matrices from J2000 to "mod", "tod" or "teme", and their rates per second."""

    def matrices(nodes: Ints) -> Floats:
        unique, inverse = np.unique(nodes, return_inverse=True)
        date = J2000_JD, unique * _NUTATION_STEP_S / DAY_S
        matrix = erfa.pmat76(*date) if frame == "mod" else erfa.pnm80(*date)
        if frame == "teme":
            matrix = erfa.rz(erfa.eqeq94(*date), matrix)
        return matrix.reshape(-1, 9)[inverse.reshape(nodes.shape)]

    now, before, after = (
        _cubic(matrices, np.asarray((tdb_s + step) / _NUTATION_STEP_S)).reshape(*tdb_s.shape, 3, 3)
        for step in (0.0, -_RATE_STEP_S, _RATE_STEP_S)
    )
    return now, (after - before) / (2.0 * _RATE_STEP_S)


def earth_axes(frame: EarthFrame, tdb_s: ArrayLike) -> tuple[Floats, Floats]:
    """Matrices (..., 3, 3) from J2000 to the frame at TDB seconds past J2000, and their rates per second."""
    times = np.asarray(tdb_s, dtype=float)
    return _itrf_axes(times) if frame == "itrf" else _axes_of_date(frame, times)


def precession(tdb_s: ArrayLike) -> Floats:
    """Matrices from J2000 to the IAU 2006 mean equator of date, whose pole the force model uses."""
    return np.asarray(erfa.pmat06(*timescales.tdb_s_to_julian("TT", tdb_s)))


def subpoint_deg(position: Floats, tdb_s: float) -> tuple[float, float]:
    """The geocentric latitude and east longitude below an Earth-centred J2000 position.

    UTC is used in place of UT1, which is good to 0.004° and needs no Earth orientation table.
    """
    tt, utc = (timescales.tdb_s_to_julian(scale, tdb_s) for scale in ("TT", "UTC"))
    longitude, latitude = np.degrees(erfa.c2s(erfa.c2t06a(*tt, *utc, 0.0, 0.0) @ position))
    return float(latitude), float(longitude)
