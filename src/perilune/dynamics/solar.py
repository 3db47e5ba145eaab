"""States, energy and libration points in the Sun-B1 rotating frame.

B1 is the Earth-Moon barycentre. The frame is centred on B1, and rotates so that the Sun stays on its
negative x axis. It shows whether a spacecraft can escape to a heliocentric orbit, as in Boudad, Davis
and Howell, "Disposal Trajectories from Near Rectilinear Halo Orbits".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, cross, norm, unit
from perilune.environment import constants

_GM_EARTH_MOON_KM3_S2 = constants.GM_EARTH_KM3_S2 + constants.GM_MOON_KM3_S2
# Newton's method starts near the libration point and converges quadratically, so a fixed number of
# iterations serves every time in an array without a test of convergence.
_NEWTON_ITERATIONS = 8

PointMasses = list[tuple[float, Floats]]  # Each item is a mass and its position (..., 3).


@dataclass(frozen=True, eq=False)
class SolarView:
    """States relative to B1, in km and km/s, with the geometry of the three bodies at their times."""

    states: Floats  # (..., 6), in the Sun-B1 rotating frame
    inertial_states: Floats  # (..., 6), with the inertial velocity, along any axes
    moon_km: Floats  # (..., 3), the Moon's position in the Sun-B1 rotating frame
    sun_distance_km: Floats
    mu: float = constants.EARTH_MOON_MU
    # The Earth's and the Moon's fraction of the mass of all three bodies.
    earth_moon_mass_fraction: float = _GM_EARTH_MOON_KM3_S2 / (
        _GM_EARTH_MOON_KM3_S2 + constants.GM_SUN_KM3_S2
    )
    earth_moon_gm: float = _GM_EARTH_MOON_KM3_S2  # This is their combined GM, in km³/s².

    @property
    def angle_deg(self) -> Floats:
        """The position's angle about z from the x axis, which points away from the Sun: 0 to 360°."""
        return np.degrees(np.arctan2(self.states[..., 1], self.states[..., 0])) % 360.0

    @property
    def quadrant(self) -> Ints:
        """The quadrant of `angle_deg`, from 1 to 4."""
        return (self.angle_deg // 90.0).astype(int) % 4 + 1

    @property
    def eccentricity(self) -> Floats:
        """The osculating eccentricity about B1, with the Earth's and the Moon's mass placed there."""
        position, velocity = self.inertial_states[..., :3], self.inertial_states[..., 3:]
        return norm(
            cross(velocity, cross(position, velocity)) / self.earth_moon_gm - unit(position)
        )

    @property
    def energy(self) -> Floats:
        """The energy-like quantity H = 2 U - v², in nondimensional Sun-B1 units.

        U is the pseudo-potential of the Sun, the Earth and the Moon. As with the Jacobi constant, a
        lower H means a higher energy.
        """
        speed_unit = np.sqrt(
            self.earth_moon_gm / self.earth_moon_mass_fraction / self.sun_distance_km
        )
        position = self.states[..., :3] / self.sun_distance_km[..., None]
        return self._energy_at_rest(position) - (norm(self.states[..., 3:]) / speed_unit) ** 2

    def portals(self) -> dict[str, tuple[Floats, Floats]]:
        """The instantaneous Sun-B1 L1 and L2 points: each one's position (..., 3) in km, and its H.

        The zero-velocity surface has an opening, or portal, at such a point for a spacecraft whose H
        is below the point's.
        """
        points = {}
        hill_radius = (self.earth_moon_mass_fraction / 3.0) ** (1.0 / 3.0)
        for name, side in (("L1", -1.0), ("L2", 1.0)):
            guess = np.zeros_like(self.moon_km) + np.array([side * hill_radius, 0.0, 0.0])
            position = equilibrium(
                guess, self._masses(), lambda p: (p + self._barycenter_position()) * [1, 1, 0]
            )
            points[name] = (
                position * self.sun_distance_km[..., None],
                self._energy_at_rest(position),
            )
        return points

    def _barycenter_position(self) -> Floats:
        """The nondimensional position of B1 relative to the centre of mass of all three bodies."""
        return np.array([1.0 - self.earth_moon_mass_fraction, 0.0, 0.0])

    def _masses(self) -> PointMasses:
        """The Sun, the Earth and the Moon, in nondimensional Sun-B1 units, relative to B1."""
        moon = self.moon_km / self.sun_distance_km[..., None]
        return [
            (1.0 - self.earth_moon_mass_fraction, np.array([-1.0, 0.0, 0.0])),
            (self.earth_moon_mass_fraction * (1.0 - self.mu), moon * (self.mu / (self.mu - 1.0))),
            (self.earth_moon_mass_fraction * self.mu, moon),
        ]

    def _energy_at_rest(self, position: Floats) -> Floats:
        """H at zero velocity, which is 2 U, at a nondimensional position relative to B1."""
        centrifugal = np.sum((position + self._barycenter_position())[..., :2] ** 2, axis=-1)
        return centrifugal + 2.0 * sum(
            mass / norm(position - location) for mass, location in self._masses()
        )


def equilibrium(
    guess: Floats, masses: PointMasses, frame_acceleration: Callable[[Floats], Floats]
) -> Floats:
    """The instantaneous libration points (..., 3) near `guess`, by Newton's method.

    It solves f(r) - Σ mᵢ (r - rᵢ) / |r - rᵢ|³ = 0, in nondimensional units. The function f is
    `frame_acceleration`, which must be the centrifugal term (x, y, 0) plus a constant.
    """
    position = guess
    for _ in range(_NEWTON_ITERATIONS):
        acceleration = frame_acceleration(position)
        jacobian = np.diag([1.0, 1.0, 0.0])
        for mass, location in masses:
            offset = position - location
            gm_over_r3 = mass / norm(offset)[..., None] ** 3
            direction = unit(offset)
            acceleration = acceleration - gm_over_r3 * offset
            jacobian = jacobian + gm_over_r3[..., None] * (
                3.0 * direction[..., None] * direction[..., None, :] - np.eye(3)
            )
        position = position - np.linalg.solve(jacobian, acceleration[..., None])[..., 0]
    return position
