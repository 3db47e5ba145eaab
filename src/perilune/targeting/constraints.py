"""The constraints that the state at a node of a targeting problem can be given.

A node is a point of the trajectory at which the targeter may apply a burn or constraints. Epochs are in
TDB seconds past J2000, and states in km and km/s.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Literal

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm
from perilune.environment import constants, frames
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import InputError

Body = Literal["moon", "earth"]
ValueOrRange = float | tuple[float, float]
StateFunction = Callable[[Floats, Floats], Floats]

RADIUS_KM = {"moon": constants.MOON_RADIUS_KM, "earth": constants.EARTH_RADIUS_KM}
GM_KM3_S2 = {"moon": constants.GM_MOON_KM3_S2, "earth": constants.GM_EARTH_KM3_S2}

_RADIAN_DEG = math.degrees(1.0)
# The inclination is not differentiable at 0° or 180°, so a constraint stays this far from both.
_MIN_INCLINATION_DEG = 0.02


def relative_to(body: Body, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
    """Moon-centred J2000 states, (n, 6), as states relative to the body."""
    return states - frames.center_state(body, times, ephemeris)


def north_pole(body: Body, times: Floats, ephemeris: Ephemeris) -> Floats:
    """The unit pole of the Earth's mean equator of date or of the Moon's Mean Earth frame, in J2000."""
    if body == "earth":
        return ephemeris.evaluate("earth_pole", times)[0]
    return frames.axes("moon-me", times, ephemeris)[0][..., 2, :]


@dataclass(frozen=True)
class Constraint:
    """The base of the constraints on a node's state. A subclass defines `_name` and `_measure`.

    `wanted` is a value or a range (minimum, maximum) of a quantity that is measured about `body`.
    The constraint applies after the node's burn, unless `before` is set.
    """

    wanted: ValueOrRange
    body: Body = field(default="moon", kw_only=True)
    before: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.body not in RADIUS_KM:
            raise InputError(f'a constraint\'s body must be "moon" or "earth", not {self.body!r}')
        bounds = np.ravel(np.array(self.wanted, dtype=object))
        if not (len(bounds) in (1, 2) and all(isinstance(bound, Real) for bound in bounds)):
            raise InputError(f"{self._name} needs a number, or a range (minimum, maximum)")
        if not (bounds[0] <= bounds[-1] and bounds[0] < math.inf and bounds[-1] > -math.inf):
            raise InputError(
                f"{self._name} cannot be {self.wanted}; "
                "give a finite number, or a range (minimum, maximum)"
            )

    @property
    def _name(self) -> str:
        """The constrained quantity as a noun phrase, for messages."""
        raise NotImplementedError

    @property
    def _scale(self) -> float:
        """The unit of the scaled residual, which a solution meets to 1e-5. For an angle, a radian."""
        return _RADIAN_DEG

    @property
    def _range(self) -> tuple[float, float]:
        """The lower and upper bounds on `_measure`, which are equal for an equality."""
        bounds = np.ravel(self.wanted)
        return float(bounds[0]), float(bounds[-1])

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        """The constrained quantity, (n,) or (n, k), of Moon-centred J2000 states (n, 6)."""
        raise NotImplementedError

    def _violation_text(self, scaled_residual: float) -> str:
        """The size of a violation with its unit, for messages."""
        return f"{scaled_residual * self._scale:.4g}°"

    def _of_plans(self, plans: Ints) -> "Constraint":
        """The constraint for these rows of a batch of candidate trajectories, which are called plans.

        A subclass overrides this method if its data differ between the plans.
        """
        return self

    def _residuals(
        self, times: Floats, states: Floats, ephemeris: Ephemeris
    ) -> tuple[Floats, bool]:
        """The scaled residuals c, (n, k), and whether they are equalities, c = 0, or else c ≥ 0."""
        values = np.reshape(self._measure(times, states, ephemeris), (len(times), -1))
        low, high = self._range
        if low == high:
            return (values - low) / self._scale, True
        sides = [values - low] * math.isfinite(low) + [high - values] * math.isfinite(high)
        return np.hstack([values[:, :0], *sides]) / self._scale, False


@dataclass(frozen=True)
class Altitude(Constraint):
    """A constraint on a node's altitude above the Moon's mean radius or the Earth's equatorial radius.

    Parameters
    ----------
    wanted
        The altitude in km, or a range (minimum, maximum), of which one end may be infinite.
    body
        The body above which the altitude is measured: "moon" or "earth".
    before
        Whether the constraint applies before the node's burn. An impulse does not change the altitude.

    Raises
    ------
    InputError
        If `wanted` is neither a number nor an ordered range, or the body is unknown.
    """

    @property
    def _name(self) -> str:
        return f"the altitude above the {self.body.title()}"

    @property
    def _scale(self) -> float:
        finite_bounds = (abs(bound) for bound in self._range if math.isfinite(bound))
        return RADIUS_KM[self.body] + next(finite_bounds, 0.0)

    def _violation_text(self, scaled_residual: float) -> str:
        return f"{scaled_residual * self._scale:.4g} km"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        return norm(relative_to(self.body, times, states, ephemeris)[:, :3]) - RADIUS_KM[self.body]


@dataclass(frozen=True)
class FlightPathAngle(Constraint):
    """A constraint on the angle of a node's inertial velocity above the local horizontal.

    Parameters
    ----------
    wanted
        The angle in degrees, or a range (minimum, maximum). It is zero at an apsis, and negative while
        the spacecraft descends.
    body
        The body relative to which the position and the velocity are taken: "moon" or "earth".
    before
        Whether the constraint applies before the node's burn, instead of after it.

    Raises
    ------
    InputError
        If `wanted` is neither a number nor an ordered range, or the body is unknown.
    """

    @property
    def _name(self) -> str:
        return f"the flight path angle at the {self.body.title()}"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        position, velocity = np.hsplit(relative_to(self.body, times, states, ephemeris), 2)
        return np.degrees(np.arctan2(dot(position, velocity), norm(cross(position, velocity))))


@dataclass(frozen=True)
class Inclination(Constraint):
    """A constraint on the osculating inclination at a node.

    Parameters
    ----------
    wanted
        The inclination in degrees, from 0 to 180, or a range (minimum, maximum). An equatorial orbit is
        taken as 0.02° or 179.98°, because the inclination has no derivative at 0° or 180°.
    body
        "moon" for the equator of the Moon's Mean Earth frame, or "earth" for the Earth's mean equator
        of date.
    before
        Whether the constraint applies before the node's burn, instead of after it.

    Raises
    ------
    InputError
        If `wanted` is neither a number nor an ordered range, or the body is unknown.
    """

    @property
    def _name(self) -> str:
        return f"the inclination to the {self.body.title()}'s equator"

    @property
    def _range(self) -> tuple[float, float]:
        low, high = super()._range
        if low > 180.0 or high < 0.0:
            raise InputError(f"an inclination must be from 0 to 180 degrees, not {self.wanted}")
        lowest, highest = _MIN_INCLINATION_DEG, 180.0 - _MIN_INCLINATION_DEG
        if low == high:
            low = high = min(max(low, lowest), highest)
        return min(low, highest), max(high, lowest)

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        normal = cross(*np.hsplit(relative_to(self.body, times, states, ephemeris), 2))
        north = north_pole(self.body, times, ephemeris)
        return np.degrees(np.arctan2(norm(cross(normal, north)), dot(normal, north)))


@dataclass(frozen=True)
class SemiMajorAxis(Constraint):
    """A constraint on the osculating semi-major axis of an elliptic orbit at a node.

    Together with an `Altitude` and a `FlightPathAngle` of zero, it fixes the opposite apsis. The orbit
    is then circular if the semi-major axis equals the node's radius.

    Parameters
    ----------
    wanted
        The semi-major axis in km, or a range (minimum, maximum). It must be positive.
    body
        The central body: "moon" or "earth".
    before
        Whether the constraint applies before the node's burn, instead of after it.

    Raises
    ------
    InputError
        If `wanted` is neither a positive number nor an ordered range of them, or the body is unknown.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not super()._range[0] > 0.0:
            raise InputError(
                "a semi-major axis must be above zero; use a Condition for a hyperbola"
            )

    @property
    def _name(self) -> str:
        return f"the semi-major axis about the {self.body.title()}"

    @property
    def _range(self) -> tuple[float, float]:
        """The bounds on 1/a, which is constrained because it stays smooth through a parabola."""
        low, high = super()._range
        return 1.0 / high, 1.0 / low

    @property
    def _scale(self) -> float:
        return self._range[1]

    def _violation_text(self, scaled_residual: float) -> str:
        return f"{scaled_residual:.2%}"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        position, velocity = np.hsplit(relative_to(self.body, times, states, ephemeris), 2)
        return 2.0 / norm(position) - dot(velocity, velocity) / GM_KM3_S2[self.body]


@dataclass(frozen=True)
class Condition(Constraint):
    """A constraint on any smooth function of a node's epoch and state.

    Parameters
    ----------
    wanted
        The function's value, or a range (minimum, maximum), of which one end may be infinite. If the
        function has several components, it applies to each of them.
    function
        `function(tdb_s, states)` takes n epochs in TDB seconds past J2000, and J2000 states (n, 6) about
        the body in km and km/s. It returns an array of the shape (n,) or (n, k).
    body
        The centre of the states that the function is given: "moon" or "earth".
    before
        Whether the constraint applies before the node's burn, instead of after it.
    name
        What messages and `Solution.binding` call the constraint.
    scale
        A change of the function that counts as large, in its own unit. The constraint is met to 1e-5
        of this.

    Raises
    ------
    InputError
        If `wanted` is neither a number nor an ordered range, or the body is unknown.
    """

    function: StateFunction
    name: str = field(default="the condition", kw_only=True)
    scale: float = field(default=1.0, kw_only=True)

    @property
    def _name(self) -> str:
        return self.name

    @property
    def _scale(self) -> float:
        return self.scale

    def _violation_text(self, scaled_residual: float) -> str:
        return f"{scaled_residual * self.scale:.4g}"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        relative = relative_to(self.body, times, states, ephemeris)
        values = np.asarray(self.function(times, relative), float)
        if values.shape[:1] != times.shape:
            raise InputError(
                f"the function of {self.name} is given n states, and must return an array of the "
                "shape (n,) or (n, k)"
            )
        return values
