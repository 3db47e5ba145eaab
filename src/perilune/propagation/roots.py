"""Zeros and minima of a smooth function of time, given a grid that resolves it."""

from collections.abc import Callable

import numpy as np

from perilune.arrays import Bools, Floats, Ints

Function = Callable[[Floats], Floats]

_MINIMUM_S = 0.05  # to which a minimum is bracketed


def refine_zeros(
    function: Callable[..., Floats], before: Floats, after: Floats, *each: Floats | Ints
) -> Floats:
    """The zero inside each bracket, by Chandrupatla's method; NaN where the sign does not change.

    `each` are further arguments, with a value for every bracket. SciPy has this and the search below
    too, but importing them would add a third to the quickest commands.
    """
    if not before.size:
        return before
    a, b = (np.array(end, dtype=float) for end in np.broadcast_arrays(before, after))
    at_a, at_b = function(a, *each), function(b, *each)
    zeros = np.where(at_a == 0.0, a, np.where(at_b == 0.0, b, np.nan))
    rows = np.flatnonzero(at_a * at_b < 0.0)
    a, b, at_a, at_b, share = a[rows], b[rows], at_a[rows], at_b[rows], np.full(len(rows), 0.5)
    while rows.size:
        x = a + share * (b - a)
        at_x = function(x, *(part[rows] for part in each))
        same = at_x * at_a > 0.0
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        a, at_a, b, at_b = x, at_x, np.where(same, b, a), np.where(same, at_b, at_a)
        zeros[rows] = np.where(np.isnan(at_a), np.nan, np.where(np.abs(at_a) < np.abs(at_b), a, b))
        with np.errstate(divide="ignore", invalid="ignore"):
            least = 2e-16 * (np.abs(a) + np.abs(b) + 1e-3) / np.abs(b - a)
            place, rise = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
            curved = at_a / (at_b - at_a) * at_c / (at_b - at_c)
            curved += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        share = np.where((rise**2 < place) & ((1.0 - rise) ** 2 < 1.0 - place), curved, 0.5)
        going = (least < 0.5) & (np.abs(at_a) > 0.0)
        share = np.clip(share, least, 1.0 - least)[going]
        rows, a, b, at_a, at_b = rows[going], a[going], b[going], at_a[going], at_b[going]
    return zeros


def rising_zeros(function: Function, grid: Floats) -> Floats:
    values = function(grid)
    index = np.flatnonzero((values[:-1] < 0.0) & (values[1:] >= 0.0))
    return refine_zeros(function, grid[index], grid[index + 1])


def refine_minima(function: Function, grid: Floats, values: Floats, wanted: Bools) -> Floats:
    """The times of the local minima that lie next to `wanted` points of the grid."""
    lowest = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]) & wanted[1:-1]
    index = np.flatnonzero(lowest) + 1
    a, best, b, least = grid[index - 1], grid[index], grid[index + 1], values[index]
    while np.any(wide := b - a > _MINIMUM_S):  # golden sections
        x = best + 0.382 * np.where(b - best > best - a, b - best, a - best) * wide
        better = (value := function(x)) < least
        bound, above = np.where(better, best, x), (x > best) != better
        a, b = np.where(above | ~wide, a, bound), np.where(above & wide, bound, b)
        best, least = np.where(better, x, best), np.where(better, value, least)
    return best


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
