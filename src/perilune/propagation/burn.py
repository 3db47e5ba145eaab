"""A maneuver, and the flight of one that lasts."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.environment import frames
from perilune.environment.constants import STANDARD_GRAVITY_M_S2
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.propagation.batch import propagate_batch
from perilune.propagation.result import BatchResult

SAME_EPOCH_S = 1e-4  # a burn this near to an end of a backward propagation is at that end

_LEAST_SPENT = 1e-7  # of the mass: the engine's model needs some flow
_TURN = 2e-3  # radians, by which turning axes may move while the thrust is held


@dataclass(frozen=True)
class Burn:
    """An impulse at `epoch`, or constant thrust from then on for `duration_s`.

    Its "vnb" or "rtn" axes are those of the motion about `center`, and turn with it while it thrusts.
    `mass_ratio` is the mass after it over the mass before.
    """

    epoch: Epoch
    dv_m_s: tuple[float, float, float]
    axes: Literal["j2000", "vnb", "rtn"] = "j2000"
    center: Center = "moon"
    duration_s: float = 0.0
    mass_ratio: float = 1.0
    # The maneuvers of a file that it is a part of, each known by a number.
    _maneuvers: frozenset[int] = field(default=frozenset(), repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "epoch", Epoch.parse(self.epoch))
        if len(self.dv_m_s) != 3 or not np.isfinite(self.dv_m_s).all():
            raise InputError("a burn needs three finite components in m/s")
        if self.axes not in ("j2000", "vnb", "rtn"):
            raise InputError(f"a burn's axes are j2000, vnb or rtn, not {self.axes!r}")
        if not (0.0 <= self.duration_s < math.inf and 0.0 < self.mass_ratio <= 1.0):
            raise InputError(
                "a burn lasts zero seconds or more, and its mass ratio is above 0 and up to 1"
            )


def maneuver_count(burns: Iterable[Burn]) -> int:
    """As their file counts them: the parts in which one maneuver is modelled count once."""
    owners = [burn._maneuvers for burn in burns]
    return owners.count(frozenset()) + len(frozenset[int]().union(*owners))


def part_of(burn: Burn, start: float, stop: float) -> Burn | None:
    """What is made of a burn from `start` until just before `stop`."""
    ignition, seconds = burn.epoch.tdb_s, burn.duration_s
    first, last = max(start - ignition, 0.0), min(stop - ignition, seconds)
    if start <= ignition < stop and last == seconds:
        return burn
    if last - first < 1e-6:
        return None
    spent = max(1.0 - burn.mass_ratio, _LEAST_SPENT)
    before, after = (math.log1p(-spent * time / seconds) for time in (first, last))
    x, y, z = (part * (after - before) / math.log1p(-spent) for part in burn.dv_m_s)
    ratio = 1.0 if burn.mass_ratio == 1.0 else math.exp(after - before)
    begins = Epoch(max(start, ignition))
    return replace(burn, epoch=begins, dv_m_s=(x, y, z), duration_s=last - first, mass_ratio=ratio)


def parts_of(burns: Iterable[Burn], start: float, stop: float) -> list[Burn]:
    """What is made of each burn from `start` until just before `stop`."""
    return [part for burn in burns if (part := part_of(burn, start, stop))]


def mass_ratio_between(burns: Iterable[Burn], start: float, stop: float) -> float:
    """The mass at `stop` over that at `start`, in either order, each before any impulse then."""
    ratio = math.prod(part.mass_ratio for part in parts_of(burns, *sorted((start, stop))))
    return ratio if start <= stop else 1.0 / ratio


def burn_in_j2000(
    burn: Burn, vector: Floats, model: EphemerisModel, tdb_s: float | None = None
) -> Floats:
    """Along its axes at a state, which is at its epoch unless a time is given."""
    if burn.axes == "j2000":
        return np.array(burn.dv_m_s)
    time = burn.epoch.tdb_s if tdb_s is None else tdb_s
    return along_axes(burn, vector[:6] - frames.center_state(burn.center, time, model.ephemeris))


def along_axes(burn: Burn, motion: Floats) -> Floats:
    """A burn in turning axes as J2000 vectors (..., 3), at states (..., 6) about its centre."""
    axes = frames.vnb_axes if burn.axes == "vnb" else frames.rtn_axes
    return np.array(burn.dv_m_s) @ axes(motion)


def thrust_arcs(
    burn: Burn,
    vector: Floats,
    model: EphemerisModel,
    fly: Callable[..., BatchResult],
    backwards: bool = False,
) -> Iterator[BatchResult]:
    """The flights, by `fly(model, state, seconds, start_times=)`, that make up a burn that lasts.

    They start from the state at its ignition, or with `backwards` from the state at its cutoff.
    The engine steers inertially or along the motion about the Moon. Other axes are followed in steps.
    """
    spent, size = max(1.0 - burn.mass_ratio, _LEAST_SPENT), math.hypot(*burn.dv_m_s)
    exhaust_m_s, follows = -size / math.log1p(-spent), (burn.axes, burn.center) == ("vnb", "moon")
    thrust_n, isp_s = exhaust_m_s * spent / burn.duration_s, exhaust_m_s / STANDARD_GRAVITY_M_S2
    engine = PoweredModel.of(model, thrust_n, isp_s, "vnc" if follows else "inertial")
    state, now, left = powered_states(vector, 1.0, burn.dv_m_s), burn.epoch.tdb_s, burn.duration_s
    step, sign = left, -1.0 if backwards else 1.0
    if backwards:
        state, now = powered_states(vector, 1.0 - spent, burn.dv_m_s), now + left
    while left > 1e-6:
        step = min(2.0 * step, left)
        if burn.axes != "j2000" and not follows:
            state[7:] = first = unit(burn_in_j2000(burn, state, model, now))
            while True:
                ahead = propagate_batch(
                    engine, state, sign * step / 2.0, start_times=now, workers=1
                )
                middle = unit(burn_in_j2000(burn, ahead.states[0], model, ahead.times[0]))
                if not (turn := 2.0 * float(norm(middle - first))) > _TURN or step < 0.01:
                    break
                step *= max(0.8 * _TURN / turn, 0.01)
            state[7:] = middle
        yield (flown := fly(engine, state, sign * step, start_times=now))
        state, now, left = flown.states[0].copy(), now + sign * step, left - step
