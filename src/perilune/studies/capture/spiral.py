"""One spiral, flown backwards from a chosen place in the science orbit."""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.powered import powered_states
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.environment.epoch import Epoch
from perilune.formats.schedule import Schedule
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.status import Status
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, axis_columns, rows_where
from perilune.runs.study import study
from perilune.studies.capture import results, section
from perilune.studies.capture.powered_flight import Flight
from perilune.studies.capture.scenario import POINT_MASSES, Scenario
from perilune.studies.capture.settings import CaptureMapSettings, CaptureSpiralSettings
from perilune.studies.capture.spirals import BRAKING, TOLERANCE
from perilune.studies.common import tables


@study(CaptureSpiralSettings)
def capture_spiral(
    settings: CaptureSpiralSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """It brakes all the way, back to an impact, a full tank or `days`; `start` is where that is.

    The crossings are those that the map has for this spiral, with ignition inside the flight.
    """
    settings = settings or CaptureSpiralSettings()
    shared = settings.model_dump(include=set(CaptureMapSettings.model_fields))
    scenario = Scenario(CaptureMapSettings(**shared), Execution(workers, progress))
    end = np.array([Epoch.parse(settings.epoch).tdb_s])
    angles = np.array([settings.node_deg]), np.array([settings.ta])
    flight = _backwards(scenario, settings, end[0], scenario.orbit.states(end, *angles)[0])
    times = flight.trajectory.times(2)
    states = flight.arc(times)[:, :6]
    history = results.history_table(flight, scenario.orbit, "spiral", times)
    path = {
        **{key: values for key, values in history.items() if key != "case"},
        "thrusting": np.full(len(times), not settings.coast),
        "node_deg": scenario.orbit.nodes_deg(times, states),
        **axis_columns(states, "_km", "j2000_"),
    }
    found = scenario.captures(end, *angles)[0]
    lit = found["tdb_s"] + found["coast_days"] * DAY_S >= times[0]
    crossings = rows_where(found, lit & (not settings.coast))
    opened = path["days"][path["jacobi"] < section.gate_jacobi("L2")]
    lowest_km = min(
        flight.trajectory.perilunes.radius_km.min(initial=np.inf), *norm(states[[0, -1], :3])
    )
    summary = {
        "status": "out_of_propellant" if flight.ran_dry else flight.status.name.lower(),
        "flight_days": path["days"][-1],
        "crossings": len(crossings["tdb_s"]),
        "l2_open_days": path["days"][-1] - opened[-1] if opened.size else np.nan,
        "propellant_kg": path["mass_kg"][0] - path["mass_kg"][-1],
        "min_altitude_km": max(lowest_km - MOON_RADIUS_KM, 0.0),
        "elements_on": scenario.plane,
        "final_jacobi": path["jacobi"][-1],
        "start": {
            "epoch": str(flight.trajectory.start),
            "distance_km": norm(states[0, :3]),
            **{key: path[key][0] for key in (*results.ELEMENTS, "node_deg", "jacobi", "mass_kg")},
        },
    }
    warnings = []
    if flight.ran_dry:
        warnings.append(
            f"The tank is full after {summary['flight_days']:.1f} days backwards; "
            "raise --propellant-kg to go on."
        )
    elif flight.status != Status.COMPLETED:
        warnings.append(
            f"After {summary['flight_days']:.1f} days backwards, it {flight.status.message}."
        )
    warnings += results.point_mass_warnings(flight)
    return Result(
        "capture spiral",
        settings,
        summary,
        {"path": path, "crossings": crossings},
        tables.trajectory_exports(
            "spiral", lambda: flight.trajectory, name="CUBESAT", endings=["oem"], model=POINT_MASSES
        ),
        scenario.data_used(),
        tuple(warnings),
    )


def _backwards(
    scenario: Scenario, settings: CaptureSpiralSettings, end: float, state: Floats
) -> Flight:
    engine, wanted_s = scenario.engine(), settings.days * DAY_S
    span_s = (
        wanted_s if settings.coast else min(wanted_s, engine.burn_time_s(settings.propellant_kg))
    )
    engine.require(end - span_s, end)
    flown = propagate_batch_to_impact(
        engine,
        powered_states(state, settings.final_mass_kg, BRAKING),
        -span_s,
        start_times=end,
        dense=True,
        parameters={"thrust_n": 0.0 if settings.coast else engine.thrust_n},
        tolerance=TOLERANCE,
        workers=1,
    )
    status, burns = Status(flown.status[0]), 0 if settings.coast else 1
    schedule = Schedule(flown.times[:burns], np.full(burns, end), np.tile(BRAKING, (burns, 1)))
    return Flight(
        engine, flown.arc(0), status, schedule, status == Status.COMPLETED and span_s < wanted_s
    )
