"""The cheapest landing on a site, directly or through a low orbit, flown to touchdown."""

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
from perilune.studies.common.ground import apart_km, chosen_terrain
from perilune.studies.common.premises import omitted_force_warnings
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.direct import DirectLanding, direct_landing
from perilune.studies.descent.gravity_turn import gravity_turns
from perilune.studies.descent.ground import Site
from perilune.studies.descent.headings import BLOCKED_M_S
from perilune.studies.descent.leg_grid import Windows
from perilune.studies.descent.low_flight import LowFlight, headings_for, route_for
from perilune.studies.descent.low_search import LowSearch
from perilune.studies.descent.results import departure_summary, transfer_tables
from perilune.studies.descent.settings import DescendSiteSettings
from perilune.studies.descent.survey import propellant_kg
from perilune.studies.descent.touchdown import (
    ground_tables,
    site_summary,
    sky_warnings,
    turn_table,
    until_the_impact,
)
from perilune.targeting.optimiser import Solved

_COMPARED_M_S = 2550.0  # a direct landing that costs less is not much dearer than any other
_MUCH_M_S, _DEAR_M_S = 100.0, 2700.0
# How many legs to a low orbit are optimised, and how many of those are completed.
_LEGS, _FINALISTS = 20, 6


@dataclass(frozen=True, eq=False)
class _Landing:
    """What the two ways have in common."""

    flight: DirectLanding | LowFlight
    turn: DenseArc
    departure: tuple[float, Floats]  # its epoch and its burn in km/s
    impulses_m_s: float
    others: Solved
    others_m_s: Floats
    warnings: list[str]
    own: dict[str, Any]
    failure: str | None

    def turn_m_s(self, isp_s: float) -> float:
        first, last = self.turn(self.turn.knots[[0, -1]])[:, MASS]
        return isp_s * STANDARD_GRAVITY_M_S2 * math.log(first / last)


@study(DescendSiteSettings)
def descend_site(
    settings: DescendSiteSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """With limits on the Sun's or the Earth's elevation, it takes the cheapest landing in the window."""
    settings = settings or DescendSiteSettings()
    terrain, limits = chosen_terrain(settings), settings.sky_limits
    revolution = Revolution.of(settings, baseline, settings.window_days + 7.0 if limits else 0.0)
    site = Site.of(settings.lat, settings.lon, terrain, revolution.model.ephemeris)
    if limits:
        start, stop = revolution.window(Epoch.parse(settings.epoch), settings.window_days)
        revolution = revolution.arriving(start, site.spans(limits, settings.sun, start, stop))
    way = _direct if settings.via == "direct" else _through_low_orbit
    landing = way(settings, revolution, site, workers)
    flight, path, (ignition, touchdown) = (
        landing.flight,
        landing.flight.path,
        landing.turn.knots[[0, -1]],
    )
    ends, turn_m_s = (
        path.states([ignition, touchdown], frame="moon-me"),
        landing.turn_m_s(settings.isp_s),
    )
    summary = {
        "total_dv_m_s": (total_m_s := landing.impulses_m_s + turn_m_s),
        "via": settings.via,
        **departure_summary(revolution, *landing.departure, touchdown),
        "propellant_kg": propellant_kg(settings, total_m_s),
        "touchdown_epoch": str(Epoch(touchdown)),
        **site_summary(site, path, touchdown),
        "touchdown_speed_m_s": norm(ends[1, 3:]) * 1e3,
        **flight.clearances.summary(),
        "flown": _turn(
            turn_m_s, touchdown - ignition, norm(ends[0, :3]) - site.radius_km, apart_km(*ends)
        ),
        **landing.own,
    }
    lit_kg = settings.mass_kg - propellant_kg(settings, landing.impulses_m_s)
    columns = {
        **transfer_tables(revolution, landing.others, landing.others_m_s, path),
        "descent": turn_table(site, landing.turn, lit_kg),
        **ground_tables(site, path, landing.turn),
    }
    warnings = landing.warnings + sky_warnings(summary)
    if settings.via != "direct" and total_m_s > _DEAR_M_S:
        warnings.append(
            "That is costly. More --max-days, or fewer limits on the orbit and the sky, may cost less."
        )
    if settings.via == "direct" and (landing.failure or total_m_s > _COMPARED_M_S):
        warnings += _comparison(
            settings, revolution, site, workers, math.inf if landing.failure else total_m_s
        )
    failure = landing.failure
    for body, (low, high) in limits.items():
        if not low - 1e-3 <= (angle := summary[f"{body}_elevation_deg"]) <= high + 1e-3:
            failure = f"at touchdown the {body.title()} is at {angle:.2f}°, outside its limits; widen them"
    never_reached = "touchdown_epoch", "touchdown_speed_m_s", "miss_km"
    path = until_the_impact(path, flight.clearances.impact, summary, *never_reached)
    if not flight.clearances.impact:
        warnings += omitted_force_warnings(flight.coasts, revolution.model, settings)
    exports = tables.trajectory_exports(
        "descent", lambda: path, name="LANDER", endings=["oem"], model=revolution.model
    )
    used = revolution.data_used | {"terrain": terrain.name}
    return Result(
        "descend site",
        settings,
        summary,
        columns,
        exports,
        used,
        tuple(warnings),
        failure=failure,
    )


def _direct(
    settings: DescendSiteSettings, revolution: Revolution, site: Site, workers: int | None
) -> _Landing:
    found = direct_landing(settings, revolution, site, workers)
    conic = found.conic  # the analytic turn lands on the sphere, so the approach is scaled to that
    turn = gravity_turns(
        conic.parameter * MOON_RADIUS_KM / site.radius_km,
        conic.eccentricity,
        settings.thrust_to_weight,
    )
    own = {
        "analytic": _turn(
            turn.dv_m_s[0], turn.duration_s[0], turn.ignition_altitude_km[0], turn.downrange_km[0]
        ),
        "perilune_altitude_km": conic.perilune_altitude_km[0] - site.elevation_km,
        **found.plan.status(),
    }
    failure = None
    if impact := found.clearances.impact:
        failure = (
            f"the lander {impact.description}; use --via low-orbit, or come in "
            "steeply with a negative --perilune-altitude-km"
        )
    departure, size_m_s = (found.coast.knots[0], found.dv_km_s), 1e3 * float(norm(found.dv_km_s))
    others, warnings = found.others, found.clearances.warnings()
    return _Landing(
        found, found.turn, departure, size_m_s, others, others.cost_m_s, warnings, own, failure
    )


def _through_low_orbit(
    settings: DescendSiteSettings, revolution: Revolution, site: Site, workers: int | None
) -> _Landing:
    route = route_for(settings, revolution.path, revolution.model, site, 1, workers)
    count = len(revolution.arrivals)
    windows = Windows(
        np.tile([revolution.opens, revolution.closes], (count, 1)),
        revolution.arrivals - route.turn_s,
        np.full(count, revolution.longest_s - route.turn_s),
        np.zeros(count, int),
    )
    found = LowSearch(route, headings_for(settings, route), windows, _LEGS, _FINALISTS).run()
    if not len(found.plans):
        raise InputError(
            f"the site is not reachable through that low orbit in {settings.max_days:g} days; allow more "
            "--max-days"
            + " or --window-days" * bool(settings.sky_limits)
            + ", or leave --inclination-deg out" * (settings.inclination_deg is not None)
        )
    flight = LowFlight.of(settings, route, found)
    burn, clear = flight.impulses.burns[0], found.total_m_s < BLOCKED_M_S
    departure = burn.epoch.tdb_s, np.divide(burn.dv_m_s, 1e3)
    size_m_s = flight.impulses.total_dv_m_s
    return _Landing(
        flight,
        flight.turn.arc,
        departure,
        size_m_s,
        found.plans.take(clear),
        found.total_m_s[clear],
        flight.warnings(settings),
        flight.summary(),
        flight.failure(settings),
    )


def _comparison(
    settings: DescendSiteSettings,
    revolution: Revolution,
    site: Site,
    workers: int | None,
    own_m_s: float,
) -> list[str]:
    try:
        other = _through_low_orbit(
            settings.changed(perilune_altitude_km=None), revolution, site, workers
        )
    except PeriluneError:
        return []
    cost_m_s = other.impulses_m_s + other.turn_m_s(settings.isp_s)
    if other.failure or cost_m_s > own_m_s - _MUCH_M_S:
        return []
    return [f"Through a low orbit this site costs {cost_m_s:,.0f} m/s: use --via low-orbit."]


def _turn(
    dv_m_s: float, seconds: float, ignition_altitude_km: Any, downrange_km: Any
) -> dict[str, float]:
    return {
        "landing_dv_m_s": dv_m_s,
        "descent_minutes": seconds / 60.0,
        "ignition_altitude_km": ignition_altitude_km,
        "downrange_km": downrange_km,
    }
