"""The smallest perilune burn that turns an approach into a stable low orbit."""

import math

import numpy as np

from perilune.arrays import Bools, Floats, cross, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.operations.burns import kicked
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis
from perilune.propagation.status import Status

REVOLUTIONS, ALTITUDE_SHARE, INCLINATION_DEG = 3, 0.1, 0.1

_HIGHEST_APOLUNE_KM = 40_000.0  # beyond it, the Earth turns any orbit by degrees
_AT_ONCE = 8


def inclination_deg(model: EphemerisModel, times: Floats, states: Floats) -> Floats:
    """To the Mean Earth equator, from the inertial velocity."""
    pole = frames.axes("moon-me", times, model.ephemeris)[0][..., 2, :]
    return np.degrees(
        np.arccos(np.clip(dot(pole, unit(cross(states[..., :3], states[..., 3:6]))), -1, 1))
    )


def speed_for_apolune(states: Floats, apolune_km: Floats | float) -> Floats:
    """At these perilunes."""
    radius = norm(states[:, :3])
    return np.sqrt(2.0 * GM_MOON_KM3_S2 * apolune_km / (radius * (radius + apolune_km)))


def braked(states: Floats, dv_m_s: Floats) -> Floats:
    return kicked(states, -unit(states[:, 3:]) * dv_m_s[:, None] / 1e3)


def circularising_m_s(states: Floats) -> Floats:
    return (norm(states[:, 3:]) - speed_for_apolune(states, norm(states[:, :3]))) * 1e3


def capturing_m_s(states: Floats) -> Floats:
    """The least braking that could leave a stable orbit."""
    return (
        np.maximum(norm(states[:, 3:]) - speed_for_apolune(states, _HIGHEST_APOLUNE_KM), 0.0) * 1e3
    )


def is_stable(model: EphemerisModel, times: Floats, states: Floats) -> Bools:
    """Whether, from these perilunes, the next three keep their altitude and inclination."""
    radius = norm(states[:, :3])
    axis = semi_major_axis_km(states)
    duration = (REVOLUTIONS + 0.25) * math.tau * np.sqrt(axis**3 / GM_MOON_KM3_S2)
    flown = propagate_batch(
        model, states, duration, start_times=times, events=[Periapsis()], tolerance=1e-9, workers=1
    )
    hits, altitude = flown.hits, radius - MOON_RADIUS_KM
    risen = (
        np.abs(norm(hits.states[:, :3]) - radius[hits.case]) > ALTITUDE_SHARE * altitude[hits.case]
    )
    tilt = (
        inclination_deg(model, hits.times, hits.states)
        - inclination_deg(model, times, states)[hits.case]
    )
    strays = np.bincount(hits.case[risen | (np.abs(tilt) > INCLINATION_DEG)], minlength=len(states))
    passes = np.bincount(hits.case, minlength=len(states))
    return (flown.status == Status.COMPLETED.value) & (strays == 0) & (passes >= REVOLUTIONS)


def stabilising_m_s(
    model: EphemerisModel, times: Floats, states: Floats, step_m_s: float
) -> Floats:
    """The least braking, on a grid, that leaves a stable orbit; NaN if none up to circular does.

    Stability comes and goes as the burn grows, so every step is tried in order.
    """
    least = capturing_m_s(states)
    most, found = circularising_m_s(states), np.full(len(states), np.nan)
    rows, tried = np.arange(len(states)), 0
    while rows.size:
        burns = np.minimum(
            least[rows, None] + step_m_s * (tried + np.arange(_AT_ONCE)), most[rows, None]
        )
        each = np.repeat(rows, _AT_ONCE)
        stable = is_stable(model, times[each], braked(states[each], burns.ravel())).reshape(
            burns.shape
        )
        done = stable.any(axis=1)
        found[rows[done]] = burns[done, stable[done].argmax(axis=1)]
        rows, tried = rows[~done & (burns[:, -1] < most[rows])], tried + _AT_ONCE
    return found
