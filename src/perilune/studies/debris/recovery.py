"""Builds the result of `avoid`, with the cost of the recovery.

The recovery Δv is the extra station-keeping that follows an avoidance maneuver. Each trial is compared
with the same trial, with the same random errors, simulated without the maneuver.

A trial is lost if its spacecraft hits the Moon or the Earth, or leaves the orbit.
"""

from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.operations.burns import with_impulse
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import SimulationLog
from perilune.orbits.impact import batch_impact_times, terrain_event
from perilune.propagation.batch import propagate_batch
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Result, stack_tables, table
from perilune.runs.statistics import mean_interval
from perilune.studies.common.station_keeping import station_keeping_result
from perilune.studies.debris.maneuver import Maneuvers
from perilune.studies.debris.settings import AvoidSettings

# The drift is followed for this long, to compare with Figure 4 of Davis et al., "Debris Avoidance and
# Phase Change Maneuvers in Near Rectilinear Halo Orbits". `labels.py` quotes the number.
_DRIFT_DAYS = 22.0
_DRIFT_TRIALS = 10  # This many curves show the scatter, and keep the figure readable.


def avoidance_result(
    settings: AvoidSettings,
    mission: Mission,
    execution: Execution,
    *,
    log: SimulationLog,
    maneuvers: Maneuvers,
    achieved_km: Floats,
    headline: dict[str, Any],
) -> Result:
    """Simulate `mission` without the maneuver, and compare it with the trials in `log`.

    `achieved_km` is each trial's miss distance, or NaN if the trial was lost before the conjunction.
    `headline` holds further keys for the summary.
    """
    routine = mission.simulate_routine(settings.trials, execution)
    lost_early = np.isnan(achieved_km)
    achieved_km = np.where(lost_early, 0.0, achieved_km)
    # Two trials are compared only while both survive. Otherwise a lost trial would look like a saving.
    both_alive = np.isfinite(log.burn_tdb_s) & np.isfinite(routine.burn_tdb_s)
    recovery_m_s = np.where(both_alive, log.burn_m_s - routine.burn_m_s, 0.0).sum(axis=1)
    drift = _drift(mission, log, maneuvers)
    headline = {
        **headline,
        "initial_dv_m_s": maneuvers.size_m_s.mean(),
        "achieved_miss_km": achieved_km.mean(),
        "min_miss_km": achieved_km.min(),
        "recovery_dv_m_s": recovery_m_s.mean(),
        "recovery_dv_m_s_ci95": mean_interval(recovery_m_s),
        "avoidance_dv_m_s": maneuvers.size_m_s.mean() + recovery_m_s.mean(),
        "undisturbed_dv_m_s": routine.total_m_s.mean(),
        "max_drift_km": drift["range_km"].max(initial=0.0),
    }
    trials_by_problem = {
        "were lost before the avoidance maneuver; their Δv and miss distance count as 0": ~maneuvers.made,
        "were lost before the conjunction; their miss distance counts as 0": maneuvers.made
        & lost_early,
        "did not converge on the required miss distance when the maneuver was sized": ~maneuvers.converged,
        "are lost even without the avoidance maneuver": routine.lost,
    }
    return station_keeping_result(
        "avoid",
        settings,
        mission,
        log,
        headline=headline,
        trial_columns={
            "initial_dv_m_s": maneuvers.size_m_s,
            "achieved_miss_km": achieved_km,
            "recovery_dv_m_s": recovery_m_s,
        },
        more_tables={"drift": drift},
        warnings=tuple(
            f"{rows.sum()} trial(s) {text}."
            for text, rows in trials_by_problem.items()
            if rows.any()
        ),
    )


def _drift(mission: Mission, log: SimulationLog, maneuvers: Maneuvers) -> Columns:
    """The distance between the trajectories with and without the maneuver, if neither burns again.

    A trial's rows end where either trajectory hits the Moon or the Earth.
    """
    parts = [table(trial=np.empty(0, int), days=np.empty(0), range_km=np.empty(0))]
    for row in np.flatnonzero(maneuvers.made)[:_DRIFT_TRIALS]:
        start, state = maneuvers.tdb_s[row], maneuvers.states[row]
        batch = propagate_batch(
            mission.model,
            [state, with_impulse(state, maneuvers.dv_km_s[row])],
            _DRIFT_DAYS * DAY_S,
            start_times=start,
            parameters={"cr_area_mass_m2_kg": log.cr_area_mass[row]},
            events=[terrain_event()],
            dense=True,
        )
        coasting, maneuvered = batch.arc(0), batch.arc(1)
        end = np.fmin(batch.times, batch_impact_times(mission.model, batch, 0)).min()
        times = coasting.knots[coasting.knots <= end]
        ranges_km = norm((maneuvered(times) - coasting(times))[:, :3])
        parts.append(table(trial=row, days=(times - start) / DAY_S, range_km=ranges_km))
    return stack_tables(parts)
