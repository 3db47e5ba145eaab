"""Figures of the `transfer` commands.

The "target" in them is the orbit or the spacecraft that the transfer joins or leaves. An opportunity is
one part of the window of epochs that was searched.
"""

import numpy as np
from matplotlib.patches import Circle

from perilune.arrays import Floats
from perilune.environment.constants import EARTH_RADIUS_KM, MOON_RADIUS_KM
from perilune.report.colors import BLACK, BLUE, GREY, PALETTE, SKY, VERMILION
from perilune.report.drawing import Curve, Drawing, Plot, Scene, annotate, panels, points_of
from perilune.report.scene import projections
from perilune.runs.result import Columns, Result, rows_where

_CLOSE_UP_RADIUS_KM = 100_000.0  # holds an NRHO
_CLOSE_UP_MARGIN = 1.2  # a larger target orbit is shown out to this multiple of its greatest radius
_MIN_PLOTTED_RANGE_KM = 1e-2  # a range of zero has no position on a logarithmic axis


def draw(result: Result) -> Drawing:
    columns = result.columns
    path, target = (points_of(columns[name], "_km") for name in ("path", "target"))
    caption = (
        "The transfer, in the Moon-centred Earth-Moon rotating frame. The Earth lies towards −x."
    )
    whole = _scene(result.study, caption, path, target)
    radius_km = max(_CLOSE_UP_RADIUS_KM, _CLOSE_UP_MARGIN * np.linalg.norm(target, axis=1).max())
    near = np.where(np.linalg.norm(path, axis=1, keepdims=True) < radius_km, path, np.nan)
    close_up = _scene(
        result.study,
        "The transfer near the Moon and its burns, in the Moon-centred Earth-Moon rotating frame.",
        near,
        target,
    )
    burn_positions = points_of(columns["burns"], "_km")
    inside = np.linalg.norm(burn_positions, axis=1) < radius_km
    marks = dict(zip(columns["burns"]["name"][inside], burn_positions[inside], strict=True))
    plots = [_costs(result), projections(close_up, "transfer", marks)]
    plots.append(
        _ranges(columns["ranges"]) if "ranges" in columns else _inertial(columns["inertial_path"])
    )
    shown = {
        heading: {k: v for k, v in columns[name].items() if not k.endswith(("tdb_s", "opens_days"))}
        for heading, name in (
            ("Cheapest transfer of each opportunity", "opportunities"),
            ("Cost against flight time", "flight_times"),
            ("Eclipses", "eclipses"),
        )
    }
    return Drawing(plots, whole, shown)


def _scene(study: str, caption: str, path: Floats, target: Floats) -> Scene:
    orbit_name = "Departure orbit" if study == "transfer home" else "Target"
    curves = [Curve(orbit_name, target, GREY, 0.7), Curve("Transfer", path, BLUE, 1.5)]
    return Scene(caption, "km", curves, (0, 0, 0), MOON_RADIUS_KM)


def _costs(result: Result) -> Plot:
    """The least Δv against the epoch in the window, and against the flight time."""
    figure, (window, by_time) = panels(1, 2)
    rows, times = result.columns["opportunities"], result.columns["flight_times"]
    found, summary = rows_where(rows, rows["found"]), result.summary
    for edge in rows["opens_days"]:
        window.axvline(edge, color=GREY, linewidth=0.6, linestyle=":")
    window.plot(
        found["days_into_window"], found["total_dv_m_s"], "o", color=BLUE, label="Cheapest found"
    )
    by_time.plot(
        times["flight_days"], times["total_dv_m_s"], "o-", color=BLUE, label="Cheapest found"
    )
    if len(found["found"]):
        best = found["days_into_window"][np.argmin(found["total_dv_m_s"])]
        for panel, x in ((window, best), (by_time, summary["flight_days"])):
            panel.plot(x, summary["total_dv_m_s"], "*", ms=14, color=VERMILION, label="Chosen")
    event = "Arrival" if result.study == "transfer out" else "Departure"
    annotate(window, f"{event}, days after {rows['opens'][0]}", "Total Δv (m/s)", loc="best")
    annotate(by_time, "Flight time (days)", "Total Δv (m/s)", loc="best")
    caption = (
        "Left: the cheapest transfer found in each opportunity, which is a part of the window between "
        "dotted lines. Right: the cheapest found in each band of flight time."
    )
    return Plot("costs", caption, figure)


def _inertial(rows: Columns) -> Plot:
    figure, (plane, distance) = panels(1, 2, height=4.4)
    plane.plot(rows["moon_x_km"] / 1e3, rows["moon_y_km"] / 1e3, color=GREY, label="Moon")
    plane.plot(rows["x_km"] / 1e3, rows["y_km"] / 1e3, color=BLUE, label="Transfer")
    plane.add_patch(Circle((0, 0), EARTH_RADIUS_KM / 1e3, color=SKY, zorder=3))
    plane.set_aspect("equal", adjustable="datalim")
    annotate(plane, "x (1000 km)", "y (1000 km)", loc="best")
    position = points_of(rows, "_km")
    moon = np.column_stack([rows[f"moon_{axis}_km"] for axis in "xyz"])
    for name, offset, color in (("Earth", position, SKY), ("Moon", position - moon, GREY)):
        distance.semilogy(rows["days"], np.linalg.norm(offset, axis=1), color=color, label=name)
    annotate(distance, "Days from the start", "Distance from the body's centre (km)", loc="best")
    caption = (
        "Left: the transfer in the Earth-centred J2000 frame. Right: its distances from the Earth "
        "and the Moon."
    )
    return Plot("inertial", caption, figure)


def _ranges(rows: Columns) -> Plot:
    figure, (panel,) = panels()
    names = {"planned": "As planned", "none": "Free drift after arrival"}
    for missed, color in zip(dict.fromkeys(rows["missed"]), (BLACK, *PALETTE), strict=False):
        own = rows_where(rows, rows["missed"] == missed)
        label = names.get(missed, f"{missed.capitalize()} burn missed")
        panel.semilogy(
            own["days"],
            np.maximum(own["range_km"], _MIN_PLOTTED_RANGE_KM),
            color=color,
            label=label,
        )
    annotate(panel, "Days from the start", "Range to the target (km)", loc="best")
    return Plot(
        "drift",
        "The range to the target, as planned and in the free drift after each missed burn.",
        figure,
    )
