"""The lifetimes of circular orbits, over altitude, inclination and node."""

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
from perilune.studies.lunar_orbits.settings import LifetimeSettings
from perilune.studies.lunar_orbits.start import Start

_CHECKED, _CHUNK = 8, 64
_NOTABLE_CHANGE = 0.05  # a share of a lifetime that shows in the map's colours


def lifetime_map(
    start: Start, settings: LifetimeSettings, execution: Execution
) -> tuple[dict[str, Any], Columns]:
    """Unless a degree is given it has a modest one, which a few cases check with a higher."""
    heights = settings.map_altitudes_km
    if not start.terrain.highest_km < min(heights) <= max(heights) < 50_000.0:
        raise InputError(
            "the map's altitudes must lie between the highest ground and 50,000 km; change them"
        )
    # With the altitude changing fastest, every chunk has long and short lives alike.
    grids = np.meshgrid(
        settings.map_nodes_deg, settings.map_inclinations_deg, heights, indexing="ij"
    )
    nodes, tilts, altitudes = (grid.ravel() for grid in grids)
    circles = zip(MOON_RADIUS_KM + altitudes, tilts, nodes, strict=True)
    states = np.array(
        [
            start.from_elements(Elements(radius, 0.0, tilt, node, 0.0, 0.0))
            for radius, tilt, node in circles
        ]
    )
    degree = (
        available_degree(
            start.model, min(needed_degree(MOON_RADIUS_KM + min(heights)), ROUGH_DEGREE)
        )
        if settings.degree is None
        else settings.degree
    )

    def flown(cases: Ints, degree: int, label: str) -> Floats:
        def work(rows: range, tick: Tick) -> Floats:
            model = replace(start.model, degree=degree)
            found = evolve(
                model,
                start.terrain,
                start.tdb_s,
                states[cases[rows]],
                settings.days,
                ROUGH_TOLERANCE,
                tick,
            )
            return np.column_stack([found.fate, found.days, np.nanmin(found.lowest_km, axis=1)])

        return np.vstack(execution.map_chunks(label, work, len(cases), _CHUNK))

    fate, days, lowest = flown(np.arange(len(states)), degree, "Mapping lifetimes").T
    ended, other = np.flatnonzero(fate > 0), max(degree * 3 // 2, 20)
    if other > MAX_DEGREE or available_degree(start.model, other) < other:
        other = degree * 2 // 3
    checked = (
        ended[np.argsort(days[ended])][
            np.unique(np.linspace(0, len(ended) - 1, _CHECKED).astype(int))
        ]
        if ended.size
        else ended
    )
    changes = (
        np.abs(flown(checked, other, "Checking the map")[:, 1] / days[checked] - 1.0)
        if checked.size
        else np.zeros(0)
    )
    if changes.max(initial=0.0) > _NOTABLE_CHANGE:
        warn(
            f"The map has lunar gravity to degree {degree}, and degree {other} changes a lifetime "
            f"by {changes.max():.0%}" + f"; give --degree {other}" * (other > degree)
        )
    summary = {
        "orbits": len(fate),
        "surviving": np.sum(fate == 0),
        "lifetime_days": spread(days[ended]),
        "degree": degree,
        "check_degree": other,
        "check_change_pct": spread(100.0 * changes),
    }
    return summary, table(
        altitude_km=altitudes,
        inclination_deg=tilts,
        node_deg=nodes,
        fate=np.array(FATES)[fate.astype(int)],
        lifetime_days=np.where(fate > 0, days, np.nan),
        lowest_altitude_km=lowest,
    )
