"""The integration loop, for any model. Each lane has its own time, step and case."""

import math
from typing import Any

from perilune.arrays import Ints
from perilune.compiler.kernels import entry_point, inline
from perilune.compiler.lanes import (
    WIDTH,
    Lanes,
    Mask,
    any_lane,
    load,
    load_vector,
    splat,
    sqrt,
    store,
    where,
)
from perilune.dynamics import model
from perilune.dynamics.algebra import larger, norm, smaller
from perilune.propagation import workspace as ws
from perilune.propagation.bookkeeping import admit, note_events, note_start, note_step, retire
from perilune.propagation.dop853 import END_STAGE, build_interpolant, run_stages, step_error
from perilune.propagation.event_search import search_step
from perilune.propagation.status import Status
from perilune.propagation.workspace import Cases, Outcome, Workspace

_PATIENCE = 0.03  # of the steps that its last case took
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.85, 0.2, 6.0


@entry_point
def integrate(terms: Any, cases: Cases, queue: Ints, work: Workspace, out: Outcome) -> None:
    """Propagate the cases numbered in `queue`. A lane that finishes takes the next.

    It first waits a few steps for the others, since like cases that keep in step need the same forces.
    """
    waiting, idled = 0, 0
    while True:
        phase, taken = load(work.clock, ws.PHASE), load(work.clock, ws.TAKEN)
        idled = idled + 1 if any_lane(phase <= ws.IDLE) else 0
        late = any_lane((phase <= ws.IDLE) & (taken * _PATIENCE < idled))
        if waiting < queue.size and (late or not any_lane(phase > ws.IDLE)):
            idled = 0
            for lane in range(WIDTH):
                if waiting < queue.size and work.clock[ws.PHASE, lane] == ws.IDLE:
                    admit(cases, work, lane, queue[waiting])
                    waiting += 1
        if not any_lane(load(work.clock, ws.PHASE) > ws.IDLE):
            return
        _attempt_step(terms, cases, work, out)


@inline
def _attempt_step(terms: Any, cases: Cases, work: Workspace, out: Outcome) -> None:
    clock = work.clock
    t, duration, phase = load(clock, ws.TIME), load(clock, ws.DURATION), load(clock, ws.PHASE)
    running = phase > ws.FRESH
    fresh = (phase > ws.IDLE) & ~running
    position, velocity = load_vector(work.state, 0), load_vector(work.state, 3)
    size, tolerance = load(clock, ws.NEXT_STEP), where(phase > ws.IDLE, cases.tolerance, math.inf)
    length, speed, limit = model.begin_step(
        terms, work.scratch, t, position, velocity, size, tolerance
    )
    # The step follows the motion's own time scale, which spares rejections on the way down to a body.
    pull = norm(load_vector(work.rates, 3))
    pace = (speed + sqrt(pull * length)) / length
    size = smaller(
        limit, size * where(load(clock, ws.TAKEN) > 1.0, load(clock, ws.PACE) / pace, 1.0)
    )
    store(clock, ws.PACE, pace)
    arrives = size >= abs(duration - t)
    h = where(running, where(arrives, duration - t, where(duration < 0.0, -size, size)), 0.0)
    store(clock, ws.STEP, h)

    run_stages(terms, work, cases.columns, 1, END_STAGE + 1)
    error = step_error(work, length, speed) / cases.tolerance
    accepted = (running & (error <= 1.0)) | fresh
    acceleration = norm(load_vector(work.rates, END_STAGE * work.state.shape[0] + 3))
    time_scale = length / (speed + sqrt(acceleration * length))
    next_size = where(fresh, 0.05 * time_scale, abs(h) * _growth(error))
    store(clock, ws.NEXT_STEP, next_size)

    _record(terms, cases, work, out, accepted, fresh, time_scale)
    _advance(work, accepted, where(arrives, duration, t + h))
    _retire_finished(cases, work, out, next_size > 1e-15 * abs(t) + 1e-9 * cases.instant)


@inline
def _growth(error: Lanes) -> Lanes:
    """The factor on the step for this relative error. NaN shrinks it."""
    ideal = _SAFETY / sqrt(sqrt(sqrt(error)))
    return smaller(larger(ideal, splat(_MOST_SHRINK)), splat(_MOST_GROWTH))


@inline
def _record(
    terms: Any,
    cases: Cases,
    work: Workspace,
    out: Outcome,
    accepted: Mask,
    fresh: Mask,
    time_scale: Lanes,
) -> None:
    """Note starts, dense output and events. A case that an event stops is retired here."""
    has_roots = search_step(terms, cases, work, accepted, time_scale)
    keeps_steps = out.steps.shape[1] > 0
    if keeps_steps and not has_roots:
        build_interpolant(terms, work, cases.columns)
    if has_roots or keeps_steps or any_lane(fresh):
        store(work.clock, ws.VERDICT, where(accepted, 1.0, 0.0))
        for lane in range(WIDTH):
            if work.clock[ws.PHASE, lane] == ws.FRESH:
                note_start(cases, work, out, lane)
            elif work.clock[ws.VERDICT, lane]:
                if keeps_steps:
                    note_step(cases, work, out, lane)
                if has_roots:
                    note_events(cases, work, out, lane)


@inline
def _advance(work: Workspace, accepted: Mask, end_time: Lanes) -> None:
    rows = work.state.shape[0]
    for row in range(rows):
        end_rate = load(work.rates, END_STAGE * rows + row)
        store(work.state, row, where(accepted, load(work.end_state, row), load(work.state, row)))
        store(work.rates, row, where(accepted, end_rate, load(work.rates, row)))
    store(work.clock, ws.TIME, where(accepted, end_time, load(work.clock, ws.TIME)))
    store(work.clock, ws.TAKEN, load(work.clock, ws.TAKEN) + 1.0)


@inline
def _retire_finished(cases: Cases, work: Workspace, out: Outcome, can_step: Mask) -> None:
    clock = work.clock
    done = abs(load(clock, ws.TIME)) >= abs(load(clock, ws.DURATION))
    tired = load(clock, ws.TAKEN) > cases.max_steps
    ending = (load(clock, ws.PHASE) > ws.IDLE) & (done | tired | ~can_step)
    if any_lane(ending):
        failure = where(tired, Status.TOO_MANY_STEPS.value, Status.STEP_TOO_SMALL.value)
        store(clock, ws.VERDICT, where(ending, where(done, Status.COMPLETED.value, failure), -1.0))
        for lane in range(WIDTH):
            if clock[ws.VERDICT, lane] >= 0.0:
                retire(work, out, lane, int(clock[ws.VERDICT, lane]))
