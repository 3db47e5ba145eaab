"""`descend orbit`: the cheapest transfer to a low lunar orbit of given altitude and inclination.

The lander makes one burn to leave the baseline, which is the Gateway's reference trajectory on the NRHO,
and one at perilune to enter the orbit. `orbit_search.py` finds the transfer, and this module propagates
and reports it.
"""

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
from perilune.orbits.lifetime import estimated_lifetime
from perilune.propagation.batch import propagate_batch
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.ground import chosen_terrain, relief_table, track_table
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.descent import low_orbits
from perilune.studies.descent.departures import DepartureWindow
from perilune.studies.descent.lander import FINE_TOLERANCE
from perilune.studies.descent.orbit_search import (
    NEVER_STABLE,
    STABILISING_STEP_M_S,
    cheapest_circular,
    cheapest_stable,
    insertion_search,
)
from perilune.studies.descent.results import departure_summary, transfer_tables
from perilune.studies.descent.settings import DescendOrbitSettings
from perilune.targeting.optimiser import status_summary
from perilune.targeting.solution import propagate_plan

# The ground track shows the end of the approach and about one low revolution, at about 5 km a point.
_TRACK_BEFORE_INSERTION_S = 1200.0
_TRACK_AFTER_INSERTION_S = 7200.0
_TRACK_POINTS = 3000

_UNSTABLE = (
    "The final orbit is not stable: within three revolutions its perilune altitude changes by more "
    "than 10%, or its inclination by more than 0.1°."
)


@study(DescendOrbitSettings)
def descend_orbit(
    settings: DescendOrbitSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the two-burn transfer of least Δv from an NRHO to a low lunar orbit.

    The sum of the departure and insertion impulses is minimised from many starting guesses, over
    departures in one revolution of the NRHO.

    Parameters
    ----------
    settings
        The final orbit's perilune altitude and inclination, the kind of insertion, and the limits on
        time. The default is a circular polar orbit at 100 km.
    baseline
        The trajectory to depart from, in place of the one that the settings select.
    workers
        The number of parallel workers. By default every core is used.
    progress
        Accepted as by every study, but this one reports no progress.

    Returns
    -------
    Result
        Its summary has `total_dv_m_s`, `departure_dv_m_s`, `insertion_dv_m_s`, their epochs,
        `flight_days`, `min_clearance_km` above the terrain, `lifetime_days` and `optimal`. Its tables
        are `alternatives` (the Δv of other departures), `path`, `nrho`, `track` and `relief`. It
        exports `descent.oem`. If the trajectory hits the terrain, `failure` says so.

    Raises
    ------
    InputError
        If the orbit cannot be reached in the time allowed, is no lower than the NRHO's perilune, or
        cannot be made stable when that is requested.
    """
    settings = settings or DescendOrbitSettings()
    window = DepartureWindow.of(settings, baseline)
    radius_km = MOON_RADIUS_KM + settings.altitude_km
    if radius_km >= window.baseline.perilunes.radius_km.min():
        raise InputError(
            "the requested orbit is not below the NRHO's perilune; lower --altitude-km"
        )
    model = window.model
    terrain = chosen_terrain(settings)
    search = insertion_search(window, settings, workers)
    cheapest = cheapest_stable if settings.insertion == "stable" else cheapest_circular
    plan, alternatives = cheapest(search, settings)
    transfer = propagate_plan(search.problem, plan)

    # The functions of `low_orbits` take batches, so the arrival is a batch of one.
    times = np.array([transfer.states[1].epoch.tdb_s])
    arrival = transfer.states[1].vector[None]
    insertion_tdb_s = times[0]
    circularising_m_s = low_orbits.circularising_m_s(arrival)
    stabilising_m_s = low_orbits.stabilising_m_s(model, times, arrival, STABILISING_STEP_M_S)
    insertion_m_s = circularising_m_s if settings.insertion == "circular" else stabilising_m_s
    if not np.isfinite(insertion_m_s[0]):
        raise InputError(NEVER_STABLE)
    inserted = low_orbits.braked(arrival, insertion_m_s)
    axis_km = semi_major_axis_km(inserted)[0]
    final_orbit = propagate_batch(
        model,
        inserted,
        low_orbits.STABLE_REVOLUTIONS * math.tau * math.sqrt(axis_km**3 / GM_MOON_KM3_S2),
        start_times=times,
        dense=True,
        impacts=False,
        tolerance=FINE_TOLERANCE,
    )
    path = Trajectory((*transfer.trajectory.segments[:2], final_orbit.arc(0)), model.ephemeris)
    path, impact = until_impact(path, terrain)

    burn = transfer.burns[0]
    departure = departure_summary(
        window, burn.epoch.tdb_s, np.divide(burn.dv_m_s, 1e3), insertion_tdb_s
    )
    lifetime, warnings = estimated_lifetime(
        model, terrain, insertion_tdb_s, inserted[0], 0.0 if impact else settings.lifetime_days
    )
    summary = {
        **departure,
        "insertion_epoch": str(Epoch(insertion_tdb_s)),
        "insertion_dv_m_s": insertion_m_s[0],
        "total_dv_m_s": departure["departure_dv_m_s"] + insertion_m_s[0],
        "perilune_altitude_km": norm(arrival[0, :3]) - MOON_RADIUS_KM,
        "apolune_altitude_km": 2.0 * axis_km - radius_km - MOON_RADIUS_KM,
        "inclination_deg": low_orbits.inclination_deg(model, times, arrival)[0],
        "stable": low_orbits.is_stable(model, times, inserted)[0],
        "circularizing_dv_m_s": circularising_m_s[0],
        "stabilizing_dv_m_s": stabilising_m_s[0],
        "min_clearance_km": lowest_pass(path, terrain).clearance_km,
        **lifetime,
        **status_summary(transfer.stop_reason, transfer.kkt_residual),
    }
    if settings.insertion == "stable":
        summary |= status_summary("cheapest of the samples", math.nan)
    if impact:
        summary |= {"stable": False, "optimal": False, "impact_epoch": str(Epoch(impact.tdb_s))}
    if path.stop.tdb_s <= insertion_tdb_s:
        summary["insertion_epoch"] = None

    columns = transfer_tables(window, alternatives, alternatives.cost_m_s, path)
    track_end = min(insertion_tdb_s + _TRACK_AFTER_INSERTION_S, path.stop.tdb_s)
    track_start = min(insertion_tdb_s, track_end) - _TRACK_BEFORE_INSERTION_S
    track_times = np.linspace(track_start, track_end, _TRACK_POINTS)
    columns["track"] = track_table(path, terrain, track_times[track_times >= path.start.tdb_s])
    columns["relief"] = relief_table(terrain)
    exports = tables.trajectory_exports(
        "descent", lambda: path, name="LANDER", endings=["oem"], model=model
    )
    failure = transfer.failure and f"when the optimised transfer is propagated, {transfer.failure}"
    if impact:
        failure = f"the lander {impact.description}; raise --altitude-km"
    elif not summary["stable"]:
        warnings.insert(0, _UNSTABLE)
    warnings += omitted_force_warnings(path, model, settings)
    return Result(
        "descend orbit",
        settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=window.data_used | {"terrain": terrain.name},
        warnings=tuple(warnings),
        failure=failure,
    )
