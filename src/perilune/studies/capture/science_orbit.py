"""The lunar orbit in which a capture ends, and orbital elements in that orbit's reference plane."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from perilune.arrays import Floats, cross, dot, rotate, transpose, unit
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2
from perilune.environment.elements import Elements, state_from_elements
from perilune.environment.ephemeris import Ephemeris
from perilune.orbits.conics import Conics

# The errors within which an orbit counts as the science orbit. The semi-major axis is set by a whole
# number of revolutions, so its tolerance must be at least half of its change in one revolution.
AXIS_TOLERANCE_KM = 10.0
_ECCENTRICITY_TOLERANCE = 0.005
_INCLINATION_TOLERANCE_DEG = 0.5
_ARGUMENT_TOLERANCE_DEG = 2.0
_MAX_PERILUNE_EXCESS_KM = 5.0  # Lunar IceCube requires a perilune altitude of 100 to 105 km
_MAX_PERILUNE_SHORTFALL_KM = 0.1  # admits the requested perilune itself, despite numerical error

_PERILUNE_BIAS_KM = 1.0  # the corrector aims this far above the perilune, to be inside its band
_Z_AXIS = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class ScienceOrbit:
    """The target orbit of a capture. Its ascending node is free.

    Its angles refer to the Earth's J2000 equator, or to the Moon's equator of date. On the Moon's,
    the node is measured from that equator's ascending node on the Earth's. In every method, `times`
    are TDB seconds, (n,), and `states` are Moon-centred J2000 in km and km/s, (n, 6 or more).
    """

    semi_major_axis_km: float
    eccentricity: float
    inclination_deg: float
    perilune_argument_deg: float
    equator: Literal["earth", "moon"]
    ephemeris: Ephemeris

    @property
    def perilune_km(self) -> float:
        """The radius of the perilune."""
        return self.semi_major_axis_km * (1.0 - self.eccentricity)

    @property
    def is_circular(self) -> bool:
        """Whether the orbit is so nearly circular that its perilune is not targeted."""
        return self.semi_major_axis_km * self.eccentricity < 2.0 * AXIS_TOLERANCE_KM

    def matches(self, elements: Floats) -> bool:
        """Whether one row of the result of `elements` is within the tolerances of this orbit."""
        axis_km, e, inclination_deg, argument_deg = elements
        argument_error_deg = (argument_deg - self.perilune_argument_deg + 180.0) % 360.0 - 180.0
        perilune_error_km = axis_km * (1.0 - e) - self.perilune_km
        perilune_matches = (
            abs(argument_error_deg) <= _ARGUMENT_TOLERANCE_DEG
            and -_MAX_PERILUNE_SHORTFALL_KM <= perilune_error_km <= _MAX_PERILUNE_EXCESS_KM
        )
        return bool(
            abs(axis_km - self.semi_major_axis_km) <= AXIS_TOLERANCE_KM
            and abs(e - self.eccentricity) <= _ECCENTRICITY_TOLERANCE
            and abs(inclination_deg - self.inclination_deg) <= _INCLINATION_TOLERANCE_DEG
            and (perilune_matches or self.is_circular)
        )

    def residuals(self, times: Floats, states: Floats) -> Floats:
        """The corrector's final boundary condition, which leaves the semi-major axis free.

        Its columns are the relative error of the perilune radius, the errors of the inclination and
        of the argument of perilune in radians, and the sine of the flight-path angle, which is zero
        at an apse. For a circular orbit, they are the errors of the eccentricity vector's two
        components and of the inclination. The perilune that is aimed at lies `_PERILUNE_BIAS_KM` above
        this orbit's.
        """
        axis_km, e, inclination_deg, argument_deg = self.elements(times, states).T
        argument_error, inclination_error = np.radians(
            [argument_deg - self.perilune_argument_deg, inclination_deg - self.inclination_deg]
        )
        if self.is_circular:
            along_apse = e * np.cos(argument_error) - self.eccentricity
            return np.column_stack([along_apse, e * np.sin(argument_error), inclination_error])
        perilune_error = axis_km * (1.0 - e) / (self.perilune_km + _PERILUNE_BIAS_KM) - 1.0
        wrapped_error = (argument_error + np.pi) % (2.0 * np.pi) - np.pi
        flight_path_sine = dot(unit(states[:, :3]), unit(states[:, 3:6]))
        return np.column_stack([perilune_error, inclination_error, wrapped_error, flight_path_sine])

    def states(self, times: Floats, nodes_deg: Floats, anomalies_deg: Floats) -> Floats:
        """The states, (n, 6), on this orbit with these ascending nodes and true anomalies."""
        a_e_i = self.semi_major_axis_km, self.eccentricity, self.inclination_deg
        equatorial = [
            state_from_elements(
                Elements(*a_e_i, node, self.perilune_argument_deg, anomaly), GM_MOON_KM3_S2
            )
            for node, anomaly in zip(nodes_deg, anomalies_deg, strict=True)
        ]
        return _rotated(transpose(self._axes(times)), np.array(equatorial))

    def elements(self, times: Floats, states: Floats) -> Floats:
        """Osculating elements, (n, 4): a in km, e, and the inclination and ω in degrees."""
        conics = Conics.of(_rotated(self._axes(times), states))
        pole = conics.normal
        node = unit(cross(_Z_AXIS, pole))
        argument = np.arctan2(dot(cross(node, conics.periapsis), pole), dot(node, conics.periapsis))
        axis_km = conics.parameter / (1.0 - conics.eccentricity**2)
        return np.column_stack(
            [axis_km, conics.eccentricity, np.degrees(np.arccos(pole[:, 2])), np.degrees(argument)]
        )

    def nodes_deg(self, times: Floats, states: Floats) -> Floats:
        """The osculating right ascension of the ascending node, (n,)."""
        pole = Conics.of(_rotated(self._axes(times), states)).normal
        return np.degrees(np.arctan2(pole[:, 0], -pole[:, 1])) % 360.0

    def _axes(self, times: Floats) -> Floats:
        """The rotations, (n, 3, 3), from J2000 to the axes of the reference equator."""
        if self.equator == "earth":
            return np.broadcast_to(np.eye(3), (len(times), 3, 3))
        pole = frames.axes("moon-me", times, self.ephemeris)[0][:, 2]
        node = unit(cross(_Z_AXIS, pole))
        return np.stack([node, cross(pole, node), pole], axis=1)


def _rotated(matrix: Floats, states: Floats) -> Floats:
    return np.hstack([rotate(matrix, states[:, :3]), rotate(matrix, states[:, 3:6])])
