"""Writes a study's result to a run folder, and reads it back.

The folder holds the settings (study.toml, which `Claim` writes), the summary (summary.json), each table
as Parquet and as CSV, and the study's exported files, such as an OEM.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from perilune.errors import InputError
from perilune.notices import collecting
from perilune.runs.claim import STUDY_FILE, SUMMARY_FILE
from perilune.runs.result import Columns, Result, plain
from perilune.runs.settings import Settings
from perilune.runs.study_file import read_study
from perilune.runs.sweep import at_first_point
from perilune.storage import PathLike, atomic_path, copy_file, read_head, read_text, write_text
from perilune.version import __version__

FORMAT_VERSION = 1
_Kind = TypeVar("_Kind", bound=Settings)
# When a folder is read, its files with these extensions are taken for the study's exported files.
_EXPORTED = (".oem", ".ocm", ".opm", ".bsp", ".csv", ".json", ".md", ".tdm", ".xml")


def write_run(result: Result, path: Path) -> Result:
    """Write the tables, the exported files and last the summary, which marks a finished run.

    The result is returned as it is stored: with the warnings that its exported files gave.
    """
    for name, columns in result.columns.items():
        _write_table(columns, path / name)
    with collecting() as notices:
        for name, export in result.exports.items():
            export(path / name)
    result = replace(result, warnings=(*result.warnings, *notices))
    write_text(path / SUMMARY_FILE, summary_json(result) + "\n")
    return result


def summary_json(result: Result) -> str:
    """The text of summary.json: the summary, with the run's warnings, data sources and versions."""
    record: dict[str, Any] = {
        "study": result.study,
        **result.summary,
        "warnings": result.warnings,
        "failure": result.failure,
        "seed": getattr(result.settings, "seed", None),
        "data_used": result.data_used,
        "tables": list(result.columns),
        "format_version": FORMAT_VERSION,
        "perilune_version": __version__,
    }
    return json.dumps(plain(record), indent=2, allow_nan=False)


def read_run(folder: PathLike, settings_class: Callable[[str], type[Settings]]) -> Result:
    """Read the result that a folder holds. `settings_class` maps a command's name to its settings class."""
    path = Path(folder).expanduser()
    if (path / STUDY_FILE).is_file() and not (path / SUMMARY_FILE).exists():
        raise InputError(
            f"the run in {path} is not finished; give its command again, with the same --out"
        )
    try:
        record = json.loads(read_text(path / SUMMARY_FILE))
        if (version := record.pop("format_version")) != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, "
                f"and this Perilune reads version {FORMAT_VERSION}; upgrade Perilune"
            )
        name, names, used = record.pop("study"), record.pop("tables"), record.pop("data_used")
        warnings, failure = tuple(record.pop("warnings")), record.pop("failure")
        del record["seed"], record["perilune_version"]
        kind = settings_class(name)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path / SUMMARY_FILE} is damaged; run its study again") from None
    values, sweep = read_study(path / STUDY_FILE, name, kind)
    settings = at_first_point(kind, values, sweep)
    columns = {table: _read_table(path / f"{table}.parquet") for table in names}
    not_exported = {SUMMARY_FILE, *(f"{table}.csv" for table in names)}
    exports = {
        file.name: partial(copy_file, file.absolute())
        for file in sorted(path.glob("[!.]*"))
        if file.suffix in _EXPORTED and file.name not in not_exported
    }
    return Result(
        study=name,
        settings=settings,
        summary=record,
        columns=columns,
        exports=exports,
        data_used=used,
        warnings=warnings,
        sweep=sweep,
        failure=failure,
    )


def read_one_run(
    folder: PathLike, study: str, kind: type[_Kind], flag: str
) -> tuple[Result, _Kind]:
    """Read a run that another command takes as input, and return its result and its settings.

    It must be a run of the command `study`, and not a sweep over settings. `flag` is the flag that named
    the folder, for the error message.
    """
    other = InputError(
        f"{folder} is not the folder of a single {study!r} run; give {flag} such a folder"
    )

    def only_that(name: str) -> type[_Kind]:
        if name != study:
            raise other
        return kind

    result = read_run(folder, only_that)
    if result.sweep or not isinstance(result.settings, kind):
        raise other
    return result, result.settings


def _read_table(path: Path) -> Columns:
    import pyarrow as pa
    import pyarrow.parquet

    read_head(path)
    try:
        with open(path, "rb") as file:
            stored = pyarrow.parquet.ParquetFile(file).read()
    except (pa.ArrowException, OSError):
        raise InputError(f"{path} is damaged; run its study again") from None
    columns = {name: stored[name].to_numpy() for name in stored.column_names}
    return {
        name: values.astype(str) if values.dtype == object else values
        for name, values in columns.items()
    }


def _write_table(columns: Columns, stem: Path) -> None:
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    table = pa.Table.from_arrays(list(map(_arrow_array, columns.values())), list(columns))
    # Arrow is given open files: it would take a name with a colon for an address.
    with atomic_path(stem.with_suffix(".parquet")) as partial, open(partial, "wb") as file:
        pyarrow.parquet.write_table(table, file)
    for number, (name, values) in enumerate(columns.items()):
        if (harmless := _not_formulas(values)) is not values:
            table = table.set_column(number, name, _arrow_array(harmless))
    with atomic_path(stem.with_suffix(".csv")) as partial, open(partial, "wb") as file:
        pyarrow.csv.write_csv(table, file)


def _not_formulas(values: NDArray[Any]) -> NDArray[Any]:
    """The values, with an apostrophe before any text that a spreadsheet would run as a formula."""
    if values.dtype.kind != "U":
        return values
    runs = np.isin(np.strings.lstrip(values).astype("U1"), list("=+-@"))
    return np.where(runs, np.strings.add("'", values), values) if runs.any() else values


def _arrow_array(values: NDArray[Any]) -> Any:
    """A column as an Arrow array, with null for NaN.

    It is built from buffers, because `pyarrow.array` would first import pandas, which is slow.
    """
    import pyarrow as pa

    present = ~np.isnan(values) if values.dtype.kind == "f" else np.ones(len(values), dtype=bool)
    if values.dtype.kind == "U":
        texts = [text.encode() for text in values.tolist()]
        ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
        parts = [ends, b"".join(texts)]
    elif values.dtype.kind == "b":
        parts = [np.packbits(values, bitorder="little")]
    else:
        parts = [np.ascontiguousarray(values)]
    buffers = map(pa.py_buffer, [np.packbits(present, bitorder="little"), *parts])
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), list(buffers))
