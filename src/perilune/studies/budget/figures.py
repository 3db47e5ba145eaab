"""Figures of `budget`: the Δv of each phase, the timeline, and the trajectory.

A phase is one part of the mission. In these functions `parts` holds each phase's rows of the `path`
table, which is the trajectory without errors, and `colors` holds its colour. Both are keyed by its name.
"""

from collections.abc import Mapping
from itertools import cycle

import numpy as np

from perilune.environment.constants import MOON_RADIUS_KM
from perilune.report.colors import BLACK, BLUE, ORANGE, PALETTE, VERMILION
from perilune.report.drawing import Curve, Drawing, Plot, Scene, annotate, panels, points_of
from perilune.runs.result import Columns, Result, rows_where, table
from perilune.studies.budget.review_table import rows

# The view near the Moon has this radius, which leaves room for a whole NRHO or a large DRO.
_CLOSE_UP_RADIUS_KM = 120_000.0


def draw(result: Result) -> Drawing:
    columns = result.columns
    headings, *body = rows(result.summary)
    colors = dict(zip(columns["phases"]["name"], cycle(PALETTE), strict=False))
    parts = {name: rows_where(columns["path"], columns["path"]["phase"] == name) for name in colors}
    curves = [
        Curve(name, points_of(part, "_km"), colors[name])
        for name, part in parts.items()
        if len(part["days"])
    ]
    scene = Scene(
        caption="The mission without errors, in the Moon-centred Earth-Moon rotating frame.",
        unit="km",
        curves=curves,
        moon_center=(0, 0, 0),
        moon_radius=MOON_RADIUS_KM,
    )
    return Drawing(
        [_costs(result), _timeline(columns, parts, colors), _paths(parts, colors)],
        scene,
        {
            "Planned burns and trajectory correction maneuvers (TCMs) of the transfers": columns[
                "transfer_burns"
            ]
        },
        lead={"Budget": table(**dict(zip(headings, zip(*body, strict=True), strict=True)))},
    )


def _costs(result: Result) -> Plot:
    figure, (bars, counts) = panels(1, 2, height=3.8)
    phases, totals = result.columns["phases"], result.columns["trials"]["total_dv_m_s"]
    bars.barh(phases["name"], phases["planned_dv_m_s"], color=BLUE, label="Planned")
    extra = np.maximum(phases["statistical_p99_dv_m_s"], 0.0)
    bars.barh(
        phases["name"],
        extra,
        left=phases["planned_dv_m_s"],
        color=ORANGE,
        label="Statistical, 99th percentile",
    )
    bars.invert_yaxis()
    annotate(bars, "Δv (m/s)", "Phase", loc="best")
    counts.hist(totals, 40, color=BLUE)
    counts.axvline(result.summary["planned_dv_m_s"], color=BLACK, linestyle="--", label="Planned")
    counts.axvline(result.summary["total_dv_m_s"]["p99"], color=VERMILION, label="99th percentile")
    annotate(counts, "Total Δv (m/s)", "Trials", loc="upper right")
    caption = (
        "The planned and statistical Δv of each phase (left), and the distribution of the whole "
        "mission's Δv over the trials (right)."
    )
    return Plot("budget", caption, figure)


def _timeline(
    columns: Mapping[str, Columns], parts: dict[str, Columns], colors: dict[str, str]
) -> Plot:
    figure, (distance, spent) = panels(2, 1, height=3.0)
    phases, burns = columns["phases"], columns["transfer_burns"]
    ends = np.cumsum(phases["days"])
    for number, (name, part) in enumerate(parts.items()):
        distance.semilogy(
            part["days"],
            np.linalg.norm(points_of(part, "_km"), axis=1),
            color=colors[name],
            lw=0.9,
            label=name,
        )
        spent.axvspan(
            ends[number] - phases["days"][number],
            ends[number],
            color=colors[name],
            alpha=0.15,
            lw=0,
        )
    cumulative = columns["trial_phases"]["dv_m_s"].reshape(-1, len(ends)).cumsum(axis=1)
    for values, style, label in (
        (cumulative.mean(axis=0), "o", "mean"),
        (np.percentile(cumulative, 99, axis=0), "v", "99th percentile"),
    ):
        spent.plot(ends, values, style, color=BLACK, label=f"Cumulative Δv, {label}")
    if len(burns["days"]):
        spent.vlines(
            burns["days"],
            0.0,
            burns["p99_dv_m_s"],
            color=VERMILION,
            label="Transfer maneuver, 99th percentile",
        )
    spent.set(xlim=distance.get_xlim(), ylim=(0.0, None))
    annotate(
        distance, "Days from the start", "Distance from the Moon (km)", loc="upper center", ncols=6
    )
    annotate(spent, "Days from the start", "Δv (m/s)", loc="best")
    caption = (
        "Top: the distance from the Moon in the mission without errors. A disposal is drawn beyond "
        "the mission's end, to show the escape. Bottom: the Δv spent by the end of each phase, and "
        "the size of each maneuver of a transfer."
    )
    return Plot("timeline", caption, figure)


def _paths(parts: dict[str, Columns], colors: dict[str, str]) -> Plot:
    figure, (far, near) = panels(1, 2, height=5.0)
    close = {name: points_of(part, "_km") for name, part in parts.items()}
    for positions in close.values():
        positions[np.linalg.norm(positions, axis=1) > _CLOSE_UP_RADIUS_KM] = np.nan
    x_km, _, z_km = np.nansum(np.abs(np.vstack(list(close.values()))), axis=0)
    flat = bool(x_km > z_km)  # an orbit such as a DRO would be edge-on in the y-z plane
    for name, part in parts.items():
        far.plot(
            part["earth_j2000_x_km"] / 1e3,
            part["earth_j2000_y_km"] / 1e3,
            color=colors[name],
            lw=0.8,
            label=name,
        )
        near.plot(*(close[name][:, [0, 1] if flat else [1, 2]].T / 1e3), color=colors[name], lw=0.8)
    for panel, axes, title in (
        (far, "xy", "Earth-centred J2000"),
        (near, "xy" if flat else "yz", "Moon-centred Earth-Moon rotating frame"),
    ):
        panel.plot(0.0, 0.0, "o", color=BLACK, ms=4)
        panel.set_aspect("equal", adjustable="datalim")
        annotate(panel, f"{axes[0]} (1000 km)", f"{axes[1]} (1000 km)", title, loc="best")
    caption = "The trajectory without errors: the whole mission (left), and near the Moon (right)."
    return Plot("path", caption, figure)
