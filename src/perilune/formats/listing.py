"""Short tables with named columns and units, such as lists of stations, sites and burns."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

from perilune.environment.epoch import Epoch
from perilune.environment.timescales import SCALES
from perilune.errors import InputError
from perilune.formats.cell_values import TIME_OF_DAY, DateReader, NumberReader, marked_degrees
from perilune.formats.hemispheres import hemisphere_columns, in_hemisphere
from perilune.formats.spreadsheet import Header, Sheet, check_shown, possible_headers
from perilune.formats.titles import check_titles
from perilune.notices import collecting, warn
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
_SHORT_UNITS = {"feet": "ft", "metres": "m", "meters": "m", "kilometres": "km", "kilometers": "km"}
_SIDES = {"NS": ("north", "south"), "EW": ("east", "west")}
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
class ListingRow:
    """A row's values by their columns' keys, in the keys' units. Empty optional cells are absent."""

    place: str  # the file and the line, for a message
    values: dict[str, Any]


def read_listing(
    path: PathLike, things: str, *layouts: Sequence[Column], basis: Mapping[str, set[str]]
) -> list[ListingRow]:
    """The rows of a table in the first of these layouts that its header has.

    `basis` is what the caller takes the values to be in, as `check_titles` wants it.
    """
    text = read_text(path)
    header, layout = _best_header(path, things, text, layouts)
    header, partners = _with_times_of_day(path, text, header, layout)
    found = {
        column.key: (column, at)
        for column in layout
        if (at := _position(path, header, column, layouts)) is not None
    }
    needed = 1 + max(at for column, at in found.values() if column.required)
    used = [at for _, at in found.values()]
    if angles := {column.hemispheres: at for column, at in found.values() if column.hemispheres}:
        with collecting():  # a first look, of which the second repeats the warnings
            first_look = [row for _, row in _rows_of(Sheet(path, text, header, used, needed))]
        for pair, at in hemisphere_columns(path, header, first_look, angles, used).items():
            header, partners[angles[pair]] = _renamed(header, at, "hemisphere"), at
    sheet = Sheet(path, text, header, [*used, *partners.values()], needed)
    rows = _rows_of(sheet)
    if not rows:
        raise InputError(f"{path} lists no {things}; give a row for each under line {header.line}")

    cells = _Cells(path, header, list(found.values()), partners, rows)
    entries = [cells.entry(line, row) for line, row in rows]
    if header.delimiter == ",":
        numeric = [at for column, at in found.values() if column.kind in ("number", "angle")]
        _check_split_numbers(path, rows, numeric, used)
    advice = "state that in the header, as in Start (TDB) or Lon (deg W), or convert the values"
    check_titles(path, sheet.titles, {**basis, **cells.conventions()}, advice)
    return entries


def check_on_globe(entry: ListingRow) -> None:
    """Refuse an entry whose `LATITUDE` or `LONGITUDE` is out of range."""
    if abs(entry.values[LATITUDE.key]) > 90.0 or abs(entry.values[LONGITUDE.key]) > 360.0:
        raise InputError(
            f"{entry.place}: a latitude lies within ±90° and a longitude within ±360°; "
            "check the units, and that the columns are not swapped"
        )


def _rows_of(sheet: Sheet) -> list[tuple[int, list[str]]]:
    return [pair for lines, batch in sheet.batches() for pair in zip(lines, batch, strict=True)]


def _renamed(header: Header, at: int, name: str) -> Header:
    """The column may lie beyond the header's last cell."""
    lacking = [""] * (at + 1 - len(header.names))
    names = header.names + lacking
    names[at] = name
    return replace(header, cells=header.cells + lacking, names=names)


def _with_times_of_day(
    path: PathLike, text: str, header: Header, layout: Sequence[Column]
) -> tuple[Header, dict[int, int]]:
    """Pairs such as "Start date" and "Start time": a header with one column for each, and the pairs."""
    sheet, pairs = Sheet(path, text, header, (), 1), {}
    for column in (each for each in layout if each.kind == "epoch"):
        own = [at for at, name in enumerate(header.names) if column.unit_in(name) is not None]
        times = [at for at in own if any(map(TIME_OF_DAY.match, sheet.column(at)))]
        dates = [at for at in own if ":" not in "".join(sheet.column(at))]
        scales = {column.unit_in(header.names[at]) or "" for at in own} - {""}
        if len(times) == len(dates) == 1 and len(scales) < 2:
            header = _renamed(header, dates[0], f"{column.key}_{min(scales, default='')}")
            header, pairs[dates[0]] = _renamed(header, times[0], "time_of_day"), times[0]
    return header, pairs


def _check_split_numbers(
    path: PathLike, rows: list[tuple[int, list[str]]], numeric: list[int], used: list[int]
) -> None:
    """Warn of signs that the comma of one number has made two cells, which still fit the columns."""
    width = min(len(row) for _, row in rows)
    notes = [
        at
        for at in range(width)
        if at not in used and any(row[at][:1].isalpha() for _, row in rows)
    ]
    for line, row in rows:
        has_point = any("." in row[at] for at in numeric)
        for at, (whole, rest) in enumerate(pairwise(row)):
            if at not in numeric or not (re.fullmatch(r"[-+]?\d+", whole) and rest.isdigit()):
                continue
            is_odd = int(rest) > 0 and (whole == "-0" or rest[0] == "0")
            if (is_odd and not has_point and at + 1 in numeric) or (
                at + 1 in notes and len(rest) == 3
            ):
                warn(
                    f"{path}, line {line}: {whole},{rest} is read as two cells; if it is one "
                    f"number, write it without a comma, and otherwise write {whole}.0"
                )
                return


class _Cells:
    """Turns the cells of a table's rows into values. It needs all rows, to tell their conventions."""

    def __init__(
        self,
        path: PathLike,
        header: Header,
        columns: list[tuple[Column, int]],
        partners: Mapping[int, int],
        rows: list[tuple[int, list[str]]],
    ) -> None:
        """`partners` has the column that completes another: a time of day, or a hemisphere."""
        self._path, self._header, self._partners = path, header, partners
        self._scales = set[str]()  # that the epochs state; an empty one is UTC by default
        self._columns = [(each, at, each.unit_in(header.names[at]) or "") for each, at in columns]
        epochs = [at for column, at in columns if column.kind == "epoch"]
        self._dates = DateReader(path, lambda: (row[at] for _, row in rows for at in epochs))
        self._numbers = NumberReader(path, header.delimiter)
        for line, row in rows:
            for column, at, unit in self._columns:
                if column.kind in ("number", "angle"):
                    self._numbers.learn(line, _without(unit, row[at]), column.kind == "angle")

    def entry(self, line: int, row: list[str]) -> ListingRow:
        place = f"{self._path}, line {line}"
        if _SUMMARY_ROW.fullmatch(first := next(filter(None, map(str.strip, row)))):
            raise InputError(f"{place}: the row {first!r} sums up the others; remove it")
        values: dict[str, Any] = {}
        for column, at, unit in self._columns:
            if not (cell := " ".join(row[at].split())) and not column.required:
                continue
            check_shown(place, cell)
            partner = row[self._partners[at]] if at in self._partners else None
            if column.kind == "text":
                values[column.key] = cell
            elif column.kind == "epoch":
                cell = cell if partner is None else self._dates.joined(line, cell, partner)
                values[column.key] = self._epoch(line, cell, unit.upper(), self._header.cells[at])
            else:
                value = self._number(line, cell, column, unit, self._header.cells[at])
                if partner is not None:
                    value = in_hemisphere(place, value, partner, column.hemispheres)
                values[column.key] = value
        return ListingRow(place, values)

    def conventions(self) -> dict[str, set[str]]:
        """The time scales, units and positive directions with which the entries were read."""
        used = {kind: set[str]() for kind in ("length", "angle", "thrust", *_SIDES)}
        used["time scale"] = {scale or "UTC" for scale in self._scales}
        for column, at, unit in self._columns:
            if column.kind == "angle":
                used["angle"].add(unit[:3] or "deg")
            elif unit in TO_M:
                used["length"].add(_SHORT_UNITS.get(unit, unit))
            elif "mn" in column.units:
                used["thrust"].add(unit)
            if sides := _SIDES.get(column.hemispheres):
                positive = [sides[column.units[unit] < 0.0]]
                used[column.hemispheres].update(sides if at in self._partners else positive)
        return used

    def _epoch(self, line: int, cell: str, scale: str, heading: str) -> Epoch:
        self._dates.check_seconds([cell])
        place, text = f"{self._path}, line {line}", self._dates.iso(line, cell)
        own = next((each for each in SCALES if text.upper().endswith(each)), "")
        if own and scale and own != scale:
            raise InputError(f"{place}: the epoch is in {own}, and its column in {scale}; keep one")
        has_zone = re.search(r":[\d.]+ ?(Z|[-+]\d\d:?\d*)$", text)
        self._scales.add(stated := own or scale or ("UTC" if has_zone else ""))
        headed = {unit.upper() for column, _, unit in self._columns if column.kind == "epoch"}
        if not stated and (others := headed - {"", "UTC"}):
            raise InputError(
                f"{place}: the column {heading!r} states no time scale, though another is in "
                f"{min(others)}; name it '{heading} ({min(others)})' or '{heading} (UTC)'"
            )
        if "" in self._scales and (others := self._scales - {"", "UTC"}):
            warn(
                f"{self._path} has epochs in {min(others)}, and others without a time scale, which "
                "are read as UTC; write the scale after each"
            )
        try:
            return Epoch.parse(text if own else f"{text} {scale}".strip())
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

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
