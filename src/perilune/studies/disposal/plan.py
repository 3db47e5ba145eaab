"""The cheapest disposal burns in a window that escape with a stated probability."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.environment.state import State
from perilune.errors import ComputationError, InputError
from perilune.formats.opm_writer import write_state
from perilune.operations.burns import kicked
from perilune.operations.settings import require_within_limits
from perilune.orbits.baseline import Baseline
from perilune.orbits.impact import first_impact
from perilune.propagation.burn import Burn, maneuver_count
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Exporter, Progress, Result, table
from perilune.runs.statistics import fewest_cases, share_interval
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import vehicle_on
from perilune.studies.common.spacecraft import opm_export
from perilune.studies.disposal import trials
from perilune.studies.disposal.burns import Burns, Coasting, MaintainedInBlocks, Spacecraft
from perilune.studies.disposal.histories import histories, representatives
from perilune.studies.disposal.premises import force_warnings
from perilune.studies.disposal.settings import MOST_TRIALS, DisposePlanSettings
from perilune.studies.disposal.window import Window, plan_window

_FIRST_LOOK = 32  # trials that weed out the hopeless before all are flown
_FRESH = 0x5DEECE66D  # changes the seed for the confirmation
_OFFSETS_MIN = (0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 90, 120)


class NoEscapeError(ComputationError):
    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding}. Widen --window-days, or try larger --dv or more --trials"


@study(DisposePlanSettings)
def dispose_plan(
    settings: DisposePlanSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """For each perilune, the smallest burn whose escape share has a 95% interval above the confidence.

    Picking the best of many flatters it, so each is flown again on fresh draws and must pass again.
    """
    settings, execution = settings or DisposePlanSettings(), Execution(workers, progress)
    if settings.trials < (needed := fewest_cases(settings.confidence)):
        remedy = f"--trials of {needed} or more"
        if needed > MOST_TRIALS:
            remedy = f"more than the {MOST_TRIALS:,} trials allowed; lower --confidence"
        raise InputError(f"a confidence of {settings.confidence} needs {remedy}")
    warnings: list[str] = []
    window = plan_window(settings, baseline, warnings)
    reference, revs = window.reference, list(window.points)
    trials.check_watch(settings, reference, revs[-1])
    if reference.baseline and not window.prediction:
        require_within_limits(settings.trials, len(revs) + min(settings.maintained_revs, revs[0]))
    search, fresh = (
        _spacecraft(settings, window, s, Execution(workers))
        for s in (settings.seed, settings.seed ^ _FRESH)
    )
    tried = list[dict[str, Any]]()
    for number, rev in enumerate(revs):
        if progress:
            progress("Comparing burns", number / len(revs))
        both = search.burns(rev), cache(partial(fresh.burns, rev))
        for dv in sorted(settings.dv):
            found = _assess(window, rev, dv, *both, Execution(workers))
            tried.append({"revolution": rev, "dv_m_s": dv, **found})
            if found["confirmed"]:
                break
    ranked = _ranked(settings, tried)
    times = np.array([time for time, _ in window.points.values()])
    epochs = dict(zip(revs, epoch_labels(reference.tdb_s(times)), strict=True))
    rev, dv = ranked[0]["revolution"], ranked[0]["dv_m_s"]
    burns = fresh.burns(rev)
    outcomes = burns.outcomes(dv, execution)
    watched, watch_columns = trials.watch_escapers(
        settings, reference, burns.times, outcomes, execution
    )
    summary = {
        "burn_epoch": epochs[rev],
        "revolution": rev,
        "dv_m_s": dv,
        "trials": settings.trials,
        **trials.outcome_summary(outcomes),
        **_as_written(window, rev, dv, burns, Execution(workers), warnings),
        **watched,
        "options": [
            {
                "epoch": epochs[row["revolution"]],
                **{key: row[key] for key in ("revolution", "dv_m_s", "fresh_escape_fraction")},
            }
            for row in ranked
        ],
    }
    warnings += force_warnings(reference, burns.times, burns.made(dv), outcomes)
    if len(settings.dv) > 1 and dv == min(settings.dv):
        warnings.append("The smallest burn that was tried escapes; a smaller --dv may do so too.")
    drawn = representatives(outcomes, 4)
    columns = {
        "candidates": table(
            epoch=[epochs[row["revolution"]] for row in tried],
            **{key: [row[key] for row in tried] for key in tried[0]},
        ),
        "trials": table(
            trial=np.arange(settings.trials), **trials.outcome_columns(outcomes), **watch_columns
        ),
        **histories(reference, burns.times, burns.made(dv), outcomes, drawn, **burns.parameters),
    }
    if not (exports := _exports(window, rev, dv, warnings)):
        warnings.append("A bicircular plan has no OEM or OPM; use --model ephemeris to fly it.")
    return Result(
        "dispose plan", settings, summary, columns, exports, reference.data_used, tuple(warnings)
    )


def _spacecraft(
    settings: DisposePlanSettings, window: Window, seed: int, execution: Execution
) -> Spacecraft:
    if window.prediction:
        times = {rev: time for rev, (time, _) in window.points.items()}
        return Coasting(settings, window.reference, seed, window.prediction, times)
    return MaintainedInBlocks(settings, window.reference, seed, max(window.points), execution)


def _nominal(window: Window, rev: int, dv: float) -> tuple[Floats, Floats, Floats]:
    """The time, the state and the impulse that are written, each in a row of its own."""
    times, states = (np.array([part]) for part in window.points[rev])
    return times, states, window.reference.impulses(times, states, dv)


def _passes(escaped: int, settings: DisposePlanSettings) -> bool:
    return share_interval(escaped, settings.trials)[0] >= settings.confidence


def _assess(
    window: Window,
    rev: int,
    dv: float,
    search: Burns,
    fresh: Callable[[], Burns],
    execution: Execution,
) -> dict[str, Any]:
    settings = search.settings

    def escapes(burns: Burns, count: int) -> int:
        return int(burns.outcomes(dv, execution, count).escaped.sum())

    flown = min(_FIRST_LOOK, settings.trials)
    escaped = escapes(search, flown)
    hopeful = _passes(settings.trials - (flown - escaped), settings)
    if hopeful and escaped >= flown * (2.0 * settings.confidence - 1.0) - 2:
        flown, escaped = settings.trials, escapes(search, settings.trials)
    again = (
        escapes(fresh(), flown) if flown == settings.trials and _passes(escaped, settings) else None
    )
    confirmed = again is not None and _passes(again, settings)
    if confirmed:  # the flight that is exported must escape too
        times, states, impulse = _nominal(window, rev, dv)
        confirmed = bool(
            window.reference.outcomes(times, kicked(states, impulse), execution).escaped[0]
        )
    return {
        "trials": flown,
        "escape_fraction": escaped / flown,
        "fresh_escape_fraction": math.nan if again is None else again / flown,
        "confirmed": confirmed,
    }


def _ranked(settings: DisposePlanSettings, tried: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if confirmed := [row for row in tried if row["confirmed"]]:
        return sorted(confirmed, key=lambda row: (row["dv_m_s"], row["revolution"]))
    for row in tried:
        row["escape_fraction"] = np.fmin(row["escape_fraction"], row["fresh_escape_fraction"])
    best = max(tried, key=lambda row: (row["trials"], row["escape_fraction"]))
    raise NoEscapeError(
        f"no burn in the window escapes with a confidence of {settings.confidence:g}; the best, "
        f"{best['dv_m_s']:g} m/s at perilune {best['revolution']}, escapes in {best['escape_fraction']:.1%}"
    )


def _as_written(
    window: Window, rev: int, dv: float, burns: Burns, execution: Execution, warnings: list[str]
) -> dict[str, Any]:
    """How the written epoch and vector fare if nobody plans them again, and if they slip."""
    time, _, per_m_s = _nominal(window, rev, 1.0)
    settings, unit_s = burns.settings, window.reference.model.time_unit_s

    def escapes(late_min: float) -> int:
        moved = burns.at(time + 60.0 * late_min / unit_s, per_m_s)
        return int(moved.outcomes(dv, execution).escaped.sum())

    found: dict[str, Any] = {
        "as_written_escape_fraction": (share := escapes(0.0) / settings.trials)
    }
    if not window.prediction:
        warnings.append(
            "The confidence is for a burn that is timed and pointed anew from a last estimate. The "
            f"baseline's burn, flown by the same trials as it is written, escapes in {share:.1%}. "
            "For the one to fly, give the navigation state with --from."
        )
        return found
    earliest_min = (time[0] - window.prediction.trajectory.start.tdb_s) / 60.0
    for key, sign in (("may_be_early_min", -1.0), ("may_be_late_min", 1.0)):
        found[key] = 0.0
        for minutes in _OFFSETS_MIN:
            if -sign * minutes > earliest_min or not _passes(escapes(sign * minutes), settings):
                break
            found[key] = minutes
    return found


def _require_escape(window: Window, path: Trajectory, burn_tdb_s: float) -> None:
    """The written file's own trajectory, which is propagated from an earlier state than the burn's."""
    times, impact = np.array([burn_tdb_s]), first_impact(path)
    if impact or not window.reference.outcomes(times, path.states(times), Execution(1)).escaped[0]:
        raise ComputationError(
            f"propagated from its first state, the planned disposal "
            f"{impact.description if impact else 'does not escape'}; give a state nearer the burn"
        )


def _exports(window: Window, rev: int, dv: float, warnings: list[str]) -> dict[str, Exporter]:
    """The perfect burn as an OPM and a trajectory: from the real state, or from the baseline's."""
    model, days, ours = window.reference.model, window.reference.settings.days, window.prediction
    if not isinstance(model, EphemerisModel):
        return {}
    times, states, impulse = _nominal(window, rev, dv)
    x, y, z = (impulse[0] * 1e3).tolist()
    burn, at_burn = Burn(Epoch(times[0]), (x, y, z)), State(Epoch(times[0]), states[0])
    if ours and (contents := window.contents):
        earlier = [other for other in ours.burns if other.epoch < burn.epoch]
        if dropped := maneuver_count(ours.burns) - maneuver_count(earlier):
            warnings.append(
                f"{dropped} maneuver(s) of the file come after the disposal, and are left out."
            )
        start, stop = ours.trajectory.start.tdb_s, times[0] + days * DAY_S
        written = replace(ours, burns=earlier).flown_again(start, stop, burn)
        oem = tables.trajectory_exports(
            "disposal",
            lambda: written.trajectory,
            "earth",
            contents.identity,
            ["oem", "ocm"],
            model=model,
            mass_kg=contents.mass_at(written.trajectory.start),
        )
        _require_escape(window, written.trajectory, times[0])
        return {**oem, "disposal.opm": opm_export(written, contents, contents.identity)}

    def flight() -> Trajectory:
        lead_in = propagate(at_burn, -1.0, model)
        return propagate(lead_in.state_at(lead_in.start), 1.0 + days, model, burns=[burn])

    assert window.reference.baseline is not None
    area, module = model.cr_area_mass_m2_kg, vehicle_on(window.reference.baseline, "MODULE")
    opm = partial(
        write_state, at_burn._of(module), burns=[burn], cr_area_mass_m2_kg=area, model=model
    )
    return {
        **tables.trajectory_exports(
            "disposal", flight, "earth", module, ["oem", "ocm"], model=model
        ),
        "disposal.opm": opm,
    }
