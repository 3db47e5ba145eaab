"""The `Command` record, with which a topic (a subpackage of `studies`) declares each of its commands.

A record gives its functions by name and does not import them, so that `--help` starts quickly.
"""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from perilune.runs.result import Result
    from perilune.runs.settings import Settings


class Command(NamedTuple):
    """One command of `perilune`: its help, its code and how its result is shown."""

    help: str  # one sentence, for the list of commands
    title: str  # the heading of the summary and of the report
    study: str  # the study function, as module:function in the topic's package
    figures: str  # the function that draws a result, as module:function in the topic's package
    headlines: tuple[str, ...]  # the summary's main keys, which a sweep over settings tabulates
    arguments: tuple[str, ...] = ()  # the settings that are given without a flag
    keeps_folder: bool = True  # whether a run folder is written even without --out
    details: str = ""  # a paragraph that follows `help` in the command's own help
    example: str = ""  # one whole command line, shown by --help
    main_settings: tuple[str, ...] = ()  # inherited settings that the short --help shows too

    # The module `studies.catalogue` fills in the remaining fields.
    name: str = ""
    package: str = ""
    answers: tuple[str, ...] = ()  # templates of the sentence that opens the summary

    def settings_class(self) -> type["Settings"]:
        """The class in the topic's `settings` module: `DeployCheckSettings` for "deploy check"."""
        return self._resolve(f"settings:{self.name.title().replace(' ', '')}Settings")

    def function(self) -> Callable[..., "Result"]:
        return self._resolve(self.study)

    def draw(self, result: "Result") -> Any:
        return self._resolve(self.figures)(result)

    def _resolve(self, name: str) -> Any:
        """Import "module:object" from the topic's package or, if it starts with a dot, from `studies`."""
        package = self.package.rpartition(".")[0] if name[0] == "." else self.package + "."
        return pkgutil.resolve_name(package + name)
