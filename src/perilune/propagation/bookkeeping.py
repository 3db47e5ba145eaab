"""Loads cases into the integrator's SIMD lanes, and records their steps, events and final states.

A case is one trajectory of a batch, and a lane is the SIMD element in which it is propagated. `cases`
is the integrator's input, `work` holds its work arrays, indexed [row, lane], and `out` is its output,
indexed by case. A hit is one occurrence of an event.
"""

from perilune.compiler.kernels import subroutine
from perilune.propagation import workspace as ws
from perilune.propagation.companion import find_row
from perilune.propagation.dop853 import END_STAGE, interpolate_lane
from perilune.propagation.event_kernel import STOP_AT, STOP_STATUS
from perilune.propagation.status import Status
from perilune.propagation.workspace import Cases, KernelOutput, Workspace


@subroutine
def start_case(cases: Cases, work: Workspace, lane: int, case: int) -> None:
    """Load a case into a lane. Its first step has length zero, and evaluates the initial derivatives."""
    work.case[lane] = case
    for row in range(cases.states.shape[1]):
        work.state[row, lane] = cases.states[case, row]
        work.rates[row, lane] = 0.0
    for row in range(cases.inputs.shape[1]):
        work.scratch[row, lane] = cases.inputs[case, row]
    for row in range(work.event_state.shape[0]):
        work.event_state[row, lane] = 0.0
    for index in range(cases.events.shape[0]):
        work.event_state[ws.ROWS_PER_EVENT * index + ws.CASE_VALUE, lane] = cases.event_values[
            case, index
        ]
    work.track_row[lane] = find_row(cases, case)
    for row in range(work.clock.shape[0]):
        work.clock[row, lane] = 0.0
    work.clock[ws.DURATION, lane] = cases.durations[case]
    work.clock[ws.PHASE, lane] = ws.STARTING


@subroutine
def finish_case(work: Workspace, out: KernelOutput, lane: int, status: int) -> None:
    """Store the lane's present state and time as its case's result, and free the lane."""
    case = work.case[lane]
    for row in range(out.states.shape[1]):
        out.states[case, row] = work.state[row, lane]
    out.elapsed[case] = work.clock[ws.TIME, lane]
    out.counters[case, ws.STATUS] = status
    work.clock[ws.PHASE, lane] = ws.IDLE


@subroutine
def record_start(cases: Cases, work: Workspace, out: KernelOutput, lane: int) -> None:
    """Store the derivatives from a case's zero-length step, and end the case if it is below a surface."""
    for row in range(cases.dimension):
        rate = work.rates[END_STAGE * work.state.shape[0] + row, lane]
        out.start_rates[work.case[lane], row] = rate
    work.clock[ws.PHASE, lane] = ws.RUNNING
    for index in range(cases.events.shape[0]):
        is_surface = cases.events[index, STOP_STATUS] != Status.EVENT.value
        # The test is negated so that it also catches NaN, which arises at the body's centre.
        if is_surface and not work.event_state[ws.ROWS_PER_EVENT * index + ws.VALUE, lane] > 0.0:
            finish_case(work, out, lane, Status.STARTED_INSIDE.value)


@subroutine
def record_step(cases: Cases, work: Workspace, out: KernelOutput, lane: int) -> None:
    """Append the interpolant of a lane's accepted step to its case's dense output."""
    case, size = work.case[lane], cases.dimension
    slot = out.counters[case, ws.STEPS]
    out.counters[case, ws.STEPS] = slot + 1
    if slot < out.steps.shape[1]:
        out.steps[case, slot, 0] = work.clock[ws.TIME, lane]
        out.steps[case, slot, 1] = work.clock[ws.STEP, lane]
        for row in range(size):
            out.steps[case, slot, 2 + row] = work.state[row, lane]
            for term in range(ws.DENSE_TERMS):
                value = work.dense[term * work.state.shape[0] + row, lane]
                out.steps[case, slot, 2 + (term + 1) * size + row] = value


@subroutine
def record_events(cases: Cases, work: Workspace, out: KernelOutput, lane: int) -> None:
    """Record the events in a lane's step in the order met, and end the case at one that stops it."""
    case = work.case[lane]
    while True:
        fraction, earliest = ws.NO_ROOT, -1
        for row in range(work.event_state.shape[0]):
            if row % ws.ROWS_PER_EVENT >= ws.FIRST_ROOT and work.event_state[row, lane] < fraction:
                fraction, earliest = work.event_state[row, lane], row
        if earliest < 0:
            return
        work.event_state[earliest, lane] = ws.NO_ROOT
        index = earliest // ws.ROWS_PER_EVENT
        t = work.clock[ws.TIME, lane] + fraction * work.clock[ws.STEP, lane]
        slot = out.counters[case, ws.HITS]
        out.counters[case, ws.HITS] = slot + 1
        if slot < out.hits.shape[1]:
            out.hits[case, slot, 0], out.hits[case, slot, 1] = index, t
            for row in range(out.states.shape[1]):
                out.hits[case, slot, 2 + row] = interpolate_lane(work, row, lane, fraction)
        work.event_state[ws.ROWS_PER_EVENT * index + ws.OCCURRENCES, lane] += 1.0
        if (
            work.event_state[ws.ROWS_PER_EVENT * index + ws.OCCURRENCES, lane]
            == cases.events[index, STOP_AT]
        ):
            for row in range(out.states.shape[1]):
                work.state[row, lane] = interpolate_lane(work, row, lane, fraction)
            work.clock[ws.TIME, lane] = t
            out.counters[case, ws.STOPPED_BY] = index
            finish_case(work, out, lane, int(cases.events[index, STOP_STATUS]))
            return
