"""Joins a route through a parking orbit to its gravity turn, and propagates both over the terrain.

The low perilune, where the two meet, is raised until the engine's thrust is enough and the terrain is
cleared. `ParkingRoute` describes the route, and `ParkingSearch` finds the plans that are used here.

The route is the impulsive part, between the NRHO and the low perilune. The gravity turn is the powered
part, between that perilune and the site. A plan is the optimiser's candidate trajectory: the epoch, and
the states before and after any burn, at each of its nodes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, HOUR_S, MOON_RADIUS_KM
from perilune.errors import ComputationError, InputError
from perilune.orbits.clearance import TerrainClearance
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common import tables
from perilune.studies.common.ground import ground_distance_km
from perilune.studies.descent.clearances import TURN_MARGIN_KM, Clearances
from perilune.studies.descent.ground import LandingSite
from perilune.studies.descent.headings import HeadingCosts
from perilune.studies.descent.lander import FINE_TOLERANCE, moon_fixed_states
from perilune.studies.descent.low_orbits import inclination_deg
from perilune.studies.descent.parking_route import MAX_WAIT_S, SEARCH_DEGREE, ParkingRoute
from perilune.studies.descent.parking_search import RankedRoutes
from perilune.studies.descent.settings import SurfaceSettings
from perilune.studies.descent.throttled_turn import ThrottledTurn, throttled_turn
from perilune.targeting.optimiser import OptimisedPlans, optimise, polish, status_summary
from perilune.targeting.solution import Solution, propagate_plan

# The low perilune is at least this far above the site, since a turn from lower needs extreme thrust.
_MIN_HEIGHT_KM = 1.0
# The search tries no higher perilune above the site. That is about three times the Moon's whole relief.
_MAX_HEIGHT_KM = 60.0
# The low perilune stays this far below the parking orbit, since a nearly circular ellipse has no
# well-defined perilune.
_MIN_GAP_KM = 5.0
# The first height tried exceeds --clearance-km by this much, since the terrain is seldom level.
_FIRST_HEIGHT_MARGIN_KM = 1.0
# Each height tried is at least this multiple of the last. A smaller ratio would waste less Δv, but need
# more turns to be propagated.
_HEIGHT_RATIO = 1.08
# A perilune that is too low is raised by its shortfall in clearance plus this, to avoid a repeat.
_RAISE_MARGIN_KM = 0.1
# At most this many perilune heights are tried for one plan, since each repeats the targeting.
_MAX_RAISES = 12
# Unless the user gives the perilune, its typical turn may need at most this share of full thrust, which
# leaves a reserve for the real turn.
_MAX_THROTTLE = 0.99
# A perilune that needs more thrust is raised to need this share, which is lower so that the iteration
# ends.
_TARGET_THROTTLE = 0.98

# Offset targeting has converged when the turn ends within 0.2 m of the site, and lasts within 2 ms
# of what the route assumes.
_POSITION_TOLERANCE_KM = 2e-4
_DURATION_TOLERANCE_S = 2e-3
# It stops after this many iterations, and a miss of up to 20 m is then still accepted.
_MAX_ITERATIONS = 10
_MAX_MISS_KM = 100.0 * _POSITION_TOLERANCE_KM
# Moving the aim point can take a plan off its optimum, so it is re-optimised up to this many times.
_MAX_POLISHES = 3
# The work of re-optimising is about the revolutions in low orbit times the square of the gravity
# degree. Above this the plan is only corrected, to bound the run time.
_MAX_POLISH_WORK = 10_000.0

# Up to this many plans are propagated, in case the terrain makes the first costlier than estimated.
_MAX_PROPAGATED = 4
# A further plan is propagated only if it is expected to save at least this much.
_MIN_SAVING_M_S = 5.0
# After a missed burn, the coast is checked for this many half periods of the ellipse. A landing's
# passes apolune, and an ascent's passes its next perilune.
_MISSED_LANDING_HALF_PERIODS = 1.5
_MISSED_CIRCULARISATION_HALF_PERIODS = 2.5
# The parking orbit's state is sampled this long from a burn, to be on the parking orbit's side of it.
_BURN_OFFSET_S = 1e-3


def route_for(
    settings: SurfaceSettings,
    nrho: Trajectory,
    model: EphemerisModel,
    site: LandingSite,
    sign: int,
    workers: int | None,
) -> ParkingRoute:
    """The route of the settings, with a low perilune that is high enough for the engine's thrust.

    `sign` is 1 for a descent and -1 for an ascent. The terrain is not yet considered.
    """
    given_km = settings.perilune_altitude_km
    if given_km is not None and given_km < _MIN_HEIGHT_KM:
        raise InputError(
            f"a route through a parking orbit needs a perilune at least {_MIN_HEIGHT_KM:g} km above "
            "the site; raise --perilune-altitude-km, or leave it out"
        )
    route = ParkingRoute(
        nrho=nrho,
        model=model,
        sign=sign,
        site=site,
        altitude_km=settings.altitude_km,
        inclination_deg=settings.inclination_deg,
        wait_s=settings.wait_hours * HOUR_S,
        height_km=0.0,  # `_at_height` sets this and the next two
        turn_angle=0.0,
        turn_s=0.0,
        workers=workers,
    )
    height_km = given_km or settings.clearance_km + _FIRST_HEIGHT_MARGIN_KM
    while True:
        route, turn = _at_height(settings, route, height_km)
        throttle = turn.thrust_to_weight / settings.thrust_to_weight
        if throttle <= (1.0 if given_km else _MAX_THROTTLE):
            return route
        # The thrust that a turn needs falls about as the inverse square root of its height.
        height_km *= (throttle / _TARGET_THROTTLE) ** 2
        if given_km:
            raise InputError(
                f"with a perilune {given_km:g} km above the site, the gravity turn needs a "
                f"thrust-to-weight ratio of {turn.thrust_to_weight:.2f}; raise --thrust-to-weight, "
                f"or give a --perilune-altitude-km of {math.ceil(height_km)}"
            )


def headings_for(settings: SurfaceSettings, route: ParkingRoute) -> HeadingCosts:
    """The Δv of the gravity turn on each azimuth from the site, given the terrain on that azimuth.

    Perilune heights from the route's upwards are tried, unless the user has fixed the height.
    """
    heights_km = [route.height_km]
    margins_km = (0.0, 0.0)
    if settings.perilune_altitude_km is None:
        margins_km = TURN_MARGIN_KM, settings.clearance_km
        limit_km = min(_max_height_km(route), _MAX_HEIGHT_KM)
        while _HEIGHT_RATIO * heights_km[-1] < limit_km:
            heights_km.append(_HEIGHT_RATIO * heights_km[-1])
    turns = [(height_km, _at_height(settings, route, height_km)[1]) for height_km in heights_km]
    return HeadingCosts.of(route.site, turns, route.radius_km, margins_km)


def _max_height_km(route: ParkingRoute) -> float:
    """The highest perilune above the site that fits below the parking orbit."""
    return route.radius_km - _MIN_GAP_KM - route.site.radius_km


def _at_height(
    settings: SurfaceSettings, route: ParkingRoute, height_km: float
) -> tuple[ParkingRoute, ThrottledTurn]:
    """The route with its low perilune at this height above the site, and a typical turn from there.

    The typical turn is about a point-mass Moon, from a perilune on the J2000 z axis.
    """
    perilune_km = route.site.radius_km + height_km
    apolune_km = route.radius_km
    if perilune_km > apolune_km - _MIN_GAP_KM:
        remedy = (
            "lower --perilune-altitude-km"
            if settings.perilune_altitude_km
            else "--thrust-to-weight"
        )
        raise InputError(
            "the gravity turn needs a perilune at an altitude of "
            f"{perilune_km - MOON_RADIUS_KM:.4g} km, which is not at least {_MIN_GAP_KM:g} km "
            f"below the parking orbit; raise --altitude-km or {remedy}"
        )
    speed = math.sqrt(2.0 * GM_MOON_KM3_S2 * apolune_km / perilune_km / (perilune_km + apolune_km))
    state = np.array([0.0, 0.0, perilune_km, speed, 0.0, 0.0])
    forces = replace(route.model, degree=0)
    turn = throttled_turn(
        forces, settings.isp_s, route.nrho.start.tdb_s, state, route.site.radius_km, route.sign
    )
    angle = float(ground_distance_km(state, turn.surface_state)) / MOON_RADIUS_KM
    return replace(route, height_km=height_km, turn_angle=angle, turn_s=turn.duration_s), turn


@dataclass(frozen=True, eq=False)
class ParkingTrajectory:
    """A landing or an ascent through a parking orbit, propagated between the NRHO and the site."""

    route: ParkingRoute  # its `site` is the aim point, which is offset from the true site
    site: LandingSite  # the true site
    plan: OptimisedPlans
    transfer: Solution  # the plan's impulses and coasts, propagated
    turn: ThrottledTurn

    @classmethod
    def of(
        cls, settings: SurfaceSettings, route: ParkingRoute, ranked: RankedRoutes
    ) -> "ParkingTrajectory":
        """The cheapest of the ranked routes that meets its limits when propagated over the terrain.

        It is chosen in the search's gravity field, and then corrected in the route's if that is finer.
        If none meets its limits, the best is returned, and its `failure` or `warnings` say why.
        """
        best = cls._cheapest(settings, replace(route, model=route.search_model), ranked)
        if route.model == route.search_model:
            return best
        fine = replace(best.route, model=route.model)
        return cls._clearing_terrain(settings, fine, best.site, best.plan, fine.height_km)

    @classmethod
    def _cheapest(
        cls, settings: SurfaceSettings, route: ParkingRoute, ranked: RankedRoutes
    ) -> "ParkingTrajectory":
        candidates: list[ParkingTrajectory] = []
        errors: list[ComputationError] = []
        for row, expected_m_s in enumerate(ranked.total_m_s[:_MAX_PROPAGATED]):
            totals_m_s = [each.total_m_s for each in candidates if each._meets_limits(settings)]
            if min(totals_m_s, default=math.inf) < expected_m_s + _MIN_SAVING_M_S:
                continue
            plan = ranked.plans.take([row])
            height_km = float(ranked.height_km[row])
            try:
                candidates.append(
                    cls._clearing_terrain(settings, route, route.site, plan, height_km)
                )
            except ComputationError as error:
                errors.append(error)
        if not candidates:
            raise errors[0]
        return min(
            candidates,
            key=lambda each: (
                each.failure(settings) is not None,
                not each._meets_limits(settings),
                each.total_m_s,
            ),
        )

    @classmethod
    def _clearing_terrain(
        cls,
        settings: SurfaceSettings,
        route: ParkingRoute,
        site: LandingSite,
        plan: OptimisedPlans,
        height_km: float,
    ) -> "ParkingTrajectory":
        """The trajectory with its low perilune raised from this height until it meets its limits.

        A height that the user gave is never raised.
        """
        for _ in range(_MAX_RAISES):
            raised = _at_height(settings, route, height_km)[0]
            plan = _retimed(route, plan, raised.turn_s - route.turn_s)
            trajectory = cls._offset_targeted(settings, raised, site, plan)
            route, plan = trajectory.route, trajectory.plan
            if settings.perilune_altitude_km or trajectory._meets_limits(settings):
                break
            shortfall_km = settings.clearance_km - trajectory.lowest_coast.clearance_km
            needed_km = max(height_km + shortfall_km + _RAISE_MARGIN_KM, _HEIGHT_RATIO * height_km)
            next_km = min(needed_km, _max_height_km(route))
            if next_km <= height_km or (shortfall_km > 0.0 and trajectory._is_lowest_when_parked):
                break
            height_km = next_km
        return trajectory

    @classmethod
    def _offset_targeted(
        cls, settings: SurfaceSettings, route: ParkingRoute, site: LandingSite, plan: OptimisedPlans
    ) -> "ParkingTrajectory":
        """Correct a plan until its propagated gravity turn ends on the site, by offset targeting.

        This is the fixed-point iteration a ← a - (r(a) - s), where s is the site, a is the aim point
        of the impulsive route, and r(a) is where the turn then meets the surface. The turn's assumed
        duration is updated too. The first move is by far the largest, so the plan is re-optimised
        only after it.
        """

        def turn_from(tdb_s: float, state: Floats) -> ThrottledTurn:
            return throttled_turn(
                route.model, settings.isp_s, tdb_s, state, site.radius_km, route.sign
            )

        polishes: list[OptimisedPlans] = []
        can_polish = route.model == route.search_model or (
            _low_revolutions(route, plan) * route.model.degree**2 <= _MAX_POLISH_WORK
        )
        node = route.low_node
        trajectory = None
        for iteration in range(_MAX_ITERATIONS):
            plan = optimise(route.problem, plan, iterations=0, tolerance=FINE_TOLERANCE)
            if iteration and can_polish and not plan.optimal[0]:
                if not polishes or (polishes[-1].optimal[0] and len(polishes) < _MAX_POLISHES):
                    plan = polish(route.problem, plan, route.workers)
                    polishes.append(plan)
                elif plan.feasible[0] and not polishes[-1].optimal[0]:
                    plan = replace(plan, stop_reason=polishes[-1].stop_reason)
            # Until the aim is good, the turn starts from the plan's node, to save a propagation.
            turn = turn_from(plan.times[0, node], plan.after[0, node])
            is_last = iteration == _MAX_ITERATIONS - 1
            if trajectory or is_last or (iteration and _is_on_site(route, site, turn)):
                transfer = propagate_plan(route.problem, plan)
                turn = turn_from(transfer.states[node].epoch.tdb_s, transfer.states[node].vector)
                trajectory = cls(route=route, site=site, plan=plan, transfer=transfer, turn=turn)
            miss_km = _miss_km(route, site, turn)
            longer_s = turn.duration_s - route.turn_s
            if trajectory and _is_on_site(route, site, turn):
                break
            aim_point = replace(route.site, up=unit(route.site.up - miss_km / site.radius_km))
            route = replace(route, site=aim_point, turn_s=turn.duration_s)
            plan = _retimed(route, plan, longer_s)
        if not (trajectory and plan.feasible[0]) or norm(miss_km) > _MAX_MISS_KM:
            remedy = "another date"
            if route.model != route.search_model:
                remedy = "fewer --wait-hours, a lower --degree or another date"
            raise ComputationError(
                f"the targeting of the gravity turn onto the site did not converge; try {remedy}"
            )
        return trajectory

    @property
    def total_m_s(self) -> float:
        return self.transfer.total_dv_m_s + self.turn.dv_m_s

    @property
    def lowest_coast(self) -> TerrainClearance:
        """The lowest unpowered point above the terrain, either as planned or after a missed burn."""
        coasts = self.clearances.coasting, self.clearances.missed_burn
        return min(coasts, key=lambda lowest: lowest.clearance_km)

    @property
    def _is_lowest_when_parked(self) -> bool:
        """Whether the lowest coast is in the parking orbit or beyond, where a higher perilune cannot help."""
        route = self.route
        lowest = self.clearances.coasting
        from_surface_s = route.sign * (self.turn.surface_tdb_s - lowest.tdb_s)
        return lowest is self.lowest_coast and from_surface_s > route.turn_s + route.half_ellipse_s

    def _meets_limits(self, settings: SurfaceSettings) -> bool:
        """Whether there is no failure and, unless the user fixed the perilune, every margin is kept."""
        if self.failure(settings):
            return False
        return bool(settings.perilune_altitude_km) or (
            self.clearances.has_margin and self.lowest_coast.clearance_km >= settings.clearance_km
        )

    @property
    def coasts(self) -> Trajectory:
        return self.transfer.trajectory

    @cached_property
    def path(self) -> Trajectory:
        """The coasts and the gravity turn, in time order."""
        coasts = self.coasts.segments
        turn = self.turn.arc.motion()
        segments = (*coasts, turn) if self.route.sign > 0 else (turn, *coasts)
        return replace(self.coasts, segments=segments)

    @cached_property
    def clearances(self) -> Clearances:
        route = self.route
        half_periods = (
            _MISSED_LANDING_HALF_PERIODS if route.sign > 0 else _MISSED_CIRCULARISATION_HALF_PERIODS
        )
        coast_s = half_periods * route.half_ellipse_s
        return Clearances.of(self.path, self.site, route.model, route.sign, coast_s)

    def summary(self) -> dict[str, Any]:
        route = self.route
        burns = tables.burn_records(route.problem, self.transfer)
        parking_start, parking_end = self.transfer.states[1], self.transfer.states[-2]
        # The parking orbit may change plane, so its inclination is given where it meets the NRHO leg.
        tdb_s = (parking_start if route.sign > 0 else parking_end).epoch.tdb_s
        parked = self.coasts.states(np.array([tdb_s + route.sign * _BURN_OFFSET_S]))
        leg_burns = ("departure", "insertion", "arrival")
        return {
            "burns": burns,
            "transfer_dv_m_s": sum(burn["dv_m_s"] for burn in burns if burn["name"] in leg_burns),
            "low_orbit_altitude_km": norm(parking_start.position_km) - MOON_RADIUS_KM,
            "low_orbit_inclination_deg": inclination_deg(route.model, np.array([tdb_s]), parked)[0],
            "low_orbit_hours": parking_end.epoch.seconds_since(parking_start.epoch) / HOUR_S,
            "perilune_altitude_km": route.height_km,
            "thrust_to_weight": self.turn.thrust_to_weight,
            **status_summary(self.transfer.stop_reason, self.transfer.kkt_residual),
        }

    def warnings(self, settings: SurfaceSettings) -> list[str]:
        warnings = self.clearances.warnings()
        lowest = self.lowest_coast
        if not self.clearances.impact and lowest.clearance_km < settings.clearance_km:
            warnings.append(
                f"A coast clears the terrain by {lowest.clearance_km:.2f} km at {lowest.coordinates_text}, "
                f"less than the {settings.clearance_km:g} km of --clearance-km; "
                f"{self._clearance_remedy(settings)}."
            )
        if self.route.max_wait_s < min(MAX_WAIT_S, settings.max_days * DAY_S):
            warnings.append(
                f"With gravity of degree {self.route.model.degree}, only waits of up to "
                f"{self.route.max_wait_s / HOUR_S:.0f} hours in the parking orbit are searched. A "
                f"longer one may be cheaper; --degree {SEARCH_DEGREE} searches up to "
                f"{MAX_WAIT_S / HOUR_S:.0f} hours."
            )
        return warnings

    def _clearance_remedy(self, settings: SurfaceSettings) -> str:
        if settings.perilune_altitude_km and not self._is_lowest_when_parked:
            return "raise --perilune-altitude-km, or leave it out"
        return "raise --altitude-km"

    def failure(self, settings: SurfaceSettings) -> str | None:
        """Why the trajectory cannot be flown, as a phrase for the user, or None if it can."""
        if self.transfer.failure:
            return f"when the optimised transfer is propagated, {self.transfer.failure}"
        if impact := self.clearances.impact:
            return f"the lander {impact.description}; {self._clearance_remedy(settings)}"
        if self.turn.thrust_to_weight > settings.thrust_to_weight:
            return (
                "the gravity turn needs a thrust-to-weight ratio of "
                f"{self.turn.thrust_to_weight:.2f}; raise --thrust-to-weight or "
                "--perilune-altitude-km"
            )
        return None


def _miss_km(route: ParkingRoute, site: LandingSite, turn: ThrottledTurn) -> Floats:
    """The vector from the site to the turn's end on the surface, in the Mean Earth frame."""
    end = moon_fixed_states(route.model, np.array(turn.surface_tdb_s), turn.surface_state)
    return end[:3] - site.position_km


def _is_on_site(route: ParkingRoute, site: LandingSite, turn: ThrottledTurn) -> bool:
    on_time = abs(turn.duration_s - route.turn_s) < _DURATION_TOLERANCE_S
    return on_time and bool(norm(_miss_km(route, site, turn)) < _POSITION_TOLERANCE_KM)


def _low_revolutions(route: ParkingRoute, plan: OptimisedPlans) -> float:
    """The revolutions that a plan spends in the parking orbit and on the ellipse below it."""
    epochs = plan.times[0, 1:] if route.sign > 0 else plan.times[0, :-1]
    return float(np.ptp(epochs)) / route.period_s


def _retimed(route: ParkingRoute, plan: OptimisedPlans, longer_s: float) -> OptimisedPlans:
    """The plan with its time limits moved for a gravity turn that lasts `longer_s` longer.

    The user's limits are on touchdown or lift-off, whereas the plan's are on the low perilune.
    """
    node = route.low_node
    shift_s = -route.sign * longer_s
    plan = plan.with_epoch_bounds(
        node, plan.earliest[:, node] + shift_s, plan.latest[:, node] + shift_s
    )
    return plan.with_flight_time(0.0, plan.flight_s[:, 1] - longer_s)
