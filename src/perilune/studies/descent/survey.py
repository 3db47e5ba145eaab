"""`descend survey`: a grid of departure burns, and the landings and stable orbits that they reach.

This is the method of Section 4 of Trofimov, Shirobokov, Tselousova and Ovchinnikov, "Transfers from
near-rectilinear halo orbits to low-perilune orbits and the Moon's surface".
"""

import math
from functools import partial

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, unit
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.operations.burns import from_vnb, sphere_directions, with_impulse
from perilune.orbits.baseline import Baseline
from perilune.orbits.conics import Conics, semi_major_axis_km
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis, SphereCrossing
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.statistics import spread
from perilune.runs.study import study
from perilune.studies.descent import low_orbits
from perilune.studies.descent.departures import DepartureWindow
from perilune.studies.descent.gravity_turn import gravity_turns, parabolic_ignitions
from perilune.studies.descent.lander import latitude_longitude_deg, propellant_kg
from perilune.studies.descent.settings import DescendSurveySettings

# The paper finds almost no stable orbit with a perilune below this altitude, so ours are counted.
LOW_PERILUNE_KM = 100.0

# The integrator's tolerance trades speed for accuracy. A survey targets nothing, so it can be loose.
_TOLERANCE = 1e-10
# This many departures are propagated in one batch, which is the unit of parallel work and of progress.
_DEPARTURES_PER_CHUNK = 4096


@study(DescendSurveySettings)
def descend_survey(
    settings: DescendSurveySettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Map the landing sites and stable lunar orbits that one burn from an NRHO can reach.

    A departure is an approach if it descends to `approach_altitude_km`. An approach lands if the
    analytic gravity turn has a solution on a spherical Moon. For each other approach, the smallest
    perilune burn is sought that keeps the perilune altitude within 10%, and the inclination within
    0.1°, for three revolutions.

    Parameters
    ----------
    settings
        The grid of departure points, burn sizes and directions, the NRHO and the lander. The default
        grid has 92,000 departures.
    baseline
        The trajectory to depart from, in place of the one that the settings select.
    workers
        The number of parallel workers. By default every core is used.
    progress
        A callback that is told of progress through the grid.

    Returns
    -------
    Result
        Its summary counts the `departures`, `approaches`, `landings` and `stable_orbits`, and gives
        the range of their Δv in `landing_total_dv_m_s` and `orbit_total_dv_m_s`. The table
        `approaches` has a row for each approach, with its burn (`v`, `n` and `b` are its direction in
        rotating-frame VNB axes), its site or orbit, and NaN for whichever does not apply. The table
        `parabola` gives the ignition altitude against the perilune altitude of a parabolic approach.

    Raises
    ------
    InputError
        If the baseline has no whole revolution after the epoch, or the ephemeris ends too soon.
    """
    settings = settings or DescendSurveySettings()
    window = DepartureWindow.of(settings, baseline)
    count = settings.points * len(settings.dv) * settings.directions
    work = partial(_approaches, settings, window)
    execution = Execution(workers, progress)
    rows = stack_tables(
        execution.map_rows("Propagating departures", work, count, _DEPARTURES_PER_CHUNK)
    )
    lands = np.isfinite(rows["landing_dv_m_s"])
    stable = np.isfinite(rows["stabilizing_dv_m_s"])
    approach_radius_km = MOON_RADIUS_KM + settings.approach_altitude_km
    summary = {
        "orbit": window.baseline.name,
        "departures": count,
        "approaches": len(lands),
        "approach_fraction": len(lands) / count,
        "collisions": np.sum(rows["perilune_altitude_km"] < 0.0),
        "landings": lands.sum(),
        "stable_orbits": stable.sum(),
        "low_stable_orbits": np.sum(stable & (rows["perilune_altitude_km"] < LOW_PERILUNE_KM)),
        "neither": np.sum(~lands & ~stable),
        "approach_speed_km_s": spread(np.hypot(rows["along_track_km_s"], rows["radial_km_s"])),
        "escape_speed_km_s": math.sqrt(2.0 * GM_MOON_KM3_S2 / approach_radius_km),
        **{
            key: spread(rows[key][lands])
            for key in ("descent_minutes", "downrange_km", "ignition_altitude_km", "propellant_kg")
        },
        "landing_total_dv_m_s": spread(rows["total_dv_m_s"][lands]),
        "orbit_total_dv_m_s": spread(rows["total_dv_m_s"][stable]),
    }
    warnings = []
    if not len(lands):
        warnings.append(
            "No departure descends to the approach altitude; use more --points or --directions, a "
            "larger --dv, or more --max-days."
        )
    perilunes = window.states(np.array([window.opens, window.closes]))
    if norm(perilunes[:, :3]).min() <= approach_radius_km:
        warnings.append(
            "The NRHO's own perilune is below --approach-altitude-km, so the survey also "
            "includes trajectories that barely leave the NRHO."
        )
    perilune_km, ignition_km = parabolic_ignitions(settings.thrust_to_weight)
    columns = {
        "approaches": rows,
        "parabola": table(perilune_altitude_km=perilune_km, ignition_altitude_km=ignition_km),
    }
    return Result(
        "descend survey",
        settings,
        summary=summary,
        columns=columns,
        exports={},
        data_used=window.data_used,
        warnings=tuple(warnings),
    )


def _approaches(settings: DescendSurveySettings, window: DepartureWindow, cases: Ints) -> Columns:
    """Propagate the departures whose flat indices in the grid are `cases`, and tabulate the approaches."""
    model = window.model
    shape = (settings.points, len(settings.dv), settings.directions)
    point, size, direction = np.unravel_index(cases, shape)
    departures = window.opens + (window.closes - window.opens) * point / settings.points
    sizes_m_s = np.array(settings.dv)[size]
    directions_vnb = sphere_directions(settings.directions)[direction]
    before = window.states(departures)
    dv = from_vnb(model, departures, before, sizes_m_s[:, None] * directions_vnb)
    transfers = propagate_batch(
        model,
        with_impulse(before, dv),
        window.max_flight_s,
        start_times=departures,
        events=[SphereCrossing(MOON_RADIUS_KM + settings.approach_altitude_km, -1, stop_at=1)],
        tolerance=_TOLERANCE,
        workers=1,
    )
    approaches = transfers.stopped_by == 0
    times, states = transfers.times[approaches], transfers.states[approaches]
    radial = dot(unit(states[:, :3]), states[:, 3:])
    landing = _landing_columns(settings, window, times, states)
    orbit = _orbit_columns(settings, window, times, states, np.isnan(landing["landing_dv_m_s"]))
    arrival_m_s = np.fmax(landing["landing_dv_m_s"], orbit["stabilizing_dv_m_s"])
    total_m_s = sizes_m_s[approaches] + arrival_m_s
    return table(
        departure=cases[approaches],
        **window.phases(departures[approaches]),
        departure_dv_m_s=sizes_m_s[approaches],
        **{axis: directions_vnb[approaches, i] for i, axis in enumerate("vnb")},
        flight_days=transfers.elapsed[approaches] / DAY_S,
        along_track_km_s=np.sqrt(np.maximum(norm(states[:, 3:]) ** 2 - radial**2, 0.0)),
        radial_km_s=radial,
        **orbit,
        **landing,
        total_dv_m_s=total_m_s,
        propellant_kg=propellant_kg(settings, total_m_s),
    )


def _landing_columns(
    settings: DescendSurveySettings, window: DepartureWindow, times: Floats, states: Floats
) -> dict[str, Floats]:
    """The analytic gravity turn from each approach's osculating conic, or NaN if it has none."""
    conics = Conics.of(states)
    turns = gravity_turns(conics.parameter, conics.eccentricity, settings.thrust_to_weight)
    lands = turns.possible
    touchdown = times + conics.seconds(conics.anomaly, turns.ignition_anomaly) + turns.duration_s
    sites = conics.direction(turns.site_anomaly)
    latitude, longitude = np.full((2, len(times)), np.nan)
    latitude[lands], longitude[lands] = latitude_longitude_deg(
        window.model, touchdown[lands], sites[lands]
    )
    return {
        "latitude_deg": latitude,
        "longitude_deg": longitude,
        "ignition_altitude_km": turns.ignition_altitude_km,
        "downrange_km": turns.downrange_km,
        "descent_minutes": turns.duration_s / 60.0,
        "landing_dv_m_s": turns.dv_m_s,
    }


def _orbit_columns(
    settings: DescendSurveySettings,
    window: DepartureWindow,
    times: Floats,
    states: Floats,
    cannot_land: Bools,
) -> dict[str, Floats]:
    """The perilune of each approach, and the stable orbit of each that cannot land.

    Those approaches are propagated to perilune. For one that lands or collides, the perilune and the
    inclination are those of the osculating conic at the approach altitude.
    """
    model = window.model
    altitude = Conics.of(states).perilune_altitude_km
    inclination = low_orbits.inclination_deg(model, times, states)
    burn_m_s, apolune = np.full((2, len(times)), np.nan)
    rows = np.flatnonzero(cannot_land)
    coasts = propagate_batch(
        model,
        states[rows],
        DAY_S,
        start_times=times[rows],
        events=[Periapsis(stop_at=1)],
        workers=1,
    )
    reached = coasts.stopped_by == 0
    rows, epochs, perilunes = rows[reached], coasts.times[reached], coasts.states[reached]
    radius = norm(perilunes[:, :3])
    altitude[rows] = radius - MOON_RADIUS_KM
    inclination[rows] = low_orbits.inclination_deg(model, epochs, perilunes)
    burn_m_s[rows] = low_orbits.stabilising_m_s(
        model, epochs, perilunes, settings.stabilizing_step_m_s
    )
    axis = semi_major_axis_km(low_orbits.braked(perilunes, burn_m_s[rows]))
    apolune[rows] = 2.0 * axis - radius - MOON_RADIUS_KM
    return {
        "perilune_altitude_km": altitude,
        "inclination_deg": inclination,
        "stabilizing_dv_m_s": burn_m_s,
        "apolune_altitude_km": apolune,
    }
