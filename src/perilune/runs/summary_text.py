"""Formats a result's summary as rows of text, for the terminal, the report and a notebook alike.

A summary maps keys to values, to nested mappings (*groups*), or to lists of mappings (*records*). Each
key has a `Label`, which gives its name, unit and digits.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from string import Formatter
from typing import Any

import numpy as np

from perilune.runs.labels import DEFAULT_DIGITS, Label, Labels
from perilune.runs.value_text import UNDEFINED, percent_text, sampled_text, value_text

# These keys get no row, because the terminal and the report show them as tables of their own.
_SHOWN_AS_TABLES = ("sweep", "checks")
_MOST_RECORDS_LISTED = 12
_CONFIDENCE_INTERVAL = "95% confidence interval"

Row = tuple[str, str]  # a label and a value


class SummaryFormatter(Formatter):
    """Fills a template from a summary, and raises `KeyError` if a value is absent or None.

    `{key:%}` is a percentage, and `{key:3}` has three significant digits. `{key:?}` prints nothing but
    must be true, and `{key:-}` prints nothing but must be false.
    """

    def format_field(self, value: Any, format_spec: str) -> str:
        if value is None or format_spec == ("-" if value else "?"):
            raise KeyError(format_spec)
        if format_spec == "%":
            return percent_text(value)
        if format_spec in ("?", "-"):
            return ""
        return value_text(value, int(format_spec or DEFAULT_DIGITS))


def summary_rows(summary: Mapping[str, Any], labels: Labels) -> Iterator[Row]:
    """The rows of a summary. A row that continues the one before it has an empty label."""
    return _group_rows(summary, labels, prefix="", context=summary)


def _group_rows(
    group: Mapping[str, Any], labels: Labels, prefix: str, context: Mapping[str, Any]
) -> Iterator[Row]:
    """The rows of a summary or of a group within it. `context` fills the text of absent values."""
    for key, value in group.items():
        path = prefix + key
        label = labels.of(path)
        if key in _SHOWN_AS_TABLES or (label.optional and _is_empty(value)):
            continue
        if _is_empty(value) and label.absent:
            yield label.text, _absent_text(label, context)
        elif isinstance(value, Mapping) and "mean_ci95" in value:
            yield from _distribution_rows(label, value)
        elif isinstance(value, Mapping) and "min" not in value:
            yield label.heading, "" if value else "none"
            inner = _group_rows(value, labels, f"{path}.", {**context, **value})
            yield from ((f"  {name}", text) for name, text in inner)
        elif key == "eigenvalues":
            yield label.heading, ", ".join(_complex_text(*parts) for parts in value)
        elif key.endswith("_ci95"):
            quantity = labels.of(path.removesuffix("_ci95"))
            yield f"  {_CONFIDENCE_INTERVAL}", _interval_text(value, label, quantity)
        elif is_records(value):
            yield from _record_phrases(value, labels, path)
        else:
            yield label.heading, labelled_text(value, label)


def _is_empty(value: Any) -> bool:
    """Whether a value is None, an empty list, or statistics of no samples."""
    if isinstance(value, Mapping):
        return all(item is None for item in value.values())
    return value is None or value == []


def _absent_text(label: Label, context: Mapping[str, Any]) -> str:
    for template in [label.absent] if isinstance(label.absent, str) else label.absent:
        with suppress(LookupError, TypeError):  # a run folder of an earlier version may lack a key
            return SummaryFormatter().format(template, **context)
    return UNDEFINED


def labelled_text(value: Any, label: Label) -> str:
    """A value with the digits, percentage or words that its label asks for."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {labelled_text(item, label)}" for key, item in value.items())
    if isinstance(value, str) and value in label.values:
        return label.values[value]
    if label.decimals is not None and isinstance(value, float | list):
        value = np.round(value, label.decimals).tolist()
    if label.percent and isinstance(value, int | float) and not isinstance(value, bool):
        return percent_text(value)
    return value_text(value, label.digits or DEFAULT_DIGITS)


def column_texts(values: list[Any], label: Label) -> list[str]:
    """The cells of one column of a table."""
    absent = _absent_text(label, {}) if label.absent else UNDEFINED
    return [absent if value is None else labelled_text(value, label) for value in values]


def _distribution_rows(label: Label, statistics: Mapping[str, Any]) -> Iterator[Row]:
    """The rows of `statistics.distribution`, rounded to suit the sampling error of the mean."""

    def text(value: float | None) -> str:
        return sampled_text(value, statistics["mean_ci95"])

    def interval(ends: list[Any] | None) -> str:
        low, high = ends or (None, None)
        if low is None:
            return "too few trials to estimate"
        return f"{text(low)} or more" if high is None else f"{text(low)} to {text(high)}"

    extremes = (f"{name} {text(statistics[name])}" for name in ("min", "mean", "max"))
    percentiles = (
        f"{int(name[1:])}%: {text(value)}"
        for name, value in statistics.items()
        if name[1:].isdigit()
    )
    yield label.heading, ", ".join(extremes)
    yield "  Percentiles", ", ".join(percentiles)
    yield "  Mean, with 95% confidence", interval(statistics["mean_ci95"])
    if "p99_ci95" in statistics:
        yield "  99th percentile, with 95% confidence", interval(statistics["p99_ci95"])


def _interval_text(ends: list[Any] | None, label: Label, quantity: Label) -> str:
    """An interval, as a percentage if its own label or that of its quantity is one."""
    shown_as = label if label.percent else quantity
    low, high = ends or (None, None)
    if low is None:
        return UNDEFINED
    if high is None:
        return f"{labelled_text(low, shown_as)} or more"
    return f"{labelled_text(low, shown_as)} to {labelled_text(high, shown_as)}"


def _complex_text(real: float, imaginary: float) -> str:
    return f"{real:.5g}" + (f"{imaginary:+.5g}i" if imaginary else "")


def is_records(value: Any) -> bool:
    """Whether a value is a list of mappings, which is shown as a table."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], Mapping)


def record_rows(
    records: list[Mapping[str, Any]], labels: Labels, path: str
) -> list[tuple[str, ...]]:
    """The first records as a table, under a row of names and a row of units."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    columns = [_column_label(labels, f"{path}.{key}") for key in keys]
    header = [tuple(column.text for column in columns)]
    if any(column.unit for column in columns):
        header.append(tuple(f"({column.unit})" if column.unit else "" for column in columns))
    rows = [
        tuple(_cell(record, key, labels, path) for key in keys)
        for record in records[:_MOST_RECORDS_LISTED]
    ]
    if (more := len(records) - _MOST_RECORDS_LISTED) > 0:
        rows.append((f"and {more} more", *[""] * (len(keys) - 1)))
    return [*header, *rows]


def _record_phrases(records: list[Mapping[str, Any]], labels: Labels, path: str) -> Iterator[Row]:
    """The first records with one row each, for a layout that has only two columns."""
    for number, record in enumerate(records[:_MOST_RECORDS_LISTED]):
        phrases = (
            f"{_column_label(labels, f'{path}.{key}').heading}: {_cell(record, key, labels, path)}"
            for key in record
        )
        yield "" if number else labels.of(path).heading, "; ".join(phrases)
    if (more := len(records) - _MOST_RECORDS_LISTED) > 0:
        yield "", f"and {more} more"


def _column_label(labels: Labels, path: str) -> Label:
    return Label(_CONFIDENCE_INTERVAL) if path.endswith("_ci95") else labels.of(path)


def _cell(record: Mapping[str, Any], key: str, labels: Labels, path: str) -> str:
    """One value of a record. A pair of numbers is an interval, unless it lists revolutions."""
    value, label = record.get(key), labels.of(f"{path}.{key}")
    if _is_empty(value) and label.absent:
        return _absent_text(label, record)
    if isinstance(value, list) and len(value) == 2 and not key.endswith("revolutions"):
        return _interval_text(value, label, labels.of(f"{path}.{key.removesuffix('_ci95')}"))
    return labelled_text(value, label)
