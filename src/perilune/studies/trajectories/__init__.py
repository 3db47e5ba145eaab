"""Where does this state go, and what does this file hold?"""

from perilune.runs.command import Command

COMMANDS = {
    "propagate": Command(
        "Fly one state in the ephemeris model.",
        "Propagation",
        "propagate:run_propagation",
        ".common.figures.trajectory:draw",
        ("final_distance_km", "distance_from_file_km", "days", "perilunes"),
    ),
    "inspect": Command(
        "Report a file's span, frame, perilunes and eclipses.",
        "Inspection",
        "inspect:run_inspection",
        ".common.figures.trajectory:draw",
        ("span_days", "perilunes"),
        argument="file",
    ),
}
