"""The spherical-harmonic acceleration of the Moon's gravity field, and its gradient.

In the Moon's principal axes, with fully normalised coefficients and Legendre functions, the potential
is

    U = (GM / R) Re Σ (Cₙₘ - i Sₙₘ) Vₙₘ,  where  Vₙₘ = (R / r)ⁿ⁺¹ Pₙₘ(sin φ) exp(i m λ).

As in Cunningham's method, the solid harmonics Vₙₘ come from recursions in Cartesian coordinates, and
each Cartesian derivative of the series is another such series, one degree higher. The coefficients are
therefore differentiated once, in NumPy, and the compiled code only sums three series at a time over one
recursion. The method has no singularity at the poles, and does not overflow up to degree 1200.

The central term is not included. Positions are in km, and `radius` is the reference radius R. Each SIMD
lane holds one trajectory, and truncates the series at its own degree.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import (
    WIDTH,
    Lanes,
    Vector,
    aligned_rows,
    any_lane,
    double,
    like,
    load,
    load_vector,
    single,
    splat,
    sqrt,
    store,
    unrolled,
    vector,
    where,
)
from perilune.dynamics.algebra import Matrix, dot
from perilune.environment.gravity import GravityField

# The scratch rows that `choose_degrees` fills. The first holds each lane's degree if the lane is summed
# in single precision, and otherwise 0. The second does the same for double precision. The third holds
# the maxima of those two rows, in its first two elements.
DEGREE_ROWS = 3
SINGLE_CASE_ROWS = 3  # The work rows of `single_case_acceleration`, which follow those above.
TABLE_COLUMNS = 8  # Two recursion factors, three cosine coefficients and three sine coefficients.

# Single precision is faster, but has less range and accumulates more rounding error as the degree rises.
_MAX_SINGLE_PRECISION_DEGREE = 12
# The relative error of a sum in single precision, with a margin because that error is systematic.
_SINGLE_PRECISION_ERROR = 4e-6
# A lane's series has degree 3 or more if the lane needs harmonics, and 2 or less if it needs none.
_ACTIVE_DEGREE_THRESHOLD = 2.5

_Series = NDArray[np.complex128]  # The coefficients C - iS, indexed [degree, order].


@lru_cache(maxsize=8)
def harmonic_table(field: GravityField) -> Floats:
    """The coefficients (rows, `TABLE_COLUMNS`) of the potential's first and second derivatives.

    The table has three blocks of three series each: (x, y, z) for the acceleration, then (xx, xy, xz)
    and (yy, yz, zz) for its gradient. The zz series follows from Laplace's equation.
    """
    potential = (field.cosine - 1j * field.sine) * (field.gm_km3_s2 / field.radius_km)
    x, y, z = _differentiate(potential.astype(complex), field.radius_km)
    xx, xy, xz = _differentiate(x, field.radius_km)
    _, yy, yz = _differentiate(y, field.radius_km)
    return np.concatenate(
        [_table_rows(x, y, z), _table_rows(xx, xy, xz), _table_rows(yy, yz, -xx - yy)]
    )


def _differentiate(series: _Series, radius_km: float) -> tuple[_Series, _Series, _Series]:
    """The coefficients of a series' x, y and z derivatives, each of one degree more."""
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


def _table_rows(*three: _Series) -> Floats:
    """One block of the table, sorted by order m and then by degree n.

    A row holds the factors a and b of the recursion Vₙₘ = a (R z / r²) Vₙ₋₁,ₘ - b (R / r)² Vₙ₋₂,ₘ, and
    then the cosine and the sine coefficients of the three series. In a sectoral row (n = m), the first
    factor is instead that of the recursion to the next order's sectoral term.
    """
    m, n = np.triu_indices(len(three[0]))
    span = np.maximum(n * n - m * m, 1)
    next_order = np.sqrt((2 * m + 3) / (2 * m + 2) * (1 + (m == 0)))
    first = np.where(n == m, next_order, np.sqrt(np.abs(4 * n * n - 1) / span))
    second = np.sqrt(np.abs((2 * n + 1) * ((n - 1) ** 2 - m * m) / ((2 * n - 3) * span)))
    parts = [s[n, m].real for s in three] + [-s[n, m].imag for s in three]
    return np.column_stack([first, second, *parts])


@lru_cache(maxsize=2)
def order_tiles(field: GravityField) -> Floats:
    """The acceleration's table, rearranged with one order per lane for `single_case_acceleration`.

    A tile covers eight consecutive orders. For each value of n - m, it has `TABLE_COLUMNS` rows: one
    for each column of `harmonic_table`.
    """
    size = len(field.cosine) + 1
    m, n = np.triu_indices(size)
    square = np.zeros((size + WIDTH, size, TABLE_COLUMNS))
    square[m, n - m] = harmonic_table(field)[: len(m)]
    tiles = [
        square[at : at + WIDTH, : size - at].transpose(1, 2, 0) for at in range(0, size, WIDTH)
    ]
    flat = np.concatenate(tiles).reshape(-1, WIDTH)
    rows = aligned_rows(len(flat))
    rows[:] = flat
    return rows


def degree_amplitudes(field: GravityField) -> Floats:
    """The RMS acceleration of each degree at the reference radius, as a fraction of the central term."""
    n = np.arange(len(field.cosine))
    return np.sqrt((n + 1) * (2 * n + 1) * np.sum(field.cosine**2 + field.sine**2, axis=1))


@inline
def choose_degrees(
    amplitudes: Floats, radius_ratio: Lanes, threshold: Lanes, scratch: Floats, row: int
) -> None:
    """Choose each lane's truncation degree and precision for one step, and store them from `row` on.

    `radius_ratio` is R / r. The degree is the highest n for which amplitudes[n] (R / r)ⁿ exceeds
    `threshold`, a fraction of the central acceleration. A low degree is summed in single precision if
    the rounding error of doing so is below the threshold too.
    """
    power, degrees, total = splat(1.0), splat(0.0), splat(0.0)
    for degree in range(1, amplitudes.size):
        power *= radius_ratio
        total += power * amplitudes[degree]
        degrees = where(power * amplitudes[degree] > threshold, max(degree, 2), degrees)
    in_single = (total * _SINGLE_PRECISION_ERROR < threshold) & (
        degrees <= _MAX_SINGLE_PRECISION_DEGREE
    )
    store(scratch, row, where(in_single, degrees, 0.0))
    store(scratch, row + 1, where(in_single, 0.0, degrees))
    for precision in unrolled(2):
        highest = 0.0
        for lane in unrolled(WIDTH):
            highest = max(highest, scratch[row + precision, lane])
        scratch[row + 2, precision] = highest


@inline
def _sum_series(
    table: Floats,
    row: int,
    size: int,
    lane_degrees: Lanes,
    highest: int,
    radius: float,
    position: Vector,
) -> Vector:
    """Sum the three series of the block of `table` that starts at `row` and has the degree `size`.

    Each lane is truncated at its own `lane_degrees`, of which `highest` is the maximum, so its result
    does not depend on the other lanes. `real` and `imaginary` are the sectoral term Vₘₘ, and `current`
    is the ratio Vₙₘ / Vₘₘ.
    """
    radius_over_r2 = radius / dot(position, position)
    scaled_position = position * radius_over_r2
    radius_ratio2 = radius_over_r2 * radius
    real, imaginary = sqrt(radius_ratio2), like(radius_ratio2, 0.0)
    zero = vector(imaginary, imaginary, imaginary)
    total = zero
    same_degree = not any_lane((lane_degrees < highest) & (lane_degrees > _ACTIVE_DEGREE_THRESHOLD))
    for order in range(highest + 1):
        next_order = table[row, 0]
        cosines = vector(table[row, 2], table[row, 3], table[row, 4])
        sines = vector(table[row, 5], table[row, 6], table[row, 7])
        previous, current = like(radius_ratio2, 0.0), like(radius_ratio2, 1.0)
        for i in range(row + 1, row + 1 + highest - order):
            previous, current = (
                current,
                (table[i, 0] * scaled_position.z) * current
                - (table[i, 1] * radius_ratio2) * previous,
            )
            if not same_degree:
                current = where(lane_degrees >= order + i - row, current, 0.0)
            cosines = cosines + vector(table[i, 2], table[i, 3], table[i, 4]) * current
            sines = sines + vector(table[i, 5], table[i, 6], table[i, 7]) * current
        row += size - order + 1
        total = total + cosines * real + sines * imaginary
        x, y = scaled_position.x * next_order, scaled_position.y * next_order
        real, imaginary = x * real - y * imaginary, x * imaginary + y * real
        if not same_degree:
            real, imaginary = (
                where(lane_degrees > order, real, 0.0),
                where(lane_degrees > order, imaginary, 0.0),
            )
    return where(lane_degrees > _ACTIVE_DEGREE_THRESHOLD, total, zero)


@inline
def _sum_both_precisions(
    tables: tuple[Floats, Floats],
    first: int,
    size: int,
    derivative_order: int,
    radius: float,
    position: Vector,
    scratch: Floats,
    row: int,
) -> Vector:
    """Sum the block that starts at table row `first`, as `choose_degrees` chose at scratch row `row`.

    Each differentiation raises a series' degree by one, so `derivative_order` is added to those
    degrees.
    """
    total = vector(0.0, 0.0, 0.0)
    highest_single, highest_double = int(scratch[row + 2, 0]), int(scratch[row + 2, 1])
    if highest_single:
        lane_degrees = load(scratch, row) + derivative_order
        total = double(
            _sum_series(
                tables[1],
                first,
                size,
                lane_degrees,
                highest_single + derivative_order,
                radius,
                single(position),
            )
        )
    if highest_double:
        lane_degrees = load(scratch, row + 1) + derivative_order
        total += _sum_series(
            tables[0],
            first,
            size,
            lane_degrees,
            highest_double + derivative_order,
            radius,
            position,
        )
    return total


@inline
def harmonic_acceleration(
    tables: tuple[Floats, Floats],
    degree: int,
    radius: float,
    position: Vector,
    scratch: Floats,
    row: int,
) -> Vector:
    """The non-spherical acceleration in km/s², at a position in the Moon's principal axes.

    `tables` is `harmonic_table` in double and in single precision, for a field of this `degree`. `row`
    is where `choose_degrees` stored its choice in `scratch`.
    """
    return _sum_both_precisions(tables, 0, degree + 1, 1, radius, position, scratch, row)


@subroutine
def single_case_acceleration(
    tiles: Floats, degree: int, radius: float, position: Vector, scratch: Floats, row: int
) -> Vector:
    """`harmonic_acceleration` for the first lane's trajectory only, from the table of `order_tiles`.

    Each lane sums a different order, in double precision. The total is returned in every lane.
    """
    highest = int(max(scratch[row, 0], scratch[row + 1, 0])) + 1
    work_row = row + DEGREE_ROWS
    radius_over_r2 = radius / dot(position, position)
    store(scratch, work_row, position * radius_over_r2)
    x, y, z = scratch[work_row, 0], scratch[work_row + 1, 0], scratch[work_row + 2, 0]
    radius_ratio2 = x * x + y * y + z * z
    real, imaginary = math.sqrt(radius_ratio2), 0.0
    total = vector(0.0, 0.0, 0.0)
    tile = 0
    for block in range(highest // WIDTH + 1):
        for lane in range(WIDTH):
            scratch[work_row, lane], scratch[work_row + 1, lane] = real, imaginary
            real, imaginary = (
                (x * real - y * imaginary) * tiles[tile, lane],
                (x * imaginary + y * real) * tiles[tile, lane],
            )
        cosines, sines = load_vector(tiles, tile + 2), load_vector(tiles, tile + 5)
        previous, current = splat(0.0), splat(1.0)
        for above in range(1, highest + 1 - WIDTH * block):
            at = tile + TABLE_COLUMNS * above
            previous, current = (
                current,
                (load(tiles, at) * z) * current - (load(tiles, at + 1) * radius_ratio2) * previous,
            )
            cosines = cosines + load_vector(tiles, at + 2) * current
            sines = sines + load_vector(tiles, at + 5) * current
        total = total + cosines * load(scratch, work_row) + sines * load(scratch, work_row + 1)
        tile += TABLE_COLUMNS * (degree + 2 - WIDTH * block)
    store(scratch, work_row, total)
    x, y, z = 0.0, 0.0, 0.0
    for lane in range(WIDTH):
        x, y, z = (
            x + scratch[work_row, lane],
            y + scratch[work_row + 1, lane],
            z + scratch[work_row + 2, lane],
        )
    return vector(x, y, z)


@inline
def harmonic_gradient(
    tables: tuple[Floats, Floats],
    degree: int,
    radius: float,
    position: Vector,
    scratch: Floats,
    row: int,
) -> Matrix:
    """The symmetric Jacobian of `harmonic_acceleration` with respect to position, in 1/s²."""
    first = (degree + 2) * (degree + 3) // 2
    xx_xy_xz = _sum_both_precisions(tables, first, degree + 2, 2, radius, position, scratch, row)
    yy_yz_zz = _sum_both_precisions(
        tables, 2 * first + degree + 3, degree + 2, 2, radius, position, scratch, row
    )
    return (
        xx_xy_xz,
        vector(xx_xy_xz.y, yy_yz_zz.x, yy_yz_zz.y),
        vector(xx_xy_xz.z, yy_yz_zz.y, yy_yz_zz.z),
    )
