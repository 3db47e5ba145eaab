"""Figures of `lifetime` and `coverage`."""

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

_FLIGHTS = (
    ("evolution", "Left alone", BLUE),
    ("frozen", "Frozen", GREEN),
    ("held", "Held", ORANGE),
)
_MOST_PANELS, _MOST_LINES = 4, 24
_LABEL_WIDTH = 28  # characters in each of the two lines that a name may take
_NAME_ROOM_DEG = (60.0, 9.0)  # of longitude and latitude, that a site's name takes on the map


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
        _name_sites(panel, sites, east)
        panel.set(xticks=range(-180, 181, 45), yticks=range(-90, 91, 30))
        annotate(panel, "East longitude (deg)", "Latitude (deg)")
    plots = [
        Plot("map", "Coverage of the Moon's sphere. The stars are the sites.", figure),
        *([_by_site(sites)] if len(sites.get("name", ())) > 1 else []),
        _timeline(result),
    ]
    return Drawing(plots, tables={"Sites": sites, "Passes": columns["passes"]})


def _name_sites(panel: Axes, sites: Columns, east_deg: Floats) -> None:
    """Beside each star, towards the middle of the map; but not where another name already is."""
    taken: list[tuple[float, float]] = []
    # A run folder of an earlier version has no names.
    for name, x, y in zip(sites.get("name", ()), east_deg, sites["latitude_deg"], strict=False):
        if any(abs(x - a) < _NAME_ROOM_DEG[0] and abs(y - b) < _NAME_ROOM_DEG[1] for a, b in taken):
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
    """A long name loses its middle, since names that begin alike differ at their ends."""
    room = lines * _LABEL_WIDTH
    if len(name) > room:
        name = f"{name[: room // 2 - 1]}…{name[-(room // 2) :]}"
    wrapped = textwrap.wrap(name, _LABEL_WIDTH)
    if len(wrapped) > lines:
        wrapped = [name[:_LABEL_WIDTH], name[_LABEL_WIDTH:]]
    return "\n".join(wrapped)


def _by_site(sites: Columns) -> Plot:
    order = np.argsort(sites["coverage_fraction"], kind="stable")[:_MOST_LINES]
    figure, (share, gap) = panels(1, 2, height=1.6 + 0.35 * len(order))
    lines = np.arange(len(order))
    for shift, share_key, gap_key, label, color in (
        (-0.2, "coverage_fraction", "longest_gap_h", "Coverage", BLUE),
        (0.2, "relay_fraction", "longest_relay_gap_h", "Relay to the Earth", ORANGE),
    ):
        share.barh(lines + shift, sites[share_key][order], 0.4, color=color, label=label)
        gap.barh(lines + shift, sites[gap_key][order], 0.4, color=color)
    share.set_yticks(lines, list(map(_label, sites["name"][order])))
    share.set(xlabel="Share of the time", ylabel="Site", xlim=(0.0, 1.0))
    share.invert_yaxis()
    gap.sharey(share)
    gap.tick_params(labelleft=False)
    gap.set(xlabel="Longest gap (h)")
    figure.legend(loc="outside upper center", ncols=2)
    which = "Each site" if len(order) == len(sites["name"]) else f"The {len(order)} worst sites"
    return Plot("sites", f"{which}, with the least covered first.", figure)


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
    panel.set_yticks(
        range(len(pairs)), [f"{_label(site, 1)} sees {_label(name, 1)}" for site, name in pairs]
    )
    panel.set(xlim=(0.0, result.summary["days"]), ylim=(len(pairs) - 0.4, -0.6))
    annotate(panel, "Days", "Line of sight")
    return Plot("passes", "Who sees which spacecraft, and when.", figure)
