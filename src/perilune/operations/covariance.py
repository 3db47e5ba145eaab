"""Covariances of states and of burns, and the sampling of state errors along a curved orbit."""

import math

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment import frames
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.operations.settings import ErrorModel

_SMALLEST_RADIUS_KM = 1e-9  # This avoids a division by zero at a body's centre.
# A timing error of 1σ is integrated in steps of at most 1/200 of the orbit's time scale √(r³/GM).
_STEPS_PER_TIME_SCALE = 200.0
_MOST_STEPS = 32  # This bounds the cost of a very large timing error.
_AT_LEAST_ONE_STEP = 1e-9  # Added before rounding up, this gives a zero timing error one step.


def isotropic(error_km: float, error_cm_s: float) -> Floats:
    """The diagonal covariance (6, 6), in km and km/s, of errors with this 3σ on each axis."""
    return np.diag(np.repeat([error_km / 3.0, error_cm_s * 1e-5 / 3.0], 3) ** 2)


def execution_root(errors: ErrorModel, dv_km_s: Floats) -> Floats:
    """Square roots (..., 3, 3) of the covariances of the execution errors of burns, in km/s.

    The root is σ∥ u uᵀ + σ⊥ (I − u uᵀ), where u is the burn's direction. It describes the errors
    that `uncertainty.executed` draws, whose pointing error is shared between two transverse axes.
    """
    size = norm(dv_km_s)[..., None, None]
    along = dv_km_s[..., None] * dv_km_s[..., None, :] / np.where(size > 0.0, size, 1.0) ** 2
    axial_sigma = np.hypot(size * errors.burn_error_pct / 300.0, errors.burn_error_mm_s * 1e-6 / 3)
    transverse_sigma = size * math.radians(errors.burn_error_deg / 3.0) / math.sqrt(2.0)
    return axial_sigma * along + transverse_sigma * (np.eye(3) - along)


def about_governing_body(state: Floats, tdb_s: float, ephemeris: Ephemeris) -> tuple[Floats, float]:
    """A Moon-centred state made relative to the dominant body, and that body's GM in km³/s².

    The dominant body is the Moon or the Earth, whichever has the larger gravity gradient GM/r³.
    """
    about_earth = state - frames.center_state("earth", tdb_s, ephemeris)
    return max(
        ((state, GM_MOON_KM3_S2), (about_earth, GM_EARTH_KM3_S2)),
        key=lambda pair: pair[1] / max(float(norm(pair[0][:3])), _SMALLEST_RADIUS_KM) ** 3,
    )


def along_the_orbit(state: Floats, gm: float, root: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """Curvilinear state errors (n, 6) from standard normal draws (n, 6), with Jacobians (n, 6, 6).

    A Cartesian covariance puts an along-track error on the orbit's tangent, and so off the orbit.
    Here the linear error L z, with L = `root` and z a draw, is split into a timing error τ and the
    rest: L z = τ f(x) + e, where f(x) is the two-body rate of the `state` x. The sample is x + e,
    propagated for the time τ on a two-body orbit by the classical Runge-Kutta method. To first
    order its error is still L z. The Jacobians, with respect to z, come from complex steps.

    `state` (6,) is in km and km/s about a body whose GM is `gm`, in km³/s². `root` (6, 6) is a square
    root of the state's covariance.
    """

    def rates(states: Floats) -> Floats:
        r = states[..., :3]
        acceleration = -gm * r / np.sum(r * r, axis=-1, keepdims=True) ** 1.5
        return np.concatenate([states[..., 3:], acceleration], axis=-1)

    time_scale_s = math.sqrt(norm(state[:3]) ** 3 / gm)
    state_rate = rates(state)
    weighted_rate = state_rate * np.repeat([1.0, time_scale_s**2], 3)
    seconds_per_draw = weighted_rate @ root / (weighted_rate @ state_rate)
    steps_wanted = _STEPS_PER_TIME_SCALE * np.linalg.norm(seconds_per_draw) / time_scale_s
    steps = min(math.ceil(steps_wanted + _AT_LEAST_ONE_STEP), _MOST_STEPS)
    complex_draws = draws[:, None, :] + 1e-30j * np.eye(6)
    samples = state + complex_draws @ (root - np.outer(state_rate, seconds_per_draw)).T
    h = (complex_draws @ seconds_per_draw)[..., None] / steps
    for _ in range(steps):
        k1 = rates(samples)
        k2 = rates(samples + 0.5 * h * k1)
        k3 = rates(samples + 0.5 * h * k2)
        k4 = rates(samples + h * k3)
        samples = samples + h / 6.0 * (k1 + 2.0 * (k2 + k3) + k4)
    return samples[:, 0].real - state, samples.imag.transpose(0, 2, 1) * 1e30
