"""Conversion of states between reference frames and centres, and the local VNB and RTN axes.

States are (..., 6), in km and km/s. Epochs are TDB seconds past J2000.

In "earth-moon-rotating", x points from the Earth to the Moon, and in "sun-barycenter-rotating" from the
Sun to the Earth-Moon barycentre. In both, z is along that orbit's angular momentum. "moon-pa" and
"moon-me" are the Moon's principal axes and its Mean Earth axes. The Earth's frames are the ITRF and the
true-of-date, mean-of-date and TEME axes.
"""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, cross, dot, norm, rotate, transpose, unit
from perilune.environment.constants import EARTH_MOON_MU
from perilune.environment.earth_orientation import EarthFrame, earth_axes
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import InputError

Frame = Literal[
    "j2000", "earth-moon-rotating", "sun-barycenter-rotating", "moon-pa", "moon-me", EarthFrame
]
Center = Literal["moon", "earth", "barycenter", "sun"]
EARTH_FRAMES: tuple[EarthFrame, ...] = get_args(EarthFrame)


def check_names(center: str, frame: str) -> None:
    for kind, name, known in (("center", center, Center), ("frame", frame, Frame)):
        if name not in get_args(known):
            raise InputError(f"unknown {kind} {name!r}; use one of {', '.join(get_args(known))}")


def center_state(center: Center, tdb_s: ArrayLike, ephemeris: Ephemeris) -> Floats:
    """The Moon-centred J2000 state of a centre. "barycenter" is the Earth-Moon barycentre."""
    if center == "moon":
        return np.zeros((*np.shape(tdb_s), 6))
    motion = ephemeris.evaluate("sun" if center == "sun" else "earth", tdb_s, 1)
    scale = 1.0 - EARTH_MOON_MU if center == "barycenter" else 1.0
    return scale * np.concatenate(list(motion), axis=-1)


def axes(frame: Frame, tdb_s: ArrayLike, ephemeris: Ephemeris) -> tuple[Floats, Floats]:
    """Matrices (..., 3, 3) from J2000 to the frame, and their rates per second."""
    if frame == "j2000":
        identity = np.broadcast_to(np.eye(3), (*np.shape(tdb_s), 3, 3))
        return identity, np.zeros_like(identity)
    if frame in EARTH_FRAMES:
        return earth_axes(frame, tdb_s)
    if frame == "earth-moon-rotating":
        return _orbit_axes(-ephemeris.evaluate("earth", tdb_s, 2))
    if frame == "sun-barycenter-rotating":
        barycenter = (1.0 - EARTH_MOON_MU) * ephemeris.evaluate("earth", tdb_s, 2)
        return _orbit_axes(barycenter - ephemeris.evaluate("sun", tdb_s, 2))
    x, x_rate = ephemeris.evaluate("moon_x_axis", tdb_s, 1)
    y, y_rate = ephemeris.evaluate("moon_y_axis", tdb_s, 1)
    matrix = np.stack([x, y, cross(x, y)], axis=-2)
    rate = np.stack([x_rate, y_rate, cross(x_rate, y) + cross(x, y_rate)], axis=-2)
    if frame == "moon-me":
        offset = ephemeris.orientation.to_mean_earth()
        return offset @ matrix, offset @ rate
    return matrix, rate


def from_j2000(states: Floats, frame: Frame, tdb_s: ArrayLike, ephemeris: Ephemeris) -> Floats:
    """Convert J2000 states to a frame, about the same centre. Velocities are relative to the frame."""
    return transform(*axes(frame, tdb_s, ephemeris), states)


def to_j2000(states: Floats, frame: Frame, tdb_s: ArrayLike, ephemeris: Ephemeris) -> Floats:
    """Convert states in a frame to J2000, about the same centre."""
    matrix, rate = axes(frame, tdb_s, ephemeris)
    return transform(transpose(matrix), transpose(rate), states)


def from_earth_axes(states: Floats, frame: EarthFrame, tdb_s: ArrayLike) -> Floats:
    """Convert states in one of the Earth's frames to J2000, which needs no ephemeris."""
    matrix, rate = earth_axes(frame, tdb_s)
    return transform(transpose(matrix), transpose(rate), states)


def convert(
    states: Floats,
    tdb_s: ArrayLike,
    source: tuple[Center, Frame],
    target: tuple[Center, Frame],
    ephemeris: Ephemeris,
) -> Floats:
    """Change the centre and the frame of states."""
    check_names(*target)
    if source == target:
        return states
    inertial = to_j2000(states, source[1], tdb_s, ephemeris)
    if source[0] != target[0]:
        old, new = (center_state(c, tdb_s, ephemeris) for c in (source[0], target[0]))
        inertial = inertial + (old - new)
    return from_j2000(inertial, target[1], tdb_s, ephemeris)


def transform(matrix: Floats, rate: Floats, states: Floats) -> Floats:
    """Apply a rotation M (..., 3, 3) and its rate Ṁ to states: r' = M r, and v' = M v + Ṁ r."""
    position, velocity = states[..., :3], states[..., 3:]
    return np.concatenate(
        [rotate(matrix, position), rotate(matrix, velocity) + rotate(rate, position)], axis=-1
    )


def vnb_axes(states: Floats) -> Floats:
    """Matrices (..., 3, 3) whose rows are V along the velocity, N along r × v, and B = V × N.

    Inertial states give the inertial VNB axes, and rotating-frame states the rotating-frame ones.
    """
    along = unit(states[..., 3:])
    normal = unit(cross(states[..., :3], states[..., 3:]))
    return np.stack([along, normal, cross(along, normal)], axis=-2)


def rtn_axes(states: Floats) -> Floats:
    """Matrices (..., 3, 3) whose rows are the radial, transverse and orbit-normal unit vectors."""
    radial = unit(states[..., :3])
    normal = unit(cross(states[..., :3], states[..., 3:]))
    return np.stack([radial, cross(normal, radial), normal], axis=-2)


def _orbit_axes(motion: Floats) -> tuple[Floats, Floats]:
    """The matrices to a frame with x along r and z along r × v, and their rates per second.

    `motion` is (3, ..., 3): the position, velocity and acceleration. The acceleration gives the
    precession of the orbit's plane, which the rates include.
    """
    position, velocity, acceleration = motion
    x, x_rate = _unit_and_rate(position, velocity)
    z, z_rate = _unit_and_rate(cross(position, velocity), cross(position, acceleration))
    y, y_rate = cross(z, x), cross(z_rate, x) + cross(z, x_rate)
    return np.stack([x, y, z], axis=-2), np.stack([x_rate, y_rate, z_rate], axis=-2)


def _unit_and_rate(vector: Floats, rate: Floats) -> tuple[Floats, Floats]:
    length = norm(vector)[..., None]
    direction = vector / length
    return direction, (rate - direction * dot(direction, rate)[..., None]) / length
