"""Small vector algebra on lanes."""

import math

from perilune.compiler.kernels import inline
from perilune.compiler.lanes import Lanes, Vector, floor, splat, sqrt, unrolled, vector, where

# A matrix is its three rows.
Matrix = tuple[Vector, Vector, Vector]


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
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """The lesser value; `b` if either is NaN."""
    return where(a < b, a, b)


@inline
def larger(a: Lanes, b: Lanes) -> Lanes:
    """The greater value; `b` if either is NaN."""
    return where(a > b, a, b)


@inline
def times(matrix: Matrix, a: Vector) -> Vector:
    return vector(dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a))


@inline
def transposed_times(matrix: Matrix, a: Vector) -> Vector:
    return matrix[0] * a.x + matrix[1] * a.y + matrix[2] * a.z


@inline
def zero_matrix() -> Matrix:
    zero = vector(0.0, 0.0, 0.0)
    return zero, zero, zero


@inline
def pull(offset: Vector, gm: Lanes) -> Vector:
    """The acceleration at `offset` from a point mass."""
    square = dot(offset, offset)
    return offset * (-gm / (square * sqrt(square)))


@inline
def add_pull_gradient(gradient: Matrix, offset: Vector, gm: Lanes) -> Matrix:
    """Add the derivative of `pull` with respect to `offset`."""
    square = dot(offset, offset)
    strength = gm / (square * sqrt(square))
    outer = offset * (3.0 * strength / square)
    x, y, z = outer * offset.x, outer * offset.y, outer * offset.z
    return (
        gradient[0] + vector(x.x - strength, x.y, x.z),
        gradient[1] + vector(y.x, y.y - strength, y.z),
        gradient[2] + vector(z.x, z.y, z.z - strength),
    )


@inline
def sine_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Taylor series of a quarter of the angle, brought within half a turn, and then doubled twice."""
    quarter = 0.25 * (angle - math.tau * floor(angle / math.tau + 0.5))
    square, sine, cosine = quarter * quarter, splat(1.0), splat(1.0)
    for done in unrolled(9):
        power = 2.0 * (9 - done)
        sine = 1.0 - sine * square * (1.0 / (power * (power + 1.0)))
        cosine = 1.0 - cosine * square * (1.0 / (power * (power - 1.0)))
    sine *= quarter
    for _ in range(2):
        sine, cosine = 2.0 * sine * cosine, (cosine - sine) * (cosine + sine)
    return sine, cosine
