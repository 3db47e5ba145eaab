"""The Moon's non-spherical gravity and its gradient.

Any Cartesian derivative of a series of solid harmonics is another such series, one degree higher.
So the coefficients are differentiated once, here in NumPy, and the kernel only sums three series
at a time over one normalised recursion. It has no singularity at the poles, and nothing overflows
up to degree 1200.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats
from perilune.dynamics.algebra import Matrix, dot
from perilune.dynamics.compiler import inline
from perilune.dynamics.lanes import Vector, splat, sqrt, vector
from perilune.environment.gravity import GravityField

_Series = NDArray[np.complex128]  # C - iS by [degree, order]


@lru_cache(maxsize=8)
def harmonic_table(field: GravityField) -> Floats:
    """Rows (terms, 8) for the acceleration, then for the two halves of its gradient."""
    potential = (field.cosine - 1j * field.sine) * (field.gm_km3_s2 / field.radius_km)
    x, y, z = _differentiate(potential.astype(complex), field.radius_km)
    xx, xy, xz = _differentiate(x, field.radius_km)
    _, yy, yz = _differentiate(y, field.radius_km)
    return np.concatenate([_rows(x, y, z), _rows(xx, xy, xz), _rows(yy, yz, -xx - yy)])


def _differentiate(series: _Series, radius_km: float) -> tuple[_Series, _Series, _Series]:
    size = len(series)
    n, m = np.tril_indices(size)
    value = np.where(m == 0, series[n, m].real, series[n, m])
    value = value * np.sqrt((2 * n + 1) / (2 * n + 3)) / radius_km
    same, raised, lowered = np.zeros((3, size + 1, size + 1), dtype=complex)
    same[n + 1, m] = value * np.sqrt((n + m + 1) * (n - m + 1))
    raised[n + 1, m + 1] = value * np.sqrt((n + m + 2) * (n + m + 1) * (1 + (m == 0))) / 2
    down = value * np.sqrt((n - m + 2) * (n - m + 1) * (1 + (m == 1))) / 2
    lowered[n[m > 0] + 1, m[m > 0] - 1] = down[m > 0]
    return lowered - raised, 1j * (lowered + raised), -same


def _rows(*three: _Series) -> Floats:
    """By order, then degree: two recursion factors, three cosine and three sine coefficients.

    A sectoral row holds instead the factor that leads to the next order.
    """
    m, n = np.triu_indices(len(three[0]))
    span = np.maximum(n * n - m * m, 1)
    next_order = np.sqrt((2 * m + 3) / (2 * m + 2) * (1 + (m == 0)))
    first = np.where(n == m, next_order, np.sqrt(np.abs(4 * n * n - 1) / span))
    second = np.sqrt(np.abs((2 * n + 1) * ((n - 1) ** 2 - m * m) / ((2 * n - 3) * span)))
    parts = [s[n, m].real for s in three] + [-s[n, m].imag for s in three]
    return np.column_stack([first, second, *parts])


@inline
def _sum_series(table: Floats, row: int, degree: int, radius: float, position: Vector) -> Vector:
    shrink = radius / dot(position, position)
    inverted, square = position * shrink, shrink * radius
    real, imaginary = sqrt(square), splat(0.0)
    total = vector(0.0, 0.0, 0.0)
    for order in range(degree + 1):
        next_order = table[row, 0]
        cosines = vector(table[row, 2], table[row, 3], table[row, 4])
        sines = vector(table[row, 5], table[row, 6], table[row, 7])
        previous, current = splat(0.0), splat(1.0)
        # Unsigned, so that Numba does not test each index for wrapping around.
        for i in range(np.uint64(row + 1), np.uint64(row + 1 + degree - order)):
            previous, current = (
                current,
                (table[i, 0] * inverted.z) * current - (table[i, 1] * square) * previous,
            )
            cosines = cosines + vector(table[i, 2], table[i, 3], table[i, 4]) * current
            sines = sines + vector(table[i, 5], table[i, 6], table[i, 7]) * current
        row += degree - order + 1
        total = total + cosines * real + sines * imaginary
        x, y = inverted.x * next_order, inverted.y * next_order
        real, imaginary = x * real - y * imaginary, x * imaginary + y * real
    return total


@inline
def harmonic_acceleration(table: Floats, degree: int, radius: float, position: Vector) -> Vector:
    """Without the central term. The position and the result are in the principal axes."""
    return _sum_series(table, 0, degree + 1, radius, position)


@inline
def harmonic_gradient(table: Floats, degree: int, radius: float, position: Vector) -> Matrix:
    first = (degree + 2) * (degree + 3) // 2
    top = _sum_series(table, first, degree + 2, radius, position)
    rest = _sum_series(table, 2 * first + degree + 3, degree + 2, radius, position)
    return top, vector(top.y, rest.x, rest.y), vector(top.z, rest.y, rest.z)
