"""Figures of `deploy directions`."""

from typing import Any

import numpy as np

from perilune.report.colors import BLACK, BLUE, GREEN, ORANGE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grouped_lines, panels
from perilune.runs.result import Columns, Result, rows_where

_VNB = (("v", "V", BLUE), ("n", "N", ORANGE), ("b", "B", GREEN))


def draw_directions(result: Result) -> Drawing:
    columns, period = result.columns, result.summary["period_days"]
    figure, (panel,) = panels()
    for key, name, color in _VNB:
        panel.plot(
            columns["by_horizon"]["horizon_revs"],
            columns["by_horizon"][key],
            ".",
            ms=3,
            color=color,
            label=name,
        )
    annotate(panel, "Horizon (revolutions)", "Component", bbox_to_anchor=(1, 1))
    by_horizon = Plot("by-horizon", "The most-stretching direction against its horizon.", figure)
    return Drawing(
        [
            by_horizon,
            _by_location(columns["by_location"]),
            _envelope(columns["ranges"], period),
            _histograms(columns, period),
        ]
    )


def _by_location(rows: Columns) -> Plot:
    figure, axes = panels(2, 3)
    turn = rows["hours"].max() + rows["hours"].min()
    places = (
        ("ta_deg", "True anomaly (deg)", 360),
        ("ea_deg", "Eccentric anomaly (deg)", 360),
        ("hours", "Hours past perilune", turn),
    )
    angles = (("yaw_deg", "Yaw", BLUE), ("pitch_deg", "Pitch", ORANGE))
    for index, panel in enumerate(axes):
        (key, axis, whole), parts = places[index % 3], angles if index < 3 else _VNB
        for horizon, style in zip(np.unique(rows["horizon_revs"]), ("-", ":"), strict=False):
            mine = rows_where(rows, rows["horizon_revs"] == horizon)
            x = (mine[key] + whole / 2) % whole - whole / 2
            for column, name, color in parts:
                label = None if index % 3 else f"{name}, {horizon:g} rev"
                panel.plot(np.sort(x), mine[column][np.argsort(x)], style, color=color, label=label)
        annotate(
            panel,
            axis,
            "Angle (deg)" if index < 3 else "Component",
            loc="lower center",
            ncols=2,
            fontsize=7,
        )
    return Plot(
        "by-location",
        "The most-stretching direction round the orbit, with perilune in the middle.",
        figure,
    )


def _envelope(ranges: Columns, period_days: float) -> Plot:
    rows = {**ranges, "revs": ranges["days"] / period_days}
    horizons = np.unique(rows["horizon_revs"][rows["kind"] != "any"])
    figure, axes = panels(2, 2)
    for panel, horizon in zip(axes, horizons, strict=True):
        for kind, name, color, width in (
            ("any", "All directions", "#BBBBBB", 0.4),
            ("stretching", "Most stretching", VERMILION, 1.5),
            ("restoring", "Most restoring", BLUE, 1.5),
        ):
            mine = rows_where(
                rows, (rows["kind"] == kind) & ((rows["horizon_revs"] == horizon) | (kind == "any"))
            )
            grouped_lines(
                panel, mine, "case", "revs", "range_km", color=color, lw=width, label=name
            )
        panel.axvline(horizon, color=BLACK, ls="--", lw=1)
        panel.set(yscale="log", ylim=(1, None))
        annotate(
            panel,
            "Revolutions after release",
            "Range (km)",
            f"Horizon {horizon:g}",
            loc="lower right",
        )
    return Plot(
        "envelope", "The two directions bound all others at their horizon, and only there.", figure
    )


def _histograms(columns: Any, period_days: float) -> Plot:
    figure, (contact, departure, nearby) = panels(1, 3)
    outcomes, around = columns["directions"], columns["recontact_by_location"]
    for panel, key, name in (
        (contact, "recontact_days", "recontact"),
        (departure, "days_to_depart", "depart"),
    ):
        revs = outcomes[key][np.isfinite(outcomes[key])] / period_days
        panel.hist(revs, np.arange(0, revs.max(initial=1) + 0.5, 0.25).tolist(), color=SKY)
        annotate(panel, f"Revolutions to {name}", "Directions")
    for key, name, color in (("mean_revs", "Mean", BLUE), ("median_revs", "Median", ORANGE)):
        nearby.plot(around["ta_deg"], around[key], "o", ms=4, color=color, label=name)
    annotate(nearby, "True anomaly (deg)", "Revolutions to recontact")
    return Plot(
        "histograms",
        "When the directions recontact and depart, and recontact at nearby anomalies.",
        figure,
    )
