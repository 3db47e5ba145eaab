"""The cheapest disposal burns in a window that escape with a stated probability."""

import math
from functools import partial
from typing import Any

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.environment.state import State
from perilune.errors import ComputationError, InputError
from perilune.formats.opm_writer import write_state
from perilune.orbits.baseline import Baseline
from perilune.propagation.single import Burn, propagate
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Exporter, Progress, Result, table
from perilune.runs.statistics import fewest_cases, share_interval
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.common.reference import chosen_orbit
from perilune.studies.disposal import trials
from perilune.studies.disposal.histories import histories, representatives
from perilune.studies.disposal.reference_orbit import ReferenceOrbit, first_perilune_tdb_s
from perilune.studies.disposal.settings import DisposePlanSettings

_FIRST_LOOK = 32  # trials that weed out the hopeless before all are flown
_FRESH = 0x5DEECE66D  # changes the seed for the confirmation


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
        raise InputError(
            f"a confidence of {settings.confidence:g} needs --trials of {needed} or more"
        )
    reference, revs = _window(settings, baseline)
    trials.check_watch(settings, reference, revs[-1])
    search, fresh = (
        trials.Trials.fly(settings, reference, revs, s, execution)
        for s in (settings.seed, settings.seed ^ _FRESH)
    )
    quiet, tried = Execution(workers), list[dict[str, Any]]()
    for rev in revs:
        if progress:
            progress("Comparing burns", (rev - revs.start) / len(revs))
        for dv in sorted(settings.dv):
            tried.append(
                {
                    "revolution": rev,
                    "dv_m_s": dv,
                    **_assess(search, fresh, rev, dv, settings, quiet),
                }
            )
            if tried[-1]["confirmed"]:
                break
    ranked = sorted(
        (row for row in tried if row["confirmed"]),
        key=lambda row: (row["dv_m_s"], row["revolution"]),
    )
    if not ranked:
        for row in tried:
            row["escape_fraction"] = np.fmin(row["escape_fraction"], row["fresh_escape_fraction"])
        best = max(tried, key=lambda row: (row["trials"], row["escape_fraction"]))
        raise ComputationError(
            f"no burn in the window escapes with a confidence of {settings.confidence:g}; the best, "
            f"{best['dv_m_s']:g} m/s at perilune {best['revolution']}, "
            f"escapes in {best['escape_fraction']:.1%}. "
            "Widen --window-days, or try larger --dv or more --trials"
        )
    epochs = dict(
        zip(
            revs,
            epoch_labels(reference.tdb_s(reference.burn_points(np.array(revs))[0])),
            strict=True,
        )
    )
    rev, dv = ranked[0]["revolution"], ranked[0]["dv_m_s"]
    times, states = fresh.burn(rev, dv)
    outcomes = reference.outcomes(times, states, execution)
    watched, watch_columns = trials.watch_escapers(settings, reference, times, outcomes, execution)
    summary = {
        "burn_epoch": epochs[rev],
        "revolution": rev,
        "dv_m_s": dv,
        "trials": settings.trials,
        **trials.outcome_summary(outcomes),
        **watched,
        "options": [
            {
                "epoch": epochs[row["revolution"]],
                **{key: row[key] for key in ("revolution", "dv_m_s", "fresh_escape_fraction")},
            }
            for row in ranked
        ],
    }
    columns = {
        "candidates": table(
            epoch=[epochs[row["revolution"]] for row in tried],
            **{key: [row[key] for row in tried] for key in tried[0]},
        ),
        "trials": table(
            trial=np.arange(settings.trials), **trials.outcome_columns(outcomes), **watch_columns
        ),
        **histories(reference, times, states, outcomes, representatives(outcomes, 4)),
    }
    exports = _exports(reference, rev, dv)
    warnings = (
        ()
        if exports
        else ("A bicircular plan has no OEM or OPM; use --model ephemeris to fly it.",)
    )
    return Result(
        "dispose plan", settings, summary, columns, exports, reference.data_used, warnings
    )


def _window(
    settings: DisposePlanSettings, baseline: Baseline | None
) -> tuple[ReferenceOrbit, range]:
    """The reference orbit, and the perilunes whose burns fall in the window."""
    first = first_perilune_tdb_s(settings, baseline)
    period_s = chosen_orbit(settings, baseline).period_days * DAY_S
    opens = Epoch.parse(settings.after).tdb_s if settings.after else first + 7.5 * period_s
    closes = opens + settings.window_days * DAY_S
    last = max(math.ceil((closes - first) / period_s), 0)
    reference = ReferenceOrbit.build(settings, baseline, last)
    near = np.arange(max(math.floor((opens - first) / period_s) - 2, 0), last + 1)
    times = reference.tdb_s(reference.burn_points(near)[0])
    inside = near[(times >= opens) & (times <= closes)]
    if not inside.size:
        raise InputError(
            f"the baseline, which starts at {Epoch(first)}, has no burn point in the window from "
            f"{Epoch(opens)}; move --after or widen --window-days"
        )
    return reference, range(int(inside[0]), int(inside[-1]) + 1)


def _assess(
    search: trials.Trials,
    fresh: trials.Trials,
    rev: int,
    dv: float,
    settings: DisposePlanSettings,
    execution: Execution,
) -> dict[str, Any]:
    def escapes(fleet: trials.Trials, count: int) -> int:
        times, states = fleet.burn(rev, dv)
        return int(fleet.reference.outcomes(times[:count], states[:count], execution).escaped.sum())

    def passes(escaped: int) -> bool:
        return share_interval(escaped, settings.trials)[0] >= settings.confidence

    flown = min(_FIRST_LOOK, settings.trials)
    escaped = escapes(search, flown)
    if (
        passes(settings.trials - (flown - escaped))
        and escaped >= flown * (2.0 * settings.confidence - 1.0) - 2
    ):
        flown, escaped = settings.trials, escapes(search, settings.trials)
    again = escapes(fresh, flown) if flown == settings.trials and passes(escaped) else None
    return {
        "trials": flown,
        "escape_fraction": escaped / flown,
        "fresh_escape_fraction": math.nan if again is None else again / flown,
        "confirmed": again is not None and passes(again),
    }


def _exports(reference: ReferenceOrbit, rev: int, dv: float) -> dict[str, Exporter]:
    """The perfect burn from the baseline: its trajectory from a day before, and its OPM."""
    model = reference.model
    if not isinstance(model, EphemerisModel):
        return {}
    times, states = reference.burn_points(np.array([rev]))
    x, y, z = (reference.impulses(times, states, dv)[0] * 1e3).tolist()
    burn, at_burn = Burn(Epoch(times[0]), (x, y, z)), State(Epoch(times[0]), states[0])

    def flight() -> Trajectory:
        lead_in = propagate(at_burn, -1.0, model)
        return propagate(
            lead_in.state_at(lead_in.start), 1.0 + reference.settings.days, model, burns=[burn]
        )

    opm = {"disposal.opm": partial(write_state, at_burn, name="MODULE", burns=[burn])}
    return {**tables.trajectory_exports("disposal", flight, "earth", "MODULE", ["oem"]), **opm}
