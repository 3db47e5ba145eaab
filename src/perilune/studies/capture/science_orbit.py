"""The orbit that a capture ends in, and elements against the same equator."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from perilune.arrays import Floats, cross, dot, rotate, transpose, unit
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2
from perilune.environment.elements import Elements, state_from_elements
from perilune.environment.ephemeris import Ephemeris
from perilune.orbits.conics import Conics

_NORTH = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class ScienceOrbit:
    """Its perilune lies over the equator, at the ascending node.

    The equator is the Earth's of J2000, or the Moon's of the moment. On the Moon's, the node is
    counted from where that equator rises through the Earth's.
    """

    semi_major_axis_km: float
    eccentricity: float
    inclination_deg: float
    equator: Literal["earth", "moon"]
    ephemeris: Ephemeris

    @property
    def wanted(self) -> Floats:
        """What `elements` gives in this orbit."""
        return np.array([self.semi_major_axis_km, self.eccentricity, self.inclination_deg, 0.0])

    def states(self, times: Floats, nodes_deg: Floats, anomalies_deg: Floats) -> Floats:
        shape = self.semi_major_axis_km, self.eccentricity, self.inclination_deg
        angles = zip(nodes_deg, anomalies_deg, strict=True)
        own = [
            state_from_elements(Elements(*shape, node, 0.0, anomaly), GM_MOON_KM3_S2)
            for node, anomaly in angles
        ]
        return _turned(transpose(self._axes(times)), np.array(own))

    def elements(self, times: Floats, states: Floats) -> Floats:
        """Rows of a in km, e, and in degrees the inclination and the argument of perilune."""
        conics = Conics.of(_turned(self._axes(times), states))
        node, pole = unit(cross(_NORTH, conics.normal)), conics.normal
        argument = np.arctan2(dot(cross(node, conics.periapsis), pole), dot(node, conics.periapsis))
        axis = conics.parameter / (1.0 - conics.eccentricity**2)
        return np.column_stack(
            [axis, conics.eccentricity, np.degrees(np.arccos(pole[:, 2])), np.degrees(argument)]
        )

    def nodes_deg(self, times: Floats, states: Floats) -> Floats:
        pole = Conics.of(_turned(self._axes(times), states)).normal
        return np.degrees(np.arctan2(pole[:, 0], -pole[:, 1])) % 360.0

    def _axes(self, times: Floats) -> Floats:
        if self.equator == "earth":
            return np.broadcast_to(np.eye(3), (len(times), 3, 3))
        pole = frames.axes("moon-me", times, self.ephemeris)[0][:, 2]
        node = unit(cross(_NORTH, pole))
        return np.stack([node, cross(pole, node), pole], axis=1)


def _turned(matrix: Floats, states: Floats) -> Floats:
    return np.hstack([rotate(matrix, states[:, :3]), rotate(matrix, states[:, 3:6])])
