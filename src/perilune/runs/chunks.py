"""Runs numbered cases, such as Monte Carlo trials, in parallel on threads or on a cluster.

The cases are divided into *chunks*, which are ranges of consecutive case numbers. If checkpoints are on,
each finished chunk is saved, and is not computed again when an interrupted run resumes.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from perilune.arrays import Ints
from perilune.compiler.lanes import WIDTH
from perilune.propagation.batch import worker_count
from perilune.runs.checkpoints import CHECKPOINTS
from perilune.runs.result import Progress

_Part = TypeVar("_Part")
_log = logging.getLogger(__name__)

Tick = Callable[[float], None]  # a chunk calls this with each further fraction of its work done

_POLL_INTERVAL_S = 0.5  # a wait without a timeout would block Ctrl-C on Windows


class Remote(Protocol):
    """A cluster that runs chunks."""

    @property
    def threads(self) -> int: ...

    def run(
        self, work: Callable[[range, Tick], Any], chunks: list[range]
    ) -> Iterator[tuple[range, Any]]:
        """Each chunk with its result, as they finish."""


# A worker thread does not inherit this variable, so chunks nested within a chunk run locally.
REMOTE = ContextVar[Remote | None]("remote", default=None)


class _AbandonedError(Exception):
    """Stops a chunk whose run has failed or was interrupted."""


@dataclass(frozen=True)
class Execution:
    """How a study runs. Nothing here changes its numbers."""

    workers: int | None = None
    progress: Progress | None = None

    def __reduce__(self) -> tuple[type["Execution"], tuple[int]]:
        """Pickle for a cluster's worker, where a chunk has one thread and reports no progress."""
        return Execution, (1,)

    def map_rows(
        self, label: str, work: Callable[[Ints], _Part], count: int, largest: int = 128
    ) -> list[_Part]:
        """As `map_chunks`, for work that takes an array of case numbers and reports no progress."""

        def whole(chunk: range, tick: Tick) -> _Part:
            part = work(np.array(chunk))
            tick(1.0)
            return part

        return self.map_chunks(label, whole, count, largest)

    def map_chunks(
        self, label: str, work: Callable[[range, Tick], _Part], count: int, largest: int = 128
    ) -> list[_Part]:
        """The results of `work` on consecutive ranges that together make up `range(count)`.

        `label` names the work in the progress display, and `largest` bounds a chunk's size, and so its
        memory. The number of chunks is a multiple of the number of workers, unless they would then be much
        smaller than `WIDTH`, the number of cases that the integrator advances at once with SIMD.
        """
        remote, store = REMOTE.get(), CHECKPOINTS.get()
        workers = remote.threads if remote else worker_count(self.workers)
        rounds = -(-count // (largest * workers))
        pieces = min(rounds * workers, -(-count // min(WIDTH, largest)))
        chunks = [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
        files, parts = {}, {}
        if store and chunks:
            files = dict(zip(chunks, store.names(label, chunks), strict=True))
            parts = {chunk: part for chunk, path in files.items() for part in store.load(path)}
        lock = threading.Lock()
        cases_done = float(sum(map(len, parts)))
        if parts:
            _log.info("%s: resuming after %d of %d cases", label, cases_done, count)

        def advance(cases: float) -> None:
            nonlocal cases_done
            if self.progress:
                with lock:
                    cases_done += cases
                    self.progress(label, min(cases_done / count, 1.0))

        if left := [chunk for chunk in chunks if chunk not in parts]:
            for chunk, part in (
                remote.run(work, left) if remote else _on_threads(work, left, workers, advance)
            ):
                parts[chunk] = part
                if store:
                    store.save(files[chunk], part)
                if remote:
                    advance(len(chunk))
        return [parts[chunk] for chunk in chunks]


def _on_threads(
    work: Callable[[range, Tick], _Part],
    chunks: list[range],
    workers: int,
    advance: Callable[[float], None],
) -> Iterator[tuple[range, _Part]]:
    """Yield each chunk with its result, as they finish. `advance` is told of each further case done.

    If one chunk fails or the run is interrupted, the others stop when they next report their progress.
    """
    abandoned = threading.Event()

    def run(chunk: range) -> _Part:
        def tick(share: float) -> None:
            if abandoned.is_set():
                raise _AbandonedError
            advance(share * len(chunk))

        tick(0.0)
        return work(chunk, tick)

    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = {pool.submit(run, chunk): chunk for chunk in chunks}
            while futures:
                for future in wait(futures, _POLL_INTERVAL_S, FIRST_COMPLETED).done:
                    yield futures.pop(future), future.result()
        finally:
            abandoned.set()
