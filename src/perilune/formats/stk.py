"""Reads an STK ephemeris file (.e): its states and its covariances."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats import ccsds_terms, rows, stk_frames, time_systems
from perilune.formats.ccsds import Block, Entry
from perilune.formats.covariance_frames import in_j2000
from perilune.formats.file_frames import FileFrame, is_readable, unsupported_frame_advice
from perilune.formats.object_names import commented_name
from perilune.formats.source import (
    Contents,
    Covariance,
    Description,
    Source,
    Stated,
    UnsupportedError,
    note_override,
)
from perilune.formats.tabulated import Table, contents_of, interpolation
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

_KEYWORD_LINE = re.compile(r"\n[^\S\n]*([A-Za-z][^\n]*)")
_SECTION = re.compile(r"(EPHEMERIS|COVARIANCE|SEGMENT|TRENDING|STATEERROR|ATTITUDE)\w+")
_KM_PER_UNIT = {
    "METERS": 1e-3,
    "M": 1e-3,
    "KILOMETERS": 1.0,
    "KM": 1.0,
    "FEET": 3.048e-4,
    "FT": 3.048e-4,
}
_SECONDS_PER_UNIT = {"EPSEC": 1.0, "EPMIN": 60.0, "EPHR": 3600.0, "EPDAY": 86400.0}
_SCALE_OF_DATE_FORMAT = {
    "ISO-YMD": "UTC",
    "UTCG": "UTC",
    "TAIG": "TAI",
    "TDBG": "TDB",
    "TDTG": "TT",
    "GPSG": "GPS",
}
_COMMENT_SEARCH_CHARACTERS = 4096  # The comments that name the writer and the object come first.
_DEFAULT_SAMPLES_M1 = 5  # STK's default for the number of rows in an interpolation window, minus 1.
_IMPLIED_AXES = {"EPHEMERISECITIMEPOSVEL": "J2000", "EPHEMERISECFTIMEPOSVEL": "FIXED"}
_NUMBERS_PER_ROW = {"EPHEMERISTIMEPOSVEL": 6, "EPHEMERISTIMEPOSVELACC": 9} | dict.fromkeys(
    _IMPLIED_AXES, 6
)
_IS_UPPER = {"UPPERTRIANGULAR": True, "UT": True, "LOWERTRIANGULAR": False, "LT": False}

# Where a section's rows lie: their start and end in the text, and the number of the line that opens them.
_RowSpan = tuple[int, int, int]


def read_stk(path: PathLike, text: str, stated: Stated) -> Source:
    """Parse an STK ephemeris. `stated` supplies a missing centre or unit, and overrides the frame."""
    keys, sections = _keywords_and_sections(path, text)
    name = next((name for name in sections if name.startswith("EPHEMERIS")), None)
    if name not in _NUMBERS_PER_ROW:
        kind = f"of the kind {keys.get(name)}" if name else "without an ephemeris"
        raise InputError(f"{path} is an STK file {kind}; export one as EphemerisTimePosVel")
    if "END EPHEMERIS" not in sections:
        raise InputError(f"{path} has no END Ephemeris; {rows.CUT_SHORT}")
    parts = []
    for line, piece in rows.pieces(text, *sections[name]):
        for lines, words, states in rows.state_rows(
            path, rows.with_iso_dates(piece), line, _NUMBERS_PER_ROW[name]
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
            f"{keys.place(key)}: {len(lines)} states follow, not {count} as "
            "NumberOfEphemerisPoints says; all are read, whereas STK would read only the "
            f"first {count}"
        )

    body = keys.get("CENTRALBODY", "EARTH" if name in _IMPLIED_AXES else "")
    axes = keys.get("COORDINATESYSTEM", _IMPLIED_AXES.get(name, ""))
    center, frame = _basis(keys, body, axes, stated, text[:_COMMENT_SEARCH_CHARACTERS])
    unit = keys.name("DISTANCEUNIT", {"km": "KM"}.get(stated.units or "", "METERS"))
    if unit not in _KM_PER_UNIT:
        raise InputError(f"{keys.place('DISTANCEUNIT')}: the unit {unit} is unknown; use Meters")
    stated.settle(
        path, units={1.0: "km", 1e-3: "m"}.get(_KM_PER_UNIT[unit], unit), time_scale="UTC"
    )
    order = next((k for k in ("INTERPOLATIONSAMPLESM1", "INTERPOLATIONORDER") if k in keys), None)
    samples = (keys.number(order) if order else _DEFAULT_SAMPLES_M1) + 1
    method = keys.name("INTERPOLATIONMETHOD", "LAGRANGE")
    if method not in ("LAGRANGE", "HERMITE", "HERMITIAN"):
        note_unused(path, [f"InterpolationMethod {keys.get('INTERPOLATIONMETHOD')}"])
    if method.startswith("HERMIT"):
        window, hermite = interpolation("HERMITE", 2 * samples - 1)
    else:
        window, hermite = interpolation("LAGRANGE", samples - 1)
    table = Table(
        path=path,
        lines=lines,
        times=times,
        states=states * _KM_PER_UNIT[unit],
        center=center,
        frame=frame,
        window=window,
        hermite=hermite,
        names_method="INTERPOLATIONMETHOD" in keys,
    )
    matrices = {n: text[a:b] for n, (a, b, _) in sections.items() if n.startswith("COVARIANCETIME")}
    keys.mark_read("EPHEMERIS", name, *matrices)
    description = Description(
        format="STK",
        object=commented_name(text[:_COMMENT_SEARCH_CHARACTERS]),
        center=center.upper(),
        frame=(axes or str(frame)).upper(),
        time_system="UTC",
        start_epoch=Epoch(times[0]).iso("UTC"),
        stop_epoch=Epoch(times[-1]).iso("UTC"),
        segments=1 + int(np.sum(np.diff(times) == 0.0)),  # A repeated epoch starts a segment.
    )
    return Source(description, partial(_resolve, table, keys, matrices, _KM_PER_UNIT[unit]))


def _keywords_and_sections(path: PathLike, text: str) -> tuple[Block, dict[str, _RowSpan]]:
    """The file's keywords, and where the rows of each section, such as EphemerisTimePosVel, lie."""
    keys = Block(path, 1)
    sections: dict[str, _RowSpan] = {}
    found = list(_KEYWORD_LINE.finditer(text))
    line, at = 1, 0
    for match, stop in zip(found, [*(m.start() for m in found[1:]), len(text)], strict=False):
        line += text.count("\n", at, match.start(1))
        at = match.start(1)
        words = match[1].partition("#")[0].replace('"', " ").replace("\x1a", "").split()
        if words[0].upper() == "END":
            sections[" ".join(words).upper()] = (stop, stop, line)
            continue
        words = words[1:] if words[0].upper() == "BEGIN" and words[1:] else words
        if len(words) == 1 and _SECTION.fullmatch(words[0].upper()):
            sections[words[0].upper()] = (match.end(), stop, line)
        elif text[match.end() : stop].strip()[:1] not in ("", "#"):
            raise InputError(
                f"{path}, line {line}: numbers follow this line, which opens no table; "
                "correct the line, or remove it"
            )
        keys.add(Entry(line, words[0].upper(), " ".join(words[1:]) or words[0]))
    return keys, sections


def _basis(keys: Block, body: str, axes: str, stated: Stated, head: str) -> tuple[str, FileFrame]:
    """The centre and the frame of the states. An unknown frame is returned as its name, in capitals."""
    # This call checks only that some frame is given, since a frame's name depends on the centre.
    center, _ = replace(stated, frame=axes or stated.frame).settle(
        keys.path, center=ccsds_terms.known_center(body) or body, frame=axes
    )
    from_gmat = stk_frames.is_gmat_fixed(keys, center, head)
    if stated.frame:
        named = "moon-pa" if from_gmat else stk_frames.named_frame(axes.upper(), center)
        if axes and named != stated.frame:
            note_override(keys.path, f"the frame {axes}", stated.frame)
        return center, stated.frame
    if from_gmat:
        warn(
            f"{keys.path} is from GMAT, so its Fixed frame is read as the Moon's principal axes, not as "
            "STK's Mean Earth axes; the principal axes of two ephemerides can be 35 m apart on the "
            "lunar surface"
        )
        return center, "moon-pa"
    return center, stk_frames.frame_of(keys, "COORDINATESYSTEM", center, axes) or axes.upper()


def _times(keys: Block, lines: Ints, words: list[str]) -> Floats:
    """The TDB seconds of time tags, which are dates or times since the ScenarioEpoch."""
    form, path = keys.name("TIMEFORMAT", "EPSEC"), keys.path
    if form in _SCALE_OF_DATE_FORMAT:
        return time_systems.from_calendar(
            path, _SCALE_OF_DATE_FORMAT[form], lines, rows.dates(path, lines, words)
        )
    if form not in _SECONDS_PER_UNIT:
        raise InputError(
            f"{keys.place('TIMEFORMAT')}: the format {form} is not supported; use EpSec"
        )
    system = time_systems.check_system(keys.name("TIMESCALE", "TAI"), keys.place("TIMESCALE"))
    origin = stk_frames.utc_epoch_tdb_s(keys, "SCENARIOEPOCH")
    seconds = rows.numbers(path, lines, [[word] for word in words])[:, 0] * _SECONDS_PER_UNIT[form]
    return time_systems.from_elapsed(system, origin, seconds)


def _resolve(
    table: Table, keys: Block, matrices: dict[str, str], km_per_unit: float, ephemeris: Ephemeris
) -> Contents:
    if table.center not in ("moon", "earth", "sun", "barycenter", "ssb"):
        raise UnsupportedError(
            f"{keys.place('CENTRALBODY')}: the centre {table.center.upper()} is not supported; "
            "export it in the ICRF, about the Earth or the Moon"
        )
    if not is_readable(table.frame):
        raise UnsupportedError(
            f"{keys.place('COORDINATESYSTEM')}: the frame {table.frame} is not supported; "
            f"{unsupported_frame_advice(str(table.frame))}"
        )
    contents = contents_of([table], ephemeris)

    def covariances() -> list[Covariance]:
        frame = _covariance_frame(keys, table) if matrices else table.frame
        return [
            in_j2000(matrix * km_per_unit**2, frame, time, contents, ephemeris, keys.place(name))
            for name, body in matrices.items()
            for time, matrix in _matrices(keys, name, body)
        ]

    return replace(contents, covariances=covariances)


def _covariance_frame(keys: Block, table: Table) -> FileFrame:
    """The frame of the covariances, which is that of the states unless the file names another."""
    key = "COVARIANCECOORDINATESYSTEM"
    name = keys.get(key).upper()
    if name in ("", keys.get("COORDINATESYSTEM").upper()) and f"{key}EPOCH" not in keys:
        return table.frame
    frame = stk_frames.frame_of(keys, key, table.center, name)
    return frame or stk_frames.LOCAL_AXES.get(name, name)


def _matrices(keys: Block, name: str, body: str) -> Iterator[tuple[float, Floats]]:
    """The epoch in TDB seconds and the (6, 6) matrix, in the file's units, of each covariance of a section.

    By default STK lists the upper triangle of a position's covariance, and the lower one of a state's.
    A position's covariance is padded with zeros.
    """
    size = 6 if name.endswith("VEL") else 3
    line = keys.entries[name].line
    order = keys.name("COVARIANCEFORMAT", "LT" if size == 6 else "UT")
    if order not in _IS_UPPER:
        raise InputError(
            f"{keys.place('COVARIANCEFORMAT')}: the format {order} is unknown; "
            "write LowerTriangular or UpperTriangular"
        )
    cells = np.triu_indices(size) if _IS_UPPER[order] else np.tril_indices(size)
    words = [word for row in rows.split_rows(rows.with_iso_dates(body), line)[1] for word in row]
    width = len(cells[0]) + 1
    if len(words) % width:
        raise InputError(f"{keys.place(name)}: a covariance lacks numbers; {rows.CUT_SHORT}")
    for at in range(0, len(words), width):
        matrix = np.zeros((6, 6))
        values = rows.numbers(keys.path, [line], [words[at + 1 : at + width]])[0]
        matrix[cells] = matrix.T[cells] = values
        yield _times(keys, np.array([line]), [words[at]])[0], matrix
