"""The noise and the biases that settings give to measurements."""

import numpy as np

from perilune.arrays import Floats
from perilune.estimation.observations import ARCSECOND, Kind, MeasurementModel
from perilune.estimation.problem import Problem
from perilune.studies.navigation.settings import FitSettings, TrackSettings

_OFFSET_SIGMA_KM_S = 30.0  # a transmitter 100 parts in a million off
_DRIFT_SIGMA_KM_S = 0.01  # in a day


def posed(
    settings: FitSettings | TrackSettings, measurements: MeasurementModel, area: tuple[float, float]
) -> Problem:
    rows, own = (
        measurements.observations,
        settings if isinstance(settings, FitSettings) else FitSettings(),
    )
    radio = (
        settings.range_sigma_m * 1e-3,
        settings.range_rate_sigma_mm_s * 1e-6,
        settings.one_way_sigma_mm_s * 1e-6,
    )
    sigmas: Floats = np.array(
        [*radio, *[settings.angle_sigma_arcsec * ARCSECOND] * 2, *[own.row_sigma_km] * 3]
    )
    one_way = rows.kind == Kind.ONE_WAY
    biased = one_way | ((rows.kind == Kind.RANGE) & (settings.range_bias_m > 0.0))
    owner = np.where(one_way & (own.frequency_offsets == "pass"), rows.segment, rows.station)
    keys, numbers = np.unique((2 * owner + one_way)[biased], return_inverse=True)
    bias_of = np.full(len(rows), -1)
    bias_of[biased] = numbers
    bias_sigmas = np.where(keys % 2, _OFFSET_SIGMA_KM_S, settings.range_bias_m * 1e-3)
    since = None
    if own.frequency_drift:  # the one-way biases then count double
        places = np.append(0, np.cumsum(1 + keys % 2))
        bias_of[biased], since = places[numbers], float(np.mean(rows.tdb_s))
        bias_sigmas = np.repeat(bias_sigmas, 1 + keys % 2)
        bias_sigmas[places[:-1][keys % 2 == 1] + 1] = _DRIFT_SIGMA_KM_S
    return Problem(
        measurements,
        sigmas[rows.kind],
        bias_of,
        bias_sigmas,
        (area[0], max(area[1], 1e-10)),
        None,
        since,
    )
