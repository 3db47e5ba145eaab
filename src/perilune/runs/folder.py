"""Run folders: the study file, the summary, the tables and the exported files."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.errors import InputError
from perilune.runs.claim import SUMMARY_FILE
from perilune.runs.result import Columns, Result, plain
from perilune.storage import atomic_path, read_head, write_text
from perilune.version import __version__

FORMAT_VERSION = 1


def write_run(result: Result, path: Path) -> None:
    """Fill a claimed folder, but for the report. The summary comes last and marks a whole run."""
    for name, columns in result.columns.items():
        _write_table(columns, path / name)
    for name, export in result.exports.items():
        export(path / name)
    write_text(path / SUMMARY_FILE, summary_json(result) + "\n")


def summary_json(result: Result) -> str:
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


def read_table(path: Path) -> Columns:
    import pyarrow as pa
    import pyarrow.parquet

    read_head(path)
    try:
        stored = pyarrow.parquet.read_table(path)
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
    with atomic_path(stem.with_suffix(".parquet")) as partial:
        pyarrow.parquet.write_table(table, partial)
    for number, (name, values) in enumerate(columns.items()):
        if (harmless := _not_formulas(values)) is not values:
            table = table.set_column(number, name, _arrow_array(harmless))
    with atomic_path(stem.with_suffix(".csv")) as partial:
        pyarrow.csv.write_csv(table, partial)


def _not_formulas(values: NDArray[Any]) -> NDArray[Any]:
    """Text that a spreadsheet would run, such as an object's name, gets an apostrophe before it."""
    if values.dtype.kind != "U":
        return values
    runs = np.isin(np.strings.lstrip(values).astype("U1"), list("=+-@"))
    return np.where(runs, np.strings.add("'", values), values) if runs.any() else values


def _arrow_array(values: NDArray[Any]) -> Any:
    """NaN becomes null. Built from buffers, since `pyarrow.array` first spends 0.3 s on pandas."""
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
