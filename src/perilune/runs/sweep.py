"""Runs a *sweep*: any study, repeated at each *point*, or combination, of a grid of settings."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from perilune.environment.label_memory import Instants
from perilune.errors import ComputationError, InputError, PeriluneError
from perilune.runs.checkpoints import CHECKPOINTS
from perilune.runs.result import Columns, Result
from perilune.runs.settings import Settings, setting_key

MOST_POINTS = 10_000  # more is taken for a mistake in a range's step


def sweep_grid(settings: Settings, sweep: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Checked values for each key, from a list, "A,B,C" or "START:STOP:STEP" (STOP included)."""
    grid = {}
    for name, given in sweep.items():
        key = setting_key(name.strip())
        values = sweep_values(key, given)
        if not values:
            raise InputError(f"the sweep of {key} has no values; write {key}=A,B,C")
        grid[key] = [settings._checked(key, value) for value in values]
    if math.prod(map(len, grid.values())) > MOST_POINTS:
        raise InputError(f"the sweep has more than {MOST_POINTS:,} points; use fewer values")
    return grid


def at_first_point(
    kind: type[Settings], values: Mapping[str, Any], sweep: Mapping[str, Any]
) -> Settings:
    """The settings of a sweep, with each swept setting at its first value if that is valid.

    Some settings are valid only together with a swept one, so the first point is tried first. A sweep
    may have failing points, so if that one is invalid the swept settings are left out.
    """
    first = {key: value for key, given in sweep.items() for value in sweep_values(key, given)[:1]}
    try:
        return kind(**{**values, **first})
    except InputError:
        return kind(**values)


def run_sweep(
    study: Callable[..., Result], settings: Settings, sweep: Mapping[str, Any], **options: Any
) -> Result:
    """Run a study at every combination of the values of some of its settings.

    Parameters
    ----------
    study
        A study function, such as `perilune.maintain`.
    settings
        The study's settings, which every point of the sweep starts from.
    sweep
        For each setting to vary, its values: a list, "A,B,C", or "START:STOP:STEP" with STOP included.
    **options
        Passed on to the study, such as `workers`, `progress` or `baseline`.

    Returns
    -------
    Result
        It has one table, "sweep", with a row for each point and a column for each number of the
        study's summary. A point that fails keeps its row, with the reason in the column "error".

    Raises
    ------
    InputError
        A key or a value is invalid, or there are more than 10,000 points.
    ComputationError
        Every point failed.
    """
    grid = sweep_grid(settings, sweep)
    if not grid:
        raise InputError("a sweep needs at least one setting to vary")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    progress = options.get("progress")
    rows, warnings, errors = [], [], []
    last: Result | None = None
    instants = Instants()
    for number, point in enumerate(points):
        label = ", ".join(f"{key}={value}" for key, value in point.items())
        if store := CHECKPOINTS.get():
            store.point = number
        if progress:
            options["progress"] = lambda _, share, n=number: progress(
                "Sweeping", (n + share) / len(points)
            )
        try:
            last = study(settings.changed(**point), **options)
        except PeriluneError as error:
            errors.append(error)
            rows.append(point | {"error": str(error)})
            warnings.append(f"{label}: {error}")
        else:
            instants |= last._instants
            numbers = {key: value for key, value in _flat(last.summary) if key not in point}
            rows.append(point | numbers | {"warnings": " ".join(last.warnings)})
            warnings += [f"{label}: {warning}" for warning in last.warnings]
            if last.failure:
                errors.append(ComputationError(last.failure))
                rows[-1]["error"] = last.failure
                warnings.append(f"{label}: {last.failure}")
    if last is None:
        kind = InputError if all(isinstance(e, InputError) for e in errors) else ComputationError
        raise kind(f"every point of the sweep failed; the first, {warnings[0]}")
    summary = {
        "swept": list(grid),
        "points": len(rows),
        "failed_points": len(errors),
        "sweep": rows,
    }
    tables = {"sweep": _columns(rows)}
    return Result(
        study=last.study,
        settings=settings,
        summary=summary,
        columns=tables,
        data_used=last.data_used,
        warnings=tuple(warnings),
        sweep=grid,
        _objects=last._objects,
        _instants=instants,
    )


def sweep_values(key: str, given: Any) -> list[Any]:
    """The values of one swept setting, not yet validated. Text gives a list of texts.

    `given` is a sequence, a single value, "A,B,C", or "START:STOP:STEP" with STOP included.
    """
    if not isinstance(given, str):
        return list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    try:
        start, stop, step = map(Decimal, given.split(":"))
    except (ValueError, InvalidOperation):
        return [word.strip() for word in given.split(",") if word.strip()]
    if not all(n.is_finite() for n in (start, stop, step)) or not step or (stop - start) / step < 0:
        raise InputError(f"the sweep {key}={given} never reaches its stop; check the step")
    count = min(int((stop - start) / step) + 1, MOST_POINTS + 1)
    return [str(start + i * step) for i in range(count)]


def _flat(summary: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a summary's single values under dotted names, such as "total_dv_m_s.mean".

    A confidence interval, a state or a VNB vector gives one value for each part. Other lists are left
    out.
    """
    for key, value in summary.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif key.endswith("ci95") and value:
            yield from (
                (f"{prefix}{key}.{end}", v) for end, v in zip(("low", "high"), value, strict=True)
            )
        elif isinstance(value, list):
            if key.endswith(("state", "vnb")):
                yield from ((f"{prefix}{key}.{i}", part) for i, part in enumerate(value))
        else:
            yield prefix + key, value


def _columns(rows: list[dict[str, Any]]) -> Columns:
    """The rows as a table, with NaN or empty text where a row lacks a value."""
    columns = {}
    for name in dict.fromkeys([key for row in rows for key in row] + ["error"]):
        values = [row.get(name) for row in rows]
        if name == "error" or any(isinstance(value, str | list) for value in values):
            columns[name] = np.array(["" if value is None else str(value) for value in values])
        else:
            columns[name] = np.array([math.nan if value is None else value for value in values])
    return columns
