"""Figures of `deploy check` and `deploy tolerance`."""

from typing import Any

import numpy as np

from perilune.report.colors import BLACK, BLUE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grouped_lines, panels
from perilune.runs.result import Result, rows_where


def draw_check(result: Result) -> Drawing:
    settings: Any = result.settings
    cases, ranges = result.columns["cases"], result.columns["ranges"]
    figure, (history, days) = panels(2, 1)
    kinds = ((cases["safe"], "Safe", BLUE), (~cases["safe"], "Not safe", VERMILION))
    for wanted, name, color in kinds:
        rows = rows_where(ranges, wanted[ranges["case"]])
        grouped_lines(
            history, rows, "case", "days", "range_km", color=color, lw=0.6, alpha=0.8, label=name
        )
    history.axhline(settings.keep_out_km, color=BLACK, ls="--", lw=1, label="Keep-out sphere")
    closest_km = min(cases["min_range_km"].min(), cases["early_range_km"].min())
    history.set(
        yscale="log",
        ylim=(min(0.1 * settings.keep_out_km, 0.5 * closest_km), None),
    )
    annotate(history, "Days after release", "Range to the host spacecraft (km)", loc="lower right")

    flown = cases["days_to_depart"]
    edges = np.arange(np.floor(flown.min()) - 1, flown.max() + 2)
    groups = [(flown[wanted], name, color) for wanted, name, color in kinds if wanted.any()]
    values, names, colors = zip(*groups, strict=True)
    days.hist(values, edges.tolist(), stacked=True, color=colors, label=names, log=len(flown) > 50)
    annotate(days, "Days to depart", "Releases", loc="upper right")
    caption = "Above, the first safe releases and the worst of the others. Below, all of them."
    return Drawing(
        [Plot("ranges", caption, figure)], tables={"Not safe": rows_where(cases, ~cases["safe"])}
    )


def draw_tolerance(result: Result) -> Drawing:
    rows, summary = result.columns["errors"], result.summary
    key, axis = "magnitude_error_pct", "Error in size, 3σ (%)"
    if not rows[key].any():
        key, axis = "pointing_error_deg", "Error in pointing, 3σ (deg)"
    figure, (panel,) = panels(height=4.2)
    panel.fill_between(
        rows[key], rows["safe_low"], rows["safe_high"], color=SKY, alpha=0.5, label="95% interval"
    )
    panel.plot(rows[key], rows["safe_fraction"], "o-", color=BLUE, ms=4, label="Safe share")
    panel.axhline(summary["confidence"], color=BLACK, ls="--", lw=1, label="Confidence")
    if summary[key]:
        panel.axvline(summary[key], color=VERMILION, label="Tolerated")
        panel.set(
            xlim=(0, min(4 * summary[key], rows[key].max())),
            ylim=(max(0, 1 - 12 * (1 - summary["confidence"])), 1.002),
        )
    annotate(panel, axis, "Share of releases that are safe", loc="lower left")
    plot = Plot("tolerance", "The two errors rise together, on the same random draws.", figure)
    return Drawing([plot], tables={"Errors tried": rows})
