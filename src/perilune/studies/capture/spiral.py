"""The `capture spiral` study: one spiral, propagated backwards from a point of the science orbit.

The science orbit is the lunar orbit in which a capture ends. In forward time, the spiral descends into that
orbit under continuous low thrust against its velocity.
"""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.powered import powered_states
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.environment.epoch import Epoch
from perilune.formats.schedule import ThrustSchedule
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.status import Status
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, axis_columns, rows_where
from perilune.runs.study import study
from perilune.studies.capture import results, section
from perilune.studies.capture.powered_trajectory import PoweredTrajectory
from perilune.studies.capture.scenario import POINT_MASSES, Scenario
from perilune.studies.capture.settings import CaptureMapSettings, CaptureSpiralSettings
from perilune.studies.capture.spirals import ANTI_VELOCITY, TOLERANCE
from perilune.studies.common import tables

# The table `path` has this many rows for each integrator step, which gives a smooth figure from a modest
# file.
_ROWS_PER_STEP = 2


@study(CaptureSpiralSettings)
def capture_spiral(
    settings: CaptureSpiralSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Propagate one low-thrust spiral backwards from a lunar science orbit.

    The thrust is against the velocity throughout, and gravity is that of point masses. The spiral
    ends after `settings.days`, at an impact, or when all the propellant is accounted for.

    Parameters
    ----------
    settings
        The spacecraft, the science orbit, and the epoch, node and true anomaly at which the spiral
        reaches it. By default they are those of Lunar IceCube.
    workers
        The number of threads. A single spiral uses only one.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary has `status`, `flight_days`, `propellant_kg`, the earliest state (`start`), and
        the time from the last closing of the L2 neck to the science orbit (`l2_open_days`). The table
        `path` has the states and elements. The table `crossings` has the rows that `capture_map` would
        give for this spiral, if their ignition lies within the propagated span. The export
        `spiral.oem` is the trajectory.

    Raises
    ------
    InputError
        If the ephemeris does not cover the spiral.
    """
    settings = settings or CaptureSpiralSettings()
    shared = settings.model_dump(include=set(CaptureMapSettings.model_fields))
    scenario = Scenario(CaptureMapSettings(**shared), Execution(workers, progress))
    end = np.array([Epoch.parse(settings.epoch).tdb_s])
    angles = np.array([settings.node_deg]), np.array([settings.ta])
    spiral = _propagate_back(scenario, settings, end[0], scenario.orbit.states(end, *angles)[0])
    times = spiral.trajectory.times(_ROWS_PER_STEP)
    states = spiral.arc(times)[:, :6]
    history = results.history_table(spiral, scenario.orbit, "spiral", times)
    path = {
        **{key: values for key, values in history.items() if key != "case"},
        "thrusting": np.full(len(times), not settings.coast),
        "node_deg": scenario.orbit.nodes_deg(times, states),
        **axis_columns(states, "_km", "j2000_"),
    }
    found = scenario.crossings_of(end, *angles)[0]
    ignites_in_span = found["tdb_s"] + found["coast_days"] * DAY_S >= times[0]
    crossings = rows_where(found, ignites_in_span & (not settings.coast))
    open_days = path["days"][path["jacobi"] < section.libration_jacobi("L2")]
    lowest_km = min(
        spiral.trajectory.perilunes.radius_km.min(initial=np.inf), *norm(states[[0, -1], :3])
    )
    summary = {
        "status": "out_of_propellant" if spiral.out_of_propellant else spiral.status.name.lower(),
        "flight_days": path["days"][-1],
        "crossings": len(crossings["tdb_s"]),
        "l2_open_days": path["days"][-1] - open_days[-1] if open_days.size else np.nan,
        "propellant_kg": path["mass_kg"][0] - path["mass_kg"][-1],
        "min_altitude_km": max(lowest_km - MOON_RADIUS_KM, 0.0),
        "elements_on": scenario.reference_plane,
        "final_jacobi": path["jacobi"][-1],
        "start": {
            "epoch": str(spiral.trajectory.start),
            "distance_km": norm(states[0, :3]),
            **{key: path[key][0] for key in (*results.ELEMENTS, "node_deg", "jacobi", "mass_kg")},
        },
    }
    warnings = []
    if spiral.out_of_propellant:
        warnings.append(
            f"The spiral stops {summary['flight_days']:.1f} days before the science orbit, where it "
            "has used all the available propellant; raise --propellant-kg to propagate further back."
        )
    elif spiral.status != Status.COMPLETED:
        warnings.append(
            f"Propagated backwards for {summary['flight_days']:.1f} days, the spiral "
            f"{spiral.status.message}."
        )
    warnings += results.point_mass_warnings(spiral)
    return Result(
        study="capture spiral",
        settings=settings,
        summary=summary,
        columns={"path": path, "crossings": crossings},
        exports=tables.trajectory_exports(
            "spiral", lambda: spiral.trajectory, name="CUBESAT", endings=["oem"], model=POINT_MASSES
        ),
        data_used=scenario.data_used(),
        warnings=tuple(warnings),
    )


def _propagate_back(
    scenario: Scenario, settings: CaptureSpiralSettings, end: float, state: Floats
) -> PoweredTrajectory:
    """The spiral that ends at the epoch `end`, in TDB seconds, in a Moon-centred J2000 state."""
    engine = scenario.engine()
    requested_s = settings.days * DAY_S
    span_s = requested_s
    if not settings.coast:
        span_s = min(requested_s, engine.burn_time_s(settings.propellant_kg))
    engine.require(end - span_s, end)
    propagated = propagate_batch_to_impact(
        engine,
        powered_states(state, settings.final_mass_kg, ANTI_VELOCITY),
        -span_s,
        start_times=end,
        dense=True,
        parameters={"thrust_n": 0.0 if settings.coast else engine.thrust_n},
        tolerance=TOLERANCE,
        workers=1,
    )
    status = Status(propagated.status[0])
    burns = 0 if settings.coast else 1
    return PoweredTrajectory(
        engine=engine,
        arc=propagated.arc(0),
        status=status,
        schedule=ThrustSchedule(
            starts=propagated.times[:burns],
            stops=np.full(burns, end),
            directions=np.tile(ANTI_VELOCITY, (burns, 1)),
        ),
        out_of_propellant=status == Status.COMPLETED and span_s < requested_s,
    )
