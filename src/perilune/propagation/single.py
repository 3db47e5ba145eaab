"""Propagates one spacecraft in the ephemeris model, with impulsive and finite burns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import ComputationError, InputError
from perilune.propagation.batch import TOLERANCE, propagate_batch
from perilune.propagation.burn import SAME_EPOCH_S, Burn, part_of, parts_of, thrust_arcs
from perilune.propagation.dense import DenseArc
from perilune.propagation.events import Event
from perilune.propagation.impulse import after_impulse, before_impulse
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

# No spacecraft passes the Moon this fast, but one whose velocity was given in m/s seems to.
_MAX_CREDIBLE_SPEED_KM_S = 30.0
# A cutoff this close to an ignition or to an end of the propagation is merged with it, so that the
# rounding of epochs makes no leg of almost zero length.
_SAME_BOUNDARY_S = 1e-5
# A burn that thrusts for less than this within a leg only overlaps it by rounding, and is ignored there.
_MIN_THRUST_IN_LEG_S = 1e-4
# A state inside a body is inside the Moon if it is this close to the Moon, and otherwise inside the Earth.
_NEAR_MOON_KM = 1e5


def propagate(
    state: State,
    days: float,
    model: EphemerisModel | None = None,
    *,
    burns: Sequence[Burn] = (),
    events: Sequence[Event] = (),
    tolerance: float = TOLERANCE,
) -> Trajectory:
    """Propagate one state in the ephemeris model, with optional burns.

    The propagation ends after `days`, at an event that stops it, or on the spherical surface of the
    Moon or the Earth.

    Parameters
    ----------
    state
        The initial state, about any centre and in any frame.
    days
        The time to propagate. A negative time propagates backwards.
    model
        The forces. By default they are those of `EphemerisModel()`.
    burns
        The maneuvers, which a backward propagation undoes. Their "vnb" axes follow the inertial
        velocity. An impulse at the state's epoch is applied first, or undone first. If a finite burn is
        under way at either end, only its part within the propagation is applied.
    events
        Events that may stop the propagation through their `stop_at`. The count of occurrences restarts
        at each burn.
    tolerance
        The relative error allowed in a step, as in `propagate_batch`.

    Returns
    -------
    Trajectory
        The trajectory, whose `status` says why it ended. At the epoch of an impulse it gives the state
        after the impulse, whichever way it was propagated.

    Raises
    ------
    InputError
        If the state is inside a body or faster than 30 km/s, the span is under a millisecond or outside
        the ephemeris, or the model is not an unpowered `EphemerisModel`. Also if a burn lies outside
        the span, overlaps another finite burn, or cannot be undone.
    ComputationError
        If the integration fails.
    """
    propagator = partial(propagate_batch, events=events, dense=True, tolerance=tolerance)
    return propagate_with(propagator, state, days, model or EphemerisModel(), burns)


def propagate_with(
    propagator: Callable[..., BatchResult],
    state: State,
    days: float,
    model: EphemerisModel,
    burns: Sequence[Burn],
) -> Trajectory:
    """`propagate`, with the caller's own function for propagating each arc.

    `propagator` is `propagate_batch` with `dense=True` and any events and options already bound.
    """
    if not isinstance(model, EphemerisModel) or model.dimension != 6:
        raise InputError("propagate needs an EphemerisModel; for other models, use propagate_batch")
    if not math.isfinite(days) or abs(days) * DAY_S < model.instant:
        raise InputError(
            f"cannot propagate for {days} days; give a finite span of a millisecond or more"
        )
    now, stop = state.epoch.tdb_s, state.epoch.tdb_s + days * DAY_S
    model.require(now, stop)
    backwards = days < 0.0
    first, last = sorted((now, stop))
    burns = [_checked_burn(burn, first, last, backwards) for burn in burns]
    impulses = [burn for burn in burns if burn.duration_s < model.instant]
    vector = state.to(center="moon", frame="j2000", ephemeris=model.ephemeris).vector
    check_speed(vector, "the state")
    arcs: list[DenseArc] = []
    status = Status.COMPLETED
    order = -1 if backwards else 1
    for start, until, finite_burn in list(_legs(burns, first, last))[::order]:
        start, until = (start, until)[::order]
        for burn in impulses[::order]:
            if burn.epoch.tdb_s == start and backwards:
                vector = before_impulse(burn, vector, model.ephemeris)
            elif burn.epoch.tdb_s == start:
                vector = after_impulse(burn, vector, model)
        pieces = []
        for result in (
            thrust_arcs(finite_burn, vector, model, propagator, backwards)
            if finite_burn
            else [propagator(model, vector, until - start, start_times=start)]
        ):
            status = _checked_status(Status(result.status[0]), vector)
            pieces.append(result.arc(0).motion())
            vector = result.states[0, :6]
            if status != Status.COMPLETED:
                break
        arcs += [DenseArc.join(pieces[::order])] if pieces else []
        if status != Status.COMPLETED:
            break
    arcs = arcs[::order]
    if status != Status.COMPLETED:
        first, last = arcs[0].knots[0], arcs[-1].knots[-1]
    applied = sorted(parts_of(burns, first, last), key=lambda burn: burn.epoch)
    applied += [burn for burn in impulses if backwards and burn.epoch.tdb_s == now]
    return Trajectory(
        segments=tuple(arcs),
        ephemeris=model.ephemeris,
        status=status,
        _model=model,
        _burns=tuple(applied),
        _identity=state._identity,
    )


def _checked_burn(burn: Burn, first: float, last: float, backwards: bool) -> Burn:
    """The burn, or an `InputError` if it does not act between two times.

    In a backward propagation, a burn that is within rounding of an end is moved exactly onto that end.
    """
    ignition = burn.epoch.tdb_s
    if backwards and abs(ignition - first) < SAME_EPOCH_S:
        return replace(burn, epoch=Epoch(first))
    if backwards and abs(ignition - last) < SAME_EPOCH_S and not burn.duration_s:
        return replace(burn, epoch=Epoch(last))
    if not (first <= ignition < last or part_of(burn, first, last)):
        raise InputError(
            f"the burn at {burn.epoch} is outside the propagation, which runs from {Epoch(first)} "
            f"to {Epoch(last)}; leave it out, or propagate further"
        )
    return burn


def _legs(
    burns: Sequence[Burn], start: float, stop: float
) -> Iterator[tuple[float, float, Burn | None]]:
    """Split a span at every impulse, ignition and cutoff. Yield each leg's ends and any finite burn."""
    finite_burns = [b for b in burns if b.duration_s >= EphemerisModel.instant and any(b.dv_m_s)]
    ignitions = np.array([burn.epoch.tdb_s for burn in finite_burns])
    cutoffs = ignitions + [burn.duration_s for burn in finite_burns]
    begins = np.array([start, stop, *(burn.epoch.tdb_s for burn in burns)])
    ends = [end for end in cutoffs.tolist() if np.abs(begins - end).min() > _SAME_BOUNDARY_S]
    boundaries = sorted(mark for mark in {*begins.tolist(), *ends} if start < mark < stop)
    for a, b in pairwise([start, *boundaries, stop]):
        acting = (finite_burns[at] for at in np.flatnonzero((ignitions < b) & (cutoffs > a)))
        parts = [part for part in parts_of(acting, a, b) if part.duration_s > _MIN_THRUST_IN_LEG_S]
        if len(parts) > 1:
            raise InputError(f"two burns thrust at once from {Epoch(a)}; merge them, or move one")
        yield a, b, parts[0] if parts else None


def check_speed(states: Floats, source: str) -> None:
    """Refuse states (..., 6) that all move too fast to be in km/s. `source` names them in the error."""
    if (speed := float(np.min(norm(states[..., 3:])))) > _MAX_CREDIBLE_SPEED_KM_S:
        raise InputError(f"{source}: a speed of {speed:.4g} km/s is not credible; give km and km/s")


def _checked_status(status: Status, start: Floats) -> Status:
    """The status, unless it is a failure, for which the matching error is raised."""
    if status == Status.STARTED_INSIDE:
        near = "Moon" if norm(start[:3]) < _NEAR_MOON_KM else "Earth"
        raise InputError(f"the state is inside the {near}; check its centre, and that it is in km")
    if status > Status.STARTED_INSIDE:
        raise ComputationError(f"the trajectory {status.message}")
    return status
