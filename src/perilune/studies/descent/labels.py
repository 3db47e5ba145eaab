"""How the summary keys and table columns of the `descend` commands and of `ascend` are shown."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import ABSENT_LIFETIME
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_NOT_REACHED = "not reached, because of the impact"
_NO_LANDINGS = "no approach can land"
_NO_ANALYTIC_TURN = "the analytic formulas have no solution"
_NO_RETURN = "for some stays no return was found"

_TRANSFER: dict[str, Label | str] = {
    "departure_hours": Label("Time from NRHO perilune to departure", decimals=2),
    "departure_ta_deg": Label("True anomaly at departure", decimals=1),
    "departure_days": "Time from the start of the search to departure",
    "departure_dv_rotating_vnb_m_s": Label("Departure Δv in Moon-centred rotating VNB", decimals=2),
    "flight_days": Label("Flight time", absent=_NOT_REACHED),
    "transfer_dv_m_s": "Δv between NRHO and parking orbit",
    "burns.name": Label("Burn", values={"descent orbit": "descent orbit insertion"}),
    "burns.dv_m_s": Label("Δv", decimals=2),
    "burns.dv_rotating_vnb_m_s": Label("Δv in Moon-centred rotating VNB", decimals=1),
    "burns.moon_altitude_km": Label("Lunar altitude", decimals=1),
    "low_orbit_altitude_km": "Parking orbit altitude",
    "low_orbit_inclination_deg": "Parking orbit inclination",
    "low_orbit_hours": Label("Time in parking orbit", decimals=2),
    "optimal": "Locally optimal",
    "stop_reason": "Optimiser's stop reason",
    "kkt_residual": Label("Optimality (KKT) residual", digits=1, decimals=4, optional=True),
    "impact_epoch": "Impact with the terrain",
}
_SURFACE: dict[str, Label | str] = {
    "via": Label("Route", values={"low-orbit": "through a parking orbit"}),
    "touchdown_epoch": Label(absent=_NOT_REACHED),
    "touchdown_speed_m_s": Label(absent=_NOT_REACHED),
    "latitude_deg": Label(digits=6, decimals=3),
    "longitude_deg": Label("East longitude", digits=6, decimals=3),
    "site_elevation_km": "Site elevation above mean radius",
    "miss_km": Label("Distance from the requested site", decimals=3, absent=_NOT_REACHED),
    "sun_elevation_deg": Label(decimals=2),
    "earth_elevation_deg": Label(decimals=2),
    "sun_horizon_deg": Label("Terrain mask towards the Sun", decimals=2),
    "earth_horizon_deg": Label("Terrain mask towards the Earth", decimals=2),
    "sun_rising": "Sun is rising",
    "min_clearance_km": Label("Least terrain clearance, coasting", decimals=2),
    "turn_clearance_km": Label("Least terrain clearance, powered", decimals=2),
    "flyby_clearance_km": Label("Terrain clearance if ignition fails", decimals=2),
    "ascend: flyby_clearance_km": Label("Terrain clearance if not circularised", decimals=2),
    "thrust_to_weight": "Thrust used, over the lunar weight",
    "flown": "Powered descent, propagated",
    "analytic": Label("Powered descent, analytic estimate", absent=_NO_ANALYTIC_TURN),
    "descend site: landing_dv_m_s": "Δv",
    "descend site: descent_minutes": "Duration",
    "descend site: ignition_altitude_km": "Ignition height above the site",
    "descend site: perilune_altitude_km": "Perilune height above the site",
    "ascend: perilune_altitude_km": "Burnout height above the site",
    "stay_days": "Surface stay",
    "liftoff_epoch": "Lift-off epoch",
    "arrival_epoch": Label("Rendezvous epoch", absent=_NOT_REACHED),
    "ascent_dv_m_s": "Powered ascent Δv",
    "ascent_minutes": "Powered ascent duration",
    "ascend: downrange_km": "Powered ascent downrange",
    "gateway_miss_km": Label("Rendezvous miss distance", decimals=3, absent=_NOT_REACHED),
    "worst_dv_m_s": Label("Largest return Δv over all lengths of stay", absent=_NO_RETURN),
    "worst_abort_dv_m_s": Label("Largest abort Δv over all lengths of stay", absent=_NO_RETURN),
    "max_days": "Flight time limit",
    "seconds": Label("Time since ignition", unit="s"),
    "to_go_km": "Ground distance from the site",
    "speed_m_s": "Speed relative to the surface",
    "elevation_km": "Terrain elevation",
    "track_km": "Distance along the ground track",
    "powered": "Engine is on",
}
_LOW_ORBIT: dict[str, Label | str] = {
    "insertion_epoch": Label(absent=_NOT_REACHED),
    "stable": Label("Stable for three revolutions"),
    "circularizing_dv_m_s": "Insertion Δv for a circular orbit",
    "stabilizing_dv_m_s": Label("Least insertion Δv for a stable orbit", absent="none is stable"),
    "lifetime_days": Label("Lifetime", absent=ABSENT_LIFETIME),
    "lifetime_watched_days": "Span of the lifetime check",
    "descend orbit: min_clearance_km": Label("Least terrain clearance", decimals=2),
}
_SURVEY: dict[str, Label | str] = {
    "orbit": "Departure orbit",
    "departures": "Departure burns tried",
    "approaches": "Departures that reach the approach altitude",
    "approach_fraction": "Share of departures that approach the Moon",
    "collisions": "Approaches with perilune below the surface",
    "landings": "Approaches that can land",
    "stable_orbits": "Approaches that can enter a stable orbit",
    "low_stable_orbits": "Stable orbits with perilune below 100 km",
    "neither": "Approaches with no landing or stable orbit",
    "approach_speed_km_s": Label("Speed at the approach altitude", absent="no approaches"),
    "escape_speed_km_s": "Escape speed at the approach altitude",
    "descend survey: descent_minutes": Label("Powered descent duration", absent=_NO_LANDINGS),
    "descend survey: downrange_km": Label("Powered descent downrange", absent=_NO_LANDINGS),
    "descend survey: ignition_altitude_km": Label(absent=_NO_LANDINGS),
    "descend survey: propellant_kg": Label(absent=_NO_LANDINGS),
    "landing_total_dv_m_s": Label("Total Δv of a landing", absent=_NO_LANDINGS),
    "orbit_total_dv_m_s": Label("Total Δv to a stable orbit", absent="no stable orbits"),
    "departure": "Index of the departure in the grid",
    "v": "Burn direction, rotating-frame V",
    "n": "Burn direction, rotating-frame N",
    "b": "Burn direction, rotating-frame B",
    "along_track_km_s": "Along-track velocity at the approach altitude",
    "radial_km_s": "Radial velocity at the approach altitude",
}

LABELS: dict[str, Label | str] = COMMON_LABELS | _TRANSFER | _SURFACE | _LOW_ORBIT | _SURVEY
