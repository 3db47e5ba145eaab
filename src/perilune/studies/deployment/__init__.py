"""Deployment: when, in which direction and how accurately to release a cubesat so that it leaves safely.

The method is that of Davis, Zimovan-Spreen, Power and Howell, "Cubesat Deployment from a Near
Rectilinear Halo Orbit". The "host" is the spacecraft that releases the cubesat, such as the Gateway.

This file declares the `deploy` commands. `ANSWERS` holds the templates of the sentence that states each
command's result.
"""

from perilune.runs.command import Command

_SAFE = (
    "A release is safe if the cubesat drifts away from the host spacecraft's orbit within "
    "--quick-days, hits neither the Moon nor the Earth before then, and makes no close "
    "approach to the host."
)
_STRETCHING = (
    "The most-stretching direction is the direction of Δv that gives the largest separation from the "
    "host after a given number of revolutions, called the horizon."
)
_ORBIT_SETTINGS = ("resonance", "baseline")

GROUPS = {"deploy": "Plan the release of a cubesat, so that it leaves its host spacecraft safely."}
COMMANDS = {
    "deploy check": Command(
        help="Find how often a given release is safe, by Monte Carlo simulation.",
        title="Deployment",
        study="check:deploy_check",
        figures="figures.check:draw_check",
        headlines=("safe_fraction", "days_to_depart", "min_range_km", "recontacts"),
        details=(
            "Simulates the station-keeping of a host spacecraft about its baseline (reference "
            "trajectory). The host releases a passive cubesat on each of several revolutions, "
            "with navigation and deployer errors. Each cubesat is propagated until it departs "
            f"from the orbit. {_SAFE} The command reports the fraction of safe releases, the time "
            "to depart, and the closest approach."
        ),
        example=(
            "perilune deploy check --ta 140 --dv 1.1 --magnitude-error-pct 6.67 "
            "--pointing-error-deg 1.67"
        ),
        main_settings=(*_ORBIT_SETTINGS, "cubesat_cr_area_mass"),
    ),
    "deploy tolerance": Command(
        help="Find the largest deployer error that a release tolerates.",
        title="Deployer tolerance",
        study="tolerance:deploy_tolerance",
        figures="figures.check:draw_tolerance",
        headlines=("magnitude_error_pct", "pointing_error_deg"),
        details=(
            "Repeats the Monte Carlo simulation of 'perilune deploy check' with growing errors "
            "in the magnitude and the pointing of the deployer's Δv. It reports the largest 3σ "
            "errors with which the probability of a safe release is at least --confidence, "
            f"judged by the lower end of its 95% confidence interval. {_SAFE}"
        ),
        example="perilune deploy tolerance --ta 140 --dv 1.1 --confidence 0.99",
        main_settings=(*_ORBIT_SETTINGS, "cubesat_cr_area_mass"),
    ),
    "deploy zones": Command(
        help="Find the true anomalies and Δv at which a release is safe, and their UTC windows.",
        title="Green zones",
        study="zones:deploy_zones",
        figures="figures.zones:draw",
        headlines=("zone_count", "green_time_h"),
        details=(
            "Propagates error-free releases of a cubesat over a grid of true anomaly and Δv, "
            f"along the most-stretching direction for each of the two --horizons. {_STRETCHING} "
            f"{_SAFE} A green zone is a rectangle of the grid in which every release is safe, "
            "both in the circular restricted three-body problem (CR3BP) and on --revs "
            "revolutions of the host's baseline (its reference trajectory in the ephemeris "
            "model). The command lists the zones, and the UTC windows in which the host passes "
            "through them."
        ),
        example="perilune deploy zones --dv-min 0.8 --dv-max 1.3 --step-deg 2 --out zones",
        main_settings=(*_ORBIT_SETTINGS, "cubesat_cr_area_mass"),
    ),
    "deploy map": Command(
        help="Map the outcome of a release over all directions, by yaw and pitch.",
        title="Recontact map",
        study="map:deploy_map",
        figures="figures.map:draw_map",
        headlines=("recontact_fraction", "safe_fraction"),
        details=(
            "Propagates an error-free release in each direction of a grid of yaw and pitch, from one "
            "point of the orbit. Yaw and pitch are zero along the velocity in the Earth-Moon rotating "
            "frame. The map shows the time to depart from the orbit, the impacts, and the recontacts, "
            f"which are returns into the keep-out sphere around the host. {_SAFE}"
        ),
        example="perilune deploy map --ta 140 --dv 1 --step-deg 1 --out map",
        main_settings=(*_ORBIT_SETTINGS, "cubesat_cr_area_mass"),
    ),
    "deploy directions": Command(
        help="Compute the release directions that separate a cubesat most and least from its host.",
        title="Release directions",
        study="directions:deploy_directions",
        figures="figures.directions:draw_directions",
        headlines=("revs_to_recontact", "revs_to_depart", "recontacts"),
        details=(
            f"{_STRETCHING} The most-restoring direction gives the smallest separation. Both come "
            "from the state transition matrix of the circular restricted three-body problem "
            "(CR3BP). The command plots the most-stretching direction against the horizon and "
            "against the point of release. For comparison, it also propagates releases in all "
            "directions, and reports how soon those cubesats depart from the orbit or return to "
            "the host (a recontact)."
        ),
        example="perilune deploy directions --ta 150 --horizons 1.5 6.5 --out directions",
        main_settings=_ORBIT_SETTINGS,
    ),
}
ANSWERS = {
    "deploy check": ("The release is safe in {safe_fraction:%} of {cases} simulated case(s).",),
    "deploy tolerance": (
        "The release tolerates 3σ deployer errors of {magnitude_error_pct:3}% in magnitude and "
        "{pointing_error_deg:3}° in pointing.",
        "Even without deployer errors, the release is not shown to be safe with the required probability.",
    ),
    "deploy zones": (
        "{zone_count:?}The search found {zone_count} zone(s) of safe releases, which cover "
        "{green_time_h:3} hours of each revolution.",
        "{zone_count:-}The search found no zone of safe releases.",
    ),
    "deploy map": (
        "{safe_fraction:%} of all release directions are safe, and {recontact_fraction:%} lead to a "
        "recontact with the host.",
    ),
    "deploy directions": (
        "Of {directions} directions, {recontacts} lead to a recontact with the host and {impacts} to "
        "an impact.",
    ),
}
