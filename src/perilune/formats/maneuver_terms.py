"""What the maneuvers of an OPM and of an OCM share: their axes, and their changes of mass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from perilune.arrays import Floats
from perilune.environment.ephemeris import Ephemeris
from perilune.formats.covariance_frames import RTN_NAMES
from perilune.formats.file_frames import FileFrame, known_frame, name_of, units_in_j2000
from perilune.formats.source import UnsupportedError
from perilune.notices import warn
from perilune.propagation.burn import Burn

Axes = Literal["j2000", "vnb", "rtn"]
Vector = tuple[float, float, float]

NOMINAL_LOSS_KG = 1e-6  # stands for an unknown change of mass, since an OPM's must be negative

_TURN = 2e-3  # radians, by which a frame may turn in one part of a burn: 27 s of the Earth's spin
_MOST_PARTS = 5000  # of one burn, to bound the time that its flight takes

# A burn's components as signed positions, counted from 1, among those that a file gives.
_LOCAL: dict[str, tuple[Axes, tuple[int, int, int]]] = {
    **dict.fromkeys(RTN_NAMES, ("rtn", (1, 2, 3))),
    **dict.fromkeys(("VNC", "VNB"), ("vnb", (1, 2, 3))),
    "LVLH": ("rtn", (-3, 1, -2)),
    "TNW": ("vnb", (1, 3, -2)),
    "NTW": ("vnb", (2, 3, 1)),
}


@dataclass(frozen=True, eq=False)
class ManeuverFrame:
    """The frame of a maneuver's components. Local axes are left to the `Burn`, and count as J2000."""

    frame: FileFrame
    ephemeris: Ephemeris

    @classmethod
    def named(cls, name: str, center: str, ephemeris: Ephemeris) -> "ManeuverFrame":
        """Without the ending _INERTIAL or _ROTATING, LVLH means different axes in different tools."""
        if name != "LVLH" and _without_ending(name) in _LOCAL:
            return cls("j2000", ephemeris)
        if frame := known_frame(name, center):
            return cls(frame, ephemeris)
        if of_earth := known_frame(name):
            raise UnsupportedError(
                f"the frame {name} can mean the equator of the file's centre; "
                f"write {name_of(of_earth)} if the Earth's is meant, or give it in EME2000"
            )
        raise UnsupportedError(
            f"the frame {name} is not supported; give it in EME2000, RSW_ROTATING or TNW_ROTATING"
        )

    def rotated(self, vector: Floats | Vector, tdb_s: float) -> Vector:
        """Into J2000. A burn does not move the spacecraft, so the frame's rate adds nothing."""
        if self.frame != "j2000":
            vector = np.array(vector) @ units_in_j2000(self.frame, tdb_s, self.ephemeris)[:3, :3]
        x, y, z = map(float, vector)
        return x, y, z

    def parts(self, start_tdb_s: float, seconds: float) -> int:
        """How many parts, each in a fixed direction, follow the frame's turning during a burn."""
        if self.frame == "j2000":
            return 1
        rates = units_in_j2000(self.frame, start_tdb_s, self.ephemeris)[:3, 3:]
        turn = float(np.linalg.norm(rates)) / math.sqrt(2.0) * seconds
        if turn > _TURN * _MOST_PARTS:
            warn(
                f"A long burn in {self.frame} follows the turning of those axes only in steps of "
                f"{math.degrees(turn / _MOST_PARTS):.2g}°"
            )
        return min(max(math.ceil(turn / _TURN), 1), _MOST_PARTS)


def _without_ending(name: str) -> str:
    return name.removesuffix("_ROTATING").removesuffix("_INERTIAL")


def in_burn_axes(frame: str, vector: Floats) -> tuple[Axes, Vector]:
    """A vector in a local CCSDS frame as a `Burn` takes it. One in any other frame is unchanged.

    The _INERTIAL and _ROTATING forms of a local frame have the same directions at every instant.
    """
    axes, order = _LOCAL.get(_without_ending(frame), ("j2000", (1, 2, 3)))
    x, y, z = (float(vector[at - 1] if at > 0 else -vector[-at - 1]) for at in order)
    return axes, (x, y, z)


def in_ccsds_axes(burn: Burn) -> Vector:
    """A burn's velocity increment in m/s, with VNB axes turned into TNW, which more tools know."""
    a, b, c = burn.dv_m_s
    return (a, -c, b) if burn.axes == "vnb" else (a, b, c)


class MassLoss(NamedTuple):
    """Mass that is spent at a steady rate, or at once if the duration is zero."""

    start_tdb_s: float
    duration_s: float
    kg: float

    def before(self, tdb_s: float) -> float:
        """The part that is spent before a time."""
        if self.duration_s == 0.0:
            return self.kg * (self.start_tdb_s < tdb_s)
        return self.kg * min(max((tdb_s - self.start_tdb_s) / self.duration_s, 0.0), 1.0)


def first_mass_kg(losses: Sequence[MassLoss], mass_kg: float, tdb_s: float) -> float:
    """The mass before all the losses, from the mass at a time."""
    return mass_kg + sum(loss.before(tdb_s) for loss in losses)
