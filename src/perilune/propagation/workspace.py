"""The arrays that pass between Python and the integrator, and the meaning of their rows."""

from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.compiler.lanes import WIDTH, aligned_rows

STAGES = 16  # twelve for a step, one at its end, three more for dense output
DENSE_TERMS = 7

# Rows of `Workspace.clock`. Times count from each case's start. VERDICT hands a decision made for
# all lanes at once to the code that deals with them one by one.
TIME, STEP, NEXT_STEP, DURATION, PHASE, VERDICT, PACE, TAKEN = range(8)
IDLE, FRESH, RUNNING = 0.0, 1.0, 2.0

# Rows of `Workspace.watch`, for each event. Roots are fractions of the step.
VALUE, SLOPE, SEEN, OWN_VALUE, FIRST_ROOT, SECOND_ROOT = range(6)
WATCH_ROWS = 6
NO_ROOT = 2.0

# Columns of `Outcome.tally`.
STATUS, STOPPED_BY, HITS, STEPS = range(4)


class Cases(NamedTuple):
    """What to propagate."""

    states: Floats  # (cases, rows): the state, then its sensitivity columns
    inputs: Floats  # (cases, 1 + parameters): the start time, then the model's parameters
    durations: Floats  # (cases,)
    events: Floats  # (events, event_kernel.COLUMNS)
    event_values: Floats  # (cases, events): a number of each event's that differs by case
    tracks: Floats  # (rows, companion.COLUMNS)
    track_spans: Ints  # (cases, 2)
    dimension: int
    columns: int
    tolerance: float
    instant: float
    max_steps: int


class Outcome(NamedTuple):
    """What came of it. Hits and steps past the room given are counted but not stored."""

    states: Floats  # (cases, rows)
    elapsed: Floats  # (cases,)
    start_rates: Floats  # (cases, dimension)
    tally: Ints  # (cases, 4)
    hits: Floats  # (cases, room, 2 + rows): event, time, state and columns
    steps: Floats  # (cases, room, 2 + 8 * dimension): time, length, state, dense terms


class Workspace(NamedTuple):
    """One thread's lanes. Float arrays are [row, lane]."""

    case: Ints  # (lanes,)
    track_row: Ints  # (lanes,)
    companion: Floats
    clock: Floats
    state: Floats
    end_state: Floats
    stage_state: Floats
    rates: Floats  # [stage, row] flattened
    dense: Floats  # [term, row] flattened
    watch: Floats
    scratch: Floats


def new_workspace(cases: Cases, scratch_rows: int) -> Workspace:
    rows = -(-cases.states.shape[1] // 6) * 6  # stages are summed six rows at a time
    watch_rows = WATCH_ROWS * len(cases.events)
    sizes = [
        6,
        TAKEN + 1,
        rows,
        rows,
        rows,
        STAGES * rows,
        DENSE_TERMS * rows,
        watch_rows,
        scratch_rows,
    ]
    block, ends = aligned_rows(sum(sizes)), np.cumsum(sizes).tolist()
    arrays = [block[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    return Workspace(np.zeros(WIDTH, dtype=np.int64), np.zeros(WIDTH, dtype=np.int64), *arrays)
