"""Multiple shooting of a whole low-thrust capture, with every thrust direction free.

A node is a powered state and its time. The times are free too, so that a change of phase over
hundreds of revolutions costs nothing. Everything that the first guess misses by is removed in
stages, each a solved problem from which the next starts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, unit
from perilune.dynamics.powered import PoweredModel
from perilune.dynamics.thrust import MASS, POWERED_SIZE, STEERING
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.formats.schedule import Schedule
from perilune.orbits import newton
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.events import Periapsis
from perilune.propagation.result import BatchResult, Hits
from perilune.propagation.status import Status
from perilune.studies.capture.powered_flight import Flight, fly_schedule
from perilune.studies.capture.spirals import BRAKING, TOLERANCE

# Of nodes (n, 11) with times in TDB seconds: misses (n, any) that should be zero, of order one.
Goal = Callable[[Floats], Floats]

_Rows = tuple[Floats, Ints, Floats]  # misfits, and the columns and values of their derivatives

TIME, _SIZE, _JOINED = POWERED_SIZE, POWERED_SIZE + 1, MASS + 1
_FREEDOM = np.array([1.0] * STEERING + [3.0] * 3 + [300.0])  # a shift in time is nearly free
_LONG_S = 3.0 * DAY_S
_TAIL_S = 20.0 * DAY_S
_FLOOR_KM = 20.0
_STAGE_CLOSED, _CLOSED, _CLOSE_ENOUGH = 1e-6, 2e-12, 2e-9  # of the local distance and speed
_MOST_ROUNDS = 16  # of adding revolutions; a tail that is not yet steered soon hits the Moon
_SHORTEST_STAGE, _MOST_STAGES = 3e-3, 30


@dataclass(frozen=True, eq=False)
class Nodes:
    points: Floats  # (nodes, 11), with times in seconds from the origin
    origin: float
    thrusts: Bools  # one for each arc: coasts, then burns

    @classmethod
    def along(cls, flight: Flight) -> "Nodes":
        """Three or more a revolution, on a flight that coasts and then burns.

        None is near a perilune, where a slip in time would open a wide gap. So the engine lights
        at the node nearest the flight's own ignition, and the last node is an apolune.
        """
        arc, passes = flight.arc, flight.trajectory.perilunes
        marks = np.append(arc.knots[0], passes.tdb_s)
        spans = zip(marks[:-1], np.diff(marks), strict=True)
        inner = [
            start + span * np.linspace(0.2, 0.8, 3 + 2 * int(span / _LONG_S))
            for start, span in spans
        ]
        times = np.concatenate([marks[:1], *inner])[:-1]
        ignition = times[np.argmin(np.abs(times - flight.schedule.starts[0]))]
        return cls(
            np.column_stack([arc(times), times - times[0]]), times[0], times[:-1] >= ignition
        )

    def ended_at(self, axis_km: float, engine: PoweredModel) -> "Nodes":
        """With revolutions of braking added or removed, to the apolune nearest a semi-major axis."""
        last, now = self.points[-1], self.times[-1:]
        more = Schedule(now, now + _TAIL_S, np.array([BRAKING]))
        tail = fly_schedule(
            engine, now[0], last[:6], last[MASS], more, last[MASS] / 2.0, more.stops[0]
        )
        points = self.points
        if len(tail.trajectory.perilunes):
            points = np.vstack(
                [points, Nodes.along(tail).points[1:] + last[TIME] * np.eye(_SIZE)[TIME]]
            )
        radius, pace = norm(points[:, :3]), points[:, 3:6]
        axes = semi_major_axis_km(points)
        top = (np.abs(dot(unit(points[:, :3]), unit(pace))) < 0.15) & (radius > axes)
        end = int(np.argmin(np.where(top, np.abs(axes - axis_km), np.inf)))
        return Nodes(points[: end + 1], self.origin, np.arange(end) >= np.argmax(self.thrusts))

    @property
    def times(self) -> Floats:
        return self.origin + self.points[:, TIME]

    @property
    def schedule(self) -> Schedule:
        times, burns = self.times, self.thrusts
        return Schedule(
            times[:-1][burns], times[1:][burns], unit(self.points[:-1][burns, STEERING:TIME])
        )


@dataclass(frozen=True, eq=False)
class Correction:
    nodes: Nodes
    share: float  # of the way from the first guess to the goals; 1 is success
    gap_km: float  # the largest between arcs
    gap_km_s: float
    axis_off_km: float = math.inf  # the final semi-major axis, less the one wanted


@dataclass(frozen=True, eq=False)
class Corrector:
    engine: PoweredModel
    start: Goal
    end: Goal
    workers: int | None = None

    def correct(self, nodes: Nodes, axis_km: float, report: Callable[[float], None]) -> Correction:
        """The goals leave the final semi-major axis free; the number of revolutions sets it.

        Steering cannot, since the engine already brakes as hard as it can.
        """
        found = self._in_stages(nodes, 0.25, report)
        for _ in range(_MOST_ROUNDS):
            nodes = (
                found.nodes.ended_at(axis_km, self.engine) if found.share == 1.0 else found.nodes
            )
            if len(nodes.points) == len(found.nodes.points):
                break
            again = self._in_stages(nodes, 1.0, lambda _: None)
            if again.share < 1.0:
                break
            found = again
        return replace(found, axis_off_km=semi_major_axis_km(found.nodes.points[-1:])[0] - axis_km)

    def _in_stages(
        self, nodes: Nodes, stride: float, report: Callable[[float], None]
    ) -> Correction:
        first = self._linearise(
            nodes, _scales(nodes.points), np.zeros(0), nodes.points / _scales(nodes.points)
        )
        share = 0.0
        for _ in range(_MOST_STAGES if first else 0):
            assert first is not None
            goal, scales = min(share + stride, 1.0), _scales(nodes.points)
            problem = partial(self._linearise, nodes, scales, (1.0 - goal) * first.misfit)
            limits = (
                (_CLOSED, _CLOSE_ENOUGH, 20) if goal == 1.0 else (_STAGE_CLOSED, _STAGE_CLOSED, 10)
            )
            points, worst = newton.solve(problem, nodes.points / scales, *limits)
            if worst < limits[1]:
                nodes, share = Nodes(points * scales, nodes.origin, nodes.thrusts), goal
                stride *= 1.5
                report(share)
            else:
                stride = (goal - share) / 3.0
            if share == 1.0 or stride < _SHORTEST_STAGE:
                break
        gaps = self._arcs(nodes, nodes.points, stm=False).states[:, :6] - nodes.points[1:, :6]
        return Correction(nodes, share, norm(gaps[:, :3]).max(), norm(gaps[:, 3:]).max())

    def _arcs(self, nodes: Nodes, points: Floats, stm: bool) -> BatchResult:
        return propagate_batch(
            self.engine,
            points[:-1, :TIME],
            np.diff(points[:, TIME]),
            start_times=nodes.origin + points[:-1, TIME],
            events=[Periapsis()],
            stm=stm,
            parameters={"thrust_n": self.engine.thrust_n * nodes.thrusts},
            tolerance=TOLERANCE,
            workers=self.workers,
        )

    def _linearise(
        self, nodes: Nodes, scales: Floats, allowed: Floats, scaled: Floats
    ) -> newton.Linear | None:
        """Of the misfits less those that are still `allowed`; None if an arc cannot be flown."""
        points = scaled * scales
        if np.any(np.diff(points[:, TIME]) <= 0.0):
            return None
        flown = self._arcs(nodes, points, stm=True)
        if np.any(flown.status != Status.COMPLETED.value):
            return None
        dated = points + nodes.origin * np.eye(_SIZE)[TIME]
        parts = [
            self._gaps(nodes, dated, scales, flown),
            _misses(self.start, dated, scales, 0),
            _misses(self.end, dated, scales, len(points) - 1),
            *_slacks(points, scales, flown.hits),
        ]
        misfit, columns, values = zip(*parts, strict=True)
        whole = np.concatenate(misfit)
        whole[: len(allowed)] -= allowed[: len(whole)]
        widths = np.concatenate([np.full(len(part), part.shape[1]) for part in columns])
        rows = [np.repeat(np.arange(len(whole)), widths)]
        # Changes count by how long they last.
        freedom = _FREEDOM / np.sqrt(np.gradient(points[:, TIME]) / DAY_S)[:, None]
        return newton.Linear.of(
            [whole], [v.ravel() for v in values], rows, [c.ravel() for c in columns], freedom
        )

    def _gaps(self, nodes: Nodes, points: Floats, scales: Floats, flown: BatchResult) -> _Rows:
        """An arc's end moves with its own node and with the next one's time, against that one's state."""
        rates = partial(
            state_rates, self.engine, parameters={"thrust_n": self.engine.thrust_n * nodes.thrusts}
        )
        times, stm = points[:, TIME], flown.stm[:, :_JOINED]
        blocks = np.zeros((len(stm), _JOINED, 2 * _SIZE))
        blocks[:, :, :TIME], blocks[:, :, _SIZE : _SIZE + _JOINED] = stm, -np.eye(_JOINED)
        blocks[:, :, TIME] = -np.einsum("nij,nj->ni", stm, rates(points[:-1, :TIME], times[:-1]))
        blocks[:, :, -1] = rates(flown.states, times[1:])[:, :_JOINED]
        blocks *= np.hstack([scales[:-1], scales[1:]])[:, None] / scales[1:, :_JOINED, None]
        gaps = ((flown.states - points[1:, :TIME]) / scales[1:, :TIME])[:, :_JOINED]
        columns = _SIZE * np.arange(len(stm))[:, None] + np.arange(2 * _SIZE)
        return gaps.ravel(), np.repeat(columns, _JOINED, axis=0), blocks


def _misses(goal: Goal, points: Floats, scales: Floats, node: int) -> _Rows:
    nudges = 1e-5 * np.vstack([np.zeros(_SIZE), np.eye(_SIZE), -np.eye(_SIZE)])
    misses = goal(points[node] + nudges * scales[node])
    slopes = (misses[1 : _SIZE + 1] - misses[_SIZE + 1 :]).T / 2e-5
    return misses[0], np.tile(_SIZE * node + np.arange(_SIZE), (len(slopes), 1)), slopes


def _slacks(points: Floats, scales: Floats, perilunes: Hits) -> list[_Rows]:
    """Rows that charge for the relative change of each perilune's height and each arc's length.

    They keep the path off the surface, and the arcs from shrinking to nothing.
    """
    place, case = perilunes.states[:, :3], perilunes.case
    slopes = np.einsum("ni,nij->nj", unit(place), perilunes.stm[:, :3]) * scales[case, :TIME]
    room = np.maximum(norm(place) - MOON_RADIUS_KM - _FLOOR_KM, 0.1)
    own = np.column_stack(
        [_SIZE * case[:, None] + np.arange(TIME), points.size + np.arange(len(room))]
    )
    days = np.diff(points[:, TIME]) / DAY_S
    arcs, ones = np.arange(len(days)), np.ones(len(days))
    ends = np.column_stack(
        [_SIZE * arcs + TIME, _SIZE * (arcs + 1) + TIME, points.size + len(room) + arcs]
    )
    return [
        (0.0 * room, own, np.column_stack([slopes, room]) / MOON_RADIUS_KM),
        (0.0 * days, ends, np.column_stack([-ones, ones, days])),
    ]


def _scales(points: Floats) -> Floats:
    """The size of each unknown."""
    radius = norm(points[:, :3])
    speed, ones = np.sqrt(GM_MOON_KM3_S2 / radius), np.ones(len(points))
    return np.column_stack(
        [*[radius] * 3, *[speed] * 3, points[:, MASS], *[ones] * 3, DAY_S * ones]
    )
