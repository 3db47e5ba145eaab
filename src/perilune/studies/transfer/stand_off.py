"""Places the end of a rendezvous at a stand-off distance from the target spacecraft.

The offset is given along the target's velocity, normal and binormal (VNB) axes. A plan is the optimiser's
form of the transfer, with its epoch and states at each node.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, norm, rotate, transpose, unit
from perilune.environment.frames import vnb_axes
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.targeting.optimiser import OptimisedPlans, polish
from perilune.targeting.problem import TargetingProblem
from perilune.targeting.solution import Solution, propagate_plan

# Directions in the target's VNB axes, which are those of its inertial velocity about the Moon.
BEHIND = np.array([-1.0, 0.0, 0.0])
_ANTI_NORMAL = np.array([0.0, -1.0, 0.0])

_ITERATIONS = 4  # moving the offset changes the approach only a little, so a few are enough
_MIN_APPROACH_KM_S = 1e-9  # a slower approach has no meaningful direction
_MAX_ALONG_TRACK_COSINE = 0.95  # within 18° of the V axis, no perpendicular offset is really behind


class _OffsetSegment(NamedTuple):
    target: Segment
    offset_vnb_km: Floats

    @property
    def knots(self) -> Floats:
        return self.target.knots

    def __call__(self, times: ArrayLike) -> Floats:
        states = np.array(self.target(times))
        states[..., :3] += rotate(transpose(vnb_axes(states)), self.offset_vnb_km)
        return states


def offset_trajectory(target: Trajectory, offset_vnb_km: Floats) -> Trajectory:
    """The target's trajectory, displaced along its inertial VNB axes, with its velocity unchanged."""
    segments = tuple(_OffsetSegment(segment, offset_vnb_km) for segment in target.segments)
    return replace(target, segments=segments)


def with_perpendicular_offset(
    problem: TargetingProblem,
    plan: OptimisedPlans,
    solution: Solution,
    target: Trajectory,
    distance_km: float,
) -> tuple[OptimisedPlans, Solution]:
    """Optimise again with the offset perpendicular to the approach velocity, by fixed-point iteration.

    The stand-off point is then the closest approach, so the vehicle passes the target if it misses its
    last burn. Of the perpendicular directions, the one nearest to -V is taken, or the one nearest to -N
    if the approach is along V. Returns the last plan and solution that converged, or else the given ones.
    """
    for _ in range(_ITERATIONS):
        target_state = target.states(plan.times[0, -1])
        relative_velocity = plan.before[0, -1, 3:] - target_state[3:]
        if not norm(relative_velocity) > _MIN_APPROACH_KM_S:
            break
        approach = unit(vnb_axes(target_state) @ relative_velocity)
        preferred = BEHIND if abs(approach[0]) < _MAX_ALONG_TRACK_COSINE else _ANTI_NORMAL
        offset_km = distance_km * unit(preferred - approach * (approach @ preferred))
        arrival = replace(problem.nodes[-1], joins=offset_trajectory(target, offset_km))
        problem = replace(problem, nodes=[*problem.nodes[:-1], arrival])
        new_plan = polish(problem, plan, workers=1)
        if not new_plan.feasible[0]:
            break
        new_solution = propagate_plan(problem, new_plan)
        if new_solution.converged:
            plan, solution = new_plan, new_solution
    return plan, solution
