"""Figures of the `descend` commands."""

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

_MOST_DOTS = 30_000


def draw_survey(result: Result) -> Drawing:
    rows = result.columns["approaches"]
    if not len(rows["departure"]):
        return Drawing()
    rows = rows_where(rows, slice(None, None, -(-len(rows["departure"]) // _MOST_DOTS)))
    landings = rows_where(rows, np.isfinite(rows["landing_dv_m_s"]))
    orbits = rows_where(rows, np.isfinite(rows["stabilizing_dv_m_s"]))

    figure, (panel,) = panels(height=5.4)
    _dots(
        figure, panel, landings, "longitude_deg", "latitude_deg", "total_dv_m_s", "Total Δv (m/s)"
    )
    panel.set(
        xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 45), yticks=range(-90, 91, 30)
    )
    annotate(panel, "East longitude (deg)", "Latitude (deg)")
    plots = [
        Plot(
            "sites",
            "Sites of direct landing, in the Mean Earth frame. Cheaper ones lie on top.",
            figure,
        )
    ]

    figure, (tilt, stable) = panels(1, 2, height=4.2)
    _dots(
        figure,
        tilt,
        rows,
        "departure_hours",
        "inclination_deg",
        "departure_dv_m_s",
        "Departure Δv (m/s)",
    )
    annotate(tilt, "Departure, hours past perilune", "Inclination (deg)", "Every approach")
    _dots(
        figure,
        stable,
        orbits,
        "inclination_deg",
        "perilune_altitude_km",
        "total_dv_m_s",
        "Total Δv (m/s)",
    )
    annotate(stable, "Inclination (deg)", "Perilune altitude (km)", "Stable orbits")
    plots.append(Plot("inclinations", "Inclinations to the Mean Earth equator.", figure))
    return Drawing([*plots, _approach(result, rows, landings)])


def _dots(
    figure: Figure, panel: Axes, rows: Columns, x: str, y: str, color: str, name: str
) -> None:
    rows = rows_where(rows, np.argsort(-rows[color]))
    figure.colorbar(
        panel.scatter(rows[x], rows[y], s=7, c=rows[color], cmap="viridis", linewidths=0),
        label=name,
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
        f"At {settings.approach_altitude_km:g} km",
    )
    time.plot(landings["downrange_km"], landings["descent_minutes"], ".", ms=2, color=BLUE)
    annotate(time, "Downrange (km)", "Time of descent (min)", "Gravity turns")
    parabola = result.columns["parabola"]
    ignition.plot(
        landings["perilune_altitude_km"],
        landings["ignition_altitude_km"],
        ".",
        ms=2,
        color=BLUE,
        label="Solved",
    )
    ignition.plot(
        parabola["perilune_altitude_km"],
        parabola["ignition_altitude_km"],
        color=VERMILION,
        label="For a parabola",
    )
    annotate(ignition, "Perilune altitude (km)", "Ignition altitude (km)", loc="upper right")
    return Plot(
        "approach", "Approaches are nearly parabolic, which fixes the gravity turn.", figure
    )


def draw_transfer(result: Result) -> Drawing:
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


def _alternatives(others: Columns, summary: dict[str, Any]) -> Plot:
    figure, (panel,) = panels()
    panel.plot(others["departure_hours"], others["total_dv_m_s"], ".", color=BLUE, label="Others")
    panel.plot(
        summary["departure_hours"],
        summary["total_dv_m_s"],
        "*",
        ms=12,
        color=VERMILION,
        label="Chosen",
    )
    annotate(panel, "Departure, hours past perilune", "Total Δv (m/s)")
    return Plot(
        "alternatives",
        "Other departures that reach the target. The star is the one chosen.",
        figure,
    )


def _stays(rows: Columns, summary: dict[str, Any]) -> Plot:
    figure, axes = panels(1, 2)
    for panel, key, label in zip(
        axes,
        ("total_dv_m_s", "flight_days"),
        ("Total Δv (m/s)", "Days to the rendezvous"),
        strict=True,
    ):
        for days, color in zip(np.unique(rows["max_days"])[::-1], (BLUE, ORANGE), strict=False):
            own = rows_where(rows, rows["max_days"] == days)
            name = f"Back within {days:g} day{'s' * int(days != 1)}"
            panel.plot(own["stay_days"], own[key], ".-", color=color, label=name)
        panel.plot(summary["stay_days"], summary[key], "*", ms=12, color=VERMILION)
        annotate(panel, "Stay (days)", label, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return Plot("stays", "The cheapest return after each stay. The star is the one flown.", figure)


def _turn(name: str, rows: Columns) -> Plot:
    figure, (profile, speed) = panels(1, 2)
    along = rows["to_go_km"] * (-1.0 if name == "descent" else 1.0)
    profile.plot(along, rows["altitude_km"], color=VERMILION)
    if "elevation_km" in rows:
        profile.fill_between(
            along, rows["elevation_km"].min() - 1.0, rows["elevation_km"], color=GREY
        )
    annotate(profile, "Distance from the site (km)", "Height above the sphere (km)")
    speed.plot(rows["seconds"], rows["speed_m_s"], color=VERMILION)
    annotate(speed, "Seconds after ignition", "Speed over the ground (m/s)")
    return Plot(name, "The gravity turn as flown, over the ground beneath it.", figure)
