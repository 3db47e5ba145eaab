"""`descend site`: the cheapest landing on a site, directly or through a parking orbit.

The lander departs from the baseline, which is the Gateway's reference trajectory on the NRHO. `direct.py`
and `parking_search.py` find the two kinds of landing, and this module reports either one.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.thrust import MASS
from perilune.environment.constants import MOON_RADIUS_KM, STANDARD_GRAVITY_M_S2
from perilune.environment.epoch import Epoch
from perilune.errors import InputError, PeriluneError
from perilune.orbits.baseline import Baseline
from perilune.propagation.dense import DenseArc
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.ground import chosen_terrain, ground_distance_km
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.descent.departures import DepartureWindow
from perilune.studies.descent.direct import DirectLanding, direct_landing
from perilune.studies.descent.gravity_turn import gravity_turns
from perilune.studies.descent.ground import LandingSite
from perilune.studies.descent.headings import BLOCKED_M_S
from perilune.studies.descent.lander import DESCENT, propellant_kg
from perilune.studies.descent.leg_grid import EpochLimits
from perilune.studies.descent.parking_search import ParkingSearch
from perilune.studies.descent.parking_trajectory import ParkingTrajectory, headings_for, route_for
from perilune.studies.descent.results import departure_summary, transfer_tables
from perilune.studies.descent.settings import DescendSiteSettings
from perilune.studies.descent.surface_results import (
    end_at_impact,
    ground_tables,
    site_summary,
    terrain_mask_warnings,
    turn_profile,
)
from perilune.targeting.optimiser import OptimisedPlans

# A warning recommends the parking orbit if it saves at least this much over the direct landing.
_WORTHWHILE_SAVING_M_S = 100.0
# A direct landing that costs less is not compared with one through a parking orbit. The comparison takes
# a second search, and is unlikely to show that saving.
_COMPARE_ABOVE_M_S = 2550.0
# A landing through a parking orbit that costs more gets a warning that looser limits may reduce its Δv.
_COSTLY_M_S = 2700.0
# How many transfers from the NRHO to the parking orbit are optimised, and how many of those are completed
# to the site. More would be slower and more thorough.
_STARTS = 20
_FINALISTS = 6
# The baseline must last about one revolution of the NRHO beyond --window-days.
_BASELINE_MARGIN_DAYS = 7.0
# An optimum may rest on an elevation limit, so the limit may be passed by this much.
_ELEVATION_TOLERANCE_DEG = 1e-3


@dataclass(frozen=True, eq=False)
class _LandingSolution:
    """A direct landing or one through a parking orbit, in the form that the result needs."""

    trajectory: DirectLanding | ParkingTrajectory
    turn: DenseArc  # the powered descent, as states with mass
    departure_tdb_s: float
    departure_dv_km_s: Floats  # in J2000
    impulses_m_s: float  # the sum of all burns before the powered descent
    alternatives: OptimisedPlans  # the transfers that the search compared
    alternative_totals_m_s: Floats
    warnings: list[str]
    route_summary: dict[str, Any]  # the entries that only this kind of route has
    failure: str | None

    def turn_m_s(self, isp_s: float) -> float:
        """The Δv of the powered descent, by the rocket equation."""
        initial_mass, final_mass = self.turn(self.turn.knots[[0, -1]])[:, MASS]
        return isp_s * STANDARD_GRAVITY_M_S2 * math.log(initial_mass / final_mass)


@study(DescendSiteSettings)
def descend_site(
    settings: DescendSiteSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the landing of least Δv from an NRHO to a site, and propagate it to touchdown.

    Burns in orbit are impulses, and the powered descent is a gravity turn at constant thrust.
    Departures are searched over one revolution of the NRHO. If the Sun or the Earth is constrained,
    every touchdown within `window_days` of the epoch is searched instead.

    Parameters
    ----------
    settings
        The site, the route (`via`), the lander, and the limits on time and on the Sun's and the
        Earth's elevations. The default is a direct landing near the south pole.
    baseline
        The trajectory to depart from, in place of the one that the settings select.
    workers
        The number of parallel workers. By default every core is used.
    progress
        Accepted as by every study, but this one reports no progress.

    Returns
    -------
    Result
        Its summary has `total_dv_m_s`, `propellant_kg`, `departure_epoch`, `touchdown_epoch`, the
        elevations of the Sun and the Earth, three terrain clearances, `flown` (the propagated powered
        descent) and `optimal`. A route through a parking orbit adds `burns`. Its tables are `descent`
        (the powered descent), `alternatives` (the Δv of other departures), `path`, `nrho`, `track`
        and `relief`. It exports `descent.oem`. If the trajectory hits the terrain or breaks a limit,
        `failure` says so.

    Raises
    ------
    InputError
        If the site cannot be reached in the time allowed, never meets the elevation limits, or has no
        gravity turn from the given perilune.
    ComputationError
        If the propagated landing cannot be corrected onto the site.
    """
    settings = settings or DescendSiteSettings()
    terrain = chosen_terrain(settings)
    limits = settings.sky_limits
    extra_days = settings.window_days + _BASELINE_MARGIN_DAYS if limits else 0.0
    window = DepartureWindow.of(settings, baseline, extra_days)
    site = LandingSite.of(settings.lat, settings.lon, terrain, window.model.ephemeris)
    if limits:
        start, stop = window.search_span(Epoch.parse(settings.epoch), settings.window_days)
        window = window.for_arrivals(start, site.touchdown_spans(limits, settings.sun, start, stop))
    solve = _direct if settings.via == "direct" else _through_parking_orbit
    landing = solve(settings, window, site, workers)

    path = landing.trajectory.path
    clearances = landing.trajectory.clearances
    ignition, touchdown = landing.turn.knots[[0, -1]]
    at_ignition, at_touchdown = path.states([ignition, touchdown], frame="moon-me")
    turn_m_s = landing.turn_m_s(settings.isp_s)
    total_m_s = landing.impulses_m_s + turn_m_s
    summary = {
        "total_dv_m_s": total_m_s,
        "via": settings.via,
        **departure_summary(window, landing.departure_tdb_s, landing.departure_dv_km_s, touchdown),
        "propellant_kg": propellant_kg(settings, total_m_s),
        "touchdown_epoch": str(Epoch(touchdown)),
        **site_summary(site, path, touchdown),
        "touchdown_speed_m_s": norm(at_touchdown[3:]) * 1e3,
        **clearances.summary(),
        "flown": _turn_summary(
            dv_m_s=turn_m_s,
            duration_s=touchdown - ignition,
            ignition_height_km=norm(at_ignition[:3]) - site.radius_km,
            downrange_km=ground_distance_km(at_ignition, at_touchdown),
        ),
        **landing.route_summary,
    }
    ignition_mass_kg = settings.mass_kg - propellant_kg(settings, landing.impulses_m_s)
    columns = {
        **transfer_tables(window, landing.alternatives, landing.alternative_totals_m_s, path),
        "descent": turn_profile(site, landing.turn, ignition_mass_kg),
        **ground_tables(site, path, landing.turn),
    }

    warnings = landing.warnings + terrain_mask_warnings(summary)
    if settings.via != "direct" and total_m_s > _COSTLY_M_S:
        warnings.append(
            f"This landing costs more than {_COSTLY_M_S:,.0f} m/s. A larger --max-days, or fewer "
            "constraints on the parking orbit, the Sun and the Earth, may reduce that."
        )
    if settings.via == "direct" and (landing.failure or total_m_s > _COMPARE_ABOVE_M_S):
        direct_m_s = math.inf if landing.failure else total_m_s
        warnings += _parking_orbit_advice(settings, window, site, workers, direct_m_s)
    failure = landing.failure
    for body, (low, high) in limits.items():
        elevation_deg = summary[f"{body}_elevation_deg"]
        if not low - _ELEVATION_TOLERANCE_DEG <= elevation_deg <= high + _ELEVATION_TOLERANCE_DEG:
            failure = (
                f"at touchdown the {body.title()}'s elevation is {elevation_deg:.2f}°, outside "
                "the requested limits; widen those limits"
            )
    never_reached = "touchdown_epoch", "touchdown_speed_m_s", "miss_km"
    path = end_at_impact(path, clearances.impact, summary, *never_reached)
    if not clearances.impact:
        warnings += omitted_force_warnings(landing.trajectory.coasts, window.model, settings)
    exports = tables.trajectory_exports(
        "descent", lambda: path, name="LANDER", endings=["oem"], model=window.model
    )
    return Result(
        "descend site",
        settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=window.data_used | {"terrain": terrain.name},
        warnings=tuple(warnings),
        failure=failure,
    )


def _direct(
    settings: DescendSiteSettings, window: DepartureWindow, site: LandingSite, workers: int | None
) -> _LandingSolution:
    landing = direct_landing(settings, window, site, workers)
    approach = landing.approach
    # The analytic turn ends at the mean radius, so the approach is scaled from the site's to that.
    analytic = gravity_turns(
        approach.parameter * MOON_RADIUS_KM / site.radius_km,
        approach.eccentricity,
        settings.thrust_to_weight,
    )
    route_summary = {
        "analytic": _turn_summary(
            dv_m_s=analytic.dv_m_s[0],
            duration_s=analytic.duration_s[0],
            ignition_height_km=analytic.ignition_altitude_km[0],
            downrange_km=analytic.downrange_km[0],
        ),
        "perilune_altitude_km": approach.perilune_altitude_km[0] - site.elevation_km,
        **landing.plan.status(),
    }
    failure = None
    if impact := landing.clearances.impact:
        failure = (
            f"the lander {impact.description}; use --via low-orbit, or approach more steeply with "
            "a negative --perilune-altitude-km"
        )
    return _LandingSolution(
        trajectory=landing,
        turn=landing.turn,
        departure_tdb_s=landing.coast.knots[0],
        departure_dv_km_s=landing.dv_km_s,
        impulses_m_s=1e3 * float(norm(landing.dv_km_s)),
        alternatives=landing.alternatives,
        alternative_totals_m_s=landing.alternatives.cost_m_s,
        warnings=landing.clearances.warnings(),
        route_summary=route_summary,
        failure=failure,
    )


def _through_parking_orbit(
    settings: DescendSiteSettings, window: DepartureWindow, site: LandingSite, workers: int | None
) -> _LandingSolution:
    route = route_for(settings, window.nrho, window.model, site, DESCENT, workers)
    count = len(window.arrival_spans)
    limits = EpochLimits(
        nrho_span=np.tile([window.opens, window.closes], (count, 1)),
        perilune_span=window.arrival_spans - route.turn_s,
        max_duration_s=np.full(count, window.max_flight_s - route.turn_s),
        group=np.zeros(count, int),
    )
    headings = headings_for(settings, route)
    ranked = ParkingSearch(route, headings, limits, starts=_STARTS, finalists=_FINALISTS).run()
    if not len(ranked.plans):
        remedy = "allow more --max-days"
        if settings.sky_limits:
            remedy += " or --window-days"
        if settings.inclination_deg is not None:
            remedy += ", or leave --inclination-deg out"
        raise InputError(
            f"the site is not reachable through the parking orbit in {settings.max_days:g} days; "
            f"{remedy}"
        )
    trajectory = ParkingTrajectory.of(settings, route, ranked)
    departure = trajectory.transfer.burns[0]
    unblocked = ranked.total_m_s < BLOCKED_M_S
    return _LandingSolution(
        trajectory=trajectory,
        turn=trajectory.turn.arc,
        departure_tdb_s=departure.epoch.tdb_s,
        departure_dv_km_s=np.divide(departure.dv_m_s, 1e3),
        impulses_m_s=trajectory.transfer.total_dv_m_s,
        alternatives=ranked.plans.take(unblocked),
        alternative_totals_m_s=ranked.total_m_s[unblocked],
        warnings=trajectory.warnings(settings),
        route_summary=trajectory.summary(),
        failure=trajectory.failure(settings),
    )


def _parking_orbit_advice(
    settings: DescendSiteSettings,
    window: DepartureWindow,
    site: LandingSite,
    workers: int | None,
    direct_m_s: float,
) -> list[str]:
    """A warning that recommends the parking orbit, if that is much cheaper than the direct landing."""
    try:
        landing = _through_parking_orbit(
            settings.changed(perilune_altitude_km=None), window, site, workers
        )
    except PeriluneError:
        return []
    total_m_s = landing.impulses_m_s + landing.turn_m_s(settings.isp_s)
    if landing.failure or total_m_s > direct_m_s - _WORTHWHILE_SAVING_M_S:
        return []
    return [
        f"A landing on this site through a parking orbit costs only {total_m_s:,.0f} m/s; "
        "use --via low-orbit."
    ]


def _turn_summary(
    *, dv_m_s: float, duration_s: float, ignition_height_km: Any, downrange_km: Any
) -> dict[str, float]:
    return {
        "landing_dv_m_s": dv_m_s,
        "descent_minutes": duration_s / 60.0,
        "ignition_altitude_km": ignition_height_km,
        "downrange_km": downrange_km,
    }
