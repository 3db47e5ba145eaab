"""Figures of the `orbit` and `family` commands, which find periodic orbits of the three-body problem."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from perilune.report.colors import BLACK, BLUE, GREEN, ORANGE, VERMILION
from perilune.report.drawing import Curve, Drawing, Plot, Scene, annotate, panels, points_of
from perilune.report.scene import projections
from perilune.runs.result import Columns, Result, rows_where

_FEW_DECADES_RATIO = 50  # a logarithmic axis that spans less than this is also ticked at 2 and 5
_LOG_SCALE_INDEX = 10.0  # stability indices that exceed this are drawn on a logarithmic axis


def draw_orbit(result: Result) -> Drawing:
    """The orbit in three projections, with its manifolds if they were computed."""
    curves = []
    if manifolds := result.columns.get("manifolds"):
        for kind, color in (("unstable", VERMILION), ("stable", GREEN)):
            arcs = rows_where(manifolds, manifolds["manifold"] == kind)
            curves.append(Curve(f"{kind.title()} manifold", points_of(arcs, group="arc"), color))
    curves.append(Curve("Orbit", points_of(result.columns["orbit"]), BLACK if curves else BLUE))
    scene, plot = _views(result, "orbit", curves)
    return Drawing([plot], scene)


def draw_family(result: Result) -> Drawing:
    """Some members in three projections, and the period and stability along the whole family."""
    members, paths = result.columns["members"], result.columns["paths"]
    stable = members["stable"][paths["member"]]
    curves = [
        Curve(name, points_of(rows_where(paths, wanted), group="member"), color)
        for name, wanted, color in (("Unstable", ~stable, BLUE), ("Stable", stable, ORANGE))
        if wanted.any()
    ]
    scene, plot = _views(result, "family", curves)
    return Drawing([plot, _trends(members)], scene, {"Orbits of the family": members})


def _views(result: Result, name: str, curves: list[Curve]) -> tuple[Scene, Plot]:
    """The 3D scene of the curves, and its projections with the Earth and the libration points marked."""
    settings: Any = result.settings
    caption = (
        f"The {result.summary['family']} {name}, in the barycentric rotating frame. "
        f"One length unit (LU) is {settings.length_unit_km:,.0f} km."
    )
    radius = settings.moon_radius_km / settings.length_unit_km
    scene = Scene(caption, "LU", curves, (1.0 - settings.mu, 0.0, 0.0), radius)
    points = result.columns["points"]
    marks = dict(zip(points["name"][1:], points_of(points)[1:], strict=True))
    return scene, projections(scene, name, marks)


def _trends(members: Columns) -> Plot:
    figure, axes = panels(1, 2, height=4.0)
    radius, stable = members["perilune_radius_km"], members["stable"]
    quantities = {"period_days": "Period (days)", "stability_index": "Stability index"}
    for panel, (key, text) in zip(axes, quantities.items(), strict=True):
        panel.plot(radius, members[key], ".-", color=BLUE, markersize=4, label="All orbits")
        panel.plot(
            radius,
            np.where(stable, members[key], np.nan),
            "o",
            color=ORANGE,
            label="Linearly stable",
        )
        panel.set_xscale("log")
        panel.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if radius.max() < _FEW_DECADES_RATIO * radius.min() else (1,))
        )
        panel.xaxis.set_major_formatter(ScalarFormatter())
        panel.xaxis.set_minor_formatter(NullFormatter())
        annotate(panel, "Perilune radius (km)", text)
    if members["stability_index"].max() > _LOG_SCALE_INDEX:
        axes[1].set_yscale("log")
    else:
        axes[1].ticklabel_format(axis="y", useOffset=False)
    caption = (
        "Period and stability index against perilune radius, with one point for each computed "
        "orbit. An index of 1 means that the orbit is linearly stable."
    )
    return Plot("trends", caption, figure)
