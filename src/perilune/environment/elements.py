"""Osculating Keplerian elements, and their conversion to and from Cartesian states."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.errors import InputError

# An orbit is taken as circular if its eccentricity is below this, and as equatorial if the sine of
# its inclination is. The direction of the periapsis or the node is then mostly rounding error.
_DEGENERATE = 1e-11


@dataclass(frozen=True)
class Elements:
    """Osculating Keplerian elements of an ellipse or a hyperbola.

    They carry no centre or frame; `State.elements` and `State.from_elements` supply those.

    Attributes
    ----------
    semi_major_axis_km
        The semi-major axis, which is negative for a hyperbola.
    eccentricity
        The eccentricity: below 1 for an ellipse, and above 1 for a hyperbola.
    inclination_deg
        The inclination to the frame's xy plane, from 0° to 180°.
    node_deg
        The longitude (or right ascension) of the ascending node, from the frame's x axis. The node
        of an equatorial orbit is taken to be on the x axis.
    periapsis_argument_deg
        The argument of periapsis. The periapsis of a circular orbit is taken to be at the node.
    true_anomaly_deg
        The true anomaly.
    """

    semi_major_axis_km: float
    eccentricity: float
    inclination_deg: float
    node_deg: float
    periapsis_argument_deg: float
    true_anomaly_deg: float


def true_anomaly_deg(states: Floats, gm: float) -> Floats:
    """The true anomaly in [0, 360) of inertial states (..., 6) in km and km/s, with `gm` in km³/s²."""
    position, velocity = states[..., :3], states[..., 3:]
    radius, momentum = norm(position), norm(cross(position, velocity))
    angle = np.arctan2(momentum * dot(position, velocity), momentum**2 - gm * radius)
    return np.degrees(angle) % 360.0 % 360.0  # a tiny negative angle first rounds to 360


def elements_from_state(state: Floats, gm: float) -> Elements:
    """The elements of an inertial state (6,) in km and km/s, about a body with `gm` in km³/s²."""
    position, velocity = state[:3], state[3:]
    momentum = cross(position, velocity)
    if not norm(momentum) > 0.0:
        raise InputError(
            "a state with no angular momentum has no orbital elements; check its velocity"
        )
    normal = unit(momentum)
    toward_periapsis = cross(velocity, momentum) / gm - unit(position)
    eccentricity = float(norm(toward_periapsis))
    sin_inclination = math.hypot(normal[0], normal[1])
    if sin_inclination > _DEGENERATE:
        node = np.array([-normal[1], normal[0], 0.0])
    else:
        node = np.array([1.0, 0.0, 0.0])
    if eccentricity < _DEGENERATE:
        toward_periapsis = node

    def angle(start: Floats, end: Floats) -> float:
        return math.degrees(math.atan2(dot(cross(start, end), normal), dot(start, end))) % 360 % 360

    inverse_axis = float(2.0 / norm(position) - dot(velocity, velocity) / gm)
    return Elements(
        semi_major_axis_km=1.0 / inverse_axis if inverse_axis else math.inf,
        eccentricity=eccentricity,
        inclination_deg=math.degrees(math.atan2(sin_inclination, normal[2])),
        node_deg=math.degrees(math.atan2(node[1], node[0])) % 360 % 360,
        periapsis_argument_deg=angle(node, toward_periapsis),
        true_anomaly_deg=angle(toward_periapsis, position),
    )


def state_from_elements(elements: Elements, gm: float) -> Floats:
    """The inertial state (6,) in km and km/s, about a body with `gm` in km³/s²."""
    a, e, *angles = astuple(elements)
    inclination, node, argument, anomaly = np.radians(angles)
    semi_latus_rectum = a * (1.0 - e * e)
    if not (e >= 0.0 and 0.0 < semi_latus_rectum < math.inf and 1.0 + e * np.cos(anomaly) > 0.0):
        raise InputError(
            "these elements describe no orbit; give a > 0 with 0 <= e < 1, "
            "or a < 0 with e > 1 and a true anomaly between the asymptotes"
        )
    to_node = np.array([np.cos(node), np.sin(node), 0.0])
    cos_i, sin_i = np.cos(inclination), np.sin(inclination)
    past_node = np.array([-np.sin(node) * cos_i, np.cos(node) * cos_i, sin_i])  # 90° further on
    cos_u, sin_u = np.cos(argument + anomaly), np.sin(argument + anomaly)
    radial = cos_u * to_node + sin_u * past_node
    transverse = cos_u * past_node - sin_u * to_node
    p_over_r = 1.0 + e * np.cos(anomaly)
    speed_scale = math.sqrt(gm / semi_latus_rectum)
    velocity = speed_scale * (e * np.sin(anomaly) * radial + p_over_r * transverse)
    return np.concatenate([semi_latus_rectum / p_over_r * radial, velocity])
