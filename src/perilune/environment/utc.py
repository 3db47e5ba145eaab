"""UTC, with the leap seconds of the IERS table that astropy-iers-data installs.

ERFA's own table is as old as its build, and is shared with every other library in the process. So it
is never changed, and serves only before 1972, when UTC had its own rate and fractional steps.
After the last known leap second, TAI - UTC stays as it is.

As in ERFA, the fraction of a UTC Julian date is a share of that day's own length, leap included.
"""

from functools import cache

import numpy as np
from erfa import ufunc as erfa

from perilune.arrays import Bools, Floats, Ints
from perilune.environment import datafiles
from perilune.environment.constants import DAY_S
from perilune.errors import InputError

_MJD_JD = 2400000.5
_FIRST_LEAP_JD = 2441317.5  # 1972-01-01


@cache
def _leap_table() -> tuple[Floats, Floats]:
    """The Julian dates from which each TAI - UTC holds, and those offsets in seconds."""
    path = datafiles.leap_seconds()
    lines = (line.partition("#")[0].split() for line in path.read_text("latin-1").splitlines())
    try:
        days, offsets = np.array([(row[0], row[4]) for row in lines if row], dtype=float).T
    except (ValueError, IndexError):
        raise InputError(f"{path} is damaged; reinstall the package astropy-iers-data") from None
    return days + _MJD_JD, offsets


def tai_less_utc_s(midnight_jd: Floats) -> Floats:
    """TAI - UTC during the days that start at these Julian dates, from 1972 on."""
    starts, offsets = _leap_table()
    return offsets[np.maximum(np.searchsorted(starts, midnight_jd, side="right") - 1, 0)]


def _day_length_s(midnight_jd: Floats) -> Floats:
    leap_s = tai_less_utc_s(midnight_jd + 1.0) - tai_less_utc_s(midnight_jd)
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
    midnight, part = _from_midnight(day, fraction)
    part = (part * _day_length_s(midnight) + tai_less_utc_s(midnight)) / DAY_S
    if np.any(early := midnight < _FIRST_LEAP_JD):
        early_day, early_part, _ = erfa.utctai(day, fraction)
        return np.where(early, early_day, midnight), np.where(early, early_part, part)
    return midnight, part


def from_tai(day: Floats, fraction: Floats) -> tuple[Floats, Floats]:
    midnight, part = _from_midnight(day, fraction)
    day_before = part * DAY_S < tai_less_utc_s(midnight)
    midnight = midnight - day_before
    part = ((part + day_before) * DAY_S - tai_less_utc_s(midnight)) / _day_length_s(midnight)
    if np.any(early := midnight < _FIRST_LEAP_JD):
        early_day, early_part, _ = erfa.taiutc(day, fraction)
        return np.where(early, early_day, midnight), np.where(early, early_part, part)
    return midnight, part


def from_calendar(whole: list[Ints], second: Floats) -> tuple[Floats, Floats, Bools]:
    """Year, month, day, hour and minute, and the second, to a Julian date, and whether it exists."""
    midnight, _, status = erfa.dtf2d("TAI", *whole, 0.0)
    midnight = np.where(status == 0, midnight, _FIRST_LEAP_JD)  # ERFA leaves the others unset
    minutes, length_s = 60.0 * whole[3] + whole[4], _day_length_s(midnight)
    minute_s = 60.0 + (length_s - DAY_S) * (minutes == 1439)
    exists = (status == 0) & (second >= 0.0) & (second < minute_s)
    return midnight, (60.0 * minutes + second) / length_s, exists


def to_calendar(day: Floats, fraction: Floats, decimals: int) -> list[Ints]:
    """Year, month, day, hour, minute, second, and the second's fraction in that many decimals.

    ERFA's own `d2dtf` would not do before 1972: it passes over steps of less than half a second.
    """
    midnight, part = _from_midnight(day, fraction)
    length_s, per_second = _day_length_s(midnight), 10 ** max(decimals, 0)
    ticks = np.floor(part * length_s * per_second + 0.5).astype(np.int64)
    next_day = ticks >= length_s * per_second - 1e-3
    seconds, ticks = np.divmod(np.where(next_day, 0, ticks), per_second)
    minutes = np.minimum(seconds // 60, 1439)  # a leap second belongs to the last minute
    date = erfa.jd2cal(midnight + next_day, 0.0)[:3]
    return [*date, minutes // 60, minutes % 60, seconds - 60 * minutes, ticks]
