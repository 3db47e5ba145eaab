"""Sets up a station-keeping Monte Carlo simulation from its settings, and builds its `Result`.

A `Mission` holds all that defines the simulation, and a `SimulationLog` holds what happened in each
trial. The baseline is the reference trajectory. A controller's `lookahead` is how many perilunes beyond
the next one it targets. A trial is lost if it hits a body or leaves the orbit.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.environment.constants import DAY_S, HOUR_S, YEAR_DAYS
from perilune.estimation.settings import TrackingSchedule
from perilune.operations.control import Controller, Targets
from perilune.operations.controllers import BUILT_IN, named_controller
from perilune.operations.settings import (
    CHOSEN_FROM_ORBIT,
    ControlRules,
    Disruptions,
    ErrorModel,
    Navigation,
)
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import SimulationLog
from perilune.operations.strategy import rules_for_orbit
from perilune.orbits.baseline import Baseline
from perilune.runs.result import Columns, Exporter, Result, axis_columns, table
from perilune.runs.settings import Settings
from perilune.runs.statistics import distribution
from perilune.studies.common import tables
from perilune.studies.common.navigation import (
    navigation_columns,
    navigation_summary,
    navigation_warnings,
)
from perilune.studies.common.reference import chosen_baseline, data_used, force_model
from perilune.studies.common.settings import BaselineChoice, ForceSettings, StationKeepingSettings


def routine_settings(settings: Settings, **changes: Any) -> StationKeepingSettings:
    """The station-keeping settings among another study's settings, with some of them changed.

    A setting whose default depends on the orbit is copied only if the user gave it.
    """
    shared = (ForceSettings, BaselineChoice, ErrorModel, ControlRules, Navigation)
    values = {
        name: getattr(settings, name)
        for kind in shared
        if isinstance(settings, kind)
        for name in kind.model_fields
        if name not in CHOSEN_FROM_ORBIT or name in settings.model_fields_set
    }
    return StationKeepingSettings(**values | changes)


def plan_mission(
    settings: StationKeepingSettings, baseline: Baseline | None, controller: Controller | None
) -> Mission:
    """The simulation of routine station-keeping from the baseline's first perilune.

    The baseline must reach past the last revolution by the controller's targeting horizon. If the
    default baseline is too short for that, a longer one is built.
    """
    lookahead = controller.lookahead if controller else settings.horizon_perilunes - 1
    first = chosen_baseline(settings, baseline, settings.revs + lookahead)
    first.require_revolutions(1, "station-keeping")
    rules = rules_for_orbit(settings, first)
    controller = controller or named_controller(rules)
    needed = settings.revs + controller.lookahead
    baseline = first if needed <= first.revolutions else chosen_baseline(settings, baseline, needed)
    purpose = f"simulating {settings.revs} revolutions and targeting {controller.lookahead} more"
    baseline.require_revolutions(needed, purpose)
    model = force_model(settings, baseline.model)
    times = baseline.perilunes.tdb_s
    model.require(times[0], times[needed])
    return Mission(
        baseline=baseline,
        model=model,
        targets=Targets.of(baseline),
        controller=controller,
        errors=settings.part(ErrorModel),
        rules=rules,
        seed=settings.seed,
        revolutions=range(1, settings.revs + 1),
        start_tdb_s=times[0],
        disruptions=settings.part(Disruptions),
        tracking=settings.part(TrackingSchedule) if settings.navigation == "tracking" else None,
    )


def station_keeping_result(
    name: str,
    settings: StationKeepingSettings,
    mission: Mission,
    log: SimulationLog,
    *,
    headline: dict[str, Any] | None = None,
    trial_columns: dict[str, Any] | None = None,
    more_tables: dict[str, Columns] | None = None,
    warnings: tuple[str, ...] = (),
) -> Result:
    """The `Result` of a station-keeping simulation, for the study called `name`.

    The study adds its own findings: `headline` to the top of the summary, `trial_columns` to the
    `trials` table, `more_tables` to the tables, and `warnings` to the warnings.
    """
    numbers, reference = np.array(mission.revolutions), mission.baseline.perilunes
    late_h = (log.perilune_tdb_s - reference.tdb_s[numbers]) / HOUR_S
    off_target_h = mission.phase_errors_h(log)
    offsets = log.perilune_states[..., :3] - reference.states[numbers, :3]
    years = (reference.tdb_s[numbers[-1]] - mission.start_tdb_s) / DAY_S / YEAR_DAYS
    shortened = int(np.sum((log.horizon > 0) & (log.horizon <= mission.controller.lookahead)))
    summary = {
        "trials": len(log.trials),
        "lost_trials": log.lost.sum(),
        **(headline or {}),
        "revolutions": len(numbers),
        "total_dv_m_s": distribution(log.total_m_s),
        "annual_dv_m_s": log.total_m_s.mean() / years,
        "burns_per_trial": log.burns.mean(),
        "max_burn_m_s": log.largest_m_s.max(),
        "max_phase_error_h": _largest_magnitude(off_target_h),
        "max_position_error_km": _largest_magnitude(offsets),
        "shortened_horizons": shortened,
        "targeting_failures": np.sum(~log.converged),
        **navigation_summary(mission, log),
        "upkeep": {
            "controller": mission.rules.controller
            if isinstance(mission.controller, BUILT_IN)
            else "own",
            "horizon_perilunes": mission.controller.lookahead + 1,
            "burn_anomalies_deg": np.round(mission.burn_anomalies_deg, 1),
            "min_burn_cm_s": mission.rules.min_burn_cm_s,
        },
    }
    columns = {
        "trials": table(
            trial=log.trials,
            total_dv_m_s=log.total_m_s,
            **(trial_columns or {}),
            burns=log.burns,
            revolutions_flown=np.isfinite(log.perilune_tdb_s).sum(axis=1),
            cr_area_mass_m2_kg=log.cr_area_mass,
            lost=log.lost,
            loss=log.loss,
        ),
        "revolutions": table(
            trial=log.trials[:, None],
            revolution=numbers,
            burn_tdb_s=log.burn_tdb_s,
            burn_m_s=log.burn_m_s,
            cumulative_dv_m_s=log.burn_m_s.cumsum(axis=1),
            converged=log.converged,
            horizon_perilunes=log.horizon,
            perilune_tdb_s=log.perilune_tdb_s,
            perilune_delay_h=late_h,
            **axis_columns(offsets, "_km", "d"),
            **(navigation_columns(log) if mission.tracking else {}),
        ),
        "path": tables.path_table(log.trajectory(0, mission.model, split=False)),
        **(more_tables or {}),
    }
    exports: dict[str, Exporter] = tables.trajectory_exports(
        "trial-0",
        lambda: log.trajectory(0, mission.model),
        name=mission.baseline._identity,
        endings=["oem"],
        model=replace(mission.model, cr_area_mass_m2_kg=float(log.cr_area_mass[0])),
    )
    return Result(
        study=name,
        settings=settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(mission.model, mission.baseline),
        warnings=(
            *_simulation_warnings(log, shortened),
            *navigation_warnings(mission, log),
            *warnings,
        ),
    )


def _largest_magnitude(values: Any) -> float:
    """The largest absolute value, ignoring the NaN of perilunes that a lost trial did not reach."""
    return float(np.fmax.reduce(np.abs(values), axis=None))


def _simulation_warnings(log: SimulationLog, shortened: int) -> list[str]:
    """Warnings of lost trials, and of burns whose targeting had difficulty converging.

    `shortened` is the number of burns that targeted an earlier perilune than the horizon asks for.
    """
    notes = [
        f"{count} of {len(log.trials)} trials {reason}. The statistics include their Δv only until "
        "they were lost."
        for reason, count in Counter(log.loss[log.lost].tolist()).items()
    ]
    if shortened:
        notes.append(
            f"The targeting of {shortened} station-keeping burn(s) did not converge at the full horizon, "
            "so an earlier perilune was targeted."
        )
    if failures := int(np.sum(~log.converged)):
        trials = int(np.sum(~log.converged.all(axis=1)))
        notes.append(
            f"The targeting of {failures} station-keeping burn(s), in {trials} trial(s), did not "
            "converge at any horizon. If an earlier stage of the targeting had converged, the "
            "burn from that stage was used."
        )
    return notes
