"""A debris avoidance maneuver in the most-restoring direction, and the cost of recovering from it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.opm_writer import write_state
from perilune.operations.burns import kicked
from perilune.operations.control import Controller
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import parent_orbit
from perilune.propagation.batch import propagate_batch
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.statistics import mean_interval
from perilune.runs.study import study
from perilune.studies.common.flight import flight_result, plan_mission
from perilune.studies.common.reference import data_used
from perilune.studies.debris.approaches import shared_times
from perilune.studies.debris.maneuver import (
    Avoidance,
    AvoidancePlan,
    Maneuvers,
    displacement_km,
    size_for_miss,
)
from perilune.studies.debris.objects import load_debris
from perilune.studies.debris.options import (
    SIGNS,
    first_threat,
    fly_option,
    option_table,
    rank_options,
    restoring_direction,
)
from perilune.studies.debris.settings import AvoidSettings

_DRIFT_DAYS = 22.0
_DRIFT_TRIALS = 10


@study(AvoidSettings)
def avoid(
    settings: AvoidSettings | None = None,
    *,
    baseline: Baseline | None = None,
    controller: Controller | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fly the maneuver in each trial, and compare with the same trials without it.

    With `settings.debris` the maneuver is designed for that object's first approach.
    """
    settings, execution = settings or AvoidSettings(), Execution(workers, progress)
    mission = plan_mission(settings, baseline, controller)
    if settings.debris:
        return _avoid_object(settings, mission, execution)
    periods = mission.baseline.periods_days
    if settings.rev + 1 + settings.miss_hours // (24.0 * periods.min()) > settings.revs:
        raise InputError(
            f"a maneuver in revolution {settings.rev} leaves no time to recover; raise --revs"
        )
    lead_s, model = settings.miss_hours * HOUR_S, mission.model
    direction = restoring_direction(
        parent_orbit(mission.baseline), settings.ta, settings.restoring_revs
    )
    direction = direction * SIGNS[settings.sign]
    design = partial(
        size_for_miss, model, direction, settings.miss_km, settings.tolerance_km, lead_s
    )
    plan = AvoidancePlan(settings.rev, settings.ta, lead_s, design, settings.damp)
    log, chunks = mission.fly(settings.trials, execution, partial(Avoidance, mission, plan))
    burns = Maneuvers.join(chunks)
    made, achieved = burns.made, np.zeros(settings.trials)
    achieved[made] = displacement_km(
        model,
        burns.tdb_s[made],
        burns.states[made],
        burns.dv_km_s[made],
        lead_s,
        log.cr_area_mass[made],
    )
    return _result(
        settings, mission, execution, log, burns, achieved, {"direction_rotating": direction}
    )


def _avoid_object(settings: AvoidSettings, mission: Mission, execution: Execution) -> Result:
    debris = load_debris(settings, mission.model, mission.baseline)
    threat = first_threat(mission.baseline, debris, settings.miss_km)
    if threat is None:
        span = shared_times(mission.baseline.trajectory, debris.trajectory)
        summary = {"object": debris.name, "maneuver_needed": False, "initial_dv_m_s": 0.0}
        summary |= {
            "watch_start_epoch": str(Epoch(span[0])),
            "watch_stop_epoch": str(Epoch(span[-1])),
        }
        return Result(
            "avoid", settings, summary, data_used=data_used(mission.model, mission.baseline)
        )
    options = rank_options(settings, mission, threat, execution)
    best = options[0]
    flight = fly_option(settings, mission, threat, best, settings.trials, settings.revs, execution)
    again = flight.later_km < settings.miss_km
    found = {
        "object": debris.name,
        "maneuver_needed": True,
        "conjunction_epoch": str(Epoch(threat.tdb_s)),
        "miss_without_maneuver_km": threat.miss_km,
        "maneuver_epoch": str(best.burn.epoch),
        "lead_time_h": best.lead_s / HOUR_S,
        "sign": best.sign,
        "initial_dv_j2000_m_s": best.burn.dv_m_s,
        "later_conjunctions": again.sum(),
        "closest_later_km": flight.later_km.min(),
        "watch_stop_epoch": str(Epoch(flight.watched_until_tdb_s)),
        "safe": flight.is_safe(settings),
    }
    unsafe = (
        f"No option was safe in every trial. With this one, the best, {again.sum()} trial(s) meet the "
        f"object again within {settings.miss_km:g} km, and the least miss is {flight.miss_km.min():.4g} km."
    )
    result = _result(
        settings, flight.mission, execution, flight.log, flight.burns, flight.miss_km, found
    )
    ends = min(debris.trajectory.stop.tdb_s, mission.baseline.trajectory.stop.tdb_s)
    days = (ends - flight.watched_until_tdb_s) / DAY_S
    unwatched = f"The object's last {days:.3g} days are not checked; raise --revs."
    notes = (unsafe,) * (not found["safe"]) + (unwatched,) * (flight.watched_until_tdb_s < ends)
    state = mission.baseline.trajectory.state_at(best.burn.epoch)
    return replace(
        result,
        columns={
            **result.columns,
            "options": option_table(options),
            "range": flight.range_table(threat),
        },
        exports={**result.exports, "maneuver.opm": partial(write_state, state, burns=[best.burn])},
        warnings=notes + result.warnings,
    )


def _result(
    settings: AvoidSettings,
    mission: Mission,
    execution: Execution,
    log: FlightLog,
    burns: Maneuvers,
    achieved_km: Floats,
    found: dict[str, Any],
) -> Result:
    routine = mission.fly_routine(settings.trials, execution)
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
    """The range between the paths with and without the maneuver if no burn ever follows."""
    parts = [table(trial=np.empty(0, int), days=np.empty(0), range_km=np.empty(0))]
    for row in np.flatnonzero(burns.made)[:_DRIFT_TRIALS]:
        start, state = burns.tdb_s[row], burns.states[row]
        flown = propagate_batch(
            mission.model,
            [state, kicked(state, burns.dv_km_s[row])],
            _DRIFT_DAYS * DAY_S,
            start_times=start,
            parameters={"cr_area_mass_m2_kg": log.cr_area_mass[row]},
            dense=True,
        )
        without, moved = flown.arc(0), flown.arc(1)
        times = without.knots[without.knots <= moved.knots[-1]]
        ranges = norm((moved(times) - without(times))[:, :3])
        parts.append(table(trial=row, days=(times - start) / DAY_S, range_km=ranges))
    return stack_tables(parts)
