"""A capture for an arrival, or a capture of the map moved to another epoch."""

from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.thrust import MASS
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.capture import results, section
from perilune.studies.capture.arrival import Arrival, read_arrival
from perilune.studies.capture.match import advice, missed
from perilune.studies.capture.moved_arc import moved_arc
from perilune.studies.capture.planner import Attempt, Planner
from perilune.studies.capture.powered_flight import Flight, fly_schedule
from perilune.studies.capture.scenario import STATE_COLUMNS, Scenario
from perilune.studies.capture.settings import CaptureCorrectSettings, Rules
from perilune.studies.capture.shooting import Correction
from perilune.studies.common.premises import omitted_force_warnings

_MOST_ARCS = 5


@study(CaptureCorrectSettings)
def capture_correct(
    settings: CaptureCorrectSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Every figure but the gaps comes from flying the schedule forwards in one piece.

    An arrival gets a search of its own. Without one, an arc of the map is moved: its crossing keeps its
    position, and its velocity is free.
    """
    settings = settings or CaptureCorrectSettings()
    scenario = Scenario.of(settings, Execution(workers, progress))
    contents, forces = read_arrival(settings)
    arrival, warnings = None, []
    if contents:
        arrival = Arrival.of(contents, forces, scenario.settings.section_km, settings.reaim_days)
        if arrival.crossing_tdb_s is None:
            return missed("capture correct", settings, arrival)
        start = arrival.crossing_tdb_s - settings.reaim_days * DAY_S
        if any(burn.epoch.tdb_s >= start for burn in arrival.burns):
            warnings.append(f"The arrival file's maneuvers after {Epoch(start)} were not made.")
    if arrival and settings.arc is None:
        planner = Planner(scenario, forces, arrival, settings.part(Rules), settings.arrival_mass_kg)
        if (attempt := planner.plan()) is None:
            cause = (
                "no steering that was tried leaves this arrival in a suitable orbit: it crosses the "
                f"section with a Jacobi constant of {arrival.crossing['jacobi'][0]:.2f}, and L2 "
                f"closes at {section.gate_jacobi('L2'):.2f}; {advice(settings)}"
            )
            return missed("capture correct", settings, arrival, cause)
        arc, flights, crossing = None, {"corrected": attempt.flight}, arrival.crossing
    else:
        arc, attempt = _moved(settings, scenario, forces, arrival)
        flights = {"corrected": attempt.flight, "map": scenario.fly_arc(arc)}
        crossing = {key: values[arc : arc + 1] for key, values in scenario.crossings.items()}
    best, flight = attempt.correction, attempt.flight
    flown, schedule = results.flight_summary(flight, scenario.orbit), best.nodes.schedule
    summary = {
        "converged": best.converged,
        "share_corrected": best.share,
        "arc": arc,
        "arcs_tried": attempt.tries,
        "shooting_nodes": len(best.nodes.times),
        "max_gap_m": best.gap_km * 1e3,
        "max_gap_mm_s": best.gap_km_s * 1e6,
        **_crossing(
            settings, flight, np.concatenate([crossing[key] for key in ("tdb_s", *STATE_COLUMNS)])
        ),
        "max_steering_deg": np.degrees(
            np.arccos(np.clip(-schedule.directions[:, 0], -1.0, 1.0))
        ).max(),
        "elements_on": scenario.plane,
        **flown,
        "first_feasible_propellant_kg": attempt.first_propellant_kg,
        "saving_stopped_by": attempt.saving_stopped_by,
        **results.lifetime_summary(flight, forces, flown["captured"], settings.lifetime_days),
    }
    if not settings.thrust_in_shadow and flown["thrust_in_shadow_min"]:
        warnings.append("This attempt was given up before its burns were taken out of the shadows.")
    early_days = (contents.state.epoch.tdb_s - schedule.starts[0]) / DAY_S if contents else 0.0
    if early_days > 1e-3:
        warnings.append(
            f"The thrust begins {early_days:.3g} days before the arrival's first state, on a coast "
            "that is propagated backwards from it."
        )
    warnings += omitted_force_warnings(flight.trajectory, forces, settings)
    columns = {
        "paths": stack_tables(
            [results.history_table(f, scenario.orbit, name) for name, f in flights.items()]
        ),
        "steering": table(
            days=(schedule.starts - best.nodes.times[0]) / DAY_S,
            **dict(zip("vnc", schedule.directions.T, strict=True)),
        ),
    }
    remedy = advice(settings) if arc is None else "try another --arc, or a nearer epoch or arrival"
    return Result(
        "capture correct",
        settings,
        summary,
        columns,
        results.flight_exports(flight, forces, contents),
        scenario.data_used(forces),
        tuple(warnings),
        failure=_failure(attempt, flown, scenario.settings.propellant_kg, remedy),
    )


def _moved(
    settings: CaptureCorrectSettings,
    scenario: Scenario,
    forces: EphemerisModel,
    arrival: Arrival | None,
) -> tuple[int, Attempt]:
    """Unless an arc is named, a few typical ones are tried in turn."""
    mass_kg, found = (
        settings.arrival_mass_kg or (arrival.mass_kg if arrival else None),
        dict[int, Correction](),
    )
    for arc in scenario.typical_arcs()[:_MOST_ARCS] if settings.arc is None else [settings.arc]:
        time = scenario.plan(arc)[0] + settings.shift_days * DAY_S
        wanted = np.array([scenario.crossings[key][arc] for key in STATE_COLUMNS[:3]])
        if arrival:
            rows = arrival.crossing
            time, wanted = rows["tdb_s"][0], np.concatenate([rows[key] for key in STATE_COLUMNS])
        found[arc] = moved_arc(scenario, forces, arc, time, wanted, mass_kg)
        if found[arc].converged:
            break
    arc = max(found, key=lambda n: (found[n].share, -abs(found[n].axis_off_km)))
    nodes, tank_kg = found[arc].nodes, scenario.settings.propellant_kg
    first, times = nodes.points[0], nodes.times
    flight = fly_schedule(
        scenario.engine(forces),
        times[0],
        first[:6],
        first[MASS],
        nodes.schedule,
        tank_kg,
        times[-1],
    )
    return arc, Attempt(found[arc], flight, None, len(found))


def _crossing(
    settings: CaptureCorrectSettings, flight: Flight, reference: Floats
) -> dict[str, Any]:
    """How the flight's crossing differs from a time and a rotating state: the arrival's, or the arc's."""
    path = flight.trajectory
    time = (
        section.entry_tdb_s(path, settings.section_km) if settings.reaim_days else path.start.tdb_s
    )
    early = np.array(
        [[path.start.tdb_s, reference[0] if settings.reaim_days else path.start.tdb_s]]
    )
    change = (
        np.full(6, np.nan)
        if time is None
        else path.states(time, frame="earth-moon-rotating") - reference[1:]
    )
    return {
        "crossing_epoch": None if time is None else str(Epoch(time)),
        "crossing_later_days": None if time is None else (time - reference[0]) / DAY_S,
        "crossing_moved_km": norm(change[:3]),
        "velocity_change_m_s": norm(change[3:]) * 1e3,
        "velocity_change_rotating_m_s": change[3:] * 1e3,
        "reaim_propellant_kg": flight.schedule.burn_s_within(early)[0] * flight.engine.flow_kg_s,
    }


def _failure(attempt: Attempt, flown: dict[str, Any], tank_kg: float, remedy: str) -> str | None:
    best, flight = attempt.correction, attempt.flight
    if best.share < 1.0:
        return f"the corrector did not converge: it got {best.share:.0%} of the way; {remedy}"
    if not best.converged:
        return (
            "the corrector joined the arcs, but could not add the last revolutions: the flight ends with a "
            f"semi-major axis of {flown['semi_major_axis_km']:.0f} km; {remedy}"
        )
    if flight.ran_dry:
        return results.shortage(best.nodes.schedule.burn_s * flight.engine.flow_kg_s, tank_kg)
    if not flown["in_science_orbit"]:
        return f"the arcs join, but flown in one piece the path is too sensitive to reach the orbit; {remedy}"
    return attempt.unmet and f"it reaches the orbit, but {attempt.unmet}; {remedy}"
