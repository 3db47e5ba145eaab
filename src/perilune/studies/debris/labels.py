"""How the summary keys and table columns of `screen` and `avoid` are shown."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_NO_COVARIANCE = "unknown without a covariance"

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    # Both commands.
    "object": "Secondary object",
    "conjunction_epoch": "Time of closest approach (TCA)",
    "collision_probability": Label("Probability of collision", absent=_NO_COVARIANCE, digits=3),
    "collision_probability_ci95": Label(optional=True),
    "range_km": "Range",
    # screen
    "objects": "Primary and secondary",
    "closest_km": "Smallest miss distance",
    "closest_epoch": "Time of closest approach (TCA)",
    "hard_body_m": "Combined hard-body radius",
    "start_epoch": "Start of screening",
    "stop_epoch": "End of screening",
    "close_approaches": "Close approaches listed",
    "approaches": Label("Close approaches", optional=True),
    "epoch": "TCA",
    "screen: days": Label("Time since start", unit="days"),
    "miss_km": "Miss distance",
    "speed_m_s": "Relative speed",
    "approaches.collision_probability": Label("Probability", absent="unknown", digits=3),
    "probability_low": Label("95% interval, from", digits=3),
    "probability_high": Label("95% interval, to", digits=3),
    "method": Label("Method", values={"2d": "2D integral", "monte-carlo": "Monte Carlo"}),
    "probability_2d": Label("Probability by the 2D integral", digits=3),
    "stated_probability": Label("Probability stated in the CDM", absent="not stated", digits=3),
    "encounter_duration_s": Label("Encounter duration, ±5σ", digits=3),
    "axis": Label("Axis of the covariance", values={"narrow": "minor", "wide": "major"}),
    "miss_m": "Miss along the axis",
    "sigma_m": "1σ along the axis",
    "screened": "Objects or messages screened",
    "not_screened": "Objects or messages that failed",
    "ranking.object": "Object",
    "ranking.collision_probability": Label("Probability", absent="unknown", digits=3),
    "ranking.closest_km": Label("Miss distance", absent="unknown"),
    "ranking.closest_epoch": "TCA",
    # avoid
    "safe": "Meets all safety criteria",
    "least_range_km": "Minimum range in the screening span",
    "watch_start_epoch": "Start of screening",
    "watch_stop_epoch": "End of screening",
    "miss_without_maneuver_km": "Miss distance without the maneuver",
    "probability_without_maneuver": Label(
        "Probability without the maneuver", absent=_NO_COVARIANCE, digits=3
    ),
    "lead_time_h": "Lead time before TCA",
    "sign": Label(
        "Sign along the most-restoring direction",
        values={
            "positive": "positive (lowers the Jacobi constant)",
            "negative": "negative (raises the Jacobi constant)",
        },
    ),
    "direction_rotating": Label("Burn direction, rotating-frame x, y, z", decimals=3),
    "ranked_dv_m_s": Label("Maneuver plus recovery Δv, first estimate", digits=3),
    "initial_dv_j2000_m_s": "Maneuver Δv in J2000",
    "later_conjunctions": "Trials that pass too close again later",
    "closest_later_km": Label(
        "Smallest miss distance of a later approach", absent="no later approach"
    ),
    "initial_dv_m_s": Label("Maneuver Δv", digits=3),
    "achieved_miss_km": "Miss distance, mean of the trials",
    "min_miss_km": "Miss distance, worst trial",
    "recovery_dv_m_s": Label("Recovery Δv", digits=2),
    "avoidance_dv_m_s": Label("Maneuver plus recovery Δv", digits=3),
    "undisturbed_dv_m_s": Label("Station-keeping Δv with no maneuver", digits=3),
    "total_dv_m_s": "Station-keeping and recovery Δv, less the maneuver's own",
    "max_drift_km": Label("Largest deviation in 22 days, with no recovery", digits=3),
}
