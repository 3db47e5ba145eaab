"""Figures of `screen` and `avoid`."""

from typing import Any

import numpy as np
from matplotlib.patches import Circle, Ellipse

from perilune.report.colors import BLACK, BLUE, ORANGE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, panels
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.common.figures.flight import draw as draw_flight

_LEAST_DRAWN = 1e-12


def draw_screening(result: Result) -> Drawing:
    if ranking := result.columns.get("ranking"):
        return Drawing([_ranking(ranking)], tables={"Ranking": ranking})
    if "plane" in result.columns:
        return Drawing([_encounter_plane(result.columns["plane"], result.summary["hard_body_m"])])
    settings: Any = result.settings
    history, near = result.columns["range"], result.columns["approaches"]
    figure, (panel,) = panels(height=4.2)
    shown = history["range_km"] > 1e-3  # a start at the Gateway would stretch the axis
    panel.semilogy(history["days"][shown], history["range_km"][shown], color=BLUE, label="Range")
    panel.plot(near["days"], near["miss_km"], "o", color=VERMILION, label="Close approaches")
    panel.axhline(settings.within_km, color=BLACK, linestyle="--", linewidth=1, label="Threshold")
    annotate(panel, f"Days after {result.summary['start_epoch']}", "Range (km)", loc="best")
    plot = Plot("range", f"The distance to {result.summary['object']}.", figure)
    return Drawing([plot], tables={"Close approaches": near})


def draw_avoidance(result: Result) -> Drawing:
    if "trials" not in result.columns:
        return Drawing()
    flight, plots = draw_flight(result), [_drift(result.columns["drift"])]
    shown = dict(flight.tables)
    if "options" in result.columns:
        plots.insert(0, _with_and_without(result))
        shown["Options, best first"] = result.columns["options"]
    return Drawing([*plots, *flight.plots], flight.scene, shown)


def _ranking(rows: Columns) -> Plot:
    figure, (panel,) = panels(height=4.2)
    chance, closest = rows["collision_probability"], np.maximum(rows["closest_km"], 1e-3)
    panel.loglog(closest, np.maximum(chance, _LEAST_DRAWN), "o", color=BLUE)
    for rank, x, y in list(zip(rows["rank"], closest, chance, strict=True))[:20]:
        if np.isfinite(x * y):
            place = x, max(y, _LEAST_DRAWN)
            panel.annotate(str(rank), place, (4, 3), textcoords="offset points", fontsize=8)
    annotate(panel, "Closest approach (km)", "Probability of collision")
    caption = (
        f"By rank. Probabilities under {_LEAST_DRAWN:g} are drawn there; unknown ones are not."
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
            label=None if number else "First trials",
        )
    annotate(panel, "Days after the maneuver", "Range (km)")
    return Plot(
        "drift", "How far the maneuver takes the spacecraft if no burn ever follows it.", figure
    )


def _with_and_without(result: Result) -> Plot:
    settings: Any = result.settings
    ranges = result.columns["range"]
    figure, (panel,) = panels(height=4.2)
    for path, name, color in (
        ("baseline", "Without the maneuver", ORANGE),
        ("maneuvered", "With it, as written", BLUE),
    ):
        rows = rows_where(ranges, (ranges["path"] == path) & (ranges["range_km"] > 1e-3))
        panel.semilogy(rows["days"], rows["range_km"], color=color, label=name)
    panel.axhline(settings.miss_km, color=BLACK, linestyle="--", linewidth=1, label="Miss distance")
    annotate(panel, f"Days after {result.summary['conjunction_epoch']}", "Range (km)", loc="best")
    return Plot("range", f"The distance to {result.summary['object']}.", figure)


def _encounter_plane(plane: Columns, radius_m: float) -> Plot:
    (narrow, wide), (narrow_sigma, wide_sigma) = plane["miss_m"], plane["sigma_m"]
    figure, (panel,) = panels(height=4.2)
    for sigmas, style in ((1, "-"), (2, "--"), (3, ":")):
        size = 2 * sigmas * wide_sigma, 2 * sigmas * narrow_sigma
        panel.add_patch(
            Ellipse(
                (wide, narrow), *size, fill=False, color=SKY, ls=style, lw=1.5, label=f"{sigmas}σ"
            )
        )
    panel.plot(wide, narrow, "+", color=BLUE, markersize=10, label="Second object")
    panel.add_patch(Circle((0, 0), radius_m, color=VERMILION))
    panel.plot(0, 0, ".", color=VERMILION, label="First object and hard body")
    annotate(
        panel, "Along the widest uncertainty (m)", "Along the narrowest (m)", bbox_to_anchor=(1, 1)
    )
    return Plot(
        "plane", "The plane across the relative velocity. The axes have different scales.", figure
    )
