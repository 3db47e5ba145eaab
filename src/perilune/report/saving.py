"""Stores a result as a run folder."""

from pathlib import Path

from perilune.runs.folder import write_run
from perilune.runs.result import Result
from perilune.storage import PathLike


def save_run(result: Result, folder: PathLike | None = None, *, report: bool = True) -> Path:
    """Write the run folder that the command would, and return its path.

    Without `folder`, a new one is made under `perilune-runs/`. A different run is never overwritten.
    """
    path = write_run(result, folder)
    if report:
        from perilune.report.page import write_report

        write_report(result, path)
    return path
