"""Events that the integrator locates. Lengths are in the model's unit: km, or nondimensional.

Every occurrence is recorded. `stop_at=n` also ends the case at the n-th. Directions refer to
forward time, also when propagating backwards. A case that starts on an event does not count it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.model import BODIES, Model
from perilune.errors import InputError
from perilune.propagation import companion
from perilune.propagation import event_kernel as kernel
from perilune.propagation.companion import Companions
from perilune.propagation.status import Status

Body = Literal["moon", "earth", "sun", "barycenter"]
_NOBODY = Companions.of([np.zeros((1, companion.COLUMNS))])
_Form = tuple[int, int, Sequence[float]]  # the kernel's kind, direction and values


@dataclass(frozen=True)
class Event:
    body: Body = field(default="moon", kw_only=True)
    stop_at: int | None = field(default=None, kw_only=True)

    def _form(self) -> _Form:
        raise NotImplementedError

    def _ending(self) -> Status:
        """The status of a case that this event stops."""
        return Status.EVENT

    def _own_values(self) -> Floats | float:
        return 0.0

    def _companions(self) -> Companions | None:
        return None


@dataclass(frozen=True)
class Periapsis(Event):
    """A minimum of the distance to the body, if closer than `within`."""

    within: float = 1e100

    def _form(self) -> _Form:
        return kernel.APSE, 1, [self.within]


@dataclass(frozen=True)
class Apoapsis(Event):
    """A maximum of the distance to the body."""

    def _form(self) -> _Form:
        return kernel.APSE, -1, [1e100]


@dataclass(frozen=True)
class TrueAnomaly(Event):
    """The osculating true anomaly about the body, from the inertial velocity, passes a value."""

    degrees: float

    def _form(self) -> _Form:
        angle = math.radians(self.degrees) if math.isfinite(self.degrees) else math.nan
        return kernel.ANOMALY, 0, [math.cos(angle), math.sin(angle)]


@dataclass(frozen=True)
class SphereCrossing(Event):
    """The distance to the body passes `radius`: outwards (1), inwards (-1) or either way (0)."""

    radius: float
    direction: int = 0

    def _form(self) -> _Form:
        return kernel.SPHERE, self.direction, [self.radius]


@dataclass(frozen=True)
class Surface(Event):
    """A sphere about the Moon or the Earth at which a case ends with the status of an impact."""

    radius: float
    stop_at: int | None = field(default=1, kw_only=True)

    def _form(self) -> _Form:
        return kernel.SPHERE, 0, [self.radius]

    def _ending(self) -> Status:
        return Status.MOON_IMPACT if self.body == "moon" else Status.EARTH_IMPACT


@dataclass(frozen=True)
class PlaneCrossing(Event):
    """Crossing the plane at `offset` from the body along `normal`.

    `direction` is 1 along the normal, -1 against it, or 0 for either. The normal is in the
    Earth-Moon rotating axes, or with `rotating=False` in the model's own.
    """

    normal: tuple[float, float, float]
    offset: float = 0.0
    direction: int = 0
    rotating: bool = True

    def _form(self) -> _Form:
        length = math.hypot(*self.normal)
        if len(self.normal) != 3 or not length > 0.0:
            raise InputError(f"{self} needs a normal of three numbers, not all zero")
        kind = kernel.ROTATING_PLANE if self.rotating else kernel.PLANE
        return kind, self.direction, [*(part / length for part in self.normal), self.offset]


@dataclass(frozen=True)
class GroundSpeed(Event):
    """The speed over a surface that turns with the angular velocity `spin` passes `speed`."""

    speed: float
    spin: tuple[float, float, float]
    direction: int = -1

    def _form(self) -> _Form:
        return kernel.GROUND_SPEED, self.direction, [*self.spin, self.speed]


@dataclass(frozen=True)
class ClosestApproach(Event):
    """A minimum of the distance to the case's companion."""

    companions: Companions

    def _form(self) -> _Form:
        return kernel.APPROACH, 1, []

    def _companions(self) -> Companions:
        return self.companions


@dataclass(frozen=True)
class MomentumIntegral(Event):
    """The size of the momentum integral, or of its difference from the companion's, passes a value.

    The integral is the change of half the squared distance from the barycentre, in Earth-Moon
    distances of the moment. `at_start` is each case's value of that, less the companion's.
    """

    threshold: float
    at_start: Floats | float
    companions: Companions | None = None

    def _form(self) -> _Form:
        return kernel.RELATIVE_MOMENTUM if self.companions else kernel.MOMENTUM, 0, [self.threshold]

    def _own_values(self) -> Floats | float:
        return self.at_start

    def _companions(self) -> Companions | None:
        return self.companions


def case_arrays(events: Sequence[Event], rows: int, count: int) -> tuple[Floats, Floats, Ints]:
    """For the kernel: each case's own values of the `rows` events, the tracks, and each case's span."""
    values = np.zeros((count, rows))
    for index, event in enumerate(events):
        values[:, index] = event._own_values()
    sets = {event._companions() for event in events} - {None}
    if len(sets) > 1:
        raise InputError("the events of one batch must share their companions")
    shared = (sets.pop() if sets else None) or _NOBODY
    return values, shared.rows, np.full((count, 2), shared.spans, dtype=np.int64)


def event_table(model: Model, events: Sequence[Event], impacts: bool) -> Floats:
    """Rows for the kernel: the events, then the surfaces of the bodies if `impacts`."""
    radii, rows = model.body_radii | {"barycenter": 0.0}, []
    for event in events:
        if event.body not in radii:
            raise InputError(f"this model has no body {event.body!r}; use {' or '.join(radii)}")
        if event.stop_at is not None and (event.stop_at < 1 or event.stop_at % 1):
            raise InputError(f"{event}: stop_at counts occurrences from 1; use None not to stop")
        rows.append(_row(event._form(), event.body, event.stop_at or 0, event._ending()))
        if not all(map(math.isfinite, rows[-1])):
            raise InputError(f"{event} holds a number that is not finite; replace it")
    for body, ending in (("moon", Status.MOON_IMPACT), ("earth", Status.EARTH_IMPACT)):
        if impacts and radii[body] > 0.0:
            rows.append(_row((kernel.SPHERE, 0, [radii[body]]), body, 1, ending))
    return np.array(rows, dtype=float).reshape(-1, kernel.COLUMNS)


def _row(form: _Form, body: str, stop_at: int, ending: Status) -> list[float]:
    kind, direction, values = form
    row = [kind, BODIES.index(body), direction, stop_at, ending, *values]
    return row + [0.0] * (kernel.COLUMNS - len(row))
