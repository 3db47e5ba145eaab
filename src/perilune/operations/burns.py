"""Impulses, and their directions along the rotating VNB axes."""

import numpy as np

from perilune.arrays import Floats, rotate, transpose
from perilune.dynamics.model import Model
from perilune.environment import frames


def from_vnb(model: Model, times: Floats, states: Floats, dv_m_s: Floats) -> Floats:
    """Burns in the model's axes and units, from components along V, N and B.

    V is along the rotating velocity, and N along the Moon-centred position crossed with it.
    """
    rotating, axes = model.rotating_view(times, states)
    along_axes = rotate(transpose(frames.vnb_axes(rotating)), dv_m_s)
    return rotate(transpose(axes), along_axes) / 1e3 * (model.time_unit_s / model.length_unit_km)


def to_vnb(model: Model, times: Floats, states: Floats, vectors: Floats) -> Floats:
    """The components along V, N and B of vectors in the model's axes, in their own unit."""
    rotating, axes = model.rotating_view(times, states)
    return rotate(frames.vnb_axes(rotating), rotate(axes, vectors))


def kicked(states: Floats, dv: Floats) -> Floats:
    return np.concatenate(
        [np.broadcast_to(states[..., :3], dv.shape), states[..., 3:] + dv], axis=-1
    )


def from_yaw_pitch(yaw_deg: Floats | float, pitch_deg: Floats | float) -> Floats:
    """V, N and B components. Yaw turns from V towards N, and pitch rises towards B."""
    yaw, pitch = np.broadcast_arrays(np.radians(yaw_deg), np.radians(pitch_deg))
    return np.stack(
        [np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), np.sin(pitch)], axis=-1
    )


def to_yaw_pitch(vnb: Floats) -> tuple[Floats, Floats]:
    v, n, b = np.moveaxis(vnb, -1, 0)
    return np.degrees(np.arctan2(n, v)), np.degrees(np.arctan2(b, np.hypot(v, n)))


def sphere_directions(count: int) -> Floats:
    """Unit vectors spread evenly, on a Fibonacci spiral."""
    index = np.arange(count)
    return from_yaw_pitch(
        index * 180.0 * (3.0 - np.sqrt(5.0)), np.degrees(np.arcsin((2 * index + 1) / count - 1))
    )
