"""The figure of `deploy map`.

It shows the outcome of a cubesat's release from a host spacecraft, by the direction of the release. A
recontact is a return of the cubesat into the keep-out sphere around the host.
"""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap

from perilune.report.colors import BLACK, GREY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grid_of, panels
from perilune.runs.result import Result

_COLOUR_LIMIT_PERCENTILE = 97  # The few slowest departures would otherwise use up the colour scale.


def draw_map(result: Result) -> Drawing:
    """The time to depart over yaw and pitch, with the recontacts and impacts drawn over it."""
    settings: Any = result.settings
    rows, stretching = result.columns["directions"], result.columns["stretching"]
    figure, (panel,) = panels(height=5.6)
    yaw, pitch, days = grid_of(rows, "yaw_deg", "pitch_deg", "days_to_depart")
    image = panel.pcolormesh(
        yaw,
        pitch,
        days,
        cmap="Blues_r",
        vmax=np.percentile(days, _COLOUR_LIMIT_PERCENTILE),
        shading="nearest",
    )
    figure.colorbar(image, label="Time to depart (days)", extend="max")
    for name, wanted, color in (
        ("Recontact", np.isfinite(rows["recontact_days"]), VERMILION),
        ("Impact", rows["impact"], "#F0E442"),
    ):
        hit = grid_of(
            {**rows, "hit": np.where(wanted, 1.0, np.nan)}, "yaw_deg", "pitch_deg", "hit"
        )[2]
        panel.pcolormesh(
            yaw, pitch, hit, cmap=ListedColormap([color]), vmin=0, vmax=1, shading="nearest"
        )
        panel.plot([], [], "s", color=color, label=f"{name} ({wanted.sum()})")
    for i, color in enumerate((BLACK, "white")):
        name = f"Most stretching, {stretching['horizon_revs'][i]:g} revolutions"
        panel.plot(
            stretching["yaw_deg"][i],
            stretching["pitch_deg"][i],
            "o",
            color=color,
            mec=GREY,
            ms=8,
            label=name,
        )
    annotate(
        panel,
        "Yaw, from V towards N (deg)",
        "Pitch, towards B (deg)",
        loc="lower left",
        ncols=4,
        bbox_to_anchor=(0, 1),
    )
    caption = (
        f"The outcome of a release of {settings.dv:g} m/s at a true anomaly of {settings.ta:g}°, by "
        "direction in the rotating-frame VNB axes. The centre of the map is along the velocity. Close "
        "approaches that are not recontacts are not marked, so a blue direction may still be unsafe."
    )
    return Drawing([Plot("map", caption, figure)])
