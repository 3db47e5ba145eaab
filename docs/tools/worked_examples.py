"""Runs the worked examples of a page of the manual, and returns the page with their real output.

The examples of one page run in order, in an empty folder that holds a copy of `examples/`.

- In a `console` block, each line that starts with `$ ` is a command, and its output follows it.
  The command is `perilune` or `python`. Its warnings are shown, but its notes of progress are not.
- A `text` block directly after a `python` block is what that block prints.
- `<!-- figure: run/orbit.png -->` on the line before an image names the file that the image copies.
"""

import io
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from arithmetic import pinned_environment
from PIL import Image

ROOT = Path(__file__).parents[2]

CONSOLE_BLOCK = re.compile(r"```console\n(.*?)```", re.DOTALL)
PYTHON_BLOCK = re.compile(r"```python\n(.*?)```(\n\n```text\n.*?```)?", re.DOTALL)
FIGURE = re.compile(r"<!-- figure: (\S+) -->\n!\[[^\]]*\]\(([^)]+)\)")
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)", re.MULTILINE)  # a backslash continues the line
_PROGRAMS = {"perilune": [sys.executable, "-m", "perilune"], "python": [sys.executable]}
_END_OF_BLOCK = "<end of a block>"


@dataclass(frozen=True)
class FreshPage:
    """A page as the product gives it today: its text, and the content of each of its images."""

    text: str
    images: dict[Path, bytes]


def pages() -> list[Path]:
    """Every page of the manual that is written in Markdown."""
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands(block: str) -> list[str]:
    """The commands of a `console` block, as they are typed."""
    return _COMMAND.findall(block)


def has_examples(page: Path) -> bool:
    text = page.read_text(encoding="utf-8")
    return bool(CONSOLE_BLOCK.search(text)) or shows_python_output(text)


def run_page(page: Path, folder: Path) -> FreshPage:
    """Run a page's examples in an empty folder."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    text = page.read_text(encoding="utf-8")
    text = CONSOLE_BLOCK.sub(lambda block: _run_console_block(block[1], folder), text)
    if shows_python_output(text):
        text = _run_python_blocks(text, folder)
    images = {
        page.parent / image: _compressed(folder / source) for source, image in FIGURE.findall(text)
    }
    return FreshPage(text, images)


def shows_python_output(text: str) -> bool:
    return any(output for _, output in PYTHON_BLOCK.findall(text))


def _run_console_block(block: str, folder: Path) -> str:
    parts = []
    for command in commands(block):
        program, *arguments = shlex.split(command.replace("\\\n", ""))
        parts.append(f"$ {command}\n{_output([*_PROGRAMS[program], *arguments], folder)}")
    return f"```console\n{''.join(parts)}```"


def _run_python_blocks(text: str, folder: Path) -> str:
    """The blocks share one interpreter, so a later block may use the names of an earlier one."""
    sources = [source for source, _ in PYTHON_BLOCK.findall(text)]
    script = f"print({_END_OF_BLOCK!r})\n".join(sources)
    outputs = iter(_output([sys.executable, "-c", script], folder).split(f"{_END_OF_BLOCK}\n"))

    def with_output(block: re.Match[str]) -> str:
        source, output = f"```python\n{block[1]}```", next(outputs)
        return f"{source}\n\n```text\n{output}```" if block[2] else source

    return PYTHON_BLOCK.sub(with_output, text)


def _output(words: list[str], folder: Path) -> str:
    """What a user reads: the summary, then the warnings, then the line that names the report."""
    ran = subprocess.run(
        [words[0], "-X", "utf8", *words[1:]],
        cwd=folder,
        env=pinned_environment(),
        capture_output=True,
        encoding="utf-8",
    )
    if ran.returncode:
        raise RuntimeError(f"{shlex.join(words[1:])} failed:\n{ran.stderr}")
    lines = ran.stdout.replace(f"{folder.resolve()}/", "").splitlines()
    warnings = [line for line in ran.stderr.splitlines() if line.startswith("Warning: ")]
    names_report = bool(lines) and lines[-1].startswith(("Report: ", "Run folder: "))
    place = len(lines) - names_report
    lines[place:place] = [line.replace(f"{folder.resolve()}/", "") for line in warnings]
    return "".join(f"{line}\n" for line in lines)


def _compressed(png: Path) -> bytes:
    """The image with a palette of 256 colours, which takes a third of the space in the repository."""
    buffer = io.BytesIO()
    image = Image.open(png).convert("RGB")
    image.quantize(method=Image.Quantize.FASTOCTREE).save(buffer, "png", optimize=True)
    return buffer.getvalue()
