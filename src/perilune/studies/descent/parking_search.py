"""A multi-start search for the cheapest route through a parking orbit, in three stages.

1. A grid of legs between the NRHO and the parking orbit is screened with conics.
2. The best distinct legs are optimised, with the site constrained to the parking orbit's plane.
3. The best of those are completed to the low perilune, and optimised as whole routes.

Every stage includes the Δv of the gravity turn that the terrain requires on the candidate's azimuth.

A route runs from the NRHO along a leg to the parking orbit, and then along an ellipse to a low perilune,
where the gravity turn to the site begins. An ascent is the reverse. A plan is the optimiser's candidate
trajectory: the epoch, and the states before and after any burn, at each of its nodes. Each row of
`EpochLimits` is a window of time, and the windows of one group compete for one best route. A leg's way
says whether it goes the short or the long way round the Moon.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.studies.descent.headings import HeadingCosts
from perilune.studies.descent.leg_grid import EpochLimits, LegStates, LegTimings
from perilune.studies.descent.low_orbits import circularising_m_s, inclination_deg
from perilune.studies.descent.parking_route import ParkingRoute
from perilune.studies.descent.transfer import INFEASIBLE_M_S, SAME_COST_M_S
from perilune.targeting.constraints import Altitude, Constraint, FlightPathAngle, Inclination
from perilune.targeting.optimiser import OptimisedPlans, optimise
from perilune.targeting.problem import Node, Plans, TargetingProblem
from perilune.targeting.sampling import CoarsePropagator, best_of_each, group_numbers

# For ranking, a plane change is assumed to cost this much until it has been optimised.
_PLANE_CHANGE_M_S = 200.0
# This small penalty breaks ties in favour of the shorter time in the parking orbit.
_LOITER_PENALTY_M_S_PER_DAY = 1.0
# A conic's error grows with its flight time, so conics compete only within the bins of these edges.
_FLIGHT_TIME_EDGES_S = DAY_S * np.array([0.5, 1.5, 3.0, 5.0])
# In each bin and direction, this many conics are propagated for each leg that will be optimised.
_CONICS_PER_START = 4
# Legs whose epochs on the NRHO share a bin of this width tend to one optimum, so only one is kept.
_EPOCH_BIN_S = 0.4 * DAY_S
# A leg whose estimated total is more than this multiple of the best is not worth completing.
_MAX_COST_RATIO = 1.04
# The search only ranks candidates, and the winner is converged later. It therefore uses few
# iterations, a coarse optimality tolerance for the legs, and a loose tolerance of the integrator.
_LEG_ITERATIONS = 25
_ROUTE_ITERATIONS = 40
_LEG_PRECISION = 1e-3
_INTEGRATOR_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class RankedRoutes:
    """The feasible routes of a search, sorted by group and then by increasing cost."""

    plans: OptimisedPlans
    group: Ints  # the group of the window in which each route was found
    total_m_s: Floats  # including the gravity turn that the terrain is expected to require
    height_km: Floats  # of the low perilune above the site, for that turn


@dataclass(frozen=True, eq=False)
class _SiteInPlane(Constraint):
    """The constraint that the orbit's plane contains the site at touchdown or lift-off.

    That epoch differs between plans, so `loiter_s` and `perilune_span` have a row for each plan.
    """

    route: ParkingRoute
    loiter_s: Floats
    perilune_span: Floats

    @property
    def _name(self) -> str:
        return "the site"

    @property
    def _scale(self) -> float:
        return 1.0

    def _of_plans(self, plans: Ints) -> "_SiteInPlane":
        return replace(self, loiter_s=self.loiter_s[plans], perilune_span=self.perilune_span[plans])

    def perilune_tdb_s(self, parking_tdb_s: Floats) -> Floats:
        """The expected epoch of the low perilune, given that of the leg's end in the parking orbit."""
        lag_s = self.route.sign * (self.route.lag_s + self.loiter_s)
        return np.clip(parking_tdb_s + lag_s, *self.perilune_span.T)

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        return dot(self.route.site_direction(self.perilune_tdb_s(times)), _normals(states))


@dataclass(frozen=True, eq=False)
class ParkingSearch:
    """The search for one kind of route, in every window of `limits` at once."""

    route: ParkingRoute
    headings: HeadingCosts
    limits: EpochLimits
    starts: int  # how many legs of each group are optimised
    finalists: int  # how many of those are completed

    def run(self) -> RankedRoutes:
        route = self.route
        legs, leg_plans = self._optimised_legs(*self._screened_legs())
        guesses, origins = self._completed(legs, leg_plans)
        solved = optimise(
            replace(route.problem, model=route.search_model),
            guesses,
            iterations=_ROUTE_ITERATIONS,
            tolerance=_INTEGRATOR_TOLERANCE,
            workers=route.workers,
        )
        azimuths = self._azimuths(solved.times[:, route.low_node], solved.after[:, route.low_node])
        totals_m_s = solved.dv_m_s.sum(axis=1) + self.headings.cost_m_s[azimuths]
        scores = totals_m_s + self._loiter_penalty_m_s(legs)[origins]
        groups = self.limits.group[legs.window[origins]]
        rows = best_of_each(groups, np.where(solved.feasible, scores, np.inf), len(solved))
        return RankedRoutes(
            plans=solved.take(rows),
            group=groups[rows],
            total_m_s=totals_m_s[rows],
            height_km=self.headings.height_km[azimuths][rows],
        )

    def _azimuths(self, perilune_tdb_s: Floats, states: Floats) -> Ints:
        return self.headings.azimuth_indices(perilune_tdb_s, _normals(states), self.route.sign)

    def _loiter_penalty_m_s(self, legs: LegTimings) -> Floats:
        return _LOITER_PENALTY_M_S_PER_DAY * legs.loiter_s(self.route.lag_s) / DAY_S

    def _turn_and_loiter_m_s(self, legs: LegTimings, at_parking: Floats) -> Floats:
        """The part of a leg's score that is not its own two burns."""
        turn_m_s = self.headings.cost_m_s[self._azimuths(legs.perilune_tdb_s, at_parking)]
        return turn_m_s + self._loiter_penalty_m_s(legs)

    def _scores(self, legs: LegTimings, states: LegStates) -> Floats:
        """Each route's estimated Δv, in m/s, including that to remove its miss and inclination error."""
        route = self.route
        burns_km_s = norm(states.at_nrho[:, 3:] - route.nrho.states(legs.nrho_tdb_s)[:, 3:])
        corrections_km_s = states.miss_km / legs.flight_s
        scores = 1e3 * (burns_km_s + corrections_km_s) + circularising_m_s(states.at_parking)
        if route.inclination_deg is not None:
            leg_deg = inclination_deg(route.model, legs.parking_tdb_s, states.at_parking)
            speed_m_s = 1e3 * math.sqrt(GM_MOON_KM3_S2 / route.radius_km)
            scores += speed_m_s * np.radians(np.abs(leg_deg - route.inclination_deg))
        scores = scores + self._turn_and_loiter_m_s(legs, states.at_parking)
        return np.nan_to_num(scores, nan=np.inf)

    def _screened_legs(self) -> tuple[LegTimings, LegStates]:
        """Stage 1: the cheapest legs of the grid, no two with similar epoch, flight time and way."""
        route = self.route
        max_loiter_s = route.max_wait_s - route.wait_s
        legs = LegTimings.grid(route.nrho, self.limits, route.sign, route.lag_s, max_loiter_s)
        sites = route.site_direction(legs.perilune_tdb_s)
        positions = route.nrho.states(legs.nrho_tdb_s)[:, :3]
        states = LegStates.conics(legs, positions, sites, route.radius_km, route.sign)
        groups = self.limits.group[legs.window]
        flight_bins = np.digitize(legs.flight_s, _FLIGHT_TIME_EDGES_S)
        # Each combination of group, flight time bin and way gets its own number.
        pools = 2 * (groups * (len(_FLIGHT_TIME_EDGES_S) + 1) + flight_bins) + (legs.way > 0.0)
        rows = best_of_each(pools, self._scores(legs, states), _CONICS_PER_START * self.starts)
        legs, states, groups = legs.take(rows), states.take(rows), groups[rows]
        if not rows.size:
            return legs, states
        shoot = CoarsePropagator(route.model, route.workers)
        states = states.offset_targeted(legs, sites[rows], route.sign, shoot)
        scores = self._scores(legs, states)
        similar = group_numbers(
            groups, legs.way, flight_bins[rows], legs.nrho_tdb_s // _EPOCH_BIN_S
        )
        rows = best_of_each(similar, scores)
        rows = rows[best_of_each(groups[rows], scores[rows], self.starts)]
        return legs.take(rows), states.take(rows)

    def _optimised_legs(self, legs: LegTimings, states: LegStates) -> tuple[LegTimings, Plans]:
        """Stage 2: the finalists of each group, with their optimised epochs and plans."""
        route = self.route
        limits = self.limits.take(legs.window)
        plans = route.plans_from(
            [
                (legs.nrho_tdb_s, route.nrho.states(legs.nrho_tdb_s), states.at_nrho),
                (legs.parking_tdb_s, states.at_parking, states.at_parking),
            ]
        )
        if not len(plans):
            return legs, plans
        # A leg keeps the loiter of its grid point, except in an ascent. There the lift-off is fixed, so
        # the loiter follows from the leg's epoch.
        loiter_s = legs.loiter_s(route.lag_s) * (np.ptp(limits.perilune_span, axis=1) > 0.0)
        in_plane = _SiteInPlane(
            0.0, route=route, loiter_s=loiter_s, perilune_span=limits.perilune_span
        )
        plans = self._with_time_limits(plans, limits, loiter_s)
        solved = self._solved_legs(plans, in_plane)
        if route.inclination_deg is not None:
            # The inclination is met either by a later plane change or by the leg itself.
            with_plane_change = replace(solved, cost_m_s=solved.cost_m_s + _PLANE_CHANGE_M_S)
            inclined = self._solved_legs(plans, in_plane, Inclination(route.inclination_deg))
            solved = OptimisedPlans.join([with_plane_change, inclined])
            twice = np.tile(np.arange(len(plans)), 2)
            legs, in_plane = legs.take(twice), in_plane._of_plans(twice)
        legs = replace(
            legs,
            nrho_tdb_s=solved.times[:, route.nrho_node],
            parking_tdb_s=solved.times[:, route.low_node],
            perilune_tdb_s=in_plane.perilune_tdb_s(solved.times[:, route.low_node]),
        )
        groups = self.limits.group[legs.window]
        scores = solved.cost_m_s + self._turn_and_loiter_m_s(legs, solved.after[:, route.low_node])
        cost_classes = np.round(np.minimum(solved.cost_m_s, INFEASIBLE_M_S) / SAME_COST_M_S)
        rows = best_of_each(group_numbers(groups, cost_classes), scores)
        rows = rows[best_of_each(groups[rows], scores[rows], self.finalists)]
        if route.inclination_deg is None:  # Otherwise the scores are too rough to prune by.
            best_of_group = rows[np.searchsorted(groups[rows], groups[rows])]
            rows = rows[scores[rows] <= _MAX_COST_RATIO * scores[best_of_group]]
        return legs.take(rows), solved.take(rows)

    def _with_time_limits(self, plans: Plans, limits: EpochLimits, loiter_s: Floats) -> Plans:
        """The legs with the route's time limits, assuming the mean phasing in the parking orbit."""
        route = self.route
        lag_s = route.lag_s + loiter_s
        max_lag_s = route.lag_s + route.max_wait_s - route.wait_s
        first_perilune, last_perilune = limits.perilune_span.T
        earliest, latest = limits.nrho_span.T
        if route.sign > 0:
            earliest = np.maximum(earliest, first_perilune - limits.max_duration_s)
            parking_span = first_perilune - max_lag_s, last_perilune - lag_s
        else:
            latest = np.minimum(latest, last_perilune + limits.max_duration_s)
            parking_span = first_perilune + lag_s, last_perilune + max_lag_s
        plans = plans.with_epoch_bounds(route.nrho_node, earliest, latest)
        plans = plans.with_epoch_bounds(route.low_node, *parking_span)
        return plans.with_flight_time(0.0, limits.max_duration_s - lag_s)

    def _solved_legs(self, plans: Plans, *plane: Constraint) -> OptimisedPlans:
        """The legs optimised about a point-mass Moon, with these constraints on their plane."""
        route = self.route
        parking = Node(
            constraints=[Altitude(route.altitude_km), FlightPathAngle(0.0), *plane],
            cost=lambda _, states: circularising_m_s(states),
        )
        nodes = [route.problem.nodes[route.nrho_node], parking][:: route.sign]
        model = replace(route.model, degree=0, planets=False)
        return optimise(
            TargetingProblem(nodes, model, {"moon": route.altitude_km / 2.0}),
            plans,
            iterations=_LEG_ITERATIONS,
            precision=_LEG_PRECISION,
            tolerance=_INTEGRATOR_TOLERANCE,
            workers=route.workers,
        )

    def _completed(self, legs: LegTimings, leg_plans: Plans) -> tuple[Plans, Ints]:
        """Guesses of whole routes for stage 3, with their time limits, and the index of each one's leg."""
        route = self.route
        plans, origins = route.completed(leg_plans, legs.perilune_tdb_s)
        limits = self.limits.take(legs.window[origins])
        plans = plans.with_epoch_bounds(route.nrho_node, *limits.nrho_span.T)
        plans = plans.with_epoch_bounds(route.low_node, *limits.perilune_span.T)
        return plans.with_flight_time(0.0, limits.max_duration_s), origins


def _normals(states: Floats) -> Floats:
    return unit(cross(states[:, :3], states[:, 3:]))
