"""A first guess for a stable orbit whose phase the Moon's eccentricity or the Sun makes wander.

A DRO of 13.66 days lies just outside the resonance with half the anomalistic month, 13.78 days.
In the ephemeris model it runs days early and late over a cycle of years, so evenly stacked
revolutions are too far from any solution for multiple shooting. But a stable orbit can be propagated
over the whole span. This is single shooting on one unknown, the size of the orbit at the start,
for the requested mean period.
"""

from dataclasses import replace

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.errors import ComputationError
from perilune.orbits.passages import passage_times
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stacking import Stack
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.trajectory import Trajectory

_RESONANT_DAYS = 27.55455 / 2.0  # half the anomalistic month
_RESONANCE_WIDTH = 0.015  # as a share of that period
_EVEN_REVOLUTIONS = 30  # over no more than these, the phase has no time to wander
_STABLE_INDEX = 1.001
_SEED_REVOLUTIONS = 1  # with its spare ones, short enough to converge and long enough to be smooth
_WIDEST_CHANGE = 0.06  # of the CR3BP period that belongs to the size at the start
_CASES = 16  # in each scan
_MOST_SCANS = 4
_GOOD_PERIOD_ERROR = 2e-4  # as a share of the period: 4 minutes for that DRO
_WORST_PERIOD_ERROR = 2e-3
_LEAD = 0.1  # revolutions that are propagated before the first perilune
_TOLERANCE = 1e-11


def is_stable(stack: Stack) -> bool:
    """Whether its orbit can be propagated for years. An NRHO has a method of its own."""
    return not stack.nrho and stack.orbit.stability_index < _STABLE_INDEX


def wanders_in_phase(stack: Stack) -> bool:
    """Whether it is so near the resonance, for so long, that even revolutions are known to fail."""
    detuning = abs(stack.orbit.period_days / _RESONANT_DAYS - 1.0)
    return (
        detuning < _RESONANCE_WIDTH and stack.revolutions > _EVEN_REVOLUTIONS and is_stable(stack)
    )


def propagated_guess(stack: Stack) -> Floats:
    """Patch points on one trajectory that has the orbit's period on average, for an unpadded stack."""
    seed, tangent = _seed(stack), _family_tangent(stack.orbit, -_LEAD)
    changes = np.linspace(-_WIDEST_CHANGE, _WIDEST_CHANGE, _CASES)
    least_error, best = np.inf, None
    for _ in range(_MOST_SCANS):
        flights = _propagated(stack, seed + changes[:, None] * np.append(tangent, 0.0))
        errors = np.array([_period_error(stack, perilunes) for _, perilunes in flights])
        nearest = int(np.argmin(np.nan_to_num(np.abs(errors), nan=np.inf)))
        if abs(errors[nearest]) < least_error:
            least_error, best = abs(errors[nearest]), flights[nearest]
        brackets = np.flatnonzero(errors[:-1] * errors[1:] < 0.0)
        if least_error < _GOOD_PERIOD_ERROR or not brackets.size:
            break
        low = brackets[np.argmin(np.abs(brackets + 0.5 - nearest))]
        changes = np.linspace(changes[low], changes[low + 1], _CASES)
    if best is None:
        raise ComputationError("every trajectory that starts on it drifts away")
    if least_error > _WORST_PERIOD_ERROR:
        days = np.diff(best[1]).mean() / DAY_S
        raise ComputationError(f"the nearest mean period that was found is {days:.4g} days")
    return stack.guess_along(*best)


def _seed(stack: Stack) -> Floats:
    """The point of a short baseline that lies `_LEAD` revolutions before perilune 0."""
    short = replace(stack, revolutions=_SEED_REVOLUTIONS, spare_revolutions=Stack.spare_revolutions)
    states, times = short.chart.to_model(
        short.converge(short.first_guess(), exact_epoch=True, cautious=True)
    )
    start = stack.origin_tdb_s - _LEAD * stack.period_s
    patch = np.argmin(np.abs(times - start))
    flown = propagate_batch(
        stack.model, states[patch], start - times[patch], start_times=times[patch]
    )
    return stack.chart.from_model(flown.states, flown.times)[0]


def _family_tangent(orbit: PeriodicOrbit, share: float) -> Floats:
    """How the state at a share of the period past perilune changes along the family, per dT / T.

    At the perilune, (M - I) δx + ẋ δT = 0 with the monodromy matrix M, and δx is across the motion.
    """
    state = orbit.states(orbit.perilune_time)
    monodromy, onward = propagate_batch(
        orbit.model, [state, state], np.array([1.0, share]) * orbit.period, stm=True, impacts=False
    ).stm
    rate = state_rates(orbit.model, state[None])[0]
    matrix = np.vstack([monodromy - np.eye(6), np.append(rate[:3], np.zeros(3))])
    return onward @ np.linalg.lstsq(matrix, np.append(-rate * orbit.period, 0.0), rcond=1e-8)[0]


def _propagated(stack: Stack, points: Floats) -> list[tuple[Trajectory, Floats]]:
    """Each point's trajectory, and the times of as many of its perilunes as the baseline needs."""
    states, times = stack.chart.to_model(points)
    seconds = ((1.0 + _WORST_PERIOD_ERROR) * stack.revolutions + 1.0) * stack.period_s
    seconds = min(1.02 * seconds, stack.model.time_span()[1] - times[0])
    flown = propagate_batch(
        stack.model,
        states,
        seconds,
        start_times=times,
        dense=True,
        tolerance=_TOLERANCE,
        workers=stack.workers,
    )
    paths = [Trajectory((flown.arc(case),), stack.model.ephemeris) for case in range(len(points))]
    return [(path, passage_times(path, stack.orbit)[: stack.revolutions + 1]) for path in paths]


def _period_error(stack: Stack, perilunes: Floats) -> float:
    """The relative error of the mean period; NaN if the trajectory does not last."""
    if len(perilunes) <= stack.revolutions:
        return np.nan
    return float(np.diff(perilunes).mean() / stack.period_s - 1.0)
