"""The interface between the integrator and a dynamical model.

A model has three parts:

- A `Model` object, which Python code uses.
- Its "terms": a named tuple of the constants and tables that its compiled equations read.
- A compiled body for each of the four hook functions at the end of this module, registered for the type
  of its terms with `kernels.implements`.

A case is one trajectory of a batch, and each SIMD lane propagates one case. The hooks share the work
array `scratch[row, lane]`. The integrator puts a case's start time in row `START`, and its parameters
from row `FIRST_PARAMETER` on; the model may use the remaining rows. In every hook, `t` is the time
since the case's start.

A state is position, velocity, and any further quantities such as mass. In the arrays `state` and
`rates`, the requested columns of the state transition matrix (STM) follow it, one after another.
"""

from typing import Any, Protocol

from perilune.arrays import Floats
from perilune.compiler.lanes import Lanes, Vector

# Rows of `scratch`.
START = 0
FIRST_PARAMETER = 1

BODIES = ("moon", "earth", "sun", "barycenter")
MOON, EARTH, SUN, BARYCENTER = range(4)  # These are indices into `BODIES`.


class Model(Protocol):
    """A dynamical model, as Python code sees it. Lengths and times are in the model's own units."""

    @property
    def dimension(self) -> int:
        """The number of elements in a state."""

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that may differ by case, with their defaults, in the order of their rows."""

    @property
    def body_radii(self) -> dict[str, float]:
        """The radius of each body that an event may name, or 0 if it has no surface to hit."""

    @property
    def instant(self) -> float:
        """The model's time resolution. An event, other than an impact, this near the start is ignored."""

    @property
    def mu(self) -> float:
        """The Moon's fraction of the combined mass of the Earth and the Moon."""

    @property
    def length_unit_km(self) -> float: ...

    @property
    def time_unit_s(self) -> float: ...

    def rotating_view(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        """States (..., 6) in the Moon-centred Earth-Moon rotating frame, and the rotations to it.

        The rotations (..., 3, 3) take vectors from the model's axes to the rotating axes.
        """

    def earth_moon_distance(self, times: Floats) -> Floats:
        """The distance between the Earth and the Moon at each time."""

    def time_span(self) -> tuple[float, float]:
        """The first and the last time at which the model is defined."""

    def kernel_terms(self, start: float, stop: float) -> tuple[Any, int]:
        """The model's terms for propagating between two times, and how many scratch rows it needs."""


def begin_step(
    terms: Any,
    scratch: Floats,
    t: Lanes,
    position: Vector,
    velocity: Vector,
    size: Lanes,
    tolerance: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """Prepare for an integration step from `t`, whose proposed length is `size`.

    The model may leave out of this step any force whose effect is far below `tolerance`. In a lane that
    holds no case, the tolerance is infinite.

    Returns the length scale and the speed scale to which the tolerance is relative, and the longest
    step that the model allows.
    """
    raise NotImplementedError


def derivative(
    terms: Any, scratch: Floats, t: Lanes, state: Floats, rates: Floats, row: int, columns: int
) -> None:
    """Evaluate the equations of motion, and the variational equations of `columns` STM columns.

    The time derivatives are written to `rates`, from `row` on, in the same order as `state`.
    """
    raise NotImplementedError


def about_body(
    terms: Any, scratch: Floats, body: int, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float]:
    """The position and inertial velocity relative to one of `BODIES`, and that body's GM.

    It is never called for the barycentre, which the events derive from the Earth and the Moon.
    """
    raise NotImplementedError


def in_rotating_axes(terms: Any, scratch: Floats, t: Lanes, offset: Vector) -> Vector:
    """The components of a vector along the Earth-Moon rotating axes."""
    raise NotImplementedError
