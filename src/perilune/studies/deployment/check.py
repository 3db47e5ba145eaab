"""Fly one release over revolutions and trials, and say how often it is safe."""

from typing import Any

import numpy as np

from perilune.operations.burns import to_yaw_pitch
from perilune.operations.departure import Fates
from perilune.operations.settings import SafetyRules
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.statistics import share_interval, spread
from perilune.runs.study import study
from perilune.studies.deployment.campaign import Campaign, DeployerError
from perilune.studies.settings.deployment import DeployCheckSettings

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
    (fates,) = campaign.fly([error], execution)
    safe, (yaw, pitch) = fates.safe(settings), to_yaw_pitch(campaign.direction_vnb)
    is_sample = any(error) or settings.model != "cr3bp"
    summary = {
        "cases": len(safe),
        "safe_fraction": safe.mean(),
        "safe_fraction_ci95": share_interval(int(safe.sum()), len(safe)) if is_sample else None,
        "direction_vnb": campaign.direction_vnb,
        "yaw_deg": yaw,
        "pitch_deg": pitch,
        "days_to_depart": spread(fates.days),
        **fate_counts(fates, settings),
        "min_range_km": fates.min_range_km.min(),
        "min_early_range_km": fates.early_range_km.min(),
    }
    if settings.watch_days:
        summary["returns"] = np.sum(fates.return_km < settings.keep_out_km)
        summary["closest_return_km"] = fates.return_km.min()
        summary["later_impacts"] = fates.later_impact.sum()
    trial, column = np.divmod(np.arange(len(safe)), len(campaign.revolutions))
    columns = {
        "cases": table(
            case=np.arange(len(safe)),
            trial=trial,
            revolution=column + campaign.revolutions.start,
            **fate_columns(fates, settings),
            return_km=fates.return_km,
        ),
        "ranges": _histories(campaign, fates, error),
    }
    return Result(
        "deploy check",
        settings,
        summary,
        columns,
        {},
        campaign.data_used,
        (*_early_warnings(fates, settings), *fate_warnings(fates, settings)),
    )


def fate_counts(fates: Fates, rules: SafetyRules) -> dict[str, Any]:
    return {
        "recontacts": fates.recontact.sum(),
        "early_passes": fates.passes_early(rules).sum(),
        "impacts": fates.impact.sum(),
        "slow_departures": fates.slow(rules).sum(),
        "not_departed": np.sum(~fates.departed & ~fates.impact),
        "perilune_dips": fates.dips(rules).sum(),
    }


def fate_columns(fates: Fates, rules: SafetyRules) -> dict[str, Any]:
    return {
        "safe": fates.safe(rules),
        "days_to_depart": fates.days,
        "departed": fates.departed,
        "impact": fates.impact,
        "recontact_days": fates.recontact_days,
        "min_range_km": fates.min_range_km,
        "early_range_km": fates.early_range_km,
        "perilune_range_km": fates.dip_km,
    }


def fate_warnings(fates: Fates, rules: SafetyRules) -> tuple[str, ...]:
    if fates.departed.all():
        return ()
    return (
        f"{np.sum(~fates.departed)} of {len(fates.days)} objects hit a body or had not departed after "
        f"{rules.max_days:g} days; they count in the days to depart with the time that they flew.",
    )


def _early_warnings(fates: Fates, rules: SafetyRules) -> tuple[str, ...]:
    if not (count := np.sum(fates.early_range_km < rules.keep_out_km)):
        return ()
    return (
        f"In the first half revolution, {count} of {len(fates.days)} objects fall back to as little as "
        f"{fates.early_range_km.min():.3g} km. That is no recontact, and is safe above --early-pass-km.",
    )


def _histories(campaign: Campaign, fates: Fates, error: DeployerError) -> Columns:
    safe, per_trial = fates.safe(campaign.settings), len(campaign.revolutions)
    unsafe = np.flatnonzero(~safe)
    worst_first = unsafe[np.lexsort((-fates.days[unsafe], ~fates.recontact[unsafe]))]
    drawn, parts = np.union1d(np.flatnonzero(safe)[:_DRAWN], worst_first[:_DRAWN]), []
    for trial in np.unique(drawn // per_trial).tolist():
        cases = drawn[drawn // per_trial == trial]
        platform, times = campaign.platform(trial)
        states = campaign.releases(trial, platform, times, error, "release")
        columns = cases % per_trial
        days = fates.days[cases] + campaign.settings.watch_days * fates.departed[cases]
        parts.append(platform.range_histories(times[columns], states[columns], days, cases))
    return stack_tables(parts)
