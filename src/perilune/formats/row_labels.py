"""Reads the text columns of a table of states: each row's object, centre, frame and time scale."""

import unicodedata
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Ints
from perilune.errors import InputError
from perilune.formats import ccsds_terms
from perilune.formats.object_names import name_in_cell
from perilune.formats.spreadsheet import Header
from perilune.storage import PathLike

# The names in a header for each label, of which the first that the header has is used.
_NAMES = {
    "object": ("targetname", "object", "object_name"),
    "center": ("center", "centre", "center_name"),
    "frame": ("frame", "ref_frame"),
    "time_scale": ("time_system", "time_scale"),
}


class RowLabels:
    """Accumulates the labels of a table's rows as integer codes, which take less memory than text.

    Letter case makes no difference, and an empty cell repeats the one above it.
    """

    def __init__(self, path: PathLike, header: Header) -> None:
        self._path = path
        self._column_of = dict[str, int]()
        for label, names in _NAMES.items():
            if name := next((name for name in names if name in header.names), None):
                if header.names.count(name) > 1:
                    raise InputError(
                        f"{path}, line {header.line}: two columns are named {name}; "
                        "remove or rename one"
                    )
                self._column_of[label] = header.names.index(name)
        self._cells = {label: dict[str, int]() for label in self._column_of}  # each with its code
        self._codes = {label: list[NDArray[np.int32]]() for label in self._column_of}

    @property
    def columns(self) -> list[int]:
        return list(self._column_of.values())

    def add(self, rows: list[list[str]]) -> None:
        for label, at in self._column_of.items():
            cells = self._cells[label]
            codes = [cells.setdefault(row[at], len(cells)) for row in rows]
            self._codes[label].append(np.array(codes, dtype=np.int32))

    def objects(self, lines: Ints) -> Iterator[tuple[str, slice | Ints, dict[str, str]]]:
        """Each object's name, its rows, and its other labels, which must not change."""
        filled = {label: self._filled_down(label) for label in self._column_of}
        names, owners = filled.pop("object", ([""], np.zeros(len(lines), dtype=np.int32)))
        for code in np.unique(owners):
            own_rows = (
                slice(None) if owners.min() == owners.max() else np.flatnonzero(owners == code)
            )
            labels = {}
            for label, (words, codes) in filled.items():
                own = codes[own_rows]
                if change := int(np.argmax(own != own[0])):
                    what = label.replace("center", "centre").replace("_", " ")
                    raise InputError(
                        f"{self._path}, line {lines[own_rows][change]}: the {what} changes from "
                        f"{words[own[0]] or 'none'} to {words[own[change]]}; use one {what} for all the "
                        "rows of an object"
                    )
                labels[label] = words[own[0]]
            yield name_in_cell(names[code]), own_rows, labels

    def _filled_down(self, label: str) -> tuple[list[str], NDArray[np.int32]]:
        """A column's distinct texts, and each row's index into them, with the empty cells filled in.

        Texts that mean the same, such as "Moon" and "MOON", get the index of the first of them.
        """
        words = [" ".join(cell.split()) for cell in self._cells[label]]
        first = dict[str, int]()
        spellings = [first.setdefault(_canonical(label, w), code) for code, w in enumerate(words)]
        codes = np.array(spellings, dtype=np.int32)[np.concatenate(self._codes[label])]
        blank = first.pop("", None)
        if blank is not None and len(first) == 1:
            codes[:] = min(first.values())
        elif blank is not None:
            codes = codes[np.maximum.accumulate(np.where(codes == blank, 0, np.arange(len(codes))))]
        return words, codes


def _canonical(label: str, word: str) -> str:
    word = unicodedata.normalize("NFKC", word)
    if label == "center":
        return ccsds_terms.known_center(word) or word.casefold()
    return word.casefold()
