"""Parses numbers, angles and dates as spreadsheets write them in different countries."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.errors import InputError
from perilune.formats import rows
from perilune.formats.spreadsheet import check_shown
from perilune.notices import warn
from perilune.storage import PathLike, parse_number

_MARKS = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 may be 1.234 or 1234
# A number with thousands separators, such as 1,234.5 or 1 234,5.
_GROUPED = re.compile(
    r"[-+\u2212]?[1-9]\d{0,2}([.,'\u2019 \u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?"
)
_ONE_MARK = re.compile(r"[-+\u2212]?\d*([.,])\d+(?:[eEdD][-+]?\d+)?")
_PART = r"(\d+(?:[.,]\d+)?)\s*"
_SEXAGESIMAL = re.compile(
    rf"([-+\u2212NSEW]?)\s*{_PART}(?:[°º]\s*(?:{_PART}['\u2032\u2019]\s*"
    rf"(?:{_PART}(?:[\"\u2033\u201d]|'')\s*)?)?)?([NSEW]?)"
)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(?!\d)")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})(?!\d)")
_MONTH_NAME = rf"(?P<month>{'|'.join(rows.MONTHS)})[A-Z]*\.?"
_WITH_MONTH_NAME = (
    re.compile(rf"(?P<day>\d{{1,2}})[-/ ]{_MONTH_NAME}[-/ ](?P<year>\d{{4}})"),
    re.compile(rf"{_MONTH_NAME} (?P<day>\d{{1,2}}),? (?P<year>\d{{4}})"),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{_MONTH_NAME}[-/ ](?P<day>\d{{1,2}})"),
)
_SHORT_YEAR = re.compile(r"(\d\d?([-/. ])(\d\d?|[A-Z]{3,9})\2|[A-Z]{3,9}\.? \d\d?,? )\d\d(?![\d:])")
# A spreadsheet keeps a date with a T or a time scale as text, and so keeps its seconds.
_WHOLE_MINUTES = re.compile(r"[^:]*\d,? +\d\d?:\d\d( ?[AP]M)?", re.IGNORECASE)
TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
_TWELVE_HOURS = re.compile(r"(0?[1-9]|1[0-2])(:[\d:.]+)\s*([AP])M(.*)")


class NumberReader:
    """Reads a table's numbers, and infers from them whether its decimal mark is a point or a comma.

    "0,15" and "1.234,5" prove a decimal comma. "1,234" is ambiguous, and is read only if another
    number of the table settles its meaning.
    """

    def __init__(self, path: PathLike, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        # The decimal mark, and the line and the cell that first proved it.
        self._evidence: tuple[str, int, str] | None = None
        self._has_thousands = False

    @property
    def _mark(self) -> str:
        return self._evidence[0] if self._evidence else "."

    def read(self, lines: Ints | Sequence[int], table: Sequence[Sequence[str]]) -> Floats:
        """The numbers in rows of equal length, as an array (rows, columns)."""
        if (values := self._read_at_once(lines, table)) is not None:
            return values
        for line, row in zip(lines, table, strict=True):
            for cell in row:
                self.learn(line, cell)
        return np.array(
            [
                [self.number(line, cell) for cell in row]
                for line, row in zip(lines, table, strict=True)
            ]
        )

    def _read_at_once(
        self, lines: Ints | Sequence[int], table: Sequence[Sequence[str]]
    ) -> Floats | None:
        """The fast path of `read`. It gives None if the mark is unsettled or any cell is unusual."""
        for cell in table[0]:
            self.learn(lines[0], cell)
        cells = list(chain.from_iterable(table))
        joined = "_".join(cells)
        is_ambiguous = _OTHER_MARK[self._mark] in joined or (not self._evidence and "." in joined)
        if is_ambiguous or joined.count("_") >= len(cells):  # Python would read 1_000 as a number
            return None
        if self._mark == ",":
            cells = joined.replace(",", ".").split("_")
        with suppress(ValueError):
            if np.isfinite(values := np.array(list(map(float, cells)))).all():
                return values.reshape(len(table), -1)
        return None

    def learn(self, line: int, cell: str, is_small: bool = False) -> None:
        """Record the decimal mark that a cell proves, and refuse one that contradicts an earlier cell.

        `is_small` says that the quantity is below 1,000, like an angle, so that any mark is decimal.
        """
        cell = cell.strip()
        if _AMBIGUOUS.fullmatch(cell) and not is_small:
            return
        if plain := _ONE_MARK.fullmatch(cell):
            mark = plain[1]
        elif (grouped := _GROUPED.fullmatch(cell)) and (marks := re.findall("[.,]", cell)):
            self._has_thousands |= grouped[1] in _MARKS
            mark = _OTHER_MARK.get(grouped[1], marks[-1])
        else:
            return
        self._evidence = self._evidence or (mark, line, cell)
        if mark != self._mark:
            raise InputError(
                f"{self._path}, line {line}: {cell!r} implies a decimal {_MARKS[mark]}, but "
                f"{self._evidence[2]!r} on line {self._evidence[1]} implies a decimal "
                f"{_MARKS[self._mark]}; write all numbers one way, without thousands separators"
            )

    def with_point(self, cell: str) -> str:
        """A number's text with a decimal point, and without thousands separators."""
        cell = cell.strip()
        if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != self._mark:
            cell = cell.replace(grouped[1], "")
        return cell.replace(self._mark, ".")

    def number(self, line: int, cell: str, column: str = "") -> float:
        """The number in one cell, once `learn` has seen every cell. `column` is for messages."""
        cell, place = cell.strip(), f"{self._path}, line {line}"
        if ambiguous := _AMBIGUOUS.fullmatch(cell):
            mark = ambiguous[1]
            whole = cell.replace(mark, "")
            # Where semicolons separate the cells, decimal commas are too likely to rule out.
            is_grouped = self._evidence and self._mark == "." and self._delimiter != ";"
            if mark != self._mark and not (self._has_thousands or is_grouped):
                raise InputError(
                    f"{place}: the {_MARKS[mark]} in {cell!r} may mark decimals or thousands; write "
                    f"{whole} for thousands, or {cell.replace(mark, self._mark)}0 for decimals"
                )
            if not self._evidence and self._delimiter == ";":
                self._evidence = (".", line, cell)
                warn(
                    f"{place}: the point in {cell!r} is taken as a decimal point; if it separates "
                    f"thousands, write {whole}"
                )
        try:
            return parse_number(self.with_point(cell))
        except ValueError:
            check_shown(place, cell)
            found = f"this is {cell[:40]!r}" if cell else "the cell is empty"
            raise InputError(
                f"{place}: expected a finite number{column and ' under '}{column}, but {found}; "
                "write the number alone, with its unit in the header"
            ) from None


def marked_degrees(cell: str, hemispheres: str) -> float | None:
    """The signed degrees in a cell like 35.8°, 35.8 S or 35°46'34"S, or None for any other cell.

    `hemispheres` holds the letters that are allowed: "NS", "EW", or none.
    """
    cell = cell.strip().upper()
    if not (found := _SEXAGESIMAL.fullmatch(cell)) or not re.search("[°ºNSEW]", cell):
        return None
    sign = found[1] + found[5]
    degrees, minutes, seconds = (float((found[n] or "0").replace(",", ".")) for n in (2, 3, 4))
    if sign not in ("", "+", "-", "\u2212", *hemispheres) or max(minutes, seconds) >= 60.0:
        return None
    size = degrees + minutes / 60.0 + seconds / 3600.0
    return -size if sign in ("-", "\u2212", "S", "W") else size


class DateReader:
    """Rewrites a column's dates in ISO 8601.

    The order of day and month in 01/02/2026 is inferred from another date with a day above 12.
    `column` gives all of the column's cells for that search.
    """

    def __init__(self, path: PathLike, column: Callable[[], Iterable[str]]) -> None:
        self._path, self._column = path, column
        self._is_day_first: bool | None = None

    def iso(self, line: int, cell: str) -> str:
        """The date in ISO 8601, with any time scale after it. An unknown form is passed through."""
        text = " ".join(cell.upper().split())
        if found := _YEAR_FIRST.match(text):
            year, month, day = found[1], int(found[3]), int(found[4])
        elif found := _YEAR_LAST.match(text):
            year, month, day = found[4], int(found[1]), int(found[3])
            if found[2] == "." or day == month or self._day_comes_first(line, cell):
                month, day = day, month
        elif found := next(filter(None, (form.match(text) for form in _WITH_MONTH_NAME)), None):
            year, day = found["year"], int(found["day"])
            month = rows.MONTHS.index(found["month"]) + 1
        else:
            self._refuse_incomplete(line, text, cell)
            return re.sub(r"(?<=\d),(?=\d)", ".", cell)
        date, rest = f"{year}-{month:02d}-{day:02d}", text[found.end() :]
        if not (clock := re.fullmatch(r"(?:T|,? )(\d.*)", rest)):
            return date + rest
        time = clock[1].replace(",", ".")
        if half := _TWELVE_HOURS.fullmatch(time):
            time = f"{int(half[1]) % 12 + 12 * (half[3] == 'P'):02d}{half[2]}{half[4]}"
        return f"{date}T{time}"

    def check_seconds(self, cells: Iterable[str]) -> None:
        """Warn if a spreadsheet may have dropped the seconds of these unmodified cells."""
        if any(_WHOLE_MINUTES.fullmatch(cell) for cell in cells):
            warn(
                f"{self._path} has epochs without seconds, which a spreadsheet drops when it saves "
                "dates, so each may be up to a minute early; format the column as "
                "yyyy-mm-dd hh:mm:ss.000 in the original workbook and save again, or add :00 if "
                "they are whole minutes"
            )

    def joined(self, line: int, date: str, time: str) -> str:
        """An epoch from a column of dates and one of times."""
        if not TIME_OF_DAY.match(time):
            check_shown(place := f"{self._path}, line {line}", time)
            raise InputError(f"{place}: {time[:40]!r} is not a time of day; write it like 12:00:00")
        return f"{date.strip()} {time.strip()}"

    def _refuse_incomplete(self, line: int, text: str, cell: str) -> None:
        check_shown(place := f"{self._path}, line {line}", text.partition(" ")[0])
        if _SHORT_YEAR.match(text):
            fault = "a year of two digits, which cannot be told from the day"
        elif TIME_OF_DAY.match(text):
            fault = "a time but no date"
        else:
            return
        raise InputError(
            f"{place}: {cell[:40]!r} has {fault}; write the dates like 2026-03-01 12:00:00"
        )

    def _day_comes_first(self, line: int, cell: str) -> bool:
        if self._is_day_first is None:
            dates = filter(None, (_YEAR_LAST.match(each.strip()) for each in self._column()))
            decisive = next((d for d in dates if max(int(d[1]), int(d[3])) > 12), None)
            if decisive is None:
                raise InputError(
                    f"{self._path}, line {line}: {cell[:40]!r} may have the day or the month first; "
                    "write the dates like 2026-03-01 12:00:00"
                )
            self._is_day_first = int(decisive[1]) > 12
        return self._is_day_first
