"""The impulses between the NRHO and a low perilune by a site, through a circular orbit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S, MOON_RADIUS_KM
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.propagation.trajectory import Trajectory
from perilune.studies.descent.ground import Site
from perilune.targeting.constraints import (
    Altitude,
    Condition,
    Constraint,
    FlightPathAngle,
    Inclination,
    SemiMajorAxis,
)
from perilune.targeting.problem import SHORTEST_COAST_S, Node, Plans, Problem

MOST_LOITER_S = 168.0 * HOUR_S  # the most that --wait-hours takes, and so the most that is searched

# The targeter bounds the steps of a coast, and a low orbit takes more of them as the degree rises.
_FULL_LOITER_DEGREE = 14
_SEARCH_DEGREE = 8  # a higher one is left to the final correction
_Point = tuple[Floats, ...]  # times, and the states on the NRHO's side and on the ground's


@dataclass(frozen=True, eq=False)
class LowRoute:
    """`sign` is 1 on the way down, and -1 on the way up. Lists of nodes run from the NRHO until reversed."""

    orbit: Trajectory
    model: EphemerisModel
    sign: int
    site: Site  # or an aim beside it, that makes up for what the flown turn misses by
    altitude_km: float
    inclination_deg: float | None
    wait_s: float
    height_km: float  # of the low perilune, above the site
    turn_angle: float  # over the ground, and the time, between that perilune and the site
    turn_s: float
    workers: int | None

    @property
    def search_model(self) -> EphemerisModel:
        return replace(self.model, degree=min(self.model.degree, _SEARCH_DEGREE))

    @property
    def longest_wait_s(self) -> float:
        """That is searched in this gravity field."""
        share = _FULL_LOITER_DEGREE / max(self.model.degree, _FULL_LOITER_DEGREE)
        return max(share * MOST_LOITER_S, self.wait_s)

    @property
    def radius_km(self) -> float:
        return MOON_RADIUS_KM + self.altitude_km

    @property
    def period_s(self) -> float:
        return math.tau * math.sqrt(self.radius_km**3 / GM)

    @property
    def half_s(self) -> float:
        """Between the circle and the low perilune."""
        axis_km = (self.radius_km + self.site.radius_km + self.height_km) / 2.0
        return math.pi * math.sqrt(axis_km**3 / GM)

    @property
    def lag_s(self) -> float:
        """The mean time between the circle's outer end and the low perilune."""
        return self._least_wait_s + self.period_s / 2.0 + self.half_s

    @property
    def _turns_plane(self) -> bool:
        return self.wait_s > 0.0 or self.inclination_deg is not None

    @property
    def _least_wait_s(self) -> float:
        return max(self.wait_s, 2.0 * SHORTEST_COAST_S) + self._turns_plane * self.period_s / 4.0

    @cached_property
    def problem(self) -> Problem:
        down, half = self.sign > 0, (0.7 * self.half_s / DAY_S, 1.3 * self.half_s / DAY_S)
        wait = (self.wait_s / DAY_S, math.inf)
        level: list[Constraint] = [FlightPathAngle(0.0), SemiMajorAxis(self.radius_km)]
        circle = [Altitude(self.altitude_km), *level]
        tilt = (
            []
            if self.inclination_deg is None
            else [Inclination(self.inclination_deg, before=not down)]
        )
        low = [
            Altitude(self.site.elevation_km + self.height_km),
            FlightPathAngle(0.0),
            Condition(0.0, self._off_the_site, name="the site"),
        ]
        plane = Node(burn=True, constraints=level, name="plane change")
        if down:
            nodes = [
                Node(burn=True, leaves=self.orbit, name="departure"),
                Node(burn=True, constraints=circle + tilt, name="insertion"),
                *[replace(plane, coast_days=wait)] * self._turns_plane,
                Node(burn=True, name="descent orbit"),
                Node(constraints=low, coast_days=half, cost=_speed_m_s, name="ignition"),
            ]
        else:
            nodes = [
                Node(constraints=low, cost=_speed_m_s, name="burnout"),
                Node(burn=True, constraints=circle, coast_days=half, name="circularisation"),
                *[plane] * self._turns_plane,
                Node(burn=True, constraints=tilt, coast_days=wait, name="departure"),
                Node(burn=True, joins=self.orbit, name="arrival"),
            ]
        return Problem(nodes, self.model, {"moon": self.site.elevation_km + 0.5 * self.height_km})

    def ordered(self, points: list[_Point]) -> Plans:
        times, outer, inner = (
            np.stack(part, axis=1) for part in zip(*points[:: self.sign], strict=True)
        )
        return Plans.of(times, *(outer, inner)[:: self.sign])

    def site_at(self, low_tdb_s: Floats) -> Floats:
        """Its J2000 direction at touchdown or lift-off, for these epochs of the low perilune."""
        return self.site.up_at(low_tdb_s + self.sign * self.turn_s)

    def _off_the_site(self, times: Floats, states: Floats) -> Floats:
        site, normal = self.site_at(times), unit(cross(states[:, :3], states[:, 3:]))
        out = unit(states[:, :3])
        ahead = np.arctan2(dot(cross(out, site), normal), dot(out, site))
        return np.column_stack([dot(site, normal), ahead - self.sign * self.turn_angle])

    def completed(self, legs: Plans, low_tdb_s: Floats) -> tuple[Plans, Ints]:
        """Whole routes from legs, and the leg of each.

        The circle passes over the site once in a revolution, so a leg gives the passes on either
        side of its `low_tdb_s`.
        """
        outer, inner = (0, -1)[:: self.sign]
        there, rate = legs.after[:, inner], math.tau / self.period_s
        out, ahead = unit(there[:, :3]), self.sign * unit(there[:, 3:])
        site, least = self.site_at(low_tdb_s), self._least_wait_s
        angle = np.arctan2(dot(site, ahead), dot(site, out)) - self.turn_angle - math.pi
        wanted = self.sign * (low_tdb_s - legs.times[:, inner]) - self.half_s
        shorter = wanted - (wanted - angle / rate) % self.period_s
        # A wait that is a little too short can be made up for by turning the leg.
        has_shorter = shorter > least - 0.2 * self.period_s
        has_longer = ~has_shorter | (wanted - shorter > 0.3 * self.period_s)
        rows = np.append(np.flatnonzero(has_shorter), np.flatnonzero(has_longer))
        waits = np.append(shorter[has_shorter], shorter[has_longer] + self.period_s)
        waits = np.maximum(waits, least)
        legs, out, ahead = legs.take(rows), out[rows], ahead[rows]

        def state(seconds: Floats, radius_km: float, other_km: float) -> Floats:
            cos, sin = np.cos(rate * seconds)[:, None], np.sin(rate * seconds)[:, None]
            speed = self.sign * math.sqrt(2.0 * GM * other_km / radius_km / (radius_km + other_km))
            return np.hstack(
                [radius_km * (cos * out + sin * ahead), speed * (cos * ahead - sin * out)]
            )

        high, low = self.radius_km, self.site.radius_km + self.height_km
        first = legs.times[:, inner] if self.sign > 0 else low_tdb_s[rows] + self.half_s + waits
        crossing = state(turning := waits - self.period_s / 4.0, high, high)
        bottom = state(waits + self.period_s / 2.0, low, high)
        sides = (legs.before[:, outer], legs.after[:, outer])[:: self.sign]
        points = [
            (legs.times[:, outer], *sides),
            (first, legs.after[:, inner], state(0.0 * waits, high, high)),
            *[(first + self.sign * turning, crossing, crossing)] * self._turns_plane,
            (first + self.sign * waits, state(waits, high, high), state(waits, high, low)),
            (first + self.sign * (waits + self.half_s), bottom, bottom),
        ]
        return self.ordered(points), rows


def _speed_m_s(_: Floats, states: Floats) -> Floats:
    """The gravity turn costs this, and a little more that the route cannot change."""
    return 1e3 * norm(states[:, 3:])
