"""Stores a result as a run folder."""

from pathlib import Path

from perilune.runs.claim import Claim
from perilune.runs.folder import write_run
from perilune.runs.result import Result
from perilune.runs.study_file import study_text
from perilune.storage import PathLike


def save_run(result: Result, folder: PathLike | None = None, *, report: bool = True) -> Path:
    """Write the run folder that the command would, and return its path.

    Without `folder`, a new one is made under `perilune-runs/`. A different run is never overwritten.
    """
    with Claim(
        folder, result.study, study_text(result.study, result.settings, result.sweep)
    ) as claim:
        write_run(result, path := claim.folder())
        if report:
            from perilune.report.page import write_report

            write_report(result, path)
    return path
