"""Partial derivatives of a perilune's state and time.

They are evaluated either on a given trajectory, or at the `Targets`: the perilune states and times that
station-keeping aims for. The rotating frame is the Moon-centred Earth-Moon rotating frame. States are
in km and km/s, and times are in seconds past J2000 TDB.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from perilune.arrays import Floats, dot, rotate, transpose
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.operations.control import Targets
from perilune.orbits.baseline import NEAR_MOON_KM
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.events import Periapsis

# The Jacobians of this many revolutions are propagated as one batch, and cached together.
_REVOLUTIONS_PER_BLOCK = 16
# The step of a central difference in time. It is tiny beside the month in which the frame turns.
_TIME_STEP_S = 30.0
# These Jacobians only screen out burns that are too small to make, so a loose tolerance serves.
_INTEGRATION_TOLERANCE = 1e-8


def perilune_partials(
    model: EphemerisModel, times: Floats, states: Floats, stm: Floats
) -> tuple[Floats, Floats]:
    """Partials of the rotating-frame state and of the time at perilune, whose time is free to vary.

    A variation δx at a fixed time moves the perilune, where r·v = 0, by
    δt = −(v·δr + r·δv) / (v·v + r·a). The state at perilune then varies by δx + ẋ δt.

    states: (n, 6) at perilune, in J2000. stm: (n, 6, m), their partials at a fixed time with respect
    to m variables. Returns the partials of the state, (n, m, 6), and of the time, (n, m), in s.
    """
    rates = state_rates(model, states, times)
    r, v = states[:, None, :3], states[:, None, 3:]
    columns = stm.transpose(0, 2, 1)
    condition_rate = dot(v, v) + dot(r, rates[:, None, 3:])
    time_partials = -(dot(v, columns[..., :3]) + dot(r, columns[..., 3:])) / condition_rate
    rotation, rotation_rate = frames.axes("earth-moon-rotating", times, model.ephemeris)
    at_fixed_time = frames.transform(rotation[:, None], rotation_rate[:, None], columns)
    # The frame's angular acceleration is left out, since at perilune the Moon's gravity dwarfs it.
    rotating_rates = frames.transform(rotation, rotation_rate, rates)
    rotating_rates[:, :3] += rotate(rotation_rate, states[:, :3])
    rotating_rates[:, 3:] += rotate(rotation_rate, states[:, 3:])
    state_partials = at_fixed_time + rotating_rates[:, None, :] * time_partials[..., None]
    return state_partials, time_partials


def jacobian_along_targets(
    model: EphemerisModel, targets: Targets, first: int, last: int
) -> Floats:
    """The Jacobian (7, 7) of the perilune map from perilune `first` to `last`, about the targets.

    Its seven variables are a perilune's rotating-frame state and its time.
    """
    jacobian = np.eye(7)
    for number in range(first, last):
        block, within_block = divmod(number, _REVOLUTIONS_PER_BLOCK)
        jacobian = _block_jacobians(model, targets, block)[within_block] @ jacobian
    return jacobian


@lru_cache(maxsize=64)
def _block_jacobians(model: EphemerisModel, targets: Targets, block: int) -> Floats:
    """The Jacobians (n, 7, 7) from each target of a block to the next perilune; NaN if none follows."""
    first = block * _REVOLUTIONS_PER_BLOCK
    target_times = targets.tdb_s[first:][: _REVOLUTIONS_PER_BLOCK + 1]
    times, periods_s = target_times[:-1], np.diff(target_times)
    rotating = targets.rotating_states[first:][: len(times)]

    def inertial(states: Floats, at: Floats) -> Floats:
        return frames.to_j2000(states, "earth-moon-rotating", at, model.ephemeris)

    states = inertial(rotating, times)
    # At a fixed time, starting later from the same rotating state is a step back along the motion.
    difference = inertial(rotating, times + _TIME_STEP_S) - inertial(rotating, times - _TIME_STEP_S)
    by_start_time = difference / (2.0 * _TIME_STEP_S)
    by_start_time -= state_rates(model, states, times)
    initial_partials = np.concatenate(
        [inertial(np.eye(6), times[:, None]), by_start_time[:, None]], axis=1
    )
    # The first half has no event, so that the perilune at the start is not taken for the next one.
    options: dict[str, Any] = {"stm": True, "tolerance": _INTEGRATION_TOLERANCE, "workers": 1}
    first_half = propagate_batch(model, states, periods_s / 2.0, start_times=times, **options)
    second_half = propagate_batch(
        model,
        first_half.states,
        periods_s,
        start_times=first_half.times,
        events=[Periapsis(NEAR_MOON_KM, stop_at=1)],
        **options,
    )
    state_partials, time_partials = perilune_partials(
        model,
        second_half.times,
        second_half.states,
        second_half.stm @ first_half.stm @ transpose(initial_partials),
    )
    jacobians = transpose(np.concatenate([state_partials, time_partials[..., None]], axis=2))
    return np.where((second_half.stopped_by == 0)[:, None, None], jacobians, np.nan)
