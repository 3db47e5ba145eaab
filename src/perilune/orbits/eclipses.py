"""Finds the eclipses of the Sun by the Earth and by the Moon along a trajectory.

The shadows are conical. The Sun, the Earth and the Moon are spheres at their geometric positions,
with no atmosphere.
"""

from collections.abc import Callable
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
# A sample this fraction of a step inside each end lets a minimum in an end step be bracketed.
_END_SAMPLE_FRACTION = 0.001
# Each penumbra is sampled this many times in the search for its umbra, since it may be shorter than one
# step of the trajectory.
_UMBRA_SAMPLES = 8
_RATE_SAFETY_FACTOR = 2.0  # the clearance may change faster between samples than they show


@dataclass(frozen=True)
class Eclipse:
    """One passage through the penumbra or the umbra of the Earth or the Moon.

    A penumbra lasts from first to last contact, so it contains its umbra, if there is one. An
    eclipse that is under way at an end of the trajectory is cut off there.

    Attributes
    ----------
    body
        The body that hides the Sun: "earth" or "moon".
    shade
        "penumbra" if any part of the Sun is hidden, or "umbra" if all of it is.
    entry
        The epoch at which the eclipse begins.
    exit
        The epoch at which it ends.
    """

    body: ShadingBody
    shade: Shade
    entry: Epoch
    exit: Epoch

    @property
    def duration_min(self) -> float:
        """The time from entry to exit, in minutes."""
        return self.exit.seconds_since(self.entry) / 60.0


def clearance_km(
    body: ShadingBody, shade: Shade, positions: Floats, tdb_s: Floats, ephemeris: Ephemeris
) -> Floats:
    """How far Moon-centred J2000 positions (..., 3) are outside a shadow; negative inside it.

    The clearance is d (θ - b - s) for the penumbra, and d (θ - b + s) for the umbra. Here θ is the
    angle between the Sun and the body, s and b are their angular radii, and d is the body's distance.
    """
    to_sun = ephemeris.evaluate("sun", tdb_s)[0] - positions
    to_body = (ephemeris.evaluate("earth", tdb_s)[0] if body == "earth" else 0.0) - positions
    distance = norm(to_body)
    separation = np.arctan2(norm(cross(to_sun, to_body)), dot(to_sun, to_body))
    sun_radius = np.arcsin(SUN_RADIUS_KM / norm(to_sun))
    body_radius = np.arcsin(np.minimum(_RADII_KM[body] / distance, 1.0))
    return (separation - body_radius + (sun_radius if shade == "umbra" else -sun_radius)) * distance


def closest_passes(
    trajectory: Trajectory, body: ShadingBody, within_km: float
) -> tuple[Floats, Floats]:
    """The TDB seconds and the clearance, in km, of each pass within a distance of a penumbra."""
    clearance = partial(_clearance_along_km, trajectory, body, "penumbra")
    grid = trajectory.times()
    times = _minima(clearance, grid, clearance(grid), below_km=within_km)
    values = clearance(times)
    return times[values < within_km], values[values < within_km]


def find_eclipses(
    trajectory: Trajectory | Baseline, bodies: tuple[ShadingBody, ...] = ("earth", "moon")
) -> list[Eclipse]:
    """Find every passage of a trajectory through a penumbra or an umbra.

    The bodies are spheres at their geometric positions, with no atmosphere. Minima of the distance
    from the shadow are refined between the trajectory's steps, so a brief eclipse is found too.

    Parameters
    ----------
    trajectory
        The trajectory or the baseline to search, over its whole span.
    bodies
        The bodies whose shadows count: "earth", "moon" or both.

    Returns
    -------
    eclipses
        The eclipses in order of entry. A total eclipse is listed twice: as a penumbra, and as the
        umbra within it.

    Raises
    ------
    InputError
        If `bodies` names another body.
    """
    if not set(bodies) <= set(_RADII_KM):
        raise InputError('bodies must be ("earth",), ("moon",) or both')
    trajectory = trajectory.trajectory if isinstance(trajectory, Baseline) else trajectory
    knots = trajectory.times()
    near_ends = [
        (1.0 - _END_SAMPLE_FRACTION) * knots[end] + _END_SAMPLE_FRACTION * knots[neighbour]
        for end, neighbour in ((0, 1), (-1, -2))
    ]
    knots = np.union1d(knots, near_ends)
    eclipses = []
    for body in bodies:
        grid = knots
        for shade in ("penumbra", "umbra"):
            clearance = partial(_clearance_along_km, trajectory, body, shade)
            values = clearance(grid)
            minima = _minima(clearance, grid, values, below_km=0.0)
            grid, order = np.unique(np.append(grid, minima), return_index=True)
            spans = negative_spans(clearance, grid, np.append(values, clearance(minima))[order])
            eclipses += [
                Eclipse(body=body, shade=shade, entry=Epoch(start), exit=Epoch(stop))
                for start, stop in spans
            ]
            # An umbra lies inside a penumbra, so only those intervals are searched again.
            inside = np.searchsorted(spans.ravel(), grid, side="right") % 2 == 1
            grid = np.union1d(grid[inside], np.linspace(spans[:, 0], spans[:, 1], _UMBRA_SAMPLES))
    return sorted(eclipses, key=lambda eclipse: eclipse.entry)


def _clearance_along_km(
    trajectory: Trajectory, body: ShadingBody, shade: Shade, tdb_s: Floats
) -> Floats:
    positions = trajectory.states(tdb_s)[..., :3]
    return clearance_km(body, shade, positions, tdb_s, trajectory.ephemeris)


def _minima(
    clearance: Callable[[Floats], Floats], grid: Floats, values: Floats, below_km: float
) -> Floats:
    """The times of those minima of a sampled clearance that could lie below a level."""
    if grid.size < 3:
        return grid[:0]
    steps = np.diff(grid)
    rates = np.abs(np.diff(values)) / steps
    # A dip beside a sample can be no deeper than the rates on its two sides allow.
    max_rates = _RATE_SAFETY_FACTOR * np.maximum(rates[1:], rates[:-1])
    max_depths = np.pad(max_rates * np.maximum(steps[1:], steps[:-1]), 1)
    return refine_minima(clearance, grid, values, values - max_depths < below_km)
