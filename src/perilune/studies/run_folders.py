"""Stores any study's result as a run folder, and opens it again.

A run folder holds the settings (the study file, study.toml), the summary, the tables, the exported files
and the report. A baseline is the reference trajectory that a study ran on.
"""

import tempfile
from pathlib import Path
from typing import Any

from perilune.errors import InputError
from perilune.formats.baseline_file import save_baseline
from perilune.formats.writing import write_trajectory
from perilune.notices import warn
from perilune.orbits.baseline import Baseline
from perilune.runs.claim import SUMMARY_FILE, Claim
from perilune.runs.folder import read_run, write_run
from perilune.runs.presenting import presented, presenting, usable_scale
from perilune.runs.result import Result
from perilune.runs.study_file import fingerprint, study_text
from perilune.storage import PathLike, copy_file
from perilune.studies.catalogue import COMMANDS
from perilune.studies.common.reference import force_settings


def load_run(folder: PathLike) -> Result:
    """Open a run folder that a command or `save_run` has written.

    Parameters
    ----------
    folder
        The path of the run folder.

    Returns
    -------
    Result
        The stored settings, summary and tables. Saving it to another folder copies its exported files.

    Raises
    ------
    InputError
        The run is unfinished or damaged, or was written in a newer format.
    """
    return read_run(folder, lambda name: COMMANDS[name].settings_class())


def save_run(
    result: Result,
    folder: PathLike | None = None,
    *,
    report: bool = True,
    time_scale: str | None = None,
) -> Path:
    """Write a study's result as a run folder, as the command would.

    A baseline that was passed to the study as an object is stored too, so that the study file can name it.

    Parameters
    ----------
    result
        What a study, `run_sweep` or `load_run` returned.
    folder
        The folder to write. By default it is a new one under `perilune-runs/`.
    report
        Whether to draw the figures and `report.html`.
    time_scale
        "UTC", "TAI", "TT" or "TDB", for the epochs of the report and the exported files. The exported
        files of a result from `load_run` are copied as they were written.

    Returns
    -------
    Path
        The run folder.

    Raises
    ------
    InputError
        The folder cannot be written, or holds other files or a different run, which is never overwritten.
    """
    if not isinstance(result, Result):
        raise InputError(f"save_run takes a study's result, not {type(result).__name__}")
    baseline, controller = (result._objects.get(key) for key in ("baseline", "controller"))
    scale = usable_scale(result, time_scale)
    with tempfile.TemporaryDirectory() as scratch, presenting(result, scale):
        notes, more, stored = "", dict[str, Any](), None
        if baseline and not getattr(result.settings, "cdm", None):
            stored, more = _store_baseline(baseline, result, Path(scratch))
            notes += f"# baseline: sha256 {fingerprint(stored)}\n"
        if controller:
            name = type(controller).__name__
            notes += f"# A {name} was passed from Python: this file alone gives other numbers.\n"
        text = notes + study_text(result.study, result.settings, result.sweep, more)
        with Claim(folder, result.study, text) as claim:
            path = claim.folder()
            if (
                controller
                and (path / SUMMARY_FILE).exists()
                and load_run(path).summary != result.summary
            ):
                raise InputError(f"{path} holds a run of another controller; choose another folder")
            if stored:
                copy_file(stored, path / stored.name)
            known = len(result.warnings)
            result = write_run(result, path)
            for sentence in result.warnings[known:]:
                warn(sentence.removesuffix("."))
            if report:
                from perilune.report.page import write_report

                write_report(presented(result), path, COMMANDS[result.study])
    return path


def _store_baseline(
    baseline: Baseline, result: Result, folder: Path
) -> tuple[Path, dict[str, Any]]:
    """Write a baseline to a file, and return the file and the settings that reproduce the baseline.

    A baseline without the patch points of multiple shooting is written as an SPK, and the settings then
    give its force model.
    """
    if baseline.patches is not None:
        save_baseline(baseline, path := folder / "given-baseline.json")
        return path, {"baseline": path.name}
    write_trajectory(baseline, path := folder / "given-baseline.bsp")
    forces = {
        k: v
        for k, v in force_settings(baseline.model).items()
        if getattr(result.settings, k, v) is None
    }
    return path, {"baseline": path.name, **forces}
