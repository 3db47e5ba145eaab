"""The analytic gravity turn from a Keplerian approach.

These are Equations 4 to 9 of Trofimov, Shirobokov, Tselousova and Ovchinnikov, "Transfers from
near-rectilinear halo orbits to low-perilune orbits and the Moon's surface", who take the first four
from Citron and others. The thrust is opposite the velocity. The gravity g and the thrust acceleration
n g are constant, and the Moon is a sphere of radius R that does not rotate. The ratio n is the
thrust-to-weight ratio in lunar surface gravity.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats
from perilune.environment.constants import GM_MOON_KM3_S2 as GM
from perilune.environment.constants import MOON_RADIUS_KM as RADIUS

SURFACE_GRAVITY_KM_S2 = GM / RADIUS**2

# Ignition is sought below this altitude. Even a vertical fall ignites at only about R / n.
_MAX_IGNITION_KM = 2.0 * RADIUS
# Ignition is sought above this altitude, since Equation 4 divides by the altitude.
_MIN_IGNITION_KM = 1e-3
# The floor on 1 - e, which gives a parabola or a hyperbola a very high apolune in place of none.
_MIN_ONE_MINUS_E = 1e-9
# The altitudes that bracket ignition, as fractions of the way from the lowest to the highest. They
# descend, and are densest near the surface, where Equation 4 changes fastest.
_ALTITUDE_FRACTIONS = np.linspace(1.0, 0.0, 161)[:-1] ** 3
# This many bisections narrow the widest bracket, about 65 km, to nanometres.
_BISECTIONS = 45
# The number of points in the curve of Equation 9, which is plotted and interpolated.
_CURVE_POINTS = 400


@dataclass(frozen=True, eq=False)
class AnalyticTurns:
    """The gravity turn from each conic. Where none exists, `possible` is false and the rest is NaN."""

    possible: Bools
    ignition_altitude_km: Floats
    ignition_anomaly: Floats  # the conic's true anomaly at ignition, in rad
    downrange_km: Floats
    duration_s: Floats
    dv_m_s: Floats

    @property
    def site_anomaly(self) -> Floats:
        """The angle from the conic's perilune to the touchdown point, in rad."""
        return self.ignition_anomaly + self.downrange_km / RADIUS


def highest_perilune_km(thrust_to_weight: float) -> float:
    """Equation 8: R / (4 n²), the highest perilune altitude of a parabola that has a gravity turn."""
    return RADIUS / (4.0 * thrust_to_weight**2)


def parabolic_ignitions(thrust_to_weight: float) -> tuple[Floats, Floats]:
    """Equation 9 as a curve: perilune altitudes of a parabola, and its ignition altitudes, in km."""
    n_squared = thrust_to_weight**2
    perilune = np.linspace(-1.0, 1.0 / (4.0 * n_squared), _CURVE_POINTS)
    discriminant = np.maximum(1.0 / (4.0 * n_squared**2) - perilune / n_squared, 0.0)
    ignition = 1.0 / (2.0 * n_squared) + np.sqrt(discriminant)
    return perilune * RADIUS, ignition * RADIUS


def gravity_turns(
    semi_latus_rectum_km: Floats, eccentricity: Floats, thrust_to_weight: float
) -> AnalyticTurns:
    """The gravity turn at thrust-to-weight ratio n from each of a batch of conics, given as (conics,).

    With q = v² / (2 g h), a turn that ignites at altitude h, speed v and flight path angle γ < 0 ends
    at rest on the surface if (Equation 4)

        n² + (q + 1) n sin γ - (q cos² γ / 2) (1 + 1/q)² (1 - v² / (2 g R)) = 0.

    Ignition is at the highest root h on the inbound conic, found by bisection. Solving for h, and not
    for n, avoids the quadratic's double or missing roots above the escape speed.
    """
    p, e = semi_latus_rectum_km[:, None], eccentricity[:, None]
    n = thrust_to_weight
    g = SURFACE_GRAVITY_KM_S2

    def squared_speed_and_cosine(altitude: Floats) -> tuple[Floats, Floats]:
        """v² and cos² γ on the conic."""
        radius = RADIUS + altitude
        v2 = GM * (2.0 / radius + (e * e - 1.0) / p)
        return v2, np.minimum(GM * p / (radius * radius * v2), 1.0)

    def thrust_margin(altitude: Floats) -> Floats:
        """The left side of Equation 4, which is positive while the thrust is more than enough."""
        v2, cos2 = squared_speed_and_cosine(altitude)
        q = v2 / (2.0 * g * altitude)
        last_term = q * cos2 / 2.0 * (1.0 + 1.0 / q) ** 2 * (1.0 - v2 / (2.0 * g * RADIUS))
        return n * n - (q + 1.0) * n * np.sqrt(1.0 - cos2) - last_term

    lowest = np.maximum(p / (1.0 + e) - RADIUS, _MIN_IGNITION_KM)
    apolune = p / np.maximum(1.0 - e, _MIN_ONE_MINUS_E) - RADIUS
    highest = np.maximum(np.minimum(apolune, _MAX_IGNITION_KM), lowest)
    altitudes = lowest + (highest - lowest) * _ALTITUDE_FRACTIONS
    too_late = thrust_margin(altitudes) <= 0.0
    first = np.argmax(too_late, axis=1)[:, None]
    possible = first[:, 0] > 0
    above = np.take_along_axis(altitudes, np.maximum(first - 1, 0), axis=1)
    below = np.take_along_axis(altitudes, first, axis=1)
    for _ in range(_BISECTIONS):
        middle = (above + below) / 2.0
        enough = thrust_margin(middle) > 0.0
        above, below = np.where(enough, middle, above), np.where(enough, below, middle)

    altitude = np.where(possible[:, None], above, np.nan)
    v2, cos2 = squared_speed_and_cosine(altitude)
    correction = (v2 + 2.0 * g * altitude) / (v2 + g * altitude) * RADIUS / (RADIUS + altitude)
    downrange = v2 * np.sqrt(cos2) / (2.0 * n * g) * correction  # Equation 5
    dv = np.sqrt(v2) + 2.0 * g * altitude / np.sqrt(v2)  # Equation 7
    anomaly = -np.arccos(np.clip((p / (RADIUS + altitude) - 1.0) / e, -1.0, 1.0))
    return AnalyticTurns(
        possible=possible,
        ignition_altitude_km=altitude[:, 0],
        ignition_anomaly=anomaly[:, 0],
        downrange_km=downrange[:, 0],
        duration_s=dv[:, 0] / (n * g),  # Equation 6
        dv_m_s=dv[:, 0] * 1e3,
    )
