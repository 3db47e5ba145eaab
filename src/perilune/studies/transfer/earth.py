"""Transfers from a parking orbit to the baseline, and from the baseline to entry."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.environment.constants import DAY_S, EARTH_RADIUS_KM, GM_EARTH_KM3_S2, HOUR_S
from perilune.environment.earth_orientation import earth_axes, subpoint_deg
from perilune.environment.elements import elements_from_state
from perilune.environment.epoch import Epoch
from perilune.environment.frames import transform
from perilune.errors import ComputationError, InputError
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import chosen_baseline, data_used, force_model
from perilune.studies.transfer.earth_end import EarthEnd
from perilune.studies.transfer.reaiming import REAIM, steadily_flown
from perilune.studies.transfer.results import describe, notes
from perilune.studies.transfer.routes import ROUTES, EarthRoute
from perilune.studies.transfer.search import Found, Search, bands_s
from perilune.studies.transfer.settings import (
    TransferHomeSettings,
    TransferOutSettings,
)
from perilune.targeting.constraints import about
from perilune.targeting.flight import Solution, first_that_flies
from perilune.targeting.problem import Problem
from perilune.targeting.shots import Shooter

_REVOLUTION_S = 7.0 * DAY_S  # of an opportunity, where the orbit has no perilunes to count by
_USUAL_M_S = {
    "direct": 1200.0,
    "flyby": 650.0,
    "ballistic": 150.0,
}  # dearer than this is remarked on


@study(TransferOutSettings)
def transfer_out(
    settings: TransferOutSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """The launch time and the parking orbit's node are free. The injection is along the velocity."""
    settings = settings or TransferOutSettings()
    return _transfer(settings, baseline, Execution(workers, progress))


@study(TransferHomeSettings)
def transfer_home(
    settings: TransferHomeSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """The place and the heading of the entry are free."""
    settings = settings or TransferHomeSettings()
    return _transfer(settings, baseline, Execution(workers, progress))


class Design(NamedTuple):
    flight: Solution  # check its failure
    search: Search
    found: Found
    orbit: Trajectory
    baseline: Baseline


def design(
    settings: TransferOutSettings | TransferHomeSettings,
    baseline: Baseline | None,
    execution: Execution,
) -> Design:
    if isinstance(settings, TransferOutSettings):
        opens, sign = settings.arrive, -1.0
        end = EarthEnd("injection", settings.parking_altitude_km, 0.0, settings.inclination_deg)
    else:
        opens, sign = settings.depart, 1.0
        end = EarthEnd("entry", settings.entry_altitude_km, settings.flight_path_angle_deg, None)
    baseline = chosen_baseline(settings, baseline)
    model = force_model(settings, replace(baseline.model, earth_j2=True))
    edges = _edges(baseline, Epoch.parse(opens), settings.window_days)
    least, most = (days * DAY_S for days in settings.flight_days)
    model.require(*(edge + sign * (1.15 * most + DAY_S) for edge in edges[[0, -1]]))
    orbit = baseline.trajectory._within(edges[0] - 20.0 * DAY_S, edges[-1] + 20.0 * DAY_S)
    shoot = Shooter(model, execution.workers)
    route = ROUTES[settings.route](
        orbit, end, sign, settings.flyby_altitude_km, (least, most), shoot
    )
    search = _search(route, edges, execution, bands_s(least, most, min(3.0 * DAY_S, 0.7 * most)))
    found, failure = search.run(), None
    if not found.plans.feasible.any():
        search, found, failure = _explained(search, route, found)
    problem, flight = steadily_flown(search.problem, found.plans)
    search = replace(search, problem=problem)
    if flight.failure and not failure:
        failure = f"no transfer was found: as the best attempt is flown, {flight.failure}"
    if failure:
        flight = flight._failed(failure)
        found = replace(found, plans=replace(found.plans, cost_m_s=found.plans.cost_m_s + np.inf))
    return Design(flight, search, found, orbit, baseline)


def _transfer(
    settings: TransferOutSettings | TransferHomeSettings,
    baseline: Baseline | None,
    execution: Execution,
) -> Result:
    flight, search, found, orbit, baseline = design(settings, baseline, execution)
    home, model = isinstance(settings, TransferHomeSettings), search.problem.model
    rest, columns = describe(search, found, flight, flight.trajectory, orbit)
    summary = {
        "total_dv_m_s": flight.total_dv_m_s,
        "flight_days": flight.flight_days,
        "route": settings.route,
        "flight_days_allowed": list(settings.flight_days),
        "departure_epoch": str(flight.states[0].epoch),
        "arrival_epoch": str(flight.states[-1].epoch),
        **(_entry if home else _injection)(flight),
        **rest,
    }
    warnings = notes(flight, summary)
    if flight.converged and flight.total_dv_m_s > _USUAL_M_S[settings.route]:
        warnings.append(
            f"That is dear for a {settings.route} transfer. A --window-days of a whole revolution, "
            + "a lower --flyby-altitude-km, " * (settings.flyby_altitude_km > 200.0)
            + "or more --max-days may cost far less."
        )
    if any(burn["name"] == REAIM for burn in summary["burns"]):
        warnings.append(
            f"Its coasts are so sensitive that even the plan needs each tiny {REAIM}. "
            "A flight needs corrections, which `perilune budget` sizes."
        )
    exports = tables.trajectory_exports("transfer", lambda: flight.trajectory, name="TRANSFER")
    name, used = "transfer home" if home else "transfer out", data_used(model, baseline)
    return Result(
        name, settings, summary, columns, exports, used, tuple(warnings), failure=flight.failure
    )


def _edges(baseline: Baseline, opens: Epoch, days: float) -> Floats:
    """An opportunity is a revolution, from apolune to apolune, since transfers meet it near perilune."""
    path, first, last = baseline.trajectory, opens.tdb_s, opens.tdb_s + days * DAY_S
    if first < path.start.tdb_s or last > path.stop.tdb_s:
        raise InputError(
            f"the window, from {opens} to {Epoch(last)}, is not inside the baseline, which runs from "
            f"{path.start} to {path.stop}; move or shorten it, or name another --baseline"
        )
    passes = baseline.perilunes.tdb_s
    marks = (passes[1:] + passes[:-1]) / 2.0 if len(passes) > 1 else np.zeros(0)
    edges = np.array([first, *marks[(marks > first + HOUR_S) & (marks < last - HOUR_S)], last])
    parts = [max(int((b - a) / _REVOLUTION_S), 1) for a, b in pairwise(edges)]
    inner = [np.linspace(edges[i], edges[i + 1], n, endpoint=False) for i, n in enumerate(parts)]
    return np.concatenate([*inner, [last]])


def _search(route: EarthRoute, edges: Floats, execution: Execution, bands: Floats) -> Search:
    lowest_km = min(100.0, route.earth.altitude_km - 20.0)
    problem = Problem(
        route.nodes, route.shoot.model, {"moon": route.flyby_altitude_km, "earth": lowest_km}
    )
    return Search(route, problem, edges, bands, execution)


def _explained(search: Search, route: EarthRoute, found: Found) -> tuple[Search, Found, str]:
    """The constraint that binds is the one without which a transfer is found. That is the attempt."""
    for eased, edges, advice in _easements(route, search.edges):
        other = _search(eased, edges, search.execution, np.array(eased.flight_s))
        if (attempt := other.run()).plans.feasible.any():
            flight = first_that_flies(other.problem, attempt.plans)[1]
            facts = _injection(flight) | {
                "days": flight.flight_days,
                "km": flight.min_altitude_km["moon"],
                "epoch": flight.states[route.timed_node].epoch.iso("TDB", 0),
            }
            return search, attempt, "no transfer was found: " + advice.format(**facts)
    if not len(found.plans):
        raise ComputationError(
            "no transfer was found: no shot from the orbit comes near the Earth; try another --route"
        )
    worst = (*found.plans.binding[0], "nothing")[0]
    return search, found, f"no transfer was found: the best attempt most misses {worst}"


def _easements(route: EarthRoute, edges: Floats) -> Iterator[tuple[EarthRoute, Floats, str]]:
    if route.earth.inclination_deg is not None:
        advice = (
            "the inclination binds (left free, as in the best attempt, it is {inclination_deg:.1f}°); "
            "move --inclination-deg towards 90, or the window to where the Moon is near the equator"
        )
        yield replace(route, earth=replace(route.earth, inclination_deg=None)), edges, advice
    longer = 0.0, max(1.5 * route.flight_s[1], 6.0 * DAY_S)
    advice = "the flight time binds, and the best attempt takes {days:.3g} days; widen its limits"
    yield replace(route, flight_s=longer), edges, advice
    if edges[-1] - edges[0] < 2.0 * _REVOLUTION_S:
        wider = edges[0] + _REVOLUTION_S * np.arange(-1.0, 3.0)
        wider = np.unique(np.clip(wider, route.orbit.start.tdb_s, route.orbit.stop.tdb_s))
        advice = (
            "the window binds, and the best attempt meets the orbit at {epoch}; widen or move it"
        )
        yield route, wider, advice
    if route.flyby_altitude_km > 100.0:
        advice = "--flyby-altitude-km binds, and the best attempt passes at {km:.0f} km; lower it"
        yield replace(route, flyby_altitude_km=100.0), edges, advice


def _about_earth(flight: Solution, node: int) -> tuple[Floats, Floats]:
    state = flight.states[node]
    times = np.array([state.epoch.tdb_s])
    return times, about("earth", times, state.vector[None], flight.trajectory.ephemeris)


def _injection(flight: Solution) -> dict[str, Any]:
    times, states = _about_earth(flight, 0)
    state = transform(*earth_axes("MOD", times), states)[0]
    radius, speed = norm(state[:3]), norm(state[3:])
    elements = elements_from_state(state, GM_EARTH_KM3_S2)
    return {
        "injection_dv_m_s": 1e3 * (speed - math.sqrt(GM_EARTH_KM3_S2 / radius)),
        "c3_km2_s2": speed**2 - 2.0 * GM_EARTH_KM3_S2 / radius,
        "parking_altitude_km": radius - EARTH_RADIUS_KM,
        "inclination_deg": elements.inclination_deg,
        "node_deg": elements.node_deg,
        "latitude_argument_deg": (elements.periapsis_argument_deg + elements.true_anomaly_deg)
        % 360,
    }


def _entry(flight: Solution) -> dict[str, Any]:
    times, states = _about_earth(flight, -1)
    place, pace = states[0, :3], states[0, 3:]
    latitude, longitude = subpoint_deg(place, times[0])
    of_date = transform(*earth_axes("MOD", times), states)[0]
    return {
        "entry_altitude_km": norm(place) - EARTH_RADIUS_KM,
        "flight_path_angle_deg": math.degrees(
            math.asin(dot(place, pace) / norm(place) / norm(pace))
        ),
        "entry_speed_km_s": norm(pace),
        "entry_latitude_deg": latitude,
        "entry_longitude_deg": longitude,
        "inclination_deg": elements_from_state(of_date, GM_EARTH_KM3_S2).inclination_deg,
    }
