"""Figures of the `dispose` commands.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space. A
trajectory's fate is a direct or indirect escape, an impact, or else a capture. The Earth-Moon vicinity is
the sphere of about 1.5 million km around the Earth-Moon barycentre. The solar frame is centred on that
barycentre and rotates with the Sun, with x pointing away from the Sun.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from perilune.arrays import Floats
from perilune.environment.constants import LENGTH_UNIT_KM
from perilune.report.colors import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grouped_lines, panels
from perilune.runs.result import Columns, Result, rows_where
from perilune.studies.disposal.map import MOST_PLOTTED_SIZES
from perilune.studies.disposal.momentum import FIRST_TRIALS
from perilune.studies.disposal.outcomes import SYSTEM_RADIUS_KM

# The value in the table, the legend's words and the colour of each phase of a trajectory.
_PHASE_STYLES = (
    ("maintained", "Before the burn", ORANGE),
    ("nrho", "After the burn, before departure", PURPLE),
    ("earth-moon", "Departed from the orbit", BLUE),
    ("heliocentric", "Heliocentric", GREEN),
)
# The value in the table, the colour and the marker of each fate.
_FATE_STYLES = (
    ("direct_escape", VERMILION, "o"),
    ("indirect_escape", ORANGE, "D"),
    ("capture", BLUE, "s"),
    ("moon_impact", GREY, "x"),
    ("earth_impact", BLACK, "+"),
)
_TIME_LABELS = {
    "days_to_depart": "Time to depart the orbit (days)",
    "days_to_escape": "Time to escape (days)",
    "years_to_return": "Time to first return (years)",
}
_ENERGY_LABEL = "Jacobi-like energy, (H − 3) × 10⁴"

_MILLION_KM = 1e6
_MOST_SIZE_TICKS = 12  # More labels than this would overlap on the map's Δv axis.
_MOON_ORBIT_VIEW_KM = 0.5e6  # This half-width shows the Moon's orbit, where the burns are.
_ESCAPE_VIEW_KM = 2.2e6  # This half-width shows the Earth-Moon vicinity and the paths out of it.
# Points farther than this lie outside the corners of the Earth-Moon panel, and are not drawn.
_EARTH_MOON_VIEW_KM = 2.4e6
# The close-up shows only points this near the Moon's orbit and this soon after the burn, so that it is
# not crossed by later loops about the Earth.
_CLOSE_UP_KM = 1.5e5
_CLOSE_UP_DAYS = 120


def draw_check(result: Result) -> Drawing:
    """The trajectories and energies of sample trials, and histograms of all the trials' times."""
    paths = result.columns["paths"]
    apses = result.columns["apses"]
    plots = [
        _trajectory_plot(paths, apses),
        _energy_plot(paths),
        _time_histograms(result.columns["trials"]),
    ]
    if rows := result.columns.get("momentum"):
        plots.append(_momentum_plot(rows, result.settings.stated()["threshold"]))
    if rows := result.columns.get("portals"):
        plots.append(_portal_plot(rows))
    return Drawing(plots, tables={"Apses of the plotted trials": apses})


def draw_plan(result: Result) -> Drawing:
    """The candidate burns by perilune and Δv, followed by the `draw_check` plots of the chosen burn."""
    candidates = result.columns["candidates"]
    figure, (panel,) = panels(height=4.0)
    dots = panel.scatter(
        candidates["revolution"],
        candidates["dv_m_s"],
        c=candidates["escape_fraction"],
        cmap="cividis",
        vmin=0,
        vmax=1,
    )
    accepted = rows_where(candidates, candidates["confirmed"])
    panel.plot(
        accepted["revolution"],
        accepted["dv_m_s"],
        "o",
        ms=13,
        mfc="none",
        color=VERMILION,
        label="Accepted",
    )
    panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_formatter("{x:g}")
    figure.colorbar(dots, label="Fraction of trials that escape")
    annotate(panel, "Perilune number", "Δv (m/s)", loc="lower right", bbox_to_anchor=(1, 1))
    caption = (
        "The candidate burns. At each perilune, the Δv is increased until a burn shows the required "
        "probability of escape in two independent samples."
    )
    plots = [Plot("candidates", caption, figure), *draw_check(result).plots]
    return Drawing(plots, tables={"Candidate burns": candidates})


def draw_map(result: Result) -> Drawing:
    """The fates of the burns by Δv and location, and a view of the solar frame for each plotted Δv."""
    burns = result.columns["burns"]
    sizes_m_s = np.unique(burns["dv_m_s"])
    plots = [_fate_map(burns, sizes_m_s)]
    plots += [
        _burn_location_plot(burns, result.columns.get("paths"), dv_m_s)
        for dv_m_s in sizes_m_s[:MOST_PLOTTED_SIZES]
    ]
    listed = {key: column for key, column in burns.items() if not key.startswith("solar")}
    return Drawing(plots, tables={"Burns": listed})


def _fate_map(burns: Columns, sizes_m_s: Floats) -> Plot:
    figure, (panel,) = panels(height=1.8 + 0.3 * min(len(sizes_m_s), _MOST_SIZE_TICKS))
    levels = np.searchsorted(sizes_m_s, burns["dv_m_s"])
    _plot_by_fate(panel, burns["fate"], burns["angle_deg"], levels)
    has_margin = burns["good"]
    panel.plot(
        burns["angle_deg"][has_margin],
        levels[has_margin] + 0.25,
        "|",
        color=GREEN,
        label="Also escapes with Δv off by the margin",
    )
    ticks = np.arange(0, len(sizes_m_s), math.ceil(len(sizes_m_s) / _MOST_SIZE_TICKS))
    panel.set(xlim=(0, 360), xticks=range(0, 361, 45), ylim=(-0.6, len(sizes_m_s) - 0.4))
    panel.set_yticks(ticks, [f"{size:g}" for size in sizes_m_s[ticks]])
    annotate(
        panel,
        "Burn location about the barycentre, from the anti-Sun axis (deg)",
        "Δv (m/s)",
        loc="lower left",
        ncols=6,
        bbox_to_anchor=(0, 1),
    )
    caption = "The fate of each error-free burn, by its Δv and its location relative to the Sun."
    return Plot("fates", caption, figure)


def _burn_location_plot(burns: Columns, paths: Columns | None, dv_m_s: float) -> Plot:
    figure, (locations, escapes) = panels(1, 2, height=5.0)
    rows = rows_where(burns, burns["dv_m_s"] == dv_m_s)
    _plot_by_fate(
        locations, rows["fate"], rows["solar_x_km"] / _MILLION_KM, rows["solar_y_km"] / _MILLION_KM
    )
    title = f"Locations of the burns of {dv_m_s:g} m/s"
    _label_solar_frame(locations, _MOON_ORBIT_VIEW_KM, title, legend_at="center")
    if paths:
        of_size = rows_where(paths, burns["dv_m_s"][paths["case"]] == dv_m_s)
        _plot_by_phase(escapes, of_size, "solar_x_km", "solar_y_km", _MILLION_KM)
    _label_solar_frame(escapes, _ESCAPE_VIEW_KM, "The earliest burns that escape")
    caption = (
        f"Burns of {dv_m_s:g} m/s in the Sun-barycentre rotating frame, with the Sun to the left. Roman "
        "numerals mark the quadrants, and the dashed circle bounds the Earth-Moon vicinity."
    )
    return Plot(f"solar-frame-{dv_m_s:g}", caption, figure)


def _fate_words(fate: str) -> str:
    return fate.replace("_", " ").capitalize()


def _plot_by_fate(panel: Axes, fates: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    for fate, color, marker in _FATE_STYLES:
        has_fate = fates == fate
        if has_fate.any():
            label = f"{_fate_words(fate)} ({has_fate.sum()})"
            panel.plot(x[has_fate], y[has_fate], marker, color=color, ms=5, label=label)


def _plot_by_phase(panel: Axes, paths: Columns, x: str, y: str, unit: float) -> None:
    """Plot column `y` against column `x`, both divided by `unit`, in the colour of each phase."""
    for phase, label, color in _PHASE_STYLES:
        in_phase = paths["phase"] == phase
        # Each phase is drawn up to the first point of the next, so that the colours join.
        in_phase[1:] |= in_phase[:-1] & (paths["case"][1:] == paths["case"][:-1])
        if in_phase.any():
            rows = {
                "case": paths["case"],
                "x": np.where(in_phase, paths[x], np.nan) / unit,
                "y": paths[y] / unit,
            }
            grouped_lines(panel, rows, "case", "x", "y", color=color, lw=0.8, label=label)


def _label_solar_frame(
    panel: Axes, half_width_km: float, title: str, legend_at: str = "upper center"
) -> None:
    """Add the axes, the quadrants and the boundary of the Earth-Moon vicinity."""
    limit = half_width_km / _MILLION_KM
    panel.add_patch(Circle((0, 0), SYSTEM_RADIUS_KM / _MILLION_KM, fill=False, color=GREY, ls="--"))
    for name, x, y in (("I", 1, 1), ("II", -1, 1), ("III", -1, -1), ("IV", 1, -1)):
        panel.text(0.72 * limit * x, 0.72 * limit * y, name, color=GREY, ha="center", va="center")
    panel.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    annotate(panel, "x, away from the Sun (million km)", "y (million km)", title, loc=legend_at)


def _trajectory_plot(paths: Columns, apses: Columns) -> Plot:
    figure, (solar, earth_moon, close_up) = panels(1, 3, height=4.2)
    _plot_by_phase(solar, paths, "solar_x_km", "solar_y_km", _MILLION_KM)
    apoapses = rows_where(apses, apses["apse"] == "apoapsis")
    if len(apoapses["case"]):
        solar.plot(
            apoapses["solar_x_km"] / _MILLION_KM,
            apoapses["solar_y_km"] / _MILLION_KM,
            ".",
            color=VERMILION,
            ms=4,
            label="Apoapses",
        )
    _label_solar_frame(solar, _ESCAPE_VIEW_KM, "Sun-barycentre rotating frame")

    radii_km = np.hypot(paths["x_km"], paths["y_km"])
    in_view = rows_where(paths, radii_km < _EARTH_MOON_VIEW_KM)
    _plot_by_phase(earth_moon, in_view, "x_km", "y_km", _MILLION_KM)
    for panel, x, name, side in (
        (earth_moon, 0.0, "Earth", "right"),
        (earth_moon, LENGTH_UNIT_KM / _MILLION_KM, "Moon", "left"),
        (close_up, 0.0, "Moon", "left"),
    ):
        panel.plot(x, 0.0, "o", ms=4, color=BLACK)
        panel.annotate(name, (x, 0.0), (0, 7), textcoords="offset points", fontsize=8, ha=side)
    earth_moon.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")
    annotate(earth_moon, "x (million km)", "y (million km)", "Earth-Moon rotating frame")

    near_moon = np.abs(radii_km - LENGTH_UNIT_KM) < _CLOSE_UP_KM
    near_moon &= (paths["x_km"] > 0) & (paths["days"] < _CLOSE_UP_DAYS)
    near_paths = {**paths, "y_km": np.where(near_moon, paths["y_km"], np.nan)}
    _plot_by_phase(close_up, near_paths, "y_km", "z_km", 1e3)
    close_up.set(xlim=(-70, 70), ylim=(-95, 45), aspect="equal")
    annotate(close_up, "y (thousand km)", "z (thousand km)", "Earth-Moon frame, near the Moon")

    # One legend above the panels serves all three.
    figure.legend(*solar.get_legend_handles_labels(), loc="outside upper left", ncols=5, fontsize=8)
    for panel in (solar, earth_moon, close_up):
        panel.legend().remove()
    caption = (
        "The trajectories of a few trials of each fate. The dashed circle bounds the Earth-Moon "
        "vicinity, and Roman numerals mark the quadrants."
    )
    return Plot("trajectories", caption, figure)


def _scaled_energy(energy: Floats) -> Floats:
    """(H − 3) × 10⁴, which magnifies the small differences of the Jacobi-like energy H from 3."""
    return (energy - 3.0) * 1e4


def _energy_plot(paths: Columns) -> Plot:
    figure, (energy, eccentricity) = panels(1, 2)
    scaled = _scaled_energy(paths["energy"])
    _plot_by_phase(energy, {**paths, "scaled": scaled}, "days", "scaled", 1.0)
    first = rows_where(paths, paths["case"] == paths["case"][0])
    for point, style in (("l1", "-"), ("l2", "--")):
        energy.plot(
            first["days"],
            _scaled_energy(first[f"energy_{point}"]),
            style,
            color=BLACK,
            lw=0.8,
            label=f"Sun-Earth {point.upper()}",
        )
    # The limits keep the libration points' levels in view, and cut off the spikes at each perilune.
    energy.set_ylim(min(np.percentile(scaled, 20), 8.0) - 2.0, 16.0)
    lines = energy.lines[-2:]  # The other panel's legend names the phases.
    annotate(energy, "Days after the burn", _ENERGY_LABEL, loc="upper right", handles=lines)
    _plot_by_phase(eccentricity, paths, "days", "eccentricity", 1.0)
    eccentricity.axhline(1.0, color=BLACK, lw=0.8)
    eccentricity.set_ylim(0, 3)
    annotate(
        eccentricity, "Days after the burn", "Eccentricity about the barycentre", loc="upper right"
    )
    caption = (
        "H is the analogue of the Jacobi constant in the Sun-barycentre rotating frame. The spacecraft "
        "can leave past a Sun-Earth libration point only while its H is below that point's line."
    )
    return Plot("energy", caption, figure)


def _momentum_plot(rows: Columns, threshold: float) -> Plot:
    figure, (integral, difference) = panels(1, 2)
    differences = np.abs(rows["momentum_integral"] - rows["reference_momentum_integral"])
    for fate, color, _ in _FATE_STYLES:
        of_fate = rows_where({**rows, "difference": differences}, rows["fate"] == fate)
        style = {"color": color, "lw": 0.7, "alpha": 0.7}
        grouped_lines(
            integral, of_fate, "case", "days", "momentum_integral", label=_fate_words(fate), **style
        )
        grouped_lines(difference, of_fate, "case", "days", "difference", **style)
    longest = rows_where(rows, rows["case"] == rows["case"][rows["days"].argmax()])
    integral.plot(
        longest["days"],
        longest["reference_momentum_integral"],
        color=BLACK,
        label="Reference orbit",
    )
    difference.axhline(threshold, color=BLACK, lw=0.8, ls="--", label="Departure threshold")
    limit = 0.1 + 3.0 * threshold  # The integral grows without bound after the departure.
    integral.set_ylim(*np.clip(integral.get_ylim(), -limit, limit))
    difference.set_ylim(0.0, 2.0 * threshold)
    annotate(integral, "Days after the burn", "Momentum integral (nondimensional)")
    annotate(difference, "Days after the burn", "Difference from the reference orbit's")
    caption = (
        f"The momentum integral ∫ r·v dt of up to the first {FIRST_TRIALS} trials, and of a few of each "
        "fate. A trial has departed once its integral differs from the reference's by the threshold."
    )
    return Plot("momentum", caption, figure)


def _portal_plot(rows: Columns) -> Plot:
    """The Jacobi-like energies of the Sun-Earth and Earth-Moon L1 and L2 points, by the Sun's angle."""
    figure, (solar_l1, solar_l2, lunar) = panels(1, 3, height=3.2)
    angles_deg = rows["sun_angle_deg"]
    for panel, point, color in ((solar_l1, "l1", BLUE), (solar_l2, "l2", ORANGE)):
        panel.plot(angles_deg, _scaled_energy(rows[f"energy_{point}"]), color=color)
        annotate(panel, "Sun angle (deg)", _ENERGY_LABEL, f"Sun-Earth {point.upper()}")
        lunar.plot(angles_deg, rows[f"earth_moon_energy_{point}"], color=color, label=point.upper())
    annotate(
        lunar, "Sun angle (deg)", "Jacobi-like energy E", "Earth-Moon L1 and L2", loc="lower center"
    )
    for panel in (solar_l1, solar_l2, lunar):
        panel.ticklabel_format(useOffset=False)
        panel.set(xlim=(0, 360), xticks=range(0, 361, 90))
    caption = (
        "The analogue of the Jacobi constant at each libration point of the bicircular model. Only a "
        "spacecraft with a lower value can pass that point. The Sun's angle is measured from the "
        "Earth-to-Moon axis."
    )
    return Plot("portals", caption, figure)


def _time_histograms(trials: Columns) -> Plot:
    keys = [key for key in _TIME_LABELS if key in trials]
    figure, axes = panels(1, len(keys), height=3.0)
    for panel, key in zip(axes, keys, strict=True):
        times = trials[key][np.isfinite(trials[key])]
        panel.hist(times, bins=30, color=SKY)
        if not times.size:
            panel.text(0.5, 0.5, "No trial has such a time", ha="center", transform=panel.transAxes)
        annotate(panel, _TIME_LABELS[key], "Number of trials")
    return Plot("times", "Histograms of the trials' times, counted from the burn.", figure)
