"""Commands on one trajectory: propagate a state, inspect a file, and convert a file."""

from perilune.runs.command import Command

COMMANDS = {
    "propagate": Command(
        help="Propagate one state in the ephemeris force model.",
        title="Propagation",
        study="propagate:run_propagation",
        figures=".common.figures.trajectory:draw",
        headlines=("final_distance_km", "distance_from_file_km", "days", "perilunes"),
        details="The initial state comes from --state and --epoch, or from a file. By default, "
        "--state is Moon-centred, in J2000 axes, in km and km/s. Any maneuvers that a file lists "
        "are applied. An adaptive Runge-Kutta method of order 8 integrates the state under the "
        "gravity of the Moon, the Earth and the Sun, and solar radiation pressure. The "
        "propagation stops early at an impact. The command reports the final state, the perilunes "
        "and the eclipses, and writes the trajectory as OEM, SPK and CSV files.",
        example='perilune propagate --state 5000 0 0 0 0 1.2 --epoch "2026-03-01T00:00 TDB" --days 6.5',
        main_settings=("degree", "cr_area_mass", "shadow", "planets", "earth_j2"),
    ),
    "inspect": Command(
        help="Report a file's span, frame, perilunes and eclipses.",
        title="Inspection",
        study="inspect:run_inspection",
        figures=".common.figures.trajectory:draw",
        headlines=("span_days", "perilunes"),
        arguments=("file",),
        details="The command reads a state or a trajectory as the other commands would. It reports the "
        "file's object, centre, frame, time system and span, and any content that Perilune does not use. "
        "For a trajectory it also finds the perilunes, the eclipses, and any burns or position jumps that "
        "the file does not mark. It describes conjunction and tracking messages (CDM and TDM) too.",
        example="perilune inspect orion.oem",
    ),
    "convert": Command(
        help="Convert a state or trajectory file to another format, centre, frame or time step.",
        title="Conversion",
        study="convert:run_conversion",
        figures=".common.figures.trajectory:draw",
        headlines=("rows", "max_error_km"),
        arguments=("file", "to"),
        keeps_folder=False,
        details="The command reads FILE and writes TO, in the format that TO's extension names. "
        "A trajectory is resampled by interpolation, and the summary gives the largest error in a "
        "position that is interpolated from the new file. A CSV file declares no interpolation, so "
        "its error is that of Perilune's own reading. A warning names any maneuvers, mass or "
        "covariances that the new format cannot hold.",
        example="perilune convert orion.oem orion.csv --frame earth-moon-rotating --step-s 600",
    ),
}
# For each command, templates of the sentence that opens its summary. The first that can be filled is
# used. {key:?} requires the summary's value to be true, and {key:-} to be false; neither prints anything.
ANSWERS = {
    "propagate": (
        "After {days} days, the spacecraft is {final_distance_km} km from the centre of the {center} "
        "(status: {status}).",
    ),
    "inspect": (
        "{usable:?}This {format} file describes {object}, and is an input for '{read_by}'.",
        "{usable:?}{segments:-}{object:?}This {format} file holds one state of {object}, at {start_epoch}.",
        "{usable:?}{object:?}This {format} file describes {object} from {start_epoch} to {stop_epoch}.",
        "{usable:?}This {format} file runs from {start_epoch} to {stop_epoch}.",
        "{usable:-}Perilune cannot use this {format} file, whose centre is {center} and whose frame "
        "is {frame}.",
        "This {format} file has the centre {center} and the frame {frame}.",
        "This {format} file holds nothing that '{read_by}' can use.",
    ),
    "convert": ("{rows} state(s) were written to {file}.",),
}
