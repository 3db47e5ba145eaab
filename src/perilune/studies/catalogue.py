"""The commands. Their code is named, not imported, so that `--help` loads none of it."""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from perilune.runs.result import Result
    from perilune.runs.settings import Settings


class Command(NamedTuple):
    help: str
    settings: str  # module:class under perilune.studies.settings
    study: str  # module:function under perilune.studies
    argument: str | None = None  # the setting that is given without a flag

    def settings_class(self) -> type["Settings"]:
        return pkgutil.resolve_name(f"perilune.studies.settings.{self.settings}")

    def function(self) -> Callable[..., "Result"]:
        return pkgutil.resolve_name(f"perilune.studies.{self.study}")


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
        "propagation:PropagateSettings",
        "propagation:run_propagation",
    ),
    "inspect": Command(
        "Report a file's span, frame, perilunes and eclipses.",
        "propagation:InspectSettings",
        "inspection:run_inspection",
        argument="file",
    ),
    "maintain": Command(
        "Estimate the cost of keeping the orbit, by Monte Carlo.",
        "maintenance:MaintainSettings",
        "maintenance:maintain",
    ),
    "burn": Command(
        "Plan the next maintenance burn from a navigation state.",
        "maintenance:BurnSettings",
        "burn:burn",
    ),
    "screen": Command(
        "List an object's close approaches, with the collision probability.",
        "debris:ScreenSettings",
        "screening:screen",
    ),
    "avoid": Command(
        "Design a debris avoidance maneuver, and cost the recovery.",
        "debris:AvoidSettings",
        "avoidance:avoid",
    ),
    "rephase": Command(
        "Shift the orbit's phase, hold it and return.",
        "maintenance:RephaseSettings",
        "rephasing:rephase",
    ),
    "deploy check": Command(
        "Fly one release, with its errors.",
        "deployment:DeployCheckSettings",
        "deployment.check:deploy_check",
    ),
    "deploy tolerance": Command(
        "Find the largest deployer error that a release tolerates.",
        "deployment:DeployToleranceSettings",
        "deployment.tolerance:deploy_tolerance",
    ),
    "deploy zones": Command(
        "Search for the green zones, and list their UTC windows.",
        "deployment:DeployZonesSettings",
        "deployment.zones:deploy_zones",
    ),
    "deploy map": Command(
        "Map recontact over every direction of release.",
        "deployment:DeployMapSettings",
        "deployment.recontact:deploy_map",
    ),
    "deploy directions": Command(
        "Draw the most-stretching and most-restoring directions.",
        "deployment:DeployDirectionsSettings",
        "deployment.directions:deploy_directions",
    ),
    "dispose check": Command(
        "Fly one disposal burn as a Monte Carlo.",
        "disposal:DisposeCheckSettings",
        "disposal.check:dispose_check",
    ),
    "dispose map": Command(
        "Map the fate by the burn's epoch and size.",
        "disposal:DisposeMapSettings",
        "disposal.survey:dispose_map",
    ),
    "dispose plan": Command(
        "Rank the cheapest burns that escape reliably.",
        "disposal:DisposePlanSettings",
        "disposal.plan:dispose_plan",
    ),
    "descend survey": Command(
        "Map the landing sites and low orbits within reach.",
        "descent:DescendSurveySettings",
        "descent.survey:descend_survey",
    ),
    "descend site": Command(
        "Find the cheapest direct landing on a site, and fly it.",
        "descent:DescendSiteSettings",
        "descent.site:descend_site",
    ),
    "descend orbit": Command(
        "Find the cheapest transfer to a low orbit.",
        "descent:DescendOrbitSettings",
        "descent.orbit:descend_orbit",
    ),
    "capture map": Command(
        "Map the crossings of the L2 gateway that lead to the science orbit.",
        "capture:CaptureMapSettings",
        "capture.survey:capture_map",
    ),
    "capture match": Command(
        "Compare an arrival with the nearest captures of the map.",
        "capture:CaptureMatchSettings",
        "capture.match:capture_match",
    ),
    "capture correct": Command(
        "Move a capture to another epoch or arrival, and steer it in.",
        "capture:CaptureCorrectSettings",
        "capture.correct:capture_correct",
    ),
    "capture fly": Command(
        "Fly a thrust schedule, on time and late.",
        "capture:CaptureFlySettings",
        "capture.fly:capture_fly",
    ),
    "validate": Command(
        "Recompute the published figures of all five papers.",
        "validation:ValidateSettings",
        "validation.suite:validate",
    ),
}
