"""The `avoid` study: a collision avoidance maneuver, and the Δv to recover from it.

This module handles a hypothetical conjunction, and passes a real one to `avoid_object.py`. The recovery
is the return to the baseline, the reference trajectory that station-keeping follows.
"""

from functools import partial

from perilune.environment.constants import HOUR_S
from perilune.errors import InputError
from perilune.operations.control import Controller
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import parent_orbit
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common.station_keeping import plan_mission
from perilune.studies.debris.avoid_object import avoid_object
from perilune.studies.debris.maneuver import (
    Avoidance,
    AvoidancePlan,
    Maneuvers,
    restoring_direction,
    size_for_miss,
)
from perilune.studies.debris.recovery import avoidance_result
from perilune.studies.debris.settings import AvoidSettings


@study(AvoidSettings)
def avoid(
    settings: AvoidSettings | None = None,
    *,
    baseline: Baseline | None = None,
    controller: Controller | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Design a collision avoidance maneuver, and find the Δv to recover from it.

    With `settings.debris`, the maneuver's time, direction and size are optimised for that object.
    Without it, the maneuver moves the spacecraft by `miss_km` in `miss_hours`, and is made in the
    most-restoring direction: the one that leaves the smallest deviation from the orbit after
    `restoring_revs`. The recovery Δv is the extra station-keeping cost of Monte Carlo trials with the
    maneuver, over the same trials without it.

    Parameters
    ----------
    settings
        The required miss distance, the real or hypothetical conjunction, and the station-keeping
        simulation. The defaults give a miss distance of 100 km after 24 hours on the 9:2 NRHO.
    baseline
        The baseline to return to, in place of the one that `settings` selects.
    controller
        The station-keeping controller, in place of the one that `settings` names.
    workers
        The number of threads. By default all cores are used.
    progress
        A function that is called with the name of the current step and the fraction of it done.

    Returns
    -------
    Result
        The summary has the maneuver's `initial_dv_m_s`, the mean `recovery_dv_m_s`, their sum
        `avoidance_dv_m_s`, and the worst trial's miss distance `min_miss_km`. `total_dv_m_s` is the
        station-keeping cost, which includes the recovery but not the maneuver. The tables are those of
        `maintain`, and `drift`. With `debris`, the summary adds `maneuver_needed`, `safe`,
        `least_range_km` and `collision_probability`; the tables add `options` and `range`; and the
        maneuver is exported as `maneuver.opm`. If no maneuver is needed, or if the conjunction comes
        too early for one (then `failure` is set), there are no trials, tables or exports.

    Raises
    ------
    InputError
        If `revs` leaves no time to recover, if the `debris` file cannot be screened, or if the
        screening span ends before the time of closest approach.
    ComputationError
        If no maneuver under 20 m/s avoids the `debris` object.
    """
    settings = settings or AvoidSettings()
    execution = Execution(workers, progress)
    if settings.debris:
        return avoid_object(settings, baseline, controller, execution)
    mission = plan_mission(settings, baseline, controller)
    periods = mission.baseline.periods_days
    needed = settings.rev + 1 + int(settings.miss_hours // (24.0 * periods.min()))
    if needed > settings.revs:
        raise InputError(
            f"a maneuver in revolution {settings.rev} leaves no time to recover; "
            f"raise --revs to {needed} or more, or lower --rev"
        )
    lead_s, model = settings.miss_hours * HOUR_S, mission.model
    direction = restoring_direction(
        parent_orbit(mission.baseline), settings.ta, settings.restoring_revs
    )
    direction = direction if settings.sign == "positive" else -direction
    design = partial(
        size_for_miss,
        model,
        direction,
        settings.miss_km,
        settings.tolerance_km,
        settings.miss_aim == "edge",
        lead_s,
    )
    plan = AvoidancePlan(
        revolution=settings.rev,
        anomaly_deg=settings.ta,
        lead_s=lead_s,
        design=design,
        damp=settings.damp,
    )
    log, chunks = mission.simulate(settings.trials, execution, partial(Avoidance, mission, plan))
    maneuvers = Maneuvers.join(chunks)
    return avoidance_result(
        settings,
        mission,
        execution,
        log=log,
        maneuvers=maneuvers,
        achieved_km=maneuvers.achieved_miss_km(model, log, lead_s),
        headline={"direction_rotating": direction},
    )
