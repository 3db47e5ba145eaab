"""The burn directions that perturb an orbit most and least, from the Cauchy-Green tensor."""

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, dot
from perilune.errors import InputError
from perilune.orbits.continuation import TOLERANCE
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.batch import propagate_batch

# Indices into the three directions that `stretching_directions` returns.
MOST_STRETCHING = 0
MOST_RESTORING = 2

_MAX_HORIZON_REVS = 20.0  # over longer spans an unstable orbit amplifies its own numerical error


def stretching_directions(
    orbit: PeriodicOrbit, times: ArrayLike, horizon_revs: ArrayLike, *, position_only: bool
) -> tuple[Floats, Floats]:
    """The growth factors (..., 3) and unit directions (..., 3, 3) of a burn, largest growth first.

    Let B = ∂x(t + h)/∂v(t) be the velocity columns of the STM, from a burn at the nondimensional
    `times` t to the horizon h. With `position_only`, B has only its position rows. The factors and
    directions are the singular values and right singular vectors of B, which are the eigenvectors
    of the Cauchy-Green tensor BᵀB. Each direction is a row in the rotating axes, with the sign that
    lowers the Jacobi constant.

    `horizon_revs` is h in periods of the orbit, and the growth factors are nondimensional.
    """
    times, horizons = np.broadcast_arrays(np.asarray(times, float), np.asarray(horizon_revs, float))
    if not np.all((horizons > 0.0) & (horizons <= _MAX_HORIZON_REVS)):
        raise InputError(
            "the horizon, at which a burn's effect on the state is measured, must be more than 0 "
            f"and at most {_MAX_HORIZON_REVS:g} revolutions"
        )
    states = orbit.states(times.ravel())
    propagated = propagate_batch(
        orbit.model,
        states,
        horizons.ravel() * orbit.period,
        stm=(3, 4, 5),
        impacts=False,
        tolerance=TOLERANCE,
    )
    _, growth, directions = np.linalg.svd(propagated.stm[:, : 3 if position_only else 6])
    directions *= np.copysign(1.0, dot(directions, states[:, None, 3:]))[..., None]
    return growth.reshape(*times.shape, 3), directions.reshape(*times.shape, 3, 3)
