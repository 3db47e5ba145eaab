"""A thrust schedule, and its CSV file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from perilune.arrays import Floats
from perilune.environment.output_scale import output_scale
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError
from perilune.formats.listing import Column, Entry, epoch_column, read_listing
from perilune.storage import PathLike, write_text

VERSION = 1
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
class Schedule:
    """Burns at full thrust, in order, each with a fixed velocity-normal-conormal direction."""

    starts: Floats  # TDB seconds
    stops: Floats
    directions: Floats  # (burns, 3)
    engine: Mapping[str, float] = field(default_factory=dict)  # that it was made for

    @property
    def burn_s(self) -> float:
        return float(np.sum(self.stops - self.starts))

    def burn_s_within(self, spans: Floats) -> Floats:
        """For each row of a start and a stop."""
        overlaps = np.minimum(self.stops, spans[:, 1:]) - np.maximum(self.starts, spans[:, :1])
        return np.maximum(overlaps, 0.0).sum(axis=1)

    def from_time(self, tdb_s: float) -> "Schedule":
        kept = self.stops > tdb_s
        return Schedule(
            np.maximum(self.starts[kept], tdb_s), self.stops[kept], self.directions[kept]
        )

    def at_most(self, burn_s: float) -> "Schedule":
        lengths = self.stops - self.starts
        left = burn_s - (np.cumsum(lengths) - lengths)
        kept = left > 0.0
        return Schedule(
            self.starts[kept],
            np.minimum(self.stops, self.starts + left)[kept],
            self.directions[kept],
        )


def write_schedule(schedule: Schedule, path: PathLike) -> None:
    scale = output_scale()
    epochs = (iso_strings(scale, times, 6) for times in (schedule.starts, schedule.stops))
    rows = zip(*epochs, schedule.directions.tolist(), strict=True)
    engine = "".join(f",{value!r}" for value in schedule.engine.values())
    lines = [
        f"{VERSION},{start} {scale},{stop} {scale},{v!r},{n!r},{c!r}{engine}"
        for start, stop, (v, n, c) in rows
    ]
    write_text(path, "\n".join([",".join([*_COLUMNS, *schedule.engine]), *lines, ""]))


def read_schedule(path: PathLike) -> Schedule:
    entries = read_listing(path, "burns", _LAYOUT, basis={"frame": {"vnc"}, "axes": {"rotating"}})
    for before, entry in zip([None, *entries], entries, strict=False):
        if fault := _fault(entry, before, entries[0]):
            raise InputError(f"{entry.place}: {fault}")
    starts, stops = (
        np.array([entry.values[key].tdb_s for entry in entries]) for key in ("start", "stop")
    )
    directions = np.array([[entry.values[axis] for axis in "vnc"] for entry in entries])
    return Schedule(starts, stops, directions, _engine(entries[0]))


def _engine(entry: Entry) -> dict[str, float]:
    return {each.key: entry.values[each.key] for each in _ENGINE if each.key in entry.values}


def _fault(entry: Entry, before: Entry | None, first: Entry) -> str | None:
    burn = entry.values
    if (version := burn.get("format_version", VERSION)) != VERSION:
        return f"this is format version {version:g}, and this Perilune reads {VERSION}; upgrade Perilune"
    if not any(burn[axis] for axis in "vnc"):
        return "the direction is zero; leave the row out to coast"
    if not _engine(entry).items() <= _engine(first).items():
        return "the engine differs from that of the first burn; give all burns one"
    if burn["stop"] <= burn["start"] or (before and burn["start"] < before.values["stop"]):
        return "the burn overlaps another or ends before it starts; sort the burns"
    return None
