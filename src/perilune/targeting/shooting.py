"""Forward-backward multiple shooting: a targeting problem as a nonlinear program for `solver`.

A plan is one candidate trajectory of a batch. It consists of nodes, which may have burns and constraints,
and of the coasts between them. Each coast is propagated as two arcs, forwards from its first node and
backwards from its last, to a match point where the motion is slow. A close pass at either end thus does
not amplify the errors of the whole coast. The program is

    minimise    Σ √(|Δv|² + ε²) + the nodes' own costs
    subject to  x_forward - x_backward = 0 at each match point (the defects),
                the constraints of each node,
                ln(r_min / r_floor) ≥ 0 on each half of a coast, for each body with an altitude floor,
                the bounds on the epochs, on the length of each coast and on the flight time.

An altitude floor is the minimum altitude allowed above a body, and r_floor is its radius. Partials at a
node are central differences, and state transition matrices (STM) carry them along the coasts. All the
coasts of all the plans are propagated in one batch. States are Moon-centred J2000, in km and km/s.

Most arrays in this module are *augmented*: their last axis has the length 1 + unknowns, and holds a
value followed by its partials with respect to the unknowns.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.events import Periapsis
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.targeting.constraints import RADIUS_KM, Body, relative_to
from perilune.targeting.coordinates import (
    MIN_TIME_SCALE_S,
    NodeCoordinates,
    about_central_body,
    time_scale_s,
)
from perilune.targeting.problem import SHORTEST_COAST_S, Plans, TargetingProblem
from perilune.targeting.solver import Iterate

# ε as a share of the plan's largest burn. It makes |Δv| differentiable where a burn vanishes.
COST_SMOOTHING = 1e-3
MIN_BURN_SCALE_KM_S = 1e-3  # scales the burns of a guess that has none yet
MAX_FLIGHT_TIME_NAME = "the longest flight time"  # the name of that bound in `Solution.binding`

_DIFFERENCE_STEP = 1e-4  # in the scaled unknowns; it balances truncation against rounding error
# The candidates for the match point, as fractions of a coast. Those near the middle are preferred.
_MATCH_FRACTIONS = np.array([0.5, 0.35, 0.65, 0.2, 0.8])
_MATCH_SEARCH_TOLERANCE = 1e-7  # of the integrator; the choice needs only a rough trajectory
_MAX_INTEGRATION_STEPS = 4000  # stops a trial step that falls into a tight orbit
_MAX_SERIAL_ARCS = 64  # a batch this small is not worth sharing between threads
_MAX_DEFECT_SCALE_KM = 1e6  # keeps the defect of a guess that escapes from being scaled away
# Periapses are located within the larger of these two radii. Higher ones are far from the floor.
_PERIAPSIS_SEARCH_BODY_RADII = 8.0
_PERIAPSIS_SEARCH_FLOOR_RADII = 2.0
# The bounds are tightened by these margins, so that the solution still meets them when it is finally
# propagated from end to end.
_TIME_MARGIN_S = 0.005
_ALTITUDE_MARGIN_KM = 0.005
_MIN_TIGHTENED_RANGE_S = 4.0 * _TIME_MARGIN_S  # the margins would leave little of a narrower range
# The least sine of the flight path angle at an end below the floor, so that the end is no periapsis.
_MIN_CLIMB_SINE = 1e-4
_MAX_SLACK_DAYS = 1e6  # stands for the infinite slack of a plan that lacks a bound


class _ConstraintBlock(NamedTuple):
    """Scaled constraints that share one name in messages. They are c = 0, or else c ≥ 0."""

    name: str
    is_equality: bool
    values: Floats  # (plans, constraints, 1 + unknowns)


@dataclass(eq=False)
class MultipleShooting:
    """The nonlinear program of each plan of a batch, in unknowns that are zero at that plan."""

    problem: TargetingProblem
    plans: Plans
    tolerance: float  # of the integrator
    workers: int | None = None
    min_burn_scale_km_s: float = MIN_BURN_SCALE_KM_S

    def __post_init__(self) -> None:
        largest_burn_km_s = self.plans.dv_m_s.max(axis=1) / 1e3
        self._burn_scale_km_s = np.maximum(largest_burn_km_s, self.min_burn_scale_km_s)
        self._nodes = [
            NodeCoordinates.of(node, number, self.plans, self.problem.model, self._burn_scale_km_s)
            for number, node in enumerate(self.problem.nodes)
        ]
        edges = np.cumsum([0] + [node.size for node in self._nodes])
        self._columns = [slice(a, b) for a, b in pairwise(edges)]  # each node's part of z
        self.size = int(edges[-1])
        self._match_fractions, self._defect_scales = self._choose_match_points()
        self.constraint_names: list[str] = []  # set by each evaluation

    def plans_at(self, z: Floats) -> Plans:
        """The plans for the unknowns z, (plans, size)."""
        rows = np.arange(len(z))
        parts = [node(rows, z[:, c]) for node, c in zip(self._nodes, self._columns, strict=True)]
        times, before, after = (np.stack(part, axis=1) for part in zip(*parts, strict=True))
        return replace(self.plans, times=times, before=before, after=after)

    def __call__(self, plans: Ints, z: Floats) -> list[Iterate]:
        """The cost, the constraints and their partials, for these rows of the batch at z."""
        with np.errstate(all="ignore"):
            parts = [self._evaluate_node(number, plans, z) for number in range(len(self._nodes))]
            nodes = np.stack([values for values, _ in parts], axis=1)
            times, before, after = nodes[:, :, 0], nodes[:, :, 1:7], nodes[:, :, 7:13]
            blocks = [block for _, node_blocks in parts for block in node_blocks]
            blocks += self._coast_constraints(plans, times, before, after)
            blocks += self._time_constraints(plans, times)
            cost = self._cost(plans, (after - before)[:, :, 3:], nodes[:, :, 13])
        blocks.sort(key=lambda block: not block.is_equality)
        self.constraint_names = [
            block.name for block in blocks for _ in range(block.values.shape[1])
        ]
        equalities = sum(block.values.shape[1] for block in blocks if block.is_equality)
        constraints = np.concatenate([block.values for block in blocks], axis=1)
        return [
            Iterate(
                z=z[i],
                cost=cost[i, 0],
                gradient=cost[i, 1:],
                constraints=constraints[i, :, 0],
                jacobian=constraints[i, :, 1:],
                equalities=equalities,
            )
            for i in range(len(z))
        ]

    def _evaluate_node(
        self, number: int, plans: Ints, z: Floats
    ) -> tuple[Floats, list[_ConstraintBlock]]:
        """A node's values, (plans, 14, 1 + unknowns), and its constraints. Nothing is propagated.

        The 14 values are the epoch, the states before and after the burn, and the node's cost in km/s.
        """
        coordinates, columns = self._nodes[number], self._columns[number]
        node, size = coordinates.node, coordinates.size
        offsets = _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        perturbed = (z[:, None, columns] + offsets).reshape(-1, size)
        times, before, after = coordinates(np.repeat(plans, len(offsets)), perturbed)

        def with_partials(values: Floats) -> Floats:
            values = values.reshape(len(plans), len(offsets), -1).transpose(0, 2, 1)
            augmented = np.zeros((*values.shape[:2], 1 + self.size))
            augmented[..., 0] = values[..., 0]
            change = values[..., 1 : 1 + size] - values[..., 1 + size :]
            augmented[..., 1:][..., columns] = change / (2.0 * _DIFFERENCE_STEP)
            return augmented

        blocks = []
        for constraint in node.constraints:
            per_plan = constraint._of_plans(np.repeat(plans, len(offsets)))
            states = before if constraint.before else after
            residuals, is_equality = per_plan._residuals(times, states, coordinates.ephemeris)
            name = f"{constraint._name} at {self.problem.name_of(number)}"
            blocks.append(_ConstraintBlock(name, is_equality, with_partials(residuals)))
        cost = node.cost(times, after) / 1e3 if node.cost else 0.0 * times
        return with_partials(np.column_stack([times, before, after, cost])), blocks

    def _cost(self, plans: Ints, dv: Floats, node_costs: Floats) -> Floats:
        """The smoothed total Δv plus the nodes' costs, augmented, in units of the burn scale."""
        scale = self._burn_scale_km_s[plans, None]
        magnitude = np.hypot(norm(dv[..., 0]), COST_SMOOTHING * scale)
        augmented = np.einsum("pni,pniz->pnz", dv[..., 0] / magnitude[..., None], dv)
        augmented[..., 0] = magnitude
        return (augmented + node_costs).sum(axis=1) / scale

    def _arc_starts(self, times: Floats, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The first epochs and states of the forward and backward arcs, as (plans, coasts, 2, ...)."""
        return (
            np.stack([times[:, :-1], times[:, 1:]], axis=2),
            np.stack([after[:, :-1], before[:, 1:]], axis=2),
        )

    def _propagate(
        self, starts: Floats, states: Floats, stops: Floats, *, partials: bool
    ) -> BatchResult:
        """Propagate the arcs: with their STMs and periapses if `partials`, or else only roughly."""
        periapses = [
            Periapsis(self._periapsis_search_km(body), body=body) for body in self.problem.floors_km
        ]
        return propagate_batch(
            self.problem.model,
            states.reshape(-1, 6),
            (stops - starts).ravel(),
            start_times=np.broadcast_to(starts, stops.shape).ravel(),
            events=periapses if partials else [],
            stm=partials,
            impacts=False,
            tolerance=self.tolerance if partials else _MATCH_SEARCH_TOLERANCE,
            max_steps=_MAX_INTEGRATION_STEPS,
            workers=self.workers if starts.size > _MAX_SERIAL_ARCS else 1,
        )

    def _choose_match_points(self) -> tuple[Floats, Floats]:
        """The match point of each coast, where the local time scale r / v of the guess is long.

        Returns the fraction of each coast that is propagated forwards, (plans, coasts), and the units of
        its defect in km and km/s, (plans, coasts, 6).
        """
        plans, ephemeris = self.plans, self.problem.model.ephemeris
        starts, states = self._arc_starts(plans.times, plans.before, plans.after)
        fractions = _MATCH_FRACTIONS[:, None, None, None]
        # The last term broadcasts the epochs to (candidates, plans, coasts, 2).
        stops = starts[..., :1] + np.diff(starts) * fractions + 0.0 * starts
        states = np.broadcast_to(states, (*stops.shape, 6))
        arcs = self._propagate(starts, states, stops, partials=False)
        central_states, gm = about_central_body(arcs.times, arcs.states, ephemeris)
        scale_s = time_scale_s(central_states, gm).reshape(stops.shape).min(axis=-1)
        radius = norm(central_states[:, :3]).reshape(stops.shape).min(axis=-1)
        failed = (arcs.status != Status.COMPLETED.value).reshape(stops.shape).any(axis=-1)
        scale_s[failed] = 1.0  # Any candidate that can be reached beats this.
        centrality = 1.0 - np.abs(_MATCH_FRACTIONS - 0.5)
        best = np.argmax(scale_s * centrality[:, None, None], axis=0)[None]
        radius, scale_s = (np.take_along_axis(a, best, 0)[0] for a in (radius, scale_s))
        radius = np.clip(np.nan_to_num(radius), RADIUS_KM["moon"], _MAX_DEFECT_SCALE_KM)
        scale_s = np.minimum(np.nan_to_num(scale_s), np.diff(plans.times))
        scale_s = np.clip(scale_s, MIN_TIME_SCALE_S, None)
        return _MATCH_FRACTIONS[best[0]], np.repeat(np.stack([radius, radius / scale_s], -1), 3, -1)

    def _coast_constraints(
        self, plans: Ints, times: Floats, before: Floats, after: Floats
    ) -> list[_ConstraintBlock]:
        """The defects at the match points, and the altitude floors.

        An arc from (t₀, x₀) to t₁ has the partials dx₁ = Φ (dx₀ - ẋ₀ dt₀) + ẋ₁ dt₁, where Φ is its STM.
        """
        starts, states = self._arc_starts(times, before, after)
        fractions = self._match_fractions[plans, :, None, None]
        stops = starts[:, :, :1] + fractions * np.diff(starts, axis=2)
        stops = np.broadcast_to(stops, starts.shape)
        shape = (*starts.shape[:3], 6)
        arcs = self._propagate(starts[..., 0], states[..., 0], stops[..., 0], partials=True)
        start_rates = arcs._outcome.start_rates.reshape(shape)
        end_rates = state_rates(self.problem.model, arcs.states, arcs.times).reshape(shape)
        variations = states - start_rates[..., None] * starts[..., None, :]  # dx₀ - ẋ₀ dt₀
        ends = arcs.stm.reshape(*shape, 6) @ variations + end_rates[..., None] * stops[..., None, :]
        failed = arcs.status[:, None] != Status.COMPLETED.value
        ends[..., 0] = np.where(failed, np.nan, arcs.states).reshape(shape)
        defects = (ends[:, :, 0] - ends[:, :, 1]) / self._defect_scales[plans, :, :, None]
        blocks = [
            _ConstraintBlock(f"the coast to {self.problem.name_of(i + 1)}", True, defects[:, i])
            for i in range(defects.shape[1])
        ]
        by_arc = [a.reshape(len(arcs.status), *a.shape[3:]) for a in (starts, states, variations)]
        block_shape = (len(plans), -1, 1 + self.size)
        for event, body in enumerate(self.problem.floors_km):
            low_end_signs = np.zeros(starts.shape[:3])
            low_end_signs[:, 0, 0] = body in self.problem.low_start
            low_end_signs[:, -1, 1] = -float(body in self.problem.low_end)
            name = floor_name(body)
            clearance = self._floor_clearance(body, event, arcs, low_end_signs.ravel(), *by_arc)
            blocks.append(_ConstraintBlock(name, False, clearance.reshape(block_shape)))
            low = low_end_signs != 0.0
            if low.any():
                climbs = self._above_or_climbing(body, starts[low], states[low], low_end_signs[low])
                blocks.append(_ConstraintBlock(name, False, climbs.reshape(block_shape)))
        return blocks

    def _floor_radius_km(self, body: Body) -> float:
        return RADIUS_KM[body] + self.problem.floors_km[body] + _ALTITUDE_MARGIN_KM

    def _periapsis_search_km(self, body: Body) -> float:
        return max(
            _PERIAPSIS_SEARCH_BODY_RADII * RADIUS_KM[body],
            _PERIAPSIS_SEARCH_FLOOR_RADII * self._floor_radius_km(body),
        )

    def _above_or_climbing(
        self, body: Body, times: Floats, states: Floats, signs: Floats
    ) -> Floats:
        """The constraint max(ln(r / r_floor), ±sin γ) ≥ 0, at an end that may lie below the floor.

        γ is the flight path angle. The sign is 1 at a first node, from which the spacecraft must climb,
        and -1 at a last node, to which it must descend. Times, states and the result are augmented.
        """
        stencil = times[:, 0] + np.array([[-1.0], [0.0], [1.0]])  # for the rate of the body's state
        earlier, center, later = frames.center_state(body, stencil, self.problem.model.ephemeris)
        relative = states[..., 0] - center
        partials = states - (later - earlier)[..., None] / 2.0 * times[:, None]
        radius, speed = norm(relative[:, :3])[:, None], norm(relative[:, 3:])[:, None]
        up, along = relative[:, :3] / radius, relative[:, 3:] / speed
        height = np.einsum("pi,piz->pz", up / radius, partials[:, :3])
        height[:, :1] = np.log(radius / self._floor_radius_km(body))
        sine = dot(up, along)[:, None]
        sine_gradient = np.hstack([(along - sine * up) / radius, (up - sine * along) / speed])
        climb = signs[:, None] * np.einsum("pi,piz->pz", sine_gradient, partials)
        climb[:, :1] = signs[:, None] * sine - _MIN_CLIMB_SINE
        return np.where(height[:, :1] > climb[:, :1], height, climb)

    def _floor_clearance(
        self,
        body: Body,
        event: int,
        arcs: BatchResult,
        low_end_signs: Floats,
        starts: Floats,
        states: Floats,
        variations: Floats,
    ) -> Floats:
        """ln(r_min / r_floor) of each arc, augmented, where r_min is over its start and its periapses.

        Where `low_end_signs` is not zero, the arc starts at an end that may lie below the floor. That
        start is left to `_above_or_climbing`. So is the first periapsis, if the arc starts below the
        floor and descends. `event` is the index of the body's periapsis event in `arcs`. `starts`,
        `states` and `variations` are each arc's augmented t₀, x₀ and dx₀ - ẋ₀ dt₀.
        """
        hits, count, ephemeris = arcs.hits, len(starts), self.problem.model.ephemeris
        # The candidates for the lowest point are the start of each arc, and then the periapses.
        of_body = hits.event == event
        arc = np.append(np.arange(count), hits.case[of_body])
        times = np.append(starts[:, 0], hits.times[of_body])
        candidates = np.vstack([states[..., 0], hits.states[of_body]])
        relative = relative_to(body, times, candidates, ephemeris)
        identities = np.broadcast_to(np.eye(3, 6), (count, 3, 6))
        position_stms = np.vstack([identities, hits.stm[of_body, :3]])
        radii = norm(relative[:, :3])
        descending = low_end_signs * dot(relative[:count, :3], relative[:count, 3:]) < 0.0
        diving = descending & (radii[:count] < self._floor_radius_km(body))
        first_periapses = count + np.unique(arc[count:], return_index=True)[1]
        radii[np.flatnonzero(low_end_signs)] = np.inf
        radii[first_periapses[diving[arc[first_periapses]]]] = np.inf
        order = np.lexsort((radii, arc))
        lowest = order[np.searchsorted(arc[order], np.arange(count))]
        radius, up = norm(relative[lowest, :3]), unit(relative[lowest, :3])
        clearance = (up[:, None] @ position_stms[lowest] @ variations)[:, 0]
        clearance += dot(up, relative[lowest, 3:])[:, None] * starts  # This is zero at a periapsis.
        clearance /= radius[:, None]
        clearance[:, 0] = np.log(radius / self._floor_radius_km(body))
        # An arc with no candidate left gets the value 1 and no partials, so its constraint holds.
        clearance[np.isinf(radii[lowest])] = np.eye(1, clearance.shape[1])
        return clearance

    def _time_constraints(self, plans: Ints, times: Floats) -> list[_ConstraintBlock]:
        """The slack, in days, of each bound on the flight time, on an epoch or on a coast's length."""
        guesses = self.plans.take(plans)
        flight_time = times[:, -1] - times[:, 0]
        shortest, longest = _tightened(guesses.flight_s[:, 0], guesses.flight_s[:, 1])
        earliest, latest = _tightened(guesses.earliest, guesses.latest)
        # Each entry is a name, augmented seconds, their bound, and 1 for a lower bound or -1 for an upper.
        bounds = [
            ("the shortest flight time", flight_time, shortest, 1.0),
            (MAX_FLIGHT_TIME_NAME, flight_time, longest, -1.0),
        ]
        for i, node in enumerate(self.problem.nodes):
            name = self.problem.name_of(i)
            if np.isfinite(self.plans.earliest[:, i]).any():
                bounds.append((f"the earliest epoch of {name}", times[:, i], earliest[:, i], 1.0))
            if np.isfinite(self.plans.latest[:, i]).any():
                bounds.append((f"the latest epoch of {name}", times[:, i], latest[:, i], -1.0))
            if i:
                coast = times[:, i] - times[:, i - 1]
                allowed_s = np.maximum(np.multiply(node.coast_days, DAY_S), SHORTEST_COAST_S)
                min_s, max_s = _tightened(allowed_s[:1], allowed_s[1:])
                bounds.append((f"the shortest coast to {name}", coast, min_s, 1.0))
                if np.isfinite(max_s[0]):
                    bounds.append((f"the longest coast to {name}", coast, max_s, -1.0))
        blocks = []
        for name, seconds, bound, sign in bounds:
            slack = sign * seconds / DAY_S * np.isfinite(bound)[:, None]
            slack[:, 0] = np.minimum(sign * (seconds[:, 0] - bound) / DAY_S, _MAX_SLACK_DAYS)
            blocks.append(_ConstraintBlock(name, False, slack[:, None]))
        return blocks


def floor_name(body: Body) -> str:
    """The name of a body's altitude floor in `Solution.binding`."""
    return f"the least altitude above the {body.title()}"


def _tightened(low_s: Floats, high_s: Floats) -> tuple[Floats, Floats]:
    """The bounds moved inwards by the time margin, unless their range is too narrow for it."""
    margin_s = _TIME_MARGIN_S * (high_s - low_s > _MIN_TIGHTENED_RANGE_S)
    return low_s + margin_s, high_s - margin_s
