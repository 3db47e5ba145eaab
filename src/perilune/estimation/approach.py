"""From a rough guess to an arc that follows the data, whatever burns and wild points lie in it.

The arc grows a day at a time, so that it is never far from the truth. Both the measurements' errors and
the impulses at the nodes are given long tails.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, dot
from perilune.environment.constants import DAY_S
from perilune.errors import ComputationError
from perilune.estimation.arc import Arc, Maneuver, node_times, turning_time_s
from perilune.estimation.problem import Problem, Step, corrected, white_noise
from perilune.estimation.smoother import Chain, Solution

DIVERGENCE = ComputationError, FloatingPointError, np.linalg.LinAlgError
LOOSE_MM_S = 2.0  # in an hour
_GUESS_KM, _KEPT_NODES, _CAUTION = 100.0, 150, 0.3


def robust_scatter(residuals: Floats, groups: Ints) -> Floats:
    """Each row's group's σ, from the median."""
    scatter = np.empty(len(groups))
    for group in np.unique(groups):
        scatter[groups == group] = 1.4826 * np.median(np.abs(residuals[groups == group]))
    return scatter


@dataclass(frozen=True, eq=False)
class Tolerant:
    """Solves by reweighting."""

    problem: Problem
    caution: float  # no row is believed to better than this share of its pass's present misses

    def __call__(self, chain: Chain, arc: Arc) -> tuple[Solution, Floats]:
        rows, sigmas = self.problem.measurements.observations, self.problem.sigmas
        if self.caution:
            sigmas = np.maximum(
                sigmas,
                self.caution * robust_scatter(chain.rows[:, -1], rows.segment * 8 + rows.kind),
            )
        groups, floor = rows.segment * 8 + rows.kind, white_noise(arc, LOOSE_MM_S)
        if np.bincount(groups)[groups].min() < 5:
            groups = np.where(np.bincount(groups)[groups] < 5, -1 - rows.kind, groups)

        def trust(residuals: Floats) -> Floats:
            scale = np.maximum(robust_scatter(residuals, groups), sigmas)
            return 1.0 / (1.0 + (residuals / (6.0 * scale)) ** 2)

        share, noise = trust(chain.rows[:, -1]), floor
        for _ in range(10):
            solution = Solution(chain, share / sigmas, noise)
            kicks, before = solution.smoothed[1], (share, noise)
            share, noise = trust(solution.residuals), np.sqrt(floor**2 + dot(kicks, kicks) / 3.0)
            if np.abs(share - before[0]).max() < 0.3 and (noise / before[1]).max() < 1.5:
                break
        return solution, before[0] / sigmas


def settled(problem: Problem, arc: Arc, most: int, caution: float = 0.0) -> Step:
    return problem.iterate(
        arc, Tolerant(problem, caution), most, settled=100.0 + len(problem.sigmas)
    )


def grown(problem: Problem, start: Arc, announced: Sequence[Maneuver]) -> Arc:
    """From an arc of one node to the last measurement; if that diverges, again in cautious steps."""
    with suppress(*DIVERGENCE):
        return _grown(problem, start, announced, 0.0)
    return _grown(problem, start, announced, _CAUTION)


def _grown(problem: Problem, start: Arc, announced: Sequence[Maneuver], caution: float) -> Arc:
    times, arc, used = problem.measurements.observations.tdb_s, start, 0
    ends = times + problem.measurements.observations.count_s / 2.0
    first = problem.first or (start.states[0], problem.vague_covariance(start, _GUESS_KM))
    while used < len(times):
        turning_s = turning_time_s(arc.states[-1], arc.times[-1], arc.model.ephemeris)
        span = (
            min(DAY_S, 20.0 * float(turning_s))
            if used
            else min(DAY_S / 3.0, 3.0 * float(turning_s))
        )
        old = max(len(arc.times) - _KEPT_NODES, 0)
        old = min(old, int(np.searchsorted(arc.times, times[max(used - 60, 0)] - 1800.0)))
        used = int(np.searchsorted(times, times[used] + span, "right"))
        arc = extended(arc, max(ends[used - 1], arc.times[-1] + 1.0), times, announced)
        recent = tuple(burn for burn in arc.maneuvers if burn.tdb_s > arc.times[old])
        window = replace(arc, times=arc.times[old:], states=arc.states[old:], maneuvers=recent)
        part = problem.part(
            slice(np.searchsorted(times, window.times[0] + 30.0) if old else 0, used)
        )
        known = (window.states[0], part.vague_covariance(window, _GUESS_KM)) if old else first
        step = settled(replace(part, first=known), window, 30 if caution else 8, caution)
        if not (step.converged or caution):
            raise ComputationError("the arc does not settle")
        window = corrected(step.arc, step.solution)
        arc = replace(
            window,
            times=np.concatenate([arc.times[:old], window.times]),
            states=np.concatenate([arc.states[:old], window.states]),
            maneuvers=(*(burn for burn in arc.maneuvers if burn not in recent), *window.maneuvers),
        )
    return arc


def extended(arc: Arc, stop: float, measured: Floats, announced: Sequence[Maneuver]) -> Arc:
    """Flown on from its last node, with the burns on the way."""
    due = [burn for burn in announced if arc.times[-1] < burn.tdb_s <= stop]
    for burn in [*due, None]:
        until = burn.tdb_s if burn else max(stop, arc.times[-1] + 1.0)
        path = arc.coast(arc.states[-1], arc.times[-1], until, dense=True).arc(0)
        times = node_times(path, path.knots, measured, arc.model.ephemeris)[1:]
        times[-1], states = until, path(times)
        states[-1, 3:] += burn.dv_km_s if burn else 0.0
        arc = replace(
            arc,
            times=np.append(arc.times, times),
            states=np.concatenate([arc.states, states]),
            maneuvers=(*arc.maneuvers, *filter(None, [burn])),
        )
    return arc
