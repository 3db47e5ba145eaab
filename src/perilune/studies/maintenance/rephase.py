"""The `rephase` study: shift the phase, hold it and return, by moving the station-keeping targets.

The phase is how much later than the baseline (the reference trajectory) the spacecraft passes perilune,
and the targets are the perilune times and states that the controller aims for. A `PhasePlan` is the
schedule by which the targets move, and a `Mission` defines the Monte Carlo simulation that follows them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import HOUR_S
from perilune.errors import InputError
from perilune.operations.control import Controller, needs_own_baseline
from perilune.operations.excursion import DAMPED_BURNS
from perilune.operations.settings import MOST_REVOLUTIONS
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import SimulationLog
from perilune.orbits.baseline import Baseline
from perilune.orbits.eclipses import find_eclipses
from perilune.runs.chunks import Execution, Tick
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.station_keeping import plan_mission, station_keeping_result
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

# An oscillation of the perilune times at the end of the run draws a warning if it exceeds this many times
# `phase_tolerance_h`, which is an hour on the 9:2 NRHO.
_UNSETTLED_TOLERANCES = 2.0


@study(RephaseSettings)
def rephase(
    settings: RephaseSettings | None = None,
    *,
    baseline: Baseline | None = None,
    controller: Controller | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the Δv of a gradual change of phase, and find the Earth eclipses that it causes.

    The perilune times that station-keeping targets move in equal steps, are held, and move back,
    within the Monte Carlo simulation of `maintain`.

    Parameters
    ----------
    settings
        The shift and its schedule, and the settings of `maintain`. By default the Gateway's 9:2
        NRHO is shifted by 10 h over 10 revolutions, held for 20, and shifted back.
    baseline
        A reference trajectory to use in place of the one that the settings name.
    controller
        A controller to use in place of the one that the settings name.
    workers
        The number of threads. By default every core is used. The result does not depend on it.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        It has all that the result of `maintain` has, and `total_dv_m_s` includes routine
        station-keeping. The summary adds the mean perilune delay during the hold
        (`achieved_shift_h`) and after the last change (`final_shift_h`), `start_rev` and
        `trials_with_earth_eclipses`. The table `plan` has each revolution's planned shift, and
        `eclipses` has each trial's Earth eclipses. With `sunlit_within_revs`, the table `starts` has
        each start's clearance from the Earth's penumbra.

    Raises
    ------
    InputError
        If the shift is over half a period, is too fast, or does not fit in `settings.revs`; or if
        the baseline is too short or the controller does not suit the orbit.
    ComputationError
        If a baseline cannot be converged.
    """
    asked, execution = settings or RephaseSettings(), Execution(workers, progress)

    def mission_of(chosen: RephaseSettings) -> Mission:
        plan = _plan(chosen)
        return _with_targets(plan_mission(chosen, baseline, controller), plan, chosen)

    settings = asked
    search_tables: dict[str, Columns] = {}
    if asked.sunlit_within_revs:
        latest = starting_at(asked, asked.start_rev + asked.sunlit_within_revs)
        baseline = mission_of(latest).baseline
        start_rev, search_tables["starts"] = sunlit_start(asked, baseline, mission_of, execution)
        settings = starting_at(asked, start_rev)
    plan, mission = PhasePlan.of(settings), mission_of(settings)
    log, _ = mission.simulate(settings.trials, execution, lambda _: plan)

    revolutions = np.array(mission.revolutions)
    delays_h = (log.perilune_tdb_s - mission.baseline.perilunes.tdb_s[revolutions]) / HOUR_S
    achieved = _mean_reached(delays_h[:, plan.share(revolutions) == 1.0])
    eclipses = _earth_eclipses(mission, log, execution)
    penumbras = eclipses["shade"] == "penumbra"
    eclipse_counts = np.bincount(eclipses["trial"][penumbras], minlength=settings.trials)
    headline = {
        "start_rev": settings.start_rev,
        "achieved_shift_h": _mean_reached(achieved[None])[0],
        "final_shift_h": _mean_reached(
            delays_h[:, revolutions >= plan.last_change_done].reshape(1, -1)
        )[0],
        "trials_with_earth_eclipses": np.sum(eclipse_counts > 0),
        "earth_eclipses": eclipse_counts.max(),
        "longest_earth_eclipse_min": eclipses["duration_min"].max(initial=0.0),
    }
    warnings = []
    if eclipse_counts.any():
        warnings.append(_eclipse_warning(eclipse_counts, search_tables.get("starts")))
    warnings += _phase_warnings(settings, mission, log, headline["achieved_shift_h"])
    if settings.damp and plan.lag < settings.damp_after_revs:
        warnings.append(
            f"To fit in the simulation, damping starts {plan.lag} revolution(s) after the last "
            f"change of phase instead of {settings.damp_after_revs}; raise --revs."
        )
    schedule = table(revolution=revolutions, shift_h=plan.share(revolutions) * settings.shift_hours)
    return station_keeping_result(
        "rephase",
        asked,
        mission,
        log,
        headline=headline,
        trial_columns={"achieved_shift_h": achieved, "earth_eclipses": eclipse_counts},
        more_tables={"plan": schedule, "eclipses": eclipses, **search_tables},
        warnings=tuple(warnings),
    )


def _eclipse_warning(eclipse_counts: Ints, starts: Columns | None) -> str:
    """The warning that trials enter the Earth's shadow, from each trial's number of eclipses.

    `starts` is the table of the search for a sunlit start, if there was a search.
    """
    eclipsed = (
        f"{np.sum(eclipse_counts > 0)} of {len(eclipse_counts)} trials enter the Earth's shadow"
    )
    if starts is None:
        return f"{eclipsed}; --sunlit-within-revs searches for a start that stays out of it."
    return (
        f"{eclipsed}, even from the best of {len(starts['start_rev'])} starting revolutions; try the "
        "opposite sign of --shift-hours, or other values of --over-revs and --hold-revs."
    )


def _phase_warnings(
    settings: RephaseSettings, mission: Mission, log: SimulationLog, achieved_h: float
) -> Iterator[str]:
    """Warnings of a shift that is missed, and of an oscillation that outlasts the simulation."""
    plan, baseline = PhasePlan.of(settings), mission.baseline
    tolerance_h = phase_tolerance_h(baseline)
    last = max(plan.last_change_done - 1, settings.revs - OSCILLATION_REVS)
    final_error_h = np.fmax.reduce(np.abs(mission.phase_errors_h(log)[:, last:]), axis=None)
    is_unsettled = final_error_h > _UNSETTLED_TOLERANCES * tolerance_h
    if needs_own_baseline(baseline, plan.shift_s) and not uses_second_baseline(baseline, settings):
        yield (
            "With a shift this large, the baseline's perilune states at the shifted times are "
            "far from those of any ballistic orbit. Targeting them costs more Δv, and excites an "
            "oscillation that can lose trials; use --second-baseline."
        )
    elif log.lost.any():
        yield "A change of phase that is too fast can lose trials; try a larger --over-revs."
    if is_unsettled:
        can_damp = mission.rules.controller == "crossing" and not settings.damp
        yield (
            f"The last perilunes are still up to {final_error_h:.3g} h from their target times, "
            "and the Δv to remove that error is not counted; raise --over-revs and "
            f"--revs{', or add --damp' * can_damp}."
        )
    if np.isnan(achieved_h):
        yield "No trial reaches the new phase before it is lost."
    elif abs(achieved_h - settings.shift_hours) > tolerance_h:
        yield (
            f"The shift achieved is {achieved_h:.3g} h, not {settings.shift_hours:g}; the "
            "spacecraft lags the targeted perilune times, and needs a larger --over-revs or a "
            "longer hold at the new phase."
        )
    elif is_shift_missed(achieved_h - settings.shift_hours, settings.shift_hours, baseline):
        yield (
            f"The shift achieved is {achieved_h:.3g} h, not {settings.shift_hours:g}. The controller "
            f"holds the perilune times only to about {tolerance_h:.2g} h, so a small shift shows "
            "only in the mean over many revolutions."
        )


def _plan(settings: RephaseSettings) -> PhasePlan:
    """The plan that the settings ask for, which must fit within the simulation."""
    plan = PhasePlan.of(settings)
    needed = plan.last_change_done + DAMPED_BURNS * settings.damp
    if needed > MOST_REVOLUTIONS:
        raise InputError(
            f"this change of phase takes {needed:,} revolutions, and a trial may have at most "
            f"{MOST_REVOLUTIONS:,}; lower --start-rev, --over-revs or --hold-revs"
        )
    if needed > settings.revs:
        raise InputError(
            f"this change of phase takes {needed} revolutions; raise --revs to {needed} or more"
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


def _earth_eclipses(mission: Mission, log: SimulationLog, execution: Execution) -> Columns:
    """The table of every trial's eclipses by the Earth, found along its true trajectory."""

    def search(chunk: range, tick: Tick) -> Columns:
        found = []
        for row in chunk:
            path = log.trajectory(row, mission.model, split=False)
            found.append(table(trial=row, **tables.eclipse_table(find_eclipses(path, ("earth",)))))
            tick(1.0 / len(chunk))
        return stack_tables(found)

    return stack_tables(execution.map_chunks("Finding eclipses", search, len(log.trials)))
