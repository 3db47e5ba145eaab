"""The entry point of the `perilune` command, which finds the subcommand and explains any error.

The exit status is 0 for success, 2 for bad input, 1 for any other failure, and 130 for Ctrl-C.
"""

import codecs
import difflib
import gc
import io
import sys
import unicodedata
from collections.abc import Sequence
from typing import NoReturn

import click

from perilune.errors import InputError, PeriluneError
from perilune.studies.catalogue import COMMANDS, GROUPS, PHASES
from perilune.version import __version__

_INTERRUPTED = 130  # the shells' exit status for Ctrl-C
_ALLOCATIONS_BETWEEN_COLLECTIONS = (
    500_000  # enough to import the libraries with hardly a collection
)
_SPELLED = {
    "Δ": "Delta-", "σ": "-sigma", "μ": "mu", "µ": "u", "ω": "omega", "Ω": "Omega", "°": " deg", "×": "x",
    "±": "+/-", "·": " ", "²": "^2", "³": "^3", "⁻": "-", "−": "-", "≤": "<=", "≥": ">=", "″": '"',
    "√": "sqrt ", "χ": "chi", "λ": "lambda", "Φ": "Phi", "π": "pi", "∞": "inf", "≈": "~", "–": "-",
}  # fmt: skip
_REPORT = "Redraw the figures and report.html of a finished run."


class _Commands(click.Group):
    """The commands, or those of one group. Builds a command only when it is called."""

    def _prefix(self) -> str:
        return f"{self.name} " if self.name in GROUPS else ""

    def list_commands(self, ctx: click.Context) -> list[str]:
        mine = [
            name.removeprefix(self._prefix())
            for name in [*COMMANDS, "report"]
            if name.startswith(self._prefix())
        ]
        return list(dict.fromkeys(name.split()[0] for name in mine))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        name = self._prefix() + cmd_name
        if name in GROUPS:
            return _group(name, GROUPS[name])
        if name == "report":
            from perilune.cli.command import report_command

            return report_command(_REPORT)
        if name not in COMMANDS:
            nearest = difflib.get_close_matches(cmd_name, self.list_commands(ctx), n=1)
            advice = (
                f"did you mean {nearest[0]!r}?"
                if nearest
                else f"see 'perilune {self._prefix()}--help'"
            )
            raise InputError(f"there is no command {name!r}; {advice}")
        from perilune.cli.command import build_command

        return build_command(name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        texts = (
            GROUPS | {"report": _REPORT} | {name: entry.help for name, entry in COMMANDS.items()}
        )
        for heading, names in (
            {"Commands": self.list_commands(ctx)} if self._prefix() else PHASES
        ).items():
            with formatter.section(heading):
                formatter.write_dl(
                    [(name.ljust(10), texts[self._prefix() + name]) for name in names]
                )


def _group(name: str, text: str) -> click.Group:
    @click.pass_context
    def show_help_if_bare(context: click.Context) -> None:
        if context.invoked_subcommand is None:
            click.echo(context.get_help())

    return _Commands(
        name,
        help=text,
        callback=show_help_if_bare,
        params=[click.Option(["--debug"], is_flag=True, hidden=True, expose_value=False)],
        invoke_without_command=True,
        subcommand_metavar="COMMAND [FLAGS]",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )


_ABOUT = "Mission analysis around the Moon, from launch to disposal."
_perilune = click.version_option(__version__, prog_name="perilune")(_group("perilune", _ABOUT))


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Spell a character in ASCII, for a console whose code page has no Δ or σ."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return _SPELLED.get(letter) or plain or f"\\u{ord(letter):04x}", error.start + 1


codecs.register_error("perilune-spell", _spell)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of this process, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="perilune-spell")
    try:
        _perilune.main(words, "perilune", standalone_mode=False)
    except (click.Abort, KeyboardInterrupt):
        click.echo(
            "Interrupted. If you gave --out, run the same command again to resume.",
            err=True,
        )
        return _INTERRUPTED
    except Exception as error:
        if "--debug" in words:
            raise
        click.echo(f"Error: {' '.join(_explain(error).split())}", err=True)
        return 2 if isinstance(error, InputError | click.UsageError) else 1
    return 0


def run() -> NoReturn:
    """The entry point, which runs `main` with little garbage collection.

    Searching the millions of objects that the numerical libraries load, during the imports and
    again at exit, would add a second to every command.
    """
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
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
