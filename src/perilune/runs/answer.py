"""States a result's main finding in one sentence.

Each command has templates whose fields are keys of its summary, such as "The orbit lasts {days} days."
The first template that the summary can fill is used. `SummaryFormatter` gives their syntax.
A text value appears in the words that its label gives it, as in the rows of the summary.
"""

from contextlib import suppress

from perilune.runs.command import Command
from perilune.runs.result import Result, labels_of
from perilune.runs.summary_text import SummaryFormatter


def answer(result: Result, command: Command) -> str:
    """The sentence that opens the printed summary and the report."""
    if result.failure:
        return f"Failed: {result.failure}."
    if result.sweep:
        points, failed = result.summary["points"], result.summary["failed_points"]
        return f"The sweep of {' and '.join(result.sweep)} ran {points} cases, and {failed} failed."
    labels = labels_of(result)
    worded = {
        key: labels.of(key).values.get(value, value) if isinstance(value, str) else value
        for key, value in result.summary.items()
    }
    for template in command.answers:
        with suppress(LookupError, TypeError):
            return SummaryFormatter().format(template, **worded)
    return ""  # a run folder of an earlier version may lack the keys
