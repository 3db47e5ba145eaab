"""Corrects an approximate state and period into a periodic orbit of the CR3BP, by multiple shooting."""

import math

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, norm
from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError, InputError
from perilune.orbits.continuation import MAX_INTEGRATION_STEPS, TOLERANCE
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.status import Status

# All values are nondimensional.

# The number of shooting arcs. It is odd so that no arc starts half a period after the given state,
# where a symmetric orbit may have its perilune.
ARCS = 9
_MAX_STATE_COMPONENT = 100.0  # a larger one was probably given in km
_MAX_PERIOD = 200.0  # 2.4 years for the Earth and the Moon; a longer one is probably a mistake
_MAX_ITERATIONS = 40  # allows for many steps that are cut to `_MAX_STEP`
# No unknown changes by more than this in one Newton step, which keeps the linearisation valid.
_MAX_STEP = 0.05
_CONVERGED_DEFECT = 1e-11  # This gap between arcs is 4 mm in the Earth-Moon system.
# This larger gap is accepted once rounding error stalls the iteration.
_ACCEPTABLE_DEFECT = 100.0 * _CONVERGED_DEFECT
_STALLED_RATIO = 0.5  # the iteration has stalled if the defect exceeds this fraction of the last
# The scale of the first patch point's step. The given state is better known than the other points,
# which are only propagated from it, so it should move less.
_FIRST_POINT_SCALE = 0.1
# A larger change of a state component, or relative change of the period, gives another orbit.
_MAX_CORRECTION = 0.1
_MIN_EXTENT = 1e-7  # a smaller solution has collapsed on to a libration point


def correct_orbit(state: ArrayLike, period: float, model: CR3BP | None = None) -> PeriodicOrbit:
    """Correct an approximate state and period into a periodic orbit, which need not be symmetric.

    The method is multiple shooting with minimum-norm Newton steps. The period is held fixed if a
    nearby orbit has that period, and otherwise it is corrected too.

    Parameters
    ----------
    state
        A nondimensional state (6,) anywhere on the orbit, in the barycentric rotating frame.
    period
        The approximate nondimensional period.
    model
        The three-body system. By default it is the Earth and the Moon.

    Returns
    -------
    orbit
        The periodic orbit, whose `state` is the corrected one.

    Raises
    ------
    InputError
        If the state or the period cannot be nondimensional.
    ComputationError
        If no orbit is found within 0.1 of each state component and 10% of the period.
    """
    model, start = model or CR3BP(), np.array(state, dtype=float)
    is_state = start.shape == (6,) and np.all(np.abs(start) < _MAX_STATE_COMPONENT)
    if not is_state or not 0.0 < period < _MAX_PERIOD:
        raise InputError(
            "an orbit needs six nondimensional numbers as its barycentric state, and a "
            f"nondimensional period between 0 and {_MAX_PERIOD:g}; divide km by the length unit, "
            "and seconds by the time unit"
        )
    # Half of the patch points are propagated backwards, which halves the time for errors to grow.
    fractions = (np.arange(ARCS) / ARCS + 0.5) % 1.0 - 0.5
    starts = np.tile(start, (ARCS, 1))
    guess = propagate_batch(model, starts, fractions * period, impacts=False).states
    for free_period in (False, True):
        if orbit := orbit_through(guess, period, model, free_period=free_period):
            return orbit
    raise ComputationError(
        "no periodic orbit was found near that state and period; give more digits, check the mass "
        "ratio, or select a member of a --family"
    )


def orbit_through(
    guess: Floats, period: float, model: CR3BP, *, free_period: bool
) -> PeriodicOrbit | None:
    """The periodic orbit near states (ARCS, 6) that are evenly spaced over a period, if any."""
    points, corrected_period = _solve_periodicity(model, guess, period, free_period)
    correction = max(np.abs(points[0] - guess[0]).max(), abs(corrected_period / period - 1.0))
    if correction < _MAX_CORRECTION and np.ptp(points[:, :3], axis=0).max() > _MIN_EXTENT:
        return PeriodicOrbit(points[0], corrected_period, model)
    return None


def _solve_periodicity(
    model: CR3BP, points: Floats, period: float, free_period: bool
) -> tuple[Floats, float]:
    """Solve φ(x[k], T/ARCS) = x[(k + 1) mod ARCS] for the patch points x (ARCS, 6) and the period T.

    φ is the flow of the CR3BP. Each Newton step is the minimum-norm one, from a truncated singular
    value decomposition. The period that is returned is infinite if the iteration fails.
    """
    period_scale = float(free_period)
    max_defect = math.inf
    for _ in range(_MAX_ITERATIONS):
        propagated = propagate_batch(
            model,
            points,
            period / ARCS,
            stm=True,
            impacts=False,
            tolerance=TOLERANCE,
            max_steps=MAX_INTEGRATION_STEPS,
        )
        if np.any(propagated.status != Status.COMPLETED.value):
            break
        defects = propagated.states - np.roll(points, -1, axis=0)
        previous = max_defect
        max_defect = float(norm(np.abs(defects[:, :3]) + np.abs(defects[:, 3:])).max())
        stalled = max_defect > _STALLED_RATIO * previous
        if max_defect < _CONVERGED_DEFECT or (stalled and max_defect < _ACCEPTABLE_DEFECT):
            return points, period
        jacobian = np.zeros((ARCS, 6, ARCS, 6))
        arcs = np.arange(ARCS)
        jacobian[arcs, :, arcs] = propagated.stm
        jacobian[arcs, :, (arcs + 1) % ARCS] = -np.eye(6)
        jacobian[:, :, 0] *= _FIRST_POINT_SCALE
        by_period = period_scale * state_rates(model, propagated.states).ravel() / ARCS
        matrix = np.column_stack([jacobian.reshape(defects.size, -1), by_period])
        # The Jacobi integral makes one equation redundant, so the least singular value is dropped.
        left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
        step = -right[:-1].T @ (left[:, :-1].T @ defects.ravel() / singular_values[:-1])
        step[:6] *= _FIRST_POINT_SCALE
        step /= max(np.abs(step).max() / _MAX_STEP, 1.0)
        points = points + step[:-1].reshape(-1, 6)
        period = period + period_scale * step[-1]
    return points, math.inf
