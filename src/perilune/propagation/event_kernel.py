"""The functions whose zeros are events. A new kind of event adds one branch here."""

from typing import Any

from perilune.arrays import Floats
from perilune.dynamics import model
from perilune.dynamics.algebra import cross, dot, norm
from perilune.dynamics.compiler import subroutine
from perilune.dynamics.lanes import Lanes, Vector, splat, vector

APSE, ANOMALY, SPHERE, PLANE, ROTATING_PLANE = range(5)

# Columns of an event's row. DIRECTION is the sign of the function's rate in forward time, or 0 for
# either. The STOP_AT-th occurrence ends the case with the status ENDING; 0 never does.
KIND, BODY, DIRECTION, STOP_AT, ENDING, VALUES = range(6)
COLUMNS = VALUES + 4


@subroutine
def event_function(
    terms: Any,
    scratch: Floats,
    events: Floats,
    index: int,
    t: Lanes,
    position: Vector,
    velocity: Vector,
) -> tuple[Lanes, Lanes]:
    """The function's value, and a guard: a zero counts only where the guard is positive."""
    kind, body = events[index, KIND], int(events[index, BODY])
    first, second = events[index, VALUES], events[index, VALUES + 1]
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
    if kind == ROTATING_PLANE:
        offset = model.in_rotating_axes(terms, scratch, t, offset)
    normal = vector(first, second, events[index, VALUES + 2])
    return dot(offset, normal) - events[index, VALUES + 3], splat(1.0)
