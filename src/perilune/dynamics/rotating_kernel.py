"""The compiled equations of motion of the CR3BP and of the bicircular four-body model.

In the nondimensional Earth-Moon rotating frame, with r₁ and r₂ the positions relative to the Earth and
the Moon, the acceleration in the circular restricted three-body problem (CR3BP) is

    a = (x + 2 vy, y - 2 vx, 0) - (1 - μ) r₁ / |r₁|³ - μ r₂ / |r₂|³.

The bicircular model adds the direct and indirect terms of a Sun of mass m at the position s,

    - m (r - s) / |r - s|³ - m (s - c) / |s - c|³,

where c is the barycentre or the Moon.

Eight trajectories are evaluated at once, one in each SIMD lane, and `t` is the time since each one's
start. The functions marked `implements` are those that the integrator calls, and
`perilune.dynamics.model` describes their arguments.
"""

from typing import NamedTuple

from perilune.arrays import Floats
from perilune.compiler.kernels import implements, inline
from perilune.compiler.lanes import Lanes, Vector, load, load_vector, splat, sqrt, store, vector
from perilune.dynamics import model
from perilune.dynamics.algebra import (
    add_point_mass_gradient,
    dot,
    minimum,
    norm,
    point_mass_acceleration,
    sine_cosine,
    times,
)

# The longest step, in time units. It keeps the state transition matrix accurate where the state itself
# barely moves, as at a libration point, since the error control looks only at the state.
_MAX_STEP = 0.25


class RotatingTerms(NamedTuple):
    """The nondimensional constants of the equations. Angles are in radians, at time zero."""

    mu: float
    sun_mass: float = 0.0  # A massless Sun gives the CR3BP.
    sun_distance: float = 0.0
    sun_rate: float = 0.0  # The Sun's inertial mean motion.
    sun_argument_of_latitude: float = 0.0
    node: float = 0.0  # The angle from the x axis to the Sun's ascending node.
    sin_inclination: float = 0.0
    cos_inclination: float = 1.0
    tide_x: float = 0.0  # The x coordinate of the point c, where the Sun's two terms cancel.


@inline
def _from_primaries(mu: float, position: Vector) -> tuple[Vector, Vector]:
    """The position relative to the Earth, and relative to the Moon."""
    return (
        vector(position.x + mu, position.y, position.z),
        vector(position.x - (1.0 - mu), position.y, position.z),
    )


@inline
def _sun_position(terms: RotatingTerms, time: Lanes) -> Vector:
    """The Sun's position. Its node is inertially fixed, so it regresses at unit rate in this frame."""
    sin_node, cos_node = sine_cosine(terms.node - time)
    sine, cosine = sine_cosine(terms.sun_argument_of_latitude + terms.sun_rate * time)
    in_plane = sine * terms.cos_inclination
    x, y = cosine * cos_node - in_plane * sin_node, cosine * sin_node + in_plane * cos_node
    return vector(x, y, sine * terms.sin_inclination) * terms.sun_distance


@implements(model.begin_step, RotatingTerms)
def _begin_step(
    terms: RotatingTerms,
    scratch: Floats,
    t: Lanes,
    position: Vector,
    velocity: Vector,
    size: Lanes,
    tolerance: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """The length and the speed to which the tolerance is relative, and the longest step allowed."""
    from_earth, from_moon = _from_primaries(terms.mu, position)
    length = sqrt(minimum(dot(from_earth, from_earth), dot(from_moon, from_moon)))
    # The frame turns at unit rate, so `length` is also the speed of its rotation at that distance. Adding
    # it keeps the speed scale above zero where the spacecraft is at rest in the frame.
    return length, norm(velocity) + length, splat(_MAX_STEP)


@implements(model.derivative, RotatingTerms)
def _derivative(
    terms: RotatingTerms,
    scratch: Floats,
    t: Lanes,
    state: Floats,
    rates: Floats,
    row: int,
    columns: int,
) -> None:
    """Write the rates of `state` and of its `columns` STM columns to `rates`, from `row` on."""
    position, velocity = load_vector(state, 0), load_vector(state, 3)
    from_earth, from_moon = _from_primaries(terms.mu, position)
    gm_earth, gm_moon = splat(1.0 - terms.mu), splat(terms.mu)
    frame_acceleration = vector(position.x + 2.0 * velocity.y, position.y - 2.0 * velocity.x, 0.0)
    total = (
        frame_acceleration
        + point_mass_acceleration(from_earth, gm_earth)
        + point_mass_acceleration(from_moon, gm_moon)
    )
    sun = position
    gm_sun = splat(terms.sun_mass)
    if terms.sun_mass:
        sun = _sun_position(terms, load(scratch, model.START) + t)
        from_center = vector(sun.x - terms.tide_x, sun.y, sun.z)
        total += point_mass_acceleration(position - sun, gm_sun) + point_mass_acceleration(
            from_center, gm_sun
        )
    store(rates, row, velocity)
    store(rates, row + 3, total)
    if columns == 0:
        return
    # The variational equations. The gradient starts with that of the centrifugal term.
    gradient = (vector(1.0, 0.0, 0.0), vector(0.0, 1.0, 0.0), vector(0.0, 0.0, 0.0))
    gradient = add_point_mass_gradient(gradient, from_earth, gm_earth)
    gradient = add_point_mass_gradient(gradient, from_moon, gm_moon)
    if terms.sun_mass:
        gradient = add_point_mass_gradient(gradient, position - sun, gm_sun)
    for first in range(6, 6 * (columns + 1), 6):
        dr, dv = load_vector(state, first), load_vector(state, first + 3)
        coriolis = vector(2.0 * dv.y, -2.0 * dv.x, 0.0)
        store(rates, row + first, dv)
        store(rates, row + first + 3, times(gradient, dr) + coriolis)


@implements(model.about_body, RotatingTerms)
def _about_body(
    terms: RotatingTerms, scratch: Floats, body: int, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float]:
    """The position and inertial velocity relative to the Moon or the Earth, and that body's GM."""
    from_earth, from_moon = _from_primaries(terms.mu, position)
    offset, gm = (from_moon, terms.mu) if body == model.MOON else (from_earth, 1.0 - terms.mu)
    return offset, velocity + vector(-offset.y, offset.x, 0.0), gm


@implements(model.in_rotating_axes, RotatingTerms)
def _in_rotating_axes(terms: RotatingTerms, scratch: Floats, t: Lanes, offset: Vector) -> Vector:
    return offset
