"""Davis, Zimovan-Spreen, Scheuerle and Howell: maintenance, avoidance and phase changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.studies.avoidance import avoid
from perilune.studies.maintenance import maintain
from perilune.studies.reference import default_baseline
from perilune.studies.rephasing import rephase
from perilune.studies.settings.debris import AvoidSettings
from perilune.studies.settings.maintenance import MaintainSettings, RephaseSettings
from perilune.studies.validation.checks import Check, in_range, of_largest, of_mean, rounding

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

    recoveries = (False, 0.2, "Recovery"), (True, 1.0, "Damped recovery")
    for damp, published, name in recoveries[: 2 - quick]:
        avoided = avoid(AvoidSettings(trials=trials, damp=damp), **run)
        rises = avoided.columns["trials"]["total_dv_m_s"] - totals
        yield Check(
            f"{name} from 100 km in 24 h, m/s",
            "the avoidance example",
            published,
            rises.mean(),
            of_mean(0.1, rises, 100),
        )
    why = "The paper quotes distance over time, 1.16 m/s, which opens only 91 km here."
    yield Check(
        "That maneuver, m/s",
        "the avoidance example",
        1.2,
        avoided.summary["initial_dv_m_s"],
        rounding(0.1),
        why,
    )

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
