"""Opens a run folder as the result that made it."""

import json
from functools import partial
from pathlib import Path

from perilune.errors import InputError
from perilune.runs.claim import STUDY_FILE, SUMMARY_FILE
from perilune.runs.folder import FORMAT_VERSION, read_table
from perilune.runs.result import Result
from perilune.runs.study_file import read_study
from perilune.runs.sweep import at_first_point
from perilune.storage import PathLike, copy_file, read_text
from perilune.studies.catalogue import COMMANDS

_EXPORTED = (".oem", ".opm", ".bsp", ".csv", ".json", ".md")


def load_run(folder: PathLike) -> Result:
    """The settings, the summary and the tables. Saving it elsewhere copies its exported files."""
    path = Path(folder)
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
        kind = COMMANDS[name].settings_class()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path / SUMMARY_FILE} is damaged; run its study again") from None
    values, sweep = read_study(path / STUDY_FILE, name, kind)
    settings = at_first_point(kind, values, sweep)
    columns = {table: read_table(path / f"{table}.parquet") for table in names}
    exports = {
        file.name: partial(copy_file, file.absolute())
        for file in sorted(path.glob("[!.]*"))
        if file.suffix in _EXPORTED and file.stem not in names and file.name != SUMMARY_FILE
    }
    return Result(name, settings, record, columns, exports, used, warnings, sweep, failure)
