"""Figures of the `capture` commands."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from perilune.environment.constants import MOON_RADIUS_KM
from perilune.report.colors import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION
from perilune.report.drawing import (
    Curve,
    Drawing,
    Plot,
    Scene,
    annotate,
    grouped_lines,
    panels,
    points_of,
)
from perilune.report.scene import projections
from perilune.runs.labels import Labels
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.capture.labels import LABELS

_MOST_ARROWS = 150
_NEAR_KM = 100_000.0
_FRAME = "in the Moon-centred Earth-Moon rotating frame"


def draw_map(result: Result) -> Drawing:
    columns = result.columns
    if "paths" not in columns:
        return Drawing()
    figure, (flow, groups) = panels(1, 2, height=4.6)
    flow.plot(
        *points_of(columns["gateway_perilunes"], "_km")[:, :2].T / 1e3,
        ".",
        ms=1.5,
        color=PURPLE,
        label="First perilunes",
    )
    first, *closing = dict.fromkeys(columns["zero_velocity"]["jacobi"].tolist())
    _gates(flow, result, first)
    rows = columns["crossings"]
    for flagged, color, name in (
        (False, ORANGE, "Lights by its first perilune"),
        (True, BLUE, "Coasts through it"),
    ):
        mine = rows_where(rows, rows["coasts_through_perilune"] == flagged)
        groups.plot(mine["jacobi"], mine["coast_days"], ".", ms=3, color=color, label=name)
    annotate(groups, "Jacobi constant at the crossing", "Days from the crossing to ignition")
    plots = [
        _map(rows),
        _paths(columns["paths"]),
        Plot("flow", "The CR3BP's flow in through L2, and the map's coasts.", figure),
    ]
    figure, axes = panels(1, 3, height=3.8)
    for panel, constant in zip(axes, closing, strict=True):
        _gates(panel, result, constant)
    plots.append(
        Plot("gateways", "Braking raises the Jacobi constant, which shuts L2 and then L1.", figure)
    )
    return Drawing(plots, _scene(columns["paths"]))


def draw_spiral(result: Result) -> Drawing:
    rows = result.columns["path"]
    name, color = ("Thrust", VERMILION) if rows["thrusting"][0] else ("Coast", BLUE)
    points = np.column_stack([rows[f"j2000_{axis}_km"] for axis in "xyz"])
    near = np.linalg.norm(points, axis=1) < _NEAR_KM
    curve = Curve(name, np.where(near[:, None], points, np.nan), color, 0.6)
    caption = f"The path within {_NEAR_KM:,.0f} km of the Moon, in Moon-centred J2000 axes."
    scene = Scene(caption, "km", [curve], (0, 0, 0), MOON_RADIUS_KM)
    figure, axes = panels(2, 3, height=3.0)
    keys = "semi_major_axis_km", "eccentricity", "inclination_deg", "perilune_argument_deg"
    for panel, key in zip(axes, (*keys, "node_deg", "jacobi"), strict=True):
        values = np.where((rows["c3_km2_s2"] < -0.1) | (key == "jacobi"), rows[key], np.nan)
        if key.endswith("_deg"):  # without jumps, from the science orbit's value
            known = np.flatnonzero(np.isfinite(values))[::-1]
            values[known] = np.unwrap(values[known], period=360.0)
        panel.plot(rows["days"] - rows["days"][-1], values, color=color, lw=0.9)
        annotate(panel, "Days from the science orbit", Labels(LABELS).heading(key))
    caption = (
        f"Elements are on {result.summary['elements_on']}, and drawn while the orbit is well bound."
    )
    crossings = result.columns["crossings"]
    return Drawing(
        [projections(scene, "spiral"), Plot("histories", caption, figure)],
        scene,
        tables={"Crossings of the section": crossings} if len(crossings["tdb_s"]) else {},
    )


def draw_match(result: Result) -> Drawing:
    if "path" in result.columns:
        return _missed(result)
    columns = result.columns
    plot = _map(
        columns["crossings"],
        columns["crossing"],
        rows_where(columns["crossings"], columns["nearest"]["arc"]),
    )
    return Drawing([plot], tables={"Nearest captures: the arrival less each": columns["nearest"]})


def draw_flight(result: Result) -> Drawing:
    if "path" in result.columns:
        return _missed(result)
    paths = result.columns["paths"]
    figure, axes = panels(2, 3, height=3.0)
    keys = (
        "c3_km2_s2",
        "jacobi",
        "mass_kg",
        "semi_major_axis_km",
        "eccentricity",
        "inclination_deg",
    )
    for panel, key in zip(axes, keys, strict=True):
        for (name, rows), color in zip(_cases(paths).items(), (BLACK, GREEN), strict=False):
            bound = (rows["c3_km2_s2"] < -0.1) | (key in keys[:3])
            panel.plot(
                rows["days"],
                np.where(bound, rows[key], np.nan),
                color=color,
                lw=0.9,
                label=name.capitalize(),
            )
        annotate(panel, "Days", Labels(LABELS).heading(key), loc="best")
    caption = (
        f"About the Moon. Elements are on {result.summary['elements_on']}, "
        "and drawn while the orbit is well bound."
    )
    plots = [_paths(paths), Plot("histories", caption, figure)]
    if steering := result.columns.get("steering"):
        figure, (panel,) = panels(height=3.0)
        for axis, name, color in (
            ("n", "Normal", BLUE),
            ("c", "Conormal", ORANGE),
            ("v", "Velocity", BLACK),
        ):
            panel.plot(steering["days"], steering[axis], ".", ms=2, color=color, label=name)
        annotate(panel, "Days", "Share of the thrust", loc="upper center", ncols=3, markerscale=4)
        plots.append(
            Plot("steering", "The thrust's direction in each burn of the schedule.", figure)
        )
    return Drawing(plots, _scene(paths))


def _map(rows: Columns, arrival: Columns | None = None, nearest: Columns | None = None) -> Plot:
    figure, axes = panels(1, 2, height=4.8)
    for panel, key in zip(axes, ("jacobi", "flight_days"), strict=True):
        dots = panel.scatter(rows["y_km"] / 1e3, rows["z_km"] / 1e3, s=9, c=rows[key], linewidths=0)
        figure.colorbar(dots, label=Labels(LABELS).heading(key))
        _arrows(
            panel,
            nearest or rows_where(rows, slice(None, None, -(-len(rows["arc"]) // _MOST_ARROWS))),
            GREY,
            2.0 if nearest else 0.9,
        )
        if arrival:
            panel.plot(
                arrival["y_km"] / 1e3, arrival["z_km"] / 1e3, "s", color=VERMILION, label="Arrival"
            )
            _arrows(panel, arrival, VERMILION, 3.0)
        panel.set_aspect("equal", adjustable="datalim")
        annotate(panel, "y (1000 km)", "z (1000 km)")
    return Plot(
        "map",
        f"Crossings of the section, {_FRAME}. An arrow is the velocity, 1000 km for each 20 m/s.",
        figure,
    )


def _arrows(panel: Axes, rows: Columns, color: str, layer: float) -> None:
    place, pace = (rows["y_km"] / 1e3, rows["z_km"] / 1e3), (rows["vy_km_s"], rows["vz_km_s"])
    panel.quiver(
        *place,
        *pace,
        color=color,
        angles="xy",
        scale_units="xy",
        scale=0.02,
        width=0.003,
        zorder=layer,
    )


def _gates(panel: Axes, result: Result, constant: float) -> None:
    curves, points = (
        {**rows, "x": rows["x_km"] / 1e3, "y": rows["y_km"] / 1e3}
        for rows in (result.columns["zero_velocity"], result.columns["points"])
    )
    mine = rows_where(curves, curves["jacobi"] == constant)
    grouped_lines(panel, mine, "curve", "x", "y", color=GREY, label="Zero velocity")
    panel.plot(points["x"], points["y"], "D", ms=4, color=VERMILION, label="L1 and L2")
    panel.add_patch(Circle((0, 0), MOON_RADIUS_KM / 1e3, color=BLACK, zorder=3))
    panel.set(xlim=(-95, 95), ylim=(-80, 80), aspect="equal")
    annotate(panel, "x (1000 km)", "y (1000 km)", f"C = {constant:.3f}", loc="lower left")


def _cases(paths: Columns) -> dict[str, Columns]:
    return {
        name: rows_where(paths, paths["case"] == name)
        for name in dict.fromkeys(paths["case"].tolist())
    }


def _legs(rows: Columns) -> list[Curve]:
    points, thrusting = points_of(rows, "_km"), rows["thrusting"]
    kinds = (("Thrust", thrusting, VERMILION, 0.6), ("Coast", ~thrusting, BLUE, 1.5))
    return [
        Curve(
            name,
            np.where((mine | np.append(False, mine[:-1]))[:, None], points, np.nan),
            color,
            weight,
        )
        for name, mine, color, weight in kinds
    ]


def _paths(paths: Columns) -> Plot:
    figure, axes = panels(1, len(cases := _cases(paths)), height=4.6)
    for panel, (name, rows) in zip(axes, cases.items(), strict=True):
        for curve in _legs(rows):
            panel.plot(
                *curve.points[:, :2].T / 1e3,
                color=curve.color,
                lw=curve.weight * 0.8,
                label=curve.name,
            )
        panel.set(xlim=(-100, 100), ylim=(-80, 80), aspect="equal")
        annotate(
            panel, "x (1000 km)", "y (1000 km)", f"{name.capitalize()}, C = {rows['jacobi'][0]:.3f}"
        )
    return Plot("paths", f"Paths from the crossing, {_FRAME}.", figure)


def _scene(paths: Columns) -> Scene:
    name, rows = next(iter(_cases(paths).items()))
    return Scene(f"{name.capitalize()}, {_FRAME}.", "km", _legs(rows), (0, 0, 0), MOON_RADIUS_KM)


def _missed(result: Result) -> Drawing:
    curve = Curve("Arrival", points_of(result.columns["path"], "_km"))
    scene = Scene(f"The arrival, {_FRAME}.", "km", [curve], (0, 0, 0), MOON_RADIUS_KM)
    return Drawing([projections(scene, "arrival")], scene)
