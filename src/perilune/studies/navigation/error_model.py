"""Builds the orbit determination problem from the settings: each measurement's noise, and its bias.

Each station may have a range bias. One-way Doppler has a frequency bias for each station or each pass.
"""

import numpy as np

from perilune.arrays import Floats
from perilune.estimation.observations import ARCSECOND, Kind, MeasurementModel
from perilune.estimation.problem import EstimationProblem
from perilune.studies.navigation.settings import FitSettings, TrackSettings

# The a priori 1σ of a one-way bias and of its drift are wide, so that the data decides both.
_FREQUENCY_BIAS_SIGMA_KM_S = 30.0  # This is a frequency error of 100 parts in a million.
_DRIFT_SIGMA_KM_S_DAY = 0.01  # This is 33 parts in a billion per day.
_FIXED_CR_AREA_MASS_SIGMA_M2_KG = 1e-10  # This holds Cr·A/m fixed, with a finite weight.


def build_problem(
    settings: FitSettings | TrackSettings, measurements: MeasurementModel, cr_area_mass: float
) -> EstimationProblem:
    """The problem for these measurements, with this a priori Cr·A/m and a diffuse a priori state.

    For `track`, the settings that only `fit` has take their defaults.
    """
    rows = measurements.observations
    fit_settings = settings if isinstance(settings, FitSettings) else FitSettings()
    sigma_of_kind: Floats = np.array(
        [
            settings.range_sigma_m * 1e-3,
            settings.range_rate_sigma_mm_s * 1e-6,
            settings.one_way_sigma_mm_s * 1e-6,
            *[settings.angle_sigma_arcsec * ARCSECOND] * 2,
            *[fit_settings.row_sigma_km] * 3,
        ]
    )
    one_way = rows.kind == Kind.ONE_WAY
    biased = one_way | ((rows.kind == Kind.RANGE) & (settings.range_bias_m > 0.0))
    per_pass = one_way & (fit_settings.frequency_offsets == "pass")
    owner = np.where(per_pass, rows.segment, rows.station)
    # Each bias has a key, which is even for a range bias and odd for a one-way bias.
    keys, bias_numbers = np.unique((2 * owner + one_way)[biased], return_inverse=True)
    is_one_way_bias = keys % 2 == 1
    bias_of = np.full(len(rows), -1)
    bias_of[biased] = bias_numbers
    bias_sigmas = np.where(
        is_one_way_bias, _FREQUENCY_BIAS_SIGMA_KM_S, settings.range_bias_m * 1e-3
    )
    drift_from_tdb_s = None
    if fit_settings.frequency_drift:  # Each one-way bias is then followed by its drift.
        drift_from_tdb_s = float(np.mean(rows.tdb_s))
        widths = 1 + is_one_way_bias
        indices = np.append(0, np.cumsum(widths))[:-1]
        bias_of[biased] = indices[bias_numbers]
        bias_sigmas = np.repeat(bias_sigmas, widths)
        bias_sigmas[indices[is_one_way_bias] + 1] = _DRIFT_SIGMA_KM_S_DAY
    cr_area_mass_sigma = max(fit_settings.cr_area_mass_sigma, _FIXED_CR_AREA_MASS_SIGMA_M2_KG)
    return EstimationProblem(
        measurements=measurements,
        sigmas=sigma_of_kind[rows.kind],
        bias_of=bias_of,
        bias_sigmas=bias_sigmas,
        a_priori_cr_area_mass=(cr_area_mass, cr_area_mass_sigma),
        drift_from_tdb_s=drift_from_tdb_s,
    )
