"""The names, units and rounding with which the `capture` commands show summary keys and table columns."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import ABSENT_LIFETIME
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_NO_CROSSINGS = "no crossings"
_NOT_CROSSED = "the trajectory does not cross the section"
_NO_PATCH_POINT = "no patch point was found"

_STATE_AND_ELEMENTS: dict[str, Label | str] = {
    "elements_on": "Reference plane of the elements",
    "semi_major_axis_km": "Semi-major axis",
    "eccentricity": Label(decimals=6),
    "perilune_argument_deg": Label("Argument of perilune", decimals=2),
    "node_deg": "Ascending node",
    "ta_deg": "True anomaly",
    "jacobi": Label("Jacobi constant", digits=4, absent=_NO_CROSSINGS),
    "c3_km2_s2": "C3 about the Moon",
    "tdb_s": Label("Epoch", unit="s past J2000, TDB"),
    **{f"{axis}_km": axis for axis in "xyz"},
    **{f"v{axis}_km_s": f"v{axis}" for axis in "xyz"},
}

_MAP: dict[str, Label | str] = {
    "spirals": "Spirals propagated backwards",
    "spiral_endings": "How the spirals ended",
    "left": "Left the Moon's vicinity",
    "failed": "Propagation failed",
    "crossings": "Arrival states on the plane beyond L2",
    "coasting_through_perilune": "Arrivals that pass the Moon before ignition",
    "arc": Label("Arc", unit="row of the map", optional=True),
    "coast_days": Label("Coast before ignition", absent=_NO_CROSSINGS),
    "flight_days": Label("Flight time", absent=_NO_CROSSINGS),
    "capture map: propellant_kg": Label(absent=_NO_CROSSINGS),
    "coasts_through_perilune": "Coasts through the first perilune",
}

_SPIRAL: dict[str, Label | str] = {
    "l2_open_days": Label(
        "Flight time after the L2 neck last closes", absent="the L2 neck is never open"
    ),
    "final_jacobi": Label("Jacobi constant in the science orbit", digits=4),
    "start": "Earliest state",
    "distance_km": "Distance from the Moon's centre",
}

_MATCH: dict[str, Label | str] = {
    "outlook": "Chance of capture",
    "capture_fraction": Label("Similar test arrivals that were captured", optional=True),
    "capture_fraction_ci95": Label(optional=True),
    "join_gap_m_s": Label("Velocity mismatch at the patch point", digits=2, absent=_NO_PATCH_POINT),
    "capture match: propellant_kg": Label("Estimated propellant", digits=3, absent=_NO_PATCH_POINT),
    "crosses": "Crosses the section beyond L2",
    "closest_to_moon_km": "Closest approach to the Moon's centre",
    "crossing": "Crossing, in the rotating frame",
    "nearest": "Nearest arc of the map (Δ: arrival minus arc)",
    "score": Label("Weighted distance", digits=3, decimals=2),
    **{f"{axis}_off_km": Label(f"Δ{axis}", decimals=0) for axis in "yz"},
    **{f"v{axis}_off_m_s": Label(f"Δv{axis}", decimals=1) for axis in "xyz"},
    "jacobi_off": Label("Δ Jacobi constant", decimals=4),
    "later_days": Label("Δ epoch", decimals=2),
    "later_in_month_days": Label("Δ epoch, modulo a sidereal month", decimals=2),
    "differs": "In short",
}

_CORRECTION: dict[str, Label | str] = {
    "converged": "Corrector converged",
    "share_corrected": Label("Share of the initial residuals removed", percent=True),
    "arcs_tried": "Initial guesses tried",
    "shooting_nodes": "Multiple-shooting nodes",
    "max_gap_m": Label("Largest position defect", digits=2, decimals=3),
    "max_gap_mm_s": Label("Largest velocity defect", digits=2, decimals=3),
    "crossing_epoch": Label("Epoch of crossing the section", absent=_NOT_CROSSED),
    "crossing_later_days": Label("Change in crossing epoch", decimals=4, optional=True),
    "crossing_moved_km": Label("Change in crossing position", decimals=1, optional=True),
    "velocity_change_m_s": Label("Change in crossing velocity", decimals=2, optional=True),
    "velocity_change_rotating_m_s": Label(
        "Change in crossing velocity, rotating axes", decimals=2, optional=True
    ),
    "reaim_propellant_kg": "Propellant used before the crossing",
    "max_steering_deg": Label("Largest thrust angle from anti-velocity", digits=3),
    "first_feasible_propellant_kg": Label("Propellant before the reduction", optional=True),
    "saving_stopped_by": Label("Why the propellant reduction stopped", optional=True),
}

_PROPAGATED_CAPTURE: dict[str, Label | str] = {
    "status": Label(
        "Propagation",
        values={
            "moon_impact": "hit the Moon",
            "earth_impact": "hit the Earth",
            "out_of_propellant": "reached the propellant limit",
        },
    ),
    "captured": "Captured (L1 and L2 necks closed)",
    "in_science_orbit": "Ends in the science orbit",
    "perilune_altitude_km": "Final osculating perilune altitude",
    "min_altitude_km": "Lowest altitude above the mean sphere",
    "min_clearance_km": "Lowest height above the terrain",
    "first_perilune_km": Label("Radius of the first perilune", absent="none within 50,000 km"),
    "max_turn_deg": Label("Largest change of direction between burns", digits=3),
    "thrust_in_shadow_min": "Thrust time in eclipse",
    "lifetime_days": Label("Lifetime of the final orbit", absent=ABSENT_LIFETIME),
    "lifetime_watched_days": "Span of the lifetime check",
    "late": "With the late ignition",
}

LABELS: dict[str, Label | str] = {
    **COMMON_LABELS,
    **_STATE_AND_ELEMENTS,
    **_MAP,
    **_SPIRAL,
    **_MATCH,
    **_CORRECTION,
    **_PROPAGATED_CAPTURE,
}
