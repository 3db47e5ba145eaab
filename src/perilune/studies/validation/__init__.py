"""Declares the `validate` command, which compares Perilune's results with five papers on the Gateway.

The papers are on debris avoidance, deployment, disposal, descent and capture. The comparisons are in the
`published` module of each subpackage of `studies` that they test.
"""

from perilune.runs.command import Command

COMMANDS = {
    "validate": Command(
        help="Recompute the results that five Gateway papers publish, and compare.",
        title="Validation",
        study="suite:validate",
        figures="figures:draw",
        headlines=("agree_at_defaults", "agree_with_inferred_reading", "differ", "agree"),
        details="Each check compares one published value with Perilune's, within a stated "
        "tolerance. There are three outcomes: the values agree with Perilune's default settings; "
        "they agree only with a setting or threshold that had to be inferred from the paper; or "
        "they differ. Known differences are recorded with their size, and the command fails only "
        "if a difference is new or has changed. A full run takes some minutes.",
        example="perilune validate --paper capture --quick",
    ),
}
# Templates of the sentence that opens the summary. The first that can be filled is used.
ANSWERS = {
    "validate": (
        "{agree_at_defaults} published values agree with the default settings, "
        "{agree_with_inferred_reading} agree with an inferred assumption, and {differ} differ by "
        "their known amounts.",
        "{agree} published values are reproduced, and {differ} differ by their known amounts.",
    ),
}
