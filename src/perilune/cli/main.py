"""The `perilune` command, and its exit codes: 0, 2 for bad input, 1 for a failed computation."""

import difflib
import gc
import io
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from perilune.cli.catalogue import COMMANDS
from perilune.errors import InputError, PeriluneError
from perilune.version import __version__

_INTERRUPTED = 130


class _Commands(click.Group):
    """Builds a command only when it is called."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            nearest = difflib.get_close_matches(cmd_name, COMMANDS, n=1)
            advice = f"did you mean {nearest[0]!r}?" if nearest else "see 'perilune --help'"
            raise InputError(f"there is no command {cmd_name!r}; {advice}")
        from perilune.cli.command import build_command

        return build_command(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, entry.help) for name, entry in COMMANDS.items()])


@click.group(
    cls=_Commands,
    invoke_without_command=True,
    subcommand_metavar="COMMAND [FLAGS]",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="perilune")
@click.option("--debug", is_flag=True, hidden=True, expose_value=False)
@click.pass_context
def _perilune(context: click.Context) -> None:
    """Mission analysis in and around the lunar Gateway's Near Rectilinear Halo Orbit."""
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no Δ or σ
            stream.reconfigure(errors="replace")
    try:
        _perilune.main(words, "perilune", standalone_mode=False)
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        return _INTERRUPTED
    except Exception as error:
        if "--debug" in words:
            raise
        click.echo(f"Error: {' '.join(_explain(error).split())}", err=True)
        return 2 if isinstance(error, InputError | click.UsageError) else 1
    return 0


def run() -> NoReturn:
    """The program itself: `main`, spared most of Python's garbage collection.

    Searching the millions of objects that the numerical libraries load, during the imports and
    again at exit, would add a second to every command.
    """
    gc.set_threshold(500_000)
    code = main()
    gc.freeze()
    sys.exit(code)


def _explain(error: Exception) -> str:
    if isinstance(error, PeriluneError):
        return str(error)
    if isinstance(error, click.UsageError):
        return f"{error.format_message()} See '{error.ctx.command_path if error.ctx else 'perilune'} --help'."
    if isinstance(error, OSError):
        return f"{error}; check the disk's space and permissions, or choose another --out"
    if isinstance(error, MemoryError):
        return "there is not enough memory; ask for fewer cases or a shorter span"
    return f"unexpected {type(error).__name__}: {error}; run again with --debug to see where"
