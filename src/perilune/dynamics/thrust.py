"""The equations of motion of a constant-thrust engine, and its steering laws.

The engine adds the acceleration (F / m) û and the mass rate -F / c, where F is the thrust, c is the
exhaust velocity and û is the thrust direction.

A powered state has ten elements: position, velocity, mass in kg, and a constant steering vector.
Because that vector is in the state, the state transition matrix (STM) includes the partials with
respect to it.

The arrays `state` and `rates` are indexed [row, lane], with one trajectory in each SIMD lane. Their
first ten rows belong to the state, in km and km/s, and each later ten to one STM column.
"""

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import Lanes, Vector, load, load_vector, splat, store, vector
from perilune.dynamics.algebra import cross, dot, norm

MASS = 6  # The index of the mass in a powered state.
STEERING = 7  # The index of the steering vector's first component.
POWERED_SIZE = 10

# The steering modes, which give the steering vector its meaning:
# - VNC: a direction in the velocity, normal and co-normal axes of the Moon-centred inertial state.
# - INERTIAL: a direction in J2000.
# - SURFACE: the Moon's angular velocity in rad/s. The thrust opposes the velocity over the ground.
UNPOWERED, VNC, INERTIAL, SURFACE = range(4)


@inline
def _unit_and_variation(a: Vector, variation: Vector) -> tuple[Vector, Vector]:
    """The unit vector of `a`, and its first-order variation when `a` varies by `variation`."""
    inverse = 1.0 / norm(a)
    direction = a * inverse
    return direction, (variation - direction * dot(direction, variation)) * inverse


@subroutine
def _thrust_direction(mode: int, state: Floats, first: int) -> tuple[Vector, Vector]:
    """The unit thrust direction, and its variation along the STM column that starts at row `first`."""
    r, v, u = load_vector(state, 0), load_vector(state, 3), load_vector(state, STEERING)
    dr, dv = load_vector(state, first), load_vector(state, first + 3)
    du = load_vector(state, first + STEERING)
    if mode == SURFACE:
        return _unit_and_variation(cross(u, r) - v, cross(du, r) + cross(u, dr) - dv)
    u, du = _unit_and_variation(u, du)
    if mode == INERTIAL:
        return u, du
    along, d_along = _unit_and_variation(v, dv)
    normal, d_normal = _unit_and_variation(cross(r, v), cross(dr, v) + cross(r, dv))
    conormal, d_conormal = cross(along, normal), cross(d_along, normal) + cross(along, d_normal)
    from_axes_variation = d_along * u.x + d_normal * u.y + d_conormal * u.z
    return (
        along * u.x + normal * u.y + conormal * u.z,
        from_axes_variation + along * du.x + normal * du.y + conormal * du.z,
    )


@subroutine
def add_thrust(
    mode: int,
    thrust_n: Lanes,
    exhaust_m_s: float,
    state: Floats,
    rates: Floats,
    row: int,
    columns: int,
) -> None:
    """Add the thrust to `rates`, which already hold the other forces, from `row` on.

    It also fills in the rates of the mass and the steering vector. The first pass of the loop treats
    the state, and each later pass treats one of the `columns` STM columns.
    """
    mass = load(state, MASS)
    acceleration_km_s2 = thrust_n / (1e3 * mass)
    for first in range(0, POWERED_SIZE * (columns + 1), POWERED_SIZE):
        direction, variation = _thrust_direction(mode, state, first)
        if first:
            direction = variation - direction * (load(state, first + MASS) / mass)
        store(
            rates,
            row + first + 3,
            load_vector(rates, row + first + 3) + direction * acceleration_km_s2,
        )
        store(rates, row + first + MASS, splat(0.0) if first else thrust_n * (-1.0 / exhaust_m_s))
        store(rates, row + first + STEERING, vector(0.0, 0.0, 0.0))
