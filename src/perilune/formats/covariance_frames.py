"""Transforms a file's covariance to J2000, from an inertial, body-fixed or local orbital frame."""

import numpy as np

from perilune.arrays import Floats, cross, dot, transpose
from perilune.environment import frames
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.formats.covariance_checks import (
    check_covariance,
    covariance_fault,
    repaired,
    square_root,
)
from perilune.formats.file_frames import FileFrame, is_readable, known_frame, unit_states_in_j2000
from perilune.formats.source import Contents, Covariance, UnsupportedError
from perilune.notices import warn

RTN_NAMES = ("RTN", "RSW", "RIC", "QSW")

# Each local orbital frame's axes, in terms of the RTN or the inertial VNB axes. These are numbered from 1,
# and a minus sign reverses one: LVLH is (T, -N, -R).
_LOCAL_FRAMES = {
    **dict.fromkeys(RTN_NAMES, (frames.rtn_axes, (1, 2, 3))),
    **dict.fromkeys(("VNC", "VNB"), (frames.vnb_axes, (1, 2, 3))),
    "LVLH": (frames.rtn_axes, (2, -3, -1)),
    "ICR": (frames.rtn_axes, (2, 3, 1)),
    "TNW": (frames.vnb_axes, (1, -3, 2)),
    "NTW": (frames.vnb_axes, (3, 1, 2)),
}


def in_j2000(
    matrix: Floats,
    frame: FileFrame,
    tdb_s: float,
    contents: Contents,
    ephemeris: Ephemeris,
    place: str,
) -> Covariance:
    """Check a covariance P (6, 6) in km and km/s, and transform it to J2000 as J P Jᵀ.

    J is the Jacobian of the J2000 state by the state in `frame`, which may also be a CCSDS frame name.
    A local orbital frame is that of the motion about the file's centre. `place` locates the covariance
    in its file, for messages.
    """
    epoch = Epoch(tdb_s)
    if covariance_fault(matrix):
        check_covariance(matrix, f"{place}, at {epoch}", ", or remove it to use the states alone")
    units = _transposed_jacobian(frame, tdb_s, contents, ephemeris, place)
    rotated = units.T @ matrix @ units
    if covariance_fault(rotated):  # The transformation has magnified the rounding errors.
        notes: list[str] = []
        root = square_root(repaired(matrix, place, notes)).T @ units
        rotated = root.T @ root
        if notes:
            warn("A covariance that rounding left just short of positive definite was repaired")
    return Covariance(epoch, rotated)


def _transposed_jacobian(
    frame: FileFrame, tdb_s: float, contents: Contents, ephemeris: Ephemeris, place: str
) -> Floats:
    """Jᵀ (6, 6), whose rows are the frame's six unit states in J2000.

    A local frame whose name ends in _ROTATING has the angular velocity r × v / r². Any other local frame
    is treated as inertial, so that its velocity terms are only rotated.
    """
    name, _, kind = str(frame).partition("_")
    if name in _LOCAL_FRAMES and (
        kind in ("", "INERTIAL") or _LOCAL_FRAMES[name][0] is frames.rtn_axes
    ):
        state = _inertial_state(contents, tdb_s, ephemeris)
        axes_of, order = _LOCAL_FRAMES[name]
        axes = np.array([np.sign(row) * axes_of(state)[abs(row) - 1] for row in order])
        spin = cross(state[:3], state[3:]) / dot(state[:3], state[:3]) * (kind == "ROTATING")
        return frames.transform(transpose(axes), transpose(np.cross(spin, axes)), np.eye(6))
    if name in _LOCAL_FRAMES and kind == "ROTATING":
        # Orekit gives these axes the angular velocity of the radius vector, which is right only on a
        # circular orbit.
        raise UnsupportedError(
            f"{place}: a covariance in {frame} is not supported, since tools differ on the "
            f"rotation rate of those axes; export it in EME2000, in {name}_INERTIAL, or in "
            "RSW_ROTATING, whose rate is that of the radius vector"
        )
    known = frame if is_readable(frame) else known_frame(str(frame), contents.state.center)
    if known is None and frame in ("TOD", "MOD"):
        warn(
            f"A covariance in {frame} is taken to refer to the Earth's equator and equinox of "
            "date, although the file's states have another centre"
        )
        known = known_frame(str(frame))
    if known is None:
        raise UnsupportedError(
            f"{place}: a covariance in {frame} is not supported; give it in EME2000, RTN or TNW"
        )
    return unit_states_in_j2000(known, tdb_s, ephemeris)


def _inertial_state(contents: Contents, tdb_s: float, ephemeris: Ephemeris) -> Floats:
    """The J2000 state about the file's centre, at the time or at the nearest one that the file covers."""
    if (path := contents.trajectory) is None:
        return contents.state.to(frame="j2000", ephemeris=ephemeris).vector
    return path.states(np.clip(tdb_s, path.start.tdb_s, path.stop.tdb_s), contents.state.center)
