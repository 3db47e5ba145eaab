"""Recognises the frame names in files, and converts their states to a frame that Perilune works in."""

import re
from dataclasses import dataclass
from typing import get_args

import erfa
import numpy as np

from perilune.arrays import Floats, norm, transpose
from perilune.environment import frames, kernels
from perilune.environment.earth_orientation import EarthFrame, earth_axes
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import EARTH_FRAMES, Frame
from perilune.formats.interpolation import Interpolator
from perilune.notices import warn

READABLE_FRAMES = (*get_args(Frame), "ecliptic")  # the frames that a user may state for a file

# For each frame, a pattern of the names that files give it.
_NAMES = {
    "j2000": r"EME2000|J2000|GCRF\d*|ICRF\d*",
    "ecliptic": "ECLIPJ2000",
    "moon-me": "MOON_ME",
    "moon-pa": "MOON_PA",
    "itrf": r"ITRF[-_ ]?\d*|ECE?F|EARTH_?FIXED",
    "tod": "TOD_EARTH|TODEQ",
    "mod": "MOD_EARTH|MODEQ",
    "teme": "TEME(OFDATE)?",
    "earth-moon-rotating": "PERILUNE_EARTH_MOON_ROTATING",
    "sun-barycenter-rotating": "PERILUNE_SUN_BARYCENTER_ROTATING",
}
# These names mean the Earth's axes of date only if the Earth is the centre.
_CENTER_DEPENDENT_NAMES = {"TOD": "tod", "TRUEOFDATE": "tod", "MOD": "mod", "MEANOFDATE": "mod"}
_LUNAR_NAME = re.compile(r"MOON_(PA|ME)_DE(\d+)(?:_ME\d+)?")
_LUNAR_FRAME = re.compile(r"moon-(pa|me)-de(\d+)")

# The obliquity of the ecliptic at J2000, as Horizons, SPICE and GMAT define it.
_OBLIQUITY_RAD = np.radians(84381.448 / 3600.0)
_ROWS_PER_BATCH = 20_000  # This many rows are rotated at once, to bound the memory.
# Beyond this distance, the conventions for axes of date differ by tens of metres, so a warning is given.
_CONVENTION_WARNING_KM = 100_000.0
# This many rows, around the farthest one, test whether the velocities include the rate of the axes.
_RATE_TEST_ROWS = 200
# That test decides only if one convention fits the rows this many times better than the other.
_RATE_TEST_RATIO = 2.0
_SAME_EPOCH_S = (
    1e-3  # Closer rows repeat an epoch, as at a maneuver, and the test skips the second.
)


@dataclass(frozen=True)
class AxesAtEpoch:
    """An inertial frame that coincides with one of the Earth's frames at an epoch, such as true of epoch."""

    frame: EarthFrame
    tdb_s: float


# One of READABLE_FRAMES, or the lunar axes of one ephemeris, such as "moon-pa-de403".
FileFrame = str | AxesAtEpoch


def known_frame(name: str, center: str | None = "earth") -> str | None:
    """The frame that an upper-case name in a file means, or None if it is unknown or ambiguous.

    TOD and MOD are ambiguous about any centre but the Earth, since they can refer to that body's equator.
    """
    if lunar := _LUNAR_NAME.fullmatch(name):
        return f"moon-{lunar[1].lower()}-de{lunar[2]}"
    if name in _CENTER_DEPENDENT_NAMES:
        return _CENTER_DEPENDENT_NAMES[name] if center == "earth" else None
    return next((frame for frame, names in _NAMES.items() if re.fullmatch(names, name)), None)


def name_of(frame: str) -> str:
    """A name for one of the `READABLE_FRAMES`, which `known_frame` recognises about any centre."""
    plain = {"j2000": "ICRF", "itrf": "ITRF", "teme": "TEME"}
    return plain.get(frame, _NAMES[frame].partition("|")[0])


def table_frame(label: str, center: str | None) -> str:
    """The frame that a table's cell names. An unknown or ambiguous one is returned as text for a message."""
    if label.upper() in _CENTER_DEPENDENT_NAMES and center not in ("earth", None):
        return f"{label} of the {center}".lower()
    return known_frame(label.upper()) or label.lower()


def is_readable(frame: FileFrame) -> bool:
    return (
        not isinstance(frame, str)
        or frame in READABLE_FRAMES
        or bool(_LUNAR_FRAME.fullmatch(frame))
    )


def unsupported_frame_advice(name: str) -> str:
    """The fix that an error message offers for states in an unsupported frame."""
    if frame := _CENTER_DEPENDENT_NAMES.get(name.upper().partition(" ")[0]):
        return (
            "this name can refer to the central body's own equator, so export the states in the ICRF, "
            f"or give --input-frame {frame} to 'perilune convert' if the Earth's is meant"
        )
    return "export the states in EME2000, ICRF, GCRF or ITRF"


def in_working_frame(
    states: Floats, times: Floats, frame: FileFrame, ephemeris: Ephemeris
) -> tuple[Floats, str]:
    """Convert states (6,) or (n, 6) from a file's frame to a `Frame`, and return them with that frame.

    The ecliptic and the Earth's frames become J2000. Far from the Earth, a trajectory in the ITRF is a
    fast spiral that polynomials interpolate badly. The Moon's frames and the rotating ones are kept.
    """
    if isinstance(frame, AxesAtEpoch):
        return _rotated_back(states, earth_axes(frame.frame, frame.tdb_s)[0]), "j2000"
    if frame == "ecliptic":
        return _rotated_back(states, erfa.rx(_OBLIQUITY_RAD, np.eye(3))), "j2000"
    if lunar := _LUNAR_FRAME.fullmatch(frame):
        return _from_lunar_axes(states, lunar[1], int(lunar[2]), ephemeris)
    if frame not in EARTH_FRAMES:
        return states, frame
    if times.ndim == 0:
        return frames.from_earth_axes(states, frame, times), "j2000"
    inertial = np.empty_like(states)
    for first in range(0, len(times), _ROWS_PER_BATCH):
        rows = slice(first, first + _ROWS_PER_BATCH)
        inertial[rows] = frames.from_earth_axes(states[rows], frame, times[rows])
    return inertial, "j2000"


def unit_states_in_j2000(frame: FileFrame, tdb_s: float, ephemeris: Ephemeris) -> Floats:
    """The frame's six unit states in J2000, as rows: a row state times this (6, 6) matrix is in J2000."""
    units, working_frame = in_working_frame(np.eye(6), np.array(tdb_s), frame, ephemeris)
    return frames.to_j2000(units, working_frame, tdb_s, ephemeris)  # type: ignore[arg-type]


def _rotated_back(states: Floats, matrix: Floats) -> Floats:
    """Apply the transpose of a rotation matrix to the positions and the velocities."""
    return states @ np.kron(np.eye(2), matrix)


def _from_lunar_axes(
    states: Floats, kind: str, number: int, ephemeris: Ephemeris
) -> tuple[Floats, str]:
    """Convert states from the lunar frame ("pa" or "me") of ephemeris DE`number` to the loaded one's.

    Each ephemeris has principal axes of its own, but the Mean Earth axes of all of them nearly agree.
    """
    name = f"MOON_{kind.upper()}_DE{number}"
    orientation = ephemeris.orientation
    if number == orientation.de_number:
        return states, f"moon-{kind}"
    if kind == "pa":
        if (offset := kernels.mean_earth_offset(number)) is None:
            warn(
                f"The rotation from {name} to the Mean Earth axes is not known, so the states are "
                f"read in the principal axes of {orientation.path.name}; the principal axes of "
                "two ephemerides can be 35 m apart on the lunar surface"
            )
            return states, "moon-pa"
        states = _rotated_back(states, transpose(offset))
    warn(
        f"States in {name} are converted by taking the Mean Earth axes of DE{number} to "
        f"be those of {orientation.path.name}; such axes agree to a few metres on the "
        "lunar surface"
    )
    return states, "moon-me"


def with_rate_of_axes(states: Floats, times: Floats, frame: FileFrame) -> Floats:
    """States in axes of date, corrected if need be so that each velocity is its position's derivative.

    Orekit writes such velocities. GMAT leaves out the precession and nutation rates, which come to 3 to
    7 mm/s at the Moon. The convention that fits the rows better is taken, or Orekit's if neither does.
    States in any other frame are returned unchanged.
    """
    if frame not in EARTH_FRAMES or frame == "itrf":
        return states
    rows, at = np.atleast_2d(states), np.atleast_1d(times)
    distances = norm(rows[:, :3])
    farthest = int(np.argmax(distances))
    sample = slice(max(farthest - _RATE_TEST_ROWS // 2, 0), farthest + _RATE_TEST_ROWS // 2)
    as_given = _velocity_mismatch(rows[sample], at[sample])
    with_rate = _velocity_mismatch(_rate_added(rows[sample], at[sample], frame), at[sample])
    lacks_rate = with_rate < as_given / _RATE_TEST_RATIO
    has_rate = as_given < with_rate / _RATE_TEST_RATIO
    if distances[farthest] > _CONVENTION_WARNING_KM:
        warn(
            f"{frame.upper()} is read with IAU 1976 precession and IAU 1980 nutation. If the file "
            "follows IAU 2006, its states are 100 to 200 m off at the Moon's distance"
        )
        if not (lacks_rate or has_rate):
            warn(
                f"Velocities in {frame.upper()} are taken to include the precession and nutation "
                "rates of those axes, as in Orekit. If the file leaves those rates out, as GMAT "
                "does, its velocities are read 3 to 7 mm/s off at the Moon's distance"
            )
    return _rate_added(rows, at, frame) if lacks_rate else states


def _rate_added(states: Floats, times: Floats, frame: EarthFrame) -> Floats:
    """Add Ṙ Rᵀ r to each velocity, where R rotates from J2000 to the axes of date."""
    added = states.copy()
    for first in range(0, len(times), _ROWS_PER_BATCH):
        rows = slice(first, first + _ROWS_PER_BATCH)
        matrix, rate = earth_axes(frame, times[rows])
        added[rows] = frames.transform(np.eye(3), rate @ transpose(matrix), states[rows])
    return added


def _velocity_mismatch(states: Floats, times: Floats) -> float:
    """The median difference, in km/s, between the interpolated velocity and the position's derivative.

    It is NaN if there are too few rows, or if they are not in order of time.
    """
    distinct = np.diff(times, prepend=-np.inf) > _SAME_EPOCH_S
    states, times = states[distinct], times[distinct]
    if len(times) < 4 or np.any(np.diff(times) <= 0.0):
        return np.nan
    middles = (times[1:] + times[:-1]) / 2.0
    derivatives = Interpolator(times, states, window=4, hermite=True)(middles)[:, 3:]
    velocities = Interpolator(times, states, window=8, hermite=False)(middles)[:, 3:]
    return float(np.median(norm(derivatives - velocities)))
