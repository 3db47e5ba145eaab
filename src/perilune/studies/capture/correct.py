"""Move a capture of the map to another epoch, another arrival or other forces."""

import logging
from dataclasses import replace

import numpy as np

from perilune.arrays import Floats, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.thrust import MASS
from perilune.environment.constants import DAY_S
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.capture import results
from perilune.studies.capture.arrival import Arrival, read_arrival, whole_months_s
from perilune.studies.capture.match import missed
from perilune.studies.capture.powered_flight import fly_schedule
from perilune.studies.capture.scenario import STATE_COLUMNS, Scenario
from perilune.studies.capture.settings import CaptureCorrectSettings
from perilune.studies.capture.shooting import TIME, Correction, Corrector, Nodes

_log = logging.getLogger(__name__)
_MOST_ARCS = 5
_MASS_SHARE = 0.02
_START_UNITS = np.array([8e4, 8e4, 8e4, 0.25, 0.25, 0.25])


@study(CaptureCorrectSettings)
def capture_correct(
    settings: CaptureCorrectSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Every figure but the gaps comes from flying the schedule forwards in one piece.

    Without an arrival, the crossing keeps its position and its velocity is free. Unless an arc is
    named, a few are tried in turn.
    """
    settings = settings or CaptureCorrectSettings()
    scenario = Scenario.of(settings, Execution(workers, progress))
    contents, forces = read_arrival(settings)
    mass_kg, rows, warnings = settings.arrival_mass_kg, None, []
    if contents:
        arrival = Arrival.of(contents, forces, scenario.settings.section_km)
        if arrival.crossing_tdb_s is None:
            return missed("capture correct", settings, arrival)
        if any(burn.epoch.tdb_s >= arrival.crossing_tdb_s for burn in arrival.burns):
            warnings.append("The arrival file's maneuvers after the crossing were not made.")
        mass_kg, rows = mass_kg or arrival.mass_kg, arrival.crossing
        arcs = arrival.ranked(scenario.crossings)["arc"][:_MOST_ARCS].tolist()
    else:
        arcs = scenario.typical_arcs()[:_MOST_ARCS]

    ratio = mass_kg / np.median(scenario.crossings["mass_kg"]) if mass_kg else 1.0
    if abs(ratio - 1.0) > _MASS_SHARE:
        suited = f"--final-mass-kg {ratio * scenario.settings.final_mass_kg:.3g}"
        _log.info("This may take minutes; a map made with %s would be quicker", suited)
        warnings.append(
            f"The arrival's mass is {ratio - 1.0:+.0%} from the map's; a map made with {suited} suits it."
        )
    attempts: dict[int, Correction] = {}
    for arc in arcs if settings.arc is None else [settings.arc]:
        if rows:
            time, wanted = rows["tdb_s"][0], np.concatenate([rows[key] for key in STATE_COLUMNS])
        else:
            time = scenario.plan(arc)[0] + settings.shift_days * DAY_S
            wanted = np.array([scenario.crossings[key][arc] for key in STATE_COLUMNS[:3]])
        attempts[arc] = _attempt(scenario, forces, arc, time, wanted, mass_kg)
        if _converged(attempts[arc]):
            break
    arc = max(attempts, key=lambda n: (attempts[n].share, -abs(attempts[n].axis_off_km)))
    best, engine, tank_kg = attempts[arc], scenario.engine(forces), scenario.settings.propellant_kg
    first, times, schedule = best.nodes.points[0], best.nodes.times, best.nodes.schedule
    flight = fly_schedule(engine, times[0], first[:6], first[MASS], schedule, tank_kg, times[-1])
    flown = results.flight_summary(flight, scenario.orbit)
    seen = forces.rotating_view(times[0], first[:6])[0]
    change = seen - [scenario.crossings[key][arc] for key in STATE_COLUMNS]
    off_deg = np.degrees(np.arccos(np.clip(-schedule.directions[:, 0], -1.0, 1.0)))
    summary = {
        "converged": _converged(best),
        "share_corrected": best.share,
        "arc": arc,
        "arcs_tried": len(attempts),
        "shooting_nodes": len(times),
        "max_gap_m": best.gap_km * 1e3,
        "max_gap_mm_s": best.gap_km_s * 1e6,
        "crossing_epoch": str(flight.trajectory.start),
        "crossing_moved_km": norm(change[:3]),
        "velocity_change_m_s": norm(change[3:]) * 1e3,
        "max_steering_deg": off_deg.max(),
        "elements_on": scenario.plane,
        **flown,
    }
    failure = None
    if best.share < 1.0:
        failure = (
            f"the corrector did not converge: it got {best.share:.0%} of the way; "
            "try another --arc, or a nearer epoch or arrival"
        )
    elif not _converged(best):
        failure = (
            "the corrector did not converge: "
            f"the path ends {abs(best.axis_off_km):.0f} km from the wanted semi-major axis; "
            "try another --arc, or a map made for this mass and engine"
        )
    elif flight.ran_dry:
        failure = results.shortage(schedule.burn_s * engine.flow_kg_s, tank_kg)
    elif not flown["in_science_orbit"]:
        failure = (
            "the arcs join, but flown in one piece the path is too "
            "sensitive to reach the orbit; try another --arc"
        )
    flights = {"corrected": flight, "map": scenario.fly_arc(arc)}
    columns = {
        "paths": stack_tables(
            [results.history_table(f, scenario.orbit, name) for name, f in flights.items()]
        ),
        "steering": table(
            days=(schedule.starts - times[0]) / DAY_S,
            **dict(zip("vnc", schedule.directions.T, strict=True)),
        ),
    }
    return Result(
        "capture correct",
        settings,
        summary,
        columns,
        results.flight_exports(flight),
        scenario.data_used(forces),
        tuple(warnings),
        failure=failure,
    )


def _converged(attempt: Correction) -> bool:
    return attempt.share == 1.0 and abs(attempt.axis_off_km) <= results.ALLOWED[0]


def _attempt(
    scenario: Scenario,
    forces: EphemerisModel,
    arc: int,
    time: float,
    wanted: Floats,
    mass_kg: float | None,
) -> Correction:
    """`wanted` is the crossing's rotating position, and perhaps its velocity."""
    nodes = Nodes.along(scenario.fly_arc(arc))
    orbit = scenario.orbit
    progress = scenario.execution.progress
    nodes = replace(
        nodes, origin=nodes.origin + float(whole_months_s(np.array(time - nodes.origin)))
    )
    forces.require(time, time + nodes.points[-1, TIME])

    def start(points: Floats) -> Floats:
        seen = forces.rotating_view(points[:, TIME], points[:, :6])[0][:, : len(wanted)]
        misses = [
            (seen - wanted) / _START_UNITS[: len(wanted)],
            (points[:, TIME] - time) / (4.0 * DAY_S),
        ]
        return np.column_stack(misses + ([points[:, MASS] / mass_kg - 1.0] if mass_kg else []))

    def end(points: Floats) -> Floats:
        a, e, tilt, argument = orbit.elements(points[:, TIME], points).T
        low = a * (1.0 - e) / (orbit.semi_major_axis_km * (1.0 - orbit.eccentricity)) - 1.0
        climb = dot(unit(points[:, :3]), unit(points[:, 3:6]))  # zero at apolune
        misses = [low, np.radians(tilt - orbit.inclination_deg), np.radians(argument), climb]
        return np.column_stack(
            misses + ([] if mass_kg else [points[:, MASS] / scenario.settings.final_mass_kg - 1.0])
        )

    corrector = Corrector(scenario.engine(forces), start, end, scenario.execution.workers)
    return corrector.correct(
        nodes,
        orbit.semi_major_axis_km,
        lambda share: progress(f"Correcting arc {arc}", share) if progress else None,
    )
