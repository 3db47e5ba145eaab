"""Designs the nominal mission from the user's phases, with the design methods of the other studies.

A phase is one part of the mission, such as a transfer or a period of station-keeping. The phases on the
orbit follow a baseline, which is a reference trajectory whose perilunes are numbered from 0, and each
starts at the perilune where the one before it ended. A `Mission` defines the station-keeping of one
phase, and its targets are the perilune times and states that the controller aims for. Rephasing shifts
those times. An excursion is a deliberate departure from routine station-keeping, such as a rephasing or an
avoidance maneuver. A `stream` names a sequence of random numbers, so that each phase draws its own errors.

A rephasing or an avoidance maneuver excites an oscillation of the perilune times. Such a phase is
lengthened, or given burns that damp the oscillation, until the spacecraft has settled on its targets.
Times are in seconds past J2000 TDB, and a TCM is a trajectory correction maneuver.
"""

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
from perilune.operations.lqr import removal_weight
from perilune.operations.settings import ErrorModel, require_within_limits
from perilune.operations.simulation import Mission
from perilune.operations.strategy import rules_for_orbit
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import parent_orbit, shifted_baseline
from perilune.runs.chunks import Execution
from perilune.runs.markdown import one_line
from perilune.runs.settings import Settings
from perilune.runs.statistics import fewest_cases
from perilune.studies.budget.guidance import TransferGuidance, entry_weight, tcm_times
from perilune.studies.budget.nominal import NominalDisposal, NominalMission, NominalPhase
from perilune.studies.budget.settings import (
    AvoidPhase,
    BudgetSettings,
    DisposePhase,
    MaintainPhase,
    Phase,
    RephasePhase,
    ReturnPhase,
    TransferPhase,
)
from perilune.studies.budget.settling import MOST_EXTRA_REVS, SettlingStrategy, best_settling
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

# An outbound transfer's guidance weights its final state error by this multiple of the Δv that
# station-keeping would spend on that error, so that the clean-up maneuvers leave little of it.
_ARRIVAL_WEIGHT_FACTOR = 10.0
_TERMINAL_AFTER_CLEANUP_S = DAY_S  # gives the last clean-up maneuver time to move the position
# Guidance to entry ends this early, so that no dispersed trial is propagated into the Earth. It must be
# less than the least time from a user-specified TCM to entry.
_TERMINAL_BEFORE_ENTRY_S = 0.5 * HOUR_S
# Dispersed trials pass a perilune at slightly different times, so a phase changes between guidance and
# station-keeping only at least this far from a nominal perilune.
_CLEANUP_PERILUNE_MARGIN_S = 2.0 * HOUR_S
_DEPARTURE_PERILUNE_MARGIN_S = 3.0 * HOUR_S

_START_ROUNDING_S = 1.0  # a `start` that was copied from a perilune's printed epoch selects it
_EARLIEST_START_S = 30.0 * DAY_S  # a `start` longer before the baseline is taken for a mistake
# A shifted baseline extends this far beyond the user's phases. The days cover the year after a disposal
# burn, and the revolutions cover the longest targeting horizon.
_SPARE_DAYS = 420.0
_SPARE_REVS = 20

# The damping burns are tried at these offsets from the end of a rephasing, in revolutions; a negative one
# is before the end. Their Δv depends on where in the oscillation they start, so the offsets span one period.
_DAMPING_LAGS = range(-OSCILLATION_REVS // 2, OSCILLATION_REVS // 2)
# The dead band is the error in perilune time that the crossing controller leaves uncorrected. Routine
# station-keeping can overshoot it, so an avoidance counts as settled within this multiple of it.
_DEAD_BAND_OVERSHOOT = 1.2
_LEAST_TIME_WEIGHT = 1e-9  # avoids a division by zero when the perilune time is not targeted

# An avoidance maneuver has the direction that least disturbs the orbit after this many revolutions,
# and is sized to this tolerance. Both are the defaults of `perilune avoid`.
_RESTORING_HORIZON_REVS = 3.0
_MISS_TOLERANCE_KM = 5.0
_MISS_TOLERANCE_FRACTION = 0.05  # of the miss distance, where that is the tighter tolerance
# Beyond the time to the conjunction, the phase needs about half a revolution to reach the maneuver,
# and one to recover.
_AVOIDANCE_OVERHEAD_REVS = 1.5

# Even at a low confidence, the disposal burn is chosen from at least this many trials.
_FEWEST_DISPOSAL_TRIALS = 50


def design_mission(
    settings: BudgetSettings, baseline: Baseline | None, execution: Execution
) -> NominalMission:
    """Design every phase in order. An error names the phase in which it arose."""
    planner = _PhasePlanner(settings, chosen_baseline(settings, baseline), execution)
    require_within_limits(settings.trials, sum(map(planner.stated_revs, settings.phases)))
    phases = []
    for number, phase in enumerate(settings.phases, start=1):
        try:
            phases.append(planner.design(phase))
        except PeriluneError as error:
            raise type(error)(
                f"phase {number}, {one_line(phase.name or phase.kind)}: {error}"
            ) from None
    revs = sum(len(each.station_keeping.revolutions) for each in phases if each.station_keeping)
    require_within_limits(settings.trials, revs)
    return NominalMission(phases, planner.routine)


@dataclass(eq=False)
class _PhasePlanner:
    """Designs one phase after another.

    `perilune` is the number of the perilune at which the next phase starts, and `baseline` is the one
    that holds from there on, which a rephasing replaces. `routine` is station-keeping with no
    revolutions yet, from which each phase's own is copied.
    """

    settings: BudgetSettings
    baseline: Baseline
    execution: Execution
    perilune: int = 0
    routine: Mission = field(init=False)

    def __post_init__(self) -> None:
        settings, baseline = self.settings, self.baseline
        baseline.require_revolutions(2, "a mission")
        rules = rules_for_orbit(settings, baseline)
        self.routine = Mission(
            baseline=baseline,
            model=force_model(settings, baseline.model),
            targets=Targets.of(baseline),
            controller=named_controller(rules),
            errors=settings.part(ErrorModel),
            rules=rules,
            seed=settings.seed,
            revolutions=range(0),
            start_tdb_s=0.0,
        )
        if settings.start:
            start, perilunes = Epoch.parse(settings.start).tdb_s, self.perilune_tdb_s
            self.perilune = int(np.searchsorted(perilunes, start - _START_ROUNDING_S))
            if not perilunes[0] - _EARLIEST_START_S < start < perilunes[-1]:
                raise InputError(
                    f"the baseline runs from {Epoch(perilunes[0])} to {Epoch(perilunes[-1])}; "
                    "give a --start within that span, or another --baseline"
                )

    @property
    def perilune_tdb_s(self) -> Floats:
        return self.baseline.perilunes.tdb_s

    def stated_revs(self, phase: Phase) -> int:
        """The fewest revolutions that a phase takes, which is known before it is designed."""
        match phase:
            case MaintainPhase():
                return max(round(phase.days / self.baseline.periods_days.mean()), 1)
            case RephasePhase():
                return phase.over_revs + phase.settle_revs
            case AvoidPhase():
                return phase.revs
        return 0

    def design(self, phase: Phase) -> NominalPhase:
        match phase:
            case TransferPhase():
                return self._outbound_transfer(phase)
            case ReturnPhase():
                return self._earth_return(phase)
            case MaintainPhase():
                return _on_orbit(phase, self._advance(self.stated_revs(phase)))
            case RephasePhase():
                return self._rephasing(phase)
            case AvoidPhase():
                return self._avoidance(phase)
            case DisposePhase():
                return self._disposal(phase)

    def _advance(self, revolutions: int, **changes: Any) -> Mission | None:
        """Move on by some revolutions, and return their station-keeping, or None if there are none."""
        first = self.perilune
        self.perilune += revolutions
        self.baseline.require_revolutions(
            self.perilune + self.routine.controller.lookahead,
            "the mission up to this phase, with its targeting horizon,",
        )
        usual = {"start_tdb_s": self.perilune_tdb_s[first], "targets": Targets.of(self.baseline)}
        numbers = range(first + 1, self.perilune + 1)
        if not numbers:
            return None
        return replace(self.routine, baseline=self.baseline, revolutions=numbers, **usual | changes)

    def _outbound_transfer(self, phase: TransferPhase) -> NominalPhase:
        """The transfer and its clean-up maneuvers, then station-keeping until the next perilune."""
        transfer = self._design_transfer(TransferOutSettings, phase)
        injection, insertion = transfer.states[0].epoch.tdb_s, transfer.states[-1].epoch.tdb_s
        cleanups = insertion + DAY_S * np.array(phase.cleanup_days)
        terminal = cleanups.max() + _TERMINAL_AFTER_CLEANUP_S
        period_s = float(np.diff(self.perilune_tdb_s).mean())
        cruise = transfer.trajectory._within(injection, insertion)
        on_orbit = self.baseline.trajectory._within(insertion, terminal + 2.0 * period_s)
        path = replace(on_orbit, segments=(*cruise.segments, *on_orbit.segments))
        tcms = tcm_times(transfer, phase.corrections_days, ends_at_entry=False)
        guidance = TransferGuidance.of(
            self.routine.model,
            path,
            transfer=transfer,
            tcm_tdb_s=np.append(tcms, cleanups),
            terminal_tdb_s=terminal,
            terminal_weight=_ARRIVAL_WEIGHT_FACTOR * removal_weight(period_s),
            stream="transfer",
        )
        handover = cleanups.max() + _CLEANUP_PERILUNE_MARGIN_S
        self.perilune = int(np.searchsorted(self.perilune_tdb_s, handover)) - 1
        start = max(float(cleanups.max()), self.perilune_tdb_s[self.perilune])
        station_keeping = self._advance(1, start_tdb_s=start)
        return NominalPhase(
            settings=phase,
            span=(injection, self.perilune_tdb_s[self.perilune]),
            station_keeping=station_keeping,
            path=path.states,
            guidance=guidance,
        )

    def _earth_return(self, phase: ReturnPhase) -> NominalPhase:
        """Station-keeping until the last perilune before the departure, then the transfer to entry."""
        now = self.perilune_tdb_s[self.perilune]
        requested = Epoch.parse(phase.depart).tdb_s if phase.depart else now
        earliest = max(requested, now + _DEPARTURE_PERILUNE_MARGIN_S)
        transfer = self._design_transfer(TransferHomeSettings, phase, depart=Epoch(earliest))
        departure, entry = transfer.states[0].epoch.tdb_s, transfer.states[-1].epoch.tdb_s
        on_orbit = self.baseline.trajectory._within(now, departure)
        cruise = transfer.trajectory._within(departure, entry)
        path = replace(on_orbit, segments=(*on_orbit.segments, *cruise.segments))
        model = self.routine.model
        terminal = entry - _TERMINAL_BEFORE_ENTRY_S
        weight = entry_weight(model, terminal, path.states(terminal), phase.entry_altitude_km)
        guidance = TransferGuidance.of(
            model,
            path,
            transfer=transfer,
            tcm_tdb_s=tcm_times(transfer, phase.corrections_days, ends_at_entry=True),
            terminal_tdb_s=terminal,
            terminal_weight=weight,
            stream="home",
        )
        handover = departure - _DEPARTURE_PERILUNE_MARGIN_S
        last_perilune = int(np.searchsorted(self.perilune_tdb_s, handover)) - 1
        return NominalPhase(
            settings=phase,
            span=(now, entry),
            station_keeping=self._advance(max(last_perilune - self.perilune, 0)),
            path=path.states,
            guidance=guidance,
        )

    def _rephasing(self, phase: RephasePhase) -> NominalPhase:
        """The targets move gradually to a baseline with shifted perilune times, which later phases use."""
        plan = PhasePlan(
            shift_s=phase.shift_hours * HOUR_S,
            start=self.perilune,
            ramp=phase.over_revs,
            hold=None,
            damp=False,
        )
        require_feasible(plan, self.baseline, "its over_revs")
        now = self.perilune_tdb_s[self.perilune]
        period_days = float(self.baseline.periods_days.mean())
        length = self.perilune + _most_revolutions(self.settings, now, period_days)
        shifted = shifted_baseline(
            self.baseline, plan.shift_s, min(length, self.baseline.revolutions)
        )
        targets = plan.targets(Targets.of(self.baseline), Targets.of(shifted))
        revs = self.stated_revs(phase)
        mission = self._advance(revs, targets=targets)
        damped = [replace(plan, damp=True, lag=lag) for lag in _DAMPING_LAGS if lag >= -plan.ramp]
        strategies = [
            SettlingStrategy(
                excursion=partial(_rephasing_excursion, each),
                least_revs=max(revs, each.damped.stop - 1 - plan.start),
                damps=each.damp,
            )
            for each in (plan, *damped)
        ]
        slower = max(gentle_ramp_revs(plan, self.baseline), 2 * phase.over_revs)
        designed = self._until_settled(
            phase,
            mission,
            strategies,
            tolerance_h=phase_tolerance_h(self.baseline),
            remedy=f"raise its over_revs to {slower}",
        )
        self.baseline = shifted
        return designed

    def _avoidance(self, phase: AvoidPhase) -> NominalPhase:
        """An avoidance maneuver in the phase's first revolution, and the recovery from it."""
        lead_revs = phase.miss_hours / 24.0 / self.baseline.periods_days.min()
        least_revs = math.ceil(lead_revs + _AVOIDANCE_OVERHEAD_REVS)
        if phase.revs < least_revs:
            raise InputError(
                "the phase would end too soon after the conjunction for a recovery; "
                f"raise its revs to {least_revs} or more"
            )
        orbit = parent_orbit(self.baseline)
        direction = restoring_direction(orbit, phase.ta, _RESTORING_HORIZON_REVS)
        lead_s = phase.miss_hours * HOUR_S
        tolerance_km = min(_MISS_TOLERANCE_KM, _MISS_TOLERANCE_FRACTION * phase.miss_km)
        to_edge = False  # aim at the miss distance itself, and not at the edge of its tolerance
        size = partial(
            size_for_miss,
            self.routine.model,
            direction,
            phase.miss_km,
            tolerance_km,
            to_edge,
            lead_s,
        )
        plan = AvoidancePlan(
            revolution=self.perilune + 1,
            anomaly_deg=phase.ta,
            lead_s=lead_s,
            design=size,
            damp=False,
            stream=f"avoidance {self.perilune}",
        )
        # The damping burns are the first ones after the conjunction.
        damped_revs = 1 + math.ceil(lead_revs) + DAMPED_BURNS
        strategies = [
            SettlingStrategy(partial(_avoidance_excursion, plan), least_revs=phase.revs),
            SettlingStrategy(
                partial(_avoidance_excursion, replace(plan, damp=True)),
                least_revs=max(phase.revs, damped_revs),
                damps=True,
            ),
        ]
        # Avoidance has no goal in timing, so it need only return to the controller's own dead band.
        rules = self.routine.rules
        dead_band_h = rules.time_tolerance_min / 60.0 / max(rules.time_weight, _LEAST_TIME_WEIGHT)
        return self._until_settled(
            phase,
            self._advance(phase.revs),
            strategies,
            tolerance_h=max(phase_tolerance_h(self.baseline), _DEAD_BAND_OVERSHOOT * dead_band_h),
            remedy="lower its miss_km, or raise its miss_hours",
        )

    def _until_settled(
        self,
        phase: RephasePhase | AvoidPhase,
        mission: Mission | None,
        strategies: list[SettlingStrategy],
        *,
        tolerance_h: float,
        remedy: str,
    ) -> NominalPhase:
        """The phase, lengthened until its perilunes stay within `tolerance_h` of their target times.

        `mission` has the stated revolutions, past which the planner has already advanced. `remedy` is
        the advice in the error that is raised if no strategy settles.
        """
        assert mission is not None
        stated_revs = len(mission.revolutions)
        can_damp = mission.rules.controller == "crossing"
        if phase.damp and not can_damp:
            raise InputError(
                f"the {mission.rules.controller} controller does not damp the oscillation of the "
                "perilune times; leave the phase's damp setting out"
            )
        wanted = {False, can_damp} if phase.damp is None else {phase.damp}
        allowed = [each for each in strategies if each.damps in wanted]
        found = best_settling(mission, allowed, tolerance_h)
        if found is None:
            if can_damp and phase.damp is False:
                remedy = f"leave damp out, or {remedy}"
            raise ComputationError(
                f"even without errors, the spacecraft does not settle within {tolerance_h:.2g} h of its "
                f"target perilune times in up to {stated_revs + MOST_EXTRA_REVS} revolutions; {remedy}"
            )
        damps, is_longer = found.strategy.damps, found.revs > stated_revs
        if is_longer or (damps and not phase.damp):
            warning = (
                f"To settle within {tolerance_h:.2g} h of its target perilune times, "
                f"{one_line(phase.name or f'the {phase.kind} phase')} takes {found.revs} revolutions"
            )
            if is_longer:
                warning += f", not {stated_revs}"
            if damps:
                warning += ", and damps the oscillation about those times"
            warn(warning)
        self.perilune -= stated_revs
        mission = self._advance(found.revs, targets=mission.targets)
        return _on_orbit(phase, mission, excursion=found.strategy.excursion, damps=damps)

    def _disposal(self, phase: DisposePhase) -> NominalPhase:
        """Station-keeping until the disposal burn, which `dispose plan` chooses from trials of its own."""
        own = {
            name: getattr(phase, name)
            for name in ("window_days", "dv", "confidence", "ta", "yaw_deg", "pitch_deg")
        }
        shared = _values_of(self.settings, ForceSettings, ErrorModel) | self.routine.rules.stated()
        # The window opens half a revolution from now for a burn at perilune, and else after a whole one.
        perilunes = self.perilune_tdb_s
        now, following = (
            perilunes[self.perilune],
            perilunes[min(self.perilune + 1, len(perilunes) - 1)],
        )
        opens = Epoch((now + following) / 2.0)
        if phase.ta > 0.0:
            opens = opens.plus(seconds=opens.tdb_s - now)
        settings = DisposePlanSettings(
            **shared,
            **own,
            after=opens.iso("TDB", 6),
            seed=self.settings.seed + 1,  # the burn is not judged on the draws that chose it
            cutoff_hours=self.settings.cutoff_hours,
            trials=max(fewest_cases(phase.confidence), _FEWEST_DISPOSAL_TRIALS),
        )
        try:
            found = dispose_plan(
                settings,
                baseline=self.baseline,
                workers=self.execution.workers,
                progress=self.execution.progress,
            ).summary
        except NoEscapeError as error:
            raise ComputationError(
                f"{error.finding}. In the disposal phase, raise window_days or dv, or change the "
                "burn's true anomaly, ta"
            ) from None
        rev = found["revolution"]
        return _on_orbit(
            phase,
            self._advance(rev - self.perilune),
            excursion=lambda _, trials: LastEstimates(range(rev, rev + 1), trials),
            disposal=NominalDisposal(
                settings=settings, baseline=self.baseline, revolution=rev, dv_m_s=found["dv_m_s"]
            ),
        )

    def _design_transfer(
        self, kind: type[TransferOutSettings | TransferHomeSettings], phase: Phase, **changes: Any
    ) -> Solution:
        """The transfer that `transfer out` or `transfer home` finds with the phase's settings."""
        own = {name: value for name, value in phase.stated().items() if name in kind.model_fields}
        settings = kind(**_values_of(self.settings, ForceSettings) | own | changes)
        transfer = design(settings, self.baseline, self.execution).solution
        if transfer.failure:
            raise ComputationError(transfer.failure)
        return transfer


def _on_orbit(phase: Phase, mission: Mission | None, **more: Any) -> NominalPhase:
    """A phase without a transfer, which spans the revolutions of its station-keeping."""
    assert mission is not None
    return NominalPhase(
        settings=phase,
        span=(mission.start_tdb_s, float(mission.targets.tdb_s[mission.revolutions[-1]])),
        station_keeping=mission,
        path=mission.targets._states,
        **more,
    )


def _rephasing_excursion(plan: PhasePlan, mission: Mission, trials: range) -> PhasePlan:
    return plan


def _avoidance_excursion(plan: AvoidancePlan, mission: Mission, trials: range) -> Avoidance:
    return Avoidance(mission, plan, trials)


def _values_of(settings: BudgetSettings, *kinds: type[Settings]) -> dict[str, Any]:
    """The values of those settings that the given groups declare."""
    return {name: getattr(settings, name) for kind in kinds for name in kind.model_fields}


def _most_revolutions(settings: BudgetSettings, now_tdb_s: float, period_days: float) -> int:
    """An upper bound on the revolutions of baseline that the rest of the mission can need."""
    phases, last = settings.phases, settings.phases[-1]
    days = sum(getattr(phase, name, 0.0) for phase in phases for name in ("days", "window_days"))
    if isinstance(last, ReturnPhase) and last.depart:
        days += max(Epoch.parse(last.depart).tdb_s - now_tdb_s, 0.0) / DAY_S
    revs = sum(
        getattr(phase, name, 0) for phase in phases for name in ("revs", "over_revs", "settle_revs")
    )
    revs += MOST_EXTRA_REVS * sum(isinstance(phase, RephasePhase | AvoidPhase) for phase in phases)
    return int(math.ceil((days + _SPARE_DAYS) / period_days) + revs + _SPARE_REVS)
