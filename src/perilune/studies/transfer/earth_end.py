"""The Earth's end of a transfer: an injection from a parking orbit, or an entry."""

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
class EarthEnd:
    name: str
    altitude_km: float
    flight_path_angle_deg: float
    inclination_deg: float | None

    @property
    def node(self) -> Node:
        limits: list[Constraint] = [
            Altitude(self.altitude_km, body="earth"),
            FlightPathAngle(self.flight_path_angle_deg, body="earth"),
        ]
        if self.inclination_deg is not None:
            limits.append(Inclination(self.inclination_deg, body="earth"))
        return Node(constraints=limits, name=self.name)

    def nearest(
        self, times: Floats, perigees: Floats, ephemeris: Ephemeris, other_plane: bool = False
    ) -> tuple[Floats, Floats]:
        """States at this end with the energy and the apse line of these perigees.

        Also the change of angular momentum that each needs, in km²/s. Two planes through the line have
        the inclination, or else none has and the nearest is taken.
        """
        position, velocity = np.hsplit(relative_to("earth", times, perigees, ephemeris), 2)
        out, momentum = unit(position), cross(position, velocity)
        normal = unit(momentum)
        if self.inclination_deg is not None:
            east = cross(north_pole("earth", times, ephemeris), out)
            north = cross(out, unit(east))
            lean = np.clip(math.cos(math.radians(self.inclination_deg)) / norm(east), -1.0, 1.0)
            side = np.where((dot(normal, east) > 0.0) != other_plane, 1.0, -1.0)
            normal = lean[:, None] * north + (side * np.sqrt(1.0 - lean**2))[:, None] * unit(east)
        radius, angle = EARTH_RADIUS_KM + self.altitude_km, math.radians(self.flight_path_angle_deg)
        gained = 2.0 * GM * (1.0 / radius - 1.0 / norm(position))
        speed = np.sqrt(dot(velocity, velocity) + gained)[:, None]
        # On a parabola the true anomaly is twice the flight path angle.
        ahead = cross(normal, out)
        there = math.cos(2.0 * angle) * out + math.sin(2.0 * angle) * ahead
        heading = math.cos(angle) * ahead - math.sin(angle) * out
        states = np.hstack([radius * there, speed * heading])
        change = norm(cross(states[:, :3], states[:, 3:]) - momentum)
        return states + frames.center_state("earth", times, ephemeris), change


def _about_earth(flight: Solution, node: int) -> tuple[Floats, Floats]:
    state = flight.states[node]
    times = np.array([state.epoch.tdb_s])
    return times, relative_to("earth", times, state.vector[None], flight.trajectory.ephemeris)


def _of_date(times: Floats, states: Floats) -> Floats:
    """The first state, along the axes of the mean equator of date."""
    return transform(precession(times), np.zeros((3, 3)), states)[0]


def injection_summary(flight: Solution) -> dict[str, Any]:
    times, states = _about_earth(flight, 0)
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


def entry_summary(flight: Solution) -> dict[str, Any]:
    times, states = _about_earth(flight, -1)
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
