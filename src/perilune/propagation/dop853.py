"""One step of DOP853, the explicit Runge-Kutta method of order 8 by Dormand and Prince.

A step of length h evaluates the stages kᵢ = f(t + cᵢ h, y + h Σ aᵢⱼ kⱼ), and ends at y + h Σ bⱼ kⱼ.
Embedded formulas of orders 5 and 3 estimate its error. The derivative at the end of one step is the
first stage of the next. Three more stages give the dense output, a polynomial of degree 7 in the
fraction s of the step:

    y(s) = y + s (d₀ + (1 - s) (d₁ + s (d₂ + (1 - s) (d₃ + ...)))).

The coefficients are those of `scipy.integrate.DOP853`. The arrays in `work` are indexed [row, lane],
with one trajectory in each SIMD lane, and `workspace` describes their rows. `terms` holds the dynamical
model's constants, and `columns` is the number of columns of the state transition matrix.
"""

from functools import cache
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import Lanes, Vector, load, load_vector, sqrt, store, unrolled, vector
from perilune.dynamics import model
from perilune.dynamics.algebra import dot
from perilune.propagation.workspace import DENSE_TERMS, STAGES, STEP, TIME, Workspace

END_STAGE = 12  # The stage that is evaluated at the step's result.

_THIRD_ORDER_ERROR_WEIGHT = 0.01  # This is part of DOP853's definition of the error.
_TINY = 1e-300  # This avoids 0 / 0 where both error estimates are zero.

# The tableau has a row of weights for each stage, and then these rows. The dense output takes four.
_NODES, _ERROR_5, _ERROR_3, _DENSE = range(STAGES, STAGES + 4)


@cache
def _tableau() -> Floats:
    """All of the coefficients. They are compiled in as constants, so only compiling imports SciPy."""
    from scipy.integrate import DOP853

    table = np.zeros((_DENSE + 4, STAGES))
    table[:END_STAGE, :END_STAGE] = DOP853.A
    table[END_STAGE, :END_STAGE] = DOP853.B
    table[END_STAGE + 1 : STAGES] = DOP853.A_EXTRA
    table[_NODES] = [*DOP853.C, 1.0, *DOP853.C_EXTRA]
    table[_ERROR_5, : END_STAGE + 1] = DOP853.E5
    table[_ERROR_3, : END_STAGE + 1] = DOP853.E3
    table[_DENSE:] = DOP853.D
    return table


def _weight(row: int, stage: int) -> float:
    return float(_tableau()[row, stage])


@inline
def _weighted_rates(work: Workspace, weights: int, count: int, row: int) -> tuple[Vector, Vector]:
    """The sum Σ wⱼ kⱼ over the first `count` stages, for six rows. w is the tableau's row `weights`."""
    rows = work.state.shape[0]
    first = _weight(weights, 0)
    upper, lower = load_vector(work.rates, row) * first, load_vector(work.rates, row + 3) * first
    for stage in unrolled(1, count):
        if _weight(weights, stage):
            upper += load_vector(work.rates, row + stage * rows) * _weight(weights, stage)
            lower += load_vector(work.rates, row + stage * rows + 3) * _weight(weights, stage)
    return upper, lower


@subroutine
def _rates(terms: Any, work: Workspace, when: Lanes, state: Floats, row: int, columns: int) -> None:
    """Call the equations of motion, which are compiled once here instead of once for each stage."""
    model.derivative(terms, work.scratch, when, state, work.rates, row, columns)


@subroutine
def run_stages(terms: Any, work: Workspace, columns: int, first: int, stop: int) -> None:
    """Evaluate stages `first` to `stop - 1`. The state of `END_STAGE` is the step's result."""
    rows = work.state.shape[0]
    for stage in unrolled(first, stop):
        target = work.end_state if stage == END_STAGE else work.stage_state
        h = load(work.clock, STEP)
        for row in range(0, rows, 6):
            upper, lower = _weighted_rates(work, stage, stage, row)
            store(target, row, load_vector(work.state, row) + upper * h)
            store(target, row + 3, load_vector(work.state, row + 3) + lower * h)
        when = load(work.clock, TIME) + _weight(_NODES, stage) * h
        _rates(terms, work, when, target, stage * rows, columns)


@inline
def step_error(work: Workspace, length: Lanes, speed: Lanes) -> Lanes:
    """The step's estimated error, with position relative to `length` and velocity relative to `speed`.

    The state transition matrix does not enter, so propagating it never changes the trajectory.
    """
    by_length, by_speed = 1.0 / (length * length), 1.0 / (speed * speed)
    position, velocity = _weighted_rates(work, _ERROR_5, END_STAGE, 0)
    fifth = dot(position, position) * by_length + dot(velocity, velocity) * by_speed
    position, velocity = _weighted_rates(work, _ERROR_3, END_STAGE, 0)
    third = dot(position, position) * by_length + dot(velocity, velocity) * by_speed
    return (
        abs(load(work.clock, STEP))
        * fifth
        / sqrt(fifth + _THIRD_ORDER_ERROR_WEIGHT * third + _TINY)
    )


@subroutine
def build_interpolant(terms: Any, work: Workspace, columns: int) -> None:
    """Evaluate the three extra stages, and put the coefficients d₀ to d₆ into `work.dense`."""
    run_stages(terms, work, columns, END_STAGE + 1, STAGES)
    h, rows = load(work.clock, STEP), work.state.shape[0]
    for row in range(rows):
        change = load(work.end_state, row) - load(work.state, row)
        start, end = h * load(work.rates, row), h * load(work.rates, END_STAGE * rows + row)
        store(work.dense, row, change)
        store(work.dense, rows + row, start - change)
        store(work.dense, 2 * rows + row, 2.0 * change - start - end)
    for term in unrolled(3, DENSE_TERMS):
        for row in range(0, rows, 6):
            upper, lower = _weighted_rates(work, _DENSE + term - 3, STAGES, row)
            store(work.dense, term * rows + row, upper * h)
            store(work.dense, term * rows + row + 3, lower * h)


@inline
def interpolate(work: Workspace, row: int, fraction: Lanes) -> Vector:
    """Three rows of the state, from `row` on, at each lane's fraction of the step."""
    rows = work.state.shape[0]
    total = vector(0.0, 0.0, 0.0)
    for done in unrolled(1, DENSE_TERMS + 1):
        total += load_vector(work.dense, (DENSE_TERMS - done) * rows + row)
        total *= fraction if done % 2 else 1.0 - fraction
    return load_vector(work.state, row) + total


@inline
def interpolate_lane(work: Workspace, row: int, lane: int, fraction: float) -> float:
    """One row of one lane's state, at a fraction of the step."""
    rows = work.state.shape[0]
    total = 0.0
    for done in range(1, DENSE_TERMS + 1):
        total += work.dense[(DENSE_TERMS - done) * rows + row, lane]
        total *= fraction if done % 2 else 1.0 - fraction
    value: float = work.state[row, lane] + total
    return value
