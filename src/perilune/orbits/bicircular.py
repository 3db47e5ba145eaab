"""Converges a resonant NRHO of the CR3BP in the bicircular model, by multiple shooting.

NRHO stands for near-rectilinear halo orbit. A patch point is a nondimensional Moon-centred rotating
state followed by its time. Extra revolutions at each end absorb the distortion of the free ends. They
stay in the trajectory, but their perilunes are not counted.
"""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.bicircular import Bicircular
from perilune.errors import ComputationError
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.shooting import TOLERANCE, converge_patches
from perilune.orbits.stacking import MAX_PERILUNE_RATIO, PADDING_REVOLUTIONS, stacked_patches
from perilune.propagation.batch import propagate_batch
from perilune.propagation.dense import DenseArc
from perilune.propagation.events import Periapsis

# A perilune that is more than this fraction of a period early or late has left the resonance.
_MAX_PHASE_DRIFT = 0.2


@dataclass(frozen=True)
class _BicircularPatchCoordinates:
    """`PatchCoordinates` that are the bicircular model's own, with the origin moved to the Moon."""

    moon_x: float
    units = np.ones(7)

    def to_model(self, points: Floats) -> tuple[Floats, Floats]:
        return points[:, :6] + np.array([self.moon_x, 0, 0, 0, 0, 0]), points[:, 6]

    def jacobian(self, points: Floats) -> Floats:
        return np.tile(np.eye(6, 7), (len(points), 1, 1))


def bicircular_nrho(
    model: Bicircular, orbit: PeriodicOrbit, revolutions: int, period: float | None = None
) -> tuple[DenseArc, Floats]:
    """The continuous trajectory, and the nondimensional times of its perilunes 0 to `revolutions`.

    Perilune 0 is near time zero. If `period` is given, such as the model's own resonant period, the
    first guess is scaled in time to it. A result that is another orbit raises `ComputationError`.
    """
    coordinates = _BicircularPatchCoordinates(moon_x=1.0 - model.mu)
    period = period or orbit.period
    points = stacked_patches(orbit, -PADDING_REVOLUTIONS, revolutions + PADDING_REVOLUTIONS)
    points[:, 6] *= period / orbit.period
    states, times = coordinates.to_model(converge_patches(model, coordinates, points))
    arcs = propagate_batch(
        model,
        states[:-1],
        np.diff(times),
        start_times=times[:-1],
        events=[Periapsis()],
        dense=True,
        tolerance=TOLERANCE,
    )
    kept = slice(PADDING_REVOLUTIONS - 1, PADDING_REVOLUTIONS + revolutions)
    perilunes = arcs.hits.times[kept]
    radii_km = norm(model.about_moon(arcs.hits.states[kept])[:, :3]) * model.length_unit_km
    drift = np.abs(perilunes / period - np.arange(len(perilunes))).max()
    if (
        len(perilunes) <= revolutions
        or drift > _MAX_PHASE_DRIFT
        or np.abs(np.log(radii_km / orbit.perilune_radius_km)).max() > math.log(MAX_PERILUNE_RATIO)
    ):
        raise ComputationError(
            "the trajectory that converged in the bicircular model is not the requested orbit; "
            "try another orbit or the ephemeris model"
        )
    return DenseArc.join([arcs.arc(case) for case in range(len(times) - 1)]), perilunes
