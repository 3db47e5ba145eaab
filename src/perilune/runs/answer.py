"""States a result's main finding in one sentence.

Each command has templates whose fields are keys of its summary, such as "The orbit lasts {days} days."
The first template that the summary can fill is used. `SummaryFormatter` gives their syntax.
"""

from contextlib import suppress

from perilune.runs.command import Command
from perilune.runs.result import Result
from perilune.runs.summary_text import SummaryFormatter


def answer(result: Result, command: Command) -> str:
    """The sentence that opens the printed summary and the report."""
    if result.failure:
        return f"Failed: {result.failure}."
    if result.sweep:
        points, failed = result.summary["points"], result.summary["failed_points"]
        return f"The sweep of {' and '.join(result.sweep)} ran {points} cases, and {failed} failed."
    for template in command.answers:
        with suppress(LookupError, TypeError):
            return SummaryFormatter().format(template, **result.summary)
    return ""  # a run folder of an earlier version may lack the keys
