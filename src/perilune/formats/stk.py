"""Reads an STK ephemeris (.e)."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats import ccsds_terms, rows, time_systems
from perilune.formats.ccsds import Block, Entry
from perilune.formats.covariance_frames import in_j2000
from perilune.formats.object_names import commented_name
from perilune.formats.source import (
    Contents,
    Covariance,
    Description,
    Source,
    Stated,
    UnsupportedError,
)
from perilune.formats.tabulated import Table, contents_of, interpolation
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

_WORDED = re.compile(r"\n[^\S\n]*([A-Za-z][^\n]*)")
_SECTION = re.compile(r"(EPHEMERIS|COVARIANCE|SEGMENT|TRENDING|STATEERROR|ATTITUDE)\w+")
_KM = {"METERS": 1e-3, "M": 1e-3, "KILOMETERS": 1.0, "KM": 1.0, "FEET": 3.048e-4, "FT": 3.048e-4}
_SECONDS = {"EPSEC": 1.0, "EPMIN": 60.0, "EPHR": 3600.0, "EPDAY": 86400.0}
_DATES = {
    "ISO-YMD": "UTC",
    "UTCG": "UTC",
    "TAIG": "TAI",
    "TDBG": "TDB",
    "TDTG": "TT",
    "GPSG": "GPS",
}
_COMMENTS_END = 4096  # characters; Perilune's own comments come first
_TABLES = {"EPHEMERISTIMEPOSVEL": 6, "EPHEMERISTIMEPOSVELACC": 9, "EPHEMERISECITIMEPOSVEL": 6}
_MOON_FRAMES = {"FIXED": "MOON_ME", "MEANEARTH": "MOON_ME", "PRINCIPALAXES_421": "MOON_PA"}

_Span = tuple[int, int, int]  # of a section's rows: from, to, and the first line


def read_stk(path: PathLike, text: str, stated: Stated) -> Source:
    keys, sections = _outline(path, text)
    name = next((name for name in sections if name.startswith("EPHEMERIS")), None)
    if name not in _TABLES:
        raise InputError(
            f"{path} is an STK file {f'of the kind {keys.get(name)}' if name else 'without an ephemeris'}; "
            "export one as EphemerisTimePosVel"
        )
    if "END EPHEMERIS" not in sections:
        raise InputError(f"{path} has no END Ephemeris; {rows.CUT_SHORT}")
    parts = []
    for line, piece in rows.pieces(text, *sections[name]):
        for lines, words, states in rows.state_rows(
            path, rows.with_iso_dates(piece), line, _TABLES[name]
        ):
            parts.append((lines, _times(keys, lines, words), states))
    if not parts:
        raise InputError(f"{keys.place(name)}: no states follow; {rows.CUT_SHORT}")
    lines, times, states = map(np.concatenate, zip(*parts, strict=True))
    key = "NUMBEROFEPHEMERISPOINTS"
    if key in keys and (count := int(keys.number(key))) and count != len(lines):
        if count > len(lines):
            raise InputError(
                f"{keys.place(key)}: only {len(lines)} states follow; {rows.CUT_SHORT}"
            )
        warn(
            f"{keys.place(key)}: {len(lines)} states follow, not {count}; all are read, unlike in STK"
        )

    body = keys.get("CENTRALBODY", "EARTH" if "ECI" in name else "")
    axes = keys.get("COORDINATESYSTEM", "J2000" if "ECI" in name else "")
    center, frame = stated.settle(
        path,
        center=ccsds_terms.known_center(body) or body,
        frame=ccsds_terms.known_frame(_ccsds_frame(axes, body or stated.center or "")) or axes,
    )
    unit = keys.name("DISTANCEUNIT", {"km": "KM"}.get(stated.units or "", "METERS"))
    if unit not in _KM:
        raise InputError(f"{keys.place('DISTANCEUNIT')}: the unit {unit} is unknown; use Meters")
    stated.settle(path, units={1.0: "km", 1e-3: "m"}.get(_KM[unit], unit), time_scale="UTC")
    order = next((k for k in ("INTERPOLATIONSAMPLESM1", "INTERPOLATIONORDER") if k in keys), None)
    samples = (keys.number(order) if order else 5) + 1
    method = keys.name("INTERPOLATIONMETHOD", "LAGRANGE")
    if method not in ("LAGRANGE", "HERMITE", "HERMITIAN"):
        note_unused(path, [f"InterpolationMethod {keys.get('INTERPOLATIONMETHOD')}"])
    method, degree = (
        ("HERMITE", 2 * samples - 1) if method[:6] == "HERMIT" else ("LAGRANGE", samples - 1)
    )
    table = Table(
        path, lines, times, states * _KM[unit], center, frame, *interpolation(method, degree)
    )
    matrices = {n: text[a:b] for n, (a, b, _) in sections.items() if n.startswith("COVARIANCETIME")}
    keys.mark_read("EPHEMERIS", name, *matrices)
    span = (Epoch(time).iso("UTC") for time in times[[0, -1]])
    count = 1 + int(np.sum(np.diff(times) == 0.0))
    description = Description(
        "STK",
        commented_name(text[:_COMMENTS_END]),
        center.upper(),
        (axes or frame).upper(),
        "UTC",
        next(span),
        next(span),
        count,
    )
    return Source(description, partial(_resolve, table, keys, matrices, _KM[unit]))


def _outline(path: PathLike, text: str) -> tuple[Block, dict[str, _Span]]:
    """The keywords, and where the rows under each bare one lie."""
    keys, sections, found = Block(path, 1), dict[str, _Span](), list(_WORDED.finditer(text))
    line, at = 1, 0
    for match, stop in zip(found, [*(m.start() for m in found[1:]), len(text)], strict=False):
        line, at = line + text.count("\n", at, match.start(1)), match.start(1)
        words = match[1].partition("#")[0].replace('"', " ").replace("\x1a", "").split()
        if words[0].upper() == "END":
            sections[" ".join(words).upper()] = (stop, stop, line)
            continue
        words = words[1:] if words[0].upper() == "BEGIN" and words[1:] else words
        if len(words) == 1 and _SECTION.fullmatch(words[0].upper()):
            sections[words[0].upper()] = (match.end(), stop, line)
        elif text[match.end() : stop].strip()[:1] not in ("", "#"):
            raise InputError(
                f"{path}, line {line}: numbers follow this line, which opens no table; mend it"
            )
        keys.add(Entry(line, words[0].upper(), " ".join(words[1:]) or words[0]))
    return keys, sections


def _ccsds_frame(name: str, body: str) -> str:
    own = (
        _MOON_FRAMES
        if body.upper() == "MOON"
        else {"INERTIAL": "ICRF"}
        if body.upper() == "EARTH"
        else {}
    )
    return (own | {"J2000_ECLIPTIC": "ECLIPJ2000"}).get(name.upper(), name.upper())


def _times(keys: Block, lines: Ints, words: list[str]) -> Floats:
    form, path = keys.name("TIMEFORMAT", "EPSEC"), keys.path
    if form in _DATES:
        return time_systems.from_calendar(path, _DATES[form], lines, rows.dates(path, lines, words))
    if form not in _SECONDS:
        raise InputError(
            f"{keys.place('TIMEFORMAT')}: the format {form} is not supported; use EpSec"
        )
    system = time_systems.check_system(keys.name("TIMESCALE", "TAI"), keys.place("TIMESCALE"))
    epoch, line = (
        rows.with_iso_dates(keys.text("SCENARIOEPOCH")),
        [keys.entries["SCENARIOEPOCH"].line],
    )
    origin = time_systems.from_calendar(path, "UTC", line, rows.dates(path, line, [epoch]))[0]
    seconds = rows.numbers(path, lines, [[word] for word in words])[:, 0] * _SECONDS[form]
    return time_systems.from_elapsed(system, origin, seconds)


def _resolve(
    table: Table, keys: Block, matrices: dict[str, str], km: float, ephemeris: Ephemeris
) -> Contents:
    for key, word, known in (
        ("CENTRALBODY", "centre", table.center in ("moon", "earth", "sun", "barycenter", "ssb")),
        (
            "COORDINATESYSTEM",
            "frame",
            table.frame != keys.get("COORDINATESYSTEM") or table.frame == "j2000",
        ),
    ):
        if not known:
            raise UnsupportedError(
                f"{keys.place(key)}: the {word} {keys.name(key)} is not supported; "
                "export it in the ICRF, about the Earth or the Moon"
            )
    contents = contents_of([table], ephemeris)

    def covariances() -> list[Covariance]:
        found = []
        key = next((k for k in ("COVARIANCECOORDINATESYSTEM", "COORDINATESYSTEM") if k in keys), "")
        frame = _ccsds_frame(keys.get(key, table.frame.replace("-", "_")), table.center)
        upper = keys.name("COVARIANCEFORMAT", "LT")[0] == "U"
        for name, body in matrices.items():
            size, line = 6 if name.endswith("VEL") else 3, keys.entries[name].line
            cells = np.triu_indices(size) if upper else np.tril_indices(size)
            words = [w for row in rows.split_rows(rows.with_iso_dates(body), line)[1] for w in row]
            if len(words) % (width := len(cells[0]) + 1):
                raise InputError(
                    f"{keys.place(name)}: a covariance lacks numbers; {rows.CUT_SHORT}"
                )
            for at in range(0, len(words), width):
                values = rows.numbers(keys.path, [line], [words[at + 1 : at + width]])[0] * km**2
                matrix, time = np.zeros((6, 6)), _times(keys, np.array([line]), [words[at]])[0]
                matrix[cells] = matrix.T[cells] = values
                found.append(in_j2000(matrix, frame, time, contents, ephemeris, keys.place(key)))
        return found

    return replace(contents, covariances=covariances)
