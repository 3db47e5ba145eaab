"""The summary, tables and exported files of a propagated capture.

A capture is a low-thrust trajectory from near Earth-Moon L2 into a chosen lunar orbit, the science orbit.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import (
    DAY_S,
    GM_MOON_KM3_S2,
    MOON_RADIUS_KM,
    STANDARD_GRAVITY_M_S2,
)
from perilune.environment.identity import Identity
from perilune.environment.terrain import lola
from perilune.formats.opm_writer import write_state
from perilune.formats.schedule import write_schedule
from perilune.formats.source import Contents
from perilune.notices import warn
from perilune.orbits.clearance import lowest_pass
from perilune.orbits.lifetime import estimated_lifetime
from perilune.propagation.status import Status
from perilune.runs.result import Columns, Exporter, axis_columns, table
from perilune.studies.capture import section
from perilune.studies.capture.powered_trajectory import PoweredTrajectory, eclipse_spans, turns_deg
from perilune.studies.capture.scenario import POINT_MASSES
from perilune.studies.capture.science_orbit import ScienceOrbit
from perilune.studies.common import tables
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.common.settings import ForceSettings

ELEMENTS = ("semi_major_axis_km", "eccentricity", "inclination_deg", "perilune_argument_deg")

# A coast through a perilune needs the engine off for this long on each side of that perilune.
_PERILUNE_MARGIN_S = 60.0
_WIDE_LOOP_KM = 12_000.0  # beyond this radius, the integrator's steps are too long for a figure
_THRUST_DECIMALS = 12  # removes the rounding error of the conversion from newtons


def capture_summary(powered: PoweredTrajectory, orbit: ScienceOrbit) -> dict[str, Any]:
    """The summary's entries for a propagated capture.

    It is `captured` if it ends near the Moon with a Jacobi constant above that of L1, so that the
    necks at L1 and L2 are both closed.
    """
    times = powered.arc.knots[[0, -1]]
    states, masses = powered.arc(times), powered.masses_kg(times)
    elements = orbit.elements(times[1:], states[1:])[0]
    completed = powered.status == Status.COMPLETED
    necks_closed = section.jacobi(powered.engine, times, states)[1] > section.libration_jacobi("L1")
    perilunes, burns = powered.trajectory.perilunes, powered.schedule
    is_flyby = perilunes.radius_km < section.FLYBY_RADIUS_KM
    first_flyby = perilunes.tdb_s[is_flyby][:1]  # empty if there is none
    burns_at_flyby = (burns.starts < first_flyby[:, None] + _PERILUNE_MARGIN_S) & (
        burns.stops > first_flyby[:, None] - _PERILUNE_MARGIN_S
    )
    lowest_km = min(perilunes.radius_km.min(initial=np.inf), norm(states[:, :3]).min())
    clearance_km = lowest_pass(powered.trajectory, lola()).clearance_km
    return {
        "status": powered.status.name.lower(),
        "captured": completed and necks_closed and norm(states[1, :3]) < section.FLYBY_RADIUS_KM,
        "in_science_orbit": completed and orbit.matches(elements),
        "final_epoch": str(powered.trajectory.stop),
        **dict(zip(ELEMENTS, elements, strict=True)),
        "perilune_altitude_km": elements[0] * (1.0 - elements[1]) - MOON_RADIUS_KM,
        "flight_days": (times[1] - times[0]) / DAY_S,
        "arrival_mass_kg": masses[0],
        "propellant_kg": masses[0] - masses[1],
        "dv_m_s": powered.engine.isp_s * STANDARD_GRAVITY_M_S2 * np.log(masses[0] / masses[1]),
        "min_altitude_km": lowest_km - MOON_RADIUS_KM,
        "min_clearance_km": clearance_km,
        "coasts_through_perilune": len(first_flyby) > 0 and not burns_at_flyby.any(),
        "first_perilune_km": perilunes.radius_km[is_flyby][:1].max(initial=-np.inf),
        "max_turn_deg": turns_deg(burns.directions).max(initial=0.0),
        "thrust_in_shadow_min": burns.burn_s_within(eclipse_spans(powered.trajectory)).sum() / 60.0,
    }


def lifetime_summary(
    powered: PoweredTrajectory, forces: EphemerisModel, captured: bool, days: float
) -> dict[str, Any]:
    """The summary's entries for the final orbit's lifetime. A captured orbit is followed for `days`."""
    end = powered.trajectory.stop.tdb_s
    entries, warnings = estimated_lifetime(
        forces, lola(), end, powered.trajectory.states(end), days * captured
    )
    for warning in warnings:
        warn(warning.removesuffix("."))
    return entries


def history_table(
    powered: PoweredTrajectory, orbit: ScienceOrbit, case: str, times: Floats | None = None
) -> Columns:
    """The history of the position in the Moon-centred rotating frame, the elements and the mass.

    `case` names the trajectory in every row, and `times` are the rows' TDB seconds. By default there is
    a row at every second step of the integrator, and more on the wide loops.
    """
    if times is None:
        fine = powered.trajectory.times(section.SAMPLES_PER_STEP)
        wide = norm(powered.arc(fine)[:, :3]) > _WIDE_LOOP_KM
        times = np.union1d(fine[wide], np.append(powered.arc.knots[::2], powered.arc.knots[-1]))
    states, schedule = powered.arc(times)[:, :6], powered.schedule
    return table(
        case=case,
        days=(times - times[0]) / DAY_S,
        thrusting=np.searchsorted(schedule.starts, times, "right")
        > np.searchsorted(schedule.stops, times, "right"),
        **axis_columns(powered.engine.rotating_view(times, states)[0], "_km"),
        **dict(zip(ELEMENTS, orbit.elements(times, states).T, strict=True)),
        c3_km2_s2=dot(states[:, 3:], states[:, 3:]) - 2.0 * GM_MOON_KM3_S2 / norm(states[:, :3]),
        jacobi=section.jacobi(powered.engine, times, states),
        mass_kg=powered.masses_kg(times),
    )


def point_mass_warnings(powered: PoweredTrajectory) -> list[str]:
    """Warnings of omitted forces, for a command that has no flags with which to include them."""
    return [
        f"{warning.removesuffix('.')} in 'perilune capture correct'."
        for warning in omitted_force_warnings(powered.trajectory, POINT_MASSES, ForceSettings())
    ]


def capture_exports(
    powered: PoweredTrajectory, forces: EphemerisModel, arrival: Contents | None
) -> dict[str, Exporter]:
    """The initial state and the schedule, which `capture fly` reads, and the trajectory."""
    identity = arrival.identity if arrival else Identity("CUBESAT")
    path = powered.trajectory
    mass_kg = float(powered.masses_kg(powered.arc.knots[0]))
    engine = {
        "thrust_mn": round(powered.engine.thrust_n * 1e3, _THRUST_DECIMALS),
        "isp_s": powered.engine.isp_s,
    }
    return {
        "arrival.opm": partial(
            write_state,
            path.state_at(path.start)._with_identity(identity),
            mass_kg=mass_kg,
            cr_area_mass_m2_kg=powered.engine.cr_area_mass_m2_kg or None,
            model=forces,
        ),
        "schedule.csv": partial(write_schedule, replace(powered.schedule, engine=engine)),
        **tables.trajectory_exports(
            "capture", lambda: path, name=identity, endings=["oem"], model=forces
        ),
    }


def shortage_message(needed_kg: float, available_kg: float) -> str:
    return (
        f"too little propellant: the burns need {needed_kg:.3f} kg and "
        f"{available_kg:g} kg is available; raise --propellant-kg"
    )
