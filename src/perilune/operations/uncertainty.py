"""Reproducible random draws, and the navigation, execution and force errors that they give.

An `ErrorModel` states each error as 3σ, so each function divides by 3, or by 300 for a percentage.
Every argument called `draws` holds standard normal numbers.
"""

import zlib
from collections.abc import Callable, Sequence

import numpy as np

from perilune.arrays import Bools, Floats, cross, norm, unit
from perilune.operations.settings import Disruptions, ErrorModel


def normal_draws(seed: int, trials: Sequence[int], stream: str, *shape: int) -> Floats:
    """Standard normal numbers (trials, *shape), for the Monte Carlo trials with these numbers.

    They depend only on the seed, the trial's number and the stream's name, so renaming a stream
    changes results. Asking for more along the first axis of `shape` leaves the earlier ones unchanged.
    """
    key = zlib.crc32(stream.encode())
    generators = (np.random.Generator(np.random.PCG64([seed, trial, key])) for trial in trials)
    return np.array([generator.standard_normal(shape) for generator in generators])


def missed_burns(
    disruptions: Disruptions, draw: Callable[[int], Floats], trials: int, count: int
) -> Bools:
    """Whether each trial misses the burns of revolutions 0 to `count - 1`, as (trials, count).

    `draw(count)` must give standard normal numbers of that shape.
    """
    missed = np.tile(np.isin(np.arange(count), disruptions.missed_revs or ()), (trials, 1))
    if disruptions.missed_pct:
        from scipy.special import ndtr

        missed |= ndtr(draw(count)) < disruptions.missed_pct / 100.0
    return missed


def navigation_error(errors: ErrorModel, draws: Floats) -> Floats:
    """State errors (n, 6) in km and km/s, from draws (n, 6)."""
    return draws * np.repeat([errors.nav_km, errors.nav_cm_s * 1e-5], 3) / 3.0


def desaturation(errors: ErrorModel, draws: Floats) -> Floats:
    """The Δv (n, 3) of momentum-wheel desaturations in km/s, from draws (n, 3)."""
    return draws * (errors.desaturation_cm_s * 1e-5 / 3.0)


def radiation_factor(errors: ErrorModel, draws: Floats) -> Floats:
    """The ratios (n,) of the true Cr·A/m to the nominal one, from draws (n, 2)."""
    sigmas = np.array([errors.area_error_pct, errors.reflectivity_error_pct]) / 300.0
    factors = np.maximum(1.0 + draws * sigmas, 0.0)
    return factors[:, 0] * factors[:, 1]


def executed(errors: ErrorModel, commanded: Floats, draws: Floats) -> Floats:
    """The burns (n, 3) in km/s that the thrusters deliver, from draws (n, 6). Zero stays zero."""
    return disturbed(
        commanded,
        draws,
        proportional_sigma=errors.burn_error_pct / 300.0,
        fixed_sigma=errors.burn_error_mm_s * 1e-6 / 3.0,
        pointing_sigma_deg=errors.burn_error_deg / 3.0,
    )


def disturbed(
    commanded: Floats,
    draws: Floats,
    proportional_sigma: float,
    fixed_sigma: float,
    pointing_sigma_deg: float,
) -> Floats:
    """Impulses (n, 3) with errors in magnitude and in pointing, from draws (n, 6).

    The magnitude is |Δv| (1 + σ_proportional z₀) + σ_fixed z₁, with σ_fixed in the impulses' unit.
    The direction turns by the angle σ_pointing z₂, towards a side that is uniformly random.
    """
    size = norm(commanded)
    along = unit(np.where(size[:, None] > 0.0, commanded, 1.0))
    scale = 1.0 + draws[:, 0] * proportional_sigma
    delivered = (size * scale + draws[:, 1] * fixed_sigma) * (size > 0.0)
    angle = np.radians(draws[:, 2] * pointing_sigma_deg)[:, None]
    sideways = unit(cross(along, draws[:, 3:]))
    return delivered[:, None] * (along * np.cos(angle) + sideways * np.sin(angle))
