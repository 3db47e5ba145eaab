"""What an avoidance maneuver costs afterwards, against the same trials without it."""

from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.operations.burns import kicked
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission
from perilune.orbits.impact import batch_impact_times, terrain_event
from perilune.propagation.batch import propagate_batch
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Result, stack_tables, table
from perilune.runs.statistics import mean_interval
from perilune.studies.common.flight import flight_result
from perilune.studies.debris.maneuver import Maneuvers
from perilune.studies.debris.settings import AvoidSettings

_DRIFT_DAYS = 22.0
_DRIFT_TRIALS = 10


def avoidance_result(
    settings: AvoidSettings,
    mission: Mission,
    execution: Execution,
    log: FlightLog,
    burns: Maneuvers,
    achieved_km: Floats,
    found: dict[str, Any],
) -> Result:
    """`achieved_km` is NaN for a trial that was lost before the conjunction."""
    routine = mission.fly_routine(settings.trials, execution)
    unreached, achieved_km = (
        np.isnan(achieved_km),
        np.where(np.isnan(achieved_km), 0.0, achieved_km),
    )
    # A pair is compared for as long as both fly, or a lost trial would look like a saving.
    both = np.isfinite(log.burn_tdb_s) & np.isfinite(routine.burn_tdb_s)
    recovery = np.where(both, log.burn_m_s - routine.burn_m_s, 0.0).sum(axis=1)
    drift = _drift(mission, log, burns)
    headline = {
        **found,
        "initial_dv_m_s": burns.size_m_s.mean(),
        "achieved_miss_km": achieved_km.mean(),
        "min_miss_km": achieved_km.min(),
        "recovery_dv_m_s": recovery.mean(),
        "recovery_dv_m_s_ci95": mean_interval(recovery),
        "avoidance_dv_m_s": burns.size_m_s.mean() + recovery.mean(),
        "undisturbed_dv_m_s": routine.total_m_s.mean(),
        "max_drift_km": drift["range_km"].max(initial=0.0),
    }
    troubles = {
        "were lost before the maneuver, and count as no burn and no miss": ~burns.made,
        "were lost before the conjunction, and count as no miss": burns.made & unreached,
        "did not get the miss distance from the corrector": ~burns.converged,
        "are lost even without the maneuver": routine.lost,
    }
    return flight_result(
        "avoid",
        settings,
        mission,
        log,
        headline=headline,
        trial_columns={
            "initial_dv_m_s": burns.size_m_s,
            "achieved_miss_km": achieved_km,
            "recovery_dv_m_s": recovery,
        },
        more_tables={"drift": drift},
        warnings=tuple(
            f"{rows.sum()} trial(s) {text}." for text, rows in troubles.items() if rows.any()
        ),
    )


def _drift(mission: Mission, log: FlightLog, burns: Maneuvers) -> Columns:
    """The range between the paths with and without the maneuver if no burn ever follows.

    It ends where either hits the Moon or the Earth.
    """
    parts = [table(trial=np.empty(0, int), days=np.empty(0), range_km=np.empty(0))]
    for row in np.flatnonzero(burns.made)[:_DRIFT_TRIALS]:
        start, state = burns.tdb_s[row], burns.states[row]
        flown = propagate_batch(
            mission.model,
            [state, kicked(state, burns.dv_km_s[row])],
            _DRIFT_DAYS * DAY_S,
            start_times=start,
            parameters={"cr_area_mass_m2_kg": log.cr_area_mass[row]},
            events=[terrain_event()],
            dense=True,
        )
        without, moved = flown.arc(0), flown.arc(1)
        end = np.fmin(flown.times, batch_impact_times(mission.model, flown, 0)).min()
        times = without.knots[without.knots <= end]
        ranges = norm((moved(times) - without(times))[:, :3])
        parts.append(table(trial=row, days=(times - start) / DAY_S, range_km=ranges))
    return stack_tables(parts)
