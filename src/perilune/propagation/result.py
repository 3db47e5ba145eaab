"""The result of `propagate_batch`: how each trajectory, or case, ended, and the events that it met."""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.errors import InputError
from perilune.propagation import workspace as ws
from perilune.propagation.dense import DenseArc
from perilune.propagation.status import Status


@dataclass(frozen=True, eq=False)
class Hits:
    """The occurrences of events in a batch, ordered by case and then in the order met.

    Attributes
    ----------
    case
        The index (hits,) of the case in which each occurred.
    event
        The index (hits,) of the event in the list given to `propagate_batch`.
    times
        The model's time (hits,) of each occurrence.
    states
        The states (hits, dimension) at those times.
    stm
        The requested columns (hits, dimension, columns) of the state transition matrix from the case's
        start. The time is held fixed, so they do not include the shift of the event's time.
    """

    case: Ints
    event: Ints
    times: Floats
    states: Floats
    stm: Floats


@dataclass(frozen=True, eq=False)
class BatchResult:
    """The result of `propagate_batch`, with one row for each case, in the model's units.

    A case that failed holds the last time and state that it reached, so check `status` first.

    Attributes
    ----------
    status
        How each case ended (cases,), as values of `Status`.
    times
        The final times (cases,). In an ephemeris model they are TDB seconds past J2000.
    elapsed
        The signed time (cases,) from each case's start to its end, which is more precise than `times`.
    states
        The final states (cases, dimension).
    stm
        The requested columns (cases, dimension, columns) of the state transition matrix from the start
        to the end, with the final time held fixed.
    stopped_by
        The index (cases,) of the event that ended each case, or -1 if its status is not `Status.EVENT`.
    hits
        Every occurrence of the events, as the arrays `case`, `event`, `times`, `states` and `stm`.
        Impacts are reported by `status` instead.
    """

    status: Ints
    times: Floats
    elapsed: Floats
    states: Floats
    stm: Floats
    stopped_by: Ints
    hits: Hits
    _starts: Floats
    _start_states: Floats
    _outcome: ws.KernelOutput

    def message(self, case: int) -> str:
        """Say in words how one case ended.

        Parameters
        ----------
        case
            The index of the case.

        Returns
        -------
        str
            A phrase such as "case 3 hit the Moon".
        """
        return f"case {case} {Status(self.status[case]).message}"

    def arc(self, case: int) -> DenseArc:
        """The dense output of one case.

        Parameters
        ----------
        case
            The index of the case.

        Returns
        -------
        DenseArc
            A function from the model's times (...) within the case's span to states (..., dimension).

        Raises
        ------
        InputError
            If the batch was not propagated with `dense=True`, or the case took no step.
        """
        if not self._outcome.steps.shape[1]:
            raise InputError("no dense output was kept; propagate with dense=True")
        count = self._outcome.counters[case, ws.STEPS]
        if not count:
            raise InputError(f"there is no arc, since no step was taken: {self.message(case)}")
        steps = self._outcome.steps[case, :count].copy()
        return DenseArc.from_steps(self._starts[case], self.elapsed[case], steps)

    def _joined(self) -> DenseArc:
        """One arc from cases that follow each other forwards in time."""
        counts = self._outcome.counters[:, ws.STEPS]
        steps = self._outcome.steps[np.arange(self._outcome.steps.shape[1]) < counts[:, None]]
        origins = np.repeat(self._starts, counts)
        terms = steps[:, 2:].copy().reshape(len(steps), ws.DENSE_TERMS + 1, -1)
        knots = np.append(origins + steps[:, 0], self.times[-1])
        return DenseArc(
            knots=knots,
            origins=origins,
            offsets=steps[:, 0].copy(),
            lengths=steps[:, 1].copy(),
            terms=terms,
        )


def gather(cases: ws.Cases, out: ws.KernelOutput, event_count: int) -> BatchResult:
    """Build the result from the kernel's arrays. Events from `event_count` on are impacts, not hits."""
    starts, size = cases.inputs[:, 0], cases.dimension

    def split(rows: Floats) -> tuple[Floats, Floats]:
        """Split augmented states into states and columns of the state transition matrix."""
        columns = rows[:, size:].reshape(len(rows), cases.columns, size)
        return rows[:, :size], columns.transpose(0, 2, 1)

    case, slot = np.nonzero(np.arange(out.hits.shape[1]) < out.counters[:, ws.HITS, None])
    found = out.hits[case, slot]
    is_requested = found[:, 0] < event_count
    case, found = case[is_requested], found[is_requested]
    hit_states, hit_stm = split(found[:, 2:])
    hits = Hits(
        case=case,
        event=found[:, 0].astype(np.int64),
        times=starts[case] + found[:, 1],
        states=hit_states,
        stm=hit_stm,
    )
    status = out.counters[:, ws.STATUS]
    states, stm = split(out.states)
    return BatchResult(
        status=status,
        times=starts + out.elapsed,
        elapsed=out.elapsed,
        states=states,
        stm=stm,
        stopped_by=np.where(status == Status.EVENT.value, out.counters[:, ws.STOPPED_BY], -1),
        hits=hits,
        _starts=starts,
        _start_states=cases.states[:, :size],
        _outcome=out,
    )
