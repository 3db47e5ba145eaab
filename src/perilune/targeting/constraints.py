"""What can be asked of the state at a node."""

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
Wanted = float | tuple[float, float]
StateFunction = Callable[[Floats, Floats], Floats]

RADIUS_KM = {"moon": constants.MOON_RADIUS_KM, "earth": constants.EARTH_RADIUS_KM}
GM_KM3_S2 = {"moon": constants.GM_MOON_KM3_S2, "earth": constants.GM_EARTH_KM3_S2}

_RADIAN_DEG = math.degrees(1.0)
_FLATTEST_DEG = 0.02  # at 0 and 180 the inclination has a corner, which no gradient leads into


def about(body: Body, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
    return states - frames.center_state(body, times, ephemeris)


def pole(body: Body, times: Floats, ephemeris: Ephemeris) -> Floats:
    """Of the Earth's mean equator of date, or of the Moon's Mean Earth frame."""
    if body == "earth":
        return ephemeris.evaluate("earth_pole", times)[0]
    return frames.axes("moon-me", times, ephemeris)[0][..., 2, :]


@dataclass(frozen=True)
class Constraint:
    """`wanted` is a value, or the least and the most. It holds after the node's burn, or `before` it."""

    wanted: Wanted
    body: Body = field(default="moon", kw_only=True)
    before: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.body not in RADIUS_KM:
            raise InputError(f"a constraint's body is moon or earth, not {self.body!r}")
        ends = np.ravel(np.array(self.wanted, dtype=object))
        if not (len(ends) in (1, 2) and all(isinstance(end, Real) for end in ends)):
            raise InputError(f"{self._name} needs a number, or the least and the most")
        if not (ends[0] <= ends[-1] and ends[0] < math.inf and ends[-1] > -math.inf):
            raise InputError(f"{self._name} cannot be {self.wanted}; give the least, then the most")

    @property
    def _name(self) -> str:
        raise NotImplementedError

    @property
    def _scale(self) -> float:
        """A change that is large. The constraint is met to 1e-5 of it."""
        return _RADIAN_DEG

    @property
    def _range(self) -> tuple[float, float]:
        ends = np.ravel(self.wanted)
        return float(ends[0]), float(ends[-1])

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        raise NotImplementedError

    def _by(self, scaled: float) -> str:
        return f", by {scaled * self._scale:.4g}°"

    def _of_plans(self, plans: Ints) -> "Constraint":
        """For cases that belong to these plans of a batch, if it differs from plan to plan."""
        return self

    def _rows(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> tuple[Floats, bool]:
        """Scaled values (cases, rows); and whether they must be zero, or else zero or more."""
        values = np.reshape(self._measure(times, states, ephemeris), (len(times), -1))
        low, high = self._range
        if low == high:
            return (values - low) / self._scale, True
        sides = [values - low] * math.isfinite(low) + [high - values] * math.isfinite(high)
        return np.hstack([values[:, :0], *sides]) / self._scale, False


@dataclass(frozen=True)
class Altitude(Constraint):
    """In km above the body's sphere."""

    @property
    def _name(self) -> str:
        return f"the altitude above the {self.body.title()}"

    @property
    def _scale(self) -> float:
        return RADIUS_KM[self.body] + next((abs(e) for e in self._range if math.isfinite(e)), 0.0)

    def _by(self, scaled: float) -> str:
        return f", by {scaled * self._scale:.4g} km"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        return norm(about(self.body, times, states, ephemeris)[:, :3]) - RADIUS_KM[self.body]


@dataclass(frozen=True)
class FlightPathAngle(Constraint):
    """Of the inertial velocity, in degrees above the horizontal. It is zero at an apse."""

    @property
    def _name(self) -> str:
        return f"the flight path angle at the {self.body.title()}"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        place, pace = np.hsplit(about(self.body, times, states, ephemeris), 2)
        return np.degrees(np.arctan2(dot(place, pace), norm(cross(place, pace))))


@dataclass(frozen=True)
class Inclination(Constraint):
    """In degrees, to the Earth's mean equator of date or to the Moon's Mean Earth equator."""

    @property
    def _name(self) -> str:
        return f"the inclination to the {self.body.title()}'s equator"

    @property
    def _range(self) -> tuple[float, float]:
        low, high = super()._range
        if low > 180.0 or high < 0.0:
            raise InputError(f"an inclination lies from 0 to 180 degrees, not at {self.wanted}")
        most, least = 180.0 - _FLATTEST_DEG, _FLATTEST_DEG
        if low == high:
            low = high = min(max(low, least), most)
        return min(low, most), max(high, least)

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        normal = cross(*np.hsplit(about(self.body, times, states, ephemeris), 2))
        north = pole(self.body, times, ephemeris)
        return np.degrees(np.arctan2(norm(cross(normal, north)), dot(normal, north)))


@dataclass(frozen=True)
class SemiMajorAxis(Constraint):
    """In km, of an ellipse. At an apse it fixes the other one; equal to the radius, it makes a circle."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not super()._range[0] > 0.0:
            raise InputError("a semi-major axis must be above zero; it is that of an ellipse")

    @property
    def _name(self) -> str:
        return f"the semi-major axis about the {self.body.title()}"

    @property
    def _range(self) -> tuple[float, float]:
        """Of the inverse, which stays smooth through a parabola."""
        low, high = super()._range
        return 1.0 / high, 1.0 / low

    @property
    def _scale(self) -> float:
        return self._range[1]

    def _by(self, scaled: float) -> str:
        return f", by {scaled:.2%}"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        place, pace = np.hsplit(about(self.body, times, states, ephemeris), 2)
        return 2.0 / norm(place) - dot(pace, pace) / GM_KM3_S2[self.body]


@dataclass(frozen=True)
class Condition(Constraint):
    """On any smooth `function(tdb_s, states)` of J2000 states (n, 6) about the body.

    It returns n values, or n rows of them. They are met to 1e-5 of `scale`.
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

    def _by(self, scaled: float) -> str:
        return f", by {scaled * self.scale:.4g}"

    def _measure(self, times: Floats, states: Floats, ephemeris: Ephemeris) -> Floats:
        values = np.asarray(self.function(times, about(self.body, times, states, ephemeris)), float)
        if values.shape[:1] != times.shape:
            raise InputError(
                f"{self.name} is given n states, and must return a value or a row for each"
            )
        return values
