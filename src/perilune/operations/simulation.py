"""The closed-loop Monte Carlo simulation of station-keeping, which every study on the orbit uses.

In each revolution the true states coast from one event to the next, in order of anomaly: the wheel
desaturation, any crew disturbances, a study's own maneuvers, and the station-keeping burns. At a burn
the state is estimated, the controller plans a Δv, and that Δv is applied with execution errors.

The baseline is the reference trajectory, and the targets are the perilune times and states that the
controller aims for. The trials are simulated in chunks: a `Fleet` holds the true states of a chunk, and
an `Excursion` adds a study's own maneuvers. A trial that hits a body or leaves the orbit is lost, and is
not simulated further.

An anomaly is the osculating true anomaly about the Moon on an NRHO. On any other orbit it is 360° times
the fraction of the period since perilune. States are in Moon-centred J2000, km and km/s, and times are in
seconds past J2000 TDB.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import HOUR_S
from perilune.errors import InputError
from perilune.estimation.settings import TrackingSchedule
from perilune.operations import uncertainty
from perilune.operations.control import BurnRequest, Controller, Targets
from perilune.operations.controllers import BUILT_IN
from perilune.operations.covariance import isotropic
from perilune.operations.excursion import Excursion, ExecutedBurn, Stop
from perilune.operations.fleet import Fleet
from perilune.operations.navigator import Navigator
from perilune.operations.settings import (
    NO_ERRORS,
    ControlRules,
    Disruptions,
    ErrorModel,
    require_within_limits,
)
from perilune.operations.simulation_log import NAVIGATION, SimulationLog
from perilune.operations.strategy import burn_anomalies_deg
from perilune.operations.tracking_plan import TrackingPlan
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline, times_at_phase_angle
from perilune.propagation.batch import propagate_batch
from perilune.runs.chunks import Execution, Tick

# A trial has left the orbit if a perilune is this far from its target time.
LOST_BEYOND_PERIODS = 0.25
# An orbit that is no NRHO has no sharp perilune to miss. There a trial has also left the orbit if it
# is off the reference path by this fraction of its distance from the Moon.
_LOST_BEYOND_FRACTION = 0.2
_ROUTINE_LABEL = "Simulating routine station-keeping for comparison"
# This caches the latest log of `Mission.simulate_routine`, under the inputs that gave it.
_latest_routine: dict[tuple[object, ...], SimulationLog] = {}

_ExcursionT = TypeVar("_ExcursionT", bound=Excursion)


@dataclass(frozen=True, eq=False)
class InitialConditions:
    """The true initial states (trials, 6) of trials that do not start on the baseline.

    They are indexed by the trial's number. The `burns` are made at the start, after the filter has
    been given its first estimate.
    """

    states: Floats
    burns: Sequence[ExecutedBurn] = ()


@dataclass(frozen=True, eq=False)
class Mission:
    """All that defines a station-keeping simulation, from `start_tdb_s` to the end of `revolutions`.

    Revolution k ends at perilune k. Without `tracking`, navigation errors are Gaussian draws.
    """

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
    start: InitialConditions | None = None
    tracking: TrackingSchedule | None = None

    @cached_property
    def tracking_plan(self) -> TrackingPlan | None:
        """The ground-station passes that all trials share, or None without tracking."""
        if self.tracking is None:
            return None
        perilunes = self.targets.tdb_s[self.revolutions.start - 1 : self.revolutions.stop]
        burns = np.ravel([self.planned_tdb_s(at) for at in self.burn_anomalies_deg])
        return TrackingPlan.of(
            self.tracking,
            path=self.targets._states,
            ephemeris=self.baseline.trajectory.ephemeris,
            span=(perilunes[0], perilunes[-1]),
            burns=burns,
            perilunes=perilunes,
        )

    def planned_tdb_s(self, anomaly_deg: float) -> Floats:
        """When a spacecraft that meets the targets is at an anomaly, in each revolution."""
        if anomaly_deg not in self._planned_times:
            self._planned_times[anomaly_deg] = self.targets._times(
                anomaly_deg, np.array(self.revolutions)
            )
        return self._planned_times[anomaly_deg]

    @cached_property
    def _planned_times(self) -> dict[float, Floats]:
        return {}

    @cached_property
    def burn_anomalies_deg(self) -> list[float]:
        """The anomalies of each revolution's station-keeping burns, in degrees."""
        return burn_anomalies_deg(self.rules, self.baseline)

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

    def phase_errors_h(self, log: SimulationLog) -> Floats:
        """The delay of each perilune behind its target time, (trials, revolutions); NaN after a loss."""
        return (log.perilune_tdb_s - self.targets.tdb_s[np.array(self.revolutions)]) / HOUR_S

    def without_errors(self) -> "Mission":
        return replace(
            self, errors=ErrorModel(**NO_ERRORS), disruptions=Disruptions(), tracking=None
        )

    def simulate(
        self,
        trials: int,
        execution: Execution,
        excursion: Callable[[range], _ExcursionT],
        label: str = "Simulating trials",
    ) -> tuple[SimulationLog, list[_ExcursionT]]:
        """Simulate the trials in chunks, each with the excursion that `excursion` makes for it.

        Returns the log of all trials, and the chunks' excursions with whatever they have recorded.
        """
        require_within_limits(trials, len(self.revolutions))
        passes = self.tracking_plan

        def simulate_chunk(chunk: range, tick: Tick) -> tuple[SimulationLog, _ExcursionT]:
            chunk_excursion = excursion(chunk)
            fleet = Fleet.of(
                model=self.model,
                errors=self.errors,
                seed=self.seed,
                trials=chunk,
                tdb_s=self.start_tdb_s,
                states=self.start_states(chunk),
            )
            navigator = Navigator(passes, fleet, self.errors, self.seed) if passes else None
            for burn in self.start.burns if self.start else ():
                burn.apply(fleet, navigator)
            return self.simulate_fleet(fleet, navigator, chunk_excursion, tick), chunk_excursion

        logs, excursions = zip(*execution.map_chunks(label, simulate_chunk, trials), strict=True)
        return SimulationLog.join(logs), list(excursions)

    def simulate_fleet(
        self, fleet: Fleet, navigator: Navigator | None, excursion: Excursion, tick: Tick
    ) -> SimulationLog:
        """Simulate a fleet that is at the mission's start, with any filter that it has, to the end."""
        simulation = _ChunkSimulation(self, fleet, navigator, excursion)
        for revolution in self.revolutions:
            simulation.simulate_revolution(revolution)
            tick(1.0 / len(self.revolutions))
        return simulation.finish()

    def simulate_routine(self, trials: int, execution: Execution) -> SimulationLog:
        """Simulate the same trials with no excursion, as the reference for an excursion's cost.

        The latest log is cached, since every point of a sweep usually needs the same one.
        """
        # A caller's own controller may have changed since the last run, so its log is not cached.
        if self.start or not isinstance(self.controller, BUILT_IN):
            return self.simulate(trials, execution, Excursion.none, _ROUTINE_LABEL)[0]
        routine = replace(self, targets=Targets.of(self.baseline))
        key = (trials, *(getattr(self, f.name) for f in fields(self) if f.name != "targets"))
        log = (
            _latest_routine.get(key)
            or routine.simulate(trials, execution, Excursion.none, _ROUTINE_LABEL)[0]
        )
        _latest_routine.clear()
        _latest_routine[key] = log
        return log


class _ChunkSimulation:
    """The simulation of one chunk of trials, and the arrays of its log as they fill."""

    def __init__(
        self, mission: Mission, fleet: Fleet, navigator: Navigator | None, excursion: Excursion
    ) -> None:
        self.mission = mission
        self.fleet = fleet
        self.excursion = excursion
        self._navigator = navigator
        self._anomaly_deg = mission.start_anomaly_deg
        excursion.navigate_with(navigator)

        # The draws are indexed by the revolution's own number, so they do not depend on where a run starts.
        trials = fleet.trials.tolist()
        count = len(trials)
        draw = partial(uncertainty.normal_draws, mission.seed, trials)
        stop = mission.revolutions.stop
        suffixes = ["", *(f" {number}" for number in range(1, len(mission.burn_anomalies_deg)))]
        self._navigation_draws = [draw("navigation" + suffix, stop, 6) for suffix in suffixes]
        self._execution_draws = [draw("execution" + suffix, stop, 6) for suffix in suffixes]
        self._desaturation_draws = draw("desaturation", stop, 3)
        self._missed = uncertainty.missed_burns(
            mission.disruptions, partial(draw, "missed"), count, stop
        )

        shape = (count, len(mission.revolutions))
        self._navigation_statistics = np.full((*shape, len(NAVIGATION) if navigator else 0), np.nan)
        self._burn_times = np.full(shape, np.nan)
        self._burn_m_s = np.zeros(shape)
        self._burn_count = np.zeros(count, dtype=int)
        self._largest_m_s = np.zeros(count)
        self._converged = np.ones(shape, dtype=bool)
        self._horizon = np.zeros(shape, dtype=int)
        self._perilune_times = np.full(shape, np.nan)
        self._perilune_states = np.full((*shape, 6), np.nan)

    def simulate_revolution(self, revolution: int) -> None:
        """Coast to each event of a revolution and carry it out, and then on to the perilune."""
        fleet, baseline = self.fleet, self.mission.baseline
        target_times = self.mission.targets.tdb_s
        window_s = LOST_BEYOND_PERIODS * (target_times[revolution] - target_times[revolution - 1])
        deadline = target_times[revolution] + window_s
        stops: list[Stop] = [
            (baseline._apolune_deg, partial(self._desaturate, revolution)),
            *(
                (anomaly_deg, partial(self._station_keep, revolution, opportunity))
                for opportunity, anomaly_deg in enumerate(self.mission.burn_anomalies_deg)
            ),
            *self._crew_stops(revolution),
            *self.excursion.stops(fleet, revolution),
        ]
        for anomaly_deg, act in sorted(stops, key=lambda stop: stop[0]):
            if anomaly_deg >= self._anomaly_deg:
                if baseline.is_nrho:
                    fleet.coast_to_anomaly(anomaly_deg, self._anomaly_deg, deadline)
                else:
                    fleet.coast_until(times_at_phase_angle(target_times, anomaly_deg, revolution))
                self._anomaly_deg = anomaly_deg
                if self._navigator:
                    self._navigator.arrive(
                        self.mission.planned_tdb_s(anomaly_deg)[self._column(revolution)]
                    )
                act()
        if baseline.is_nrho:
            fleet.coast_to_perilune(deadline)
            times, states = fleet.tdb_s, fleet.states
        else:
            times, states = self._coast_to_reference_point(target_times[revolution])
        off_time = np.abs(times - target_times[revolution]) > window_s
        fleet.lose(np.flatnonzero(off_time), "left the orbit")
        self._anomaly_deg = 0.0
        alive, column = fleet.alive, self._column(revolution)
        self._perilune_times[alive, column] = times[alive]
        self._perilune_states[alive, column] = states[alive]

    def _coast_to_reference_point(self, target_tdb_s: float) -> tuple[Floats, Floats]:
        """End a revolution of an orbit that is no NRHO, by coasting until its target time.

        Returns the times and states at which the trials pass the point of the reference path that stands
        for the perilune. Each trial passes that point a little before or after the target time.
        """
        fleet = self.fleet
        fleet.coast_until(target_tdb_s)
        lag_s, off_path_km = self.mission.targets._lag_s(fleet.tdb_s, fleet.states)
        limit_km = _LOST_BEYOND_FRACTION * np.maximum(norm(fleet.states[:, :3]), NEAR_MOON_KM)
        fleet.lose(np.flatnonzero(~(off_path_km < limit_km)), "left the orbit")
        passages = propagate_batch(
            fleet.model, fleet.states, lag_s * fleet.alive, start_times=fleet.tdb_s, workers=1
        )
        return passages.times, passages.states

    def finish(self) -> SimulationLog:
        fleet = self.fleet
        self.excursion.navigate_with(None)
        return SimulationLog(
            trials=fleet.trials,
            cr_area_mass=fleet.cr_area_mass,
            loss=np.array(fleet.loss),
            end_tdb_s=fleet.tdb_s,
            burn_tdb_s=self._burn_times,
            burn_m_s=self._burn_m_s,
            burns=self._burn_count,
            largest_m_s=self._largest_m_s,
            converged=self._converged,
            horizon=self._horizon,
            perilune_tdb_s=self._perilune_times,
            perilune_states=self._perilune_states,
            legs=fleet.legs,
            navigation=self._navigation_statistics,
        )

    def _column(self, revolution: int) -> int:
        return revolution - self.mission.revolutions.start

    def _crew_stops(self, revolution: int) -> list[Stop]:
        """The random impulses of a crewed revolution, in the middles of equal spans of time."""
        mission, crew = self.mission, self.mission.disruptions
        if revolution not in (crew.crewed_revs or ()):
            return []
        count = crew.crewed_disturbances
        perilunes = mission.baseline.perilunes.tdb_s[revolution - 1 : revolution + 1]
        times = np.linspace(perilunes[0], perilunes[1], 2 * count + 1)[1::2]
        draws = uncertainty.normal_draws(
            mission.seed, self.fleet.trials.tolist(), f"crew {revolution}", count, 3
        )
        impulses = draws.transpose(1, 0, 2) * crew.crewed_disturbance_cm_s * 1e-5 / 3.0
        anomalies = mission.baseline._anomalies_deg(
            times, mission.baseline.trajectory.states(times)
        )
        return [
            (at, partial(self._disturb, impulse, crew.crewed_disturbance_cm_s))
            for at, impulse in zip(anomalies, impulses, strict=True)
        ]

    def _desaturate(self, revolution: int) -> None:
        errors = self.mission.errors
        self._disturb(
            uncertainty.desaturation(errors, self._desaturation_draws[:, revolution]),
            errors.desaturation_cm_s,
        )

    def _disturb(self, dv_km_s: Floats, three_sigma_cm_s: float) -> None:
        """Apply random impulses, of which a filter learns only the time and the covariance."""
        self.fleet.apply_impulse(dv_km_s)
        if self._navigator:
            self._navigator.note(0.0 * dv_km_s, np.eye(3) * three_sigma_cm_s * 1e-5 / 3.0)

    def _estimates(self, revolution: int, opportunity: int) -> tuple[Floats, Floats, Floats | None]:
        """The estimated states, their covariances, and Cr·A/m if a filter estimates it."""
        fleet, errors = self.fleet, self.mission.errors
        if not self._navigator:
            draws = self._navigation_draws[opportunity][:, revolution]
            noise = uncertainty.navigation_error(errors, draws)
            covariance = isotropic(errors.nav_km, errors.nav_cm_s)
            return fleet.states + noise, np.broadcast_to(covariance, (len(noise), 6, 6)), None
        estimates = self._navigator.estimate(keep=True)
        alive, column = fleet.alive, self._column(revolution)
        self._navigation_statistics[alive, column] = estimates.statistics(fleet.states)[alive]
        return estimates.states, estimates.covariance, estimates.cr_area_mass

    def _station_keep(self, revolution: int, opportunity: int) -> None:
        """Estimate, plan and execute one of a revolution's burns, which are numbered from 0."""
        mission, fleet, column = self.mission, self.fleet, self._column(revolution)
        orders = self.excursion.orders(fleet, revolution)
        self._burn_times[fleet.alive, column] = fleet.tdb_s[fleet.alive]
        states, covariance, cr_area_mass = self._estimates(revolution, opportunity)
        rows = np.flatnonzero(fleet.alive & ~orders.skip & ~self._missed[:, revolution])
        commanded: Floats = np.zeros((len(fleet.trials), 3))
        if rows.size:
            plan = mission.controller.plan(
                BurnRequest(
                    revolution=revolution,
                    trials=fleet.trials[rows],
                    tdb_s=fleet.tdb_s[rows],
                    states=states[rows],
                    model=mission.model,
                    targets=mission.targets,
                    insist=orders.insist[rows],
                    damp=orders.damp[rows],
                    covariance=covariance[rows],
                    cr_area_mass_m2_kg=None if cr_area_mass is None else cr_area_mass[rows],
                )
            )
            commanded[rows] = _checked(plan.dv_km_s, len(rows))
            self._converged[rows, column] &= plan.converged
            self._horizon[rows, column] = plan.horizon
        commanded[(norm(commanded) <= mission.rules.min_burn_cm_s * 1e-5) & ~orders.insist] = 0.0
        delivered = uncertainty.executed(
            mission.errors, commanded, self._execution_draws[opportunity][:, revolution]
        )
        fleet.apply_impulse(delivered)
        sizes_m_s = norm(delivered) * 1e3
        self._burn_m_s[:, column] += sizes_m_s
        self._burn_count = self._burn_count + (sizes_m_s > 0.0)
        self._largest_m_s = np.maximum(self._largest_m_s, sizes_m_s)
        if self._navigator:
            self._navigator.note_burn(commanded)


def _checked(dv_km_s: Floats, count: int) -> Floats:
    """A controller's burns, unchanged. `InputError` is raised unless they are finite and (count, 3)."""
    if np.shape(dv_km_s) != (count, 3) or not np.isfinite(dv_km_s).all():
        raise InputError(
            f"the controller must plan finite burns of shape ({count}, 3); "
            "return zeros in dv_km_s for a trial that needs no burn"
        )
    return dv_km_s
