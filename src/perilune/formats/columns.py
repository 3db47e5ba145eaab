"""Reads a table of states with named columns, such as a CSV file or a GMAT report."""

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
from perilune.formats.file_frames import is_readable, table_frame, unsupported_frame_advice
from perilune.formats.row_labels import RowLabels
from perilune.formats.source import Contents, Description, Source, Stated, UnsupportedError
from perilune.formats.spreadsheet import Header, Sheet
from perilune.formats.tabulated import UNITS, Table, contents_of
from perilune.formats.titles import check_titles, frame_statements
from perilune.notices import warn
from perilune.storage import PathLike

_ORIGINS_JD = {"jd": 0.0, "mjd": 2400000.5, "gmat": 2430000.0}
# These columns of Perilune's own tables are not reported as unused. Repeated epochs show the segments,
# and `force_record` reads the force model.
_READ_OTHERWISE = ("segment", "force_model")
_SCALE_SUFFIX = re.compile(rf"\s*({'|'.join(time_systems.SYSTEMS)}|Z|\+00:00)$", re.IGNORECASE)

# Only this many rows of a batch are examined for how the epochs are written, which seldom changes.
_FORMAT_SAMPLE_ROWS = 20
_RESOLUTION_SAMPLE_ROWS = 200  # more, since a writer may drop trailing zeros

_DOUBLE_RESOLUTION = 4e-16  # relative; about two units in the last place of a double
_JULIAN_RESOLUTION_S = (
    5e-5  # a double holds a Julian date no better, however many digits are written
)
_EPOCH_MISMATCH_S = 1e-4  # by which two columns may differ beyond their rounding
# A number beyond these is over a thousand years away, and so is probably in another unit.
_MAX_SECONDS = 1e11
_MAX_DAYS = 3e6


class _GrowingArray:
    """An array that grows in one buffer. Many small arrays would fragment the heap."""

    def __init__(self, *shape: int) -> None:
        self._bytes, self._shape = bytearray(), shape

    def append(self, values: Floats) -> None:
        self._bytes += values.astype(float, copy=False).tobytes()

    def array(self) -> Floats:
        return np.frombuffer(self._bytes).reshape(-1, *self._shape)


class _EpochReader:
    """Accumulates one column of epochs. An error is kept in `fault`, since another column may serve."""

    def __init__(self, sheet: Sheet, column: TimeColumn) -> None:
        self.column = column
        self.scales = set[str]()  # the time scales that are written in the cells
        self.parts = (
            _GrowingArray(6) if column.kind == "date" else _GrowingArray()
        )  # calendar fields, or numbers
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
                self._dates.check_seconds(words[:_FORMAT_SAMPLE_ROWS])
                words = self._add_dates(path, lines, self._without_scale(words))
            else:
                self.parts.append(self._numbers.read(lines, [[word] for word in words])[:, 0])
                words = [self._numbers.with_point(word) for word in words[:_RESOLUTION_SAMPLE_ROWS]]
        except InputError as error:
            self.fault = error
        else:
            sample = words[:_RESOLUTION_SAMPLE_ROWS]
            self.resolution_s = min(self.resolution_s, *map(self._resolution_s, sample))

    def _add_dates(self, path: PathLike, lines: Ints, words: list[str]) -> list[str]:
        """Append the dates, and return their text in ISO 8601."""
        try:
            self.parts.append(rows.dates(path, lines, words))
        except InputError:
            words = list(map(self._dates.iso, lines, words))
            self.parts.append(rows.dates(path, lines, words))
        return words

    def _without_scale(self, words: list[str]) -> list[str]:
        """Strip a time scale or a UTC offset from the end of each date, and add it to `scales`."""
        endings = {word[-6:] for word in words if word[-1:] > "9"}  # those that end in a letter
        for suffix in filter(None, map(_SCALE_SUFFIX.search, endings | {words[0]})):
            self.scales.add("UTC" if suffix[1][0] in "Zz+" else suffix[1].upper())
            words = [word.removesuffix(suffix[0]) for word in words]
        return words

    def _resolution_s(self, word: str) -> float:
        """The seconds that the last digit of an epoch stands for."""
        digits, _, exponent = word.upper().replace("D", "E").partition("E")
        step = 10.0 ** (min(int(exponent or 0), 99) - len(digits.partition(".")[2]))
        if self.column.kind == "date":
            return (DAY_S, 60.0, step)[min(word.count(":"), 2)]
        unit_s = 1 if self.column.kind == "seconds" else DAY_S
        return max(step, _DOUBLE_RESOLUTION * abs(float(digits))) * unit_s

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
        out_of_range = np.abs(values) > (_MAX_SECONDS if kind == "seconds" else _MAX_DAYS)
        if out_of_range.any():
            raise InputError(
                f"{path}, line {lines[out_of_range][0]}: this epoch is over a thousand years away; "
                "correct it, or check the name of the column"
            )
        if kind == "seconds":
            return values
        days, fraction = np.divmod(values, 1.0)
        fraction = time_systems.on_milliseconds(
            fraction, max(self.resolution_s, _JULIAN_RESOLUTION_S)
        )
        return time_systems.from_julian(scale, days + _ORIGINS_JD[kind], fraction)


def read_columns(path: PathLike, text: str, found: StateHeader, stated: Stated) -> list[Source]:
    """One source for each spacecraft of a report, or each target of a table."""
    header = found.row
    if not found.times:
        raise InputError(
            f"{path}, line {header.line}: no column holds the epoch; name it epoch, jd or "
            "tdb_s (TDB seconds past J2000), or add UTCGregorian to a GMAT report"
        )
    rows.check_last_number(path, text)
    groups = _one_state_per_spacecraft(path, header, found.states)
    labels = RowLabels(path, header)
    needed = [at for group in groups for at in group.order] + [time.column for time in found.times]
    ours = [at for at, name in enumerate(header.names) if name in _READ_OTHERWISE]
    used_columns = [*needed, *labels.columns, *ours]
    sheet = Sheet(path, text, header, used=used_columns, needed=max(needed) + 1, exported=True)
    readers = [_EpochReader(sheet, column) for column in _pair_dates_with_times(sheet, found.times)]
    numbers = NumberReader(path, header.delimiter)
    every_line = list[Ints]()
    states = [_GrowingArray(6) for _ in groups]
    for lines, cells in sheet.batches():
        every_line.append(lines)
        for group, parts in zip(groups, states, strict=True):
            parts.append(numbers.read(lines, list(map(itemgetter(*group.order), cells))))
        for reader in readers:
            reader.add(path, lines, cells)
        labels.add(cells)
    if not every_line:
        raise InputError(f"{path}, line {header.line}: no states follow; {rows.CUT_SHORT}")

    is_astroquery = {"targetname", "datetime_jd"} <= set(header.names)  # always in au, days and TDB
    lines = np.concatenate(every_line)
    sources = []
    # The conventions with which the table is read, to compare with its titles.
    frames = set[str]()
    used = {kind: set[str]() for kind in ("centre", "length", "time scale")}
    for group, parts in zip(groups, states, strict=True):
        for own_name, own_rows, row_labels in labels.objects(lines):
            name = own_name or _spacecraft_name(header, group)
            own_readers = [
                reader for reader in readers if reader.column.owner == group.owner
            ] or readers
            if all(reader.fault for reader in own_readers):
                raise next(reader.fault for reader in own_readers if reader.fault)
            center, frame, units, scale = _conventions(
                path, group, row_labels, own_readers, is_astroquery, stated
            )
            times = _agreed_times(path, lines, own_readers, scale)
            values = parts.array()[own_rows]
            values *= [UNITS[own or units][at] for at, own in enumerate(group.units_in_order)]
            frames.add(frame)
            used["centre"].add(center)
            used["length"] |= {(own or units).partition("/")[0] for own in group.units_in_order}
            used["time scale"] |= {reader.scale or scale.upper() for reader in own_readers}
            table = Table(
                path,
                lines=lines[own_rows],
                times=times[own_rows],
                states=values,
                center=center,
                frame=frame,
            )
            plain_format = "astroquery table" if is_astroquery else "CSV"
            description = Description(
                format="GMAT report" if group.owner else plain_format,
                object=name,
                center=center.upper(),
                frame=frame.upper(),
                time_system=scale,
                start_epoch=str(Epoch(table.times[0])),
                stop_epoch=str(Epoch(table.times[-1])),
                segments=1 + int(np.sum(np.diff(table.times) == 0.0)),
            )
            sources.append(Source(description, partial(_resolve, table)))
    advice = "make the columns, or flags such as --input-frame, agree with it"
    check_titles(path, sheet.titles, used | frame_statements(frames), advice)
    return sources


def _pair_dates_with_times(sheet: Sheet, columns: list[TimeColumn]) -> list[TimeColumn]:
    """Merge a column of dates and a column of times of day into one column of epochs."""
    dated = [column for column in columns if column.kind == "date"]
    if len(dated) != 2:
        return columns
    for date, time in (dated, dated[::-1]):
        dates, times = (
            list(islice(sheet.column(each.column), _FORMAT_SAMPLE_ROWS)) for each in (date, time)
        )
        if any(map(TIME_OF_DAY.match, times)) and ":" not in "".join(dates):
            if date.scale and time.scale and date.scale != time.scale:
                raise InputError(
                    f"{sheet.path}, line {sheet.header.line}: the date is in {date.scale}, and "
                    f"the time in {time.scale}; use one"
                )
            both = replace(date, scale=date.scale or time.scale, time_of_day=time.column)
            return [both, *(column for column in columns if column not in dated)]
    return columns


def _one_state_per_spacecraft(
    path: PathLike, header: Header, groups: list[StateColumns]
) -> list[StateColumns]:
    """For each spacecraft, the first set of columns in a known coordinate system, inertial if possible."""
    chosen = []
    for owner in dict.fromkeys(group.owner for group in groups):
        own = [group for group in groups if group.owner == owner]
        usable = [group for group in own if group.basis[1] in ("j2000", "ecliptic")]
        usable += [group for group in own if group.basis[1]]  # the ITRF and the frames of date
        if not usable and own[1:]:
            names = " and ".join(group.system for group in own)
            raise InputError(
                f"{path} has several sets of states, under {names}, and none is in a known "
                "coordinate system; keep one set of columns"
            )
        if not usable and (again := own[0].repeated) is not None:
            raise InputError(
                f"{path}, line {header.line}: column {again + 1} repeats the name "
                f"{header.cells[again]!r}; remove or rename one of the two"
            )
        chosen.append((usable or own)[0])
        _check_units(path, header, chosen[-1])
    return chosen


def _spacecraft_name(header: Header, group: StateColumns) -> str:
    return header.cells[group.order[0]].partition(".")[0] if group.owner else ""


def _check_units(path: PathLike, header: Header, group: StateColumns) -> None:
    """Refuse an unknown unit. A column may omit its unit only if the others agree on one."""
    known = set(group.units.values()) & set(UNITS)
    for at, unit in zip(group.order, group.units_in_order, strict=True):
        if unit not in UNITS and (unit or len(known) > 1):
            fault = "an unknown unit" if unit else "no unit, and the others have several"
            raise InputError(
                f"{path}, line {header.line}: the column {header.cells[at]!r} has {fault}; "
                "use km and km/s, or m and m/s, and name the columns like x_km and vx_km_s"
            )


def _conventions(
    path: PathLike,
    group: StateColumns,
    row_labels: dict[str, str],
    readers: list[_EpochReader],
    is_astroquery: bool,
    stated: Stated,
) -> list[str]:
    """The centre, the frame, the units and the time scale."""
    center, frame = group.basis
    if center and center != "earth":  # GMAT has built-in systems for the Earth only
        center, frame = stated.center or center, stated.frame or frame
        if not (stated.center and stated.frame):
            warn(
                f"{path}: from the name of the coordinate system in the header, the centre is "
                f"taken to be {center} and the frame {frame}"
            )
    center, frame = row_labels.get("center") or center, row_labels.get("frame") or frame
    scale = next((reader.scale for reader in readers if reader.scale and not reader.fault), None)
    scale = scale or row_labels.get("time_scale")
    scale = scale and time_systems.check_system(scale.upper(), str(path))
    default_units = "au" if is_astroquery and not stated.units else None
    if group.owner:  # a GMAT report is always in km
        default_units = "km"
    center = center and (ccsds_terms.known_center(center) or center.lower())
    return stated.settle(
        path,
        center=center,
        frame=frame and table_frame(frame, center or stated.center),
        units=next(filter(None, group.units_in_order), default_units),
        time_scale=scale or ("TDB" if is_astroquery and not stated.time_scale else None),
    )


def _agreed_times(path: PathLike, lines: Ints, readers: list[_EpochReader], scale: str) -> Floats:
    """The rows' TDB seconds. Several columns must agree within rounding, and the most precise is used."""
    readable = [reader for reader in readers if not reader.fault]
    for reader in (reader for reader in readers if reader.fault):
        warn(
            "One column of epochs cannot be read, so another is used without a check against "
            f"it: {reader.fault}"
        )
    readable.sort(key=lambda reader: reader.column.kind != "date")
    best = readable[0]
    times = best.tdb_s(path, lines, best.scale or scale.upper())
    for reader in readable[1:]:
        other = reader.tdb_s(path, lines, reader.scale or scale.upper())
        apart = np.abs(other - times)
        if apart.max() > max(reader.resolution_s, best.resolution_s) + _EPOCH_MISMATCH_S:
            raise InputError(
                f"{path}, line {lines[apart.argmax()]}: two columns give epochs that are "
                f"{apart.max():.4g} s apart; remove the wrong one"
            )
        if apart.max() > reader.resolution_s:
            best, times = reader, other
    return times


def _resolve(table: Table, ephemeris: Ephemeris) -> Contents:
    known = ("moon", "earth", "barycenter", "sun", "ssb")
    if table.center not in known:
        raise UnsupportedError(
            f"{table.path}: the centre {table.center.upper()} is not supported; use one of {', '.join(known)}"
        )
    if not is_readable(table.frame):
        name = str(table.frame).upper()
        raise UnsupportedError(
            f"{table.path}: the frame {name} is not supported; {unsupported_frame_advice(name)}"
        )
    return contents_of([table], ephemeris)
