"""Screens several objects or conjunction messages, and ranks them by probability of collision."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from perilune.arrays import Ints
from perilune.errors import InputError, PeriluneError
from perilune.notices import collecting
from perilune.runs.chunks import Execution
from perilune.runs.result import Result, table
from perilune.studies.debris.probability import probability_of_any
from perilune.studies.debris.settings import ScreenSettings

ScreenFunction = Callable[[int | None], Result]  # Its argument is the number of threads to use.

_UNKNOWN_PROBABILITY = 2.0  # This sorts an unknown probability ahead of every known one.


class ScreeningCase(NamedTuple):
    """One secondary object or one message, with the name of its file."""

    file: str
    screen: ScreenFunction


def screen_all(
    settings: ScreenSettings, cases: list[ScreeningCase], execution: Execution
) -> Result:
    """Screen every case, and rank them by probability of collision and then by miss distance.

    A case with no probability ranks first, so that it is never mistaken for a harmless one.
    """

    def screen_one(numbers: Ints) -> tuple[dict[str, Any], tuple[str, ...]]:
        case = cases[numbers[0]]
        try:
            with collecting() as notices:
                result = case.screen(1)
        except PeriluneError as error:
            return _row(case.file, {}, str(error)), ()
        return _row(case.file, result.summary, ""), (*result.warnings, *notices)

    outcomes = execution.map_rows("Screening", screen_one, len(cases), largest=1)
    outcomes.sort(key=lambda outcome: _ranking_key(outcome[0]))
    rows = [{"rank": rank, **row} for rank, (row, _) in enumerate(outcomes, start=1)]
    screened = [row for row in rows if not row["error"]]
    failed = [row for row in rows if row["error"]]
    if not screened:
        raise InputError(
            f"none of the {len(rows)} files could be screened; the first error is: {failed[0]['error']}"
        )

    files_by_warning = defaultdict[str, list[str]](list)
    for row, own_warnings in outcomes:
        for warning in own_warnings:
            files_by_warning[warning].append(row["file"])
    warnings = [f"{row['file']} was not screened: {row['error']}." for row in failed]
    for warning, files in files_by_warning.items():
        applies_to_all = len(files) == len(screened) > 1
        warnings.append(warning if applies_to_all else f"{', '.join(files)}: {warning}")

    probabilities = [row["collision_probability"] for row in rows]
    summary = {
        "screened": len(screened),
        "not_screened": len(failed),
        "closest_km": min(row["closest_km"] for row in screened),
        "collision_probability": None
        if None in probabilities
        else probability_of_any(probabilities),
        "ranking": [{key: row[key] for key in row if key != "error"} for row in rows],
    }
    numeric_keys = ("closest_km", "collision_probability")
    columns = {
        key: np.array([row[key] for row in rows], float if key in numeric_keys else None)
        for key in rows[0]
    }
    failure = (
        f"{len(failed)} of {len(rows)} files could not be screened; correct them, or leave them out"
    )
    return Result(
        "screen",
        settings,
        summary,
        columns={"ranking": table(**columns, warnings=[" ".join(own) for _, own in outcomes])},
        warnings=tuple(warnings),
        failure=failure if failed else None,
    )


def _row(file: str, summary: dict[str, Any], error: str) -> dict[str, Any]:
    """A row of the ranking, from the summary of an object or of a message."""
    return {
        "file": file,
        "object": summary.get("object") or summary.get("objects", ""),
        "collision_probability": summary.get("collision_probability"),
        "closest_km": summary.get("closest_km"),
        "closest_epoch": summary.get("closest_epoch") or summary.get("conjunction_epoch", ""),
        "error": error,
    }


def _ranking_key(row: dict[str, Any]) -> tuple[float, float]:
    probability = row["collision_probability"]
    if probability is None:
        probability = _UNKNOWN_PROBABILITY
    return -probability, row["closest_km"] or 0.0
