"""Shift the phase, hold it and return, by moving the maintenance targets."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import HOUR_S
from perilune.errors import InputError
from perilune.operations.control import Controller, needs_own_baseline
from perilune.operations.excursion import DAMPED_BURNS
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission
from perilune.operations.settings import MOST_REVOLUTIONS
from perilune.orbits.baseline import Baseline
from perilune.orbits.eclipses import find_eclipses
from perilune.runs.chunks import Execution, Tick
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.flight import flight_result, plan_mission
from perilune.studies.maintenance.phasing import (
    OSCILLATION_REVS,
    PhasePlan,
    is_shift_missed,
    phase_tolerance_h,
    require_feasible,
    starting_at,
    uses_second_baseline,
)
from perilune.studies.maintenance.settings import RephaseSettings
from perilune.studies.maintenance.sunlit_start import sunlit_start


@study(RephaseSettings)
def rephase(
    settings: RephaseSettings | None = None,
    *,
    baseline: Baseline | None = None,
    controller: Controller | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fly a change of phase in each trial; count its cost and the eclipses that it causes."""
    asked, execution = settings or RephaseSettings(), Execution(workers, progress)

    def mission_of(chosen: RephaseSettings) -> Mission:
        plan = _plan(chosen)
        return _with_targets(plan_mission(chosen, baseline, controller), plan, chosen)

    settings, searched = asked, {}
    if asked.sunlit_within_revs:
        latest = starting_at(asked, asked.start_rev + asked.sunlit_within_revs)
        baseline = mission_of(latest).baseline
        start_rev, searched["starts"] = sunlit_start(asked, baseline, mission_of, execution)
        settings = starting_at(asked, start_rev)
    plan, mission = PhasePlan.of(settings), mission_of(settings)
    log, _ = mission.fly(settings.trials, execution, lambda _: plan)

    numbers = np.array(mission.revolutions)
    late_h = (log.perilune_tdb_s - mission.baseline.perilunes.tdb_s[numbers]) / HOUR_S
    achieved = _mean_reached(late_h[:, plan.share(numbers) == 1.0])
    eclipses = _earth_eclipses(mission, log, execution)
    penumbras = eclipses["shade"] == "penumbra"
    counts = np.bincount(eclipses["trial"][penumbras], minlength=settings.trials)
    headline = {
        "start_rev": settings.start_rev,
        "achieved_shift_h": _mean_reached(achieved[None])[0],
        "final_shift_h": _mean_reached(late_h[:, numbers >= plan.settled].reshape(1, -1))[0],
        "trials_with_earth_eclipses": np.sum(counts > 0),
        "earth_eclipses": counts.max(),
        "longest_earth_eclipse_min": eclipses["duration_min"].max(initial=0.0),
    }
    shadowed = f"{np.sum(counts > 0)} of {settings.trials} trials enter the Earth's shadow"
    shadowed += (
        f", even from the best of {len(searched['starts']['start_rev'])} starts; try the other direction, "
        "or other --over-revs and --hold-revs."
        if searched
        else "; --sunlit-within-revs searches for a start that stays out of it."
    )
    early = (
        f"The flight is so short that damping starts after {plan.lag} revolution(s); raise --revs."
    )
    schedule = table(revolution=numbers, shift_h=plan.share(numbers) * settings.shift_hours)
    return flight_result(
        "rephase",
        asked,
        mission,
        log,
        headline=headline,
        trial_columns={"achieved_shift_h": achieved, "earth_eclipses": counts},
        more_tables={"plan": schedule, "eclipses": eclipses, **searched},
        warnings=(shadowed,) * bool(counts.any())
        + tuple(_shortfalls(settings, mission, log, headline["achieved_shift_h"]))
        + (early,) * (settings.damp and plan.lag < settings.damp_after_revs),
    )


def _shortfalls(
    settings: RephaseSettings, mission: Mission, log: FlightLog, achieved_h: float
) -> Iterator[str]:
    """Warnings of a shift that is missed, and of an oscillation that outlasts the flight."""
    plan, baseline = PhasePlan.of(settings), mission.baseline
    tolerance_h = phase_tolerance_h(baseline)
    last = max(plan.settled - 1, settings.revs - OSCILLATION_REVS)
    left_h = np.fmax.reduce(np.abs(mission.phase_errors_h(log)[:, last:]), axis=None)
    swings = left_h > 2.0 * tolerance_h
    if needs_own_baseline(baseline, plan.shift_s) and not uses_second_baseline(baseline, settings):
        yield (
            "The baseline's perilune times do not hold at a phase this far from its own. Following "
            "them costs more, and excites an oscillation that can lose trials; use --second-baseline."
        )
    elif log.lost.any():
        yield "A change of phase that is too fast can lose trials; try more --over-revs."
    if swings:
        can_damp = mission.rules.controller == "crossing" and not settings.damp
        yield (
            f"The last perilunes are still up to {left_h:.3g} h from their targets, and the cost of "
            f"settling is not counted; raise --over-revs and --revs{', or add --damp' * can_damp}."
        )
    if np.isnan(achieved_h):
        yield "No trial reaches the new phase."
    elif abs(achieved_h - settings.shift_hours) > tolerance_h:
        yield (
            f"The shift achieved is {achieved_h:.3g} h, not {settings.shift_hours:g}; the controller "
            "needs more revolutions to change the phase, or to hold it."
        )
    elif is_shift_missed(achieved_h - settings.shift_hours, settings.shift_hours, baseline):
        yield (
            f"The shift achieved is {achieved_h:.3g} h, not {settings.shift_hours:g}. The controller "
            f"holds the perilune times only to about {tolerance_h:.2g} h, so it makes a small shift "
            "only on average, over many revolutions."
        )


def _plan(settings: RephaseSettings) -> PhasePlan:
    plan = PhasePlan.of(settings)
    needed = plan.settled + DAMPED_BURNS * settings.damp
    if needed > MOST_REVOLUTIONS:
        raise InputError(
            f"this change of phase takes {needed:,} revolutions, and a trial may have "
            f"{MOST_REVOLUTIONS:,}; lower --start-rev, --over-revs or --hold-revs"
        )
    if needed > settings.revs:
        raise InputError(
            f"this change of phase takes {needed} revolutions; raise --revs to that or more"
        )
    return plan


def _with_targets(mission: Mission, plan: PhasePlan, settings: RephaseSettings) -> Mission:
    require_feasible(plan, mission.baseline)
    targets = plan.targets_on(mission.baseline, settings, mission.controller.lookahead)
    return replace(mission, targets=targets)


def _mean_reached(values: Floats) -> Floats:
    """Row means over the perilunes that were reached; NaN where none was."""
    reached = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(reached, values, 0.0).sum(axis=1) / reached.sum(axis=1)


def _earth_eclipses(mission: Mission, log: FlightLog, execution: Execution) -> Columns:
    def search(chunk: range, tick: Tick) -> Columns:
        found = []
        for row in chunk:
            path = log.trajectory(row, mission.model, split=False)
            found.append(table(trial=row, **tables.eclipse_table(find_eclipses(path, ("earth",)))))
            tick(1.0 / len(chunk))
        return stack_tables(found)

    return stack_tables(execution.map_chunks("Finding eclipses", search, len(log.trials)))
