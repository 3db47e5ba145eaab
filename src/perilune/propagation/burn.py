"""Impulsive and finite burns: their definition, their parts within a time span, and their propagation."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import STEERING
from perilune.environment import frames
from perilune.environment.constants import STANDARD_GRAVITY_M_S2
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.propagation.batch import propagate_batch
from perilune.propagation.result import BatchResult

# A burn this close to another epoch, such as the end of a backward propagation, is taken to be at that
# epoch. The margin covers the rounding of epochs in files.
SAME_EPOCH_S = 1e-4

# A finite burn uses at least this fraction of the mass, because the engine model needs a mass flow. The
# acceleration is then practically constant.
_MIN_PROPELLANT_FRACTION = 1e-7
_MIN_THRUST_TIME_S = 1e-6  # A shorter remainder of a finite burn is only the rounding of an epoch.

# Where the engine cannot follow a burn's axes itself, the burn is cut into arcs of fixed direction.
# The axes may turn this far in one arc. Less is more accurate, with more arcs.
_MAX_TURN_RAD = 2e-3
_MIN_ARC_S = 0.01  # A shorter arc is accepted however far the axes turn, so that the cutting ends.
# A rejected arc is retried at this fraction of the length predicted to pass.
_ARC_SAFETY_FACTOR = 0.8
_MIN_ARC_FACTOR = 0.01  # One retry shortens an arc by no more than this factor.


@dataclass(frozen=True)
class Burn:
    """An impulsive maneuver, or a finite burn at constant thrust.

    Parameters
    ----------
    epoch
        The time of the impulse, or the ignition of a finite burn.
    dv_m_s
        The Δv in m/s, as three components along `axes`. For a finite burn, its direction is that of the
        thrust, and its magnitude is the integral of the thrust acceleration.
    axes
        "j2000", "vnb" (velocity, orbit normal, binormal) or "rtn" (radial, transverse, orbit normal).
        The last two are built from the position and the inertial velocity relative to `center`. They
        are not the rotating-frame VNB axes that the commands' flags use. An impulse uses the axes of
        the state just before it, and a finite burn follows the axes as they turn.
    center
        The body about which the "vnb" and "rtn" axes are defined.
    duration_s
        The length of a finite burn in seconds. 0 makes it an impulse.
    mass_ratio
        The mass after the burn divided by the mass before, above 0 and up to 1. In a finite burn the
        mass falls linearly, so the acceleration grows. With 1, the acceleration is constant.

    Raises
    ------
    InputError
        If the Δv is not three finite numbers, the axes are unknown, or the duration or the mass ratio
        is out of range.
    """

    epoch: Epoch
    dv_m_s: tuple[float, float, float]
    axes: Literal["j2000", "vnb", "rtn"] = "j2000"
    center: Center = "moon"
    duration_s: float = 0.0
    mass_ratio: float = 1.0
    # The identifying numbers of the maneuvers in a file that this burn models, wholly or in part.
    _maneuvers: frozenset[int] = field(default=frozenset(), repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "epoch", Epoch.parse(self.epoch))
        if len(self.dv_m_s) != 3 or not np.isfinite(self.dv_m_s).all():
            raise InputError("a burn needs three finite components in m/s")
        if self.axes not in ("j2000", "vnb", "rtn"):
            raise InputError(f"a burn's axes are j2000, vnb or rtn, not {self.axes!r}")
        if not (0.0 <= self.duration_s < math.inf and 0.0 < self.mass_ratio <= 1.0):
            raise InputError(
                "a burn's duration must be 0 s or more, and its mass ratio (final over initial "
                "mass) must be above 0 and at most 1"
            )


def maneuver_count(burns: Iterable[Burn]) -> int:
    """The number of maneuvers that the burns stand for.

    Burns that model the same maneuver of a file count once. A burn that is from no file counts as one.
    """
    owners = [burn._maneuvers for burn in burns]
    return owners.count(frozenset()) + len(frozenset[int]().union(*owners))


def part_of(burn: Burn, start: float, stop: float) -> Burn | None:
    """The part of a burn from `start` until just before `stop`, in TDB seconds, or None if it has none.

    A finite burn's Δv is divided by the rocket equation, with the mass falling linearly.
    """
    ignition, seconds = burn.epoch.tdb_s, burn.duration_s
    first, last = max(start - ignition, 0.0), min(stop - ignition, seconds)
    if start <= ignition < stop and last == seconds:
        return burn
    if last - first < _MIN_THRUST_TIME_S:
        return None
    propellant_fraction = max(1.0 - burn.mass_ratio, _MIN_PROPELLANT_FRACTION)
    log_mass_before = math.log1p(-propellant_fraction * first / seconds)
    log_mass_after = math.log1p(-propellant_fraction * last / seconds)
    log_ratio = log_mass_after - log_mass_before
    x, y, z = (part * log_ratio / math.log1p(-propellant_fraction) for part in burn.dv_m_s)
    return replace(
        burn,
        epoch=Epoch(max(start, ignition)),
        dv_m_s=(x, y, z),
        duration_s=last - first,
        mass_ratio=1.0 if burn.mass_ratio == 1.0 else math.exp(log_ratio),
    )


def parts_of(burns: Iterable[Burn], start: float, stop: float) -> list[Burn]:
    """The parts of the burns that lie from `start` until just before `stop`, in TDB seconds."""
    return [part for burn in burns if (part := part_of(burn, start, stop))]


def mass_ratio_between(burns: Iterable[Burn], start: float, stop: float) -> float:
    """The mass at `stop` over that at `start`, in either order. Each is before any impulse at its time."""
    ratio = math.prod(part.mass_ratio for part in parts_of(burns, *sorted((start, stop))))
    return ratio if start <= stop else 1.0 / ratio


def burn_in_j2000(
    burn: Burn, vector: Floats, model: EphemerisModel, tdb_s: float | None = None
) -> Floats:
    """The burn's Δv in J2000, in m/s, for a spacecraft with the Moon-centred J2000 state `vector`.

    That state is at the burn's epoch, unless `tdb_s` is given.
    """
    if burn.axes == "j2000":
        return np.array(burn.dv_m_s)
    time = burn.epoch.tdb_s if tdb_s is None else tdb_s
    return along_axes(burn, vector[:6] - frames.center_state(burn.center, time, model.ephemeris))


def along_axes(burn: Burn, states: Floats) -> Floats:
    """The Δv (..., 3) in J2000 of an inertial VNB or RTN burn, at J2000 states (..., 6) about its centre."""
    axes = frames.vnb_axes if burn.axes == "vnb" else frames.rtn_axes
    return np.array(burn.dv_m_s) @ axes(states)


def thrust_arcs(
    burn: Burn,
    vector: Floats,
    model: EphemerisModel,
    propagator: Callable[..., BatchResult],
    backwards: bool = False,
) -> Iterator[BatchResult]:
    """Propagate a finite burn, and yield the result of each of its arcs in turn.

    `propagator(model, state, seconds, start_times=...)` propagates one arc. `vector` is the
    Moon-centred J2000 state at ignition, or with `backwards` at cutoff. The engine is scaled to an
    initial mass of 1 kg.

    The engine itself can hold a J2000 direction, or follow the inertial VNB axes about the Moon, and
    such a burn is one arc. A burn in other axes is cut into short arcs, each of which holds the J2000
    direction at its midpoint.
    """
    propellant_fraction = max(1.0 - burn.mass_ratio, _MIN_PROPELLANT_FRACTION)
    exhaust_m_s = -math.hypot(*burn.dv_m_s) / math.log1p(-propellant_fraction)
    engine_follows_axes = (burn.axes, burn.center) == ("vnb", "moon")
    engine = PoweredModel.of(
        model,
        thrust_n=exhaust_m_s * propellant_fraction / burn.duration_s,
        isp_s=exhaust_m_s / STANDARD_GRAVITY_M_S2,
        steering="vnc" if engine_follows_axes else "inertial",
    )
    state = powered_states(vector, 1.0, burn.dv_m_s)
    now = burn.epoch.tdb_s
    step = remaining_s = burn.duration_s
    sign = -1.0 if backwards else 1.0
    if backwards:
        state = powered_states(vector, 1.0 - propellant_fraction, burn.dv_m_s)
        now += remaining_s
    while remaining_s > _MIN_THRUST_TIME_S:
        step = min(2.0 * step, remaining_s)
        if burn.axes != "j2000" and not engine_follows_axes:
            state[STEERING:] = first = unit(burn_in_j2000(burn, state, model, now))
            while True:
                ahead = propagate_batch(
                    engine, state, sign * step / 2.0, start_times=now, workers=1
                )
                middle = unit(burn_in_j2000(burn, ahead.states[0], model, ahead.times[0]))
                turn_rad = 2.0 * float(norm(middle - first))
                if not turn_rad > _MAX_TURN_RAD or step < _MIN_ARC_S:
                    break
                step *= max(_ARC_SAFETY_FACTOR * _MAX_TURN_RAD / turn_rad, _MIN_ARC_FACTOR)
            state[STEERING:] = middle
        result = propagator(engine, state, sign * step, start_times=now)
        yield result
        state = result.states[0].copy()
        now += sign * step
        remaining_s -= step
