"""Figures of `deploy check` and `deploy tolerance`.

Both commands simulate many releases of a cubesat from a host spacecraft. A release is safe if the cubesat
departs from the orbit in time, with no impact and no close approach to the host.
"""

from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from perilune.report.colors import BLACK, BLUE, SKY, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, grouped_lines, panels
from perilune.runs.result import Result, rows_where

_LOG_SCALE_ABOVE_CASES = 50  # In a larger sample, a single slow departure would be too low to see.
# The tolerance figure zooms in on the limit: up to this multiple of the tolerated error, and down to
# this multiple of the allowed fraction of unsafe releases.
_SHOWN_ERROR_FACTOR = 4
_SHOWN_UNSAFE_FACTOR = 12


def draw_check(result: Result) -> Drawing:
    """The range histories of sample releases, and a histogram of the time to depart."""
    settings: Any = result.settings
    cases, ranges = result.columns["cases"], result.columns["ranges"]
    figure, (history, histogram) = panels(2, 1)
    kinds = ((cases["safe"], "Safe", BLUE), (~cases["safe"], "Unsafe", VERMILION))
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

    days = cases["days_to_depart"]
    edges = np.arange(np.floor(days.min()) - 1, days.max() + 2)
    groups = [(days[wanted], name, color) for wanted, name, color in kinds if wanted.any()]
    values, names, colors = zip(*groups, strict=True)
    logarithmic = len(days) > _LOG_SCALE_ABOVE_CASES
    histogram.hist(values, edges.tolist(), stacked=True, color=colors, label=names, log=logarithmic)
    if logarithmic:
        histogram.set_ylim(bottom=0.5)
        histogram.yaxis.set_major_formatter("{x:g}")
        histogram.yaxis.set_minor_formatter(NullFormatter())
    annotate(histogram, "Time to depart (days)", "Number of releases", loc="upper right")
    caption = (
        "Above, the cubesat's range to the host for a sample of the safe releases and for the worst "
        "unsafe ones. Below, the time from release to departure from the orbit, for all releases."
    )
    return Drawing(
        [Plot("ranges", caption, figure)],
        tables={"Unsafe releases": rows_where(cases, ~cases["safe"])},
    )


def draw_tolerance(result: Result) -> Drawing:
    """The fraction of safe releases against the deployer's error."""
    rows, summary = result.columns["errors"], result.summary
    key, axis = "magnitude_error_pct", "Deployer's magnitude error, 3σ (%)"
    if not rows[key].any():
        key, axis = "pointing_error_deg", "Deployer's pointing error, 3σ (deg)"
    figure, (panel,) = panels(height=4.2)
    panel.fill_between(
        rows[key],
        rows["safe_low"],
        rows["safe_high"],
        color=SKY,
        alpha=0.5,
        label="95% confidence interval",
    )
    panel.plot(rows[key], rows["safe_fraction"], "o-", color=BLUE, ms=4, label="Safe releases")
    panel.axhline(summary["confidence"], color=BLACK, ls="--", lw=1, label="Required probability")
    if summary[key]:
        panel.axvline(summary[key], color=VERMILION, label="Largest tolerated error")
        panel.set(
            xlim=(0, min(_SHOWN_ERROR_FACTOR * summary[key], rows[key].max())),
            ylim=(max(0, 1 - _SHOWN_UNSAFE_FACTOR * (1 - summary["confidence"])), 1.002),
        )
    annotate(panel, axis, "Fraction of releases that are safe", loc="lower left")
    caption = (
        "The fraction of safe releases against the deployer's error. The errors in magnitude and in "
        "pointing grow in a fixed ratio, and every level uses the same random draws."
    )
    return Drawing([Plot("tolerance", caption, figure)], tables={"Error levels tried": rows})
