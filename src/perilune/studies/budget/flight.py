"""Every trial through every phase, with its own state and estimate."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats, Ints, Rows, norm
from perilune.environment.constants import DAY_S, EARTH_RADIUS_KM
from perilune.estimation.settings import Schedule
from perilune.operations import uncertainty
from perilune.operations.fleet import Fleet
from perilune.operations.flight_log import NAVIGATION, FlightLog, flown_legs
from perilune.operations.flight_loop import Mission
from perilune.operations.navigator import APriori, Navigator
from perilune.operations.settings import NO_ERRORS, ErrorModel
from perilune.operations.tracking_plan import TrackingPlan
from perilune.propagation.events import SphereCrossing
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution, Tick
from perilune.studies.budget.guidance import entry_angle_deg
from perilune.studies.budget.itinerary import Disposal, Itinerary, Stage
from perilune.studies.budget.settings import HomePhase, TransferPhase
from perilune.studies.debris.maneuver import Avoidance, Maneuvers
from perilune.studies.disposal.burns import Maintained
from perilune.studies.disposal.outcomes import FATES
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.trials import LastEstimates, Trials

_BY_PHASE = (
    "dv_m_s",
    "burns",
    "guided_m_s",
    "phase_error_h",
    "miss_km",
    "least_altitude_km",
    "targeting_failures",
)
_UNDISPOSED = {
    "capture": "did not escape",
    "moon_impact": "hit the Moon",
    "earth_impact": "hit the Earth",
}


@dataclass(frozen=True, eq=False)
class Flown(Rows):
    """A row for each trial. One that fails keeps what it spent until then."""

    dv_m_s: Floats  # (trials, phases)
    burns: Ints  # (trials, phases)
    guided_m_s: Floats  # (trials, the transfers' burns and corrections)
    phase_error_h: Floats  # (trials, phases): behind the target at the last perilune, or NaN
    miss_km: Floats  # (trials, phases): what an avoidance maneuver opened, or NaN
    least_altitude_km: Floats  # (trials, phases): above the Moon on a transfer, or NaN
    targeting_failures: Ints  # (trials, phases): revolutions whose burn did not converge
    failed_in: Ints  # the phase, or -1
    cause: NDArray[Any]
    entry_deg: Floats
    nees: Floats  # the filter's mean on the orbit; NaN without tracking
    cr_area_mass: Floats
    end_tdb_s: Floats
    legs: Floats  # of the first trial: rows of a time and a state


class _Record:
    """What one chunk of trials spent and achieved in one phase."""

    def __init__(self, count: int) -> None:
        self.dv_m_s, self.burns = np.zeros(count), np.zeros(count, dtype=int)
        self.phase_error_h, self.miss_km, self.least_altitude_km, self.entry_deg = np.full(
            (4, count), np.nan
        )
        self.guided_m_s, self.nees, self.estimates = np.zeros((3, count, 0))
        self.targeting_failures = np.zeros(count, dtype=int)
        self.log: FlightLog | None = None

    def add_transfer(self, sizes_m_s: Floats, least_altitude_km: Floats) -> None:
        self.guided_m_s = sizes_m_s
        self.least_altitude_km = np.where(np.isfinite(least_altitude_km), least_altitude_km, np.nan)
        self.dv_m_s += sizes_m_s.sum(axis=1)
        self.burns += (sizes_m_s > 0.0).sum(axis=1)

    def add_revolutions(self, mission: Mission, log: FlightLog) -> None:
        self.log, self.phase_error_h = log, mission.phase_errors_h(log)[:, -1]
        self.dv_m_s += log.total_m_s
        self.burns += log.burns
        self.targeting_failures += np.sum(~log.converged, axis=1)
        if log.navigation.size:
            self.nees = log.navigation[..., NAVIGATION.index("nees")]

    def add_avoidance(self, avoidance: Avoidance, mission: Mission, log: FlightLog) -> None:
        maneuvers = Maneuvers.join([avoidance])
        self.miss_km = maneuvers.achieved_miss_km(mission.model, log, avoidance.lead_s)
        self.dv_m_s += maneuvers.size_m_s
        self.burns += maneuvers.size_m_s > 0.0


@dataclass(frozen=True, eq=False)
class Campaign:
    itinerary: Itinerary
    errors: ErrorModel
    tracking: Schedule | None
    perfect: bool = False

    def without_errors(self) -> "Campaign":
        return Campaign(self.itinerary, ErrorModel(**NO_ERRORS), None, True)

    def fly(self, trials: int, execution: Execution, label: str) -> Flown:
        passes = self._passes()
        parts = execution.map_chunks(
            label, lambda chunk, tick: self._chunk(chunk, passes, tick), trials
        )
        flown = Flown.join([part[0] for part in parts])
        if disposal := self.itinerary.stages[-1].disposal:
            log = FlightLog.join([part[1] for part in parts])
            known = np.concatenate([part[2] for part in parts])
            return self._disposed(flown, disposal, log, known, execution)
        return flown

    def path(self, flown: Flown) -> Trajectory:
        """The first trial's."""
        return flown_legs(
            self.itinerary.routine.model, flown.legs, flown.end_tdb_s[0], flown.cr_area_mass[0]
        )

    def _passes(self) -> TrackingPlan | None:
        if self.tracking is None:
            return None
        stages, burns, perilunes = self.itinerary.stages, list[float](), list[float]()
        for stage in stages:
            burns += stage.guidance.burn_tdb_s.tolist() if stage.guidance else []
            if mission := stage.mission:
                burns += [time for at in mission.burn_places for time in mission.planned_tdb_s(at)]
                perilunes += mission.targets.tdb_s[list(mission.revolutions)].tolist()
        span, ephemeris = (
            (stages[0].span[0], stages[-1].span[1]),
            self.itinerary.routine.model.ephemeris,
        )
        along = partial(
            TrackingPlan.of,
            path=self.itinerary.states,
            ephemeris=ephemeris,
            burns=np.array(burns),
            perilunes=np.array(perilunes),
        )
        passes = along(self.tracking, span=span)
        for stage in stages:
            if stage.guidance and (own := self._on_the_way(stage)):
                span = stage.guidance.start_tdb_s, stage.guidance.outlook.tdb_s[-1]
                passes = passes.replaced(along(own, span=span), span)
        first = stages[0]
        early = self._after_launch(first) if first.guidance else None
        if first.guidance and early and early != self._on_the_way(first):
            span = first.guidance.start_tdb_s, first.guidance.burn_tdb_s[0]
            passes = passes.replaced(along(early, span=span), span)
        return passes

    def _on_the_way(self, stage: Stage) -> Schedule | None:
        assert isinstance(stage.phase, TransferPhase | HomePhase)
        return self.tracking and stage.phase._tracking(self.tracking)

    def _after_launch(self, stage: Stage) -> Schedule | None:
        """The tracking before a transfer's first maneuver."""
        if self.tracking and isinstance(stage.phase, TransferPhase):
            return stage.phase._tracking(self.tracking, after_launch=True)
        return self._on_the_way(stage)

    def _chunk(
        self, trials: range, passes: TrackingPlan | None, tick: Tick
    ) -> tuple[Flown, FlightLog | None, Floats]:
        """Also the last stage's log, and its last estimates."""
        stages = self.itinerary.stages
        fleet, navigator = self._launched(trials, passes)
        failed_in, records = np.full(len(trials), -1), list[_Record]()
        for number, stage in enumerate(stages):
            share = (stage.span[1] - stage.span[0]) / (stages[-1].span[1] - stages[0].span[0])
            records.append(record := _Record(len(trials)))
            if isinstance(stage.phase, TransferPhase):
                self._transfer(stage, fleet, navigator, record)
            if stage.mission:
                mission = replace(stage.mission, errors=self.errors)
                excursion = stage.excursion(mission, trials)
                log = mission.fly_fleet(fleet, navigator, excursion, partial(_part_of, tick, share))
                record.add_revolutions(mission, log)
                if isinstance(excursion, Avoidance):
                    record.add_avoidance(excursion, mission, log)
                    fleet.lose(np.flatnonzero(~excursion.converged), "found no avoidance maneuver")
                if isinstance(excursion, LastEstimates):
                    record.estimates = next(iter(excursion.found.values()), record.estimates)
            if isinstance(stage.phase, HomePhase):
                self._transfer(stage, fleet, navigator, record)
                record.entry_deg = _entered(stage, stage.phase, fleet)
            failed_in[~fleet.alive & (failed_in < 0)] = number
        nees = np.hstack([record.nees for record in records])
        with np.errstate(invalid="ignore"):
            mean_nees = np.nansum(nees, axis=1) / np.isfinite(nees).sum(axis=1)
        flown = Flown(
            **{name: np.column_stack([getattr(r, name) for r in records]) for name in _BY_PHASE},
            failed_in=failed_in,
            cause=np.array(fleet.loss, dtype=object),
            entry_deg=records[-1].entry_deg,
            nees=mean_nees,
            cr_area_mass=fleet.cr_area_mass,
            end_tdb_s=fleet.tdb_s,
            legs=fleet.legs[fleet.legs[:, 0] == 0, 1:],
        )
        return flown, records[-1].log, records[-1].estimates

    def _launched(
        self, trials: range, passes: TrackingPlan | None
    ) -> tuple[Fleet, Navigator | None]:
        """The trials at the mission's start. A filter knows only the planned injection."""
        first, routine = self.itinerary.stages[0], self.itinerary.routine
        planned = first.path(np.array([first.span[0]]))[0]
        states, injection = np.tile(planned, (len(trials), 1)), None
        if isinstance(first.phase, TransferPhase) and not self.perfect:
            three_sigmas = first.phase.injection_error_km, first.phase.injection_error_m_s / 1e3
            injection = APriori(planned, np.repeat(three_sigmas, 3) / 3.0)
            draws = uncertainty.normal_draws(routine.seed, trials, "injection", 6)
            states += injection.sigmas * draws
        fleet = Fleet.of(routine.model, self.errors, routine.seed, trials, first.span[0], states)
        if passes is None:
            return fleet, None
        return fleet, Navigator(passes, fleet, self.errors, routine.seed, injection)

    def _transfer(
        self, stage: Stage, fleet: Fleet, navigator: Navigator | None, record: _Record
    ) -> None:
        assert stage.guidance is not None
        routine = self.itinerary.routine
        early, later = self._after_launch(stage), self._on_the_way(stage)
        sizes_m_s, least_altitude_km = stage.guidance.fly(
            fleet,
            navigator,
            self.errors,
            routine.seed,
            routine.rules.min_burn_cm_s * 1e-5,
            (early.cutoff_hours, later.cutoff_hours) if early and later else None,
        )
        record.add_transfer(sizes_m_s, least_altitude_km)

    def _disposed(
        self, flown: Flown, disposal: Disposal, log: FlightLog, known: Floats, execution: Execution
    ) -> Flown:
        """As `dispose plan` flies it: each trial times and points its burn from its last estimate."""
        if not (rows := np.flatnonzero(flown.failed_in < 0)).size:
            return flown
        rev, settings = disposal.revolution, disposal.settings.changed(**self.errors.stated())
        reference = ReferenceOrbit.build(settings, disposal.baseline, rev)
        estimates, start = {rev: known[rows]} if known.size else {}, rev - log.burn_m_s.shape[1]
        alive = replace(log, legs=np.zeros(len(log.trials))).take(rows)
        burns = Maintained(
            settings,
            Trials(settings, reference, self.itinerary.routine.seed, start, alive, estimates),
        ).burns(rev)
        after, outcomes = burns.made(disposal.dv_m_s), burns.outcomes(disposal.dv_m_s, execution)
        dv_m_s, counts, end_tdb_s = flown.dv_m_s.copy(), flown.burns.copy(), flown.end_tdb_s.copy()
        dv_m_s[rows, -1] += 1e3 * norm((after - burns.states)[:, 3:])
        counts[rows, -1] += 1
        end_tdb_s[rows] = np.fmin(
            burns.times + (outcomes.days_to_escape + 5.0) * DAY_S, outcomes.end_times
        )
        failed_in, cause, stayed = flown.failed_in.copy(), flown.cause.copy(), ~outcomes.escaped
        failed_in[rows[stayed]] = dv_m_s.shape[1] - 1
        cause[rows[stayed]] = [_UNDISPOSED[FATES[fate]] for fate in outcomes.fate[stayed]]
        legs = flown.legs
        if rows[0] == 0:
            legs = np.vstack([legs, np.append(burns.times[0], after[0])])
        return replace(
            flown,
            dv_m_s=dv_m_s,
            burns=counts,
            failed_in=failed_in,
            cause=cause,
            end_tdb_s=end_tdb_s,
            legs=legs,
        )


def _entered(stage: Stage, phase: HomePhase, fleet: Fleet) -> Floats:
    """Coast to the entry, and give each trial's angle there."""
    interface = SphereCrossing(
        EARTH_RADIUS_KM + phase.entry_altitude_km, -1, body="earth", stop_at=1
    )
    fleet.coast_to(interface, stage.span[1] + DAY_S, "missed the atmosphere")
    angles = np.where(
        fleet.alive,
        entry_angle_deg(fleet.model, fleet.tdb_s, fleet.states, phase.entry_altitude_km),
        np.nan,
    )
    fleet.lose(
        np.flatnonzero(np.abs(angles - phase.flight_path_angle_deg) > phase.corridor_deg),
        "missed the entry corridor",
    )
    return angles


def _part_of(tick: Tick, whole: float, part: float) -> None:
    tick(whole * part)
