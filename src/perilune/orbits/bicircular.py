"""A resonant NRHO reconverged in the bicircular model, by the same multiple shooter."""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.bicircular import Bicircular
from perilune.errors import ComputationError
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.shooting import TOLERANCE, close_gaps
from perilune.orbits.stacking import stack
from perilune.propagation.batch import propagate_batch
from perilune.propagation.dense import DenseArc
from perilune.propagation.events import Periapsis

_PADDING = 5


@dataclass(frozen=True)
class _Chart:
    """The model's own coordinates, but about the Moon."""

    moon_x: float
    units = np.ones(7)

    def to_model(self, points: Floats) -> tuple[Floats, Floats]:
        return points[:, :6] + np.array([self.moon_x, 0, 0, 0, 0, 0]), points[:, 6]

    def derivative(self, points: Floats) -> Floats:
        return np.tile(np.eye(6, 7), (len(points), 1, 1))


def bicircular_nrho(
    model: Bicircular, orbit: PeriodicOrbit, revolutions: int, period: float | None = None
) -> tuple[DenseArc, Floats]:
    """The continuous path, and the times of its perilunes 0 to `revolutions`; the first is near zero.

    The stacked orbit is stretched in time to `period`, such as the model's own resonant one.
    """
    chart, period = _Chart(1.0 - model.mu), period or orbit.period
    points = stack(orbit, -_PADDING, revolutions + _PADDING)
    points[:, 6] *= period / orbit.period
    states, times = chart.to_model(close_gaps(model, chart, points))
    flown = propagate_batch(
        model,
        states[:-1],
        np.diff(times),
        start_times=times[:-1],
        events=[Periapsis()],
        dense=True,
        tolerance=TOLERANCE,
    )
    kept = slice(_PADDING - 1, _PADDING + revolutions)
    perilunes = flown.hits.times[kept]
    radii = norm(model.about_moon(flown.hits.states[kept])[:, :3]) * model.length_unit_km
    drift = np.abs(perilunes / period - np.arange(len(perilunes))).max()
    if (
        len(perilunes) <= revolutions
        or drift > 0.2
        or np.abs(np.log(radii / orbit.perilune_radius_km)).max() > math.log(1.6)
    ):
        raise ComputationError(
            "the trajectory that converged in the bicircular model is another orbit"
        )
    return DenseArc.join([flown.arc(case) for case in range(len(times) - 1)]), perilunes
