"""Maps the lifetimes of circular lunar orbits over a grid of altitudes, inclinations and nodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.elements import Elements
from perilune.environment.gravity import MAX_DEGREE
from perilune.errors import InputError
from perilune.notices import warn
from perilune.orbits.lifetime import (
    FATES,
    ROUGH_DEGREE,
    ROUGH_TOLERANCE,
    available_degree,
    evolve,
    needed_degree,
)
from perilune.runs.chunks import Execution, Tick
from perilune.runs.result import Columns, table
from perilune.runs.statistics import spread
from perilune.studies.lunar_orbits.initial_orbit import InitialOrbit
from perilune.studies.lunar_orbits.settings import LifetimeSettings

_MAX_ALTITUDE_KM = 50_000.0  # near the Moon's Hill radius, a circular orbit has no meaning
_ORBITS_PER_CHUNK = 64  # a larger batch propagates more efficiently, but shares fewer cores
_CHECKED_ORBITS = 8  # a small sample, since the check's higher degree is slow
_MIN_CHECK_DEGREE = 20  # a lower degree would also miss most of the mascons
_WARNING_CHANGE = 0.05  # a relative change of a lifetime that would show in the map's colours


def lifetime_map(
    orbit: InitialOrbit, settings: LifetimeSettings, execution: Execution
) -> tuple[dict[str, Any], Columns]:
    """The map's summary and its table, which has one row for each orbit.

    `orbit` gives only the epoch, the force model and the terrain. For speed, the gravity degree is at
    most `ROUGH_DEGREE` unless the user sets it. A sample of the orbits that end, from the shortest
    lifetime to the longest, is propagated again with another degree as a check.
    """
    grid_altitudes_km = settings.map_altitudes_km
    lowest_km = min(grid_altitudes_km)
    if not orbit.terrain.highest_km < lowest_km <= max(grid_altitudes_km) < _MAX_ALTITUDE_KM:
        raise InputError(
            f"the map's altitudes must lie between the highest terrain, {orbit.terrain.highest_km:.3g} "
            f"km, and {_MAX_ALTITUDE_KM:,.0f} km; change --map-altitudes-km"
        )
    # The altitude varies fastest, so that each chunk has a mix of long and short lifetimes.
    grids = np.meshgrid(
        settings.map_nodes_deg, settings.map_inclinations_deg, grid_altitudes_km, indexing="ij"
    )
    nodes, inclinations, altitudes = (grid.ravel() for grid in grids)
    circles = (
        Elements(
            semi_major_axis_km=MOON_RADIUS_KM + altitude,
            eccentricity=0.0,
            inclination_deg=inclination,
            node_deg=node,
            periapsis_argument_deg=0.0,
            true_anomaly_deg=0.0,
        )
        for altitude, inclination, node in zip(altitudes, inclinations, nodes, strict=True)
    )
    states = np.array([orbit.state_from(elements) for elements in circles])
    degree = settings.degree
    if degree is None:
        needed = needed_degree(MOON_RADIUS_KM + lowest_km)
        degree = available_degree(orbit.model, min(needed, ROUGH_DEGREE))

    def propagate(cases: Ints, degree: int, label: str) -> Floats:
        """Rows (n, 3) of each case's index in `FATES` (0 survives), days, and lowest altitude in km."""

        def work(rows: range, tick: Tick) -> Floats:
            evolution = evolve(
                replace(orbit.model, degree=degree),
                orbit.terrain,
                start=orbit.tdb_s,
                states=states[cases[rows]],
                days=settings.days,
                tolerance=ROUGH_TOLERANCE,
                tick=tick,
            )
            return np.column_stack(
                [evolution.fate, evolution.days, np.nanmin(evolution.lowest_km, axis=1)]
            )

        return np.vstack(execution.map_chunks(label, work, len(cases), _ORBITS_PER_CHUNK))

    fate, days, lowest = propagate(np.arange(len(states)), degree, "Mapping lifetimes").T
    ended = np.flatnonzero(fate > 0)
    check_degree = _check_degree(orbit, degree)
    changes = np.zeros(0)
    if ended.size:
        ranks = np.unique(np.linspace(0, len(ended) - 1, _CHECKED_ORBITS).astype(int))
        checked = ended[np.argsort(days[ended])][ranks]
        check_days = propagate(checked, check_degree, "Checking the map")[:, 1]
        changes = np.abs(check_days / days[checked] - 1.0)
    if changes.max(initial=0.0) > _WARNING_CHANGE:
        remedy = f"; give --degree {check_degree}" if check_degree > degree else ""
        warn(
            f"The lifetime map may be inaccurate. It uses lunar gravity of degree {degree}, but a "
            f"check with degree {check_degree} changes a lifetime by {changes.max():.0%}{remedy}"
        )
    summary = {
        "orbits": len(fate),
        "surviving": np.sum(fate == 0),
        "lifetime_days": spread(days[ended]),
        "degree": degree,
        "check_degree": check_degree,
        "check_change_pct": spread(100.0 * changes),
    }
    return summary, table(
        altitude_km=altitudes,
        inclination_deg=inclinations,
        node_deg=nodes,
        fate=np.array(FATES)[fate.astype(int)],
        lifetime_days=np.where(fate > 0, days, np.nan),
        lowest_altitude_km=lowest,
    )


def _check_degree(orbit: InitialOrbit, degree: int) -> int:
    """A degree higher by half or, if the gravity field does not have that, lower by a third."""
    higher = max(degree * 3 // 2, _MIN_CHECK_DEGREE)
    if higher > MAX_DEGREE or available_degree(orbit.model, higher) < higher:
        return degree * 2 // 3
    return higher
