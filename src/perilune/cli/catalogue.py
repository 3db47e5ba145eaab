"""The commands. Their code is named, not imported, so that `--help` loads none of it."""

from typing import NamedTuple


class Command(NamedTuple):
    help: str
    settings: str  # module:class under perilune.studies.settings
    study: str  # module:function under perilune.studies
    argument: str | None = None  # the setting that is given without a flag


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
}
