"""The display labels of the summary keys and table columns of `budget`."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

# These reword stored causes of failure, to complete a sentence such as "2 of 500 trials ...". Other
# causes are shown as they are stored.
CAUSE_WORDS = {
    "found no correction": "had a transfer maneuver whose targeting did not converge",
    "found no avoidance maneuver": "had an avoidance maneuver whose targeting did not converge",
    "did not escape": "did not escape the Earth-Moon system",
}

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    "total_dv_m_s": "Total Δv",
    "planned_dv_m_s": Label("Planned Δv", decimals=2),
    "statistical_dv_m_s": "Statistical Δv, beyond the planned",
    "trials": "Monte Carlo trials",
    "failed_fraction": "Failed trials",
    "failures": Label("Failures by phase and cause", optional=True),
    "failures.trials": "Trials",
    "failures.fraction": "Share of all trials",
    "cause": Label("Cause", values=CAUSE_WORDS),
    "start_epoch": "Start",
    "end_epoch": "End",
    "entry_angle_deg": "Entry flight-path angle",
    # The table of phases, and that of the transfers' maneuvers.
    "name": "Phase",
    "phases.days": Label("Duration", unit="days", decimals=1),
    "phases.burns": Label("Mean burns", decimals=1),
    "days": Label("Time from mission start", unit="days", decimals=2),
    "statistical_p99_dv_m_s": Label("Statistical Δv, 99%", decimals=2),
    "mean_dv_m_s": Label("Mean Δv", decimals=2),
    "p99_dv_m_s": Label("Δv, 99%", decimals=2),
    "p99_propellant_kg": Label("Propellant, 99%", decimals=1),
    # The tables of trials.
    "failed_in": "Phase in which the trial failed",
    "phase_error_h": "Delay behind the last target perilune time",
    "miss_km": "Miss distance achieved",
    "least_altitude_km": "Lowest lunar altitude on the transfer",
}
