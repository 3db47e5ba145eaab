"""Draws a `Scene`, a set of 3D curves around the Moon, as a Plotly figure or as three projections."""

import html
import json
from typing import Any

import numpy as np
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from perilune.report.colors import GREY
from perilune.report.drawing import Plot, Scene, annotate, panels
from perilune.runs.result import plain

_HALF_WITH_MARGIN = 0.52  # half the scene's extent, and a little so that no curve touches the box
_MOST_POINTS_FOR_THICK_LINE = 3000  # a longer curve has many revolutions, which would run together


def plotly_json(scene: Scene) -> str:
    """The scene as the JSON of a Plotly figure, escaped for use inside an HTML script element."""
    longitude, latitude = np.meshgrid(
        np.linspace(0, 2 * np.pi, 25), np.linspace(-1, 1, 13) * np.pi / 2
    )
    sphere = np.stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ],
        -1,
    )
    traces = [
        {"type": "scatter3d", "mode": "lines", **_xyz(curve.points)}
        | {"name": html.escape(curve.name, quote=False)}  # Plotly reads tags in names
        | {"line": {"color": curve.color, "width": 2 * curve.weight}}
        for curve in scene.curves
    ]
    traces.append(
        {"type": "surface", "name": "Moon", **_xyz(sphere * scene.moon_radius + scene.moon_center)}
        | {"colorscale": [[0, GREY], [1, GREY]], "showscale": False, "showlegend": True}
    )
    # A cube of equal ranges keeps the proportions true, and leaves room to read the ticks.
    points = np.vstack([*(curve.points for curve in scene.curves), scene.moon_center])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    half = _HALF_WITH_MARGIN * (high - low).max() + scene.moon_radius
    axes = {
        f"{axis}axis": {
            "title": {"text": f"{axis} ({scene.unit})"},
            "range": [mid - half, mid + half],
        }
        for axis, mid in zip("xyz", (low + high) / 2, strict=True)
    }
    layout = {
        "scene": {"aspectmode": "cube", "camera": {"eye": {"x": 1.7, "y": -1.4, "z": 0.6}}, **axes},
        "margin": dict.fromkeys("lrtb", 0),
        "legend": {"x": 0, "y": 1},
        "showlegend": True,
    }
    return json.dumps(plain({"data": traces, "layout": layout})).replace("<", "\\u003c")


def projections(scene: Scene, name: str = "orbit", marks: dict[str, Any] | None = None) -> Plot:
    """The scene's xy, xz and yz projections, as a figure whose file is called `name`.

    `marks` gives positions (3,) by name. They are drawn in the xy and xz panels, if they are in view.
    """
    figure, axes = panels(1, 3, height=4.2)
    for panel, (i, j) in zip(axes, ((0, 1), (0, 2), (1, 2)), strict=True):
        for curve in scene.curves:
            width = curve.weight * (0.5 if len(curve.points) > _MOST_POINTS_FOR_THICK_LINE else 1.2)
            panel.plot(
                *curve.points[:, [i, j]].T, color=curve.color, linewidth=width, label=curve.name
            )
        center = scene.moon_center[i], scene.moon_center[j]
        panel.add_patch(Circle(center, scene.moon_radius, color=GREY, label="Moon", zorder=3))
        for text, position in (marks or {}).items() if i == 0 else ():
            if j == 2 and text in ("L4", "L5"):  # seen from the side, one hides the other
                continue
            panel.annotate(
                f"× {text}",
                (position[i], position[j]),
                (-3.5, -3),
                textcoords="offset points",
                fontsize=9,
            )
        panel.set_aspect("equal", adjustable="datalim")
        panel.xaxis.set_major_locator(MaxNLocator(4))
        annotate(panel, f"{'xyz'[i]} ({scene.unit})", f"{'xyz'[j]} ({scene.unit})")
        panel.legend().remove()
    handles, names = axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=6, fontsize=9, frameon=False)
    return Plot(name, scene.caption, figure)


def _xyz(points: Any) -> dict[str, Any]:
    """Points (..., 3) as Plotly's x, y and z arrays, rounded to keep the page small."""
    digits = 1 if np.nanmax(np.abs(points)) > 100 else 7
    return {axis: np.round(points[..., i], digits) for i, axis in enumerate("xyz")}
