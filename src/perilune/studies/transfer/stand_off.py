"""Where a rendezvous ends if it is not to touch its target."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, norm, rotate, transpose, unit
from perilune.environment.frames import vnb_axes
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.targeting.optimiser import Solved, polish
from perilune.targeting.problem import Problem
from perilune.targeting.solution import Solution, propagate_plan

BEHIND, _BELOW = np.array([-1.0, 0.0, 0.0]), np.array([0.0, -1.0, 0.0])


class _Beside(NamedTuple):
    target: Segment
    offset_vnb_km: Floats

    @property
    def knots(self) -> Floats:
        return self.target.knots

    def __call__(self, times: ArrayLike) -> Floats:
        states = np.array(self.target(times))
        states[..., :3] += rotate(transpose(vnb_axes(states)), self.offset_vnb_km)
        return states


def beside(target: Trajectory, offset_vnb_km: Floats) -> Trajectory:
    """Places along the axes of the target's inertial motion about the Moon, with its own velocity."""
    return replace(target, segments=tuple(_Beside(each, offset_vnb_km) for each in target.segments))


def passing_by(
    problem: Problem, plan: Solved, flight: Solution, target: Trajectory, distance_km: float
) -> tuple[Solved, Solution]:
    """Turn the stand-off until the approach is at right angles to it, as nearly behind as that allows.

    The vehicle then comes no nearer on its way in, and sails past if its last burn is missed.
    """
    for _ in range(4):
        there = target.states(plan.times[0, -1])
        if not norm(closing := plan.before[0, -1, 3:] - there[3:]) > 1e-9:
            break
        approach = unit(vnb_axes(there) @ closing)
        wish = BEHIND if abs(approach[0]) < 0.95 else _BELOW
        offset = distance_km * unit(wish - approach * (approach @ wish))
        last = replace(problem.nodes[-1], joins=beside(target, offset))
        problem = replace(problem, nodes=[*problem.nodes[:-1], last])
        if not (moved := polish(problem, plan, 1)).feasible[0]:
            break
        if (flown := propagate_plan(problem, moved)).converged:
            plan, flight = moved, flown
    return plan, flight
