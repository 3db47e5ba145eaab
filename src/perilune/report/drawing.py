"""The style of every figure, and the records in which a study returns its figures."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from perilune.arrays import Floats
from perilune.report.colors import BLUE
from perilune.report.names import keep_in_legend
from perilune.runs.result import Columns


@dataclass(frozen=True, eq=False)
class Plot:
    """One figure of a report."""

    name: str  # the name of its PNG file, without the extension
    caption: str
    figure: Figure


@dataclass(frozen=True, eq=False)
class Curve:
    """One trajectory of a 3D view. Its `weight` scales the width of its line."""

    name: str
    points: Floats  # (n, 3), in the scene's unit; a row of NaN breaks the line
    color: str = BLUE
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Scene:
    """A report's 3D view of curves around the Moon. All lengths are in `unit`, which labels the axes."""

    caption: str
    unit: str
    curves: list[Curve]
    moon_center: tuple[float, float, float]
    moon_radius: float


@dataclass(frozen=True, eq=False)
class Drawing:
    """All that a study adds to its report."""

    plots: list[Plot] = field(default_factory=list)
    scene: Scene | None = None
    tables: Mapping[str, Columns] = field(default_factory=dict)  # by heading, shown on the page
    lead: Mapping[str, Columns] = field(default_factory=dict)  # tables that come before all else


def panels(rows: int = 1, columns: int = 1, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of panels, each `height` inches high, and the panels row by row."""
    figure = Figure(figsize=(11.0, height * rows), dpi=100, layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns)))
    for panel in axes:
        panel.grid(color="#E4E4E4", linewidth=0.7)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def annotate(panel: Axes, x: str, y: str, title: str = "", **legend: Any) -> None:
    """Label the axes, and add a legend if anything has a label."""
    panel.set(xlabel=x, ylabel=y)
    panel.set_title(title, loc="left", fontsize=11)
    keep_in_legend(panel)
    if panel.get_legend_handles_labels()[0]:
        key = panel.legend(**({"fontsize": 8, "framealpha": 0.9, "loc": "upper left"} | legend))
        for handle in filter(None, key.legend_handles):
            handle.set_alpha(1.0)


def points_of(columns: Columns, suffix: str = "", group: str | None = None) -> Floats:
    """Points (n, 3) from a table's columns x, y and z, whose names may end in a `suffix` such as "_km".

    A row of NaN, which breaks a line, is inserted wherever the column `group` changes.
    """
    points = np.column_stack([columns[axis + suffix] for axis in "xyz"])
    if group is None:
        return points
    breaks = np.flatnonzero(columns[group][1:] != columns[group][:-1]) + 1
    return np.insert(points, breaks, np.nan, axis=0)


def grouped_lines(panel: Axes, rows: Columns, group: str, x: str, y: str, **style: Any) -> None:
    """One line for each value of the column `group`, under a single legend entry."""
    if len(rows[group]):
        breaks = np.flatnonzero(rows[group][1:] != rows[group][:-1]) + 1
        panel.plot(*(np.insert(rows[key].astype(float), breaks, np.nan) for key in (x, y)), **style)


def grid_of(rows: Columns, x: str, y: str, value: str) -> tuple[Floats, Floats, Floats]:
    """The axes and the image [y, x] of a table that covers a grid, for `pcolormesh`."""
    (xs, i), (ys, j) = (np.unique(rows[key], return_inverse=True) for key in (x, y))
    image = np.full((len(ys), len(xs)), np.nan)
    image[j, i] = rows[value]
    return xs, ys, image
