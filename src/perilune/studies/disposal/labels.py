"""The names, units and rounding with which the `dispose` commands show summary keys and table columns."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_NAME_OF_FATE = {
    "direct_escape": "Direct escape",
    "indirect_escape": "Indirect escape",
    "capture": "Capture",
    "moon_impact": "Moon impact",
    "earth_impact": "Earth impact",
}
_ANGLE = "Burn location, from the anti-Sun axis"

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    # The burn.
    "burns": "Burns propagated",
    "revolution": "Perilune number",
    "baseline": "Baseline number",
    "burn_angle_deg": Label(_ANGLE, decimals=1),
    "angle_deg": Label(_ANGLE, decimals=1),
    # What becomes of the spacecraft.
    "fate": Label(values=_NAME_OF_FATE),
    "fates.capture": "Capture (no escape or impact)",
    "entered_earth_vicinity": "Entered the Earth's vicinity",
    "departed": "Departed the orbit",
    "days_to_depart": Label("Time to depart the orbit", unit="days", digits=3),
    "days_to_escape": Label("Time to escape", unit="days", digits=3, absent="no escape"),
    "portals": "Escapes by direction",
    "portals.L1": "Sun-Earth L1 side (sunward)",
    "portals.L2": "Sun-Earth L2 side (anti-Sun)",
    "portal": "Sun-Earth libration point of the escape",
    "apoapses": "Apoapses about the barycentre",
    # Returns within --watch-years.
    "returns": "Escaped trials that return",
    "return_fraction": Label("Fraction of escapes that return", absent="no trial escaped"),
    "years_to_return": Label("Time to first return", unit="years", digits=3, absent="no return"),
    "closest_return_km": Label("Closest return to the barycentre", digits=3, absent="no return"),
    "later_impacts": "Impacts after a return",
    # `dispose map`.
    "by_size": "By Δv",
    "good": "Also escapes with Δv off by the margin",
    "good_revolutions": Label(
        "Perilunes that also escape with Δv off by the margin", absent="no such perilune"
    ),
    # `dispose plan`.
    "as_written_escape_fraction": "Escape fraction without replanning",
    "may_be_early_min": "The burn may be early by",
    "may_be_late_min": "The burn may be late by",
    "options": "Smallest accepted burn at each perilune",
    "fresh_escape_fraction": Label("Escape fraction, second sample", absent="not simulated"),
    "confirmed": "Accepted",
    # The table of apses.
    "case": "Trial",
    "apse": "Apse about the barycentre",
    "days": Label("Time after the burn", unit="days"),
    "radius_km": "Distance from the barycentre",
    "solar_x_km": "x, Sun-barycentre frame",
    "solar_y_km": "y, Sun-barycentre frame",
    "solar_z_km": "z, Sun-barycentre frame",
}
