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

from perilune.arrays import Floats, Ints, norm, unit
from perilune.dynamics.powered import PoweredModel
from perilune.dynamics.thrust import MASS, STEERING
from perilune.environment.constants import (
    DAY_S,
    GM_MOON_KM3_S2,
    MOON_RADIUS_KM,
    STANDARD_GRAVITY_M_S2,
)
from perilune.orbits import newton
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.dense import DenseArc
from perilune.propagation.events import Periapsis
from perilune.propagation.result import BatchResult, Hits
from perilune.propagation.status import Status
from perilune.studies.capture.nodes import SIZE, TIME, Nodes
from perilune.studies.capture.powered_flight import SunPowered, turns_deg
from perilune.studies.capture.science_orbit import AXIS_KM
from perilune.studies.capture.spirals import TOLERANCE

# Of nodes (n, 11) with times in TDB seconds: misses (n, any) that should be zero, of order one.
Goal = Callable[[Floats], Floats]

_Rows = tuple[Floats, Ints, Floats]  # misfits, and the columns and values of their derivatives

START_UNITS = np.array([8e4, 8e4, 8e4, 0.25, 0.25, 0.25])  # of a state near L2

_JOINED = MASS + 1
_FREEDOM = np.array([1.0] * STEERING + [3.0] * 3 + [300.0])  # a shift in time is nearly free
_FLOOR_KM = 20.0
_LATER_S = 30.0
_STAGE_CLOSED, _CLOSED, _CLOSE_ENOUGH = 1e-6, 2e-12, 2e-9  # of the local distance and speed
_MOST_ROUNDS = 16  # of adding revolutions; a tail that is not yet steered soon hits the Moon
_SAVING, _MOST_SAVINGS = 0.02, 6  # of the propellant, at each asking
_TURN_FREEDOM = 3.0
_SHORTEST_STAGE, _MOST_STAGES = 3e-3, 30


def _quiet(share: float) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Correction:
    nodes: Nodes
    share: float  # of the way from the first guess to the goals; 1 is success
    gap_km: float  # the largest between arcs
    gap_km_s: float
    axis_off_km: float = math.inf  # the final semi-major axis, less the one wanted

    @property
    def converged(self) -> bool:
        return self.share == 1.0 and abs(self.axis_off_km) <= AXIS_KM

    @property
    def final_mass_kg(self) -> float:
        return float(self.nodes.points[-1, MASS])


@dataclass(frozen=True, eq=False)
class Corrector:
    engine: PoweredModel
    start: Goal
    end: Goal
    workers: int | None = None
    max_turn_deg: float | None = None

    def correct(
        self,
        nodes: Nodes,
        axis_km: float,
        report: Callable[[float], None] = _quiet,
        stride: float = 0.25,
    ) -> Correction:
        """The goals leave the final semi-major axis free; the number of revolutions sets it.

        Steering cannot, since the engine already brakes as hard as it can.
        """
        found = self._in_stages(nodes, stride, report)
        reach = 1.0  # of what the size lacks; less, after a tail has failed
        for _ in range(_MOST_ROUNDS if found.share == 1.0 else 0):
            lack_km = axis_km - semi_major_axis_km(found.nodes.points[-1:])[0]
            nodes = found.nodes.ended_at(
                axis_km - (1.0 - reach) * lack_km, self.engine, self.max_turn_deg
            )
            if len(nodes.points) == len(found.nodes.points) or reach < 0.1:
                break
            again = self._in_stages(nodes, 1.0, _quiet, 8)
            found, reach = (
                (again, min(2.0 * reach, 1.0)) if again.share == 1.0 else (found, reach / 3.0)
            )
        return replace(found, axis_off_km=semi_major_axis_km(found.nodes.points[-1:])[0] - axis_km)

    def cheaper(self, nodes: Nodes) -> tuple[Nodes, str]:
        """Reduce the propellant by continuation, and say why that stopped. It is not an optimum."""
        exhaust_km_s = self.engine.isp_s * STANDARD_GRAVITY_M_S2 / 1e3

        def owed_km_s(points: Floats) -> Floats:
            """What has been spent, less what the orbit's size is worth; but for a constant."""
            speed = np.sqrt(GM_MOON_KM3_S2 / semi_major_axis_km(points))
            return -exhaust_km_s * np.log(points[:, MASS]) - speed

        step = _SAVING * exhaust_km_s * math.log(nodes.points[0, MASS] / nodes.points[-1, MASS])
        for _ in range(_MOST_SAVINGS):
            goal = partial(_with_row, self.end, owed_km_s, owed_km_s(nodes.points[-1:])[0] - step)
            found = replace(self, end=goal)._in_stages(nodes, 0.5, _quiet, 3, final=False)
            nodes = found.nodes
            if found.share < 1.0:
                return nodes, "the corrector no longer converged"
        return nodes, f"the limit of {_MOST_SAVINGS} continuation steps"

    def arc(self, nodes: Nodes) -> DenseArc:
        return self._arcs(nodes, nodes.points, stm=False, dense=True)._joined()

    def _in_stages(
        self,
        nodes: Nodes,
        stride: float,
        report: Callable[[float], None],
        stages: int | None = None,
        final: bool = True,
    ) -> Correction:
        first = self._linearise(
            nodes, _scales(nodes.points), np.zeros(0), nodes.points / _scales(nodes.points)
        )
        share, final = 0.0, final and not isinstance(self.engine, SunPowered)
        for _ in range((stages or _MOST_STAGES) if first else 0):
            assert first is not None
            goal, scales = min(share + stride, 1.0), _scales(nodes.points)
            problem = partial(self._linearise, nodes, scales, (1.0 - goal) * first.misfit)
            limits = (
                (_CLOSED, _CLOSE_ENOUGH, 20)
                if goal == 1.0 and final
                else (_STAGE_CLOSED, _STAGE_CLOSED, 10)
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

    def _arcs(self, nodes: Nodes, points: Floats, stm: bool, dense: bool = False) -> BatchResult:
        return propagate_batch(
            self.engine,
            points[:-1, :TIME],
            np.diff(points[:, TIME]),
            start_times=nodes.origin + points[:-1, TIME],
            events=[Periapsis()],
            stm=stm,
            dense=dense,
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
        burns, limit = np.flatnonzero(nodes.thrusts), self.max_turn_deg
        if limit and turns_deg(points[burns, STEERING:TIME]).max(initial=0.0) > limit:
            return None
        flown = self._arcs(nodes, points, stm=True)
        if np.any(flown.status != Status.COMPLETED.value):
            return None
        dated = points + nodes.origin * np.eye(SIZE)[TIME]
        parts = [
            self._gaps(nodes, dated, scales, flown),
            _misses(self.start, dated, scales, 0),
            _misses(self.end, dated, scales, len(points) - 1),
            *_slacks(points, scales, flown.hits),
        ]
        if limit:
            parts.insert(3, _turn_slacks(points, burns, limit, 1 + int(parts[-1][1].max())))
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
        blocks = np.zeros((len(stm), _JOINED, 2 * SIZE))
        blocks[:, :, :TIME], blocks[:, :, SIZE : SIZE + _JOINED] = stm, -np.eye(_JOINED)
        blocks[:, :, TIME] = -np.einsum("nij,nj->ni", stm, rates(points[:-1, :TIME], times[:-1]))
        blocks[:, :, -1] = rates(flown.states, times[1:])[:, :_JOINED]
        if isinstance(self.engine, SunPowered):  # its sensitivities lack the shadows' edges
            later = (
                self._arcs(replace(nodes, origin=_LATER_S), points, stm=False).states - flown.states
            )
            blocks[:, :, TIME] = later[:, :_JOINED] / _LATER_S - blocks[:, :, -1]
        blocks *= np.hstack([scales[:-1], scales[1:]])[:, None] / scales[1:, :_JOINED, None]
        gaps = ((flown.states - points[1:, :TIME]) / scales[1:, :TIME])[:, :_JOINED]
        columns = SIZE * np.arange(len(stm))[:, None] + np.arange(2 * SIZE)
        return gaps.ravel(), np.repeat(columns, _JOINED, axis=0), blocks


def _misses(goal: Goal, points: Floats, scales: Floats, node: int) -> _Rows:
    nudges = 1e-5 * np.vstack([np.zeros(SIZE), np.eye(SIZE), -np.eye(SIZE)])
    misses = goal(points[node] + nudges * scales[node])
    slopes = (misses[1 : SIZE + 1] - misses[SIZE + 1 :]).T / 2e-5
    return misses[0], np.tile(SIZE * node + np.arange(SIZE), (len(slopes), 1)), slopes


def _slacks(points: Floats, scales: Floats, perilunes: Hits) -> list[_Rows]:
    """Rows that charge for the relative change of each perilune's height and each arc's length.

    They keep the path off the surface, and the arcs from shrinking to nothing.
    """
    place, case = perilunes.states[:, :3], perilunes.case
    slopes = np.einsum("ni,nij->nj", unit(place), perilunes.stm[:, :3]) * scales[case, :TIME]
    room = np.maximum(norm(place) - MOON_RADIUS_KM - _FLOOR_KM, 0.1)
    own = np.column_stack(
        [SIZE * case[:, None] + np.arange(TIME), points.size + np.arange(len(room))]
    )
    days = np.diff(points[:, TIME]) / DAY_S
    arcs, ones = np.arange(len(days)), np.ones(len(days))
    ends = np.column_stack(
        [SIZE * arcs + TIME, SIZE * (arcs + 1) + TIME, points.size + len(room) + arcs]
    )
    return [
        (0.0 * room, own, np.column_stack([slopes, room]) / MOON_RADIUS_KM),
        (0.0 * days, ends, np.column_stack([-ones, ones, days])),
    ]


def _turn_slacks(points: Floats, burns: Ints, limit_deg: float, first_slack: int) -> _Rows:
    """Rows that charge for a change of the turn between two burns, the more as it nears the limit."""
    steering = points[burns, STEERING:TIME]
    room = np.repeat(np.radians(limit_deg - turns_deg(steering)), 3)
    own = (SIZE * burns[:, None] + np.arange(STEERING, TIME)).ravel()
    lengths = np.repeat(norm(steering), 3)
    columns = np.column_stack([own[3:], own[:-3], first_slack + np.arange(len(room))])
    return (
        0.0 * room,
        columns,
        np.column_stack([1.0 / lengths[3:], -1.0 / lengths[:-3], _TURN_FREEDOM * room]),
    )


def _with_row(goal: Goal, row: Callable[[Floats], Floats], wanted: float, points: Floats) -> Floats:
    return np.column_stack([goal(points), row(points) - wanted])


def _scales(points: Floats) -> Floats:
    """The size of each unknown."""
    radius = norm(points[:, :3])
    speed, ones = np.sqrt(GM_MOON_KM3_S2 / radius), np.ones(len(points))
    return np.column_stack(
        [*[radius] * 3, *[speed] * 3, points[:, MASS], *[ones] * 3, DAY_S * ones]
    )
