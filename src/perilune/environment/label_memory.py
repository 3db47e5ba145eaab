"""Records the exact instant of each epoch that a study formats as text.

Such a text, or *label*, as in "2026-03-01T00:01:09.185 TDB", is rounded. Converting it to another time
scale and rounding again can change its last digit. The module `restating` therefore converts the
recorded instant instead, where there is one.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_SAME_INSTANT_S = 1e-6  # a smaller difference is only the rounding of the seconds past J2000


class Instant(NamedTuple):
    tdb_s: float
    decimals: int  # the number of decimal places of the seconds in the label


Instants = dict[str, Instant | None]  # by label; None if two different instants have the same label
_MEMORY = ContextVar[Instants | None]("label_memory", default=None)


@contextmanager
def remembering(known: Mapping[str, Instant | None] | None = None) -> Iterator[Instants]:
    """Record the labels that this thread makes within the block, and yield the record.

    The `known` labels are added to it first. Nested blocks share one record.
    """
    memory = _MEMORY.get()
    if memory is None:
        memory = {}
    token = _MEMORY.set(memory)
    memory.update(known or {})
    try:
        yield memory
    finally:
        _MEMORY.reset(token)


def remember(labels: Iterable[str], tdb_s: Iterable[float], decimals: int) -> None:
    """Record each label's instant. Outside a `remembering` block, this does nothing."""
    if (memory := _MEMORY.get()) is None:
        return
    for label, time in zip(labels, tdb_s, strict=True):
        first = memory.setdefault(label, Instant(time, decimals))
        if first and abs(first.tdb_s - time) > _SAME_INSTANT_S:
            memory[label] = None


def recall(label: str) -> Instant | None:
    """The recorded instant of a label, or None if there is none or it is ambiguous."""
    return (_MEMORY.get() or {}).get(label)
