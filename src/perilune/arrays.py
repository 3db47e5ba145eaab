"""Array aliases, and row-wise vector helpers.

The helpers sum in a fixed order and never call BLAS, so a row's result does not depend on how
many rows come with it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def dot(a: Floats, b: Floats) -> Floats:
    """Dot products of 3-vectors along the last axis."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


def unit(a: Floats) -> Floats:
    return a / norm(a)[..., None]


def cross(a: Floats, b: Floats) -> Floats:
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a[..., ahead] * b[..., behind] - a[..., behind] * b[..., ahead]


def rotate(matrix: Floats, vector: Floats) -> Floats:
    """`matrix @ vector` for stacks (..., 3, 3) and (..., 3)."""
    return dot(matrix, vector[..., None, :])


def transpose(matrix: Floats) -> Floats:
    return np.swapaxes(matrix, -1, -2)
