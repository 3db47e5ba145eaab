"""What the results of `descend site` and `descend orbit` share."""

from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.operations.burns import to_vnb
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.runs.result import Columns, table
from perilune.studies.common import tables
from perilune.studies.descent.transfer import Transfers


def departure_summary(transfers: Transfers, plan: Floats, arrival_tdb_s: float) -> dict[str, Any]:
    revolution, times = transfers.revolution, transfers.times(plan[None])
    vnb = to_vnb(revolution.model, times, revolution.states(times), plan[1:])
    return {
        "departure_epoch": str(Epoch(times[0])),
        **{key: values[0] for key, values in revolution.places(times).items()},
        "departure_dv_m_s": norm(plan[1:]) * 1e3,
        "departure_dv_rotating_vnb_m_s": vnb[0] * 1e3,
        "flight_days": (arrival_tdb_s - times[0]) / DAY_S,
    }


def transfer_tables(
    transfers: Transfers, plans: Floats, costs_km_s: Floats, segments: list[Segment]
) -> dict[str, Columns]:
    """The cost of leaving at other times, and the paths of the lander and of the NRHO."""
    revolution, order = transfers.revolution, np.argsort(plans[:, 0])
    places = revolution.places(transfers.times(plans[order]))
    return {
        "alternatives": table(
            **places,
            departure_dv_m_s=norm(plans[order, 1:]) * 1e3,
            total_dv_m_s=costs_km_s[order] * 1e3,
        ),
        "path": tables.path_table(Trajectory(tuple(segments), revolution.model.ephemeris)),
        "nrho": tables.path_table(
            revolution.baseline.trajectory, revolution.closes, revolution.opens
        ),
    }
