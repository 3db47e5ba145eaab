"""Runs numbered cases in chunks, on threads."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

from perilune.dynamics.lanes import WIDTH
from perilune.propagation.batch import worker_count
from perilune.runs.result import Progress

_Part = TypeVar("_Part")

Tick = Callable[[float], None]  # a chunk reports a further share of its own work


class _AbandonedError(Exception):
    """Stops a chunk whose run has failed or was interrupted."""


@dataclass(frozen=True)
class Execution:
    """How a study runs. Nothing here changes its numbers."""

    workers: int | None = None
    progress: Progress | None = None

    def map_chunks(
        self, label: str, work: Callable[[range, Tick], _Part], count: int, largest: int = 256
    ) -> list[_Part]:
        """The results of `work` on consecutive ranges that together make up `range(count)`."""
        workers = worker_count(self.workers)
        rounds = -(-count // (largest * workers))
        pieces = min(rounds * workers, -(-count // min(WIDTH, largest)))
        chunks = [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
        lock, abandoned, done = threading.Lock(), threading.Event(), [0.0]

        def run(chunk: range) -> _Part:
            def tick(share: float) -> None:
                if abandoned.is_set():
                    raise _AbandonedError
                if self.progress:
                    with lock:
                        done[0] += share * len(chunk) / count
                        self.progress(label, min(done[0], 1.0))

            tick(0.0)
            return work(chunk, tick)

        with ThreadPoolExecutor(workers) as pool:
            try:
                futures = [pool.submit(run, chunk) for chunk in chunks]
                # Waking now and then lets Ctrl-C through on Windows.
                while (state := wait(futures, 0.5, FIRST_EXCEPTION)).not_done:
                    for future in state.done:
                        future.result()
                return [future.result() for future in futures]
            finally:
                abandoned.set()
