"""Candidate legs between the NRHO and a circular parking orbit whose plane contains the site.

A leg is the coast between a burn on the NRHO and a burn in the parking orbit. The whole route continues
along an ellipse to a low perilune, where it meets the gravity turn to or from the site.

A grid covers the epoch on the NRHO, the flight time, the loiter in the parking orbit and the direction
of motion. Each grid point gives a conic about the Moon whose perilune is on the parking orbit. The best
conics are then propagated with the Earth's and the Sun's gravity, and corrected by offset targeting.

Epochs are TDB seconds. `sign` is 1 for a descent and -1 for an ascent.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, Rows, cross, norm, unit
from perilune.environment.constants import DAY_S
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.orbits.conics import seconds_to_perilune
from perilune.propagation.trajectory import Trajectory
from perilune.targeting.sampling import CoarsePropagator, times_along

# The grid's flight times are densest where they are short, since the Δv changes fastest there.
_FLIGHT_TIMES_S = DAY_S * np.array(
    [0.02, 0.05, 0.1, 0.17, 0.27, 0.4, 0.6, 0.9, 1.3, 1.8, 2.4, 3.1, 3.9, 4.8, 5.8, 7, 8.5, 10, 12]
)
# A shorter leg would need an impractical speed even from the NRHO's perilune.
_MIN_FLIGHT_S = 600.0
# The grid has this many epochs on the NRHO, plus this many for each day of their span. More would be
# slower and more thorough.
_MIN_EPOCHS = 20
_EPOCHS_PER_DAY = 5
# A grid point may exceed the maximum duration by this much, which allows for rounding.
_DURATION_TOLERANCE_S = 1.0
# The fastest radial velocity towards the Moon that is tried on the NRHO, far above any useful one.
_MAX_RADIAL_KM_S = 5.0
# A bisection that ends beyond this fraction of that limit has found no conic that is fast enough.
_SATURATED_FRACTION = 0.98
# This many bisections give the radial velocity to about 0.1 mm/s.
_BISECTIONS = 26
# Offset targeting takes few iterations, since its result is only a guess for the optimiser.
_OFFSET_ITERATIONS = 3
# If a propagation fails, each component of its miss is set to this.
_FAILED_MISS_KM = 1e6


@dataclass(frozen=True, eq=False)
class EpochLimits(Rows):
    """Limits on a route's epochs, with a row for each window in which a route is sought."""

    nrho_span: Floats  # (windows, 2): the earliest and the latest burn on the NRHO
    perilune_span: Floats  # (windows, 2): the same for the low perilune next to the gravity turn
    max_duration_s: Floats  # between those two epochs
    group: Ints  # windows with the same number here compete, and give one best route


@dataclass(frozen=True, eq=False)
class LegTimings(Rows):
    """The epochs and the direction of each candidate leg."""

    window: Ints  # its row in the `EpochLimits`
    nrho_tdb_s: Floats  # the burn on the NRHO
    parking_tdb_s: Floats  # the burn between the leg and the parking orbit
    perilune_tdb_s: Floats  # the low perilune next to the gravity turn
    way: Floats  # 1 for the short way round from the NRHO to the site, and -1 for the long way

    @classmethod
    def grid(
        cls, nrho: Trajectory, limits: EpochLimits, sign: int, lag_s: float, max_loiter_s: float
    ) -> "LegTimings":
        """Every distinct combination of NRHO epoch, total duration, flight time and way that is allowed.

        `lag_s` is the mean time between the leg's burn in the parking orbit and the low perilune. Any
        time beyond the flight time and that lag is loiter.
        """
        parts = []
        for window, max_duration_s in enumerate(limits.max_duration_s):
            perilune_span = limits.perilune_span[window]
            min_duration_s = lag_s + _MIN_FLIGHT_S
            ends = perilune_span[:, None] - sign * np.array([min_duration_s, max_duration_s])
            first, last = np.clip([ends.min(), ends.max()], *limits.nrho_span[window])
            count = _MIN_EPOCHS + int(_EPOCHS_PER_DAY * (last - first) / DAY_S)
            # The arrays below broadcast to (NRHO epochs, total durations, flight times).
            epochs = times_along(nrho, first, last, np.linspace(0.0, 1.0, count))[:, None, None]
            durations_s = np.minimum(lag_s + np.append(_FLIGHT_TIMES_S, np.inf), max_duration_s)
            perilunes = np.clip(epochs + sign * durations_s[:, None], *perilune_span)
            available_s = sign * (perilunes - epochs) - lag_s
            flights_s = np.minimum(_FLIGHT_TIMES_S, available_s)
            allowed = (
                (flights_s >= _MIN_FLIGHT_S)
                & (available_s + lag_s <= max_duration_s + _DURATION_TOLERANCE_S)
                & (available_s - flights_s <= max_loiter_s)
                # Clipping repeats grid points, and only the first of each is kept.
                & (np.diff(perilunes, axis=1, prepend=np.nan) != 0.0)
                & (np.diff(flights_s, axis=2, prepend=np.nan) != 0.0)
            )
            ones = np.ones(allowed.sum(), int)
            parts += [
                cls(
                    window=window * ones,
                    nrho_tdb_s=np.broadcast_to(epochs, allowed.shape)[allowed],
                    parking_tdb_s=(epochs + sign * flights_s)[allowed],
                    perilune_tdb_s=np.broadcast_to(perilunes, allowed.shape)[allowed],
                    way=way * ones,
                )
                for way in (1.0, -1.0)
            ]
        return cls.join(parts)

    @property
    def flight_s(self) -> Floats:
        return np.abs(self.parking_tdb_s - self.nrho_tdb_s)

    def loiter_s(self, lag_s: float) -> Floats:
        return np.maximum(np.abs(self.perilune_tdb_s - self.parking_tdb_s) - lag_s, 0.0)


@dataclass(frozen=True, eq=False)
class LegStates(Rows):
    """The J2000 states (legs, 6) at the two ends of each leg's coast; NaN where no conic exists."""

    at_nrho: Floats
    at_parking: Floats
    miss_km: Floats  # the distance by which the propagated leg misses the NRHO

    @classmethod
    def conics(
        cls, legs: LegTimings, positions: Floats, sites: Floats, perilune_km: float, sign: int
    ) -> "LegStates":
        """The conics from NRHO positions (legs, 3) to a perilune radius, in the legs' flight times.

        Each lies in the plane of its position and its site direction (legs, 3). The radial velocity
        v_r at radius r fixes the angular momentum, h² = (v_r² + 2 μ (1/r_p - 1/r)) / (1/r_p² - 1/r²),
        and so the flight time. Bisection finds v_r. An ascent is a descent with its velocities reversed.
        """
        radius = norm(positions)
        up = unit(positions)
        with np.errstate(invalid="ignore", divide="ignore"):
            slow = np.sqrt(2.0 * GM * (1.0 - perilune_km / radius) / radius)  # an outbound parabola
            fast = np.full(len(radius), -_MAX_RADIAL_KM_S)
            for _ in range(_BISECTIONS):
                radial = (slow + fast) / 2.0
                h_squared = (radial**2 + 2.0 * GM * (1.0 / perilune_km - 1.0 / radius)) / (
                    perilune_km**-2 - radius**-2
                )
                anomaly = np.arctan2(np.sqrt(h_squared) * radial, h_squared / radius - GM)
                anomaly = anomaly % math.tau - math.tau
                eccentricity = h_squared / GM / perilune_km - 1.0
                late = ~(seconds_to_perilune(perilune_km, eccentricity, anomaly) <= legs.flight_s)
                slow, fast = np.where(late, radial, slow), np.where(late, fast, radial)
            exists = radial > -_SATURATED_FRACTION * _MAX_RADIAL_KM_S
            h = np.where(exists, np.sqrt(h_squared), np.nan)[:, None]
            normal = unit(cross(up, sites)) * legs.way[:, None]
        transverse = cross(normal, up)
        velocity = sign * (radial[:, None] * up + h / radius[:, None] * transverse)
        to_perilune = np.cos(anomaly)[:, None] * up - np.sin(anomaly)[:, None] * transverse
        perilune_velocity = sign * h / perilune_km * cross(normal, to_perilune)
        return cls(
            at_nrho=np.hstack([positions, velocity]),
            at_parking=np.hstack([perilune_km * to_perilune, perilune_velocity]),
            miss_km=np.zeros(len(radius)),
        )

    def offset_targeted(
        self, legs: LegTimings, sites: Floats, sign: int, shoot: CoarsePropagator
    ) -> "LegStates":
        """The conics corrected for third bodies, keeping each leg's iterate with the smallest miss.

        Each iteration propagates from the parking orbit to the NRHO's epoch, and then solves for a new
        conic whose aim point is moved by minus the miss. `shoot` is the propagator, and `sites` (legs, 3)
        are the site's J2000 directions.
        """
        targets = self.at_nrho[:, :3]
        perilune_km = float(norm(self.at_parking[0, :3]))
        best = replace(self, miss_km=np.full(len(targets), np.inf))
        trial = self
        for _ in range(_OFFSET_ITERATIONS):
            at_parking = np.where(np.isfinite(trial.at_parking), trial.at_parking, self.at_parking)
            ends = shoot(legs.parking_tdb_s, at_parking, -sign * legs.flight_s).states
            misses = np.nan_to_num(ends[:, :3] - targets, nan=_FAILED_MISS_KM)
            latest = LegStates(np.hstack([targets, ends[:, 3:]]), at_parking, norm(misses))
            rows = np.arange(len(targets)) + len(targets) * (latest.miss_km < best.miss_km)
            best = LegStates.join([best, latest]).take(rows)
            trial = LegStates.conics(legs, trial.at_nrho[:, :3] - misses, sites, perilune_km, sign)
        return best
