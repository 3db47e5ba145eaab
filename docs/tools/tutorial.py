"""Runs the tutorial's notebook, whose stored output the site shows."""

import base64
from pathlib import Path

import nbformat
from arithmetic import pinned_environment
from nbclient import NotebookClient
from worked_examples import ROOT

TUTORIAL = ROOT / "docs" / "tutorial.ipynb"
_CELL_TIMEOUT_S = 900


def stored_tutorial() -> nbformat.NotebookNode:
    return nbformat.read(TUTORIAL, as_version=4)


def run_tutorial(folder: Path) -> nbformat.NotebookNode:
    """The notebook with fresh output, run in an empty folder. Notes of progress are left out."""
    notebook = stored_tutorial()
    NotebookClient(
        notebook,
        timeout=_CELL_TIMEOUT_S,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": folder}},
    ).execute(env=pinned_environment())
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def printed_text(notebook: nbformat.NotebookNode) -> str:
    return "".join(output.get("text", "") for output in _outputs(notebook))


def figures(notebook: nbformat.NotebookNode) -> list[bytes]:
    images = (output.get("data", {}).get("image/png") for output in _outputs(notebook))
    return [base64.b64decode(image) for image in images if image]


def _outputs(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]
