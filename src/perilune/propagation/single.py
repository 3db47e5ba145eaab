"""Propagate one spacecraft in the ephemeris model, with burns."""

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

_FASTEST_KM_S = 30.0


def propagate(
    state: State,
    days: float,
    model: EphemerisModel | None = None,
    *,
    burns: Sequence[Burn] = (),
    events: Sequence[Event] = (),
    tolerance: float = TOLERANCE,
) -> Trajectory:
    """Fly from a state, backwards if `days` is negative, until then, an event or an impact.

    Going backwards undoes the `burns`. Of a burn that is under way at either end, only the part in
    between counts. An impulse at the state's epoch is made first, or undone first. At the epoch of an
    impulse the trajectory gives the state after it, in both directions.

    Events count their occurrences afresh after each burn.
    """
    fly = partial(propagate_batch, events=events, dense=True, tolerance=tolerance)
    return propagate_with(fly, state, days, model or EphemerisModel(), burns)


def propagate_with(
    fly: Callable[..., BatchResult],
    state: State,
    days: float,
    model: EphemerisModel,
    burns: Sequence[Burn],
) -> Trajectory:
    """`propagate`, where `fly` is `propagate_batch` with dense output and the caller's events."""
    if not isinstance(model, EphemerisModel) or model.dimension != 6:
        raise InputError("propagate needs an EphemerisModel; fly other models with propagate_batch")
    if not math.isfinite(days) or abs(days) * DAY_S < model.instant:
        raise InputError(
            f"cannot propagate for {days} days; give a finite span of a millisecond or more"
        )
    now, stop = state.epoch.tdb_s, state.epoch.tdb_s + days * DAY_S
    model.require(now, stop)
    backwards, (first, last) = days < 0.0, sorted((now, stop))
    burns = [_inside(burn, first, last, backwards) for burn in burns]
    impulses = [burn for burn in burns if burn.duration_s < model.instant]
    vector = state.to(center="moon", frame="j2000", ephemeris=model.ephemeris).vector
    check_speed(vector, "the state")
    arcs, status, order = list[DenseArc](), Status.COMPLETED, -1 if backwards else 1
    for start, until, thrusting in list(_legs(burns, first, last))[::order]:
        start, until = (start, until)[::order]
        for burn in impulses[::order]:
            if burn.epoch.tdb_s == start and backwards:
                vector = before_impulse(burn, vector, model.ephemeris)
            elif burn.epoch.tdb_s == start:
                vector = after_impulse(burn, vector, model)
        pieces = []
        for flown in (
            thrust_arcs(thrusting, vector, model, fly, backwards)
            if thrusting
            else [fly(model, vector, until - start, start_times=start)]
        ):
            status = _checked(Status(flown.status[0]), vector)
            pieces.append(flown.arc(0).motion())
            vector = flown.states[0, :6]
            if status != Status.COMPLETED:
                break
        arcs += [DenseArc.join(pieces[::order])] if pieces else []
        if status != Status.COMPLETED:
            break
    arcs = arcs[::order]
    if status != Status.COMPLETED:
        first, last = arcs[0].knots[0], arcs[-1].knots[-1]
    made = sorted(parts_of(burns, first, last), key=lambda burn: burn.epoch)
    made += [burn for burn in impulses if backwards and burn.epoch.tdb_s == now]
    return Trajectory(tuple(arcs), model.ephemeris, status, model, tuple(made), state._identity)


def _inside(burn: Burn, first: float, last: float, backwards: bool) -> Burn:
    """The burn, if it acts between two times. One that rounding has moved off an end is put on it."""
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
    """The stretches between the starts and ends of burns, each with the thrust that acts in it."""
    lasting = [b for b in burns if b.duration_s >= EphemerisModel.instant and any(b.dv_m_s)]
    ignitions = np.array([burn.epoch.tdb_s for burn in lasting])
    cutoffs = ignitions + [burn.duration_s for burn in lasting]
    begins = np.array([start, stop, *(burn.epoch.tdb_s for burn in burns)])
    ends = [end for end in cutoffs.tolist() if np.abs(begins - end).min() > 1e-5]
    marks = sorted(mark for mark in {*begins.tolist(), *ends} if start < mark < stop)
    for a, b in pairwise([start, *marks, stop]):
        acting = (lasting[at] for at in np.flatnonzero((ignitions < b) & (cutoffs > a)))
        parts = [part for part in parts_of(acting, a, b) if part.duration_s > 1e-4]
        if len(parts) > 1:
            raise InputError(f"two burns thrust at once from {Epoch(a)}; merge them, or move one")
        yield a, b, parts[0] if parts else None


def check_speed(states: Floats, place: str) -> None:
    """No spacecraft passes the Moon this fast, but one whose velocity is in m/s seems to."""
    if (speed := float(np.min(norm(states[..., 3:])))) > _FASTEST_KM_S:
        raise InputError(f"{place}: a speed of {speed:.4g} km/s is not credible; give km and km/s")


def _checked(status: Status, start: Floats) -> Status:
    if status == Status.STARTED_INSIDE:
        near = "Moon" if norm(start[:3]) < 1e5 else "Earth"
        raise InputError(f"the state is inside the {near}; check its centre, and that it is in km")
    if status > Status.STARTED_INSIDE:
        raise ComputationError(f"the trajectory {status.message}")
    return status
