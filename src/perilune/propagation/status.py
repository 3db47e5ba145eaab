"""How a case ended."""

from enum import IntEnum


class Status(IntEnum):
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
        return _MESSAGES[self]


_MESSAGES = {
    Status.COMPLETED: "ran for the whole duration",
    Status.EVENT: "stopped at an event",
    Status.MOON_IMPACT: "hit the Moon",
    Status.EARTH_IMPACT: "hit the Earth",
    Status.STARTED_INSIDE: "starts inside the Moon or the Earth; check the centre and the units",
    Status.INVALID_INPUT: "has an input that is not a finite number; replace it",
    Status.OUTSIDE_KERNELS: "left the span of the kernels; shorten it or name other kernels",
    Status.STEP_TOO_SMALL: "met a singularity; stop at impact, or loosen the tolerance",
    Status.TOO_MANY_STEPS: "took too many steps; raise max_steps, or loosen the tolerance",
}
