"""The dense output of a whole batch, evaluated for many cases in one vectorised call.

A case is one trajectory of the batch. Times and states are in the model's own units.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints
from perilune.propagation import workspace as ws
from perilune.propagation.dense import DenseArc
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status


@dataclass(frozen=True, eq=False)
class BatchDenseOutput:
    """The trajectories of all of a batch's cases, each as a function of time.

    The states are NaN for a case that did not run for its whole duration, or whose duration was zero.
    """

    steps: DenseArc  # The steps of all cases, one case after another. Its knots are not used.
    # Each step's case index, plus half the fraction of the duration at which the step began. These keys
    # increase, so one binary search finds the step for any case and time.
    keys: Floats
    starts: Floats
    durations: Floats

    @classmethod
    def of(cls, result: BatchResult, start: ArrayLike, duration: ArrayLike) -> "BatchDenseOutput":
        """From a batch propagated with `dense=True`, and the start times and durations that it had."""
        out = result._outcome
        counts = np.maximum(out.counters[:, ws.STEPS], 1)
        starts, durations = np.full(len(counts), start), np.full(len(counts), duration)
        durations[durations == 0.0] = 1.0
        case, number = np.nonzero(np.arange(counts.max()) < counts[:, None])
        rows = out.steps[case, number]
        rows[(result.status[case] != Status.COMPLETED.value) | (rows[:, 1] == 0.0), 1:] = np.nan
        terms = rows[:, 2:].reshape(len(rows), ws.DENSE_TERMS + 1, -1)
        steps = DenseArc(
            knots=np.empty(0),
            origins=starts[case],
            offsets=rows[:, 0],
            lengths=rows[:, 1],
            terms=terms,
        )
        keys = case + 0.5 * rows[:, 0] / durations[case]
        return cls(steps=steps, keys=keys, starts=starts, durations=durations)

    def __call__(self, cases: Ints, times: Floats) -> Floats:
        """The states (..., dimension) of the cases with the indices `cases`, each at its own time."""
        fraction = np.clip((times - self.starts[cases]) / self.durations[cases], 0.0, 1.0)
        return self.steps.in_steps(
            np.searchsorted(self.keys, cases + 0.5 * fraction, "right") - 1, times
        )
