"""A thrust schedule, and its CSV file."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from perilune.arrays import Floats
from perilune.environment.epoch import Epoch
from perilune.environment.output_scale import output_scale
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError
from perilune.storage import PathLike, parse_number, read_text, write_text

VERSION = 1
_COLUMNS = ("format_version", "start", "stop", "v", "n", "c")
_ENGINE = ("thrust_mn", "isp_s")  # columns that a schedule written by hand may leave out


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
    lines = [
        (n, line)
        for n, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(" \t,;") and line.lstrip()[0] != "#"
    ]
    # A spreadsheet may put a title above the header.
    headers = (
        i for i, (_, line) in enumerate(lines) if all(w in line.lower() for w in _COLUMNS[1:3])
    )
    lines = lines[next(headers, 0) :]
    if len(lines) < 2:
        raise InputError(
            f"{path} has no burns; give the header {','.join(_COLUMNS)} and a row for each"
        )
    delimiter = max(",;\t", key=lines[0][1].count)

    def cells(line: str) -> list[str]:
        try:
            return [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error:
            return []

    header, burns = [name.lower() for name in cells(lines[0][1])], list[list[float]]()
    if any(header.count(name) != 1 for name in _COLUMNS):
        raise InputError(
            f"{path} is not a thrust schedule; it needs the columns {', '.join(_COLUMNS)}, once each"
        )
    engine = [name for name in _ENGINE if name in header]
    for number, line in lines[1:]:
        try:
            burn = _burn(header, cells(line), engine)
            if burns and burn[5:] != burns[0][5:]:
                raise InputError(
                    "the engine differs from that of the first burn; give all burns one"
                )
            if burn[1] <= burn[0] or (burns and burn[0] < burns[-1][1]):
                raise InputError(
                    "the burn overlaps another or ends before it starts; sort the burns"
                )
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        burns.append(burn)
    table = np.array(burns)
    return Schedule(
        table[:, 0], table[:, 1], table[:, 2:5], dict(zip(engine, burns[0][5:], strict=True))
    )


def _burn(header: list[str], cells: list[str], engine: list[str]) -> list[float]:
    try:
        if any(cells[len(header) :]):
            raise ValueError
        row = dict(zip(header, cells, strict=False))
        version, *direction = (
            parse_number(row[name]) for name in ("format_version", "v", "n", "c")
        )
        numbers = [parse_number(row[name]) for name in engine]
        epochs = row["start"], row["stop"]
    except (KeyError, ValueError):
        raise InputError(
            "expected a cell for each column, and numbers with decimal points; repair the line"
        ) from None
    if version != VERSION:
        raise InputError(
            f"this is format version {version:g}, and this Perilune reads {VERSION}; upgrade Perilune"
        )
    if not any(direction):
        raise InputError("the direction is zero; leave the row out to coast")
    return [*(Epoch.parse(text).tdb_s for text in epochs), *direction, *numbers]
