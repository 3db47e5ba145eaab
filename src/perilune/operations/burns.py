"""Impulsive burns, and their components in the rotating-frame VNB axes.

V is along the velocity in the Moon-centred Earth-Moon rotating frame, N is along r × V with r from
the Moon, and B = V × N. These are not the inertial VNB axes that a `Burn` may be stated in.

`times` and `states` (..., 6) are always in the units and the frame of the dynamical `model`.
"""

import numpy as np

from perilune.arrays import Floats, rotate, transpose
from perilune.dynamics.model import Model
from perilune.environment import frames


def from_vnb(model: Model, times: Floats, states: Floats, dv_m_s: Floats) -> Floats:
    """Burns (..., 3) in the model's axes and units, from rotating-frame VNB components in m/s."""
    rotating, axes = model.rotating_view(times, states)
    along_axes = rotate(transpose(frames.vnb_axes(rotating)), dv_m_s)
    return rotate(transpose(axes), along_axes) / 1e3 * (model.time_unit_s / model.length_unit_km)


def to_vnb(model: Model, times: Floats, states: Floats, vectors: Floats) -> Floats:
    """The rotating-frame VNB components of vectors (..., 3) in the model's axes, in the same unit."""
    rotating, axes = model.rotating_view(times, states)
    return rotate(frames.vnb_axes(rotating), rotate(axes, vectors))


def with_impulse(states: Floats, dv: Floats) -> Floats:
    """The states (..., 6) after impulses (..., 3). One state may be given for many impulses."""
    return np.concatenate(
        [np.broadcast_to(states[..., :3], dv.shape), states[..., 3:] + dv], axis=-1
    )


def from_yaw_pitch(yaw_deg: Floats | float, pitch_deg: Floats | float) -> Floats:
    """Unit vectors (..., 3) in VNB components. Yaw turns from V towards N; pitch rises towards B."""
    yaw, pitch = np.broadcast_arrays(np.radians(yaw_deg), np.radians(pitch_deg))
    return np.stack(
        [np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), np.sin(pitch)], axis=-1
    )


def to_yaw_pitch(vnb: Floats) -> tuple[Floats, Floats]:
    """The yaw and the pitch of vectors (..., 3), in degrees. This inverts `from_yaw_pitch`."""
    v, n, b = np.moveaxis(vnb, -1, 0)
    return np.degrees(np.arctan2(n, v)), np.degrees(np.arctan2(b, np.hypot(v, n)))


def sphere_directions(count: int) -> Floats:
    """Unit vectors (count, 3) spread evenly over the sphere, on a Fibonacci spiral."""
    index = np.arange(count)
    return from_yaw_pitch(
        index * 180.0 * (3.0 - np.sqrt(5.0)), np.degrees(np.arcsin((2 * index + 1) / count - 1))
    )
