"""The `dispose check` command: a Monte Carlo simulation of one disposal burn.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space.
The baseline is the orbit's reference trajectory in the ephemeris model, and its perilunes are numbered from
0. A capture is a trajectory that neither escapes nor hits a body. An escape is indirect if it first passes
an apoapsis about the Earth-Moon barycentre.
"""

import numpy as np

from perilune.dynamics.bicircular import Bicircular
from perilune.environment.epoch import Epoch
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, table
from perilune.runs.study import study
from perilune.studies.disposal import trials
from perilune.studies.disposal.histories import history_tables, representative_cases
from perilune.studies.disposal.momentum import momentum_table
from perilune.studies.disposal.omitted_forces import force_warnings
from perilune.studies.disposal.portals import portal_table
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
    """Estimate by Monte Carlo simulation the probability that one disposal burn leads to an escape.

    Each trial does station-keeping along the baseline, makes the burn with errors, and coasts for
    `settings.days`. Its fate is a direct or indirect escape, a capture, or an impact.

    Parameters
    ----------
    settings
        The burn, the orbit, the errors and the number of trials. By default, `DisposeCheckSettings()`.
    baseline
        The reference trajectory. By default it is the one that the settings choose.
    workers
        The number of parallel workers. By default all cores are used.
    progress
        A function that is called with the name of the current stage and the fraction completed.

    Returns
    -------
    Result
        The summary has `burn_epoch`, the count of each of the `fates`, `escape_fraction` with its 95%
        confidence interval, `days_to_depart` and `days_to_escape`. With `watch_years` it also has
        `return_fraction`. The table `trials` has each trial's outcome. `paths`, `apses` and `momentum`
        hold the histories of some trials. In the bicircular model, `portals` has the energies of the
        L1 and L2 points.

    Raises
    ------
    InputError
        If the baseline or the ephemeris is too short, or the bicircular model is asked for returns or
        for an orbit that is not an NRHO.
    ComputationError
        If a trial leaves the orbit before the burn, or an integration fails.
    """
    settings = settings or DisposeCheckSettings()
    execution = Execution(workers, progress)
    reference = ReferenceOrbit.build(settings, baseline, settings.rev)
    revs = range(settings.rev, settings.rev + 1)
    trials.require_model_for_returns(settings, reference, settings.rev)
    maintained = trials.MaintainedTrials.simulate(
        settings, reference, revs, settings.seed, execution
    )
    times, states = maintained.burn(settings.rev, settings.dv)
    outcomes = reference.outcomes(times, states, execution)
    return_summary, return_columns = trials.return_statistics(
        settings, reference, times, outcomes, execution
    )
    nominal_times, nominal_states = reference.burn_points(np.array(revs))
    summary = {
        "trials": settings.trials,
        "burn_epoch": str(Epoch(reference.tdb_s(nominal_times)[0])),
        "burn_angle_deg": reference.model.solar_view(nominal_times, nominal_states).angle_deg[0],
        **trials.outcome_summary(outcomes),
        **return_summary,
    }
    plotted = representative_cases(outcomes)
    columns = {
        "trials": table(
            trial=np.arange(settings.trials),
            burn_tdb_s=reference.tdb_s(times),
            **trials.outcome_columns(outcomes),
            **return_columns,
        ),
        **history_tables(reference, times, states, outcomes, plotted),
        "momentum": momentum_table(reference, times, states, outcomes, plotted),
    }
    if isinstance(reference.model, Bicircular):
        columns["portals"] = portal_table(reference.model)
    return Result(
        study="dispose check",
        settings=settings,
        summary=summary,
        columns=columns,
        data_used=reference.data_used,
        warnings=(
            *trials.departure_warnings(outcomes),
            *force_warnings(reference, times, states, outcomes),
        ),
    )
