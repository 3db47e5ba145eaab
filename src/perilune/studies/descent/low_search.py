"""The search for the cheapest route through a low orbit, in three stages.

A grid of legs between the NRHO and the circular orbit is screened. The best of each kind are optimised
with the plane of the circle held over the site. The best of those get the way round the circle and
down, and are optimised whole. Every stage counts what the terrain costs on the candidate's heading.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.studies.descent.headings import Headings
from perilune.studies.descent.leg_grid import Arcs, Legs, Windows
from perilune.studies.descent.low_orbits import circularising_m_s, inclination_deg
from perilune.studies.descent.low_route import LowRoute
from perilune.targeting.constraints import Altitude, Constraint, FlightPathAngle, Inclination
from perilune.targeting.optimiser import Solved, optimise
from perilune.targeting.problem import Node, Plans, Problem
from perilune.targeting.shots import Shooter, best_of_each, labels

_PLANE_CHANGE_M_S = 200.0  # what one is taken to cost, before it is known
_LOITER_M_S_A_DAY = 1.0  # breaks ties in favour of the shorter stay in the low orbit
# The conics' error grows with the flight time, so they compete only within these classes of it.
_FLIGHT_CLASSES_S = DAY_S * np.array([0.5, 1.5, 3.0, 5.0])
_CONICS_A_START = 4  # are propagated, in each class and direction
_SAME_EPOCH_S = 0.4 * DAY_S  # starts that are closer on the NRHO tend to one optimum
_SAME_COST_M_S = 0.5  # optimised legs that differ by less are one and the same
_HOPELESS = 1.04  # a leg whose route costs this many times the best one's is not completed


@dataclass(frozen=True, eq=False)
class Found:
    """Feasible plans, by group and then by rising cost."""

    plans: Solved
    group: Ints
    total_m_s: Floats  # with the gravity turn that the terrain is expected to need
    height_km: Floats  # of the low perilune for that turn


@dataclass(frozen=True, eq=False)
class _OverTheSite(Constraint):
    """The plane holds the site when the lander is there, which differs from plan to plan."""

    route: LowRoute
    loiter_s: Floats
    low_span: Floats

    @property
    def _name(self) -> str:
        return "the site"

    @property
    def _scale(self) -> float:
        return 1.0

    def _of_plans(self, plans: Ints) -> "_OverTheSite":
        return replace(self, loiter_s=self.loiter_s[plans], low_span=self.low_span[plans])

    def low_tdb_s(self, circle_tdb_s: Floats) -> Floats:
        lag_s = self.route.sign * (self.route.lag_s + self.loiter_s)
        return np.clip(circle_tdb_s + lag_s, *self.low_span.T)

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        return dot(self.route.site_at(self.low_tdb_s(times)), _normals(states))


@dataclass(frozen=True, eq=False)
class LowSearch:
    route: LowRoute
    headings: Headings
    windows: Windows
    starts: int  # legs of each group that are optimised
    finalists: int  # of those, that are completed

    def run(self) -> Found:
        route = self.route
        legs, plans = self._optimised(*self._screened())
        plans, origins = self._completed(legs, plans)
        problem = replace(route.problem, model=route.search_model)
        solved = optimise(problem, plans, iterations=40, tolerance=1e-9, workers=route.workers)
        low = -1 if route.sign > 0 else 0
        azimuths = self._azimuths(solved.times[:, low], solved.after[:, low])
        totals_m_s = solved.dv_m_s.sum(axis=1) + self.headings.cost_m_s[azimuths]
        scores = totals_m_s + _LOITER_M_S_A_DAY * legs.loiter_s(route.lag_s)[origins] / DAY_S
        groups = self.windows.group[legs.window[origins]]
        rows = best_of_each(groups, np.where(solved.feasible, scores, np.inf), len(solved))
        heights_km = self.headings.height_km[azimuths]
        return Found(solved.take(rows), groups[rows], totals_m_s[rows], heights_km[rows])

    def _azimuths(self, low_tdb_s: Floats, states: Floats) -> Ints:
        return self.headings.rows(low_tdb_s, _normals(states), self.route.sign)

    def _other_costs_m_s(self, legs: Legs, inner: Floats) -> Floats:
        """All but those of the leg's own burns."""
        turn_m_s = self.headings.cost_m_s[self._azimuths(legs.low_tdb_s, inner)]
        return turn_m_s + _LOITER_M_S_A_DAY * legs.loiter_s(self.route.lag_s) / DAY_S

    def _scores(self, legs: Legs, arcs: Arcs) -> Floats:
        route = self.route
        burns_km_s = norm(arcs.outer[:, 3:] - route.orbit.states(legs.orbit_tdb_s)[:, 3:])
        scores = 1e3 * (burns_km_s + arcs.miss_km / legs.flight_s) + circularising_m_s(arcs.inner)
        if route.inclination_deg is not None:
            own_deg = inclination_deg(route.model, legs.circle_tdb_s, arcs.inner)
            speed_m_s = 1e3 * math.sqrt(GM_MOON_KM3_S2 / route.radius_km)
            scores += speed_m_s * np.radians(np.abs(own_deg - route.inclination_deg))
        return np.nan_to_num(scores + self._other_costs_m_s(legs, arcs.inner), nan=np.inf)

    def _screened(self) -> tuple[Legs, Arcs]:
        """The cheapest of the grid, no two of a kind."""
        route, sign = self.route, self.route.sign
        most_loiter_s = route.longest_wait_s - route.wait_s
        legs = Legs.grid(route.orbit, self.windows, sign, route.lag_s, most_loiter_s)
        sites = route.site_at(legs.low_tdb_s)
        positions = route.orbit.states(legs.orbit_tdb_s)[:, :3]
        arcs = Arcs.conics(legs, positions, sites, route.radius_km, sign)
        groups = self.windows.group[legs.window]
        classes = np.digitize(legs.flight_s, _FLIGHT_CLASSES_S)
        rivals = 2 * (groups * (len(_FLIGHT_CLASSES_S) + 1) + classes) + (legs.way > 0.0)
        rows = best_of_each(rivals, self._scores(legs, arcs), _CONICS_A_START * self.starts)
        legs, arcs, groups = legs.take(rows), arcs.take(rows), groups[rows]
        if not rows.size:
            return legs, arcs
        arcs = arcs.aimed(legs, sites[rows], sign, Shooter(route.model, route.workers))
        scores = self._scores(legs, arcs)
        kinds = labels(groups, legs.way, classes[rows], legs.orbit_tdb_s // _SAME_EPOCH_S)
        rows = best_of_each(kinds, scores)
        rows = rows[best_of_each(groups[rows], scores[rows], self.starts)]
        return legs.take(rows), arcs.take(rows)

    def _optimised(self, legs: Legs, arcs: Arcs) -> tuple[Legs, Plans]:
        """The finalists of each group, with the epochs that the optimiser gave them."""
        route, windows = self.route, self.windows.take(legs.window)
        outer, inner = (0, -1)[:: route.sign]
        on_orbit = route.orbit.states(legs.orbit_tdb_s)
        plans = route.ordered(
            [(legs.orbit_tdb_s, on_orbit, arcs.outer), (legs.circle_tdb_s, arcs.inner, arcs.inner)]
        )
        if not len(plans):
            return legs, plans
        # An ascent's lift-off is fixed, so its loiter follows from the departure.
        loiter_s = legs.loiter_s(route.lag_s) * (np.ptp(windows.low_span, axis=1) > 0.0)
        plane = _OverTheSite(0.0, route, loiter_s, windows.low_span)
        plans = self._limited_legs(plans, windows, loiter_s)
        solved = self._solved_legs(plans, plane)
        if route.inclination_deg is not None:  # that may be met on the leg, or by a change of plane
            tilted = self._solved_legs(plans, plane, Inclination(route.inclination_deg))
            turned = replace(solved, cost_m_s=solved.cost_m_s + _PLANE_CHANGE_M_S)
            solved, twice = Solved.join([turned, tilted]), np.tile(np.arange(len(plans)), 2)
            legs, plane = legs.take(twice), plane._of_plans(twice)
        legs = replace(
            legs,
            orbit_tdb_s=solved.times[:, outer],
            circle_tdb_s=solved.times[:, inner],
            low_tdb_s=plane.low_tdb_s(solved.times[:, inner]),
        )
        groups = self.windows.group[legs.window]
        scores = solved.cost_m_s + self._other_costs_m_s(legs, solved.after[:, inner])
        kinds = labels(groups, np.round(np.minimum(solved.cost_m_s, 1e9) / _SAME_COST_M_S))
        rows = best_of_each(kinds, scores)
        rows = rows[best_of_each(groups[rows], scores[rows], self.finalists)]
        if route.inclination_deg is None:
            leaders = rows[np.searchsorted(groups[rows], groups[rows])]
            rows = rows[scores[rows] <= _HOPELESS * scores[leaders]]
        return legs.take(rows), solved.take(rows)

    def _limited_legs(self, plans: Plans, windows: Windows, loiter_s: Floats) -> Plans:
        """The way round the circle is not known yet, so it is taken to be its mean."""
        route, (outer, inner) = self.route, (0, -1)[:: self.route.sign]
        lag_s, first, last = route.lag_s + loiter_s, *windows.low_span.T
        longest_loiter_s = route.lag_s + route.longest_wait_s - route.wait_s
        earliest, latest = windows.orbit_span.T
        if route.sign > 0:
            earliest = np.maximum(earliest, first - windows.longest_s)
            circle_span = first - longest_loiter_s, last - lag_s
        else:
            latest = np.minimum(latest, last + windows.longest_s)
            circle_span = first + lag_s, last + longest_loiter_s
        plans = plans.within(outer, earliest, latest).within(inner, *circle_span)
        return plans.lasting(0.0, windows.longest_s - lag_s)

    def _solved_legs(self, plans: Plans, *plane: Constraint) -> Solved:
        route = self.route
        circle = Node(
            constraints=[Altitude(route.altitude_km), FlightPathAngle(0.0), *plane],
            cost=lambda _, states: circularising_m_s(states),
        )
        outer = route.problem.nodes[0 if route.sign > 0 else -1]
        model = replace(route.model, degree=0, planets=False)
        problem = Problem([outer, circle][:: route.sign], model, {"moon": route.altitude_km / 2.0})
        return optimise(
            problem, plans, iterations=25, precision=1e-3, tolerance=1e-9, workers=route.workers
        )

    def _completed(self, legs: Legs, plans: Plans) -> tuple[Plans, Ints]:
        """Guesses of the whole route, and the leg that each comes from."""
        whole, origins = self.route.completed(plans, legs.low_tdb_s)
        windows, (outer, inner) = (
            self.windows.take(legs.window[origins]),
            (0, -1)[:: self.route.sign],
        )
        whole = whole.within(outer, *windows.orbit_span.T).within(inner, *windows.low_span.T)
        return whole.lasting(0.0, windows.longest_s), origins


def _normals(states: Floats) -> Floats:
    return unit(cross(states[:, :3], states[:, 3:]))
