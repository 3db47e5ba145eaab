"""The `dispose map` command: the fates of error-free burns, on a grid of perilunes and Δv.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space. A
trajectory's fate is a direct or indirect escape, an impact, or else a capture. The baseline is the orbit's
reference trajectory in the ephemeris model, and its perilunes are numbered from 0. The map can be repeated
on copies of the baseline that are shifted in time, to sample more angles of the Sun.
"""

from typing import Any

import numpy as np

from perilune.environment.epoch import epoch_labels
from perilune.operations.burns import with_impulse
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, axis_columns, stack_tables, table
from perilune.runs.study import study
from perilune.studies.disposal import trials
from perilune.studies.disposal.histories import history_tables
from perilune.studies.disposal.omitted_forces import force_warnings
from perilune.studies.disposal.outcomes import DisposalOutcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.settings import DisposeMapSettings

# Trajectories are kept and plotted for only this many values of Δv, which bounds the report's size.
MOST_PLOTTED_SIZES = 8
# Up to this many escapes of each Δv are plotted. Two cycles of the 9:2 resonance have as many perilunes.
_PLOTTED_ESCAPES = 18
# The baselines' shifts are spread over this time. On the 9:2 NRHO, half a period turns the Sun by 40°,
# which is the spacing between the Sun angles of one baseline's perilunes.
_SHIFT_SPAN_PERIODS = 0.5
# The Δv errors that are tried, as fractions of the margin. The fate is not monotonic in Δv, so the two
# ends alone would not be enough.
_MARGIN_FRACTIONS = (-1.0, -0.5, 0.5, 1.0)
_PATH_COLUMNS = ("case", "days", "phase", "solar_x_km", "solar_y_km", "solar_z_km")


@study(DisposeMapSettings)
def dispose_map(
    settings: DisposeMapSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Propagate an error-free disposal burn of each Δv at each perilune, and classify its fate.

    Parameters
    ----------
    settings
        The values of Δv, the perilunes, the Δv margin and the orbit. By default, `DisposeMapSettings()`.
    baseline
        The reference trajectory. By default it is the one that the settings choose.
    workers
        The number of parallel workers. By default all cores are used.
    progress
        A function that is called with the name of the current stage and the fraction completed.

    Returns
    -------
    Result
        The summary has the count of each of the `fates`, and the `escape_fraction` of all burns.
        `by_size` gives that fraction for each Δv, and the `good_revolutions`: the perilunes of the first
        baseline at which the burn also escapes with its Δv off by `margin_pct`. The table `burns` has
        each burn's outcome, and `paths` has some of the escape trajectories.

    Raises
    ------
    InputError
        If the baseline or the ephemeris is too short, or the bicircular model is asked for an orbit
        that is not an NRHO.
    ComputationError
        If a baseline does not converge, or an integration fails.
    """
    settings = settings or DisposeMapSettings()
    execution = Execution(workers)
    perilunes = np.arange(settings.first_rev, settings.first_rev + settings.revs)
    revs = np.tile(perilunes, len(settings.dv))
    sizes_m_s = np.repeat(settings.dv, len(perilunes))
    outcomes_by_baseline: list[DisposalOutcomes] = []
    burns_by_baseline: list[Columns] = []
    columns: dict[str, Columns] = {}
    data_used: dict[str, Any] = {}
    warnings: list[str] = []
    for index in range(settings.baselines):
        if progress:
            progress("Mapping", index / settings.baselines)
        shift_periods = _SHIFT_SPAN_PERIODS * index / settings.baselines
        reference = ReferenceOrbit.build(settings, baseline, int(perilunes[-1]), shift_periods)
        times, before = reference.burn_points(revs)
        after = with_impulse(before, reference.impulses(times, before, sizes_m_s))
        outcomes = reference.outcomes(times, after, execution)

        has_margin = outcomes.escaped.copy()
        for scale in 1.0 + settings.margin_pct / 100.0 * np.array(_MARGIN_FRACTIONS):
            rows = np.flatnonzero(has_margin)
            if rows.size:
                scaled = with_impulse(before, reference.impulses(times, before, scale * sizes_m_s))
                has_margin[rows] = reference.outcomes(times[rows], scaled[rows], execution).escaped

        solar = reference.model.solar_view(times, before)
        outcomes_by_baseline.append(outcomes)
        burns_by_baseline.append(
            table(
                baseline=index,
                revolution=revs,
                epoch=np.array(epoch_labels(reference.tdb_s(times))),
                dv_m_s=sizes_m_s,
                angle_deg=solar.angle_deg,
                good=has_margin,
                **axis_columns(solar.states, "_km", "solar_"),
                **trials.outcome_columns(outcomes),
            )
        )
        if index == 0:
            data_used = reference.data_used
            warnings = force_warnings(reference, times, after, outcomes)
            plotted = np.concatenate(
                [
                    np.flatnonzero(outcomes.escaped & (sizes_m_s == dv))[:_PLOTTED_ESCAPES]
                    for dv in settings.dv
                    if dv in np.unique(settings.dv)[:MOST_PLOTTED_SIZES]
                ]
            )
            if plotted.size:
                paths = history_tables(reference, times, after, outcomes, plotted)["paths"]
                columns["paths"] = {key: paths[key] for key in _PATH_COLUMNS}

    outcomes = DisposalOutcomes.join(outcomes_by_baseline)
    columns["burns"] = stack_tables(burns_by_baseline)
    by_size = [
        {
            "dv_m_s": dv,
            "escape_fraction": outcomes.escaped[columns["burns"]["dv_m_s"] == dv].mean(),
            "good_revolutions": revs[burns_by_baseline[0]["good"] & (sizes_m_s == dv)],
        }
        for dv in settings.dv
    ]
    summary = {"burns": len(outcomes.fate), **trials.outcome_summary(outcomes), "by_size": by_size}
    del summary["escape_fraction_ci95"]  # These burns are a grid, not a random sample.
    return Result(
        study="dispose map",
        settings=settings,
        summary=summary,
        columns=columns,
        data_used=data_used,
        warnings=(*trials.departure_warnings(outcomes), *warnings),
    )
