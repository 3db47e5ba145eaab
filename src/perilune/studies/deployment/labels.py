"""The names, units and rounding with which the `deploy` commands show summary keys and table columns."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_NO_MINIMUM = "no minimum of range"

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    # The release, and the counts of its outcomes, which several commands share.
    "cases": "Releases simulated",
    "directions": "Directions propagated",
    "direction_vnb": Label("Direction", unit="rotating-frame VNB", decimals=3),
    "yaw_deg": Label("Yaw, from V towards N", decimals=1),
    "pitch_deg": Label("Pitch, towards B", decimals=1),
    "horizon_revs": Label("Horizon", unit="revolutions"),
    "safe_fraction": "Safe releases",
    "safe_fraction_ci95": Label(optional=True),
    "days_to_depart": Label("Time to depart", unit="days", digits=3),
    "recontacts": "Recontacts with the host",
    "early_passes": "Close approaches in the first half revolution",
    "perilune_dips": "Close approaches at a later perilune",
    "impacts": "Impacts on the Moon or the Earth",
    "slow_departures": "Slow departures",
    "not_departed": "Not departed within --max-days",
    # The summary of `deploy check`.
    "least_safe_revolution": "Least safe revolution (earliest if tied)",
    "least_safe_fraction": "Safe releases on that revolution",
    "min_range_km": Label("Closest approach after half a revolution", absent=_NO_MINIMUM),
    "min_early_range_km": Label(
        "Closest approach in the first half revolution", digits=3, absent=_NO_MINIMUM
    ),
    "returns": "Returns to the keep-out sphere after departure",
    "closest_return_km": Label("Closest approach after departure", absent="no cubesat departed"),
    "later_impacts": "Impacts after departure",
    # The summary and the table of `deploy tolerance`.
    "deploy tolerance: cases": "Releases simulated at each error level",
    "confidence": Label("Required probability of a safe release", percent=True),
    "magnitude_error_pct": Label("Magnitude error, 3σ", digits=3, absent="no level passed"),
    "pointing_error_deg": Label("Pointing error, 3σ", digits=3, absent="no level passed"),
    "fresh_safe_fraction": "Safe releases with new random deployer errors",
    "safe_low": Label("95% confidence interval, lower end", percent=True),
    "safe_high": Label("95% confidence interval, upper end", percent=True),
    # The summary and the tables of `deploy zones`.
    "releases": "Releases propagated in the ephemeris model",
    "zone_count": "Green zones found",
    "green_time_h": Label("Time in a green zone per revolution", digits=3),
    "zones": Label("Green zones", optional=True),
    "hours": Label("Time past perilune", unit="h"),
    "max_days_to_depart": Label("Slowest departure", unit="days", digits=3),
    "zones.min_early_range_km": Label("Early approach", digits=3, absent="no minimum"),
    "opens": Label("Window opens", unit="UTC"),
    "closes": Label("Window closes", unit="UTC"),
    "duration_h": Label("Duration", digits=3),
    "green": "Safe in both models",
    "cr3bp_dip": "Close approach at perilune in the CR3BP",
    "cr3bp_slow": "Slow departure in the CR3BP",
    "dips": "Revolutions with a close approach at perilune",
    "deploy zones: recontacts": "Revolutions with a recontact",
    "deploy zones: impacts": "Revolutions with an impact",
    # The summary of `deploy map`.
    "deploy map: safe_fraction": "Safe directions, by solid angle",
    "recontact_fraction": "Directions with a recontact, by solid angle",
    # The summary and the tables of `deploy directions`.
    "period_days": "Period of the orbit",
    "stretching": "Most-stretching directions",
    "revs_to_recontact": Label(
        "Time to recontact", unit="revolutions", digits=3, absent="no direction leads to one"
    ),
    "revs_to_depart": Label("Time to depart", unit="revolutions", digits=3),
    "mean_revs": Label("Mean time to recontact", unit="revolutions", digits=3),
    "median_revs": Label("Median time to recontact", unit="revolutions", digits=3),
    "kind": Label(
        "Direction",
        values={
            "any": "one of all directions",
            "stretching": "most stretching",
            "restoring": "most restoring",
        },
    ),
    **{axis: f"Rotating-frame {axis.upper()} component" for axis in "vnb"},
    **{f"stretching_{axis}": f"Most-stretching direction, {axis}" for axis in "xyz"},
    **{f"velocity_{axis}": f"Direction of the velocity, {axis}" for axis in "xyz"},
    # The tables of single releases and of their range histories.
    "revolution": "Revolution of release",
    "recontact_days": Label("Time to recontact", digits=3, absent="no recontact"),
    "early_range_km": Label(
        "Closest approach in the first half revolution", digits=3, absent=_NO_MINIMUM
    ),
    "perilune_range_km": Label("Closest approach at a later perilune", absent=_NO_MINIMUM),
    "return_km": Label("Closest approach after departure", absent="not followed"),
    "days": Label("Time after release", unit="days"),
    "range_km": "Range to the host",
}
