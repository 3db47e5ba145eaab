"""The Earth's axes, from ERFA and the tables of the IERS."""

from functools import cache
from typing import Literal

import numpy as np
from erfa import ufunc as erfa
from numpy.typing import ArrayLike

from perilune.arrays import Floats, transpose
from perilune.environment import datafiles, timescales
from perilune.environment.constants import DAY_S, J2000_JD
from perilune.environment.epoch import Epoch
from perilune.environment.frames import transform
from perilune.notices import warn

EarthFrame = Literal["ITRF", "TOD", "MOD", "TEME"]

_SPIN_RAD_S = 7.292115146706979e-5
_ARCSECOND = np.pi / 648_000.0
_MJD_JD = 2400000.5


@cache
def _table() -> Floats:
    """A row a day: TDB seconds, UT1 - TAI, which has no leaps, and the pole's x and y."""
    lines = datafiles.earth_orientation().read_text(encoding="ascii").splitlines()
    cells = [(ln[7:15], ln[58:68], ln[18:27], ln[37:46]) for ln in lines if ln[58:68].strip()]
    mjd, ut1_less_utc, x, y = np.array(cells, dtype=float).T
    leaps = erfa.dat(*erfa.jd2cal(_MJD_JD, mjd)[:4])[0]
    seconds = (_MJD_JD - J2000_JD + mjd) * DAY_S + leaps + 32.184
    return np.column_stack([seconds, ut1_less_utc - leaps, x * _ARCSECOND, y * _ARCSECOND])


def parameters(tdb_s: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """UT1 - TAI in seconds, and the pole in radians. Past the table, its last values hold."""
    times, table = np.asarray(tdb_s, dtype=float), _table()
    first, last = table[[0, -1], 0]
    if np.any((times < first) | (times > last)):
        span = " to ".join(Epoch(end + 1.0).iso("UTC")[:10] for end in (first, last))
        warn(
            f"The Earth's orientation is known from {span}, and is held outside that, which can misplace "
            "a point on the ground by a few hundred metres; upgrade astropy-iers-data"
        )
    offset, x, y = (np.interp(times, table[:, 0], column) for column in table.T[1:])
    return offset, x, y


def earth_axes(frame: EarthFrame, tdb_s: ArrayLike) -> tuple[Floats, Floats]:
    """Matrices (..., 3, 3) from J2000 to the frame, and their rates. Only the spin has a rate."""
    tt = timescales.tdb_s_to_julian("TT", tdb_s)
    if frame == "ITRF":
        offset, x, y = parameters(tdb_s)
        angle = erfa.era00(tt[0], tt[1] + (offset - 32.184) / DAY_S)
        spun, pole = erfa.rz(angle, erfa.c2i06a(*tt)), erfa.pom00(x, y, erfa.sp00(*tt))
        turning = _SPIN_RAD_S * np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
        return pole @ spun, pole @ turning @ spun
    matrix = erfa.pmat06(*tt) if frame == "MOD" else erfa.pnm06a(*tt)
    matrix = erfa.rz(erfa.ee06a(*tt), matrix) if frame == "TEME" else matrix
    return matrix, np.zeros_like(matrix)


def from_earth_axes(states: Floats, frame: EarthFrame, tdb_s: ArrayLike) -> Floats:
    """States about the Earth, from the frame to J2000."""
    matrix, rate = earth_axes(frame, tdb_s)
    return transform(transpose(matrix), transpose(rate), states)
