"""Chooses the columns that are shown of a sweep, which is a study repeated over a grid of settings.

They are the swept settings and the command's *headlines*: the keys of its main results. A headline that
has statistics is shown by its mean, which is the sweep's column "<key>.mean".
"""

from perilune.runs.result import Columns, Result, labels_of


def sweep_quantities(result: Result, headlines: tuple[str, ...]) -> list[str]:
    """The study's headlines that this sweep has values of."""
    rows = result.columns["sweep"]
    return [q for q in headlines if q not in result.sweep and (q in rows or f"{q}.mean" in rows)]


def sweep_heading(result: Result, name: str) -> str:
    """The heading of a column. A swept setting keeps the name by which the user swept it."""
    if name in result.sweep:
        return name
    labels = labels_of(result)
    is_mean = f"{name}.mean" in result.columns["sweep"]
    return f"{labels.heading(name)}, mean" if is_mean else labels.heading(name)


def sweep_columns(result: Result, headlines: tuple[str, ...]) -> Columns:
    """The columns of the swept settings, the headlines and, if any point failed, the errors."""
    rows = result.columns["sweep"]
    shown = {key: rows[key] for key in result.sweep}
    shown |= {q: rows[q if q in rows else f"{q}.mean"] for q in sweep_quantities(result, headlines)}
    return shown | ({"error": rows["error"]} if any(rows["error"]) else {})
