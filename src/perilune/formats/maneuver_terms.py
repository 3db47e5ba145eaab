"""What the maneuvers of an OPM and of an OCM share: their axes, and their changes of mass."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from perilune.arrays import Floats
from perilune.formats import ccsds_terms
from perilune.formats.covariance_frames import RTN_NAMES
from perilune.propagation.burn import Burn

Axes = Literal["j2000", "vnb", "rtn"]
Vector = tuple[float, float, float]

NOMINAL_LOSS_KG = 1e-6  # stands for an unknown change of mass, since an OPM's must be negative

# A burn's components as signed positions, counted from 1, among those that a file gives.
_LOCAL: dict[str, tuple[Axes, tuple[int, int, int]]] = {
    **dict.fromkeys(RTN_NAMES, ("rtn", (1, 2, 3))),
    **dict.fromkeys(("VNC", "VNB"), ("vnb", (1, 2, 3))),
    "LVLH": ("rtn", (-3, 1, -2)),
    "TNW": ("vnb", (1, 3, -2)),
    "NTW": ("vnb", (2, 3, 1)),
}


def in_burn_axes(frame: str, vector: Floats) -> tuple[Axes, Vector] | None:
    """A vector in a CCSDS frame as a `Burn` takes it, or None if the frame is not supported.

    The _INERTIAL and _ROTATING forms of a local frame have the same directions at every instant.
    Without such an ending, LVLH means different axes in different tools.
    """
    name = frame.removesuffix("_ROTATING").removesuffix("_INERTIAL")
    if frame == "LVLH" or (name not in _LOCAL and not ccsds_terms.is_inertial(frame)):
        return None
    axes, order = _LOCAL.get(name, ("j2000", (1, 2, 3)))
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
