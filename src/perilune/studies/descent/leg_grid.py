"""Candidate legs between the NRHO and a circular orbit whose plane holds the site.

A grid covers the epoch on the NRHO, the flight time, the loiter in the circular orbit and the
direction of motion. Each point is a conic about the Moon, tangent to the circle. The best are then
propagated with the Earth's and the Sun's gravity, and aimed again by what they miss (offset targeting).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, Rows, cross, norm, unit
from perilune.environment.constants import DAY_S
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.orbits.conics import seconds_to_perilune
from perilune.propagation.trajectory import Trajectory
from perilune.targeting.shots import Shooter, times_along

# The cost changes fastest with the flight time where that is short.
_FLIGHTS_S = DAY_S * np.array(
    [0.02, 0.05, 0.1, 0.17, 0.27, 0.4, 0.6, 0.9, 1.3, 1.8, 2.4, 3.1, 3.9, 4.8, 5.8, 7, 8.5, 10, 12]
)
_SHORTEST_FLIGHT_S = 600.0
_EPOCHS_A_DAY, _FEWEST_EPOCHS = 5, 20
_FASTEST_KM_S = 5.0  # of the radial speed on the NRHO
_AIMINGS = 3


@dataclass(frozen=True, eq=False)
class Windows(Rows):
    """Limits on the epochs. Windows of one `group` compete for one answer."""

    orbit_span: Floats  # (windows, 2): of the burn on the NRHO
    low_span: Floats  # of the low perilune
    longest_s: Floats  # between those two
    group: Ints


@dataclass(frozen=True, eq=False)
class Legs(Rows):
    window: Ints
    orbit_tdb_s: Floats
    circle_tdb_s: Floats
    low_tdb_s: Floats
    way: Floats  # 1 or -1: the short or the long way round from the NRHO to the site

    @classmethod
    def grid(
        cls, orbit: Trajectory, windows: Windows, sign: int, lag_s: float, most_loiter_s: float
    ) -> "Legs":
        """`lag_s` is the usual time between the circle and the low perilune, without any loiter."""
        parts = []
        for window, longest_s in enumerate(windows.longest_s):
            low_span, least_s = windows.low_span[window], lag_s + _SHORTEST_FLIGHT_S
            ends = low_span[:, None] - sign * np.array([least_s, longest_s])
            first, last = np.clip([ends.min(), ends.max()], *windows.orbit_span[window])
            count = _FEWEST_EPOCHS + int(_EPOCHS_A_DAY * (last - first) / DAY_S)
            epochs = times_along(orbit, first, last, np.linspace(0.0, 1.0, count))[:, None, None]
            totals_s = np.minimum(lag_s + np.append(_FLIGHTS_S, np.inf), longest_s)[:, None]
            lows = np.clip(epochs + sign * totals_s, *low_span)
            spare_s = sign * (lows - epochs) - lag_s
            flights_s = np.minimum(_FLIGHTS_S, spare_s)
            allowed = (
                (flights_s >= _SHORTEST_FLIGHT_S)
                & (spare_s + lag_s <= longest_s + 1.0)
                & (spare_s - flights_s <= most_loiter_s)
                & (np.diff(lows, axis=1, prepend=np.nan) != 0.0)
                & (np.diff(flights_s, axis=2, prepend=np.nan) != 0.0)
            )
            outer, inner, low = (
                np.broadcast_to(each, allowed.shape)[allowed]
                for each in (epochs, epochs + sign * flights_s, lows)
            )
            same = np.ones(allowed.sum(), int)
            parts += [cls(window * same, outer, inner, low, way * same) for way in (1.0, -1.0)]
        return cls.join(parts)

    @property
    def flight_s(self) -> Floats:
        return np.abs(self.circle_tdb_s - self.orbit_tdb_s)

    def loiter_s(self, lag_s: float) -> Floats:
        return np.maximum(np.abs(self.low_tdb_s - self.circle_tdb_s) - lag_s, 0.0)


@dataclass(frozen=True, eq=False)
class Arcs(Rows):
    """The two ends of each leg, between its burns. They are NaN where no conic exists."""

    outer: Floats
    inner: Floats
    miss_km: Floats  # of the NRHO

    @classmethod
    def conics(
        cls, legs: Legs, positions: Floats, sites: Floats, radius_km: float, sign: int
    ) -> "Arcs":
        """From these positions to a perilune on the circle, in the planes of these site directions."""
        radius, out, low = norm(positions), unit(positions), radius_km
        with np.errstate(invalid="ignore", divide="ignore"):
            slow = np.sqrt(2.0 * GM * (1.0 - low / radius) / radius)
            fast = np.full(len(radius), -_FASTEST_KM_S)
            for _ in range(26):  # bisection of the radial speed, as seen on the way down
                radial = (slow + fast) / 2.0
                square = (radial**2 + 2.0 * GM * (1.0 / low - 1.0 / radius)) / (
                    low**-2 - radius**-2
                )
                anomaly = np.arctan2(np.sqrt(square) * radial, square / radius - GM)
                anomaly = anomaly % math.tau - math.tau
                seconds = seconds_to_perilune(low, square / GM / low - 1.0, anomaly)
                late = ~(seconds <= legs.flight_s)
                slow, fast = np.where(late, radial, slow), np.where(late, fast, radial)
            momentum = np.where(radial > -0.98 * _FASTEST_KM_S, np.sqrt(square), np.nan)[:, None]
            normal = unit(cross(out, sites)) * legs.way[:, None]
        ahead = cross(normal, out)
        velocity = sign * (radial[:, None] * out + momentum / radius[:, None] * ahead)
        toward = np.cos(anomaly)[:, None] * out - np.sin(anomaly)[:, None] * ahead
        inner = np.hstack([low * toward, sign * momentum / low * cross(normal, toward)])
        return cls(np.hstack([positions, velocity]), inner, np.zeros(len(radius)))

    def aimed(self, legs: Legs, sites: Floats, sign: int, shoot: Shooter) -> "Arcs":
        """Each conic propagated from the circle outwards, as the attempt that missed by the least."""
        targets, radius_km = self.outer[:, :3], float(norm(self.inner[0, :3]))
        best, trial = replace(self, miss_km=np.full(len(targets), np.inf)), self
        for _ in range(_AIMINGS):
            inner = np.where(np.isfinite(trial.inner), trial.inner, self.inner)
            ends = shoot(legs.circle_tdb_s, inner, -sign * legs.flight_s).states
            misses = np.nan_to_num(ends[:, :3] - targets, nan=1e6)
            flown = Arcs(np.hstack([targets, ends[:, 3:]]), inner, norm(misses))
            rows = np.arange(len(targets)) + len(targets) * (flown.miss_km < best.miss_km)
            best = Arcs.join([best, flown]).take(rows)
            trial = Arcs.conics(legs, trial.outer[:, :3] - misses, sites, radius_km, sign)
        return best
