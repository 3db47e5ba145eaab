"""The commands. Their code is named, not imported, so that `--help` loads none of it."""

from typing import NamedTuple


class Command(NamedTuple):
    help: str
    settings: str  # module:class under perilune.studies.settings
    study: str  # module:function under perilune.studies
    argument: str | None = None  # the setting that is given without a flag


GROUPS = {
    "deploy": "Release a cubesat so that it leaves safely.",
    "dispose": "Send a module away into heliocentric space.",
    "descend": "Reach a landing site or a low lunar orbit.",
    "capture": "Enter a lunar orbit through L2, on low thrust.",
}

COMMANDS = {
    "orbit": Command(
        "Find one periodic orbit of the three-body problem.",
        "design:OrbitSettings",
        "periodic:run_orbit",
    ),
    "family": Command(
        "Trace and draw a family of periodic orbits.",
        "design:FamilySettings",
        "periodic:run_family",
    ),
    "baseline": Command(
        "Converge an eclipse-free NRHO in the ephemeris model.",
        "design:BaselineSettings",
        "baseline:run_baseline",
    ),
    "propagate": Command(
        "Fly one state in the ephemeris model.",
        "propagation:PropagationSettings",
        "propagation:run_propagation",
    ),
    "inspect": Command(
        "Report a file's span, frame, perilunes and eclipses.",
        "propagation:InspectionSettings",
        "inspection:run_inspection",
        argument="file",
    ),
    "maintain": Command(
        "Estimate the cost of keeping the orbit, by Monte Carlo.",
        "maintenance:MaintenanceSettings",
        "maintenance:maintain",
    ),
    "burn": Command(
        "Plan the next maintenance burn from a navigation state.",
        "maintenance:BurnSettings",
        "burn:plan_burn",
    ),
    "screen": Command(
        "List an object's close approaches, with the collision probability.",
        "debris:ScreeningSettings",
        "screening:screen",
    ),
    "avoid": Command(
        "Design a debris avoidance maneuver, and cost the recovery.",
        "debris:AvoidanceSettings",
        "avoidance:avoid",
    ),
    "rephase": Command(
        "Shift the orbit's phase, hold it and return.",
        "maintenance:RephasingSettings",
        "rephasing:rephase",
    ),
    "deploy check": Command(
        "Fly one release, with its errors.",
        "deployment:DeploymentSettings",
        "deployment.check:check_deployment",
    ),
    "deploy tolerance": Command(
        "Find the largest deployer error that a release tolerates.",
        "deployment:ToleranceSettings",
        "deployment.tolerance:deployment_tolerance",
    ),
    "deploy zones": Command(
        "Search for the green zones, and list their UTC windows.",
        "deployment:ZoneSettings",
        "deployment.zones:deployment_zones",
    ),
    "deploy map": Command(
        "Map recontact over every direction of release.",
        "deployment:RecontactMapSettings",
        "deployment.recontact:recontact_map",
    ),
    "deploy directions": Command(
        "Draw the most-stretching and most-restoring directions.",
        "deployment:DirectionSettings",
        "deployment.directions:deployment_directions",
    ),
    "dispose check": Command(
        "Fly one disposal burn as a Monte Carlo.",
        "disposal:DisposalSettings",
        "disposal.check:check_disposal",
    ),
    "dispose map": Command(
        "Map the fate by the burn's epoch and size.",
        "disposal:DisposalMapSettings",
        "disposal.survey:disposal_map",
    ),
    "dispose plan": Command(
        "Rank the cheapest burns that escape reliably.",
        "disposal:DisposalPlanSettings",
        "disposal.plan:plan_disposal",
    ),
    "descend survey": Command(
        "Map the landing sites and low orbits within reach.",
        "descent:SurveySettings",
        "descent.survey:survey_descent",
    ),
    "descend site": Command(
        "Find the cheapest direct landing on a site, and fly it.",
        "descent:SiteSettings",
        "descent.site:descend_to_site",
    ),
    "descend orbit": Command(
        "Find the cheapest transfer to a low orbit.",
        "descent:LowOrbitSettings",
        "descent.orbit:descend_to_orbit",
    ),
    "capture map": Command(
        "Map the crossings of the L2 gateway that lead to the science orbit.",
        "capture:GatewayMapSettings",
        "capture.gateway_map:gateway_map",
    ),
    "capture match": Command(
        "Compare an arrival with the nearest captures of the map.",
        "capture:ArrivalSettings",
        "capture.match:match_arrival",
    ),
    "capture correct": Command(
        "Move a capture to another epoch or arrival, and steer it in.",
        "capture:CorrectionSettings",
        "capture.correct:correct_capture",
    ),
    "capture fly": Command(
        "Fly a thrust schedule, on time and late.",
        "capture:CaptureFlightSettings",
        "capture.fly:fly_capture",
    ),
    "validate": Command(
        "Recompute the published figures of all five papers.",
        "validation:ValidationSettings",
        "validation.suite:validate",
    ),
}
