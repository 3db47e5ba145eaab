"""How the summary keys and table columns of the commands `lifetime` and `coverage` are shown."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_ELEMENT_DECIMALS = 9  # An element that is zero but for rounding error is shown as 0.

_LIFETIME: dict[str, Label | str] = {
    "lifetime_days": Label("Lifetime", absent="no impact within {flown_days} days"),
    "fate": Label(
        "Outcome",
        values={
            "survives": "still in orbit",
            "impact": "impact on the Moon",
            "escape": "escape from the Moon",
        },
    ),
    "flown_days": "Time propagated",
    "end_epoch": "End of the propagation",
    "impact_latitude_deg": Label("Impact latitude", decimals=2, optional=True),
    "impact_longitude_deg": Label("Impact east longitude", digits=5, decimals=2, optional=True),
    "perilune_swing_km": Label(
        "Variation of the perilune altitude", digits=3, absent="fewer than two perilunes"
    ),
    "degree": "Degree of lunar gravity",
    "degree_check": "Check with a lower degree",
    "degree_check.lifetime_days": Label("Lifetime", absent="no impact within the span"),
    "degree_check.agrees": "Confirms the result",
    "lifetime: days": Label("Elapsed time", unit="days"),
    # An orbit's elements.
    "start": "Initial orbit",
    "frozen": "Frozen orbit",
    "semi_major_axis_km": Label("Semi-major axis", digits=5),
    "eccentricity": Label(decimals=_ELEMENT_DECIMALS),
    "inclination_deg": Label("Inclination", decimals=_ELEMENT_DECIMALS),
    "node_deg": Label("East longitude of the node", decimals=_ELEMENT_DECIMALS),
    "perilune_argument_deg": Label("Argument of perilune", decimals=_ELEMENT_DECIMALS),
    # Station-keeping within an altitude band.
    "upkeep": "Station-keeping",
    "upkeep.annual_dv_m_s": Label(
        "Δv per year", digits=3, absent="unknown, since station-keeping failed"
    ),
    "upkeep.total_dv_m_s": Label("Total Δv", digits=3),
    "upkeep.held_days": "Time within the altitude limits",
    # The map of lifetimes.
    "map": "Map of circular orbits",
    "map.surviving": "Orbits that last the whole span",
    "map.lifetime_days": Label("Lifetime of the others", digits=3, optional=True),
    "map.check_degree": "Degree of gravity in the check",
    "map.check_change_pct": Label("Change of lifetime with that degree", digits=2, optional=True),
}

_COVERAGE: dict[str, Label | str] = {
    "coverage_fraction": "Coverage",
    "longest_gap_h": Label("Longest gap", digits=3),
    "earth_fraction": "Visible from the Earth",
    "longest_earth_gap_h": Label("Longest time hidden from the Earth", digits=3),
    "coverage: days": Label("Span", unit="days"),
    "longitude_deg": "East longitude",
    "relay_fraction": "Relay",
    "longest_relay_gap_h": Label("Longest relay gap", digits=3),
    "min_elevation_deg": "Mask",
    "height_m": "Antenna height",
    "site_fraction": "Visible from the worst site",
    "rise_days": "Time from the start to the rise",
}

LABELS: dict[str, Label | str] = COMMON_LABELS | _LIFETIME | _COVERAGE
