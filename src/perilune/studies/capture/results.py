"""What became of a powered flight, in numbers, tables and files."""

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
from perilune.orbits.lifetime import quoted_lifetime
from perilune.propagation.status import Status
from perilune.runs.result import Columns, Exporter, axis_columns, table
from perilune.studies.capture import section
from perilune.studies.capture.powered_flight import Flight, shadows, turns_deg
from perilune.studies.capture.scenario import POINT_MASSES
from perilune.studies.capture.science_orbit import ScienceOrbit
from perilune.studies.common import tables
from perilune.studies.common.premises import omitted_force_warnings
from perilune.studies.common.settings import ForceSettings

ELEMENTS = ("semi_major_axis_km", "eccentricity", "inclination_deg", "perilune_argument_deg")


def flight_summary(flight: Flight, orbit: ScienceOrbit) -> dict[str, Any]:
    """`captured`: it ends near the Moon with both gateways shut."""
    times = flight.arc.knots[[0, -1]]
    states, masses, passes = flight.arc(times), flight.masses_kg(times), flight.trajectory.perilunes
    elements, flew = orbit.elements(times[1:], states[1:])[0], flight.status == Status.COMPLETED
    shut = section.jacobi(flight.engine, times, states)[1] > section.gate_jacobi("L1")
    first, burns = passes.tdb_s[passes.radius_km < section.FLY_BY_KM][:1], flight.schedule
    lit = (burns.starts < first[:, None] + 60.0) & (burns.stops > first[:, None] - 60.0)
    clearance_km = lowest_pass(flight.trajectory, lola()).clearance_km
    return {
        "status": flight.status.name.lower(),
        "captured": flew and shut and norm(states[1, :3]) < section.FLY_BY_KM,
        "in_science_orbit": flew and orbit.holds(elements),
        "final_epoch": str(flight.trajectory.stop),
        **dict(zip(ELEMENTS, elements, strict=True)),
        "perilune_altitude_km": elements[0] * (1.0 - elements[1]) - MOON_RADIUS_KM,
        "flight_days": (times[1] - times[0]) / DAY_S,
        "arrival_mass_kg": masses[0],
        "propellant_kg": masses[0] - masses[1],
        "dv_m_s": flight.engine.isp_s * STANDARD_GRAVITY_M_S2 * np.log(masses[0] / masses[1]),
        "min_altitude_km": min(passes.radius_km.min(initial=np.inf), norm(states[:, :3]).min())
        - MOON_RADIUS_KM,
        "min_clearance_km": clearance_km,
        "coasts_through_perilune": len(first) > 0 and not lit.any(),
        "first_perilune_km": passes.radius_km[passes.radius_km < section.FLY_BY_KM][:1].max(
            initial=-np.inf
        ),
        "max_turn_deg": turns_deg(burns.directions).max(initial=0.0),
        "thrust_in_shadow_min": burns.burn_s_within(shadows(flight.trajectory)).sum() / 60.0,
    }


def lifetime_summary(
    flight: Flight, forces: EphemerisModel, captured: bool, days: float
) -> dict[str, Any]:
    """Of the orbit that it ends in, with the engine off."""
    end = flight.trajectory.stop.tdb_s
    life, warnings = quoted_lifetime(
        forces, lola(), end, flight.trajectory.states(end), days * captured
    )
    for warning in warnings:
        warn(warning.removesuffix("."))
    return life


def history_table(
    flight: Flight, orbit: ScienceOrbit, case: str, times: Floats | None = None
) -> Columns:
    """Positions are in the Moon-centred rotating frame. The wide loops are sampled more finely."""
    if times is None:
        fine = flight.trajectory.times(4)
        wide = norm(flight.arc(fine)[:, :3]) > 12_000.0
        times = np.union1d(fine[wide], np.append(flight.arc.knots[::2], flight.arc.knots[-1]))
    states, schedule = flight.arc(times)[:, :6], flight.schedule
    return table(
        case=case,
        days=(times - times[0]) / DAY_S,
        thrusting=np.searchsorted(schedule.starts, times, "right")
        > np.searchsorted(schedule.stops, times, "right"),
        **axis_columns(flight.engine.rotating_view(times, states)[0], "_km"),
        **dict(zip(ELEMENTS, orbit.elements(times, states).T, strict=True)),
        c3_km2_s2=dot(states[:, 3:], states[:, 3:]) - 2.0 * GM_MOON_KM3_S2 / norm(states[:, :3]),
        jacobi=section.jacobi(flight.engine, times, states),
        mass_kg=flight.masses_kg(times),
    )


def point_mass_warnings(flight: Flight) -> list[str]:
    """The size of the forces that a command without force flags leaves out."""
    return [
        f"{warning.removesuffix('.')} in 'perilune capture correct'."
        for warning in omitted_force_warnings(flight.trajectory, POINT_MASSES, ForceSettings())
    ]


def flight_exports(
    flight: Flight, forces: EphemerisModel, arrival: Contents | None
) -> dict[str, Exporter]:
    identity = arrival.identity if arrival else Identity("CUBESAT")
    path, mass_kg = flight.trajectory, float(flight.masses_kg(flight.arc.knots[0]))
    engine = {"thrust_mn": round(flight.engine.thrust_n * 1e3, 12), "isp_s": flight.engine.isp_s}
    return {
        "arrival.opm": partial(
            write_state,
            path.state_at(path.start)._of(identity),
            mass_kg=mass_kg,
            cr_area_mass_m2_kg=flight.engine.cr_area_mass_m2_kg or None,
            model=forces,
        ),
        "schedule.csv": partial(write_schedule, replace(flight.schedule, engine=engine)),
        **tables.trajectory_exports(
            "capture", lambda: path, name=identity, endings=["oem"], model=forces
        ),
    }


def shortage(needed_kg: float, aboard_kg: float) -> str:
    return (
        f"too little propellant: the burns need {needed_kg:.3f} kg and "
        f"{aboard_kg:g} kg is aboard; raise --propellant-kg"
    )
