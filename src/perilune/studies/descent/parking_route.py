"""The targeting problem of the impulsive route between the NRHO and a site, through a parking orbit.

A descent departs from the NRHO, inserts into the circular parking orbit, may change plane, and lowers
its perilune. The gravity turn ignites at that low perilune, half an ellipse later. An ascent is the same
sequence in reverse. The turn itself is not part of the problem: it enters as a fixed central angle and
duration between the low perilune and the site.

A leg is the part of the route between the NRHO and the parking orbit. A plan is the optimiser's candidate
trajectory: the epoch, and the states before and after any burn, at each of its nodes. Epochs are TDB
seconds, and states are Moon-centred J2000 in km and km/s.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S, MOON_RADIUS_KM
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.propagation.trajectory import Trajectory
from perilune.studies.descent.ground import LandingSite
from perilune.targeting.constraints import (
    Altitude,
    Condition,
    Constraint,
    FlightPathAngle,
    Inclination,
    SemiMajorAxis,
)
from perilune.targeting.problem import SHORTEST_COAST_S, Node, Plans, TargetingProblem

# The longest time in the parking orbit that is searched. It is also the largest --wait-hours.
MAX_WAIT_S = 168.0 * HOUR_S
# The search truncates the gravity field at this degree, for speed. Only the final correction goes higher.
SEARCH_DEGREE = 8

# The targeter limits the integration steps of a coast, and a low orbit needs more as the degree rises.
# Above this degree, the longest wait is therefore shortened in inverse proportion to the degree.
_FULL_WAIT_DEGREE = 14
# The coast between the parking orbit and the low perilune must last within these multiples of half
# its Keplerian period, which keeps the optimiser on the same revolution.
_MIN_HALF_ELLIPSE = 0.7
_MAX_HALF_ELLIPSE = 1.3
# Every coast must stay above the site's radius by this fraction of the low perilune's height above it.
_FLOOR_FRACTION = 0.5
# A guessed wait may be too short by this many revolutions, since the optimiser can move the leg's
# perilune around the parking orbit to make up for it.
_MAX_SHORTFALL_REVOLUTIONS = 0.2
# The next pass over the site is tried too, if the earlier one is this many revolutions early.
_EARLY_PASS_REVOLUTIONS = 0.3

# One node of a batch of plans: its epochs, and its states on the NRHO's side and on the site's side
# of its burn.
_NodeGuess = tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class ParkingRoute:
    """The geometry of a route. The plans of its `problem` have their nodes in time order."""

    nrho: Trajectory
    model: EphemerisModel
    sign: int  # 1 for a descent, and -1 for an ascent
    site: LandingSite  # or an aim point near it, offset to cancel the miss of the propagated turn
    altitude_km: float  # of the parking orbit
    inclination_deg: float | None  # of the parking orbit, if it is constrained
    wait_s: float  # the minimum time in the parking orbit
    height_km: float  # of the low perilune, above the site
    turn_angle: float  # the central angle between the low perilune and the site, in rad
    turn_s: float  # the duration of the gravity turn
    workers: int | None

    @property
    def search_model(self) -> EphemerisModel:
        return replace(self.model, degree=min(self.model.degree, SEARCH_DEGREE))

    @property
    def max_wait_s(self) -> float:
        """The longest time in the parking orbit that is searched in this gravity field."""
        fraction = _FULL_WAIT_DEGREE / max(self.model.degree, _FULL_WAIT_DEGREE)
        return max(fraction * MAX_WAIT_S, self.wait_s)

    @property
    def radius_km(self) -> float:
        """The radius of the parking orbit."""
        return MOON_RADIUS_KM + self.altitude_km

    @property
    def period_s(self) -> float:
        """The period of the parking orbit."""
        return math.tau * math.sqrt(self.radius_km**3 / GM)

    @property
    def half_ellipse_s(self) -> float:
        """The Keplerian coast time between the parking orbit and the low perilune."""
        axis_km = (self.radius_km + self.site.radius_km + self.height_km) / 2.0
        return math.pi * math.sqrt(axis_km**3 / GM)

    @property
    def lag_s(self) -> float:
        """The mean time between the NRHO leg's burn in the parking orbit and the low perilune.

        It includes the minimum wait and half a revolution of phasing, but no further loiter.
        """
        return self._min_wait_s + self.period_s / 2.0 + self.half_ellipse_s

    @property
    def nrho_node(self) -> int:
        """The index of a plan's node on the NRHO."""
        return 0 if self.sign > 0 else -1

    @property
    def low_node(self) -> int:
        """The index of a plan's node at the other end: the low perilune, or a leg's parking orbit."""
        return -1 if self.sign > 0 else 0

    @property
    def _has_plane_change(self) -> bool:
        return self.wait_s > 0.0 or self.inclination_deg is not None

    @property
    def _min_wait_s(self) -> float:
        """The shortest time in the parking orbit. A plane change adds a quarter of a revolution."""
        plane_change_s = self._has_plane_change * self.period_s / 4.0
        return max(self.wait_s, 2.0 * SHORTEST_COAST_S) + plane_change_s

    @cached_property
    def problem(self) -> TargetingProblem:
        """The targeting problem, which minimises the sum of the impulses and the low perilune's speed."""
        descending = self.sign > 0
        half_ellipse_days = (
            _MIN_HALF_ELLIPSE * self.half_ellipse_s / DAY_S,
            _MAX_HALF_ELLIPSE * self.half_ellipse_s / DAY_S,
        )
        wait_days = (self.wait_s / DAY_S, math.inf)
        stays_circular: list[Constraint] = [FlightPathAngle(0.0), SemiMajorAxis(self.radius_km)]
        circular = [Altitude(self.altitude_km), *stays_circular]
        inclined: list[Constraint] = []
        if self.inclination_deg is not None:
            inclined.append(Inclination(self.inclination_deg, before=not descending))
        low_perilune = [
            Altitude(self.site.elevation_km + self.height_km),
            FlightPathAngle(0.0),
            Condition(0.0, self._site_residuals, name="the site"),
        ]
        plane_changes = []
        if self._has_plane_change:
            plane_changes.append(Node(burn=True, constraints=stays_circular, name="plane change"))
        if descending:
            nodes = [
                Node(burn=True, leaves=self.nrho, name="departure"),
                Node(burn=True, constraints=circular + inclined, name="insertion"),
                *(replace(node, coast_days=wait_days) for node in plane_changes),
                Node(burn=True, name="descent orbit"),
                Node(
                    constraints=low_perilune,
                    coast_days=half_ellipse_days,
                    cost=_speed_m_s,
                    name="ignition",
                ),
            ]
        else:
            nodes = [
                Node(constraints=low_perilune, cost=_speed_m_s, name="burnout"),
                Node(
                    burn=True,
                    constraints=circular,
                    coast_days=half_ellipse_days,
                    name="circularisation",
                ),
                *plane_changes,
                Node(burn=True, constraints=inclined, coast_days=wait_days, name="departure"),
                Node(burn=True, joins=self.nrho, name="arrival"),
            ]
        floor_km = self.site.elevation_km + _FLOOR_FRACTION * self.height_km
        return TargetingProblem(nodes, self.model, {"moon": floor_km})

    def plans_from(self, nodes: list[_NodeGuess]) -> Plans:
        """Plans in time order, from nodes that are listed from the NRHO towards the site."""
        times, nrho_side, site_side = (
            np.stack(part, axis=1) for part in zip(*nodes[:: self.sign], strict=True)
        )
        return Plans.of(times, *(nrho_side, site_side)[:: self.sign])

    def site_direction(self, perilune_tdb_s: Floats) -> Floats:
        """The site's J2000 direction at touchdown or lift-off, given the low perilune's epochs."""
        return self.site.up_j2000(perilune_tdb_s + self.sign * self.turn_s)

    def _site_residuals(self, times: Floats, states: Floats) -> Floats:
        """The cross-range and downrange errors (n, 2) of turns from these perilunes, in rad."""
        site = self.site_direction(times)
        normal = unit(cross(states[:, :3], states[:, 3:]))
        up = unit(states[:, :3])
        downrange = np.arctan2(dot(cross(up, site), normal), dot(up, site))
        return np.column_stack([dot(site, normal), downrange - self.sign * self.turn_angle])

    def completed(self, legs: Plans, perilune_tdb_s: Floats) -> tuple[Plans, Ints]:
        """Keplerian guesses of whole routes from two-node NRHO legs, and their legs' indices.

        The parking orbit passes over the site once per revolution, so a leg gives up to two routes:
        the passes before and after its intended epoch of the low perilune, `perilune_tdb_s`.
        """
        period_s = self.period_s
        mean_motion = math.tau / period_s
        entry = legs.after[:, self.low_node]
        up = unit(entry[:, :3])
        forward = self.sign * unit(entry[:, 3:])  # in the direction from the NRHO towards the site
        site = self.site_direction(perilune_tdb_s)
        # The parking orbit meets the ellipse opposite the low perilune, this far round from the leg.
        angle = np.arctan2(dot(site, forward), dot(site, up)) - self.turn_angle - math.pi
        intended_s = self.sign * (perilune_tdb_s - legs.times[:, self.low_node])
        intended_s = intended_s - self.half_ellipse_s
        shorter_s = intended_s - (intended_s - angle / mean_motion) % period_s
        try_shorter = shorter_s > self._min_wait_s - _MAX_SHORTFALL_REVOLUTIONS * period_s
        try_longer = ~try_shorter | (intended_s - shorter_s > _EARLY_PASS_REVOLUTIONS * period_s)
        rows = np.append(np.flatnonzero(try_shorter), np.flatnonzero(try_longer))
        waits_s = np.append(shorter_s[try_shorter], shorter_s[try_longer] + period_s)
        waits_s = np.maximum(waits_s, self._min_wait_s)
        legs, up, forward = legs.take(rows), up[rows], forward[rows]

        def apsis_state(phase_s: Floats, radius_km: float, opposite_km: float) -> Floats:
            """The state at an apsis, where the parking orbit would be `phase_s` from the leg."""
            cos = np.cos(mean_motion * phase_s)[:, None]
            sin = np.sin(mean_motion * phase_s)[:, None]
            speed = math.sqrt(2.0 * GM * opposite_km / radius_km / (radius_km + opposite_km))
            position = radius_km * (cos * up + sin * forward)
            return np.hstack([position, self.sign * speed * (cos * forward - sin * up)])

        parking_km = self.radius_km
        perilune_km = self.site.radius_km + self.height_km

        def circular_state(phase_s: Floats) -> Floats:
            return apsis_state(phase_s, parking_km, parking_km)

        if self.sign > 0:
            entry_tdb_s = legs.times[:, self.low_node]
        else:  # An ascent's burnout is fixed, so the epoch of the leg's burn is moved instead.
            entry_tdb_s = perilune_tdb_s[rows] + self.half_ellipse_s + waits_s
        sides = (legs.before[:, self.nrho_node], legs.after[:, self.nrho_node])[:: self.sign]
        nodes: list[_NodeGuess] = [
            (legs.times[:, self.nrho_node], *sides),
            (entry_tdb_s, legs.after[:, self.low_node], circular_state(0.0 * waits_s)),
        ]
        if self._has_plane_change:
            plane_change_s = waits_s - period_s / 4.0
            state = circular_state(plane_change_s)
            nodes.append((entry_tdb_s + self.sign * plane_change_s, state, state))
        apolune = apsis_state(waits_s, parking_km, perilune_km)
        perilune = apsis_state(waits_s + period_s / 2.0, perilune_km, parking_km)
        nodes += [
            (entry_tdb_s + self.sign * waits_s, circular_state(waits_s), apolune),
            (entry_tdb_s + self.sign * (waits_s + self.half_ellipse_s), perilune, perilune),
        ]
        return self.plans_from(nodes), rows


def _speed_m_s(_: Floats, states: Floats) -> Floats:
    """The gravity turn's Δv without its gravity loss, which the impulses cannot change."""
    return 1e3 * norm(states[:, 3:])
