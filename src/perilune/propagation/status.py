"""The ways in which a propagation can end."""

from enum import IntEnum


class Status(IntEnum):
    """How the propagation of one trajectory ended.

    Attributes
    ----------
    COMPLETED
        It ran for the whole duration.
    EVENT
        It stopped at an event's `stop_at` occurrence.
    MOON_IMPACT, EARTH_IMPACT
        It reached the body's surface.
    STARTED_INSIDE
        The initial state is below the surface of the Moon or the Earth.
    INVALID_INPUT
        The state, start time, duration or a parameter is not finite.
    OUTSIDE_KERNELS
        It started outside the time span of the ephemeris or orientation kernels, or reached its end.
    STEP_TOO_SMALL
        The step size collapsed, as it does at the centre of a body.
    TOO_MANY_STEPS
        It needed more than `max_steps` steps.
    """

    COMPLETED = 0
    EVENT = 1
    MOON_IMPACT = 2
    EARTH_IMPACT = 3
    STARTED_INSIDE = 4
    INVALID_INPUT = 5
    OUTSIDE_KERNELS = 6
    STEP_TOO_SMALL = 7
    TOO_MANY_STEPS = 8

    @property
    def message(self) -> str:
        """The status as the predicate of a sentence about the trajectory, such as "hit the Moon"."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.COMPLETED: "ran for the whole duration",
    Status.EVENT: "stopped at an event",
    Status.MOON_IMPACT: "hit the Moon",
    Status.EARTH_IMPACT: "hit the Earth",
    Status.STARTED_INSIDE: "starts inside the Moon or the Earth; check the centre and the units",
    Status.INVALID_INPUT: "has an input that is not a finite number; replace it",
    Status.OUTSIDE_KERNELS: (
        "left the time span of the ephemeris kernels; shorten the propagation, "
        "or give kernels that cover it"
    ),
    Status.STEP_TOO_SMALL: (
        "needed too small a step, as at the centre of a body; stop at impact, "
        "or loosen the tolerance"
    ),
    Status.TOO_MANY_STEPS: "took too many steps; raise max_steps, or loosen the tolerance",
}
