"""Figures of the `dispose` commands."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from perilune.environment.constants import LENGTH_UNIT_KM
from perilune.report.colors import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grouped_lines, panels
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.disposal.outcomes import SYSTEM_RADIUS_KM

_PHASES = (
    ("maintained", "Before the burn", ORANGE),
    ("nrho", "Still on the NRHO", PURPLE),
    ("earth-moon", "Departed", BLUE),
    ("heliocentric", "Heliocentric", GREEN),
)
_FATES = (
    ("direct_escape", VERMILION, "o"),
    ("indirect_escape", ORANGE, "D"),
    ("capture", BLUE, "s"),
    ("moon_impact", GREY, "x"),
    ("earth_impact", BLACK, "+"),
)


def draw_check(result: Result) -> Drawing:
    paths, trials = result.columns["paths"], result.columns["trials"]
    plots = [_frames(paths, result.columns["apses"]), _energies(paths), _times(trials)]
    if rows := result.columns.get("momentum"):
        plots.append(_momentum(rows, result.settings.stated()["threshold"]))
    if rows := result.columns.get("portals"):
        plots.append(_portals(rows))
    return Drawing(plots, tables={"Apses of the trials drawn": result.columns["apses"]})


def draw_plan(result: Result) -> Drawing:
    rows, check = result.columns["candidates"], draw_check(result)
    figure, (panel,) = panels(height=4.0)
    dots = panel.scatter(
        rows["revolution"],
        rows["dv_m_s"],
        c=rows["escape_fraction"],
        cmap="cividis",
        vmin=0,
        vmax=1,
    )
    good = rows_where(rows, rows["confirmed"])
    panel.plot(
        good["revolution"],
        good["dv_m_s"],
        "o",
        ms=13,
        mfc="none",
        color=VERMILION,
        label="Confirmed",
    )
    panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_formatter("{x:g}")
    figure.colorbar(dots, label="Share that escapes")
    annotate(panel, "Perilune", "Δv (m/s)", loc="lower right", bbox_to_anchor=(1, 1))
    plot = Plot(
        "candidates", "At each perilune, sizes are tried upwards until one is confirmed.", figure
    )
    return Drawing([plot, *check.plots], tables={"Candidates": rows})


def draw_map(result: Result) -> Drawing:
    burns = result.columns["burns"]
    sizes = np.unique(burns["dv_m_s"])
    figure, (panel,) = panels(height=1.8 + 0.3 * min(len(sizes), 12))
    _by_fate(panel, burns, burns["angle_deg"], np.searchsorted(sizes, burns["dv_m_s"]))
    good = rows_where(burns, burns["good"])
    level = np.searchsorted(sizes, good["dv_m_s"])
    panel.plot(good["angle_deg"], level + 0.25, "|", color=GREEN, label="Good, with a margin")
    ticks = np.arange(0, len(sizes), -(-len(sizes) // 12))
    panel.set(xlim=(0, 360), xticks=range(0, 361, 45), ylim=(-0.6, len(sizes) - 0.4))
    panel.set_yticks(ticks, [f"{size:g}" for size in sizes[ticks]])
    annotate(
        panel,
        "The burn's angle from the Sun-to-barycentre axis (deg)",
        "Δv (m/s)",
        loc="lower left",
        ncols=6,
        bbox_to_anchor=(0, 1),
    )
    plots = [Plot("fates", "The fate of each burn.", figure)]
    for size in sizes[:8]:
        figure, (places, escapes) = panels(1, 2, height=5.0)
        rows = rows_where(burns, burns["dv_m_s"] == size)
        _by_fate(places, rows, rows["solar_x_km"] / 1e6, rows["solar_y_km"] / 1e6)
        _solar_frame(places, 0.5, f"Where the burn of {size:g} m/s is made", "center")
        if paths := result.columns.get("paths"):
            _by_phase(
                escapes,
                rows_where(paths, burns["dv_m_s"][paths["case"]] == size),
                "solar_x_km",
                "solar_y_km",
                1e6,
            )
        _solar_frame(escapes, 2.2, "The first escapes", "upper left")
        plots.append(
            Plot(
                f"solar-frame-{size:g}",
                "In the Sun-barycentre frame, with the Sun to the left.",
                figure,
            )
        )
    return Drawing(
        plots, tables={"Burns": {k: v for k, v in burns.items() if not k.startswith("solar")}}
    )


def _by_fate(panel: Axes, rows: Columns, x: Any, y: Any) -> None:
    for fate, color, marker in _FATES:
        if (mine := rows["fate"] == fate).any():
            name = f"{fate.replace('_', ' ').capitalize()} ({mine.sum()})"
            panel.plot(x[mine], y[mine], marker, color=color, ms=5, label=name)


def _by_phase(panel: Axes, paths: Columns, x: str, y: str, unit: float) -> None:
    for phase, name, color in _PHASES:
        mine = paths["phase"] == phase
        # Each stretch reaches to the first point of the next, so that the colours join.
        mine[1:] |= mine[:-1] & (paths["case"][1:] == paths["case"][:-1])
        if mine.any():
            rows = {
                "case": paths["case"],
                "x": np.where(mine, paths[x], np.nan) / unit,
                "y": paths[y] / unit,
            }
            grouped_lines(panel, rows, "case", "x", "y", color=color, lw=0.8, label=name)


def _solar_frame(panel: Axes, reach: float, title: str, legend: str) -> None:
    panel.add_patch(Circle((0, 0), SYSTEM_RADIUS_KM / 1e6, fill=False, color=GREY, ls="--"))
    for name, x, y in (("I", 1, 1), ("II", -1, 1), ("III", -1, -1), ("IV", 1, -1)):
        panel.text(0.72 * reach * x, 0.72 * reach * y, name, color=GREY, ha="center", va="center")
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    annotate(panel, "x (million km)", "y (million km)", title, loc=legend)


def _frames(paths: Columns, apses: Columns) -> Plot:
    figure, (solar, wide, close) = panels(1, 3, height=4.2)
    _by_phase(solar, paths, "solar_x_km", "solar_y_km", 1e6)
    far = rows_where(apses, apses["apse"] == "apoapsis")
    if len(far["case"]):
        solar.plot(
            far["solar_x_km"] / 1e6,
            far["solar_y_km"] / 1e6,
            ".",
            color=VERMILION,
            ms=4,
            label="Apoapses",
        )
    _solar_frame(solar, 2.2, "Sun-barycentre frame", "upper left")
    _by_phase(
        wide, rows_where(paths, np.hypot(paths["x_km"], paths["y_km"]) < 2.4e6), "x_km", "y_km", 1e6
    )
    for panel, x, name in (
        (wide, 0.0, "Earth"),
        (wide, LENGTH_UNIT_KM / 1e6, "Moon"),
        (close, 0.0, "Moon"),
    ):
        panel.plot(x, 0.0, "o", ms=4, color=BLACK)
        panel.annotate(name, (x, 0.0), (3, 4), textcoords="offset points", fontsize=8)
    wide.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")
    annotate(wide, "x (million km)", "y (million km)", "Earth-Moon frame")
    near = np.abs(np.hypot(paths["x_km"], paths["y_km"]) - LENGTH_UNIT_KM) < 1.5e5
    near &= (paths["x_km"] > 0) & (paths["days"] < 120)
    _by_phase(close, {**paths, "y_km": np.where(near, paths["y_km"], np.nan)}, "y_km", "z_km", 1e3)
    close.set(xlim=(-70, 70), ylim=(-95, 45), aspect="equal")
    annotate(close, "y (thousand km)", "z (thousand km)", "The same, at the Moon")
    for panel in (wide, close):
        panel.legend().remove()
    return Plot(
        "trajectories",
        "A few trials of each fate. The dashed circle bounds the Earth-Moon vicinity.",
        figure,
    )


def _energies(paths: Columns) -> Plot:
    figure, (energy, eccentricity) = panels(1, 2)
    shown = {**paths, "h": (paths["energy"] - 3.0) * 1e4}
    _by_phase(energy, shown, "days", "h", 1.0)
    first = rows_where(paths, paths["case"] == paths["case"][0])
    for key, style in (("l1", "-"), ("l2", "--")):
        energy.plot(
            first["days"],
            (first[f"energy_{key}"] - 3.0) * 1e4,
            style,
            color=BLACK,
            lw=0.8,
            label=key.upper(),
        )
    energy.set_ylim(min(np.percentile(shown["h"], 20), 8.0) - 2.0, 16.0)
    annotate(energy, "Days after the burn", "(H − 3) × 10⁴", loc="upper right", ncols=2)
    _by_phase(eccentricity, paths, "days", "eccentricity", 1.0)
    eccentricity.axhline(1.0, color=BLACK, lw=0.8)
    eccentricity.set_ylim(0, 3)
    annotate(
        eccentricity, "Days after the burn", "Eccentricity about the barycentre", loc="upper right"
    )
    return Plot("energy", "A portal is open while the energy H lies below its line.", figure)


def _momentum(rows: Columns, threshold: float) -> Plot:
    figure, (whole, apart) = panels(1, 2)
    shown = {**rows, "gap": np.abs(rows["momentum_integral"] - rows["reference_momentum_integral"])}
    for fate, color, _ in _FATES:
        mine, name = rows_where(shown, rows["fate"] == fate), fate.replace("_", " ").capitalize()
        style = {"color": color, "lw": 0.7, "alpha": 0.7}
        grouped_lines(whole, mine, "case", "days", "momentum_integral", label=name, **style)
        grouped_lines(apart, mine, "case", "days", "gap", **style)
    longest = rows_where(rows, rows["case"] == rows["case"][rows["days"].argmax()])
    whole.plot(
        longest["days"], longest["reference_momentum_integral"], color=BLACK, label="Reference"
    )
    apart.axhline(threshold, color=BLACK, lw=0.8, ls="--", label="Departure")
    whole.set_ylim(*np.clip(whole.get_ylim(), -0.1 - 3.0 * threshold, 0.1 + 3.0 * threshold))
    apart.set_ylim(0.0, 2.0 * threshold)
    annotate(whole, "Days after the burn", "Momentum integral")
    annotate(apart, "Days after the burn", "Difference from the reference's")
    return Plot("momentum", "The first fifty trials, and a few of each fate.", figure)


def _portals(rows: Columns) -> Plot:
    figure, axes = panels(1, 3, height=3.2)
    lunar = {name: rows[f"earth_moon_energy_{name}"] for name in ("l1", "l2")}
    for panel, name in zip(axes[:2], lunar, strict=True):
        level = rows[f"energy_{name}"]
        panel.plot(rows["sun_angle_deg"], (level - 3.0) * 1e4, color=BLUE)
        panel.ticklabel_format(useOffset=False)
        annotate(panel, "Sun angle (deg)", "(H − 3) × 10⁴", f"The Sun's {name.upper()}")
    for (name, level), color in zip(lunar.items(), (BLUE, ORANGE), strict=True):
        axes[2].plot(rows["sun_angle_deg"], level, color=color, label=name.upper())
    axes[2].ticklabel_format(useOffset=False)
    annotate(axes[2], "Sun angle (deg)", "E", "The Moon's L1 and L2", loc="lower center")
    for panel in axes:
        panel.set(xlim=(0, 360), xticks=range(0, 361, 90))
    caption = "A portal is open to any lower energy. The angle is from the Earth-to-Moon axis."
    return Plot("portals", caption, figure)


def _times(trials: Columns) -> Plot:
    keys = [key for key in ("days_to_depart", "days_to_escape", "years_to_return") if key in trials]
    figure, axes = panels(1, len(keys), height=3.0)
    for panel, key in zip(axes, keys, strict=True):
        panel.hist(trials[key][np.isfinite(trials[key])], 30, color=SKY)
        annotate(panel, key.replace("_", " ").capitalize(), "Trials")
    return Plot("times", "Times count from the burn.", figure)
