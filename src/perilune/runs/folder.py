"""Run folders: the study file, the summary, the tables and the exported files."""

import datetime
import itertools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.errors import InputError
from perilune.runs.result import Columns, Result, plain
from perilune.runs.study_file import study_text
from perilune.storage import PathLike, atomic_path, read_head, read_text, write_text
from perilune.version import __version__

FORMAT_VERSION = 1
DEFAULT_PARENT = Path("perilune-runs")
STUDY_FILE = "study.toml"


def check_folder(folder: PathLike | None, study: str) -> None:
    """Refuse, before any work is done, a folder that cannot take this study's run."""
    path = DEFAULT_PARENT if folder is None else Path(folder)
    existing = next(parent for parent in (path, *path.absolute().parents) if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to {path}; choose another folder with --out")
    if folder is None or existing is not path:
        return
    if (path / STUDY_FILE).is_file():
        if read_text(path / STUDY_FILE) != study:
            raise InputError(f"{path} holds a different run; choose another folder with --out")
    elif any(not entry.name.startswith(".") for entry in path.iterdir()):
        raise InputError(f"{path} holds other files; choose a new or empty folder with --out")


def write_run(result: Result, folder: PathLike | None = None) -> Path:
    """Write all but the figures and the page. The summary comes last and marks a whole run."""
    study = study_text(result.study, result.settings, result.sweep)
    check_folder(folder, study)
    path = _new_folder(result.study) if folder is None else Path(folder)
    path.mkdir(parents=True, exist_ok=True)
    write_text(path / STUDY_FILE, study)
    for name, columns in result.columns.items():
        _write_table(columns, path / name)
    for name, export in result.exports.items():
        export(path / name)
    write_text(path / "summary.json", summary_json(result) + "\n")
    return path


def summary_json(result: Result) -> str:
    record: dict[str, Any] = {
        "study": result.study,
        **result.summary,
        "warnings": result.warnings,
        "failure": result.failure,
        "seed": getattr(result.settings, "seed", None),
        "data_used": result.data_used,
        "format_version": FORMAT_VERSION,
        "perilune_version": __version__,
    }
    return json.dumps(plain(record), indent=2, allow_nan=False)


def _new_folder(study: str) -> Path:
    stem = f"{study.replace(' ', '-')}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    DEFAULT_PARENT.mkdir(exist_ok=True)
    for number in itertools.count(1):
        path = DEFAULT_PARENT / (stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir()
        except FileExistsError:
            continue
        return path
    raise AssertionError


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
    with atomic_path(stem.with_suffix(".csv")) as partial:
        pyarrow.csv.write_csv(table, partial)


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
