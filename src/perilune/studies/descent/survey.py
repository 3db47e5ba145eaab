"""Departures on a grid, the landings that they allow, and the low orbits that they can be braked into."""

import math
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, unit
from perilune.environment.constants import (
    DAY_S,
    GM_MOON_KM3_S2,
    MOON_RADIUS_KM,
    STANDARD_GRAVITY_M_S2,
)
from perilune.operations.burns import from_vnb, kicked, sphere_directions
from perilune.orbits.baseline import Baseline
from perilune.orbits.conics import Conics, semi_major_axis_km
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis, SphereCrossing
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.statistics import spread
from perilune.runs.study import study
from perilune.studies.descent import low_orbits
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.gravity_turn import gravity_turns, parabolic_ignitions
from perilune.studies.descent.landing import latitude_longitude_deg
from perilune.studies.descent.settings import DescendSurveySettings, LanderSettings

_TOLERANCE = 1e-10


@study(DescendSurveySettings)
def descend_survey(
    settings: DescendSurveySettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """An approach lands if the gravity turn has a solution; otherwise a stable orbit is sought."""
    settings = settings or DescendSurveySettings()
    revolution = Revolution.of(settings, baseline)
    count = settings.points * len(settings.dv) * settings.directions
    work = partial(_approaches, settings, revolution)
    rows = stack_tables(
        Execution(workers, progress).map_rows("Flying departures", work, count, 4096)
    )
    lands, orbits = np.isfinite(rows["landing_dv_m_s"]), np.isfinite(rows["stabilizing_dv_m_s"])
    approach_radius_km = MOON_RADIUS_KM + settings.approach_altitude_km
    summary = {
        "orbit": revolution.baseline.name,
        "departures": count,
        "approaches": len(lands),
        "approach_fraction": len(lands) / count,
        "collisions": np.sum(rows["perilune_altitude_km"] < 0.0),
        "landings": lands.sum(),
        "stable_orbits": orbits.sum(),
        "low_stable_orbits": np.sum(orbits & (rows["perilune_altitude_km"] < 100.0)),
        "neither": np.sum(~lands & ~orbits),
        "approach_speed_km_s": spread(np.hypot(rows["along_track_km_s"], rows["radial_km_s"])),
        "escape_speed_km_s": math.sqrt(2.0 * GM_MOON_KM3_S2 / approach_radius_km),
        **{
            key: spread(rows[key][lands])
            for key in ("descent_minutes", "downrange_km", "ignition_altitude_km", "propellant_kg")
        },
        "landing_total_dv_m_s": spread(rows["total_dv_m_s"][lands]),
        "orbit_total_dv_m_s": spread(rows["total_dv_m_s"][orbits]),
    }
    warnings = []
    if not len(lands):
        warnings.append("No departure comes close to the Moon; use a finer grid or more days.")
    ends = revolution.states(np.array([revolution.opens, revolution.closes]))
    if norm(ends[:, :3]).min() <= approach_radius_km:
        warnings.append(
            "The NRHO itself comes below the approach altitude, so its own passes count too."
        )
    low, high = parabolic_ignitions(settings.thrust_to_weight)
    columns = {
        "approaches": rows,
        "parabola": table(perilune_altitude_km=low, ignition_altitude_km=high),
    }
    return Result(
        "descend survey", settings, summary, columns, {}, revolution.data_used, tuple(warnings)
    )


def propellant_kg(lander: LanderSettings, dv_m_s: Any) -> Any:
    return lander.mass_kg * -np.expm1(-dv_m_s / (lander.isp_s * STANDARD_GRAVITY_M_S2))


def _approaches(settings: DescendSurveySettings, revolution: Revolution, cases: Ints) -> Columns:
    model, shape = revolution.model, (settings.points, len(settings.dv), settings.directions)
    point, size, direction = np.unravel_index(cases, shape)
    starts = revolution.opens + (revolution.closes - revolution.opens) * point / settings.points
    sizes = np.array(settings.dv)[size]
    aims = sphere_directions(settings.directions)[direction]
    before = revolution.states(starts)
    entry = SphereCrossing(MOON_RADIUS_KM + settings.approach_altitude_km, -1, stop_at=1)
    after = kicked(before, from_vnb(model, starts, before, sizes[:, None] * aims))
    flown = propagate_batch(
        model,
        after,
        revolution.longest_s,
        start_times=starts,
        events=[entry],
        tolerance=_TOLERANCE,
        workers=1,
    )
    near = flown.stopped_by == 0
    times, states = flown.times[near], flown.states[near]
    radial = dot(unit(states[:, :3]), states[:, 3:])
    landing = _landings(settings, revolution, times, states)
    orbit = _orbits(settings, revolution, times, states, np.isnan(landing["landing_dv_m_s"]))
    total = sizes[near] + np.fmax(landing["landing_dv_m_s"], orbit["stabilizing_dv_m_s"])
    return table(
        departure=cases[near],
        **revolution.places(starts[near]),
        departure_dv_m_s=sizes[near],
        **{axis: aims[near, i] for i, axis in enumerate("vnb")},
        flight_days=flown.elapsed[near] / DAY_S,
        along_track_km_s=np.sqrt(np.maximum(norm(states[:, 3:]) ** 2 - radial**2, 0.0)),
        radial_km_s=radial,
        **orbit,
        **landing,
        total_dv_m_s=total,
        propellant_kg=propellant_kg(settings, total),
    )


def _landings(
    settings: DescendSurveySettings, revolution: Revolution, times: Floats, states: Floats
) -> dict[str, Floats]:
    conics = Conics.of(states)
    turns = gravity_turns(conics.parameter, conics.eccentricity, settings.thrust_to_weight)
    lands, latitude, longitude = turns.possible, *np.full((2, len(times)), np.nan)
    touchdown = times + conics.seconds(conics.anomaly, turns.ignition_anomaly) + turns.duration_s
    sites = conics.direction(turns.site_anomaly)
    latitude[lands], longitude[lands] = latitude_longitude_deg(
        revolution.model, touchdown[lands], sites[lands]
    )
    return {
        "latitude_deg": latitude,
        "longitude_deg": longitude,
        "ignition_altitude_km": turns.ignition_altitude_km,
        "downrange_km": turns.downrange_km,
        "descent_minutes": turns.duration_s / 60.0,
        "landing_dv_m_s": turns.dv_m_s,
    }


def _orbits(
    settings: DescendSurveySettings,
    revolution: Revolution,
    times: Floats,
    states: Floats,
    wanted: Bools,
) -> dict[str, Floats]:
    """The perilune is the one flown, or the conic's for an approach that lands or collides."""
    model, altitude = revolution.model, Conics.of(states).perilune_altitude_km
    inclination = low_orbits.inclination_deg(model, times, states)
    burn, apolune = np.full((2, len(times)), np.nan)
    rows = np.flatnonzero(wanted)
    flown = propagate_batch(
        model,
        states[rows],
        DAY_S,
        start_times=times[rows],
        events=[Periapsis(stop_at=1)],
        workers=1,
    )
    clear = flown.stopped_by == 0
    rows, at, perilunes = rows[clear], flown.times[clear], flown.states[clear]
    radius = norm(perilunes[:, :3])
    altitude[rows] = radius - MOON_RADIUS_KM
    inclination[rows] = low_orbits.inclination_deg(model, at, perilunes)
    burn[rows] = low_orbits.stabilising_m_s(model, at, perilunes, settings.stabilizing_step_m_s)
    axis = semi_major_axis_km(low_orbits.braked(perilunes, burn[rows]))
    apolune[rows] = 2.0 * axis - radius - MOON_RADIUS_KM
    return {
        "perilune_altitude_km": altitude,
        "inclination_deg": inclination,
        "stabilizing_dv_m_s": burn,
        "apolune_altitude_km": apolune,
    }
