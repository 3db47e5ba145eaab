"""The Earth's end of a transfer: the translunar injection (TLI), or the atmospheric entry.

This module states the targeter's constraints at that end, makes initial guesses that meet them, and
reports the conditions that a solution has there.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import EARTH_RADIUS_KM
from perilune.environment.constants import GM_EARTH_KM3_S2 as GM
from perilune.environment.earth_orientation import precession, subpoint_deg
from perilune.environment.elements import elements_from_state
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import transform
from perilune.targeting.constraints import (
    Altitude,
    Constraint,
    FlightPathAngle,
    Inclination,
    north_pole,
    relative_to,
)
from perilune.targeting.problem import Node
from perilune.targeting.solution import Solution


@dataclass(frozen=True)
class EarthInterface:
    """The conditions at the Earth. A TLI is at the perigee, where the flight path angle is zero."""

    name: str
    altitude_km: float  # above the equatorial radius
    flight_path_angle_deg: float
    inclination_deg: float | None  # to the mean equator of date; None leaves it free

    @property
    def node(self) -> Node:
        """The targeter's node at the Earth, which has these conditions as its constraints."""
        constraints: list[Constraint] = [
            Altitude(self.altitude_km, body="earth"),
            FlightPathAngle(self.flight_path_angle_deg, body="earth"),
        ]
        if self.inclination_deg is not None:
            constraints.append(Inclination(self.inclination_deg, body="earth"))
        return Node(constraints=constraints, name=self.name)

    def nearest_states(
        self, times: Floats, perigees: Floats, ephemeris: Ephemeris, other_plane: bool = False
    ) -> tuple[Floats, Floats]:
        """States that meet these conditions, and keep the energy and the apse line of the perigees.

        The perigees and the result are Moon-centred J2000 states, (n, 6). Also returns the magnitude of
        the change of angular momentum about the Earth, in km²/s.

        Two planes through an apse line have the required inclination. The one nearer to the perigee's
        own is taken, unless `other_plane` is set. If the line's declination is too high for either, the
        plane of the nearest possible inclination is taken.
        """
        position, velocity = np.hsplit(relative_to("earth", times, perigees, ephemeris), 2)
        apse = unit(position)
        momentum = cross(position, velocity)
        normal = unit(momentum)
        if self.inclination_deg is not None:
            east = cross(north_pole("earth", times, ephemeris), apse)
            north = cross(apse, unit(east))
            northward = np.clip(
                math.cos(math.radians(self.inclination_deg)) / norm(east), -1.0, 1.0
            )
            side = np.where((dot(normal, east) > 0.0) != other_plane, 1.0, -1.0)
            eastward = side * np.sqrt(1.0 - northward**2)
            normal = northward[:, None] * north + eastward[:, None] * unit(east)
        radius = EARTH_RADIUS_KM + self.altitude_km
        angle = math.radians(self.flight_path_angle_deg)
        speed_squared_gain = 2.0 * GM * (1.0 / radius - 1.0 / norm(position))
        speed = np.sqrt(dot(velocity, velocity) + speed_squared_gain)[:, None]
        # The orbit is nearly a parabola, on which the true anomaly is twice the flight path angle.
        transverse = cross(normal, apse)
        radial = math.cos(2.0 * angle) * apse + math.sin(2.0 * angle) * transverse
        heading = math.cos(angle) * transverse - math.sin(angle) * apse
        states = np.hstack([radius * radial, speed * heading])
        change = norm(cross(states[:, :3], states[:, 3:]) - momentum)
        return states + frames.center_state("earth", times, ephemeris), change


def _about_earth(solution: Solution, node: int) -> tuple[Floats, Floats]:
    """A node's epoch, (1,), and its Earth-centred J2000 state, (1, 6)."""
    state = solution.states[node]
    times = np.array([state.epoch.tdb_s])
    return times, relative_to("earth", times, state.vector[None], solution.trajectory.ephemeris)


def _of_date(times: Floats, states: Floats) -> Floats:
    """The first state, along the axes of the mean equator of date."""
    return transform(precession(times), np.zeros((3, 3)), states)[0]


def injection_summary(solution: Solution) -> dict[str, Any]:
    """The TLI from a circular orbit at the first node. Angles refer to the mean equator of date."""
    times, states = _about_earth(solution, 0)
    state = _of_date(times, states)
    radius, speed = norm(state[:3]), norm(state[3:])
    elements = elements_from_state(state, GM)
    return {
        "injection_dv_m_s": 1e3 * (speed - math.sqrt(GM / radius)),
        "c3_km2_s2": speed**2 - 2.0 * GM / radius,
        "parking_altitude_km": radius - EARTH_RADIUS_KM,
        "inclination_deg": elements.inclination_deg,
        "node_deg": elements.node_deg,
        "latitude_argument_deg": (elements.periapsis_argument_deg + elements.true_anomaly_deg)
        % 360,
    }


def entry_summary(solution: Solution) -> dict[str, Any]:
    """The entry conditions at the last node. The speed and the flight path angle are inertial."""
    times, states = _about_earth(solution, -1)
    position, velocity = states[0, :3], states[0, 3:]
    latitude, longitude = subpoint_deg(position, times[0])
    of_date = _of_date(times, states)
    return {
        "entry_altitude_km": norm(position) - EARTH_RADIUS_KM,
        "flight_path_angle_deg": math.degrees(
            math.asin(dot(position, velocity) / norm(position) / norm(velocity))
        ),
        "entry_speed_km_s": norm(velocity),
        "entry_latitude_deg": latitude,
        "entry_longitude_deg": longitude,
        "inclination_deg": elements_from_state(of_date, GM).inclination_deg,
    }
