"""Prints a command's output: progress, log messages and warnings on stderr, and the summary on stdout."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

import click

from perilune.report.sweep_table import sweep_columns, sweep_heading
from perilune.runs.answer import answer
from perilune.runs.command import Command
from perilune.runs.result import Progress, Result, labels_of, plain
from perilune.runs.summary_text import column_texts, is_records, record_rows, summary_rows
from perilune.runs.value_text import value_text

_QUIET_S = 10.0  # the least time between lines of progress, if stderr is not a terminal
_MOST_WARNINGS = 8  # more would push the summary off the screen; summary.json has them all


class _Notes(logging.Handler):
    """Writes the library's log records to stderr, as sentences."""

    def __init__(self, scale: str | None) -> None:
        super().__init__()
        # The time scale is stored, since a worker thread does not inherit the one that `epochs_in` sets.
        self._scale = scale

    def emit(self, record: logging.LogRecord) -> None:
        from perilune.environment.output_scale import epochs_in  # late, to keep --help quick
        from perilune.environment.restating import restated

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        with epochs_in(self._scale):
            sys.stderr.write(f"{prefix}{restated(record.getMessage())}.\n")


@contextmanager
def progress_display(scale: str | None = None) -> Iterator[Progress]:
    """Within this block, print the library's log messages, with their epochs in the time scale `scale`.

    It yields the function that shows a study's progress: as a bar on a terminal, and otherwise as lines.
    """
    logger, handler = logging.getLogger("perilune"), _Notes(scale)
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        yield _bar(stack) if sys.stderr.isatty() else _lines()


def _bar(stack: ExitStack) -> Progress:
    from rich import console, progress

    bar = progress.Progress(
        console=console.Console(stderr=True), transient=True, redirect_stdout=False
    )
    stack.callback(lambda: bar.stop() if bar.task_ids else None)

    def show(text: str, share: float) -> None:
        if not bar.task_ids:
            bar.add_task(text, total=1.0)
            bar.start()
        bar.update(bar.task_ids[0], description=text, completed=share)

    return show


def _lines() -> Progress:
    last = time.monotonic()

    def show(text: str, share: float) -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_S:
            last = time.monotonic()
            click.echo(f"{text}: {share:.0%}", err=True)

    return show


@contextmanager
def ignoring_closed_pipe(stream: TextIO | None = None) -> Iterator[None]:
    """Ignore a pipe that closes early, as `head` does, so that the run folder is still written."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), (stream or sys.stdout).fileno())


def print_summary(result: Result, command: Command) -> None:
    """Print the one-sentence answer, and then the summary or, for a sweep, a row for each of its points."""
    click.echo(command.title if result.failure else f"{command.title}. {answer(result, command)}")
    labels = labels_of(result)
    if result.sweep:
        columns = sweep_columns(result, command.headlines)
        cells = [
            [sweep_heading(result, name), *column_texts(plain(values), labels.of(name))]
            for name, values in columns.items()
        ]
        _print_aligned(list(zip(*cells, strict=True)))
    else:
        lists = {key: value for key, value in result.summary.items() if is_records(value)}
        others = {key: value for key, value in result.summary.items() if key not in lists}
        _print_aligned(list(summary_rows(others, labels)))
        for key, records in lists.items():
            if key != "checks":
                click.echo(labels.heading(key))
                _print_aligned(record_rows(records, labels, key))
        if "checks" in result.summary:
            _print_checks(result.summary["checks"])


def _print_checks(checks: list[dict[str, Any]]) -> None:
    """Print the comparisons with published values that `perilune validate` makes."""
    keys = ("paper", "quantity", "source", "published", "computed", "tolerance")
    rows = [(*(value_text(check[key]) for key in keys), _verdict(check)) for check in checks]
    _print_aligned([(*map(str.capitalize, keys), "Verdict"), *rows])
    for check in checks:
        if check["explanation"]:
            band = "{:g} to {:g}".format(*check["expected"])
            click.echo(
                f"{check['quantity']} is a known difference, expected at {band}: {check['explanation']}"
            )


def _verdict(check: dict[str, Any]) -> str:
    agrees = "agrees, with an inferred assumption" if check.get("inferred") else "agrees"
    return "FAILS" if check["failed"] else agrees if check["passed"] else "DIFFERS"


def print_warnings(result: Result, after: int = 0) -> None:
    """Print the result's warnings to stderr, leaving out the first `after` of them."""
    warnings = result.warnings[after:]
    with ignoring_closed_pipe(sys.stderr):
        for warning in warnings[:_MOST_WARNINGS]:
            click.echo(f"Warning: {warning}", err=True)
        if (more := len(warnings) - _MOST_WARNINGS) > 0:
            click.echo(f"Warning: {more} more warnings are in summary.json.", err=True)


def _print_aligned(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        click.echo(f"  {line.rstrip()}")
