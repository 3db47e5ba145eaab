"""The site's reference: one page for each command and for each public name, from their own help."""

import html
import inspect
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import Enum
from pathlib import Path
from typing import Any

import click

import perilune
from perilune.cli.command import build_command
from perilune.runs.settings import MAIN_HEADING, Settings
from perilune.studies.budget.settings import KINDS
from perilune.studies.catalogue import COMMANDS, PHASES

_RELEASED_NAMES = Path(__file__).parents[2] / "tests" / "release" / "surface.txt"
_FEWEST_SHARERS = 3  # a group of flags that so many commands have gets a page of its own
_SECTION_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)  # of a NumPy-style docstring
_SECTIONS_OF_ITEMS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")

Rows = tuple[tuple[str, str], ...]  # names and their descriptions


def command_pages() -> dict[str, str]:
    """The index of the commands, a page for each, and a page for each shared group of flags."""
    sections = {name: _flag_sections(name) for name in COMMANDS}
    shared = _shared_groups(sections.values())
    pages = {"reference/commands.md": _command_index(shared)}
    for name, groups in sections.items():
        pages[f"reference/commands/{_slug(name)}.md"] = _command_page(name, groups, shared)
    for heading, rows in shared.items():
        pages[f"reference/flags/{_slug(heading)}.md"] = _page(f"# {heading}", _table("Flag", rows))
    pages["reference/mission-phases.md"] = _page(
        "# Phases of a mission",
        "These are the settings of each `[[phases]]` table of a [mission file](../budget.md).",
        *(
            _table(f'`kind = "{name}"`', (row for row in _fields(kind) if row[0] != "kind"))
            for name, kind in KINDS.items()
        ),
    )
    return pages


def _flag_sections(name: str) -> dict[str, Rows]:
    command = build_command(name)
    sections = command.sections(click.Context(command))
    return {heading: tuple(rows) for heading, rows in sections.items()}


def _shared_groups(commands: Iterable[dict[str, Rows]]) -> dict[str, Rows]:
    """Under each heading, the group of flags that most commands have, if enough of them do."""
    uses = Counter(group for sections in commands for group in sections.items())
    shared: dict[str, Rows] = {}
    for (heading, rows), count in uses.most_common():
        if count >= _FEWEST_SHARERS and heading != MAIN_HEADING:
            shared.setdefault(heading, rows)
    return shared


def _command_index(shared: dict[str, Rows]) -> str:
    parts = [
        "# Commands",
        "A study file has the same settings, with underscores. See [Running studies](../running.md).",
    ]
    for phase, words in PHASES.items():
        names = [name for word in words for name in COMMANDS if name.split()[0] == word]
        items = (
            f"- [`{name}`](commands/{_slug(name)}.md): {COMMANDS[name].help}" for name in names
        )
        parts += [f"## {phase}", "\n".join(items)]
    parts.append("`perilune report FOLDER` draws a run folder's figures and report again.")
    parts += ["## Shared flags", "\n".join(f"- [{h}](flags/{_slug(h)}.md)" for h in shared)]
    return _page(*parts)


def _command_page(name: str, groups: dict[str, Rows], shared: dict[str, Rows]) -> str:
    entry = COMMANDS[name]
    linked = [heading for heading, rows in groups.items() if shared.get(heading) == rows]
    links = ", ".join(f"[{heading}](../flags/{_slug(heading)}.md)" for heading in linked)
    return _page(
        f"# {name}",
        html.escape(f"{entry.help} {entry.details}", quote=False),
        f"```sh\n{entry.example}\n```",
        *(_table(heading, rows) for heading, rows in groups.items() if heading not in linked),
        f"The command also takes these shared flags: {links}.",
    )


def python_pages() -> dict[str, str]:
    """The index of the public names, and a page for each.

    Classes and functions have separate folders, since `Burn` and `burn` are one file name on macOS.
    """
    released = set(_RELEASED_NAMES.read_text(encoding="utf-8").splitlines())
    pages, items = {}, {"classes": [], "functions": []}
    for name in sorted(perilune.__all__, key=str.lower):
        value = getattr(perilune, name)
        if callable(value):
            folder = "classes" if inspect.isclass(value) else "functions"
            pages[f"reference/{folder}/{name}.md"] = _name_page(name, value, released)
            summary = inspect.getdoc(value).partition("\n\n")[0].replace("\n", " ")
            items[folder].append(f"- [`{name}`]({folder}/{name}.md): {summary}")
    for folder, lines in items.items():
        pages[f"reference/{folder}.md"] = _page(
            f"# Python {folder}",
            "Each is an attribute of `perilune`. See [Python API](../api.md) for what is promised.",
            "\n".join(lines),
        )
    return pages


def _name_page(name: str, value: Any, released: set[str]) -> str:
    parts = [f"# {name}"]
    if inspect.isclass(value) and issubclass(value, Settings):
        introduction = _SECTION_HEADING.split(inspect.getdoc(value))[0]
        return _page(*parts, introduction, _table("Setting", _fields(value)))
    if inspect.isclass(value) and issubclass(value, Enum):
        members = ", ".join(f"`{member.name}`" for member in value)
        return _page(*parts, _markdown(inspect.getdoc(value)), f"Its members are {members}.")
    parts += _described(name, value)
    for member in dir(value) if inspect.isclass(value) else ():
        is_documented = inspect.isroutine(inner := getattr(value, member, None)) or isinstance(
            inner, property
        )
        if f"{name}.{member}" in released and is_documented:
            parts += [f"## {member}", *_described(f"{name}.{member}", inner)]
    return _page(*parts)


def _described(name: str, value: Any) -> list[str]:
    """The signature, without the names of modules, and the docstring."""
    try:
        signature = re.sub(r"\b(?:[A-Za-z_]\w*\.)+(?=[A-Za-z])", "", str(inspect.signature(value)))
    except (TypeError, ValueError):  # a property or an exception has none
        signature = ""
    signature = re.sub(r"ndarray\[tuple\[Any, \.\.\.\], dtype\[\w+\]\]", "ndarray", signature)
    signature = signature.replace("(self, ", "(").replace("(self)", "()")
    return [f"```python\n{name}{signature}\n```", _markdown(inspect.getdoc(value) or "")]


def _markdown(docstring: str) -> str:
    """A NumPy-style docstring as Markdown, with its arguments and results as lists."""
    introduction, *sections = _SECTION_HEADING.split(docstring)
    parts = [introduction.strip()]
    for heading, body in zip(sections[::2], sections[1::2], strict=True):
        if heading in _SECTIONS_OF_ITEMS:
            body = "\n".join(_items(body))
        elif heading == "Examples":
            body = f"```pycon\n{body.strip()}\n```"
        parts += [f"**{heading}**", body.strip("\n")]
    return "\n\n".join(parts)


def _items(section: str) -> Iterator[str]:
    """In a section, an item is a line at the margin, and its description is indented below it."""
    for name, description in re.findall(r"^(\S.*)\n?((?:(?: +.*)?\n?)*)", section, re.MULTILINE):
        text = textwrap.indent(textwrap.dedent(description).strip(), "    ").strip()
        yield f"- `{name}`: {text}" if text else f"- {name}"


def _fields(kind: type[Settings]) -> Iterator[tuple[str, str]]:
    for name, field in kind.model_fields.items():
        default = "" if field.is_required() or field.default is None else f" = {field.default!r}"
        yield name + default, field.description or ""


def _table(heading: str, rows: Iterable[tuple[str, str]]) -> str:
    """Choices are separated by commas, since a bar would end the cell."""
    lines = [
        f"| `{name.replace('|', ', ')}` | {text.replace('|', '&#124;')} |" for name, text in rows
    ]
    return "\n".join([f"| {heading} | |", "|---|---|", *lines])


def _slug(title: str) -> str:
    return re.sub(r"\W+", "-", title.lower())


def _page(*parts: str) -> str:
    return "\n\n".join(parts) + "\n"
