"""How a later perilune answers to a burn: along a flight, or along the targets."""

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

_BLOCK = 16  # revolutions whose maps are made at once


def perilune_slopes(
    model: EphemerisModel, times: Floats, states: Floats, stm: Floats
) -> tuple[Floats, Floats]:
    """Of the rotating state (n, columns, 6) and of the time (n, columns), with the perilune free to move."""
    rates = state_rates(model, states, times)
    r, v, columns = states[:, None, :3], states[:, None, 3:], stm.transpose(0, 2, 1)
    curvature = dot(v, v) + dot(r, rates[:, None, 3:])
    delay = -(dot(v, columns[..., :3]) + dot(r, columns[..., 3:])) / curvature
    matrix, rate = frames.axes("earth-moon-rotating", times, model.ephemeris)
    at_fixed_time = frames.transform(matrix[:, None], rate[:, None], columns)
    # The frame's angular acceleration is left out: at perilune it is 1e-6 of the total.
    drift = frames.transform(matrix, rate, rates)
    drift[:, :3] += rotate(rate, states[:, :3])
    drift[:, 3:] += rotate(rate, states[:, 3:])
    moved = at_fixed_time + drift[:, None, :] * delay[..., None]
    return moved, delay


def along_targets(model: EphemerisModel, targets: Targets, first: int, last: int) -> Floats:
    """Of perilune `last`'s rotating state and time by those of `first`, (7, 7), near the targets."""
    whole = np.eye(7)
    for number in range(first, last):
        whole = _maps(model, targets, number // _BLOCK)[number % _BLOCK] @ whole
    return whole


@lru_cache(maxsize=64)
def _maps(model: EphemerisModel, targets: Targets, block: int) -> Floats:
    """From each target of a block to the perilune that follows it; NaN where there is none."""
    due = targets.tdb_s[block * _BLOCK :][: _BLOCK + 1]
    times, rotating = due[:-1], targets.rotating_states[block * _BLOCK :][: len(due) - 1]

    def inertial(states: Floats, at: Floats) -> Floats:
        return frames.to_j2000(states, "earth-moon-rotating", at, model.ephemeris)

    states = inertial(rotating, times)
    # A later start at the same rotating state is, at a fixed time, a step back along the motion.
    later = (inertial(rotating, times + 30.0) - inertial(rotating, times - 30.0)) / 60.0
    later -= state_rates(model, states, times)
    causes = np.concatenate([inertial(np.eye(6), times[:, None]), later[:, None]], axis=1)
    options: dict[str, Any] = {"stm": True, "tolerance": 1e-8, "workers": 1}
    half = propagate_batch(model, states, np.diff(due) / 2.0, start_times=times, **options)
    perilune = [Periapsis(NEAR_MOON_KM, stop_at=1)]
    flown = propagate_batch(
        model, half.states, np.diff(due), start_times=half.times, events=perilune, **options
    )
    moved, delay = perilune_slopes(
        model, flown.times, flown.states, flown.stm @ half.stm @ transpose(causes)
    )
    maps = transpose(np.concatenate([moved, delay[..., None]], axis=2))
    return np.where((flown.stopped_by == 0)[:, None, None], maps, np.nan)
