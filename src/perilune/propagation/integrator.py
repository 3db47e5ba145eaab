"""The adaptive-step integration loop, compiled for any model.

A case is one trajectory of a batch. Eight cases advance together, one in each SIMD lane, and each lane has
its own time and step size, in `work.clock`. `terms` holds the dynamical model's constants.

After a DOP853 step of length h whose error is ε times the tolerance, the next step is

    h × 0.85 ε^(-1/8) × (τ_new / τ_old),

within limits. τ = L / (v + √(a L)) is the time scale of the motion, from the model's length scale L and
speed scale v, and the acceleration a. That last factor shortens the step ahead of a close approach,
where the error control alone would first have to reject one.
"""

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
from perilune.dynamics.algebra import maximum, minimum, norm
from perilune.propagation import workspace as ws
from perilune.propagation.bookkeeping import (
    finish_case,
    record_events,
    record_start,
    record_step,
    start_case,
)
from perilune.propagation.dop853 import END_STAGE, build_interpolant, run_stages, step_error
from perilune.propagation.event_search import search_step
from perilune.propagation.status import Status
from perilune.propagation.workspace import Cases, KernelOutput, Workspace

# A lane whose case has ended waits for the others, for at most this fraction of the steps that its case
# took. Waiting wastes the lane, but similar cases that start together need the same gravity degrees and
# meet their events in the same steps, which is cheaper.
_MAX_IDLE_FRACTION = 0.03
# The step is this fraction of the one predicted just to meet the tolerance, so that few are rejected.
_SAFETY_FACTOR = 0.85
# One error estimate may change the step only this much, since it predicts poorly for very different steps.
_MIN_STEP_FACTOR = 0.2
_MAX_STEP_FACTOR = 6.0
# The first step is this fraction of the motion's time scale. The error control soon corrects it.
_FIRST_STEP_FRACTION = 0.05
# A case fails with STEP_TOO_SMALL if its step falls below the sum of two floors. The first is relative to
# the elapsed time, which a shorter step would barely change. The second, relative to the model's
# time resolution `instant`, applies near the start.
_MIN_STEP_OVER_ELAPSED = 1e-15
_MIN_STEP_OVER_INSTANT = 1e-9


@entry_point
def integrate(terms: Any, cases: Cases, queue: Ints, work: Workspace, out: KernelOutput) -> None:
    """Propagate the cases whose indices are in `queue`. A lane that finishes a case takes the next."""
    next_in_queue, idle_steps = 0, 0
    while True:
        phase, attempts = load(work.clock, ws.PHASE), load(work.clock, ws.ATTEMPTS)
        idle_steps = idle_steps + 1 if any_lane(phase <= ws.IDLE) else 0
        waited_enough = any_lane((phase <= ws.IDLE) & (attempts * _MAX_IDLE_FRACTION < idle_steps))
        if next_in_queue < queue.size and (waited_enough or not any_lane(phase > ws.IDLE)):
            idle_steps = 0
            for lane in range(WIDTH):
                if next_in_queue < queue.size and work.clock[ws.PHASE, lane] == ws.IDLE:
                    start_case(cases, work, lane, queue[next_in_queue])
                    next_in_queue += 1
        if not any_lane(load(work.clock, ws.PHASE) > ws.IDLE):
            return
        _attempt_step(terms, cases, work, out)


@inline
def _attempt_step(terms: Any, cases: Cases, work: Workspace, out: KernelOutput) -> None:
    """Attempt one step in every lane, and advance the lanes in which it is accepted."""
    clock = work.clock
    t, duration, phase = load(clock, ws.TIME), load(clock, ws.DURATION), load(clock, ws.PHASE)
    running = phase > ws.STARTING
    starting = (phase > ws.IDLE) & ~running
    position, velocity = load_vector(work.state, 0), load_vector(work.state, 3)
    size = load(clock, ws.NEXT_STEP)
    tolerance = where(phase > ws.IDLE, cases.tolerance, math.inf)
    length, speed, limit = model.begin_step(
        terms, work.scratch, t, position, velocity, size, tolerance
    )
    # Scale the proposed step by the change in the motion's time scale since the last attempt.
    start_acceleration = norm(load_vector(work.rates, 3))
    inverse_time_scale = (speed + sqrt(start_acceleration * length)) / length
    has_stepped = load(clock, ws.ATTEMPTS) > 1.0
    rescaling = where(has_stepped, load(clock, ws.INVERSE_TIME_SCALE) / inverse_time_scale, 1.0)
    size = minimum(limit, size * rescaling)
    store(clock, ws.INVERSE_TIME_SCALE, inverse_time_scale)
    is_last_step = size >= abs(duration - t)
    h = where(running, where(is_last_step, duration - t, where(duration < 0.0, -size, size)), 0.0)
    store(clock, ws.STEP, h)

    run_stages(terms, work, cases.columns, 1, END_STAGE + 1)
    error = step_error(work, length, speed) / cases.tolerance
    accepted = (running & (error <= 1.0)) | starting
    acceleration = norm(load_vector(work.rates, END_STAGE * work.state.shape[0] + 3))
    time_scale = length / (speed + sqrt(acceleration * length))
    next_size = where(starting, _FIRST_STEP_FRACTION * time_scale, abs(h) * _step_factor(error))
    store(clock, ws.NEXT_STEP, next_size)

    _record(terms, cases, work, out, accepted, starting, time_scale)
    _advance(work, accepted, where(is_last_step, duration, t + h))
    min_step = _MIN_STEP_OVER_ELAPSED * abs(t) + _MIN_STEP_OVER_INSTANT * cases.instant
    _finish_ended_cases(cases, work, out, next_size > min_step)


@inline
def _step_factor(error: Lanes) -> Lanes:
    """The factor on the step size, for an error in units of the tolerance. NaN gives the least factor."""
    ideal = _SAFETY_FACTOR / sqrt(sqrt(sqrt(error)))
    return minimum(maximum(ideal, splat(_MIN_STEP_FACTOR)), splat(_MAX_STEP_FACTOR))


@inline
def _record(
    terms: Any,
    cases: Cases,
    work: Workspace,
    out: KernelOutput,
    accepted: Mask,
    starting: Mask,
    time_scale: Lanes,
) -> None:
    """Record the cases' starts, dense output and events, and end each case that an event stops."""
    has_roots = search_step(terms, cases, work, accepted, time_scale)
    keeps_steps = out.steps.shape[1] > 0
    if keeps_steps and not has_roots:
        build_interpolant(terms, work, cases.columns)
    if has_roots or keeps_steps or any_lane(starting):
        store(work.clock, ws.LANE_RESULT, where(accepted, 1.0, 0.0))
        for lane in range(WIDTH):
            if work.clock[ws.PHASE, lane] == ws.STARTING:
                record_start(cases, work, out, lane)
            elif work.clock[ws.LANE_RESULT, lane]:
                if keeps_steps:
                    record_step(cases, work, out, lane)
                if has_roots:
                    record_events(cases, work, out, lane)


@inline
def _advance(work: Workspace, accepted: Mask, end_time: Lanes) -> None:
    """Move the lanes whose step was accepted to its end."""
    rows = work.state.shape[0]
    for row in range(rows):
        end_rate = load(work.rates, END_STAGE * rows + row)
        store(work.state, row, where(accepted, load(work.end_state, row), load(work.state, row)))
        store(work.rates, row, where(accepted, end_rate, load(work.rates, row)))
    store(work.clock, ws.TIME, where(accepted, end_time, load(work.clock, ws.TIME)))
    store(work.clock, ws.ATTEMPTS, load(work.clock, ws.ATTEMPTS) + 1.0)


@inline
def _finish_ended_cases(cases: Cases, work: Workspace, out: KernelOutput, can_step: Mask) -> None:
    """End the cases that have reached their final time, run out of steps, or cannot take another."""
    clock = work.clock
    done = abs(load(clock, ws.TIME)) >= abs(load(clock, ws.DURATION))
    out_of_steps = load(clock, ws.ATTEMPTS) > cases.max_steps
    ending = (load(clock, ws.PHASE) > ws.IDLE) & (done | out_of_steps | ~can_step)
    if any_lane(ending):
        failure = where(out_of_steps, Status.TOO_MANY_STEPS.value, Status.STEP_TOO_SMALL.value)
        store(
            clock, ws.LANE_RESULT, where(ending, where(done, Status.COMPLETED.value, failure), -1.0)
        )
        for lane in range(WIDTH):
            if clock[ws.LANE_RESULT, lane] >= 0.0:
                finish_case(work, out, lane, int(clock[ws.LANE_RESULT, lane]))
