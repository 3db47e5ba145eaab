"""Figures of `deploy directions`.

The command compares the directions in which a host spacecraft can release a cubesat. The most-stretching
direction is the direction of Δv that gives the largest separation from the host after a given time, called
the horizon. The most-restoring direction gives the smallest. A recontact is a return of the cubesat into
the keep-out sphere around the host.
"""

from typing import Any

import numpy as np
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from perilune.environment.constants import MOON_RADIUS_KM
from perilune.report.colors import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grouped_lines, panels, points_of
from perilune.runs.result import Columns, Result, rows_where

_VNB = (("v", "V", BLUE), ("n", "N", ORANGE), ("b", "B", GREEN))
_ROWS_PER_ARROW = 15  # The rows are 1° of eccentric anomaly apart, and more arrows would overlap.


def draw_directions(result: Result) -> Drawing:
    """The most-stretching direction by horizon and location, and the outcomes of all directions."""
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
    annotate(
        panel, "Horizon (revolutions)", "Component of the unit direction", bbox_to_anchor=(1, 1)
    )
    caption = (
        "The most-stretching direction in the rotating-frame VNB axes, against its horizon, which is the "
        "time after release at which it maximises the separation from the host."
    )
    by_horizon = Plot("by-horizon", caption, figure)
    # A run that an earlier version of Perilune saved has no table `on_orbit`.
    arrows = [_on_orbit(columns["on_orbit"])] if "on_orbit" in columns else []
    return Drawing(
        [
            by_horizon,
            _by_location(columns["by_location"]),
            *arrows,
            _envelope(columns["ranges"], period),
            _histograms(columns, period),
        ]
    )


def _by_location(rows: Columns) -> Plot:
    """The most-stretching direction against the point of release, in three measures of that point."""
    figure, axes = panels(2, 3)
    # The rows are symmetric about perilune, so the first and last times add up to one period.
    period_h = rows["hours"].max() + rows["hours"].min()
    abscissas = (
        ("ta_deg", "True anomaly (deg)", 360),
        ("ea_deg", "Eccentric anomaly (deg)", 360),
        ("hours", "Hours past perilune", period_h),
    )
    angles = (("yaw_deg", "Yaw", BLUE), ("pitch_deg", "Pitch", ORANGE))
    for index, panel in enumerate(axes):
        key, axis, cycle = abscissas[index % 3]
        curves = angles if index < 3 else _VNB
        for horizon, style in zip(np.unique(rows["horizon_revs"]), ("-", ":"), strict=False):
            selected = rows_where(rows, rows["horizon_revs"] == horizon)
            x = (selected[key] + cycle / 2) % cycle - cycle / 2
            for column, name, color in curves:
                label = None if index % 3 else f"{name}, {horizon:g} rev"
                panel.plot(
                    np.sort(x), selected[column][np.argsort(x)], style, color=color, label=label
                )
        annotate(
            panel,
            axis,
            "Angle (deg)" if index < 3 else "Component of the unit direction",
            loc="lower center",
            ncols=2,
            fontsize=7,
        )
    return Plot(
        "by-location",
        "The most-stretching direction against the point of release, with perilune in the middle. Above "
        "are its yaw and pitch, and below are its components in the rotating-frame VNB axes.",
        figure,
    )


def _on_orbit(rows: Columns) -> Plot:
    """The orbit in three projections, with arrows for the velocity and the most-stretching directions."""
    horizons = np.unique(rows["horizon_revs"])
    tables = [rows_where(rows, rows["horizon_revs"] == horizon) for horizon in horizons]
    points = points_of(tables[0], "_km")
    arrows = [("velocity", tables[0], "Velocity", BLUE)] + [
        ("stretching", selected, f"Most stretching, {horizon:g} revolutions", color)
        for horizon, selected, color in zip(horizons, tables, (GREEN, PURPLE), strict=False)
    ]
    length_km = 0.1 * np.ptp(points, axis=0).max()
    every = slice(None, None, _ROWS_PER_ARROW)
    figure, axes = panels(1, 3, height=6.0)
    for panel, (i, j) in zip(axes, ((0, 1), (0, 2), (1, 2)), strict=True):
        panel.plot(*np.vstack([points, points[:1]])[:, [i, j]].T, color=BLACK, lw=1)
        panel.add_patch(Circle((0, 0), MOON_RADIUS_KM, color=GREY))
        for key, selected, name, color in arrows:
            tails = points_of(selected, "_km")[every][:, [i, j]]
            shafts = length_km * np.array([selected[f"{key}_{'xyz'[k]}"][every] for k in (i, j)])
            style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1.0}
            panel.quiver(*tails.T, *shafts, color=color, width=0.006, label=name, **style)
            panel.update_datalim(tails + shafts.T)
        panel.set_aspect("equal", adjustable="datalim")
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.set(xlabel=f"{'xyz'[i]} (km)", ylabel=f"{'xyz'[j]} (km)")
    handles, names = axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=3, fontsize=9, frameon=False)
    caption = "The most-stretching directions and the velocity, in the Moon-centred rotating frame."
    return Plot("on-orbit", caption, figure)


def _envelope(ranges: Columns, period_days: float) -> Plot:
    """The range to the host against time for all directions, with one panel for each horizon."""
    rows = {**ranges, "revs": ranges["days"] / period_days}
    horizons = np.unique(rows["horizon_revs"][rows["kind"] != "any"])
    figure, axes = panels(2, 2)
    for panel, horizon in zip(axes, horizons, strict=True):
        for kind, name, color, width in (
            ("any", "All directions", "#BBBBBB", 0.4),
            ("stretching", "Most stretching", VERMILION, 1.5),
            ("restoring", "Most restoring", BLUE, 1.5),
        ):
            selected = rows_where(
                rows, (rows["kind"] == kind) & ((rows["horizon_revs"] == horizon) | (kind == "any"))
            )
            grouped_lines(
                panel, selected, "case", "revs", "range_km", color=color, lw=width, label=name
            )
        panel.axvline(horizon, color=BLACK, ls="--", lw=1)
        panel.set(yscale="log", ylim=(1, None))
        annotate(
            panel,
            "Revolutions after release",
            "Range to the host (km)",
            f"Horizon of {horizon:g} rev",
            loc="lower right",
        )
    caption = (
        "The range to the host after releases in all directions. The most-stretching and most-restoring "
        "directions bound it at their horizon (dashed), but need not at other times."
    )
    return Plot("envelope", caption, figure)


def _histograms(columns: Any, period_days: float) -> Plot:
    """Histograms of the times to recontact and to depart, and the time to recontact by true anomaly."""
    figure, (contact, departure, nearby) = panels(1, 3)
    outcomes = columns["directions"]
    by_location = columns["recontact_by_location"]
    for panel, key, name in (
        (contact, "recontact_days", "recontact"),
        (departure, "days_to_depart", "depart"),
    ):
        revs = outcomes[key][np.isfinite(outcomes[key])] / period_days
        panel.hist(revs, np.arange(0, revs.max(initial=1) + 0.5, 0.25).tolist(), color=SKY)
        annotate(panel, f"Revolutions to {name}", "Number of directions")
    for key, name, color in (("mean_revs", "Mean", BLUE), ("median_revs", "Median", ORANGE)):
        nearby.plot(by_location["ta_deg"], by_location[key], "o", ms=4, color=color, label=name)
    annotate(nearby, "True anomaly of release (deg)", "Revolutions to recontact")
    return Plot(
        "histograms",
        "Left and centre, the times to recontact and to departure of the releases in all directions. "
        "Right, the mean and median time to recontact for releases at nearby true anomalies.",
        figure,
    )
