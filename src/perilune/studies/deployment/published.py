"""Davis, Zimovan-Spreen, Power and Howell: cubesat deployment."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.studies.common.checks import EXACT, Check, Tolerance, in_range
from perilune.studies.deployment.check import deploy_check
from perilune.studies.deployment.settings import DeployCheckSettings
from perilune.studies.deployment.zones import deploy_zones

# Anomaly, horizon and Δv of Table 2's cases; horizon and anomalies of Table 1's zones.
_CASES = {"A": (140, 1.5, 1.1), "B": (140, 6.5, 1.1), "C": (200, 1.5, 1.1), "D": (220, 6.5, 0.8)}
_ZONES = ((1.5, (129, 146)), (1.5, (200, 220)), (6.5, (129, 150)), (6.5, (215, 240)))


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    ideal = deploy_check(DeployCheckSettings(model="cr3bp"), **run).summary
    yield Check(
        "Days to depart in the CR3BP, case A",
        "the text",
        43.0,
        ideal["days_to_depart"]["mean"],
        Tolerance(1.0, '"about", to a day'),
    )
    for name, (ta, horizon, dv) in _CASES.items():
        case = DeployCheckSettings(ta=ta, horizon_revs=horizon, dv=dv, trials=8 if quick else 100)
        small = deploy_check(
            case.changed(magnitude_error_pct=6.67, pointing_error_deg=1.67), **run
        ).summary
        unsafe = round(small["cases"] * (1.0 - small["safe_fraction"]))
        yield Check(f"Unsafe releases, case {name}", "Table 2, small errors", 0, unsafe, EXACT)
    if quick:
        return
    large = deploy_check(case.changed(magnitude_error_pct=20, pointing_error_deg=5), **run).summary
    why = "Releases linger this long if the paper's 20% and 5° are read as 1σ, not 3σ."
    yield in_range(
        "Longest stay with large errors, case D, days",
        "Fig. 21",
        (70, 75),
        large["days_to_depart"]["max"],
        why,
    )
    zones = deploy_zones(**run).summary["zones"]
    for horizon, (low, high) in _ZONES:
        spans = [
            z["ta_deg"]
            for z in zones
            if z["horizon_revs"] == horizon and (z["ta_deg"][0] < 180) == (low < 180)
        ]
        middle = (np.min(spans) + np.max(spans)) / 2.0 if spans else np.nan
        yield in_range(
            f"Middle of the {'outbound' if low < 180 else 'inbound'} zone, {horizon} revolutions, deg",
            "Table 1",
            (low, high),
            middle,
        )
