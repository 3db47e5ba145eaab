"""The dense output of a whole batch, read for many cases at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints
from perilune.propagation import workspace as ws
from perilune.propagation.dense import DenseArc
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status


@dataclass(frozen=True, eq=False)
class Bundle:
    """The arc of a case which failed, or which lasted no time, is NaN."""

    steps: DenseArc  # of all cases, one after another
    keys: Floats  # of each step: its case, plus half the share of the duration at which it began
    starts: Floats
    durations: Floats

    @classmethod
    def of(cls, flown: BatchResult, start: ArrayLike, duration: ArrayLike) -> "Bundle":
        out = flown._outcome
        counts = np.maximum(out.tally[:, ws.STEPS], 1)
        starts, durations = np.full(len(counts), start), np.full(len(counts), duration)
        durations[durations == 0.0] = 1.0
        case, number = np.nonzero(np.arange(counts.max()) < counts[:, None])
        rows = out.steps[case, number]
        rows[(flown.status[case] != Status.COMPLETED.value) | (rows[:, 1] == 0.0), 1:] = np.nan
        terms = rows[:, 2:].reshape(len(rows), ws.DENSE_TERMS + 1, -1)
        steps = DenseArc(np.empty(0), starts[case], rows[:, 0], rows[:, 1], terms)
        return cls(steps, case + 0.5 * rows[:, 0] / durations[case], starts, durations)

    def __call__(self, cases: Ints, times: Floats) -> Floats:
        """The state of each case at its own time."""
        share = np.clip((times - self.starts[cases]) / self.durations[cases], 0.0, 1.0)
        return self.steps.in_steps(
            np.searchsorted(self.keys, cases + 0.5 * share, "right") - 1, times
        )
