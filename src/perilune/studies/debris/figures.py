"""Figures of `screen` and `avoid`."""

from typing import Any

import numpy as np
from matplotlib.patches import Circle, Ellipse

from perilune.report.colors import BLACK, BLUE, ORANGE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, panels
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.common.figures.station_keeping import draw as draw_station_keeping

# Logarithmic axes stop at these values, so that a zero does not stretch them.
_MIN_PROBABILITY = 1e-12
_MIN_RANGE_KM = 1e-3
_MAX_NUMBERED_POINTS = 20  # More numbers than this would overlap.


def draw_screening(result: Result) -> Drawing:
    """The figure of a screening: a ranking, a message's encounter plane, or one object's range."""
    if ranking := result.columns.get("ranking"):
        return Drawing([_ranking(ranking)], tables={"Ranking": ranking})
    if "plane" in result.columns:
        return Drawing([_encounter_plane(result.columns["plane"], result.summary["hard_body_m"])])
    settings: Any = result.settings
    history, approaches = result.columns["range"], result.columns["approaches"]
    figure, (panel,) = panels(height=4.2)
    shown = history["range_km"] > _MIN_RANGE_KM
    panel.semilogy(history["days"][shown], history["range_km"][shown], color=BLUE, label="Range")
    panel.plot(
        approaches["days"], approaches["miss_km"], "o", color=VERMILION, label="Close approaches"
    )
    panel.axhline(
        settings.within_km, color=BLACK, linestyle="--", linewidth=1, label="Screening distance"
    )
    annotate(panel, f"Days after {result.summary['start_epoch']}", "Range (km)", loc="best")
    caption = f"Range from the spacecraft to the secondary object, {result.summary['object']}."
    return Drawing([Plot("range", caption, figure)], tables={"Close approaches": approaches})


def draw_avoidance(result: Result) -> Drawing:
    """The range, drift and station-keeping figures of `avoid`, or none if no maneuver was simulated."""
    if "trials" not in result.columns:
        return Drawing()
    station_keeping = draw_station_keeping(result)
    plots = [_drift(result.columns["drift"])]
    tables = dict(station_keeping.tables)
    if "options" in result.columns:
        plots.insert(0, _with_and_without(result))
        tables["Maneuver options, best first"] = result.columns["options"]
    return Drawing([*plots, *station_keeping.plots], station_keeping.scene, tables)


def _ranking(rows: Columns) -> Plot:
    figure, (panel,) = panels(height=4.2)
    miss_km = np.maximum(rows["closest_km"], _MIN_RANGE_KM)
    probability = np.maximum(rows["collision_probability"], _MIN_PROBABILITY)
    panel.loglog(miss_km, probability, "o", color=BLUE)
    points = list(zip(rows["rank"], miss_km, probability, strict=True))
    for rank, x, y in points[:_MAX_NUMBERED_POINTS]:
        if np.isfinite(x * y):
            panel.annotate(str(rank), (x, y), (4, 3), textcoords="offset points", fontsize=8)
    annotate(panel, "Miss distance (km)", "Probability of collision")
    caption = (
        "Probability of collision and miss distance of each object or message, numbered by rank. "
        f"A probability under {_MIN_PROBABILITY:g} is drawn at that value, and an unknown one is left out."
    )
    return Plot("ranking", caption, figure)


def _drift(drift: Columns) -> Plot:
    figure, (panel,) = panels()
    for number, trial in enumerate(np.unique(drift["trial"])):
        rows = rows_where(drift, drift["trial"] == trial)
        panel.plot(
            rows["days"],
            rows["range_km"],
            color=BLUE,
            lw=0.8,
            label=None if number else "One line per trial",
        )
    annotate(panel, "Days after the maneuver", "Drift (km)")
    caption = (
        "Distance between the trajectories with and without the avoidance maneuver, if no "
        "station-keeping burn follows it, in the first few trials."
    )
    return Plot("drift", caption, figure)


def _with_and_without(result: Result) -> Plot:
    settings: Any = result.settings
    ranges = result.columns["range"]
    figure, (panel,) = panels(height=4.2)
    for path, name, color in (
        ("baseline", "Without the maneuver", ORANGE),
        ("maneuvered", "With the maneuver", BLUE),
    ):
        rows = rows_where(ranges, (ranges["path"] == path) & (ranges["range_km"] > _MIN_RANGE_KM))
        panel.semilogy(rows["days"], rows["range_km"], color=color, label=name)
    panel.axhline(
        settings.miss_km, color=BLACK, linestyle="--", linewidth=1, label="Required miss distance"
    )
    annotate(
        panel, f"Days after TCA, {result.summary['conjunction_epoch']}", "Range (km)", loc="best"
    )
    caption = (
        f"Range from the spacecraft to the secondary object, {result.summary['object']}, around the time "
        "of closest approach (TCA). Both curves are nominal, without errors or recovery burns."
    )
    return Plot("range", caption, figure)


def _encounter_plane(plane: Columns, radius_m: float) -> Plot:
    minor_miss, major_miss = plane["miss_m"]
    minor_sigma, major_sigma = plane["sigma_m"]
    figure, (panel,) = panels(height=4.2)
    for sigmas, style in ((1, "-"), (2, "--"), (3, ":")):
        size = 2 * sigmas * major_sigma, 2 * sigmas * minor_sigma
        panel.add_patch(
            Ellipse(
                (major_miss, minor_miss),
                *size,
                fill=False,
                color=SKY,
                ls=style,
                lw=1.5,
                label=f"{sigmas}σ",
            )
        )
    panel.plot(major_miss, minor_miss, "+", color=BLUE, markersize=10, label="Secondary")
    panel.add_patch(Circle((0, 0), radius_m, color=VERMILION))
    panel.plot(0, 0, ".", color=VERMILION, label="Primary, with the hard-body radius")
    annotate(
        panel,
        "Major axis of the covariance (m)",
        "Minor axis of the covariance (m)",
        bbox_to_anchor=(1, 1),
    )
    caption = (
        "The encounter plane, normal to the relative velocity, with the combined covariance drawn "
        "around the secondary. The axes have different scales."
    )
    return Plot("plane", caption, figure)
