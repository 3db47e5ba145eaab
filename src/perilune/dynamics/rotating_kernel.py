"""The equations of the CR3BP and, if the Sun has mass, of the bicircular model."""

from typing import NamedTuple

from perilune.arrays import Floats
from perilune.compiler.kernels import implements, inline
from perilune.compiler.lanes import Lanes, Vector, load, load_vector, splat, sqrt, store, vector
from perilune.dynamics import model
from perilune.dynamics.algebra import (
    add_pull_gradient,
    dot,
    norm,
    pull,
    sine_cosine,
    smaller,
    times,
)


class RotatingTerms(NamedTuple):
    """Angles are in radians at time zero."""

    mu: float
    sun_mass: float = 0.0
    sun_distance: float = 0.0
    sun_rate: float = 0.0
    sun_from_node: float = 0.0
    node: float = 0.0
    sin_tilt: float = 0.0
    cos_tilt: float = 1.0
    tide_x: float = 0.0  # the point on the x axis at which the Sun's tide is zero


@inline
def _offsets(mu: float, position: Vector) -> tuple[Vector, Vector]:
    """From the Earth and from the Moon."""
    return (
        vector(position.x + mu, position.y, position.z),
        vector(position.x - (1.0 - mu), position.y, position.z),
    )


@inline
def _sun(terms: RotatingTerms, time: Lanes) -> Vector:
    """The node is fixed in space, so in the rotating frame it goes back one radian per unit of time."""
    sin_node, cos_node = sine_cosine(terms.node - time)
    sine, cosine = sine_cosine(terms.sun_from_node + terms.sun_rate * time)
    level = sine * terms.cos_tilt
    x, y = cosine * cos_node - level * sin_node, cosine * sin_node + level * cos_node
    return vector(x, y, sine * terms.sin_tilt) * terms.sun_distance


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
    from_earth, from_moon = _offsets(terms.mu, position)
    length = sqrt(smaller(dot(from_earth, from_earth), dot(from_moon, from_moon)))
    # The cap keeps sensitivities accurate where the state itself barely moves.
    return length, norm(velocity) + length, splat(0.25)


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
    position, velocity = load_vector(state, 0), load_vector(state, 3)
    from_earth, from_moon = _offsets(terms.mu, position)
    gm_earth, gm_moon = splat(1.0 - terms.mu), splat(terms.mu)
    inertia = vector(position.x + 2.0 * velocity.y, position.y - 2.0 * velocity.x, 0.0)
    total = inertia + pull(from_earth, gm_earth) + pull(from_moon, gm_moon)
    sun = position
    gm_sun = splat(terms.sun_mass)
    if terms.sun_mass:
        sun = _sun(terms, load(scratch, model.START) + t)
        from_center = vector(sun.x - terms.tide_x, sun.y, sun.z)
        total += pull(position - sun, gm_sun) + pull(from_center, gm_sun)
    store(rates, row, velocity)
    store(rates, row + 3, total)
    if columns == 0:
        return
    gradient = (vector(1.0, 0.0, 0.0), vector(0.0, 1.0, 0.0), vector(0.0, 0.0, 0.0))
    gradient = add_pull_gradient(gradient, from_earth, gm_earth)
    gradient = add_pull_gradient(gradient, from_moon, gm_moon)
    if terms.sun_mass:
        gradient = add_pull_gradient(gradient, position - sun, gm_sun)
    for first in range(6, 6 * (columns + 1), 6):
        shift, drift = load_vector(state, first), load_vector(state, first + 3)
        coriolis = vector(2.0 * drift.y, -2.0 * drift.x, 0.0)
        store(rates, row + first, drift)
        store(rates, row + first + 3, times(gradient, shift) + coriolis)


@implements(model.about_body, RotatingTerms)
def _about_body(
    terms: RotatingTerms, scratch: Floats, body: int, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float]:
    from_earth, from_moon = _offsets(terms.mu, position)
    offset, gm = (from_moon, terms.mu) if body == model.MOON else (from_earth, 1.0 - terms.mu)
    return offset, velocity + vector(-offset.y, offset.x, 0.0), gm


@implements(model.in_rotating_axes, RotatingTerms)
def _in_rotating_axes(terms: RotatingTerms, scratch: Floats, t: Lanes, offset: Vector) -> Vector:
    return offset
