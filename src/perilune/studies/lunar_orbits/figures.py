"""Figures of the commands `lifetime` (a lunar orbit's evolution) and `coverage` (its visibility)."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from perilune.arrays import Floats
from perilune.report.colors import BLUE, GREEN, GREY, ORANGE, PALETTE, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grid_of, panels
from perilune.runs.result import Columns, Result, rows_where

# The table, the legend entry and the colour of each orbit that `lifetime` may propagate.
_HISTORIES = (
    ("evolution", "No station-keeping", BLUE),
    ("frozen", "Frozen orbit", GREEN),
    ("held", "With station-keeping", ORANGE),
)
# Limits that keep a figure legible.
_MAX_MAP_PANELS = 4
_MAX_BAR_ROWS = 24
_MAX_MARKED_POINTS = 20  # a history with fewer points is drawn with markers, so that it shows
_MAX_TICKS = 20
_LABEL_WIDTH = 28  # characters in each of the two lines that a name may take
_NAME_SIZE_DEG = (60.0, 9.0)  # the longitude and latitude that a site's name covers on the map


def draw_lifetime(result: Result) -> Drawing:
    """The histories of the altitudes and the elements, and the map of lifetimes if there is one."""
    columns = result.columns
    figure, (low, high, eccentricity, inclination) = panels(2, 2)
    for key, name, color in _HISTORIES:
        if key not in columns:
            continue
        rows = columns[key]
        style: dict[str, Any] = {
            "color": color,
            "linewidth": 1.1,
            "marker": "." if len(rows["days"]) < _MAX_MARKED_POINTS else "",
        }
        low.plot(*_altitudes(columns, key, "perilune"), label=name, **style)
        high.plot(*_altitudes(columns, key, "apolune"), **style)
        if "eccentricity" in rows:
            vector = rows["eccentricity"] * np.exp(1j * np.radians(rows["perilune_argument_deg"]))
            eccentricity.plot(vector.real, vector.imag, **style)
            inclination.plot(rows["days"], rows["inclination_deg"], **style)
    if result.summary["fate"] == "impact":
        low.plot(
            result.summary["lifetime_days"],
            columns["evolution"]["lowest_altitude_km"][-1],
            "x",
            color=VERMILION,
            ms=9,
            label="Impact",
        )
    eccentricity.set_aspect("equal", adjustable="datalim")
    eccentricity.locator_params(axis="x", nbins=4)  # the labels of small eccentricities are long
    annotate(low, "Elapsed time (days)", "Lowest altitude (km)", loc="best")
    annotate(high, "Elapsed time (days)", "Highest altitude (km)")
    annotate(eccentricity, "e cos ω", "e sin ω")
    annotate(inclination, "Elapsed time (days)", "Inclination (deg)")
    caption = (
        "The perilune and apolune altitudes above the sphere of 1737.4 km, and the osculating "
        "eccentricity vector and inclination, referred to the Moon's equator."
    )
    plots = [Plot("evolution", caption, figure)]
    if "map" in columns:
        plots.append(_lifetime_map(columns["map"]))
    return Drawing(
        plots, tables={"Maneuvers": columns["maneuvers"]} if "maneuvers" in columns else {}
    )


def _altitudes(columns: Mapping[str, Columns], key: str, apsis: str) -> tuple[Floats, Floats]:
    """The days and altitudes of an orbit's perilunes or apolunes.

    If fewer than two are tabulated, the extreme altitudes of the history `key` are used instead.
    """
    apses = columns.get("apses" if key == "evolution" else f"{key}_apses")
    if apses:
        chosen = apses["apsis"] == apsis
        if np.sum(chosen) > 1:
            return apses["days"][chosen], apses["altitude_km"][chosen]
    rows = columns[key]
    return rows["days"], rows[f"{'lowest' if apsis == 'perilune' else 'highest'}_altitude_km"]


def _lifetime_map(rows: Columns) -> Plot:
    nodes = np.unique(rows["node_deg"])[:_MAX_MAP_PANELS]
    figure, axes = panels(len(nodes), 1, height=2.8)
    colors = colormaps["viridis"].with_extremes(bad="#DDDDDD")
    longest = np.fmax.reduce(rows["lifetime_days"], initial=1.0)
    for panel, node in zip(axes, nodes, strict=True):
        inclinations, altitudes, days = grid_of(
            rows_where(rows, rows["node_deg"] == node),
            "inclination_deg",
            "altitude_km",
            "lifetime_days",
        )
        image = panel.imshow(days, colors, vmin=0.0, vmax=longest, origin="lower", aspect="auto")
        every = len(inclinations) // _MAX_TICKS + 1
        ticks = [f"{inclination:g}" for inclination in inclinations[::every]]
        panel.set_xticks(range(0, len(inclinations), every), ticks)
        panel.set_yticks(range(len(altitudes)), [f"{altitude:g}" for altitude in altitudes])
        panel.grid(False)
        annotate(panel, "Inclination (deg)", "Altitude (km)", f"Ascending node at {node:g}° east")
    figure.colorbar(image, ax=axes, label="Lifetime (days); grey survives")
    caption = "The lifetimes of circular orbits. Those in grey last for the whole span."
    return Plot("map", caption, figure)


def draw_coverage(result: Result) -> Drawing:
    """Maps of the coverage and the longest gap, bars that compare the sites, and a timeline of passes."""
    columns, sites = result.columns, result.columns["sites"]
    figure, axes = panels(2, 1, height=4.0)
    keys = (
        ("coverage_fraction", "Fraction of the time covered", "viridis"),
        ("longest_gap_h", "Longest gap (h)", "magma_r"),
    )
    for panel, (key, text, colors) in zip(axes, keys, strict=True):
        image = panel.pcolormesh(
            *grid_of(columns["map"], "longitude_deg", "latitude_deg", key), cmap=colors, vmin=0.0
        )
        figure.colorbar(image, label=text)
        east = (sites["longitude_deg"] + 180.0) % 360.0 - 180.0
        panel.plot(
            east, sites["latitude_deg"], "*", color=VERMILION, mec="white", ms=14, clip_on=False
        )
        _name_sites(panel, sites, east)
        panel.set(xticks=range(-180, 181, 45), yticks=range(-90, 91, 30))
        annotate(panel, "East longitude (deg)", "Latitude (deg)")
    plots = [
        Plot("map", "Coverage of a spherical Moon, with no terrain. Stars mark the sites.", figure),
        *([_by_site(sites)] if len(sites.get("name", ())) > 1 else []),
        _timeline(result),
    ]
    return Drawing(plots, tables={"Sites": sites, "Passes": columns["passes"]})


def _name_sites(panel: Axes, sites: Columns, east_deg: Floats) -> None:
    """Write each site's name beside its marker, towards the map's middle, unless it would overlap."""
    taken: list[tuple[float, float]] = []
    # A run folder of an earlier version has no names.
    for name, x, y in zip(sites.get("name", ()), east_deg, sites["latitude_deg"], strict=False):
        if any(abs(x - a) < _NAME_SIZE_DEG[0] and abs(y - b) < _NAME_SIZE_DEG[1] for a, b in taken):
            continue
        taken.append((x, y))
        panel.annotate(
            _label(name),
            (x, y),
            (-8 if x > 0.0 else 8, -8 if y > 0.0 else 8),
            textcoords="offset points",
            ha="right" if x > 0.0 else "left",
            va="center",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1.5},
        )


def _label(name: str, lines: int = 2) -> str:
    """A name wrapped to fit. A long one loses its middle, since similar names differ at their ends."""
    room = lines * _LABEL_WIDTH
    if len(name) > room:
        name = f"{name[: room // 2 - 1]}…{name[-(room // 2) :]}"
    wrapped = textwrap.wrap(name, _LABEL_WIDTH)
    if len(wrapped) > lines:
        wrapped = [name[:_LABEL_WIDTH], name[_LABEL_WIDTH:]]
    return "\n".join(wrapped)


def _by_site(sites: Columns) -> Plot:
    order = np.argsort(sites["coverage_fraction"], kind="stable")[:_MAX_BAR_ROWS]
    figure, (fraction, gap) = panels(1, 2, height=1.6 + 0.35 * len(order))
    lines = np.arange(len(order))
    for shift, fraction_key, gap_key, label, color in (
        (-0.2, "coverage_fraction", "longest_gap_h", "Coverage", BLUE),
        (0.2, "relay_fraction", "longest_relay_gap_h", "Relay to the Earth", ORANGE),
    ):
        fraction.barh(lines + shift, sites[fraction_key][order], 0.4, color=color, label=label)
        gap.barh(lines + shift, sites[gap_key][order], 0.4, color=color)
    fraction.set_yticks(lines, list(map(_label, sites["name"][order])))
    fraction.set(xlabel="Fraction of the time", ylabel="Site", xlim=(0.0, 1.0))
    fraction.invert_yaxis()
    gap.sharey(fraction)
    gap.tick_params(labelleft=False)
    gap.set(xlabel="Longest gap (h)")
    figure.legend(loc="outside upper center", ncols=2)
    which = "each site" if len(order) == len(sites["name"]) else f"the {len(order)} worst sites"
    caption = (
        f"The coverage of {which}, with the least covered first. A relay is possible while the site "
        "and the Earth see the same spacecraft."
    )
    return Plot("sites", caption, figure)


def _timeline(result: Result) -> Plot:
    rows = result.columns["passes"]
    all_pairs = dict.fromkeys(zip(rows["observer"], rows["spacecraft"], strict=True))
    pairs = list(all_pairs)[:_MAX_BAR_ROWS]
    observers = list(dict.fromkeys(rows["observer"]))
    figure, (panel,) = panels(height=1.3 + 0.3 * len(pairs))
    for line, (observer, name) in enumerate(pairs):
        own = rows_where(rows, (rows["observer"] == observer) & (rows["spacecraft"] == name))
        color = (
            GREY if observer == "Earth" else PALETTE[(observers.index(observer) - 1) % len(PALETTE)]
        )
        panel.broken_barh(
            list(zip(own["rise_days"], own["duration_h"] / 24.0, strict=True)),
            (line - 0.35, 0.7),
            color=color,
            lw=0.15,
            snap=False,  # snapped to pixels, most passes of a low orbit would vanish
        )
    panel.set_yticks(
        range(len(pairs)), [f"{_label(site, 1)} sees {_label(name, 1)}" for site, name in pairs]
    )
    panel.set(xlim=(0.0, result.summary["days"]), ylim=(len(pairs) - 0.4, -0.6))
    annotate(panel, "Elapsed time (days)", "Line of sight")
    caption = "The times at which each spacecraft is visible from the Earth and from each site."
    return Plot("passes", caption, figure)
