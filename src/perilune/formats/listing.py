"""Reads short tables with named columns and units, such as lists of stations, sites and burns."""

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

_HEAD_CHARACTERS = 20_000  # at the start of the file, in which the header must lie
# A line's score as a header is the fraction of the required columns that it names.
_PARTIAL_NAME_SCORE = 0.75  # for a name with an unknown ending, so that an exact name wins
_MIN_HEADER_SCORE = (
    0.3  # is low, so that an incomplete header gets an error about its missing column
)
# A name that ends like a unit was meant to be read, in contrast to one like height_source.
_LIKE_A_UNIT = re.compile(r".*_([a-zµ]{1,2}|nmi|lbf|deg|rad|mrad|grad|arcmin|arcsec)")
_SHORT_UNITS = {"feet": "ft", "metres": "m", "meters": "m", "kilometres": "km", "kilometers": "km"}
_SIDES = {"NS": ("north", "south"), "EW": ("east", "west")}
_SUMMARY_ROW = re.compile(r"(total|sum|average|mean):?", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column to look for. A header may give it any of its `names`, followed by one of its `units`.

    `key` is its name in a `ListingRow`, and `units` maps each unit to the factor to the key's unit.
    """

    key: str
    names: tuple[str, ...]
    kind: Literal["text", "number", "angle", "epoch"] = "number"
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})
    required: bool = True
    needs_clear_unit: bool = True  # or else a column with none, or an unknown one, is left unused
    hemispheres: str = ""  # of an angle: the letters for positive and negative

    def unit_in(self, name: str) -> str | None:
        """The unit in a header's name for this column, or None if the name is another column's."""
        return next(
            (
                unit
                for own in self.names
                for unit in self.units
                if _without_separators(name)
                in (_without_separators(own + unit), _without_separators(f"{own}in{unit}"))
            ),
            None,
        )

    def is_prefix_of(self, name: str) -> bool:
        """Whether a header's name is one of this column's names, with or without more words."""
        return any(f"{name}_".startswith(f"{own}_") for own in self.names)


def epoch_column(key: str, *names: str) -> Column:
    """A column of epochs. Its heading may state a time scale, like "Start (TDB)"; the default is UTC."""
    scales = dict.fromkeys([*map(str.lower, SCALES), ""], 1.0)
    return Column(key, (key, *names), "epoch", scales)


def name_column(*things: str) -> Column:
    """A column of names, headed "name" or, for the thing "site", also "site" or "site_name"."""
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
    """Read a table with whichever of the `layouts` its header matches best.

    `things` names the rows in messages, such as "stations". `basis` holds the conventions that the
    caller assumes, such as the frame, and `check_titles` compares the table's titles with them.
    """
    text = read_text(path)
    header, layout = _best_header(path, things, text, layouts)
    header, partners = _pair_dates_with_times(path, text, header, layout)
    found = {
        column.key: (column, at)
        for column in layout
        if (at := _column_index(path, header, column, layouts)) is not None
    }
    needed = 1 + max(at for column, at in found.values() if column.required)
    used = [at for _, at in found.values()]
    angles = {column.hemispheres: at for column, at in found.values() if column.hemispheres}
    if angles:
        with collecting():  # discards this pass's warnings, since the next pass gives them again
            first_look = [row for _, row in _rows_of(Sheet(path, text, header, used, needed))]
        for pair, at in hemisphere_columns(path, header, first_look, angles, used).items():
            header = _renamed(header, at, "hemisphere")
            partners[angles[pair]] = at
    sheet = Sheet(path, text, header, [*used, *partners.values()], needed)
    rows = _rows_of(sheet)
    if not rows:
        raise InputError(f"{path} lists no {things}; give a row for each under line {header.line}")

    parser = _CellParser(path, header, columns=list(found.values()), partners=partners, rows=rows)
    entries = [parser.parse_row(line, row) for line, row in rows]
    if header.delimiter == ",":
        numeric = [at for column, at in found.values() if column.kind in ("number", "angle")]
        _check_split_numbers(path, rows, numeric, used)
    advice = "state that in the header, as in Start (TDB) or Lon (deg W), or convert the values"
    check_titles(path, sheet.titles, {**basis, **parser.conventions()}, advice)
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
    """The header with a new name for one column, which may lie beyond its last cell."""
    lacking = [""] * (at + 1 - len(header.names))
    names = header.names + lacking
    names[at] = name
    return replace(header, cells=header.cells + lacking, names=names)


def _pair_dates_with_times(
    path: PathLike, text: str, header: Header, layout: Sequence[Column]
) -> tuple[Header, dict[int, int]]:
    """Find pairs of columns such as "Start date" and "Start time".

    Returns the header with each date column renamed as the epoch, and the time column for each of them.
    """
    sheet = Sheet(path, text, header, used=(), needed=1)
    pairs = {}
    for column in (each for each in layout if each.kind == "epoch"):
        own = [at for at, name in enumerate(header.names) if column.unit_in(name) is not None]
        times = [at for at in own if any(map(TIME_OF_DAY.match, sheet.column(at)))]
        dates = [at for at in own if ":" not in "".join(sheet.column(at))]
        scales = {column.unit_in(header.names[at]) or "" for at in own} - {""}
        if len(times) == len(dates) == 1 and len(scales) < 2:
            header = _renamed(header, dates[0], f"{column.key}_{min(scales, default='')}")
            header = _renamed(header, times[0], "time_of_day")
            pairs[dates[0]] = times[0]
    return header, pairs


def _check_split_numbers(
    path: PathLike, rows: list[tuple[int, list[str]]], numeric: list[int], used: list[int]
) -> None:
    """Warn if the comma in a number seems to have split it into two cells, yet the row still fits."""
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
            # Nobody writes -0 or 05 as a whole number, or three digits in a column of notes.
            is_odd = int(rest) > 0 and (whole == "-0" or rest[0] == "0")
            is_decimal_comma = is_odd and not has_point and at + 1 in numeric
            is_thousands_comma = at + 1 in notes and len(rest) == 3
            if is_decimal_comma or is_thousands_comma:
                warn(
                    f"{path}, line {line}: {whole},{rest} is read as two cells; if it is one number, "
                    f"write it without a comma, and if it is two, write the first as {whole}.0"
                )
                return


class _CellParser:
    """Turns a table's cells into values. It needs every row, to infer the number and date formats."""

    def __init__(
        self,
        path: PathLike,
        header: Header,
        columns: list[tuple[Column, int]],
        partners: Mapping[int, int],
        rows: list[tuple[int, list[str]]],
    ) -> None:
        """`partners` maps a column of dates to that of its times, and an angle to its hemispheres."""
        self._path, self._header, self._partners = path, header, partners
        self._scales = set[str]()  # that the epochs state; an empty one is UTC by default
        self._columns = [(each, at, each.unit_in(header.names[at]) or "") for each, at in columns]
        epochs = [at for column, at in columns if column.kind == "epoch"]
        self._dates = DateReader(path, lambda: (row[at] for _, row in rows for at in epochs))
        self._numbers = NumberReader(path, header.delimiter)
        for line, row in rows:
            for column, at, unit in self._columns:
                if column.kind in ("number", "angle"):
                    self._numbers.learn(line, _without_unit(unit, row[at]), column.kind == "angle")

    def parse_row(self, line: int, row: list[str]) -> ListingRow:
        place = f"{self._path}, line {line}"
        first = next(filter(None, map(str.strip, row)))
        if _SUMMARY_ROW.fullmatch(first):
            raise InputError(
                f"{place}: the row {first!r} looks like a total or a statistic of the other rows; "
                "remove it"
            )
        values: dict[str, Any] = {}
        for column, at, unit in self._columns:
            cell = " ".join(row[at].split())
            if not cell and not column.required:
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
        place = f"{self._path}, line {line}"
        text = self._dates.iso(line, cell)
        own = next((each for each in SCALES if text.upper().endswith(each)), "")
        if own and scale and own != scale:
            raise InputError(
                f"{place}: the epoch is in {own}, but its column's header says {scale}; state "
                "only one time scale"
            )
        has_zone = re.search(r":[\d.]+ ?(Z|[-+]\d\d:?\d*)$", text)
        stated = own or scale or ("UTC" if has_zone else "")
        self._scales.add(stated)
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
        return (
            self._numbers.number(line, _without_unit(unit, cell), repr(heading))
            * column.units[unit]
        )


def _without_unit(unit: str, cell: str) -> str:
    """The cell without its column's unit, which it may repeat, as in "150 m"."""
    return re.sub(rf"(?i)(?<=\d)\s*{unit}\s*$", "", cell)


def _without_separators(name: str) -> str:
    return name.replace("_", "").replace(".", "")


def _required_headers(layouts: Sequence[Sequence[Column]]) -> str:
    keys = (",".join(column.key for column in each if column.required) for each in layouts)
    return " or ".join(keys)


def _best_header(
    path: PathLike, things: str, text: str, layouts: Sequence[Sequence[Column]]
) -> tuple[Header, Sequence[Column]]:
    """The line and the layout with the largest fraction of required columns named.

    A title or a comment may name them too, so a tie goes to a line with delimiters and without a #.
    """

    def score(choice: tuple[Header, Sequence[Column]]) -> tuple[float, bool, bool]:
        header, required = choice[0], [column for column in choice[1] if column.required]
        exact = [any(c.unit_in(name) is not None for name in header.names) for c in required]
        begun = [any(map(column.is_prefix_of, header.names)) for column in required]
        count = sum(
            1.0 if is_exact else _PARTIAL_NAME_SCORE * is_begun
            for is_exact, is_begun in zip(exact, begun, strict=True)
        )
        return count / len(required), header.delimiter != " ", not header.is_comment

    choices = (
        (header, layout)
        for header in possible_headers(text[:_HEAD_CHARACTERS])
        for layout in layouts
    )
    best = max(choices, key=score, default=None)
    if best is None or score(best)[0] < _MIN_HEADER_SCORE:
        raise InputError(
            f"{path} lists no {things}, since no line names their columns; give a CSV with the "
            f"header {_required_headers(layouts)}"
        )
    return best


def _column_index(
    path: PathLike, header: Header, column: Column, layouts: Sequence[Sequence[Column]]
) -> int | None:
    """A column's index, or None for an absent optional one. Its key wins over its other names."""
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
    needs_unit = len(column.units) > 1 and column.needs_clear_unit
    for at, name in names if needs_unit else ():
        cell, is_bare = header.cells[at], name in column.names
        is_meant = is_bare or "(" in cell or "[" in cell or _LIKE_A_UNIT.fullmatch(name)
        if column.is_prefix_of(name) and (column.required or is_meant):
            what = "time scale" if column.kind == "epoch" else "unit"
            fault = f"no {what}" if is_bare else f"an unknown {what}"
            units = [unit for unit in column.units if unit][: 4 if column.kind == "epoch" else 2]
            advised = " or ".join(f"{column.names[0]}_{unit}" for unit in units)
            raise InputError(f"{place}: the column {cell!r} has {fault}; give it as {advised}")
    if column.required:
        raise InputError(
            f"{place}: the header has no column {column.key}; it needs {_required_headers(layouts)}"
        )
    return None
