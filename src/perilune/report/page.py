"""Writes a result's figures as PNG files, and its report as one self-contained HTML page."""

import base64
import io
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from perilune.report.drawing import Drawing, annotate, panels
from perilune.report.names import plain_text
from perilune.report.scene import plotly_json
from perilune.report.sweep import draw_sweep
from perilune.report.sweep_table import sweep_heading
from perilune.runs.answer import answer
from perilune.runs.claim import STUDY_FILE
from perilune.runs.command import Command
from perilune.runs.result import Columns, Result, labels_of, plain
from perilune.runs.summary_text import column_texts, summary_rows
from perilune.storage import atomic_path, read_text, write_text
from perilune.version import __version__

_MOST_ROWS = 200  # the page shows this many rows of a table; the stored table has them all


def write_report(result: Result, folder: Path, command: Command) -> Path:
    """Put the PNG files and report.html into a run folder, and return the page's path."""
    drawing: Drawing = (
        draw_sweep(result, command.headlines) if result.sweep else command.draw(result)
    )
    images = []
    for plot in drawing.plots:
        png = io.BytesIO()
        with plain_text(plot.figure):
            plot.figure.savefig(png, format="png")
        with atomic_path(folder / f"{plot.name}.png") as partial:
            partial.write_bytes(png.getvalue())
        images.append((plot.caption, base64.b64encode(png.getvalue()).decode()))
    source = files("perilune.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    labels = labels_of(result)
    page = template.render(
        title=command.title + (", swept" if result.sweep else ""),
        version=__version__,
        answer=answer(result, command),
        failed=bool(result.failure),
        warnings=result.warnings,
        summary=list(summary_rows(result.summary, labels)),
        images=images,
        scene=drawing.scene and (drawing.scene.caption, plotly_json(drawing.scene), _plotly()),
        tables=[
            _table(heading, columns, result)
            for heading, columns in drawing.tables.items()
            if _row_count(columns)
        ],
        lead=[_table(heading, columns, result) for heading, columns in drawing.lead.items()],
        data=list(summary_rows(plain(result.data_used), labels)),
        study=read_text(folder / STUDY_FILE),
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def warm_up() -> None:
    """Load the fonts and the renderer ahead of the first figure."""
    figure, (panel,) = panels(height=1.5)
    annotate(panel, "x", "y")
    figure.savefig(io.BytesIO(), format="png")


def _table(heading: str, columns: Columns, result: Result) -> dict[str, Any]:
    """A table as the page's template takes it. `count` includes the rows that are not shown."""
    labels = labels_of(result)
    cells = [
        column_texts(plain(values[:_MOST_ROWS]), labels.of(name))
        for name, values in columns.items()
    ]
    return {
        "heading": heading,
        "labels": [
            sweep_heading(result, name) if result.sweep else labels.heading(name)
            for name in columns
        ],
        "rows": list(zip(*cells, strict=True)),
        "count": _row_count(columns),
    }


def _row_count(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _plotly() -> str:
    """Plotly's script, read without importing its Python package."""
    spec = find_spec("plotly")
    assert spec is not None and spec.origin is not None
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
