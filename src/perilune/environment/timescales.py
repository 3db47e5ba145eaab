"""Converts arrays of dates in UTC, TAI, TT or TDB to and from TDB seconds past J2000.

As in ERFA, a Julian date is held in two parts, a day and a fraction, to preserve its precision.
"""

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
_MAX_DIRECT_EPOCHS = 1000  # for no more epochs than this, the series of TDB - TT is quick to sum


def check_scale(scale: str) -> str:
    """The scale's name in capitals. An unknown scale raises an `InputError`."""
    if scale.upper() not in SCALES:
        raise InputError(f"the time scale {scale} is not supported; use UTC, TAI, TT or TDB")
    return scale.upper()


def calendar_to_julian(scale: str, fields: ArrayLike) -> tuple[Floats, Floats, Bools]:
    """Convert rows (..., 6) of year, month, day, hour, minute and second to two-part Julian dates.

    The third array says which of the dates exist in the time scale.
    """
    rows = np.asarray(fields, dtype=float)
    whole: list[Any] = [rows[..., i].astype(np.int32) for i in range(5)]
    if scale == "UTC":
        return utc.from_calendar(whole, rows[..., 5])
    day, fraction, status = erfa.dtf2d(scale, *whole, rows[..., 5])
    return day, fraction, status == 0


def julian_to_tdb_s(scale: str, day: ArrayLike, fraction: ArrayLike) -> Floats:
    """Convert two-part Julian dates in a time scale to TDB seconds past J2000."""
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
        seconds = seconds + _tdb_minus_tt_s(a, b)
    return np.asarray((a - J2000_JD) * DAY_S + seconds)


def tdb_s_to_julian(scale: str, tdb_s: ArrayLike) -> tuple[Floats, Floats]:
    """Convert TDB seconds past J2000 to two-part Julian dates in a time scale."""
    days, seconds = np.divmod(np.asarray(tdb_s, dtype=float), DAY_S)
    a, b = days + J2000_JD, seconds / DAY_S
    if scale != "TDB":
        b = b - _tdb_minus_tt_s(a, b) / DAY_S
    if scale in ("UTC", "TAI"):
        a, b, _ = erfa.tttai(a, b)
    if scale == "UTC":
        if np.any(a + b < _FIRST_UTC_JD):
            raise InputError("UTC is not defined before 1960; ask for TDB or TT")
        a, b = utc.from_tai(a, b)
    return a, b


def calendar_parts(scale: str, tdb_s: ArrayLike, decimals: int) -> list[Ints]:
    """The year, month, day, hour, minute, second, and its fraction as an integer of `decimals` digits."""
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


def _tdb_minus_tt_s(day: Any, fraction: Any) -> Any:
    """TDB - TT at the geocentre, from ERFA's series of about 800 terms.

    For many closely spaced epochs it is interpolated between hourly values, which is good to 0.2 ns.
    """
    hours = (day - J2000_JD + fraction) * 24.0
    if np.size(hours) > _MAX_DIRECT_EPOCHS and np.ptp(hours) < np.size(hours) / 2:
        grid = np.arange(np.floor(hours.min()), hours.max() + 1.0)
        return np.interp(hours, grid, erfa.dtdb(J2000_JD, grid / 24.0, 0.0, 0.0, 0.0, 0.0))
    return erfa.dtdb(day, fraction, 0.0, 0.0, 0.0, 0.0)
