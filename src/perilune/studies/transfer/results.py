"""What the results of the `transfer` commands share."""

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
from perilune.studies.common.premises import omitted_force_warnings
from perilune.studies.common.settings import ForceSettings
from perilune.studies.transfer.floors import floor_notes
from perilune.studies.transfer.search import Found, Search
from perilune.targeting.optimiser import status_summary
from perilune.targeting.shots import best_of_each
from perilune.targeting.solution import Solution


def describe(
    search: Search, found: Found, flight: Solution, path: Trajectory, target: Trajectory
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """The end of the summary, and the tables."""
    eclipses, burns = find_eclipses(path), tables.burn_records(search.problem, flight)
    opportunities = _opportunities(search, found)
    summary = {
        "burns": burns,
        "converged": flight.converged,
        **status_summary(flight.stop_reason, flight.kkt_residual),
        "binding_limits": "; ".join(flight.binding)
        or ("see the failure" if flight.failure else None),
        "min_moon_altitude_km": flight.min_altitude_km["moon"],
        **tables.eclipse_summary(eclipses),
        "opportunities": len(opportunities["found"]),
        "opportunities_found": opportunities["found"].sum(),
    }
    times = np.array([burn.epoch.tdb_s for burn in flight.burns])
    vectors = np.reshape([burn.dv_m_s for burn in flight.burns], (-1, 3))
    by_time = best_of_each(found.band, found.plans.cost_m_s)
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
        "flight_times": rows_where(_plans(found), by_time),
        "eclipses": tables.eclipse_table(eclipses),
        "path": tables.path_table(path),
        "inertial_path": _about_earth(path),
        "target": tables.path_table(target, *_drawn_span(search, path)),
    }


def _drawn_span(search: Search, path: Trajectory) -> tuple[float, float]:
    """The end and the start of the target's stretch beside the flight."""
    first, last = path.start.tdb_s, path.stop.tdb_s
    if search.problem.nodes[-1].name == "entry":
        return first + 12.0 * DAY_S, first - 2.0 * DAY_S
    return last + DAY_S, max(first, last - 14.0 * DAY_S) - 2.0 * DAY_S


def _plans(found: Found) -> Columns:
    plans = found.plans
    return table(
        departure_epoch=np.array(epoch_labels(plans.times[:, 0]), dtype=str),
        arrival_epoch=np.array(epoch_labels(plans.times[:, -1]), dtype=str),
        flight_days=plans.duration_s / DAY_S,
        total_dv_m_s=plans.cost_m_s,
    )


def _opportunities(search: Search, found: Found) -> Columns:
    """A row for each, also where nothing was found."""
    count, best = len(search.edges) - 1, best_of_each(found.opportunity, found.plans.cost_m_s)
    rows, has = np.zeros(count, int), np.zeros(count, bool)
    rows[found.opportunity[best]], has[found.opportunity[best]] = best, True
    days = (found.plans.times[:, search.route.timed_node] - search.edges[0]) / DAY_S
    known = {**_plans(found), "days_into_window": days}
    return table(
        opens=np.array([Epoch(edge).iso("TDB", 0) for edge in search.edges[:-1]], dtype=str),
        opens_days=(search.edges[:-1] - search.edges[0]) / DAY_S,
        found=has,
        **{
            name: np.where(has, values[rows], "" if values.dtype.kind == "U" else np.nan)
            for name, values in known.items()
        },
    )


def _about_earth(path: Trajectory) -> Columns:
    times: Floats = path.times(2)
    moon = -frames.center_state("earth", times, path.ephemeris)
    return table(
        days=(times - times[0]) / DAY_S,
        **axis_columns(path.states(times, "earth"), "_km"),
        **axis_columns(moon, "_km", "moon_"),
    )


def notes(
    search: Search, flight: Solution, summary: dict[str, Any], forces: ForceSettings
) -> list[str]:
    warnings = floor_notes(flight, search.problem.floors_km)
    if flight.converged:
        warnings += omitted_force_warnings(flight.trajectory, search.problem.model, forces)
    if flight.converged and not flight.optimal:
        warnings.append(
            "The transfer meets its constraints, but a cheaper one may lie near it: the optimiser "
            f"stopped short of an optimum ({flight.stop_reason}, with a KKT residual of "
            f"{flight.kkt_residual:.2g})."
        )
    if flight.converged and (none := summary["opportunities"] - summary["opportunities_found"]):
        warnings.append(
            f"No transfer was found for {none} of the {summary['opportunities']} opportunities."
        )
    return warnings
