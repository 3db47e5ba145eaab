"""The analytic gravity turn from a Keplerian approach.

These are Equations 4 to 9 of Trofimov and others' paper on transfers from NRHOs to the Moon, after
Citron, Dunin and Meissinger. Gravity and the thrust's acceleration are constant, and the Moon is a
sphere that does not turn.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.environment.constants import MOON_RADIUS_KM as RADIUS

SURFACE_GRAVITY_KM_S2 = GM / RADIUS**2

_HIGHEST_KM = 2.0 * RADIUS
_SHARES = np.linspace(1.0, 0.0, 161)[:-1] ** 3  # of the way from the lowest point to the highest


@dataclass(frozen=True, eq=False)
class Turns:
    """A landing from each conic. Where none exists, `possible` is false and the rest is NaN."""

    possible: Bools
    ignition_altitude_km: Floats
    ignition_anomaly: Floats
    downrange_km: Floats
    duration_s: Floats
    dv_m_s: Floats

    @property
    def site_anomaly(self) -> Floats:
        return self.ignition_anomaly + self.downrange_km / RADIUS


def highest_perilune_km(thrust_to_weight: float) -> float:
    """Equation 8: above this, a parabolic approach allows no gravity turn."""
    return RADIUS / (4.0 * thrust_to_weight**2)


def parabolic_ignitions(thrust_to_weight: float) -> tuple[Floats, Floats]:
    """The paper's closed form for a parabola: altitudes of perilune, and those of ignition, in km."""
    square = thrust_to_weight**2
    low = np.linspace(-1.0, 1.0 / (4.0 * square), 400)
    high = 1.0 / (2.0 * square) + np.sqrt(np.maximum(1.0 / (4.0 * square**2) - low / square, 0.0))
    return low * RADIUS, high * RADIUS


def gravity_turns(parameter: Floats, eccentricity: Floats, thrust_to_weight: float) -> Turns:
    """Ignite at the first point of each approach where Equation 4 asks for this thrust-to-weight.

    Solving for the altitude, not for the thrust, avoids the equation's double or missing roots.
    """
    p, e, n, g = parameter[:, None], eccentricity[:, None], thrust_to_weight, SURFACE_GRAVITY_KM_S2

    def motion(altitude: Floats) -> tuple[Floats, Floats]:
        """The squares of the speed, and of the cosine of the flight path angle."""
        radius = RADIUS + altitude
        square = GM * (2.0 / radius + (e * e - 1.0) / p)
        return square, np.minimum(GM * p / (radius * radius * square), 1.0)

    def spare(altitude: Floats) -> Floats:
        """Equation 4: positive while the thrust is more than enough."""
        square, level = motion(altitude)
        ratio = square / (2.0 * g * altitude)
        curve = ratio * level / 2.0 * (1.0 + 1.0 / ratio) ** 2 * (1.0 - square / (2.0 * g * RADIUS))
        return n * n - (ratio + 1.0) * n * np.sqrt(1.0 - level) - curve

    lowest = np.maximum(p / (1.0 + e) - RADIUS, 1e-3)
    highest = np.maximum(np.minimum(p / np.maximum(1.0 - e, 1e-9) - RADIUS, _HIGHEST_KM), lowest)
    altitudes = lowest + (highest - lowest) * _SHARES
    short = spare(altitudes) <= 0.0
    first = np.argmax(short, axis=1)[:, None]
    possible = first[:, 0] > 0
    above, below = (
        np.take_along_axis(altitudes, index, axis=1) for index in (np.maximum(first - 1, 0), first)
    )
    for _ in range(45):
        middle = (above + below) / 2.0
        enough = spare(middle) > 0.0
        above, below = np.where(enough, middle, above), np.where(enough, below, middle)

    altitude = np.where(possible[:, None], above, np.nan)
    square, level = motion(altitude)
    stretch = (square + 2.0 * g * altitude) / (square + g * altitude) * RADIUS / (RADIUS + altitude)
    downrange = square * np.sqrt(level) / (2.0 * n * g) * stretch  # Equation 5
    dv = np.sqrt(square) + 2.0 * g * altitude / np.sqrt(square)  # Equation 7
    anomaly = -np.arccos(np.clip((p / (RADIUS + altitude) - 1.0) / e, -1.0, 1.0))
    return Turns(
        possible,
        *(values[:, 0] for values in (altitude, anomaly, downrange, dv / (n * g), dv * 1e3)),
    )
