"""The tables and uncertainties that the tracking simulation `track` and the orbit `fit` both report."""

from collections.abc import Mapping

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.environment.timescales import iso_strings
from perilune.estimation.observations import NAMES, UNITS, Computed, MeasurementModel
from perilune.estimation.smoother import SrifSolution
from perilune.runs.result import Columns, table


def rss_sigmas(covariances: Floats) -> tuple[Floats, Floats]:
    """The root sum square of the three axes' 1σ, for position in km and for velocity in cm/s.

    The covariances have the shape (..., n, n), and begin with the position in km and the velocity in
    km/s.
    """
    variances = np.diagonal(covariances, 0, -2, -1)
    return np.sqrt(variances[..., :3].sum(axis=-1)), np.sqrt(variances[..., 3:6].sum(axis=-1)) * 1e5


def uncertainty_table(node_times: Floats, solution: SrifSolution) -> Columns:
    """The 1σ at each node of the trajectory, from the earlier data (filtered) and from all (smoothed)."""
    filtered = rss_sigmas(solution.covariances(smoothed=False))
    smoothed = rss_sigmas(solution.covariances(smoothed=True))
    return table(
        tdb_s=node_times,
        days=(node_times - node_times[0]) / DAY_S,
        filtered_position_sigma_km=filtered[0],
        filtered_velocity_sigma_cm_s=filtered[1],
        smoothed_position_sigma_km=smoothed[0],
        smoothed_velocity_sigma_cm_s=smoothed[1],
    )


def measurement_table(
    model: MeasurementModel,
    computed: Computed,
    start_tdb_s: float,
    quantities: Mapping[str, Floats],
    **other_columns: np.ndarray,
) -> Columns:
    """A row for each measurement. `quantities` are converted from km, km/s or radians to the row's unit."""
    rows = model.observations
    units, sizes = (np.array(each)[rows.kind] for each in zip(*UNITS, strict=True))
    names = np.array([station.name for station in model.stations] or ["file"])
    return table(
        epoch_utc=iso_strings("UTC", rows.tdb_s, 3),
        days=(rows.tdb_s - start_tdb_s) / DAY_S,
        station=names[rows.station],
        kind=NAMES[rows.kind],
        unit=units,
        **{name: values / sizes for name, values in quantities.items()},
        **({"elevation_deg": computed.elevation_deg} if model.stations else {}),
        **other_columns,
    )
