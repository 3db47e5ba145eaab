"""Osculating Keplerian elements."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.errors import InputError

_DEGENERATE = 1e-11


@dataclass(frozen=True)
class Elements:
    """An ellipse, or a hyperbola with a negative semi-major axis.

    An equatorial orbit has its node on the x axis; a circular one has its periapsis at the node.
    """

    semi_major_axis_km: float
    eccentricity: float
    inclination_deg: float
    node_deg: float
    periapsis_argument_deg: float
    true_anomaly_deg: float


def true_anomaly_deg(states: Floats, gm: float) -> Floats:
    """Osculating true anomaly in [0, 360) of inertial states (..., 6) about a body."""
    position, velocity = states[..., :3], states[..., 3:]
    radius, momentum = norm(position), norm(cross(position, velocity))
    angle = np.arctan2(momentum * dot(position, velocity), momentum**2 - gm * radius)
    return np.degrees(angle) % 360.0 % 360.0  # a tiny negative angle first rounds to 360


def elements_from_state(state: Floats, gm: float) -> Elements:
    position, velocity = state[:3], state[3:]
    momentum = cross(position, velocity)
    if not norm(momentum) > 0.0:
        raise InputError("a state that moves along its radius has no orbital elements")
    pole = unit(momentum)
    toward_periapsis = cross(velocity, momentum) / gm - unit(position)
    eccentricity = float(norm(toward_periapsis))
    tilt = math.hypot(pole[0], pole[1])
    node = np.array([-pole[1], pole[0], 0.0]) if tilt > _DEGENERATE else np.array([1.0, 0.0, 0.0])
    if eccentricity < _DEGENERATE:
        toward_periapsis = node

    def angle(start: Floats, end: Floats) -> float:
        return math.degrees(math.atan2(dot(cross(start, end), pole), dot(start, end))) % 360 % 360

    inverse_axis = float(2.0 / norm(position) - dot(velocity, velocity) / gm)
    return Elements(
        1.0 / inverse_axis if inverse_axis else math.inf,
        eccentricity,
        math.degrees(math.atan2(tilt, pole[2])),
        math.degrees(math.atan2(node[1], node[0])) % 360 % 360,
        angle(node, toward_periapsis),
        angle(toward_periapsis, position),
    )


def state_from_elements(elements: Elements, gm: float) -> Floats:
    axis, e, *angles = astuple(elements)
    tilt, node, argument, anomaly = np.radians(angles)
    parameter = axis * (1.0 - e * e)
    if not (e >= 0.0 and 0.0 < parameter < math.inf and 1.0 + e * np.cos(anomaly) > 0.0):
        raise InputError(
            "these elements describe no orbit; give a > 0 with 0 <= e < 1, "
            "or a < 0 with e > 1 and an anomaly between the asymptotes"
        )
    to_node = np.array([np.cos(node), np.sin(node), 0.0])
    ahead = np.array([-np.sin(node) * np.cos(tilt), np.cos(node) * np.cos(tilt), np.sin(tilt)])
    cos, sin = np.cos(argument + anomaly), np.sin(argument + anomaly)
    outward, forward = cos * to_node + sin * ahead, cos * ahead - sin * to_node
    swell = 1.0 + e * np.cos(anomaly)
    velocity = math.sqrt(gm / parameter) * (e * np.sin(anomaly) * outward + swell * forward)
    return np.concatenate([parameter / swell * outward, velocity])
