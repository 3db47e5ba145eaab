"""Fly one release over revolutions and trials, and say how often it is safe."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.arrays import Bools
from perilune.operations.burns import to_yaw_pitch
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.statistics import spread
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
    """A release is safe if it departs quickly, with no recontact, dip, impact or watched return."""
    settings, execution = settings or DeployCheckSettings(), Execution(workers, progress)
    error = settings.magnitude_error_pct, settings.pointing_error_deg
    campaign = Campaign.plan(settings, baseline, execution, random=any(error))
    (outcomes,) = campaign.fly([error], execution)
    safe, (yaw, pitch) = outcomes.safe(settings), to_yaw_pitch(campaign.direction_vnb)
    by_revolution = safe.reshape(campaign.trials, -1).mean(axis=0)
    is_sample = any(error) or settings.model != "cr3bp"
    summary = {
        "cases": len(safe),
        "safe_fraction": safe.mean(),
        "safe_fraction_ci95": campaign.safe_interval(safe) if is_sample else None,
        "least_safe_revolution": campaign.revolutions[int(by_revolution.argmin())],
        "least_safe_fraction": by_revolution.min(),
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
    warnings = (*_near_warnings(outcomes, settings), *outcome_warnings(outcomes, settings))
    warnings += (*_revolution_warnings(campaign, safe), *campaign.warnings)
    return Result("deploy check", settings, summary, columns, {}, campaign.data_used, warnings)


def _revolution_warnings(campaign: Campaign, safe: Bools) -> Iterator[str]:
    year, first = campaign.safe_all_year, campaign.revolutions.start
    if year.size and safe.mean() > year.mean():
        yield (
            f"Even a perfect release is not safe on {np.sum(~year)} of the {len(year)} revolutions from "
            f"{first}, first on {first + int(year.argmin())}; the interval allows for that."
        )
    if campaign.flight and len(campaign.revolutions) == 1:
        yield "These releases are all on one revolution; others can differ widely, so raise --revs."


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


def _near_warnings(outcomes: Outcomes, rules: SafetyRules) -> Iterator[str]:
    if count := outcomes.dips(rules).sum():
        yield (
            f"{count} of {len(outcomes.days)} objects dip towards the host spacecraft at a later perilune, "
            f"to as little as {outcomes.dip_km.min():.4g} km. That is not safe; choose another --ta or --dv."
        )
    if count := np.sum(outcomes.early_range_km < rules.keep_out_km):
        yield (
            f"In the first half revolution, {count} of {len(outcomes.days)} objects fall back to as little "
            f"as {outcomes.early_range_km.min():.3g} km. That is no recontact, and is safe above "
            "--early-pass-km."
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
