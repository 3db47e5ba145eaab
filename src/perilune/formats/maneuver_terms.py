"""The frames and the mass changes of maneuvers, which the CCSDS OPM and OCM formats share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from perilune.arrays import Floats
from perilune.environment.ephemeris import Ephemeris
from perilune.formats.covariance_frames import RTN_NAMES
from perilune.formats.file_frames import FileFrame, known_frame, name_of, unit_states_in_j2000
from perilune.formats.source import UnsupportedError
from perilune.notices import warn
from perilune.propagation.burn import Burn

Axes = Literal["j2000", "vnb", "rtn"]  # As in `Burn`, "vnb" and "rtn" use the inertial velocity.
Vector = tuple[float, float, float]

# An OPM's change of mass must be negative, so this loss stands for one that is not known.
PLACEHOLDER_LOSS_KG = 1e-6

# A finite burn in a rotating frame is split into parts of fixed inertial direction. The frame may turn
# this far in one part, which is 27 s of the Earth's spin. Less is more accurate, with more parts.
_MAX_TURN_RAD = 2e-3
_MAX_PARTS = 5000  # This bounds the time that the propagation of one burn takes.

# For each local orbital frame, the axes of the `Burn`, and which of the file's components lies along each.
# The components are numbered from 1, and a minus sign reverses one: in LVLH, (R, T, N) is (-z, x, -y).
_LOCAL_FRAMES: dict[str, tuple[Axes, tuple[int, int, int]]] = {
    **dict.fromkeys(RTN_NAMES, ("rtn", (1, 2, 3))),
    **dict.fromkeys(("VNC", "VNB"), ("vnb", (1, 2, 3))),
    "LVLH": ("rtn", (-3, 1, -2)),
    "TNW": ("vnb", (1, 3, -2)),
    "NTW": ("vnb", (2, 3, 1)),
}


@dataclass(frozen=True, eq=False)
class ManeuverFrame:
    """The frame in which a file gives a maneuver's components.

    A local orbital frame is represented as "j2000", so that nothing is rotated here: the `Burn` keeps the
    local components.
    """

    frame: FileFrame
    ephemeris: Ephemeris

    @classmethod
    def named(cls, name: str, center: str, ephemeris: Ephemeris) -> "ManeuverFrame":
        """The frame that a MAN_REF_FRAME names.

        Plain LVLH, without _INERTIAL or _ROTATING, is refused, since tools disagree about its axes.
        """
        if name != "LVLH" and _without_suffix(name) in _LOCAL_FRAMES:
            return cls("j2000", ephemeris)
        if frame := known_frame(name, center):
            return cls(frame, ephemeris)
        if of_earth := known_frame(name):
            raise UnsupportedError(
                f"the frame {name} could refer to the equator of the Earth or of the file's "
                f"central body; write {name_of(of_earth)} if the Earth's is meant, or give the "
                "maneuver in EME2000"
            )
        raise UnsupportedError(
            f"the frame {name} is not supported; give the maneuver in EME2000, RSW_ROTATING "
            "or TNW_ROTATING"
        )

    def rotated(self, vector: Floats | Vector, tdb_s: float) -> Vector:
        """A Δv or an acceleration in J2000. A burn changes no position, so the frame's rate adds nothing."""
        if self.frame != "j2000":
            vector = (
                np.array(vector) @ unit_states_in_j2000(self.frame, tdb_s, self.ephemeris)[:3, :3]
            )
        x, y, z = map(float, vector)
        return x, y, z

    def parts(self, start_tdb_s: float, seconds: float) -> int:
        """How many parts of fixed inertial direction a burn needs to follow the frame's rotation."""
        if self.frame == "j2000":
            return 1
        rates = unit_states_in_j2000(self.frame, start_tdb_s, self.ephemeris)[:3, 3:]
        # The Frobenius norm of a rotation matrix's derivative is √2 times its angular rate.
        turn = float(np.linalg.norm(rates)) / math.sqrt(2.0) * seconds
        if turn > _MAX_TURN_RAD * _MAX_PARTS:
            warn(
                f"A long burn in the rotating frame {self.frame} is modelled as {_MAX_PARTS:,} "
                "parts of fixed inertial direction, so its direction turns in steps of "
                f"{math.degrees(turn / _MAX_PARTS):.2g}°"
            )
        return min(max(math.ceil(turn / _MAX_TURN_RAD), 1), _MAX_PARTS)


def _without_suffix(name: str) -> str:
    return name.removesuffix("_ROTATING").removesuffix("_INERTIAL")


def in_burn_axes(frame: str, vector: Floats) -> tuple[Axes, Vector]:
    """The axes and the components that a `Burn` takes, for a vector in a local orbital frame of CCSDS.

    A vector in any other frame is returned unchanged, with the axes "j2000". The _INERTIAL and _ROTATING
    forms of a local frame have the same directions at every instant.
    """
    axes, order = _LOCAL_FRAMES.get(_without_suffix(frame), ("j2000", (1, 2, 3)))
    x, y, z = (float(vector[at - 1] if at > 0 else -vector[-at - 1]) for at in order)
    return axes, (x, y, z)


def in_ccsds_axes(burn: Burn) -> Vector:
    """A burn's Δv in m/s, with inertial VNB components converted to TNW, which more tools support."""
    a, b, c = burn.dv_m_s
    return (a, -c, b) if burn.axes == "vnb" else (a, b, c)


class MassLoss(NamedTuple):
    """Propellant that is used at a constant rate, or at once if the duration is zero."""

    start_tdb_s: float
    duration_s: float
    kg: float

    def before(self, tdb_s: float) -> float:
        """The mass in kg that is used before a time."""
        if self.duration_s == 0.0:
            return self.kg * (self.start_tdb_s < tdb_s)
        return self.kg * min(max((tdb_s - self.start_tdb_s) / self.duration_s, 0.0), 1.0)


def initial_mass_kg(losses: Sequence[MassLoss], mass_kg: float, tdb_s: float) -> float:
    """The mass before all the losses, given that the mass is `mass_kg` at `tdb_s`."""
    return mass_kg + sum(loss.before(tdb_s) for loss in losses)
