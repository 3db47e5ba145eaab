"""Aims an approach at a site, and corrects the flown landing onto it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.errors import ComputationError, InputError
from perilune.operations.burns import kicked
from perilune.orbits.conics import Conics, seconds_to_perilune
from perilune.propagation.batch import propagate_batch
from perilune.propagation.result import BatchResult
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.ground import Site
from perilune.studies.descent.landing import Lander, over_ground
from perilune.studies.descent.transfer import departure_parts, departure_times
from perilune.targeting.constraints import Altitude, Condition, FlightPathAngle
from perilune.targeting.optimiser import Solved
from perilune.targeting.problem import Node
from perilune.targeting.shots import best_of_each

_NUDGES = np.vstack([np.zeros(4), np.diag([1e-8, 1e-8, 1e-8, 1e-3])])
_MOST_GUESSES, _GUESSES_A_PART = 200, 5
_TIMING_ERROR = 0.25  # of a conic's flight time, as a share of it, from the Earth's gravity


@dataclass(frozen=True, eq=False)
class SiteAim:
    """The target of an approach with the wanted perilune, whose gravity turn ends on the site."""

    revolution: Revolution
    site: Site
    perilune_altitude_km: float  # above the site
    turns: Callable[[Floats], Floats]  # `Lander.flown_turns` by eccentricity
    span: tuple[float, float]  # of those eccentricities

    @classmethod
    def of(
        cls, revolution: Revolution, site: Site, perilune_altitude_km: float, lander: Lander
    ) -> "SiteAim":
        from scipy.interpolate import PchipInterpolator

        rows = lander.flown_turns(perilune_altitude_km, site.radius_km, revolution.opens)
        if len(rows) < 4:
            raise InputError(
                "no ignition time stops this lander at the surface; try a --perilune-altitude-km nearer 0"
            )
        turns = PchipInterpolator(rows[:, 0], rows[:, 1:])
        return cls(revolution, site, perilune_altitude_km, turns, (rows[0, 0], rows[-1, 0]))

    def turn(self, conics: Conics) -> Floats:
        """That of the wanted perilune, so it exists however far off the approach still is."""
        inverse_axis = (1.0 - conics.eccentricity**2) / conics.parameter
        return self.turns(np.clip(1.0 - self.radius_km * inverse_axis, *self.span))

    @property
    def radius_km(self) -> float:
        return self.site.radius_km + self.perilune_altitude_km

    @property
    def floor_km(self) -> float:
        """The approach is judged at this altitude, since its perilune may be under the ground."""
        return self.site.elevation_km + max(self.perilune_altitude_km, 0.0) + 50.0

    @property
    def node(self) -> Node:
        limits = [
            Altitude(self.floor_km),
            FlightPathAngle((-math.inf, -1.0)),
            Condition(0.0, self._misses, name="the site"),
        ]
        return Node(constraints=limits, cost=self._cost_m_s, name="the approach")

    def _cost_m_s(self, times: Floats, states: Floats) -> Floats:
        return 1e3 * self.turn(Conics.of(states))[:, 2]

    def _misses(self, times: Floats, states: Floats) -> Floats:
        conics = Conics.of(states)
        anomaly = self.turn(conics)[:, 1]
        passage = times + np.clip(
            np.nan_to_num(conics.seconds(conics.anomaly, 0.0 * times)), 0.0, 3600.0
        )
        toward = conics.direction(anomaly) * (conics.perilune_altitude_km + MOON_RADIUS_KM)[:, None]
        return (toward - self.radius_km * self.site.up_at(passage)) / MOON_RADIUS_KM

    def guesses(self) -> tuple[Floats, Floats]:
        """Conics from each departure point, both ways round, over the site where a turn ends."""
        times = np.tile(departure_times(self.revolution), 2)
        way, place = np.repeat([1.0, -1.0], len(times) // 2), self.revolution.states(times)[:, :3]
        radius, flight_s = norm(place), np.zeros(len(times))
        short = self.turns(np.clip(np.array(1.0), *self.span))[1]
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(4):  # the site moves while the lander flies
                site = self.site.up_at(
                    times + np.clip(np.nan_to_num(flight_s), 0.0, self.revolution.longest_s)
                )
                normal = unit(cross(place, site)) * way[:, None]
                anomaly = short - (
                    np.arctan2(dot(cross(place, site), normal), dot(place, site)) % math.tau
                )
                e = (radius - self.radius_km) / (self.radius_km - radius * np.cos(anomaly))
                e = np.where((e >= 0.0) & ((e < 1.0) | (way > 0.0)), e, np.nan)
                flight_s = seconds_to_perilune(self.radius_km, e, anomaly)
            speed = np.sqrt(GM_MOON_KM3_S2 / (self.radius_km * (1.0 + e)))[:, None]
        outward, forward = (e * np.sin(anomaly))[:, None], (1.0 + e * np.cos(anomaly))[:, None]
        velocities = speed * (outward * unit(place) + forward * cross(normal, unit(place)))
        rows = self._promising(times, velocities, e, flight_s)
        return times[rows], velocities[rows]

    def _promising(
        self, times: Floats, velocities: Floats, eccentricities: Floats, flights_s: Floats
    ) -> Ints:
        """All of one revolution's conics; of more, the cheapest that arrive at about the right time."""
        revolution = self.revolution
        rows = np.flatnonzero(np.isfinite(velocities).all(axis=1) & np.isfinite(flights_s))
        if len(rows) <= _MOST_GUESSES:
            return rows
        times, flights_s = times[rows], flights_s[rows]
        costs_km_s = norm(velocities[rows] - revolution.states(times)[:, 3:])
        costs_km_s += self.turns(np.clip(eccentricities[rows], *self.span))[:, 2]
        slack_s = _TIMING_ERROR * (flights_s + revolution.period_s / 10.0)
        costs_km_s[revolution.excess_s(times, times + flights_s) > slack_s] = np.inf
        best = best_of_each(departure_parts(revolution, times), costs_km_s, _GUESSES_A_PART)
        return rows[best[np.argsort(costs_km_s[best])[:_MOST_GUESSES]]]


@dataclass(frozen=True, eq=False)
class SiteFlight:
    """The unknowns are the departure burn, and how many seconds before perilune the engine lights."""

    aim: SiteAim
    lander: Lander
    plan: Solved

    @property
    def start(self) -> float:
        return round(float(self.plan.times[0, 0]), 3)

    def fly(self, unknowns: Floats, dense: bool = False) -> tuple[BatchResult, BatchResult]:
        coast = self._coast(unknowns, self.approach(unknowns)[0] - unknowns[:, 3], dense)
        return coast, self.lander.brake(coast.times, coast.states, dense=dense)

    def correct(self) -> Floats:
        dv = (self.plan.after - self.plan.before)[0, 0, 3:]
        unknowns = np.append(dv, self.aim.turn(Conics.of(self.plan.after[:, 1]))[0, 0])
        for _ in range(25):
            misses = self._misses_km(unknowns + _NUDGES)
            if np.abs(misses[0]).max() < 4e-6:
                return unknowns
            if not np.abs(misses).max() < 500.0:
                break
            slopes = (misses[1:] - misses[0]).T
            unknowns = unknowns - np.linalg.lstsq(slopes, misses[0])[0] * _NUDGES.sum(axis=0)
        raise ComputationError(
            "the corrector did not bring the flown landing onto the site; try a lower --perilune-altitude-km"
        )

    def approach(self, unknowns: Floats) -> tuple[Floats, Conics]:
        """The time of perilune, and the conic on the way down to it."""
        flown = self._coast(unknowns, self.plan.times[0, 1])
        conics = Conics.of(flown.states)
        return flown.times + conics.seconds(conics.anomaly, 0.0 * flown.times), conics

    def _coast(self, unknowns: Floats, until: Floats, dense: bool = False) -> BatchResult:
        return propagate_batch(
            self.lander.forces,
            kicked(self.aim.revolution.states(np.array(self.start)), unknowns[:, :3]),
            until - self.start,
            start_times=self.start,
            dense=dense,
            impacts=False,
            tolerance=1e-12,
        )

    def _misses_km(self, unknowns: Floats) -> Floats:
        passage, conics = self.approach(unknowns)
        if not np.isfinite(passage).all():
            return np.full((len(unknowns), 4), np.nan)
        stopped = self.fly(unknowns)[1]
        place = over_ground(self.lander.forces, stopped.times, stopped.states)[:, :3]
        high_km = conics.perilune_altitude_km + MOON_RADIUS_KM - self.aim.radius_km
        return np.column_stack([place - self.aim.site.place, high_km / 100.0])
