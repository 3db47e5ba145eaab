"""What the integrator asks of a dynamical model.

A model is a `Model` object, a named tuple of its numbers (its terms), and a compiled body for each
hook below, registered with `kernels.implements`. Hooks share `scratch[row, lane]`: the integrator
puts a case's start time in row `START` and its parameters after it, and the rest is the model's.
A state is position, velocity, then any further quantities; its sensitivity columns follow it.
"""

from typing import Any, Protocol

from perilune.arrays import Floats
from perilune.compiler.lanes import Lanes, Vector

START, FIRST_PARAMETER = 0, 1
BODIES = ("moon", "earth", "sun", "barycenter")
MOON, EARTH, SUN, BARYCENTER = range(4)  # events derive the last from the first two


class Model(Protocol):
    @property
    def dimension(self) -> int:
        """Numbers in a state."""

    @property
    def parameters(self) -> dict[str, float]:
        """The values that may differ from case to case, in kernel order, with their defaults."""

    @property
    def body_radii(self) -> dict[str, float]:
        """The bodies that events may name, and their surfaces; 0 for none."""

    @property
    def instant(self) -> float:
        """An event this soon after the start is taken to be the start itself, and is passed over."""

    @property
    def mu(self) -> float:
        """The Moon's share of the mass of the Earth and the Moon."""

    @property
    def length_unit_km(self) -> float: ...

    @property
    def time_unit_s(self) -> float: ...

    def rotating_view(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        """States in the Moon-centred Earth-Moon rotating frame, and the matrices to its axes."""

    def earth_moon_distance(self, times: Floats) -> Floats: ...

    def time_span(self) -> tuple[float, float]:
        """The times at which the model is defined."""

    def kernel_terms(self, start: float, stop: float) -> tuple[Any, int]:
        """The terms for propagating between these times, and the scratch rows that they need."""


def begin_step(
    terms: Any,
    scratch: Floats,
    t: Lanes,
    position: Vector,
    velocity: Vector,
    size: Lanes,
    tolerance: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """Get ready for a step of at most `size` from `t`, the time since each case's start.

    Forces that are far below the tolerance may be left out of it. An idle lane's is infinite.

    Returns the length and the speed to which the tolerance is relative, and the longest step.
    """
    raise NotImplementedError


def derivative(
    terms: Any, scratch: Floats, t: Lanes, state: Floats, rates: Floats, row: int, columns: int
) -> None:
    """Write the rates of `state` and of its sensitivity columns to `rates`, from `row` on."""
    raise NotImplementedError


def about_body(
    terms: Any, scratch: Floats, body: int, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float]:
    """Position and inertial velocity relative to one of `BODIES`, and that body's GM."""
    raise NotImplementedError


def in_rotating_axes(terms: Any, scratch: Floats, t: Lanes, offset: Vector) -> Vector:
    """The components of a vector along the Earth-Moon rotating axes."""
    raise NotImplementedError
