"""The arrays that pass between Python and the compiled integrator, and the meaning of their rows.

A case is one trajectory of a batch, and a lane is the SIMD element in which it is propagated. An
augmented state is a state followed by the requested columns of its state transition matrix (STM).
"""

from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.compiler.lanes import WIDTH, aligned_rows

STAGES = 16  # DOP853 has twelve stages in a step, one at its end, and three more for dense output.
DENSE_TERMS = 7  # The coefficients of a step's interpolant, besides the state at its start.

# Rows of `Workspace.clock`.
TIME = 0  # The time since the case's start.
STEP = 1  # The signed length of the step being attempted.
NEXT_STEP = 2  # The unsigned length that the error control proposes for the next step.
DURATION = 3  # The signed time for which the case is to be propagated.
PHASE = 4  # IDLE, STARTING or RUNNING.
LANE_RESULT = 5  # Passes a value from vector code to the scalar code that treats each lane in turn.
INVERSE_TIME_SCALE = 6  # One over the time scale of the motion, at the start of the last attempt.
ATTEMPTS = 7  # The number of steps attempted, whether accepted or rejected.
_CLOCK_ROWS = 8

# Values of the row PHASE.
IDLE = 0.0  # The lane holds no case.
STARTING = 1.0  # The case is about to take its first step, of length zero.
RUNNING = 2.0

# Rows of `Workspace.event_state`, which repeat for each event.
VALUE = 0  # The event function at the end of the last accepted step.
RATE = 1  # Its time derivative there.
OCCURRENCES = 2  # How often the event has occurred in this case.
CASE_VALUE = 3  # The case's element of `Cases.event_values`.
FIRST_ROOT = 4  # Where the event occurs, as a fraction of the step.
SECOND_ROOT = 5  # Where it occurs again in the same step.
ROWS_PER_EVENT = 6
NO_ROOT = 2.0  # A fraction that lies beyond the step stands for no occurrence.

# Columns of `KernelOutput.counters`: the case's `Status`, the index of the event that stopped it, the
# number of event occurrences, and the number of accepted steps if dense output is kept.
STATUS, STOPPED_BY, HITS, STEPS = range(4)


class Cases(NamedTuple):
    """The integrator's input: the cases to propagate, their events and the accuracy."""

    states: Floats  # (cases, rows): the initial augmented states
    inputs: Floats  # (cases, 1 + parameters): the start time, then the model's parameters
    durations: Floats  # (cases,)
    events: Floats  # (events, event_kernel.COLUMNS)
    event_values: Floats  # (cases, events): one parameter of each event that may differ by case
    tracks: Floats  # (intervals, companion.COLUMNS): the trajectories of other spacecraft
    track_spans: Ints  # (cases, 2): the range of rows in `tracks` that belongs to each case
    dimension: int  # The number of elements in a state.
    columns: int  # The number of STM columns.
    tolerance: float
    instant: float  # An event other than an impact is ignored this close to a case's start.
    max_steps: int


class KernelOutput(NamedTuple):
    """The integrator's output. Occurrences and steps beyond an array's capacity are only counted."""

    states: Floats  # (cases, rows): the final augmented states
    elapsed: Floats  # (cases,)
    start_rates: Floats  # (cases, dimension): the time derivatives of the initial states
    counters: Ints  # (cases, 4)
    hits: Floats  # (cases, capacity, 2 + rows): event index, elapsed time, augmented state
    steps: Floats  # (cases, capacity, 2 + 8 * dimension): elapsed time, length, state, dense terms


class Workspace(NamedTuple):
    """The work arrays of one thread. Those of floats are indexed [row, lane]."""

    case: Ints  # (lanes,): the case in each lane
    track_row: Ints  # (lanes,): the row of `Cases.tracks` that each lane used last
    companion: Floats  # The other spacecraft's position and velocity.
    clock: Floats  # The time, the step size and the progress of each lane.
    state: Floats  # The augmented state at the start of the step.
    end_state: Floats  # The augmented state at the end of the step.
    stage_state: Floats  # The augmented state at the Runge-Kutta stage being evaluated.
    rates: Floats  # The time derivatives at all stages, with [stage, row] flattened.
    dense: Floats  # The step's interpolant, with [term, row] flattened.
    event_state: Floats  # Each event function's value, rate, count of occurrences and zeros.
    scratch: Floats  # The model's own rows; see `dynamics.model`.


def new_workspace(cases: Cases, scratch_rows: int) -> Workspace:
    """Zeroed work arrays, cut from one aligned block of memory."""
    rows = -(-cases.states.shape[1] // 6) * 6  # Stages are summed six rows at a time, so round up.
    sizes = {
        "companion": 6,
        "clock": _CLOCK_ROWS,
        "state": rows,
        "end_state": rows,
        "stage_state": rows,
        "rates": STAGES * rows,
        "dense": DENSE_TERMS * rows,
        "event_state": ROWS_PER_EVENT * len(cases.events),
        "scratch": scratch_rows,
    }
    block = aligned_rows(sum(sizes.values()))
    arrays, first = {}, 0
    for name, size in sizes.items():
        arrays[name] = block[first : first + size]
        first += size
    return Workspace(
        case=np.zeros(WIDTH, dtype=np.int64), track_row=np.zeros(WIDTH, dtype=np.int64), **arrays
    )
