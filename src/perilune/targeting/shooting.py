"""The cost and the constraints of many plans, with their derivatives, from one batch of flights.

Each coast is flown forwards from its first node and backwards from its last, to meet where the motion
is slow. So no error is ever carried through a close pass at either end.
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
from perilune.targeting.constraints import RADIUS_KM, Body, about
from perilune.targeting.coordinates import Coordinates, nearer_body, time_scale_s
from perilune.targeting.problem import SHORTEST_COAST_S, Plans, Problem
from perilune.targeting.solver import Point

ROUNDED = 1e-3  # of a plan's largest burn: the corner of the cost at no burn is rounded over this

_NUDGE = 1e-4
_SHARES = np.array([0.5, 0.35, 0.65, 0.2, 0.8])  # of a coast, at which its halves may meet
_MOST_STEPS = 4000
_FARTHEST_KM = 1e6
_MARGIN_S, _MARGIN_KM = 0.005, 0.005  # inside the limits, so that the flown plan keeps them too
_LEAST_CLIMB = 1e-4  # the sine of the flight path angle with which a low end is left or reached


class _Rows(NamedTuple):
    name: str
    equal: bool
    values: Floats  # (plans, rows, 1 + unknowns): each value, then its derivatives


@dataclass(eq=False)
class Shooting:
    problem: Problem
    plans: Plans
    tolerance: float
    workers: int | None = None
    least_burn_km_s: float = 1e-3

    def __post_init__(self) -> None:
        nodes, model = self.problem.nodes, self.problem.model
        self._scale_km_s = np.maximum(self.plans.dv_m_s.max(axis=1) / 1e3, self.least_burn_km_s)
        self._nodes = [
            Coordinates.of(n, i, self.plans, model, self._scale_km_s) for i, n in enumerate(nodes)
        ]
        edges = np.cumsum([0] + [node.size for node in self._nodes])
        self._columns = [slice(a, b) for a, b in pairwise(edges)]
        self.size = int(edges[-1])
        self._shares, self._gap_scales = self._meeting_points()
        self.names: list[str] = []

    def plans_at(self, z: Floats) -> Plans:
        every = np.arange(len(z))
        parts = [node(every, z[:, c]) for node, c in zip(self._nodes, self._columns, strict=True)]
        times, before, after = (np.stack(part, axis=1) for part in zip(*parts, strict=True))
        return replace(self.plans, times=times, before=before, after=after)

    def __call__(self, plans: Ints, z: Floats) -> list[Point]:
        """Quantities below carry their derivatives behind their value, along the last axis."""
        with np.errstate(all="ignore"):
            parts = [self._node(number, plans, z) for number in range(len(self._nodes))]
            points = np.stack([point for point, _ in parts], axis=1)
            times, before, after = points[:, :, 0], points[:, :, 1:7], points[:, :, 7:13]
            rows = [row for _, own in parts for row in own]
            rows += self._coasts(plans, times, before, after) + self._epochs(plans, times)
            cost = self._cost(plans, (after - before)[:, :, 3:], points[:, :, 13])
        rows.sort(key=lambda row: not row.equal)
        self.names = [row.name for row in rows for _ in range(row.values.shape[1])]
        equalities = sum(row.values.shape[1] for row in rows if row.equal)
        limits = np.concatenate([row.values for row in rows], axis=1)
        return [
            Point(z[i], cost[i, 0], cost[i, 1:], limits[i, :, 0], limits[i, :, 1:], equalities)
            for i in range(len(z))
        ]

    def _node(self, number: int, plans: Ints, z: Floats) -> tuple[Floats, list[_Rows]]:
        """Its epoch, two states and own cost; and its constraints. None needs a flight."""
        coordinates, columns = self._nodes[number], self._columns[number]
        node, size, ephemeris = coordinates.node, coordinates.size, coordinates.ephemeris
        nudges = _NUDGE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        nudged = (z[:, None, columns] + nudges).reshape(-1, size)
        times, before, after = coordinates(np.repeat(plans, len(nudges)), nudged)

        def with_slopes(values: Floats) -> Floats:
            values = values.reshape(len(plans), len(nudges), -1).transpose(0, 2, 1)
            whole = np.zeros((*values.shape[:2], 1 + self.size))
            whole[..., 0] = values[..., 0]
            change = values[..., 1 : 1 + size] - values[..., 1 + size :]
            whole[..., 1:][..., columns] = change / (2.0 * _NUDGE)
            return whole

        rows = []
        for limit in node.constraints:
            own = limit._of_plans(np.repeat(plans, len(nudges)))
            values, equal = own._rows(times, before if limit.before else after, ephemeris)
            name = f"{limit._name} at {self.problem.name_of(number)}"
            rows.append(_Rows(name, equal, with_slopes(values)))
        cost = node.cost(times, after) / 1e3 if node.cost else 0.0 * times
        return with_slopes(np.column_stack([times, before, after, cost])), rows

    def _cost(self, plans: Ints, dv: Floats, own: Floats) -> Floats:
        scale = self._scale_km_s[plans, None]
        size = np.hypot(norm(dv[..., 0]), ROUNDED * scale)
        sizes = np.einsum("pni,pniz->pnz", dv[..., 0] / size[..., None], dv)
        sizes[..., 0] = size
        return (sizes + own).sum(axis=1) / scale

    def _halves(self, times: Floats, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The starts of the forward and the backward flights, as (plans, coasts, 2, ...)."""
        return (
            np.stack([times[:, :-1], times[:, 1:]], axis=2),
            np.stack([after[:, :-1], before[:, 1:]], axis=2),
        )

    def _fly(self, starts: Floats, states: Floats, stops: Floats, slopes: bool) -> BatchResult:
        passes = [
            Periapsis(max(8.0 * RADIUS_KM[body], 2.0 * self._floor_radius_km(body)), body=body)
            for body in self.problem.floors_km
        ]
        return propagate_batch(
            self.problem.model,
            states.reshape(-1, 6),
            (stops - starts).ravel(),
            start_times=np.broadcast_to(starts, stops.shape).ravel(),
            events=passes if slopes else [],
            stm=slopes,
            impacts=False,
            tolerance=self.tolerance if slopes else 1e-7,
            max_steps=_MOST_STEPS,
            workers=self.workers if starts.size > 64 else 1,
        )

    def _meeting_points(self) -> tuple[Floats, Floats]:
        """For each coast, the share of it that is flown forwards, and the units of its gap."""
        plans, ephemeris = self.plans, self.problem.model.ephemeris
        starts, states = self._halves(plans.times, plans.before, plans.after)
        stops = starts[..., :1] + np.diff(starts) * _SHARES[:, None, None, None] + 0.0 * starts
        flown = self._fly(starts, np.broadcast_to(states, (*stops.shape, 6)), stops, False)
        motion, gm = nearer_body(flown.times, flown.states, ephemeris)
        seconds = time_scale_s(motion, gm).reshape(stops.shape).min(axis=-1)
        radius = norm(motion[:, :3]).reshape(stops.shape).min(axis=-1)
        seconds[(flown.status != Status.COMPLETED.value).reshape(stops.shape).any(axis=-1)] = 1.0
        best = np.argmax(seconds * (1.0 - np.abs(_SHARES - 0.5))[:, None, None], axis=0)[None]
        radius, seconds = (np.take_along_axis(a, best, 0)[0] for a in (radius, seconds))
        radius = np.clip(np.nan_to_num(radius), RADIUS_KM["moon"], _FARTHEST_KM)
        seconds = np.clip(np.minimum(np.nan_to_num(seconds), np.diff(plans.times)), 600.0, None)
        return _SHARES[best[0]], np.repeat(np.stack([radius, radius / seconds], -1), 3, -1)

    def _coasts(self, plans: Ints, times: Floats, before: Floats, after: Floats) -> list[_Rows]:
        starts, states = self._halves(times, before, after)
        stops = starts[:, :, :1] + self._shares[plans, :, None, None] * np.diff(starts, axis=2)
        stops, shape = np.broadcast_to(stops, starts.shape), (*starts.shape[:3], 6)
        flown = self._fly(starts[..., 0], states[..., 0], stops[..., 0], True)
        first_rates = flown._outcome.start_rates.reshape(shape)
        last_rates = state_rates(self.problem.model, flown.states, flown.times).reshape(shape)
        # The change of each start, as seen at a fixed time, is what the transition matrix carries.
        shifts = states - first_rates[..., None] * starts[..., None, :]
        ends = flown.stm.reshape(*shape, 6) @ shifts + last_rates[..., None] * stops[..., None, :]
        failed = flown.status[:, None] != Status.COMPLETED.value
        ends[..., 0] = np.where(failed, np.nan, flown.states).reshape(shape)
        gaps = (ends[:, :, 0] - ends[:, :, 1]) / self._gap_scales[plans, :, :, None]
        rows = [
            _Rows(f"the coast to {self.problem.name_of(coast + 1)}", True, gaps[:, coast])
            for coast in range(gaps.shape[1])
        ]
        flat = [a.reshape(len(flown.status), *a.shape[3:]) for a in (starts, states, shifts)]
        for event, body in enumerate(self.problem.floors_km):
            ways = np.zeros(starts.shape[:3])
            ways[:, 0, 0] = body in self.problem.low_start
            ways[:, -1, 1] = -float(body in self.problem.low_end)
            name = f"the least altitude above the {body.title()}"
            lowest = self._clearance(body, event, flown, ways.ravel(), *flat)
            rows.append(_Rows(name, False, lowest.reshape(len(plans), -1, 1 + self.size)))
            if (low := ways != 0.0).any():
                climbs = self._climb(body, starts[low], states[low], ways[low])
                rows.append(_Rows(name, False, climbs.reshape(len(plans), -1, 1 + self.size)))
        return rows

    def _floor_radius_km(self, body: Body) -> float:
        return RADIUS_KM[body] + self.problem.floors_km[body] + _MARGIN_KM

    def _climb(self, body: Body, times: Floats, states: Floats, ways: Floats) -> Floats:
        """Zero or more where an end lies above the floor, or else the transfer climbs away from it.

        ways: 1 at a first node, and -1 at a last one, from which it climbs backwards in time.
        """
        around = times[:, 0] + np.array([[-1.0], [0.0], [1.0]])
        earlier, center, later = frames.center_state(body, around, self.problem.model.ephemeris)
        motion = states[..., 0] - center
        partials = states - (later - earlier)[..., None] / 2.0 * times[:, None]
        radius, speed = norm(motion[:, :3])[:, None], norm(motion[:, 3:])[:, None]
        up, along = motion[:, :3] / radius, motion[:, 3:] / speed
        height = np.einsum("pi,piz->pz", up / radius, partials[:, :3])
        height[:, :1] = np.log(radius / self._floor_radius_km(body))
        sine = dot(up, along)[:, None]
        by_state = np.hstack([(along - sine * up) / radius, (up - sine * along) / speed])
        climb = ways[:, None] * np.einsum("pi,piz->pz", by_state, partials)
        climb[:, :1] = ways[:, None] * sine - _LEAST_CLIMB
        return np.where(height[:, :1] > climb[:, :1], height, climb)

    def _clearance(
        self,
        body: Body,
        event: int,
        flown: BatchResult,
        ways: Floats,
        starts: Floats,
        states: Floats,
        shifts: Floats,
    ) -> Floats:
        """The logarithm of each flight's least distance from the body, over the least allowed.

        Where `ways` is not zero, the flight starts at an end that may be low. That start is left to
        `_climb`, and so is the periapsis that follows it if it is low and descends.
        """
        hits, count, ephemeris = flown.hits, len(starts), self.problem.model.ephemeris
        own = hits.event == event
        case = np.append(np.arange(count), hits.case[own])
        times = np.append(starts[:, 0], hits.times[own])
        motion = about(body, times, np.vstack([states[..., 0], hits.states[own]]), ephemeris)
        carried = np.vstack([np.broadcast_to(np.eye(3, 6), (count, 3, 6)), hits.stm[own, :3]])
        radii = norm(motion[:, :3])
        diving = (ways * dot(motion[:count, :3], motion[:count, 3:]) < 0.0) & (
            radii[:count] < self._floor_radius_km(body)
        )
        first_hits = count + np.unique(case[count:], return_index=True)[1]
        radii[np.flatnonzero(ways)] = np.inf
        radii[first_hits[diving[case[first_hits]]]] = np.inf
        order = np.lexsort((radii, case))
        lowest = order[np.searchsorted(case[order], np.arange(count))]
        radius, out = norm(motion[lowest, :3]), unit(motion[lowest, :3])
        slopes = (out[:, None] @ carried[lowest] @ shifts)[:, 0]
        slopes += dot(out, motion[lowest, 3:])[:, None] * starts  # nothing, at a periapsis
        slopes /= radius[:, None]
        slopes[:, 0] = np.log(radius / self._floor_radius_km(body))
        slopes[np.isinf(radii[lowest])] = np.eye(1, slopes.shape[1])  # met, with nothing to vary
        return slopes

    def _epochs(self, plans: Ints, times: Floats) -> list[_Rows]:
        given, name = self.plans.take(plans), self.problem.name_of
        flight = times[:, -1] - times[:, 0]
        shortest, longest = _narrowed(given.flight_s[:, 0], given.flight_s[:, 1])
        earliest, latest = _narrowed(given.earliest, given.latest)
        limits = [
            ("the shortest flight time", flight, shortest, 1.0),
            ("the longest flight time", flight, longest, -1.0),
        ]
        for i in range(times.shape[1]):
            if np.isfinite(self.plans.earliest[:, i]).any():
                limits += [(f"the earliest epoch of {name(i)}", times[:, i], earliest[:, i], 1.0)]
            if np.isfinite(self.plans.latest[:, i]).any():
                limits += [(f"the latest epoch of {name(i)}", times[:, i], latest[:, i], -1.0)]
            if i:
                coast = times[:, i] - times[:, i - 1]
                allowed = np.maximum(
                    np.multiply(self.problem.nodes[i].coast_days, DAY_S), SHORTEST_COAST_S
                )
                least, most = _narrowed(allowed[:1], allowed[1:])
                limits += [(f"the shortest coast to {name(i)}", coast, least, 1.0)]
                if np.isfinite(most[0]):
                    limits += [(f"the longest coast to {name(i)}", coast, most, -1.0)]
        rows = []
        for label, seconds, bound, sign in limits:
            values = sign * seconds / DAY_S * np.isfinite(bound)[:, None]
            values[:, 0] = np.minimum(sign * (seconds[:, 0] - bound) / DAY_S, 1e6)
            rows.append(_Rows(label, False, values[:, None]))
        return rows


def _narrowed(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    margin = _MARGIN_S * (high - low > 4.0 * _MARGIN_S)
    return low + margin, high - margin
