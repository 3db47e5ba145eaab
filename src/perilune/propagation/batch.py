"""Propagates many trajectories, called cases, at once on SIMD lanes and threads."""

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

# The default relative error per step. It gives under a millimetre over one revolution of the Gateway's
# near-rectilinear halo orbit.
TOLERANCE = 1e-11
_MIN_TOLERANCE = 1e-15  # A tighter one would be lost in rounding error.
_MAX_TOLERANCE = 1e-3  # With a looser one, the steps are too long for the error estimate to hold.
_MAX_STEPS = 10_000_000  # This default only ends a case that would otherwise run almost forever.
_MAX_CASES_PER_CALL = 2048  # Python can react to Ctrl-C only between calls of the kernel.
_PARTS_PER_WORKER = 4  # Several parts for each thread even out cases of unequal cost.

# The kernel cannot allocate, so its output arrays have a fixed capacity per case. If one is too small,
# the batch is propagated again. These first guesses trade memory against that second run.
_STEP_CAPACITY = 128
_MAX_HITS_PER_EVENT = 128
_MIN_HITS_PER_EVENT = 8
_FLOATS_PER_EVENT = 4_000_000  # Between those limits, one event's occurrences get this much memory.


def worker_count(workers: int | None) -> int:
    """The number of workers asked for, or with None the number of cores that this process may use."""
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
    """Propagate many initial states, each of which is called a case.

    The integrator is DOP853, an adaptive Runge-Kutta method of order 8. All quantities are in the
    model's frame and units. In an ephemeris model, those are Moon-centred J2000, km, km/s and TDB
    seconds past J2000. A case's result is the same, bit for bit, whichever cases share its batch and
    however many workers run. A case that fails raises no error: it gets a `Status`, and does not affect
    the others.

    Parameters
    ----------
    model
        An `EphemerisModel`, `PoweredModel`, `CR3BP` or `Bicircular`.
    states
        The initial states (cases, 6), or one state (6,). A `PoweredModel` has 10 elements instead of 6.
    durations
        The time to propagate, as one number or one per case. A negative one propagates backwards.
    start_times
        The initial time, as one number or one per case. An ephemeris model requires it, and in the
        other models it is 0 by default.
    events
        The events to locate, such as `Periapsis`.
    stm
        True for the whole state transition matrix, or the indices of the columns wanted. For example,
        [3, 4, 5] gives the partials with respect to the initial velocity.
    dense
        Whether to keep the dense output, for `BatchResult.arc`.
    impacts
        Whether a case stops at the spherical surface of the Moon or the Earth.
    parameters
        Values that replace the model's, each as one number or one per case. An ephemeris model has
        "cr_area_mass_m2_kg", and a `PoweredModel` also has "thrust_n".
    tolerance
        The error allowed in a step, from 1e-15 to 1e-3. It is relative to the speed, and to the
        distance from the nearer of the Earth and the Moon.
    max_steps
        The most steps that a case may attempt.
    workers
        The number of threads. By default there is one for each available core.

    Returns
    -------
    BatchResult
        Each case's status, final time, final state and state transition matrix, and the events met.

    Raises
    ------
    InputError
        If an array has the wrong shape, an option is out of range, or an event or a parameter does not
        suit the model.
    """
    if not _MIN_TOLERANCE <= tolerance <= _MAX_TOLERANCE:
        raise InputError(f"the tolerance must lie between 1e-15 and 1e-3, not {tolerance}")
    rows, columns = _initial_rows(model, states, stm)
    inputs = _inputs(model, len(rows), start_times, parameters or {})
    requested_durations = _per_case("durations", durations, len(rows))
    status, allowed_durations = _check_starts(model, rows, inputs, requested_durations)
    table = event_table(model, events, impacts)
    event_values, tracks, track_spans = case_arrays(events, len(table), len(rows))
    cases = ws.Cases(
        states=rows,
        inputs=inputs,
        durations=allowed_durations,
        events=table,
        event_values=event_values,
        tracks=tracks,
        track_spans=track_spans,
        dimension=model.dimension,
        columns=columns,
        tolerance=float(tolerance),
        instant=model.instant,
        max_steps=int(max_steps),
    )
    queue = np.flatnonzero(status == Status.COMPLETED.value)

    affordable_hits = max(_FLOATS_PER_EVENT // (rows.size + 1), _MIN_HITS_PER_EVENT)
    hit_capacity = sum(
        min(event.stop_at or affordable_hits, _MAX_HITS_PER_EVENT) for event in events
    )
    step_capacity = min(_STEP_CAPACITY, cases.max_steps) if dense else 0
    out = _run(model, cases, queue, hit_capacity, step_capacity, worker_count(workers))
    most_hits, most_steps = out.counters[:, [ws.HITS, ws.STEPS]].max(axis=0, initial=0)
    # A hit is a recorded occurrence of an event. An impact is a case's last event and is not reported as
    # a hit, so it needs no capacity.
    ending = out.counters[:, ws.STATUS]
    hit_surface = (ending == Status.MOON_IMPACT.value) | (ending == Status.EARTH_IMPACT.value)
    if (
        np.any(out.counters[:, ws.HITS] - hit_surface > hit_capacity)
        or most_steps > out.steps.shape[1]
    ):
        out = _run(model, cases, queue, most_hits, most_steps, worker_count(workers))

    cut_short: Bools = (out.counters[:, ws.STATUS] == Status.COMPLETED.value) & (
        allowed_durations != requested_durations
    )
    ending = np.where(cut_short, Status.OUTSIDE_KERNELS.value, out.counters[:, ws.STATUS])
    status[queue] = ending[queue]
    out.counters[:, ws.STATUS] = status
    return gather(cases, out, len(events))


def state_rates(
    model: Model,
    states: Floats,
    times: ArrayLike = 0.0,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Floats:
    """The time derivatives (cases, dimension) of states, from the model's equations of motion."""
    result = propagate_batch(
        model,
        states,
        0.0,
        start_times=times,
        impacts=False,
        parameters=parameters,
        tolerance=_MIN_TOLERANCE,  # A looser one would let the model leave out small forces.
        workers=1,
    )
    return result._outcome.start_rates


def _initial_rows(model: Model, states: ArrayLike, stm: bool | Sequence[int]) -> tuple[Floats, int]:
    """Each state followed by the requested columns of the identity matrix, and how many those are."""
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
    """The array (cases, 1 + parameters) of each case's start time and model parameters."""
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
        raise InputError(
            f"{name} must be numbers; for an Epoch, give epoch.tdb_s, its TDB seconds past J2000"
        ) from None
    if array.shape not in ((), (1,), (count,)):
        raise InputError(f"{name} must be one number or {count} of them, not shape {array.shape}")
    return np.full(count, array)


def _check_starts(
    model: Model, rows: Floats, inputs: Floats, durations: Floats
) -> tuple[Ints, Floats]:
    """Each case's status, which is COMPLETED if it can start, and its duration cut to the model's span."""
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
    model: Model, cases: ws.Cases, queue: Ints, hit_capacity: int, step_capacity: int, workers: int
) -> ws.KernelOutput:
    """Allocate the output, and propagate the cases whose indices are in `queue`.

    Each case has room for `hit_capacity` occurrences of events, and `step_capacity` steps of dense
    output.
    """
    count, rows = cases.states.shape
    out = ws.KernelOutput(
        states=cases.states.copy(),
        elapsed=np.zeros(count),
        start_rates=np.full((count, cases.dimension), np.nan),
        counters=np.zeros((count, 4), dtype=np.int64),
        hits=np.zeros((count, hit_capacity, 2 + rows)),
        steps=np.zeros((count, step_capacity, 2 + (ws.DENSE_TERMS + 1) * cases.dimension)),
    )
    if not queue.size:
        return out
    starts = cases.inputs[queue, 0]
    ends = np.concatenate([starts, starts + cases.durations[queue]])
    terms, scratch_rows = model.kernel_terms(float(ends.min()), float(ends.max()))

    def integrate_part(part: Ints) -> None:
        integrate(terms, cases, part, ws.new_workspace(cases, scratch_rows), out)

    size = _MAX_CASES_PER_CALL
    if workers > 1:  # Each part is rounded up to fill all of the lanes.
        size = min(-(-queue.size // (_PARTS_PER_WORKER * workers * WIDTH)) * WIDTH, size)
    parts = [queue[first : first + size] for first in range(0, queue.size, size)]
    if workers == 1 or len(parts) == 1:
        for part in parts:
            integrate_part(part)
    else:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(integrate_part, parts))
    return out
