"""The Δv and the propellant of a whole mission, phase by phase."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S, STANDARD_GRAVITY_M_S2
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.environment.restating import restated
from perilune.errors import InputError
from perilune.estimation.settings import Schedule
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
from perilune.studies.budget.flight import Campaign, Flown
from perilune.studies.budget.goals import carried_over, missed_goals
from perilune.studies.budget.itinerary import Itinerary
from perilune.studies.budget.planner import planned_itinerary
from perilune.studies.budget.review_table import WHOLE_MISSION, markdown
from perilune.studies.budget.settings import BudgetSettings
from perilune.studies.common import tables
from perilune.studies.common.reference import data_used, vehicle_on


@study(BudgetSettings)
def budget(
    settings: BudgetSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """The planned part is what the mission spends without errors, and the statistical part is the rest."""
    settings, execution = settings or BudgetSettings(), Execution(workers, progress)
    with collecting() as notices:  # they belong in budget.md too
        itinerary = planned_itinerary(settings, baseline, execution)
    tracking = settings.part(Schedule) if settings.navigation == "tracking" else None
    campaign = Campaign(itinerary, settings.part(ErrorModel), tracking)
    planned = campaign.without_errors().fly(1, execution, "Flying the plan")
    flown = campaign.fly(settings.trials, execution, "Flying trials")
    used_kg = _propellant_kg(settings, flown.dv_m_s)
    flown = _run_dry(flown, used_kg, settings.propellant_kg)
    names, total = _names(settings), flown.dv_m_s.sum(axis=1)
    failed, phases = flown.failed_in >= 0, _phases(itinerary, names, planned, flown, used_kg)
    failures = Counter(zip(flown.failed_in[failed].tolist(), flown.cause[failed], strict=True))
    summary = {
        "total_dv_m_s": _with_interval(total),
        "planned_dv_m_s": planned.dv_m_s.sum(),
        "statistical_dv_m_s": _with_interval(total - planned.dv_m_s.sum()),
        "propellant_kg": _with_interval(used_kg.sum(axis=1)),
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
        "start_epoch": str(Epoch(itinerary.stages[0].span[0])),
        "end_epoch": str(Epoch(itinerary.stages[-1].span[1])),
        "phases": phases,
        **({"navigation_nees": np.nanmean(flown.nees)} if np.isfinite(flown.nees).any() else {}),
        **(
            {"entry_angle_deg": spread(entries)}
            if (entries := flown.entry_deg[np.isfinite(flown.entry_deg)]).size
            else {}
        ),
    }
    columns = {
        "phases": table(**{key: [phase[key] for phase in phases] for key in phases[0]}),
        "trials": table(
            trial=np.arange(settings.trials),
            total_dv_m_s=total,
            propellant_kg=used_kg.sum(axis=1),
            failed_in=np.array([*names, ""])[flown.failed_in],
            cause=flown.cause.astype(str),
        ),
        "trial_phases": table(
            trial=np.arange(settings.trials)[:, None],
            phase=names,
            dv_m_s=flown.dv_m_s,
            propellant_kg=used_kg,
            burns=flown.burns,
            phase_error_h=flown.phase_error_h,
            miss_km=flown.miss_km,
            least_altitude_km=flown.least_altitude_km,
        ),
        "transfer_burns": _transfer_burns(itinerary, names, flown),
        "path": _path(itinerary, names, campaign.path(planned)),
    }
    routine = itinerary.routine
    exports = tables.trajectory_exports(
        "trial-0",
        lambda: campaign.path(flown),
        name=vehicle_on(routine.baseline, "SPACECRAFT"),
        endings=["oem"],
        model=replace(routine.model, cr_area_mass_m2_kg=float(flown.cr_area_mass[0])),
    )
    warnings = (
        *missed_goals(itinerary.stages, names, planned, flown),
        *carried_over(campaign, names, flown, execution),
        *notices,
        *_warnings(summary),
    )
    exports["budget.md"] = lambda path: write_text(path, markdown(*restated((summary, warnings))))
    failure = (
        None
        if planned.failed_in[0] < 0
        else f"even without errors, in {names[planned.failed_in[0]]} the spacecraft {planned.cause[0]}"
    )
    return Result(
        "budget",
        settings,
        summary,
        columns,
        exports,
        data_used(routine.model, routine.baseline),
        warnings,
        failure=failure,
    )


def _names(settings: BudgetSettings) -> list[str]:
    """Each on one line, and numbered where several phases share one."""
    stated = [one_line(phase.name or "") or phase.kind.capitalize() for phase in settings.phases]
    names: list[str] = []
    for name in stated:
        numbered = (f"{name} {n}" for n in range(1, 2 * len(stated)))
        unused = (each for each in numbered if each not in stated and each not in names)
        names.append(next(unused) if [*stated, WHOLE_MISSION].count(name) > 1 else name)
    return names


def _propellant_kg(settings: BudgetSettings, dv_m_s: Floats) -> Floats:
    """Each trial's mass is carried through its phases by the rocket equation."""
    mass_kg, used_kg = np.full(len(dv_m_s), settings.mass_kg), np.zeros(dv_m_s.shape)
    for number, phase in enumerate(settings.phases):
        if np.any((mass_kg := mass_kg + phase.mass_change_kg) <= 0.0):
            raise InputError(
                f"the mass_change_kg of phase {number + 1} leaves no spacecraft; raise mass_kg"
            )
        exhaust_m_s = (phase.isp_s or settings.isp_s) * STANDARD_GRAVITY_M_S2
        used_kg[:, number] = -mass_kg * np.expm1(-dv_m_s[:, number] / exhaust_m_s)
        mass_kg = mass_kg - used_kg[:, number]
    return used_kg


def _run_dry(flown: Flown, used_kg: Floats, aboard_kg: float | None) -> Flown:
    """Such a trial fails where the tank is empty, but what it would have needed stays in the statistics."""
    over = used_kg.cumsum(axis=1) > (aboard_kg or np.inf)
    dry = over.any(axis=1) & ((flown.failed_in < 0) | (over.argmax(axis=1) < flown.failed_in))
    return replace(
        flown,
        failed_in=np.where(dry, over.argmax(axis=1), flown.failed_in),
        cause=np.where(dry, "ran out of propellant", flown.cause),
    )


def _with_interval(values: Floats) -> dict[str, Any]:
    return {**distribution(values), "p99_ci95": percentile_interval(values, 99.0)}


def _phases(
    itinerary: Itinerary, names: list[str], planned: Flown, flown: Flown, used_kg: Floats
) -> list[dict[str, Any]]:
    p99 = np.percentile(flown.dv_m_s, 99.0, axis=0)
    return [
        {
            "name": names[number],
            "start_epoch": Epoch(stage.span[0]).iso("TDB", 0),
            "days": (stage.span[1] - stage.span[0]) / DAY_S,
            "planned_dv_m_s": planned.dv_m_s[0, number],
            "statistical_p99_dv_m_s": p99[number] - planned.dv_m_s[0, number],
            "mean_dv_m_s": flown.dv_m_s[:, number].mean(),
            "p99_dv_m_s": p99[number],
            "p99_propellant_kg": np.percentile(used_kg[:, number], 99.0),
            "burns": flown.burns[:, number].mean(),
            "failed": np.sum(flown.failed_in == number),
        }
        for number, stage in enumerate(itinerary.stages)
    ]


def _transfer_burns(itinerary: Itinerary, names: list[str], flown: Flown) -> Columns:
    guided = [
        (name, stage.guidance)
        for name, stage in zip(names, itinerary.stages, strict=True)
        if stage.guidance
    ]
    times = np.array([time for _, each in guided for time in each.burn_tdb_s])
    return table(
        phase=np.array([name for name, each in guided for _ in each.burn_tdb_s], dtype=str),
        epoch=np.array(epoch_labels(times), dtype=str),
        days=(times - itinerary.stages[0].span[0]) / DAY_S,
        planned_dv_m_s=np.array(
            [1e3 * size for _, each in guided for size in norm(each.planned[:-1])]
        ),
        mean_dv_m_s=flown.guided_m_s.mean(axis=0),
        p99_dv_m_s=np.percentile(flown.guided_m_s, 99.0, axis=0) if times.size else times,
    )


def _path(itinerary: Itinerary, names: list[str], path: Trajectory) -> Columns:
    times, starts = path.times(2), np.array([stage.span[0] for stage in itinerary.stages])
    return table(
        phase=np.array(names)[np.searchsorted(starts[1:], times)],
        days=(times - starts[0]) / DAY_S,
        **axis_columns(path.states(times, frame="earth-moon-rotating"), "_km"),
        **axis_columns(path.states(times, "earth"), "_km", "earth_j2000_"),
    )


def _warnings(summary: dict[str, Any]) -> tuple[str, ...]:
    notes = [
        f"In {each['phase']}, {each['trials']} of {summary['trials']} trials {each['cause']}."
        for each in summary["failures"]
    ]
    guided = any(
        each["cause"].startswith(("hit", "missed", "found no corr")) for each in summary["failures"]
    )
    if summary["failed_fraction"] > 0.01:
        notes.append(
            "More than 1% of the trials fail, so the 99th percentile is no budget for success."
            + " A transfer may need more corrections_days, or earlier ones." * guided
        )
    if summary["trials"] < fewest_cases(0.99):
        notes.append(
            f"The 99th percentile has an upper bound only with {fewest_cases(0.99)} trials or more."
        )
    if summary.get("navigation_nees", 0.0) > 9.0:
        notes.append(
            f"The errors exceed the filter's covariance: NEES is {summary['navigation_nees']:.3g}, not 6."
        )
    return tuple(notes)
