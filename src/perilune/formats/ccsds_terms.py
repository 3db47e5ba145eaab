"""The meaning of CCSDS centres, frames, time systems, epochs and covariances."""

import re
from collections.abc import Sequence

import numpy as np

from perilune.arrays import Floats
from perilune.environment import frames, timescales
from perilune.environment.epoch import CalendarFields, calendar_fields
from perilune.environment.frames import Center, Frame
from perilune.errors import InputError
from perilune.formats.ccsds import STATE_KEYS, Block
from perilune.formats.source import UnsupportedError
from perilune.storage import PathLike

_CENTERS: dict[str, Center] = {
    "MOON": "moon",
    "LUNA": "moon",
    "EARTH": "earth",
    "SUN": "sun",
    "EARTH BARYCENTER": "barycenter",
    "EARTH MOON BARYCENTER": "barycenter",
}
_INERTIAL = re.compile(r"EME2000|J2000|GCRF\d*|ICRF\d*")
_MOON_FIXED: dict[str, Frame] = {"MOON_ME": "moon-me", "MOON_PA": "moon-pa"}
_OTHER_FRAMES = re.compile(
    r"ITRF[-\d]*|(TOD|MOD|TOE|MOE|TEME|MCI|GRC|TDR|GTOD|EFG|CIRS|TIRS|WGS84|B1950|FIXED|TRUE)\w*"
)
NO_MASS = "COMMENT The mass is a placeholder"  # an OPM needs one beside an area or a maneuver
RTN_NAMES = ("RTN", "RSW", "RIC", "QSW")

# The lower triangle of a state's covariance, row by row.
COVARIANCE_KEYS = [f"C{a}_{b}" for i, a in enumerate(STATE_KEYS) for b in STATE_KEYS[: i + 1]]


def is_inertial(frame: str) -> bool:
    return bool(_INERTIAL.fullmatch(frame))


def check_frame_is_known(block: Block) -> None:
    name = block.name("REF_FRAME")
    if not (is_inertial(name) or name in _MOON_FIXED or _OTHER_FRAMES.fullmatch(name)):
        raise InputError(
            f"{block.place('REF_FRAME')}: the frame {name} is unknown; use EME2000 or ICRF"
        )


def known_center(name: str) -> Center | None:
    return _CENTERS.get(re.sub("[-_]", " ", name))


def basis(block: Block) -> tuple[Center, Frame]:
    """The centre and the frame, if both can be used."""
    center, frame = block.name("CENTER_NAME"), block.name("REF_FRAME")
    known = known_center(center)
    if known is None:
        raise UnsupportedError(
            f"{block.place('CENTER_NAME')}: the centre {center} is not supported; "
            "give states about the EARTH or the MOON"
        )
    if not is_inertial(frame) and frame not in _MOON_FIXED:
        raise UnsupportedError(
            f"{block.place('REF_FRAME')}: the frame {frame} is not supported; "
            "give states in EME2000, ICRF or GCRF"
        )
    return known, _MOON_FIXED.get(frame, "j2000")


def time_scale(block: Block) -> str:
    scale = block.name("TIME_SYSTEM")
    if scale not in timescales.SCALES:
        raise UnsupportedError(
            f"{block.place('TIME_SYSTEM')}: the time system {scale} is not supported; "
            "give epochs in UTC, TAI, TT or TDB"
        )
    return scale


def date_fields(path: PathLike, line: int, text: str) -> CalendarFields:
    fields = calendar_fields(text)
    if fields is None:
        raise InputError(
            f"{path}, line {line}: cannot read the epoch {text[:40]!r}; "
            "write it like 2026-03-01T12:00:00 or 2026-060T12:00:00"
        )
    return fields


def to_tdb_s(
    path: PathLike, scale: str, lines: Sequence[int], dates: Sequence[CalendarFields]
) -> Floats:
    day, fraction, exists = timescales.calendar_to_julian(scale, dates)
    if not exists.all():
        line = lines[int(np.argmin(exists))]
        raise InputError(f"{path}, line {line}: this date does not exist in {scale}; correct it")
    return timescales.julian_to_tdb_s(scale, day, fraction)


def epoch_tdb_s(block: Block, key: str, scale: str) -> float:
    text, line = block.text(key), block.entries[key].line
    return float(to_tdb_s(block.path, scale, [line], [date_fields(block.path, line, text)])[0])


def symmetric(lower: Sequence[float], size: int = 6) -> Floats:
    """A matrix from its lower triangle, row by row."""
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = lower
    return matrix + np.tril(matrix, -1).T


def inertial_covariance(block: Block, matrix: Floats, default_frame: str, state: Floats) -> Floats:
    """A covariance in J2000. `state` is inertial, about the centre that RTN axes refer to."""
    frame = block.name("COV_REF_FRAME") if "COV_REF_FRAME" in block else default_frame
    if frame in RTN_NAMES:
        axes = np.kron(np.eye(2), frames.rtn_axes(state))
        return axes.T @ matrix @ axes
    if not is_inertial(frame):
        raise UnsupportedError(
            f"{block.place('COV_REF_FRAME')}: a covariance in {frame} is not supported; "
            "give it in EME2000 or RTN"
        )
    return matrix
