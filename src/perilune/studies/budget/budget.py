"""The `budget` study: the Δv and the propellant of a whole mission, phase by phase.

A phase is one part of the mission, such as a transfer or a period of station-keeping. The mission is
first designed without errors, and then simulated in Monte Carlo trials. This module turns those trials
into the summary, the tables and the warnings. A name `planned` holds the one trial that is simulated
without errors, and a TCM is a trajectory correction maneuver.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S, STANDARD_GRAVITY_M_S2
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.environment.restating import restated
from perilune.errors import InputError
from perilune.estimation.settings import TrackingSchedule
from perilune.notices import collecting
from perilune.operations.settings import ErrorModel
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.markdown import one_line
from perilune.runs.result import Columns, Progress, Result, axis_columns, table
from perilune.runs.statistics import (
    distribution,
    fewest_cases,
    percentile_interval,
    share_interval,
    spread,
)
from perilune.runs.study import study
from perilune.storage import write_text
from perilune.studies.budget.goals import carried_over_warnings, missed_goal_warnings
from perilune.studies.budget.labels import CAUSE_WORDS
from perilune.studies.budget.nominal import NominalMission
from perilune.studies.budget.planner import design_mission
from perilune.studies.budget.review_table import WHOLE_MISSION, markdown
from perilune.studies.budget.settings import BudgetSettings
from perilune.studies.budget.simulation import MissionMonteCarlo, MissionTrials
from perilune.studies.common import tables
from perilune.studies.common.navigation import inconsistency_warning
from perilune.studies.common.reference import data_used, vehicle_on

# If a larger fraction of the trials fails, no amount of Δv gives a 99% chance of success.
_MOST_FAILED_FRACTION = 0.01
# The filter's mean normalised estimation error squared (NEES) draws a warning above this. A consistent
# filter gives 6, and the margin allows for sampling error.
_MOST_NEES = 9.0
# A failure whose cause begins with one of these may be cured by more TCMs.
_GUIDANCE_CAUSES = ("hit", "missed", "found no corr")


@study(BudgetSettings)
def budget(
    settings: BudgetSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the Δv and the propellant of a whole mission, by Monte Carlo simulation.

    Each phase is designed first, and then every trial is simulated through all phases in closed loop.
    The planned (deterministic) Δv is what the mission spends without errors, and the statistical Δv is
    what a trial spends beyond that.

    Parameters
    ----------
    settings
        The spacecraft, the phases, and the errors. The default mission is a transfer from the Earth,
        half a year of station-keeping on the 9:2 NRHO, and a disposal.
    baseline
        The reference trajectory, in place of the one that the settings select.
    workers
        The number of threads. By default all cores are used.
    progress
        Called with the name of the current task and the fraction of it that is done.

    Returns
    -------
    Result
        The summary has `planned_dv_m_s`; the distributions `total_dv_m_s`, `statistical_dv_m_s` and
        `propellant_kg`, whose `p99` is the 99th percentile; `failed_fraction` and `failures`; and a
        record for each of the `phases`. The tables are `phases`, `trials`, `trial_phases` (each trial
        in each phase), `transfer_burns` (each planned burn and trajectory correction maneuver of the
        transfers) and `path` (the mission without errors). `failure` is set if the mission fails even
        without errors.

    Raises
    ------
    InputError
        If the baseline does not cover the mission, or a phase's settings cannot be met.
    ComputationError
        If no transfer or disposal burn is found, or a rephasing or avoidance does not settle.
    """
    settings = settings or BudgetSettings()
    execution = Execution(workers, progress)
    with collecting() as notices:  # collected here, so that budget.md includes these warnings too
        nominal = design_mission(settings, baseline, execution)
    tracking = settings.part(TrackingSchedule) if settings.navigation == "tracking" else None
    monte_carlo = MissionMonteCarlo(nominal, settings.part(ErrorModel), tracking)
    planned = monte_carlo.without_errors().simulate(1, execution, "Simulating without errors")
    trials = monte_carlo.simulate(settings.trials, execution, "Simulating trials")
    used_kg = _propellant_kg(settings, trials.dv_m_s)
    trials = _with_propellant_limit(trials, used_kg, settings.propellant_kg)
    names = _phase_names(settings)
    total = trials.dv_m_s.sum(axis=1)
    failed = trials.failed_in >= 0
    phases = _phase_records(nominal, names, planned, trials, used_kg)
    failures = Counter(zip(trials.failed_in[failed].tolist(), trials.cause[failed], strict=True))
    summary: dict[str, Any] = {
        "total_dv_m_s": _statistics(total),
        "planned_dv_m_s": planned.dv_m_s.sum(),
        "statistical_dv_m_s": _statistics(total - planned.dv_m_s.sum()),
        "propellant_kg": _statistics(used_kg.sum(axis=1)),
        "trials": settings.trials,
        "failed_fraction": failed.mean(),
        "failed_fraction_ci95": share_interval(failed.sum(), settings.trials),
        "failures": [
            {
                "phase": names[number],
                "cause": cause,
                "trials": count,
                "fraction": count / settings.trials,
            }
            for (number, cause), count in sorted(failures.items())
        ],
        "start_epoch": str(Epoch(nominal.phases[0].span[0])),
        "end_epoch": str(Epoch(nominal.phases[-1].span[1])),
        "phases": phases,
    }
    if np.isfinite(trials.nees).any():
        summary["navigation_nees"] = np.nanmean(trials.nees)
    entered = np.isfinite(trials.entry_angle_deg)
    if entered.any():
        summary["entry_angle_deg"] = spread(trials.entry_angle_deg[entered])
    columns = {
        "phases": table(**{key: [phase[key] for phase in phases] for key in phases[0]}),
        "trials": table(
            trial=np.arange(settings.trials),
            total_dv_m_s=total,
            propellant_kg=used_kg.sum(axis=1),
            failed_in=np.array([*names, ""])[trials.failed_in],
            cause=trials.cause.astype(str),
        ),
        "trial_phases": table(
            trial=np.arange(settings.trials)[:, None],
            phase=names,
            dv_m_s=trials.dv_m_s,
            propellant_kg=used_kg,
            burns=trials.burns,
            phase_error_h=trials.phase_error_h,
            miss_km=trials.miss_km,
            least_altitude_km=trials.least_altitude_km,
        ),
        "transfer_burns": _transfer_burn_table(nominal, names, trials),
        "path": _path_table(nominal, names, monte_carlo.first_trajectory(planned)),
    }
    routine = nominal.routine
    exports = tables.trajectory_exports(
        "trial-0",
        lambda: monte_carlo.first_trajectory(trials),
        name=vehicle_on(routine.baseline, "SPACECRAFT"),
        endings=["oem"],
        model=replace(routine.model, cr_area_mass_m2_kg=float(trials.cr_area_mass[0])),
    )
    warnings = (
        *missed_goal_warnings(nominal.phases, names, planned, trials),
        *carried_over_warnings(monte_carlo, names, trials, execution),
        *notices,
        *_summary_warnings(summary),
    )
    exports["budget.md"] = lambda path: write_text(path, markdown(*restated((summary, warnings))))
    failure = None
    if planned.failed_in[0] >= 0:
        where, cause = names[planned.failed_in[0]], _cause_text(planned.cause[0])
        failure = f"even without errors, in {where} the spacecraft {cause}"
    return Result(
        study="budget",
        settings=settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(routine.model, routine.baseline),
        warnings=warnings,
        failure=failure,
    )


def _phase_names(settings: BudgetSettings) -> list[str]:
    """A unique name on one line for each phase. Phases that share a name are numbered."""
    stated = [one_line(phase.name or "") or phase.kind.capitalize() for phase in settings.phases]
    names: list[str] = []
    for name in stated:
        numbered = (f"{name} {n}" for n in range(1, 2 * len(stated)))
        unused = (each for each in numbered if each not in stated and each not in names)
        names.append(next(unused) if [*stated, WHOLE_MISSION].count(name) > 1 else name)
    return names


def _propellant_kg(settings: BudgetSettings, dv_m_s: Floats) -> Floats:
    """The propellant (trials, phases) that the Δv (trials, phases) consumes.

    By the rocket equation a phase consumes m (1 − exp(−Δv / (Isp g₀))), where m is the trial's mass at
    the start of that phase.
    """
    mass_kg = np.full(len(dv_m_s), settings.mass_kg)
    used_kg = np.zeros(dv_m_s.shape)
    for number, phase in enumerate(settings.phases):
        mass_kg = mass_kg + phase.mass_change_kg
        if np.any(mass_kg <= 0.0):
            raise InputError(
                f"the mass_change_kg of phase {number + 1} removes all of the spacecraft's "
                "remaining mass; raise mass_kg"
            )
        exhaust_m_s = (phase.isp_s or settings.isp_s) * STANDARD_GRAVITY_M_S2
        used_kg[:, number] = -mass_kg * np.expm1(-dv_m_s[:, number] / exhaust_m_s)
        mass_kg = mass_kg - used_kg[:, number]
    return used_kg


def _with_propellant_limit(
    trials: MissionTrials, used_kg: Floats, aboard_kg: float | None
) -> MissionTrials:
    """The trials, with each one that runs out of propellant marked as failed in that phase.

    The Δv and the propellant that such a trial would have needed stay in the statistics.
    """
    over = used_kg.cumsum(axis=1) > (aboard_kg or np.inf)
    dry = over.any(axis=1) & ((trials.failed_in < 0) | (over.argmax(axis=1) < trials.failed_in))
    return replace(
        trials,
        failed_in=np.where(dry, over.argmax(axis=1), trials.failed_in),
        cause=np.where(dry, "ran out of propellant", trials.cause),
    )


def _statistics(values: Floats) -> dict[str, Any]:
    """The distribution of the values, with the 95% confidence interval of its 99th percentile."""
    return {**distribution(values), "p99_ci95": percentile_interval(values, 99.0)}


def _phase_records(
    nominal: NominalMission,
    names: list[str],
    planned: MissionTrials,
    trials: MissionTrials,
    used_kg: Floats,
) -> list[dict[str, Any]]:
    """One row of the budget for each phase. `used_kg` is the propellant, (trials, phases)."""
    p99 = np.percentile(trials.dv_m_s, 99.0, axis=0)
    return [
        {
            "name": names[number],
            "start_epoch": Epoch(phase.span[0]).iso("TDB", 0),
            "days": (phase.span[1] - phase.span[0]) / DAY_S,
            "planned_dv_m_s": planned.dv_m_s[0, number],
            "statistical_p99_dv_m_s": p99[number] - planned.dv_m_s[0, number],
            "mean_dv_m_s": trials.dv_m_s[:, number].mean(),
            "p99_dv_m_s": p99[number],
            "p99_propellant_kg": np.percentile(used_kg[:, number], 99.0),
            "burns": trials.burns[:, number].mean(),
            "failed": np.sum(trials.failed_in == number),
        }
        for number, phase in enumerate(nominal.phases)
    ]


def _transfer_burn_table(
    nominal: NominalMission, names: list[str], trials: MissionTrials
) -> Columns:
    """The time and the Δv statistics of each planned burn and TCM of the transfers."""
    guided = [
        (name, phase.guidance)
        for name, phase in zip(names, nominal.phases, strict=True)
        if phase.guidance
    ]
    times = np.array([time for _, each in guided for time in each.burn_tdb_s])
    return table(
        phase=np.array([name for name, each in guided for _ in each.burn_tdb_s], dtype=str),
        epoch=np.array(epoch_labels(times), dtype=str),
        days=(times - nominal.phases[0].span[0]) / DAY_S,
        planned_dv_m_s=np.array(
            [1e3 * size for _, each in guided for size in norm(each.planned_dv_km_s[:-1])]
        ),
        mean_dv_m_s=trials.transfer_burns_m_s.mean(axis=0),
        p99_dv_m_s=np.percentile(trials.transfer_burns_m_s, 99.0, axis=0) if times.size else times,
    )


def _path_table(nominal: NominalMission, names: list[str], path: Trajectory) -> Columns:
    """Positions for drawing, in the Moon-centred rotating frame and in Earth-centred J2000."""
    times = path.times(per_step=2)
    starts = np.array([phase.span[0] for phase in nominal.phases])
    return table(
        phase=np.array(names)[np.searchsorted(starts[1:], times)],
        days=(times - starts[0]) / DAY_S,
        **axis_columns(path.states(times, frame="earth-moon-rotating"), "_km"),
        **axis_columns(path.states(times, "earth"), "_km", "earth_j2000_"),
    )


def _cause_text(cause: str) -> str:
    return CAUSE_WORDS.get(cause, cause)


def _summary_warnings(summary: dict[str, Any]) -> tuple[str, ...]:
    """Warnings of failed trials, of too few trials, and of an inconsistent navigation filter."""
    notes = [
        f"In {each['phase']}, {each['trials']} of {summary['trials']} trials "
        f"{_cause_text(each['cause'])}."
        for each in summary["failures"]
    ]
    if summary["failed_fraction"] > _MOST_FAILED_FRACTION:
        note = (
            "More than 1% of the trials fail, so the 99th-percentile Δv does not give a 99% chance of "
            "completing the mission."
        )
        if any(each["cause"].startswith(_GUIDANCE_CAUSES) for each in summary["failures"]):
            note += (
                " A transfer may need more TCMs, or earlier ones; set them with corrections_days."
            )
        notes.append(note)
    if summary["trials"] < fewest_cases(0.99):
        notes.append(
            "There are too few trials to give the 99th percentile an upper 95% confidence limit. "
            f"That needs --trials {fewest_cases(0.99)} or more."
        )
    if summary.get("navigation_nees", 0.0) > _MOST_NEES:
        notes.append(inconsistency_warning(summary["navigation_nees"]))
    return tuple(notes)
