"""The burn directions that move a spacecraft most and least, from the Cauchy-Green tensor."""

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, dot
from perilune.errors import InputError
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.batch import propagate_batch

MOST_STRETCHING, MOST_RESTORING = 0, 2


def stretching_directions(
    orbit: PeriodicOrbit, times: ArrayLike, horizon_revs: ArrayLike, *, position_only: bool
) -> tuple[Floats, Floats]:
    """Growth factors (..., 3) and unit directions (..., 3, 3) of a burn, most stretching first.

    They are the singular values and vectors of the map from a burn at `times` to the change of the
    nondimensional state, or of the position only, `horizon_revs` later. Directions are in the
    rotating axes, and point the way that lowers the Jacobi constant.
    """
    times, horizons = np.broadcast_arrays(np.asarray(times, float), np.asarray(horizon_revs, float))
    if not np.all((horizons > 0.0) & (horizons <= 20.0)):
        raise InputError("the horizon must be more than 0 and at most 20 revolutions")
    states = orbit.states(times.ravel())
    flown = propagate_batch(
        orbit.model,
        states,
        horizons.ravel() * orbit.period,
        stm=(3, 4, 5),
        impacts=False,
        tolerance=1e-13,
    )
    _, growth, directions = np.linalg.svd(flown.stm[:, : 3 if position_only else 6])
    directions *= np.copysign(1.0, dot(directions, states[:, None, 3:]))[..., None]
    return growth.reshape(*times.shape, 3), directions.reshape(*times.shape, 3, 3)
