"""Reads columns of hemispheres, such as N and S, which give the sign of a latitude or a longitude."""

import re
from collections.abc import Mapping, Sequence

from perilune.errors import InputError
from perilune.formats.spreadsheet import Header
from perilune.notices import warn
from perilune.storage import PathLike

_LETTER = re.compile(r"°? ?(?:(N)(?:ORTH)?|(S)(?:OUTH)?|(E)(?:AST)?|(W)(?:EST)?)(?:ERN)?\.?")
_COLUMN_NAMES = {
    "NS": re.compile(r"n_?(or_)?s|north_(or_)?south|lat(itude)?_?(hem|dir|ref|ns|n_s).*"),
    "EW": re.compile(r"e_?(or_)?w|east_(or_)?west|lon(g|gitude)?_?(hem|dir|ref|ew|e_w).*"),
}


def _letter(cell: str) -> str | None:
    found = _LETTER.fullmatch(cell.strip().upper())
    return "".join(found.groups("")) if found else None


def hemisphere_columns(
    path: PathLike,
    header: Header,
    rows: Sequence[Sequence[str]],
    angles: Mapping[str, int],
    taken: Sequence[int],
) -> dict[str, int]:
    """Find the columns of hemispheres, among those that are not `taken`.

    `angles` maps "NS" and "EW" to the columns of the latitude and the longitude. The result maps them
    to the columns of their hemispheres. A column of S alone may be a radio band, so a column counts
    only if it follows its angle, or its name says what it is, or the other angle has one too.
    """
    certain, possible = ({pair: list[int]() for pair in angles} for _ in range(2))
    for at in sorted(set(range(max(map(len, rows), default=0))) - set(taken)):
        name = header.names[at] if at < len(header.names) else ""
        letters = [_letter(row[at]) for row in rows if at < len(row) and row[at].strip()]
        for pair, angle_at in angles.items():
            fitting = [letter in tuple(pair) for letter in letters]
            is_expected_here = at == angle_at + 1 or "hemisphere" in name
            mostly_fits = 2 * sum(fitting) >= len(fitting)
            if letters and (
                _COLUMN_NAMES[pair].fullmatch(name) or (is_expected_here and mostly_fits)
            ):
                certain[pair].append(at)
            elif letters and all(fitting):
                possible[pair].append(at)
    chosen = {}
    are_paired = all(possible.values())
    for pair in angles:
        found = certain[pair] or (possible[pair] if are_paired else [])
        if len(found) > 1:
            raise InputError(
                f"{path}, line {header.line}: the columns {found[0] + 1} and {found[1] + 1} both "
                f"give {pair[0]} or {pair[1]}; remove one"
            )
        if found:
            chosen[pair] = found[0]
        elif possible[pair]:
            warn(
                f"{path}: column {possible[pair][0] + 1} holds only {pair[0]} or {pair[1]}, but "
                "is not taken as the hemisphere; if it does give the hemisphere, name the column "
                f"{pair[0]}/{pair[1]}"
            )
    if len(chosen) == 1:
        ((pair, at),) = chosen.items()
        name = "".join(header.names[at : at + 1])
        if name and not (_COLUMN_NAMES[pair].fullmatch(name) or "hemisphere" in name):
            warn(
                f"{path}: the column {header.cells[at]!r} is taken as the hemisphere of the angle "
                f"before it; name the column {pair[0]}/{pair[1]} to confirm that, or else move it "
                "away from the angle"
            )
    return chosen


def in_hemisphere(place: str, degrees: float, cell: str, pair: str) -> float:
    """The angle, made negative if `cell` says south or west. `pair` is "NS" or "EW"."""
    letter = _letter(cell)
    if not cell.strip() and degrees <= 0.0:
        return degrees
    if letter not in tuple(pair):
        found = f"this is {cell.strip()[:40]!r}" if cell.strip() else "the cell is empty"
        raise InputError(
            f"{place}: expected the hemisphere of {degrees:g}°, but {found}; "
            f"write {pair[0]} or {pair[1]}"
        )
    if degrees < 0.0:
        raise InputError(
            f"{place}: the angle {degrees:g}° has both a sign and the hemisphere {letter}; "
            "write it without the sign, or remove the column of hemispheres"
        )
    return -degrees if letter == pair[1] else degrees
