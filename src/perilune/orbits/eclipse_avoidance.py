"""Keeping a resonant NRHO out of the Earth's shadow.

Full Moon must fall midway between perilunes, which leaves two distinct phases. Even then a few
passes in 15 years graze the shadow. A ballistic trajectory cannot dodge them one by one: its
phase can only be shifted, and made to drift at a steady rate by a slightly different period. A
small linear program chooses that shift and that drift.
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
from perilune.orbits.stacking import Stack

_WATCHED_KM = 15_000.0  # passes further from the penumbra cannot be steered into it
_LARGEST_SHIFT_H = 10.0
_LARGEST_DRIFT_H = 0.02  # a revolution; any more would no longer be the resonance asked for


def sunlit_phases(near_tdb_s: float, cycle: int) -> list[float]:
    """First perilunes, nearest first, that put mean full Moon midway between two perilunes.

    A resonance of `cycle` revolutions has its perilunes at as many evenly spaced lunar phases.
    """
    spacing = math.tau / cycle
    elongation = float(erfa.fad03(near_tdb_s / (36525.0 * DAY_S)))
    behind = math.remainder(math.pi + spacing / 2.0 - elongation, spacing)
    angles = sorted((behind + spacing * slot for slot in range(-2, 3)), key=abs)
    return [near_tdb_s + angle * SYNODIC_MONTH_DAYS * DAY_S / math.tau for angle in angles]


def steer(stack: Stack, margin_km: float) -> tuple[Baseline, float]:
    """The baseline that best clears the Earth's penumbra, up to the margin, and its clearance."""
    points = stack.converge(stack.first_guess())
    baseline = stack.finish(points)
    best, drift_h, most_h = (baseline, -math.inf), 0.0, _LARGEST_DRIFT_H * stack.revolutions
    for attempt in range(5):
        times, clearances = closest_passes(baseline.trajectory, "earth", margin_km + _WATCHED_KM)
        least = float(clearances.min(initial=math.inf))
        best = max(best, (baseline, least), key=lambda pair: pair[1])
        if least >= margin_km or attempt == 4:
            break
        length_s = stack.revolutions * stack.period_s
        progress = (times - stack.origin_tdb_s) / length_s
        slopes = _slopes_km_h(baseline, times)
        first_h, last_h, promised = _best_shifts(
            progress, clearances, slopes, margin_km + 150.0, (-most_h - drift_h, most_h - drift_h)
        )
        if promised < least + 20.0:
            break
        drift_h += last_h - first_h
        shifts_h = first_h + (last_h - first_h) * points[:, 6] * TIME_UNIT_S / length_s
        points[:, 6] += shifts_h * HOUR_S / TIME_UNIT_S
        try:
            points = stack.converge(points)
            baseline = stack.finish(points)
        except ComputationError:
            break
    return best


def _slopes_km_h(baseline: Baseline, times: Floats) -> Floats:
    """How each pass's clearance grows if the spacecraft runs late along its rotating path."""
    path = baseline.trajectory
    rotating = path.states(times, frame="earth-moon-rotating")
    delay = np.concatenate([-rotating[:, 3:], np.zeros((len(times), 3))], axis=1) * 60.0

    def clearance(states: Floats) -> Floats:
        inertial = frames.to_j2000(states, "earth-moon-rotating", times, path.ephemeris)
        return clearance_km("earth", "penumbra", inertial[:, :3], times, path.ephemeris)

    return (clearance(rotating + delay) - clearance(rotating)) * (HOUR_S / 60.0)


def _best_shifts(
    progress: Floats,
    clearances: Floats,
    slopes: Floats,
    goal_km: float,
    drifts_h: tuple[float, float],
) -> Floats:
    """Hours of delay at the start and at the end, and the least clearance that they give.

    The least clearance is raised as far as the goal, by shifts that are otherwise small and whose
    difference stays between `drifts_h`.
    """
    from scipy.optimize import linprog

    gains = slopes[:, None] * np.column_stack([1.0 - progress, progress])
    # The unknowns: both delays, both advances, and the least clearance.
    rows = np.column_stack([-gains, gains, np.ones(len(gains))])
    bounds = [(0.0, _LARGEST_SHIFT_H)] * 4 + [(None, goal_km)]
    drift = np.array([-1.0, 1.0, 1.0, -1.0, 0.0])
    rows = np.vstack([rows, -drift, drift])
    limits = np.append(clearances, [-drifts_h[0], drifts_h[1]])
    best = linprog([1.0, 1.0, 1.0, 1.0, -1.0], rows, limits, bounds=bounds).x
    return np.append(best[:2] - best[2:4], best[4])
