"""Columns of numbers as lines of text, many times quicker than formatting each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats
from perilune.environment.timescales import calendar_parts

Letters = NDArray[np.uint8]  # (rows, width); zeros are padding

_FOURS = np.array([b"%04d" % number for number in range(10_000)]).view(np.uint32)


def _digits(whole: NDArray[Any], count: int) -> Letters:
    groups = np.empty((len(whole), -(-count // 4)), dtype=np.uint32)
    for group in reversed(range(groups.shape[1])):
        whole, groups[:, group] = whole // 10_000, _FOURS[whole % 10_000]
    return groups.view(np.uint8)[:, -count:]


def fixed(values: Floats, decimals: int) -> list[Letters | str]:
    """As "%.{decimals}f" writes them."""
    part, whole = np.modf(np.abs(values))
    carry, part = np.divmod(np.rint(part * 10.0**decimals).astype(np.int64), 10**decimals)
    whole = whole.astype(np.int64) + carry
    places = 10 ** np.arange(len(str(whole.max())))[::-1]
    leading = _digits(whole, len(places)) * ((whole[:, None] >= places) | (places == 1))
    sign = ((values < 0.0) * ord("-")).astype(np.uint8)[:, None]
    return [sign, leading, ".", _digits(part, decimals)]


def iso(scale: str, tdb_s: Floats, decimals: int) -> list[Letters | str]:
    parts = zip(
        calendar_parts(scale, tdb_s, decimals), (4, 2, 2, 2, 2, 2, decimals), "--T::. ", strict=True
    )
    return [piece for part, count, mark in parts for piece in (_digits(part, count), mark)][:-1]


def state_columns(states: Floats, between: str, decimals: tuple[int, int]) -> list[Letters | str]:
    """Each after `between`, with the decimals of positions and of velocities."""
    return [p for n in range(6) for p in (between, *fixed(states[:, n], decimals[n // 3]))]


def lines(pieces: Sequence[Letters | str]) -> str:
    """Without a line break after the last."""
    count = next(len(piece) for piece in pieces if not isinstance(piece, str))
    columns = [
        np.tile(np.frombuffer(piece.encode(), np.uint8), (count, 1))
        if isinstance(piece, str)
        else piece
        for piece in (*pieces, "\n")
    ]
    return np.hstack(columns).tobytes().replace(b"\0", b"")[:-1].decode()
