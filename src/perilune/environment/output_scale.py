"""The time scale that a user chose for what is printed, drawn and exported.

Results hold their epochs in TDB, whatever is chosen. The choice applies only on the way out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from perilune.environment.timescales import check_scale

_CHOSEN = ContextVar[str | None]("output_scale", default=None)


def chosen_scale() -> str | None:
    """That of the enclosing `epochs_in`, if there is one."""
    return _CHOSEN.get()


def output_scale(given: str | None = None, default: str = "TDB") -> str:
    """The scale that is `given`, or else that of the enclosing `epochs_in`, or else `default`."""
    return check_scale(given or _CHOSEN.get() or default)


@contextmanager
def epochs_in(scale: str | None) -> Iterator[None]:
    """Within this block, epochs are written in `scale`. None leaves each output its default."""
    token = _CHOSEN.set(scale and check_scale(scale))
    try:
        yield
    finally:
        _CHOSEN.reset(token)
