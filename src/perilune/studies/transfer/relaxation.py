"""Explains why no transfer between the Earth and a lunar orbit was found, and which flag gives one.

Each constraint is relaxed in turn, and the search is run again. A constraint is blamed only if the
transfer that is found without it cannot be optimised back into the original constraints.

The constraints are the floor, which is the minimum altitude above the Moon; the parking orbit's
inclination; the flight time; and the window of epochs in which the orbit is joined or left. The window is
searched in parts, called opportunities, and `edges` are the epochs in TDB seconds that bound them.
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
from perilune.studies.transfer.earth_interface import injection_summary
from perilune.studies.transfer.floors import advised_floor_km, min_altitude_km
from perilune.studies.transfer.routes import DirectRoute, EarthRoute
from perilune.studies.transfer.search import RankedTransfers, TransferSearch
from perilune.studies.transfer.settings import DEFAULT_FLOOR_KM
from perilune.targeting.solution import Solution, first_converged

# This is about the period of an NRHO. It is the step by which a window is widened, or a long one divided.
NOMINAL_REVOLUTION_S = 7.0 * DAY_S
LONGER_FLIGHT_FACTOR = 1.5  # the step by which the longest flight time is relaxed
# A transfer between the Earth and the Moon usually fits in this.
_MIN_RELAXED_FLIGHT_S = 6.0 * DAY_S


class _Relaxation(NamedTuple):
    route: EarthRoute
    opportunity_edges: Floats
    advice: Callable[[Solution], str]  # makes the message from the transfer that is found with it


def diagnose(
    search: TransferSearch, route: EarthRoute, attempts: RankedTransfers, longest_days: float
) -> tuple[RankedTransfers, str | None]:
    """Search with relaxed constraints, after a search that found no feasible transfer.

    Returns the best attempts and a message that says why they fail. If a transfer is found within the
    original constraints after all, returns the transfers and None.

    `attempts` is the result of the failed search, and `longest_days` the largest value that --max-days
    may have.
    """
    for relaxed, edges, advice in _relaxations(route, search.opportunity_edges, longest_days):
        relaxed_search = TransferSearch(
            route=relaxed,
            problem=relaxed.problem,
            opportunity_edges=edges,
            band_edges_s=np.array(relaxed.flight_s),
            execution=search.execution,
        )
        transfers = relaxed_search.run()
        if not transfers.plans.feasible.any():
            continue
        recovered = search.run_from(transfers.plans)
        if recovered.plans.feasible.any():
            return recovered, None
        solution = first_converged(relaxed_search.problem, transfers.plans)[1]
        return transfers, f"no transfer was found: {advice(solution)}"
    remedy = "a wider --window-days" if isinstance(route, DirectRoute) else "--route direct"
    if not len(attempts.plans):
        raise ComputationError(
            "no transfer was found: no sampled trajectory connects the orbit with the Earth; "
            f"try {remedy}"
        )
    worst = (*attempts.plans.binding[0], "unknown")[0]
    return attempts, (
        f"no transfer was found: the constraint that the best attempt violates most is {worst}; "
        f"try {remedy}"
    )


def floor_above_orbit(orbit_km: float, floor_km: float) -> str:
    """The clause that says that the orbit comes below the altitude floor."""
    return (
        f"--flyby-altitude-km is too high, since the orbit comes down to {orbit_km:.1f} km and the "
        f"transfer must stay above {floor_km:g} km"
    )


def _relaxations(route: EarthRoute, edges: Floats, longest_days: float) -> Iterator[_Relaxation]:
    """The relaxations to try, with the most probable cause first."""
    window = route.orbit._within(edges[0] - HOUR_S, edges[-1] + HOUR_S)
    orbit_km = min_altitude_km(window)
    if not orbit_km < route.floor_km:
        yield from _other_relaxations(route, edges, longest_days)
        return
    lower_km = min(advised_floor_km(window), DEFAULT_FLOOR_KM)
    cause = f"{floor_above_orbit(orbit_km, route.floor_km)}; give --flyby-altitude-km {lower_km:g}"
    # No other constraint can be tested while the floor excludes the orbit, so the floor stays lowered.
    route = replace(route, floor_km=lower_km)
    yield _Relaxation(route, edges, lambda _: cause)
    for relaxation in _other_relaxations(route, edges, longest_days):
        yield relaxation._replace(advice=partial(_both_causes, cause, relaxation.advice))


def _both_causes(cause: str, advice: Callable[[Solution], str], solution: Solution) -> str:
    return f"{cause}. Also, {advice(solution)}"


def _other_relaxations(
    route: EarthRoute, edges: Floats, longest_days: float
) -> Iterator[_Relaxation]:
    """Relax a high floor, the inclination, the flight time and a short window, one at a time."""
    if route.floor_km > DEFAULT_FLOOR_KM:
        yield _Relaxation(replace(route, floor_km=DEFAULT_FLOOR_KM), edges, _floor_advice)
    if route.earth.inclination_deg is not None:
        any_plane = replace(route, earth=replace(route.earth, inclination_deg=None))
        yield _Relaxation(any_plane, edges, _inclination_advice)
    longer_s = max(LONGER_FLIGHT_FACTOR * route.flight_s[1], _MIN_RELAXED_FLIGHT_S)
    longer = replace(route, flight_s=(0.0, min(longer_s, longest_days * DAY_S)))
    yield _Relaxation(longer, edges, partial(_flight_time_advice, route, longest_days))
    if edges[-1] - edges[0] < 2.0 * NOMINAL_REVOLUTION_S:
        # The wider window runs from one revolution before the start to two revolutions after it.
        wider = edges[0] + NOMINAL_REVOLUTION_S * np.arange(-1.0, 3.0)
        wider = np.unique(np.clip(wider, route.orbit.start.tdb_s, route.orbit.stop.tdb_s))
        yield _Relaxation(route, wider, partial(_window_advice, route))


def _floor_advice(solution: Solution) -> str:
    return (
        "--flyby-altitude-km is too high, but a transfer exists that passes "
        f"{solution.min_altitude_km['moon']:.0f} km above the Moon; "
        f"give --flyby-altitude-km {DEFAULT_FLOOR_KM:g}"
    )


def _inclination_advice(solution: Solution) -> str:
    degrees = injection_summary(solution)["inclination_deg"]
    steeper = math.ceil(degrees) if degrees < 90.0 else math.floor(degrees)
    return (
        f"the parking orbit's inclination cannot be met, but a transfer exists at {degrees:.1f}°; "
        f"give --inclination-deg {steeper}, or move the window to when the Moon is near the equator"
    )


def _flight_time_advice(route: EarthRoute, longest_days: float, solution: Solution) -> str:
    days = solution.flight_days
    flag = f"--max-days {min(math.ceil(10.0 * days) / 10.0, longest_days):g}"
    if days * DAY_S < route.flight_s[0]:
        flag = f"--min-days {math.floor(10.0 * days) / 10.0:g}"
    return f"the flight time cannot be met, but a transfer exists that takes {days:.3g} days; give {flag}"


def _window_advice(route: EarthRoute, solution: Solution) -> str:
    """Advise a window of up to one day around the transfer's epoch, inside the orbit's span."""
    epoch = solution.states[route.window_node].epoch
    opens = max(epoch.tdb_s - DAY_S / 2.0, route.orbit.start.tdb_s + 1.0)
    days = math.floor(100.0 * min((route.orbit.stop.tdb_s - opens - 1.0) / DAY_S, 1.0)) / 100.0
    verb = "depart" if route.is_return else "arrive"
    return (
        f"the window cannot be met, but a transfer exists that {verb}s at {epoch.iso('TDB', 0)}; "
        f'give --{verb} "{Epoch(opens).iso("TDB", 0)}" --window-days {days:g}'
    )
