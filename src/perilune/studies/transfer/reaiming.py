"""A coast of months can be too sensitive to be flown in one piece, even by a computer."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.propagation.batch import propagate_batch
from perilune.targeting.optimiser import Solved
from perilune.targeting.problem import Problem
from perilune.targeting.solution import Solution, propagate_plan

REAIM = "re-aim"
_MOST_PLANS = 5  # that are propagated before the search is said to have failed
_TOUCHY_KM = 1000.0  # grown from 1 mm/s, beyond which integrators part by more than 100 m


def steadily_flown(problem: Problem, plans: Solved) -> tuple[int, Problem, Solution]:
    """Of ranked plans, the first that converges once it is re-aimed; or else the best attempt.

    Returns its row, the problem with its re-aims, and its trajectory.
    """
    first = _reaimed(problem, plans.take([0]))
    for row in np.flatnonzero(plans.feasible)[1:_MOST_PLANS] if first[1].failure else ():
        if (other := _reaimed(problem, plans.take([row])))[1].converged:
            return int(row), *other
    return 0, *first


def _reaimed(problem: Problem, plan: Solved) -> tuple[Problem, Solution]:
    """Propagated with a tiny burn at a patch point of each coast that needs one."""
    while plan.feasible[0]:
        burning = plan.burning[0] & [node.burn for node in problem.nodes]
        stops, times = np.unique([0, *np.flatnonzero(burning), len(burning) - 1]), plan.times[0]
        touchy = _growth_km_per_mm_s(problem.model, times[stops], plan.after[0, stops]) > _TOUCHY_KM
        middles = [
            first + 1 + np.argmin(np.abs(times[first + 1 : last] - times[[first, last]].mean()))
            for (first, last), split in zip(pairwise(stops), touchy, strict=True)
            if split and last - first > 1
        ]
        if not middles:
            break
        burning[middles] = True
        nodes = [
            replace(node, burn=True, name=REAIM) if number in middles else node
            for number, node in enumerate(problem.nodes)
        ]
        problem, plan = replace(problem, nodes=nodes), replace(plan, burning=burning[None])
    return problem, propagate_plan(problem, plan)


def _growth_km_per_mm_s(model: EphemerisModel, times: Floats, states: Floats) -> Floats:
    """Of an error in velocity, over each coast from one of these to the next."""
    flown = propagate_batch(
        model, states[:-1], np.diff(times), start_times=times[:-1], stm=(3, 4, 5), impacts=False
    )
    return 1e-6 * np.linalg.norm(np.nan_to_num(flown.stm[:, :3], nan=1e30), 2, axis=(1, 2))
