"""Figures of the `capture` commands.

Each `draw_` function turns one command's `Result` into its plots. The section is a plane normal to the
Earth-Moon line, just beyond L2. The capture map lists the crossings of that section from which a coast and
then anti-velocity thrust reach the science orbit, and an arc is the trajectory from one such crossing.
"""

import math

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

_MAX_ARROWS = 150  # more would hide the map's dots
_ARROW_KM_S_PER_1000_KM = 0.02  # the scale of the velocity arrows, which their caption states
_SPIRAL_VIEW_KM = 100_000.0  # a spiral's departure is cut off here, so that its loops can be seen
_WELL_BOUND_C3_KM2_S2 = -0.1  # with more energy, osculating elements swing too far to draw
_FRAME = "in the Moon-centred Earth-Moon rotating frame"


def draw_map(result: Result) -> Drawing:
    """The crossings, two sample trajectories, and the L2 neck in the three-body problem."""
    columns = result.columns
    if "paths" not in columns:
        return Drawing()
    figure, (perilune_panel, coast_panel) = panels(1, 2, height=4.6)
    perilune_panel.plot(
        *points_of(columns["gateway_perilunes"], "_km")[:, :2].T / 1e3,
        ".",
        ms=1.5,
        color=PURPLE,
        label="First perilunes",
    )
    first, *closing = dict.fromkeys(columns["zero_velocity"]["jacobi"].tolist())
    _zero_velocity_panel(perilune_panel, result, first)
    rows = columns["crossings"]
    for coasts, color, name in (
        (False, ORANGE, "Ignites at or before the first perilune"),
        (True, BLUE, "Coasts through the first perilune"),
    ):
        selected = rows_where(rows, rows["coasts_through_perilune"] == coasts)
        coast_panel.plot(
            selected["jacobi"], selected["coast_days"], ".", ms=3, color=color, label=name
        )
    annotate(
        coast_panel, "Jacobi constant at the crossing", "Coast from the crossing to ignition (days)"
    )
    plots = [
        _map_plot(rows),
        _paths_plot(columns["paths"]),
        Plot(
            "flow",
            "Left: the first perilunes of trajectories that enter through L2 with the Jacobi constant "
            "C, in the circular restricted three-body problem. Right: how long each arc of the map "
            "coasts before ignition.",
            figure,
        ),
    ]
    figure, axes = panels(1, 3, height=3.8)
    for panel, constant in zip(axes, closing, strict=True):
        _zero_velocity_panel(panel, result, constant)
    caption = (
        "Zero-velocity curves about the Moon. Anti-velocity thrust raises the Jacobi constant C, "
        "which closes the neck at L2 and then the neck at L1."
    )
    plots.append(Plot("gateways", caption, figure))
    return Drawing(plots, _scene(columns["paths"]))


def draw_spiral(result: Result) -> Drawing:
    """One spiral in inertial axes, and the histories of its elements."""
    rows = result.columns["path"]
    name, color = ("Thrust", VERMILION) if rows["thrusting"][0] else ("Coast", BLUE)
    points = np.column_stack([rows[f"j2000_{axis}_km"] for axis in "xyz"])
    near = np.linalg.norm(points, axis=1) < _SPIRAL_VIEW_KM
    curve = Curve(name, np.where(near[:, None], points, np.nan), color, 0.6)
    caption = (
        f"The spiral within {_SPIRAL_VIEW_KM:,.0f} km of the Moon, in Moon-centred J2000 axes."
    )
    scene = _moon_scene(caption, [curve])
    figure, axes = panels(2, 3, height=3.0)
    keys = "semi_major_axis_km", "eccentricity", "inclination_deg", "perilune_argument_deg"
    for panel, key in zip(axes, (*keys, "node_deg", "jacobi"), strict=True):
        shown = (rows["c3_km2_s2"] < _WELL_BOUND_C3_KM2_S2) | (key == "jacobi")
        values = np.where(shown, rows[key], np.nan)
        if key.endswith("_deg"):  # unwrapped backwards from the science orbit's value
            known = np.flatnonzero(np.isfinite(values))[::-1]
            values[known] = np.unwrap(values[known], period=360.0)
        panel.plot(rows["days"] - rows["days"][-1], values, color=color, lw=0.9)
        annotate(panel, "Time from orbit insertion (days)", Labels(LABELS).heading(key))
    caption = _histories_caption(result)
    crossings = result.columns["crossings"]
    return Drawing(
        [projections(scene, "spiral"), Plot("histories", caption, figure)],
        scene,
        tables={"Crossings of the section beyond L2": crossings} if len(crossings["tdb_s"]) else {},
    )


def draw_match(result: Result) -> Drawing:
    """The arrival on the capture map, or its trajectory if there is nothing to compare."""
    if "path" in result.columns:
        return _arrival_drawing(result)
    columns = result.columns
    plot = _map_plot(
        columns["crossings"],
        columns["crossing"],
        rows_where(columns["crossings"], columns["nearest"]["arc"]),
    )
    return Drawing(
        [plot], tables={"Nearest arcs of the map (Δ: arrival minus arc)": columns["nearest"]}
    )


def draw_capture(result: Result) -> Drawing:
    """The trajectories and histories of `capture correct` or `capture fly`, and any steering."""
    if "path" in result.columns:
        return _arrival_drawing(result)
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
            shown = (rows["c3_km2_s2"] < _WELL_BOUND_C3_KM2_S2) | (key in keys[:3])
            panel.plot(
                rows["days"],
                np.where(shown, rows[key], np.nan),
                color=color,
                lw=0.9,
                label=name.capitalize(),
            )
        annotate(panel, "Time (days)", Labels(LABELS).heading(key), loc="best")
    caption = _histories_caption(result)
    plots = [_paths_plot(paths), Plot("histories", caption, figure)]
    if steering := result.columns.get("steering"):
        figure, (panel,) = panels(height=3.0)
        for axis, name, color in (
            ("n", "Normal", BLUE),
            ("c", "Conormal", ORANGE),
            ("v", "Velocity", BLACK),
        ):
            panel.plot(steering["days"], steering[axis], ".", ms=2, color=color, label=name)
        annotate(
            panel,
            "Time (days)",
            "Component of the thrust direction",
            loc="upper center",
            ncols=3,
            markerscale=4,
        )
        caption = (
            "The unit thrust direction of each burn, in the velocity-normal-conormal axes of the "
            "Moon-centred inertial state. A velocity component of -1 is pure braking."
        )
        plots.append(Plot("steering", caption, figure))
    return Drawing(plots, _scene(paths))


def _histories_caption(result: Result) -> str:
    return (
        f"Histories of the orbit about the Moon. Angles refer to {result.summary['elements_on']}. "
        f"The osculating elements are drawn only while C3 is below {_WELL_BOUND_C3_KM2_S2:g} km²/s²."
    )


def _map_plot(
    rows: Columns, arrival: Columns | None = None, nearest: Columns | None = None
) -> Plot:
    """The crossings on the section, with velocity arrows on a sample or on the `nearest` ones."""
    every = math.ceil(len(rows["arc"]) / _MAX_ARROWS)
    with_arrows = nearest or rows_where(rows, slice(None, None, every))
    figure, axes = panels(1, 2, height=4.8)
    for panel, key in zip(axes, ("jacobi", "flight_days"), strict=True):
        dots = panel.scatter(rows["y_km"] / 1e3, rows["z_km"] / 1e3, s=9, c=rows[key], linewidths=0)
        figure.colorbar(dots, label=Labels(LABELS).heading(key))
        _arrows(panel, with_arrows, GREY, zorder=2.0 if nearest else 0.9)
        if arrival:
            panel.plot(
                arrival["y_km"] / 1e3, arrival["z_km"] / 1e3, "s", color=VERMILION, label="Arrival"
            )
            _arrows(panel, arrival, VERMILION, zorder=3.0)
        panel.set_aspect("equal", adjustable="datalim")
        annotate(panel, "y (1000 km)", "z (1000 km)")
    return Plot(
        "map",
        f"Crossings of the section beyond L2 that lead to the science orbit, {_FRAME}. An arrow is the "
        f"velocity in the section, drawn as 1000 km for each {1e3 * _ARROW_KM_S_PER_1000_KM:g} m/s.",
        figure,
    )


def _arrows(panel: Axes, rows: Columns, color: str, zorder: float) -> None:
    panel.quiver(
        rows["y_km"] / 1e3,
        rows["z_km"] / 1e3,
        rows["vy_km_s"],
        rows["vz_km_s"],
        color=color,
        angles="xy",
        scale_units="xy",
        scale=_ARROW_KM_S_PER_1000_KM,
        width=0.003,
        zorder=zorder,
    )


def _zero_velocity_panel(panel: Axes, result: Result, constant: float) -> None:
    """Draw the zero-velocity curves of the Jacobi constant `constant`, with the Moon, L1 and L2."""
    curves, points = (
        {**rows, "x": rows["x_km"] / 1e3, "y": rows["y_km"] / 1e3}
        for rows in (result.columns["zero_velocity"], result.columns["points"])
    )
    selected = rows_where(curves, curves["jacobi"] == constant)
    grouped_lines(panel, selected, "curve", "x", "y", color=GREY, label="Zero-velocity curve")
    panel.plot(points["x"], points["y"], "D", ms=4, color=VERMILION, label="L1 and L2")
    panel.add_patch(Circle((0, 0), MOON_RADIUS_KM / 1e3, color=BLACK, zorder=3))
    panel.set(xlim=(-95, 95), ylim=(-80, 80), aspect="equal")
    annotate(panel, "x (1000 km)", "y (1000 km)", f"C = {constant:.3f}", loc="lower left")


def _cases(paths: Columns) -> dict[str, Columns]:
    """The rows of `paths` for each trajectory, by its name in the column `case`."""
    return {
        name: rows_where(paths, paths["case"] == name)
        for name in dict.fromkeys(paths["case"].tolist())
    }


def _legs(rows: Columns) -> list[Curve]:
    """One curve for the burns and one for the coasts, which meet without gaps."""
    points, thrusting = points_of(rows, "_km"), rows["thrusting"]
    kinds = (("Thrust", thrusting, VERMILION, 0.6), ("Coast", ~thrusting, BLUE, 1.5))
    return [
        Curve(
            name,
            np.where((selected | np.append(False, selected[:-1]))[:, None], points, np.nan),
            color,
            weight,
        )
        for name, selected, color, weight in kinds
    ]


def _paths_plot(paths: Columns) -> Plot:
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
    return Plot(
        "paths", f"Capture trajectories, {_FRAME}. C is the initial Jacobi constant.", figure
    )


def _scene(paths: Columns) -> Scene:
    name, rows = next(iter(_cases(paths).items()))
    return _moon_scene(f"The capture trajectory ({name}), {_FRAME}.", _legs(rows))


def _moon_scene(caption: str, curves: list[Curve]) -> Scene:
    return Scene(
        caption=caption, unit="km", curves=curves, moon_center=(0, 0, 0), moon_radius=MOON_RADIUS_KM
    )


def _arrival_drawing(result: Result) -> Drawing:
    curve = Curve("Arrival", points_of(result.columns["path"], "_km"))
    scene = _moon_scene(f"The arrival without capture thrust, {_FRAME}.", [curve])
    return Drawing([projections(scene, "arrival")], scene)
