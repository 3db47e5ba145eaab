"""Chooses the phase of a resonant NRHO so that it stays out of the Earth's shadow.

Full Moon must fall midway between perilunes, which leaves two distinct phases. Even then a few
passes in 15 years graze the shadow. A ballistic trajectory cannot avoid them one by one: its phase
can only be shifted, and made to drift at a steady rate by a slightly different period. A small
linear program chooses that shift and that drift.

A baseline is a reference trajectory of many revolutions in the ephemeris model. Its perilunes are
numbered from 0, and a `RevolutionStack` converges it by multiple shooting. A clearance is the distance
outside the Earth's penumbra.
"""

import math

import erfa
import numpy as np

from perilune.arrays import Floats
from perilune.environment import frames
from perilune.environment.constants import DAY_S, HOUR_S, SYNODIC_MONTH_DAYS, TIME_UNIT_S
from perilune.errors import ComputationError
from perilune.orbits.baseline import Baseline
from perilune.orbits.eclipses import clearance_km, closest_passes
from perilune.orbits.stacking import RevolutionStack

_JULIAN_CENTURY_DAYS = 36525.0
_MAX_ADJUSTMENTS = 4  # Each adjustment of the phase converges the whole baseline again.
# One adjustment shifts by no more than this, since the clearances are linearised.
_MAX_SHIFT_H = 10.0
_MAX_DRIFT_H_PER_REVOLUTION = 0.02  # with more, the period would no longer be the resonant one
# A pass that clears the margin by more than this is left out of the linear program.
_CONSIDERED_PASS_KM = 15_000.0
_EXTRA_MARGIN_KM = 150.0  # the linear program aims this much higher, to cover its own error
_MIN_IMPROVEMENT_KM = 20.0  # a smaller predicted gain is not worth another convergence
_DIFFERENCE_STEP_S = 60.0  # This delay gives the clearance's partials by finite differences.


def sunlit_phases(near_tdb_s: float, cycle: int) -> list[float]:
    """Five epochs for perilune 0 that put mean full Moon midway between perilunes, nearest first.

    A resonance that repeats after `cycle` revolutions has its perilunes at that many evenly spaced
    values of the Moon's mean elongation from the Sun. The epochs are in TDB seconds.
    """
    spacing = math.tau / cycle
    elongation = float(erfa.fad03(near_tdb_s / (_JULIAN_CENTURY_DAYS * DAY_S)))
    to_nearest = math.remainder(math.pi + spacing / 2.0 - elongation, spacing)
    angles = sorted((to_nearest + spacing * slot for slot in range(-2, 3)), key=abs)
    return [near_tdb_s + angle * SYNODIC_MONTH_DAYS * DAY_S / math.tau for angle in angles]


def adjust_phase(stack: RevolutionStack, margin_km: float) -> tuple[Baseline, float]:
    """The baseline that best clears the Earth's penumbra, and its least clearance in km.

    The method is sequential linear programming. Each iteration shifts the epochs of the patch
    points and converges them again, until the clearance reaches `margin_km` or stops improving.
    """
    points = stack.converge(stack.first_guess())
    baseline = stack.to_baseline(points)
    best = (baseline, -math.inf)
    drift_h = 0.0
    max_drift_h = _MAX_DRIFT_H_PER_REVOLUTION * stack.revolutions
    span_s = stack.revolutions * stack.period_s
    for adjustments in range(_MAX_ADJUSTMENTS + 1):
        within_km = margin_km + _CONSIDERED_PASS_KM
        times, clearances_km = closest_passes(baseline.trajectory, "earth", within_km)
        least_km = float(clearances_km.min(initial=math.inf))
        best = max(best, (baseline, least_km), key=lambda pair: pair[1])
        if least_km >= margin_km or adjustments == _MAX_ADJUSTMENTS:
            break
        first_h, last_h, predicted_km = _best_delays(
            fractions=(times - stack.origin_tdb_s) / span_s,
            clearances_km=clearances_km,
            partials_km_h=_clearance_partials_km_h(baseline, times),
            goal_km=margin_km + _EXTRA_MARGIN_KM,
            drift_range_h=(-max_drift_h - drift_h, max_drift_h - drift_h),
        )
        if predicted_km < least_km + _MIN_IMPROVEMENT_KM:
            break
        drift_h += last_h - first_h
        delays_h = first_h + (last_h - first_h) * points[:, 6] * TIME_UNIT_S / span_s
        points[:, 6] += delays_h * HOUR_S / TIME_UNIT_S
        try:
            points = stack.converge(points)
            baseline = stack.to_baseline(points)
        except ComputationError:
            break
    return best


def _clearance_partials_km_h(baseline: Baseline, times: Floats) -> Floats:
    """The change of each pass's clearance per hour of delay along the path in the rotating frame."""
    path = baseline.trajectory
    rotating = path.states(times, frame="earth-moon-rotating")
    offset = (
        np.concatenate([-rotating[:, 3:], np.zeros((len(times), 3))], axis=1) * _DIFFERENCE_STEP_S
    )

    def clearance(states: Floats) -> Floats:
        inertial = frames.to_j2000(states, "earth-moon-rotating", times, path.ephemeris)
        return clearance_km("earth", "penumbra", inertial[:, :3], times, path.ephemeris)

    return (clearance(rotating + offset) - clearance(rotating)) * (HOUR_S / _DIFFERENCE_STEP_S)


def _best_delays(
    *,
    fractions: Floats,
    clearances_km: Floats,
    partials_km_h: Floats,
    goal_km: float,
    drift_range_h: tuple[float, float],
) -> Floats:
    """The delays a and b, in hours, at the baseline's start and end, and the least clearance c.

    Pass i lies at the fraction f[i] of the span, with the clearance d[i] and the partial g[i]. The
    linear program maximises c - |a| - |b| subject to c ≤ d[i] + g[i] ((1 - f[i]) a + f[i] b), to
    c ≤ `goal_km`, and to b - a within `drift_range_h`. An hour of delay costs as much as 1 km of
    clearance, so the delays are only as large as the clearance needs.
    """
    from scipy.optimize import linprog

    gains = partials_km_h[:, None] * np.column_stack([1.0 - fractions, fractions])
    # The unknowns are the positive parts of a and b, their negative parts, and c.
    costs = [1.0, 1.0, 1.0, 1.0, -1.0]
    bounds = [(0.0, _MAX_SHIFT_H)] * 4 + [(None, goal_km)]
    drift = np.array([-1.0, 1.0, 1.0, -1.0, 0.0])
    matrix = np.vstack([np.column_stack([-gains, gains, np.ones(len(gains))]), -drift, drift])
    upper_limits = np.append(clearances_km, [-drift_range_h[0], drift_range_h[1]])
    best = linprog(costs, matrix, upper_limits, bounds=bounds).x
    return np.append(best[:2] - best[2:4], best[4])
