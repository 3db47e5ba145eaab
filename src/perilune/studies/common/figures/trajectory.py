"""Figures of one trajectory: its path, its perilunes and its eclipses."""

from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.report.colors import BLUE, PALETTE
from perilune.report.drawing import Curve, Drawing, Plot, Scene, annotate, panels, points_of
from perilune.report.scene import projections
from perilune.runs.result import Columns, Result, rows_where


def path_scene(path: Columns, name: str) -> Scene:
    """The three-dimensional view of a table of rotating-frame positions, with the Moon at the origin."""
    caption = (
        f"{name} over {path['days'][-1]:.4g} days, in the Moon-centred Earth-Moon rotating frame. "
        "The Earth lies towards −x."
    )
    curves = [Curve(name, points_of(path, "_km"))]
    return Scene(caption, "km", curves, moon_center=(0, 0, 0), moon_radius=MOON_RADIUS_KM)


def draw(result: Result) -> Drawing:
    """The figures of a result's `path`, `perilunes` and `eclipses` tables; none if it has no path."""
    if "path" not in result.columns:
        return Drawing()
    perilunes, eclipses = result.columns["perilunes"], result.columns["eclipses"]
    scene = path_scene(
        result.columns["path"], "Baseline" if result.study == "baseline" else "Trajectory"
    )
    plots = [projections(scene)]
    if len(perilunes["perilune"]) > 2:
        plots.append(_perilunes(perilunes))
    if len(eclipses["body"]):
        plots.append(_eclipses(eclipses))
    shown = {
        heading: {name: values for name, values in columns.items() if not name.endswith("tdb_s")}
        for heading, columns in (("Perilunes", perilunes), ("Eclipses", eclipses))
    }
    return Drawing(plots, scene, shown)


def _perilunes(perilunes: Columns) -> Plot:
    figure, axes = panels(1, 2)
    for panel, key, text in zip(
        axes,
        ("radius_km", "days_since_last"),
        ("Perilune radius (km)", "Time since previous perilune (days)"),
        strict=True,
    ):
        panel.plot(perilunes["perilune"], perilunes[key], ".", color=BLUE, markersize=4)
        annotate(panel, "Perilune number", text)
    return Plot(
        "perilunes",
        "The radius of each perilune, and the time since the previous perilune.",
        figure,
    )


def _eclipses(eclipses: Columns) -> Plot:
    figure, (panel,) = panels()
    kinds = [(body, shade) for body in ("moon", "earth") for shade in ("penumbra", "umbra")]
    for (body, shade), color, marker in zip(kinds, PALETTE, "o.sx", strict=False):
        rows = rows_where(eclipses, (eclipses["body"] == body) & (eclipses["shade"] == shade))
        days = (rows["entry_tdb_s"] - eclipses["entry_tdb_s"][0]) / DAY_S
        name = f"{body.title()}'s {shade} ({len(days)})"
        panel.plot(days, rows["duration_min"], marker, color=color, markersize=5, label=name)
    # The time axis spans at least a day, since a single eclipse would make it span only minutes.
    panel.update_datalim([(1.0, 0.0)])
    panel.autoscale_view()
    panel.set_ylim(0, 1.25 * eclipses["duration_min"].max())
    annotate(panel, f"Days after {eclipses['entry'][0]}", "Duration (min)", ncols=4)
    caption = (
        "The duration of every eclipse. The time in the penumbra includes the time in the umbra."
    )
    return Plot("eclipses", caption, figure)
