"""Figures of the `descend` commands and of `ascend`."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from perilune.environment.constants import MOON_RADIUS_KM
from perilune.report.colors import BLUE, GREY, ORANGE, VERMILION
from perilune.report.drawing import Curve, Drawing, Plot, Scene, annotate, panels, points_of
from perilune.report.scene import projections
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.common.figures.ground import over_the_ground

# A larger survey is thinned to this many points, which keeps its figures quick to draw.
_MAX_POINTS = 30_000


def draw_survey(result: Result) -> Drawing:
    """The landing sites, the inclinations and the approach conditions of a survey."""
    rows = result.columns["approaches"]
    if not len(rows["departure"]):
        return Drawing()
    step = math.ceil(len(rows["departure"]) / _MAX_POINTS)
    rows = rows_where(rows, slice(None, None, step))
    landings = rows_where(rows, np.isfinite(rows["landing_dv_m_s"]))
    orbits = rows_where(rows, np.isfinite(rows["stabilizing_dv_m_s"]))

    figure, (panel,) = panels(height=5.4)
    _scatter(
        figure, panel, landings, "longitude_deg", "latitude_deg", "total_dv_m_s", "Total Δv (m/s)"
    )
    panel.set(
        xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 45), yticks=range(-90, 91, 30)
    )
    annotate(panel, "East longitude (deg)", "Latitude (deg)")
    plots = [
        Plot(
            "sites",
            "Sites that a direct landing can reach, in the Moon's Mean Earth frame. Where points "
            "overlap, the cheapest is shown.",
            figure,
        )
    ]

    figure, (every, stable) = panels(1, 2, height=4.2)
    _scatter(
        figure,
        every,
        rows,
        "departure_hours",
        "inclination_deg",
        "departure_dv_m_s",
        "Departure Δv (m/s)",
    )
    annotate(every, "Departure time after NRHO perilune (h)", "Inclination (deg)", "Every approach")
    _scatter(
        figure,
        stable,
        orbits,
        "inclination_deg",
        "perilune_altitude_km",
        "total_dv_m_s",
        "Total Δv (m/s)",
    )
    annotate(stable, "Inclination (deg)", "Perilune altitude (km)", "Stable orbits")
    caption = (
        "Inclination to the lunar equator: of every approach against its departure time, and of "
        "the stable orbits against their perilune altitude."
    )
    plots.append(Plot("inclinations", caption, figure))
    return Drawing([*plots, _approach(result, rows, landings)])


def _scatter(
    figure: Figure, panel: Axes, rows: Columns, x: str, y: str, color: str, color_label: str
) -> None:
    """Plot two columns, coloured by a third, with its lowest values drawn on top."""
    rows = rows_where(rows, np.argsort(-rows[color]))
    figure.colorbar(
        panel.scatter(rows[x], rows[y], s=7, c=rows[color], cmap="viridis", linewidths=0),
        label=color_label,
    )


def _approach(result: Result, rows: Columns, landings: Columns) -> Plot:
    settings: Any = result.settings
    figure, (speed, time, ignition) = panels(1, 3)
    escape = result.summary["escape_speed_km_s"]
    angles = np.linspace(0, np.pi / 2, 50)
    speed.plot(
        rows["along_track_km_s"], rows["radial_km_s"], ".", ms=2, color=BLUE, label="Approaches"
    )
    speed.plot(
        escape * np.cos(angles), -escape * np.sin(angles), color=VERMILION, label="Escape speed"
    )
    annotate(
        speed,
        "Along-track velocity (km/s)",
        "Radial velocity (km/s)",
        f"At {settings.approach_altitude_km:g} km altitude",
    )
    time.plot(landings["downrange_km"], landings["descent_minutes"], ".", ms=2, color=BLUE)
    annotate(time, "Downrange (km)", "Powered descent duration (min)", "Gravity turns")
    parabola = result.columns["parabola"]
    ignition.plot(
        landings["perilune_altitude_km"],
        landings["ignition_altitude_km"],
        ".",
        ms=2,
        color=BLUE,
        label="Approaches",
    )
    ignition.plot(
        parabola["perilune_altitude_km"],
        parabola["ignition_altitude_km"],
        color=VERMILION,
        label="Parabolic approach",
    )
    annotate(ignition, "Perilune altitude (km)", "Ignition altitude (km)", loc="upper right")
    return Plot(
        "approach",
        "Every approach is close to the escape speed, so its gravity turn depends almost only on "
        "its perilune altitude.",
        figure,
    )


def draw_transfer(result: Result) -> Drawing:
    """The trajectory of a descent or an ascent, and a figure for each other table that it has."""
    columns, summary = result.columns, result.summary
    curves = [
        Curve("NRHO", points_of(columns["nrho"], "_km"), GREY),
        Curve("Lander", points_of(columns["path"], "_km"), BLUE, 1.5),
    ]
    scene = Scene(
        "The transfer, in the Moon-centred Earth-Moon rotating frame.",
        "km",
        curves,
        (0, 0, 0),
        MOON_RADIUS_KM,
    )
    plots = [projections(scene, "transfer")]
    if "stays" in columns:
        plots.insert(0, _stays(columns["stays"], summary))
    if "alternatives" in columns:
        plots.append(_alternatives(columns["alternatives"], summary))
    if "track" in columns:
        plots.append(over_the_ground(columns["track"], columns["relief"]))
    plots += [_turn(name, columns[name]) for name in ("descent", "ascent") if name in columns]
    return Drawing(plots, scene)


def _alternatives(rows: Columns, summary: dict[str, Any]) -> Plot:
    figure, (panel,) = panels()
    panel.plot(rows["departure_hours"], rows["total_dv_m_s"], ".", color=BLUE, label="Alternatives")
    panel.plot(
        summary["departure_hours"],
        summary["total_dv_m_s"],
        "*",
        ms=12,
        color=VERMILION,
        label="Chosen",
    )
    annotate(panel, "Departure time after NRHO perilune (h)", "Total Δv (m/s)")
    return Plot(
        "alternatives",
        "The total Δv of other departures that reach the target. The star is the one chosen.",
        figure,
    )


def _stays(rows: Columns, summary: dict[str, Any]) -> Plot:
    figure, axes = panels(1, 2)
    for panel, key, label in zip(
        axes,
        ("total_dv_m_s", "flight_days"),
        ("Total Δv (m/s)", "Flight time (days)"),
        strict=True,
    ):
        for days, color in zip(np.unique(rows["max_days"])[::-1], (BLUE, ORANGE), strict=False):
            series = rows_where(rows, rows["max_days"] == days)
            name = f"Within {days:g} {'day' if days == 1 else 'days'}"
            panel.plot(series["stay_days"], series[key], ".-", color=color, label=name)
        panel.plot(summary["stay_days"], summary[key], "*", ms=12, color=VERMILION)
        annotate(
            panel, "Surface stay (days)", label, loc="lower right", bbox_to_anchor=(1, 1), ncols=2
        )
    caption = (
        "The cheapest return after each length of stay, under each limit on the flight time. The "
        "star is the ascent in the summary."
    )
    return Plot("stays", caption, figure)


def _turn(name: str, rows: Columns) -> Plot:
    """The profile of a gravity turn, whose `name` is "descent" or "ascent"."""
    figure, (profile, speed) = panels(1, 2)
    downrange = rows["to_go_km"] * (-1.0 if name == "descent" else 1.0)
    profile.plot(downrange, rows["altitude_km"], color=VERMILION)
    if "elevation_km" in rows:
        profile.fill_between(
            downrange, rows["elevation_km"].min() - 1.0, rows["elevation_km"], color=GREY
        )
    annotate(profile, "Downrange from the site (km)", "Altitude above mean radius (km)")
    speed.plot(rows["seconds"], rows["speed_m_s"], color=VERMILION)
    annotate(speed, "Time since ignition (s)", "Surface-relative speed (m/s)")
    return Plot(
        name, f"The powered {name}, a gravity turn, with the terrain beneath it in grey.", figure
    )
