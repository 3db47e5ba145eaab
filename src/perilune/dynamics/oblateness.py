"""The acceleration due to the Earth's oblateness (J2), and its gradient.

With r the geocentric position in km, k the unit vector of the Earth's pole, and z = r · k,

    a = (3/2) J2 GM R² / |r|⁵ [(5 z² / |r|² - 1) r - 2 z k].

In the code, `offset` is r and `pole` is k. A `Vector` holds one 3-vector for each of eight
trajectories.
"""

from perilune.compiler.kernels import inline
from perilune.compiler.lanes import Vector, sqrt, vector
from perilune.dynamics.algebra import Matrix, dot
from perilune.environment.constants import EARTH_J2, EARTH_RADIUS_KM, GM_EARTH_KM3_S2

_J2_FACTOR_KM5_S2 = 1.5 * EARTH_J2 * GM_EARTH_KM3_S2 * EARTH_RADIUS_KM**2


@inline
def j2_acceleration(offset: Vector, pole: Vector) -> Vector:
    """The acceleration in km/s² at `offset` from the Earth's centre."""
    inverse_r2 = 1.0 / dot(offset, offset)
    z = dot(offset, pole)
    bracket = offset * (5.0 * z * z * inverse_r2 - 1.0) - pole * (2.0 * z)
    return bracket * (_J2_FACTOR_KM5_S2 * inverse_r2 * inverse_r2 * sqrt(inverse_r2))


@inline
def _directional_derivative(offset: Vector, pole: Vector, shift: Vector) -> Vector:
    """The derivative of `j2_acceleration` along `shift`."""
    inverse_r2 = 1.0 / dot(offset, offset)
    z, dz = dot(offset, pole), dot(shift, pole)
    dr_over_r = dot(shift, offset) * inverse_r2
    sin2_latitude = z * z * inverse_r2
    bracket = (
        shift * (5.0 * sin2_latitude - 1.0)
        + offset * (10.0 * z * dz * inverse_r2 + (5.0 - 35.0 * sin2_latitude) * dr_over_r)
        + pole * (10.0 * z * dr_over_r - 2.0 * dz)
    )
    return bracket * (_J2_FACTOR_KM5_S2 * inverse_r2 * inverse_r2 * sqrt(inverse_r2))


@inline
def add_j2_gradient(gradient: Matrix, offset: Vector, pole: Vector) -> Matrix:
    """Add the Jacobian of `j2_acceleration` with respect to position, which is symmetric."""
    return (
        gradient[0] + _directional_derivative(offset, pole, vector(1.0, 0.0, 0.0)),
        gradient[1] + _directional_derivative(offset, pole, vector(0.0, 1.0, 0.0)),
        gradient[2] + _directional_derivative(offset, pole, vector(0.0, 0.0, 1.0)),
    )
