"""Navigation: orbit determination from tracking data, and covariance analysis of a tracking schedule."""

from perilune.runs.command import Command

_NOISE_SETTINGS = ("stations", "range_sigma_m", "range_rate_sigma_mm_s", "range_bias_m")

COMMANDS = {
    "track": Command(
        help="Simulate ground tracking, and predict the orbit's uncertainty.",
        title="Tracking",
        study="track:track",
        figures="figures:draw_track",
        headlines=("position_sigma_km", "velocity_sigma_cm_s", "tracking_hours"),
        details=(
            "Schedules ground station passes along the baseline orbit, or along a trajectory from a "
            "file. A linear covariance analysis gives the 1σ position and velocity uncertainty that "
            "orbit determination would reach with those passes. The command writes the simulated "
            "measurements as a CCSDS Tracking Data Message (TDM), a perturbed initial guess, and the "
            "true trajectory, so that you can rehearse 'perilune fit'."
        ),
        example="perilune track --days 14 --passes-per-week 3 --out passes",
        main_settings=(
            "passes_per_week",
            "pass_hours",
            "pass_placement",
            "cutoff_hours",
            "interval_s",
            "use_stations",
            "elevation_mask_deg",
            *_NOISE_SETTINGS,
        ),
    ),
    "fit": Command(
        help="Determine an orbit from tracking data, or fit a trajectory file.",
        title="Orbit determination",
        study="fit:fit",
        figures="figures:draw_fit",
        headlines=("position_sigma_km", "cr_area_mass_m2_kg", "rejected"),
        details=(
            "Estimates the state, the solar radiation pressure parameter Cr·A/m, measurement biases "
            "and maneuvers from CCSDS Tracking Data Messages (TDM), with a square-root information "
            "filter and smoother. It rejects outliers, detects unplanned maneuvers, and adds process "
            "noise if the data needs it. It reports the residuals, and writes the state and "
            "covariance at the last measurement to estimate.opm, an Orbit Parameter Message (OPM)."
        ),
        example="perilune fit --tracking passes/tracking.tdm --guess passes/guess.opm --out od",
        main_settings=(*_NOISE_SETTINGS, "round_trip", "range_rate", "troposphere", "plate_motion"),
    ),
}
ANSWERS = {
    "track": (
        "With {tracking_hours} hours of tracking, the 1σ uncertainty after {days} days is "
        "{end_position_sigma_km:2} km and {end_velocity_sigma_cm_s:2} cm/s.",
    ),
    "fit": (
        "At {final_epoch}, the estimate has a 1σ uncertainty of {position_sigma_km:2} km and "
        "{velocity_sigma_cm_s:2} cm/s.",
    ),
}
