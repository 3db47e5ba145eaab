"""Stores any study's result as a run folder, and opens it again."""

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
    """The settings, the summary and the tables. Saving it elsewhere copies its exported files."""
    return read_run(folder, lambda name: COMMANDS[name].settings_class())


def save_run(
    result: Result,
    folder: PathLike | None = None,
    *,
    report: bool = True,
    time_scale: str | None = None,
) -> Path:
    """Write the run folder that the command would, and return its path.

    Without `folder`, a new one is made under `perilune-runs/`. A different run is never overwritten.
    A baseline that was passed as an object is stored too, so that the study file can name it.

    `time_scale` is UTC, TAI, TT or TDB, for the epochs of the report and the exported files. Those
    of a result from `load_run` are copied as they were written.
    """
    if not isinstance(result, Result):
        raise InputError(f"save_run takes a study's result, not {type(result).__name__}")
    baseline, controller = (result._objects.get(key) for key in ("baseline", "controller"))
    scale = usable_scale(result, time_scale)
    with tempfile.TemporaryDirectory() as scratch, presenting(result, scale):
        notes, more, stored = "", dict[str, Any](), None
        if baseline and not getattr(result.settings, "cdm", None):
            stored, more = _stored(baseline, result, Path(scratch))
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


def _stored(baseline: Baseline, result: Result, folder: Path) -> tuple[Path, dict[str, Any]]:
    """Its file, and the settings that name it. An SPK holds no forces, so those are settings too."""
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
