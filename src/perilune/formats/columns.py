"""Reads a table of named columns: our CSV, astroquery's, a GMAT report, or a script's."""

import re
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import itemgetter

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats import ccsds_terms, rows, time_systems
from perilune.formats.cell_values import TIME_OF_DAY, DateReader, NumberReader
from perilune.formats.column_names import StateColumns, StateHeader, TimeColumn
from perilune.formats.file_frames import advice_for, is_readable, table_frame
from perilune.formats.row_labels import RowLabels
from perilune.formats.source import Contents, Description, Source, Stated, UnsupportedError
from perilune.formats.spreadsheet import Header, Sheet
from perilune.formats.tabulated import UNITS, Table, contents_of
from perilune.formats.titles import check_titles, frame_statements
from perilune.notices import warn
from perilune.storage import PathLike

_ORIGINS_JD = {"jd": 0.0, "mjd": 2400000.5, "gmat": 2430000.0}
# Of our own tables: a repeated epoch shows the segments too, and `force_record` reads the model.
_READ_OTHERWISE = ("segment", "force_model")
_SUFFIX = re.compile(rf"\s*({'|'.join(time_systems.SYSTEMS)}|Z|\+00:00)$", re.IGNORECASE)


class _Rows:
    """A growing array in one block. Thousands of small ones would stay in the heap when freed."""

    def __init__(self, *shape: int) -> None:
        self._bytes, self._shape = bytearray(), shape

    def append(self, values: Floats) -> None:
        self._bytes += values.astype(float, copy=False).tobytes()

    def array(self) -> Floats:
        return np.frombuffer(self._bytes).reshape(-1, *self._shape)


class _Clock:
    """One column of times, as it is read."""

    def __init__(self, sheet: Sheet, column: TimeColumn) -> None:
        self.column, self.scales = column, set[str]()
        self.parts = _Rows(6) if column.kind == "date" else _Rows()  # calendar fields, or numbers
        self.resolution_s = np.inf
        self.fault: InputError | None = None
        self._numbers = NumberReader(sheet.path, sheet.header.delimiter)
        self._dates = DateReader(sheet.path, partial(sheet.column, column.column))

    def add(self, path: PathLike, lines: Ints, cells: list[list[str]]) -> None:
        if self.fault:
            return
        words = [row[self.column.column].strip() for row in cells]
        try:
            if (at := self.column.time_of_day) is not None:
                words = list(map(self._dates.joined, lines, words, (row[at] for row in cells)))
            if self.column.kind == "date":
                self._dates.check_seconds(words[:20])
                words = self._add_dates(path, lines, self._without_scale(words))
            else:
                self.parts.append(self._numbers.read(lines, [[word] for word in words])[:, 0])
                words = [self._numbers.with_point(word) for word in words[:200]]
        except InputError as error:
            self.fault = error
        else:
            self.resolution_s = min(self.resolution_s, *map(self._resolution_s, words[:200]))

    def _add_dates(self, path: PathLike, lines: Ints, words: list[str]) -> list[str]:
        """Returns them as ISO 8601 spells them."""
        try:
            self.parts.append(rows.dates(path, lines, words))
        except InputError:
            words = list(map(self._dates.iso, lines, words))
            self.parts.append(rows.dates(path, lines, words))
        return words

    def _without_scale(self, words: list[str]) -> list[str]:
        for suffix in filter(
            None, map(_SUFFIX.search, {word[-6:] for word in words if word[-1:] > "9"} | {words[0]})
        ):
            self.scales.add("UTC" if suffix[1][0] in "Zz+" else suffix[1].upper())
            words = [word.removesuffix(suffix[0]) for word in words]
        return words

    def _resolution_s(self, word: str) -> float:
        digits, _, exponent = word.upper().replace("D", "E").partition("E")
        step = 10.0 ** (min(int(exponent or 0), 99) - len(digits.partition(".")[2]))
        if self.column.kind == "date":
            return (DAY_S, 60.0, step)[min(word.count(":"), 2)]
        return max(step, 4e-16 * abs(float(digits))) * (
            1 if self.column.kind == "seconds" else DAY_S
        )

    @property
    def scale(self) -> str | None:
        return self.column.scale or min(self.scales, default=None)

    def tdb_s(self, path: PathLike, lines: Ints, scale: str) -> Floats:
        values, kind = self.parts.array(), self.column.kind
        if len(scales := self.scales | {scale}) > 1:
            raise InputError(
                f"{path} mixes the time scales {' and '.join(sorted(scales))}; use one"
            )
        if kind == "date":
            return time_systems.from_calendar(path, scale, lines, values)
        if np.any(wild := np.abs(values) > (1e11 if kind == "seconds" else 3e6)):
            raise InputError(
                f"{path}, line {lines[wild][0]}: this is no epoch of our era; correct it"
            )
        if kind == "seconds":
            return values
        days, fraction = np.divmod(values, 1.0)
        fraction = time_systems.on_milliseconds(fraction, max(self.resolution_s, 5e-5))
        return time_systems.from_julian(scale, days + _ORIGINS_JD[kind], fraction)


def read_columns(path: PathLike, text: str, found: StateHeader, stated: Stated) -> list[Source]:
    """One source for each spacecraft of a report, or each target of a table."""
    header = found.row
    if not found.times:
        raise InputError(
            f"{path}, line {header.line}: no column holds the epoch; name it epoch, jd or tdb_s, "
            "or report GMAT's UTCGregorian"
        )
    rows.check_last_number(path, text)
    groups, labels = _one_for_each_owner(path, header, found.states), RowLabels(path, header)
    needed = [at for group in groups for at in group.order] + [time.column for time in found.times]
    ours = [at for at, name in enumerate(header.names) if name in _READ_OTHERWISE]
    sheet = Sheet(
        path, text, header, [*needed, *labels.columns, *ours], max(needed) + 1, exported=True
    )
    clocks = [_Clock(sheet, column) for column in _with_times_of_day(sheet, found.times)]
    numbers = NumberReader(path, header.delimiter)
    every_line, states = list[Ints](), [_Rows(6) for _ in groups]
    for lines, cells in sheet.batches():
        every_line.append(lines)
        for group, parts in zip(groups, states, strict=True):
            parts.append(numbers.read(lines, list(map(itemgetter(*group.order), cells))))
        for clock in clocks:
            clock.add(path, lines, cells)
        labels.add(cells)
    if not every_line:
        raise InputError(f"{path}, line {header.line}: no states follow; {rows.CUT_SHORT}")

    is_astroquery = {"targetname", "datetime_jd"} <= set(header.names)  # always in au, days and TDB
    lines, sources = np.concatenate(every_line), []
    frames, used = set[str](), {kind: set[str]() for kind in ("centre", "length", "time scale")}
    for group, parts in zip(groups, states, strict=True):
        for own_name, mine, said in labels.objects(lines):
            name = own_name or _owner(header, group)
            its = [clock for clock in clocks if clock.column.owner == group.owner] or clocks
            if all(clock.fault for clock in its):
                raise next(clock.fault for clock in its if clock.fault)
            center, frame, units, scale = _meaning(path, group, said, its, is_astroquery, stated)
            times, values = _agreed_times(path, lines, its, scale), parts.array()[mine]
            values *= [UNITS[own or units][at] for at, own in enumerate(group.units_in_order)]
            frames.add(frame)
            used["centre"].add(center)
            used["length"] |= {(own or units).partition("/")[0] for own in group.units_in_order}
            used["time scale"] |= {clock.scale or scale.upper() for clock in its}
            table = Table(path, lines[mine], times[mine], values, center, frame)
            kind = "GMAT report" if group.owner else "astroquery table" if is_astroquery else "CSV"
            span = str(Epoch(table.times[0])), str(Epoch(table.times[-1]))
            count = 1 + int(np.sum(np.diff(table.times) == 0.0))
            description = Description(
                kind, name, center.upper(), frame.upper(), scale, *span, count
            )
            sources.append(Source(description, partial(_resolve, table)))
    advice = "make the columns, or flags such as --input-frame, agree with it"
    check_titles(path, sheet.titles, used | frame_statements(frames), advice)
    return sources


def _with_times_of_day(sheet: Sheet, columns: list[TimeColumn]) -> list[TimeColumn]:
    """A column of bare dates and one of times of day make one column of epochs."""
    dated = [column for column in columns if column.kind == "date"]
    if len(dated) != 2:
        return columns
    for date, time in (dated, dated[::-1]):
        dates, times = (list(islice(sheet.column(each.column), 20)) for each in (date, time))
        if any(map(TIME_OF_DAY.match, times)) and ":" not in "".join(dates):
            if date.scale and time.scale and date.scale != time.scale:
                raise InputError(
                    f"{sheet.path}, line {sheet.header.line}: the date is in {date.scale}, and "
                    f"the time in {time.scale}; use one"
                )
            both = replace(date, scale=date.scale or time.scale, time_of_day=time.column)
            return [both, *(column for column in columns if column not in dated)]
    return columns


def _one_for_each_owner(
    path: PathLike, header: Header, groups: list[StateColumns]
) -> list[StateColumns]:
    """Of a spacecraft's coordinate systems, the first whose name states a usable one."""
    chosen = []
    for owner in dict.fromkeys(group.owner for group in groups):
        own = [group for group in groups if group.owner == owner]
        usable = [group for group in own if group.basis[1] in ("j2000", "ecliptic")]
        usable += [group for group in own if group.basis[1]]  # the Earth's turning frames
        if not usable and own[1:]:
            names = " and ".join(group.system for group in own)
            raise InputError(f"{path} has several sets of states, under {names}; keep one")
        if not usable and (again := own[0].repeated) is not None:
            raise InputError(
                f"{path}, line {header.line}: column {again + 1} repeats the name "
                f"{header.cells[again]!r}; remove or rename one of the two"
            )
        chosen.append((usable or own)[0])
        _check_units(path, header, chosen[-1])
    return chosen


def _owner(header: Header, group: StateColumns) -> str:
    return header.cells[group.order[0]].partition(".")[0] if group.owner else ""


def _check_units(path: PathLike, header: Header, group: StateColumns) -> None:
    """One unit serves the columns that state none, but of several units, each column needs its own."""
    known = set(group.units.values()) & set(UNITS)
    for at, unit in zip(group.order, group.units_in_order, strict=True):
        if unit not in UNITS and (unit or len(known) > 1):
            fault = "an unknown unit" if unit else "no unit, and the others have several"
            raise InputError(
                f"{path}, line {header.line}: the column {header.cells[at]!r} has {fault}; "
                "use km and km/s, or m and m/s, and name the columns like x_km and vx_km_s"
            )


def _meaning(
    path: PathLike,
    group: StateColumns,
    said: dict[str, str],
    clocks: list[_Clock],
    is_astroquery: bool,
    stated: Stated,
) -> list[str]:
    """The centre, the frame, the units and the time scale."""
    center, frame = group.basis
    if center and center != "earth":  # GMAT has built-in systems for the Earth only
        center, frame = stated.center or center, stated.frame or frame
        if not (stated.center and stated.frame):
            warn(f"{path}: the coordinate system is taken from its name to be {center}, {frame}")
    center, frame = said.get("center") or center, said.get("frame") or frame
    scale = next((clock.scale for clock in clocks if clock.scale and not clock.fault), None)
    scale = scale or said.get("time_scale")
    scale = scale and time_systems.check_system(scale.upper(), str(path))
    usual = "km" if group.owner else "au" if is_astroquery and not stated.units else None
    center = center and (ccsds_terms.known_center(center) or center.lower())
    return stated.settle(
        path,
        center=center,
        frame=frame and table_frame(frame, center or stated.center),
        units=next(filter(None, group.units_in_order), usual),
        time_scale=scale or ("TDB" if is_astroquery and not stated.time_scale else None),
    )


def _agreed_times(path: PathLike, lines: Ints, clocks: list[_Clock], scale: str) -> Floats:
    """Columns that repeat the epoch must agree to their rounding, and the one less rounded holds."""
    sound = [clock for clock in clocks if not clock.fault]
    for clock in (clock for clock in clocks if clock.fault):
        warn(f"A column of epochs is left out, and the other is not checked: {clock.fault}")
    sound.sort(key=lambda clock: clock.column.kind != "date")
    best, times = sound[0], sound[0].tdb_s(path, lines, sound[0].scale or scale.upper())
    for clock in sound[1:]:
        other = clock.tdb_s(path, lines, clock.scale or scale.upper())
        apart = np.abs(other - times)
        if apart.max() > max(clock.resolution_s, best.resolution_s) + 1e-4:
            raise InputError(
                f"{path}, line {lines[apart.argmax()]}: two columns give epochs that are "
                f"{apart.max():.4g} s apart; remove the wrong one"
            )
        if apart.max() > clock.resolution_s:
            best, times = clock, other
    return times


def _resolve(table: Table, ephemeris: Ephemeris) -> Contents:
    if table.center not in (known := ("moon", "earth", "barycenter", "sun", "ssb")):
        raise UnsupportedError(
            f"{table.path}: the centre {table.center.upper()} is not supported; use one of {', '.join(known)}"
        )
    if not is_readable(table.frame):
        name = str(table.frame).upper()
        raise UnsupportedError(
            f"{table.path}: the frame {name} is not supported; {advice_for(name)}"
        )
    return contents_of([table], ephemeris)
