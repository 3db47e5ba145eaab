"""Fly a capture forwards, on time and with a late ignition."""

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
from perilune.studies.capture.powered_flight import fly_schedule
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import CaptureFlySettings
from perilune.studies.common.left_out import warn_of_later_states
from perilune.studies.common.premises import omitted_force_warnings


@study(CaptureFlySettings)
def capture_fly(
    settings: CaptureFlySettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """The late flight misses the first days of thrust and keeps the rest of the schedule.

    The engine is the one that the schedule names, unless the settings give another.
    """
    settings = settings or CaptureFlySettings()
    scenario = Scenario.of(settings, Execution(workers, progress))
    contents, forces = read_arrival(settings)
    if schedule := settings.schedule and read_schedule(settings.schedule):
        filed = {k: v for k, v in schedule.engine.items() if k not in settings.model_fields_set}
        scenario = replace(scenario, settings=scenario.settings.changed(**filed))
    engine, tank_kg, warnings = scenario.engine(forces), scenario.settings.propellant_kg, []
    if schedule:
        assert contents
        start = contents.state.epoch.tdb_s
        state = contents.state.to(center="moon", frame="j2000", ephemeris=forces.ephemeris).vector
        check_speed(state, "the arrival")
        if schedule.starts[0] < start - 1e-3:
            raise InputError(
                f"the first burn, at {Epoch(schedule.starts[0])}, "
                "comes before the arrival; give an earlier state"
            )
        if settings.arrival:
            warn_of_later_states(settings.arrival, contents)
        if contents.burns_within(contents.state.epoch, math.inf):
            warnings.append("The arrival file's own maneuvers were not made.")
        schedule = schedule.from_time(start)
        mass_kg = contents.mass_kg or scenario.settings.final_mass_kg + min(
            schedule.burn_s * engine.flow_kg_s, tank_kg
        )
    else:
        start, state, mass_kg, schedule = scenario.plan(
            scenario.typical_arcs()[0] if settings.arc is None else settings.arc
        )
    mass_kg = settings.arrival_mass_kg or mass_kg
    if mass_kg <= tank_kg:
        raise InputError(
            f"an arrival of {mass_kg:g} kg cannot hold {tank_kg:g} kg of propellant; set --arrival-mass-kg"
        )
    plans = {
        "on time": schedule,
        "late": schedule.from_time(schedule.starts[0] + settings.late_days * DAY_S),
    }
    flights = {
        name: fly_schedule(engine, start, state, mass_kg, plan, tank_kg, schedule.stops[-1])
        for name, plan in plans.items()
    }
    flight, late = flights.values()
    summary = {
        "elements_on": scenario.plane,
        **(flown := results.flight_summary(flight, scenario.orbit)),
        **results.lifetime_summary(flight, forces, flown["captured"], settings.lifetime_days),
        "late": results.flight_summary(late, scenario.orbit),
    }
    if not summary["in_science_orbit"]:
        warnings.append(
            f"The flight {flight.status.message}, and does not end in the science orbit."
        )
    if late.status != Status.COMPLETED:
        warnings.append(
            f"With the ignition {settings.late_days:g} days late, it {late.status.message}."
        )
    warnings += omitted_force_warnings(flight.trajectory, forces, settings)
    paths = stack_tables(
        [results.history_table(f, scenario.orbit, name) for name, f in flights.items()]
    )
    failure = (
        results.shortage(schedule.burn_s * engine.flow_kg_s, tank_kg) if flight.ran_dry else None
    )
    return Result(
        "capture fly",
        settings,
        summary,
        {"paths": paths},
        results.flight_exports(flight, forces, contents),
        scenario.data_used(forces),
        tuple(warnings),
        failure=failure,
    )
