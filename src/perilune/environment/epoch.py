"""An instant in time, and the ways of spelling one."""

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

CalendarFields = tuple[int, int, int, int, int, float]


@dataclass(frozen=True, order=True)
class Epoch:
    """An instant, held as TDB seconds past J2000. A time scale matters only in and out."""

    tdb_s: float

    def __post_init__(self) -> None:
        if isinstance(self.tdb_s, str | datetime.date):
            raise InputError("Epoch takes TDB seconds past J2000; read a date with Epoch.parse")
        if not abs(self.tdb_s) < 1e12:
            raise InputError(f"an epoch must be a finite number of seconds, not {self.tdb_s}")
        object.__setattr__(self, "tdb_s", float(self.tdb_s))

    @classmethod
    def parse(cls, text: "str | Epoch | datetime.date") -> "Epoch":
        """Read an ISO 8601 or day-of-year date, or a `JD`, `MJD` or `GMATMJD` number.

        UTC, TAI, TT or TDB may follow. No scale means UTC, and so does a `datetime` without a zone.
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
            return cls(
                float(timescales.julian_to_tdb_s(scale, day, sign * float("0" + (count[4] or ""))))
            )
        if scale != "UTC" and (body.endswith("Z") or _OFFSET.fullmatch(body)):
            raise InputError(f"the epoch {text!r} has both a time zone and {scale}; keep one")
        fields = _without_offset(body)
        if fields is None:
            raise InputError(f"cannot read the epoch {text!r}; {_EXAMPLES}")
        whole, fraction, exists = timescales.calendar_to_julian(scale, fields)
        if not exists:
            raise InputError(f"the epoch {text!r} does not exist in {scale}; check its fields")
        return cls(float(timescales.julian_to_tdb_s(scale, whole, fraction)))

    def iso(self, scale: str = "UTC", decimals: int = 3) -> str:
        """The date in `scale`, followed by the scale's name."""
        return epoch_labels(self.tdb_s, timescales.check_scale(scale), decimals)[0]

    def julian_date(self, scale: str = "TDB") -> float:
        day, fraction = timescales.tdb_s_to_julian(timescales.check_scale(scale), self.tdb_s)
        return float(day + fraction)

    def plus(self, *, days: float = 0.0, seconds: float = 0.0) -> "Epoch":
        """The instant that many TDB days and seconds later."""
        return Epoch(self.tdb_s + (days * DAY_S + seconds))

    def seconds_since(self, earlier: "Epoch") -> float:
        return self.tdb_s - earlier.tdb_s

    def __str__(self) -> str:
        return self.iso("TDB")

    def __repr__(self) -> str:
        return f"Epoch.parse({self.iso('TDB', 6)!r})"


def epoch_labels(tdb_s: ArrayLike, scale: str = "TDB", decimals: int = 3) -> list[str]:
    """Many instants as they are printed, each with the name of its scale."""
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
    """Calendar fields, moved to Greenwich if the text ends in a zone offset such as +02:00."""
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
