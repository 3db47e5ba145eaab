"""UTC, with the leap seconds of the IERS table that astropy-iers-data installs.

ERFA's own leap-second table is only as recent as its build, and updating it would affect every other
library in the process. It is therefore used only before 1972, when UTC had its own rate and fractional
steps. After the last known leap second, TAI - UTC is taken to be constant.

Julian dates are in two parts. As in ERFA, the fraction of a UTC Julian date is relative to the length
of that day, which is 86,401 s if it has a leap second.
"""

from functools import cache

import numpy as np
from erfa import ufunc as erfa

from perilune.arrays import Bools, Floats, Ints
from perilune.environment import datafiles
from perilune.environment.constants import DAY_S
from perilune.errors import InputError

_MJD_ORIGIN_JD = 2400000.5
_FIRST_LEAP_JD = 2441317.5  # 1972-01-01
_LAST_MINUTE = 1439  # the minute of the day that holds a leap second, counted from 0
_ROUNDING_TICKS = 1e-3  # allows for rounding in a day's length, in units of the last printed digit


@cache
def _leap_table() -> tuple[Floats, Floats]:
    """The Julian dates from which each TAI - UTC holds, and those offsets in seconds."""
    path = datafiles.leap_seconds()
    lines = (line.partition("#")[0].split() for line in path.read_text("latin-1").splitlines())
    try:
        days, offsets = np.array([(row[0], row[4]) for row in lines if row], dtype=float).T
    except (ValueError, IndexError):
        raise InputError(f"{path} is damaged; reinstall the package astropy-iers-data") from None
    return days + _MJD_ORIGIN_JD, offsets


def tai_minus_utc_s(midnight_jd: Floats) -> Floats:
    """TAI - UTC during the days that start at these Julian dates, from 1972 on."""
    starts, offsets = _leap_table()
    return offsets[np.maximum(np.searchsorted(starts, midnight_jd, side="right") - 1, 0)]


def _day_length_s(midnight_jd: Floats) -> Floats:
    """The length of the UTC days that start at these Julian dates, including any leap second."""
    leap_s = tai_minus_utc_s(midnight_jd + 1.0) - tai_minus_utc_s(midnight_jd)
    if np.any(early := midnight_jd < _FIRST_LEAP_JD):
        # TAI - UTC drifted then, so the step is what the drift since noon does not account for.
        start, noon, end = (
            erfa.dat(*erfa.jd2cal(midnight_jd, part)[:4])[0] for part in (0, 0.5, 1)
        )
        leap_s = np.where(early, end - (2.0 * noon - start), leap_s)
    return DAY_S + leap_s


def _from_midnight(day: Floats, fraction: Floats) -> tuple[Floats, Floats]:
    """The same two-part Julian date, as its midnight and the fraction since."""
    midnight = np.floor(day - 0.5) + 0.5
    days, rest = np.divmod((day - midnight) + fraction, 1.0)
    return midnight + days, rest


def to_tai(day: Floats, fraction: Floats) -> tuple[Floats, Floats]:
    """Convert two-part Julian dates from UTC to TAI."""
    midnight, part = _from_midnight(day, fraction)
    part = (part * _day_length_s(midnight) + tai_minus_utc_s(midnight)) / DAY_S
    if np.any(early := midnight < _FIRST_LEAP_JD):
        early_day, early_part, _ = erfa.utctai(day, fraction)
        return np.where(early, early_day, midnight), np.where(early, early_part, part)
    return midnight, part


def from_tai(day: Floats, fraction: Floats) -> tuple[Floats, Floats]:
    """Convert two-part Julian dates from TAI to UTC."""
    midnight, part = _from_midnight(day, fraction)
    day_before = part * DAY_S < tai_minus_utc_s(midnight)
    midnight = midnight - day_before
    part = ((part + day_before) * DAY_S - tai_minus_utc_s(midnight)) / _day_length_s(midnight)
    if np.any(early := midnight < _FIRST_LEAP_JD):
        early_day, early_part, _ = erfa.taiutc(day, fraction)
        return np.where(early, early_day, midnight), np.where(early, early_part, part)
    return midnight, part


def from_calendar(whole: list[Ints], second: Floats) -> tuple[Floats, Floats, Bools]:
    """Convert UTC calendar dates to Julian dates. The third array says which of the dates exist.

    `whole` holds the arrays of the year, month, day, hour and minute.
    """
    midnight, _, status = erfa.dtf2d("TAI", *whole, 0.0)
    midnight = np.where(status == 0, midnight, _FIRST_LEAP_JD)  # ERFA leaves invalid dates unset
    minutes = 60.0 * whole[3] + whole[4]
    length_s = _day_length_s(midnight)
    minute_s = 60.0 + (length_s - DAY_S) * (minutes == _LAST_MINUTE)
    exists = (status == 0) & (second >= 0.0) & (second < minute_s)
    return midnight, (60.0 * minutes + second) / length_s, exists


def to_calendar(day: Floats, fraction: Floats, decimals: int) -> list[Ints]:
    """The year, month, day, hour, minute, second, and its fraction as an integer of `decimals` digits.

    ERFA's `d2dtf` is not used, because it ignores the steps of under half a second before 1972.
    """
    midnight, part = _from_midnight(day, fraction)
    length_s = _day_length_s(midnight)
    per_second = 10 ** max(decimals, 0)
    ticks = np.floor(part * length_s * per_second + 0.5).astype(np.int64)
    next_day = ticks >= length_s * per_second - _ROUNDING_TICKS
    seconds, ticks = np.divmod(np.where(next_day, 0, ticks), per_second)
    minutes = np.minimum(seconds // 60, _LAST_MINUTE)
    date = erfa.jd2cal(midnight + next_day, 0.0)[:3]
    return [*date, minutes // 60, minutes % 60, seconds - 60 * minutes, ticks]
