"""The fate of a perfect burn by its epoch and size, over one or more baselines."""

import numpy as np

from perilune.environment.epoch import epoch_labels
from perilune.operations.burns import kicked
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, axis_columns, stack_tables, table
from perilune.runs.study import study
from perilune.studies.disposal import trials
from perilune.studies.disposal.histories import histories
from perilune.studies.disposal.outcomes import Outcomes
from perilune.studies.disposal.premises import force_warnings
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.settings import DisposeMapSettings

_DRAWN = 18  # escapes of each size on the first baseline: two turns of the 9:2 pattern


@study(DisposeMapSettings)
def dispose_map(
    settings: DisposeMapSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fly a perfect burn of each size at each perilune, and judge its fate."""
    settings, execution = settings or DisposeMapSettings(), Execution(workers)
    numbers = np.arange(settings.first_rev, settings.first_rev + settings.revs)
    revs, sizes = np.tile(numbers, len(settings.dv)), np.repeat(settings.dv, len(numbers))
    flown, burns, used, warnings = [], [], {}, []
    columns: dict[str, Columns] = {}
    for index in range(settings.baselines):
        if progress:
            progress("Mapping", index / settings.baselines)
        reference = ReferenceOrbit.build(
            settings, baseline, int(numbers[-1]), 0.5 * index / settings.baselines
        )
        times, before = reference.burn_points(revs)
        states = kicked(before, reference.impulses(times, before, sizes))
        place = reference.model.solar_view(times, before)
        flown.append(reference.outcomes(times, states, execution))
        good = flown[-1].escaped.copy()
        for share in 1.0 + settings.margin_pct / 100.0 * np.array([-1.0, -0.5, 0.5, 1.0]):
            if (rows := np.flatnonzero(good)).size:
                off = kicked(before, reference.impulses(times, before, share * sizes))
                good[rows] = reference.outcomes(times[rows], off[rows], execution).escaped
        burns.append(
            table(
                baseline=index,
                revolution=revs,
                epoch=np.array(epoch_labels(reference.tdb_s(times))),
                dv_m_s=sizes,
                angle_deg=place.angle_deg,
                good=good,
                **axis_columns(place.states, "_km", "solar_"),
                **trials.outcome_columns(flown[-1]),
            )
        )
        if index == 0:
            used = reference.data_used
            warnings = force_warnings(reference, times, states, flown[0])
            drawn = np.concatenate(
                [
                    np.flatnonzero(flown[0].escaped & (sizes == dv))[:_DRAWN]
                    for dv in settings.dv[:8]
                ]
            )
            if drawn.size:
                paths = histories(reference, times, states, flown[0], drawn)["paths"]
                columns["paths"] = {
                    key: paths[key]
                    for key in ("case", "days", "phase", "solar_x_km", "solar_y_km", "solar_z_km")
                }
    outcomes, columns["burns"] = Outcomes.join(flown), stack_tables(burns)
    by_size = [
        {
            "dv_m_s": dv,
            "escape_fraction": outcomes.escaped[columns["burns"]["dv_m_s"] == dv].mean(),
            "good_revolutions": revs[burns[0]["good"] & (sizes == dv)],
        }
        for dv in settings.dv
    ]
    summary = {"burns": len(outcomes.fate), **trials.outcome_summary(outcomes), "by_size": by_size}
    del summary["escape_fraction_ci95"]  # these burns are a grid, not a sample
    warnings = [*trials.outcome_warnings(outcomes), *warnings]
    return Result("dispose map", settings, summary, columns, {}, used, tuple(warnings))
