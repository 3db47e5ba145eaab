"""Osculating two-body orbits about the Moon, for many states at once. Angles are in radians."""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.environment.constants import MOON_RADIUS_KM as RADIUS

# Gauss-Legendre quadrature of the time of flight. More nodes would matter only on a long arc
# through the apolune of a very eccentric orbit.
_QUADRATURE_NODES = 24
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)


@dataclass(frozen=True, eq=False)
class Conics:
    """Osculating orbits about the Moon, one for each row. Vectors are in the axes of the states."""

    parameter: Floats  # (n,): the semi-latus rectum p, in km
    eccentricity: Floats  # (n,)
    periapsis: Floats  # (n, 3): unit vectors towards perilune
    normal: Floats  # (n, 3): unit vectors along the angular momentum
    anomaly: Floats  # (n,): the true anomaly of each state, in (-π, π]

    @classmethod
    def of(cls, states: Floats) -> "Conics":
        """The orbits of Moon-centred inertial states (n, 6), in km and km/s."""
        position, velocity = states[:, :3], states[:, 3:6]
        momentum = cross(position, velocity)
        eccentricity_vector = cross(velocity, momentum) / GM - unit(position)
        normal, periapsis = unit(momentum), unit(eccentricity_vector)
        return cls(
            parameter=dot(momentum, momentum) / GM,
            eccentricity=norm(eccentricity_vector),
            periapsis=periapsis,
            normal=normal,
            anomaly=np.arctan2(dot(cross(periapsis, position), normal), dot(periapsis, position)),
        )

    @property
    def perilune_altitude_km(self) -> Floats:
        """The perilune altitude above the mean sphere, which is negative for a collision orbit."""
        return self.parameter / (1.0 + self.eccentricity) - RADIUS

    def direction(self, anomaly: Floats) -> Floats:
        """The unit position vectors (n, 3) at true anomalies (n,)."""
        ahead = cross(self.normal, self.periapsis)
        return self.periapsis * np.cos(anomaly)[:, None] + ahead * np.sin(anomaly)[:, None]

    def seconds(self, start: Floats, stop: Floats) -> Floats:
        """The times of flight (n,) between true anomalies: t = ∫ r² dν / √(GM p).

        Quadrature serves ellipses, parabolas and hyperbolas alike.
        """
        anomalies = (start + stop)[:, None] / 2.0 + (stop - start)[:, None] / 2.0 * _NODES
        radii = self.parameter[:, None] / (1.0 + self.eccentricity[:, None] * np.cos(anomalies))
        return (
            (radii**2 * _WEIGHTS).sum(axis=1)
            * (stop - start)
            / (2.0 * np.sqrt(GM * self.parameter))
        )


def semi_major_axis_km(states: Floats, gm: float = GM) -> Floats:
    """The semi-major axis of states (..., 6), by the vis-viva equation; negative for a hyperbola."""
    return 1.0 / (2.0 / norm(states[..., :3]) - dot(states[..., 3:6], states[..., 3:6]) / gm)


def seconds_to_perilune(radius_km: float, e: Floats, anomaly: Floats) -> Floats:
    """The time from a true anomaly in (-2π, 0) to a perilune of a given radius, at eccentricity e.

    It is Kepler's equation, t = (E - e sin E) √(a³/GM). Complex arithmetic extends it to hyperbolas.
    """
    root = np.sqrt((1.0 - e + 0j) / (1.0 + e))
    eccentric = 2.0 * np.arctan(root * np.tan(-anomaly / 2.0)) + math.tau * (anomaly < -math.pi)
    return np.abs(
        (eccentric - e * np.sin(eccentric)) * np.sqrt((radius_km / (1.0 - e + 0j)) ** 3 / GM)
    )
