"""Fly one release over revolutions and trials, and say how often it is safe."""

from typing import Any

import numpy as np

from perilune.operations.burns import to_yaw_pitch
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.statistics import share_interval, spread
from perilune.runs.study import study
from perilune.studies.deployment.campaign import Campaign, DeployerError
from perilune.studies.deployment.outcomes import Outcomes
from perilune.studies.deployment.settings import DeployCheckSettings, SafetyRules

_DRAWN = 30  # safe cases whose range history is kept, and as many unsafe ones


@study(DeployCheckSettings)
def deploy_check(
    settings: DeployCheckSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """A release is safe if it departs quickly, with no recontact, impact or watched return."""
    settings, execution = settings or DeployCheckSettings(), Execution(workers, progress)
    error = settings.magnitude_error_pct, settings.pointing_error_deg
    campaign = Campaign.plan(settings, baseline, execution, random=any(error))
    (outcomes,) = campaign.fly([error], execution)
    safe, (yaw, pitch) = outcomes.safe(settings), to_yaw_pitch(campaign.direction_vnb)
    is_sample = any(error) or settings.model != "cr3bp"
    summary = {
        "cases": len(safe),
        "safe_fraction": safe.mean(),
        "safe_fraction_ci95": share_interval(int(safe.sum()), len(safe)) if is_sample else None,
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
    trial, column = np.divmod(np.arange(len(safe)), len(campaign.revolutions))
    columns = {
        "cases": table(
            case=np.arange(len(safe)),
            trial=trial,
            revolution=column + campaign.revolutions.start,
            **outcome_columns(outcomes, settings),
            return_km=outcomes.return_km,
        ),
        "ranges": _histories(campaign, outcomes, error),
    }
    return Result(
        "deploy check",
        settings,
        summary,
        columns,
        {},
        campaign.data_used,
        (*_early_warnings(outcomes, settings), *outcome_warnings(outcomes, settings)),
    )


def outcome_counts(outcomes: Outcomes, rules: SafetyRules) -> dict[str, Any]:
    return {
        "recontacts": outcomes.recontact.sum(),
        "early_passes": outcomes.passes_early(rules).sum(),
        "impacts": outcomes.impact.sum(),
        "slow_departures": outcomes.slow(rules).sum(),
        "not_departed": np.sum(~outcomes.departed & ~outcomes.impact),
        "perilune_dips": outcomes.dips(rules).sum(),
    }


def outcome_columns(outcomes: Outcomes, rules: SafetyRules) -> dict[str, Any]:
    return {
        "safe": outcomes.safe(rules),
        "days_to_depart": outcomes.days,
        "departed": outcomes.departed,
        "impact": outcomes.impact,
        "recontact_days": outcomes.recontact_days,
        "min_range_km": outcomes.min_range_km,
        "early_range_km": outcomes.early_range_km,
        "perilune_range_km": outcomes.dip_km,
    }


def outcome_warnings(outcomes: Outcomes, rules: SafetyRules) -> tuple[str, ...]:
    if outcomes.departed.all():
        return ()
    return (
        f"{np.sum(~outcomes.departed)} of {len(outcomes.days)} objects hit a body or had not departed after "
        f"{rules.max_days:g} days; they count in the days to depart with the time that they flew.",
    )


def _early_warnings(outcomes: Outcomes, rules: SafetyRules) -> tuple[str, ...]:
    if not (count := np.sum(outcomes.early_range_km < rules.keep_out_km)):
        return ()
    return (
        f"In the first half revolution, {count} of {len(outcomes.days)} objects fall back to as little as "
        f"{outcomes.early_range_km.min():.3g} km. That is no recontact, and is safe above --early-pass-km.",
    )


def _histories(campaign: Campaign, outcomes: Outcomes, error: DeployerError) -> Columns:
    safe, per_trial = outcomes.safe(campaign.settings), len(campaign.revolutions)
    unsafe = np.flatnonzero(~safe)
    worst_first = unsafe[np.lexsort((-outcomes.days[unsafe], ~outcomes.recontact[unsafe]))]
    drawn, parts = np.union1d(np.flatnonzero(safe)[:_DRAWN], worst_first[:_DRAWN]), []
    for trial in np.unique(drawn // per_trial).tolist():
        cases = drawn[drawn // per_trial == trial]
        host, times = campaign.host(trial)
        states = campaign.releases(trial, host, times, error, "release")
        columns = cases % per_trial
        days = outcomes.days[cases] + campaign.settings.watch_days * outcomes.departed[cases]
        parts.append(host.range_histories(times[columns], states[columns], days, cases))
    return stack_tables(parts)
