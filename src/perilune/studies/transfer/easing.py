"""Why no transfer was found between the Earth and the orbit, and the flags that would give one.

Each limit is eased in turn, and the search is run again. A limit is said to bind only if the transfer
that is found without it cannot be brought back inside it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError
from perilune.studies.transfer.earth_end import injection_summary
from perilune.studies.transfer.floors import floor_below, lowest_km
from perilune.studies.transfer.routes import Direct, EarthRoute
from perilune.studies.transfer.search import Found, Search
from perilune.targeting.solution import Solution, first_converged

REVOLUTION_S = 7.0 * DAY_S  # of an opportunity, where the orbit has no perilunes to count by
_USUAL_FLOOR_KM = 100.0


class _Easement(NamedTuple):
    route: EarthRoute
    edges: Floats
    advice: Callable[[Solution], str]  # from the transfer that is found with it


def explained(
    search: Search, route: EarthRoute, found: Found, longest_days: float
) -> tuple[Found, str | None]:
    """The best attempt and why it fails; or a transfer after all, and None.

    longest_days: the most that --max-days may be.
    """
    for eased, edges, advice in _easements(route, search.edges, longest_days):
        other = Search(eased, eased.problem, edges, np.array(eased.flight_s), search.execution)
        if not (attempt := other.run()).plans.feasible.any():
            continue
        if (recovered := search.continued(attempt.plans)).plans.feasible.any():
            return recovered, None
        flight = first_converged(other.problem, attempt.plans)[1]
        return attempt, f"no transfer was found: {advice(flight)}"
    others = "a wider --window-days" if isinstance(route, Direct) else "--route direct"
    if not len(found.plans):
        raise ComputationError(
            f"no transfer was found: no shot from the orbit comes near the Earth; try {others}"
        )
    worst = (*found.plans.binding[0], "nothing")[0]
    return found, f"no transfer was found: the best attempt most misses {worst}; try {others}"


def _easements(route: EarthRoute, edges: Floats, longest_days: float) -> Iterator[_Easement]:
    """The most probable cause comes first."""
    window = route.orbit._within(edges[0] - HOUR_S, edges[-1] + HOUR_S)
    floor_km = route.flyby_altitude_km
    if (orbit_km := lowest_km(window)) < floor_km:
        lower_km = min(floor_below(window), _USUAL_FLOOR_KM)
        cause = (
            f"--flyby-altitude-km binds, since the orbit comes down to {orbit_km:.1f} km and the "
            f"path must stay above {floor_km:g} km; give --flyby-altitude-km {lower_km:g}"
        )
        # Nothing else can be blamed while the floor bars the orbit, so it stays lowered.
        route = replace(route, flyby_altitude_km=lower_km)
        yield _Easement(route, edges, lambda _: cause)
        for each in _other_easements(route, edges, longest_days):
            yield each._replace(advice=partial(_both, cause, each.advice))
    else:
        yield from _other_easements(route, edges, longest_days)


def _both(cause: str, advice: Callable[[Solution], str], flight: Solution) -> str:
    return f"{cause}. Also, {advice(flight)}"


def _other_easements(route: EarthRoute, edges: Floats, longest_days: float) -> Iterator[_Easement]:
    if route.flyby_altitude_km > _USUAL_FLOOR_KM:
        yield _Easement(replace(route, flyby_altitude_km=_USUAL_FLOOR_KM), edges, _floor_advice)
    if route.earth.inclination_deg is not None:
        free = replace(route, earth=replace(route.earth, inclination_deg=None))
        yield _Easement(free, edges, _inclination_advice)
    longer_s = min(max(1.5 * route.flight_s[1], 6.0 * DAY_S), longest_days * DAY_S)
    advice = partial(_flight_time_advice, route, longest_days)
    yield _Easement(replace(route, flight_s=(0.0, longer_s)), edges, advice)
    if edges[-1] - edges[0] < 2.0 * REVOLUTION_S:
        wider = edges[0] + REVOLUTION_S * np.arange(-1.0, 3.0)
        wider = np.unique(np.clip(wider, route.orbit.start.tdb_s, route.orbit.stop.tdb_s))
        yield _Easement(route, wider, partial(_window_advice, route))


def _floor_advice(flight: Solution) -> str:
    km = flight.min_altitude_km["moon"]
    return (
        f"--flyby-altitude-km binds, and the best attempt passes at {km:.0f} km; "
        f"give --flyby-altitude-km {_USUAL_FLOOR_KM:g}"
    )


def _inclination_advice(flight: Solution) -> str:
    degrees = injection_summary(flight)["inclination_deg"]
    steeper = math.ceil(degrees) if degrees < 90.0 else math.floor(degrees)
    return (
        f"the inclination binds (left free, as in the best attempt, it is {degrees:.1f}°); "
        f"give --inclination-deg {steeper}, or move the window to where the Moon is near the equator"
    )


def _flight_time_advice(route: EarthRoute, longest_days: float, flight: Solution) -> str:
    days = flight.flight_days
    flag = f"--max-days {min(math.ceil(10.0 * days) / 10.0, longest_days):g}"
    if days * DAY_S < route.flight_s[0]:
        flag = f"--min-days {math.floor(10.0 * days) / 10.0:g}"
    return f"the flight time binds, and the best attempt takes {days:.3g} days; give {flag}"


def _window_advice(route: EarthRoute, flight: Solution) -> str:
    epoch = flight.states[route.timed_node].epoch
    opens = max(epoch.tdb_s - DAY_S / 2.0, route.orbit.start.tdb_s + 1.0)
    days = math.floor(100.0 * min((route.orbit.stop.tdb_s - opens - 1.0) / DAY_S, 1.0)) / 100.0
    flag = "--depart" if route.sign > 0 else "--arrive"
    return (
        f"the window binds, and the best attempt meets the orbit at {epoch.iso('TDB', 0)}; "
        f'give {flag} "{Epoch(opens).iso("TDB", 0)}" --window-days {days:g}'
    )
