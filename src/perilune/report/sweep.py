"""The table and the plot of a sweep, which is any study repeated over a grid of settings.

The plot has a panel for each of the command's *headlines*: the keys of its main results.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from perilune.report.colors import PALETTE
from perilune.report.drawing import Drawing, Plot, annotate, panels
from perilune.report.sweep_table import sweep_columns, sweep_heading, sweep_quantities
from perilune.runs.result import Columns, Result, labels_of, rows_where

_HOURS = "tracking_hours_per_week"
_MOST_BANDS = 3  # more shaded bands in one panel would hide each other
_LONGEST_TICK_LABEL = 24  # characters; the end of a path is kept, since that names the file


def draw_sweep(result: Result, headlines: tuple[str, ...]) -> Drawing:
    """Each headline against the first swept setting, with a line for each value of the others."""
    rows, (across, *others) = result.columns["sweep"], list(result.sweep)
    if across == "passes_per_week" and np.isfinite(rows.get(_HOURS, np.nan)).all():
        across = _HOURS  # ground stations charge by the hour, not by the pass
    quantities = sweep_quantities(result, headlines)
    tables = {"Sweep": sweep_columns(result, headlines)}
    if not quantities:
        return Drawing(tables=tables)
    labels = labels_of(result)
    columns = min(len(quantities), 2)
    figure, axes = panels(-(-len(quantities) // columns), columns)
    combinations = list(
        dict.fromkeys(zip(*(rows[key].tolist() for key in others), strict=True))
    ) or [()]
    for panel, quantity in zip(axes, quantities, strict=False):
        styles = itertools.cycle(itertools.product("os^Dv", PALETTE))
        for values, (marker, color) in zip(combinations, styles, strict=False):
            pairs = list(zip(others, values, strict=True))
            mine = np.all(
                [rows[k] == v for k, v in pairs] or [np.ones(len(rows[across]), bool)], axis=0
            )
            name = ", ".join(f"{key} = {value}" for key, value in pairs)
            _series(
                panel,
                rows_where(rows, mine),
                across,
                quantity,
                (name, marker, color),
                band=len(combinations) <= _MOST_BANDS,
            )
        annotate(panel, sweep_heading(result, across), labels.heading(quantity), loc="best")
    for unused in axes[len(quantities) :]:
        unused.remove()
    caption = f"The main results against {across}."
    if description := _description(result, across):
        caption = f"The main results against {across}: {description}"
    if quantities[0].endswith(".p99"):
        caption += " Lines show the 99th percentile over the trials."
    elif any(f"{quantity}.mean" in rows for quantity in quantities):
        caption += " A line shows the mean, and a band spans the minimum to the maximum."
    caption += " A cross marks a case that gave a warning."
    return Drawing([Plot("sweep", caption, figure)], tables=tables)


def _description(result: Result, key: str) -> str:
    """The help of a swept setting, without its default. It is empty for a key that has no flag."""
    kind = type(result.settings)
    field = dict(zip(kind.names(), kind.model_fields.values(), strict=True)).get(key)
    return (field.description or "").partition("  [")[0] if field else ""


def _series(
    panel: Axes, rows: Columns, across: str, quantity: str, style: Sequence[str], band: bool
) -> None:
    """Draw the column `quantity` against the column `across`, and cross the points that gave warnings.

    `style` is the line's name, marker and colour. A quantity that has statistics is drawn as its mean
    and, with `band`, is shaded from its minimum to its maximum.
    """
    name, marker, color = style
    x = (
        rows[across]
        if rows[across].dtype.kind in "if"
        else np.array([str(v)[-_LONGEST_TICK_LABEL:] for v in rows[across]])
    )
    order = np.argsort(x, kind="stable") if x.dtype.kind in "if" else np.arange(len(x))
    rows, x = rows_where(rows, order), x[order]
    y = rows[quantity if quantity in rows else f"{quantity}.mean"]
    panel.plot(x, y, marker=marker, markersize=4, color=color, label=name)
    if band and f"{quantity}.min" in rows:
        panel.fill_between(
            x, rows[f"{quantity}.min"], rows[f"{quantity}.max"], color=color, alpha=0.15, lw=0
        )
    if (warned := rows["warnings"] != "").any():
        first = "With a warning" not in panel.get_legend_handles_labels()[1]
        panel.plot(
            x[warned], y[warned], "kx", markersize=9, label="With a warning" if first else None
        )
