"""Do we reproduce the five papers? Each topic holds its own checks."""

from perilune.runs.command import Command

COMMANDS = {
    "validate": Command(
        "Recompute the published figures of all five papers.",
        "Validation",
        "suite:validate",
        "figures:draw",
        ("agree_at_defaults", "agree_with_inferred_reading", "differ", "agree"),
    ),
}
ANSWERS = {
    "validate": (
        "{agree_at_defaults} published figures agree at the defaults, {agree_with_inferred_reading} "
        "agree with an inferred reading, and {differ} differ by what they are known to.",
        "{agree} published figures are reproduced, and {differ} differ by what they are known to.",
    ),
}
