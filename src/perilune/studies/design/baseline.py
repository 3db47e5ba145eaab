"""The `baseline` study: designs a reference trajectory, and reports its perilunes and eclipses.

The trajectory, or *baseline*, is a periodic orbit of the three-body problem that multiple shooting has
converged in the ephemeris model, over many revolutions and without maneuvers.
"""

import math
from functools import partial
from typing import Any

from perilune.environment.constants import YEAR_DAYS
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.baseline_file import save_baseline
from perilune.orbits.correction import correct_orbit
from perilune.orbits.design import build_baseline
from perilune.orbits.eclipses import closest_passes, find_eclipses
from perilune.runs.result import Exporter, Progress, Result
from perilune.studies.common import tables
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.common.reference import built_baseline, data_used, force_model, period_days
from perilune.studies.design.settings import MAX_REVOLUTIONS, BaselineSettings

# The summary gives the least distance from the Earth's penumbra only if it is below this. The text for
# its absence, in labels.py, repeats the number.
_MAX_REPORTED_CLEARANCE_KM = 100_000.0


def run_baseline(
    settings: BaselineSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """Converge a periodic orbit in the ephemeris model, as `build_baseline` does.

    The summary gives the ranges of `perilune_radius_km` and `period_days`, the largest
    discontinuities between arcs, and the eclipses. The tables are `path`, `perilunes` and
    `eclipses`. An orbit that cannot be converged raises `ComputationError`.
    """
    options: dict[str, Any] = {
        "years": settings.years,
        "revolutions": settings.revs,
        "exact_epoch": settings.exact_epoch,
        "shadow_margin_km": settings.shadow_margin_km,
        "model": force_model(settings),
        "workers": workers,
    }
    if settings.state:
        orbit = correct_orbit(settings.state, settings._selector("")["period"])
        _require_span_within_limit(settings.years, orbit.period_days)
        baseline = build_baseline(settings.epoch, orbit=orbit, **options)
    else:
        _require_span_within_limit(settings.years, period_days(settings))
        baseline = built_baseline(settings, epoch=settings.epoch, **options)
    path, perilunes = baseline.trajectory, baseline.perilunes
    eclipses = find_eclipses(path)
    clearances = closest_passes(path, "earth", _MAX_REPORTED_CLEARANCE_KM)[1]
    summary = {
        "orbit": baseline.name,
        "first_perilune_epoch": str(Epoch(perilunes.tdb_s[0])),
        "last_perilune_epoch": str(Epoch(perilunes.tdb_s[-1])),
        "revolutions": baseline.revolutions,
        **tables.perilune_summary(perilunes),
        "closest_to_moon_km": path.perilunes.radius_km.min(),
        "max_gap_m": baseline.max_gap_m,
        "max_gap_mm_s": baseline.max_gap_mm_s,
        **tables.eclipse_summary(eclipses),
        "earth_shadow_clearance_km": clearances.min() if clearances.size else None,
    }
    count = summary["earth_eclipses"]
    warnings = [f"The baseline enters the Earth's shadow {count} time(s)."] if count else []
    warnings += omitted_force_warnings(path, baseline.model, settings)
    columns = tables.trajectory_tables(path, eclipses) | {
        "perilunes": tables.perilune_table(perilunes)
    }
    exports: dict[str, Exporter] = {
        "baseline.json": partial(save_baseline, baseline),
        **tables.trajectory_exports(
            "baseline", lambda: path, name=baseline._identity, model=baseline.model
        ),
    }
    return Result(
        "baseline",
        settings,
        summary,
        columns=columns,
        exports=exports,
        data_used=data_used(baseline.model),
        warnings=tuple(warnings),
    )


def _require_span_within_limit(years: float | None, period_days: float) -> None:
    max_years = MAX_REVOLUTIONS * period_days / YEAR_DAYS
    if years and years > max_years:
        raise InputError(
            f"{years:g} years of this orbit are more than the limit of {MAX_REVOLUTIONS:,} "
            f"revolutions; give --years {math.floor(10.0 * max_years) / 10.0:g} or less"
        )
