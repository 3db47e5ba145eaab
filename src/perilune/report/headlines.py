"""Each study's title, its drawing, and the figures that a sweep of it shows."""

from typing import NamedTuple

from perilune.runs.result import Columns, Result


class Presentation(NamedTuple):
    title: str
    drawing: str  # the function that draws it, as module:name under this package
    headlines: tuple[str, ...]


_FLIGHT = ("max_burn_m_s", "max_phase_error_h", "lost_trials")
_TRANSFER = ("total_dv_m_s", "departure_dv_m_s", "flight_days")

PRESENTATIONS = {
    "propagate": Presentation(
        "Propagation",
        "trajectory:draw",
        ("final_distance_km", "distance_from_file_km", "days", "perilunes"),
    ),
    "inspect": Presentation("Inspection", "trajectory:draw", ("span_days", "perilunes")),
    "orbit": Presentation(
        "Periodic orbit",
        "periodic:draw_orbit",
        ("period_days", "jacobi", "stability_index", "perilune_radius_km"),
    ),
    "family": Presentation("Family of periodic orbits", "periodic:draw_family", ("members",)),
    "baseline": Presentation(
        "Baseline",
        "trajectory:draw",
        ("perilune_radius_km", "period_days", "earth_eclipses", "longest_moon_eclipse_min"),
    ),
    "maintain": Presentation("Orbit maintenance", "maintenance:draw", ("total_dv_m_s", *_FLIGHT)),
    "burn": Presentation("Maintenance burn", "trajectory:draw", ("dv_m_s",)),
    "validate": Presentation("Validation", "validation:draw", ("agree", "differ")),
    "screen": Presentation(
        "Screening", "debris:draw_screening", ("closest_km", "collision_probability")
    ),
    "avoid": Presentation(
        "Debris avoidance",
        "debris:draw_avoidance",
        (
            "total_dv_m_s",
            "recovery_dv_m_s",
            "avoidance_dv_m_s",
            "initial_dv_m_s",
            "targeting_failures",
            "lost_trials",
        ),
    ),
    "rephase": Presentation(
        "Phase change",
        "maintenance:draw",
        ("total_dv_m_s", "achieved_shift_h", "max_burn_m_s", "lost_trials"),
    ),
    "deploy check": Presentation(
        "Deployment",
        "deployment:draw_check",
        ("safe_fraction", "days_to_depart", "min_range_km", "recontacts"),
    ),
    "deploy tolerance": Presentation(
        "Deployer tolerance",
        "deployment:draw_tolerance",
        ("magnitude_error_pct", "pointing_error_deg"),
    ),
    "deploy zones": Presentation("Green zones", "zones:draw", ("zone_count", "green_time_h")),
    "deploy map": Presentation(
        "Recontact map", "recontact:draw_map", ("recontact_fraction", "safe_fraction")
    ),
    "deploy directions": Presentation(
        "Release directions",
        "directions:draw_directions",
        ("revs_to_recontact", "revs_to_depart", "recontacts"),
    ),
    "dispose check": Presentation(
        "Disposal", "disposal:draw_check", ("days_to_depart", "escape_fraction")
    ),
    "dispose map": Presentation(
        "Disposal map", "disposal:draw_map", ("escape_fraction", "days_to_depart")
    ),
    "dispose plan": Presentation(
        "Disposal plan", "disposal:draw_plan", ("dv_m_s", "escape_fraction")
    ),
    "descend survey": Presentation(
        "Descent survey", "descent:draw_survey", ("approach_fraction", "landings", "stable_orbits")
    ),
    "descend site": Presentation("Direct landing", "descent:draw_transfer", _TRANSFER),
    "descend orbit": Presentation("Transfer to a low orbit", "descent:draw_transfer", _TRANSFER),
    "capture map": Presentation(
        "L2 gateway map", "capture:draw_map", ("crossings", "flight_days", "jacobi")
    ),
    "capture match": Presentation("Arrival on the map", "capture:draw_match", ("nearest.score",)),
    "capture correct": Presentation(
        "Corrected capture",
        "capture:draw_flight",
        ("propellant_kg", "velocity_change_m_s", "share_corrected"),
    ),
    "capture fly": Presentation(
        "Capture, flown",
        "capture:draw_flight",
        ("propellant_kg", "late.semi_major_axis_km", "late.inclination_deg"),
    ),
}


def sweep_quantities(result: Result) -> list[str]:
    """The study's headlines that this sweep has values of."""
    rows = result.columns["sweep"]
    wanted = PRESENTATIONS[result.study].headlines
    return [q for q in wanted if q not in result.sweep and (q in rows or f"{q}.mean" in rows)]


def sweep_columns(result: Result) -> Columns:
    """The swept settings and the headlines' means; the stored table has every number."""
    rows = result.columns["sweep"]
    shown = {key: rows[key] for key in result.sweep}
    shown |= {q: rows[q if q in rows else f"{q}.mean"] for q in sweep_quantities(result)}
    return shown | ({"error": rows["error"]} if any(rows["error"]) else {})
