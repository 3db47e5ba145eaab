"""A plan flown from end to end, and the verdict on that flight."""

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
from perilune.targeting.constraints import RADIUS_KM, Body, about
from perilune.targeting.optimiser import Solved
from perilune.targeting.problem import Problem, states_on
from perilune.targeting.solver import Stop

LEAD_S = 600.0  # of coast before a first burn and after a last, so that every burn is a join

BODIES: tuple[Body, ...] = ("moon", "earth")
_TOLERANCE = 1e-13
_MET, _MET_KM, _MET_KM_S, _MET_S = 1e-5, 0.01, 1e-6, 0.01


@dataclass(frozen=True, eq=False)
class Solution:
    """One flight, with a segment between burns. All that it says was measured on that flight.

    states: at each node, after its burn.
    failure: which constraints the flight misses, if any; it is then the best attempt.
    optimal: it meets the constraints, and is a first-order optimum for the burns that it makes: its
        `kkt_residual` is at most 0.001. Another guess may still be cheaper.
    binding: the limits that hold the cost up, the dearest first.
    stop_reason: why the optimiser stopped: "first-order optimum", "no further progress",
        "trust region collapsed", "iteration limit" or "constraints not met".
    kkt_residual: the gradient of the Lagrangian, or the complementarity if that is larger, in scaled
        unknowns and as a share of the largest burn. It is NaN if the constraints are not met.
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
        return self.failure is None

    def _failed(self, failure: str) -> "Solution":
        """The same flight as a best attempt, of which nothing more is claimed."""
        return replace(
            self,
            failure=failure,
            optimal=False,
            binding=(),
            stop_reason=Stop.INFEASIBLE.value,
            kkt_residual=math.nan,
        )


def propagate_plan(problem: Problem, plan: Solved) -> Solution:
    """Each burn is aimed afresh, from where the flight really is, at the place of the next one."""
    nodes, model = problem.nodes, problem.model
    times, before, after = _on_whole_milliseconds(problem, plan)
    burning = [node.burn and bool(plan.burning[0, i]) for i, node in enumerate(nodes)]
    stops = [i for i in range(len(nodes)) if burning[i] or i in (0, len(nodes) - 1)]
    coasts: list[BatchResult] = []
    for first, last in pairwise(stops):
        free = burning[first] or not nodes[first].leaves
        start = np.append(before[first, :3], (after if free else before)[first, 3:])
        aim = before[last, :3] if free and plan.feasible[0] else None
        after[first], coast = _coast(problem, times[first], start, times[last], aim)
        before[first + 1 : last + 1] = coast.arc(0)(times[first + 1 : last + 1])
        after[first + 1 : last] = before[first + 1 : last]
        coasts.append(coast)
    after[-1] = np.append(before[-1, :3], (after if burning[-1] else before)[-1, 3:])
    if not burning[0]:
        before[0] = after[0]
    dv = 1e3 * (after - before)[:, 3:]
    lowest = {body: _lowest_km(problem, body, coasts, times, after) for body in BODIES}
    missed = _missed(problem, plan, times, before, after)
    for body, floor in problem.floors_km.items():
        held = slice(int(body in problem.low_start), len(nodes) - (body in problem.low_end))
        if (below := floor - _lowest_km(problem, body, coasts, times[held], after[held])) > 0.0:
            missed.append(f"the least altitude above the {body.title()}, by {below:.4g} km")
    segments: list[Segment] = [coast.arc(0) for coast in coasts]
    if burning[0]:
        segments.insert(0, _lead(problem, times[0], before[0], -LEAD_S))
    if burning[-1]:
        segments.append(_lead(problem, times[-1], after[-1], LEAD_S))
    burns = tuple(Burn(Epoch(times[i]), tuple(dv[i].tolist())) for i in np.flatnonzero(burning))
    flight = Solution(
        Trajectory(tuple(segments), model.ephemeris, _burns=burns),
        burns,
        tuple(State(Epoch(time), state) for time, state in zip(times, after, strict=True)),
        float(norm(dv).sum()),
        float(times[-1] - times[0]) / DAY_S,
        {str(body): km for body, km in lowest.items()},
        None,
        bool(plan.optimal[0]),
        plan.binding[0] if plan.feasible[0] else (),
        str(plan.stop_reason[0]),
        float(plan.kkt_residual[0]),
    )
    return flight._failed(f"it misses {', and '.join(missed)}") if missed else flight


def first_converged(problem: Problem, plans: Solved) -> tuple[Solved, Solution]:
    """Of ranked plans, the cheapest whose flight meets the constraints; or else the best attempt."""
    first = propagate_plan(problem, plans.take([0]))
    for row in np.flatnonzero(plans.feasible)[1:5] if first.failure else ():
        if (other := propagate_plan(problem, plans.take([row]))).converged:
            return plans.take([row]), other
    return plans.take([0]), first


def _on_whole_milliseconds(problem: Problem, plan: Solved) -> tuple[Floats, Floats, Floats]:
    """So that the epochs which are printed are the ones that are flown."""
    exact = plan.times[0]
    times = np.where(plan.earliest[0] == plan.latest[0], exact, np.round(exact, 3))
    times = np.maximum.accumulate(times - np.arange(len(times))) + np.arange(len(times))
    shift = np.clip(times - exact, -1e-3, 1e-3)[:, None]
    before, after = (
        states + state_rates(problem.model, states, exact) * shift
        for states in (plan.before[0], plan.after[0])
    )
    if path := problem.nodes[0].leaves:
        before[0] = states_on(path, times[:1])[0]
    if path := problem.nodes[-1].joins:
        after[-1] = states_on(path, times[-1:])[0]
        before[-1, :3] = after[-1, :3]
    return times, before, after


def _coast(
    problem: Problem, start: float, state: Floats, stop: float, aim: Floats | None
) -> tuple[Floats, BatchResult]:
    """The state that is flown, and its flight."""
    best: tuple[float, Floats, BatchResult] | None = None
    for _ in range(8):
        flown = propagate_batch(
            problem.model,
            state,
            stop - start,
            start_times=start,
            events=[Periapsis(body=body) for body in BODIES],
            stm=(3, 4, 5),
            dense=True,
            impacts=False,
            tolerance=_TOLERANCE,
            max_steps=200_000,
            workers=1,
        )
        if flown.status[0] != Status.COMPLETED:
            break
        miss = np.zeros(3) if aim is None else aim - flown.states[0, :3]
        if best is None or norm(miss) < best[0]:
            best = float(norm(miss)), state, flown
        if norm(miss) < 1e-5:
            break
        # After half a turn or a whole one, some misses would need a large burn, and are left.
        ways, seconds, burns = np.linalg.svd(flown.stm[0, :3])
        shares = np.where(seconds > min(300.0, 0.05 * (stop - start)), miss @ ways / seconds, 0.0)
        state = state + np.append(np.zeros(3), shares @ burns)
    if best is None:
        raise ComputationError(f"the best attempt {Status(flown.status[0]).message}")
    return best[1:]


def _lead(problem: Problem, time: float, state: Floats, seconds: float) -> Segment:
    return propagate_batch(
        problem.model, state, seconds, start_times=time, dense=True, impacts=False, workers=1
    ).arc(0)


def _lowest_km(
    problem: Problem, body: Body, coasts: list[BatchResult], times: Floats, states: Floats
) -> float:
    """Of these states, and of the coasts' periapses at the body."""
    for coast in coasts:
        own = coast.hits.event == BODIES.index(body)
        times = np.append(times, coast.hits.times[own])
        states = np.vstack([states, coast.hits.states[own]])
    radii = norm(about(body, times, states, problem.model.ephemeris)[:, :3])
    return float(radii.min(initial=np.inf)) - RADIUS_KM[body]


def _missed(
    problem: Problem,
    plan: Solved,
    times: Floats,
    before: Floats,
    after: Floats,
) -> list[str]:
    missed = []
    for i, node in enumerate(problem.nodes):
        name = problem.name_of(i)
        for limit in node.constraints:
            state = (before if limit.before else after)[i : i + 1]
            values, equal = limit._rows(times[i : i + 1], state, problem.model.ephemeris)
            if not (worst := (np.abs(values) if equal else -values).max(initial=0.0)) <= _MET:
                missed.append(f"{limit._name} at {name}{limit._by(worst)}")
        if not plan.earliest[0, i] - _MET_S <= times[i] <= plan.latest[0, i] + _MET_S:
            missed.append(f"the epochs allowed for {name}")
        least, most = (days * DAY_S for days in node.coast_days)
        if i and not least - _MET_S <= times[i] - times[i - 1] <= most + _MET_S:
            missed.append(f"the length of the coast to {name}")
    if path := problem.nodes[-1].joins:
        km, km_s = norm((after[-1] - states_on(path, times[-1:])[0]).reshape(2, 3))
        if not (km <= _MET_KM and km_s <= _MET_KM_S):
            missed.append(f"the trajectory to be joined, by {km:.4g} km and {km_s * 1e3:.3g} m/s")
    least, most = plan.flight_s[0]
    if (beyond := max(least - (flight := times[-1] - times[0]), flight - most)) > _MET_S:
        missed.append(f"the limit on the flight time, by {beyond / DAY_S:.3g} days")
    return missed
