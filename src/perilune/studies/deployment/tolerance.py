"""The `deploy tolerance` study: the largest deployer error with which a release is still safe.

The errors in magnitude and in pointing keep a fixed ratio. An error "level" is the fraction, from 0
to 1, of the largest pair of errors that the search considers.

The deployer is the mechanism that ejects a cubesat from its host spacecraft. A release is safe if the
cubesat departs from the orbit in time, with no impact and no close approach to the host. The baseline is
the reference trajectory of the host's orbit in the ephemeris model.
"""

import math

import numpy as np

from perilune.arrays import Bools
from perilune.errors import InputError
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, table
from perilune.runs.statistics import fewest_cases
from perilune.runs.study import study
from perilune.studies.deployment.campaign import (
    RELEASE_STREAM,
    DeployerError,
    ReleaseCampaign,
    releases_per_trial,
)
from perilune.studies.deployment.settings import (
    DEFAULT_REVS,
    DEFAULT_TRIALS,
    MAX_TRIALS,
    DeployToleranceSettings,
)

# Davis, Zimovan-Spreen, Power and Howell use 6.67% with 1.67°, and 20% with 5°. Both have this ratio.
_DEFAULT_RATIO = DeployerError(magnitude_pct=4.0, pointing_deg=1.0)
# With larger 3σ errors, a cubesat could be released against the commanded direction.
_LARGEST_ERROR = DeployerError(magnitude_pct=100.0, pointing_deg=90.0)
# The first pass tries level 0, and then doubles the level from 1/128, since the answer's scale is unknown.
_COARSE_LEVELS = np.append(0.0, 0.5 ** np.arange(7, -1, -1))
# The second pass divides the bracket into this many steps. Each costs a whole Monte Carlo run.
_FINE_STEPS = 8
# A trial has one release in the CR3BP, so this gives as many cases as the ephemeris model's default.
_CR3BP_TRIALS = DEFAULT_TRIALS * DEFAULT_REVS
# The confirming run has its own random numbers, which this name seeds.
_CONFIRMATION_STREAM = "fresh release"


@study(DeployToleranceSettings)
def deploy_tolerance(
    settings: DeployToleranceSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the largest errors of the deployer with which a release is safe often enough.

    The simulation of `deploy_check` is repeated with growing errors, on the same random draws. A level of
    error passes if the lower end of the 95% confidence interval of the safe fraction is at least
    `settings.confidence`. The result is the last level before the first that fails. That level is then
    simulated again with new draws of the release errors, as a confirmation.

    Parameters
    ----------
    settings
        The release and the safety criteria, as for `deploy_check`, and the required probability of a safe
        release, by default 0.99. The two deployer errors set only their ratio, by default 4% to 1°.
    baseline
        The baseline of the host's orbit, in place of the one that the settings choose.
    workers
        The number of threads, by default one for each core. It does not change the result.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary's `magnitude_error_pct` and `pointing_error_deg` are the tolerated 3σ errors. They are
        None if the release fails even without them. `fresh_safe_fraction` is the safe fraction of the
        confirming run. The table `errors` has the safe fraction and its interval at each level tried.

    Raises
    ------
    InputError
        If there are too few releases to show the required probability even if all are safe, if the
        baseline is too short, or if the state in `from_file` is not on the baseline's orbit.
    ComputationError
        If station-keeping fails to keep the host on its orbit in some trial.
    """
    settings = settings or DeployToleranceSettings()
    execution = Execution(workers, progress)
    if settings.model == "cr3bp" and settings.trials is None:
        settings = settings.changed(trials=_CR3BP_TRIALS)
    cases = _checked_case_count(settings)
    campaign = ReleaseCampaign.plan(settings, baseline, execution, has_deployer_errors=True)
    stated = DeployerError(settings.magnitude_error_pct, settings.pointing_error_deg)
    ratio = np.array(stated if any(stated) else _DEFAULT_RATIO)
    largest_pct, largest_deg = ratio / (ratio / np.array(_LARGEST_ERROR)).max()

    def safe_cases(levels: list[float], stream: str = RELEASE_STREAM) -> dict[float, Bools]:
        errors = [DeployerError(level * largest_pct, level * largest_deg) for level in levels]
        runs = campaign.simulate(errors, execution, stream)
        return {level: run.safe(settings) for level, run in zip(levels, runs, strict=True)}

    safe = safe_cases(_COARSE_LEVELS.tolist())
    passed, failed = _bracket(campaign, safe, settings.confidence)
    if passed is not None and failed is not None:
        safe |= safe_cases(np.linspace(passed, failed, _FINE_STEPS + 1)[1:-1].tolist())
        passed, _ = _bracket(campaign, safe, settings.confidence)
    tolerated = math.nan if passed is None else passed
    (confirmation,) = safe_cases([passed or 0.0], _CONFIRMATION_STREAM).values()
    summary = {
        "cases": cases,
        "confidence": settings.confidence,
        "magnitude_error_pct": tolerated * largest_pct,
        "pointing_error_deg": tolerated * largest_deg,
        "fresh_safe_fraction": confirmation.mean(),
        "fresh_safe_fraction_ci95": campaign.safe_interval(confirmation),
        "direction_vnb": campaign.direction_vnb,
    }
    warnings = list(campaign.warnings)
    if passed is None:
        warnings.append(
            "Even with a perfect deployer, this release is not safe often enough to meet --confidence. "
            "Find a better --ta and --dv with 'perilune deploy zones'."
        )
    elif failed is None:
        warnings.append(
            "The release tolerates the largest errors that were tried, so the reported errors are only a "
            "lower bound of its tolerance."
        )
    elif confirmation.mean() < settings.confidence:
        warnings.append(
            "The reported tolerance may be too high. In a confirming run with new random "
            "deployer errors of that size, the fraction of safe releases fell below "
            "--confidence. Use more --trials."
        )
    levels = np.array(sorted(safe))
    low, high = np.array([campaign.safe_interval(safe[level]) for level in levels]).T
    by_level = table(
        magnitude_error_pct=levels * largest_pct,
        pointing_error_deg=levels * largest_deg,
        safe_fraction=[safe[level].mean() for level in levels],
        safe_low=low,
        safe_high=high,
    )
    return Result(
        study="deploy tolerance",
        settings=settings,
        summary=summary,
        columns={"errors": by_level},
        data_used=campaign.data_used,
        warnings=tuple(warnings),
    )


def _checked_case_count(settings: DeployToleranceSettings) -> int:
    """The number of releases at each level. Raises `InputError` if so few could never pass."""
    per_trial = releases_per_trial(settings)
    cases = (settings.trials or DEFAULT_TRIALS) * per_trial
    needed = fewest_cases(settings.confidence)
    if cases < needed:
        trials = math.ceil(needed / per_trial)
        remedy = f"give --trials {trials} or more" if trials <= MAX_TRIALS else "lower --confidence"
        raise InputError(
            f"{cases} releases are too few to show a probability of {settings.confidence} that a release "
            f"is safe, which takes at least {needed}; {remedy}"
        )
    return cases


def _bracket(
    campaign: ReleaseCampaign, safe: dict[float, Bools], confidence: float
) -> tuple[float | None, float | None]:
    """The last level that passes before any fails, and the first that fails. Either may be None."""
    failing = [level for level in safe if campaign.safe_interval(safe[level])[0] < confidence]
    first_failing = min(failing, default=None)
    passing = [level for level in safe if first_failing is None or level < first_failing]
    return max(passing, default=None), first_failing
