"""Builds a command's flags from its settings class.

Values are passed on as text, so that the class checks them in the same way as those of a study file.
"""

from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from perilune.runs.settings import IS_EPOCH, EpochText, Files, Folder, Settings

# The scales are repeated here, because importing `timescales` would load ERFA and slow the help.
TIME_SCALES = ("UTC", "TAI", "TT", "TDB")
_METAVARS = {int: "N", float: "X", str: "TEXT", Path: "FILE"}


class _DescribedArgument(click.Argument):
    """A positional argument that the help lists with its description, as it does a flag."""

    def __init__(self, key: str, description: str | None) -> None:
        super().__init__([key], required=False)
        self._description = description or ""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        return self.human_readable_name, self._description


def setting_flags(kind: type[Settings], arguments: tuple[str, ...]) -> list[click.Parameter]:
    """A flag for each setting of the class, or a positional argument if `arguments` names the setting."""
    return [
        _DescribedArgument(key, field.description) if key in arguments else _option(key, field)
        for key, field in zip(kind.names(), kind.model_fields.values(), strict=True)
    ]


def run_flags() -> list[click.Parameter]:
    """The flags of every command. Only --study and --sweep change a number."""
    return [
        click.Option(
            ["--study"],
            metavar="FILE",
            help="Read settings from this TOML file. Flags override it.",
        ),
        click.Option(
            ["--sweep"],
            metavar="KEY=VALUES",
            multiple=True,
            help="Run once for each value of a setting, given as KEY=A,B,C or KEY=START:STOP:STEP. "
            "With several --sweep flags, every combination is run.",
        ),
        click.Option(
            ["--out"],
            metavar="DIR",
            help="Write the summary, tables, figures and report to this folder.  "
            "[default: a new folder under perilune-runs/]",
        ),
        click.Option(["--json"], is_flag=True, help="Print the summary as JSON."),
        time_scale_flag(
            "Time scale of the epochs in the printed summary, the report and exported files. "
            "The JSON and the stored tables do not change, and an epoch that you type without a "
            "scale is always UTC.  [default: UTC for tracking data, conjunction messages and "
            "release windows; otherwise TDB]"
        ),
        click.Option(
            ["--no-report"], is_flag=True, help="Do not draw the figures and report.html."
        ),
        click.Option(
            ["--workers"],
            type=click.IntRange(1),
            metavar="N",
            help="Number of threads to compute on. It never changes a result.  [default: all cores]",
        ),
        click.Option(
            ["--scheduler"],
            metavar="ADDRESS",
            help="Run on the cluster of the Dask scheduler at this address, such as tcp://host:8786.",
        ),
        click.Option(["--debug"], is_flag=True, help="Show the Python traceback of an error."),
    ]


def time_scale_flag(text: str) -> click.Option:
    scales = click.Choice(TIME_SCALES, case_sensitive=False)
    return click.Option(["--time-scale"], type=scales, metavar="|".join(TIME_SCALES), help=text)


def _option(key: str, field: FieldInfo) -> click.Option:
    """The flag for one setting. Its value is None unless it is given, so that a study file can supply it."""
    flag, kind, text = key.replace("_", "-"), _bare(field.annotation), field.description or ""
    if kind is bool:
        default = (
            "" if field.default is None else f"  [default: {'yes' if field.default else 'no'}]"
        )
        return click.Option([f"--{flag}/--no-{flag}"], default=None, help=text + default)
    if field.is_required():
        text += "  [required]"
    elif field.default is not None and "[default:" not in text:
        values = field.default if isinstance(field.default, tuple) else [field.default]
        shown = " ".join(f"{v:.10g}" if isinstance(v, float) else str(v) for v in values)
        text += f"  [default: {shown}]"
    if get_origin(kind) is Literal:
        choices = click.Choice([str(choice) for choice in get_args(kind)], case_sensitive=False)
        return click.Option(
            [f"--{flag}"], type=choices, metavar="|".join(choices.choices), help=text
        )
    if Files in get_args(field.annotation):
        return click.Option(
            [f"--{flag}"], multiple=True, metavar="FILE...", help=text, callback=_none_if_empty
        )
    if ... in get_args(kind):
        return click.Option([f"--{flag}"], metavar="X,...", help=text)
    if Folder in get_args(field.annotation):
        return click.Option([f"--{flag}"], metavar="DIR", help=text)
    if IS_EPOCH in field.metadata or EpochText in get_args(field.annotation):
        return click.Option([f"--{flag}"], metavar="EPOCH", help=text)
    count = len(get_args(kind)) if get_origin(kind) is tuple else 1
    metavar = " ".join([_METAVARS.get(kind, "X")] * count)
    return click.Option([f"--{flag}"], nargs=count, metavar=metavar, help=text)


def _none_if_empty(_: click.Context, __: click.Parameter, value: Any) -> Any:
    return value or None


def _bare(annotation: Any) -> Any:
    """A type without its `| None` and its validators."""
    while get_origin(annotation) in (Union, UnionType, Annotated):
        annotation = get_args(annotation)[0]
    return annotation
