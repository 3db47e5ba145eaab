"""Shift the phase, hold it and return, by moving the maintenance targets."""

from dataclasses import replace

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import HOUR_S
from perilune.errors import InputError
from perilune.operations.control import Controller, Targets
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import DAMPED_BURNS, Mission
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import shifted_baseline
from perilune.orbits.eclipses import find_eclipses
from perilune.runs.chunks import Execution, Tick
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.flight import flight_result, plan_mission
from perilune.studies.maintenance.phasing import PhasePlan
from perilune.studies.maintenance.settings import RephaseSettings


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
    settings, execution = settings or RephaseSettings(), Execution(workers, progress)
    plan = _plan(settings)
    mission = _with_targets(plan_mission(settings, baseline, controller), plan, settings)
    log, _ = mission.fly(settings.trials, execution, lambda _: plan)

    numbers = np.array(mission.revolutions)
    late_h = (log.perilune_tdb_s - mission.baseline.perilunes.tdb_s[numbers]) / HOUR_S
    achieved = _mean_reached(late_h[:, plan.share(numbers) == 1.0])
    eclipses = _earth_eclipses(mission, log, execution)
    penumbras = eclipses["shade"] == "penumbra"
    counts = np.bincount(eclipses["trial"][penumbras], minlength=settings.trials)
    headline = {
        "achieved_shift_h": _mean_reached(achieved[None])[0],
        "final_shift_h": _mean_reached(late_h[:, numbers >= plan.settled].reshape(1, -1))[0],
        "trials_with_earth_eclipses": np.sum(counts > 0),
        "earth_eclipses": counts.max(),
        "longest_earth_eclipse_min": eclipses["duration_min"].max(initial=0.0),
    }
    shadowed = f"{np.sum(counts > 0)} of {settings.trials} trials enter the Earth's shadow."
    reached = abs(headline["achieved_shift_h"] - settings.shift_hours) <= 1.0
    short = (
        f"The shift achieved is {headline['achieved_shift_h']:.3g} h, not {settings.shift_hours:g}; "
        "the controller needs more revolutions to change the phase, or to hold it."
    )
    schedule = table(revolution=numbers, shift_h=plan.share(numbers) * settings.shift_hours)
    return flight_result(
        "rephase",
        settings,
        mission,
        log,
        headline=headline,
        trial_columns={"achieved_shift_h": achieved, "earth_eclipses": counts},
        more_tables={"plan": schedule, "eclipses": eclipses},
        warnings=(shadowed,) * bool(counts.any()) + (short,) * (not reached),
    )


def _plan(settings: RephaseSettings) -> PhasePlan:
    hold = None if settings.one_way else settings.hold_revs
    shift_s = settings.shift_hours * HOUR_S
    plan = PhasePlan(shift_s, settings.start_rev, settings.over_revs, hold, settings.damp)
    needed = plan.settled + DAMPED_BURNS * settings.damp
    if needed > settings.revs:
        raise InputError(
            f"this change of phase takes {needed} revolutions; raise --revs to that or more"
        )
    return plan


def _with_targets(mission: Mission, plan: PhasePlan, settings: RephaseSettings) -> Mission:
    half_period_h = 12.0 * mission.baseline.periods_days.mean()
    if abs(settings.shift_hours) > 1.01 * half_period_h:
        raise InputError(
            f"a shift is at most half a period, {half_period_h:.1f} h; shift the other way instead"
        )
    if abs(settings.shift_hours) / plan.ramp > 0.25 * half_period_h:
        raise InputError(
            f"the phase cannot move {abs(settings.shift_hours) / plan.ramp:.3g} h in a revolution; "
            "raise --over-revs"
        )
    second = None
    if settings.second_baseline:
        length = settings.revs + mission.controller.lookahead
        second = Targets.of(shifted_baseline(mission.baseline, plan.shift_s, length))
    return replace(mission, targets=plan.targets(mission.targets, second))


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
