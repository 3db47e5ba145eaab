"""Propagate one spacecraft in the ephemeris model, with burns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.environment.state import State
from perilune.errors import ComputationError, InputError
from perilune.propagation.batch import TOLERANCE, propagate_batch
from perilune.propagation.events import Event
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

_FASTEST_KM_S = 30.0


@dataclass(frozen=True)
class Burn:
    """An impulse. Its "vnb" or "rtn" axes are those of the motion about `center` just before it."""

    epoch: Epoch
    dv_m_s: tuple[float, float, float]
    axes: Literal["j2000", "vnb", "rtn"] = "j2000"
    center: Center = "moon"

    def __post_init__(self) -> None:
        object.__setattr__(self, "epoch", Epoch.parse(self.epoch))
        if len(self.dv_m_s) != 3 or not np.isfinite(self.dv_m_s).all():
            raise InputError("a burn needs three finite components in m/s")
        if self.axes not in ("j2000", "vnb", "rtn"):
            raise InputError(f"a burn's axes are j2000, vnb or rtn, not {self.axes!r}")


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

    Events count their occurrences afresh after each burn.
    """
    model = model or EphemerisModel()
    if not isinstance(model, EphemerisModel) or model.dimension != 6:
        raise InputError("propagate needs an EphemerisModel; fly other models with propagate_batch")
    if not math.isfinite(days) or abs(days) * DAY_S < model.instant:
        raise InputError(f"cannot propagate for {days} days; give a finite number other than zero")
    now, stop = state.epoch.tdb_s, state.epoch.tdb_s + days * DAY_S
    model.require(now, stop)
    if any(not now <= burn.epoch.tdb_s < stop for burn in burns):
        raise InputError("every burn must lie between the start and the end of a forward flight")
    vector = state.to(center="moon", frame="j2000", ephemeris=model.ephemeris).vector
    check_speed(vector, "the state")
    arcs, status = [], Status.COMPLETED
    for burn in (*sorted(burns, key=lambda burn: burn.epoch), None):
        until = burn.epoch.tdb_s if burn else stop
        if until != now:
            flown = propagate_batch(
                model,
                vector,
                until - now,
                start_times=now,
                events=events,
                dense=True,
                tolerance=tolerance,
            )
            status = _checked(Status(flown.status[0]), vector)
            arcs.append(flown.arc(0))
            now, vector = until, flown.states[0]
        if burn is None or status != Status.COMPLETED:
            break
        vector = vector + np.append(np.zeros(3), burn_in_j2000(burn, vector, model) / 1e3)
    return Trajectory(tuple(arcs), model.ephemeris, status)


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


def burn_in_j2000(burn: Burn, vector: Floats, model: EphemerisModel) -> Floats:
    if burn.axes == "j2000":
        return np.array(burn.dv_m_s)
    motion = vector - frames.center_state(burn.center, burn.epoch.tdb_s, model.ephemeris)
    axes = frames.vnb_axes if burn.axes == "vnb" else frames.rtn_axes
    return np.array(burn.dv_m_s) @ axes(motion)
