"""Figures of `deploy zones`."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Rectangle

from perilune.environment.constants import MOON_RADIUS_KM
from perilune.report.colors import BLACK, BLUE, GREEN, VERMILION
from perilune.report.drawing import (
    Curve,
    Drawing,
    Plot,
    Scene,
    annotate,
    grid_of,
    panels,
    points_of,
)
from perilune.report.scene import projections
from perilune.runs.result import Columns, Result, rows_where

_MOST_PANELS = 12


def draw(result: Result) -> Drawing:
    scene, zones = _on_the_orbit(result), result.summary["zones"]
    plots = [_worst_days(result), projections(scene, "zones"), _maps(result)]
    if zones and "ranges" in result.columns:  # a run folder of an earlier release has none
        plots.append(_ranges(result))
    listed = {
        "zone": np.arange(1, len(zones) + 1),
        "horizon_revs": np.array([zone["horizon_revs"] for zone in zones]),
        **{
            key: np.array(["{:g} to {:g}".format(*zone[key]) for zone in zones])
            for key in ("ta_deg", "dv_m_s", "ea_deg", "hours")
        },
    }
    return Drawing(plots, scene, {"Zones": listed, "Release windows": result.columns["calendar"]})


def _for_horizon(rows: Columns, horizon: float) -> Columns:
    return rows_where(rows, rows["horizon_revs"] == horizon)


def _worst_days(result: Result) -> Plot:
    settings: Any = result.settings
    figure, axes = panels(2, 1, height=3.4)
    for panel, horizon in zip(axes, settings.horizons, strict=True):
        rows = _for_horizon(result.columns["grid"], horizon)
        limits = Normalize(result.columns["grid"]["max_days_to_depart"].min(), settings.max_days)
        image = panel.pcolormesh(
            *grid_of(rows, "ta_deg", "dv_m_s", "max_days_to_depart"),
            cmap="cividis",
            norm=limits,
            shading="nearest",
        )
        for wanted, marker, color, name in (
            (rows["green"], ".", "white", "Safe in every revolution"),
            (rows["cr3bp_dip"], "x", VERMILION, "Dips at perilune"),
        ):
            panel.plot(
                rows["ta_deg"][wanted],
                rows["dv_m_s"][wanted],
                marker,
                ms=3.5,
                color=color,
                label=name,
            )
        mine = [zone for zone in result.summary["zones"] if zone["horizon_revs"] == horizon]
        for number, zone in enumerate(mine):
            a, b = zone["ta_deg"]
            low, high = zone["dv_m_s"]
            pad = (settings.step_deg, settings.dv_step)
            corner, text = (a - pad[0] / 2, low - pad[1] / 2), None if number else "Zone"
            panel.add_patch(
                Rectangle(
                    corner,
                    b - a + pad[0],
                    high - low + pad[1],
                    fill=False,
                    ec="#3FE0A8",
                    lw=2,
                    label=text,
                )
            )
        key = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3, "facecolor": "#999999"}
        annotate(
            panel,
            "True anomaly (deg)",
            "Δv (m/s)",
            f"Most stretching over {horizon:g} revolutions",
            **key,
        )
    figure.colorbar(image, ax=axes, label="Worst days to depart", extend="max")
    return Plot(
        "worst-days",
        f"The slowest departure over {settings.revs} revolutions of the baseline.",
        figure,
    )


def _on_the_orbit(result: Result) -> Scene:
    settings: Any = result.settings
    orbit = result.columns["orbit"]
    order = np.argsort(orbit["ta_deg"])
    anomalies, points = orbit["ta_deg"][order], points_of(orbit, "_km")[order]

    def stretch(spans: list[list[float]], lift: float = 1.0) -> Any:
        """Parts of the orbit, drawn a little outside it so that they do not hide each other."""
        angles = np.concatenate([np.append(np.linspace(a, b, 120), np.nan) for a, b in spans])
        places = np.column_stack(
            [np.interp(angles % 360, anomalies, axis, period=360) for axis in points.T]
        )
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        return middle + (places - middle) * lift

    edge = settings.perilune_keep_out_deg
    curves = [
        Curve("Orbit", np.vstack([points, points[:1]]), BLACK),
        Curve("Perilune keep-out", stretch([[-edge, edge]]), VERMILION, 4),
    ]
    for horizon, color, lift in zip(settings.horizons, (GREEN, BLUE), (1.0, 1.07), strict=True):
        if spans := [
            zone["ta_deg"] for zone in result.summary["zones"] if zone["horizon_revs"] == horizon
        ]:
            curves.append(Curve(f"Zones, {horizon:g} revolutions", stretch(spans, lift), color, 4))
    caption = (
        "The zones on the orbit, in the rotating frame; the second set is drawn just outside it."
    )
    return Scene(caption, "km", curves, (0, 0, 0), MOON_RADIUS_KM)


def _ranges(result: Result) -> Plot:
    settings: Any = result.settings
    rows, zones = result.columns["ranges"], result.summary["zones"][:_MOST_PANELS]
    shades = ScalarMappable(
        Normalize(settings.first_rev - 0.5, settings.first_rev + settings.revs - 0.5), "cividis"
    )
    figure, axes = panels((len(zones) + 1) // 2, min(len(zones), 2), height=2.8)
    for number, (panel, zone) in enumerate(zip(axes, zones, strict=False), 1):
        mine = rows_where(rows, rows["zone"] == number)
        for revolution in np.unique(mine["revolution"]):
            line = rows_where(mine, mine["revolution"] == revolution)
            panel.plot(line["days"], line["range_km"], color=shades.to_rgba(revolution), lw=0.6)
        panel.axhline(settings.keep_out_km, color=VERMILION, ls="--", lw=1, label="Keep-out sphere")
        panel.set(yscale="log", ylim=(min(10.0, settings.keep_out_km / 2), None))
        title = "Zone {}: {:g} rev, {:g} to {:g}°, {:g} to {:g} m/s".format(
            number, zone["horizon_revs"], *zone["ta_deg"], *zone["dv_m_s"]
        )
        annotate(panel, "Days after release", "Range (km)", title, loc="lower right")
    for spare in axes[len(zones) :]:
        spare.remove()
    figure.colorbar(shades, ax=axes[: len(zones)], label="Revolution of release", aspect=50)
    caption = "The range from the host spacecraft until departure, for releases at the corners of each zone"
    more = len(result.summary["zones"]) > len(zones)
    return Plot("ranges", caption + (f" up to zone {len(zones)}." if more else "."), figure)


def _maps(result: Result) -> Plot:
    settings: Any = result.settings
    maps, grid = result.columns["maps"], result.columns["grid"]
    maps = {**maps, "size": np.abs(maps["momentum_integral"])}
    figure, axes = panels(2, 2, height=3.8)
    layers = (
        ("range_km", "Range (km)", LogNorm(100, 1e5)),
        ("size", "Size of the momentum integral", Normalize(0, settings.threshold)),
    )
    for row, (key, name, limits) in enumerate(layers):
        pair = axes[2 * row : 2 * row + 2]
        for panel, horizon in zip(pair, settings.horizons, strict=True):
            image = panel.pcolormesh(
                *grid_of(_for_horizon(maps, horizon), "days", "ea_deg", key),
                cmap="cividis",
                norm=limits,
                shading="nearest",
            )
            cells = rows_where(
                grid, (grid["horizon_revs"] == horizon) & (grid["dv_m_s"] == maps["dv_m_s"][0])
            )
            flagged, text = (
                (cells["cr3bp_slow"], "Slow") if row else (cells["cr3bp_dip"], "Dips at perilune")
            )
            panel.plot(
                np.full(flagged.sum(), 1.0),
                cells["ea_deg"][flagged],
                ">",
                ms=4,
                color=VERMILION,
                label=text,
            )
            for edge in (grid["ea_deg"].min(), grid["ea_deg"].max()):
                panel.axhline(edge, color="white", ls="--", lw=1)
            annotate(
                panel, "Days after release", "Eccentric anomaly (deg)", f"{horizon:g} revolutions"
            )
        figure.colorbar(image, ax=pair, label=name, extend="max")
    caption = f"Releases of {maps['dv_m_s'][0]:g} m/s in the CR3BP. Dashed lines bound the perilune keep-out."
    return Plot("maps", caption, figure)
