"""The figure of `deploy map`."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap

from perilune.report.colors import BLACK, GREY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grid_of, panels
from perilune.runs.result import Result


def draw_map(result: Result) -> Drawing:
    settings: Any = result.settings
    rows, marks = result.columns["directions"], result.columns["stretching"]
    figure, (panel,) = panels(height=5.6)
    yaw, pitch, days = grid_of(rows, "yaw_deg", "pitch_deg", "days_to_depart")
    image = panel.pcolormesh(
        yaw, pitch, days, cmap="Blues_r", vmax=np.percentile(days, 97), shading="nearest"
    )
    figure.colorbar(image, label="Days to depart", extend="max")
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
        name = f"Most stretching, {marks['horizon_revs'][i]:g} revolutions"
        panel.plot(
            marks["yaw_deg"][i], marks["pitch_deg"][i], "o", color=color, mec=GREY, ms=8, label=name
        )
    annotate(panel, "Yaw (deg)", "Pitch (deg)", loc="lower left", ncols=4, bbox_to_anchor=(0, 1))
    caption = (
        f"Releases of {settings.dv:g} m/s at {settings.ta:g}° of anomaly. The velocity is central."
    )
    return Drawing([Plot("map", caption, figure)])
