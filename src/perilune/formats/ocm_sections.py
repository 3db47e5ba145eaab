"""The sections of a CCSDS Orbit Comprehensive Message (OCM), and the time tags of their data lines."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.formats import ccsds_terms, rows, time_systems
from perilune.formats.ccsds import Block, Entry


@dataclass
class Section:
    """The keywords and the lines of data between a _START and its _STOP."""

    keys: Block
    data: list[Entry] = field(default_factory=list)

    def rows(self) -> Iterator[tuple[Ints, list[list[str]]]]:
        """The data lines in non-empty batches, each as the line numbers and the words of every line."""
        pieces = (rows.split_rows(entry.value, entry.line) for entry in self.data)
        return (piece for piece in pieces if piece[1])


def is_date(word: str) -> bool:
    return word[4:5] == "-" and word[:4].isdigit()


def tag_times(meta: Block, lines: Ints, words: list[str]) -> Floats:
    """The TDB seconds of time tags, each of which is a date, or seconds from EPOCH_TZERO."""
    path, scale = meta.path, ccsds_terms.time_scale(meta, "UTC")
    dated = np.array(list(map(is_date, words)))
    times = np.empty(len(words))
    if dated.any():
        fields = rows.dates(path, lines[dated], list(filter(is_date, words)))
        times[dated] = time_systems.from_calendar(path, scale, lines[dated], fields)
    if not dated.all():
        seconds = rows.numbers(path, lines[~dated], [[w] for w in words if not is_date(w)])[:, 0]
        origin = ccsds_terms.epoch_tdb_s(meta, "EPOCH_TZERO", scale)
        times[~dated] = time_systems.from_elapsed(scale, origin, seconds)
    return times
