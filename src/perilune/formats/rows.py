"""Parses many rows of numbers and dates into arrays.

Each parser first tries a vectorised path. If that fails, it reads row by row, so that an error can name
the line.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.epoch import calendar_fields
from perilune.errors import InputError
from perilune.notices import note_unused
from perilune.storage import PathLike, parse_number

CUT_SHORT = "the file is cut short or damaged; fetch it again"
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")

_PIECE_CHARACTERS = 500_000  # that are parsed at once, to bound the memory
_SAMPLE_CHARACTERS = 5000  # at the start or the end of a text, which hold several whole rows
# The vectorised paths have a fixed cost, which only more rows than these repay.
_FEW_STATES = 50
_FEW_DATES = 8
_ZERO, _NINE, _POINT = b"09."  # their ASCII codes
_STK_DATE = re.compile(r"\b(\d{1,2})\s+([A-Za-z]{3})\s+(\d{4})\s+(?=\d{1,2}:)")
_JPL_DATE = re.compile(r"A\.D\.\s*(\d{4})-([A-Za-z]{3})-(\d{2})\s+", re.IGNORECASE)
_ISO_LAYOUT = np.frombuffer(b"0000-00-00T00:00:00", np.uint8)


def pieces(text: str, start: int, stop: int, line: int) -> Iterator[tuple[int, str]]:
    """Split `text[start:stop]`, which begins on `line`, into pieces of whole lines.

    Each piece is yielded after the number of its first line.
    """
    while start < stop:
        end = text.find("\n", min(start + _PIECE_CHARACTERS, stop), stop)
        end = stop if end < 0 else end + 1
        piece = text[start:end]
        yield line, piece
        start, line = end, line + piece.count("\n")


def split_rows(piece: str, line: int) -> tuple[Ints, list[list[str]]]:
    """The line numbers and the words of a piece's lines, without blank lines and # comments."""
    rows = [each.split() for each in piece.replace("\x1a", "").split("\n")]
    kept = [number for number, row in enumerate(rows) if row and row[0][0] != "#"]
    return np.array(kept, dtype=int) + line, [rows[number] for number in kept]


def state_rows(
    path: PathLike, piece: str, line: int, *counts: int
) -> Iterator[tuple[Ints, list[str], Floats]]:
    """Yield a piece's line numbers, times as text, and states (n, 6), unless it has no rows.

    Each row is a time followed by one of `counts` numbers. Those after the sixth are accelerations,
    which are reported as unused.
    """
    texts = piece.rstrip().split("\n")
    if len(texts) > _FEW_STATES and (count := len(texts[0].split()) - 1) in counts:
        with suppress(ValueError):  # anything unusual is left to the slower reading below
            table = np.loadtxt(texts, [("time", "U41"), ("state", float, count)], comments=None)
            words, states = table["time"].tolist(), table["state"][:, :6].copy()
            if len(words) == len(texts) and np.isfinite(states).all() and "#" not in piece:
                note_unused(path, ["accelerations"] * (count > 6))
                yield line + np.arange(len(words)), words, states
                return
    lines, rows = split_rows(piece, line)
    if rows:
        check_widths(path, lines, rows, *counts)
        note_unused(path, ["accelerations"] * (max(map(len, rows)) > 7))
        yield lines, [row[0] for row in rows], numbers(path, lines, [row[1:7] for row in rows])


def check_widths(path: PathLike, lines: Ints, rows: list[list[str]], *counts: int) -> None:
    """Refuse a row unless it is a time followed by one of `counts` numbers."""
    if not set(map(len, rows)) <= {count + 1 for count in counts}:
        number = next(n for n, row in enumerate(rows) if len(row) - 1 not in counts)
        raise InputError(
            f"{path}, line {lines[number]}: a state is an epoch and {' or '.join(map(str, counts))} "
            f"numbers, but this has {len(rows[number]) - 1}; {CUT_SHORT}"
        )


def numbers(path: PathLike, lines: Ints | Sequence[int], rows: Sequence[Sequence[str]]) -> Floats:
    """The finite numbers in rows of equal length, as an array (rows, columns)."""
    words = list(chain.from_iterable(rows))
    try:
        values = np.array(list(map(float, words)))
        if np.isfinite(values).all() and "_" not in "".join(words):
            return values.reshape(len(rows), -1)
    except ValueError:
        pass
    found = []
    for line, row in zip(lines, rows, strict=True):
        try:
            found.append([parse_number(word) for word in row])
        except ValueError:
            raise InputError(
                f"{path}, line {line}: expected finite numbers with decimal points; repair the line"
            ) from None
    return np.array(found)


def with_iso_dates(text: str) -> str:
    """Rewrite STK's and GMAT's "1 Mar 2026 12:00", and JPL's "A.D. 2026-Mar-01 12:00", in ISO 8601."""

    def iso(year: str, month: str, day: str) -> str:
        number = MONTHS.index(month.upper()) + 1 if month.upper() in MONTHS else 0
        return f"{year}-{number:02d}-{int(day):02d}T"

    if not re.search(r"[A-Za-z]{3}[-\s]+\d", text[:_SAMPLE_CHARACTERS]):
        return text
    return _JPL_DATE.sub(
        lambda m: iso(*m.groups()), _STK_DATE.sub(lambda m: iso(m[3], m[2], m[1]), text)
    )


def dates(path: PathLike, lines: Ints | Sequence[int], words: Sequence[str]) -> Floats:
    """The year, month, day, hour, minute and second of each date, as an array (n, 6)."""
    if len(words) > _FEW_DATES and (fields := _iso_dates_at_once(words)) is not None:
        return fields
    found = []
    for line, word in zip(lines, words, strict=True):
        if (date := calendar_fields(word)) is None:
            raise InputError(
                f"{path}, line {line}: cannot read the epoch {word[:40]!r}; "
                "write it like 2026-03-01T12:00:00 or 2026-060T12:00:00"
            )
        found.append(date)
    return np.array(found, dtype=float).reshape(-1, 6)


def _iso_dates_at_once(words: Sequence[str]) -> Floats | None:
    """The result of `dates`, or None unless every date has the form 2026-03-01T12:00:00.5."""
    if not ("".join(words).isascii() and 19 <= max(map(len, words)) <= 40):
        return None
    codes = np.array(words, dtype="S41").view(np.uint8).reshape(len(words), -1)
    layout = np.where((codes >= _ZERO) & (codes <= _NINE), _ZERO, codes)  # every digit becomes 0
    is_padding = layout == 0
    has_point = (layout[:, 19] == _POINT) | is_padding[:, 19]
    has_decimals = (layout[:, 20:] == _ZERO) | is_padding[:, 20:]
    if not ((layout[:, :19] == _ISO_LAYOUT).all() and has_point.all() and has_decimals.all()):
        return None
    digits = codes[:, :16] - float(_ZERO)
    pairs = [10.0 * digits[:, at] + digits[:, at + 1] for at in (0, 2, 5, 8, 11, 14)]
    seconds = np.array([float(word[17:]) for word in words])
    return np.column_stack([100.0 * pairs[0] + pairs[1], *pairs[2:], seconds])


def check_last_number(path: PathLike, text: str, alike: int = 4) -> None:
    """Refuse a file that was truncated within its last number, and so has every line but not every digit.

    Such a file ends without a line break. Its last number has fewer decimals than those that end the
    `alike` lines before it, which all have the same number of decimals.
    """
    endings = [
        re.search(r"(\.\d*|\d)([eEdD][-+]?\d*)?(\s*\[[^\]]*\]?)?$", line)
        for line in text[-_SAMPLE_CHARACTERS:].rsplit("\n", alike + 1)[-alike - 1 :]
    ]
    widths = [len(ending[0]) for ending in endings if ending]
    if len(widths) > alike and widths[-1] < min(widths[:-1]) == max(widths[:-1]):
        raise InputError(
            f"{path}, line {text.count(chr(10)) + 1}: the last number has fewer digits than "
            "those above it, so the file seems cut short; fetch it again, or if it is "
            "complete, end it with a line break"
        )
