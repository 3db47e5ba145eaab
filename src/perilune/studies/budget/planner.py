"""From the phases that a user states to an itinerary, by the other studies' own designs."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError, InputError, PeriluneError
from perilune.notices import warn
from perilune.operations.control import Targets
from perilune.operations.controllers import named_controller
from perilune.operations.excursion import DAMPED_BURNS
from perilune.operations.flight_loop import Mission
from perilune.operations.outlook import undoing
from perilune.operations.settings import ErrorModel, require_within_limits
from perilune.operations.upkeep import suited_rules
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import parent_orbit, shifted_baseline
from perilune.runs.chunks import Execution
from perilune.runs.markdown import one_line
from perilune.runs.settings import Settings
from perilune.runs.statistics import fewest_cases
from perilune.studies.budget.guidance import Guidance, correction_times, entry_cost
from perilune.studies.budget.itinerary import Disposal, Itinerary, Stage
from perilune.studies.budget.settings import (
    AvoidPhase,
    BudgetSettings,
    DisposePhase,
    HomePhase,
    MaintainPhase,
    Phase,
    RephasePhase,
    TransferPhase,
)
from perilune.studies.budget.settling import MOST_EXTRA_REVS, Strategy, settled
from perilune.studies.common.reference import chosen_baseline, force_model
from perilune.studies.common.settings import ForceSettings
from perilune.studies.debris.maneuver import (
    Avoidance,
    AvoidancePlan,
    restoring_direction,
    size_for_miss,
)
from perilune.studies.disposal.plan import NoEscapeError, dispose_plan
from perilune.studies.disposal.settings import DisposePlanSettings
from perilune.studies.disposal.trials import LastEstimates
from perilune.studies.maintenance.phasing import (
    OSCILLATION_REVS,
    PhasePlan,
    gentle_ramp_revs,
    phase_tolerance_h,
    require_feasible,
)
from perilune.studies.transfer.earth import design
from perilune.studies.transfer.settings import TransferHomeSettings, TransferOutSettings
from perilune.targeting.solution import Solution

_CLEANED = 10.0  # times the cost of undoing it, for an error that is left to the maintenance
_BEFORE_ENTRY_S = 0.5 * HOUR_S
_SPARE_DAYS = 420.0  # of a shifted baseline, after its stated phases
# Revolutions from the last change of phase to the damping. Its cost varies by a quarter over one
# period of the oscillation, so each start in that period is tried.
_DAMPING_LAGS = range(-OSCILLATION_REVS // 2, OSCILLATION_REVS // 2)
_DEAD_BANDS = 1.2  # routine maintenance overshoots its dead band by about this


def planned_itinerary(
    settings: BudgetSettings, baseline: Baseline | None, execution: Execution
) -> Itinerary:
    planner, stages = _Planner(settings, chosen_baseline(settings, baseline), execution), []
    require_within_limits(settings.trials, sum(map(planner.stated_revs, settings.phases)))
    for number, phase in enumerate(settings.phases, start=1):
        try:
            stages.append(planner.stage(phase))
        except PeriluneError as error:
            raise type(error)(
                f"phase {number}, {one_line(phase.name or phase.kind)}: {error}"
            ) from None
    planned_revs = sum(len(stage.mission.revolutions) for stage in stages if stage.mission)
    require_within_limits(settings.trials, planned_revs)
    return Itinerary(stages, planner.routine)


@dataclass(eq=False)
class _Planner:
    """It stands at a perilune of the baseline that holds from there on."""

    settings: BudgetSettings
    baseline: Baseline
    execution: Execution
    perilune: int = 0
    routine: Mission = field(init=False)

    def __post_init__(self) -> None:
        settings, baseline = self.settings, self.baseline
        baseline.require_revolutions(2, "a mission")
        rules, model = suited_rules(settings, baseline), force_model(settings, baseline.model)
        errors, targets = settings.part(ErrorModel), Targets.of(baseline)
        self.routine = Mission(
            baseline,
            model,
            targets,
            named_controller(rules),
            errors,
            rules,
            settings.seed,
            range(0),
            0.0,
        )
        if settings.start:
            self.perilune = int(np.searchsorted(self.due, Epoch.parse(settings.start).tdb_s - 1.0))
            if not self.due[0] - 30.0 * DAY_S < Epoch.parse(settings.start).tdb_s < self.due[-1]:
                raise InputError(
                    f"the baseline runs from {Epoch(self.due[0])} to {Epoch(self.due[-1])}; "
                    "start within that, or name another"
                )

    @property
    def due(self) -> Floats:
        return self.baseline.perilunes.tdb_s

    def stated_revs(self, phase: Phase) -> int:
        """The fewest revolutions that a phase takes, known before it is designed."""
        match phase:
            case MaintainPhase():
                return max(round(phase.days / self.baseline.periods_days.mean()), 1)
            case RephasePhase():
                return phase.over_revs + phase.settle_revs
            case AvoidPhase():
                return phase.revs
        return 0

    def flying(self, revolutions: int, **changes: Any) -> Mission | None:
        """The next ones."""
        first, self.perilune = self.perilune, self.perilune + revolutions
        self.baseline.require_revolutions(
            self.perilune + self.routine.controller.lookahead, "this phase, with its targets,"
        )
        changes = {"start_tdb_s": self.due[first], "targets": Targets.of(self.baseline), **changes}
        flown = range(first + 1, self.perilune + 1)
        return (
            replace(self.routine, baseline=self.baseline, revolutions=flown, **changes)
            if flown
            else None
        )

    def on_orbit(self, phase: Phase, mission: Mission | None, **more: Any) -> Stage:
        assert mission is not None
        span = mission.start_tdb_s, float(mission.targets.tdb_s[mission.revolutions[-1]])
        return Stage(phase, span, mission, path=mission.targets._states, **more)

    def stage(self, phase: Phase) -> Stage:
        match phase:
            case TransferPhase():
                return self.transfer(phase)
            case HomePhase():
                return self.home(phase)
            case MaintainPhase():
                return self.maintain(phase)
            case RephasePhase():
                return self.rephase(phase)
            case AvoidPhase():
                return self.avoid(phase)
            case DisposePhase():
                return self.dispose(phase)

    def transfer(self, phase: TransferPhase) -> Stage:
        flight = self._designed(TransferOutSettings, phase)
        first, last = flight.states[0].epoch.tdb_s, flight.states[-1].epoch.tdb_s
        cleanups = last + DAY_S * np.array(phase.cleanup_days)
        goal, period_s = cleanups.max() + DAY_S, float(np.diff(self.due).mean())
        after = self.baseline.trajectory._within(last, goal + 2.0 * period_s)
        path = replace(
            after, segments=(*flight.trajectory._within(first, last).segments, *after.segments)
        )
        times = np.append(correction_times(flight, phase.corrections_days, False), cleanups)
        guidance = Guidance.of(
            self.routine.model,
            path,
            flight,
            times,
            (goal, _CLEANED * undoing(period_s)),
            "transfer",
        )
        self.perilune = int(np.searchsorted(self.due, cleanups.max() + 2.0 * HOUR_S)) - 1
        mission = self.flying(1, start_tdb_s=max(float(cleanups.max()), self.due[self.perilune]))
        return Stage(
            phase,
            (first, self.due[self.perilune]),
            mission,
            guidance=guidance,
            path=path.states,
        )

    def home(self, phase: HomePhase) -> Stage:
        """It leaves three hours or more after a perilune, which every trial has passed by then."""
        now = self.due[self.perilune]
        opens = max(Epoch.parse(phase.depart).tdb_s if phase.depart else now, now + 3.0 * HOUR_S)
        flight = self._designed(TransferHomeSettings, phase, depart=Epoch(opens))
        first, last = flight.states[0].epoch.tdb_s, flight.states[-1].epoch.tdb_s
        before = self.baseline.trajectory._within(now, first)
        path = replace(
            before, segments=(*before.segments, *flight.trajectory._within(first, last).segments)
        )
        model, goal = self.routine.model, last - _BEFORE_ENTRY_S
        cost = entry_cost(model, goal, path.states(goal), phase.entry_altitude_km)
        guidance = Guidance.of(
            model,
            path,
            flight,
            correction_times(flight, phase.corrections_days, True),
            (goal, cost),
            "home",
        )
        mission = self.flying(
            max(int(np.searchsorted(self.due, first - 3.0 * HOUR_S)) - 1 - self.perilune, 0)
        )
        return Stage(phase, (now, last), mission, guidance=guidance, path=path.states)

    def maintain(self, phase: MaintainPhase) -> Stage:
        return self.on_orbit(phase, self.flying(self.stated_revs(phase)))

    def rephase(self, phase: RephasePhase) -> Stage:
        """The targets pass over to a baseline at the new phase, which serves from then on."""
        plan = PhasePlan(phase.shift_hours * HOUR_S, self.perilune, phase.over_revs, None, False)
        require_feasible(plan, self.baseline, "its over_revs")
        length = self.perilune + _revolutions(
            self.settings, self.due[self.perilune], float(self.baseline.periods_days.mean())
        )
        second = shifted_baseline(
            self.baseline, plan.shift_s, min(length, self.baseline.revolutions)
        )
        targets = plan.targets(Targets.of(self.baseline), Targets.of(second))
        revs = self.stated_revs(phase)
        mission = self.flying(revs, targets=targets)
        damped = [replace(plan, damp=True, lag=lag) for lag in _DAMPING_LAGS if lag >= -plan.ramp]
        strategies = [
            Strategy(
                partial(_following, each), max(revs, each.damped.stop - 1 - plan.start), each.damp
            )
            for each in (plan, *damped)
        ]
        slower = max(gentle_ramp_revs(plan, self.baseline), 2 * phase.over_revs)
        tolerance_h, remedy = phase_tolerance_h(self.baseline), f"raise its over_revs to {slower}"
        stage = self.settling(phase, mission, strategies, tolerance_h, remedy)
        self.baseline = second
        return stage

    def avoid(self, phase: AvoidPhase) -> Stage:
        period_days = self.baseline.periods_days.min()
        if phase.revs < (least := math.ceil(phase.miss_hours / 24.0 / period_days + 1.5)):
            raise InputError(f"that leaves no time to recover; raise its revs to {least} or more")
        direction, lead_s = (
            restoring_direction(parent_orbit(self.baseline), phase.ta, 3.0),
            phase.miss_hours * HOUR_S,
        )
        size = partial(
            size_for_miss,
            self.routine.model,
            direction,
            phase.miss_km,
            min(5.0, 0.05 * phase.miss_km),
            False,
            lead_s,
        )
        plan = AvoidancePlan(
            self.perilune + 1, phase.ta, lead_s, size, False, f"avoidance {self.perilune}"
        )
        # The damping burns are the first ones after the conjunction.
        damped_revs = 1 + math.ceil(phase.miss_hours / 24.0 / period_days) + DAMPED_BURNS
        strategies = [
            Strategy(partial(_avoiding, plan), phase.revs),
            Strategy(
                partial(_avoiding, replace(plan, damp=True)), max(phase.revs, damped_revs), True
            ),
        ]
        mission, rules = self.flying(phase.revs), self.routine.rules
        # The maneuver's goal is no phase, so the user's own dead band on the time is near enough.
        dead_band_h = rules.time_tolerance_min / 60.0 / max(rules.time_weight, 1e-9)
        tolerance_h = max(phase_tolerance_h(self.baseline), _DEAD_BANDS * dead_band_h)
        remedy = "lower its miss_km, or raise its miss_hours"
        return self.settling(phase, mission, strategies, tolerance_h, remedy)

    def settling(
        self,
        phase: RephasePhase | AvoidPhase,
        mission: Mission | None,
        strategies: list[Strategy],
        tolerance_h: float,
        remedy: str,
    ) -> Stage:
        """The phase of `mission`, made to last until the spacecraft is back on its targets."""
        assert mission is not None
        can_damp, stated = mission.rules.controller == "crossing", len(mission.revolutions)
        if phase.damp and not can_damp:
            raise InputError(
                f"the {mission.rules.controller} controller does not damp; leave damp out"
            )
        wanted = {False, can_damp} if phase.damp is None else {phase.damp}
        found = settled(mission, [each for each in strategies if each.damps in wanted], tolerance_h)
        if found is None:
            if can_damp and phase.damp is False:
                remedy = f"leave damp out, or {remedy}"
            raise ComputationError(
                f"even without errors, the spacecraft does not settle within {tolerance_h:.2g} h of its "
                f"target perilune times in up to {stated + MOST_EXTRA_REVS} revolutions; {remedy}"
            )
        damps = found.strategy.damps
        if found.revs > stated or (damps and not phase.damp):
            warn(
                f"To settle within {tolerance_h:.2g} h of its target perilune times, "
                f"{one_line(phase.name or f'the {phase.kind} phase')} takes {found.revs} revolutions"
                + f", not {stated}" * (found.revs > stated)
                + ", and damps the oscillation about them" * damps
            )
        self.perilune -= stated
        mission = self.flying(found.revs, targets=mission.targets)
        return self.on_orbit(phase, mission, excursion=found.strategy.excursion, damps=damps)

    def dispose(self, phase: DisposePhase) -> Stage:
        """The burn is chosen by `dispose plan`, on trials of its own."""
        own = {
            name: getattr(phase, name)
            for name in ("window_days", "dv", "confidence", "ta", "yaw_deg", "pitch_deg")
        }
        shared = _shared(self.settings, ForceSettings, ErrorModel) | self.routine.rules.stated()
        after = Epoch(
            (self.due[self.perilune] + self.due[min(self.perilune + 1, len(self.due) - 1)]) / 2.0
        )
        after = after.plus(seconds=(phase.ta > 0.0) * (after.tdb_s - self.due[self.perilune]))
        settings = DisposePlanSettings(
            **shared,
            **own,
            after=after.iso("TDB", 6),
            seed=self.settings.seed + 1,
            cutoff_hours=self.settings.cutoff_hours,
            trials=max(fewest_cases(phase.confidence), 50),
        )
        execution = self.execution
        try:
            found = dispose_plan(
                settings,
                baseline=self.baseline,
                workers=execution.workers,
                progress=execution.progress,
            ).summary
        except NoEscapeError as error:
            raise ComputationError(
                f"{error.finding}. Give the phase more window_days, a larger dv, or another ta"
            ) from None
        rev = found["revolution"]
        return self.on_orbit(
            phase,
            self.flying(rev - self.perilune),
            excursion=lambda _, trials: LastEstimates(range(rev, rev + 1), trials),
            disposal=Disposal(settings, self.baseline, rev, found["dv_m_s"]),
        )

    def _designed(
        self, kind: type[TransferOutSettings | TransferHomeSettings], phase: Phase, **changes: Any
    ) -> Solution:
        own = {name: value for name, value in phase.stated().items() if name in kind.model_fields}
        flight = design(
            kind(**_shared(self.settings, ForceSettings) | own | changes),
            self.baseline,
            self.execution,
        ).flight
        if flight.failure:
            raise ComputationError(flight.failure)
        return flight


def _following(plan: PhasePlan, mission: Mission, trials: range) -> PhasePlan:
    return plan


def _avoiding(plan: AvoidancePlan, mission: Mission, trials: range) -> Avoidance:
    return Avoidance(mission, plan, trials)


def _shared(settings: BudgetSettings, *kinds: type[Settings]) -> dict[str, Any]:
    return {name: getattr(settings, name) for kind in kinds for name in kind.model_fields}


def _revolutions(settings: BudgetSettings, now_tdb_s: float, period_days: float) -> int:
    """More than the whole mission has."""
    days = sum(
        getattr(phase, name, 0.0) for phase in settings.phases for name in ("days", "window_days")
    )
    if isinstance(last := settings.phases[-1], HomePhase) and last.depart:
        days += max(Epoch.parse(last.depart).tdb_s - now_tdb_s, 0.0) / DAY_S
    revs = sum(
        getattr(phase, name, 0)
        for phase in settings.phases
        for name in ("revs", "over_revs", "settle_revs")
    )
    revs += MOST_EXTRA_REVS * sum(isinstance(p, RephasePhase | AvoidPhase) for p in settings.phases)
    return int(math.ceil((days + _SPARE_DAYS) / period_days) + revs + 20)
