"""The `deploy check` study: how often a given release is safe, by Monte Carlo simulation.

A release is the ejection of a passive cubesat from a host spacecraft. The baseline is the reference
trajectory of the host's orbit in the ephemeris model. A recontact is a return of the cubesat into the
keep-out sphere around the host.
"""

from collections.abc import Iterator

import numpy as np

from perilune.arrays import Bools
from perilune.operations.burns import to_yaw_pitch
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.statistics import spread
from perilune.runs.study import study
from perilune.studies.deployment.campaign import RELEASE_STREAM, DeployerError, ReleaseCampaign
from perilune.studies.deployment.outcomes import (
    ReleaseOutcomes,
    outcome_columns,
    outcome_counts,
    outcome_warnings,
)
from perilune.studies.deployment.settings import DeployCheckSettings, SafetyRules

# The range history is kept for this many safe cases, and as many unsafe ones. More would crowd the figure.
_MAX_HISTORIES = 30


@study(DeployCheckSettings)
def deploy_check(
    settings: DeployCheckSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find how often the release of a cubesat is safe, by Monte Carlo simulation.

    Each trial simulates the host spacecraft's station-keeping, and releases a passive cubesat on each of
    several revolutions, with navigation and deployer errors. A release is safe if the cubesat departs
    from the orbit in time, hits neither the Moon nor the Earth before that, and makes no close approach
    to the host.

    Parameters
    ----------
    settings
        The true anomaly, Δv and direction of the release, the errors, and the safety criteria. By default
        a deployer without errors gives 1.1 m/s at 140°, in the direction that stretches most over 1.5
        revolutions, on 9 revolutions of each of 100 trials.
    baseline
        The baseline of the host's orbit, in place of the one that the settings choose.
    workers
        The number of threads, by default one for each core. It does not change the result.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary's `safe_fraction` is the fraction of the `cases` that are safe, and
        `safe_fraction_ci95` is its 95% confidence interval, or None if nothing is random. `recontacts`,
        `early_passes`, `perilune_dips`, `impacts` and `slow_departures` count the causes of unsafe
        releases. `min_range_km` is the closest approach to the host after the first half revolution, and
        `min_early_range_km` is the closest within it. `direction_vnb` is in the rotating-frame VNB axes.
        The table `cases` has one row for each release, and `ranges` has the range against time of up to
        30 safe and 30 unsafe ones.

    Raises
    ------
    InputError
        If the baseline is too short, or the state in `from_file` is not on the baseline's orbit.
    ComputationError
        If station-keeping fails to keep the host on its orbit in some trial.
    """
    settings = settings or DeployCheckSettings()
    execution = Execution(workers, progress)
    error = DeployerError(settings.magnitude_error_pct, settings.pointing_error_deg)
    campaign = ReleaseCampaign.plan(settings, baseline, execution, has_deployer_errors=any(error))
    (outcomes,) = campaign.simulate([error], execution)
    safe = outcomes.safe(settings)
    safe_by_revolution = safe.reshape(campaign.trials, -1).mean(axis=0)
    yaw, pitch = to_yaw_pitch(campaign.direction_vnb)
    is_random = any(error) or settings.model != "cr3bp"
    summary = {
        "cases": len(safe),
        "safe_fraction": safe.mean(),
        "safe_fraction_ci95": campaign.safe_interval(safe) if is_random else None,
        "least_safe_revolution": campaign.revolutions[int(safe_by_revolution.argmin())],
        "least_safe_fraction": safe_by_revolution.min(),
        "direction_vnb": campaign.direction_vnb,
        "yaw_deg": yaw,
        "pitch_deg": pitch,
        "days_to_depart": spread(outcomes.days),
        **outcome_counts(outcomes, settings),
        "min_range_km": outcomes.min_range_km.min(),
        "min_early_range_km": outcomes.early_range_km.min(),
    }
    if settings.watch_days:
        summary["returns"] = np.sum(outcomes.return_km < settings.keep_out_km)
        summary["closest_return_km"] = outcomes.return_km.min()
        summary["later_impacts"] = outcomes.later_impact.sum()
    trial, revolution_index = np.divmod(np.arange(len(safe)), len(campaign.revolutions))
    columns = {
        "cases": table(
            case=np.arange(len(safe)),
            trial=trial,
            revolution=revolution_index + campaign.revolutions.start,
            **outcome_columns(outcomes, settings),
            return_km=outcomes.return_km,
        ),
        "ranges": _range_histories(campaign, outcomes, error),
    }
    warnings = (
        *_close_approach_warnings(outcomes, settings),
        *outcome_warnings(outcomes, settings),
        *_revolution_warnings(campaign, safe),
        *campaign.warnings,
    )
    return Result(
        study="deploy check",
        settings=settings,
        summary=summary,
        columns=columns,
        data_used=campaign.data_used,
        warnings=warnings,
    )


def _revolution_warnings(campaign: ReleaseCampaign, safe: Bools) -> Iterator[str]:
    """Warnings that the simulated revolutions may not be representative."""
    year = campaign.safe_over_a_year
    first = campaign.revolutions.start
    if year.size and safe.mean() > year.mean():
        yield (
            f"Even an error-free release is unsafe on {np.sum(~year)} of the {len(year)} "
            f"revolutions that begin with revolution {first}, first on revolution "
            f"{first + int(year.argmin())}. The confidence interval allows for those revolutions, "
            "but the fraction of safe releases covers only the simulated ones (--revs), and may "
            "be optimistic."
        )
    if campaign.station_keeping and len(campaign.revolutions) == 1:
        yield (
            "All releases are on one revolution. The outcome can differ widely on others, so raise --revs."
        )


def _close_approach_warnings(outcomes: ReleaseOutcomes, rules: SafetyRules) -> Iterator[str]:
    total = len(outcomes.days)
    if count := outcomes.close_at_perilune(rules).sum():
        yield (
            f"{count} of {total} cubesats make a close approach to the host at a later perilune, the "
            f"closest at {outcomes.perilune_range_km.min():.4g} km. That is within --dip-km and is unsafe; "
            "choose another --ta or --dv."
        )
    if count := np.sum(outcomes.early_range_km < rules.keep_out_km):
        yield (
            f"In the first half revolution, {count} of {total} cubesats make a closest approach "
            f"inside the keep-out sphere, the closest at {outcomes.early_range_km.min():.3g} km "
            "from the host. So soon after release, an approach counts as unsafe only within "
            f"--early-pass-km ({rules.early_pass_km:g} km)."
        )


def _range_histories(
    campaign: ReleaseCampaign, outcomes: ReleaseOutcomes, error: DeployerError
) -> Columns:
    """The range against time of the first safe cases and the worst unsafe ones, propagated again.

    The worst are those with a recontact, and then the slowest to depart.
    """
    safe = outcomes.safe(campaign.settings)
    per_trial = len(campaign.revolutions)
    unsafe = np.flatnonzero(~safe)
    worst_first = unsafe[np.lexsort((-outcomes.days[unsafe], ~outcomes.recontact[unsafe]))]
    kept = np.union1d(np.flatnonzero(safe)[:_MAX_HISTORIES], worst_first[:_MAX_HISTORIES])
    histories = []
    for trial in np.unique(kept // per_trial).tolist():
        cases = kept[kept // per_trial == trial]
        host, times = campaign.host(trial)
        states = campaign.release_states(trial, host, times, error, RELEASE_STREAM)
        in_trial = cases % per_trial
        days = outcomes.days[cases] + campaign.settings.watch_days * outcomes.departed[cases]
        histories.append(host.range_histories(times[in_trial], states[in_trial], days, cases))
    return stack_tables(histories)
