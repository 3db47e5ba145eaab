"""The circular restricted three-body problem (CR3BP), in nondimensional rotating coordinates."""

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
    """The circular restricted three-body problem, of the Earth and the Moon by default.

    States (x, y, z, vx, vy, vz) and times are nondimensional: the primaries are 1 apart, and go round
    each other in a time of 2π. The frame rotates with them about their barycentre, with the larger
    primary at x = -mu, the smaller at x = 1 - mu, and z along their angular momentum. Whatever `mu` is,
    events call the larger primary "earth" and the smaller one "moon".

    The motion depends on `mu` alone. The units and radii only locate the surfaces, and convert results
    to km and days.

    Parameters
    ----------
    mu
        The mass parameter: the smaller primary's fraction of the total mass, above 0 and up to 0.5.
    length_unit_km
        The distance between the primaries.
    time_unit_s
        The primaries' orbital period divided by 2π.
    moon_radius_km, earth_radius_km
        The radii of the smaller and the larger primary, at which a trajectory impacts.

    Raises
    ------
    InputError
        If `mu` is out of range, or a unit is not positive and finite.
    """

    mu: float = constants.EARTH_MOON_MU
    length_unit_km: float = constants.LENGTH_UNIT_KM
    time_unit_s: float = constants.TIME_UNIT_S
    moon_radius_km: float = constants.MOON_RADIUS_KM
    earth_radius_km: float = constants.EARTH_RADIUS_KM

    # These and the undocumented methods below implement `model.Model`, which describes them.
    dimension = 6
    instant = 1e-9  # This is about 0.4 ms in the Earth-Moon system.

    def __post_init__(self) -> None:
        if not 0.0 < self.mu <= 0.5:
            raise InputError(
                f"mu, the smaller primary's fraction of the mass, must be in (0, 0.5], not {self.mu}"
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
        """The Jacobi constant, C = x² + y² + 2 (1 - mu) / r₁ + 2 mu / r₂ - v².

        Here r₁ and r₂ are the distances to the larger and the smaller primary. The constant term
        mu (1 - mu), which some authors add, is left out.

        Parameters
        ----------
        states
            Nondimensional states (..., 6) in the rotating frame.

        Returns
        -------
        numpy.ndarray
            The Jacobi constant of each state, with shape (...).
        """
        x, y, z, vx, vy, vz = np.moveaxis(np.asarray(states, dtype=float), -1, 0)
        to_earth = np.sqrt((x + self.mu) ** 2 + y * y + z * z)
        to_moon = np.sqrt((x - 1.0 + self.mu) ** 2 + y * y + z * z)
        potential = x * x + y * y + 2.0 * ((1.0 - self.mu) / to_earth + self.mu / to_moon)
        return np.asarray(potential - (vx * vx + vy * vy + vz * vz))

    def about_moon(self, states: Floats) -> Floats:
        """Convert states to Moon-centred ones with inertial velocity, as osculating elements need.

        Parameters
        ----------
        states
            Nondimensional states (..., 6) in the barycentric rotating frame.

        Returns
        -------
        numpy.ndarray
            Nondimensional position and inertial velocity (..., 6) relative to the Moon. Their
            components are still along the rotating axes of that instant.
        """
        relative = states - np.array([1.0 - self.mu, 0, 0, 0, 0, 0])
        relative[..., 3] -= relative[..., 1]
        relative[..., 4] += relative[..., 0]
        return relative
