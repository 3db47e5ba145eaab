"""The largest deployer error that a release tolerates."""

import math

import numpy as np

from perilune.arrays import Bools
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, table
from perilune.runs.statistics import fewest_cases
from perilune.runs.study import study
from perilune.studies.deployment.campaign import Campaign
from perilune.studies.deployment.settings import MOST_TRIALS, DeployToleranceSettings

_RATIO = (4.0, 1.0)  # per cent to degrees, as in both of the paper's cases
_LARGEST = np.array([100.0, 90.0])
_COARSE = np.append(0.0, 0.5 ** np.arange(7, -1, -1))  # shares of the largest error
_FINE_STEPS = 8


@study(DeployToleranceSettings)
def deploy_tolerance(
    settings: DeployToleranceSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Raise the deployer's errors until the safe share's 95% interval reaches below the confidence.

    Every error up to the one reported passed. That one is then flown again on fresh draws.
    """
    settings, execution = settings or DeployToleranceSettings(), Execution(workers, progress)
    if settings.model == "cr3bp" and settings.trials is None:
        settings = settings.changed(trials=900)
    revs = settings.revs or (1 if settings.model == "cr3bp" else 9)
    cases = (settings.trials or 100) * revs
    if cases < (needed := fewest_cases(settings.confidence)):
        trials = math.ceil(needed / revs)
        remedy = (
            f"give --trials {trials} or more" if trials <= MOST_TRIALS else "lower --confidence"
        )
        raise InputError(
            f"{cases} releases cannot show a confidence of {settings.confidence}, which takes "
            f"at least {needed}; {remedy}"
        )
    campaign = Campaign.plan(settings, baseline, execution, random=True)
    stated = settings.magnitude_error_pct, settings.pointing_error_deg
    ratio = np.array(stated if any(stated) else _RATIO)
    largest = ratio / (ratio / _LARGEST).max()

    def safe_cases(shares: list[float], stream: str = "release") -> dict[float, Bools]:
        flown = campaign.fly([(s * largest[0], s * largest[1]) for s in shares], execution, stream)
        return {s: outcomes.safe(settings) for s, outcomes in zip(shares, flown, strict=True)}

    def bracket() -> tuple[float | None, float | None]:
        """The last share that passed, and the first that failed."""
        failed = [s for s in safe if campaign.safe_interval(safe[s])[0] < settings.confidence]
        first = min(failed, default=None)
        return max((s for s in safe if first is None or s < first), default=None), first

    safe = safe_cases(_COARSE.tolist())
    passed, failed = bracket()
    if passed is not None and failed is not None:
        safe |= safe_cases(np.linspace(passed, failed, _FINE_STEPS + 1)[1:-1].tolist())
        passed = bracket()[0]
    tolerated = math.nan if passed is None else passed
    again = safe_cases([passed or 0.0], "fresh release")[passed or 0.0]
    summary = {
        "cases": cases,
        "confidence": settings.confidence,
        "magnitude_error_pct": tolerated * largest[0],
        "pointing_error_deg": tolerated * largest[1],
        "fresh_safe_fraction": again.mean(),
        "fresh_safe_fraction_ci95": campaign.safe_interval(again),
        "direction_vnb": campaign.direction_vnb,
    }
    warnings = list(campaign.warnings)
    if passed is None:
        warnings.append("Even with a perfect deployer this release is not safe often enough.")
    elif failed is None:
        warnings.append("The largest error tried still passes, so this is a floor, not the limit.")
    elif again.mean() < settings.confidence:
        warnings.append("On fresh draws the safe share fell below the confidence; use more trials.")
    shares = np.array(sorted(safe))
    low, high = np.array([campaign.safe_interval(safe[share]) for share in shares]).T
    curve = table(
        magnitude_error_pct=shares * largest[0],
        pointing_error_deg=shares * largest[1],
        safe_fraction=[safe[share].mean() for share in shares],
        safe_low=low,
        safe_high=high,
    )
    return Result(
        "deploy tolerance",
        settings,
        summary,
        {"errors": curve},
        {},
        campaign.data_used,
        tuple(warnings),
    )
