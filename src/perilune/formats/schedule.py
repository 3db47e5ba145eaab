"""A low-thrust schedule, and its CSV file.

The file has one row for each burn, with the columns `start`, `stop`, `v`, `n` and `c`. It may also have
`format_version`, and the engine's `thrust_mn` and `isp_s`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from perilune.arrays import Floats
from perilune.environment.output_scale import output_scale
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError
from perilune.formats.listing import Column, ListingRow, epoch_column, read_listing
from perilune.storage import PathLike, write_text

VERSION = 1  # of the file format
_EPOCH_DECIMALS = 6  # of a second; a capture is sensitive to the timing of its early burns
_COLUMNS = ("format_version", "start", "stop", "v", "n", "c")
_ENGINE = (  # columns that a schedule written by hand may leave out
    Column(
        "thrust_mn",
        ("thrust",),
        units={"mn": 1.0, "n": 1e3},
        required=False,
        needs_clear_unit=False,
    ),
    Column(
        "isp_s", ("isp", "specific_impulse"), units={"s": 1.0, "": 1.0, "sec": 1.0}, required=False
    ),
)
_LAYOUT = (
    Column("format_version", ("format_version",), required=False),
    epoch_column("start", "start_epoch", "start_time", "start_date"),
    epoch_column("stop", "stop_epoch", "stop_time", "stop_date", "end", "end_time", "end_date"),
    *(Column(axis, (axis,)) for axis in "vnc"),
    *_ENGINE,
)


@dataclass(frozen=True, eq=False)
class ThrustSchedule:
    """Burns at full thrust, in order of time, with coasts between them.

    Each burn has a constant direction in velocity-normal-conormal axes. These lie along the
    Moon-centred inertial velocity, the orbit normal and their cross product, as do the "vnb" axes of
    a `Burn`.
    """

    starts: Floats  # (burns,), in TDB seconds past J2000
    stops: Floats  # (burns,)
    directions: Floats  # (burns, 3)
    engine: Mapping[str, float] = field(default_factory=dict)  # `thrust_mn` and `isp_s`, if known

    @property
    def burn_s(self) -> float:
        """The total thrust time, in seconds."""
        return float(np.sum(self.stops - self.starts))

    def burn_s_within(self, spans: Floats) -> Floats:
        """The thrust time in seconds, (n,), within each span of epochs, (n, 2)."""
        overlaps = np.minimum(self.stops, spans[:, 1:]) - np.maximum(self.starts, spans[:, :1])
        return np.maximum(overlaps, 0.0).sum(axis=1)

    def from_time(self, tdb_s: float) -> "ThrustSchedule":
        """The burns from an epoch on. One that is then in progress starts at that epoch."""
        kept = self.stops > tdb_s
        return ThrustSchedule(
            np.maximum(self.starts[kept], tdb_s), self.stops[kept], self.directions[kept]
        )

    def truncated(self, burn_s: float) -> "ThrustSchedule":
        """The burns up to a total thrust time, in seconds."""
        lengths = self.stops - self.starts
        remaining_s = burn_s - (np.cumsum(lengths) - lengths)
        kept = remaining_s > 0.0
        return ThrustSchedule(
            self.starts[kept],
            np.minimum(self.stops, self.starts + remaining_s)[kept],
            self.directions[kept],
        )


def write_schedule(schedule: ThrustSchedule, path: PathLike) -> None:
    """Write a schedule as CSV, with its epochs in the output time scale."""
    scale = output_scale()
    epochs = (
        iso_strings(scale, times, _EPOCH_DECIMALS) for times in (schedule.starts, schedule.stops)
    )
    rows = zip(*epochs, schedule.directions.tolist(), strict=True)
    engine = "".join(f",{value!r}" for value in schedule.engine.values())
    lines = [
        f"{VERSION},{start} {scale},{stop} {scale},{v!r},{n!r},{c!r}{engine}"
        for start, stop, (v, n, c) in rows
    ]
    write_text(path, "\n".join([",".join([*_COLUMNS, *schedule.engine]), *lines, ""]))


def read_schedule(path: PathLike) -> ThrustSchedule:
    """Read a schedule's file. An invalid row raises an `InputError` that names its line."""
    entries = read_listing(path, "burns", _LAYOUT, basis={"frame": {"vnc"}, "axes": {"rotating"}})
    for before, entry in zip([None, *entries], entries, strict=False):
        if error := _row_error(entry, before, entries[0]):
            raise InputError(f"{entry.place}: {error}")
    starts, stops = (
        np.array([entry.values[key].tdb_s for entry in entries]) for key in ("start", "stop")
    )
    directions = np.array([[entry.values[axis] for axis in "vnc"] for entry in entries])
    return ThrustSchedule(starts, stops, directions, _engine(entries[0]))


def _engine(entry: ListingRow) -> dict[str, float]:
    return {each.key: entry.values[each.key] for each in _ENGINE if each.key in entry.values}


def _row_error(entry: ListingRow, before: ListingRow | None, first: ListingRow) -> str | None:
    """What is wrong with a row, given the row before it and the first row, or None."""
    burn = entry.values
    if (version := burn.get("format_version", VERSION)) != VERSION:
        return (
            f"the schedule has format version {version:g}, and this Perilune reads version {VERSION}; "
            "upgrade Perilune"
        )
    if not any(burn[axis] for axis in "vnc"):
        return "the thrust direction is zero; to coast, leave the row out"
    if not _engine(entry).items() <= _engine(first).items():
        return "the engine differs from the first burn's; give every burn the same thrust and Isp"
    if burn["stop"] <= burn["start"] or (before and burn["start"] < before.values["stop"]):
        return "the burn overlaps another or ends before it starts; put the burns in order of time"
    return None
