"""Transfers from a parking orbit to the baseline, and from the baseline to entry."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import chosen_baseline, data_used, force_model
from perilune.studies.transfer.earth_end import EarthEnd, entry_summary, injection_summary
from perilune.studies.transfer.easing import REVOLUTION_S, explained
from perilune.studies.transfer.floors import clear_of_terrain, floor_below, judged, lowest_km
from perilune.studies.transfer.reaiming import REAIM, steadily_flown
from perilune.studies.transfer.results import describe, notes
from perilune.studies.transfer.routes import ROUTES
from perilune.studies.transfer.search import Found, Search, bands_s
from perilune.studies.transfer.settings import (
    TransferHomeSettings,
    TransferOutSettings,
)
from perilune.targeting.shots import Shooter
from perilune.targeting.solution import Solution

# A transfer that costs more than this gets a warning.
_USUAL_M_S = {"direct": 1200.0, "flyby": 650.0, "ballistic": 150.0}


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
    bands = bands_s(least, most, min(3.0 * DAY_S, 0.7 * most))

    def above(floor_km: float) -> Design:
        route = ROUTES[settings.route](orbit, end, sign, floor_km, (least, most), shoot)
        search = Search(route, route.problem, edges, bands, execution)
        found, failure = search.run(), None
        if not found.plans.feasible.any():
            found, failure = explained(search, route, found, settings._longest_days)
        row, problem, flight = steadily_flown(search.problem, found.plans)
        flight, found = judged(flight), found.from_row(row)
        if flight.failure and not failure:
            failure = f"no transfer was found: as the best attempt is flown, {flight.failure}"
        if failure:
            flight, found = flight._failed(failure), found.failed()
        return Design(flight, replace(search, problem=problem), found, orbit, baseline)

    return clear_of_terrain(above, settings.flyby_altitude_km)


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
        **(entry_summary if home else injection_summary)(flight),
        **rest,
    }
    warnings = notes(search, flight, summary, settings)
    warnings += _cost_notes(settings, search, flight, orbit)
    if any(burn["name"] == REAIM for burn in summary["burns"]):
        warnings.append(
            f"Its coasts are so sensitive that even the plan needs each tiny {REAIM}. "
            "A flight needs corrections, which `perilune budget` sizes."
        )
    exports = tables.trajectory_exports(
        "transfer",
        lambda: flight.trajectory,
        name="TRANSFER",
        endings=tables.WITH_MANEUVERS,
        model=model,
    )
    name, used = "transfer home" if home else "transfer out", data_used(model, baseline)
    return Result(
        name, settings, summary, columns, exports, used, tuple(warnings), failure=flight.failure
    )


def _cost_notes(
    settings: TransferOutSettings | TransferHomeSettings,
    search: Search,
    flight: Solution,
    orbit: Trajectory,
) -> list[str]:
    """Which of the user's limits hold up the cost, if it is unusual or the floor bars the orbit."""
    floor_km, binding = search.problem.floors_km["moon"], " ".join(flight.binding)
    floor_binds = "the least altitude above the Moon" in binding
    window = orbit._within(search.edges[0] - HOUR_S, search.edges[-1] + HOUR_S)
    warnings = []
    if floor_binds and (orbit_km := lowest_km(window)) < floor_km:
        warnings.append(
            f"--flyby-altitude-km binds, since the orbit comes down to {orbit_km:.1f} km and the "
            f"path must stay above {floor_km:g} km. For a transfer that may cost far less, give "
            f"--flyby-altitude-km {floor_below(window)}."
        )
    if flight.converged and flight.total_dv_m_s > _USUAL_M_S[settings.route]:
        remedies = []
        if settings.window_days < 30.0:
            remedies.append(f"--window-days {7 if settings.window_days < 6.0 else 30}")
        if floor_binds and floor_km > 200.0:
            remedies.append("--flyby-altitude-km 100")
        longer = min(math.ceil(1.5 * settings.flight_days[1]), settings._longest_days)
        if "the longest flight time" in binding and longer > settings.flight_days[1]:
            remedies.append(f"--max-days {longer:g}")
        advice = f" It may cost far less with {' or '.join(remedies)}." if remedies else ""
        warnings.append(f"That is costly for a {settings.route} transfer.{advice}")
    return warnings


def _edges(baseline: Baseline, opens: Epoch, days: float) -> Floats:
    """An opportunity is a revolution, from apolune to apolune, since transfers meet it near perilune.

    On a low orbit it is as many revolutions as fit in a day.
    """
    path, first, last = baseline.trajectory, opens.tdb_s, opens.tdb_s + days * DAY_S
    if first < path.start.tdb_s or last > path.stop.tdb_s:
        raise InputError(
            f"the window, from {opens} to {Epoch(last)}, is not inside the baseline, which runs from "
            f"{path.start} to {path.stop}; move or shorten it, or name another --baseline"
        )
    passes = baseline.perilunes.tdb_s
    marks = (passes[1:] + passes[:-1]) / 2.0 if len(passes) > 1 else np.zeros(0)
    if len(marks):
        marks = marks[:: max(int(DAY_S / np.median(np.diff(passes))), 1)]
    edges = np.array([first, *marks[(marks > first + HOUR_S) & (marks < last - HOUR_S)], last])
    parts = [max(int((b - a) / REVOLUTION_S), 1) for a, b in pairwise(edges)]
    inner = [np.linspace(edges[i], edges[i + 1], n, endpoint=False) for i, n in enumerate(parts)]
    return np.concatenate([*inner, [last]])
