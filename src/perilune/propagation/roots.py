"""Vectorised searches for the zeros and minima of a smooth function of time, from a grid of samples."""

from collections.abc import Callable

import numpy as np

from perilune.arrays import Bools, Floats, Ints

Function = Callable[[Floats], Floats]

# A minimum is bracketed to this width. The function is flat there, so its value is far more precise.
_MINIMUM_TOLERANCE_S = 0.05
_GOLDEN_SECTION = 0.382  # (3 - √5) / 2
# A zero is refined until its bracket is as narrow as double precision allows, relative to its ends.
_RELATIVE_TOLERANCE = 2e-16
# This is added to the ends' magnitudes, so that a search for a zero at 0 ends.
_MAGNITUDE_FLOOR = 1e-3


def refine_zeros(
    function: Callable[..., Floats], before: Floats, after: Floats, *arguments: Floats | Ints
) -> Floats:
    """Solve function(x, *arguments) = 0 in each bracket from `before` to `after`, all of shape (n,).

    The result is NaN where the sign does not change. Each of the `arguments` has one value per bracket.

    This is Chandrupatla's method: inverse quadratic interpolation through the last three points where
    that is monotonic, and bisection elsewhere. SciPy has it too, but importing that would make the
    quickest commands a third slower.
    """
    if not before.size:
        return before
    a, b = (np.array(end, dtype=float) for end in np.broadcast_arrays(before, after))
    at_a, at_b = function(a, *arguments), function(b, *arguments)
    zeros = np.where(at_a == 0.0, a, np.where(at_b == 0.0, b, np.nan))
    rows = np.flatnonzero(at_a * at_b < 0.0)
    a, b, at_a, at_b = a[rows], b[rows], at_a[rows], at_b[rows]
    fraction = np.full(len(rows), 0.5)
    while rows.size:
        x = a + fraction * (b - a)
        at_x = function(x, *(part[rows] for part in arguments))
        same_sign = at_x * at_a > 0.0
        c, at_c = np.where(same_sign, a, b), np.where(same_sign, at_a, at_b)
        b, at_b = np.where(same_sign, b, a), np.where(same_sign, at_b, at_a)
        a, at_a = x, at_x
        zeros[rows] = np.where(np.isnan(at_a), np.nan, np.where(np.abs(at_a) < np.abs(at_b), a, b))
        with np.errstate(divide="ignore", invalid="ignore"):
            min_fraction = (
                _RELATIVE_TOLERANCE * (np.abs(a) + np.abs(b) + _MAGNITUDE_FLOOR) / np.abs(b - a)
            )
            xi = (a - b) / (c - b)
            phi = (at_a - at_b) / (at_c - at_b)
            quadratic = at_a / (at_b - at_a) * at_c / (at_b - at_c)
            quadratic += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        fraction = np.where((phi**2 < xi) & ((1.0 - phi) ** 2 < 1.0 - xi), quadratic, 0.5)
        unconverged = (min_fraction < 0.5) & (np.abs(at_a) > 0.0)
        fraction = np.clip(fraction, min_fraction, 1.0 - min_fraction)[unconverged]
        rows, a, b, at_a, at_b = (array[unconverged] for array in (rows, a, b, at_a, at_b))
    return zeros


def rising_zeros(function: Function, grid: Floats) -> Floats:
    """The times at which the function crosses zero upwards. The grid must separate its zeros."""
    values = function(grid)
    index = np.flatnonzero((values[:-1] < 0.0) & (values[1:] >= 0.0))
    return refine_zeros(function, grid[index], grid[index + 1])


def refine_minima(function: Function, grid: Floats, values: Floats, wanted: Bools) -> Floats:
    """The times of the function's local minima, by golden-section search.

    `values` holds the function's values on the `grid`, which is in seconds. A search starts at each
    interior point that is lower than its neighbours and for which `wanted` is true.
    """
    lowest = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]) & wanted[1:-1]
    index = np.flatnonzero(lowest) + 1
    a, best, b = grid[index - 1], grid[index], grid[index + 1]
    least = values[index]
    while np.any(wide := b - a > _MINIMUM_TOLERANCE_S):
        x = best + _GOLDEN_SECTION * np.where(b - best > best - a, b - best, a - best) * wide
        value = function(x)
        better = value < least
        bound = np.where(better, best, x)
        above = (x > best) != better  # Whether `bound` is the bracket's new upper end.
        a, b = np.where(above | ~wide, a, bound), np.where(above & wide, bound, b)
        best, least = np.where(better, x, best), np.where(better, value, least)
    return best


def negative_spans(function: Function, grid: Floats, values: Floats) -> Floats:
    """The start and stop (n, 2) of each interval in which the function is negative, within the grid.

    `values` holds the function's values on the `grid`. The grid must have a point inside each such
    interval, so add the function's minima to it first.
    """
    inside = values < 0.0
    index = np.flatnonzero(inside[:-1] != inside[1:])
    edges = refine_zeros(function, grid[index], grid[index + 1])
    return np.concatenate([grid[:1][inside[:1]], edges, grid[-1:][inside[-1:]]]).reshape(-1, 2)


def subdivide(knots: Floats, parts: int) -> Floats:
    """The knots, with each interval cut into equal parts."""
    inner = knots[:-1, None] + np.diff(knots)[:, None] * (np.arange(parts) / parts)
    return np.append(inner.ravel(), knots[-1])
