"""Tables and summaries that `track` and `fit` share."""

from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.environment.timescales import iso_strings
from perilune.estimation.observations import NAMES, UNITS, MeasurementModel, Predicted
from perilune.estimation.smoother import Solution
from perilune.runs.result import Columns, table


def sigmas(covariances: Floats) -> tuple[Floats, Floats]:
    """Root sums of squares: of position in km, and of velocity in cm/s."""
    variances = np.diagonal(covariances, 0, -2, -1)
    return np.sqrt(variances[..., :3].sum(axis=-1)), np.sqrt(variances[..., 3:6].sum(axis=-1)) * 1e5


def uncertainty_table(times: Floats, solution: Solution) -> Columns:
    filtered, smoothed = (sigmas(solution.covariances(each)) for each in (False, True))
    return table(
        tdb_s=times,
        days=(times - times[0]) / DAY_S,
        filtered_position_sigma_km=filtered[0],
        filtered_velocity_sigma_cm_s=filtered[1],
        smoothed_position_sigma_km=smoothed[0],
        smoothed_velocity_sigma_cm_s=smoothed[1],
    )


def measurement_table(
    model: MeasurementModel,
    seen: Predicted,
    start_tdb_s: float,
    more: dict[str, Any],
    **scaled: Floats,
) -> Columns:
    """`scaled` columns are shown in each kind's unit."""
    rows = model.observations
    units, sizes = (np.array(each)[rows.kind] for each in zip(*UNITS, strict=True))
    names = np.array([station.name for station in model.stations] or ["file"])
    return table(
        epoch_utc=iso_strings("UTC", rows.tdb_s, 3),
        days=(rows.tdb_s - start_tdb_s) / DAY_S,
        station=names[rows.station],
        kind=NAMES[rows.kind],
        unit=units,
        **{name: values / sizes for name, values in scaled.items()},
        **({"elevation_deg": seen.elevation_deg} if model.stations else {}),
        **more,
    )
