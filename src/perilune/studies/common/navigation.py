"""How well the filter of a flight with tracking did, and whether it knew."""

from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.operations.flight_log import NAVIGATION, FlightLog
from perilune.operations.flight_loop import Mission


def navigation_columns(log: FlightLog) -> dict[str, Floats]:
    return {f"nav_{name}": log.navigation[..., i] for i, name in enumerate(NAVIGATION)}


def navigation_summary(mission: Mission, log: FlightLog) -> dict[str, Any]:
    """Errors and σ are root mean squares over all burns."""
    if not (plan := mission.tracking_plan):
        return {}
    made = log.navigation[np.isfinite(log.navigation[..., 0])]
    weeks = (
        np.ptp(mission.targets.tdb_s[[mission.revolutions.start - 1, mission.revolutions[-1]]])
        / DAY_S
        / 7.0
    )
    rms = np.sqrt(np.mean(made**2, axis=0)) if len(made) else np.full(len(NAVIGATION), np.nan)
    return {
        "tracking_hours_per_week": plan.hours / weeks,
        "navigation_nees": made[:, 4].mean() if len(made) else None,
        **{f"navigation_{name}": value for name, value in zip(NAVIGATION[:4], rms, strict=False)},
        "navigation_failures": int(made[:, 5].sum()),
    }


def navigation_warnings(mission: Mission, log: FlightLog) -> list[str]:
    if not (summary := navigation_summary(mission, log)):
        return []
    notes, count = [], np.isfinite(log.navigation[..., 0]).sum()
    if failures := summary["navigation_failures"]:
        notes.append(f"The filter did not converge {failures} time(s); its last iterate was used.")
    if count and summary["navigation_nees"] > 7.0 + 4.0 * np.sqrt(12.0 / count):
        notes.append(
            "The true errors exceed the filter's covariance: their NEES is "
            f"{summary['navigation_nees']:.3g}, not 6."
        )
    return notes
