"""Finds when a spacecraft is visible from a site on the Moon or from the Earth.

Visibility is geometric, with no light time. A set of *intervals* is an array (n, 2) whose rows are a
start and a stop, in TDB seconds, in order of time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment.constants import HOUR_S, MOON_RADIUS_KM
from perilune.environment.terrain import Terrain, terrain_mask_deg
from perilune.formats.sites import SurfaceSite
from perilune.operations.burns import from_yaw_pitch
from perilune.propagation.roots import negative_spans, refine_minima
from perilune.propagation.trajectory import Trajectory

# The azimuths, east of north, at which a site's terrain mask is computed. It is linear between them.
_AZIMUTHS_RAD = np.radians(np.arange(-180.0, 180.0, 1.0))
# The longest step between samples. The integrator's own steps are too long for a distant spacecraft,
# which may pass behind small features of the terrain mask.
_MAX_STEP_S = 600.0


@dataclass(frozen=True, eq=False)
class SiteHorizon:
    """A surface site's antenna position and elevation mask, in the Moon's Mean Earth frame."""

    position_km: Floats  # (3,)
    axes: Floats  # (3, 3): the rows are east, north and up
    mask_deg: Floats  # at each azimuth, the higher of the terrain mask and the minimum elevation

    @classmethod
    def of(cls, site: SurfaceSite, terrain: Terrain) -> "SiteHorizon":
        latitude, longitude = site.latitude_deg, site.longitude_deg
        # With a longitude as the yaw and a latitude as the pitch, this gives a Moon-fixed unit vector.
        up = from_yaw_pitch(longitude, latitude)
        east = from_yaw_pitch(longitude + 90.0, 0.0)
        north = cross(up, east)
        ground_radius_km = MOON_RADIUS_KM + terrain.elevation_km(latitude, longitude)
        position_km = up * (ground_radius_km + site.height_m / 1e3)
        headings = np.sin(_AZIMUTHS_RAD)[:, None] * east + np.cos(_AZIMUTHS_RAD)[:, None] * north
        terrain_deg = terrain_mask_deg(terrain, position_km, headings)
        return cls(
            position_km=position_km,
            axes=np.array([east, north, up]),
            mask_deg=np.maximum(terrain_deg, site.min_elevation_deg),
        )

    def below_mask_deg(self, path: Trajectory, times: Floats) -> Floats:
        """The mask minus the spacecraft's elevation, which is negative while it is visible."""
        line_of_sight = unit(path.states(times, frame="moon-me")[..., :3] - self.position_km)
        east, north, up = (line_of_sight @ self.axes.T).T
        mask = np.interp(np.arctan2(east, north), _AZIMUTHS_RAD, self.mask_deg, period=2.0 * np.pi)
        return mask - np.degrees(np.arcsin(np.clip(up, -1.0, 1.0)))


def earth_occultation_rad(path: Trajectory, times: Floats) -> Floats:
    """The angle by which the Earth's centre lies inside the Moon's limb, as the spacecraft sees them.

    It is negative while the Earth is visible. The Moon is taken to be a sphere.
    """
    position = path.states(times)[..., :3]
    to_earth = path.ephemeris.evaluate("earth", times)[0] - position
    separation = np.arctan2(norm(cross(to_earth, -position)), dot(to_earth, -position))
    return np.arcsin(np.minimum(MOON_RADIUS_KM / norm(position), 1.0)) - separation


def visible_intervals(
    obstruction: Callable[[Floats], Floats], path: Trajectory, span: tuple[float, float]
) -> Floats:
    """The intervals within the span in which `obstruction`, a function of time, is negative.

    The function's extrema are added to its samples before its roots are bracketed, so that a pass or a
    gap between two samples is found too. Nothing is visible after the trajectory ends.
    """
    first, last = span[0], min(span[1], path.stop.tdb_s)
    if last <= first:
        return np.zeros((0, 2))
    grid = np.union1d(np.clip(path.times(2), first, last), np.arange(first, last, _MAX_STEP_S))
    values = obstruction(grid)
    minima = refine_minima(obstruction, grid, values, values > 0.0)
    maxima = refine_minima(lambda times: -obstruction(times), grid, -values, values < 0.0)
    grid = np.unique(np.concatenate([grid, minima, maxima]))
    return negative_spans(obstruction, grid, obstruction(grid))


def at_least(interval_sets: list[Floats], count: int) -> Floats:
    """The intervals in which at least `count` of these sets of intervals overlap."""
    intervals = np.vstack(interval_sets)
    times = intervals.T.ravel()
    changes = np.repeat([1, -1], len(intervals))
    order = np.argsort(times, kind="stable")
    enough = np.cumsum(changes[order]) >= count
    return times[order][np.diff(enough, prepend=False)].reshape(-1, 2)


def coverage_statistics(intervals: Floats, span: tuple[float, float]) -> dict[str, Any]:
    """The fraction of the span that the intervals cover, the longest gap, and the number of gaps."""
    gaps_s = np.diff(np.concatenate([span[:1], intervals.ravel(), span[1:]]))[::2]
    return {
        "coverage_fraction": 1.0 - gaps_s.sum() / (span[1] - span[0]),
        "longest_gap_h": gaps_s.max() / HOUR_S,
        "gaps": np.sum(gaps_s > 0.0),
    }
