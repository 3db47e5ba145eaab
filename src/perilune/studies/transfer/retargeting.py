"""Splits a coast that is too sensitive to be reproduced, with a tiny burn at one of its patch points.

A ballistic coast of months can amplify an error so much that two integrators end far apart. Each part
of a split coast is short enough for another tool to reproduce.

A plan is one optimised candidate transfer, given by its states at the nodes of the multiple shooting. A
patch point is a node without a burn. The added burn retargets the coast onto the plan.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.propagation.batch import propagate_batch
from perilune.targeting.optimiser import OptimisedPlans
from perilune.targeting.problem import TargetingProblem
from perilune.targeting.solution import MAX_PLANS_VERIFIED, Solution, propagate_plan

RETARGETING_BURN = "re-aim"  # the name of such a burn in the results
# A coast is split if a change of 1 mm/s at its start can move its end by more than this. A lower limit
# makes the trajectory easier to reproduce, but adds more burns.
_MAX_SENSITIVITY_KM_PER_MM_S = 1000.0
_FAILED_PARTIAL_S = 1e30  # stands for the NaN of a failed propagation, so that its coast is split


def first_converged_with_retargeting(
    problem: TargetingProblem, plans: OptimisedPlans
) -> tuple[int, TargetingProblem, Solution]:
    """The best-ranked plan that passes verification once retargeting burns split its coasts.

    If none passes, the best-ranked plan is returned anyway. Returns the plan's row, the problem with the
    added burns, and the solution.
    """
    first_problem, first = _propagate_with_retargeting(problem, plans.take([0]))
    if first.failure:
        for row in np.flatnonzero(plans.feasible)[1:MAX_PLANS_VERIFIED]:
            other_problem, other = _propagate_with_retargeting(problem, plans.take([row]))
            if other.converged:
                return int(row), other_problem, other
    return 0, first_problem, first


def _propagate_with_retargeting(
    problem: TargetingProblem, plan: OptimisedPlans
) -> tuple[TargetingProblem, Solution]:
    """Allow a burn at the middle patch point of each sensitive coast, until none can be split."""
    while plan.feasible[0]:
        times = plan.times[0]
        burning = plan.burning[0] & [node.burn for node in problem.nodes]
        coast_ends = np.unique([0, *np.flatnonzero(burning), len(burning) - 1])
        sensitivities = _sensitivity_km_per_mm_s(
            problem.model, times[coast_ends], plan.after[0, coast_ends]
        )
        middles = [
            first + 1 + np.argmin(np.abs(times[first + 1 : last] - times[[first, last]].mean()))
            for (first, last), sensitivity in zip(pairwise(coast_ends), sensitivities, strict=True)
            if sensitivity > _MAX_SENSITIVITY_KM_PER_MM_S and last - first > 1
        ]
        if not middles:
            break
        burning[middles] = True
        nodes = [
            replace(node, burn=True, name=RETARGETING_BURN) if number in middles else node
            for number, node in enumerate(problem.nodes)
        ]
        problem = replace(problem, nodes=nodes)
        plan = replace(plan, burning=burning[None])
    return problem, propagate_plan(problem, plan)


def _sensitivity_km_per_mm_s(model: EphemerisModel, times: Floats, states: Floats) -> Floats:
    """The largest singular value of ∂r/∂v over each coast from one of these states to the next epoch."""
    coasts = propagate_batch(
        model, states[:-1], np.diff(times), start_times=times[:-1], stm=(3, 4, 5), impacts=False
    )
    partials_s = np.nan_to_num(coasts.stm[:, :3], nan=_FAILED_PARTIAL_S)
    return 1e-6 * np.linalg.norm(partials_s, 2, axis=(1, 2))
