"""What the batch propagator returns."""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.errors import InputError
from perilune.propagation import workspace as ws
from perilune.propagation.dense import DenseArc
from perilune.propagation.status import Status


@dataclass(frozen=True, eq=False)
class Hits:
    """Occurrences of events, ordered by case and then as they were met."""

    case: Ints
    event: Ints  # position in the list of events
    times: Floats
    states: Floats  # (hits, dimension)
    stm: Floats  # (hits, dimension, columns), with the time held fixed


@dataclass(frozen=True, eq=False)
class BatchResult:
    """One row for each case. A case that failed holds the last time and state that it reached."""

    status: Ints  # values of `Status`
    times: Floats
    elapsed: Floats  # since the case's start, and more precise than `times`
    states: Floats  # (cases, dimension)
    stm: Floats  # (cases, dimension, columns)
    stopped_by: Ints  # the event that ended the case, or -1
    hits: Hits
    _starts: Floats
    _start_states: Floats
    _outcome: ws.Outcome

    def message(self, case: int) -> str:
        return f"case {case} {Status(self.status[case]).message}"

    def arc(self, case: int) -> DenseArc:
        """The case's states as a function of time. Needs `dense=True`."""
        if not self._outcome.steps.shape[1]:
            raise InputError("no dense output was kept; propagate with dense=True")
        count = self._outcome.tally[case, ws.STEPS]
        if not count:
            raise InputError(f"there is no arc, since no step was taken: {self.message(case)}")
        steps = self._outcome.steps[case, :count].copy()
        return DenseArc.from_steps(self._starts[case], self.elapsed[case], steps)

    def _joined(self) -> DenseArc:
        """One arc from cases that follow each other forwards in time."""
        counts = self._outcome.tally[:, ws.STEPS]
        steps = self._outcome.steps[np.arange(self._outcome.steps.shape[1]) < counts[:, None]]
        origins = np.repeat(self._starts, counts)
        terms = steps[:, 2:].copy().reshape(len(steps), ws.DENSE_TERMS + 1, -1)
        knots = np.append(origins + steps[:, 0], self.times[-1])
        return DenseArc(knots, origins, steps[:, 0].copy(), steps[:, 1].copy(), terms)


def gather(cases: ws.Cases, out: ws.Outcome, event_count: int) -> BatchResult:
    """Turn the kernel's arrays into a result. Surfaces are reported by status, not as hits."""
    starts, size = cases.inputs[:, 0], cases.dimension

    def split(rows: Floats) -> tuple[Floats, Floats]:
        columns = rows[:, size:].reshape(len(rows), cases.columns, size)
        return rows[:, :size], columns.transpose(0, 2, 1)

    case, slot = np.nonzero(np.arange(out.hits.shape[1]) < out.tally[:, ws.HITS, None])
    found = out.hits[case, slot]
    case, found = case[found[:, 0] < event_count], found[found[:, 0] < event_count]
    hits = Hits(
        case, found[:, 0].astype(np.int64), starts[case] + found[:, 1], *split(found[:, 2:])
    )
    status = out.tally[:, ws.STATUS]
    stopped_by = np.where(status == Status.EVENT.value, out.tally[:, ws.STOPPED_BY], -1)
    times = starts + out.elapsed
    start_states = cases.states[:, :size]
    return BatchResult(
        status, times, out.elapsed, *split(out.states), stopped_by, hits, starts, start_states, out
    )
