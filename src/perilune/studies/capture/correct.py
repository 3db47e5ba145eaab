"""The `capture correct` study: a thrust schedule for an arrival, or for a shifted arc of the map.

An arrival is a spacecraft's approach to the Moon, before any capture thrust. The section is a plane normal
to the Earth-Moon line, just beyond L2. The capture map lists the crossings of that section from which a
coast and then anti-velocity thrust reach the science orbit, and an arc is the trajectory from one such
crossing.
"""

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
from perilune.studies.capture.match import advice, uncaptured_result
from perilune.studies.capture.moved_arc import correct_map_arc
from perilune.studies.capture.planner import CaptureAttempt, CapturePlanner
from perilune.studies.capture.powered_trajectory import PoweredTrajectory, propagate_schedule
from perilune.studies.capture.scenario import STATE_COLUMNS, Scenario
from perilune.studies.capture.settings import CaptureCorrectSettings, ThrustConstraints
from perilune.studies.capture.shooting import Correction
from perilune.studies.common.needed_forces import omitted_force_warnings

_MAX_ARCS_TRIED = 5  # bounds the time that a failure takes
_EARLY_THRUST_DAYS = 1e-3  # an ignition less early than this is at the arrival's first state


@study(CaptureCorrectSettings)
def capture_correct(
    settings: CaptureCorrectSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Design the low-thrust schedule that takes an arrival into a lunar science orbit.

    A beam search finds an initial guess, multiple shooting corrects it, and continuation reduces its
    propellant. If `settings.arc` is given, that arc of the capture map is the initial guess instead.
    Without an arrival, an arc of the map is delayed by `settings.shift_days`: it crosses the section
    beyond L2 at the same position, with whatever velocity the corrector finds.

    Parameters
    ----------
    settings
        The arrival, the spacecraft, the science orbit, the forces and the constraints on the thrust.
        By default, a typical arc of Lunar IceCube's map is delayed by two days.
    workers
        The number of threads. By default every core is used. The result does not depend on it.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary has `converged` and the largest defects (`max_gap_m`, `max_gap_mm_s`). It then
        describes the schedule as propagated in one piece: `in_science_orbit`, the final elements,
        `flight_days`, `propellant_kg`, `dv_m_s` and the change of the crossing, such as
        `velocity_change_m_s`. The table `paths` is the trajectory, and `steering` has each burn's
        direction. The exports are `schedule.csv`, its initial state `arrival.opm`, and `capture.oem`.
        If no capture is found, `failure` says why, and the result is the best attempt.

    Raises
    ------
    InputError
        If a file cannot be read, a setting contradicts the stored map, the map lacks the arc, or the
        arrival's mass is no more than its propellant.
    ComputationError
        If every spiral into the science orbit hits the Moon.
    """
    settings = settings or CaptureCorrectSettings()
    scenario = Scenario.of(settings, Execution(workers, progress))
    contents, forces = read_arrival(settings)
    arrival = None
    warnings = []
    if contents:
        arrival = Arrival.of(contents, forces, scenario.settings.section_km, settings.reaim_days)
        if arrival.crossing_tdb_s is None:
            return uncaptured_result("capture correct", settings, arrival)
        start = arrival.crossing_tdb_s - settings.reaim_days * DAY_S
        if any(burn.epoch.tdb_s >= start for burn in arrival.burns):
            warnings.append(
                f"The arrival file's maneuvers after {Epoch(start)} are ignored, because the "
                "capture's thrust schedule takes over at that epoch."
            )
    if arrival and settings.arc is None:
        attempt = CapturePlanner(
            scenario=scenario,
            forces=forces,
            arrival=arrival,
            constraints=settings.part(ThrustConstraints),
            stated_mass_kg=settings.arrival_mass_kg,
        ).plan()
        if attempt is None:
            cause = (
                "the search found no steering that brings this arrival near a spiral into the science "
                f"orbit: its Jacobi constant is {arrival.crossing['jacobi'][0]:.2f}, and "
                f"must rise to {section.libration_jacobi('L2'):.2f} to close the L2 neck; "
                f"{advice(settings)}"
            )
            return uncaptured_result("capture correct", settings, arrival, cause)
        arc = None
        cases = {"corrected": attempt.powered}
        crossing = arrival.crossing
    else:
        arc, attempt = _attempt_from_map(settings, scenario, forces, arrival)
        cases = {"corrected": attempt.powered, "map": scenario.propagate_arc(arc)}
        crossing = {key: values[arc : arc + 1] for key, values in scenario.crossings.items()}
    correction, powered = attempt.correction, attempt.powered
    outcome = results.capture_summary(powered, scenario.orbit)
    schedule = correction.nodes.schedule
    original_crossing = np.concatenate([crossing[key] for key in ("tdb_s", *STATE_COLUMNS)])
    from_anti_velocity = np.arccos(np.clip(-schedule.directions[:, 0], -1.0, 1.0))
    summary = {
        "converged": correction.converged,
        "share_corrected": correction.share,
        "arc": arc,
        "arcs_tried": attempt.guesses_tried,
        "shooting_nodes": len(correction.nodes.times),
        "max_gap_m": correction.position_defect_km * 1e3,
        "max_gap_mm_s": correction.velocity_defect_km_s * 1e6,
        **_crossing_change(settings, scenario.settings.section_km, powered, original_crossing),
        "max_steering_deg": np.degrees(from_anti_velocity).max(),
        "elements_on": scenario.reference_plane,
        **outcome,
        "first_feasible_propellant_kg": attempt.first_propellant_kg,
        "saving_stopped_by": attempt.saving_stopped_by,
        **results.lifetime_summary(powered, forces, outcome["captured"], settings.lifetime_days),
    }
    if not settings.thrust_in_shadow and outcome["thrust_in_shadow_min"]:
        warnings.append(
            "The schedule still thrusts in eclipses, despite --no-thrust-in-shadow: the corrector "
            "stopped before it had put a coast in every eclipse."
        )
    early_days = (contents.state.epoch.tdb_s - schedule.starts[0]) / DAY_S if contents else 0.0
    if early_days > _EARLY_THRUST_DAYS:
        warnings.append(
            f"The thrust begins {early_days:.3g} days before the arrival's first state. The "
            "arrival was propagated backwards from that state to reach the start of the thrust."
        )
    warnings += omitted_force_warnings(powered.trajectory, forces, settings)
    columns = {
        "paths": stack_tables(
            [results.history_table(case, scenario.orbit, name) for name, case in cases.items()]
        ),
        "steering": table(
            days=(schedule.starts - correction.nodes.times[0]) / DAY_S,
            **dict(zip("vnc", schedule.directions.T, strict=True)),
        ),
    }
    remedy = advice(settings)
    if arc is not None:
        remedy = "try another --arc, or an epoch or arrival nearer to this arc's crossing"
    return Result(
        study="capture correct",
        settings=settings,
        summary=summary,
        columns=columns,
        exports=results.capture_exports(powered, forces, contents),
        data_used=scenario.data_used(forces),
        warnings=tuple(warnings),
        failure=_failure(attempt, outcome, scenario.settings.propellant_kg, remedy),
    )


def _attempt_from_map(
    settings: CaptureCorrectSettings,
    scenario: Scenario,
    forces: EphemerisModel,
    arrival: Arrival | None,
) -> tuple[int, CaptureAttempt]:
    """Correct the named arc of the map, or else typical arcs in turn until one converges.

    Returns the number of the arc whose correction got furthest, and the attempt made from that arc.
    """
    mass_kg = settings.arrival_mass_kg or (arrival.mass_kg if arrival else None)
    arcs = scenario.typical_arcs()[:_MAX_ARCS_TRIED] if settings.arc is None else [settings.arc]
    corrections: dict[int, Correction] = {}
    for arc in arcs:
        epoch = scenario.arc_start(arc)[0] + settings.shift_days * DAY_S
        crossing = np.array([scenario.crossings[key][arc] for key in STATE_COLUMNS[:3]])
        if arrival:
            rows = arrival.crossing
            epoch = rows["tdb_s"][0]
            crossing = np.concatenate([rows[key] for key in STATE_COLUMNS])
        corrections[arc] = correct_map_arc(
            scenario, forces, arc, crossing_tdb_s=epoch, crossing=crossing, mass_kg=mass_kg
        )
        if corrections[arc].converged:
            break
    arc = max(corrections, key=lambda n: (corrections[n].share, -abs(corrections[n].axis_error_km)))
    nodes = corrections[arc].nodes
    powered = propagate_schedule(
        scenario.engine(forces),
        nodes.schedule,
        start=nodes.times[0],
        stop=nodes.times[-1],
        state=nodes.points[0, :6],
        mass_kg=nodes.points[0, MASS],
        propellant_kg=scenario.settings.propellant_kg,
    )
    return arc, CaptureAttempt(
        correction=corrections[arc], powered=powered, violation=None, guesses_tried=len(corrections)
    )


def _crossing_change(
    settings: CaptureCorrectSettings,
    section_km: float,
    powered: PoweredTrajectory,
    original: Floats,
) -> dict[str, Any]:
    """The summary's entries on how the capture's crossing of the section differs from the original.

    `original` is the epoch and the rotating state, (7,), of the arrival's crossing or the map arc's.
    `section_km` is that of the map, which may be a stored one with a section of its own.
    """
    path = powered.trajectory
    start = path.start.tdb_s
    epoch = section.entry_tdb_s(path, section_km) if settings.reaim_days else start
    before_crossing = np.array([[start, original[0] if settings.reaim_days else start]])
    reaim_s = powered.schedule.burn_s_within(before_crossing)[0]
    change = np.full(6, np.nan)
    if epoch is not None:
        change = path.states(epoch, frame="earth-moon-rotating") - original[1:]
    return {
        "crossing_epoch": None if epoch is None else str(Epoch(epoch)),
        "crossing_later_days": None if epoch is None else (epoch - original[0]) / DAY_S,
        "crossing_moved_km": norm(change[:3]),
        "velocity_change_m_s": norm(change[3:]) * 1e3,
        "velocity_change_rotating_m_s": change[3:] * 1e3,
        "reaim_propellant_kg": reaim_s * powered.engine.flow_kg_s,
    }


def _failure(
    attempt: CaptureAttempt, outcome: dict[str, Any], available_kg: float, remedy: str
) -> str | None:
    """Why the attempt is not a capture, or None if it is one."""
    correction, powered = attempt.correction, attempt.powered
    if correction.share < 1.0:
        return (
            f"the corrector did not converge: it removed {correction.share:.0%} of the initial "
            f"residuals; {remedy}"
        )
    if not correction.converged:
        return (
            "the corrector found a continuous trajectory, but not one that reaches the science "
            f"orbit: it ends with a semi-major axis of {outcome['semi_major_axis_km']:.0f} km; {remedy}"
        )
    if powered.out_of_propellant:
        needed_kg = correction.nodes.schedule.burn_s * powered.engine.flow_kg_s
        return results.shortage_message(needed_kg, available_kg)
    if not outcome["in_science_orbit"]:
        return (
            "the corrector converged, but the trajectory is so sensitive that it misses the science "
            f"orbit when it is propagated in one piece; {remedy}"
        )
    if attempt.violation:
        return f"the spacecraft reaches the science orbit, but {attempt.violation}; {remedy}"
    return None
