"""What the results of `descend site` and `descend orbit` share."""

from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.operations.burns import to_vnb
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, table
from perilune.studies.common import tables
from perilune.studies.descent.departures import Revolution
from perilune.targeting.optimiser import Solved


def departure_summary(
    revolution: Revolution, tdb_s: float, dv_km_s: Floats, arrival_tdb_s: float
) -> dict[str, Any]:
    times = np.array([tdb_s])
    vnb = to_vnb(revolution.model, times, revolution.states(times), dv_km_s)
    return {
        "departure_epoch": str(Epoch(tdb_s)),
        **{key: values[0] for key, values in revolution.places(times).items()},
        "departure_dv_m_s": norm(dv_km_s) * 1e3,
        "departure_dv_rotating_vnb_m_s": vnb[0] * 1e3,
        "flight_days": (arrival_tdb_s - tdb_s) / DAY_S,
    }


def transfer_tables(
    revolution: Revolution, others: Solved, costs_m_s: Floats, path: Trajectory
) -> dict[str, Columns]:
    """The cost of leaving at other times, and the paths of the lander and of the NRHO."""
    order = np.argsort(others.times[:, 0])
    first = max(min(path.start.tdb_s, revolution.closes - revolution.period_s), revolution.opens)
    return {
        "alternatives": table(
            **revolution.places(others.times[order, 0]),
            departure_days=(others.times[order, 0] - revolution.opens) / DAY_S,
            departure_dv_m_s=others.dv_m_s[order, 0],
            total_dv_m_s=costs_m_s[order],
        ),
        "path": tables.path_table(path),
        "nrho": tables.path_table(revolution.path, first + revolution.period_s, first),
    }
