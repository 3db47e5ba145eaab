"""The pages that MkDocs makes as it builds the site: the README, the tutorial and the references."""

import json
import re
import sys
from pathlib import Path

from mkdocs.structure.files import File

sys.path.insert(0, str(Path(__file__).parent))  # MkDocs loads this file by its path

from reference_pages import command_pages, python_pages

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    examples = sorted((ROOT / "examples").glob("*.*"))
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "]("),
        "tutorial.md": _notebook(ROOT / "docs" / "tutorial.ipynb"),
        "examples/index.md": "# Examples\n\n"
        + "".join(f"- [{path.name}]({path.name})\n" for path in examples),
        **command_pages(),
        **python_pages(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in examples:
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository, where `examples/` lies one folder further up."""
    markdown = re.sub(r"\]\(((?:\.\./)+)examples\)", r"](\1examples/index.md)", markdown)
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*examples/)", r"](\1", markdown)
    return markdown.replace("tutorial.ipynb)", "tutorial.md)")


def _notebook(path: Path) -> str:
    """A notebook as Markdown, with the text and figures that it stores."""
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
