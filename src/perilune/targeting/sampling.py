"""Tools for the targeter's search for initial guesses, which propagates many sampled burns roughly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats, Ints, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Event
from perilune.propagation.result import BatchResult
from perilune.propagation.trajectory import Trajectory

_COARSE_TOLERANCE = 1e-7  # of the integrator; the optimiser corrects a guess anyway
_COARSE_MAX_STEPS = 600  # abandons a sample that stays in a tight orbit, and would be slow
_ROOT_ITERATIONS = 40  # the fixed-point iteration has reached double precision by then
_MIN_SPAN_S = 1e-9  # avoids 0 / 0 in a window of no length


@dataclass(frozen=True)
class CoarsePropagator:
    """A fast batch propagator, with a loose tolerance and a simplified force model.

    It leaves out the harmonics of both bodies, the planets and the shadows. The Moon is then a point
    mass, so a sample may pass below the surface and still be a useful guess.
    """

    model: EphemerisModel  # the full force model
    workers: int | None

    def __call__(
        self,
        times: Floats,
        states: Floats,
        seconds: Floats | float,
        events: Sequence[Event] = (),
        impacts: bool = False,
        max_steps: int = _COARSE_MAX_STEPS,
    ) -> BatchResult:
        """Propagate Moon-centred J2000 states, (n, 6), from their epochs for these signed durations.

        `times` are in TDB seconds. With `impacts`, a state stops where it hits the Moon or the Earth.
        """
        return propagate_batch(
            replace(self.model, degree=0, planets=False, shadow=False, earth_j2=False),
            states,
            seconds,
            start_times=times,
            events=events,
            impacts=impacts,
            tolerance=_COARSE_TOLERANCE,
            max_steps=max_steps,
            workers=self.workers,
        )


def quasi_random(count: int, dimensions: int) -> Floats:
    """Quasi-random points in the unit cube, (count, dimensions), which are the same at every call.

    They are Roberts's low-discrepancy sequence xₙⱼ = (½ + n φ⁻ʲ) mod 1, where φ^(dimensions + 1) = φ + 1.
    """
    root = 2.0
    for _ in range(_ROOT_ITERATIONS):
        root = (1.0 + root) ** (1.0 / (dimensions + 1))
    increments: Floats = np.power(root, -np.arange(1.0, dimensions + 1))
    return np.mod(0.5 + np.arange(1.0, count + 1)[:, None] * increments, 1.0)


def directions(
    samples: Floats, toward: Floats | None = None, spread: Floats | float = 0.0
) -> Floats:
    """Unit vectors, (n, 3), from points of the unit square, (n, 2).

    They are uniform over the sphere. If `toward` is given, they lie instead in a cone about it, whose
    half angle is about `spread` radians.
    """
    z = 2.0 * samples[:, 0] - 1.0
    azimuth = 2.0 * np.pi * samples[:, 1]
    radius = np.sqrt(1.0 - z**2)
    uniform = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])
    return uniform if toward is None else unit(unit(toward) + np.reshape(spread, (-1, 1)) * uniform)


def times_along(path: Trajectory, start: float, stop: float, samples: Floats) -> Floats:
    """Epochs between `start` and `stop`, in TDB seconds, from samples between 0 and 1.

    Half of their density is uniform in time. The other half follows the trajectory's own steps, which
    are short where the motion is fast, so that a brief perilune pass is sampled well.
    """
    knots = path.times()
    knots = np.concatenate([[start], knots[(knots > start) & (knots < stop)], [stop]])
    by_time = (knots - start) / max(stop - start, _MIN_SPAN_S)
    return np.interp(samples, (by_time + np.linspace(0.0, 1.0, len(knots))) / 2.0, knots)


def best_of_each(groups: Ints, scores: Floats, count: int = 1) -> Ints:
    """The indices of the `count` lowest finite scores in each group, ordered by group and then by score."""
    order = np.lexsort((scores, groups))
    rank = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return order[(rank < count) & np.isfinite(scores[order])]


def group_numbers(*columns: NDArray[Any]) -> Ints:
    """A group number for each row, which is the same for rows that agree in every column."""
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
