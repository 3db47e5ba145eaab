"""A route through a low orbit, with its gravity turn, flown over the real ground."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, HOUR_S, MOON_RADIUS_KM
from perilune.errors import ComputationError, InputError
from perilune.orbits.clearance import Lowest
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common import tables
from perilune.studies.common.ground import apart_km
from perilune.studies.descent.clearances import TURN_MARGIN_KM, Clearances
from perilune.studies.descent.ground import Site
from perilune.studies.descent.headings import Headings
from perilune.studies.descent.landing import over_ground
from perilune.studies.descent.low_orbits import inclination_deg
from perilune.studies.descent.low_route import MOST_LOITER_S, LowRoute
from perilune.studies.descent.low_search import Found
from perilune.studies.descent.settings import SurfaceSettings
from perilune.studies.descent.throttled_turn import Turn, fitted_turn
from perilune.targeting.optimiser import Solved, optimise, polish, status_summary
from perilune.targeting.solution import Solution, propagate_plan

_ON_SITE_KM = 2e-4
_ON_TIME_S = 2e-3
_AIMS = 10
_RISE = 1.08  # from one perilune height to the next that is tried; a step costs about 0.2%
_ROOM_KM = 5.0  # the least between the low perilune and the circular orbit
_HIGHEST_KM = 60.0  # above the site; no terrain needs more
_MOST_POLISHES = 3  # of one plan, if moving the aim takes it off its optimum
# Revolutions in the low orbit times the square of the degree. Beyond it a polish would take minutes,
# so the plan is only corrected.
_MOST_POLISHED_TERMS = 10_000.0
_MOST_FLOWN = 4  # plans, if the terrain makes the first costlier than expected
_WORTH_FLYING_M_S = 5.0  # the least saving that is expected of another plan


def route_for(
    settings: SurfaceSettings,
    orbit: Trajectory,
    model: EphemerisModel,
    site: Site,
    sign: int,
    workers: int | None,
) -> LowRoute:
    """With a low perilune that is high enough for the engine."""
    given = settings.perilune_altitude_km
    if given is not None and given < 1.0:
        raise InputError("through a low orbit, give a --perilune-altitude-km of 1 or more")
    parking = settings.altitude_km, settings.inclination_deg, settings.wait_hours * HOUR_S
    route = LowRoute(orbit, model, sign, site, *parking, 0.0, 0.0, 0.0, workers)
    height_km = given or settings.clearance_km + 1.0
    while True:
        route, turn = _at_height(settings, route, height_km)
        if (throttle := turn.thrust_to_weight / settings.thrust_to_weight) <= (
            1.0 if given else 0.99
        ):
            return route
        height_km *= (throttle / 0.98) ** 2
        if given:
            raise InputError(
                f"from {given:g} km the turn needs a thrust-to-weight of {turn.thrust_to_weight:.2f}; "
                f"raise that, or give a --perilune-altitude-km of {math.ceil(height_km)}"
            )


def headings_for(settings: SurfaceSettings, route: LowRoute) -> Headings:
    """For perilunes from the route's own upwards; a perilune that the user gave is the only one."""
    heights_km, margins_km = [route.height_km], (0.0, 0.0)
    if settings.perilune_altitude_km is None:
        margins_km = TURN_MARGIN_KM, settings.clearance_km
        while (higher_km := _RISE * heights_km[-1]) < min(_highest_km(route), _HIGHEST_KM):
            heights_km.append(higher_km)
    turns = [(height_km, _at_height(settings, route, height_km)[1]) for height_km in heights_km]
    return Headings.of(route.site, turns, route.radius_km, margins_km)


def _highest_km(route: LowRoute) -> float:
    return route.radius_km - _ROOM_KM - route.site.radius_km


def _at_height(
    settings: SurfaceSettings, route: LowRoute, height_km: float
) -> tuple[LowRoute, Turn]:
    """With the turn from a perilune over the Earth's pole, which stands for any."""
    low, high = route.site.radius_km + height_km, route.radius_km
    if low > high - _ROOM_KM:
        remedy = (
            "lower --perilune-altitude-km"
            if settings.perilune_altitude_km
            else "--thrust-to-weight"
        )
        raise InputError(
            f"the turn starts {low - MOON_RADIUS_KM:.4g} km up, which leaves "
            f"no room under the low orbit; raise --altitude-km or {remedy}"
        )
    state = np.array(
        [0.0, 0.0, low, math.sqrt(2.0 * GM_MOON_KM3_S2 * high / low / (low + high)), 0, 0]
    )
    forces, time = replace(route.model, degree=0), route.orbit.start.tdb_s
    turn = fitted_turn(forces, settings.isp_s, time, state, route.site.radius_km, route.sign)
    angle = float(apart_km(state, turn.ground)) / MOON_RADIUS_KM
    return replace(route, height_km=height_km, turn_angle=angle, turn_s=turn.seconds), turn


@dataclass(frozen=True, eq=False)
class LowFlight:
    route: LowRoute
    site: Site
    plan: Solved
    impulses: Solution
    turn: Turn

    @classmethod
    def of(cls, settings: SurfaceSettings, route: LowRoute, found: Found) -> "LowFlight":
        """The cheapest of the plans that keep their limits once they are propagated over the terrain.

        It is chosen in the search's gravity field, and then corrected in a finer one if that is given.
        """
        best = cls._cheapest(settings, replace(route, model=route.search_model), found)
        if route.model == route.search_model:
            return best
        fine = replace(best.route, model=route.model)
        return cls._cleared(settings, fine, best.site, best.plan, fine.height_km)

    @classmethod
    def _cheapest(cls, settings: SurfaceSettings, route: LowRoute, found: Found) -> "LowFlight":
        flights: list[LowFlight] = []
        errors: list[ComputationError] = []
        for row, expected_m_s in enumerate(found.total_m_s[:_MOST_FLOWN]):
            sound = [each.total_m_s for each in flights if each._keeps_limits(settings)]
            if min(sound, default=math.inf) < expected_m_s + _WORTH_FLYING_M_S:
                continue
            try:
                plan, height_km = found.plans.take([row]), float(found.height_km[row])
                flights.append(cls._cleared(settings, route, route.site, plan, height_km))
            except ComputationError as error:
                errors.append(error)
        if not flights:
            raise errors[0]
        return min(
            flights,
            key=lambda each: (
                each.failure(settings) is not None,
                not each._keeps_limits(settings),
                each.total_m_s,
            ),
        )

    @classmethod
    def _cleared(
        cls, settings: SurfaceSettings, route: LowRoute, site: Site, plan: Solved, height_km: float
    ) -> "LowFlight":
        """By default the perilune is raised from this height until the terrain is cleared."""
        for _ in range(12):
            higher = _at_height(settings, route, height_km)[0]
            route, plan = higher, _retimed(route, plan, higher.turn_s - route.turn_s)
            flight = cls._aimed(settings, route, site, plan)
            route, plan = flight.route, flight.plan
            if settings.perilune_altitude_km or flight._keeps_limits(settings):
                break
            lack_km = settings.clearance_km - flight.lowest_coast.clearance_km
            raised_km = min(max(height_km + lack_km + 0.1, _RISE * height_km), _highest_km(route))
            if raised_km <= height_km or (lack_km > 0.0 and flight._is_lowest_in_the_circle):
                break
            height_km = raised_km
        return flight

    @classmethod
    def _aimed(
        cls, settings: SurfaceSettings, route: LowRoute, site: Site, plan: Solved
    ) -> "LowFlight":
        """The aim is moved by what the propagated turn misses by, until it misses nothing.

        The first move is by far the largest, so the plan is polished only after it.
        """
        polishes: list[Solved] = []
        affordable = route.model == route.search_model or (
            _low_revolutions(route, plan) * route.model.degree**2 <= _MOST_POLISHED_TERMS
        )
        flight = None
        for attempt in range(_AIMS):
            plan = optimise(route.problem, plan, iterations=0, tolerance=1e-12)
            if attempt and affordable and not plan.optimal[0]:
                if not polishes or (polishes[-1].optimal[0] and len(polishes) < _MOST_POLISHES):
                    polishes.append(plan := polish(route.problem, plan, route.workers))
                elif plan.feasible[0] and not polishes[-1].optimal[0]:
                    plan = replace(plan, stop_reason=polishes[-1].stop_reason)
            # Until the aim is good, the plan's own low perilune stands for the propagated one.
            node = -1 if route.sign > 0 else 0
            tdb_s, state = plan.times[0, node], plan.after[0, node]
            turn = fitted_turn(
                route.model, settings.isp_s, tdb_s, state, site.radius_km, route.sign
            )
            if flight or attempt == _AIMS - 1 or (attempt and _is_on_site(route, site, turn)):
                impulses = propagate_plan(route.problem, plan)
                tdb_s, state = impulses.states[node].epoch.tdb_s, impulses.states[node].vector
                turn = fitted_turn(
                    route.model, settings.isp_s, tdb_s, state, site.radius_km, route.sign
                )
                flight = cls(route, site, plan, impulses, turn)
            miss, late_s = _miss_km(route, site, turn), turn.seconds - route.turn_s
            if flight and _is_on_site(route, site, turn):
                break
            aim = replace(route.site, up=unit(route.site.up - miss / site.radius_km))
            route = replace(route, site=aim, turn_s=turn.seconds)
            plan = _retimed(route, plan, late_s)
        if not (flight and plan.feasible[0]) or norm(miss) > 100.0 * _ON_SITE_KM:
            raise ComputationError(
                "the corrector did not bring the flown turn to the site; try "
                + "fewer --wait-hours, a lower --degree or " * (route.model != route.search_model)
                + "another date"
            )
        return flight

    @property
    def total_m_s(self) -> float:
        return self.impulses.total_dv_m_s + self.turn.dv_m_s

    @property
    def lowest_coast(self) -> Lowest:
        found = self.clearances
        return min(found.coasting, found.unlit, key=lambda lowest: lowest.clearance_km)

    @property
    def _is_lowest_in_the_circle(self) -> bool:
        """Then a higher perilune would not help."""
        route, lowest = self.route, self.clearances.coasting
        outwards_s = route.sign * (self.turn.ground_tdb_s - lowest.tdb_s)
        return lowest is self.lowest_coast and outwards_s > route.turn_s + route.half_s

    def _keeps_limits(self, settings: SurfaceSettings) -> bool:
        if self.failure(settings):
            return False
        return bool(settings.perilune_altitude_km) or (
            self.clearances.roomy and self.lowest_coast.clearance_km >= settings.clearance_km
        )

    @property
    def coasts(self) -> Trajectory:
        return self.impulses.trajectory

    @cached_property
    def path(self) -> Trajectory:
        coasts, turn = self.impulses.trajectory.segments, self.turn.arc.motion()
        segments = (*coasts, turn) if self.route.sign > 0 else (turn, *coasts)
        return replace(self.impulses.trajectory, segments=segments)

    @cached_property
    def clearances(self) -> Clearances:
        """The burn that may fail is the landing's ignition, or the ascent's circularisation."""
        route = self.route
        halves = 1.5 if route.sign > 0 else 2.5
        return Clearances.of(self.path, self.site, route.model, route.sign, halves * route.half_s)

    def summary(self) -> dict[str, Any]:
        burns, states = tables.burn_records(self.route.problem, self.impulses), self.impulses.states
        circle, leg = states[1], 1 if self.route.sign > 0 else -2
        # The plane may change in the low orbit. It is given where the leg to the NRHO meets it.
        tdb_s = states[leg].epoch.tdb_s
        in_orbit = self.impulses.trajectory.states(np.array([tdb_s + self.route.sign * 1e-3]))
        tilt = inclination_deg(self.route.model, np.array([tdb_s]), in_orbit)
        legs = [b["dv_m_s"] for b in burns if b["name"] in ("departure", "insertion", "arrival")]
        return {
            "burns": burns,
            "transfer_dv_m_s": sum(legs),
            "low_orbit_altitude_km": norm(circle.position_km) - MOON_RADIUS_KM,
            "low_orbit_inclination_deg": tilt[0],
            "low_orbit_hours": states[-2].epoch.seconds_since(circle.epoch) / HOUR_S,
            "perilune_altitude_km": self.route.height_km,
            "thrust_to_weight": self.turn.thrust_to_weight,
            **status_summary(self.impulses.stop_reason, self.impulses.kkt_residual),
        }

    def warnings(self, settings: SurfaceSettings) -> list[str]:
        warnings, lowest = self.clearances.warnings(), self.lowest_coast
        if not self.clearances.impact and lowest.clearance_km < settings.clearance_km:
            warnings.append(
                f"A coast clears the terrain by {lowest.clearance_km:.2f} km at {lowest.place}, "
                f"and not by the {settings.clearance_km:g} km of --clearance-km; "
                f"{self._remedy(settings)}."
            )
        if self.route.longest_wait_s < min(MOST_LOITER_S, settings.max_days * DAY_S):
            warnings.append(
                f"At degree {self.route.model.degree}, loiters of up to "
                f"{self.route.longest_wait_s / HOUR_S:.0f} hours are searched. A longer one may be "
                "cheaper; --degree 8 searches them all."
            )
        return warnings

    def _remedy(self, settings: SurfaceSettings) -> str:
        if settings.perilune_altitude_km and not self._is_lowest_in_the_circle:
            return "raise --perilune-altitude-km, or leave it out"
        return "raise --altitude-km"

    def failure(self, settings: SurfaceSettings) -> str | None:
        if self.impulses.failure:
            return f"as the transfer is flown, {self.impulses.failure}"
        if impact := self.clearances.impact:
            return f"the lander {impact.description}; {self._remedy(settings)}"
        if self.turn.thrust_to_weight > settings.thrust_to_weight:
            return (
                f"the turn needs a thrust-to-weight of {self.turn.thrust_to_weight:.2f}; raise that, or "
                "--perilune-altitude-km"
            )
        return None


def _miss_km(route: LowRoute, site: Site, turn: Turn) -> Floats:
    """From the site to the turn's lower end, in the Mean Earth frame."""
    return over_ground(route.model, np.array(turn.ground_tdb_s), turn.ground)[:3] - site.place


def _is_on_site(route: LowRoute, site: Site, turn: Turn) -> bool:
    on_time = abs(turn.seconds - route.turn_s) < _ON_TIME_S
    return on_time and bool(norm(_miss_km(route, site, turn)) < _ON_SITE_KM)


def _low_revolutions(route: LowRoute, plan: Solved) -> float:
    low = plan.times[0, 1:] if route.sign > 0 else plan.times[0, :-1]
    return float(np.ptp(low)) / route.period_s


def _retimed(route: LowRoute, plan: Solved, longer_s: float) -> Solved:
    """The limits are about the ground, so they move with the turn's time."""
    low, shift = -1 if route.sign > 0 else 0, -route.sign * longer_s
    plan = plan.within(low, plan.earliest[:, low] + shift, plan.latest[:, low] + shift)
    return plan.lasting(0.0, plan.flight_s[:, 1] - longer_s)
