"""The click class of the study commands, with a short help (`--help`) and a full one (`--help-all`)."""

from collections.abc import Callable

import click

from perilune.runs.command import Command
from perilune.runs.settings import MAIN_HEADING, PAPER_HEADING

Sections = dict[str, list[tuple[str, str]]]  # under each heading, the flags and their help

_RUN_HEADING = "Running and output"
_MAIN_RUN_FLAGS = ("study", "out", "json", "help_all", "help")


class StudyCommand(click.Command):
    """Lists its flags under headings, and lets one flag take several files, as in `--cdm *.cdm`."""

    def __init__(
        self, entry: Command, flags: list[click.Parameter], callback: Callable[..., None]
    ) -> None:
        help_all = click.Option(
            ["--help-all"],
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=self._print_complete_help,
            help="Show every flag and exit.",
        )
        text = f"{entry.help}\n\n{entry.details}".strip()
        super().__init__(entry.name, params=[*flags, help_all], help=text, callback=callback)
        self._example = entry.example
        kind = entry.settings_class()
        self._headings: dict[str, str] = {}
        self._main_flags = {*entry.main_settings, *_MAIN_RUN_FLAGS}
        for key, name in zip(kind.names(), kind.model_fields, strict=True):
            heading = self._headings[key] = kind._heading_of(name)
            # The short help omits most settings that are inherited from outside the command's package.
            is_own = kind._declared_by(name).__module__.startswith(f"{entry.package}.")
            if heading == MAIN_HEADING or (is_own and heading != PAPER_HEADING):
                self._main_flags.add(key)

    def sections(self, ctx: click.Context, *, complete: bool = True) -> Sections:
        """The help of the flags, by heading. Unless `complete`, only those of the short help are given.

        The command's own flags come first, then those that only serve to reproduce a published paper, and
        last those that every command has.
        """
        found: Sections = {MAIN_HEADING: []}
        for flag in self.get_params(ctx):
            record = flag.get_help_record(ctx)
            if record and (complete or flag.name in self._main_flags):
                heading = self._headings.get(flag.name or "", _RUN_HEADING)
                found.setdefault(heading, []).append(record)
        for last in (PAPER_HEADING, _RUN_HEADING):
            found[last] = found.pop(last, [])
        return {heading: records for heading, records in found.items() if records}

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        shown, complete = self.sections(ctx, complete=False), self.sections(ctx)
        self._write_help(ctx, formatter, shown)
        hidden = sum(map(len, complete.values())) - sum(map(len, shown.values()))
        groups = [heading for heading in complete if complete[heading] != shown.get(heading)]
        formatter.write_paragraph()
        formatter.write_text(f"--help-all shows {hidden} more flags, under: {'; '.join(groups)}.")

    def _print_complete_help(self, ctx: click.Context, _: click.Parameter, asked: bool) -> None:
        if asked and not ctx.resilient_parsing:
            formatter = ctx.make_formatter()
            self._write_help(ctx, formatter, self.sections(ctx))
            click.echo(formatter.getvalue().rstrip("\n"))
            ctx.exit()

    def _write_help(
        self, ctx: click.Context, formatter: click.HelpFormatter, sections: Sections
    ) -> None:
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        with formatter.section("Example"):
            formatter.write(f"  {self._example}\n")  # not wrapped, so that it can be pasted
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Repeat a flag before each of its files, which is the form that click understands."""
        takes_files = {
            flag for option in self.params if option.metavar == "FILE..." for flag in option.opts
        }
        words: list[str] = []
        current_flag = None
        for word in args:
            if word.startswith("-"):
                current_flag = word if word in takes_files else None
            elif current_flag and words[-1] != current_flag:
                words.append(current_flag)
            words.append(word)
        return super().parse_args(ctx, words)
