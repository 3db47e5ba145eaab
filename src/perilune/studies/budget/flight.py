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
from perilune.operations.flight_log import FlightLog, flown_legs
from perilune.operations.navigator import Navigator
from perilune.operations.settings import NO_ERRORS, ErrorModel
from perilune.operations.tracking_plan import TrackingPlan
from perilune.propagation.events import SphereCrossing
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution, Tick
from perilune.studies.budget.guidance import entry_angle_deg
from perilune.studies.budget.itinerary import Disposal, Itinerary, Stage
from perilune.studies.budget.settings import HomePhase, TransferPhase
from perilune.studies.debris.maneuver import Avoidance
from perilune.studies.disposal.burns import Maintained
from perilune.studies.disposal.outcomes import FATES
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.trials import LastEstimates, Trials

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
    failed_in: Ints  # the phase, or -1
    cause: NDArray[Any]
    entry_deg: Floats
    nees: Floats  # the filter's mean on the orbit; NaN without tracking
    cr_area_mass: Floats
    end_tdb_s: Floats
    legs: Floats  # of the first trial: rows of a time and a state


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
        return passes

    def _on_the_way(self, stage: Stage) -> Schedule | None:
        assert isinstance(stage.phase, TransferPhase | HomePhase)
        return self.tracking and stage.phase._tracking(self.tracking)

    def _chunk(
        self, trials: range, passes: TrackingPlan | None, tick: Tick
    ) -> tuple[Flown, FlightLog | None, Floats]:
        """Also the last stage's log, and its last estimates."""
        stages, routine, count = self.itinerary.stages, self.itinerary.routine, len(trials)
        fleet = Fleet.of(
            routine.model,
            self.errors,
            routine.seed,
            trials,
            stages[0].span[0],
            self._injected(trials),
        )
        navigator = Navigator(passes, fleet, self.errors, routine.seed) if passes else None
        dv, burns = np.zeros((count, len(stages))), np.zeros((count, len(stages)), int)
        guided, nees = [np.zeros((count, 0))], [np.zeros((count, 0))]
        failed_in, entry, log, known = (
            np.full(count, -1),
            np.full(count, np.nan),
            None,
            np.zeros((count, 0)),
        )
        for number, stage in enumerate(stages):
            share = (stage.span[1] - stage.span[0]) / (stages[-1].span[1] - stages[0].span[0])
            sizes = [np.zeros((count, 0))]
            if isinstance(stage.phase, TransferPhase):
                sizes.append(self._guided(stage, fleet, navigator))
            if stage.mission:
                mission = replace(stage.mission, errors=self.errors)
                excursion = stage.excursion(mission, trials)
                log = mission.fly_fleet(fleet, navigator, excursion, partial(_part_of, tick, share))
                dv[:, number], burns[:, number] = log.total_m_s, log.burns
                nees += [log.navigation[..., 4]] if navigator else []
                if isinstance(excursion, Avoidance):
                    dv[:, number] += (size := 1e3 * norm(excursion.dv_km_s))
                    burns[:, number] += size > 0.0
                    fleet.lose(np.flatnonzero(~excursion.converged), "found no avoidance maneuver")
                if isinstance(excursion, LastEstimates):
                    known = next(iter(excursion.found.values()), known)
            if isinstance(stage.phase, HomePhase):
                sizes.append(self._guided(stage, fleet, navigator))
                entry = _entered(stage, stage.phase, fleet)
            guided.append(made := np.hstack(sizes))
            dv[:, number] += made.sum(axis=1)
            burns[:, number] += (made > 0.0).sum(axis=1)
            failed_in[~fleet.alive & (failed_in < 0)] = number
        seen = np.hstack(nees)
        with np.errstate(invalid="ignore"):
            mean_nees = np.nansum(seen, axis=1) / np.isfinite(seen).sum(axis=1)
        legs = fleet.legs[fleet.legs[:, 0] == 0, 1:]
        causes = np.array(fleet.loss, dtype=object)
        return (
            Flown(
                dv,
                burns,
                np.hstack(guided),
                failed_in,
                causes,
                entry,
                mean_nees,
                fleet.cr_area_mass,
                fleet.tdb_s,
                legs,
            ),
            log,
            known,
        )

    def _injected(self, trials: range) -> Floats:
        first = self.itinerary.stages[0]
        states = np.tile(first.path(np.array([first.span[0]])), (len(trials), 1))
        if self.perfect or not isinstance(first.phase, TransferPhase):
            return states
        sigmas = (
            np.repeat([first.phase.injection_error_km, first.phase.injection_error_m_s / 1e3], 3)
            / 3.0
        )
        return states + sigmas * uncertainty.normal_draws(
            self.itinerary.routine.seed, trials, "injection", 6
        )

    def _guided(self, stage: Stage, fleet: Fleet, navigator: Navigator | None) -> Floats:
        assert stage.guidance is not None
        routine, own = self.itinerary.routine, self._on_the_way(stage)
        return stage.guidance.fly(
            fleet,
            navigator,
            self.errors,
            routine.seed,
            routine.rules.min_burn_cm_s * 1e-5,
            own.cutoff_hours if own else None,
        )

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
