"""Trajectories as CSV, for spreadsheets and scripts. The columns say what the numbers are."""

import csv
import io

import numpy as np

from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats import sampling
from perilune.formats.interpolation import Interpolator
from perilune.formats.source import Contents, Description, Source
from perilune.formats.tabulated import check_last_number, table_contents
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike, parse_number, write_text

_NUMBERS = ("tdb_s", "x_km", "y_km", "z_km", "vx_km_s", "vy_km_s", "vz_km_s")
_ROW = "%s,%d,%s,j2000,%.6f,%.9f,%.9f,%.9f,%.12f,%.12f,%.12f"


def write_csv(trajectory: Trajectory, path: PathLike, *, center: Center = "moon") -> None:
    """Write J2000 states. At a burn the epoch appears twice, and the segment number rises."""
    lines = [",".join(("epoch", "segment", "center", "frame", *_NUMBERS))]
    for number, (times, states) in enumerate(sampling.sample(trajectory, center), start=1):
        rows = zip(epoch_labels(times), np.column_stack([times, states]).tolist(), strict=True)
        lines += [_ROW % (label, number, center, *row) for label, row in rows]
    write_text(path, "\n".join(lines) + "\n")


def is_state_csv(head: str) -> bool:
    return all(name in head.lower() for name in _NUMBERS)


def read_csv(path: PathLike, text: str) -> Source:
    header_line = next(line for line in text.split("\n") if "tdb_s" in line.lower())
    reader = csv.reader(io.StringIO(text.lower()), delimiter=max(",;\t", key=header_line.count))
    rows = ([cell.strip().strip('"') for cell in row] for row in reader)
    header = next(row for row in rows if "tdb_s" in "".join(row))
    lines, table, bases = [], [], set()
    for row in filter(any, rows):
        cells = dict(zip(header, row, strict=False))
        try:
            table.append([parse_number(cells[name]) for name in _NUMBERS])
            bases.add((cells["center"], cells["frame"]))
        except (KeyError, ValueError):
            raise InputError(
                f"{path}, line {reader.line_num}: expected center, frame and, with decimal points, "
                f"{', '.join(_NUMBERS)}; repair the line"
            ) from None
        lines.append(reader.line_num)
    if bases not in ({("moon", "j2000")}, {("earth", "j2000")}):
        raise InputError(f"{path} needs rows that are all j2000, about the moon or the earth")
    center: Center = "moon" if ("moon", "j2000") in bases else "earth"
    check_last_number(path, text)
    numbers = np.array(table)

    def resolve(ephemeris: Ephemeris) -> Contents:
        states = Interpolator(numbers[:, 0], numbers[:, 1:], sampling.WINDOW)
        return table_contents(path, np.array(lines), states, (center, "j2000"), ephemeris)

    span = str(Epoch(numbers[0, 0])), str(Epoch(numbers[-1, 0]))
    count = 1 + int(np.sum(np.diff(numbers[:, 0]) == 0.0))
    return Source(Description("CSV", "", center.upper(), "J2000", "TDB", *span, count), resolve)
