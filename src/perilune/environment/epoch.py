"""The `Epoch` class, and the parsing and printing of dates."""

import datetime
import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from perilune.environment import timescales
from perilune.environment.constants import DAY_S
from perilune.environment.label_memory import remember
from perilune.errors import InputError

_DAY_COUNT_ORIGINS = {"JD": 0.0, "MJD": 2400000.5, "GMATMJD": 2430000.0}
_DAY_COUNT = re.compile(r"(JD|MJD|GMATMJD)\s*(-?)(\d{1,7})(\.\d*)?")
_SCALE = re.compile(r"(.*?)\s*(UTC|TAI|TT|TDB)?", re.DOTALL)
_CALENDAR = re.compile(
    r"(\d{4})-(?:(\d{1,2})-(\d{1,2})|(\d{3}))"
    r"(?:(?:T|\s+)(\d{1,2})(?::(\d{2})(?::(\d{2}(?:\.\d*)?))?)?)?Z?"
)
_OFFSET = re.compile(r"(.*\d:\d{2}(?:\.\d*)?)\s*([+-])([01]\d|2[0-3]):?([0-5]\d)?")
_EXAMPLES = "write it like '2026-03-01T12:00:00 UTC', '2026-060T12:00 TDB' or 'JD 2461101.0 TT'"

_MAX_TDB_S = 1e12  # about 32,000 years from J2000, which is beyond the span of any ephemeris

CalendarFields = tuple[int, int, int, int, int, float]


@dataclass(frozen=True, order=True)
class Epoch:
    """An instant in time. Epochs are immutable, and can be compared and sorted.

    An epoch has no time scale of its own: a scale matters only when one is parsed or printed. To make
    one from a date, use `Epoch.parse`.

    Attributes
    ----------
    tdb_s
        The TDB seconds past J2000 (2000-01-01T12:00:00 TDB), with a resolution of about 0.1 µs.

    Raises
    ------
    InputError
        If `tdb_s` is a date or text, is not finite, or is 10¹² or more in magnitude.
    """

    tdb_s: float

    def __post_init__(self) -> None:
        if isinstance(self.tdb_s, str | datetime.date):
            raise InputError("Epoch takes TDB seconds past J2000; read a date with Epoch.parse")
        if not abs(self.tdb_s) < _MAX_TDB_S:
            raise InputError(
                f"an epoch must be a finite number of seconds, within {_MAX_TDB_S:g} of J2000, "
                f"not {self.tdb_s}"
            )
        object.__setattr__(self, "tdb_s", float(self.tdb_s))

    @classmethod
    def parse(cls, text: "str | Epoch | datetime.date") -> "Epoch":
        """Read an epoch from a calendar date or a Julian date.

        Parameters
        ----------
        text
            An ISO 8601 date ("2026-03-01T12:00:00"), a day-of-year date ("2026-060T12:00"), or a
            number after `JD`, `MJD` or `GMATMJD`. UTC, TAI, TT or TDB may follow, and the default is
            UTC. A `datetime` without a time zone is in UTC too. An `Epoch` is returned as it is.

        Returns
        -------
        Epoch
            The instant that the text names.

        Raises
        ------
        InputError
            If the text cannot be read, if the date does not exist, or if it is in UTC before 1960.
        """
        if isinstance(text, Epoch):
            return text
        text = text.isoformat() if isinstance(text, datetime.date) else str(text)
        parts = _SCALE.fullmatch(text.strip().upper())
        assert parts is not None
        body, scale = parts[1], parts[2] or "UTC"
        if count := _DAY_COUNT.fullmatch(body):
            sign = -1.0 if count[2] else 1.0
            day = _DAY_COUNT_ORIGINS[count[1]] + sign * int(count[3])
            day_fraction = sign * float("0" + (count[4] or ""))
            return cls(float(timescales.julian_to_tdb_s(scale, day, day_fraction)))
        if scale != "UTC" and (body.endswith("Z") or _OFFSET.fullmatch(body)):
            raise InputError(f"the epoch {text!r} has both a time zone and {scale}; keep one")
        fields = _without_offset(body)
        if fields is None:
            raise InputError(f"cannot read the epoch {text!r}; {_EXAMPLES}")
        whole, fraction, exists = timescales.calendar_to_julian(scale, fields)
        if not exists:
            raise InputError(
                f"the epoch {text!r} does not exist in {scale}; check its date and its time of day"
            )
        return cls(float(timescales.julian_to_tdb_s(scale, whole, fraction)))

    def iso(self, scale: str = "UTC", decimals: int = 3) -> str:
        """The epoch as an ISO 8601 date, followed by the name of its time scale.

        Parameters
        ----------
        scale
            The time scale: "UTC", "TAI", "TT" or "TDB".
        decimals
            The number of decimal places of the seconds.

        Returns
        -------
        str
            Text such as "2026-03-01T12:00:00.000 UTC", which `Epoch.parse` can read.

        Raises
        ------
        InputError
            If the scale is unknown, or is UTC for an epoch before 1960.
        """
        return epoch_labels(self.tdb_s, timescales.check_scale(scale), decimals)[0]

    def julian_date(self, scale: str = "TDB") -> float:
        """The epoch as a Julian date.

        Parameters
        ----------
        scale
            The time scale: "UTC", "TAI", "TT" or "TDB".

        Returns
        -------
        float
            The Julian date in days. As one float, it resolves only about 40 µs.

        Raises
        ------
        InputError
            If the scale is unknown, or is UTC for an epoch before 1960.
        """
        day, fraction = timescales.tdb_s_to_julian(timescales.check_scale(scale), self.tdb_s)
        return float(day + fraction)

    def plus(self, *, days: float = 0.0, seconds: float = 0.0) -> "Epoch":
        """The epoch a given time later, or earlier if the time is negative.

        Parameters
        ----------
        days
            The days to add, of 86,400 TDB seconds each.
        seconds
            The TDB seconds to add.

        Returns
        -------
        Epoch
            The new epoch.
        """
        return Epoch(self.tdb_s + (days * DAY_S + seconds))

    def seconds_since(self, earlier: "Epoch") -> float:
        """The time from another epoch to this one.

        Parameters
        ----------
        earlier
            The epoch to count from.

        Returns
        -------
        float
            The elapsed TDB seconds, which are negative if `earlier` is in fact the later epoch.
        """
        return self.tdb_s - earlier.tdb_s

    def __str__(self) -> str:
        return self.iso("TDB")

    def __repr__(self) -> str:
        return f"Epoch.parse({self.iso('TDB', 6)!r})"


def epoch_labels(tdb_s: ArrayLike, scale: str = "TDB", decimals: int = 3) -> list[str]:
    """The ISO 8601 dates of epochs in TDB seconds, each followed by the name of the time scale."""
    labels = [f"{date} {scale}" for date in timescales.iso_strings(scale, tdb_s, decimals)]
    remember(labels, np.ravel(tdb_s).tolist(), decimals)
    return labels


def calendar_fields(text: str) -> CalendarFields | None:
    """Year, month, day, hour, minute and second of an ISO or day-of-year date, if it is one."""
    match = _CALENDAR.fullmatch(text.upper())
    if match is None:
        return None
    year = int(match[1])
    if match[4] is None:
        month, day = int(match[2]), int(match[3])
    else:
        try:
            date = datetime.date(year, 1, 1) + datetime.timedelta(int(match[4]) - 1)
        except (ValueError, OverflowError):
            return None
        # A day number outside the year becomes month 0, which is then refused as a date.
        month, day = (date.month, date.day) if date.year == year else (0, 0)
    return year, month, day, int(match[5] or 0), int(match[6] or 0), float(match[7] or 0)


def _without_offset(text: str) -> CalendarFields | None:
    """The calendar fields of a date, converted to UTC if it ends in a zone offset such as +02:00."""
    zone = _OFFSET.fullmatch(text)
    fields = calendar_fields(zone[1] if zone else text)
    if zone is None or fields is None:
        return fields
    minutes = math.copysign(60 * int(zone[3]) + int(zone[4] or 0), float(zone[2] + "1"))
    try:
        moved = datetime.datetime(*fields[:5]) - datetime.timedelta(minutes=minutes)
    except (ValueError, OverflowError):
        return None
    return moved.year, moved.month, moved.day, moved.hour, moved.minute, fields[5]
