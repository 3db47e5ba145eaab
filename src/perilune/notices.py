"""Collects the warnings that arise deep inside a study, such as a file reader's, for its result.

A study is the analysis that one command runs. An *unused entry* is something that an input file states
and Perilune ignores, such as a keyword or a column.
"""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MOST_NAMED = 8  # unused entries that one warning names; `inspect` lists them all
_log = logging.getLogger(__name__)


class Notices(list[str]):
    """The warnings of one study, as sentences.

    `unused` maps each input file to its unused entries, and each entry to whether it raises a warning.
    """

    def __init__(self) -> None:
        super().__init__()
        self.unused: dict[str, dict[str, bool]] = {}


_COLLECTED = ContextVar[Notices | None]("notices", default=None)


def warn(text: str) -> None:
    """Add a warning, given as one sentence without its full stop. Outside a study it is logged."""
    if (collected := _COLLECTED.get()) is None:
        _log.warning("%s", text)
    elif (sentence := f"{text}.") not in collected:
        collected.append(sentence)


def note_unused(
    path: str | os.PathLike[str], names: Iterable[str], *, descriptive: bool = False
) -> None:
    """Report what a file states and Perilune does not use. All reports of a file make one warning.

    A name is a keyword or a phrase that can follow "also states", such as "the column MASS".
    `descriptive` entries, such as an author or a remark, could change no result: they raise no
    warning, and only `inspect` lists them.
    """
    file, collected = os.fspath(path), _COLLECTED.get()
    entries = {} if collected is None else collected.unused.setdefault(file, {})
    before = f"{_unused_sentence(file, entries)}."
    for name in names:
        entries[name] = entries.get(name, False) or not descriptive
    if collected is not None and before in collected:
        collected[collected.index(before)] = f"{_unused_sentence(file, entries)}."
    elif sentence := _unused_sentence(file, entries):
        warn(sentence)


def repeat(notices: Notices) -> None:
    """Issue collected warnings again, when a study reuses the cached work that gave them."""
    for file, entries in notices.unused.items():
        note_unused(file, entries, descriptive=True)
        note_unused(file, (name for name, warned_of in entries.items() if warned_of))
    given = {f"{_unused_sentence(file, entries)}." for file, entries in notices.unused.items()}
    for sentence in notices:
        if sentence not in given:
            warn(sentence.removesuffix("."))


def unused_in(path: str | os.PathLike[str]) -> list[str]:
    """The unused entries of a file that this study has found so far, the descriptive ones last."""
    collected = _COLLECTED.get()
    entries = {} if collected is None else collected.unused.get(os.fspath(path), {})
    return sorted(entries, key=lambda name: not entries[name])


def _unused_sentence(file: str, entries: dict[str, bool]) -> str:
    """The warning about a file's unused entries, or an empty string if all of them are descriptive."""
    names = [name for name, warned_of in entries.items() if warned_of]
    if len(names) > _MOST_NAMED + 1:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more entries"]
    if len(names) > 1:
        return f"{file} also states {', '.join(names[:-1])} and {names[-1]}, which are not used"
    return f"{file} also states {names[0]}, which Perilune does not use" if names else ""


@contextmanager
def collecting() -> Iterator[Notices]:
    """Within this block, warnings are added to the yielded list instead of being logged."""
    token = _COLLECTED.set(collected := Notices())
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextmanager
def deferred_warnings() -> Iterator[None]:
    """Outside a study, delay the warnings to the end of the block, so that a file gets only one."""
    if _COLLECTED.get() is not None:
        yield
        return
    with collecting() as collected:
        try:
            yield
        finally:
            for sentence in collected:
                _log.warning("%s", sentence.removesuffix("."))
