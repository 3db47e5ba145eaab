"""Reserves a run folder, in which a command stores its output, so that two runs never share one.

The folder's *study file* holds the run's settings, and identifies the run. A *chunk* is a range of cases
whose results are saved as they finish, so that an interrupted run can resume.
"""

import datetime
import itertools
import os
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from perilune.errors import InputError
from perilune.runs.checkpoints import CHECKPOINTS, Checkpoints
from perilune.storage import PathLike, locked, read_text, require_writable, write_text

DEFAULT_PARENT = Path("perilune-runs")
STUDY_FILE, SUMMARY_FILE = "study.toml", "summary.json"
_CHUNKS = ".chunks"


class Claim:
    """A context manager that reserves a run folder.

    It refuses at once a folder that is not writable or holds another run, but creates and locks the
    folder only when that is first needed. If the user named the folder, finished chunks are saved in
    it, and remain there if the run is interrupted.

    With `folder` None, a new folder is named after the command `name` and the time. `study` is the text
    of the study file.
    """

    def __init__(self, folder: PathLike | None, name: str, study: str) -> None:
        self._path = None if folder is None else Path(os.path.expanduser(folder))
        self._name, self._study = name, study
        self._lock: ExitStack | None = None
        self._was_empty = False
        require_writable(self._path or DEFAULT_PARENT, "choose another folder with --out")
        self._check()

    def __enter__(self) -> Self:
        self._token = CHECKPOINTS.set(
            Checkpoints(self._chunks, self._study) if self._path else None
        )
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        CHECKPOINTS.reset(self._token)
        if self._lock and self._path:
            refused = isinstance(error, InputError) and self._was_empty
            if error is None or refused:
                shutil.rmtree(self._path / _CHUNKS, ignore_errors=True)
            if refused and not (self._path / SUMMARY_FILE).exists():
                # The user can then run the corrected command with the same --out.
                (self._path / STUDY_FILE).unlink(missing_ok=True)
            self._lock.close()

    def folder(self) -> Path:
        """The folder, which the first call creates, locks and gives its study file."""
        path = self._path = self._path or _new_folder(self._name)
        if not self._lock:
            path.mkdir(parents=True, exist_ok=True)
            lock = ExitStack()
            try:
                lock.enter_context(locked(path / ".lock", 0))
            except TimeoutError:
                raise InputError(
                    f"another run is writing to {path}; wait for it, or choose another --out"
                ) from None
            self._lock = lock
            self._check()
            self._was_empty = not (path / STUDY_FILE).exists()
            for leftover in path.glob(".*.partial"):
                with suppress(OSError):
                    leftover.unlink()
            write_text(path / STUDY_FILE, self._study)
        return path

    def _chunks(self) -> Path:
        (path := self.folder() / _CHUNKS).mkdir(exist_ok=True)
        return path

    def _check(self) -> None:
        if (path := self._path) is None or not path.exists():
            return
        if (path / STUDY_FILE).is_file():
            if read_text(path / STUDY_FILE) != self._study:
                raise InputError(f"{path} holds a different run; choose another folder with --out")
        elif any(not entry.name.startswith(".") for entry in path.iterdir()):
            raise InputError(f"{path} holds other files; choose a new or empty folder with --out")


def _new_folder(study: str) -> Path:
    """Create a folder under `DEFAULT_PARENT`, named after the command `study` and the time."""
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
