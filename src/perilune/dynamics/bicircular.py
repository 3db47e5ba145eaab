"""The bicircular restricted four-body problem: the CR3BP, with the Sun on an inclined circular orbit."""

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

_MIN_SUN_DISTANCE = 2.0  # In Earth-Moon distances. The Sun must lie well outside the Moon's orbit.
_JULIAN_CENTURY_DAYS = 36525.0


@dataclass(frozen=True, kw_only=True)
class Bicircular(CR3BP):
    """The bicircular restricted four-body problem of the Earth, the Moon and the Sun.

    The Earth and the Moon move as in the `CR3BP`, whose rotating frame and nondimensional units this
    model shares. The Sun moves on an inclined circle about their barycentre, with an inertially fixed
    node. It perturbs the spacecraft, but not the Earth or the Moon.

    Parameters
    ----------
    mu, length_unit_km, time_unit_s, moon_radius_km, earth_radius_km
        The Earth-Moon system, as in `CR3BP`.
    sun_mass
        The Sun's mass, in units of the combined mass of the Earth and the Moon. 0 gives the CR3BP.
    sun_distance
        The radius of the Sun's circle, in Earth-Moon distances. It must exceed 2.
    inclination_deg
        The inclination of the Sun's circle to the Earth-Moon plane.
    node_deg
        The angle from the x axis to the Sun's ascending node at time zero.
    sun_angle_deg
        The Sun's true longitude at time zero: `node_deg` plus the Sun's angle past the node.
    tide_about
        The point at which the Sun's tidal acceleration is zero. The usual model has "barycenter". There
        the Sun accelerates a spacecraft near the Moon but not the Moon itself, which perturbs lunar
        orbits far more than the real Sun does. "moon" removes that error, and leaves one of the same
        size far from the Moon.

    Raises
    ------
    InputError
        If a value is out of range or not finite, or `tide_about` is unknown.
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
            and _MIN_SUN_DISTANCE < self.sun_distance < math.inf
            and math.isfinite(angles)
        ):
            raise InputError(
                "sun_mass must be 0 or more, sun_distance must exceed 2 Earth-Moon distances, "
                "and the Sun's angles must be finite"
            )
        if self.tide_about not in ("barycenter", "moon"):
            raise InputError(f"tide_about cannot be {self.tide_about!r}; use barycenter or moon")

    @classmethod
    def at_epoch(cls, epoch: Epoch | str) -> "Bicircular":
        """The model whose geometry at time zero matches the real Sun and Moon at an epoch.

        The angles follow from the Moon's mean argument of latitude and its mean elongation from the
        Sun.

        Parameters
        ----------
        epoch
            The epoch that becomes time zero.

        Returns
        -------
        Bicircular
            A model with `node_deg` and `sun_angle_deg` set, and the defaults otherwise.
        """
        centuries = Epoch.parse(epoch).tdb_s / (_JULIAN_CENTURY_DAYS * constants.DAY_S)
        node = 180.0 - math.degrees(erfa.faf03(centuries))
        sun = -math.degrees(erfa.fad03(centuries))
        return cls(node_deg=node, sun_angle_deg=sun)

    @property
    def sun_rate(self) -> float:
        """The Sun's inertial mean motion n, in radians per time unit.

        In the rotating frame, the Sun moves clockwise at the rate 1 - n.
        """
        return math.sqrt((1.0 + self.sun_mass) / self.sun_distance**3)

    def kernel_terms(self, start: float, stop: float) -> tuple[RotatingTerms, int]:
        """The constants that the compiled equations read, and the number of work rows that they need."""
        inclination = math.radians(self.inclination_deg)
        node = math.radians(self.node_deg)
        terms = RotatingTerms(
            mu=float(self.mu),
            sun_mass=float(self.sun_mass),
            sun_distance=float(self.sun_distance),
            sun_rate=self.sun_rate,
            sun_argument_of_latitude=math.radians(self.sun_angle_deg) - node,
            node=node,
            sin_inclination=math.sin(inclination),
            cos_inclination=math.cos(inclination),
            tide_x=float(self._tide_x),
        )
        return terms, model.FIRST_PARAMETER

    def sun_position(self, times: ArrayLike) -> Floats:
        """The Sun's position in the Earth-Moon rotating frame.

        Parameters
        ----------
        times
            Nondimensional times, of any shape (...).

        Returns
        -------
        numpy.ndarray
            Nondimensional positions (..., 3) relative to the Earth-Moon barycentre.
        """
        return -self.sun_distance * self._solar_axes(np.asarray(times, dtype=float))[..., 0, :]

    def energy(self, times: ArrayLike, states: ArrayLike) -> Floats:
        """The energy-like quantity E: the Jacobi constant plus twice the Sun's perturbing potential.

        That potential has a direct and an indirect part. E is not conserved, and a lower E means a
        higher energy.

        Parameters
        ----------
        times
            Nondimensional times (...).
        states
            Nondimensional states (..., 6) in the Earth-Moon rotating frame, at those times.

        Returns
        -------
        numpy.ndarray
            E for each state, with shape (...).
        """
        position = np.asarray(states, dtype=float)[..., :3]
        sun = self.sun_position(times)
        tide = 1.0 / norm(position - sun) - dot(self._indirect(sun), position)
        return self.jacobi(states) + 2.0 * self.sun_mass * tide

    def lunar_portals(self, times: ArrayLike) -> dict[str, tuple[Floats, Floats]]:
        """The instantaneous Earth-Moon L1 and L2 points, and the value of `energy` at rest there.

        The zero-velocity surface has an opening, or portal, at such a point for a spacecraft whose E
        is below that value.

        Parameters
        ----------
        times
            Nondimensional times, of any shape (...).

        Returns
        -------
        dict
            For "L1" and "L2", the nondimensional positions (..., 3) in the Earth-Moon rotating frame,
            and the values (...) of E.
        """
        sun = self.sun_position(times)
        points = {}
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
            position = equilibrium(guess, masses, lambda p: p * [1, 1, 0] - indirect)
            points[name] = (
                position,
                self.energy(times, np.concatenate([position, 0.0 * position], axis=-1)),
            )
        return points

    def solar_view(self, times: Floats, states: Floats) -> SolarView:
        """The states, in km and km/s, in the rotating frame of the Sun and the Earth-Moon barycentre."""
        axes = self._solar_axes(times)
        z_axis = np.array([0.0, 0.0, 1.0])
        length = self.length_unit_km
        position = rotate(axes, states[..., :3]) * length
        inertial_velocity = rotate(axes, states[..., 3:] + cross(z_axis, states[..., :3])) * (
            length / self.time_unit_s
        )
        velocity = inertial_velocity - cross(z_axis, position) * (self.sun_rate / self.time_unit_s)
        return SolarView(
            states=np.concatenate([position, velocity], axis=-1),
            inertial_states=np.concatenate([position, inertial_velocity], axis=-1),
            moon_km=axes[..., 0] * (1.0 - self.mu) * length,
            sun_distance_km=np.full(np.shape(times), self.sun_distance * length),
            mu=self.mu,
            earth_moon_mass_fraction=1.0 / (1.0 + self.sun_mass),
            earth_moon_gm=length**3 / self.time_unit_s**2,
        )

    @property
    def _tide_x(self) -> float:
        return 1.0 - self.mu if self.tide_about == "moon" else 0.0

    def _indirect(self, sun: Floats) -> Floats:
        """The acceleration that a Sun of unit mass gives the point that `tide_about` names."""
        offset = sun - np.array([self._tide_x, 0.0, 0.0])
        return offset / norm(offset)[..., None] ** 3

    def _solar_axes(self, times: Floats) -> Floats:
        """Rotations (..., 3, 3) from the Earth-Moon rotating axes to those with x away from the Sun."""
        from_node = math.radians(self.sun_angle_deg - self.node_deg) + self.sun_rate * times
        to_node = erfa.rz(math.radians(self.node_deg) - times, np.eye(3))
        return np.asarray(
            erfa.rz(from_node + math.pi, erfa.rx(math.radians(self.inclination_deg), to_node))
        )
