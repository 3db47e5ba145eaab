"""The circular restricted three-body problem: nondimensional, rotating, about the barycentre."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats
from perilune.dynamics import model
from perilune.dynamics.rotating_kernel import RotatingTerms
from perilune.environment import constants
from perilune.errors import InputError


@dataclass(frozen=True)
class CR3BP:
    """The Earth-Moon system by default.

    For any `mu`, "earth" names the larger body and "moon" the smaller. The units and radii place
    the surfaces and convert results to km and days; the motion depends on `mu` alone.
    """

    mu: float = constants.EARTH_MOON_MU
    length_unit_km: float = constants.LENGTH_UNIT_KM
    time_unit_s: float = constants.TIME_UNIT_S
    moon_radius_km: float = constants.MOON_RADIUS_KM
    earth_radius_km: float = constants.EARTH_RADIUS_KM

    dimension = 6
    instant = 1e-9

    def __post_init__(self) -> None:
        if not 0.0 < self.mu <= 0.5:
            raise InputError(
                f"mu is the smaller body's share of the mass: {self.mu} is not in (0, 0.5]"
            )
        if not (0.0 < self.length_unit_km < math.inf and 0.0 < self.time_unit_s < math.inf):
            raise InputError("the length and time units must be positive numbers")

    @property
    def parameters(self) -> dict[str, float]:
        return {}

    @property
    def body_radii(self) -> dict[str, float]:
        return {
            "moon": self.moon_radius_km / self.length_unit_km,
            "earth": self.earth_radius_km / self.length_unit_km,
        }

    def time_span(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def kernel_terms(self, start: float, stop: float) -> tuple[RotatingTerms, int]:
        return RotatingTerms(float(self.mu)), model.FIRST_PARAMETER

    def rotating_view(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        axes = np.broadcast_to(np.eye(3), (*states.shape[:-1], 3, 3))
        return states - np.array([1.0 - self.mu, 0, 0, 0, 0, 0]), axes

    def earth_moon_distance(self, times: Floats) -> Floats:
        return np.ones(np.shape(times))

    def jacobi(self, states: ArrayLike) -> Floats:
        """The Jacobi constant of states (..., 6), without the constant term mu (1 - mu)."""
        x, y, z, vx, vy, vz = np.moveaxis(np.asarray(states, dtype=float), -1, 0)
        to_earth = np.sqrt((x + self.mu) ** 2 + y * y + z * z)
        to_moon = np.sqrt((x - 1.0 + self.mu) ** 2 + y * y + z * z)
        potential = x * x + y * y + 2.0 * ((1.0 - self.mu) / to_earth + self.mu / to_moon)
        return np.asarray(potential - (vx * vx + vy * vy + vz * vz))

    def about_moon(self, states: Floats) -> Floats:
        """States about the Moon with the inertial velocity, still along the rotating axes."""
        moved = states - np.array([1.0 - self.mu, 0, 0, 0, 0, 0])
        moved[..., 3] -= moved[..., 1]
        moved[..., 4] += moved[..., 0]
        return moved
