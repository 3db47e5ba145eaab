"""Lines of sight, and spans of time in view: rows of a start and a stop."""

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

_AZIMUTHS = np.radians(np.arange(-180.0, 180.0, 1.0))
_LONGEST_STEP_S = 600.0


@dataclass(frozen=True, eq=False)
class Lookout:
    """A site on the ground, which sees what is above both its skyline and a least elevation."""

    place: Floats
    axes: Floats  # rows: east, north and up
    mask_deg: Floats  # for each of the azimuths

    @classmethod
    def of(cls, site: SurfaceSite, terrain: Terrain) -> "Lookout":
        latitude, longitude = site.latitude_deg, site.longitude_deg
        up, east = from_yaw_pitch(longitude, latitude), from_yaw_pitch(longitude + 90.0, 0.0)
        ground_km = MOON_RADIUS_KM + terrain.elevation_km(latitude, longitude)
        place, north = up * (ground_km + site.height_m / 1e3), cross(up, east)
        headings = np.sin(_AZIMUTHS)[:, None] * east + np.cos(_AZIMUTHS)[:, None] * north
        return cls(
            place,
            np.array([east, north, up]),
            np.maximum(terrain_mask_deg(terrain, place, headings), site.min_elevation_deg),
        )

    def below_deg(self, path: Trajectory, times: Floats) -> Floats:
        """Negative while it is seen."""
        east, north, up = (
            unit(path.states(times, frame="moon-me")[..., :3] - self.place) @ self.axes.T
        ).T
        mask = np.interp(np.arctan2(east, north), _AZIMUTHS, self.mask_deg, period=2.0 * np.pi)
        return mask - np.degrees(np.arcsin(np.clip(up, -1.0, 1.0)))


def behind_the_moon(path: Trajectory, times: Floats) -> Floats:
    """Negative while the Moon's sphere leaves the Earth's centre in view."""
    place = path.states(times)[..., :3]
    earth = path.ephemeris.evaluate("earth", times)[0] - place
    apart = np.arctan2(norm(cross(earth, -place)), dot(earth, -place))
    return np.arcsin(np.minimum(MOON_RADIUS_KM / norm(place), 1.0)) - apart


def in_sight(
    hidden: Callable[[Floats], Floats], path: Trajectory, span: tuple[float, float]
) -> Floats:
    """The function's turning points are searched too, so that no brief pass or gap slips between samples."""
    first, last = span[0], min(span[1], path.stop.tdb_s)
    if last <= first:
        return np.zeros((0, 2))
    grid = np.union1d(np.clip(path.times(2), first, last), np.arange(first, last, _LONGEST_STEP_S))
    values = hidden(grid)
    dips = refine_minima(hidden, grid, values, values > 0.0)
    peaks = refine_minima(lambda times: -hidden(times), grid, -values, values < 0.0)
    grid = np.unique(np.concatenate([grid, dips, peaks]))
    return negative_spans(hidden, grid, hidden(grid))


def at_least(each: list[Floats], count: int) -> Floats:
    """The spans in which that many hold at once."""
    spans = np.vstack(each)
    times, changes = spans.T.ravel(), np.repeat([1, -1], len(spans))
    order = np.argsort(times, kind="stable")
    enough = np.cumsum(changes[order]) >= count
    return times[order][np.diff(enough, prepend=False)].reshape(-1, 2)


def outages(spans: Floats, whole: tuple[float, float]) -> dict[str, Any]:
    gaps = np.diff(np.concatenate([whole[:1], spans.ravel(), whole[1:]]))[::2]
    return {
        "coverage_fraction": 1.0 - gaps.sum() / (whole[1] - whole[0]),
        "longest_gap_h": gaps.max() / HOUR_S,
        "gaps": np.sum(gaps > 0.0),
    }
