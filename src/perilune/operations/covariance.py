"""State covariances: made from flags, and turned into samples."""

import math

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment import frames
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.operations.settings import ErrorModel


def isotropic(error_km: float, error_cm_s: float) -> Floats:
    """From 3σ on each axis."""
    return np.diag(np.repeat([error_km / 3.0, error_cm_s * 1e-5 / 3.0], 3) ** 2)


def execution_root(errors: ErrorModel, dv_km_s: Floats) -> Floats:
    """Square roots (..., 3, 3) of the covariances of burns' errors, as `uncertainty.executed` draws them."""
    size = norm(dv_km_s)[..., None, None]
    along = dv_km_s[..., None] * dv_km_s[..., None, :] / np.where(size > 0.0, size, 1.0) ** 2
    lengthwise = np.hypot(size * errors.burn_error_pct / 300.0, errors.burn_error_mm_s * 1e-6 / 3)
    sideways = size * math.radians(errors.burn_error_deg / 3.0) / math.sqrt(2.0)
    return lengthwise * along + sideways * (np.eye(3) - along)


def about_governing_body(state: Floats, tdb_s: float, ephemeris: Ephemeris) -> tuple[Floats, float]:
    """The state about the Moon or the Earth, whichever has the stronger tide there, and its GM."""
    about_earth = state - frames.center_state("earth", tdb_s, ephemeris)
    return max(
        ((state, GM_MOON_KM3_S2), (about_earth, GM_EARTH_KM3_S2)),
        key=lambda pair: pair[1] / max(float(norm(pair[0][:3])), 1e-9) ** 3,
    )


def along_the_orbit(state: Floats, gm: float, root: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """Errors (n, 6) and their derivatives (n, 6, 6) by the draws, with timing errors bent.

    A covariance is linear, so it lays an error in timing along the tangent, off the orbit. Here
    that part is flown instead. To first order the errors are `root @ draw` still.
    """

    def rates(states: Floats) -> Floats:
        r = states[..., :3]
        pull = -gm * r / np.sum(r * r, axis=-1, keepdims=True) ** 1.5
        return np.concatenate([states[..., 3:], pull], axis=-1)

    scale_s, flow = math.sqrt(norm(state[:3]) ** 3 / gm), rates(state)
    weighted = flow * np.repeat([1.0, scale_s**2], 3)
    delay = weighted @ root / (weighted @ flow)  # seconds for each draw
    steps = min(math.ceil(200.0 * np.linalg.norm(delay) / scale_s + 1e-9), 32)
    probes = draws[:, None, :] + 1e-30j * np.eye(6)  # complex steps give the derivatives
    moved = state + probes @ (root - np.outer(flow, delay)).T
    h = (probes @ delay)[..., None] / steps
    for _ in range(steps):
        a = rates(moved)
        b = rates(moved + 0.5 * h * a)
        c = rates(moved + 0.5 * h * b)
        moved = moved + h / 6.0 * (a + 2.0 * (b + c) + rates(moved + h * c))
    return moved[:, 0].real - state, moved.imag.transpose(0, 2, 1) * 1e30
