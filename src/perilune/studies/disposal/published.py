"""Boudad, Davis and Howell: disposal."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.studies.common.checks import Check, Tolerance, of_share
from perilune.studies.disposal.check import dispose_check
from perilune.studies.disposal.settings import DisposeCheckSettings

# Table 1's mean days to depart after 2, 3, 4 and 5 revolutions, by the burn in m/s.
_TABLE_1 = {
    0: (74.7, 76.2, 72.4, 74.5),
    1: (40.0, 37.8, 38.8, 38.8),
    5: (17.4, 17.0, 18.3, 17.8),
    10: (22.5, 13.0, 11.9, 13.5),
    15: (13.6, 13.1, 12.3, 13.0),
}
_ESCAPES = ((15, 10, 1.0), (1, 1, 495 / 500), (1, 10, 127 / 500))  # m/s, km of error, share
_THRESHOLD = (
    "This entry fits a threshold of 0.2, not the 0.1 that the paper states; "
    "one more swing of the integral takes a revolution."
)
_EPOCH = "The share differs widely between revolutions, and the paper's epochs are not ours."


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    for dv, published in list(_TABLE_1.items())[:: 2 if quick else 1]:
        case = DisposeCheckSettings(
            dv=dv, trials=8 if quick else 50, nav_km=10, nav_cm_s=10, days=200, burn_errors="none"
        )
        ours = np.array(
            [
                dispose_check(case.changed(rev=rev), **run).summary["days_to_depart"]["mean"]
                for rev in (2, 3, 4, 5)
            ]
        )
        error = np.sqrt((ours.var(ddof=1) + np.var(published, ddof=1)) / 4.0)
        tolerance = Tolerance(0.05 + 3.0 * error, "rounding, 3 standard errors over revolutions")
        yield Check(
            f"Mean days to depart after {dv} m/s",
            "Table 1",
            float(np.mean(published)),
            ours.mean(),
            tolerance,
            _THRESHOLD,
        )
    trials = 64 if quick else 500
    for dv, error_km, share in _ESCAPES:
        found = dispose_check(
            DisposeCheckSettings(dv=dv, nav_km=error_km, nav_cm_s=error_km, trials=trials), **run
        ).summary["escape_fraction"]
        yield Check(
            f"Share that escapes, {dv} m/s, errors of {error_km} km",
            "the Monte Carlo runs",
            share,
            found,
            of_share(share, found, trials, 500),
            _EPOCH,
        )
