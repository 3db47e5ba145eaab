"""A file's covariance, in whichever axes, to J2000."""

import numpy as np

from perilune.arrays import Floats, cross, dot, transpose
from perilune.environment import frames
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.formats.covariance_checks import check_covariance, fault_of, repaired, square_root
from perilune.formats.file_frames import FileFrame, is_readable, known_frame, units_in_j2000
from perilune.formats.source import Contents, Covariance, UnsupportedError
from perilune.notices import warn

RTN_NAMES = ("RTN", "RSW", "RIC", "QSW")

# Each as signed rows, counted from 1, of the radial or the velocity's axes.
_LOCAL = {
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
    """`frame` may also be a CCSDS name. Local axes are those of the motion about the file's centre."""
    epoch = Epoch(tdb_s)
    if fault_of(matrix):
        check_covariance(matrix, f"{place}, at {epoch}", ", or remove it to use the states alone")
    back = _to_j2000(frame, tdb_s, contents, ephemeris, place)
    if fault_of(rotated := back.T @ matrix @ back):  # the new axes have magnified its rounding
        notes: list[str] = []
        root = square_root(repaired(matrix, place, notes)).T @ back
        rotated = root.T @ root
        if notes:
            warn("A covariance that rounding left just short of positive definite was repaired")
    return Covariance(epoch, rotated)


def _to_j2000(
    frame: FileFrame, tdb_s: float, contents: Contents, ephemeris: Ephemeris, place: str
) -> Floats:
    """The six unit states of the frame, as rows in J2000."""
    name, _, kind = str(frame).partition("_")
    if name in _LOCAL and (kind in ("", "INERTIAL") or _LOCAL[name][0] is frames.rtn_axes):
        state, (axes_of, order) = _motion(contents, tdb_s, ephemeris), _LOCAL[name]
        axes = np.array([np.sign(row) * axes_of(state)[abs(row) - 1] for row in order])
        spin = cross(state[:3], state[3:]) / dot(state[:3], state[:3]) * (kind == "ROTATING")
        return frames.transform(transpose(axes), transpose(np.cross(spin, axes)), np.eye(6))
    if name in _LOCAL and kind == "ROTATING":
        # Orekit gives these axes the rate of the radius, which is theirs only on a circular orbit.
        raise UnsupportedError(
            f"{place}: a covariance in {frame} is not supported, since its velocity terms depend on "
            f"the rate given to axes that follow the velocity, which the file does not state; "
            f"export it in EME2000, RSW_ROTATING or {name}_INERTIAL"
        )
    known = frame if is_readable(frame) else known_frame(str(frame), contents.state.center)
    if known is None and frame in ("TOD", "MOD"):
        warn(
            f"A covariance in {frame} is read in the Earth's axes, not in those of the file's centre"
        )
        known = known_frame(str(frame))
    if known is None:
        raise UnsupportedError(
            f"{place}: a covariance in {frame} is not supported; give it in EME2000, RTN or TNW"
        )
    return units_in_j2000(known, tdb_s, ephemeris)


def _motion(contents: Contents, tdb_s: float, ephemeris: Ephemeris) -> Floats:
    if (path := contents.trajectory) is None:
        return contents.state.to(frame="j2000", ephemeris=ephemeris).vector
    return path.states(np.clip(tdb_s, path.start.tdb_s, path.stop.tdb_s), contents.state.center)
