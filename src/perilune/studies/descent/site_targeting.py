"""Aims an approach at a site, and corrects the flown landing onto it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, rotate, transpose, unit
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.errors import ComputationError, InputError
from perilune.orbits.conics import Conics
from perilune.propagation.batch import propagate_batch
from perilune.propagation.result import BatchResult
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.landing import Lander, over_ground
from perilune.studies.descent.transfer import Transfers, departure_times, plans_from

_NUDGES = np.vstack([np.zeros(4), np.diag([1e-8, 1e-8, 1e-8, 1e-3])])


@dataclass(frozen=True, eq=False)
class SiteAim:
    """The target of an approach with the wanted perilune, whose gravity turn ends on the site."""

    revolution: Revolution
    site: Floats  # a unit vector in the Mean Earth frame
    perilune_altitude_km: float
    turns: Callable[[Floats], Floats]  # `Lander.flown_turns` by eccentricity
    span: tuple[float, float]  # of those eccentricities

    @classmethod
    def of(
        cls, revolution: Revolution, site: Floats, perilune_altitude_km: float, lander: Lander
    ) -> "SiteAim":
        from scipy.interpolate import PchipInterpolator

        rows = lander.flown_turns(perilune_altitude_km, revolution.opens)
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
        return MOON_RADIUS_KM + self.perilune_altitude_km

    def __call__(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        conics = Conics.of(states)
        _, anomaly, dv = self.turn(conics).T
        passage = times + np.clip(conics.seconds(conics.anomaly, 0.0 * times), 0.0, 3600.0)
        toward = conics.direction(anomaly) * (conics.perilune_altitude_km + MOON_RADIUS_KM)[:, None]
        misses = (toward - self.radius_km * self._site_at(passage)) / MOON_RADIUS_KM
        return dv, misses

    def guesses(self) -> Floats:
        """Conics from each departure point, both ways round, over the site where a turn ends."""
        times = np.tile(departure_times(self.revolution), 2)
        way, place = np.repeat([1.0, -1.0], len(times) // 2), self.revolution.states(times)[:, :3]
        radius, flight_s = norm(place), np.zeros(len(times))
        short = self.turns(np.clip(np.array(1.0), *self.span))[1]
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(4):  # the site moves while the lander flies
                site = self._site_at(
                    times + np.clip(np.nan_to_num(flight_s), 0.0, self.revolution.longest_s)
                )
                normal = unit(cross(place, site)) * way[:, None]
                anomaly = short - (
                    np.arctan2(dot(cross(place, site), normal), dot(place, site)) % math.tau
                )
                e = (radius - self.radius_km) / (self.radius_km - radius * np.cos(anomaly))
                e = np.where((e >= 0.0) & ((e < 1.0) | (way > 0.0)), e, np.nan)
                flight_s = _seconds_to_perilune(self.radius_km, e, anomaly)
            pace = np.sqrt(GM_MOON_KM3_S2 / (self.radius_km * (1.0 + e)))[:, None]
        outward, forward = (e * np.sin(anomaly))[:, None], (1.0 + e * np.cos(anomaly))[:, None]
        return plans_from(
            self.revolution,
            times,
            pace * (outward * unit(place) + forward * cross(normal, unit(place))),
        )

    def _site_at(self, times: Floats) -> Floats:
        return rotate(
            transpose(frames.axes("moon-me", times, self.revolution.model.ephemeris)[0]), self.site
        )


def _seconds_to_perilune(radius_km: float, e: Floats, anomaly: Floats) -> Floats:
    """Kepler's equation from an anomaly in (-2 pi, 0); complex numbers cover the hyperbolas."""
    root = np.sqrt((1.0 - e + 0j) / (1.0 + e))
    eccentric = 2.0 * np.arctan(root * np.tan(-anomaly / 2.0)) + math.tau * (anomaly < -math.pi)
    return np.abs(
        (eccentric - e * np.sin(eccentric))
        * np.sqrt((radius_km / (1.0 - e + 0j)) ** 3 / GM_MOON_KM3_S2)
    )


@dataclass(frozen=True, eq=False)
class SiteFlight:
    """The unknowns are the departure burn, and how many seconds before perilune the engine lights."""

    transfers: Transfers
    aim: SiteAim
    lander: Lander
    departure_days: float

    def fly(self, unknowns: Floats, land: bool = False) -> tuple[BatchResult, BatchResult]:
        plans, (passage, _) = self._plans(unknowns), self._perilunes(unknowns)
        starts = self.transfers.times(plans)
        coast = propagate_batch(
            self.lander.forces,
            self.transfers.departed(plans),
            passage - unknowns[:, 3] - starts,
            start_times=starts,
            dense=land,
            impacts=False,
            tolerance=1e-12,
        )
        return coast, self.lander.brake(coast.times, coast.states, land=land)

    def correct(self, dv: Floats) -> Floats:
        conic = Conics.of(self.transfers.arrive(self._plans(dv[None]))[1])
        unknowns = np.append(dv, self.aim.turn(conic)[0, 0])
        for _ in range(25):
            misses = self._misses_km(unknowns + _NUDGES)
            if np.abs(misses[0]).max() < 4e-6:
                return unknowns
            if not np.isfinite(misses).all():
                break
            unknowns = unknowns - np.linalg.solve(
                (misses[1:] - misses[0]).T / _NUDGES.sum(axis=0), misses[0]
            )
        raise ComputationError(
            "the corrector did not bring the flown landing onto the site; try another --perilune-altitude-km"
        )

    def _plans(self, unknowns: Floats) -> Floats:
        return np.column_stack([np.full(len(unknowns), self.departure_days), unknowns[:, :3]])

    def _perilunes(self, unknowns: Floats) -> tuple[Floats, Floats]:
        times, states = self.transfers.arrive(self._plans(unknowns))
        conics = Conics.of(states)
        return times + conics.seconds(conics.anomaly, 0.0 * times), conics.perilune_altitude_km

    def _misses_km(self, unknowns: Floats) -> Floats:
        passage, altitude = self._perilunes(unknowns)
        if not np.isfinite(passage).all():
            return np.full((len(unknowns), 4), np.nan)
        stopped = self.fly(unknowns)[1]
        place = over_ground(self.lander.forces, stopped.times, stopped.states)[:, :3]
        return np.column_stack(
            [
                place - MOON_RADIUS_KM * self.aim.site,
                (altitude - self.aim.perilune_altitude_km) / 100.0,
            ]
        )
