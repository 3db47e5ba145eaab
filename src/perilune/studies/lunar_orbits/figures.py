"""Figures of `lifetime` and `coverage`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps

from perilune.arrays import Floats
from perilune.report.colors import BLUE, GREEN, GREY, ORANGE, PALETTE, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grid_of, panels
from perilune.runs.result import Columns, Result, rows_where

_FLIGHTS = (
    ("evolution", "Left alone", BLUE),
    ("frozen", "Frozen", GREEN),
    ("held", "Held", ORANGE),
)
_MOST_PANELS, _MOST_LINES = 4, 24


def draw_lifetime(result: Result) -> Drawing:
    columns = result.columns
    figure, (low, high, shape, tilt) = panels(2, 2)
    for key, name, color in (flight for flight in _FLIGHTS if flight[0] in columns):
        rows = columns[key]
        style: dict[str, Any] = {
            "color": color,
            "linewidth": 1.1,
            "marker": "." if len(rows["days"]) < 20 else "",
        }
        low.plot(*_altitudes(columns, key, "perilune"), label=name, **style)
        high.plot(*_altitudes(columns, key, "apolune"), **style)
        if "eccentricity" in rows:
            vector = rows["eccentricity"] * np.exp(1j * np.radians(rows["perilune_argument_deg"]))
            shape.plot(vector.real, vector.imag, **style)
            tilt.plot(rows["days"], rows["inclination_deg"], **style)
    if result.summary["fate"] == "impact":
        low.plot(
            result.summary["lifetime_days"],
            columns["evolution"]["lowest_altitude_km"][-1],
            "x",
            color=VERMILION,
            ms=9,
            label="Impact",
        )
    shape.set_aspect("equal", adjustable="datalim")
    annotate(low, "Days", "Lowest altitude (km)", loc="best")
    annotate(high, "Days", "Highest altitude (km)")
    annotate(shape, "e cos ω", "e sin ω")
    annotate(tilt, "Days", "Inclination (deg)")
    plots = [
        Plot("evolution", "Altitudes above the sphere, and elements on the Moon's equator.", figure)
    ]
    plots += [_lifetimes(columns["map"])] if "map" in columns else []
    return Drawing(
        plots, tables={"Maneuvers": columns["maneuvers"]} if "maneuvers" in columns else {}
    )


def _altitudes(columns: Mapping[str, Columns], key: str, apsis: str) -> tuple[Floats, Floats]:
    """The days and altitudes of that apsis; if there are too few, the extremes of the table's rows."""
    apses = columns.get({"evolution": "apses"}.get(key, f"{key}_apses"))
    if apses and np.sum(own := apses["apsis"] == apsis) > 1:
        return apses["days"][own], apses["altitude_km"][own]
    rows = columns[key]
    return rows["days"], rows[f"{'lowest' if apsis == 'perilune' else 'highest'}_altitude_km"]


def _lifetimes(rows: Columns) -> Plot:
    nodes = np.unique(rows["node_deg"])[:_MOST_PANELS]
    figure, axes = panels(len(nodes), 1, height=2.8)
    colors, most = (
        colormaps["viridis"].with_extremes(bad="#DDDDDD"),
        np.fmax.reduce(rows["lifetime_days"], initial=1.0),
    )
    for panel, node in zip(axes, nodes, strict=True):
        tilts, heights, days = grid_of(
            rows_where(rows, rows["node_deg"] == node),
            "inclination_deg",
            "altitude_km",
            "lifetime_days",
        )
        image = panel.imshow(days, colors, vmin=0.0, vmax=most, origin="lower", aspect="auto")
        every = len(tilts) // 20 + 1
        panel.set_xticks(range(0, len(tilts), every), [f"{tilt:g}" for tilt in tilts[::every]])
        panel.set_yticks(range(len(heights)), [f"{height:g}" for height in heights])
        panel.grid(False)
        annotate(panel, "Inclination (deg)", "Altitude (km)", f"Node at {node:g}°")
    figure.colorbar(image, ax=axes, label="Lifetime (days); grey outlasts the watch")
    return Plot("map", "Circular orbits. Grey ones outlast the watch.", figure)


def draw_coverage(result: Result) -> Drawing:
    columns, sites = result.columns, result.columns["sites"]
    figure, axes = panels(2, 1, height=4.0)
    keys = (
        ("coverage_fraction", "Share of the time covered", "viridis"),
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
        panel.set(xticks=range(-180, 181, 45), yticks=range(-90, 91, 30))
        annotate(panel, "East longitude (deg)", "Latitude (deg)")
    plots = [
        Plot("map", "Coverage of the Moon's sphere. The stars are the sites.", figure),
        _timeline(result),
    ]
    return Drawing(plots, tables={"Sites": sites, "Passes": columns["passes"]})


def _timeline(result: Result) -> Plot:
    rows = result.columns["passes"]
    pairs = list(dict.fromkeys(zip(rows["observer"], rows["spacecraft"], strict=True)))[
        :_MOST_LINES
    ]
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
    panel.set_yticks(range(len(pairs)), [f"{observer} sees {name}" for observer, name in pairs])
    panel.set(xlim=(0.0, result.summary["days"]), ylim=(len(pairs) - 0.4, -0.6))
    annotate(panel, "Days", "Line of sight")
    return Plot("passes", "Who sees which spacecraft, and when.", figure)
