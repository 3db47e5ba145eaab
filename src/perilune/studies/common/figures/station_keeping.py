"""Figures of a station-keeping Monte Carlo simulation.

They are drawn from the result of `maintain` or `rephase`. Its table `trials` has a row for each trial,
and `revolutions` has one for each revolution of each trial. A lost trial is one that hit a body or left
the orbit, and the baseline is the reference trajectory.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from perilune.arrays import Floats
from perilune.report.colors import BLACK, BLUE, GREEN, ORANGE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, panels
from perilune.report.scene import projections
from perilune.runs.result import Result, rows_where
from perilune.studies.common.figures.trajectory import path_scene

_MOST_DRAWN = 300  # more trials than this only blur a figure; the statistics always use them all
_CROWDED_LINES = 10  # more lines than this are drawn translucent
_CROWDED_DOTS = 1000  # more dots than this are drawn small and translucent


def draw(result: Result) -> Drawing:
    scene = path_scene(result.columns["path"], "Trial 0")
    trials = result.columns["trials"]
    cost = histogram(
        "cost",
        trials["total_dv_m_s"],
        result.summary["total_dv_m_s"],
        axis="Total station-keeping Δv (m/s)",
        caption="The total station-keeping Δv of each trial. A lost trial counts until its loss.",
    )
    shown = {"Lost trials": rows_where(trials, trials["lost"])}
    if eclipses := result.columns.get("eclipses"):
        shown["Eclipses by the Earth"] = {
            k: v for k, v in eclipses.items() if not k.endswith("tdb_s")
        }
    if starts := result.columns.get("starts"):
        shown["Start revolutions, by their clearance from the Earth's penumbra"] = starts
    tracked = [_navigation(result)] if "nav_nees" in result.columns["revolutions"] else []
    return Drawing([history(result), cost, *tracked, projections(scene)], scene, shown)


def _navigation(result: Result) -> Plot:
    """The true navigation errors at the burns, beside the uncertainty that the filter reports."""
    rows = {
        key: v.reshape(result.summary["trials"], -1)
        for key, v in result.columns["revolutions"].items()
    }
    revolution = rows["revolution"][0]
    figure, axes = panels(1, 2)
    for panel, key, text in zip(
        axes,
        ("position_{}_km", "velocity_{}_cm_s"),
        ("Position error (km)", "Velocity error (cm/s)"),
        strict=True,
    ):
        _dots(panel, revolution, rows["nav_" + key.format("error")], BLUE, "True error")
        sigmas = (each[np.isfinite(each)] for each in rows["nav_" + key.format("sigma")].T)
        typical = [np.median(each) if each.size else np.nan for each in sigmas]
        panel.semilogy(revolution, typical, color=BLACK, lw=1, label="Filter's 1σ, median")
        annotate(panel, "Revolution", text, ncols=2)
    caption = (
        "The true navigation error of each trial at its station-keeping burns, and the median over "
        "the trials of the filter's 1σ (the root sum square of three axes)."
    )
    return Plot("navigation", caption, figure)


def history(result: Result) -> Plot:
    """The burns, the cumulative Δv and the perilune errors of each trial, by revolution.

    The four panels are those of Figure 2 of Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris
    Avoidance and Phase Change Maneuvers in Near Rectilinear Halo Orbits".
    """
    count, lost = result.summary["trials"], result.columns["trials"]["lost"]
    by_trial = {
        key: values.reshape(count, -1) for key, values in result.columns["revolutions"].items()
    }
    revolution = by_trial["revolution"][0]
    figure, (burns, total, delay, position) = panels(2, 2)

    sizes = np.where(by_trial["burn_m_s"] > 0.0, by_trial["burn_m_s"], np.nan)
    _dots(burns, revolution, sizes, BLUE, "Burns")
    burns.set_ylim(bottom=0.0)
    annotate(burns, "Revolution", "Δv (m/s)", "(a) Station-keeping burns")

    reached = np.isfinite(by_trial["burn_tdb_s"])
    cumulative = by_trial["cumulative_dv_m_s"]
    trial_lines(total, revolution, np.where(reached, cumulative, np.nan), lost)
    total.plot(revolution, cumulative.mean(axis=0), color=BLACK, label="Mean")
    for level, name in ((5, "5th and 95th percentiles"), (95, None)):
        total.plot(
            revolution,
            np.percentile(cumulative, level, axis=0),
            "--",
            color=BLACK,
            lw=1,
            label=name,
        )
    annotate(total, "Revolution", "Δv (m/s)", "(b) Cumulative Δv")

    trial_lines(delay, revolution, by_trial["perilune_delay_h"], lost)
    if plan := result.columns.get("plan"):
        delay.plot(plan["revolution"], plan["shift_h"], color=BLACK, label="Planned")
    delay.margins(y=0.15)
    annotate(delay, "Revolution", "Delay (h)", "(c) Perilune time minus the baseline's", ncols=3)

    for axis, color in (("z", GREEN), ("y", ORANGE), ("x", BLUE)):
        _dots(position, revolution, by_trial[f"d{axis}_km"], color, f"J2000 {axis}")
    position.margins(y=0.15)
    annotate(
        position, "Revolution", "Offset (km)", "(d) Perilune position minus the baseline's", ncols=3
    )
    drawn = (
        f" Only the first {_MOST_DRAWN} trials are drawn, and the lines of all lost trials."
        if count > _MOST_DRAWN
        else ""
    )
    caption = f"The station-keeping Δv and the perilune errors of {count} trials, by revolution."
    return Plot("history", caption + drawn, figure)


def histogram(
    name: str, values: Floats, statistics: dict[str, Any], axis: str, caption: str
) -> Plot:
    """A histogram of the trials' values, marked with the mean and the percentiles in `statistics`."""
    figure, (panel,) = panels(height=3.2)
    panel.hist(values, bins=max(5, min(40, round(len(values) ** 0.6))), color=SKY, label="Trials")
    if None not in statistics["mean_ci95"]:
        low, high = statistics["mean_ci95"]
        text = f"95% confidence interval of the mean: {low:.3f} to {high:.3f}"
        panel.axvspan(low, high, color=ORANGE, alpha=0.5, label=text)
    panel.axvline(statistics["mean"], color=BLACK, label=f"Mean: {statistics['mean']:.3f}")
    for key, style in (("p05", ":"), ("p95", "--")):
        text = f"{int(key[1:])}th percentile: {statistics[key]:.3f}"
        panel.axvline(statistics[key], color=BLACK, linestyle=style, linewidth=1, label=text)
    annotate(panel, axis, "Trials", bbox_to_anchor=(1.0, 1.0))
    return Plot(name, caption, figure)


def trial_lines(panel: Axes, x: Floats, values: Floats, lost: Any) -> None:
    """Draw a line for each row of `values`, (trials, len(x)), with lost trials in their own colour."""
    kept = values[:_MOST_DRAWN][~lost[:_MOST_DRAWN]]
    for rows, color, name in ((kept, SKY, "Trials"), (values[lost], VERMILION, "Lost trials")):
        if len(rows):
            lines = [np.column_stack([x, row]) for row in rows]
            alpha = 0.5 if len(rows) > _CROWDED_LINES else 1.0
            panel.add_collection(
                LineCollection(lines, colors=color, lw=0.6, alpha=alpha, label=name)
            )
    panel.autoscale_view()


def _dots(panel: Axes, x: Floats, values: Floats, color: str, name: str) -> None:
    """Draw a dot for each of the `values`, (trials, len(x)), of the first `_MOST_DRAWN` trials."""
    drawn = values[:_MOST_DRAWN]
    size, alpha = (2.5, 0.5) if drawn.size > _CROWDED_DOTS else (6.0, 1.0)
    panel.plot(
        np.tile(x, len(drawn)), drawn.ravel(), ".", ms=size, alpha=alpha, color=color, label=name
    )
