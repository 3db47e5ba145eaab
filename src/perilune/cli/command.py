"""Builds the commands. Each gathers its settings, runs its study, and prints and stores the result.

Settings come from the flags and from a TOML *study file*. A *sweep* repeats the study over a grid of
values of some settings. The result is stored in a *run folder*.
"""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import click

from perilune.cli import console
from perilune.cli.flags import TIME_SCALES, run_flags, setting_flags, time_scale_flag
from perilune.cli.help import StudyCommand
from perilune.cli.report_process import report_process
from perilune.errors import ComputationError, InputError
from perilune.runs.claim import Claim
from perilune.runs.folder import summary_json, write_run
from perilune.runs.settings import Settings, setting_key
from perilune.runs.study_file import read_study, study_text
from perilune.runs.sweep import at_first_point, run_sweep, sweep_grid
from perilune.studies.catalogue import COMMANDS


def build_command(name: str) -> StudyCommand:
    """The click command for a name in the catalogue, such as "deploy check"."""
    entry = COMMANDS[name]
    kind = entry.settings_class()
    flags = [*setting_flags(kind, entry.arguments), *run_flags()]
    return StudyCommand(entry, flags, callback=partial(_run, name, kind))


def report_command(text: str) -> click.Command:
    """The `report` command, which redraws a stored run. `text` is its one-line help."""

    def redraw(folder: str, time_scale: str | None, debug: bool) -> None:
        from perilune.report.page import write_report
        from perilune.runs.presenting import presented, presenting
        from perilune.studies.run_folders import load_run

        result = load_run(folder)
        with presenting(result, time_scale):
            page = write_report(
                presented(result), Path(folder).expanduser(), COMMANDS[result.study]
            )
        click.echo(f"Report: {page}")

    scale = time_scale_flag(
        "Time scale of the epochs in the figures and the report.  [default: UTC for tracking data, "
        "conjunction messages and release windows; otherwise TDB]"
    )
    flags = [click.Argument(["folder"]), scale, run_flags()[-1]]
    details = "It reads the stored summary and tables, and does not run the study again."
    return click.Command(
        "report",
        params=flags,
        help=f"{text}\n\n{details}",
        epilog="Example: perilune report my-run --time-scale utc",
        callback=redraw,
    )


def _run(name: str, kind: type[Settings], /, **given: Any) -> None:
    """Run the command `name`, whose settings class is `kind`. `given` holds the value of each flag."""
    from perilune.runs.presenting import errors_in  # imported late, to keep --help quick

    settings, grid, scale = _gather(name, kind, given)
    with errors_in(scale):
        _run_and_store(name, settings, grid, scale, given)


def _run_and_store(
    name: str,
    settings: Settings,
    grid: dict[str, list[Any]],
    scale: str | None,
    given: dict[str, Any],
) -> None:
    """Run the study, print its summary, and write its run folder and report.

    `grid` holds the values of each swept setting, and `scale` is the time scale of the printed epochs. A
    result that failed is stored too, and then raises `ComputationError`.
    """
    from perilune.runs.cluster import cluster  # imported late, to keep --help quick
    from perilune.runs.presenting import presented, presenting, usable_scale

    keeps = COMMANDS[name].keeps_folder or given["out"] is not None
    with (
        Claim(given["out"], name, study_text(name, settings, grid))
        if keeps
        else nullcontext() as claim,
        report_process() if keeps and not given["no_report"] else nullcontext() as draw,
    ):
        with (
            console.progress_display(scale) as progress,
            cluster(given["scheduler"]) if given["scheduler"] else nullcontext(),
        ):
            study = COMMANDS[name].function()
            run = partial(run_sweep, study, settings, grid) if grid else partial(study, settings)
            result = run(workers=given["workers"], progress=progress)
            scale = usable_scale(result, scale)
        with presenting(result, scale):
            shown = presented(result)
        # The numbers come out first, so that a full disk cannot lose them.
        with console.ignoring_closed_pipe():
            if given["json"]:
                click.echo(summary_json(result))
            else:
                console.print_summary(shown, COMMANDS[name])
        console.print_warnings(shown)
        if not claim:
            return
        printed = len(shown.warnings)
        with presenting(result, scale):
            shown = presented(write_run(result, folder := claim.folder()))
        console.print_warnings(shown, after=printed)
        if draw:
            draw(shown, folder, COMMANDS[name])
    where = f"Report: {folder / 'report.html'}" if draw else f"Run folder: {folder}"
    with console.ignoring_closed_pipe():
        click.echo(where, err=given["json"])
    if result.failure:
        raise ComputationError(result.failure)


def _gather(
    name: str, kind: type[Settings], given: dict[str, Any]
) -> tuple[Settings, dict[str, list[Any]], str | None]:
    """The settings, the sweep and the time scale. A flag wins over the study file and its sweep."""
    values, sweep = read_study(given["study"], name, kind) if given["study"] else ({}, {})
    scale = _stated_scale(values.pop("time_scale", None), given["study"])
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
    return settings, sweep_grid(settings, sweep), given["time_scale"] or scale


def _stated_scale(scale: Any, study_file: str) -> str | None:
    """The checked `time_scale` of a study file. It is not a setting, since it changes no number."""
    if scale is not None and str(scale).upper() not in TIME_SCALES:
        raise InputError(
            f"{study_file}: time_scale cannot be {scale!r}; use one of {', '.join(TIME_SCALES)}"
        )
    return scale and scale.upper()
