"""The summary keys, tables and warnings that the three `transfer` commands share.

A transfer is searched for in each opportunity, which is a part of the window of epochs, and in each band
of flight time. The tables `opportunities` and `flight_times` have the cheapest transfer of each.
"""

from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.orbits.eclipses import find_eclipses
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, axis_columns, rows_where, table
from perilune.studies.common import tables
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.common.settings import ForceSettings
from perilune.studies.transfer.floors import floor_warnings
from perilune.studies.transfer.search import RankedTransfers, TransferSearch
from perilune.targeting.optimiser import status_summary
from perilune.targeting.sampling import best_of_each
from perilune.targeting.solution import Solution

# The figures show about two revolutions of an NRHO, however long the transfer takes.
_DRAWN_AFTER_DEPARTURE_S = 12.0 * DAY_S
_DRAWN_BEFORE_ARRIVAL_S = 14.0 * DAY_S
_DRAWN_LEAD_S = 2.0 * DAY_S


def shared_results(
    search: TransferSearch, transfers: RankedTransfers, solution: Solution, target: Trajectory
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """The shared keys of the summary, and the tables. `target` is the orbit that is joined or left."""
    path = solution.trajectory
    eclipses = find_eclipses(path)
    burns = tables.burn_records(search.problem, solution)
    opportunities = _opportunity_table(search, transfers)
    summary = {
        "burns": burns,
        "converged": solution.converged,
        **status_summary(solution.stop_reason, solution.kkt_residual),
        "binding_limits": "; ".join(solution.binding)
        or ("see the failure" if solution.failure else None),
        "min_moon_altitude_km": solution.min_altitude_km["moon"],
        **tables.eclipse_summary(eclipses),
        "opportunities": len(opportunities["found"]),
        "opportunities_found": opportunities["found"].sum(),
    }
    times = np.array([burn.epoch.tdb_s for burn in solution.burns])
    vectors = np.reshape([burn.dv_m_s for burn in solution.burns], (-1, 3))
    by_time = best_of_each(transfers.band, transfers.plans.cost_m_s)
    return summary, {
        "burns": table(
            name=np.array([burn["name"] for burn in burns], dtype=str),
            epoch=np.array(epoch_labels(times), dtype=str),
            tdb_s=times,
            dv_m_s=norm(vectors),
            **axis_columns(vectors, "_m_s", "dv_j2000_"),
            **axis_columns(path.states(times, frame="earth-moon-rotating"), "_km"),
        ),
        "opportunities": opportunities,
        "flight_times": rows_where(_plan_table(transfers), by_time),
        "eclipses": tables.eclipse_table(eclipses),
        "path": tables.path_table(path),
        "inertial_path": _inertial_table(path),
        "target": tables.path_table(target, *_drawn_span(search, path)),
    }


def _drawn_span(search: TransferSearch, path: Trajectory) -> tuple[float, float]:
    """The stop and the start, in that order, of the part of the target's trajectory that is drawn."""
    first, last = path.start.tdb_s, path.stop.tdb_s
    if search.problem.nodes[-1].name == "entry":
        return first + _DRAWN_AFTER_DEPARTURE_S, first - _DRAWN_LEAD_S
    return last + DAY_S, max(first, last - _DRAWN_BEFORE_ARRIVAL_S) - _DRAWN_LEAD_S


def _plan_table(transfers: RankedTransfers) -> Columns:
    """The epochs, the flight time and the total Δv of every candidate transfer, with a row for each."""
    plans = transfers.plans
    return table(
        departure_epoch=np.array(epoch_labels(plans.times[:, 0]), dtype=str),
        arrival_epoch=np.array(epoch_labels(plans.times[:, -1]), dtype=str),
        flight_days=plans.duration_s / DAY_S,
        total_dv_m_s=plans.cost_m_s,
    )


def _opportunity_table(search: TransferSearch, transfers: RankedTransfers) -> Columns:
    """The cheapest transfer of each opportunity. One without a transfer has a row of blanks."""
    edges = search.opportunity_edges
    count = len(edges) - 1
    best = best_of_each(transfers.opportunity, transfers.plans.cost_m_s)
    rows, found = np.zeros(count, int), np.zeros(count, bool)
    rows[transfers.opportunity[best]] = best
    found[transfers.opportunity[best]] = True
    days = (transfers.plans.times[:, search.route.window_node] - edges[0]) / DAY_S
    known = {**_plan_table(transfers), "days_into_window": days}
    return table(
        opens=np.array([Epoch(edge).iso("TDB", 0) for edge in edges[:-1]], dtype=str),
        opens_days=(edges[:-1] - edges[0]) / DAY_S,
        found=found,
        **{
            name: np.where(found, values[rows], "" if values.dtype.kind == "U" else np.nan)
            for name, values in known.items()
        },
    )


def _inertial_table(path: Trajectory) -> Columns:
    """The Earth-centred J2000 positions of the spacecraft and the Moon."""
    times: Floats = path.times(2)
    moon = -frames.center_state("earth", times, path.ephemeris)
    return table(
        days=(times - times[0]) / DAY_S,
        **axis_columns(path.states(times, "earth"), "_km"),
        **axis_columns(moon, "_km", "moon_"),
    )


def shared_warnings(
    search: TransferSearch, solution: Solution, summary: dict[str, Any], forces: ForceSettings
) -> list[str]:
    """Warn of low altitudes, omitted forces, a missed optimum, and opportunities without a transfer."""
    warnings = floor_warnings(solution, search.problem.floors_km)
    if solution.converged:
        warnings += omitted_force_warnings(solution.trajectory, search.problem.model, forces)
    if solution.converged and not solution.optimal:
        warnings.append(
            "The transfer meets its constraints, but a cheaper one may lie near it: the optimiser "
            f"stopped short of an optimum ({solution.stop_reason}, with a KKT residual of "
            f"{solution.kkt_residual:.2g})."
        )
    empty = summary["opportunities"] - summary["opportunities_found"]
    if solution.converged and empty:
        warnings.append(
            f"No transfer was found in {empty} of the {summary['opportunities']} opportunities "
            "(the consecutive parts of the window, each of which is searched for its best "
            "transfer)."
        )
    return warnings
