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
        arguments=("file",),
    ),
    "convert": Command(
        "Write FILE to TO in another format, centre, frame or step.",
        "Conversion",
        "convert:run_conversion",
        ".common.figures.trajectory:draw",
        ("rows", "max_error_km"),
        arguments=("file", "to"),
        keeps_folder=False,
    ),
}
ANSWERS = {
    "propagate": (
        "After {days} days the state is {final_distance_km} km from the centre ({center}); "
        "status: {status}.",
    ),
    "inspect": (
        "{usable:?}This {format} file of {object} is for '{read_by}'.",
        "{usable:?}{object:?}This {format} file follows {object} from {start_epoch} to {stop_epoch}.",
        "{usable:?}This {format} file runs from {start_epoch} to {stop_epoch}.",
        "This {format} file is about {center}, in {frame}; usable here: {usable}.",
        "This {format} file holds nothing that '{read_by}' can use.",
    ),
    "convert": ("{rows} row(s) were written to {file}.",),
}
