"""Design a baseline, and describe it."""

from functools import partial

from perilune.environment.epoch import Epoch
from perilune.formats.baseline_file import save_baseline
from perilune.orbits.design import build_baseline
from perilune.orbits.eclipses import closest_passes, find_eclipses
from perilune.runs.result import Exporter, Progress, Result
from perilune.studies.common import tables
from perilune.studies.common.reference import data_used, force_model
from perilune.studies.design.settings import BaselineSettings

_WITHIN_KM = 100_000.0


def run_baseline(
    settings: BaselineSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    baseline = build_baseline(
        settings.epoch,
        years=settings.years,
        revolutions=settings.revs,
        resonance=settings.resonance,
        point=settings.point,
        branch=settings.branch,
        member=settings.member,
        exact_epoch=settings.exact_epoch,
        shadow_margin_km=settings.shadow_margin_km,
        model=force_model(settings),
        workers=workers,
    )
    path, perilunes = baseline.trajectory, baseline.perilunes
    eclipses = find_eclipses(path)
    clearances = closest_passes(path, "earth", _WITHIN_KM)[1]
    summary = {
        "orbit": baseline.name,
        "first_perilune_epoch": str(Epoch(perilunes.tdb_s[0])),
        "last_perilune_epoch": str(Epoch(perilunes.tdb_s[-1])),
        "revolutions": baseline.revolutions,
        **tables.perilune_summary(perilunes),
        "max_gap_m": baseline.max_gap_m,
        "max_gap_mm_s": baseline.max_gap_mm_s,
        **tables.eclipse_summary(eclipses),
        "earth_shadow_clearance_km": clearances.min() if clearances.size else None,
    }
    count = summary["earth_eclipses"]
    warnings = (f"The baseline enters the Earth's shadow {count} time(s).",) if count else ()
    columns = tables.trajectory_tables(path, eclipses)
    exports: dict[str, Exporter] = {
        "baseline.json": partial(save_baseline, baseline),
        **tables.trajectory_exports("baseline", lambda: path),
    }
    return Result(
        "baseline", settings, summary, columns, exports, data_used(baseline.model), warnings
    )
