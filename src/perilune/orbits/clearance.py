"""The height of a trajectory above the lunar terrain: its minimum, and its first zero.

Both searches are branch and bound. They subdivide only the time intervals that could hold the answer.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.terrain import Terrain, latitude_longitude
from perilune.propagation.roots import refine_zeros
from perilune.propagation.trajectory import Trajectory

# Each round cuts an interval into this many parts. More would mean fewer rounds but wasted samples.
_SUBDIVISIONS = 8
# The path is sampled this often per pixel of the terrain grid, so that no peak is stepped over.
_SAMPLES_PER_PIXEL = 8.0
# This bounds the memory of a round. Beyond it, only the intervals with the least clearance are kept.
_MAX_SAMPLES = 2_000_000
# Intervals are searched in groups of this size, to bound the memory and stop soon after a contact.
_INTERVALS_AT_ONCE = 200
# The clearance is assumed to change by at most this many km per km of path: 1 for a vertical descent,
# plus 1 for terrain that slopes at 45°.
_MAX_CLEARANCE_GRADIENT = 2.0
_RESOLUTION_KM = 0.005  # a contact that is shorter than this along the path may be missed


@dataclass(frozen=True)
class TerrainClearance:
    """A point of a trajectory, with its height above the terrain, which is negative underground."""

    clearance_km: float
    tdb_s: float
    latitude_deg: float
    longitude_deg: float

    @classmethod
    def at(cls, clearance_km: float, tdb_s: float, position: Floats) -> "TerrainClearance":
        """The point at a position (3,) in the Moon's mean-Earth frame."""
        latitude_deg, longitude_deg = latitude_longitude(position)
        return cls(
            clearance_km=float(clearance_km),
            tdb_s=float(tdb_s),
            latitude_deg=float(latitude_deg),
            longitude_deg=float(longitude_deg),
        )

    @property
    def coordinates_text(self) -> str:
        """The latitude and longitude, as words for a message."""
        return f"latitude {self.latitude_deg:.2f}°, longitude {self.longitude_deg:.2f}°"


def lowest_pass(
    path: Trajectory, terrain: Terrain, start: float = -np.inf, stop: float = np.inf
) -> TerrainClearance:
    """The point of least clearance above the terrain, between two epochs in TDB seconds.

    An interval is ruled out if even the highest mountain would leave it more clearance than the
    least so far. The other intervals are subdivided down to a fraction of a pixel of the terrain.
    """
    first, last = max(start, path.start.tdb_s), min(stop, path.stop.tdb_s)
    times = np.unique(np.clip(np.append(path.times(4), path.perilunes.tdb_s), first, last))
    spans = np.column_stack([times[:-1], times[1:]]) if len(times) > 1 else np.tile(times, (1, 2))
    best = TerrainClearance(clearance_km=np.inf, tdb_s=first, latitude_deg=0.0, longitude_deg=0.0)
    parts = 1
    while len(spans):
        times = np.linspace(spans[:, 0], spans[:, 1], parts + 1, axis=1)
        positions = path.states(times, frame="moon-me")[..., :3]
        altitudes = norm(positions) - MOON_RADIUS_KM
        clearances = altitudes - terrain.elevation_below_km(positions)
        best = _lower_of(best, times, positions, clearances)
        # With the perilunes among the times, the altitude is least at an end of each interval.
        lower_bounds = np.minimum(altitudes[:, :-1], altitudes[:, 1:]) - terrain.highest_km
        too_long = norm(np.diff(positions, axis=1)) > terrain.pixel_km / _SAMPLES_PER_PIXEL
        undecided = (lower_bounds < best.clearance_km) & too_long
        spans = np.column_stack([times[:, :-1][undecided], times[:, 1:][undecided]])
        parts = _SUBDIVISIONS
        if len(spans) * parts > _MAX_SAMPLES:
            spans = spans[np.argsort(clearances[:, 1:][undecided])[: _MAX_SAMPLES // parts]]
    return best


def _lower_of(
    best: TerrainClearance, times: Floats, positions: Floats, clearances: Floats
) -> TerrainClearance:
    """The lowest of some samples, or `best` if that is lower still."""
    at = np.unravel_index(np.argmin(clearances), clearances.shape)
    if clearances[at] >= best.clearance_km:
        return best
    return TerrainClearance.at(clearances[at], times[at], positions[at])


def first_contact(
    path: Trajectory, terrain: Terrain, backwards: bool = False, start: float | None = None
) -> TerrainClearance | None:
    """The point where a trajectory first meets the terrain, or None if it never does.

    The search runs forwards or `backwards` in time, from the epoch `start` if that is given. An
    interval is ruled out if it stays above the highest mountain, or if its clearance is more than
    the steepest gradient can remove along it. The others are subdivided down to a few metres.
    """
    times = np.union1d(path.times(2), path.perilunes.tdb_s)
    times = times[::-1] if backwards else times
    if start is not None:
        times = np.append(start, times[times < start] if backwards else times[times > start])
    spans = np.column_stack([times[:-1], times[1:]])
    # With the perilunes among the times, the altitude is least at an end of each interval.
    low = norm(path.states(times)) < MOON_RADIUS_KM + terrain.highest_km
    spans = spans[low[:-1] | low[1:]]
    for first in range(0, len(spans), _INTERVALS_AT_ONCE):
        time = _contact_time(path, terrain, spans[first : first + _INTERVALS_AT_ONCE])
        if time is not None:
            return TerrainClearance.at(0.0, time, path.states(time, frame="moon-me")[:3])
    return None


def clearance_km(path: Trajectory, terrain: Terrain, times: Floats) -> Floats:
    """The height of a trajectory above the terrain, at epochs in TDB seconds."""
    return _height_km(terrain, path.states(times, frame="moon-me")[..., :3])


def _height_km(terrain: Terrain, positions: Floats) -> Floats:
    return norm(positions) - MOON_RADIUS_KM - terrain.elevation_below_km(positions)


def _contact_time(path: Trajectory, terrain: Terrain, spans: Floats) -> float | None:
    """The first epoch under the terrain, within intervals (n, 2) that are in the search's order."""
    bracket = None
    while len(spans):
        times = np.linspace(spans[:, 0], spans[:, 1], _SUBDIVISIONS + 1, axis=1)
        positions = path.states(times, frame="moon-me")[..., :3]
        heights = _height_km(terrain, positions)
        spans = np.column_stack([times[:, :-1].ravel(), times[:, 1:].ravel()])
        least_km = np.minimum(heights[:, :-1], heights[:, 1:]).ravel()
        lengths_km = norm(np.diff(positions, axis=1)).ravel()
        may_touch = least_km < _MAX_CLEARANCE_GRADIENT * lengths_km / 2.0
        undecided = may_touch & (lengths_km > _RESOLUTION_KM)
        underground = np.flatnonzero(least_km < 0.0)
        if underground.size:
            bracket = spans[underground[0]]
            undecided[underground[0] + 1 :] = False
        spans = spans[undecided]
    if bracket is None:
        return None
    zero = refine_zeros(partial(clearance_km, path, terrain), bracket[:1], bracket[1:])[0]
    return float(bracket[0] if np.isnan(zero) else zero)
