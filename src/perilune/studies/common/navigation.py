"""The accuracy and the consistency of the filter in a station-keeping simulation with tracking.

Consistency is measured by the normalised estimation error squared (NEES), δxᵀ P⁻¹ δx, where δx is the
true error of the estimate and P is its covariance. For a consistent filter of six states, the NEES
follows a χ² distribution with mean 6 and variance 12.
"""

from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import NAVIGATION, SimulationLog

_NEES_VARIANCE = 12.0
# The mean NEES draws a warning if it exceeds `_TOLERATED_NEES` by `_NEES_STANDARD_ERRORS` standard errors.
_TOLERATED_NEES = 7.0  # a covariance that is slightly optimistic is not worth a warning
_NEES_STANDARD_ERRORS = 4.0  # so that sampling error alone seldom raises the warning


def navigation_columns(log: SimulationLog) -> dict[str, Floats]:
    """The filter's errors, sigmas and NEES at each burn, as columns of the `revolutions` table.

    Each column is (trials, revolutions).
    """
    return {f"nav_{name}": log.navigation[..., i] for i, name in enumerate(NAVIGATION)}


def navigation_summary(mission: Mission, log: SimulationLog) -> dict[str, Any]:
    """The summary entries of the filter, whose errors and sigmas are RMS values over all burns.

    There are no entries if the simulation has no tracking.
    """
    plan = mission.tracking_plan
    if not plan:
        return {}
    estimates = log.navigation[np.isfinite(log.navigation[..., 0])]
    first_and_last = [mission.revolutions.start - 1, mission.revolutions[-1]]
    weeks = np.ptp(mission.targets.tdb_s[first_and_last]) / DAY_S / 7.0
    rms, nees = np.full(len(NAVIGATION), np.nan), None
    if len(estimates):
        rms = np.sqrt(np.mean(estimates**2, axis=0))
        nees = estimates[:, NAVIGATION.index("nees")].mean()
    return {
        "tracking_hours_per_week": plan.hours / weeks,
        "navigation_nees": nees,
        **{f"navigation_{name}": value for name, value in zip(NAVIGATION[:4], rms, strict=False)},
        "navigation_failures": int(estimates[:, NAVIGATION.index("failed")].sum()),
    }


def navigation_warnings(mission: Mission, log: SimulationLog) -> list[str]:
    """Warnings that the filter did not converge, or that its covariance is too small."""
    if not (summary := navigation_summary(mission, log)):
        return []
    notes, count = [], np.isfinite(log.navigation[..., 0]).sum()
    if failures := summary["navigation_failures"]:
        notes.append(f"The filter did not converge {failures} time(s); its last iterate was used.")
    if count:
        limit = _TOLERATED_NEES + _NEES_STANDARD_ERRORS * np.sqrt(_NEES_VARIANCE / count)
        if summary["navigation_nees"] > limit:
            notes.append(inconsistency_warning(summary["navigation_nees"]))
    return notes


def inconsistency_warning(mean_nees: float) -> str:
    return (
        "The true navigation errors exceed the filter's covariance: the mean normalised estimation "
        f"error squared (NEES) is {mean_nees:.3g}, where a consistent filter gives 6."
    )
