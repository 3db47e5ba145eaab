"""Finds the zeros of event functions inside a step, in all lanes at once.

A change of sign brackets one zero. Where the sign holds but the function turns round close to zero,
the turning point is located first, so that two zeros inside one step are both found.
"""

from typing import Any

from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import Lanes, Mask, any_lane, load, load_vector, splat, store, where
from perilune.dynamics import model
from perilune.dynamics.algebra import dot, larger
from perilune.propagation.dop853 import END_STAGE, build_interpolant, interpolate
from perilune.propagation.event_kernel import (
    BODY,
    DIRECTION,
    ENDING,
    KIND,
    SPHERE,
    VALUES,
    event_function,
)
from perilune.propagation.status import Status
from perilune.propagation.workspace import (
    FIRST_ROOT,
    NO_ROOT,
    SECOND_ROOT,
    SLOPE,
    STEP,
    TIME,
    VALUE,
    WATCH_ROWS,
    Cases,
    Workspace,
)

_NUDGE = 1e-6  # of the motion's own time scale, for slopes by finite differences


@subroutine
def _inside_step(
    terms: Any, cases: Cases, work: Workspace, index: int, fraction: Lanes
) -> tuple[Lanes, Lanes]:
    t = load(work.clock, TIME) + fraction * load(work.clock, STEP)
    position, velocity = interpolate(work, 0, fraction), interpolate(work, 3, fraction)
    return event_function(terms, cases, work, index, t, position, velocity)


@subroutine
def _solve(
    terms: Any,
    cases: Cases,
    work: Workspace,
    index: int,
    wanted: Mask,
    bracket: tuple[Lanes, Lanes, Lanes, Lanes],
    turning: bool,
) -> Lanes:
    """A zero of the function, or of its slope if `turning`, by the Illinois method.

    The bracket is two fractions of the step and the values there. A lane that has converged is
    left alone, however long the others take.
    """
    a, b, at_a, at_b = bracket
    precision = 1e-7 if turning else 1e-14
    for _ in range(80):
        secant = b - at_b * (b - a) / (at_b - at_a)
        wanted = wanted & (abs(secant - b) > precision)
        if not any_lane(wanted):
            break
        if turning:
            ahead = _inside_step(terms, cases, work, index, secant + 1e-5)[0]
            value = (ahead - _inside_step(terms, cases, work, index, secant - 1e-5)[0]) / 2e-5
        else:
            value = _inside_step(terms, cases, work, index, secant)[0]
        flipped = wanted & (value * at_b < 0.0)
        a, at_a = where(flipped, b, a), where(flipped, at_b, 0.5 * at_a)
        b, at_b = where(wanted, secant, b), where(wanted, value, at_b)
    return b


@inline
def _runs_the_right_way(cases: Cases, index: int, h: Lanes, before: Lanes) -> Mask:
    return before * h * cases.events[index, DIRECTION] <= 0.0


@subroutine
def _root(
    terms: Any,
    cases: Cases,
    work: Workspace,
    index: int,
    wanted: Mask,
    bracket: tuple[Lanes, Lanes, Lanes, Lanes],
) -> Lanes:
    """The fraction of the step at which the event occurs inside the bracket, or `NO_ROOT`."""
    h = load(work.clock, STEP)
    wanted = wanted & _runs_the_right_way(cases, index, h, bracket[2])
    if not any_lane(wanted):
        return splat(NO_ROOT)
    root = _solve(terms, cases, work, index, wanted, bracket, False)
    allowed = _inside_step(terms, cases, work, index, root)[1] > 0.0
    after_start = abs(load(work.clock, TIME) + root * h) > cases.instant * _is_passable(
        cases, index
    )
    return where(wanted & allowed & after_start, root, NO_ROOT)


@inline
def _is_passable(cases: Cases, index: int) -> float:
    """0 for a surface, which stops a case even in its first instant; otherwise 1."""
    return 1.0 if cases.events[index, ENDING] == Status.EVENT.value else 0.0


@subroutine
def search_step(
    terms: Any, cases: Cases, work: Workspace, accepted: Mask, time_scale: Lanes
) -> bool:
    """Put each event's roots in the accepted steps into `work.watch`.

    Returns whether there may be any, in which case the interpolant has been built.
    """
    h, end_row = load(work.clock, STEP), END_STAGE * work.state.shape[0]
    t, nudge = load(work.clock, TIME) + h, _NUDGE * time_scale
    position, velocity = load_vector(work.end_state, 0), load_vector(work.end_state, 3)
    moved = position + velocity * nudge
    sped = velocity + load_vector(work.rates, end_row + 3) * nudge
    stepped, interpolated = accepted & (abs(h) > 0.0), False
    for index in range(cases.events.shape[0]):
        row = WATCH_ROWS * index
        before, slope_before = load(work.watch, row + VALUE), load(work.watch, row + SLOPE)
        kind, body = cases.events[index, KIND], int(cases.events[index, BODY])
        if kind == SPHERE and body != model.BARYCENTER:  # as for impacts, in nearly every flight
            offset, motion, _ = model.about_body(terms, work.scratch, body, t, position, velocity)
            after = dot(offset, offset) - cases.events[index, VALUES] ** 2
            slope_after = 2.0 * dot(offset, motion)
        else:
            after = event_function(terms, cases, work, index, t, position, velocity)[0]
            ahead = event_function(terms, cases, work, index, t + nudge, moved, sped)[0]
            slope_after = (ahead - after) / nudge
        store(work.watch, row + VALUE, where(accepted, after, before))
        store(work.watch, row + SLOPE, where(accepted, slope_after, slope_before))

        first, last = slope_before * h, slope_after * h
        crosses = stepped & (before * after <= 0.0) & (abs(before) > 0.0)
        turns = stepped & ~crosses & (first * before < 0.0) & (last * before > 0.0)
        turns = turns & (abs(before) < 2.0 * larger(abs(first), abs(last)))
        crosses = crosses & _runs_the_right_way(cases, index, h, before)
        early, late = splat(NO_ROOT), splat(NO_ROOT)
        if any_lane(crosses | turns):
            if not interpolated:
                build_interpolant(terms, work, cases.columns)
                interpolated = True
            zero, one = splat(0.0), splat(1.0)
            middle, at_middle = one, after
            if any_lane(turns):
                turn = _solve(terms, cases, work, index, turns, (zero, one, first, last), True)
                at_turn = _inside_step(terms, cases, work, index, turn)[0]
                turns = turns & (at_turn * before < 0.0)
                middle, at_middle = where(turns, turn, one), where(turns, at_turn, after)
                late = _root(terms, cases, work, index, turns, (middle, one, at_middle, after))
            bracket = (zero, middle, before, at_middle)
            early = _root(terms, cases, work, index, crosses | turns, bracket)
        store(work.watch, row + FIRST_ROOT, early)
        store(work.watch, row + SECOND_ROOT, late)
    return interpolated
