"""An engine of constant thrust, and how it is steered.

A powered state is position, velocity, mass in kg, and three steering numbers that stay as they
are. Keeping those in the state gives their sensitivities with the others.
"""

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import Lanes, Vector, load, load_vector, splat, store, vector
from perilune.dynamics.algebra import cross, dot, norm

MASS, STEERING, POWERED_SIZE = 6, 7, 10

# The steering numbers are a direction in the velocity-normal-conormal axes, a direction in J2000,
# or the spin of a surface against whose relative velocity the engine pushes.
UNPOWERED, VNC, INERTIAL, SURFACE = range(4)


@inline
def _unit(a: Vector, change: Vector) -> tuple[Vector, Vector]:
    """A vector's direction, and how that changes with it."""
    inverse = 1.0 / norm(a)
    direction = a * inverse
    return direction, (change - direction * dot(direction, change)) * inverse


@subroutine
def _aim(mode: int, state: Floats, first: int) -> tuple[Vector, Vector]:
    """The thrust's direction, and its change along the sensitivity column at row `first`."""
    r, v, u = load_vector(state, 0), load_vector(state, 3), load_vector(state, STEERING)
    dr, dv = load_vector(state, first), load_vector(state, first + 3)
    du = load_vector(state, first + STEERING)
    if mode == SURFACE:
        return _unit(cross(u, r) - v, cross(du, r) + cross(u, dr) - dv)
    u, du = _unit(u, du)
    if mode == INERTIAL:
        return u, du
    along, d_along = _unit(v, dv)
    normal, d_normal = _unit(cross(r, v), cross(dr, v) + cross(r, dv))
    conormal, d_conormal = cross(along, normal), cross(d_along, normal) + cross(along, d_normal)
    turned = d_along * u.x + d_normal * u.y + d_conormal * u.z
    return (
        along * u.x + normal * u.y + conormal * u.z,
        turned + along * du.x + normal * du.y + conormal * du.z,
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
    """Add the engine to rates that hold the other forces, and fill in those of mass and steering."""
    mass = load(state, MASS)
    push = thrust_n / (1e3 * mass)
    for first in range(0, POWERED_SIZE * (columns + 1), POWERED_SIZE):
        direction, change = _aim(mode, state, first)
        if first:
            direction = change - direction * (load(state, first + MASS) / mass)
        store(rates, row + first + 3, load_vector(rates, row + first + 3) + direction * push)
        store(rates, row + first + MASS, splat(0.0) if first else thrust_n * (-1.0 / exhaust_m_s))
        store(rates, row + first + STEERING, vector(0.0, 0.0, 0.0))
