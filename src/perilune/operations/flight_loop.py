"""The maintenance loop. Every study of a maintained spacecraft flies this one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import HOUR_S
from perilune.errors import InputError
from perilune.estimation.settings import Schedule
from perilune.operations import uncertainty
from perilune.operations.control import BurnRequest, Controller, Targets
from perilune.operations.controllers import BUILT_IN
from perilune.operations.covariance import isotropic
from perilune.operations.excursion import Excursion, ExecutedBurn, Stop
from perilune.operations.fleet import Fleet
from perilune.operations.flight_log import NAVIGATION, FlightLog
from perilune.operations.navigator import Navigator
from perilune.operations.settings import (
    NO_ERRORS,
    ControlRules,
    Disruptions,
    ErrorModel,
    require_within_limits,
)
from perilune.operations.tracking_plan import TrackingPlan
from perilune.operations.upkeep import burn_places
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline, share_times
from perilune.propagation.batch import propagate_batch
from perilune.runs.chunks import Execution, Tick

LOST_BEYOND_PERIODS = 0.25  # a perilune this far from its target time is no longer that perilune
_LOST_BEYOND = 0.2  # of the distance from the Moon, where there is no perilune to miss
_ROUTINE = "Flying the same trials undisturbed"
_latest_routine: dict[tuple[object, ...], FlightLog] = {}

_Kind = TypeVar("_Kind", bound=Excursion)


@dataclass(frozen=True, eq=False)
class Start:
    """Where trials begin if not on the baseline: a state for each, by its number.

    The `burns` are made at once, after the filter has had its first estimate.
    """

    states: Floats
    burns: Sequence[ExecutedBurn] = ()


@dataclass(frozen=True, eq=False)
class Mission:
    """Trials that start at `start_tdb_s`, and fly to the end of `revolutions`."""

    baseline: Baseline
    model: EphemerisModel
    targets: Targets
    controller: Controller
    errors: ErrorModel
    rules: ControlRules
    seed: int
    revolutions: range
    start_tdb_s: float
    disruptions: Disruptions = field(default_factory=Disruptions)
    start: Start | None = None
    tracking: Schedule | None = None

    @cached_property
    def tracking_plan(self) -> TrackingPlan | None:
        if self.tracking is None:
            return None
        due = self.targets.tdb_s[self.revolutions.start - 1 : self.revolutions.stop]
        burns = np.ravel([self.planned_tdb_s(at) for at in self.burn_places])
        return TrackingPlan.of(
            self.tracking,
            self.targets._states,
            self.baseline.trajectory.ephemeris,
            (due[0], due[-1]),
            burns,
            due,
        )

    def planned_tdb_s(self, anomaly_deg: float) -> Floats:
        """When it is due at an anomaly, in each of its revolutions."""
        if anomaly_deg not in self._planned:
            self._planned[anomaly_deg] = self.targets._times(
                anomaly_deg, np.array(self.revolutions)
            )
        return self._planned[anomaly_deg]

    @cached_property
    def _planned(self) -> dict[float, Floats]:
        return {}

    @cached_property
    def burn_places(self) -> list[float]:
        return burn_places(self.rules, self.baseline)

    def start_states(self, trials: range) -> Floats:
        if self.start:
            return self.start.states[trials]
        return np.tile(self.baseline.trajectory.states(self.start_tdb_s), (len(trials), 1))

    @property
    def start_anomaly_deg(self) -> float:
        if not self.start and self.start_tdb_s in self.baseline.perilunes.tdb_s:
            return 0.0
        return float(
            self.baseline._anomalies_deg(np.array(self.start_tdb_s), self.start_states(range(1))[0])
        )

    def phase_errors_h(self, log: FlightLog) -> Floats:
        """How far behind its target each perilune (trials, revolutions) was; NaN after a loss."""
        return (log.perilune_tdb_s - self.targets.tdb_s[np.array(self.revolutions)]) / HOUR_S

    def without_errors(self) -> "Mission":
        return replace(
            self, errors=ErrorModel(**NO_ERRORS), disruptions=Disruptions(), tracking=None
        )

    def fly(
        self,
        trials: int,
        execution: Execution,
        excursion: Callable[[range], _Kind],
        label: str = "Flying trials",
    ) -> tuple[FlightLog, list[_Kind]]:
        """The log of all trials, and each chunk's excursion with whatever it has noted."""
        require_within_limits(trials, len(self.revolutions))
        passes = self.tracking_plan

        def fly_chunk(chunk: range, tick: Tick) -> tuple[FlightLog, _Kind]:
            detour = excursion(chunk)
            fleet = Fleet.of(
                self.model,
                self.errors,
                self.seed,
                chunk,
                self.start_tdb_s,
                self.start_states(chunk),
            )
            navigator = Navigator(passes, fleet, self.errors, self.seed) if passes else None
            for burn in self.start.burns if self.start else ():
                burn.apply(fleet, navigator)
            return self.fly_fleet(fleet, navigator, detour, tick), detour

        logs, excursions = zip(*execution.map_chunks(label, fly_chunk, trials), strict=True)
        return FlightLog.join(logs), list(excursions)

    def fly_fleet(
        self, fleet: Fleet, navigator: Navigator | None, excursion: Excursion, tick: Tick
    ) -> FlightLog:
        """Trials that are at the mission's start, with their filter if they have one, fly on to its end."""
        flight = _Flight(self, fleet, navigator, excursion)
        for revolution in self.revolutions:
            flight.fly_revolution(revolution)
            tick(1.0 / len(self.revolutions))
        return flight.close()

    def fly_routine(self, trials: int, execution: Execution) -> FlightLog:
        """The same trials with no excursion. The latest are remembered, for a sweep's sake."""
        if self.start or not isinstance(self.controller, BUILT_IN):  # another may have changed
            return self.fly(trials, execution, Excursion.none, _ROUTINE)[0]
        routine = replace(self, targets=Targets.of(self.baseline))
        key = (trials, *(getattr(self, f.name) for f in fields(self) if f.name != "targets"))
        log = (
            _latest_routine.get(key) or routine.fly(trials, execution, Excursion.none, _ROUTINE)[0]
        )
        _latest_routine.clear()
        _latest_routine[key] = log
        return log


class _Flight:
    """One chunk of trials under way."""

    def __init__(
        self, mission: Mission, fleet: Fleet, navigator: Navigator | None, excursion: Excursion
    ) -> None:
        self.mission, self.fleet, self._navigator, self.excursion = (
            mission,
            fleet,
            navigator,
            excursion,
        )
        trials = fleet.trials.tolist()
        count, shape = len(trials), (len(trials), len(mission.revolutions))
        draw = partial(uncertainty.normal_draws, mission.seed, trials)
        last = mission.revolutions.stop
        places = ["", *(f" {number}" for number in range(1, len(mission.burn_places)))]
        self._navigation, self._execution = (
            [draw(stream + place, last, 6) for place in places]
            for stream in ("navigation", "execution")
        )
        self._desaturation = draw("desaturation", last, 3)
        self._missed = uncertainty.missed_burns(
            mission.disruptions, partial(draw, "missed"), count, last
        )
        self._anomaly_deg = mission.start_anomaly_deg
        self._found = np.full((*shape, len(NAVIGATION) if navigator else 0), np.nan)
        excursion.navigate_with(self._navigator)
        self._burn_times, self._burns = np.full(shape, np.nan), np.zeros(shape)
        self._count, self._largest = np.zeros(count, dtype=int), np.zeros(count)
        self._converged, self._horizon = np.ones(shape, dtype=bool), np.zeros(shape, dtype=int)
        self._perilune_times, self._perilunes = np.full(shape, np.nan), np.full((*shape, 6), np.nan)

    def fly_revolution(self, revolution: int) -> None:
        fleet, due = self.fleet, self.mission.targets.tdb_s
        slack = LOST_BEYOND_PERIODS * (due[revolution] - due[revolution - 1])
        baseline, places = self.mission.baseline, enumerate(self.mission.burn_places)
        stops: list[Stop] = [
            (baseline._apolune_deg, partial(self._desaturate, revolution)),
            *((at, partial(self._maintain, revolution, number)) for number, at in places),
            *self._crew_stops(revolution),
            *self.excursion.stops(fleet, revolution),
        ]
        for anomaly_deg, act in sorted(stops, key=lambda stop: stop[0]):
            if anomaly_deg >= self._anomaly_deg:
                if baseline.is_nrho:
                    fleet.coast_to_anomaly(anomaly_deg, self._anomaly_deg, due[revolution] + slack)
                else:
                    fleet.coast_until(share_times(due, anomaly_deg, revolution))
                self._anomaly_deg = anomaly_deg
                if self._navigator:
                    self._navigator.arrive(
                        self.mission.planned_tdb_s(anomaly_deg)[self._column(revolution)]
                    )
                act()
        if baseline.is_nrho:
            fleet.coast_to_perilune(due[revolution] + slack)
            times, states = fleet.tdb_s, fleet.states
        else:
            times, states = self._passage(due[revolution])
        fleet.lose(np.flatnonzero(np.abs(times - due[revolution]) > slack), "left the orbit")
        self._anomaly_deg, alive, column = 0.0, fleet.alive, self._column(revolution)
        self._perilune_times[alive, column], self._perilunes[alive, column] = (
            times[alive],
            states[alive],
        )

    def _passage(self, due_tdb_s: float) -> tuple[Floats, Floats]:
        """Coast until a revolution is due to end. Each trial passes that place a little sooner or later."""
        fleet = self.fleet
        fleet.coast_until(due_tdb_s)
        lag_s, astray_km = self.mission.targets._lag_s(fleet.tdb_s, fleet.states)
        far_km = _LOST_BEYOND * np.maximum(norm(fleet.states[:, :3]), NEAR_MOON_KM)
        fleet.lose(np.flatnonzero(~(astray_km < far_km)), "left the orbit")
        there = propagate_batch(
            fleet.model, fleet.states, lag_s * fleet.alive, start_times=fleet.tdb_s, workers=1
        )
        return there.times, there.states

    def close(self) -> FlightLog:
        fleet = self.fleet
        self.excursion.navigate_with(None)
        return FlightLog(
            fleet.trials,
            fleet.cr_area_mass,
            np.array(fleet.loss),
            fleet.tdb_s,
            self._burn_times,
            self._burns,
            self._count,
            self._largest,
            self._converged,
            self._horizon,
            self._perilune_times,
            self._perilunes,
            fleet.legs,
            self._found,
        )

    def _column(self, revolution: int) -> int:
        return revolution - self.mission.revolutions.start

    def _crew_stops(self, revolution: int) -> list[Stop]:
        mission, crew = self.mission, self.mission.disruptions
        if revolution not in (crew.crewed_revs or ()):
            return []
        count = crew.crewed_disturbances
        edges = mission.baseline.perilunes.tdb_s[revolution - 1 : revolution + 1]
        times = np.linspace(edges[0], edges[1], 2 * count + 1)[1::2]
        draws = uncertainty.normal_draws(
            mission.seed, self.fleet.trials.tolist(), f"crew {revolution}", count, 3
        )
        kicks = draws.transpose(1, 0, 2) * crew.crewed_disturbance_cm_s * 1e-5 / 3.0
        anomalies = mission.baseline._anomalies_deg(
            times, mission.baseline.trajectory.states(times)
        )
        return [
            (at, partial(self._disturb, kick, crew.crewed_disturbance_cm_s))
            for at, kick in zip(anomalies, kicks, strict=True)
        ]

    def _desaturate(self, revolution: int) -> None:
        errors = self.mission.errors
        self._disturb(
            uncertainty.desaturation(errors, self._desaturation[:, revolution]),
            errors.desaturation_cm_s,
        )

    def _disturb(self, dv_km_s: Floats, three_sigma_cm_s: float) -> None:
        self.fleet.kick(dv_km_s)
        if self._navigator:
            self._navigator.note(0.0 * dv_km_s, np.eye(3) * three_sigma_cm_s * 1e-5 / 3.0)

    def _estimates(self, revolution: int, place: int) -> tuple[Floats, Floats, Floats | None]:
        """States, their covariances, and Cr A/m if it is estimated."""
        fleet, errors = self.fleet, self.mission.errors
        if not self._navigator:
            noise = uncertainty.navigation_error(errors, self._navigation[place][:, revolution])
            stated = isotropic(errors.nav_km, errors.nav_cm_s)
            return fleet.states + noise, np.broadcast_to(stated, (len(noise), 6, 6)), None
        found, alive = self._navigator.estimate(keep=True), fleet.alive
        self._found[alive, self._column(revolution)] = found.against(fleet.states)[alive]
        return found.states, found.covariance, found.cr_area_mass

    def _maintain(self, revolution: int, place: int) -> None:
        mission, fleet, column = self.mission, self.fleet, self._column(revolution)
        orders = self.excursion.orders(fleet, revolution)
        self._burn_times[fleet.alive, column] = fleet.tdb_s[fleet.alive]
        states, covariance, areas = self._estimates(revolution, place)
        rows = np.flatnonzero(fleet.alive & ~orders.skip & ~self._missed[:, revolution])
        commanded: Floats = np.zeros((len(fleet.trials), 3))
        if rows.size:
            plan = mission.controller.plan(
                BurnRequest(
                    revolution,
                    fleet.trials[rows],
                    fleet.tdb_s[rows],
                    states[rows],
                    mission.model,
                    mission.targets,
                    orders.insist[rows],
                    orders.damp[rows],
                    covariance[rows],
                    None if areas is None else areas[rows],
                )
            )
            commanded[rows] = _checked(plan.dv_km_s, len(rows))
            self._converged[rows, column] &= plan.converged
            self._horizon[rows, column] = plan.horizon
        commanded[(norm(commanded) <= mission.rules.min_burn_cm_s * 1e-5) & ~orders.insist] = 0.0
        delivered = uncertainty.executed(
            mission.errors, commanded, self._execution[place][:, revolution]
        )
        fleet.kick(delivered)
        self._burns[:, column] += (sizes := norm(delivered) * 1e3)
        self._count, self._largest = self._count + (sizes > 0.0), np.maximum(self._largest, sizes)
        if self._navigator:
            self._navigator.note_burn(commanded)


def _checked(dv_km_s: Floats, count: int) -> Floats:
    if np.shape(dv_km_s) != (count, 3) or not np.isfinite(dv_km_s).all():
        raise InputError(f"the controller must plan finite burns of shape ({count}, 3)")
    return dv_km_s
