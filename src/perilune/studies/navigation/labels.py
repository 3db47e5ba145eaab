"""The labels, units and digits with which `track` and `fit` show their summaries and tables."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_SIGMA_DIGITS = 2  # A formal uncertainty is no more accurate than this.

# The names of the kinds of measurement, which the figures and the warnings use too.
KIND_NAMES = {
    "range": "range",
    "range_rate": "range rate",
    "one_way": "one-way range rate",
    "right_ascension": "right ascension",
    "declination": "declination",
    "x": "x position",
    "y": "y position",
    "z": "z position",
}


def _sigma(text: str, unit: str | None = None) -> Label:
    return Label(text, unit=unit, digits=_SIGMA_DIGITS)


LABELS: dict[str, Label | str] = COMMON_LABELS | {
    # The summaries of both commands.
    "final_epoch": "Epoch of the last measurement",
    "position_sigma_km": _sigma("Position 1σ at the last measurement", unit="km, RSS"),
    "velocity_sigma_cm_s": _sigma("Velocity 1σ at the last measurement", unit="cm/s, RSS"),
    # The summary of `track`.
    "end_position_sigma_km": _sigma("Position 1σ at the end of the span", unit="km, RSS"),
    "end_velocity_sigma_cm_s": _sigma("Velocity 1σ at the end of the span", unit="cm/s, RSS"),
    "days": Label("Elapsed time", unit="days"),
    "passes": "Passes, counted for each station",
    "tracking_hours": "Time tracked",
    "hidden_hours": "Time below the elevation mask or occulted",
    # The summary of `fit`.
    "final_state": Label("State, Moon-centred J2000", unit="km, km/s"),
    "cr_area_mass_m2_kg": Label("Cr·A/m", digits=3),
    "cr_area_mass_sigma_m2_kg": _sigma("Cr·A/m 1σ"),
    "maneuvers": Label("Maneuvers", absent="none planned or detected"),
    "maneuvers.dv_m_s": Label("Δv", decimals=5),
    "maneuvers.dv_j2000_m_s": Label("Δv in J2000", digits=3, decimals=5),
    "maneuvers.dv_sigma_m_s": _sigma("Δv 1σ", unit="m/s, RSS"),
    "maneuvers.epoch_sigma_s": _sigma("Epoch 1σ"),
    "maneuvers.announced": "Planned",
    "method": Label(
        "Estimator",
        values={"batch": "batch least squares", "filter": "filter and smoother with process noise"},
    ),
    "process_noise_mm_s": _sigma("Process noise", unit="mm/s per √h"),
    "rejected": "Rejected as outliers",
    "residual_rms": Label("RMS of the postfit residuals", absent="no measurement was accepted"),
    "residual_rms.range_m": Label("Range", digits=3),
    "residual_rms.range_rate_mm_s": Label("Range rate", digits=3),
    "residual_rms.one_way_mm_s": Label("One-way range rate", digits=3),
    "residual_rms.right_ascension_arcsec": Label("Right ascension", unit="arcsec", digits=3),
    "residual_rms.declination_arcsec": Label("Declination", unit="arcsec", digits=3),
    **{f"residual_rms.{axis}_km": Label(f"Position, J2000 {axis}", digits=3) for axis in "xyz"},
    "range_biases": Label("Range biases", optional=True),
    "range_biases.bias_m": Label("Bias", decimals=2),
    "range_biases.sigma_m": _sigma("1σ"),
    "one_way_offsets": "One-way frequency biases",
    "one_way_offsets.offset_hz": Label("Bias", digits=7, decimals=3),
    "one_way_offsets.offset_m_s": Label("Bias", digits=7, decimals=4),
    "one_way_offsets.sigma_hz": _sigma("1σ"),
    "one_way_offsets.sigma_m_s": _sigma("1σ"),
    "one_way_offsets.daily_drift_hz": Label("Drift", unit="Hz/day"),
    "one_way_offsets.daily_drift_m_s": Label("Drift", unit="m/s per day"),
    "unused": Label("Tracking data not used", optional=True),
    "unused.data": "Keyword and reason",
    "unused.count": "Records",
    "max_distance_from_file_km": Label("Largest distance from the file's trajectory", digits=3),
    # The tables.
    "epoch_utc": Label("Epoch", unit="UTC"),
    "tdb_s": Label("TDB since J2000", digits=12),
    "kind": Label("Measurement type", values=KIND_NAMES),
    "value": Label("Simulated value", digits=12),
    "error": "Simulated noise and bias",
    "residual": "Observed minus computed",
    "sigma": "Measurement 1σ",
    "filtered_position_sigma_km": _sigma("Filtered position 1σ"),
    "filtered_velocity_sigma_cm_s": _sigma("Filtered velocity 1σ"),
    "smoothed_position_sigma_km": _sigma("Smoothed position 1σ"),
    "smoothed_velocity_sigma_cm_s": _sigma("Smoothed velocity 1σ"),
}
