"""Converts the epochs of files to TDB seconds since J2000.

Besides UTC, TAI, TT and TDB, a file may use GPS time, GMAT's A1, TCB, TCG or UT1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from erfa import ufunc as erfa
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints
from perilune.environment import earth_orientation, timescales
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.source import UnsupportedError
from perilune.storage import PathLike

_BEHIND_TAI_S = {"GPS": 19.0, "A1": -0.0343817}
SYSTEMS = (*timescales.SCALES, *_BEHIND_TAI_S, "TCB", "TCG", "UT1")
_L_B = 1.550519768e-8  # the defining constant 1 - d(TDB) / d(TCB)
_L_G = 6.969290134e-10  # the defining constant 1 - d(TT) / d(TCG)

# A Julian date is moved to a whole millisecond only if its rounding could explain the difference.
_MAX_SNAP_DIGITS = 0.6  # in units of its last digit: half a digit, and a margin
_MAX_SNAP_S = 1e-4  # a coarser date is near a whole millisecond only by chance


def check_system(system: str, place: str) -> str:
    """Return a supported time system, or raise an error that names `place`, the file and the line."""
    if system not in SYSTEMS:
        raise UnsupportedError(
            f"{place}: the time system {system} is not supported; give epochs in {', '.join(SYSTEMS)}"
        )
    return system


def from_julian(system: str, day: ArrayLike, fraction: ArrayLike) -> Floats:
    """The TDB seconds of two-part Julian dates in a time system."""
    part = np.asarray(fraction, dtype=float)
    if system in _BEHIND_TAI_S:
        return timescales.julian_to_tdb_s("TAI", day, part + _BEHIND_TAI_S[system] / DAY_S)
    if system == "TCB":
        return timescales.julian_to_tdb_s("TDB", *erfa.tcbtdb(day, part)[:2])
    if system == "TCG":
        return timescales.julian_to_tdb_s("TT", *erfa.tcgtt(day, part)[:2])
    if system == "UT1":
        offset = earth_orientation.parameters(timescales.julian_to_tdb_s("TAI", day, part))[0]
        return timescales.julian_to_tdb_s("TAI", day, part - offset / DAY_S)
    return timescales.julian_to_tdb_s(system, day, part)


def from_calendar(
    path: PathLike, system: str, lines: Ints | Sequence[int], fields: Floats
) -> Floats:
    """The TDB seconds of dates whose `fields` (n, 6) run from the year to the second."""
    day, fraction, exists = timescales.calendar_to_julian(system, fields)
    if not exists.all():
        line = lines[int(np.argmin(exists))]
        raise InputError(f"{path}, line {line}: this date does not exist in {system}; correct it")
    return from_julian(system, day, fraction)


def from_elapsed(system: str, origin_tdb_s: float, seconds: Floats) -> Floats:
    """The TDB seconds of times that are counted from an origin, at the rate of a time system.

    Elapsed seconds are uniform, so a leap second counts like any other.
    """
    if system in ("TDB", "TCB"):
        return origin_tdb_s + seconds * (1.0 - _L_B * (system == "TCB"))
    day, fraction = timescales.tdb_s_to_julian("TT", origin_tdb_s)
    days, rest = np.divmod(seconds * (1.0 - _L_G * (system == "TCG")), DAY_S)
    return timescales.julian_to_tdb_s("TT", day + days, fraction + rest / DAY_S)


def to_elapsed(origin_tdb_s: float, tdb_s: Floats) -> Floats:
    """The seconds of atomic time (TT) from an origin to each of some TDB times."""
    day, fraction = timescales.tdb_s_to_julian("TT", np.append(origin_tdb_s, tdb_s))
    return (day[1:] - day[0]) * DAY_S + (fraction[1:] - fraction[0]) * DAY_S


class Clock(NamedTuple):
    """Counts seconds at the rate of a time scale, from an origin on a whole second of that scale."""

    scale: str
    origin_date: str  # ISO 8601, in that scale
    origin_tdb_s: float

    @classmethod
    def starting_near(cls, tdb_s: float, scale: str) -> "Clock":
        """The clock that starts on the second of `tdb_s`, or on the one before a leap second."""
        date = timescales.iso_strings(scale, tdb_s, 3)[0].partition(".")[0].replace(":60", ":59")
        return cls(scale, date, Epoch.parse(f"{date} {scale}").tdb_s)

    def seconds(self, tdb_s: Floats) -> Floats:
        if self.scale == "TDB":
            return tdb_s - self.origin_tdb_s
        return to_elapsed(self.origin_tdb_s, tdb_s)

    def tdb_s(self, seconds: Floats) -> Floats:
        return from_elapsed(self.scale, self.origin_tdb_s, seconds)


def on_milliseconds(fraction: Floats, resolution_s: float) -> Floats:
    """Round fractions of a day to whole milliseconds, where they are within rounding error of one.

    Tables usually step in whole milliseconds, which a Julian date cannot give exactly. `resolution_s`
    is the value of the date's last digit.
    """
    rounded = np.round(fraction * DAY_S, 3) / DAY_S
    near = np.abs(rounded - fraction) * DAY_S < min(_MAX_SNAP_DIGITS * resolution_s, _MAX_SNAP_S)
    return np.where(near, rounded, fraction)
