"""Transfers from an Earth parking orbit to the baseline, and from the baseline to atmospheric entry.

The baseline is the reference trajectory of the selected lunar orbit. The window is the span of epochs in
which the transfer may join or leave that orbit, and an opportunity is one part of the window, usually a
revolution. A floor is the minimum altitude that the transfer must keep above a body.
"""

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
from perilune.studies.transfer.earth_interface import (
    EarthInterface,
    entry_summary,
    injection_summary,
)
from perilune.studies.transfer.floors import (
    advised_floor_km,
    checked_for_impact,
    clear_of_terrain,
    min_altitude_km,
)
from perilune.studies.transfer.relaxation import (
    LONGER_FLIGHT_FACTOR,
    NOMINAL_REVOLUTION_S,
    diagnose,
    floor_above_orbit,
)
from perilune.studies.transfer.results import shared_results, shared_warnings
from perilune.studies.transfer.retargeting import RETARGETING_BURN, first_converged_with_retargeting
from perilune.studies.transfer.routes import ROUTES, longest_sample_s
from perilune.studies.transfer.search import RankedTransfers, TransferSearch, flight_time_bands_s
from perilune.studies.transfer.settings import (
    DEFAULT_FLOOR_KM,
    TransferHomeSettings,
    TransferOutSettings,
)
from perilune.targeting.sampling import CoarsePropagator
from perilune.targeting.shooting import MAX_FLIGHT_TIME_NAME, floor_name
from perilune.targeting.solution import Solution

# This much of the baseline is kept on each side of the window, for a wider search and for the figures.
_ORBIT_MARGIN_S = 20.0 * DAY_S
# The best transfer is also reported for equal bands of flight time. Those start at the smaller of these
# two times, since faster transfers cost far more.
_SHORTEST_USEFUL_FLIGHT_S = 3.0 * DAY_S
_SHORTEST_USEFUL_SHARE = 0.7  # of the longest flight time

# A transfer that costs more than this, well above what is usual for its route, gets a warning.
_COSTLY_M_S = {"direct": 1200.0, "flyby": 650.0, "ballistic": 150.0}
# That warning advises a window of a week, which holds a revolution of an NRHO, or else of a month.
_WEEK_DAYS = 7
_MONTH_DAYS = 30
_NEARLY_A_WEEK_DAYS = 6.0  # a window this long gains little from being widened to a week
# That warning advises the default --flyby-altitude-km only if the lunar floor is above this.
_HIGH_FLOOR_KM = 200.0


@study(TransferOutSettings)
def transfer_out(
    settings: TransferOutSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the cheapest transfer from a circular Earth parking orbit to the baseline.

    The translunar injection (TLI) is along the velocity. Its epoch and the parking orbit's ascending node
    are free. What is minimised is the Δv of the impulses after the TLI.

    Parameters
    ----------
    settings
        The arrival window, the route, the parking orbit and the limits on flight time and altitude.
    baseline
        The destination orbit. By default it is the one that the settings choose.
    workers
        The number of threads. By default all cores are used.
    progress
        A function that is called with the progress of the search.

    Returns
    -------
    Result
        The summary has `total_dv_m_s` (without the TLI), `injection_dv_m_s`, `c3_km2_s2`, `flight_days`,
        `burns`, `converged` and `optimal`. The table `opportunities` has the best transfer of each
        revolution, and `flight_times` the best of each band of flight time. The trajectory is exported
        as `transfer`. If no transfer is found, `failure` says why, and the rest is the best attempt.

    Raises
    ------
    InputError
        If the window is outside the baseline, or the flight would be outside the ephemeris.
    ComputationError
        If the search finds not even an initial guess.
    """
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
    """Find the cheapest Earth return from the baseline to atmospheric entry.

    The entry's altitude and inertial flight path angle are constrained. Its location and heading are free.

    Parameters
    ----------
    settings
        The departure window, the route, the entry conditions and the limits on flight time and altitude.
    baseline
        The departure orbit. By default it is the one that the settings choose.
    workers
        The number of threads. By default all cores are used.
    progress
        A function that is called with the progress of the search.

    Returns
    -------
    Result
        The summary has `total_dv_m_s`, `flight_days`, `entry_speed_km_s`, `entry_latitude_deg`,
        `entry_longitude_deg`, `burns`, `converged` and `optimal`. The table `opportunities` has the best
        transfer of each revolution, and `flight_times` the best of each band of flight time. The
        trajectory is exported as `transfer`. If no transfer is found, `failure` says why, and the rest
        is the best attempt.

    Raises
    ------
    InputError
        If the window is outside the baseline, or the flight would be outside the ephemeris.
    ComputationError
        If the search finds not even an initial guess.
    """
    settings = settings or TransferHomeSettings()
    return _transfer(settings, baseline, Execution(workers, progress))


class EarthTransferDesign(NamedTuple):
    """The best transfer between the Earth and the orbit, with the search that found it."""

    solution: Solution  # only the best attempt, if it has a `failure`
    search: TransferSearch
    transfers: RankedTransfers
    orbit: Trajectory  # the part of the baseline around the window
    baseline: Baseline


def design(
    settings: TransferOutSettings | TransferHomeSettings,
    baseline: Baseline | None,
    execution: Execution,
) -> EarthTransferDesign:
    """Search the window for the cheapest transfer, and verify it or explain why there is none."""
    if isinstance(settings, TransferOutSettings):
        opens, time_sign = settings.arrive, -1.0
        earth = EarthInterface(
            name="injection",
            altitude_km=settings.parking_altitude_km,
            flight_path_angle_deg=0.0,
            inclination_deg=settings.inclination_deg,
        )
    else:
        opens, time_sign = settings.depart, 1.0
        earth = EarthInterface(
            name="entry",
            altitude_km=settings.entry_altitude_km,
            flight_path_angle_deg=settings.flight_path_angle_deg,
            inclination_deg=None,
        )
    baseline = chosen_baseline(settings, baseline)
    model = force_model(settings, replace(baseline.model, earth_j2=True))
    edges = _opportunity_edges(baseline, Epoch.parse(opens), settings.window_days)
    min_s, max_s = (days * DAY_S for days in settings.flight_days)
    model.require(*(edge + time_sign * longest_sample_s(max_s) for edge in edges[[0, -1]]))
    orbit = baseline.trajectory._within(edges[0] - _ORBIT_MARGIN_S, edges[-1] + _ORBIT_MARGIN_S)
    shortest_useful_s = min(_SHORTEST_USEFUL_FLIGHT_S, _SHORTEST_USEFUL_SHARE * max_s)

    def design_above(floor_km: float) -> EarthTransferDesign:
        route = ROUTES[settings.route](
            orbit=orbit,
            earth=earth,
            time_sign=time_sign,
            floor_km=floor_km,
            flight_s=(min_s, max_s),
            propagator=CoarsePropagator(model, execution.workers),
        )
        search = TransferSearch(
            route=route,
            problem=route.problem,
            opportunity_edges=edges,
            band_edges_s=flight_time_bands_s(min_s, max_s, shortest_useful_s),
            execution=execution,
        )
        transfers = search.run()
        failure = None
        if not transfers.plans.feasible.any():
            transfers, failure = diagnose(search, route, transfers, settings._longest_days)
        row, problem, solution = first_converged_with_retargeting(search.problem, transfers.plans)
        solution = checked_for_impact(solution)
        transfers = transfers.from_row(row)
        if solution.failure and not failure:
            failure = f"no transfer was found: in the best attempt, {solution.failure}"
        return EarthTransferDesign(
            solution=solution._failed(failure) if failure else solution,
            search=replace(search, problem=problem),
            transfers=transfers.failed() if failure else transfers,
            orbit=orbit,
            baseline=baseline,
        )

    return clear_of_terrain(design_above, settings.flyby_altitude_km)


def _transfer(
    settings: TransferOutSettings | TransferHomeSettings,
    baseline: Baseline | None,
    execution: Execution,
) -> Result:
    solution, search, transfers, orbit, baseline = design(settings, baseline, execution)
    is_return = isinstance(settings, TransferHomeSettings)
    model = search.problem.model
    shared_summary, columns = shared_results(search, transfers, solution, orbit)
    summary = {
        "total_dv_m_s": solution.total_dv_m_s,
        "flight_days": solution.flight_days,
        "route": settings.route,
        "flight_days_allowed": list(settings.flight_days),
        "departure_epoch": str(solution.states[0].epoch),
        "arrival_epoch": str(solution.states[-1].epoch),
        **(entry_summary(solution) if is_return else injection_summary(solution)),
        **shared_summary,
    }
    warnings = shared_warnings(search, solution, summary, settings)
    warnings += _cost_warnings(settings, search, solution, orbit)
    if any(burn["name"] == RETARGETING_BURN for burn in summary["burns"]):
        warnings.append(
            "The coasts amplify numerical errors so much that even the nominal trajectory needs "
            f"tiny corrections, which are listed as the burns named {RETARGETING_BURN}. A real "
            "flight needs trajectory correction maneuvers, which `perilune budget` sizes."
        )
    exports = tables.trajectory_exports(
        "transfer",
        lambda: solution.trajectory,
        name="TRANSFER",
        endings=tables.WITH_MANEUVERS,
        model=model,
    )
    return Result(
        study="transfer home" if is_return else "transfer out",
        settings=settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=data_used(model, baseline),
        warnings=tuple(warnings),
        failure=solution.failure,
    )


def _cost_warnings(
    settings: TransferOutSettings | TransferHomeSettings,
    search: TransferSearch,
    solution: Solution,
    orbit: Trajectory,
) -> list[str]:
    """Name the settings that raise the cost, if it is unusual or the orbit dips below the floor."""
    floor_km = search.problem.floors_km["moon"]
    floor_is_active = floor_name("moon") in solution.binding
    edges = search.opportunity_edges
    window = orbit._within(edges[0] - HOUR_S, edges[-1] + HOUR_S)
    warnings = []
    if floor_is_active and (orbit_km := min_altitude_km(window)) < floor_km:
        warnings.append(
            f"{floor_above_orbit(orbit_km, floor_km)}. For a transfer that may cost far less, give "
            f"--flyby-altitude-km {advised_floor_km(window)}."
        )
    if solution.converged and solution.total_dv_m_s > _COSTLY_M_S[settings.route]:
        remedies = []
        if settings.window_days < _MONTH_DAYS:
            wider_days = _WEEK_DAYS if settings.window_days < _NEARLY_A_WEEK_DAYS else _MONTH_DAYS
            remedies.append(f"--window-days {wider_days}")
        if floor_is_active and floor_km > _HIGH_FLOOR_KM:
            remedies.append(f"--flyby-altitude-km {DEFAULT_FLOOR_KM:g}")
        max_days = settings.flight_days[1]
        longer_days = min(math.ceil(LONGER_FLIGHT_FACTOR * max_days), settings._longest_days)
        if MAX_FLIGHT_TIME_NAME in solution.binding and longer_days > max_days:
            remedies.append(f"--max-days {longer_days:g}")
        advice = f" It may cost far less with {' or '.join(remedies)}." if remedies else ""
        warnings.append(
            f"At {solution.total_dv_m_s:,.0f} m/s, this transfer is unusually costly for the "
            f"{settings.route} route.{advice}"
        )
    return warnings


def _opportunity_edges(baseline: Baseline, opens: Epoch, days: float) -> Floats:
    """The epochs, in TDB seconds, that divide the window into opportunities.

    An opportunity is a part of the window for which the best transfer is reported. It is one revolution,
    with its ends midway in time between perilunes. On a low orbit it is as many revolutions as fit in a
    day. A revolution of two weeks or more is split into several opportunities.
    """
    path = baseline.trajectory
    first, last = opens.tdb_s, opens.tdb_s + days * DAY_S
    if first < path.start.tdb_s or last > path.stop.tdb_s:
        raise InputError(
            f"the window, from {opens} to {Epoch(last)}, is not inside the baseline, which runs from "
            f"{path.start} to {path.stop}; move or shorten the window, or give another --baseline"
        )
    perilunes = baseline.perilunes.tdb_s
    apolunes = (perilunes[1:] + perilunes[:-1]) / 2.0 if len(perilunes) > 1 else np.zeros(0)
    if len(apolunes):
        apolunes = apolunes[:: max(int(DAY_S / np.median(np.diff(perilunes))), 1)]
    inside = apolunes[(apolunes > first + HOUR_S) & (apolunes < last - HOUR_S)]
    starts = [
        np.linspace(start, stop, max(int((stop - start) / NOMINAL_REVOLUTION_S), 1), endpoint=False)
        for start, stop in pairwise(np.array([first, *inside, last]))
    ]
    return np.concatenate([*starts, [last]])
