"""Warnings from deep inside a study, such as a file reader's, on their way to its result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_COLLECTED = ContextVar[list[str] | None]("notices", default=None)
_log = logging.getLogger(__name__)


def warn(text: str) -> None:
    """One sentence without its full stop. Outside a study it is logged."""
    if (collected := _COLLECTED.get()) is None:
        _log.warning("%s", text)
    elif (sentence := f"{text}.") not in collected:
        collected.append(sentence)


@contextmanager
def collecting() -> Iterator[list[str]]:
    token = _COLLECTED.set(collected := list[str]())
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
