"""The `dispose plan` command: finds the smallest burn in a window that escapes reliably.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space. A
candidate is one Δv at one revolution of the window of dates. Its Monte Carlo trials start either on the
baseline, which is the orbit's reference trajectory in the ephemeris model, or from the state in the user's
file. On the baseline, each trial replans the burn's epoch and direction from its own navigation estimate.
"""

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
from perilune.operations.burns import with_impulse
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
from perilune.studies.disposal.burns import (
    BaselineSample,
    BurnSource,
    CommandedBurns,
    SpacecraftSample,
)
from perilune.studies.disposal.histories import history_tables, representative_cases
from perilune.studies.disposal.omitted_forces import force_warnings
from perilune.studies.disposal.settings import MOST_TRIALS, DisposePlanSettings
from perilune.studies.disposal.window import BurnWindow, burn_window

# Each candidate is first screened with this many trials, which rejects most of them cheaply.
_SCREENING_TRIALS = 32
# The screening allows twice the expected number of failures, plus this many for bad luck.
_SCREENING_SPARE_FAILURES = 2
# The second sample's seed is the user's seed XOR this number. Any large constant would serve.
_SECOND_SEED_MASK = 0x5DEECE66D
# These errors in the burn's epoch, in minutes, are tried both early and late until one fails.
_TIMING_ERRORS_MIN = (0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 90, 120)
# On the baseline, the exported trajectory starts this early, so that the burn lies inside it.
_LEAD_IN_DAYS = 1.0

Candidate = dict[str, Any]  # one row of the table `candidates`


class NoEscapeError(ComputationError):
    """No candidate burn was accepted. `finding` says so without the advice, which names flags."""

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
    """Find the smallest disposal burn in a window that escapes with a required probability.

    At each perilune, the candidate values of Δv are simulated in increasing order until one is accepted.
    A candidate passes if the lower end of the 95% Clopper-Pearson interval of its escape fraction is at
    least `settings.confidence`. Choosing the best of many candidates biases that estimate upwards, so
    it must also pass on a second, independent sample. Its error-free trajectory must escape too.

    Parameters
    ----------
    settings
        The window, the candidate Δv, the required probability, the errors, and the orbit or the
        spacecraft's file. By default, `DisposePlanSettings()`.
    baseline
        The reference trajectory. By default it is the one that the settings choose.
    workers
        The number of parallel workers. By default all cores are used.
    progress
        A function that is called with the name of the current stage and the fraction completed.

    Returns
    -------
    Result
        The summary has the chosen burn's `burn_epoch`, `revolution` and `dv_m_s`, and its
        `escape_fraction` in the second sample. `as_written_escape_fraction` is the fraction if no trial
        replans the burn, and `options` ranks the smallest accepted burn of each perilune. With
        `from_file`, `may_be_early_min` and `may_be_late_min` give the tolerance on the burn's epoch.
        The tables are `candidates`, `trials`, `paths` and `apses`. In the ephemeris model, the exports
        are `disposal.opm`, `disposal.oem` and `disposal.ocm`.

    Raises
    ------
    InputError
        If there are too few trials to show the required probability, the window holds no burn point,
        or the baseline or the ephemeris is too short.
    ComputationError
        If no candidate is accepted, or a trial leaves the orbit before its burn.
    """
    settings = settings or DisposePlanSettings()
    execution = Execution(workers, progress)
    silent = Execution(workers)  # for the many small steps, which report no progress of their own
    _require_enough_trials(settings)
    warnings: list[str] = []
    window = burn_window(settings, baseline, warnings)
    reference = window.reference
    revs = list(window.points)
    trials.require_model_for_returns(settings, reference, revs[-1])
    if reference.baseline and not window.prediction:
        require_within_limits(settings.trials, len(revs) + min(settings.maintained_revs, revs[0]))

    first_sample = _sample(settings, window, settings.seed, silent)
    second_sample = _sample(settings, window, settings.seed ^ _SECOND_SEED_MASK, silent)
    candidates: list[Candidate] = []
    for index, rev in enumerate(revs):
        if progress:
            progress("Comparing burns", index / len(revs))
        first = first_sample.burns(rev)
        second = cache(partial(second_sample.burns, rev))  # It is simulated only if it is needed.
        for dv in sorted(settings.dv):
            candidate = _assess(window, rev, dv, first=first, second=second, execution=silent)
            candidates.append(candidate)
            if candidate["confirmed"]:
                break
    ranked = _rank_accepted(settings, candidates)

    times = np.array([time for time, _ in window.points.values()])
    epochs = dict(zip(revs, epoch_labels(reference.tdb_s(times)), strict=True))
    rev = ranked[0]["revolution"]
    dv = ranked[0]["dv_m_s"]
    burns = second_sample.burns(rev)
    outcomes = burns.outcomes(dv, execution)
    return_summary, return_columns = trials.return_statistics(
        settings, reference, burns.times, outcomes, execution
    )
    summary = {
        "burn_epoch": epochs[rev],
        "revolution": rev,
        "dv_m_s": dv,
        "trials": settings.trials,
        **trials.outcome_summary(outcomes),
        **_without_replanning(window, rev, dv, burns=burns, execution=silent, warnings=warnings),
        **return_summary,
        "options": [
            {
                "epoch": epochs[row["revolution"]],
                **{key: row[key] for key in ("revolution", "dv_m_s", "fresh_escape_fraction")},
            }
            for row in ranked
        ],
    }
    states = burns.states_after(dv)
    warnings += force_warnings(reference, burns.times, states, outcomes)
    if len(settings.dv) > 1 and dv == min(settings.dv):
        warnings.append("The smallest candidate Δv was accepted, so a smaller --dv may escape too.")
    plotted = representative_cases(outcomes)
    columns = {
        "candidates": table(
            epoch=[epochs[row["revolution"]] for row in candidates],
            **{key: [row[key] for row in candidates] for key in candidates[0]},
        ),
        "trials": table(
            trial=np.arange(settings.trials), **trials.outcome_columns(outcomes), **return_columns
        ),
        **history_tables(reference, burns.times, states, outcomes, plotted, **burns.parameters),
    }
    exports = _exports(window, rev, dv, warnings)
    if not exports:
        warnings.append(
            "No OPM, OEM or OCM is written for the bicircular model. Use --model ephemeris to get them."
        )
    return Result(
        study="dispose plan",
        settings=settings,
        summary=summary,
        columns=columns,
        exports=exports,
        data_used=reference.data_used,
        warnings=tuple(warnings),
    )


def _require_enough_trials(settings: DisposePlanSettings) -> None:
    """Raise `InputError` if a candidate could not pass even with an escape in every trial."""
    needed = fewest_cases(settings.confidence)
    if settings.trials < needed:
        remedy = f"--trials of {needed} or more"
        if needed > MOST_TRIALS:
            remedy = f"more than the {MOST_TRIALS:,} trials allowed; lower --confidence"
        raise InputError(
            f"to show with 95% confidence that the probability of escape is at least "
            f"{settings.confidence}, the plan needs {remedy}"
        )


def _sample(
    settings: DisposePlanSettings, window: BurnWindow, seed: int, execution: Execution
) -> BurnSource:
    """The Monte Carlo sample of this seed: about the user's spacecraft if given, or else the baseline."""
    if window.prediction:
        return SpacecraftSample(
            settings=settings,
            reference=window.reference,
            seed=seed,
            prediction=window.prediction,
            burn_tdb_s={rev: time for rev, (time, _) in window.points.items()},
        )
    return BaselineSample(
        settings=settings,
        reference=window.reference,
        seed=seed,
        last_rev=max(window.points),
        execution=execution,
    )


def _nominal_burn(window: BurnWindow, rev: int, dv_m_s: float) -> tuple[Floats, Floats, Floats]:
    """The error-free burn's time (1,), initial state (1, 6) and impulse (1, 3), in the model's units."""
    times, states = (np.array([part]) for part in window.points[rev])
    return times, states, window.reference.impulses(times, states, dv_m_s)


def _passes(escapes: int, settings: DisposePlanSettings) -> bool:
    """Whether so many escapes, out of all the trials, show the required probability."""
    return share_interval(escapes, settings.trials)[0] >= settings.confidence


def _assess(
    window: BurnWindow,
    rev: int,
    dv_m_s: float,
    *,
    first: CommandedBurns,
    second: Callable[[], CommandedBurns],
    execution: Execution,
) -> Candidate:
    """Test one burn in stages, and stop at the first stage that it fails.

    The stages are the screening trials, the whole first sample, the second sample, and the error-free
    trajectory.

    `first` holds the first sample's burns, and calling `second` simulates the second's. Returns the burn's
    row of the table `candidates`, in which `confirmed` says whether it passed every stage.
    """
    settings = first.settings

    def count_escapes(burns: CommandedBurns, count: int) -> int:
        return int(burns.outcomes(dv_m_s, execution, count).escaped.sum())

    simulated = min(_SCREENING_TRIALS, settings.trials)
    escapes = count_escapes(first, simulated)
    can_still_pass = _passes(settings.trials - (simulated - escapes), settings)
    fewest_escapes = simulated * (2.0 * settings.confidence - 1.0) - _SCREENING_SPARE_FAILURES
    if can_still_pass and escapes >= fewest_escapes:
        simulated = settings.trials
        escapes = count_escapes(first, simulated)

    second_fraction = math.nan
    confirmed = False
    if simulated == settings.trials and _passes(escapes, settings):
        second_escapes = count_escapes(second(), simulated)
        second_fraction = second_escapes / simulated
        confirmed = _passes(second_escapes, settings)
    if confirmed:  # The error-free trajectory is the one that is exported, so it must escape too.
        times, states, impulse = _nominal_burn(window, rev, dv_m_s)
        nominal = window.reference.outcomes(times, with_impulse(states, impulse), execution)
        confirmed = bool(nominal.escaped[0])
    return {
        "revolution": rev,
        "dv_m_s": dv_m_s,
        "trials": simulated,
        "escape_fraction": escapes / simulated,
        "fresh_escape_fraction": second_fraction,
        "confirmed": confirmed,
    }


def _rank_accepted(settings: DisposePlanSettings, candidates: list[Candidate]) -> list[Candidate]:
    """The accepted candidates by Δv and then by epoch. `NoEscapeError` is raised if there are none."""
    if accepted := [row for row in candidates if row["confirmed"]]:
        return sorted(accepted, key=lambda row: (row["dv_m_s"], row["revolution"]))

    def lower_fraction(row: Candidate) -> float:
        return float(np.fmin(row["escape_fraction"], row["fresh_escape_fraction"]))

    best = max(candidates, key=lambda row: (row["trials"], lower_fraction(row)))
    raise NoEscapeError(
        f"no burn in the window is shown to escape with a probability of {settings.confidence:g}; the "
        f"best, {best['dv_m_s']:g} m/s at perilune {best['revolution']}, escapes in "
        f"{lower_fraction(best):.1%} of {best['trials']} trials"
    )


def _without_replanning(
    window: BurnWindow,
    rev: int,
    dv_m_s: float,
    *,
    burns: CommandedBurns,
    execution: Execution,
    warnings: list[str],
) -> dict[str, Any]:
    """The summary's entries for trials that all use the exported epoch and Δv vector.

    For the user's own spacecraft, they include how early or late that burn may be and still pass.
    """
    time, _, unit_impulse = _nominal_burn(window, rev, 1.0)
    settings = burns.settings
    time_unit_s = window.reference.model.time_unit_s

    def count_escapes(late_min: float) -> int:
        fixed = burns.rescheduled(time + 60.0 * late_min / time_unit_s, unit_impulse)
        return int(fixed.outcomes(dv_m_s, execution).escaped.sum())

    fraction = count_escapes(0.0) / settings.trials
    entries: dict[str, Any] = {"as_written_escape_fraction": fraction}
    if not window.prediction:
        warnings.append(
            "The escape fraction assumes that each trial replans the burn's epoch and direction from its "
            "own navigation estimate. If every trial instead uses the nominal epoch and direction, "
            f"{fraction:.1%} escape. To plan the burn that a real spacecraft will execute, give its "
            "state with --from."
        )
        return entries
    # The burn cannot be made before the prediction starts.
    most_early_min = (time[0] - window.prediction.trajectory.start.tdb_s) / 60.0
    for key, sign in (("may_be_early_min", -1.0), ("may_be_late_min", 1.0)):
        entries[key] = 0.0
        for minutes in _TIMING_ERRORS_MIN:
            late_min = sign * minutes
            if -late_min > most_early_min or not _passes(count_escapes(late_min), settings):
                break
            entries[key] = minutes
    return entries


def _require_escape(window: BurnWindow, path: Trajectory, burn_tdb_s: float) -> None:
    """Raise `ComputationError` unless the exported trajectory escapes.

    It is propagated anew from the spacecraft's initial state, so it can differ slightly from the
    nominal trajectory that the search tested.
    """
    times = np.array([burn_tdb_s])
    impact = first_impact(path)
    if impact or not window.reference.outcomes(times, path.states(times), Execution(1)).escaped[0]:
        raise ComputationError(
            "when the --from state is propagated through the chosen burn as a final check, the spacecraft "
            f"{impact.description if impact else 'does not escape'}; give a state whose epoch is "
            "nearer the burn"
        )


def _exports(
    window: BurnWindow, rev: int, dv_m_s: float, warnings: list[str]
) -> dict[str, Exporter]:
    """The error-free burn as an OPM, and its trajectory as an OEM and an OCM.

    They start from the user's state if there is one, and otherwise from the baseline. The bicircular
    model has no exports.
    """
    model = window.reference.model
    if not isinstance(model, EphemerisModel):
        return {}
    days = window.reference.settings.days
    times, states, impulse = _nominal_burn(window, rev, dv_m_s)
    x, y, z = (impulse[0] * 1e3).tolist()
    burn = Burn(Epoch(times[0]), (x, y, z))

    prediction = window.prediction
    contents = window.contents
    if prediction and contents:
        earlier = [other for other in prediction.burns if other.epoch < burn.epoch]
        if dropped := maneuver_count(prediction.burns) - maneuver_count(earlier):
            warnings.append(
                f"{dropped} maneuver(s) of the --from file come after the disposal burn, and are left out."
            )
        exported = replace(prediction, burns=earlier).repropagated(
            prediction.trajectory.start.tdb_s, times[0] + days * DAY_S, burn
        )
        trajectory_files = tables.trajectory_exports(
            "disposal",
            lambda: exported.trajectory,
            center="earth",
            name=contents.identity,
            endings=["oem", "ocm"],
            model=model,
            mass_kg=contents.mass_at(exported.trajectory.start),
        )
        _require_escape(window, exported.trajectory, times[0])
        opm = opm_export(exported, contents, contents.identity)
        return {**trajectory_files, "disposal.opm": opm}

    at_burn = State(Epoch(times[0]), states[0])

    def trajectory() -> Trajectory:
        lead_in = propagate(at_burn, -_LEAD_IN_DAYS, model)
        return propagate(lead_in.state_at(lead_in.start), _LEAD_IN_DAYS + days, model, burns=[burn])

    assert window.reference.baseline is not None
    vehicle = vehicle_on(window.reference.baseline, "MODULE")
    trajectory_files = tables.trajectory_exports(
        "disposal", trajectory, center="earth", name=vehicle, endings=["oem", "ocm"], model=model
    )
    opm = partial(
        write_state,
        at_burn._with_identity(vehicle),
        burns=[burn],
        cr_area_mass_m2_kg=model.cr_area_mass_m2_kg,
        model=model,
    )
    return {**trajectory_files, "disposal.opm": opm}
