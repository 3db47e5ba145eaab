"""Splits the rows of a space-aligned table, where only the alignment shows which cell is blank."""

import re

_WORD = re.compile(r'"[^"]*"|\S+')
_PHRASE = re.compile(r'"[^"]*"|\S+(?: \S+)*')
_HEADING = re.compile(r'"[^"]*"|\S+(?:\s+[(\[]\S*)*')


def has_gap(row: str) -> bool:
    """Whether a row has room for a blank cell between two others."""
    return "  " in row.strip() or "\t" in row.strip()


def aligned_cells(header: str, row: str) -> list[str] | None:
    """The row's cell under each heading, or None if the row does not line up with the headings.

    Single words are tried as cells first. If wider gaps separate the headings, phrases are tried next.
    """
    header, row = header.replace("#", " ").expandtabs(), row.expandtabs()
    headings = [found.span() for found in _HEADING.finditer(header)]
    has_wide_gaps = len(_PHRASE.findall(header)) == len(headings)
    for pattern in (_WORD, _PHRASE) if has_wide_gaps else (_WORD,):
        cells = [""] * len(headings)
        for found in pattern.finditer(row):
            start, stop = found.span()
            above = [at for at, span in enumerate(headings) if span[0] < stop and start < span[1]]
            if len(above) != 1 or cells[above[0]]:
                break
            cells[above[0]] = found[0].strip('"')
        else:
            return cells
    return None
