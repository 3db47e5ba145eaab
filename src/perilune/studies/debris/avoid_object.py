"""`avoid --debris`: decides whether a real object needs a maneuver, designs it, and checks its safety.

The primary is the user's spacecraft, and the secondary is the other object. They are screened over the
time that both trajectories cover. A maneuver is needed if a time of closest approach (TCA) has a miss
distance under --miss-km, or if the probability of collision may exceed --max-probability. Station-keeping
then returns the primary to the baseline, its reference trajectory.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.files import numbered_objects, open_sources
from perilune.operations.control import Controller, Targets
from perilune.operations.prediction import Prediction
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Result, stack_tables, table
from perilune.studies.common.reference import chosen_baseline, data_used
from perilune.studies.common.spacecraft import OUT_OF_PHASE_H, next_perilune, opm_export
from perilune.studies.common.station_keeping import plan_mission
from perilune.studies.debris.approaches import Approaches, close_approaches
from perilune.studies.debris.avoidance_problem import AvoidanceProblem, ManeuverOutcome
from perilune.studies.debris.objects import (
    DEFAULT_HARD_BODY_M,
    Primary,
    approach_after_span,
    find_screening_times,
    load_secondary,
    warn_of_unreliable_interpolation,
)
from perilune.studies.debris.options import (
    initial_clearance,
    option_table,
    rank_options,
    size_with_errors,
)
from perilune.studies.debris.probability import Assessment, PcMethod, assess, probability_of_any
from perilune.studies.debris.recovery import avoidance_result
from perilune.studies.debris.settings import AvoidSettings

# The shortest lead time that is searched is about this long, so a sooner approach cannot be avoided.
_MIN_LEAD_S = 120.0
_WARNED_PROBABILITY = 1e-6  # Without --max-probability, a higher probability gets a warning.
# If no maneuver is made, a miss distance that exceeds --miss-km by fewer σ than this gets a warning.
_MARGIN_SIGMAS = 3.0


def avoid_object(
    requested: AvoidSettings,
    baseline: Baseline | None,
    controller: Controller | None,
    execution: Execution,
) -> Result:
    """Screen the object `requested.debris`, and design a maneuver for the first approach that needs one."""
    assert requested.debris is not None
    warnings: list[str] = []
    settings = _with_usable_baseline(requested, baseline, warnings)
    spacecraft = Primary.of(settings, baseline)
    sources = open_sources(requested.debris, settings.debris_body)
    if len(sources) > 1:
        raise InputError(
            f"{requested.debris} holds several objects; choose with --debris-body from "
            f"{numbered_objects(sources)}"
        )
    secondary = load_secondary(settings, requested.debris, sources[0], spacecraft.model, warnings)
    if settings.max_probability and not secondary.has_errors:
        raise InputError(
            "--max-probability needs a covariance for the secondary object, and its file has none; "
            "give --debris-error-km"
        )
    primary = spacecraft.prediction(settings, secondary.trajectory.stop, warnings)
    times = find_screening_times(
        primary, secondary, is_baseline=spacecraft.baseline is not None, warnings=warnings
    )
    start, stop = times[0], times[-1]
    earliest = max(Epoch.parse(settings.after).tdb_s, start) if settings.after else start
    warnings += spacecraft.caveats(settings, primary, times)

    radius_km = (settings.hard_body_m or DEFAULT_HARD_BODY_M) / 1e3
    method = PcMethod(radius_km, seed=settings.seed, workers=execution.workers)
    assessments = [assess(primary, secondary, method, times)] if secondary.has_errors else []
    approaches = close_approaches(primary.trajectory, secondary.trajectory, times)
    closest_tdb_s = approaches.tdb_s[approaches.miss_km.argmin()]
    warn_of_unreliable_interpolation(primary, secondary, closest_tdb_s)
    violations = _violation_times(settings, approaches, assessments)
    still_closing = approach_after_span(
        primary, secondary, stop_tdb_s=stop, within_km=settings.miss_km
    )
    summary: dict[str, Any] = {
        "object": secondary.name,
        "maneuver_needed": bool(violations.size),
        "safe": not violations.size and not still_closing,
        "least_range_km": approaches.miss_km.min(),
        **_probability_keys(assessments),
        "watch_start_epoch": str(Epoch(start)),
        "watch_stop_epoch": str(Epoch(stop)),
    }

    avoidable = violations[violations > earliest + _MIN_LEAD_S]
    if not avoidable.size:
        failure = None
        if violations.size:
            remedy = (
                "an earlier --after" if violations.max() > start + _MIN_LEAD_S else "earlier states"
            )
            failure = (
                f"the secondary object comes within {approaches.miss_km.min():.4g} km too early to be "
                f"avoided by a maneuver at or after {Epoch(earliest)}; give {remedy}"
            )
        return Result(
            "avoid",
            requested,
            summary | {"initial_dv_m_s": 0.0},
            data_used=data_used(primary.model, spacecraft.baseline),
            warnings=(
                *still_closing,
                *_margin_warnings(settings, assessments),
                *_probability_warnings(settings, assessments),
                *warnings,
            ),
            failure=failure,
        )
    if avoidable[0] == stop:
        raise InputError(
            f"the screening span ends with the secondary object {approaches.miss_km[-1]:.4g} km away "
            "and still closing; give longer trajectories, or more --debris-days"
        )

    routine = plan_mission(settings.changed(revs=1), baseline, controller)
    targets = Targets.of(routine.baseline, settings.shift_hours * HOUR_S)
    routine = replace(routine, model=primary.model, targets=targets)
    period_s = routine.baseline.periods_days.mean() * DAY_S
    in_first_revolution = avoidable[avoidable < avoidable[0] + period_s]
    is_single_state = spacecraft.contents is not None and spacecraft.contents.trajectory is None
    problem = AvoidanceProblem(
        settings=settings,
        primary=primary,
        secondary=secondary,
        screening_times=times,
        tca_tdb_s=in_first_revolution[0],
        last_tca_tdb_s=in_first_revolution[-1],
        routine=routine,
        method=replace(method, workers=1),  # The search runs its burn times in parallel instead.
        state_tdb_s=primary.trajectory.start.tdb_s if is_single_state else None,
        earliest_tdb_s=earliest,
    )
    summary |= {
        "conjunction_epoch": str(Epoch(problem.tca_tdb_s)),
        "miss_without_maneuver_km": approaches.miss_km[approaches.tdb_s == problem.tca_tdb_s][0],
        "probability_without_maneuver": summary["collision_probability"],
    }
    result = _design_maneuver(problem, spacecraft, summary, execution)
    return replace(result, settings=requested, warnings=(*result.warnings, *warnings))


def _design_maneuver(
    problem: AvoidanceProblem, spacecraft: Primary, summary: dict[str, Any], execution: Execution
) -> Result:
    """Rank the candidate maneuvers, simulate the best in all trials, and build the study's result.

    `summary` holds the results of the screening, and is updated in place with those of the maneuver.
    """
    settings = problem.settings
    clearance = initial_clearance(problem, summary["collision_probability"])
    options = rank_options(problem, clearance, execution)
    problem = replace(problem, method=replace(problem.method, workers=execution.workers))
    best, outcome = size_with_errors(
        problem, options[0], trials=settings.trials, revs=settings.revs, execution=execution
    )
    assessments = []
    if problem.secondary.has_errors:
        assessments = problem.assessments(outcome.nominal, problem.screening_times[-1])
    failed_criteria = _failed_criteria(problem, outcome, assessments)
    summary |= {
        "safe": not failed_criteria,
        "least_range_km": outcome.min_range_km,
        **_probability_keys(assessments),
        "maneuver_epoch": str(best.burn.epoch),
        "lead_time_h": (problem.tca_tdb_s - best.tdb_s) / HOUR_S,
        "sign": best.sign,
        "ranked_dv_m_s": options[0].cost_m_s,
        "initial_dv_j2000_m_s": best.burn.dv_m_s,
        "later_conjunctions": np.sum(outcome.later_miss_km[:-1] < settings.miss_km),
        "closest_later_km": outcome.later_miss_km.min(),
    }
    result = avoidance_result(
        settings,
        outcome.mission,
        execution,
        log=outcome.log,
        maneuvers=outcome.maneuvers,
        achieved_km=outcome.miss_km[:-1],
        headline=summary,
    )
    # The summary gives the commanded Δv, in place of the mean over trials with execution errors.
    size_m_s = float(best.size_m_s)
    commanded = {
        "initial_dv_m_s": size_m_s,
        "avoidance_dv_m_s": size_m_s + result.summary["recovery_dv_m_s"],
    }
    return replace(
        result,
        summary=result.summary | commanded,
        columns={
            **result.columns,
            "options": option_table(problem, options),
            "range": _range_table(problem, outcome.nominal),
        },
        exports={
            **result.exports,
            "maneuver.opm": opm_export(outcome.nominal, spacecraft.contents, spacecraft.identity),
        },
        warnings=(
            *(f"Not safe: {criterion}" for criterion in failed_criteria),
            *_probability_warnings(settings, assessments),
            *_consistency_warnings(problem, best.tdb_s),
            *result.warnings,
        ),
    )


def _range_table(problem: AvoidanceProblem, maneuvered: Prediction) -> Columns:
    """The range to the secondary over time, without the maneuver and with it."""
    parts = []
    for name, prediction in (("baseline", problem.primary), ("maneuvered", maneuvered)):
        times, ranges_km = problem.range_history(prediction.trajectory)
        parts.append(table(path=name, days=(times - problem.tca_tdb_s) / DAY_S, range_km=ranges_km))
    return stack_tables(parts)


def _with_usable_baseline(
    settings: AvoidSettings, baseline: Baseline | None, warnings: list[str]
) -> AvoidSettings:
    """The settings, with a `--baseline` file moved to `--from` if it is too short for station-keeping."""
    if baseline or not settings.baseline or settings.from_file:
        return settings
    if chosen_baseline(settings, None).revolutions >= settings.horizon_perilunes:
        return settings
    warnings.append(
        f"{settings.baseline.name} is too short to be a baseline for station-keeping, so it is taken as "
        "--from, the spacecraft's predicted trajectory. The recovery returns to the default baseline."
    )
    return settings.changed(baseline=None, **{"from": settings.baseline})


def _violation_times(
    settings: AvoidSettings, approaches: Approaches, assessments: list[Assessment]
) -> Floats:
    """The TCAs of the approaches that are too close, or that make a collision too probable.

    If the total probability may exceed the limit, an approach counts if it reaches the limit alone or
    has at least an equal share of the total.
    """
    violates = approaches.miss_km < settings.miss_km
    limit = settings.max_probability
    if limit and assessments[0].interval[1] > limit:
        (assessment,) = assessments
        highs = np.array(
            [max(risk.monte_carlo.high, risk.probability) for risk in assessment.risks]
        )
        violates |= highs >= min(limit, assessment.interval[1] / len(highs))
    return approaches.tdb_s[violates]


def _probability_keys(assessments: list[Assessment]) -> dict[str, Any]:
    """The summary's probability and its interval, over consecutive parts of the screening span."""
    if not assessments:
        return {"collision_probability": None, "collision_probability_ci95": None}
    return {
        "collision_probability": probability_of_any([part.probability for part in assessments]),
        "collision_probability_ci95": [
            probability_of_any([part.interval[end] for part in assessments]) for end in (0, 1)
        ],
    }


def _margin_warnings(settings: AvoidSettings, assessments: list[Assessment]) -> list[str]:
    """A warning about the first approach that clears `--miss-km` only within its uncertainty.

    Without a maneuver no trials are simulated, so the margin is judged from the covariance.
    """
    for risk in (risk for part in assessments for risk in part.risks):
        position = risk.encounter.relative[:3]
        miss_km = norm(position)
        sigma_km = np.sqrt(unit(position) @ risk.encounter.covariance[:3, :3] @ unit(position))
        if 0.0 <= miss_km - settings.miss_km < _MARGIN_SIGMAS * sigma_km:
            return [
                f"The miss distance at {Epoch(risk.tdb_s)} is {miss_km:.4g} ± {sigma_km:.2g} km (1σ), so "
                f"the secondary object may still come within {settings.miss_km:g} km; raise --miss-km "
                "for a margin."
            ]
    return []


def _probability_warnings(settings: AvoidSettings, assessments: list[Assessment]) -> list[str]:
    warnings = [warning for part in assessments for warning in part.warnings]
    probability = probability_of_any([part.probability for part in assessments])
    if not settings.max_probability and probability > _WARNED_PROBABILITY:
        warnings.append(
            f"The probability of collision is {probability:.2g}, but only the miss distance is "
            "constrained; give --max-probability to limit the probability too."
        )
    return warnings


def _failed_criteria(
    problem: AvoidanceProblem, outcome: ManeuverOutcome, assessments: list[Assessment]
) -> list[str]:
    """A phrase for each safety criterion that the nominal trajectory or any trial fails."""
    settings = problem.settings
    failed = []
    if outcome.min_range_km < settings.miss_km:
        after_maneuver_km = min(outcome.miss_km.min(), outcome.later_miss_km.min())
        when = "even after the best maneuver"
        if outcome.min_range_km < after_maneuver_km:
            when = "before a maneuver can take effect"
        failed.append(f"the secondary object comes within {outcome.min_range_km:.4g} km {when}.")
    if outcome.log.lost.any() or not outcome.covers_span:
        failed.append(
            "the spacecraft impacts or leaves its orbit in a Monte Carlo trial, or a trajectory "
            "ends before the screening span does."
        )
    else:
        still_closing = approach_after_span(
            outcome.nominal,
            problem.secondary,
            stop_tdb_s=problem.screening_times[-1],
            within_km=settings.miss_km,
        )
        failed += [warning[0].lower() + warning[1:] for warning in still_closing]
    limit = settings.max_probability
    upper_bound = probability_of_any([part.interval[1] for part in assessments])
    if limit and upper_bound > limit:
        failed.append(
            f"the probability of collision may be as high as {upper_bound:.2g}, over the limit of "
            f"{limit:g}."
        )
    return failed


def _consistency_warnings(problem: AvoidanceProblem, burn_tdb_s: float) -> list[str]:
    """Warnings if the primary's trajectory does not match what the simulation assumes.

    One is given if the primary passes perilune far from the time at which station-keeping aims, and one
    if the force model does not reproduce the primary's position at TCA.
    """
    primary, routine = problem.primary, problem.routine
    warnings = []
    state = primary.state_before_burns(burn_tdb_s)
    late_h = (
        next_perilune(state, primary.model, routine.baseline, routine.targets.tdb_s)[1] / HOUR_S
    )
    if abs(late_h) > OUT_OF_PHASE_H:
        warnings.append(
            f"The spacecraft passes perilune {abs(late_h):.3g} h "
            f"{'after' if late_h > 0 else 'before'} the time that station-keeping aims for, so the "
            "recovery Δv includes removing that offset. If the phase shift is intended, give it "
            "with --shift-hours."
        )
    propagated = Prediction.propagated(
        primary.name, state, problem.tca_tdb_s, primary.model, primary.burns
    )
    stop = propagated.trajectory.stop.tdb_s
    mismatch_km = norm((propagated.trajectory.states(stop) - primary.trajectory.states(stop))[:3])
    if mismatch_km > problem.settings.tolerance_km:
        warnings.append(
            "Propagated without the maneuver in Perilune's force model, the spacecraft is "
            f"{mismatch_km:.3g} km from its file's trajectory at the time of closest approach. Set the "
            "force flags, such as --degree and --cr-area-mass, to match the file."
        )
    return warnings
