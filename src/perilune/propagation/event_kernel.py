"""The functions whose zeros are events. A new kind of event adds one branch here."""

from typing import Any

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import Lanes, Vector, load, splat, vector
from perilune.dynamics import model
from perilune.dynamics.algebra import cross, dot, norm
from perilune.propagation.companion import companion_state
from perilune.propagation.workspace import OWN_VALUE, WATCH_ROWS, Cases, Workspace

APSE, ANOMALY, SPHERE, PLANE, ROTATING_PLANE, GROUND_SPEED = range(6)
APPROACH, MOMENTUM, RELATIVE_MOMENTUM = range(6, 9)

# Columns of an event's row. DIRECTION is the sign of the function's rate in forward time, or 0 for
# either. The STOP_AT-th occurrence ends the case with the status ENDING; 0 never does.
KIND, BODY, DIRECTION, STOP_AT, ENDING, VALUES = range(6)
COLUMNS = VALUES + 4


@subroutine
def _about_barycenter(
    terms: Any, scratch: Floats, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float, Vector]:
    """As `model.about_body`, and then the line from the Earth to the Moon."""
    from_moon, past_moon, moon_gm = model.about_body(
        terms, scratch, model.MOON, t, position, velocity
    )
    from_earth, past_earth, earth_gm = model.about_body(
        terms, scratch, model.EARTH, t, position, velocity
    )
    line, mu = from_earth - from_moon, moon_gm / (moon_gm + earth_gm)
    return (
        from_earth - line * mu,
        past_earth - (past_earth - past_moon) * mu,
        moon_gm + earth_gm,
        line,
    )


@inline
def _half_square(terms: Any, scratch: Floats, t: Lanes, position: Vector) -> Lanes:
    """Half the squared distance from the barycentre, in Earth-Moon distances of the moment."""
    offset, _, _, line = _about_barycenter(terms, scratch, t, position, position)
    return 0.5 * dot(offset, offset) / dot(line, line)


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
    """The function's value, and a guard: a zero counts only where the guard is positive."""
    events, scratch = cases.events, work.scratch
    kind, body = events[index, KIND], int(events[index, BODY])
    first, second = events[index, VALUES], events[index, VALUES + 1]
    if kind == APPROACH:
        place, pace = companion_state(cases, work, load(scratch, model.START) + t)
        return dot(position - place, velocity - pace), splat(1.0)
    if kind >= MOMENTUM:
        change = _half_square(terms, scratch, t, position) - load(
            work.watch, WATCH_ROWS * index + OWN_VALUE
        )
        if kind == RELATIVE_MOMENTUM:
            place = companion_state(cases, work, load(scratch, model.START) + t)[0]
            change -= _half_square(terms, scratch, t, place)
        return change * change - first * first, splat(1.0)
    if body == model.BARYCENTER:
        offset, motion, gm, _ = _about_barycenter(terms, scratch, t, position, velocity)
    else:
        offset, motion, gm = model.about_body(terms, scratch, body, t, position, velocity)
    if kind == APSE:
        return dot(offset, motion), first * first - dot(offset, offset)
    if kind == SPHERE:
        return dot(offset, offset) - first * first, splat(1.0)
    if kind == ANOMALY:
        # Both are scaled by gm r e. The guard rejects the zero half a turn away.
        momentum = norm(cross(offset, motion))
        cosine, sine = momentum * momentum - gm * norm(offset), momentum * dot(offset, motion)
        return sine * first - cosine * second, cosine * first + sine * second
    if kind == GROUND_SPEED:
        motion -= cross(vector(first, second, events[index, VALUES + 2]), offset)
        return dot(motion, motion) - events[index, VALUES + 3] ** 2, splat(1.0)
    if kind == ROTATING_PLANE:
        offset = model.in_rotating_axes(terms, scratch, t, offset)
    normal = vector(first, second, events[index, VALUES + 2])
    return dot(offset, normal) - events[index, VALUES + 3], splat(1.0)
