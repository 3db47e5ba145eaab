"""Saves the results of finished chunks on disk, so that an interrupted run can resume.

A *chunk* is a range of numbered cases, such as Monte Carlo trials, that are computed together. A *stage*
is one set of chunks that a study runs in parallel.
"""

import hashlib
import hmac
import logging
import os
import pickle
import secrets
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from perilune.storage import atomic_path, cache_folder

_SIGNATURE_BYTES = 32
_log = logging.getLogger(__name__)


@cache
def package_digest() -> str:
    """A hash of all the package's source code. Only the same code may reuse a run's chunks."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(root.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


class Checkpoints:
    """The saved chunks of one run.

    `claim` returns their folder, and is called only when that is needed. `study` is the text of the run's
    settings file, so a run with other settings does not reuse them.

    The files are pickles, signed with a key in the user's own cache. A damaged file, or one from somebody
    else, is therefore never unpickled: its chunk is computed again.
    """

    def __init__(self, claim: Callable[[], Path], study: str) -> None:
        self._claim, self._study = claim, study
        self._stages = Counter[tuple[int, str]]()
        self._writable = True
        self.point = 0  # in a sweep over settings, the number of the combination that is running

    def names(self, label: str, chunks: list[range]) -> list[Path]:
        """The file of each chunk. Each call starts a new stage, so a label may be used repeatedly."""
        self._stages[self.point, label] += 1
        stage = (
            package_digest(),
            self._study,
            self.point,
            label,
            self._stages[self.point, label],
            chunks[-1].stop,
        )
        return [
            self._claim() / hashlib.sha256(repr((stage, chunk)).encode()).hexdigest()[:24]
            for chunk in chunks
        ]

    def load(self, path: Path) -> list[Any]:
        """A list that holds the chunk's saved result, or an empty list if there is no valid one."""
        with suppress(OSError):
            stored = path.read_bytes()
            signature, content = stored[:_SIGNATURE_BYTES], stored[_SIGNATURE_BYTES:]
            if hmac.compare_digest(signature, _signature(path, content)):
                return [pickle.loads(content)]
        return []

    def save(self, path: Path, result: Any) -> None:
        import cloudpickle

        if not self._writable:
            return
        content = cloudpickle.dumps(result)
        try:
            with atomic_path(path) as partial:
                partial.write_bytes(_signature(path, content) + content)
        except OSError as error:
            self._writable = False
            _log.warning(
                "Checkpoints cannot be saved (%s), so this run cannot be resumed if it is interrupted",
                error.strerror,
            )


# A worker thread does not inherit this variable, so chunks nested within a chunk are not saved.
CHECKPOINTS = ContextVar[Checkpoints | None]("checkpoints", default=None)


def _signature(path: Path, content: bytes) -> bytes:
    return hmac.digest(_key() + path.name.encode(), content, "sha256")


@cache
def _key() -> bytes:
    """The signing key. If the cache is not writable, the key lasts for this process only."""
    fresh = secrets.token_bytes(32)
    if folder := cache_folder():
        path = folder / "checkpoint.key"
        with suppress(OSError):
            if not path.exists() or path.stat().st_size != len(fresh):
                with (
                    atomic_path(path) as partial,
                    open(os.open(partial, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file,
                ):
                    file.write(fresh)
            return path.read_bytes()
    return fresh
