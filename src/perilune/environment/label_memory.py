"""The instant behind each epoch that a study has put into words.

A label such as "2026-03-01T00:01:09.185 TDB" is rounded. To convert it to another scale and round it
again can change the last digit, so `restating` converts the instant instead, where that is known.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_SAME_S = 1e-6  # instants that differ only by the rounding of their seconds past J2000


class Instant(NamedTuple):
    tdb_s: float
    decimals: int  # of the second, in its label


Instants = dict[str, Instant | None]  # by label; None where two instants share one
_MEMORY = ContextVar[Instants | None]("label_memory", default=None)


@contextmanager
def remembering(known: Mapping[str, Instant | None] | None = None) -> Iterator[Instants]:
    """Keep the labels that this thread makes in the block. An enclosing block shares them."""
    memory = _MEMORY.get()
    token = _MEMORY.set(memory := {} if memory is None else memory)
    memory.update(known or {})
    try:
        yield memory
    finally:
        _MEMORY.reset(token)


def remember(labels: Iterable[str], tdb_s: Iterable[float], decimals: int) -> None:
    if (memory := _MEMORY.get()) is None:
        return
    for label, time in zip(labels, tdb_s, strict=True):
        first = memory.setdefault(label, Instant(time, decimals))
        if first and abs(first.tdb_s - time) > _SAME_S:
            memory[label] = None


def recall(label: str) -> Instant | None:
    return (_MEMORY.get() or {}).get(label)
