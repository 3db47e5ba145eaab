"""How high the terrain forces the low perilune, and what that costs, on each heading from a site."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.studies.common.ground import apart_km
from perilune.studies.descent.clearances import NEAR_SITE_KM
from perilune.studies.descent.ground import Site
from perilune.studies.descent.throttled_turn import Turn

BLOCKED_M_S = 1e4  # stands for the cost of a heading on which every perilune meets the terrain

_AZIMUTHS = np.radians(np.arange(360.0))
_FARTHEST_KM = 1800.0  # from the site; by then the ellipse has climbed most of the way
# Along the ground, towards the low perilune. The samples are finest where the turn is lowest.
_SHARES = np.linspace(-0.8, 1.0, 901)
_DISTANCES_KM = _FARTHEST_KM * _SHARES * np.abs(_SHARES)


@dataclass(frozen=True, eq=False)
class Headings:
    """For each degree of azimuth from the site to the low perilune. It is an estimate for a search."""

    site: Site
    height_km: Floats  # of the lowest perilune that clears the terrain, above the site
    cost_m_s: Floats  # of the turn from it, and of the burn between it and the circular orbit

    @classmethod
    def of(
        cls,
        site: Site,
        turns: Sequence[tuple[float, Turn]],
        circle_km: float,
        margins_km: tuple[float, float],
    ) -> "Headings":
        """From turns at rising perilune heights. The margins are those under the turn and the coast."""
        first, second = _level_axes(site)
        ways = np.cos(_AZIMUTHS)[:, None] * first + np.sin(_AZIMUTHS)[:, None] * second
        angles = (_DISTANCES_KM / MOON_RADIUS_KM)[:, None]
        places = np.cos(angles) * site.up + np.sin(angles) * ways[:, None]
        ground_km = MOON_RADIUS_KM + site.terrain.beneath_km(places)
        heights_km = np.array([height_km for height_km, _ in turns])
        clearances_km = np.array(
            [_clearances_km(site, *each, circle_km, ground_km) for each in turns]
        )
        clear = np.all(clearances_km >= np.array(margins_km)[:, None], axis=1)
        lowest = np.where(clear.any(axis=0), clear.argmax(axis=0), len(turns) - 1)
        blocked = ~clear.any(axis=0) & np.any(clearances_km[-1] < 0.0, axis=0)
        turns_m_s = np.array([turn.dv_m_s for _, turn in turns])
        axes_km = (site.radius_km + heights_km + circle_km) / 2.0
        apolune_m_s = 1e3 * np.sqrt(GM_MOON_KM3_S2 * (2.0 / circle_km - 1.0 / axes_km))
        costs_m_s = turns_m_s - (apolune_m_s - apolune_m_s[0])
        return cls(site, heights_km[lowest], costs_m_s[lowest] + BLOCKED_M_S * blocked)

    def rows(self, times: Floats, normals: Floats, sign: int) -> Ints:
        """The azimuths of orbits with these J2000 normals, which pass over the site at these times."""
        matrices = frames.axes("moon-me", times, self.site.ephemeris)[0]
        way = -sign * cross(np.einsum("nij,nj->ni", matrices, normals), self.site.up)
        first, second = _level_axes(self.site)
        degrees = np.degrees(np.arctan2(dot(way, second), dot(way, first)))
        return np.round(np.nan_to_num(degrees)).astype(int) % len(_AZIMUTHS)


def _level_axes(site: Site) -> tuple[Floats, Floats]:
    first = unit(cross(site.up, np.eye(3)[np.argmin(np.abs(site.up))]))
    return first, cross(site.up, first)


def _clearances_km(
    site: Site, height_km: float, turn: Turn, circle_km: float, ground_km: Floats
) -> tuple[Floats, Floats]:
    """The least under the turn, and under the ellipse on both sides of its perilune, by azimuth."""
    positions = turn.arc(np.linspace(turn.arc.knots[0], turn.arc.knots[-1], 200))[:, :3]
    along_km = apart_km(positions, turn.ground)
    order = np.argsort(along_km)
    under = (_DISTANCES_KM > NEAR_SITE_KM) & (along_km.max() > _DISTANCES_KM)
    turn_km = np.interp(_DISTANCES_KM[under], along_km[order], norm(positions)[order])
    low_km = site.radius_km + height_km
    eccentricity = (circle_km - low_km) / (circle_km + low_km)
    anomalies = (_DISTANCES_KM - along_km.max()) / MOON_RADIUS_KM
    ellipse_km = low_km * (1.0 + eccentricity) / (1.0 + eccentricity * np.cos(anomalies))
    return (
        (turn_km - ground_km[:, under]).min(axis=1, initial=np.inf),
        (ellipse_km - ground_km).min(axis=1),
    )
