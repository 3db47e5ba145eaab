"""The display labels of the summary keys and table columns that several studies share.

A plain string is the text of a label. A `Label` can also give the unit, the rounding, and as `absent` the
text that is shown when there is no value.
"""

from perilune.runs.labels import Label

_NO_PERILUNE = "no trial reached a perilune"
_NO_ESTIMATE = "no trial reached a burn"

# The summary and tables of a station-keeping Monte Carlo simulation.
_STATION_KEEPING: dict[str, Label | str] = {
    "annual_dv_m_s": Label("Mean station-keeping Δv per year", digits=3),
    "burns_per_trial": Label("Mean number of burns per trial", digits=3),
    "max_burn_m_s": Label("Largest station-keeping burn", digits=3),
    "max_phase_error_h": Label(
        "Largest error in perilune time", digits=3, decimals=4, absent=_NO_PERILUNE
    ),
    "max_position_error_km": Label(
        "Largest error in perilune position",
        unit="km, per axis",
        digits=3,
        decimals=4,
        absent=_NO_PERILUNE,
    ),
    "shortened_horizons": "Burns planned with a shortened horizon",
    "targeting_failures": "Burns whose targeting did not converge",
    "tracking_hours_per_week": Label("Tracking time", unit="h per week", digits=3),
    "navigation_nees": Label(
        "Mean normalised estimation error squared",
        unit="NEES; ideally 6",
        digits=3,
        absent=_NO_ESTIMATE,
    ),
    "navigation_position_error_km": Label(
        "True navigation error in position, RMS", digits=3, absent=_NO_ESTIMATE
    ),
    "navigation_position_sigma_km": Label(
        "Filter's 1σ in position, RMS", digits=3, absent=_NO_ESTIMATE
    ),
    "navigation_velocity_error_cm_s": Label(
        "True navigation error in velocity, RMS", digits=3, absent=_NO_ESTIMATE
    ),
    "navigation_velocity_sigma_cm_s": Label(
        "Filter's 1σ in velocity, RMS", digits=3, absent=_NO_ESTIMATE
    ),
    "navigation_failures": "Filter updates that did not converge",
    "upkeep": "Station-keeping strategy",
    "upkeep.controller": Label(
        "Controller",
        values={
            "crossing": "x-axis crossing",
            "regulator": "regulator (LQR)",
            "own": "supplied by the caller",
        },
    ),
    "upkeep.horizon_perilunes": Label("Targeting horizon", unit="perilunes"),
    "upkeep.burn_anomalies_deg": Label("Anomaly of each burn", unit="deg from perilune"),
    "upkeep.min_burn_cm_s": "Minimum burn; smaller ones are skipped",
    "revolutions_flown": "Revolutions completed",
    "cr_area_mass_m2_kg": "Cr·A/m",
    "loss": "Cause of loss",
    "burn_tdb_s": Label("Burn epoch", unit="s past J2000, TDB"),
    "burn_m_s": "Station-keeping Δv",
    "perilune_tdb_s": Label("Perilune epoch", unit="s past J2000, TDB"),
    "nav_position_error_km": "True navigation error in position",
    "nav_position_sigma_km": "Filter's 1σ in position",
    "nav_velocity_error_cm_s": "True navigation error in velocity",
    "nav_velocity_sigma_cm_s": "Filter's 1σ in velocity",
    "nav_nees": "Normalised estimation error squared",
    "nav_failed": "Filter did not converge",
}

# The columns of the tables of perilunes and of eclipses.
_TRAJECTORY_TABLES: dict[str, Label | str] = {
    "days_since_last": Label("Time since the previous perilune", unit="days"),
    "shade": "Part of the shadow",
    "entry_tdb_s": Label("Shadow entry", unit="s past J2000, TDB"),
}

# These texts stand for an orbit lifetime that has no value. The first is used if the summary has
# `lifetime_watched_days`, the time for which the orbit was propagated, and otherwise the second.
ABSENT_LIFETIME = (
    "{lifetime_watched_days:?}no impact within {lifetime_watched_days} days",
    "not checked",
)

LABELS: dict[str, Label | str] = {
    **_STATION_KEEPING,
    **_TRAJECTORY_TABLES,
    "earth_eclipses": "Eclipses by the Earth",
    "longest_earth_eclipse_min": "Longest eclipse by the Earth",
    "moon_eclipses": "Eclipses by the Moon",
    "longest_moon_eclipse_min": "Longest eclipse by the Moon",
    "final_state": Label(unit="km, km/s"),
    "first_state": Label(unit="km, km/s"),
    "gateway_miss_km": "Rendezvous miss distance",  # the orbit may be the user's own
    "hours": Label(unit="past perilune"),
    "period": Label(unit="nondimensional"),
    "stable": Label(unit="for three revolutions"),
    "state": Label(unit="nondimensional"),
}
