"""Gathers the commands of all topics into one table, `COMMANDS`, by name.

A topic is a subpackage of `studies`. It declares its `COMMANDS`, the `ANSWERS` (templates of the sentence
that opens each command's summary) and, if its commands share a first word, its `GROUPS`.
"""

from importlib import import_module

from perilune.runs.command import Command

_TOPICS = (
    "design trajectories transfer navigation maintenance debris deployment disposal descent capture "
    "lunar_orbits budget validation"
)

# The commands' first words, under the headings by which the help and the manual list them.
PHASES = {
    "Design the orbit": ("orbit", "family", "baseline", "lifetime", "coverage"),
    "Get there": ("transfer", "capture"),
    "Navigate and stay": ("track", "fit", "maintain", "burn", "rephase", "screen", "avoid"),
    "Leave": ("deploy", "descend", "ascend", "dispose"),
    "The whole mission": ("budget",),
    "Files and checks": ("propagate", "inspect", "convert", "report", "validate"),
}

COMMANDS: dict[str, Command] = {}
GROUPS: dict[str, str] = {}  # the help of a first word that several commands share

for _topic in (import_module(f"perilune.studies.{name}") for name in _TOPICS.split()):
    GROUPS |= getattr(_topic, "GROUPS", {})
    for _name, _command in _topic.COMMANDS.items():
        COMMANDS[_name] = _command._replace(
            name=_name, package=_topic.__name__, answers=_topic.ANSWERS[_name]
        )
