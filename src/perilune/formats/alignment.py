"""Tables that are laid out with spaces, in which only its position shows that a cell is blank."""

import re

_WORD = re.compile(r'"[^"]*"|\S+')
_PHRASE = re.compile(r'"[^"]*"|\S+(?: \S+)*')
_HEADING = re.compile(r'"[^"]*"|\S+(?:\s+[(\[]\S*)*')


def has_gap(row: str) -> bool:
    """Whether a row has room for a blank cell between two others."""
    return "  " in row.strip() or "\t" in row.strip()


def aligned_cells(header: str, row: str) -> list[str] | None:
    """A cell for each heading, if every word or phrase of the row stands under one of its own."""
    header, row = header.replace("#", " ").expandtabs(), row.expandtabs()
    headings = [found.span() for found in _HEADING.finditer(header)]
    is_spread = len(_PHRASE.findall(header)) == len(headings)
    for piece in (_WORD, _PHRASE) if is_spread else (_WORD,):
        cells = [""] * len(headings)
        for found in piece.finditer(row):
            start, stop = found.span()
            above = [at for at, span in enumerate(headings) if span[0] < stop and start < span[1]]
            if len(above) != 1 or cells[above[0]]:
                break
            cells[above[0]] = found[0].strip('"')
        else:
            return cells
    return None
