"""Insertion burns at perilune: into a circular orbit, or the smallest into a stable one.

"Stable" is meant as in Section 4.3 of Trofimov and others, "Transfers from near-rectilinear halo orbits
to low-perilune orbits and the Moon's surface": over three revolutions, the perilune altitude changes by
at most 10% and the inclination by at most 0.1°. States are Moon-centred J2000, (n, 6), in km and km/s.
"""

import math

import numpy as np

from perilune.arrays import Bools, Floats, cross, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.operations.burns import with_impulse
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis
from perilune.propagation.status import Status

# These three are the paper's definition of a stable orbit.
STABLE_REVOLUTIONS = 3
_MAX_ALTITUDE_CHANGE = 0.1  # as a fraction of the perilune altitude
_MAX_INCLINATION_CHANGE_DEG = 0.1

# The test propagates this much longer, since perturbations may delay the last perilune.
_EXTRA_REVOLUTIONS = 0.25
# The test's thresholds are coarse, so a loose tolerance of the integrator is enough.
_STABILITY_TOLERANCE = 1e-9
# No orbit with a larger apolune radius is tried, since the Earth's perturbation grows with that radius.
_MAX_APOLUNE_RADIUS_KM = 40_000.0
# Burn sizes that are tested in one batch. More would waste propagations beyond the first stable one.
_BURNS_PER_BATCH = 8


def inclination_deg(model: EphemerisModel, times: Floats, states: Floats) -> Floats:
    """The osculating inclination to the Mean Earth equator, from the inertial velocity."""
    pole = frames.axes("moon-me", times, model.ephemeris)[0][..., 2, :]
    normal = unit(cross(states[..., :3], states[..., 3:6]))
    return np.degrees(np.arccos(np.clip(dot(pole, normal), -1, 1)))


def _perilune_speed_km_s(states: Floats, apolune_radius_km: Floats | float) -> Floats:
    """The speed, at each state's radius, of an ellipse with its perilune there and this apolune."""
    radius = norm(states[:, :3])
    return np.sqrt(
        2.0 * GM_MOON_KM3_S2 * apolune_radius_km / (radius * (radius + apolune_radius_km))
    )


def braked(states: Floats, dv_m_s: Floats) -> Floats:
    """The states after an impulse opposite the velocity."""
    return with_impulse(states, -unit(states[:, 3:]) * dv_m_s[:, None] / 1e3)


def circularising_m_s(states: Floats) -> Floats:
    """The braking Δv that circularises each orbit, for states at perilune."""
    return (norm(states[:, 3:]) - _perilune_speed_km_s(states, norm(states[:, :3]))) * 1e3


def min_capture_m_s(states: Floats) -> Floats:
    """A lower bound on the stabilising Δv: that which lowers the apolune to the highest tried."""
    excess_km_s = norm(states[:, 3:]) - _perilune_speed_km_s(states, _MAX_APOLUNE_RADIUS_KM)
    return np.maximum(excess_km_s, 0.0) * 1e3


def is_stable(model: EphemerisModel, times: Floats, states: Floats) -> Bools:
    """Whether the orbit from each perilune state is stable, as judged at its next three perilunes."""
    radius = norm(states[:, :3])
    altitude = radius - MOON_RADIUS_KM
    axis = semi_major_axis_km(states)
    revolutions = STABLE_REVOLUTIONS + _EXTRA_REVOLUTIONS
    orbits = propagate_batch(
        model,
        states,
        revolutions * math.tau * np.sqrt(axis**3 / GM_MOON_KM3_S2),
        start_times=times,
        events=[Periapsis()],
        tolerance=_STABILITY_TOLERANCE,
        workers=1,
    )
    perilunes = orbits.hits
    altitude_change = norm(perilunes.states[:, :3]) - radius[perilunes.case]
    inclination_change = (
        inclination_deg(model, perilunes.times, perilunes.states)
        - inclination_deg(model, times, states)[perilunes.case]
    )
    violates = np.abs(altitude_change) > _MAX_ALTITUDE_CHANGE * altitude[perilunes.case]
    violates |= np.abs(inclination_change) > _MAX_INCLINATION_CHANGE_DEG
    violations = np.bincount(perilunes.case[violates], minlength=len(states))
    passes = np.bincount(perilunes.case, minlength=len(states))
    completed = orbits.status == Status.COMPLETED.value
    return completed & (violations == 0) & (passes >= STABLE_REVOLUTIONS)


def stabilising_m_s(
    model: EphemerisModel, times: Floats, states: Floats, step_m_s: float
) -> Floats:
    """The smallest braking Δv, in steps of `step_m_s`, that makes each orbit stable.

    It is NaN if no burn up to the circularising one does. Stability is not monotonic in the burn, so
    bisection would fail, and every step is tried in increasing order.
    """
    smallest = min_capture_m_s(states)
    largest = circularising_m_s(states)
    stabilising = np.full(len(states), np.nan)
    pending = np.arange(len(states))
    steps_tried = 0
    while pending.size:
        steps = steps_tried + np.arange(_BURNS_PER_BATCH)
        burns = np.minimum(smallest[pending, None] + step_m_s * steps, largest[pending, None])
        cases = np.repeat(pending, _BURNS_PER_BATCH)
        stable = is_stable(model, times[cases], braked(states[cases], burns.ravel()))
        stable = stable.reshape(burns.shape)
        done = stable.any(axis=1)
        stabilising[pending[done]] = burns[done, stable[done].argmax(axis=1)]
        pending = pending[~done & (burns[:, -1] < largest[pending])]
        steps_tried += _BURNS_PER_BATCH
    return stabilising
