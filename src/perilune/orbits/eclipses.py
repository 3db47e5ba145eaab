"""The shadows of the Earth and the Moon along a trajectory.

The Sun, the Earth and the Moon are spheres at their geometric positions, with no atmosphere.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.environment.constants import EARTH_RADIUS_KM, MOON_RADIUS_KM, SUN_RADIUS_KM
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.propagation.roots import negative_spans, refine_minima
from perilune.propagation.trajectory import Trajectory

Shade = Literal["penumbra", "umbra"]
ShadingBody = Literal["earth", "moon"]

_RADII_KM = {"earth": EARTH_RADIUS_KM, "moon": MOON_RADIUS_KM}


@dataclass(frozen=True)
class Eclipse:
    """A penumbra runs from first to last contact, so it contains its umbra, if there is one.

    An eclipse under way at an end of the trajectory is cut there.
    """

    body: ShadingBody
    shade: Shade
    entry: Epoch
    exit: Epoch

    @property
    def duration_min(self) -> float:
        return self.exit.seconds_since(self.entry) / 60.0


def clearance_km(
    body: ShadingBody, shade: Shade, positions: Floats, tdb_s: Floats, ephemeris: Ephemeris
) -> Floats:
    """How far Moon-centred positions are from a shadow's edge; negative inside.

    This is the angle that parts the limbs of the Sun and the body, times the body's distance.
    """
    to_sun = ephemeris.evaluate("sun", tdb_s)[0] - positions
    to_body = (ephemeris.evaluate("earth", tdb_s)[0] if body == "earth" else 0.0) - positions
    distance = norm(to_body)
    apart = np.arctan2(norm(cross(to_sun, to_body)), dot(to_sun, to_body))
    sun_size = np.arcsin(SUN_RADIUS_KM / norm(to_sun))
    body_size = np.arcsin(np.minimum(_RADII_KM[body] / distance, 1.0))
    return (apart - body_size + (sun_size if shade == "umbra" else -sun_size)) * distance


def closest_passes(
    trajectory: Trajectory, body: ShadingBody, within_km: float
) -> tuple[Floats, Floats]:
    """The time and the clearance of each pass within a distance of the body's penumbra."""
    clearance = partial(_along, trajectory, body, "penumbra")
    grid = trajectory.times()
    times = _minima(trajectory, body, "penumbra", grid, clearance(grid), within_km)
    values = clearance(times)
    return times[values < within_km], values[values < within_km]


def find_eclipses(
    trajectory: Trajectory | Baseline, bodies: tuple[ShadingBody, ...] = ("earth", "moon")
) -> list[Eclipse]:
    """Every penumbra and umbra, in order of entry."""
    if not set(bodies) <= set(_RADII_KM):
        raise InputError('bodies must be ("earth",), ("moon",) or both')
    trajectory = trajectory.trajectory if isinstance(trajectory, Baseline) else trajectory
    knots, eclipses = trajectory.times(), []
    # A point just inside each end lets a minimum in the first or last interval be bracketed.
    knots = np.union1d(knots, [0.999 * knots[i] + 0.001 * knots[j] for i, j in ((0, 1), (-1, -2))])
    for body in bodies:
        grid = knots
        for shade in ("penumbra", "umbra"):
            clearance = partial(_along, trajectory, body, shade)
            values = clearance(grid)
            minima = _minima(trajectory, body, shade, grid, values, 0.0)
            grid, order = np.unique(np.append(grid, minima), return_index=True)
            spans = negative_spans(clearance, grid, np.append(values, clearance(minima))[order])
            eclipses += [Eclipse(body, shade, Epoch(a), Epoch(b)) for a, b in spans]
            # An umbra lies inside a penumbra, so only those stretches are searched again.
            inside = np.searchsorted(spans.ravel(), grid, side="right") % 2 == 1
            grid = np.union1d(grid[inside], np.linspace(spans[:, 0], spans[:, 1], 8))
    return sorted(eclipses, key=lambda eclipse: eclipse.entry)


def _along(trajectory: Trajectory, body: ShadingBody, shade: Shade, tdb_s: Floats) -> Floats:
    positions = trajectory.states(tdb_s)[..., :3]
    return clearance_km(body, shade, positions, tdb_s, trajectory.ephemeris)


def _minima(
    trajectory: Trajectory,
    body: ShadingBody,
    shade: Shade,
    grid: Floats,
    values: Floats,
    level_km: float,
) -> Floats:
    """The times of those minima of the clearance that could lie below a level."""
    if grid.size < 3:
        return grid[:0]
    gaps = np.diff(grid)
    slopes = np.abs(np.diff(values)) / gaps
    # No dip between samples can be deeper than their steepest slope allows.
    depth = np.pad(2.0 * np.maximum(slopes[1:], slopes[:-1]) * np.maximum(gaps[1:], gaps[:-1]), 1)
    clearance = partial(_along, trajectory, body, shade)
    return refine_minima(clearance, grid, values, values - depth < level_km)
