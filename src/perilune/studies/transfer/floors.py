"""The altitude floors of a transfer, and the verdict on the whole trajectory that is exported."""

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
# Lunar gravity swings a circular orbit's altitude by tens of kilometres, so one at the floor's own
# altitude crosses it in every revolution.
_SWING_KM = 50.0
_ROOM = 0.8  # an advised floor is this share of the lowest altitude of an orbit


class _Design(Protocol):
    @property
    def flight(self) -> Solution: ...


_D = TypeVar("_D", bound=_Design)


def altitudes(path: Trajectory, body: Body) -> tuple[Floats, Floats]:
    """Times that include every apsis, and the altitudes above the body's sphere in km."""

    def radial(times: Floats) -> Floats:
        states = path.states(times, center=body)
        return dot(states, states[..., 3:])

    times = path.times(2)
    apses = rising_zeros(radial, times), rising_zeros(lambda t: -radial(t), times)
    times = np.unique(np.concatenate([times, *apses]))
    return times, norm(path.states(times, center=body)) - RADIUS_KM[body]


def lowest_km(path: Trajectory, body: Body = "moon") -> float:
    return float(altitudes(path, body)[1].min())


def is_low_orbit(path: Trajectory, floor_km: float) -> bool:
    """Whether it circles the Moon below the floor or across it, and never rises clear of it."""
    km = altitudes(path, "moon")[1]
    stays_up = path.status == Status.COMPLETED or len(path.perilunes) > 1
    return bool(stays_up and km.min() < floor_km and km.max() < floor_km + _SWING_KM)


def first_descent(path: Trajectory, body: Body, floor_km: float) -> float:
    """When it is first below the floor and descending, in TDB seconds; infinite if it never is."""
    times, km = altitudes(path, body)
    if not (steps := np.flatnonzero((km[1:] < floor_km) & (np.diff(km) < 0.0))).size:
        return math.inf
    if km[step := steps[0]] <= floor_km:
        return float(times[step])

    def height_km(tdb_s: Floats) -> Floats:
        return norm(path.states(tdb_s, center=body)) - RADIUS_KM[body] - floor_km

    return float(refine_zeros(height_km, times[steps[:1]], times[steps[:1] + 1])[0])


def floor_below(path: Trajectory) -> int:
    """A value of --flyby-altitude-km that leaves room under the whole of this trajectory."""
    return max(math.floor(_ROOM * lowest_km(path)), 0)


def judged(flight: Solution) -> Solution:
    """With the least altitudes of its whole trajectory, and failed if that meets the ground."""
    lowest = {str(body): lowest_km(flight.trajectory, body) for body in BODIES}
    flight = replace(flight, min_altitude_km=lowest)
    if flight.converged and (impact := first_impact(flight.trajectory)):
        return flight._failed(f"it {impact.description}")
    return flight


def clear_of_terrain(design: Callable[[float], _D], floor_km: float) -> _D:
    """The design for this floor; or, if that one hits a mountain, the design above all mountains."""
    first = design(floor_km)
    if first.flight.converged or floor_km >= LUNAR_RELIEF_KM:
        return first
    impact = first_impact(first.flight.trajectory)
    if impact is None or not (raised := design(LUNAR_RELIEF_KM)).flight.converged:
        return first
    warn(
        f"The floor is raised from {floor_km:g} km to {LUNAR_RELIEF_KM:g} km, above the highest "
        f"terrain, since with the lower floor the cheapest transfer {impact.description}"
    )
    return raised


def floor_notes(flight: Solution, floors_km: Mapping[Body, float]) -> list[str]:
    """A warning for each end at which a converged trajectory lies below a floor."""
    path, notes = flight.trajectory, list[str]()
    if not flight.converged:
        return notes
    ends = (
        (
            "Before it climbs away, the vehicle is on its own trajectory and",
            path._within(path.start.tdb_s, flight.states[0].epoch.tdb_s),
        ),
        (
            "From its arrival on, the vehicle follows the target and is",
            path._within(flight.states[-1].epoch.tdb_s, path.stop.tdb_s),
        ),
    )
    for body, floor_km in floors_km.items():
        notes += [
            f"{opening} as low as {km:.1f} km above the {body.title()}, which is under the floor "
            f"of {floor_km:g} km."
            for opening, end in ends
            if end.segments and (km := lowest_km(end, body)) < floor_km
        ]
    return notes
