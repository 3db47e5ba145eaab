"""How the summary keys and table columns of `propagate`, `inspect` and `convert` are shown."""

from perilune.runs.labels import Label
from perilune.studies.common.labels import LABELS as COMMON_LABELS

_NOT_STATED = "not stated"

LABELS: dict[str, Label | str] = COMMON_LABELS | {
    # All three commands.
    "center": Label("Centre", absent=_NOT_STATED, values={"moon": "Moon", "earth": "Earth"}),
    "frame": Label("Reference frame", absent=_NOT_STATED),
    "time_system": Label("Time system", absent=_NOT_STATED),
    "perilunes": "Perilunes",
    "longest_earth_eclipse_min": Label("Longest eclipse by the Earth", digits=3),
    "longest_moon_eclipse_min": Label("Longest eclipse by the Moon", digits=3),
    "break_count": "Unmarked burns or position jumps",
    # propagate
    "status": Label(
        "Status", values={"moon_impact": "hit the Moon", "earth_impact": "hit the Earth"}
    ),
    "days": Label("Elapsed time", unit="days"),
    "final_distance_km": Label("Final distance from the centre", digits=6),
    "burns": "Maneuvers in the span",
    "distance_from_file_km": Label(
        "Final distance from the file's trajectory", digits=3, decimals=6
    ),
    "final_mass_kg": Label("Final mass", digits=6),
    # inspect
    "object": Label("Object", absent=_NOT_STATED),
    "objects": "Objects in the file",
    "objects.number": "Number for --body",
    "usable": "Usable by Perilune",
    "read_by": "Command that reads it",
    "first_state": Label("First state", unit="km, km/s"),
    "unused": Label("Content that is not used", optional=True),
    "naif_id": Label("NAIF ID", optional=True),
    "maneuvers": "Maneuvers listed in the file",
    "span_days": "Time span",
    "perilune_radius_km": Label("Perilune radius", absent="no perilune in the span"),
    "period_days": Label("Time between perilunes", absent="fewer than two perilunes"),
    "breaks": Label("List of the unmarked burns and jumps", optional=True),
    "breaks.kind": Label("Kind", values={"update": "position jump"}),
    "breaks.dv_m_s": Label("Δv", digits=3),
    "breaks.jump_km": Label("Position jump", digits=3),
    "breaks.line": "Line of the file",
    # convert
    "convert: file": "Output file",
    "from_format": "Input format",
    "convert: format": "Output format",
    "interpolation": Label("Declared interpolation", absent="the format declares none"),
    "rows": "States written",
    "max_error_km": Label(
        "Largest interpolation error",
        digits=3,  # as in the warning that quotes it
        decimals=8,
        absent="unknown, as the file cannot be read back",
    ),
}
