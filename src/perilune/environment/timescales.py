"""Arrays of calendar dates and Julian dates in UTC, TAI, TT or TDB, to and from TDB seconds."""

from typing import Any

import numpy as np
from erfa import ufunc as erfa
from numpy.typing import ArrayLike

from perilune.arrays import Bools, Floats, Ints
from perilune.environment import utc
from perilune.environment.constants import DAY_S, J2000_JD
from perilune.errors import InputError

SCALES = ("UTC", "TAI", "TT", "TDB")
_FIRST_UTC_JD = 2436934.5  # 1960-01-01


def check_scale(scale: str) -> str:
    if scale.upper() not in SCALES:
        raise InputError(f"the time scale {scale} is not supported; use UTC, TAI, TT or TDB")
    return scale.upper()


def calendar_to_julian(scale: str, fields: ArrayLike) -> tuple[Floats, Floats, Bools]:
    """Rows of year, month, day, hour, minute, second to two-part Julian dates, and which exist."""
    rows = np.asarray(fields, dtype=float)
    whole: list[Any] = [rows[..., i].astype(np.int32) for i in range(5)]
    if scale == "UTC":
        return utc.from_calendar(whole, rows[..., 5])
    day, fraction, status = erfa.dtf2d(scale, *whole, rows[..., 5])
    return day, fraction, status == 0


def julian_to_tdb_s(scale: str, day: ArrayLike, fraction: ArrayLike) -> Floats:
    a: Any = np.asarray(day, dtype=float)
    b: Any = np.asarray(fraction, dtype=float)
    if scale == "UTC":
        if np.any(a + b < _FIRST_UTC_JD):
            raise InputError("UTC is not defined before 1960; give the epoch in TDB or TT")
        a, b = utc.to_tai(a, b)
    if scale in ("UTC", "TAI"):
        a, b, _ = erfa.taitt(a, b)
    seconds = b * DAY_S
    if scale != "TDB":
        seconds = seconds + _tdb_less_tt(a, b)
    return np.asarray((a - J2000_JD) * DAY_S + seconds)


def tdb_s_to_julian(scale: str, tdb_s: ArrayLike) -> tuple[Floats, Floats]:
    days, seconds = np.divmod(np.asarray(tdb_s, dtype=float), DAY_S)
    a, b = days + J2000_JD, seconds / DAY_S
    if scale != "TDB":
        b = b - _tdb_less_tt(a, b) / DAY_S
    if scale in ("UTC", "TAI"):
        a, b, _ = erfa.tttai(a, b)
    if scale == "UTC":
        if np.any(a + b < _FIRST_UTC_JD):
            raise InputError("UTC is not defined before 1960; ask for TDB or TT")
        a, b = utc.from_tai(a, b)
    return a, b


def calendar_parts(scale: str, tdb_s: ArrayLike, decimals: int) -> list[Ints]:
    """Year, month, day, hour, minute, second, and the second's fraction in that many decimals."""
    a, b = tdb_s_to_julian(scale, np.atleast_1d(tdb_s))
    if scale == "UTC":
        return utc.to_calendar(a, b, decimals)
    year, month, day, clock, _ = erfa.d2dtf(scale, decimals, a, b)
    return [year, month, day, *(clock[name] for name in "hmsf")]


def iso_strings(scale: str, tdb_s: ArrayLike, decimals: int) -> list[str]:
    """ISO 8601 dates in `scale`, without the scale's name."""
    form = "%04d-%02d-%02dT%02d:%02d:%02d" + (f".%0{decimals}d" if decimals else "%.0s")
    parts = (part.tolist() for part in calendar_parts(scale, tdb_s, decimals))
    return [form % row for row in zip(*parts, strict=True)]


def _tdb_less_tt(day: Any, fraction: Any) -> Any:
    """The series has 800 terms. For a dense table, hourly values give it to 0.2 ns."""
    hours = (day - J2000_JD + fraction) * 24.0
    if np.size(hours) > 1000 and np.ptp(hours) < np.size(hours) / 2:
        grid = np.arange(np.floor(hours.min()), hours.max() + 1.0)
        return np.interp(hours, grid, erfa.dtdb(J2000_JD, grid / 24.0, 0.0, 0.0, 0.0, 0.0))
    return erfa.dtdb(day, fraction, 0.0, 0.0, 0.0, 0.0)
