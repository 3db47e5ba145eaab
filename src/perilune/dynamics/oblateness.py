"""The Earth's J2."""

from perilune.compiler.kernels import inline
from perilune.compiler.lanes import Vector, sqrt, vector
from perilune.dynamics.algebra import Matrix, dot
from perilune.environment.constants import EARTH_J2, EARTH_RADIUS_KM, GM_EARTH_KM3_S2

_STRENGTH = 1.5 * EARTH_J2 * GM_EARTH_KM3_S2 * EARTH_RADIUS_KM**2


@inline
def j2_acceleration(offset: Vector, pole: Vector) -> Vector:
    inverse = 1.0 / dot(offset, offset)
    height = dot(offset, pole)
    shape = offset * (5.0 * height * height * inverse - 1.0) - pole * (2.0 * height)
    return shape * (_STRENGTH * inverse * inverse * sqrt(inverse))


@inline
def _j2_change(offset: Vector, pole: Vector, shift: Vector) -> Vector:
    """The derivative of `j2_acceleration` along `shift`."""
    inverse = 1.0 / dot(offset, offset)
    height, rise, outward = dot(offset, pole), dot(shift, pole), dot(shift, offset) * inverse
    latitude = height * height * inverse
    shape = (
        shift * (5.0 * latitude - 1.0)
        + offset * (10.0 * height * rise * inverse + (5.0 - 35.0 * latitude) * outward)
        + pole * (10.0 * height * outward - 2.0 * rise)
    )
    return shape * (_STRENGTH * inverse * inverse * sqrt(inverse))


@inline
def add_j2_gradient(gradient: Matrix, offset: Vector, pole: Vector) -> Matrix:
    return (
        gradient[0] + _j2_change(offset, pole, vector(1.0, 0.0, 0.0)),
        gradient[1] + _j2_change(offset, pole, vector(0.0, 1.0, 0.0)),
        gradient[2] + _j2_change(offset, pole, vector(0.0, 0.0, 1.0)),
    )
