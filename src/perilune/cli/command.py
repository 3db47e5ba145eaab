"""What every command does: gather settings, run the study, print it and store it."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import click

from perilune.cli import console
from perilune.cli.flags import ListingCommand, run_flags, setting_flags
from perilune.cli.report_process import report_process
from perilune.errors import ComputationError, InputError
from perilune.runs.claim import Claim
from perilune.runs.folder import summary_json, write_run
from perilune.runs.settings import Settings, setting_key
from perilune.runs.study_file import read_study, study_text
from perilune.runs.sweep import at_first_point, run_sweep, sweep_grid
from perilune.studies.catalogue import COMMANDS


def build_command(name: str) -> click.Command:
    entry = COMMANDS[name]
    kind = entry.settings_class()
    flags = [*setting_flags(kind, entry.arguments), *run_flags()]
    return ListingCommand(
        name, kind, params=flags, help=entry.help, callback=partial(_run, name, kind)
    )


def report_command(text: str) -> click.Command:
    def redraw(folder: str, debug: bool) -> None:
        from perilune.report.page import write_report
        from perilune.studies.run_folders import load_run

        result = load_run(folder)
        click.echo(
            f"Report: {write_report(result, Path(folder).expanduser(), COMMANDS[result.study])}"
        )

    return click.Command(
        "report", params=[click.Argument(["folder"]), run_flags()[-1]], help=text, callback=redraw
    )


def _run(name: str, kind: type[Settings], /, **given: Any) -> None:
    from perilune.runs.cluster import cluster  # loads the engine, which --help must not

    settings, grid = _gather(name, kind, given)
    keeps = COMMANDS[name].keeps_folder or given["out"] is not None
    with (
        Claim(given["out"], name, study_text(name, settings, grid))
        if keeps
        else nullcontext() as claim,
        report_process() if keeps and not given["no_report"] else nullcontext() as draw,
    ):
        with (
            console.progress_display() as progress,
            cluster(given["scheduler"]) if given["scheduler"] else nullcontext(),
        ):
            study = COMMANDS[name].function()
            run = partial(run_sweep, study, settings, grid) if grid else partial(study, settings)
            result = run(workers=given["workers"], progress=progress)
        # The numbers come out first, so that a full disk cannot lose them.
        with console.reader_may_leave():
            if given["json"]:
                click.echo(summary_json(result))
            else:
                console.print_summary(result, COMMANDS[name])
        console.print_warnings(result)
        if not claim:
            return
        printed = len(result.warnings)
        result = write_run(result, folder := claim.folder())
        console.print_warnings(result, after=printed)
        if draw:
            draw(result, folder, COMMANDS[name])
    where = f"Report: {folder / 'report.html'}" if draw else f"Run folder: {folder}"
    with console.reader_may_leave():
        click.echo(where, err=given["json"])
    if result.failure:
        raise ComputationError(result.failure)


def _gather(
    name: str, kind: type[Settings], given: dict[str, Any]
) -> tuple[Settings, dict[str, list[Any]]]:
    """The settings and the sweep. A flag wins over the study file, and over its sweep."""
    values, sweep = read_study(given["study"], name, kind) if given["study"] else ({}, {})
    flagged = {key: given[key] for key in kind.names() if given[key] is not None}
    sweep = {key: spec for key, spec in sweep.items() if key not in flagged}
    swept: dict[str, str] = {}
    for text in given["sweep"]:
        key, equals, spec = text.partition("=")
        key = setting_key(key.strip())
        if not equals:
            raise InputError(
                f"cannot read the sweep {text!r}; write KEY=A,B,C or KEY=START:STOP:STEP"
            )
        if key in swept:
            raise InputError(f"{key} is swept twice; list all of its values in one --sweep")
        swept[key] = spec
    sweep |= swept
    settings = at_first_point(kind, values | flagged, sweep)
    return settings, sweep_grid(settings, sweep)
