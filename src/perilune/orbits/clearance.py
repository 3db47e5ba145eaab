"""How far a trajectory stays above the ground."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.terrain import Terrain, latitude_longitude
from perilune.propagation.roots import refine_zeros
from perilune.propagation.trajectory import Trajectory

_MOST_SAMPLES = 2_000_000
_PARTS = 8
_SPANS_AT_ONCE = 200  # bounds the memory, and lets a search stop soon after the first contact
_STEEPEST_SLOPE = 2.0  # of the clearance along the path: terrain of 45°, and a vertical descent
_FINEST_KM = 0.005  # a contact that is shorter than this along the path may be missed


@dataclass(frozen=True)
class Lowest:
    """Negative if the path is under the ground there."""

    clearance_km: float
    tdb_s: float
    latitude_deg: float
    longitude_deg: float

    @property
    def place(self) -> str:
        return f"latitude {self.latitude_deg:.2f}°, longitude {self.longitude_deg:.2f}°"


def lowest_pass(
    path: Trajectory, terrain: Terrain, start: float = -np.inf, stop: float = np.inf
) -> Lowest:
    """Every stretch that the highest mountain could make the lowest is sampled at an eighth of a pixel."""
    first, last = max(start, path.start.tdb_s), min(stop, path.stop.tdb_s)
    times = np.unique(np.clip(np.append(path.times(4), path.perilunes.tdb_s), first, last))
    spans = np.column_stack([times[:-1], times[1:]]) if len(times) > 1 else np.tile(times, (1, 2))
    best, parts = Lowest(np.inf, first, 0.0, 0.0), 1
    while len(spans):
        times = np.linspace(spans[:, 0], spans[:, 1], parts + 1, axis=1)
        places = path.states(times, frame="moon-me")[..., :3]
        altitude = norm(places) - MOON_RADIUS_KM
        best = _lower(best, times, places, altitude - terrain.beneath_km(places))
        # With the perilunes among the times, the altitude is least at an end of each stretch.
        low = np.minimum(altitude[:, :-1], altitude[:, 1:]) - terrain.highest_km < best.clearance_km
        coarse = low & (norm(np.diff(places, axis=1)) > terrain.pixel_km / 8.0)
        spans, parts = np.column_stack([times[:, :-1][coarse], times[:, 1:][coarse]]), _PARTS
        if len(spans) * parts > _MOST_SAMPLES:
            gaps = (altitude - terrain.beneath_km(places))[:, 1:][coarse]
            spans = spans[np.argsort(gaps)[: _MOST_SAMPLES // parts]]
    return best


def _lower(best: Lowest, times: Floats, places: Floats, clearance: Floats) -> Lowest:
    at = np.unravel_index(np.argmin(clearance), clearance.shape)
    if clearance[at] >= best.clearance_km:
        return best
    return Lowest(*map(float, (clearance[at], times[at], *latitude_longitude(places[at]))))


def first_contact(
    path: Trajectory, terrain: Terrain, backwards: bool = False, start: float | None = None
) -> Lowest | None:
    """Where the path first meets the terrain, searching from `start` or from the path's own end.

    An interval is ruled out if it stays above the highest mountain, or if its clearance is more
    than the steepest slope can take away along it. The others are subdivided down to a few metres.
    """
    times = np.union1d(path.times(2), path.perilunes.tdb_s)
    times = times[::-1] if backwards else times
    if start is not None:
        times = np.append(start, times[times < start] if backwards else times[times > start])
    spans = np.column_stack([times[:-1], times[1:]])
    # With the perilunes among the times, the altitude is least at an end of each interval.
    low = norm(path.states(times)) < MOON_RADIUS_KM + terrain.highest_km
    spans = spans[low[:-1] | low[1:]]
    for first in range(0, len(spans), _SPANS_AT_ONCE):
        time = _contact_time(path, terrain, spans[first : first + _SPANS_AT_ONCE])
        if time is not None:
            position = path.states(time, frame="moon-me")[:3]
            return Lowest(0.0, time, *map(float, latitude_longitude(position)))
    return None


def clearance_km(path: Trajectory, terrain: Terrain, times: Floats) -> Floats:
    """The height above the terrain."""
    return _height_km(terrain, path.states(times, frame="moon-me")[..., :3])


def _height_km(terrain: Terrain, positions: Floats) -> Floats:
    return norm(positions) - MOON_RADIUS_KM - terrain.beneath_km(positions)


def _contact_time(path: Trajectory, terrain: Terrain, spans: Floats) -> float | None:
    """The first time under the terrain in intervals (n, 2) that are in the order of the search."""
    bracket = None
    while len(spans):
        times = np.linspace(spans[:, 0], spans[:, 1], _PARTS + 1, axis=1)
        positions = path.states(times, frame="moon-me")[..., :3]
        heights = _height_km(terrain, positions)
        spans = np.column_stack([times[:, :-1].ravel(), times[:, 1:].ravel()])
        least_km = np.minimum(heights[:, :-1], heights[:, 1:]).ravel()
        lengths_km = norm(np.diff(positions, axis=1)).ravel()
        open_ = (least_km < _STEEPEST_SLOPE * lengths_km / 2.0) & (lengths_km > _FINEST_KM)
        if (under := np.flatnonzero(least_km < 0.0)).size:
            bracket = spans[under[0]]
            open_[under[0] + 1 :] = False
        spans = spans[open_]
    if bracket is None:
        return None
    zero = refine_zeros(partial(clearance_km, path, terrain), bracket[:1], bracket[1:])[0]
    return float(bracket[0] if np.isnan(zero) else zero)
