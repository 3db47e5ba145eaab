"""Altitude floors, and the check of a transfer's whole trajectory against the lunar terrain.

A floor is the minimum altitude that a transfer must keep above a body's sphere. The user sets the Moon's
with --flyby-altitude-km.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.environment.constants import LUNAR_RELIEF_KM
from perilune.notices import warn
from perilune.orbits.impact import first_impact
from perilune.propagation.roots import refine_zeros, rising_zeros
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.targeting.constraints import RADIUS_KM, Body
from perilune.targeting.solution import BODIES, Solution

EARTH_FLOOR_KM = 100.0  # the top of the atmosphere
# Lunar gravity varies a circular orbit's altitude by tens of kilometres, so one at the floor's own
# altitude crosses it in every revolution.
_LOW_ORBIT_VARIATION_KM = 50.0
_ADVISED_FLOOR_SHARE = 0.8  # of an orbit's minimum altitude, which leaves room to maneuver


class _HasSolution(Protocol):
    @property
    def solution(self) -> Solution: ...


_Design = TypeVar("_Design", bound=_HasSolution)


def altitudes(path: Trajectory, body: Body) -> tuple[Floats, Floats]:
    """Epochs that include every apsis, and the altitudes then above the body's sphere, in km."""

    def radius_times_rate(times: Floats) -> Floats:
        states = path.states(times, center=body)
        # `dot` takes the first three components of each argument, so this is r·v.
        return dot(states, states[..., 3:])

    times = path.times(2)
    apses = (
        rising_zeros(radius_times_rate, times),
        rising_zeros(lambda t: -radius_times_rate(t), times),
    )
    times = np.unique(np.concatenate([times, *apses]))
    return times, norm(path.states(times, center=body)) - RADIUS_KM[body]


def min_altitude_km(path: Trajectory, body: Body = "moon") -> float:
    return float(altitudes(path, body)[1].min())


def is_low_orbit(path: Trajectory, floor_km: float) -> bool:
    """Whether the trajectory orbits the Moon, dips below the floor, and never rises far above it."""
    km = altitudes(path, "moon")[1]
    stays_up = path.status == Status.COMPLETED or len(path.perilunes) > 1
    return bool(stays_up and km.min() < floor_km and km.max() < floor_km + _LOW_ORBIT_VARIATION_KM)


def first_descent(path: Trajectory, body: Body, floor_km: float) -> float:
    """When the trajectory first descends while below the floor, in TDB seconds, or else infinity."""
    times, km = altitudes(path, body)
    steps = np.flatnonzero((km[1:] < floor_km) & (np.diff(km) < 0.0))
    if not steps.size:
        return math.inf
    if km[steps[0]] <= floor_km:
        return float(times[steps[0]])

    def height_km(tdb_s: Floats) -> Floats:
        return norm(path.states(tdb_s, center=body)) - RADIUS_KM[body] - floor_km

    return float(refine_zeros(height_km, times[steps[:1]], times[steps[:1] + 1])[0])


def advised_floor_km(path: Trajectory) -> int:
    """A value of --flyby-altitude-km that leaves room under the whole of this trajectory."""
    return max(math.floor(_ADVISED_FLOOR_SHARE * min_altitude_km(path)), 0)


def checked_for_impact(solution: Solution) -> Solution:
    """The solution with the minimum altitudes of its whole trajectory, marked as failed if it impacts."""
    lowest = {str(body): min_altitude_km(solution.trajectory, body) for body in BODIES}
    solution = replace(solution, min_altitude_km=lowest)
    if solution.converged and (impact := first_impact(solution.trajectory)):
        return solution._failed(f"the trajectory {impact.description}")
    return solution


def clear_of_terrain(design: Callable[[float], _Design], floor_km: float) -> _Design:
    """Call `design(floor_km)`. If its transfer hits the terrain, repeat with a floor above all terrain.

    The second design is returned, with a warning, only if it converges. Otherwise the first is returned.
    """
    first = design(floor_km)
    if first.solution.converged or floor_km >= LUNAR_RELIEF_KM:
        return first
    impact = first_impact(first.solution.trajectory)
    if impact is None:
        return first
    raised = design(LUNAR_RELIEF_KM)
    if not raised.solution.converged:
        return first
    warn(
        f"The transfer's minimum altitude is raised from {floor_km:g} km to {LUNAR_RELIEF_KM:g} "
        "km, above the highest terrain, since with the lower minimum the cheapest transfer "
        f"{impact.description}"
    )
    return raised


def floor_warnings(solution: Solution, floors_km: Mapping[Body, float]) -> list[str]:
    """A warning for each floor that the trajectory is below, before its departure or after its arrival."""
    path = solution.trajectory
    warnings: list[str] = []
    if not solution.converged:
        return warnings
    ends = (
        (
            "Before its departure, the vehicle is",
            path._within(path.start.tdb_s, solution.states[0].epoch.tdb_s),
        ),
        (
            "After its arrival, the vehicle is",
            path._within(solution.states[-1].epoch.tdb_s, path.stop.tdb_s),
        ),
    )
    for body, floor_km in floors_km.items():
        warnings += [
            f"{opening} as low as {km:.1f} km above the {body.title()}, which is below the "
            f"transfer's minimum altitude of {floor_km:g} km."
            for opening, end in ends
            if end.segments and (km := min_altitude_km(end, body)) < floor_km
        ]
    return warnings
