"""Davis, Zimovan-Spreen, Scheuerle and Howell: maintenance and phase changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.studies.common.checks import Check, in_range, of_largest, of_mean, rounding
from perilune.studies.common.reference import default_baseline
from perilune.studies.maintenance.maintain import maintain
from perilune.studies.maintenance.rephase import rephase
from perilune.studies.maintenance.settings import MaintainSettings, RephaseSettings

_REPHASING = (
    "The cause is not isolated. The paper gives neither its "
    "baseline's epoch nor the desaturations' distribution."
)


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    trials = 16 if quick else 100
    yield Check(
        "Mean period, days",
        "the NRHO's description",
        6.56,
        default_baseline().periods_days.mean(),
        rounding(0.01),
    )
    flown = maintain(MaintainSettings(trials=trials), **run).columns
    totals, rows = flown["trials"]["total_dv_m_s"], flown["revolutions"]
    yield Check(
        "Mean Δv in two years, m/s", "Fig. 2", 2.0, totals.mean(), of_mean(0.1, totals, 100)
    )
    if not quick:
        for quantity, published, digit, values in (
            ("Largest Δv in two years, m/s", 2.6, 0.1, totals),
            ("Largest burn, m/s", 0.18, 0.01, rows["burn_m_s"]),
            ("Largest error in perilune time, h", 0.75, 0.25, rows["perilune_delay_h"]),
            (
                "Largest error in perilune position, km",
                50.0,
                10.0,
                np.column_stack([rows[f"d{axis}_km"] for axis in "xyz"]),
            ),
        ):
            each = np.abs(values).reshape(trials, -1).max(axis=1)
            yield Check(quantity, "Fig. 2", published, each.max(), of_largest(digit, each))


def rephasing_checks(quick: bool, **run: Any) -> Iterator[Check]:
    trials = 16 if quick else 100
    for damp, published, name in ((False, 6.4, "Shift"), (True, 8.3, "Damped shift"))[: 2 - quick]:
        shifted = rephase(RephaseSettings(trials=trials, damp=damp), **run)
        costs = shifted.columns["trials"]["total_dv_m_s"]
        yield Check(
            f"{name} of 10 h and back, m/s",
            "the rephasing example",
            published,
            costs.mean(),
            of_mean(0.1, costs, 100),
            _REPHASING,
        )
    yield in_range(
        "Shift achieved, h",
        "the rephasing example",
        (9.0, 11.0),
        shifted.summary["achieved_shift_h"],
    )
