"""Random draws, and how they disturb what is known and what is done."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np

from perilune.arrays import Bools, Floats, cross, norm, unit
from perilune.operations.settings import Disruptions, ErrorModel


def normal_draws(seed: int, trials: Sequence[int], stream: str, *shape: int) -> Floats:
    """Standard normal numbers (trials, *shape).

    They depend on the seed, the trial's number and the stream's name only. Asking for more along
    the first axis of `shape` leaves the earlier ones as they were.
    """
    key = zlib.crc32(stream.encode())
    generators = (np.random.Generator(np.random.PCG64([seed, trial, key])) for trial in trials)
    return np.array([generator.standard_normal(shape) for generator in generators])


def missed_burns(
    disruptions: Disruptions, draw: Callable[[int], Floats], trials: int, count: int
) -> Bools:
    """For each trial, at revolutions 0 to `count - 1`. `draw` gives that many normal numbers for each."""
    missed = np.tile(np.isin(np.arange(count), disruptions.missed_revs or ()), (trials, 1))
    if disruptions.missed_pct:
        from scipy.special import ndtr

        missed |= ndtr(draw(count)) < disruptions.missed_pct / 100.0
    return missed


def navigation_error(errors: ErrorModel, draws: Floats) -> Floats:
    """State errors in km and km/s, from draws (n, 6)."""
    return draws * np.repeat([errors.nav_km, errors.nav_cm_s * 1e-5], 3) / 3.0


def desaturation(errors: ErrorModel, draws: Floats) -> Floats:
    """Velocity changes in km/s, from draws (n, 3)."""
    return draws * (errors.desaturation_cm_s * 1e-5 / 3.0)


def radiation_factor(errors: ErrorModel, draws: Floats) -> Floats:
    """The true Cr A/m over the nominal one, from draws (n, 2)."""
    sigmas = np.array([errors.area_error_pct, errors.reflectivity_error_pct]) / 300.0
    factors = np.maximum(1.0 + draws * sigmas, 0.0)
    return factors[:, 0] * factors[:, 1]


def executed(errors: ErrorModel, commanded: Floats, draws: Floats) -> Floats:
    """The burns (n, 3) in km/s that thrusters deliver, from draws (n, 6). Zero stays zero."""
    sigmas = (
        errors.burn_error_pct / 300.0,
        errors.burn_error_mm_s * 1e-6 / 3.0,
        errors.burn_error_deg / 3.0,
    )
    return disturbed(commanded, draws, *sigmas)


def disturbed(
    commanded: Floats, draws: Floats, share: float, fixed: float, angle_deg: float
) -> Floats:
    """Impulses with errors of these standard deviations in size and, to a random side, in direction."""
    size = norm(commanded)
    along = unit(np.where(size[:, None] > 0.0, commanded, 1.0))
    scale = 1.0 + draws[:, 0] * share
    delivered = (size * scale + draws[:, 1] * fixed) * (size > 0.0)
    tilt = np.radians(draws[:, 2] * angle_deg)[:, None]
    sideways = unit(cross(along, draws[:, 3:]))
    return delivered[:, None] * (along * np.cos(tilt) + sideways * np.sin(tilt))
