"""How a topic declares a command. Code is named, not imported, so that `--help` loads none."""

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
    headlines: tuple[str, ...]  # the summary's keys that a sweep shows
    arguments: tuple[str, ...] = ()  # the settings that are given without a flag
    keeps_folder: bool = True  # whether a run folder is written even without --out
    details: str = ""  # a paragraph that follows `help` in the command's own help
    example: str = ""  # one whole command line, shown by --help
    main_settings: tuple[str, ...] = ()  # settings of shared groups that --help shows too

    # The catalogue fills in the rest.
    name: str = ""
    package: str = ""
    answers: tuple[str, ...] = ()  # templates for `runs.answer`

    def settings_class(self) -> type["Settings"]:
        return self._resolve(f"settings:{self.name.title().replace(' ', '')}Settings")

    def function(self) -> Callable[..., "Result"]:
        return self._resolve(self.study)

    def draw(self, result: "Result") -> Any:
        return self._resolve(self.figures)(result)

    def _resolve(self, name: str) -> Any:
        """A name that starts with a dot is in the package beside the topic's."""
        package = self.package.rpartition(".")[0] if name[0] == "." else self.package + "."
        return pkgutil.resolve_name(package + name)
