"""One disposal burn, as a Monte Carlo."""

import numpy as np

from perilune.environment.epoch import Epoch
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, table
from perilune.runs.study import study
from perilune.studies.disposal import trials
from perilune.studies.disposal.histories import histories, representatives
from perilune.studies.disposal.stage import Stage
from perilune.studies.settings.disposal import DisposeCheckSettings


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
    stage = Stage.build(settings, baseline, settings.rev)
    revs = range(settings.rev, settings.rev + 1)
    trials.check_watch(settings, stage, settings.rev)
    fleet = trials.Trials.fly(settings, stage, revs, settings.seed, execution)
    times, states = fleet.burn(settings.rev, settings.dv)
    outcomes = stage.outcomes(times, states, execution)
    watched, watch_columns = trials.watch_escapers(settings, stage, times, outcomes, execution)
    nominal = stage.burn_points(np.array(revs))
    summary = {
        "trials": settings.trials,
        "burn_epoch": str(Epoch(stage.tdb_s(nominal[0])[0])),
        "burn_angle_deg": stage.model.solar_view(*nominal).angle_deg[0],
        **trials.outcome_summary(outcomes),
        **watched,
    }
    columns = {
        "trials": table(
            trial=np.arange(settings.trials),
            burn_tdb_s=stage.tdb_s(times),
            **trials.outcome_columns(outcomes),
            **watch_columns,
        ),
        **histories(stage, times, states, outcomes, representatives(outcomes, 4)),
    }
    return Result(
        "dispose check",
        settings,
        summary,
        columns,
        {},
        stage.data_used,
        trials.outcome_warnings(outcomes),
    )
