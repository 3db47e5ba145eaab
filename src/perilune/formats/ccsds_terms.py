"""Interprets the centres, frames, time systems, epochs and covariances that CCSDS messages state."""

import re
from collections.abc import Sequence

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.earth_orientation import EarthFrame
from perilune.environment.frames import EARTH_FRAMES
from perilune.errors import InputError
from perilune.formats import rows, time_systems
from perilune.formats.ccsds import STATE_KEYS, Block
from perilune.formats.file_frames import (
    AxesAtEpoch,
    FileFrame,
    known_frame,
    unsupported_frame_advice,
)
from perilune.formats.source import UnsupportedError
from perilune.formats.tabulated import interpolation
from perilune.notices import note_unused, warn

_CENTERS = {
    "moon": "MOON|LUNA|301",
    "earth": "EARTH|399",
    "sun": "SUN|10",
    "barycenter": "EMB|EARTH ?(MOON )?BARYCENT(ER|RE)|3",
    "ssb": "SSB|SOLAR SYSTEM BARYCENT(ER|RE)|0",
}
_OF_EPOCH: dict[str, EarthFrame] = {"TOE_EARTH": "tod", "MOE_EARTH": "mod", "TEMEOFEPOCH": "teme"}
# Names of real frames, even if unsupported. Any other unknown name is taken for a mistake in the file.
_OTHER_FRAMES = re.compile(
    r"(TOD|MOD|TOE|MOE|TEME|MCI|GRC|TDR|GTOD|EFG|CIRS|TIRS|WGS84|B1950|FIXED|TRUE|IAU_)\w*"
)
# An area or a maneuver requires a mass. This line marks one that Perilune made up, and readers look for it.
PLACEHOLDER_MASS_COMMENT = "COMMENT The mass is a placeholder"

# The lower triangle of a state's covariance, row by row.
COVARIANCE_KEYS = [f"C{a}_{b}" for i, a in enumerate(STATE_KEYS) for b in STATE_KEYS[: i + 1]]


def is_inertial(frame: str) -> bool:
    return known_frame(frame) == "j2000"


def check_frame_is_known(block: Block) -> None:
    name = block.name("REF_FRAME")
    if not (known_frame(name) or _OTHER_FRAMES.fullmatch(name)):
        raise InputError(
            f"{block.place('REF_FRAME')}: the frame {name} is unknown; correct it, or name the "
            "frame with --input-frame in 'perilune convert'"
        )


def known_center(name: str) -> str | None:
    spaced = re.sub("[-_]", " ", name.upper())
    return next((key for key, pattern in _CENTERS.items() if re.fullmatch(pattern, spaced)), None)


def basis(
    block: Block, key: str = "REF_FRAME", defaults: tuple[str, str] = ("", ""), scale: str = ""
) -> tuple[str, FileFrame]:
    """The centre and the frame of a block's states. Raises `UnsupportedError` if either is unsupported.

    `key` is the frame's keyword, and `defaults` are the centre and the frame of a block that states none.
    `scale` is the time scale of the frame's epoch, if the block does not state its own.
    """
    center, frame = block.name("CENTER_NAME", defaults[0]), block.name(key, defaults[1])
    if (origin := known_center(center)) is None:
        raise UnsupportedError(
            f"{block.place('CENTER_NAME')}: the centre {center} is not supported; "
            "give states about the EARTH or the MOON"
        )
    axes = frame_at_epoch(block, key, frame, origin, scale) or known_frame(frame, origin)
    if axes is None:
        raise UnsupportedError(
            f"{block.place(key)}: the frame {frame} is not supported; {unsupported_frame_advice(frame)}"
        )
    return origin, axes


def frame_at_epoch(
    block: Block, key: str, name: str, center: str, scale: str = ""
) -> AxesAtEpoch | None:
    """The frame `name` of the keyword `key`, if it is an Earth frame frozen at an epoch, or else None.

    `scale` is the time scale of that epoch. An OCM needs it, since its blocks do not state their own.
    """
    epoch_key = f"{key.replace('_REF_', '_')}_EPOCH"  # such as TRAJ_FRAME_EPOCH or REF_FRAME_EPOCH
    frame = _OF_EPOCH.get(name) or known_frame(name, center)
    if frame not in EARTH_FRAMES or frame == "itrf":
        return None
    if name not in _OF_EPOCH:
        if epoch_key not in block:
            return None
        if block.get(epoch_key) != block.get("EPOCH"):
            warn(
                f"{block.path}: the {name} axes are held fixed at {epoch_key}; if each state is "
                f"in the axes of its own epoch, remove {epoch_key}"
            )
    return AxesAtEpoch(frame, epoch_tdb_s(block, epoch_key, scale or time_scale(block)))


def covariance_frame(block: Block, metadata: Block) -> FileFrame:
    """The frame of an OEM's or OPM's covariance: by default that of the states, including its epoch."""
    own = metadata.name("REF_FRAME")
    name = block.name("COV_REF_FRAME", own)
    return basis(metadata)[1] if name == own else name


def time_scale(block: Block, default: str = "") -> str:
    return time_systems.check_system(block.name("TIME_SYSTEM", default), block.place("TIME_SYSTEM"))


def epoch_tdb_s(block: Block, key: str, scale: str) -> float:
    words, lines = [block.text(key)], [block.entries[key].line]
    fields = rows.dates(block.path, lines, words)
    return float(time_systems.from_calendar(block.path, scale, lines, fields)[0])


def named_method(block: Block) -> tuple[int, bool]:
    """The rows in an interpolation window, and whether the method is Hermite, from a block's keywords.

    A method or a degree that cannot be followed exactly is reported as unused.
    """
    degree = block.number("INTERPOLATION_DEGREE") if "INTERPOLATION_DEGREE" in block else 0
    method = block.name("INTERPOLATION", "HERMITE")
    window, hermite = interpolation(method, degree)
    if method not in ("HERMITE", "LAGRANGE"):
        note_unused(block.path, [f"INTERPOLATION = {method}"])
    if degree and degree != (2 * window - 1 if hermite else window - 1):
        note_unused(block.path, [f"INTERPOLATION_DEGREE = {degree:g}"])
    return window, hermite


def radiation_model(block: Block, mass_key: str, area_key: str) -> EphemerisModel | None:
    """A force model with the block's Cr·A/m, or None if the block does not determine Cr·A/m.

    A coefficient or an area of zero means no solar radiation pressure, whatever else is stated.
    """
    units = {mass_key: "kg", area_key: "m**2", "SOLAR_RAD_COEFF": ""}
    mass, area, coefficient = (block.number(k, u) if k in block else None for k, u in units.items())
    if area == 0.0 or coefficient == 0.0:
        return EphemerisModel(cr_area_mass_m2_kg=0.0)
    if mass and area and coefficient:
        return EphemerisModel(cr_area_mass_m2_kg=coefficient * area / mass)
    if area or coefficient:
        warn(
            f"{block.place(area_key)}: radiation pressure needs all of {', '.join(units)}, so the "
            "file's values are not used; give --cr-area-mass"
        )
    return None


def symmetric(lower: Sequence[float], size: int = 6) -> Floats:
    """A symmetric matrix from its lower triangle, given row by row."""
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = lower
    return matrix + np.tril(matrix, -1).T
