"""The bicircular four-body model: the CR3BP, with the Sun on an inclined circle about the barycentre."""

import math
from dataclasses import dataclass
from typing import Literal

import erfa
import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, cross, dot, norm, rotate
from perilune.dynamics import model
from perilune.dynamics.cr3bp import CR3BP
from perilune.dynamics.rotating_kernel import RotatingTerms
from perilune.dynamics.solar import SolarView, equilibrium
from perilune.environment import constants
from perilune.environment.epoch import Epoch
from perilune.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Bicircular(CR3BP):
    """States, times and the Sun's mass and distance are in the CR3BP's frame and units.

    At time zero the Sun's ascending node is at `node_deg` from the x axis, and the Sun is
    `sun_angle_deg - node_deg` past it. The node is fixed in space.

    The Sun does not move the Moon. With its tide about the barycentre, as is usual, it therefore pulls
    a spacecraft away from a Moon that should go along. `tide_about="moon"` removes that pull, and
    leaves an error of the same size far from the Moon.
    """

    sun_mass: float = constants.GM_SUN_KM3_S2 / (
        constants.GM_EARTH_KM3_S2 + constants.GM_MOON_KM3_S2
    )
    sun_distance: float = constants.AU_KM / constants.LENGTH_UNIT_KM
    inclination_deg: float = 5.145
    node_deg: float = 0.0
    sun_angle_deg: float = 0.0
    tide_about: Literal["barycenter", "moon"] = "barycenter"

    def __post_init__(self) -> None:
        super().__post_init__()
        angles = self.inclination_deg + self.node_deg + self.sun_angle_deg
        if not (
            0.0 <= self.sun_mass < math.inf
            and 2.0 < self.sun_distance < math.inf
            and math.isfinite(angles)
        ):
            raise InputError(
                "the Sun needs a mass of 0 or more, a distance above 2, and finite angles"
            )
        if self.tide_about not in ("barycenter", "moon"):
            raise InputError(f"tide_about cannot be {self.tide_about!r}; use barycenter or moon")

    @classmethod
    def at_epoch(cls, epoch: Epoch | str) -> "Bicircular":
        """With the mean Sun and the mean node where they are at this epoch, which becomes time zero."""
        centuries = Epoch.parse(epoch).tdb_s / (36525.0 * constants.DAY_S)
        node = 180.0 - math.degrees(erfa.faf03(centuries))
        sun = -math.degrees(erfa.fad03(centuries))
        return cls(node_deg=node, sun_angle_deg=sun)

    @property
    def sun_rate(self) -> float:
        """In space; in the rotating frame the Sun goes backwards at one less this."""
        return math.sqrt((1.0 + self.sun_mass) / self.sun_distance**3)

    def kernel_terms(self, start: float, stop: float) -> tuple[RotatingTerms, int]:
        tilt, node = math.radians(self.inclination_deg), math.radians(self.node_deg)
        sun = (
            self.sun_mass,
            self.sun_distance,
            self.sun_rate,
            math.radians(self.sun_angle_deg) - node,
        )
        numbers = map(float, (self.mu, *sun, node, math.sin(tilt), math.cos(tilt), self._tide_x))
        return RotatingTerms(*numbers), model.FIRST_PARAMETER

    def sun_position(self, times: ArrayLike) -> Floats:
        return -self.sun_distance * self._solar_axes(np.asarray(times, dtype=float))[..., 0, :]

    def energy(self, times: ArrayLike, states: ArrayLike) -> Floats:
        """E: the Jacobi constant with the Sun's direct and indirect potential added."""
        place, sun = np.asarray(states, dtype=float)[..., :3], self.sun_position(times)
        tide = 1.0 / norm(place - sun) - dot(self._indirect(sun), place)
        return self.jacobi(states) + 2.0 * self.sun_mass * tide

    def lunar_portals(self, times: ArrayLike) -> dict[str, tuple[Floats, Floats]]:
        """The instantaneous Earth-Moon L1 and L2, and their E. A portal is open to any lower E."""
        sun, found = self.sun_position(times), {}
        masses = [
            (1.0 - self.mu, np.array([-self.mu, 0, 0])),
            (self.mu, np.array([1.0 - self.mu, 0, 0])),
            (self.sun_mass, sun),
        ]
        indirect = self.sun_mass * self._indirect(sun)
        for name, side in (("L1", -1.0), ("L2", 1.0)):
            guess = np.zeros_like(sun) + np.array(
                [1.0 - self.mu + side * (self.mu / 3.0) ** (1.0 / 3.0), 0, 0]
            )
            place = equilibrium(guess, masses, lambda p: p * [1, 1, 0] - indirect)
            found[name] = place, self.energy(times, np.concatenate([place, 0.0 * place], axis=-1))
        return found

    def solar_view(self, times: Floats, states: Floats) -> SolarView:
        """The states in the frame that turns with the Sun, with H and the solar portals."""
        axes, up, length = self._solar_axes(times), np.array([0.0, 0.0, 1.0]), self.length_unit_km
        place = rotate(axes, states[..., :3]) * length
        pace = rotate(axes, states[..., 3:] + cross(up, states[..., :3])) * (
            length / self.time_unit_s
        )
        turning = pace - cross(up, place) * (self.sun_rate / self.time_unit_s)
        return SolarView(
            np.concatenate([place, turning], axis=-1),
            np.concatenate([place, pace], axis=-1),
            axes[..., 0] * (1.0 - self.mu) * length,
            np.full(np.shape(times), self.sun_distance * length),
            self.mu,
            1.0 / (1.0 + self.sun_mass),
            length**3 / self.time_unit_s**2,
        )

    @property
    def _tide_x(self) -> float:
        return 1.0 - self.mu if self.tide_about == "moon" else 0.0

    def _indirect(self, sun: Floats) -> Floats:
        """The pull of a Sun of unit mass on the point that its tide is about."""
        offset = sun - np.array([self._tide_x, 0.0, 0.0])
        return offset / norm(offset)[..., None] ** 3

    def _solar_axes(self, times: Floats) -> Floats:
        """Matrices from the Earth-Moon rotating axes to those with x away from the Sun."""
        from_node = math.radians(self.sun_angle_deg - self.node_deg) + self.sun_rate * times
        to_node = erfa.rz(math.radians(self.node_deg) - times, np.eye(3))
        return np.asarray(
            erfa.rz(from_node + math.pi, erfa.rx(math.radians(self.inclination_deg), to_node))
        )
