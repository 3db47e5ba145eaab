"""Propagate many cases at once."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Bools, Floats, Ints
from perilune.compiler.lanes import WIDTH
from perilune.dynamics.model import Model
from perilune.errors import InputError
from perilune.propagation import workspace as ws
from perilune.propagation.events import Event, case_arrays, event_table
from perilune.propagation.integrator import integrate
from perilune.propagation.result import BatchResult, gather
from perilune.propagation.status import Status

TOLERANCE = 1e-11
_MAX_STEPS = 10_000_000
_LARGEST_QUEUE = 2048  # cases between chances to react to Ctrl-C


def worker_count(workers: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if workers is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    return workers


def propagate_batch(
    model: Model,
    states: ArrayLike,
    durations: ArrayLike,
    *,
    start_times: ArrayLike | None = None,
    events: Sequence[Event] = (),
    stm: bool | Sequence[int] = False,
    dense: bool = False,
    impacts: bool = True,
    parameters: Mapping[str, ArrayLike] | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = _MAX_STEPS,
    workers: int | None = None,
) -> BatchResult:
    """Propagate `states` (cases, 6) for `durations`, backwards where those are negative.

    Units are the model's. A case's result is the same, bit for bit, whichever cases share its
    batch and however many workers run; a case that fails gets a `Status` and spoils no other.

    start_times: one for all cases or one each; TDB seconds in the ephemeris model.
    stm: True for the whole state transition matrix, or the numbers of the columns wanted.
    dense: keep the interpolant, for `BatchResult.arc`.
    impacts: stop at the surfaces of the Moon and the Earth.
    parameters: values for each case in place of the model's, such as `cr_area_mass_m2_kg`.
    tolerance: error per step, relative to the speed and to the distance from the nearer body.
    """
    if not 1e-15 <= tolerance <= 1e-3:
        raise InputError(f"the tolerance must lie between 1e-15 and 1e-3, not {tolerance}")
    rows, columns = _initial_rows(model, states, stm)
    inputs = _inputs(model, len(rows), start_times, parameters or {})
    wanted = _per_case("durations", durations, len(rows))
    status, allowed = _screen(model, rows, inputs, wanted)
    table = event_table(model, events, impacts)
    limits = float(tolerance), model.instant, int(max_steps)
    cases = ws.Cases(
        rows,
        inputs,
        allowed,
        table,
        *case_arrays(events, len(table), len(rows)),
        model.dimension,
        columns,
        *limits,
    )
    queue = np.flatnonzero(status == Status.COMPLETED.value)

    # Too little room costs a second run, so a small batch gets plenty.
    open_ended = min(max(4_000_000 // (rows.size + 1), 8), 128)
    hit_room = sum(min(event.stop_at or open_ended, 128) for event in events)
    out = _run(
        model, cases, queue, hit_room, min(128, limits[2]) if dense else 0, worker_count(workers)
    )
    most_hits, most_steps = out.tally[:, [ws.HITS, ws.STEPS]].max(axis=0, initial=0)
    # A surface is a case's last hit and is not reported, so it needs no room.
    ending = out.tally[:, ws.STATUS]
    hit_surface = (ending == Status.MOON_IMPACT.value) | (ending == Status.EARTH_IMPACT.value)
    if np.any(out.tally[:, ws.HITS] - hit_surface > hit_room) or most_steps > out.steps.shape[1]:
        out = _run(model, cases, queue, most_hits, most_steps, worker_count(workers))

    cut_short: Bools = (out.tally[:, ws.STATUS] == Status.COMPLETED.value) & (allowed != wanted)
    ending = np.where(cut_short, Status.OUTSIDE_KERNELS.value, out.tally[:, ws.STATUS])
    status[queue] = ending[queue]
    out.tally[:, ws.STATUS] = status
    return gather(cases, out, len(events))


def state_rates(
    model: Model,
    states: Floats,
    times: ArrayLike = 0.0,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Floats:
    """The time derivatives (cases, dimension) of states."""
    result = propagate_batch(
        model,
        states,
        0.0,
        start_times=times,
        impacts=False,
        parameters=parameters,
        tolerance=1e-15,
        workers=1,
    )
    return result._outcome.start_rates


def _initial_rows(model: Model, states: ArrayLike, stm: bool | Sequence[int]) -> tuple[Floats, int]:
    size = model.dimension
    array = np.atleast_2d(np.asarray(states, dtype=float))
    if array.ndim != 2 or array.shape[1] != size:
        raise InputError(f"states must have the shape (cases, {size}), not {array.shape}")
    columns = list(range(size * stm) if isinstance(stm, bool) else stm)
    if not all(column in range(size) for column in columns):
        raise InputError(f"stm must be True, False or column numbers from 0 to {size - 1}")
    rows = np.empty((len(array), size * (1 + len(columns))))
    rows[:, :size], rows[:, size:] = array, np.eye(size)[columns].ravel()
    return rows, len(columns)


def _inputs(
    model: Model, count: int, start_times: ArrayLike | None, given: Mapping[str, ArrayLike]
) -> Floats:
    if unknown := set(given) - set(model.parameters):
        known = ", ".join(model.parameters) or "none"
        raise InputError(f"this model has no parameter {unknown.pop()!r}; it has {known}")
    if start_times is None and np.isfinite(model.time_span()[0]):
        raise InputError("this model depends on the date; give start_times in TDB seconds")
    values = {"start_times": 0.0 if start_times is None else start_times}
    values |= {**model.parameters, **given}
    return np.column_stack([_per_case(name, value, count) for name, value in values.items()])


def _per_case(name: str, value: ArrayLike, count: int) -> Floats:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers; of an Epoch, give its tdb_s") from None
    if array.shape not in ((), (1,), (count,)):
        raise InputError(f"{name} must be one number or {count} of them, not shape {array.shape}")
    return np.full(count, array)


def _screen(model: Model, rows: Floats, inputs: Floats, durations: Floats) -> tuple[Ints, Floats]:
    """The status of cases that cannot start, and durations cut to the model's span."""
    first, last = model.time_span()
    starts = inputs[:, 0]
    status = np.where(
        (starts < first) | (starts > last), Status.OUTSIDE_KERNELS.value, Status.COMPLETED.value
    )
    finite = (
        np.isfinite(rows).all(axis=1) & np.isfinite(inputs).all(axis=1) & np.isfinite(durations)
    )
    status[~finite] = Status.INVALID_INPUT.value
    with np.errstate(invalid="ignore"):
        return status, np.clip(durations, first - starts, last - starts)


def _run(
    model: Model, cases: ws.Cases, queue: Ints, hit_room: int, step_room: int, workers: int
) -> ws.Outcome:
    count, rows = cases.states.shape
    out = ws.Outcome(
        cases.states.copy(),
        np.zeros(count),
        np.full((count, cases.dimension), np.nan),
        np.zeros((count, 4), dtype=np.int64),
        np.zeros((count, hit_room, 2 + rows)),
        np.zeros((count, step_room, 2 + (ws.DENSE_TERMS + 1) * cases.dimension)),
    )
    if not queue.size:
        return out
    starts = cases.inputs[queue, 0]
    ends = np.concatenate([starts, starts + cases.durations[queue]])
    terms, scratch_rows = model.kernel_terms(float(ends.min()), float(ends.max()))

    def work_through(part: Ints) -> None:
        integrate(terms, cases, part, ws.new_workspace(cases, scratch_rows), out)

    # Several parts a worker even out unequal cases; whole sets of lanes keep each part efficient.
    share = _LARGEST_QUEUE if workers == 1 else -(-queue.size // (4 * workers * WIDTH)) * WIDTH
    size = min(share, _LARGEST_QUEUE)
    parts = [queue[first : first + size] for first in range(0, queue.size, size)]
    if workers == 1 or len(parts) == 1:
        for part in parts:
            work_through(part)
    else:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(work_through, parts))
    return out
