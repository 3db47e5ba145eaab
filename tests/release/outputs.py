"""What the stored studies put out, as lines that a later release must still have.

Run this file to print them.
"""

import json
import sys
import tempfile
import tomllib
from contextlib import redirect_stdout
from pathlib import Path

import perilune
from perilune.cli.main import main

HERE = Path(__file__).parent
STUDIES = sorted(HERE.glob("v*/studies/*.toml"))


def run(study, folder):
    """Returns the exit code."""
    words = tomllib.loads(study.read_text(encoding="utf-8"))["study"].split()
    if words == ["convert"]:  # its file goes beside the run, not beside the study
        words += [str(HERE / "v1" / "baseline.json"), str(folder.parent / f"{folder.name}.e")]
    return main([*words, "--study", str(study), "--out", str(folder), "--no-report"])


def _keys(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _keys(item, f"{path}.{key}")
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for item in value:
            yield from _keys(item, f"{path}[]")
    else:
        yield path


def outputs(name, folder):
    """The summary's keys, the tables' columns and the files of a run folder without a report."""
    tables = perilune.load_run(folder).columns
    lines = [
        *_keys(json.loads((folder / "summary.json").read_text(encoding="utf-8")), "summary"),
        *(f"table {table}.{column}" for table in tables for column in tables[table]),
        *(f"file {path.name}" for path in folder.glob("[!.]*") if path.stem not in tables),
    ]
    return {f"{name}: {line}" for line in lines}


def pinned(name):
    lines = (HERE / "outputs.txt").read_text(encoding="utf-8").splitlines()
    return {line for line in lines if line.startswith(f"{name}: ")}


if __name__ == "__main__":
    found = set()
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        for study in STUDIES:
            run(study, Path(scratch, study.stem))
            found |= outputs(study.stem, Path(scratch, study.stem))
        main(["validate", "--quick", "--out", f"{scratch}/validate", "--no-report"])
        found |= outputs("validate", Path(scratch, "validate"))
    sys.stdout.write("".join(f"{line}\n" for line in sorted(found)))
