"""Close approaches of objects to the spacecraft, and the probability of a collision."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError, PeriluneError
from perilune.formats.cdm import read_cdm
from perilune.formats.files import open_sources
from perilune.formats.source import Source
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, table
from perilune.runs.study import study
from perilune.storage import files_in
from perilune.studies.common.reference import data_used
from perilune.studies.debris.approaches import close_approaches
from perilune.studies.debris.cdm import screen_message
from perilune.studies.debris.objects import (
    HARD_BODY_M,
    Spacecraft,
    closing_note,
    load_debris,
    warn_of_doubts,
    watch_times,
)
from perilune.studies.debris.probability import Method, Risk, assess
from perilune.studies.debris.ranking import Case, Screen, screen_all
from perilune.studies.debris.settings import ScreenSettings

_WORTH_LISTING = 1e-12  # a probability, however far the approach


@study(ScreenSettings)
def screen(
    settings: ScreenSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Screen objects against the spacecraft, or assess conjunction messages. Several are ranked."""
    spacecraft = Spacecraft.of(settings, baseline) if settings.debris else None

    cases = list[Case]()
    for given, reader in ((settings.debris, spacecraft), (settings.cdm, None)):
        for path in _listed(given):
            try:
                jobs = _jobs(settings, reader, path)
            except PeriluneError as error:
                jobs = [partial(_fail, error)]
            numbered = enumerate(jobs, start=1)
            cases += [Case(path.name + f" #{n}" * (len(jobs) > 1), job) for n, job in numbered]
    if (
        len(cases) == 1
        and isinstance(named := settings.debris or settings.cdm, Path)
        and not named.is_dir()
    ):
        return cases[0].screen(workers)
    result = screen_all(settings, cases, Execution(workers, progress))
    used = data_used(spacecraft.model, spacecraft.baseline) if spacecraft else {}
    return replace(result, data_used=used)


def _jobs(settings: ScreenSettings, spacecraft: Spacecraft | None, path: Path) -> list[Screen]:
    """One for each object of the file; without a spacecraft, for each message."""
    if spacecraft is None:
        return [partial(screen_message, settings, path, message) for message in read_cdm(path)]
    sources = open_sources(path, settings.debris_body)
    return [partial(_screen_object, settings, spacecraft, path, source) for source in sources]


def _fail(error: PeriluneError, _: int | None) -> Result:
    raise error


def _listed(given: Path | tuple[Path, ...] | None) -> list[Path]:
    paths = list[Path]()
    for path in [given] if isinstance(given, Path) else given or ():
        if not (found := files_in(path) if path.is_dir() else [path]):
            raise InputError(f"the folder {path} holds no files; check its name")
        paths += found
    return list(dict.fromkeys(paths))


def _screen_object(
    settings: ScreenSettings,
    spacecraft: Spacecraft,
    path: Path,
    source: Source,
    workers: int | None,
) -> Result:
    notes, warnings = list[str](), list[str]()
    theirs = load_debris(settings, path, source, spacecraft.model, notes)
    ours = spacecraft.prediction(settings, theirs.trajectory.stop, notes)
    watch = watch_times(ours, theirs, spacecraft.baseline is not None, notes)
    radius_m = settings.hard_body_m or HARD_BODY_M
    warnings += closing_note(ours, theirs, watch[-1], settings.within_km)
    total: dict[str, Any] = {"collision_probability": None, "collision_probability_ci95": None}
    if theirs.has_errors:
        method = Method(radius_m / 1e3, settings.method, settings.samples, settings.seed, workers)
        assessed = assess(ours, theirs, method, watch)
        every, risks = assessed.approaches, list(map(_risk_keys, assessed.risks))
        total = dict(zip(total, (assessed.probability, assessed.interval), strict=True))
        warnings += assessed.warnings
    else:
        every = close_approaches(ours.trajectory, theirs.trajectory, watch)
        risks = [{"collision_probability": None}] * len(every.tdb_s)
        warnings.append(
            "The file has no covariance, so there is no probability; give --debris-error-km."
        )

    likely = np.array([(risk["collision_probability"] or 0.0) > _WORTH_LISTING for risk in risks])
    listed = np.flatnonzero((every.miss_km < settings.within_km) | likely)
    warn_of_doubts(ours, theirs, *every.tdb_s[[every.miss_km.argmin(), *listed]])
    rows = [
        {
            "epoch": str(Epoch(every.tdb_s[row])),
            "miss_km": every.miss_km[row],
            "speed_m_s": every.speed_m_s[row],
            **risks[row],
        }
        for row in listed.tolist()
    ]
    summary = {
        "object": theirs.name,
        "closest_km": every.miss_km.min(),
        "closest_epoch": str(Epoch(every.tdb_s[every.miss_km.argmin()])),
        **total,
        "hard_body_m": radius_m,
        "start_epoch": str(Epoch(watch[0])),
        "stop_epoch": str(Epoch(watch[-1])),
        "close_approaches": len(rows),
        "approaches": rows,
    }
    times = np.union1d(watch, every.tdb_s)
    ranges = norm((theirs.trajectory.states(times) - ours.trajectory.states(times))[:, :3])
    columns = {
        "approaches": _approach_table(rows, (every.tdb_s[listed] - times[0]) / DAY_S),
        "range": table(days=(times - times[0]) / DAY_S, range_km=ranges),
    }
    warnings += notes + spacecraft.caveats(settings, ours, watch)
    used = data_used(spacecraft.model, spacecraft.baseline)
    return Result("screen", settings, summary, columns, {}, used, tuple(warnings))


def _risk_keys(risk: Risk) -> dict[str, Any]:
    interval = {"collision_probability_ci95": [risk.flown.low, risk.flown.high]}
    return {"collision_probability": risk.probability, **interval, "method": risk.method}


def _approach_table(rows: list[dict[str, Any]], days: Floats) -> Columns:
    def numbers(key: str) -> Floats:
        return np.array([row[key] for row in rows], dtype=float)

    ends = [row.get("collision_probability_ci95", [math.nan] * 2) for row in rows]
    intervals = np.reshape(ends, (-1, 2))
    return table(
        epoch=np.array([row["epoch"] for row in rows], dtype=str),
        days=days,
        **{key: numbers(key) for key in ("miss_km", "speed_m_s", "collision_probability")},
        probability_low=intervals[:, 0],
        probability_high=intervals[:, 1],
        method=np.array([row.get("method", "") for row in rows], dtype=str),
    )
