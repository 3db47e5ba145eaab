"""Figures of `track` and `fit`."""

from itertools import cycle

import numpy as np

from perilune.report.colors import PALETTE
from perilune.report.drawing import Drawing, Plot, annotate, panels
from perilune.runs.result import Columns, Result, rows_where


def draw_track(result: Result) -> Drawing:
    rows = result.columns["measurements"]
    figure, (panel,) = panels()
    for station, color in zip(np.unique(rows["station"]), cycle(PALETTE)):
        mine = rows_where(rows, rows["station"] == station)
        panel.plot(
            mine["days"], mine["elevation_deg"], ".", markersize=3, color=color, label=station
        )
    panel.set_ylim(0, 100)
    annotate(panel, "Days", "Elevation (deg)", ncols=6)
    passes = Plot("passes", "Every measurement, by its station.", figure)
    return Drawing([_uncertainty(result.columns["uncertainty"]), passes])


def draw_fit(result: Result) -> Drawing:
    rows = result.columns["residuals"]
    kinds = list(dict.fromkeys(rows["kind"]))
    figure, axes = panels(len(kinds), height=2.8)
    for panel, kind in zip(axes, kinds, strict=True):
        these = rows_where(rows, rows["kind"] == kind)
        edge = 1.05 * max(
            5.0 * these["sigma"].max(),
            np.abs(these["residual"][~these["rejected"]]).max(initial=0.0),
        )
        for station, color in zip(np.unique(rows["station"]), cycle(PALETTE)):
            mine = rows_where(these, (these["station"] == station) & ~these["rejected"])
            if len(mine["days"]):
                panel.plot(
                    mine["days"], mine["residual"], ".", markersize=3, color=color, label=station
                )
        if (wild := these["rejected"]).any():
            panel.plot(
                these["days"][wild],
                np.clip(these["residual"][wild], -edge, edge),
                "kx",
                label="Rejected",
            )
        panel.set_ylim(-1.1 * edge, 1.5 * edge)
        annotate(
            panel, "Days", f"{kind.replace('_', ' ').capitalize()} ({these['unit'][0]})", ncols=6
        )
    caption = (
        "Observed less computed. A rejected point that lies beyond the panel is drawn at its edge."
    )
    return Drawing(
        [Plot("residuals", caption, figure), _uncertainty(result.columns["uncertainty"])]
    )


def _uncertainty(rows: Columns) -> Plot:
    figure, axes = panels(1, 2)
    for panel, key, text in zip(
        axes,
        ("position_sigma_km", "velocity_sigma_cm_s"),
        ("Position, 1σ (km)", "Velocity, 1σ (cm/s)"),
        strict=True,
    ):
        for (which, label), color in zip(
            (("filtered", "From the data so far"), ("smoothed", "From all the data")),
            PALETTE,
            strict=False,
        ):
            panel.semilogy(rows["days"], rows[f"{which}_{key}"], color=color, label=label)
        annotate(panel, "Days", text, loc="upper right")
    return Plot("uncertainty", "The root sum of squares of the three axes.", figure)
