"""One disposal burn, as a Monte Carlo."""

import numpy as np

from perilune.dynamics.bicircular import Bicircular
from perilune.environment.epoch import Epoch
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, table
from perilune.runs.study import study
from perilune.studies.disposal import trials
from perilune.studies.disposal.histories import histories, representatives
from perilune.studies.disposal.momentum import momentum_table
from perilune.studies.disposal.portals import portal_table
from perilune.studies.disposal.premises import force_warnings
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.settings import DisposeCheckSettings


@study(DisposeCheckSettings)
def dispose_check(
    settings: DisposeCheckSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Maintain the orbit, burn, and judge each trial's fate."""
    settings, execution = settings or DisposeCheckSettings(), Execution(workers, progress)
    reference = ReferenceOrbit.build(settings, baseline, settings.rev)
    revs = range(settings.rev, settings.rev + 1)
    trials.check_watch(settings, reference, settings.rev)
    fleet = trials.Trials.fly(settings, reference, revs, settings.seed, execution)
    times, states = fleet.burn(settings.rev, settings.dv)
    outcomes = reference.outcomes(times, states, execution)
    watched, watch_columns = trials.watch_escapers(settings, reference, times, outcomes, execution)
    nominal = reference.burn_points(np.array(revs))
    summary = {
        "trials": settings.trials,
        "burn_epoch": str(Epoch(reference.tdb_s(nominal[0])[0])),
        "burn_angle_deg": reference.model.solar_view(*nominal).angle_deg[0],
        **trials.outcome_summary(outcomes),
        **watched,
    }
    drawn = representatives(outcomes, 4)
    columns = {
        "trials": table(
            trial=np.arange(settings.trials),
            burn_tdb_s=reference.tdb_s(times),
            **trials.outcome_columns(outcomes),
            **watch_columns,
        ),
        **histories(reference, times, states, outcomes, drawn),
        "momentum": momentum_table(reference, times, states, outcomes, drawn),
    }
    if isinstance(reference.model, Bicircular):
        columns["portals"] = portal_table(reference.model)
    return Result(
        "dispose check",
        settings,
        summary,
        columns,
        {},
        reference.data_used,
        (*trials.outcome_warnings(outcomes), *force_warnings(reference, times, states, outcomes)),
    )
