"""Reads the spherical harmonics of a lunar gravity field from a PDS SHADR, ICGEM or GMAT .cof file."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from pathlib import Path

import numpy as np

from perilune.arrays import Floats
from perilune.environment import datafiles
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.storage import PathLike, open_text, parse_number, read_head

MAX_DEGREE = 1200  # the degree of the default field, GRGM1200A

# A file whose GM or radius differs from the Moon's by more than this fraction is of another body, or
# is in other units. Lunar fields differ among themselves by far less.
_MAX_CONSTANT_MISMATCH = 0.01
# From degree 2 on, no lunar coefficient is near this size, so a larger one means a damaged line.
_MAX_COEFFICIENT = 0.01
_MAX_RADIUS_KM = 1e5  # a SHADR radius above this is in metres, as in some archives
_COF_HEAD_CHARACTERS = 20_000  # how far into a file to look, past comments, for a POTFIELD line
_MAX_EXPONENT = 700.0  # the exponential of a larger number would nearly overflow a float

# The patterns of the ICGEM header values that Perilune assumes. Any other is reported as unused.
_ICGEM_VALUES = {
    "product_type": "gravity_field",
    "tide_system": "tide_free|unknown",
    "norm": r"fully\w*|(un-?)?norm\w*",
}

_Lines = Iterator[tuple[int, list[str]]]  # each line's number and words
_Constants = tuple[float, float, bool]  # GM in km³/s², radius in km, and whether it is normalised


@dataclass(frozen=True, eq=False)
class GravityField:
    """Fully normalised coefficients C and S, indexed `[degree, order]`, in the Moon's principal axes.

    The central term is left out, so `cosine[0, 0]` is 0. `radius_km` is the field's reference radius.
    """

    gm_km3_s2: float
    radius_km: float
    cosine: Floats
    sine: Floats
    unused: tuple[str, ...] = ()  # statements in the file that are ignored, but could matter


def load_gravity(degree: int, path: PathLike | None = None) -> GravityField:
    """GRGM1200A, or the field in a SHADR, ICGEM or .cof file, to this degree and order."""
    file = datafiles.grgm1200a() if path is None else Path(path).absolute()
    read_head(file)  # raises an `InputError` if the file cannot be read
    return _read(file, degree, file.stat().st_mtime_ns)


@lru_cache(maxsize=8)
def _read(path: Path, degree: int, _modified: int) -> GravityField:
    """Read a field in any of the formats. The modification time serves only as a key of the cache."""
    unused = list[str]()
    with open_text(path) as file:
        lines = _split(file)
        first = next(lines, (0, [""]))
        if len(first[1]) >= 6 and _all_numbers(first[1][:6]):
            gm, radius, normalised = _shadr_header(path, first[1])
        elif re.match("COMMENT|POTFIELD|C+$", first[1][0].upper()) and _is_cof(path):
            file.seek(0)
            lines = _cof_rows(file)
            gm, radius, normalised = _cof_header(path, next(lines))
        else:
            gm, radius, normalised = _icgem_header(path, chain([first], lines), unused)
        ratios = gm / GM_MOON_KM3_S2, radius / MOON_RADIUS_KM
        if any(abs(ratio - 1.0) > _MAX_CONSTANT_MISMATCH for ratio in ratios):
            raise InputError(
                f"{path} gives GM {gm:g} km^3/s^2 and radius {radius:g} km, which are not the "
                "Moon's; check the body and the header's units"
            )
        cosine, sine = _coefficients(path, lines, degree, unused)
    if not normalised:
        scale = _normalisation(degree)
        cosine, sine = cosine * scale, sine * scale
    return GravityField(
        gm_km3_s2=gm,
        radius_km=radius,
        cosine=cosine,
        sine=sine,
        unused=tuple(dict.fromkeys(unused)),
    )


def _split(file: Iterator[str]) -> _Lines:
    for number, line in enumerate(file, start=1):
        words = [word for word in re.split(r"[,;\s\"\x1a]+", line) if word]
        if words and not words[0].startswith("#"):
            yield number, words


def _all_numbers(words: list[str]) -> bool:
    try:
        return bool([parse_number(word) for word in words])
    except ValueError:
        return False


def _shadr_header(path: Path, words: list[str]) -> _Constants:
    if parse_number(words[5]) not in (0, 1):
        raise InputError(
            f"the SHADR header of {path} has the normalization state {words[5]}; give a field with "
            "state 0 (unnormalised) or 1 (normalised)"
        )
    if _all_numbers(words[6:8]) and any(map(parse_number, words[6:8])):
        raise InputError(
            f"the SHADR header of {path} has a nonzero reference longitude or latitude; give a field "
            "in the Moon's principal axes"
        )
    radius, gm = parse_number(words[0]), parse_number(words[1])
    if radius > _MAX_RADIUS_KM:
        radius, gm = radius / 1e3, gm / 1e9
    return gm, radius, parse_number(words[5]) != 0


def _is_cof(path: Path) -> bool:
    with open_text(path) as file:
        head = file.read(_COF_HEAD_CHARACTERS)
    return bool(re.search(r"^\s*POTFIELD", head, re.IGNORECASE | re.MULTILINE))


def _cof_rows(file: Iterator[str]) -> _Lines:
    """The words of each record of a .cof file, with S = 0 added where a zonal term omits it.

    The columns have fixed widths, so a minus sign or a three-digit order can touch the number before.
    """
    for number, line in enumerate(file, start=1):
        if record := re.match(r"\s*(POTFIELD|RECOEF)(.*)", line, re.IGNORECASE):
            words = re.sub(r"(?<=\d)-", " -", record[2]).split()
            if words and words[0].isdigit() and len(words[0]) > 3:
                words[:1] = words[0][:-3], words[0][-3:]
            zonal = len(words) == 3 and words[1] == "0" and line.endswith("\n")
            yield number, words + ["0"] * zonal


def _cof_header(path: Path, row: tuple[int, list[str]]) -> _Constants:
    number, words = row
    if len(words) not in (5, 6) or not _all_numbers(words):
        raise InputError(
            f"{path}, line {number}: expected POTFIELD with degree, order, a flag, GM and radius; repair it"
        )
    gm, radius, *normalised = map(parse_number, words[3:])
    if normalised not in ([], [1.0]):
        raise InputError(
            f"{path}, line {number}: the POTFIELD line does not mark the coefficients as "
            "normalised; give a normalised gravity field"
        )
    return gm / 1e9, radius / 1e3, True


def _icgem_header(path: Path, lines: _Lines, unused: list[str]) -> _Constants:
    """Read the header, and add to `unused` any of its values that Perilune does not honour."""
    header: dict[str, str] = {}
    for _, words in lines:
        key = words[0].lower().removeprefix("earth_")
        if key.startswith("begin_of_head"):
            header.clear()
        elif key.startswith("end_of_head"):
            try:
                gm, radius = (parse_number(header[k]) for k in ("gravity_constant", "radius"))
            except (KeyError, ValueError):
                raise InputError(
                    f"{path} lacks a numeric gravity_constant or radius; add them to its header"
                ) from None
            unused += [
                f"{name} {header[name]}"
                for name, understood in _ICGEM_VALUES.items()
                if name in header and not re.fullmatch(understood, header[name].lower())
            ]
            return gm / 1e9, radius / 1e3, not re.match("(?i)un-?norm", header.get("norm", ""))
        elif len(words) > 1:
            header[key] = words[1]
    raise InputError(
        f"{path} is neither a PDS SHADR table nor an ICGEM or GMAT .cof file; give a gravity "
        "field in one of those formats"
    )


def _coefficients(
    path: Path, lines: _Lines, degree: int, unused: list[str]
) -> tuple[Floats, Floats]:
    """The arrays C and S. Reading stops as soon as every coefficient up to `degree` has been seen.

    Terms that change with time are skipped, and noted in `unused`.
    """
    cosine, sine = np.zeros((2, degree + 1, degree + 1))
    missing = np.tri(degree + 1, dtype=bool)
    missing[:2] = False
    remaining = int(missing.sum())
    width = 0
    for number, words in lines:
        if not remaining:
            break
        if words[0].lower() in ("trnd", "dot", "acos", "asin"):
            unused.append("terms that change with time")
            continue
        row = words[1:] if words[0].lower() in ("gfc", "gfct") else words
        # A row with fewer columns than the first has been truncated, perhaps inside a number.
        width = width or min(len(row), 5)
        try:
            n, m = int(row[0]), int(row[1])
            c, s = parse_number(row[2]), parse_number(row[3])
            too_large = n >= 2 and max(abs(c), abs(s)) > _MAX_COEFFICIENT
            if len(row) < width or not 0 <= m <= n or too_large:
                raise ValueError(row)
        except (ValueError, IndexError):
            raise InputError(
                f"{path}, line {number}: expected degree, order, C and S; repair the line"
            ) from None
        if 1 <= n <= degree:
            cosine[n, m], sine[n, m] = c, s
            remaining -= int(missing[n, m])
            missing[n, m] = False
    if remaining:
        complete = int(np.argwhere(missing)[0, 0]) - 1
        raise InputError(
            f"the gravity field {path} is complete only to degree {complete}; "
            "ask for that degree or a lower one"
        )
    return cosine, sine


def _normalisation(degree: int) -> Floats:
    """The factors √((n + m)! / ((2 - δ₀ₘ)(2n + 1)(n - m)!)) that fully normalise coefficients."""
    scale = np.zeros((degree + 1, degree + 1))
    for n, m in zip(*np.tril_indices(degree + 1), strict=True):
        log_ratio = math.lgamma(n + m + 1) - math.lgamma(n - m + 1)
        root_ratio = math.exp(min(0.5 * log_ratio, _MAX_EXPONENT))
        scale[n, m] = root_ratio / math.sqrt((2 - (m == 0)) * (2 * n + 1))
    return scale
