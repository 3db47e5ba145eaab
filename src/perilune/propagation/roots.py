"""Zeros and minima of a smooth function of time, given a grid that resolves it."""

from collections.abc import Callable

import numpy as np

from perilune.arrays import Bools, Floats

Function = Callable[[Floats], Floats]


def refine_zeros(function: Function, before: Floats, after: Floats) -> Floats:
    """The zero inside each bracket."""
    from scipy.optimize.elementwise import find_root

    if not before.size:
        return before
    return find_root(function, (before, after), tolerances={"xrtol": 4e-16}).x


def rising_zeros(function: Function, grid: Floats) -> Floats:
    values = function(grid)
    index = np.flatnonzero((values[:-1] < 0.0) & (values[1:] >= 0.0))
    return refine_zeros(function, grid[index], grid[index + 1])


def refine_minima(function: Function, grid: Floats, values: Floats, wanted: Bools) -> Floats:
    """The times of the local minima that lie next to `wanted` points of the grid."""
    from scipy.optimize.elementwise import find_minimum

    lowest = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]) & wanted[1:-1]
    index = np.flatnonzero(lowest) + 1
    if not index.size:
        return grid[index]
    middle = grid[index]
    bracket = (grid[index - 1] - middle, np.zeros(index.size), grid[index + 1] - middle)
    found = find_minimum(
        lambda t, origin: function(origin + t), bracket, args=(middle,), tolerances={"xatol": 1e-2}
    )
    return middle + np.where(np.isfinite(found.x), found.x, 0.0)


def negative_spans(function: Function, grid: Floats, values: Floats) -> Floats:
    """Rows of start and stop between which the function is negative, cut to the grid's ends.

    The grid must hold a point inside each such span; add the minima to it first.
    """
    inside = values < 0.0
    index = np.flatnonzero(inside[:-1] != inside[1:])
    edges = refine_zeros(function, grid[index], grid[index + 1])
    return np.concatenate([grid[:1][inside[:1]], edges, grid[-1:][inside[-1:]]]).reshape(-1, 2)


def subdivide(knots: Floats, parts: int) -> Floats:
    """The knots, with each interval cut into equal parts."""
    inner = knots[:-1, None] + np.diff(knots)[:, None] * (np.arange(parts) / parts)
    return np.append(inner.ravel(), knots[-1])
