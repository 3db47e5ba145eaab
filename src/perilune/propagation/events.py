"""Events that the integrator locates. Lengths are in the model's unit: km, or nondimensional.

Every occurrence is recorded, and `stop_at=n` also ends the case (one trajectory of a batch) at the
n-th. Directions refer to forward time, also when propagating backwards. A case that starts on an event
does not count it.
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
_NO_COMPANIONS = Companions.of([np.zeros((1, companion.COLUMNS))])
# An event as the compiled `event_kernel` takes it: its kind, its direction and its parameters.
_KernelForm = tuple[int, int, Sequence[float]]
_ANY_DISTANCE = 1e100  # This stands for no limit. The kernel needs a number whose square is finite.


@dataclass(frozen=True)
class Event:
    """The base class of the events. Each is measured from `body`, and may stop a case at `stop_at`."""

    body: Body = field(default="moon", kw_only=True)
    stop_at: int | None = field(default=None, kw_only=True)

    def _kernel_form(self) -> _KernelForm:
        raise NotImplementedError

    def _stop_status(self) -> Status:
        """The status of a case that this event stops."""
        return Status.EVENT

    def _case_values(self) -> Floats | float:
        """The event's parameter that may differ by case, if it has one."""
        return 0.0

    def _companions(self) -> Companions | None:
        return None


@dataclass(frozen=True)
class Periapsis(Event):
    """An event at each local minimum of the distance to a body.

    Parameters
    ----------
    within
        Only a minimum closer than this to the body's centre counts, in km or in the model's
        nondimensional unit. By default every minimum counts.
    body
        "moon", "earth", "barycenter" (of the Earth and the Moon), or in an ephemeris model "sun".
    stop_at
        The occurrence, counted from 1, at which the propagation stops. With None it does not stop.
    """

    within: float = _ANY_DISTANCE

    def _kernel_form(self) -> _KernelForm:
        return kernel.APSE, 1, [self.within]


@dataclass(frozen=True)
class Apoapsis(Event):
    """An event at each local maximum of the distance to a body.

    Parameters
    ----------
    body
        "moon", "earth", "barycenter" (of the Earth and the Moon), or in an ephemeris model "sun".
    stop_at
        The occurrence, counted from 1, at which the propagation stops. With None it does not stop.
    """

    def _kernel_form(self) -> _KernelForm:
        return kernel.APSE, -1, [_ANY_DISTANCE]


@dataclass(frozen=True)
class TrueAnomaly(Event):
    """An event where the osculating true anomaly about a body passes a value, in either direction.

    The osculating orbit is that of the inertial velocity, also in a model with a rotating frame.

    Parameters
    ----------
    degrees
        The true anomaly in degrees: 0 at periapsis, and 180 at apoapsis.
    body
        "moon", "earth", "barycenter" (of the Earth and the Moon), or in an ephemeris model "sun".
    stop_at
        The occurrence, counted from 1, at which the propagation stops. With None it does not stop.
    """

    degrees: float

    def _kernel_form(self) -> _KernelForm:
        angle = math.radians(self.degrees) if math.isfinite(self.degrees) else math.nan
        return kernel.ANOMALY, 0, [math.cos(angle), math.sin(angle)]


@dataclass(frozen=True)
class SphereCrossing(Event):
    """An event where the distance to a body passes a value.

    Parameters
    ----------
    radius
        The distance from the body's centre, in km or in the model's nondimensional unit.
    direction
        1 for outward crossings, -1 for inward ones, or 0 for both, as seen in forward time.
    body
        "moon", "earth", "barycenter" (of the Earth and the Moon), or in an ephemeris model "sun".
    stop_at
        The occurrence, counted from 1, at which the propagation stops. With None it does not stop.
    """

    radius: float
    direction: int = 0

    def _kernel_form(self) -> _KernelForm:
        return kernel.SPHERE, self.direction, [self.radius]


@dataclass(frozen=True)
class Surface(Event):
    """A sphere about the Moon or the Earth at which a case ends with the status of an impact."""

    radius: float
    stop_at: int | None = field(default=1, kw_only=True)

    def _kernel_form(self) -> _KernelForm:
        return kernel.SPHERE, 0, [self.radius]

    def _stop_status(self) -> Status:
        return Status.MOON_IMPACT if self.body == "moon" else Status.EARTH_IMPACT


@dataclass(frozen=True)
class PlaneCrossing(Event):
    """An event where the trajectory crosses a plane.

    Parameters
    ----------
    normal
        The plane's normal, as three components. It need not have unit length.
    offset
        The plane's distance from the body's centre along the normal, in km or in the model's
        nondimensional unit.
    direction
        1 for crossings along the normal, -1 for those against it, or 0 for both, as seen in forward
        time.
    rotating
        Whether the normal is fixed in the Earth-Moon rotating axes. Otherwise it is fixed in the
        model's own axes, which are J2000 in an ephemeris model.
    body
        "moon", "earth", "barycenter" (of the Earth and the Moon), or in an ephemeris model "sun".
    stop_at
        The occurrence, counted from 1, at which the propagation stops. With None it does not stop.
    """

    normal: tuple[float, float, float]
    offset: float = 0.0
    direction: int = 0
    rotating: bool = True

    def _kernel_form(self) -> _KernelForm:
        length = math.hypot(*self.normal)
        if len(self.normal) != 3 or not length > 0.0:
            raise InputError(f"{self} needs a normal of three numbers, not all zero")
        kind = kernel.ROTATING_PLANE if self.rotating else kernel.PLANE
        return kind, self.direction, [*(part / length for part in self.normal), self.offset]


@dataclass(frozen=True)
class GroundSpeed(Event):
    """An event where the speed relative to a rotating body's surface passes `speed`.

    `spin` is the body's angular velocity in J2000, in rad/s. By default only a falling speed counts.
    """

    speed: float
    spin: tuple[float, float, float]
    direction: int = -1

    def _kernel_form(self) -> _KernelForm:
        return kernel.GROUND_SPEED, self.direction, [*self.spin, self.speed]


@dataclass(frozen=True)
class ClosestApproach(Event):
    """A local minimum of the distance to another spacecraft, the case's companion."""

    companions: Companions

    def _kernel_form(self) -> _KernelForm:
        return kernel.APPROACH, 1, []

    def _companions(self) -> Companions:
        return self.companions


@dataclass(frozen=True)
class MomentumIntegral(Event):
    """The magnitude of the momentum integral passes `threshold`, which marks departure from an orbit.

    The integral is MI = ∫ r · v dt, which is the change in |r|² / 2. Here r is the position from the
    Earth-Moon barycentre, in units of the instantaneous Earth-Moon distance. With `companions`, the
    companion's MI is subtracted. `at_start` is each case's |r|² / 2 where the integral begins, minus
    the companion's if there is one.

    See Boudad, Davis and Howell, "Disposal Trajectories from Near Rectilinear Halo Orbits".
    """

    threshold: float
    at_start: Floats | float
    companions: Companions | None = None

    def _kernel_form(self) -> _KernelForm:
        return kernel.RELATIVE_MOMENTUM if self.companions else kernel.MOMENTUM, 0, [self.threshold]

    def _case_values(self) -> Floats | float:
        return self.at_start

    def _companions(self) -> Companions | None:
        return self.companions


def case_arrays(events: Sequence[Event], rows: int, case_count: int) -> tuple[Floats, Floats, Ints]:
    """The events' data that differ by case, as `workspace.Cases` holds them.

    They are each event's own parameter (cases, rows), the packed trajectories of the companion
    spacecraft, and the range (cases, 2) of those trajectories' rows that each case uses. `rows` counts
    the events and the surfaces.
    """
    values = np.zeros((case_count, rows))
    for index, event in enumerate(events):
        values[:, index] = event._case_values()
    sets = {event._companions() for event in events} - {None}
    if len(sets) > 1:
        raise InputError(
            "the events of one batch that refer to companion trajectories must all use the same "
            "Companions object"
        )
    shared = (sets.pop() if sets else None) or _NO_COMPANIONS
    return values, shared.rows, np.full((case_count, 2), shared.spans, dtype=np.int64)


def event_table(model: Model, events: Sequence[Event], impacts: bool) -> Floats:
    """The kernel's row for each event, followed with `impacts` by rows for the bodies' surfaces."""
    radii = model.body_radii | {"barycenter": 0.0}
    rows = []
    for event in events:
        if event.body not in radii:
            raise InputError(f"this model has no body {event.body!r}; use {' or '.join(radii)}")
        if event.stop_at is not None and (event.stop_at < 1 or event.stop_at % 1):
            raise InputError(
                f"{event}: stop_at counts occurrences from 1; use None for an event that does not "
                "stop the propagation"
            )
        rows.append(
            _row(event._kernel_form(), event.body, event.stop_at or 0, event._stop_status())
        )
        if not all(map(math.isfinite, rows[-1])):
            raise InputError(f"{event} holds a number that is not finite; replace it")
    for body, status in (("moon", Status.MOON_IMPACT), ("earth", Status.EARTH_IMPACT)):
        if impacts and radii[body] > 0.0:
            rows.append(_row((kernel.SPHERE, 0, [radii[body]]), body, 1, status))
    return np.array(rows, dtype=float).reshape(-1, kernel.COLUMNS)


def _row(form: _KernelForm, body: str, stop_at: int, stop_status: Status) -> list[float]:
    kind, direction, values = form
    row = [kind, BODIES.index(body), direction, stop_at, stop_status, *values]
    return row + [0.0] * (kernel.COLUMNS - len(row))
