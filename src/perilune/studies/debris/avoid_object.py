"""Whether a real object calls for a maneuver, which one, and whether that one is safe."""

from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.files import listing, open_sources
from perilune.operations.control import Controller, Targets
from perilune.operations.prediction import Prediction
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Result, stack_tables, table
from perilune.studies.common.flight import plan_mission
from perilune.studies.common.reference import chosen_baseline, data_used
from perilune.studies.common.spacecraft import OUT_OF_PHASE_H, next_perilune, opm_export
from perilune.studies.debris.approaches import Approaches, close_approaches
from perilune.studies.debris.objects import (
    HARD_BODY_M,
    Spacecraft,
    closing_note,
    load_debris,
    warn_of_doubts,
    watch_times,
)
from perilune.studies.debris.options import first_clearance, option_table, rank_options, settled
from perilune.studies.debris.probability import Assessment, Method, any_of, assess
from perilune.studies.debris.recovery import avoidance_result
from perilune.studies.debris.settings import AvoidSettings
from perilune.studies.debris.threat import Flight, Threat

_LEAST_NOTICE_S = 120.0
_NOTABLE = 1e-6  # a probability that is pointed out, if no limit was given


def avoid_object(
    asked: AvoidSettings,
    baseline: Baseline | None,
    controller: Controller | None,
    execution: Execution,
) -> Result:
    assert asked.debris is not None
    notes: list[str] = []
    settings = _with_a_long_baseline(asked, baseline, notes)
    spacecraft = Spacecraft.of(settings, baseline)
    if len(sources := open_sources(asked.debris, settings.debris_body)) > 1:
        raise InputError(
            f"{asked.debris} holds several objects; choose with --debris-body from {listing(sources)}"
        )
    theirs = load_debris(settings, asked.debris, sources[0], spacecraft.model, notes)
    if settings.max_probability and not theirs.has_errors:
        raise InputError("the object has no covariance, so no probability; give --debris-error-km")
    ours = spacecraft.prediction(settings, theirs.trajectory.stop, notes)
    watch = watch_times(ours, theirs, spacecraft.baseline is not None, notes)
    earliest = max(Epoch.parse(settings.after).tdb_s, watch[0]) if settings.after else watch[0]
    notes += spacecraft.caveats(settings, ours, watch)
    radius_km = (settings.hard_body_m or HARD_BODY_M) / 1e3
    method = Method(radius_km, seed=settings.seed, workers=execution.workers)
    before = [assess(ours, theirs, method, watch)] if theirs.has_errors else []
    found = close_approaches(ours.trajectory, theirs.trajectory, watch)
    warn_of_doubts(ours, theirs, found.tdb_s[found.miss_km.argmin()])
    threats = _threats(settings, found, before)
    closing = closing_note(ours, theirs, watch[-1], settings.miss_km)
    summary: dict[str, Any] = {
        "object": theirs.name,
        "maneuver_needed": bool(threats.size),
        "safe": not threats.size and not closing,
        "least_range_km": found.miss_km.min(),
        **_probability(before),
        "watch_start_epoch": str(Epoch(watch[0])),
        "watch_stop_epoch": str(Epoch(watch[-1])),
    }
    avoidable = threats[threats > earliest + _LEAST_NOTICE_S]
    if not avoidable.size:
        waited = threats.max(initial=-np.inf) > watch[0] + _LEAST_NOTICE_S
        late = (
            f"the object comes within {found.miss_km.min():.4g} km too soon for any maneuver from "
            f"{Epoch(earliest)}; give {'an earlier --after' if waited else 'earlier states'}"
        )
        notes = [
            *closing,
            *_margin_notes(settings, before),
            *_probability_notes(settings, before),
            *notes,
        ]
        used, summary["initial_dv_m_s"] = data_used(ours.model, spacecraft.baseline), 0.0
        return Result(
            "avoid",
            asked,
            summary,
            {},
            {},
            used,
            tuple(notes),
            failure=late if threats.size else None,
        )
    if avoidable[0] == watch[-1]:
        raise InputError(
            f"the watch ends with the object {found.miss_km[-1]:.4g} km away and still closing; "
            "give a longer path, or more --debris-days"
        )

    routine = plan_mission(settings.changed(revs=1), baseline, controller)
    targets = Targets.of(routine.baseline, settings.shift_hours * HOUR_S)
    routine = replace(routine, model=ours.model, targets=targets)
    together = avoidable[avoidable < avoidable[0] + routine.baseline.periods_days.mean() * DAY_S]
    is_fix = spacecraft.contents is not None and spacecraft.contents.trajectory is None
    fix_tdb_s = ours.trajectory.start.tdb_s if is_fix else None
    method = replace(method, workers=1)
    threat = Threat(
        settings,
        ours,
        theirs,
        watch,
        together[0],
        together[-1],
        routine,
        method,
        fix_tdb_s,
        earliest,
    )
    summary |= {
        "conjunction_epoch": str(Epoch(threat.tdb_s)),
        "miss_without_maneuver_km": found.miss_km[found.tdb_s == threat.tdb_s][0],
        "probability_without_maneuver": summary["collision_probability"],
    }
    result = _maneuver(threat, spacecraft, summary, execution)
    return replace(result, settings=asked, warnings=(*result.warnings, *notes))


def _maneuver(
    threat: Threat, spacecraft: Spacecraft, summary: dict[str, Any], execution: Execution
) -> Result:
    settings, theirs, end = threat.settings, threat.theirs, threat.watch[-1]
    clearance = first_clearance(threat, summary["collision_probability"])
    options = rank_options(threat, clearance, execution)
    threat = replace(threat, method=replace(threat.method, workers=execution.workers))
    best, flight = settled(threat, options[0], settings.trials, settings.revs, execution)
    after = threat.assessed(flight.written, end) if theirs.has_errors else []
    faults = _faults(threat, flight, after)
    summary |= {
        "safe": not faults,
        "least_range_km": flight.least_km,
        **_probability(after),
        "maneuver_epoch": str(best.burn.epoch),
        "lead_time_h": (threat.tdb_s - best.tdb_s) / HOUR_S,
        "sign": best.sign,
        "ranked_dv_m_s": options[0].cost_m_s,
        "initial_dv_j2000_m_s": best.burn.dv_m_s,
        "later_conjunctions": np.sum(flight.later_km[:-1] < settings.miss_km),
        "closest_later_km": flight.later_km.min(),
    }
    result = avoidance_result(
        settings, flight.mission, execution, flight.log, flight.burns, flight.miss_km[:-1], summary
    )
    paths = {"baseline": threat.ours.trajectory, "maneuvered": flight.written.trajectory}
    ranges = [
        table(path=name, days=(times - threat.tdb_s) / DAY_S, range_km=km)
        for name, path in paths.items()
        for times, km in [threat.ranges(path)]
    ]
    notes = [f"Not safe: {fault}" for fault in faults] + _probability_notes(settings, after)
    return replace(
        result,
        summary=result.summary | _written_size(result.summary, best.size_m_s),
        columns={
            **result.columns,
            "options": option_table(threat, options),
            "range": stack_tables(ranges),
        },
        exports={
            **result.exports,
            "maneuver.opm": opm_export(flight.written, spacecraft.contents, spacecraft.identity),
        },
        warnings=(*notes, *_doubts(threat, best.tdb_s), *result.warnings),
    )


def _with_a_long_baseline(
    settings: AvoidSettings, baseline: Baseline | None, notes: list[str]
) -> AvoidSettings:
    """A file too short to maintain the orbit by can only be the spacecraft's own prediction."""
    if baseline or not settings.baseline or settings.from_file:
        return settings
    if chosen_baseline(settings, None).revolutions >= settings.horizon_perilunes:
        return settings
    notes.append(
        f"{settings.baseline.name} is too short for a baseline, so it is taken as --from, "
        "and the recovery returns to the default baseline."
    )
    return settings.changed(baseline=None, **{"from": settings.baseline})


def _written_size(summary: dict[str, Any], size_m_s: float) -> dict[str, float]:
    """In place of the mean of the trials' burns, which have errors."""
    size = float(size_m_s)
    return {"initial_dv_m_s": size, "avoidance_dv_m_s": size + summary["recovery_dv_m_s"]}


def _margin_notes(settings: AvoidSettings, parts: list[Assessment]) -> list[str]:
    """Without a maneuver there are no trials, so the covariance says how firm the distance is."""
    notes = []
    for risk in (risk for part in parts for risk in part.risks):
        place, spread = risk.encounter.relative[:3], risk.encounter.covariance[:3, :3]
        miss_km, sigma_km = norm(place), np.sqrt(unit(place) @ spread @ unit(place))
        if 0.0 <= miss_km - settings.miss_km < 3.0 * sigma_km:
            notes.append(
                f"The range at {Epoch(risk.tdb_s)} is {miss_km:.4g} ± {sigma_km:.2g} km (1σ), so the object "
                f"may yet come within {settings.miss_km:g} km; raise --miss-km for a margin."
            )
    return notes[:1]


def _threats(settings: AvoidSettings, found: Approaches, assessed: list[Assessment]) -> Floats:
    """The times of the approaches that are too near, or that make a collision too likely."""
    wanted = found.miss_km < settings.miss_km
    if settings.max_probability and (total := assessed[0].interval[1]) > settings.max_probability:
        highs = np.array([max(risk.flown.high, risk.probability) for risk in assessed[0].risks])
        wanted |= highs >= min(settings.max_probability, total / len(highs))
    return found.tdb_s[wanted]


def _probability(parts: list[Assessment]) -> dict[str, Any]:
    value, low, high = (
        any_of([[part.probability, *part.interval][i] for part in parts]) if parts else None
        for i in range(3)
    )
    return {
        "collision_probability": value,
        "collision_probability_ci95": [low, high] if parts else None,
    }


def _probability_notes(settings: AvoidSettings, parts: list[Assessment]) -> list[str]:
    notes = [note for part in parts for note in part.warnings]
    if (
        not settings.max_probability
        and (chance := any_of([p.probability for p in parts])) > _NOTABLE
    ):
        notes.append(
            f"The probability of a collision is {chance:.2g} even so; limit it with --max-probability."
        )
    return notes


def _faults(threat: Threat, flight: Flight, after: list[Assessment]) -> list[str]:
    """Every criterion that the written flight, or a trial of it, fails."""
    settings, end = threat.settings, threat.watch[-1]
    faults, limit = [], settings.max_probability
    if flight.least_km < settings.miss_km:
        avoidable = min(flight.miss_km.min(), flight.later_km.min())
        when = (
            "before a maneuver can act"
            if flight.least_km < avoidable
            else "even after the best maneuver"
        )
        faults.append(f"the object comes within {flight.least_km:.4g} km {when}.")
    if flight.log.lost.any() or not flight.whole:
        faults.append("a trial is lost, or a flight ends before the watch does.")
    else:
        closing = closing_note(flight.written, threat.theirs, end, settings.miss_km)
        faults += [note[0].lower() + note[1:] for note in closing]
    if limit and (high := any_of([part.interval[1] for part in after])) > limit:
        faults.append(
            f"the probability of a collision may be {high:.2g}, over the limit of {limit:g}."
        )
    return faults


def _doubts(threat: Threat, burn_tdb_s: float) -> list[str]:
    ours, routine, notes = threat.ours, threat.routine, []
    state = ours.state_before_burns(burn_tdb_s)
    late_h = next_perilune(state, ours.model, routine.baseline, routine.targets.tdb_s)[1] / HOUR_S
    if abs(late_h) > OUT_OF_PHASE_H:
        notes.append(
            f"The spacecraft is {late_h:.3g} h behind its targets, which the recovery then makes up too; "
            "if that is meant, give --shift-hours."
        )
    again = Prediction.flown(ours.name, state, threat.tdb_s, ours.model, ours.burns).trajectory
    apart_km = norm((again.states(again.stop.tdb_s) - ours.trajectory.states(again.stop.tdb_s))[:3])
    if apart_km > threat.settings.tolerance_km:
        notes.append(
            f"Flown in these forces without the maneuver, the spacecraft is {apart_km:.3g} km from its "
            "file at the conjunction; match the force flags to the file."
        )
    return notes
