"""Figures of `deploy zones`.

A green zone is a rectangle of true anomaly and Δv in which every release of a cubesat is safe. The host is
the spacecraft that releases the cubesat. Each release is along the direction that gives the largest
separation from the host after a given time, called the horizon. Each of two horizons has its own zones.
"""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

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

_MAX_RANGE_PANELS = 12  # With more zones than this, the figure of their ranges would be too tall.
# The second horizon's zones are drawn on an orbit enlarged by this factor, so as not to hide the first's.
_SECOND_HORIZON_SCALE = 1.07
_CLOSE_APPROACH = "Close approach at perilune"


def draw(result: Result) -> Drawing:
    """The zones on the search grid and on the orbit, the CR3BP maps, and sample range histories."""
    scene = _on_the_orbit(result)
    zones = result.summary["zones"]
    plots = [_slowest_departures(result), projections(scene, "zones"), _maps(result)]
    if zones and "ranges" in result.columns:  # a run saved by an earlier version has no `ranges`
        plots.append(_ranges(result))
    listed = {
        "zone": np.arange(1, len(zones) + 1),
        "horizon_revs": np.array([zone["horizon_revs"] for zone in zones]),
        **{
            key: np.array(["{:g} to {:g}".format(*zone[key]) for zone in zones])
            for key in ("ta_deg", "dv_m_s", "ea_deg", "hours")
        },
    }
    return Drawing(
        plots, scene, {"Green zones": listed, "Release windows": result.columns["calendar"]}
    )


def _for_horizon(rows: Columns, horizon: float) -> Columns:
    return rows_where(rows, rows["horizon_revs"] == horizon)


def _slowest_departures(result: Result) -> Plot:
    """The longest time to depart at each point of the search grid, with the zones outlined."""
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
            (rows["green"], ".", "white", "Always safe"),
            (rows["cr3bp_dip"], "x", VERMILION, f"{_CLOSE_APPROACH} (CR3BP)"),
        ):
            panel.plot(
                rows["ta_deg"][wanted],
                rows["dv_m_s"][wanted],
                marker,
                ms=3.5,
                color=color,
                label=name,
            )
        zones = [zone for zone in result.summary["zones"] if zone["horizon_revs"] == horizon]
        for number, zone in enumerate(zones):
            first_deg, last_deg = zone["ta_deg"]
            low_m_s, high_m_s = zone["dv_m_s"]
            # The outline encloses whole cells, which extend half a step beyond their grid points.
            panel.add_patch(
                Rectangle(
                    (first_deg - settings.step_deg / 2, low_m_s - settings.dv_step / 2),
                    width=last_deg - first_deg + settings.step_deg,
                    height=high_m_s - low_m_s + settings.dv_step,
                    fill=False,
                    ec="#3FE0A8",
                    lw=2,
                    label=None if number else "Green zone",
                )
            )
        legend = {
            "loc": "lower right",
            "bbox_to_anchor": (1, 1),
            "ncols": 3,
            "facecolor": "#999999",
        }
        annotate(
            panel,
            "True anomaly of release (deg)",
            "Release Δv (m/s)",
            f"Most stretching over {horizon:g} revolutions",
            **legend,
        )
    figure.colorbar(image, ax=axes, label="Longest time to depart (days)", extend="max")
    return Plot(
        "worst-days",
        f"The longest time to depart over {settings.revs} revolution(s) of the baseline, for each release "
        "of the grid. A dot marks a release that is safe on all of them and in the CR3BP.",
        figure,
    )


def _on_the_orbit(result: Result) -> Scene:
    """A 3D scene of the orbit, with the zones and the excluded arc about perilune marked on it."""
    settings: Any = result.settings
    orbit = result.columns["orbit"]
    order = np.argsort(orbit["ta_deg"])
    anomalies = orbit["ta_deg"][order]
    points = points_of(orbit, "_km")[order]

    def arcs(spans: list[list[float]], scale: float = 1.0) -> Any:
        """Points of the orbit within spans of anomaly, enlarged about its centre by `scale`."""
        angles = np.concatenate([np.append(np.linspace(a, b, 120), np.nan) for a, b in spans])
        positions = np.column_stack(
            [np.interp(angles % 360, anomalies, axis, period=360) for axis in points.T]
        )
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        return middle + (positions - middle) * scale

    keep_out_deg = settings.perilune_keep_out_deg
    curves = [
        Curve("Orbit", np.vstack([points, points[:1]]), BLACK),
        Curve("No release near perilune", arcs([[-keep_out_deg, keep_out_deg]]), VERMILION, 4),
    ]
    for horizon, color, scale in zip(
        settings.horizons, (GREEN, BLUE), (1.0, _SECOND_HORIZON_SCALE), strict=True
    ):
        if spans := [
            zone["ta_deg"] for zone in result.summary["zones"] if zone["horizon_revs"] == horizon
        ]:
            curves.append(Curve(f"Zones, horizon of {horizon:g} rev", arcs(spans, scale), color, 4))
    caption = (
        "The green zones on the orbit, in the Moon-centred rotating frame. Those of the second horizon "
        "are drawn just outside the orbit."
    )
    return Scene(caption, "km", curves, (0, 0, 0), MOON_RADIUS_KM)


def _ranges(result: Result) -> Plot:
    """The range to the host against time for sample releases, with one panel for each zone."""
    settings: Any = result.settings
    rows = result.columns["ranges"]
    zones = result.summary["zones"][:_MAX_RANGE_PANELS]
    shades = ScalarMappable(
        Normalize(settings.first_rev - 0.5, settings.first_rev + settings.revs - 0.5), "cividis"
    )
    figure, axes = panels((len(zones) + 1) // 2, min(len(zones), 2), height=2.8)
    for number, (panel, zone) in enumerate(zip(axes, zones, strict=False), 1):
        of_zone = rows_where(rows, rows["zone"] == number)
        for revolution in np.unique(of_zone["revolution"]):
            line = rows_where(of_zone, of_zone["revolution"] == revolution)
            panel.plot(line["days"], line["range_km"], color=shades.to_rgba(revolution), lw=0.6)
        panel.axhline(settings.keep_out_km, color=VERMILION, ls="--", lw=1, label="Keep-out sphere")
        panel.set(yscale="log", ylim=(min(10.0, settings.keep_out_km / 2), None))
        title = "Zone {}: horizon {:g} rev, {:g} to {:g}°, {:g} to {:g} m/s".format(
            number, zone["horizon_revs"], *zone["ta_deg"], *zone["dv_m_s"]
        )
        annotate(panel, "Days after release", "Range to the host (km)", title, loc="lower right")
    for spare in axes[len(zones) :]:
        spare.remove()
    whole_numbers = MaxNLocator(integer=True, min_n_ticks=1)
    figure.colorbar(
        shades, ax=axes[: len(zones)], label="Revolution of release", aspect=50, ticks=whole_numbers
    )
    caption = (
        "The cubesat's range to the host until departure, for releases at the corners of each zone"
    )
    more = len(result.summary["zones"]) > len(zones)
    return Plot("ranges", caption + (f" up to zone {len(zones)}." if more else "."), figure)


def _maps(result: Result) -> Plot:
    """The range to the host and the momentum integral in the CR3BP, by release point and time."""
    settings: Any = result.settings
    maps, grid = result.columns["maps"], result.columns["grid"]
    maps = {**maps, "magnitude": np.abs(maps["momentum_integral"])}
    figure, axes = panels(2, 2, height=3.8)
    layers = (
        ("range_km", "Range to the host (km)", LogNorm(100, 1e5)),
        ("magnitude", "Magnitude of the momentum integral", Normalize(0, settings.threshold)),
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
                (cells["cr3bp_slow"], "Slow departure")
                if row
                else (cells["cr3bp_dip"], _CLOSE_APPROACH)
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
                panel,
                "Days after release",
                "Eccentric anomaly of release (deg)",
                f"Most stretching over {horizon:g} revolutions",
            )
        figure.colorbar(image, ax=pair, label=name, extend="max")
    caption = (
        f"The range to the host (above) and the momentum integral (below) after releases of "
        f"{maps['dv_m_s'][0]:g} m/s all around the orbit, in the CR3BP. The cubesat has departed once the "
        f"integral reaches {settings.threshold:g}. The zones are searched between the dashed lines."
    )
    return Plot("maps", caption, figure)
