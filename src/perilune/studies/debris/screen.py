"""The `screen` study: close approaches to the spacecraft, and their probability of collision.

The spacecraft is the primary, and each other object is a secondary. If no file gives the spacecraft, the
baseline (the reference trajectory) is screened in its place.
"""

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
from perilune.studies.debris.approaches import close_approaches, relative_states
from perilune.studies.debris.cdm import screen_message
from perilune.studies.debris.objects import (
    DEFAULT_HARD_BODY_M,
    Primary,
    approach_after_span,
    find_screening_times,
    load_secondary,
    warn_of_unreliable_interpolation,
)
from perilune.studies.debris.probability import ApproachRisk, PcMethod, assess
from perilune.studies.debris.ranking import ScreenFunction, ScreeningCase, screen_all
from perilune.studies.debris.settings import ScreenSettings

# An approach with a higher probability of collision is listed even beyond --within-km, because a
# large covariance can make a distant approach dangerous.
_LISTED_PROBABILITY = 1e-12


@study(ScreenSettings)
def screen(
    settings: ScreenSettings,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find close approaches to the spacecraft, and their probability of collision.

    Each approach has a time of closest approach (TCA), a miss distance and a probability. By default
    the probability is the 2D encounter-plane integral where the encounter is short and Monte Carlo in
    the full force model confirms it, and the Monte Carlo estimate elsewhere.

    Parameters
    ----------
    settings
        The secondary objects (`debris`) or Conjunction Data Messages (`cdm`), the spacecraft
        (`from_file`), their uncertainties and the hard-body radius.
    baseline
        The baseline to use in place of the one that `settings` selects. Without `from_file`, it is
        screened as the spacecraft's trajectory.
    workers
        The number of threads. By default all cores are used.
    progress
        A function that is called with the name of the current step and the fraction of it done,
        while several objects or messages are screened.

    Returns
    -------
    Result
        The summary always has the smallest miss distance, `closest_km`, and the total
        `collision_probability`, which is None if a secondary has no covariance. For one object,
        the table `approaches` lists the close approaches, and `range` has the range over time. For
        one message, the summary adds `probability_2d`, and the table `plane` has the miss and its
        1σ in the encounter plane. For several objects or messages, or a folder, the table `ranking`
        has a row for each, and `failure` is set if any of them could not be screened.

    Raises
    ------
    InputError
        If no object or message can be screened: for example, a file is unreadable, the trajectories
        share no time, or a message has no hard-body radius.
    """
    spacecraft = Primary.of(settings, baseline) if settings.debris else None
    cases: list[ScreeningCase] = []
    for path in _files(settings.debris):
        cases += _cases_in(path, settings, spacecraft)
    for path in _files(settings.cdm):
        cases += _cases_in(path, settings, None)

    given = settings.debris or settings.cdm
    if len(cases) == 1 and isinstance(given, Path) and not given.is_dir():
        return cases[0].screen(workers)
    result = screen_all(settings, cases, Execution(workers, progress))
    used = data_used(spacecraft.model, spacecraft.baseline) if spacecraft else {}
    return replace(result, data_used=used)


def _files(given: Path | tuple[Path, ...] | None) -> list[Path]:
    """The files given and those in the folders given, without repeats."""
    paths = (given,) if isinstance(given, Path) else given or ()
    files: list[Path] = []
    for path in paths:
        found = files_in(path) if path.is_dir() else [path]
        if not found:
            raise InputError(f"the folder {path} holds no files; check its name")
        files += found
    return list(dict.fromkeys(files))


def _cases_in(
    path: Path, settings: ScreenSettings, spacecraft: Primary | None
) -> list[ScreeningCase]:
    """A case for each object in a file or, without a spacecraft, for each conjunction message.

    An unreadable file gives one case that raises its error, so that the ranking can list it.
    """
    functions: list[ScreenFunction]
    try:
        if spacecraft is None:
            functions = [partial(screen_message, settings, path, cdm) for cdm in read_cdm(path)]
        else:
            functions = [
                partial(_screen_object, settings, spacecraft, path, source)
                for source in open_sources(path, settings.debris_body)
            ]
    except PeriluneError as error:
        functions = [partial(_raise, error)]
    return [
        ScreeningCase(f"{path.name} #{number}" if len(functions) > 1 else path.name, function)
        for number, function in enumerate(functions, start=1)
    ]


def _raise(error: PeriluneError, _: int | None) -> Result:
    raise error


def _screen_object(
    settings: ScreenSettings,
    spacecraft: Primary,
    path: Path,
    source: Source,
    workers: int | None,
) -> Result:
    """The result of `screen` for one secondary object, `source`, from the file `path`."""
    input_warnings: list[str] = []  # These are shown after the warnings about the result.
    secondary = load_secondary(settings, path, source, spacecraft.model, input_warnings)
    primary = spacecraft.prediction(settings, secondary.trajectory.stop, input_warnings)
    screening_times = find_screening_times(
        primary, secondary, is_baseline=spacecraft.baseline is not None, warnings=input_warnings
    )
    radius_m = settings.hard_body_m or DEFAULT_HARD_BODY_M
    warnings = approach_after_span(
        primary, secondary, stop_tdb_s=screening_times[-1], within_km=settings.within_km
    )
    probability = interval = None
    if secondary.has_errors:
        method = PcMethod(
            radius_km=radius_m / 1e3,
            name=settings.method,
            max_samples=settings.samples,
            seed=settings.seed,
            workers=workers,
        )
        assessment = assess(primary, secondary, method, screening_times)
        approaches = assessment.approaches
        risks = [_risk_keys(risk) for risk in assessment.risks]
        probability, interval = assessment.probability, assessment.interval
        warnings += assessment.warnings
    else:
        approaches = close_approaches(primary.trajectory, secondary.trajectory, screening_times)
        risks = [{"collision_probability": None}] * len(approaches.tdb_s)
        warnings.append(
            "The secondary object has no covariance, so the probability of collision is not computed; "
            "give --debris-error-km."
        )

    probabilities = np.array([risk["collision_probability"] or 0.0 for risk in risks])
    listed = np.flatnonzero(
        (approaches.miss_km < settings.within_km) | (probabilities > _LISTED_PROBABILITY)
    )
    closest = approaches.miss_km.argmin()
    warn_of_unreliable_interpolation(primary, secondary, *approaches.tdb_s[[closest, *listed]])
    rows = [
        {
            "epoch": str(Epoch(approaches.tdb_s[row])),
            "miss_km": approaches.miss_km[row],
            "speed_m_s": approaches.speed_m_s[row],
            **risks[row],
        }
        for row in listed.tolist()
    ]
    summary = {
        "object": secondary.name,
        "closest_km": approaches.miss_km.min(),
        "closest_epoch": str(Epoch(approaches.tdb_s[closest])),
        "collision_probability": probability,
        "collision_probability_ci95": interval,
        "hard_body_m": radius_m,
        "start_epoch": str(Epoch(screening_times[0])),
        "stop_epoch": str(Epoch(screening_times[-1])),
        "close_approaches": len(rows),
        "approaches": rows,
    }
    times = np.union1d(screening_times, approaches.tdb_s)
    ranges_km = norm(relative_states(primary.trajectory, secondary.trajectory, times)[:, :3])
    columns = {
        "approaches": _approach_table(rows, (approaches.tdb_s[listed] - times[0]) / DAY_S),
        "range": table(days=(times - times[0]) / DAY_S, range_km=ranges_km),
    }
    warnings += input_warnings + spacecraft.caveats(settings, primary, screening_times)
    return Result(
        "screen",
        settings,
        summary,
        columns=columns,
        data_used=data_used(spacecraft.model, spacecraft.baseline),
        warnings=tuple(warnings),
    )


def _risk_keys(risk: ApproachRisk) -> dict[str, Any]:
    return {
        "collision_probability": risk.probability,
        "collision_probability_ci95": [risk.monte_carlo.low, risk.monte_carlo.high],
        "method": risk.method,
    }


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
