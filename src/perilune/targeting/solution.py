"""Propagates an optimised plan from end to end, and verifies the constraints on that trajectory.

A plan is one candidate trajectory, given by its epoch and its states at each node, which is a point where
a burn or a constraint may apply. The coasts between the nodes join only to the optimiser's tolerance.
What a user gets is therefore propagated forwards in one piece, and each burn is retargeted from the state
that this propagation reaches. An altitude floor is the minimum altitude allowed above a body.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import ComputationError
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.burn import Burn
from perilune.propagation.events import Periapsis
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.targeting.constraints import RADIUS_KM, Body, relative_to
from perilune.targeting.optimiser import OptimisedPlans
from perilune.targeting.problem import TargetingProblem, states_on
from perilune.targeting.solver import Stop

# A coast this long is added before a burn at the first node and after one at the last, so that every
# burn lies between two segments of an exported file.
END_COAST_S = 600.0
MAX_PLANS_VERIFIED = 5  # bounds the time that is spent on plans which fail their verification
BODIES: tuple[Body, ...] = ("moon", "earth")

_INTEGRATOR_TOLERANCE = 1e-13  # tighter than the optimiser's, since users get this trajectory
_MAX_INTEGRATION_STEPS = 200_000  # only a guard against a propagation that never ends

# What a converged solution is verified to.
_SCALED_TOLERANCE = 1e-5  # of a node's constraint: about 20 m of altitude at the Moon, or 0.0006°
_JOIN_TOLERANCE_KM = 0.01  # of the position on a trajectory that is joined
_JOIN_TOLERANCE_KM_S = 1e-6  # of the velocity there
_TIME_TOLERANCE_S = 0.01  # allows for the rounding of epochs to milliseconds

# The retargeting of a burn.
_MAX_RETARGETING_STEPS = 8  # Newton's method starts so near that more would only chase noise
_RETARGETING_TOLERANCE_KM = 1e-5  # far inside the tolerance of a join
# A singular value of ∂r/∂v is ignored if it is below both of these. After half a revolution or a whole
# one, a small miss in that direction would need a large burn.
_MIN_SINGULAR_VALUE_S = 300.0
_MIN_SINGULAR_VALUE_SHARE = 0.05  # of the coast's duration


@dataclass(frozen=True, eq=False)
class Solution:
    """The trajectory that `target` finds. Check `converged` before you use it.

    The burns, states and altitudes are measured on that trajectory, propagated from end to end.

    Attributes
    ----------
    trajectory
        The trajectory, with one segment for each coast between burns. If the first or the last node has
        a burn, it extends ten minutes beyond that node.
    burns
        The impulses in order of time, with their Δv in m/s along the J2000 axes.
    states
        The Moon-centred J2000 state at each node, after its burn.
    total_dv_m_s
        The sum of the burns' magnitudes, in m/s. It leaves out any `Node.cost`.
    flight_days
        The time from the first node to the last, in days.
    min_altitude_km
        The minimum altitude between those nodes above the spheres of the "moon" and the "earth", in km.
    failure
        The constraints that the trajectory violates, or None. If there are any, it is the best attempt.
    optimal
        Whether the trajectory meets the constraints and is a first-order optimum for the burns that it
        makes, with a `kkt_residual` of at most 0.001. Another guess may still lead to a cheaper one.
    binding
        The names of the active inequality constraints, with the largest Lagrange multiplier first.
        Relaxing one of them lowers the cost.
    stop_reason
        Why the optimiser stopped: "first-order optimum", "no further progress", "trust region
        collapsed", "iteration limit" or "constraints not met".
    kkt_residual
        The residual of the Karush-Kuhn-Tucker conditions: the norm of the Lagrangian's gradient, or the
        complementarity if that is larger. The unknowns are scaled, and the cost is in units of the
        largest burn. It is NaN if the constraints are not met.
    """

    trajectory: Trajectory = field(repr=False)
    burns: tuple[Burn, ...] = field(repr=False)
    states: tuple[State, ...] = field(repr=False)
    total_dv_m_s: float
    flight_days: float
    min_altitude_km: dict[str, float]
    failure: str | None
    optimal: bool
    binding: tuple[str, ...]
    stop_reason: str = ""
    kkt_residual: float = math.nan

    @property
    def converged(self) -> bool:
        """Whether the trajectory meets every constraint. If it does not, `failure` says which."""
        return self.failure is None

    def _failed(self, failure: str) -> "Solution":
        """The same trajectory marked as a failed attempt, with no claim to be optimal."""
        return replace(
            self,
            failure=failure,
            optimal=False,
            binding=(),
            stop_reason=Stop.INFEASIBLE.value,
            kkt_residual=math.nan,
        )


def propagate_plan(problem: TargetingProblem, plan: OptimisedPlans) -> Solution:
    """Propagate a batch of one plan forwards in one piece, and verify its constraints.

    Each burn of a feasible plan is retargeted to the planned position of the next burn or the last node.
    """
    nodes, model = problem.nodes, problem.model
    times, before, after = _on_whole_milliseconds(problem, plan)
    burning = [node.burn and bool(plan.burning[0, i]) for i, node in enumerate(nodes)]
    coast_ends = [i for i in range(len(nodes)) if burning[i] or i in (0, len(nodes) - 1)]
    coasts: list[BatchResult] = []
    for first, last in pairwise(coast_ends):
        velocity_is_free = burning[first] or not nodes[first].leaves
        start = np.append(before[first, :3], (after if velocity_is_free else before)[first, 3:])
        aim = before[last, :3] if velocity_is_free and plan.feasible[0] else None
        after[first], coast = _retargeted_coast(problem, times[first], start, times[last], aim)
        before[first + 1 : last + 1] = coast.arc(0)(times[first + 1 : last + 1])
        after[first + 1 : last] = before[first + 1 : last]
        coasts.append(coast)
    after[-1] = np.append(before[-1, :3], (after if burning[-1] else before)[-1, 3:])
    if not burning[0]:
        before[0] = after[0]
    dv_m_s = 1e3 * (after - before)[:, 3:]
    lowest_km = {body: _min_altitude_km(problem, body, coasts, times, after) for body in BODIES}
    violations = _node_violations(problem, plan, times, before, after)
    violations += _floor_violations(problem, coasts, times, after)
    segments: list[Segment] = [coast.arc(0) for coast in coasts]
    if burning[0]:
        segments.insert(0, _end_coast(problem, times[0], before[0], -END_COAST_S))
    if burning[-1]:
        segments.append(_end_coast(problem, times[-1], after[-1], END_COAST_S))
    burns = tuple(Burn(Epoch(times[i]), tuple(dv_m_s[i].tolist())) for i in np.flatnonzero(burning))
    solution = Solution(
        trajectory=Trajectory(tuple(segments), model.ephemeris, _burns=burns),
        burns=burns,
        states=tuple(State(Epoch(time), state) for time, state in zip(times, after, strict=True)),
        total_dv_m_s=float(norm(dv_m_s).sum()),
        flight_days=float(times[-1] - times[0]) / DAY_S,
        min_altitude_km={str(body): km for body, km in lowest_km.items()},
        failure=None,
        optimal=bool(plan.optimal[0]),
        binding=plan.binding[0] if plan.feasible[0] else (),
        stop_reason=str(plan.stop_reason[0]),
        kkt_residual=float(plan.kkt_residual[0]),
    )
    if violations:
        return solution._failed(f"the trajectory misses {', and '.join(violations)}")
    return solution


def first_converged(
    problem: TargetingProblem, plans: OptimisedPlans
) -> tuple[OptimisedPlans, Solution]:
    """The first of the ranked plans that passes verification, as a batch of one, and its solution.

    At most `MAX_PLANS_VERIFIED` plans are tried. If none passes, the first plan is returned anyway, with
    its unconverged solution.
    """
    first = propagate_plan(problem, plans.take([0]))
    if first.failure:
        for row in np.flatnonzero(plans.feasible)[1:MAX_PLANS_VERIFIED]:
            other = propagate_plan(problem, plans.take([row]))
            if other.converged:
                return plans.take([row]), other
    return plans.take([0]), first


def _on_whole_milliseconds(
    problem: TargetingProblem, plan: OptimisedPlans
) -> tuple[Floats, Floats, Floats]:
    """The plan's epochs and states, with each free epoch rounded to the millisecond that is printed."""
    exact = plan.times[0]
    times = np.where(plan.earliest[0] == plan.latest[0], exact, np.round(exact, 3))
    # The epochs of an infeasible plan may be out of order, so they are put at least a second apart.
    times = np.maximum.accumulate(times - np.arange(len(times))) + np.arange(len(times))
    shift_s = np.clip(times - exact, -1e-3, 1e-3)[:, None]
    before, after = (
        states + state_rates(problem.model, states, exact) * shift_s
        for states in (plan.before[0], plan.after[0])
    )
    if path := problem.nodes[0].leaves:
        before[0] = states_on(path, times[:1])[0]
    if path := problem.nodes[-1].joins:
        after[-1] = states_on(path, times[-1:])[0]
        before[-1, :3] = after[-1, :3]
    return times, before, after


def _retargeted_coast(
    problem: TargetingProblem, start: float, state: Floats, stop: float, aim: Floats | None
) -> tuple[Floats, BatchResult]:
    """Correct the velocity at `start` so that the coast reaches the position `aim` at `stop`.

    This is single shooting: δv = (∂r/∂v)⁺ (aim - r), with the pseudo-inverse from a truncated SVD.
    Without an aim, the state is only propagated. Returns the best first state, and its coast.
    """
    best: tuple[float, Floats, BatchResult] | None = None
    for _ in range(_MAX_RETARGETING_STEPS):
        coast = propagate_batch(
            problem.model,
            state,
            stop - start,
            start_times=start,
            events=[Periapsis(body=body) for body in BODIES],
            stm=(3, 4, 5),
            dense=True,
            impacts=False,
            tolerance=_INTEGRATOR_TOLERANCE,
            max_steps=_MAX_INTEGRATION_STEPS,
            workers=1,
        )
        if coast.status[0] != Status.COMPLETED:
            break
        miss_km = np.zeros(3) if aim is None else aim - coast.states[0, :3]
        if best is None or norm(miss_km) < best[0]:
            best = float(norm(miss_km)), state, coast
        if norm(miss_km) < _RETARGETING_TOLERANCE_KM:
            break
        left, singular_s, right = np.linalg.svd(coast.stm[0, :3])
        cutoff_s = min(_MIN_SINGULAR_VALUE_S, _MIN_SINGULAR_VALUE_SHARE * (stop - start))
        components = np.where(singular_s > cutoff_s, miss_km @ left / singular_s, 0.0)
        state = state + np.append(np.zeros(3), components @ right)
    if best is None:
        raise ComputationError(f"the best attempt {Status(coast.status[0]).message}")
    return best[1:]


def _end_coast(problem: TargetingProblem, time: float, state: Floats, seconds: float) -> Segment:
    return propagate_batch(
        problem.model, state, seconds, start_times=time, dense=True, impacts=False, workers=1
    ).arc(0)


def _min_altitude_km(
    problem: TargetingProblem, body: Body, coasts: list[BatchResult], times: Floats, states: Floats
) -> float:
    """The minimum altitude above the body, over these states and the periapses of the coasts."""
    for coast in coasts:
        of_body = coast.hits.event == BODIES.index(body)
        times = np.append(times, coast.hits.times[of_body])
        states = np.vstack([states, coast.hits.states[of_body]])
    radii = norm(relative_to(body, times, states, problem.model.ephemeris)[:, :3])
    return float(radii.min(initial=np.inf)) - RADIUS_KM[body]


def _floor_violations(
    problem: TargetingProblem, coasts: list[BatchResult], times: Floats, states: Floats
) -> list[str]:
    """A phrase for each violated altitude floor. An end that the problem allows below it is exempt."""
    violations = []
    for body, floor_km in problem.floors_km.items():
        nodes = slice(int(body in problem.low_start), len(times) - (body in problem.low_end))
        below_km = floor_km - _min_altitude_km(problem, body, coasts, times[nodes], states[nodes])
        if below_km > 0.0:
            violations.append(
                f"the minimum altitude above the {body.title()}, by {below_km:.4g} km"
            )
    return violations


def _node_violations(
    problem: TargetingProblem, plan: OptimisedPlans, times: Floats, before: Floats, after: Floats
) -> list[str]:
    """A phrase for each constraint on the nodes' states or epochs that is violated."""
    violations = []
    for i, node in enumerate(problem.nodes):
        name = problem.name_of(i)
        for constraint in node.constraints:
            state = (before if constraint.before else after)[i : i + 1]
            residuals, is_equality = constraint._residuals(
                times[i : i + 1], state, problem.model.ephemeris
            )
            worst = (np.abs(residuals) if is_equality else -residuals).max(initial=0.0)
            if not worst <= _SCALED_TOLERANCE:
                amount = constraint._violation_text(worst)
                violations.append(f"{constraint._name} at {name}, by {amount}")
        if not _is_within(times[i], plan.earliest[0, i], plan.latest[0, i]):
            violations.append(f"the epochs allowed for {name}")
        min_s, max_s = (days * DAY_S for days in node.coast_days)
        if i and not _is_within(times[i] - times[i - 1], min_s, max_s):
            violations.append(f"the allowed length of the coast to {name}")
    if path := problem.nodes[-1].joins:
        km, km_s = norm((after[-1] - states_on(path, times[-1:])[0]).reshape(2, 3))
        if not (km <= _JOIN_TOLERANCE_KM and km_s <= _JOIN_TOLERANCE_KM_S):
            violations.append(f"the target trajectory, by {km:.4g} km and {km_s * 1e3:.3g} m/s")
    min_s, max_s = plan.flight_s[0]
    flight_s = times[-1] - times[0]
    excess_s = max(min_s - flight_s, flight_s - max_s)
    if excess_s > _TIME_TOLERANCE_S:
        violations.append(f"the limit on the flight time, by {excess_s / DAY_S:.3g} days")
    return violations


def _is_within(seconds: float, low_s: float, high_s: float) -> bool:
    return low_s - _TIME_TOLERANCE_S <= seconds <= high_s + _TIME_TOLERANCE_S
