"""The labels, units and digits with which the `transfer` commands show their summaries and tables."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    "transfer out: total_dv_m_s": "Total Δv after TLI",
    "flight_days": "Flight time",
    "flight_days_allowed": Label("Allowed flight time", unit="days, min and max"),
    "transfer out: departure_epoch": "TLI epoch",
    "transfer out: arrival_epoch": "Insertion epoch",
    "transfer home: arrival_epoch": "Entry epoch",
    # The translunar injection.
    "injection_dv_m_s": "TLI Δv",
    "parking_altitude_km": "Parking orbit altitude",
    "transfer out: inclination_deg": "Parking orbit inclination",
    "node_deg": "Parking orbit RAAN",
    "latitude_argument_deg": "Argument of latitude of TLI",
    # The entry.
    "flight_path_angle_deg": Label("Inertial flight path angle", decimals=3),
    "entry_speed_km_s": "Inertial entry speed",
    "entry_latitude_deg": "Geocentric entry latitude",
    "entry_longitude_deg": Label("Entry longitude", unit="deg east"),
    "transfer home: inclination_deg": "Inclination at entry",
    # The rendezvous.
    "final_range_km": Label("Range to the target at arrival", decimals=3),
    "final_offset_vnb_km": Label("Offset at arrival, target's inertial VNB", decimals=3),
    "min_range_km": Label("Closest approach to the target", decimals=3),
    "missed_burns.min_range_km": Label("Closest approach", decimals=3),
    "min_missed_burn_range_km": Label(
        "Closest approach if a burn is missed", absent="no burn is made", decimals=3
    ),
    "missed_burns": "Free drift after a missed burn",
    "missed": Label("Missed burn", values={"none": "no burn missed"}),
    "missed_burns.epoch": "Epoch of closest approach",
    "impact": "Hits the Moon or the Earth",
    "drift_days": "Free drift checked after arrival",
    # What the three commands share.
    "burns.name": "Burn",
    "dv_rotating_vnb_m_s": Label("Δv in Moon-centred rotating VNB", decimals=3),
    "moon_altitude_km": "Lunar altitude",
    "optimal": "Locally optimal",
    "stop_reason": "Optimiser's stop reason",
    "kkt_residual": Label("Optimality (KKT) residual", digits=1, optional=True),
    "binding_limits": Label(
        "Active constraints",
        absent="no inequality is active",
        values={"see the failure": "unknown, since no transfer was found"},
    ),
    "min_moon_altitude_km": "Minimum lunar altitude",
    "opportunities": "Parts of the window searched (opportunities)",
    "opportunities_found": "Parts in which a transfer was found",
    "opens": "Start of the opportunity",
    "found": "Transfer found",
    "days_into_window": Label("Time into the window", unit="days"),
}
