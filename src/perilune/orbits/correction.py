"""The periodic orbit nearest to a rough state and period."""

import math

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, norm
from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError, InputError
from perilune.orbits.continuation import TOLERANCE
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.status import Status

ARCS = 9  # an odd number, so that none starts at the perilune of a symmetric orbit
_CLOSED = 1e-11
_OWN_FREEDOM = 0.1  # the given state moves less than the others, which are only flown from it
_FARTHEST = 0.1  # that the state may move, and the period as a share of itself


def correct_orbit(state: ArrayLike, period: float, model: CR3BP | None = None) -> PeriodicOrbit:
    """`state` and `period` are nondimensional, in the rotating frame about the barycentre.

    The period is kept if some orbit near the state has it. The orbit need have no symmetry.
    """
    model, start = model or CR3BP(), np.array(state, dtype=float)
    if start.shape != (6,) or not np.all(np.abs(start) < 100.0) or not 0.0 < period < 200.0:
        raise InputError(
            "an orbit's state is six nondimensional numbers about the barycentre, and its period is "
            "under 200; divide km by the length unit"
        )
    # Half of the arcs start from a flight backwards, which halves the time in which the guess strays.
    shares = (np.arange(ARCS) / ARCS + 0.5) % 1.0 - 0.5
    guess = propagate_batch(model, np.tile(start, (ARCS, 1)), shares * period, impacts=False).states
    for free_period in (False, True):
        if orbit := closed_orbit(guess, period, model, free_period):
            return orbit
    raise ComputationError(
        "no periodic orbit was found near that state and period; give more digits, check mu, "
        "or pick a member of a --family"
    )


def closed_orbit(
    guess: Floats, period: float, model: CR3BP, free_period: bool
) -> PeriodicOrbit | None:
    """The periodic orbit near states (ARCS, 6) that are evenly spaced over a period, if any."""
    points, found = _closed(model, guess, period, float(free_period))
    moved = max(np.abs(points[0] - guess[0]).max(), abs(found / period - 1.0))
    if moved < _FARTHEST and np.ptp(points[:, :3], axis=0).max() > 1e-7:
        return PeriodicOrbit(points[0], found, model)
    return None


def _closed(model: CR3BP, points: Floats, period: float, freedom: float) -> tuple[Floats, float]:
    """Newton's method with the smallest steps. The period is infinite if it fails."""
    worst = math.inf
    for _ in range(40):
        flown = propagate_batch(
            model,
            points,
            period / ARCS,
            stm=True,
            impacts=False,
            tolerance=TOLERANCE,
            max_steps=20_000,
        )
        if np.any(flown.status != Status.COMPLETED.value):
            break
        gaps = flown.states - np.roll(points, -1, axis=0)
        before, worst = worst, float(norm(np.abs(gaps[:, :3]) + np.abs(gaps[:, 3:])).max())
        if worst < _CLOSED or 0.5 * before < worst < 100.0 * _CLOSED:
            return points, period
        jacobian = np.zeros((ARCS, 6, ARCS, 6))
        arcs = np.arange(ARCS)
        jacobian[arcs, :, arcs], jacobian[arcs, :, (arcs + 1) % ARCS] = flown.stm, -np.eye(6)
        jacobian[:, :, 0] *= _OWN_FREEDOM
        later = freedom * state_rates(model, flown.states).ravel() / ARCS
        matrix = np.column_stack([jacobian.reshape(gaps.size, -1), later])
        # The Jacobi constant makes one equation redundant, so the weakest is dropped.
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        step = -right[:-1].T @ (left[:, :-1].T @ gaps.ravel() / sizes[:-1])
        step[:6] *= _OWN_FREEDOM
        step /= max(np.abs(step).max() / 0.05, 1.0)
        points, period = points + step[:-1].reshape(-1, 6), period + freedom * step[-1]
    return points, math.inf
