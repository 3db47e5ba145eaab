"""The cheapest transfer to a low orbit of given altitude and inclination."""

import math

import numpy as np

from perilune.arrays import norm
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.orbits.clearance import lowest_pass
from perilune.orbits.conics import semi_major_axis_km
from perilune.orbits.impact import until_impact
from perilune.orbits.lifetime import quoted_lifetime
from perilune.propagation.batch import propagate_batch
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.ground import chosen_terrain, relief_table, track_table
from perilune.studies.common.premises import omitted_force_warnings
from perilune.studies.descent import low_orbits
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.orbit_search import (
    NEVER_STABLE,
    STABILISING_STEP_M_S,
    cheapest_circular,
    cheapest_stable,
    transfers_to,
)
from perilune.studies.descent.results import departure_summary, transfer_tables
from perilune.studies.descent.settings import DescendOrbitSettings
from perilune.targeting.optimiser import status_summary
from perilune.targeting.solution import propagate_plan


@study(DescendOrbitSettings)
def descend_orbit(
    settings: DescendOrbitSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Minimise the departure plus the insertion."""
    settings = settings or DescendOrbitSettings()
    revolution, radius_km = Revolution.of(settings, baseline), MOON_RADIUS_KM + settings.altitude_km
    if radius_km >= revolution.baseline.perilunes.radius_km.min():
        raise InputError("the NRHO itself comes as low as that; lower --altitude-km")
    model, terrain = revolution.model, chosen_terrain(settings)
    transfers = transfers_to(revolution, settings, workers)
    cheapest = cheapest_stable if settings.insertion == "stable" else cheapest_circular
    plan, others = cheapest(transfers, settings)
    flight = propagate_plan(transfers.problem, plan)
    times, states = np.array([flight.states[1].epoch.tdb_s]), flight.states[1].vector[None]
    circular = low_orbits.circularising_m_s(states)
    stable = low_orbits.stabilising_m_s(model, times, states, STABILISING_STEP_M_S)
    insertion = circular if settings.insertion == "circular" else stable
    if not np.isfinite(insertion[0]):
        raise InputError(NEVER_STABLE)
    inserted, burn = low_orbits.braked(states, insertion), flight.burns[0]
    axis_km = semi_major_axis_km(inserted)[0]
    watched_s = low_orbits.REVOLUTIONS * math.tau * math.sqrt(axis_km**3 / GM_MOON_KM3_S2)
    orbit = propagate_batch(
        model, inserted, watched_s, start_times=times, dense=True, impacts=False, tolerance=1e-12
    )
    path = Trajectory((*flight.trajectory.segments[:2], orbit.arc(0)), model.ephemeris)
    path, impact = until_impact(path, terrain)
    lowest, arrived = lowest_pass(path, terrain), path.stop.tdb_s > times[0]
    departure = departure_summary(
        revolution, burn.epoch.tdb_s, np.divide(burn.dv_m_s, 1e3), times[0]
    )
    watched_days = 0.0 if impact else settings.lifetime_days
    life, warnings = quoted_lifetime(model, terrain, times[0], inserted[0], watched_days)
    summary = {
        **departure,
        "insertion_epoch": str(Epoch(times[0])),
        "insertion_dv_m_s": insertion[0],
        "total_dv_m_s": departure["departure_dv_m_s"] + insertion[0],
        "perilune_altitude_km": norm(states[0, :3]) - MOON_RADIUS_KM,
        "apolune_altitude_km": 2.0 * axis_km - radius_km - MOON_RADIUS_KM,
        "inclination_deg": low_orbits.inclination_deg(model, times, states)[0],
        "stable": low_orbits.is_stable(model, times, inserted)[0],
        "circularizing_dv_m_s": circular[0],
        "stabilizing_dv_m_s": stable[0],
        "min_clearance_km": lowest.clearance_km,
        **life,
        **status_summary(flight.stop_reason, flight.kkt_residual),
    }
    if settings.insertion == "stable":
        summary |= status_summary("cheapest of the samples", math.nan)
    if impact:
        summary |= {"stable": False, "optimal": False, "impact_epoch": str(Epoch(impact.tdb_s))}
    if not arrived:
        summary["insertion_epoch"] = None
    columns = transfer_tables(revolution, others, others.cost_m_s, path)
    last = min(times[0] + 7200.0, path.stop.tdb_s)
    near = np.linspace(min(times[0], last) - 1200.0, last, 3000)
    columns["track"] = track_table(path, terrain, near[near >= path.start.tdb_s])
    columns["relief"] = relief_table(terrain)
    exports = tables.trajectory_exports(
        "descent", lambda: path, name="LANDER", endings=["oem"], model=model
    )
    failure = flight.failure and f"as the transfer is flown, {flight.failure}"
    if impact:
        failure = f"the lander {impact.description}; raise --altitude-km"
    warnings += omitted_force_warnings(path, model, settings)
    unstable = (
        "Within three revolutions the perilune altitude moves by 10%, or the inclination by 0.1°."
    )
    return Result(
        "descend orbit",
        settings,
        summary,
        columns,
        exports,
        revolution.data_used | {"terrain": terrain.name},
        (*[unstable] * (not (summary["stable"] or impact)), *warnings),
        failure=failure,
    )
