"""The site's pages that are made as it is built: the README, the tutorial and the two references."""

import inspect
import json
import re
from enum import Enum
from pathlib import Path

import click
from mkdocs.structure.files import File

import perilune
from perilune.cli.command import build_command
from perilune.runs.settings import Settings
from perilune.studies.budget.settings import KINDS
from perilune.studies.catalogue import COMMANDS, PHASES

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "]("),
        "tutorial.md": _notebook(ROOT / "docs" / "tutorial.ipynb"),
        "reference/commands.md": _commands(),
        "reference/python.md": _python(),
    }
    examples = sorted((ROOT / "examples").glob("*.*"))
    pages["examples/index.md"] = "# Examples\n\n" + "".join(
        f"- [{p.name}]({p.name})\n" for p in examples
    )
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in examples:
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """The pages' links are written for the repository."""
    markdown = re.sub(r"\]\(((?:\.\./)+)examples\)", r"](\1examples/index.md)", markdown)
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*examples/)", r"](\1", markdown)
    return markdown.replace("tutorial.ipynb)", "tutorial.md)")


def _notebook(path):
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            if image := output.get("data", {}).get("image/png"):
                parts.append(
                    f'<img alt="The figure" src="data:image/png;base64,{"".join(image).strip()}">'
                )
            elif output.get("name") == "stdout":
                parts.append(f"```text\n{''.join(output['text'])}```")
    return "\n\n".join(parts)


def _table(heading, rows):
    """Choices are parted by commas, since a bar would end the cell."""
    lines = [f"| `{name.replace('|', ', ')}` | {text.replace('|', '/')} |" for name, text in rows]
    return "\n".join([f"| {heading} | |", "|---|---|", *lines])


def _fields(kind):
    for name, field in kind.model_fields.items():
        default = "" if field.is_required() or field.default is None else f" = {field.default!r}"
        yield name + default, field.description or ""


def _commands():
    """A group of flags that several commands share is listed once, at the end."""
    built = {name: build_command(name) for name in COMMANDS}
    sections = {name: each.sections(click.Context(each)) for name, each in built.items()}
    every = [
        (heading, tuple(rows)) for found in sections.values() for heading, rows in found.items()
    ]
    shared = {}
    for heading, rows in dict.fromkeys(every):
        if every.count((heading, rows)) > 2 and heading != "Options":
            shared.setdefault(heading, rows)
    parts = [
        "# Commands",
        "A study file has the same names, with underscores. See [Running studies](../running.md).",
    ]
    for phase, words in PHASES.items():
        parts.append(f"## {phase}")
        for name in (name for word in words for name in COMMANDS if name.split()[0] == word):
            parts += [f"### {name}", COMMANDS[name].help]
            common = [h for h, rows in sections[name].items() if shared.get(h) == tuple(rows)]
            parts += [_table(h, rows) for h, rows in sections[name].items() if h not in common]
            parts.append(
                "Also: " + ", ".join(f"[{h}](#{h.lower().replace(' ', '-')})" for h in common) + "."
            )
    parts += [
        "### report",
        "`perilune report FOLDER` draws a run folder's figures and page again.",
        "## Shared flags",
    ]
    for heading, rows in shared.items():
        parts += [f"### {heading}", _table("Flag", rows)]
    parts.append("## Phases of a mission")
    parts += [
        _table(f'`kind = "{name}"`', (row for row in _fields(kind) if row[0] != "kind"))
        for name, kind in KINDS.items()
    ]
    return "\n\n".join(parts)


def _described(name, value):
    """Its signature without the modules' names, and its docstring."""
    try:
        signature = re.sub(r"\b(?:\w+\.)+(?=[A-Za-z])", "", str(inspect.signature(value)))
    except (TypeError, ValueError):
        signature = ""
    signature = re.sub(r"ndarray\[tuple\[Any, \.\.\.\], dtype\[\w+\]\]", "ndarray", signature)
    text = inspect.getdoc(value) or ""
    text = "" if text.startswith(f"{name}(") else re.sub(r"\n(?=\w[\w, ]*: )", "\n\n", text)
    return [
        f"```python\n{name}{signature.replace('(self, ', '(').replace('(self)', '()')}\n```",
        text,
    ]


def _python():
    parts = [
        "# Python reference",
        "Each name is an attribute of `perilune`. See [Python API](../api.md) for what is promised.",
    ]
    pinned = set(
        (ROOT / "tests" / "release" / "surface.txt").read_text(encoding="utf-8").splitlines()
    )
    for name in sorted(perilune.__all__, key=str.lower):
        value = getattr(perilune, name)
        parts.append(f"## {name}")
        if inspect.isclass(value) and issubclass(value, Settings):
            parts.append(_table("Setting", _fields(value)))
        elif inspect.isclass(value) and issubclass(value, Enum):
            parts += [inspect.getdoc(value), ", ".join(f"`{member.name}`" for member in value)]
        elif callable(value):
            parts += _described(name, value)
            for member, inner in vars(value).items() if inspect.isclass(value) else ():
                if f"{name}.{member}" in pinned and hasattr(inner, "__get__"):
                    parts += _described(f"{name}.{member}", getattr(value, member))
    return "\n\n".join(parts)
