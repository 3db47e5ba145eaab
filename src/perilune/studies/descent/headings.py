"""For each azimuth from a site, the lowest perilune that clears the terrain, and its cost in Δv.

The perilune is that of the ellipse between the circular parking orbit and the gravity turn, which is the
powered descent or ascent. The estimates are planar, and the ellipse is Keplerian, so that a search can rank
orbit planes without propagating each over the terrain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.studies.common.ground import ground_distance_km
from perilune.studies.descent.clearances import NEAR_SITE_KM
from perilune.studies.descent.ground import LandingSite
from perilune.studies.descent.throttled_turn import ThrottledTurn

# This is added to the cost of an azimuth on which even the highest perilune hits the terrain. It
# exceeds any real total.
BLOCKED_M_S = 1e4

# One azimuth per degree. They are measured from an arbitrary horizontal axis, since a pole has no north.
_AZIMUTHS = np.radians(np.arange(360.0))
# Terrain is checked this far from the site, by when the ellipse has climbed well above its perilune.
_MAX_DISTANCE_KM = 1800.0
# Terrain is checked at these ground distances: positive towards the perilune, and negative past the
# site, where the lander goes if it misses its burn. They are densest where the turn is lowest.
_FRACTIONS = np.linspace(-0.8, 1.0, 901)
_DISTANCES_KM = _MAX_DISTANCE_KM * _FRACTIONS * np.abs(_FRACTIONS)
# A gravity turn is sampled at this many times, and interpolated linearly between them.
_TURN_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class HeadingCosts:
    """Estimates (360,) for each degree of azimuth from the site towards the low perilune."""

    site: LandingSite
    # The height above the site of the lowest perilune that clears the terrain, or else the highest tried.
    height_km: Floats
    # The Δv of the turn, less what a raised perilune saves in the burn at the parking orbit.
    cost_m_s: Floats

    @classmethod
    def of(
        cls,
        site: LandingSite,
        turns: Sequence[tuple[float, ThrottledTurn]],
        parking_radius_km: float,
        margins_km: tuple[float, float],
    ) -> "HeadingCosts":
        """Choose a turn for each azimuth, from pairs of perilune height and turn, lowest first.

        `margins_km` are the clearances required of the gravity turn and of the ellipse.
        """
        x_axis, y_axis = _horizontal_axes(site)
        headings = np.cos(_AZIMUTHS)[:, None] * x_axis + np.sin(_AZIMUTHS)[:, None] * y_axis
        angles = (_DISTANCES_KM / MOON_RADIUS_KM)[:, None]
        directions = np.cos(angles) * site.up + np.sin(angles) * headings[:, None]
        terrain_radii_km = MOON_RADIUS_KM + site.terrain.elevation_below_km(directions)
        heights_km = np.array([height_km for height_km, _ in turns])
        clearances_km = np.array(  # (turns, 2, azimuths)
            [
                _clearances_km(site, height_km, turn, parking_radius_km, terrain_radii_km)
                for height_km, turn in turns
            ]
        )
        clear = np.all(clearances_km >= np.array(margins_km)[:, None], axis=1)
        lowest = np.where(clear.any(axis=0), clear.argmax(axis=0), len(turns) - 1)
        blocked = ~clear.any(axis=0) & np.any(clearances_km[-1] < 0.0, axis=0)
        turns_m_s = np.array([turn.dv_m_s for _, turn in turns])
        axes_km = (site.radius_km + heights_km + parking_radius_km) / 2.0
        apolune_m_s = 1e3 * np.sqrt(GM_MOON_KM3_S2 * (2.0 / parking_radius_km - 1.0 / axes_km))
        costs_m_s = turns_m_s - (apolune_m_s - apolune_m_s[0])
        return cls(site, heights_km[lowest], costs_m_s[lowest] + BLOCKED_M_S * blocked)

    def azimuth_indices(self, times: Floats, normals: Floats, sign: int) -> Ints:
        """The azimuth, as an index from 0 to 359, of orbits over the site with these J2000 normals (n, 3).

        `sign` is 1 for a landing, whose perilune is before the site, and -1 for an ascent.
        """
        matrices = frames.axes("moon-me", times, self.site.ephemeris)[0]
        heading = -sign * cross(np.einsum("nij,nj->ni", matrices, normals), self.site.up)
        x_axis, y_axis = _horizontal_axes(self.site)
        degrees = np.degrees(np.arctan2(dot(heading, y_axis), dot(heading, x_axis)))
        return np.round(np.nan_to_num(degrees)).astype(int) % len(_AZIMUTHS)


def _horizontal_axes(site: LandingSite) -> tuple[Floats, Floats]:
    x_axis = unit(cross(site.up, np.eye(3)[np.argmin(np.abs(site.up))]))
    return x_axis, cross(site.up, x_axis)


def _clearances_km(
    site: LandingSite,
    height_km: float,
    turn: ThrottledTurn,
    parking_radius_km: float,
    terrain_radii_km: Floats,
) -> tuple[Floats, Floats]:
    """By azimuth, the least clearance of the turn, and of the ellipse on both sides of its perilune.

    `terrain_radii_km` is (azimuths, distances).
    """
    positions = turn.arc(np.linspace(turn.arc.knots[0], turn.arc.knots[-1], _TURN_SAMPLES))[:, :3]
    ranges_km = ground_distance_km(positions, turn.surface_state)
    order = np.argsort(ranges_km)
    under_turn = (_DISTANCES_KM > NEAR_SITE_KM) & (ranges_km.max() > _DISTANCES_KM)
    turn_radii_km = np.interp(_DISTANCES_KM[under_turn], ranges_km[order], norm(positions)[order])
    perilune_km = site.radius_km + height_km
    e = (parking_radius_km - perilune_km) / (parking_radius_km + perilune_km)
    anomalies = (_DISTANCES_KM - ranges_km.max()) / MOON_RADIUS_KM
    ellipse_radii_km = perilune_km * (1.0 + e) / (1.0 + e * np.cos(anomalies))
    return (
        (turn_radii_km - terrain_radii_km[:, under_turn]).min(axis=1, initial=np.inf),
        (ellipse_radii_km - terrain_radii_km).min(axis=1),
    )
