"""Vector algebra, point-mass gravity and trigonometry for compiled kernels, on SIMD lanes.

A `Lanes` value holds one number, and a `Vector` one 3-vector, for each of the eight trajectories that
share a SIMD register.
"""

import math

from perilune.compiler.kernels import inline
from perilune.compiler.lanes import Lanes, Vector, floor, splat, sqrt, unrolled, vector, where

# A 3 × 3 matrix is held as its three rows.
Matrix = tuple[Vector, Vector, Vector]

# Terms after the first in the Taylor series of sine and cosine. Within ±π/4, this many reach the
# rounding error of double precision.
_TAYLOR_TERMS = 9


@inline
def dot(a: Vector, b: Vector) -> Lanes:
    return a.x * b.x + a.y * b.y + a.z * b.z


@inline
def norm(a: Vector) -> Lanes:
    return sqrt(dot(a, a))


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The lesser value in each lane, or `b` if either is NaN."""
    return where(a < b, a, b)


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The greater value in each lane, or `b` if either is NaN."""
    return where(a > b, a, b)


@inline
def times(matrix: Matrix, a: Vector) -> Vector:
    """The product M a of a matrix and a vector."""
    return vector(dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a))


@inline
def transpose_times(matrix: Matrix, a: Vector) -> Vector:
    """The product Mᵀ a of a matrix's transpose and a vector."""
    return matrix[0] * a.x + matrix[1] * a.y + matrix[2] * a.z


@inline
def zero_matrix() -> Matrix:
    zero = vector(0.0, 0.0, 0.0)
    return zero, zero, zero


@inline
def point_mass_acceleration(offset: Vector, gm: Lanes) -> Vector:
    """The acceleration -GM r / |r|³, where r is the `offset` from the point mass."""
    square = dot(offset, offset)
    return offset * (-gm / (square * sqrt(square)))


@inline
def add_point_mass_gradient(gradient: Matrix, offset: Vector, gm: Lanes) -> Matrix:
    """Add the gravity gradient GM (3 r rᵀ / |r|² - I) / |r|³, where r is the `offset` from the mass."""
    square = dot(offset, offset)
    gm_over_r3 = gm / (square * sqrt(square))
    outer = offset * (3.0 * gm_over_r3 / square)
    x, y, z = outer * offset.x, outer * offset.y, outer * offset.z
    return (
        gradient[0] + vector(x.x - gm_over_r3, x.y, x.z),
        gradient[1] + vector(y.x, y.y - gm_over_r3, y.z),
        gradient[2] + vector(z.x, z.y, z.z - gm_over_r3),
    )


@inline
def sine_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """The sine and cosine of an angle in radians.

    The angle is reduced to ±π. Taylor series give the sine and cosine of a quarter of it, and the
    double-angle formulas are then applied twice.
    """
    quarter = 0.25 * (angle - math.tau * floor(angle / math.tau + 0.5))
    square = quarter * quarter
    sine, cosine = splat(1.0), splat(1.0)
    for done in unrolled(_TAYLOR_TERMS):
        power = 2.0 * (_TAYLOR_TERMS - done)
        sine = 1.0 - sine * square * (1.0 / (power * (power + 1.0)))
        cosine = 1.0 - cosine * square * (1.0 / (power * (power - 1.0)))
    sine *= quarter
    for _ in range(2):
        sine, cosine = 2.0 * sine * cosine, (cosine - sine) * (cosine + sine)
    return sine, cosine
