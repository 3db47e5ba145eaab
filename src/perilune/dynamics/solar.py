"""Motion as seen in the frame that turns with the Sun and the Earth-Moon barycentre."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, cross, norm, unit
from perilune.environment import constants

_GM_PAIR = constants.GM_EARTH_KM3_S2 + constants.GM_MOON_KM3_S2

Masses = list[tuple[float, Floats]]  # each point mass, and where it is (..., 3)


@dataclass(frozen=True, eq=False)
class SolarView:
    """About the barycentre, in km and km/s. The Sun lies on the negative x axis."""

    states: Floats
    inertial: Floats  # the same states along any axes that do not turn
    moon_km: Floats
    sun_distance_km: Floats
    mu: float = constants.EARTH_MOON_MU
    pair_share: float = _GM_PAIR / (_GM_PAIR + constants.GM_SUN_KM3_S2)  # of the mass of all three
    pair_gm: float = _GM_PAIR

    @property
    def angle_deg(self) -> Floats:
        """From the axis that points away from the Sun."""
        return np.degrees(np.arctan2(self.states[..., 1], self.states[..., 0])) % 360.0

    @property
    def quadrant(self) -> Ints:
        return (self.angle_deg // 90.0).astype(int) % 4 + 1

    @property
    def eccentricity(self) -> Floats:
        """Osculating, about the mass of the Earth and the Moon at the barycentre."""
        place, pace = self.inertial[..., :3], self.inertial[..., 3:]
        return norm(cross(pace, cross(place, pace)) / self.pair_gm - unit(place))

    @property
    def energy(self) -> Floats:
        """H, like a Jacobi constant in the units of the Sun and the barycentre: lower is freer."""
        speed_unit = np.sqrt(self.pair_gm / self.pair_share / self.sun_distance_km)
        place = self.states[..., :3] / self.sun_distance_km[..., None]
        return self._at_rest(place) - (norm(self.states[..., 3:]) / speed_unit) ** 2

    def portals(self) -> dict[str, tuple[Floats, Floats]]:
        """The instantaneous L1 and L2 in km, and their H. A portal is open to any lower H."""
        found, hill = {}, (self.pair_share / 3.0) ** (1.0 / 3.0)
        for name, side in (("L1", -1.0), ("L2", 1.0)):
            guess = np.zeros_like(self.moon_km) + np.array([side * hill, 0.0, 0.0])
            place = equilibrium(
                guess, self._masses(), lambda p: (p + self._from_center()) * [1, 1, 0]
            )
            found[name] = place * self.sun_distance_km[..., None], self._at_rest(place)
        return found

    def _from_center(self) -> Floats:
        return np.array([1.0 - self.pair_share, 0.0, 0.0])

    def _masses(self) -> Masses:
        moon = self.moon_km / self.sun_distance_km[..., None]
        return [
            (1.0 - self.pair_share, np.array([-1.0, 0.0, 0.0])),
            (self.pair_share * (1.0 - self.mu), moon * (self.mu / (self.mu - 1.0))),
            (self.pair_share * self.mu, moon),
        ]

    def _at_rest(self, place: Floats) -> Floats:
        spin = np.sum((place + self._from_center())[..., :2] ** 2, axis=-1)
        return spin + 2.0 * sum(mass / norm(place - where) for mass, where in self._masses())


def equilibrium(guess: Floats, masses: Masses, inertia: Callable[[Floats], Floats]) -> Floats:
    """Where the masses' pull cancels `inertia`, the centrifugal term plus any constant, by Newton."""
    place = guess
    for _ in range(8):
        force, slope = inertia(place), np.diag([1.0, 1.0, 0.0])
        for mass, where in masses:
            offset = place - where
            strength, along = mass / norm(offset)[..., None] ** 3, unit(offset)
            force = force - strength * offset
            slope = slope + strength[..., None] * (
                3.0 * along[..., None] * along[..., None, :] - np.eye(3)
            )
        place = place - np.linalg.solve(slope, force[..., None])[..., 0]
    return place
