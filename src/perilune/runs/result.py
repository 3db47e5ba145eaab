"""The `Result` that every study returns, and helpers that build its tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from perilune.arrays import read_only
from perilune.environment.label_memory import Instants
from perilune.runs.labels import Labels, labels_for
from perilune.runs.settings import Settings
from perilune.runs.summary_text import summary_rows

if TYPE_CHECKING:
    import pandas as pd

Columns = Mapping[str, NDArray[Any]]  # a table: arrays of equal length, by column name
Exporter = Callable[[Path], None]  # writes one file, such as an OEM, to the given path
Progress = Callable[[str, float], None]  # what is being done, and the share of it that is done


@dataclass(frozen=True, eq=False)
class Result:
    """What a study returns. `save_run` stores it, and `load_run` opens it again.

    Attributes
    ----------
    study
        The name of the command, such as "deploy check".
    settings
        The settings with which the study ran.
    summary
        The main results, as `--json` prints them. Each key ends in its unit, and a value that does
        not exist is None.
    data_used
        The force model and the data files, such as the ephemeris and the gravity field.
    warnings
        Sentences on what to know before trusting the result, such as a count of failed trials.
    sweep
        For a result of `run_sweep`, the values of each swept setting. Otherwise it is empty.
    failure
        None if the study reached its goal. Otherwise it is the reason, and the result is the
        study's best attempt.
    """

    study: str
    settings: Settings = field(repr=False)
    summary: dict[str, Any]
    # The tables by name, and the functions that write the exported files, by file name.
    columns: Mapping[str, Columns] = field(default_factory=dict, repr=False)
    exports: Mapping[str, Exporter] = field(default_factory=dict, repr=False)
    data_used: Mapping[str, Any] = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = ()
    sweep: Mapping[str, list[Any]] = field(default_factory=dict, repr=False)
    failure: str | None = None
    # Any reference trajectory ("baseline") or station-keeping "controller" that was passed as an object.
    _objects: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # The unrounded instant of each epoch that appears as text, for converting it to another time scale.
    _instants: Instants = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", plain(self.summary))
        columns = {
            name: {column: read_only(np.asarray(values)) for column, values in rows.items()}
            for name, rows in self.columns.items()
        }
        object.__setattr__(self, "columns", columns)
        # Warn of the settings that were given but have no effect.
        idle = [] if self.sweep else self.settings.idle_warnings()
        object.__setattr__(self, "warnings", tuple(dict.fromkeys([*idle, *self.warnings])))

    def _repr_html_(self) -> str:
        """The summary as an HTML table, which a notebook shows."""
        notes = [*filter(None, [self.failure]), *self.warnings]
        rows = [
            *summary_rows(self.summary, labels_of(self)),
            *(("Warning", note) for note in notes),
        ]
        if self.columns:
            rows.append(("Tables", ", ".join(self.columns)))
        style = 'style="text-align: left; white-space: pre-wrap"'
        body = "".join(
            f"<tr><th {style}>{escape(name)}</th><td {style}>{escape(text)}</td></tr>"
            for name, text in rows
        )
        return f"<table><caption>perilune {escape(self.study)}</caption>{body}</table>"

    @cached_property
    def tables(self) -> dict[str, "pd.DataFrame"]:
        """The tables of the run folder as pandas frames, by name. The caller may change these copies."""
        import pandas as pd

        return {name: pd.DataFrame(dict(columns)) for name, columns in self.columns.items()}


def labels_of(result: Result) -> Labels:
    """The labels under which a result's keys and columns are shown."""
    return labels_for(type(result.settings), result.study)


def table(**columns: ArrayLike) -> Columns:
    """Columns of equal length, from arrays that broadcast to one shape."""
    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return {name: array.ravel() for name, array in zip(columns, arrays, strict=True)}


def axis_columns(vectors: NDArray[Any], suffix: str = "", prefix: str = "") -> dict[str, Any]:
    """The first three components of vectors (..., n), as the columns `prefix` + x, y or z + `suffix`."""
    return {f"{prefix}{axis}{suffix}": vectors[..., i] for i, axis in enumerate("xyz")}


def stack_tables(tables: list[Columns]) -> Columns:
    """One table with the rows of several that have the same columns."""
    return {name: np.concatenate([part[name] for part in tables]) for name in tables[0]}


def plain(value: Any) -> Any:
    """A value as JSON holds it: Python numbers and lists, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def rows_where(columns: Columns, wanted: Any) -> Columns:
    """The rows of a table that a NumPy index, such as a boolean mask, selects."""
    return {name: values[wanted] for name, values in columns.items()}
