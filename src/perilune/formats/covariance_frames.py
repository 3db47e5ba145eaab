"""A file's covariance, in whichever axes, to J2000."""

import re

import numpy as np

from perilune.arrays import Floats, cross, dot, transpose
from perilune.environment import frames
from perilune.environment.earth_orientation import EarthFrame
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.formats.ccsds_terms import known_frame
from perilune.formats.source import Contents, Covariance, UnsupportedError
from perilune.formats.tabulated import usual_basis

RTN_NAMES = ("RTN", "RSW", "RIC", "QSW")

# Each as signed rows, counted from 1, of the radial or the velocity's axes.
_LOCAL = {
    **dict.fromkeys(RTN_NAMES, (frames.rtn_axes, (1, 2, 3))),
    **dict.fromkeys(("VNC", "VNB"), (frames.vnb_axes, (1, 2, 3))),
    "LVLH": (frames.rtn_axes, (2, -3, -1)),
    "TNW": (frames.vnb_axes, (1, -3, 2)),
    "NTW": (frames.vnb_axes, (3, 1, 2)),
}
_EARTH: dict[str, EarthFrame] = {"TOD": "tod", "MOD": "mod", "TEME": "teme", "ITRF": "itrf"}


def in_j2000(
    matrix: Floats, frame: str, tdb_s: float, contents: Contents, ephemeris: Ephemeris, place: str
) -> Covariance:
    """Local axes are those of the motion about the file's centre."""
    name, _, kind = frame.partition("_")
    if name in _LOCAL and (kind in ("", "INERTIAL") or _LOCAL[name][0] is frames.rtn_axes):
        state, (axes_of, order) = _motion(contents, tdb_s, ephemeris), _LOCAL[name]
        axes = np.array([np.sign(row) * axes_of(state)[abs(row) - 1] for row in order])
        spin = cross(state[:3], state[3:]) / dot(state[:3], state[:3]) * (kind == "ROTATING")
        back = frames.transform(transpose(axes), transpose(np.cross(spin, axes)), np.eye(6))
    elif earth := _EARTH.get(re.sub(r"[-_\d].*|OFDATE", "", frame)):
        back = frames.from_earth_axes(np.eye(6), earth, tdb_s)
    elif known := known_frame(frame):
        turned, basis = usual_basis(np.eye(6), np.array(tdb_s), "moon", known, ephemeris)
        back = frames.to_j2000(turned, basis[1], tdb_s, ephemeris)
    else:
        raise UnsupportedError(
            f"{place}: a covariance in {frame} is not supported; give it in EME2000, RTN or TNW"
        )
    return Covariance(Epoch(tdb_s), back.T @ matrix @ back)


def _motion(contents: Contents, tdb_s: float, ephemeris: Ephemeris) -> Floats:
    if (path := contents.trajectory) is None:
        return contents.state.to(frame="j2000", ephemeris=ephemeris).vector
    return path.states(np.clip(tdb_s, path.start.tdb_s, path.stop.tdb_s), contents.state.center)
