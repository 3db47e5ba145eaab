"""A first guess for a stable orbit whose phase oscillates under the Moon's eccentricity or the Sun.

A distant retrograde orbit (DRO) of 13.66 days lies just outside the resonance with half the
anomalistic month, 13.78 days. In the ephemeris model it runs days early and late over a cycle of
years, so evenly stacked revolutions are too far from any solution for multiple shooting. But a
stable orbit can be propagated over the whole span. So this module uses single shooting: it varies
one unknown, the initial size of the orbit, until the mean period is the requested one.

A `stack` states the design problem: a CR3BP orbit, a number of revolutions, and the epoch of the first
perilune, which is perilune 0. Its padding is the extra revolutions at each end that are cut off after
convergence. A patch point (7,) is a Moon-centred rotating state and a time since that epoch, both in
CR3BP units.
"""

from dataclasses import replace

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.errors import ComputationError
from perilune.orbits.passages import passage_times
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stacking import PADDING_REVOLUTIONS, RevolutionStack
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.trajectory import Trajectory

_RESONANT_DAYS = 27.55455 / 2.0  # half the anomalistic month
# A period within this fraction of that one counts as resonant, which takes in the 13.66-day DRO.
_RESONANCE_WIDTH = 0.015
# Up to this many revolutions, the phase has no time to drift far, so stacking is tried first.
_MAX_STACKED_REVOLUTIONS = 30
# Below this stability index, a perturbation grows by less than 5% in a revolution.
_MAX_STABLE_INDEX = 1.001

# The initial state is taken from a converged trajectory of this many revolutions, plus its padding.
_SEED_REVOLUTIONS = 1
_LEAD_REVOLUTIONS = 0.1  # the propagation starts this early, so that it includes perilune 0
# The unknown is the initial size, expressed as the relative change of the CR3BP period of that size.
_MAX_SIZE_CHANGE = 0.06  # the first scan's half-width; a wider one resolves the root less well
_CASES_PER_SCAN = 16  # each scan narrows the bracket 15-fold
_MAX_SCANS = 4  # each scan propagates all its cases over the whole span
_GOOD_PERIOD_ERROR = 2e-4  # The search stops at this relative error, 4 minutes for that DRO.
_MAX_PERIOD_ERROR = 2e-3  # With a larger relative error, the result is not the requested orbit.
_SPAN_MARGIN = 1.02  # lets a trajectory that runs late reach its last perilune
# This is the integrator's tolerance. Multiple shooting removes the remaining error.
_TOLERANCE = 1e-11
# Singular values below this fraction of the largest are taken as the monodromy matrix's noise.
_SINGULAR_VALUE_CUTOFF = 1e-8


def is_stable(stack: RevolutionStack) -> bool:
    """Whether the orbit can be propagated for years. NRHOs are excluded, since stacking suits them."""
    return not stack.is_nrho and stack.orbit.stability_index < _MAX_STABLE_INDEX


def needs_propagated_guess(stack: RevolutionStack) -> bool:
    """Whether the orbit stays so near the resonance, for so long, that stacking is known to fail."""
    detuning = abs(stack.orbit.period_days / _RESONANT_DAYS - 1.0)
    is_long = stack.revolutions > _MAX_STACKED_REVOLUTIONS
    return detuning < _RESONANCE_WIDTH and is_long and is_stable(stack)


def propagated_guess(stack: RevolutionStack) -> Floats:
    """Patch points (n, 7) on one trajectory that has the orbit's period on average.

    The root of the period error is bracketed by successively finer scans of the initial size. The
    stack must have no padding.
    """
    seed = _seed(stack)
    tangent = _family_tangent(stack.orbit, -_LEAD_REVOLUTIONS)
    changes = np.linspace(-_MAX_SIZE_CHANGE, _MAX_SIZE_CHANGE, _CASES_PER_SCAN)
    least_error, best = np.inf, None
    for _ in range(_MAX_SCANS):
        cases = _propagate(stack, seed + changes[:, None] * np.append(tangent, 0.0))
        errors = np.array([_period_error(stack, perilunes) for _, perilunes in cases])
        nearest = int(np.argmin(np.nan_to_num(np.abs(errors), nan=np.inf)))
        if abs(errors[nearest]) < least_error:
            least_error, best = abs(errors[nearest]), cases[nearest]
        brackets = np.flatnonzero(errors[:-1] * errors[1:] < 0.0)
        if least_error < _GOOD_PERIOD_ERROR or not brackets.size:
            break
        low = brackets[np.argmin(np.abs(brackets + 0.5 - nearest))]
        changes = np.linspace(changes[low], changes[low + 1], _CASES_PER_SCAN)
    if best is None:
        raise ComputationError(
            "in the search for an initial guess, every propagated trajectory departed from the "
            "orbit"
        )
    if least_error > _MAX_PERIOD_ERROR:
        days = np.diff(best[1]).mean() / DAY_S
        raise ComputationError(
            "no initial guess has the orbit's period; the nearest has a mean period of "
            f"{days:.4g} days"
        )
    return stack.guess_along(*best)


def _seed(stack: RevolutionStack) -> Floats:
    """The patch point (7,) that lies `_LEAD_REVOLUTIONS` before perilune 0 of a short baseline."""
    short = replace(stack, revolutions=_SEED_REVOLUTIONS, max_padding=PADDING_REVOLUTIONS)
    states, times = short.coordinates.to_model(
        short.converge(short.first_guess(), exact_epoch=True, damped=True)
    )
    start = stack.origin_tdb_s - _LEAD_REVOLUTIONS * stack.period_s
    patch = np.argmin(np.abs(times - start))
    at_start = propagate_batch(
        stack.model, states[patch], start - times[patch], start_times=times[patch]
    )
    return stack.coordinates.from_model(at_start.states, at_start.times)[0]


def _family_tangent(orbit: PeriodicOrbit, phase: float) -> Floats:
    """The change (6,) of the state along the family, per relative change δT/T of the period.

    At perilune it solves (M - I) δx + ẋ δT = 0, where M is the monodromy matrix, with the change of
    position at right angles to the velocity. The STM then maps δx to `phase` periods past perilune.
    """
    state = orbit.states(orbit.perilune_time)
    monodromy, stm = propagate_batch(
        orbit.model, [state, state], np.array([1.0, phase]) * orbit.period, stm=True, impacts=False
    ).stm
    rate = state_rates(orbit.model, state[None])[0]
    matrix = np.vstack([monodromy - np.eye(6), np.append(rate[:3], np.zeros(3))])
    right_side = np.append(-rate * orbit.period, 0.0)
    return stm @ np.linalg.lstsq(matrix, right_side, rcond=_SINGULAR_VALUE_CUTOFF)[0]


def _propagate(stack: RevolutionStack, points: Floats) -> list[tuple[Trajectory, Floats]]:
    """Each point's trajectory, and the times of as many of its perilunes as the baseline needs."""
    states, times = stack.coordinates.to_model(points)
    seconds = ((1.0 + _MAX_PERIOD_ERROR) * stack.revolutions + 1.0) * stack.period_s
    seconds = min(_SPAN_MARGIN * seconds, stack.model.time_span()[1] - times[0])
    batch = propagate_batch(
        stack.model,
        states,
        seconds,
        start_times=times,
        dense=True,
        tolerance=_TOLERANCE,
        workers=stack.workers,
    )
    paths = [Trajectory((batch.arc(case),), stack.model.ephemeris) for case in range(len(points))]
    return [(path, passage_times(path, stack.orbit)[: stack.revolutions + 1]) for path in paths]


def _period_error(stack: RevolutionStack, perilunes: Floats) -> float:
    """The relative error of the mean period; NaN if the trajectory has too few perilunes."""
    if len(perilunes) <= stack.revolutions:
        return np.nan
    return float(np.diff(perilunes).mean() / stack.period_s - 1.0)
