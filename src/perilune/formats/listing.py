"""Short tables with named columns and units, such as lists of stations, sites and burns."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from perilune.environment.epoch import Epoch
from perilune.environment.timescales import SCALES
from perilune.errors import InputError
from perilune.formats.cell_values import DateReader, NumberReader, marked_degrees
from perilune.formats.spreadsheet import Header, Sheet, possible_headers
from perilune.storage import PathLike, read_text

# Factors from the unit in a header. The empty unit is that of a header which states none.
# Messages advise the first two units of each.
TO_M = {"km": 1e3, "m": 1.0, "ft": 0.3048, "feet": 0.3048}
TO_M |= {"metres": 1.0, "meters": 1.0, "kilometres": 1e3, "kilometers": 1e3}
TO_KM = {unit: metres / 1e3 for unit, metres in TO_M.items()}
TO_DEG = {
    "deg": 1.0,
    "rad": math.degrees(1.0),
    "degrees": 1.0,
    "radians": math.degrees(1.0),
    "": 1.0,
}

_HEAD = 20_000  # characters in which the header must lie
# What ends the name of a column that is meant to be read, in contrast to one like height_source.
_LIKE_A_UNIT = re.compile(r".*_([a-zµ]{1,2}|nmi|lbf|deg|rad|mrad|grad|arcmin|arcsec)")
_SUMMARY_ROW = re.compile(r"(total|sum|average|mean):?", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column that a reader wants, under its `key` or any of its `names` with one of its `units`."""

    key: str
    names: tuple[str, ...]
    kind: Literal["text", "number", "angle", "epoch"] = "number"
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})
    required: bool = True
    needs_clear_unit: bool = True  # or else a column with none, or an unknown one, is left unused
    hemispheres: str = ""  # of an angle: the letters for positive and negative

    def unit_in(self, name: str) -> str | None:
        """The unit that a name in a header gives this column, if the name is one of its own."""
        return next(
            (
                unit
                for own in self.names
                for unit in self.units
                if _squeezed(name) in (_squeezed(own + unit), _squeezed(f"{own}in{unit}"))
            ),
            None,
        )

    def is_begun_by(self, name: str) -> bool:
        """Whether a name in a header is one of its own, with or without more words."""
        return any(f"{name}_".startswith(f"{own}_") for own in self.names)


def epoch_column(key: str, *names: str) -> Column:
    """Its header may state the time scale, as "Start (TDB)" does. Otherwise that is UTC."""
    scales = dict.fromkeys([*map(str.lower, SCALES), ""], 1.0)
    return Column(key, (key, *names), "epoch", scales)


def name_column(*things: str) -> Column:
    return Column("name", ("name", *things, *(f"{thing}_name" for thing in things)), "text")


LATITUDE = Column(
    "latitude_deg",
    ("latitude", "lat", "north_latitude"),
    "angle",
    {**TO_DEG, "deg_n": 1.0, "deg_north": 1.0, "deg_s": -1.0, "deg_south": -1.0},
    hemispheres="NS",
)
LONGITUDE = Column(
    "longitude_deg",
    ("longitude", "lon", "long", "lng", "east_longitude"),
    "angle",
    {**TO_DEG, "deg_e": 1.0, "deg_east": 1.0, "deg_w": -1.0, "deg_west": -1.0},
    hemispheres="EW",
)


@dataclass(frozen=True)
class Entry:
    """A row's values by their columns' keys, in the keys' units. Empty optional cells are absent."""

    place: str  # the file and the line, for a message
    values: dict[str, Any]


def read_listing(path: PathLike, things: str, *layouts: Sequence[Column]) -> list[Entry]:
    """The rows of a table in the first of these layouts that its header has."""
    text = read_text(path)
    header, layout = _best_header(path, things, text, layouts)
    found = {
        column.key: (column, at)
        for column in layout
        if (at := _position(path, header, column, layouts)) is not None
    }
    needed = 1 + max(at for column, at in found.values() if column.required)
    sheet = Sheet(path, text, header, [at for _, at in found.values()], needed)
    rows = [pair for lines, batch in sheet.batches() for pair in zip(lines, batch, strict=True)]
    if not rows:
        raise InputError(f"{path} lists no {things}; give a row for each under line {header.line}")

    cells = _Cells(path, header, list(found.values()), rows)
    return [cells.entry(line, row) for line, row in rows]


class _Cells:
    """Turns the cells of a table's rows into values. It needs all rows, to tell their conventions."""

    def __init__(
        self,
        path: PathLike,
        header: Header,
        columns: list[tuple[Column, int]],
        rows: list[tuple[int, list[str]]],
    ) -> None:
        self._path, self._header = path, header
        self._columns = [(each, at, each.unit_in(header.names[at]) or "") for each, at in columns]
        epochs = [at for column, at in columns if column.kind == "epoch"]
        self._dates = DateReader(path, lambda: (row[at] for _, row in rows for at in epochs))
        self._numbers = NumberReader(path, header.delimiter)
        for line, row in rows:
            for column, at, unit in self._columns:
                if column.kind in ("number", "angle"):
                    self._numbers.learn(line, _without(unit, row[at]), column.kind == "angle")

    def entry(self, line: int, row: list[str]) -> Entry:
        place = f"{self._path}, line {line}"
        if _SUMMARY_ROW.fullmatch(first := next(filter(None, map(str.strip, row)))):
            raise InputError(f"{place}: the row {first!r} sums up the others; remove it")
        values: dict[str, Any] = {}
        for column, at, unit in self._columns:
            if not (cell := " ".join(row[at].split())) and not column.required:
                continue
            if column.kind == "text":
                values[column.key] = cell
            elif column.kind == "epoch":
                values[column.key] = _epoch(place, self._dates.iso(line, cell), unit.upper())
            else:
                values[column.key] = self._number(line, cell, column, unit, self._header.cells[at])
        return Entry(place, values)

    def _number(self, line: int, cell: str, column: Column, unit: str, heading: str) -> float:
        in_degrees = column.kind == "angle" and column.units[unit] == 1.0
        if in_degrees and (degrees := marked_degrees(cell, column.hemispheres)) is not None:
            return degrees
        return self._numbers.number(line, _without(unit, cell), repr(heading)) * column.units[unit]


def _without(unit: str, cell: str) -> str:
    """A cell may repeat the unit of its header."""
    return re.sub(rf"(?i)(?<=\d)\s*{unit}\s*$", "", cell)


def _squeezed(name: str) -> str:
    return name.replace("_", "").replace(".", "")


def _wanted(layouts: Sequence[Sequence[Column]]) -> str:
    keys = (",".join(column.key for column in each if column.required) for each in layouts)
    return " or ".join(keys)


def _best_header(
    path: PathLike, things: str, text: str, layouts: Sequence[Sequence[Column]]
) -> tuple[Header, Sequence[Column]]:
    """The line that has most of a layout's columns. A title or a comment may have them too."""

    def merit(choice: tuple[Header, Sequence[Column]]) -> tuple[float, bool, bool]:
        header, required = choice[0], [column for column in choice[1] if column.required]
        exact = [any(c.unit_in(name) is not None for name in header.names) for c in required]
        begun = [any(map(column.is_begun_by, header.names)) for column in required]
        share = sum(1.0 if a else 0.75 * b for a, b in zip(exact, begun, strict=True))
        return share / len(required), header.delimiter != " ", not header.is_comment

    choices = ((header, layout) for header in possible_headers(text[:_HEAD]) for layout in layouts)
    best = max(choices, key=merit, default=None)
    if best is None or merit(best)[0] < 0.3:
        raise InputError(
            f"{path} lists no {things}, since no line names their columns; give a CSV with the "
            f"header {_wanted(layouts)}"
        )
    return best


def _position(
    path: PathLike, header: Header, column: Column, layouts: Sequence[Sequence[Column]]
) -> int | None:
    """Where the header has a column. Its key prevails over its other names."""
    place, names = f"{path}, line {header.line}", list(enumerate(header.names))
    found = [at for at, name in names if name == column.key] or [
        at for at, name in names if column.unit_in(name) is not None
    ]
    if len(found) > 1:
        first, second = (f"{at + 1} ({header.cells[at]!r})" for at in found[:2])
        raise InputError(
            f"{place}: the columns {first} and {second} both give {column.key}; remove or rename one"
        )
    if found:
        return found[0]
    for at, name in names if len(column.units) > 1 and column.needs_clear_unit else ():
        cell, is_bare = header.cells[at], name in column.names
        is_meant = is_bare or "(" in cell or "[" in cell or _LIKE_A_UNIT.fullmatch(name)
        if column.is_begun_by(name) and (column.required or is_meant):
            what = "time scale" if column.kind == "epoch" else "unit"
            fault = f"no {what}" if is_bare else f"an unknown {what}"
            units = [unit for unit in column.units if unit][: 4 if column.kind == "epoch" else 2]
            advised = " or ".join(f"{column.names[0]}_{unit}" for unit in units)
            raise InputError(f"{place}: the column {cell!r} has {fault}; give it as {advised}")
    if column.required:
        raise InputError(
            f"{place}: the header has no column {column.key}; it needs {_wanted(layouts)}"
        )
    return None


def _epoch(place: str, text: str, scale: str) -> Epoch:
    own = next((each for each in SCALES if text.upper().endswith(each)), "")
    if own and scale and own != scale:
        raise InputError(f"{place}: the epoch is in {own}, and its column in {scale}; keep one")
    try:
        return Epoch.parse(text if own else f"{text} {scale}".strip())
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
