"""Moves single cases into and out of lanes, and records what happens to them."""

from perilune.compiler.kernels import subroutine
from perilune.propagation import workspace as ws
from perilune.propagation.companion import find_row
from perilune.propagation.dop853 import END_STAGE, interpolate_lane
from perilune.propagation.event_kernel import ENDING, STOP_AT
from perilune.propagation.status import Status
from perilune.propagation.workspace import Cases, Outcome, Workspace


@subroutine
def admit(cases: Cases, work: Workspace, lane: int, case: int) -> None:
    """Give a lane a case. Its first step has length zero, and yields the rates at the start."""
    work.case[lane] = case
    for row in range(cases.states.shape[1]):
        work.state[row, lane] = cases.states[case, row]
        work.rates[row, lane] = 0.0
    for row in range(cases.inputs.shape[1]):
        work.scratch[row, lane] = cases.inputs[case, row]
    for row in range(work.watch.shape[0]):
        work.watch[row, lane] = 0.0
    for index in range(cases.events.shape[0]):
        work.watch[ws.WATCH_ROWS * index + ws.OWN_VALUE, lane] = cases.event_values[case, index]
    work.track_row[lane] = find_row(cases, case)
    for row in range(work.clock.shape[0]):
        work.clock[row, lane] = 0.0
    work.clock[ws.DURATION, lane] = cases.durations[case]
    work.clock[ws.PHASE, lane] = ws.FRESH


@subroutine
def retire(work: Workspace, out: Outcome, lane: int, status: int) -> None:
    """End a lane's case where it now stands."""
    case = work.case[lane]
    for row in range(out.states.shape[1]):
        out.states[case, row] = work.state[row, lane]
    out.elapsed[case] = work.clock[ws.TIME, lane]
    out.tally[case, ws.STATUS] = status
    work.clock[ws.PHASE, lane] = ws.IDLE


@subroutine
def note_start(cases: Cases, work: Workspace, out: Outcome, lane: int) -> None:
    """After a lane's zero-length step: keep the rates, and refuse a start below a surface."""
    for row in range(cases.dimension):
        rate = work.rates[END_STAGE * work.state.shape[0] + row, lane]
        out.start_rates[work.case[lane], row] = rate
    work.clock[ws.PHASE, lane] = ws.RUNNING
    for index in range(cases.events.shape[0]):
        is_surface = cases.events[index, ENDING] != Status.EVENT.value
        # At the very centre the value is NaN.
        if is_surface and not work.watch[ws.WATCH_ROWS * index + ws.VALUE, lane] > 0.0:
            retire(work, out, lane, Status.STARTED_INSIDE.value)


@subroutine
def note_step(cases: Cases, work: Workspace, out: Outcome, lane: int) -> None:
    """Keep the interpolant of a lane's accepted step."""
    case, size = work.case[lane], cases.dimension
    slot = out.tally[case, ws.STEPS]
    out.tally[case, ws.STEPS] = slot + 1
    if slot < out.steps.shape[1]:
        out.steps[case, slot, 0] = work.clock[ws.TIME, lane]
        out.steps[case, slot, 1] = work.clock[ws.STEP, lane]
        for row in range(size):
            out.steps[case, slot, 2 + row] = work.state[row, lane]
            for term in range(ws.DENSE_TERMS):
                value = work.dense[term * work.state.shape[0] + row, lane]
                out.steps[case, slot, 2 + (term + 1) * size + row] = value


@subroutine
def note_events(cases: Cases, work: Workspace, out: Outcome, lane: int) -> None:
    """Record a lane's roots in order of time, and end its case at one that stops it."""
    case = work.case[lane]
    while True:
        fraction, earliest = ws.NO_ROOT, -1
        for row in range(work.watch.shape[0]):
            if row % ws.WATCH_ROWS >= ws.FIRST_ROOT and work.watch[row, lane] < fraction:
                fraction, earliest = work.watch[row, lane], row
        if earliest < 0:
            return
        work.watch[earliest, lane] = ws.NO_ROOT
        index = earliest // ws.WATCH_ROWS
        t = work.clock[ws.TIME, lane] + fraction * work.clock[ws.STEP, lane]
        slot = out.tally[case, ws.HITS]
        out.tally[case, ws.HITS] = slot + 1
        if slot < out.hits.shape[1]:
            out.hits[case, slot, 0], out.hits[case, slot, 1] = index, t
            for row in range(out.states.shape[1]):
                out.hits[case, slot, 2 + row] = interpolate_lane(work, row, lane, fraction)
        work.watch[ws.WATCH_ROWS * index + ws.SEEN, lane] += 1.0
        if work.watch[ws.WATCH_ROWS * index + ws.SEEN, lane] == cases.events[index, STOP_AT]:
            for row in range(out.states.shape[1]):
                work.state[row, lane] = interpolate_lane(work, row, lane, fraction)
            work.clock[ws.TIME, lane] = t
            out.tally[case, ws.STOPPED_BY] = index
            retire(work, out, lane, int(cases.events[index, ENDING]))
            return
