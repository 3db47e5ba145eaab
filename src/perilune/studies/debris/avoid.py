"""A debris avoidance maneuver, and the cost of recovering from it."""

from functools import partial

from perilune.environment.constants import HOUR_S
from perilune.errors import InputError
from perilune.operations.control import Controller
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import parent_orbit
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common.flight import plan_mission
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
    """Fly the maneuver in each trial, and compare with the same trials without it.

    With `settings.debris` the maneuver is designed for that object, and judged over the whole watch.
    """
    settings, execution = settings or AvoidSettings(), Execution(workers, progress)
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
    plan = AvoidancePlan(settings.rev, settings.ta, lead_s, design, settings.damp)
    log, chunks = mission.fly(settings.trials, execution, partial(Avoidance, mission, plan))
    burns = Maneuvers.join(chunks)
    achieved = burns.achieved_miss_km(model, log, lead_s)
    return avoidance_result(
        settings, mission, execution, log, burns, achieved, {"direction_rotating": direction}
    )
