"""The columns of a sweep that are shown."""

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
    """The swept settings and the headlines' means; the stored table has every number."""
    rows = result.columns["sweep"]
    shown = {key: rows[key] for key in result.sweep}
    shown |= {q: rows[q if q in rows else f"{q}.mean"] for q in sweep_quantities(result, headlines)}
    return shown | ({"error": rows["error"]} if any(rows["error"]) else {})
