"""Formats columns of numbers as lines of text with array operations, far faster than value by value.

A line is assembled from pieces. A piece is either a string that every line repeats, or an array of
ASCII codes with one row for each line.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats
from perilune.environment.timescales import calendar_parts

AsciiColumns = NDArray[np.uint8]  # (rows, width); a zero is padding, which `lines` removes

# The four ASCII digits of each number from 0000 to 9999, held in one 32-bit word.
_FOUR_DIGITS = np.array([b"%04d" % number for number in range(10_000)]).view(np.uint32)


def _digits(whole: NDArray[Any], count: int) -> AsciiColumns:
    """The last `count` digits of each whole number, with leading zeros."""
    groups = np.empty((len(whole), -(-count // 4)), dtype=np.uint32)
    for group in reversed(range(groups.shape[1])):
        whole, groups[:, group] = whole // 10_000, _FOUR_DIGITS[whole % 10_000]
    return groups.view(np.uint8)[:, -count:]


def fixed(values: Floats, decimals: int) -> list[AsciiColumns | str]:
    """The pieces of the numbers in fixed-point notation, as "%.{decimals}f" writes them."""
    part, whole = np.modf(np.abs(values))
    carry, part = np.divmod(np.rint(part * 10.0**decimals).astype(np.int64), 10**decimals)
    whole = whole.astype(np.int64) + carry
    places = 10 ** np.arange(len(str(whole.max())))[::-1]
    leading = _digits(whole, len(places)) * ((whole[:, None] >= places) | (places == 1))
    sign = ((values < 0.0) * ord("-")).astype(np.uint8)[:, None]
    return [sign, leading, ".", _digits(part, decimals)]


def iso(scale: str, tdb_s: Floats, decimals: int) -> list[AsciiColumns | str]:
    """The pieces of ISO 8601 dates in a time scale, with `decimals` decimals of the second."""
    fields = calendar_parts(scale, tdb_s, decimals)
    widths = (4, 2, 2, 2, 2, 2, decimals)
    pieces: list[AsciiColumns | str] = []
    for values, width, separator in zip(fields, widths, "--T::. ", strict=True):
        pieces += [_digits(values, width), separator]
    return pieces[:-1]


def state_columns(
    states: Floats, separator: str, decimals: tuple[int, int]
) -> list[AsciiColumns | str]:
    """The pieces of states (n, 6), with `separator` before each component.

    `decimals` gives the number of decimals of the positions, and that of the velocities.
    """
    return [p for n in range(6) for p in (separator, *fixed(states[:, n], decimals[n // 3]))]


def lines(pieces: Sequence[AsciiColumns | str]) -> str:
    """Join the pieces into lines of text, with no line break after the last line."""
    count = next(len(piece) for piece in pieces if not isinstance(piece, str))
    columns = [
        np.tile(np.frombuffer(piece.encode(), np.uint8), (count, 1))
        if isinstance(piece, str)
        else piece
        for piece in (*pieces, "\n")
    ]
    return np.hstack(columns).tobytes().replace(b"\0", b"")[:-1].decode()
