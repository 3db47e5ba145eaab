"""The time scale that a user chose for what is printed, drawn and exported.

The choice changes only how epochs are written. It does not change what a result holds.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from perilune.environment.timescales import check_scale

_CHOSEN = ContextVar[str | None]("output_scale", default=None)


def chosen_scale() -> str | None:
    """The time scale of the enclosing `epochs_in` block, or None if no scale is chosen."""
    return _CHOSEN.get()


def output_scale(given: str | None = None, default: str = "TDB") -> str:
    """The scale that is `given`, or else that of the enclosing `epochs_in`, or else `default`."""
    return check_scale(given or _CHOSEN.get() or default)


@contextmanager
def epochs_in(scale: str | None) -> Iterator[None]:
    """Within this block, epochs are written in `scale`. With None, each output uses its default."""
    token = _CHOSEN.set(scale and check_scale(scale))
    try:
        yield
    finally:
        _CHOSEN.reset(token)
