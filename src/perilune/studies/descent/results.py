"""The summary entries and tables that `descend site` and `descend orbit` share."""

from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.operations.burns import to_vnb
from perilune.propagation.trajectory import Trajectory
from perilune.runs.result import Columns, table
from perilune.studies.common import tables
from perilune.studies.descent.departures import DepartureWindow
from perilune.targeting.optimiser import OptimisedPlans


def departure_summary(
    window: DepartureWindow, tdb_s: float, dv_km_s: Floats, arrival_tdb_s: float
) -> dict[str, Any]:
    """The summary entries for a departure burn at `tdb_s`, and for the flight time that follows.

    The burn `dv_km_s` (3,) is given in J2000, and reported in the velocity, normal and binormal (VNB)
    axes of the rotating frame.
    """
    times = np.array([tdb_s])
    vnb = to_vnb(window.model, times, window.states(times), dv_km_s)
    return {
        "departure_epoch": str(Epoch(tdb_s)),
        **{key: values[0] for key, values in window.phases(times).items()},
        "departure_dv_m_s": norm(dv_km_s) * 1e3,
        "departure_dv_rotating_vnb_m_s": vnb[0] * 1e3,
        "flight_days": (arrival_tdb_s - tdb_s) / DAY_S,
    }


def transfer_tables(
    window: DepartureWindow, alternatives: OptimisedPlans, totals_m_s: Floats, path: Trajectory
) -> dict[str, Columns]:
    """The Δv of alternative departures, the lander's trajectory, and one revolution of the NRHO.

    `alternatives` are transfers whose first node is the departure, and `totals_m_s` has the total Δv of
    each.
    """
    order = np.argsort(alternatives.times[:, 0])
    departures = alternatives.times[order, 0]
    nrho_start = max(min(path.start.tdb_s, window.closes - window.period_s), window.opens)
    return {
        "alternatives": table(
            **window.phases(departures),
            departure_days=(departures - window.opens) / DAY_S,
            departure_dv_m_s=alternatives.dv_m_s[order, 0],
            total_dv_m_s=totals_m_s[order],
        ),
        "path": tables.path_table(path),
        "nrho": tables.path_table(window.nrho, nrho_start + window.period_s, nrho_start),
    }
