"""Many objects or messages, screened one by one and ranked by their risk."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from perilune.arrays import Ints
from perilune.errors import InputError, PeriluneError
from perilune.notices import collecting
from perilune.runs.chunks import Execution
from perilune.runs.result import Result, table
from perilune.studies.debris.probability import any_of
from perilune.studies.debris.settings import ScreenSettings

Screen = Callable[[int | None], Result]  # with a number of threads


class Case(NamedTuple):
    file: str
    screen: Screen


def screen_all(settings: ScreenSettings, cases: list[Case], execution: Execution) -> Result:
    """What could not be assessed comes first, so that it is never taken for harmless."""

    def work(numbers: Ints) -> tuple[dict[str, Any], tuple[str, ...]]:
        case = cases[numbers[0]]
        try:
            with collecting() as notices:
                result = case.screen(1)
        except PeriluneError as error:
            return _row(case.file, {}, str(error)), ()
        return _row(case.file, result.summary, ""), (*result.warnings, *notices)

    screened = execution.map_rows("Screening", work, len(cases), largest=1)
    screened.sort(key=lambda part: _urgency(part[0]))
    rows = [{"rank": rank, **row} for rank, (row, _) in enumerate(screened, start=1)]
    good, failed = ([row for row in rows if bool(row["error"]) == bad] for bad in (False, True))
    if not good:
        raise InputError(
            f"none of the {len(rows)} files could be screened; the first: {failed[0]['error']}"
        )
    sources = defaultdict[str, list[str]](list)
    for row, notes in screened:
        for note in notes:
            sources[note].append(row["file"])
    warnings = [f"{row['file']} was not screened: {row['error']}." for row in failed]
    warnings += [
        note if len(names) == len(good) > 1 else f"{', '.join(names)}: {note}"
        for note, names in sources.items()
    ]
    chances = [row["collision_probability"] for row in rows]
    summary = {
        "screened": len(good),
        "not_screened": len(failed),
        "closest_km": min(row["closest_km"] for row in good),
        "collision_probability": None if None in chances else any_of(chances),
        "ranking": [{key: row[key] for key in row if key != "error"} for row in rows],
    }
    numbers = ("closest_km", "collision_probability")
    columns = {
        key: np.array([row[key] for row in rows], float if key in numbers else None)
        for key in rows[0]
    }
    failure = (
        f"{len(failed)} of {len(rows)} files could not be screened; mend them, or leave them out"
    )
    return Result(
        "screen",
        settings,
        summary,
        {"ranking": table(**columns, warnings=[" ".join(notes) for _, notes in screened])},
        warnings=tuple(warnings),
        failure=failure if failed else None,
    )


def _row(file: str, summary: dict[str, Any], error: str) -> dict[str, Any]:
    return {
        "file": file,
        "object": summary.get("object") or summary.get("objects", ""),
        "collision_probability": summary.get("collision_probability"),
        "closest_km": summary.get("closest_km"),
        "closest_epoch": summary.get("closest_epoch") or summary.get("conjunction_epoch", ""),
        "error": error,
    }


def _urgency(row: dict[str, Any]) -> tuple[float, float]:
    chance = row["collision_probability"]
    return -(2.0 if chance is None else chance), row["closest_km"] or 0.0
