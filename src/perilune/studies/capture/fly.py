"""The `capture fly` study: a thrust schedule, propagated both on time and with a late ignition.

The schedule starts from an arrival, which is a spacecraft's state on its approach to the Moon. Without an
arrival, the study propagates an arc of the capture map: a precomputed coast from near L2, followed by
anti-velocity thrust into the final lunar orbit (the science orbit).
"""

import math
from dataclasses import replace

from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.schedule import read_schedule
from perilune.propagation.single import check_speed
from perilune.propagation.status import Status
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, stack_tables
from perilune.runs.study import study
from perilune.studies.capture import results
from perilune.studies.capture.arrival import read_arrival
from perilune.studies.capture.planner import require_mass_above_propellant
from perilune.studies.capture.powered_trajectory import propagate_schedule
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import CaptureFlySettings
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.common.unused_input import warn_of_later_states

_EPOCH_ROUNDING_S = 1e-3  # the files of the schedule and the arrival may round an epoch differently


@study(CaptureFlySettings)
def capture_fly(
    settings: CaptureFlySettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Propagate a capture's thrust schedule, both on time and with a late ignition.

    The late case loses the first `settings.late_days` of the schedule, and keeps the rest unchanged.
    The engine is the one that the schedule's file names, unless the settings give another.

    Parameters
    ----------
    settings
        The arrival and its schedule, the science orbit and the forces. Without an arrival, an arc of
        the capture map is propagated, by default a typical one of Lunar IceCube's map.
    workers
        The number of threads that compute the map. By default every core is used.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary has `captured`, `in_science_orbit`, the final elements, `flight_days`,
        `propellant_kg`, `dv_m_s`, the height above the terrain `min_clearance_km`, and the final
        orbit's `lifetime_days`. Its group `late` describes the late case. The table `paths` has both
        trajectories. The exports `arrival.opm`, `schedule.csv` and `capture.oem` are those of the
        case on time. If the propellant runs out, `failure` says so.

    Raises
    ------
    InputError
        If a file cannot be read, the first burn precedes the arrival, a setting contradicts the stored
        map, the map lacks the arc, or the arrival's mass is no more than its propellant.
    """
    settings = settings or CaptureFlySettings()
    scenario = Scenario.of(settings, Execution(workers, progress))
    contents, forces = read_arrival(settings)
    schedule = read_schedule(settings.schedule) if settings.schedule else None
    if schedule:
        from_file = {k: v for k, v in schedule.engine.items() if k not in settings.model_fields_set}
        scenario = replace(scenario, settings=scenario.settings.changed(**from_file))
    engine = scenario.engine(forces)
    available_kg = scenario.settings.propellant_kg
    warnings = []
    if schedule:
        assert contents
        start = contents.state.epoch.tdb_s
        state = contents.state.to(center="moon", frame="j2000", ephemeris=forces.ephemeris).vector
        check_speed(state, "the arrival")
        if schedule.starts[0] < start - _EPOCH_ROUNDING_S:
            raise InputError(
                f"the first burn, at {Epoch(schedule.starts[0])}, "
                "comes before the arrival's epoch; give an earlier state"
            )
        if settings.arrival:
            warn_of_later_states(settings.arrival, contents)
        if contents.burns_within(contents.state.epoch, math.inf):
            warnings.append(
                "The maneuvers in the --arrival file are ignored; only the burns of --schedule are applied."
            )
        schedule = schedule.from_time(start)
        used_kg = min(schedule.burn_s * engine.flow_kg_s, available_kg)
        mass_kg = contents.mass_kg or scenario.settings.final_mass_kg + used_kg
    else:
        arc = scenario.typical_arcs()[0] if settings.arc is None else settings.arc
        start, state, mass_kg, schedule = scenario.arc_start(arc)
    mass_kg = settings.arrival_mass_kg or mass_kg
    require_mass_above_propellant(mass_kg, available_kg)
    schedules = {
        "on time": schedule,
        "late": schedule.from_time(schedule.starts[0] + settings.late_days * DAY_S),
    }
    cases = {
        name: propagate_schedule(
            engine,
            burns,
            start=start,
            stop=schedule.stops[-1],
            state=state,
            mass_kg=mass_kg,
            propellant_kg=available_kg,
        )
        for name, burns in schedules.items()
    }
    on_time, late = cases.values()
    outcome = results.capture_summary(on_time, scenario.orbit)
    summary = {
        "elements_on": scenario.reference_plane,
        **outcome,
        **results.lifetime_summary(on_time, forces, outcome["captured"], settings.lifetime_days),
        "late": results.capture_summary(late, scenario.orbit),
    }
    if not summary["in_science_orbit"]:
        warnings.append(
            f"The trajectory {on_time.status.message}, and does not end in the science orbit."
        )
    if late.status != Status.COMPLETED:
        warnings.append(
            f"With the ignition {settings.late_days:g} days late, the trajectory "
            f"{late.status.message}."
        )
    warnings += omitted_force_warnings(on_time.trajectory, forces, settings)
    paths = stack_tables(
        [results.history_table(case, scenario.orbit, name) for name, case in cases.items()]
    )
    failure = None
    if on_time.out_of_propellant:
        failure = results.shortage_message(schedule.burn_s * engine.flow_kg_s, available_kg)
    return Result(
        study="capture fly",
        settings=settings,
        summary=summary,
        columns={"paths": paths},
        exports=results.capture_exports(on_time, forces, contents),
        data_used=scenario.data_used(forces),
        warnings=tuple(warnings),
        failure=failure,
    )
