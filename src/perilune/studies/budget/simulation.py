"""The Monte Carlo simulation of a mission, in which each trial runs through every phase.

A trial keeps one true state, one true Cr·A/m and, with tracking, one navigation filter throughout.

A phase is one part of the mission, such as a transfer or a period of station-keeping. The trials are
simulated in chunks: a `Fleet` holds the true states of a chunk, and a `Navigator` holds their filters. A
`Mission` is the station-keeping of one phase, while a `NominalMission` is the design of all phases.
States are in Moon-centred J2000, km and km/s, and times are in seconds past J2000 TDB. A TCM is a
trajectory correction maneuver.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats, Ints, Rows, norm
from perilune.environment.constants import DAY_S, EARTH_RADIUS_KM
from perilune.estimation.settings import TrackingSchedule
from perilune.operations import uncertainty
from perilune.operations.fleet import Fleet
from perilune.operations.navigator import APriori, Navigator
from perilune.operations.settings import NO_ERRORS, ErrorModel
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import NAVIGATION, SimulationLog, trajectory_from_legs
from perilune.operations.tracking_plan import TrackingPlan
from perilune.propagation.events import SphereCrossing
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution, Tick
from perilune.studies.budget.guidance import entry_angle_deg
from perilune.studies.budget.nominal import NominalDisposal, NominalMission, NominalPhase
from perilune.studies.budget.settings import ReturnPhase, TransferPhase
from perilune.studies.debris.maneuver import Avoidance, Maneuvers
from perilune.studies.disposal.burns import replanned_burns
from perilune.studies.disposal.outcomes import FATES
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.trials import LastEstimates, MaintainedTrials

_DAYS_AFTER_ESCAPE = 5.0  # a disposal's trajectory continues this long, to show it leaving
# A trial that has not entered this long after the nominal entry has missed the atmosphere.
_LATEST_ENTRY_DELAY_S = DAY_S

# Each of these fields of `MissionTrials` is made by stacking the same field of every `_PhaseRecord`.
_PER_PHASE_FIELDS = (
    "dv_m_s",
    "burns",
    "transfer_burns_m_s",
    "phase_error_h",
    "miss_km",
    "least_altitude_km",
    "targeting_failures",
)
_FAILURE_OF_DISPOSAL_FATE = {
    "capture": "did not escape",
    "moon_impact": "hit the Moon",
    "earth_impact": "hit the Earth",
}


@dataclass(frozen=True, eq=False)
class MissionTrials(Rows):
    """The outcomes of the trials, one in each row.

    A trial that fails keeps the Δv that it spent until then. NaN marks a value that does not apply to
    a phase, or that a trial did not reach.
    """

    dv_m_s: Floats  # (trials, phases)
    burns: Ints  # (trials, phases): the number of burns executed
    transfer_burns_m_s: Floats  # (trials, maneuvers): each planned burn and TCM of the transfers
    phase_error_h: Floats  # (trials, phases): the delay of the last perilune behind its target time
    miss_km: Floats  # (trials, phases): the miss distance that an avoidance maneuver achieved
    least_altitude_km: Floats  # (trials, phases): the lowest lunar altitude on a transfer
    targeting_failures: Ints  # (trials, phases): revolutions whose targeting did not converge
    failed_in: Ints  # the index of the phase in which the trial failed, or -1
    cause: NDArray[Any]  # why the trial failed, or ""
    entry_angle_deg: Floats  # the flight-path angle at Earth entry
    nees: Floats  # the filter's mean normalised estimation error squared, during station-keeping
    cr_area_mass: Floats  # the true Cr·A/m, in m²/kg
    end_tdb_s: Floats
    legs: Floats  # (coasts, 7): the time and state at the start of each coast of trial 0


class _PhaseRecord:
    """What one chunk of trials spent and achieved in one phase. See `MissionTrials` for the fields."""

    def __init__(self, count: int) -> None:
        self.dv_m_s = np.zeros(count)
        self.burns = np.zeros(count, dtype=int)
        self.transfer_burns_m_s: Floats = np.zeros((count, 0))
        self.phase_error_h: Floats = np.full(count, np.nan)
        self.miss_km: Floats = np.full(count, np.nan)
        self.least_altitude_km: Floats = np.full(count, np.nan)
        self.targeting_failures = np.zeros(count, dtype=int)
        self.entry_angle_deg: Floats = np.full(count, np.nan)
        self.nees: Floats = np.zeros((count, 0))  # a column for each revolution, with tracking
        # These are the filter's last estimates before a disposal burn.
        self.estimates: Floats = np.zeros((count, 0))
        self.log: SimulationLog | None = None

    def add_transfer(self, sizes_m_s: Floats, least_altitude_km: Floats) -> None:
        self.transfer_burns_m_s = sizes_m_s
        self.least_altitude_km = np.where(np.isfinite(least_altitude_km), least_altitude_km, np.nan)
        self.dv_m_s += sizes_m_s.sum(axis=1)
        self.burns += (sizes_m_s > 0.0).sum(axis=1)

    def add_station_keeping(self, mission: Mission, log: SimulationLog) -> None:
        self.log = log
        self.phase_error_h = mission.phase_errors_h(log)[:, -1]
        self.dv_m_s += log.total_m_s
        self.burns += log.burns
        self.targeting_failures += np.sum(~log.converged, axis=1)
        if log.navigation.size:
            self.nees = log.navigation[..., NAVIGATION.index("nees")]

    def add_avoidance(self, avoidance: Avoidance, mission: Mission, log: SimulationLog) -> None:
        maneuvers = Maneuvers.join([avoidance])
        self.miss_km = maneuvers.achieved_miss_km(mission.model, log, avoidance.lead_s)
        self.dv_m_s += maneuvers.size_m_s
        self.burns += maneuvers.size_m_s > 0.0


@dataclass(frozen=True, eq=False)
class MissionMonteCarlo:
    """A nominal mission, and the errors under which it is simulated.

    `tracking` is the routine tracking schedule. If it is None, each navigation error is drawn from
    `errors` instead of coming from a filter.
    """

    nominal: NominalMission
    errors: ErrorModel
    tracking: TrackingSchedule | None
    has_injection_errors: bool = True

    def without_errors(self) -> "MissionMonteCarlo":
        return MissionMonteCarlo(
            self.nominal, ErrorModel(**NO_ERRORS), tracking=None, has_injection_errors=False
        )

    def simulate(self, count: int, execution: Execution, label: str) -> MissionTrials:
        """Simulate `count` trials in parallel chunks. `label` names the work in the progress bar."""
        passes = self._tracking_passes()
        parts = execution.map_chunks(
            label, lambda chunk, tick: self._simulate_chunk(chunk, passes, tick), count
        )
        trials = MissionTrials.join([part[0] for part in parts])
        if disposal := self.nominal.phases[-1].disposal:
            log = SimulationLog.join([part[1] for part in parts])
            estimates = np.concatenate([part[2] for part in parts])
            return self._with_disposal(trials, disposal, log, estimates, execution)
        return trials

    def first_trajectory(self, trials: MissionTrials) -> Trajectory:
        """The true trajectory of trial 0, propagated again from the start of each of its coasts."""
        return trajectory_from_legs(
            self.nominal.routine.model, trials.legs, trials.end_tdb_s[0], trials.cr_area_mass[0]
        )

    def _tracking_passes(self) -> TrackingPlan | None:
        """The ground station passes of the whole mission, or None without tracking.

        The routine schedule is replaced on each transfer by the transfer's own schedule, and from
        launch to the first maneuver by that of the launch.
        """
        if self.tracking is None:
            return None
        phases = self.nominal.phases
        burns: list[float] = []
        perilunes: list[float] = []
        for phase in phases:
            if phase.guidance:
                burns += phase.guidance.burn_tdb_s.tolist()
            if mission := phase.station_keeping:
                burns += [
                    time for at in mission.burn_anomalies_deg for time in mission.planned_tdb_s(at)
                ]
                perilunes += mission.targets.tdb_s[list(mission.revolutions)].tolist()
        passes_of = partial(
            TrackingPlan.of,
            path=self.nominal.states,
            ephemeris=self.nominal.routine.model.ephemeris,
            burns=np.array(burns),
            perilunes=np.array(perilunes),
        )
        passes = passes_of(self.tracking, span=(phases[0].span[0], phases[-1].span[1]))
        for phase in phases:
            if phase.guidance and (cruise := self._cruise_schedule(phase)):
                span = phase.guidance.start_tdb_s, phase.guidance.cost_to_go.tdb_s[-1]
                passes = passes.replaced(passes_of(cruise, span=span), span)
        first = phases[0]
        early = self._early_schedule(first) if first.guidance else None
        if first.guidance and early and early != self._cruise_schedule(first):
            span = first.guidance.start_tdb_s, first.guidance.burn_tdb_s[0]
            passes = passes.replaced(passes_of(early, span=span), span)
        return passes

    def _cruise_schedule(self, phase: NominalPhase) -> TrackingSchedule | None:
        """The tracking schedule during a transfer."""
        assert isinstance(phase.settings, TransferPhase | ReturnPhase)
        return self.tracking and phase.settings._tracking(self.tracking)

    def _early_schedule(self, phase: NominalPhase) -> TrackingSchedule | None:
        """The tracking schedule before a transfer's first maneuver."""
        if self.tracking and isinstance(phase.settings, TransferPhase):
            return phase.settings._tracking(self.tracking, after_launch=True)
        return self._cruise_schedule(phase)

    def _simulate_chunk(
        self, chunk: range, passes: TrackingPlan | None, tick: Tick
    ) -> tuple[MissionTrials, SimulationLog | None, Floats]:
        """Simulate some trials through every phase, up to any disposal burn.

        Returns their outcomes, and the two things that a disposal burn needs: the station-keeping log
        of the last phase, and the filter's last estimates in it.
        """
        phases = self.nominal.phases
        fleet, navigator = self._initial_trials(chunk, passes)
        failed_in = np.full(len(chunk), -1)
        records: list[_PhaseRecord] = []
        for number, phase in enumerate(phases):
            share = (phase.span[1] - phase.span[0]) / (phases[-1].span[1] - phases[0].span[0])
            record = _PhaseRecord(len(chunk))
            records.append(record)
            if isinstance(phase.settings, TransferPhase):
                self._simulate_transfer(phase, fleet, navigator, record)
            if phase.station_keeping:
                mission = replace(phase.station_keeping, errors=self.errors)
                excursion = phase.excursion(mission, chunk)
                phase_tick = partial(_scaled_tick, tick, share)
                log = mission.simulate_fleet(fleet, navigator, excursion, phase_tick)
                record.add_station_keeping(mission, log)
                if isinstance(excursion, Avoidance):
                    record.add_avoidance(excursion, mission, log)
                    fleet.lose(np.flatnonzero(~excursion.converged), "found no avoidance maneuver")
                if isinstance(excursion, LastEstimates):
                    record.estimates = next(iter(excursion.found.values()), record.estimates)
            if isinstance(phase.settings, ReturnPhase):
                self._simulate_transfer(phase, fleet, navigator, record)
                record.entry_angle_deg = _coast_to_entry(fleet, phase.settings, phase.span[1])
            failed_in[~fleet.alive & (failed_in < 0)] = number
        nees = np.hstack([record.nees for record in records])
        with np.errstate(invalid="ignore"):
            mean_nees = np.nansum(nees, axis=1) / np.isfinite(nees).sum(axis=1)
        per_phase = {
            name: np.column_stack([getattr(record, name) for record in records])
            for name in _PER_PHASE_FIELDS
        }
        trials = MissionTrials(
            **per_phase,
            failed_in=failed_in,
            cause=np.array(fleet.loss, dtype=object),
            entry_angle_deg=records[-1].entry_angle_deg,
            nees=mean_nees,
            cr_area_mass=fleet.cr_area_mass,
            end_tdb_s=fleet.tdb_s,
            legs=fleet.legs[fleet.legs[:, 0] == 0, 1:],
        )
        return trials, records[-1].log, records[-1].estimates

    def _initial_trials(
        self, chunk: range, passes: TrackingPlan | None
    ) -> tuple[Fleet, Navigator | None]:
        """The true states at the mission's start, and the navigation filter if there is tracking.

        After a launch, the filter's a priori is the nominal injection with the launcher's dispersion.
        """
        first, routine = self.nominal.phases[0], self.nominal.routine
        nominal_state = first.path(np.array([first.span[0]]))[0]
        states = np.tile(nominal_state, (len(chunk), 1))
        injection = None
        if isinstance(first.settings, TransferPhase) and self.has_injection_errors:
            launch = first.settings
            three_sigmas = launch.injection_error_km, launch.injection_error_m_s / 1e3
            injection = APriori(nominal_state, np.repeat(three_sigmas, 3) / 3.0)
            draws = uncertainty.normal_draws(routine.seed, chunk, "injection", 6)
            states += injection.sigmas * draws
        fleet = Fleet.of(routine.model, self.errors, routine.seed, chunk, first.span[0], states)
        if passes is None:
            return fleet, None
        return fleet, Navigator(passes, fleet, self.errors, routine.seed, injection)

    def _simulate_transfer(
        self, phase: NominalPhase, fleet: Fleet, navigator: Navigator | None, record: _PhaseRecord
    ) -> None:
        assert phase.guidance is not None
        routine = self.nominal.routine
        early, cruise = self._early_schedule(phase), self._cruise_schedule(phase)
        sizes_m_s, least_altitude_km = phase.guidance.simulate(
            fleet,
            navigator,
            errors=self.errors,
            seed=routine.seed,
            min_burn_km_s=routine.rules.min_burn_cm_s * 1e-5,
            cutoff_hours=(early.cutoff_hours, cruise.cutoff_hours) if early and cruise else None,
        )
        record.add_transfer(sizes_m_s, least_altitude_km)

    def _with_disposal(
        self,
        trials: MissionTrials,
        disposal: NominalDisposal,
        log: SimulationLog,
        last_estimates: Floats,
        execution: Execution,
    ) -> MissionTrials:
        """The outcomes after each surviving trial has made the disposal burn and met its fate.

        As in `dispose plan`, each trial times and points its burn from its last navigation estimate.
        """
        rows = np.flatnonzero(trials.failed_in < 0)
        if not rows.size:
            return trials
        rev = disposal.revolution
        settings = disposal.settings.changed(**self.errors.stated())
        reference = ReferenceOrbit.build(settings, disposal.baseline, rev)
        estimates = {rev: last_estimates[rows]} if last_estimates.size else {}
        start = rev - log.burn_m_s.shape[1]
        alive = replace(log, legs=np.zeros(len(log.trials))).take(rows)
        maintained = MaintainedTrials(
            settings=settings,
            reference=reference,
            seed=self.nominal.routine.seed,
            start_rev=start,
            log=alive,
            estimates=estimates,
        )
        burns = replanned_burns(settings, maintained, rev)
        after_burn = burns.states_after(disposal.dv_m_s)
        outcomes = burns.outcomes(disposal.dv_m_s, execution)

        dv_m_s, counts = trials.dv_m_s.copy(), trials.burns.copy()
        dv_m_s[rows, -1] += 1e3 * norm((after_burn - burns.states)[:, 3:])
        counts[rows, -1] += 1
        end_tdb_s = trials.end_tdb_s.copy()
        end_tdb_s[rows] = np.fmin(
            burns.times + (outcomes.days_to_escape + _DAYS_AFTER_ESCAPE) * DAY_S, outcomes.end_times
        )
        stayed = ~outcomes.escaped
        failed_in, cause = trials.failed_in.copy(), trials.cause.copy()
        failed_in[rows[stayed]] = dv_m_s.shape[1] - 1
        cause[rows[stayed]] = [
            _FAILURE_OF_DISPOSAL_FATE[FATES[fate]] for fate in outcomes.fate[stayed]
        ]
        legs = trials.legs
        if rows[0] == 0:
            legs = np.vstack([legs, np.append(burns.times[0], after_burn[0])])
        return replace(
            trials,
            dv_m_s=dv_m_s,
            burns=counts,
            failed_in=failed_in,
            cause=cause,
            end_tdb_s=end_tdb_s,
            legs=legs,
        )


def _coast_to_entry(fleet: Fleet, settings: ReturnPhase, nominal_entry_tdb_s: float) -> Floats:
    """Propagate the trials to the entry interface, and return their flight-path angles in degrees.

    A trial that does not reach the interface, or enters outside the corridor, is lost.
    """
    interface = SphereCrossing(
        EARTH_RADIUS_KM + settings.entry_altitude_km, direction=-1, body="earth", stop_at=1
    )
    fleet.coast_to(interface, nominal_entry_tdb_s + _LATEST_ENTRY_DELAY_S, "missed the atmosphere")
    angles = np.where(
        fleet.alive,
        entry_angle_deg(fleet.model, fleet.tdb_s, fleet.states, settings.entry_altitude_km),
        np.nan,
    )
    fleet.lose(
        np.flatnonzero(np.abs(angles - settings.flight_path_angle_deg) > settings.corridor_deg),
        "missed the entry corridor",
    )
    return angles


def _scaled_tick(tick: Tick, phase_share: float, share_of_phase: float) -> None:
    """Report progress within one phase as progress of the whole mission."""
    tick(phase_share * share_of_phase)
