"""How a later perilune answers to a burn."""

from perilune.arrays import Floats, dot, rotate
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.propagation.batch import state_rates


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
