"""Figures of the `track` command, which simulates tracking, and of `fit`, which determines an orbit."""

from itertools import cycle

import numpy as np

from perilune.report.colors import PALETTE
from perilune.report.drawing import Drawing, Plot, annotate, panels
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.navigation.labels import KIND_NAMES

_TIME_LABEL = "Elapsed time (days)"
_LEAST_SIGMAS_SHOWN = 5.0  # A panel of residuals reaches past the threshold for outliers.


def draw_track(result: Result) -> Drawing:
    rows = result.columns["measurements"]
    figure, (panel,) = panels()
    for station, color in zip(np.unique(rows["station"]), cycle(PALETTE)):
        tracked = rows_where(rows, rows["station"] == station)
        panel.plot(
            tracked["days"], tracked["elevation_deg"], ".", markersize=3, color=color, label=station
        )
    panel.set_ylim(0, 100)
    annotate(panel, _TIME_LABEL, "Elevation (deg)", ncols=6)
    caption = "The spacecraft's elevation at each measurement, coloured by the tracking station."
    return Drawing([_uncertainty(result.columns["uncertainty"]), Plot("passes", caption, figure)])


def draw_fit(result: Result) -> Drawing:
    return Drawing(
        [_residuals(result.columns["residuals"]), _uncertainty(result.columns["uncertainty"])]
    )


def _residuals(rows: Columns) -> Plot:
    kinds = list(dict.fromkeys(rows["kind"]))
    figure, axes = panels(len(kinds), height=2.8)
    for panel, kind in zip(axes, kinds, strict=True):
        these = rows_where(rows, rows["kind"] == kind)
        outliers = these["rejected"]
        edge = 1.05 * max(
            _LEAST_SIGMAS_SHOWN * these["sigma"].max(),
            np.abs(these["residual"][~outliers]).max(initial=0.0),
        )
        for station, color in zip(np.unique(rows["station"]), cycle(PALETTE)):
            kept = rows_where(these, (these["station"] == station) & ~outliers)
            if len(kept["days"]):
                panel.plot(
                    kept["days"], kept["residual"], ".", markersize=3, color=color, label=station
                )
        if outliers.any():
            clipped = np.clip(these["residual"][outliers], -edge, edge)
            panel.plot(these["days"][outliers], clipped, "kx", label="Rejected outlier")
        panel.set_ylim(-1.1 * edge, 1.5 * edge)  # The legend needs the room at the top.
        quantity = f"{KIND_NAMES[kind].capitalize()}\nresidual ({these['unit'][0]})"
        annotate(panel, _TIME_LABEL, quantity, ncols=6)
    caption = (
        "Postfit residuals, observed minus computed. An outlier that lies beyond a panel is drawn at "
        "its edge."
    )
    return Plot("residuals", caption, figure)


def _uncertainty(rows: Columns) -> Plot:
    quantities = {
        "position_sigma_km": "Position 1σ (km)",
        "velocity_sigma_cm_s": "Velocity 1σ (cm/s)",
    }
    estimates = {"filtered": "Filtered (earlier data only)", "smoothed": "Smoothed (all the data)"}
    figure, axes = panels(1, 2)
    for panel, (key, quantity) in zip(axes, quantities.items(), strict=True):
        for (estimate, label), color in zip(estimates.items(), PALETTE, strict=False):
            panel.semilogy(rows["days"], rows[f"{estimate}_{key}"], color=color, label=label)
        annotate(panel, _TIME_LABEL, quantity, loc="upper right")
    caption = (
        "The 1σ uncertainty of position and velocity, as the root sum square of the three axes."
    )
    return Plot("uncertainty", caption, figure)
