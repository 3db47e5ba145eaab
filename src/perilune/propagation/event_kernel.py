"""The compiled event functions g(t, r, v), whose zeros are the events.

With r and v relative to the event's body, and p₀ to p₃ the event's parameters:

    APSE               r · v, counted only where |r| < p₀
    ANOMALY            GM |r| e sin(ν - ν₀), where (p₀, p₁) = (cos ν₀, sin ν₀)
    SPHERE             |r|² - p₀²
    PLANE              r · (p₀, p₁, p₂) - p₃
    ROTATING_PLANE     the same, with r along the Earth-Moon rotating axes
    GROUND_SPEED       |v - (p₀, p₁, p₂) × r|² - p₃²
    APPROACH           r · v, but relative to the companion spacecraft
    MOMENTUM           MI² - p₀², where MI, the momentum integral, is the change in |r|² / 2, with r
                       from the Earth-Moon barycentre in units of the Earth-Moon distance
    RELATIVE_MOMENTUM  the same, with the companion's MI subtracted from MI

The companion is a second spacecraft whose trajectory is given. Each SIMD lane holds one trajectory, called
a case, and `t` is the time since its start. `terms` holds the dynamical model's constants.

A new kind of event adds one branch to `event_function`, and a class to `events`.
"""

from typing import Any

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import Lanes, Vector, load, splat, vector
from perilune.dynamics import model
from perilune.dynamics.algebra import cross, dot, norm
from perilune.propagation.companion import companion_state
from perilune.propagation.workspace import CASE_VALUE, ROWS_PER_EVENT, Cases, Workspace

APSE, ANOMALY, SPHERE, PLANE, ROTATING_PLANE, GROUND_SPEED = range(6)
APPROACH, MOMENTUM, RELATIVE_MOMENTUM = range(6, 9)

# Columns of an event's row in `Cases.events`. DIRECTION is the sign that dg/dt must have in forward time,
# or 0 for either. Occurrence number STOP_AT ends the case with the status STOP_STATUS, and 0 never ends
# it. The four parameters start at VALUES.
KIND, BODY, DIRECTION, STOP_AT, STOP_STATUS, VALUES = range(6)
COLUMNS = VALUES + 4


@subroutine
def _about_barycenter(
    terms: Any, scratch: Floats, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float, Vector]:
    """Position and velocity about the Earth-Moon barycentre, the total GM, and the Earth-Moon vector."""
    from_moon, velocity_about_moon, moon_gm = model.about_body(
        terms, scratch, model.MOON, t, position, velocity
    )
    from_earth, velocity_about_earth, earth_gm = model.about_body(
        terms, scratch, model.EARTH, t, position, velocity
    )
    earth_to_moon = from_earth - from_moon
    mu = moon_gm / (moon_gm + earth_gm)
    return (
        from_earth - earth_to_moon * mu,
        velocity_about_earth - (velocity_about_earth - velocity_about_moon) * mu,
        moon_gm + earth_gm,
        earth_to_moon,
    )


@inline
def _half_squared_distance(terms: Any, scratch: Floats, t: Lanes, position: Vector) -> Lanes:
    """Half the squared distance from the barycentre, in units of the instantaneous Earth-Moon distance."""
    offset, _, _, earth_to_moon = _about_barycenter(terms, scratch, t, position, position)
    return 0.5 * dot(offset, offset) / dot(earth_to_moon, earth_to_moon)


@subroutine
def event_function(
    terms: Any,
    cases: Cases,
    work: Workspace,
    index: int,
    t: Lanes,
    position: Vector,
    velocity: Vector,
) -> tuple[Lanes, Lanes]:
    """The value of g for event number `index`, and a guard. A zero counts only if the guard is positive."""
    events, scratch = cases.events, work.scratch
    kind, body = events[index, KIND], int(events[index, BODY])
    first, second = events[index, VALUES], events[index, VALUES + 1]
    if kind == APPROACH:
        other_position, other_velocity = companion_state(
            cases, work, load(scratch, model.START) + t
        )
        return dot(position - other_position, velocity - other_velocity), splat(1.0)
    if kind >= MOMENTUM:
        change = _half_squared_distance(terms, scratch, t, position) - load(
            work.event_state, ROWS_PER_EVENT * index + CASE_VALUE
        )
        if kind == RELATIVE_MOMENTUM:
            other_position = companion_state(cases, work, load(scratch, model.START) + t)[0]
            change -= _half_squared_distance(terms, scratch, t, other_position)
        return change * change - first * first, splat(1.0)
    if body == model.BARYCENTER:
        offset, relative_velocity, gm, _ = _about_barycenter(terms, scratch, t, position, velocity)
    else:
        offset, relative_velocity, gm = model.about_body(
            terms, scratch, body, t, position, velocity
        )
    if kind == APSE:
        return dot(offset, relative_velocity), first * first - dot(offset, offset)
    if kind == SPHERE:
        return dot(offset, offset) - first * first, splat(1.0)
    if kind == ANOMALY:
        # These are the cosine and sine of the true anomaly, both times GM r e. The guard,
        # which is proportional to cos(ν - ν₀), rejects the zero 180° away.
        momentum = norm(cross(offset, relative_velocity))
        cosine = momentum * momentum - gm * norm(offset)
        sine = momentum * dot(offset, relative_velocity)
        return sine * first - cosine * second, cosine * first + sine * second
    if kind == GROUND_SPEED:
        relative_velocity -= cross(vector(first, second, events[index, VALUES + 2]), offset)
        return dot(relative_velocity, relative_velocity) - events[index, VALUES + 3] ** 2, splat(
            1.0
        )
    if kind == ROTATING_PLANE:
        offset = model.in_rotating_axes(terms, scratch, t, offset)
    normal = vector(first, second, events[index, VALUES + 2])
    return dot(offset, normal) - events[index, VALUES + 3], splat(1.0)
