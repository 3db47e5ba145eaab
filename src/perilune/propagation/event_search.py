"""Locates the zeros of the event functions inside an integration step, in all SIMD lanes at once.

A change of sign over the step brackets one zero, which the Illinois variant of regula falsi refines on
the step's interpolant. If the sign does not change but the function has an extremum near zero, as in a
grazing pass, the extremum is located first. If it lies across zero, it brackets two zeros.

Each lane holds one trajectory, called a case. `index` is an event's row in `cases.events`, and `terms`
holds the dynamical model's constants. An event function also returns a guard, and its zero counts only
where the guard is positive.
"""

from typing import Any

from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import Lanes, Mask, any_lane, load, load_vector, splat, store, where
from perilune.dynamics import model
from perilune.dynamics.algebra import dot, maximum
from perilune.propagation.dop853 import END_STAGE, build_interpolant, interpolate
from perilune.propagation.event_kernel import (
    BODY,
    DIRECTION,
    KIND,
    SPHERE,
    STOP_STATUS,
    VALUES,
    event_function,
)
from perilune.propagation.status import Status
from perilune.propagation.workspace import (
    FIRST_ROOT,
    NO_ROOT,
    RATE,
    ROWS_PER_EVENT,
    SECOND_ROOT,
    STEP,
    TIME,
    VALUE,
    Cases,
    Workspace,
)

# The forward-difference step for an event function's rate, as a fraction of the motion's time scale.
# It balances truncation against rounding error.
_RATE_DIFFERENCE_STEP = 1e-6
# The central-difference step in the search for an extremum, as a fraction of the integration step.
_EXTREMUM_DIFFERENCE_STEP = 1e-5
# A zero is refined to this fraction of the integration step, which is close to rounding error.
_ROOT_TOLERANCE = 1e-14
# An extremum needs only the square root of that, since the function is flat there.
_EXTREMUM_TOLERANCE = 1e-7
_MAX_ITERATIONS = 80  # This only ends a search that fails to converge.
# An extremum is sought only if the function's magnitude at the step's start is below this multiple of
# its linear change over the step. A larger margin costs more searches that find nothing.
_EXTREMUM_MARGIN = 2.0


@subroutine
def _event_in_step(
    terms: Any, cases: Cases, work: Workspace, index: int, fraction: Lanes
) -> tuple[Lanes, Lanes]:
    """The event function and its guard at a fraction of the step, on the step's interpolant."""
    t = load(work.clock, TIME) + fraction * load(work.clock, STEP)
    position, velocity = interpolate(work, 0, fraction), interpolate(work, 3, fraction)
    return event_function(terms, cases, work, index, t, position, velocity)


@subroutine
def _illinois(
    terms: Any,
    cases: Cases,
    work: Workspace,
    index: int,
    active: Mask,
    bracket: tuple[Lanes, Lanes, Lanes, Lanes],
    find_extremum: bool,
) -> Lanes:
    """The fraction of the step at which the event function is zero, or with `find_extremum` its rate.

    `bracket` is two fractions of the step, and then the values at them. Only the `active` lanes are
    solved. A lane that has converged is frozen, so its result does not depend on the other lanes.
    """
    a, b, at_a, at_b = bracket
    precision = _EXTREMUM_TOLERANCE if find_extremum else _ROOT_TOLERANCE
    for _ in range(_MAX_ITERATIONS):
        secant = b - at_b * (b - a) / (at_b - at_a)
        active = active & (abs(secant - b) > precision)
        if not any_lane(active):
            break
        if find_extremum:
            delta = _EXTREMUM_DIFFERENCE_STEP
            ahead = _event_in_step(terms, cases, work, index, secant + delta)[0]
            behind = _event_in_step(terms, cases, work, index, secant - delta)[0]
            value = (ahead - behind) / (2.0 * delta)
        else:
            value = _event_in_step(terms, cases, work, index, secant)[0]
        flipped = active & (value * at_b < 0.0)
        a, at_a = where(flipped, b, a), where(flipped, at_b, 0.5 * at_a)
        b, at_b = where(active, secant, b), where(active, value, at_b)
    return b


@inline
def _has_wanted_direction(cases: Cases, index: int, h: Lanes, before: Lanes) -> Mask:
    """Whether a crossing from the value `before`, in a step `h`, has the direction that the event asks."""
    return before * h * cases.events[index, DIRECTION] <= 0.0


@subroutine
def _root(
    terms: Any,
    cases: Cases,
    work: Workspace,
    index: int,
    active: Mask,
    bracket: tuple[Lanes, Lanes, Lanes, Lanes],
) -> Lanes:
    """The fraction of the step at which the event occurs inside the bracket, or `NO_ROOT`."""
    h = load(work.clock, STEP)
    active = active & _has_wanted_direction(cases, index, h, bracket[2])
    if not any_lane(active):
        return splat(NO_ROOT)
    root = _illinois(terms, cases, work, index, active, bracket, False)
    allowed = _event_in_step(terms, cases, work, index, root)[1] > 0.0
    elapsed = abs(load(work.clock, TIME) + root * h)
    after_start = elapsed > cases.instant * _ignored_at_start(cases, index)
    return where(active & allowed & after_start, root, NO_ROOT)


@inline
def _ignored_at_start(cases: Cases, index: int) -> float:
    """1 if the event is ignored right at a case's start, or 0 for a surface, which never is."""
    return 1.0 if cases.events[index, STOP_STATUS] == Status.EVENT.value else 0.0


@subroutine
def search_step(
    terms: Any, cases: Cases, work: Workspace, accepted: Mask, time_scale: Lanes
) -> bool:
    """Find each event's zeros in the lanes whose step was accepted, and put them in `work.event_state`.

    Returns whether there may be any, in which case the step's interpolant has been built.
    """
    h = load(work.clock, STEP)
    end_row = END_STAGE * work.state.shape[0]
    t = load(work.clock, TIME) + h
    dt = _RATE_DIFFERENCE_STEP * time_scale
    position, velocity = load_vector(work.end_state, 0), load_vector(work.end_state, 3)
    position_ahead = position + velocity * dt
    velocity_ahead = velocity + load_vector(work.rates, end_row + 3) * dt
    stepped = accepted & (abs(h) > 0.0)
    interpolated = False
    for index in range(cases.events.shape[0]):
        row = ROWS_PER_EVENT * index
        before, rate_before = (
            load(work.event_state, row + VALUE),
            load(work.event_state, row + RATE),
        )
        kind, body = cases.events[index, KIND], int(cases.events[index, BODY])
        if kind == SPHERE and body != model.BARYCENTER:
            # Nearly every propagation checks for impacts, so this rate is computed analytically.
            offset, relative_velocity, _ = model.about_body(
                terms, work.scratch, body, t, position, velocity
            )
            after = dot(offset, offset) - cases.events[index, VALUES] ** 2
            rate_after = 2.0 * dot(offset, relative_velocity)
        else:
            after = event_function(terms, cases, work, index, t, position, velocity)[0]
            ahead = event_function(
                terms, cases, work, index, t + dt, position_ahead, velocity_ahead
            )[0]
            rate_after = (ahead - after) / dt
        store(work.event_state, row + VALUE, where(accepted, after, before))
        store(work.event_state, row + RATE, where(accepted, rate_after, rate_before))

        # These are the function's rates per step, at the two ends of the step.
        first, last = rate_before * h, rate_after * h
        crosses = stepped & (before * after <= 0.0) & (abs(before) > 0.0)
        has_extremum = stepped & ~crosses & (first * before < 0.0) & (last * before > 0.0)
        has_extremum = has_extremum & (
            abs(before) < _EXTREMUM_MARGIN * maximum(abs(first), abs(last))
        )
        crosses = crosses & _has_wanted_direction(cases, index, h, before)
        early, late = splat(NO_ROOT), splat(NO_ROOT)
        if any_lane(crosses | has_extremum):
            if not interpolated:
                build_interpolant(terms, work, cases.columns)
                interpolated = True
            zero, one = splat(0.0), splat(1.0)
            middle, at_middle = one, after
            if any_lane(has_extremum):
                extremum = _illinois(
                    terms, cases, work, index, has_extremum, (zero, one, first, last), True
                )
                at_extremum = _event_in_step(terms, cases, work, index, extremum)[0]
                has_extremum = has_extremum & (at_extremum * before < 0.0)
                middle, at_middle = (
                    where(has_extremum, extremum, one),
                    where(has_extremum, at_extremum, after),
                )
                late = _root(
                    terms, cases, work, index, has_extremum, (middle, one, at_middle, after)
                )
            bracket = (zero, middle, before, at_middle)
            early = _root(terms, cases, work, index, crosses | has_extremum, bracket)
        store(work.event_state, row + FIRST_ROOT, early)
        store(work.event_state, row + SECOND_ROOT, late)
    return interpolated
