"""How is a cubesat released safely? After Davis, Zimovan-Spreen, Power and Howell, "Cubesat
Deployment from a Near Rectilinear Halo Orbit"."""

from perilune.runs.command import Command

GROUPS = {"deploy": "Release a cubesat so that it leaves safely."}
COMMANDS = {
    "deploy check": Command(
        "Fly one release, with its errors.",
        "Deployment",
        "check:deploy_check",
        "figures.check:draw_check",
        ("safe_fraction", "days_to_depart", "min_range_km", "recontacts"),
    ),
    "deploy tolerance": Command(
        "Find the largest deployer error that a release tolerates.",
        "Deployer tolerance",
        "tolerance:deploy_tolerance",
        "figures.check:draw_tolerance",
        ("magnitude_error_pct", "pointing_error_deg"),
    ),
    "deploy zones": Command(
        "Search for the green zones, and list their UTC windows.",
        "Green zones",
        "zones:deploy_zones",
        "figures.zones:draw",
        ("zone_count", "green_time_h"),
    ),
    "deploy map": Command(
        "Map recontact over every direction of release.",
        "Recontact map",
        "map:deploy_map",
        "figures.map:draw_map",
        ("recontact_fraction", "safe_fraction"),
    ),
    "deploy directions": Command(
        "Draw the most-stretching and most-restoring directions.",
        "Release directions",
        "directions:deploy_directions",
        "figures.directions:draw_directions",
        ("revs_to_recontact", "revs_to_depart", "recontacts"),
    ),
}
