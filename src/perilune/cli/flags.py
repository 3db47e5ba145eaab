"""Flags from a settings model. Values stay text: the model checks them, as it does a study file's."""

from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from perilune.runs.settings import Files, Folder, Settings

TIME_SCALES = ("UTC", "TAI", "TT", "TDB")  # `timescales` would load ERFA for the help
_METAVARS = {int: "N", float: "X", str: "TEXT", Path: "FILE"}


def setting_flags(kind: type[Settings], arguments: tuple[str, ...]) -> list[click.Parameter]:
    return [
        click.Argument([key], required=False) if key in arguments else _option(key, field)
        for key, field in zip(kind.names(), kind.model_fields.values(), strict=True)
    ]


def run_flags() -> list[click.Parameter]:
    """The flags of every command. None but the first two changes a number."""
    return [
        click.Option(
            ["--study"], metavar="FILE", help="Read settings from a TOML file; flags win."
        ),
        click.Option(
            ["--sweep"],
            metavar="KEY=VALUES",
            multiple=True,
            help="Repeat for KEY=A,B,C or KEY=START:STOP:STEP. May be given again.",
        ),
        click.Option(
            ["--out"], metavar="DIR", help="The run folder.  [default: under perilune-runs/]"
        ),
        click.Option(["--json"], is_flag=True, help="Print the summary as JSON."),
        time_scale_flag(
            "Give the epochs of the printed summary, the report and exported files in this scale. "
            "The JSON and the stored tables do not change, and an epoch that you type without a "
            "scale is always UTC.  [default: TDB for most]"
        ),
        click.Option(["--no-report"], is_flag=True, help="Skip the figures and the page."),
        click.Option(
            ["--workers"],
            type=click.IntRange(1),
            metavar="N",
            help="Threads.  [default: all cores]",
        ),
        click.Option(
            ["--scheduler"], metavar="ADDRESS", help="Run on this Dask scheduler's workers."
        ),
        click.Option(["--debug"], is_flag=True, help="Show a traceback on failure."),
    ]


def time_scale_flag(text: str) -> click.Option:
    scales = click.Choice(TIME_SCALES, case_sensitive=False)
    return click.Option(["--time-scale"], type=scales, metavar="|".join(TIME_SCALES), help=text)


def _option(key: str, field: FieldInfo) -> click.Option:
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
    count = len(get_args(kind)) if get_origin(kind) is tuple else 1
    metavar = " ".join([_METAVARS.get(kind, "X")] * count)
    return click.Option([f"--{flag}"], nargs=count, metavar=metavar, help=text)


def _none_if_empty(_: click.Context, __: click.Parameter, value: Any) -> Any:
    return value or None


class ListingCommand(click.Command):
    """Lists its flags under headings, and lets one take several files, as for `--cdm *.cdm`."""

    def __init__(self, name: str, kind: type[Settings], **options: Any) -> None:
        super().__init__(name, **options)
        self._headings = dict(
            zip(kind.names(), map(kind._heading_of, kind.model_fields), strict=True)
        )

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """The command's own flags come first, and those of every command last."""
        found: dict[str, list[tuple[str, str]]] = {"Options": []}
        for flag in self.get_params(ctx):
            if record := flag.get_help_record(ctx):
                found.setdefault(self._headings.get(flag.name or "", "Running"), []).append(record)
        return {heading: records for heading, records in found.items() if records}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, records in self.sections(ctx).items():
            with formatter.section(heading):
                formatter.write_dl(records)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        listing = {flag for p in self.params if p.metavar == "FILE..." for flag in p.opts}
        words, flag = list[str](), None
        for word in args:
            if word.startswith("-"):
                flag = word if word in listing else None
            elif flag and words[-1] != flag:
                words.append(flag)
            words.append(word)
        return super().parse_args(ctx, words)


def _bare(annotation: Any) -> Any:
    """A type without its `| None` and its validators."""
    while get_origin(annotation) in (Union, UnionType, Annotated):
        annotation = get_args(annotation)[0]
    return annotation
