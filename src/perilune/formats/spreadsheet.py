"""Splits a table that a person or a spreadsheet has saved into its header and its rows of cells.

Every reader of such tables starts here. `cell_values` reads what the cells hold.
"""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

import numpy as np

from perilune.arrays import Ints
from perilune.errors import InputError
from perilune.formats import rows
from perilune.formats.alignment import aligned_cells, has_gap
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

_DELIMITERS = (",", ";", "\t", "|", " ")
_MOST_LINES_ABOVE = 200  # of titles and comments
_MOST_HEADER_LINES = 20  # that the line breaks in a header's cells may spread it over
_BATCH_ROWS = 4000  # that are held as text at once, to bound the memory
_SEPARATOR_LINE = re.compile(r'"?sep=(.)', re.IGNORECASE)
_COMMENT = r"#(?!N/A|[A-Z/0]+[!?])"  # but not a spreadsheet's error value, such as #REF!
_COMMENT_LINE = re.compile(rf"[ \t]*({_COMMENT}|```)")
# Such dates stay as they are written, for the warning that they may have lost their seconds.
_SPELLED_MINUTES = re.compile(r"\d [A-Za-z]{3} \d{4} \d\d?:\d\d(?!:)")
_MOST_LINES_NAMED = 5  # in a warning
# The first characters and rows of a table are enough to show how all of it is written.
_SAMPLE_CHARACTERS = 5000
_SAMPLE_ROWS = 100
_VALUE_START = re.compile(r"[-+\u2212]?[.,]?\d|##+$")  # how a number, an angle or a date begins
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*([eEdD][-+]?\d+)?")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|(k?m|au|ft)(/\w+)?|deg(rees)?|°|rad|m?n|s|utc|tai|tt|tdb|-")


@dataclass(frozen=True)
class Header:
    """A row of a file, taken as the names of its columns."""

    line: int
    last_line: int  # later than `line` if a cell holds a line break, or a row of units follows
    delimiter: str
    cells: list[str]  # as they are written
    names: list[str]  # in lower case, with underscores: "Height (km)" is height_km
    is_comment: bool

    @property
    def width(self) -> int:
        """The number of columns, without the unnamed ones that trailing separators make."""
        return max(number for number, name in enumerate(self.names, start=1) if name)


def possible_headers(head: str) -> Iterator[Header]:
    """Each of the first lines, split at each delimiter. The caller picks the one with its columns."""
    lines = head.split("\n", _MOST_LINES_ABOVE)[:_MOST_LINES_ABOVE]
    declared = _SEPARATOR_LINE.match(lines[0])
    for index in range(len(lines)):
        for delimiter in declared[1] if declared else _DELIMITERS:
            if header := _header_at(
                lines[index : index + _MOST_HEADER_LINES], index + 1, delimiter
            ):
                yield header


def _header_at(lines: list[str], line: int, delimiter: str) -> Header | None:
    """The first row of `lines` as a header, with the units of the next row if that holds only units."""
    first = lines[0].lstrip(" ").lstrip("#")
    is_comment = lines[0].lstrip().startswith("#")
    if delimiter == " ":
        first = re.sub(r"\s+(?=[(\[])", "", first)
    cells, count = _first_row([first, *lines[1:]], delimiter)
    cells = [" ".join(cell.split()) for cell in cells]
    below = [cell.strip() for cell in _first_row(lines[count:], delimiter)[0]]
    units = [""] * len(cells)
    if delimiter != " " and any(below) and all(map(_UNIT.fullmatch, filter(None, below))):
        units, count = below + units, count + 1
    names = [_with_unit(_name(cell), _name(unit)) for cell, unit in zip(cells, units, strict=False)]
    if not any(names):
        return None
    return Header(
        line=line,
        last_line=line + count - 1,
        delimiter=delimiter,
        cells=cells,
        names=names,
        is_comment=is_comment,
    )


def _first_row(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The first row's cells and its number of lines, which exceeds 1 only within well-formed quotes."""
    for given, strict in ((lines, True), (lines[:1], False)):
        with suppress(csv.Error):
            reader = csv.reader(
                _for_csv(given, delimiter),
                delimiter=delimiter,
                skipinitialspace=True,
                strict=strict,
            )
            return next(reader, []), reader.line_num
    return [], 1


def _name(cell: str) -> str:
    return re.sub(r"(?:[^\w.]|_)+", "_", re.sub("[°º]", " deg ", cell.lower())).strip("_")


def _with_unit(name: str, unit: str) -> str:
    return name if name.endswith(f"_{unit}") else f"{name}_{unit}".strip("_")


def _for_csv(lines: list[str], delimiter: str) -> list[str]:
    """The lines as `csv.reader` needs them: with their line breaks, which a quoted cell may hold."""
    if delimiter == " ":
        return [line.replace("\t", " ").strip() + "\n" for line in lines]
    return [line + "\n" for line in lines]


def check_shown(place: str, cell: str) -> None:
    """Refuse a cell like ####, which a spreadsheet saves in place of a value too wide for its column."""
    if re.fullmatch("##+", cell := cell.strip()):
        raise InputError(
            f"{place}: the cell {cell[:12]} has lost its value, because its column was too narrow "
            "in the spreadsheet; widen the column, and save the table again"
        )


class Sheet:
    """The rows under a header, of which the columns `used` are read.

    Blank rows, comments and repeats of the header are skipped. A row may leave out its last cells,
    but must have the first `needed`. Notes and other columns are reported as unused. In a table
    that a program has `exported`, a row that lacks a number or its end is damaged, and is refused.
    """

    def __init__(
        self,
        path: PathLike,
        text: str,
        header: Header,
        used: Collection[int],
        needed: int,
        *,
        exported: bool = False,
    ) -> None:
        self.path, self.header = path, header
        self._text, self._used, self._needed, self._width = text, used, needed, header.width
        self._exported = exported
        self._notes: dict[int, str] = {}  # by their lines
        self._comments: dict[int, str] = {}  # the first of those under the header
        self._commented_rows: set[int] = set()

    @property
    def titles(self) -> dict[int, str]:
        """The text above the header, and the comments that `batches` has read, by line number."""
        head = self._text[: self._start_of(self.header.line)].split("\n")
        titles = {}
        for line, text in [*enumerate(head, start=1), *self._comments.items()]:
            words = " ".join(text.strip(f'#" \t{self.header.delimiter}').split())
            if re.search(r"\w", words) and not (_SEPARATOR_LINE.match(text) or "```" in text):
                titles[line] = words
        return titles

    def batches(self) -> Iterator[tuple[Ints, list[list[str]]]]:
        """Yield the rows in batches, with their line numbers. Each row has a cell for every column."""
        width = self._width
        last_needed = self._needed - 1
        first_name = self.header.cells[0]
        lines, batch = list[int](), list[list[str]]()
        filled = set[int](
            self._used
        )  # the columns that are used, or have been seen to hold something
        may_be_aligned = self.header.delimiter == " " and not self._exported
        for line, words in self._rows():
            row = self._by_position(line, words) if may_be_aligned else words
            is_plain = len(row) == width and row[last_needed] and row[0] != first_name
            if (is_plain and row[0][:1] != "#") or self._holds_data(line, row):
                lines.append(line)
                batch.append(row)
            if len(batch) == _BATCH_ROWS:
                filled |= self._filled_columns(batch, filled)
                yield np.array(lines), batch
                lines, batch = [], []
        if batch:
            filled |= self._filled_columns(batch, filled)
            yield np.array(lines), batch
        self._report_unused(filled - set(self._used))
        self._report_commented_rows()

    def column(self, at: int) -> Iterator[str]:
        """One column's raw cells, which can be examined before `batches` is called."""
        return (row[at] for _, row in self._rows() if at < len(row))

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        delimiter, above = self.header.delimiter, self.header.last_line
        reader = csv.reader(self._lines(), delimiter=delimiter, skipinitialspace=True)
        line = above + 1
        try:
            for row in reader:
                last = above + reader.line_num
                if last > line and self._has_swallowed_rows(row):
                    raise csv.Error
                yield line, row
                line = last + 1
        except csv.Error:
            raise InputError(
                f"{self.path}, line {line}: a quote is not closed; close it, or remove it"
            ) from None

    def _start_of(self, line: int) -> int:
        """The offset in the text at which a line starts."""
        start = 0
        for _ in range(line - 1):
            start = self._text.find("\n", start) % (len(self._text) + 1) + 1
        return start

    def _lines(self) -> Iterator[str]:
        """The lines below the header, with dates in ISO 8601, and blank lines in place of comments."""
        text, below = self._text, self.header.last_line + 1
        for first, piece in rows.pieces(text, self._start_of(below), len(text), below):
            piece = piece.replace("\x1a", "").replace("\0", " ")
            if self.header.delimiter == " " or not _SPELLED_MINUTES.search(
                piece, 0, _SAMPLE_CHARACTERS
            ):
                piece = rows.with_iso_dates(piece)
            lines = _for_csv(piece.removesuffix("\n").split("\n"), self.header.delimiter)
            for index, each in enumerate(lines if "#" in piece or "`" in piece else ()):
                if _COMMENT_LINE.match(each):
                    self._skip_comment(
                        first + index, _first_row([each[:-1]], self.header.delimiter)[0]
                    )
                    lines[index] = "\n"
            yield from lines
            lines.clear()  # before the next piece is split, to bound the memory

    def _skip_comment(self, line: int, row: list[str]) -> None:
        """Record a line that starts with #, as a comment or as a row that was commented out.

        It counts as a row if most of the needed columns hold values. A row gets a warning unless it
        starts with ##, since it may be real data, such as that of a site named "#1".
        """
        cells, delimiter = [cell.strip() for cell in row] or [""], self.header.delimiter
        is_marker = delimiter == " " and not cells[0].strip("#") and len(cells) != self._width
        is_marker |= delimiter == " " and cells[0] == "#"
        body = cells[1:] if is_marker else [re.sub(r"^#+\s*(?=[^#])", "", cells[0]), *cells[1:]]
        needed = [at for at in self._used if at < self._needed]
        values = sum(bool(_VALUE_START.match(body[at])) for at in needed if at < len(body))
        if 2 * values <= len(needed) or sum(bool(cell.strip("#")) for cell in body) < 2:
            if len(self._comments) < _MOST_LINES_ABOVE:
                self._comments[line] = delimiter.join(cells)
            return
        check_shown(f"{self.path}, line {line}", body[0])
        if not cells[0].startswith("##"):
            self._commented_rows.add(line)

    def _report_commented_rows(self) -> None:
        if not (lines := sorted(self._commented_rows)):
            return
        named = ", ".join(map(str, lines[:_MOST_LINES_NAMED]))
        more = f" and {len(lines) - _MOST_LINES_NAMED} more" if lines[_MOST_LINES_NAMED:] else ""
        warn(
            f"{self.path}, line{'s' * (len(lines) > 1)} {named}{more}: a row that begins with # is "
            "left out as a comment; remove the # to have it read, or write ## to leave it out "
            "without this warning"
        )

    def _by_position(self, line: int, words: list[str]) -> list[str]:
        """The cells of a row that spaces separate, where a blank cell leaves no word."""
        if not words:
            return words
        text = self._every_line[line - 1]
        if not has_gap(text):
            return words
        cells = aligned_cells(self._every_line[self.header.line - 1], text)
        if cells and len(words) < self._width:
            return cells
        if cells and all(cells[at] for at in self._used if at < self._needed):
            return cells
        if self._needed <= len(words) < self._width:
            raise InputError(
                f"{self.path}, line {line}: this row has {len(words)} cells for {self._width} "
                "columns, and their alignment does not show which column is blank; put each cell "
                "under its heading, or separate the cells with commas"
            )
        return words

    @cached_property
    def _every_line(self) -> list[str]:
        return self._text.split("\n")

    def _has_swallowed_rows(self, row: list[str]) -> bool:
        """Whether a cell of several lines holds rows of numbers, because a quote was left open."""
        for cell in row:
            for line in cell.split("\n")[1:]:
                words = line.split(self.header.delimiter)
                if sum(bool(_NUMERIC.fullmatch(word.strip(' "'))) for word in words) > 1:
                    return True
        return False

    def _holds_data(self, line: int, row: list[str]) -> bool:
        """Whether an irregular row is data, and not a blank, a header or a note. A short row is padded."""
        cells, width = [cell.strip() for cell in row], self._width
        filled = [cell for cell in cells if cell]
        if not filled or cells[:width] == self.header.cells[:width]:
            return False
        if re.match(_COMMENT, cells[0]):  # in quotes, as a spreadsheet may save it
            self._skip_comment(line, cells)
            return False
        if len(filled) == 1 and _is_sentence(filled[0], self.header.delimiter):
            self._notes[line] = filled[0]
            return False
        if advice := self._advice_if_incomplete(line, row):
            raise InputError(
                f"{self.path}, line {line}: expected a cell for each of {width} columns, but this "
                f"has {len(row)}; {advice}"
            )
        if any(cells[width:]):
            self._check_surplus(line, cells)
        row += [""] * (width - len(row))
        return True

    def _advice_if_incomplete(self, line: int, row: list[str]) -> str | None:
        lacking = self._full_row[len(row) : self._width] if self._exported else []
        if len(row) < self._needed or any(_NUMERIC.fullmatch(cell.strip()) for cell in lacking):
            return "complete the line, or remove it"
        if lacking and line == self._unterminated_line:
            return "the file seems cut short; fetch it again, or if it is complete, end it with a line break"
        return None

    @cached_property
    def _full_row(self) -> list[str]:
        """The longest of the first rows, which shows the columns that hold numbers."""
        first = (
            row
            for _, row in islice(self._rows(), _SAMPLE_ROWS)
            if any(map(_NUMERIC.fullmatch, row))
        )
        return max(first, key=len, default=[])

    @cached_property
    def _unterminated_line(self) -> int:
        """The number of the line after the last line break. A row there may have been truncated."""
        return self._text.count("\n") + 1

    def _check_surplus(self, line: int, cells: list[str]) -> None:
        """Cells beyond the last column are a note, unless they show that the row has shifted."""
        if self.header.delimiter == "," and any(
            whole.lstrip("+-").isdigit() and fraction.isdigit()
            for whole, fraction in pairwise(cells)
        ):
            advice = "if its commas are decimal, write points or separate the cells with semicolons"
        elif any(map(_NUMERIC.fullmatch, cells[len(self.header.names) :])):
            advice = "put quotes around any text that holds the separator"
        else:
            self._notes[line] = next(filter(None, cells[self._width :]))
            return
        count = max(number for number, cell in enumerate(cells, start=1) if cell)
        raise InputError(
            f"{self.path}, line {line}: expected {self._width} columns, but this has {count}; "
            f"{advice}, and name every column in the header"
        )

    def _filled_columns(self, batch: list[list[str]], known: set[int]) -> set[int]:
        others = (at for at in range(self._width) if at not in known)
        return {at for at in others if any(row[at].strip() for row in batch)}

    def _report_unused(self, columns: set[int]) -> None:
        for at in sorted(columns):
            name = self.header.cells[at]
            # A column without a name is usually the row index that pandas writes.
            phrase = f"the column {name[:40]!r}" if name else f"the unnamed column {at + 1}"
            note_unused(self.path, [phrase], descriptive=not name and at == 0)
        if self._notes:
            (line, note), more = min(self._notes.items()), len(self._notes) - 1
            others = f" (and {more} more)" if more else ""
            note_unused(self.path, [f"the note {note[:40]!r} on line {line}{others}"])


def _is_sentence(cell: str, delimiter: str) -> bool:
    """Whether a row's only cell is a remark, and not a row that is cut short or wrongly separated."""
    numbers = sum(bool(_NUMERIC.fullmatch(word)) for word in re.split(r"[\s;,|]+", cell))
    words = re.findall(r"[^\W\d]{2,}", cell)
    is_prose = (len(words) > 2 or ": " in cell) and len(words) > numbers
    return is_prose and delimiter != " " and not cell[0].isdigit()
