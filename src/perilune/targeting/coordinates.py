"""The scaled unknowns z by which the targeter varies one node of a multiple-shooting trajectory.

A node is a point between coasts, and a plan is one candidate trajectory of a batch. The unknowns are zero
at the plan's initial guess, and are chosen so that a coast is nearly linear in them.

Every node has one unknown for its epoch, and three more if it has a burn. A node that leaves or joins a
trajectory takes its state from it. Any other node has six unknowns for its state about the central body:

- two that rotate the whole state, which moves the position over a sphere;
- two that rotate the velocity alone;
- the logarithm of the radius, and the orbital energy.

In Cartesian unknowns, rotating a perigee would change the energy at second order, and a step of one
degree would then miss the Moon.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, cross, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.targeting.problem import Node, Plans, states_on

MIN_TIME_SCALE_S = 600.0  # keeps the unknowns and defects of a very short coast well scaled
_MAX_TIME_SCALE_S = 4.0 * DAY_S  # the Moon moves nearly a radian along its orbit in this time
# The Moon is the central body within this distance of it, which takes in the apolune of an NRHO.
_LUNAR_SPHERE_KM = 90_000.0
# An orbit is tightly bound if its GM / a is above these values.
_TIGHT_LUNAR_KM2_S2 = 0.6  # a semi-major axis of about 8,000 km
_TIGHT_EARTH_KM2_S2 = 4.0  # a semi-major axis of about 100,000 km
_MIN_ENERGY_SCALE_KM2_S2 = 0.5  # lets the energy of a nearly parabolic orbit vary
# A change of radius keeps the energy where v² is above this share of the circular v², and otherwise
# keeps the speed. Keeping the energy of a slow state could take all of its speed.
_CONSTANT_ENERGY_SHARE = 0.8
_MIN_SPEED_SQUARED_SHARE = 1e-6  # of the guess's v², so that a long step leaves the speed real
_MIN_ONE_PLUS_COSINE = 1e-3  # avoids the singularity of a rotation between opposite directions


def about_central_body(
    times: Floats, states: Floats, ephemeris: Ephemeris
) -> tuple[Floats, Floats]:
    """The states about their central body, and its GM in km³/s², from Moon-centred J2000 states.

    The central body is the Moon for a state near it, and the Earth for any other.
    """
    far = norm(states[..., :3]) > _LUNAR_SPHERE_KM
    centers = far[..., None] * frames.center_state("earth", times, ephemeris)
    return states - centers, np.where(far, GM_EARTH_KM3_S2, GM_MOON_KM3_S2)


def is_tightly_bound(states: Floats, gm: Floats) -> Bools:
    """Whether states about a central body are so tightly bound that few random burns would escape."""
    minus_c3 = 2.0 * gm / norm(states[..., :3]) - dot(states[..., 3:], states[..., 3:])
    return minus_c3 > np.where(gm == GM_MOON_KM3_S2, _TIGHT_LUNAR_KM2_S2, _TIGHT_EARTH_KM2_S2)


def time_scale_s(states: Floats, gm: Floats) -> Floats:
    """The local time scale r / v about a central body, where v is at least the circular speed."""
    radius = norm(states[..., :3])
    return radius / np.maximum(norm(states[..., 3:]), np.sqrt(gm / radius))


@dataclass(frozen=True, eq=False)
class NodeCoordinates:
    """The map from one node's unknowns to its epoch and states. The arrays have a row for each plan."""

    node: Node
    ephemeris: Ephemeris
    kernel_span: tuple[float, float]  # in TDB seconds
    times: Floats  # the guess's epochs
    central_states: Floats  # the guess's states before the burn, about the central body
    gm: Floats  # of the central body
    dv_km_s: Floats  # the guess's burns, along the J2000 axes
    time_scale_s: Floats  # the unit of the epoch's unknown; zero where the epoch is fixed
    burn_scale_km_s: Floats  # the unit of the burn's unknowns; zero where there is no burn

    @classmethod
    def of(
        cls, node: Node, number: int, plans: Plans, model: EphemerisModel, burn_scale_km_s: Floats
    ) -> "NodeCoordinates":
        """The coordinates of the node with this index, centred on the guesses in `plans`."""
        earliest, latest = plans.earliest[:, number], plans.latest[:, number]
        times = np.where(earliest == latest, earliest, plans.times[:, number])
        before, after = plans.before[:, number], plans.after[:, number]
        central_states, gm = about_central_body(times, before, model.ephemeris)
        adjacent_coasts_s = np.diff(plans.times, axis=1)[:, max(number - 1, 0) : number + 1]
        scale_s = np.clip(adjacent_coasts_s.max(axis=1) / 2.0, MIN_TIME_SCALE_S, _MAX_TIME_SCALE_S)
        if node.leaves or node.joins:
            scale_s = np.minimum(scale_s, 2.0 * time_scale_s(central_states, gm))
        burning = plans.burning[:, number] & node.burn
        return cls(
            node=node,
            ephemeris=model.ephemeris,
            kernel_span=model.time_span(),
            times=times,
            central_states=central_states,
            gm=gm,
            dv_km_s=(after - before)[:, 3:] * burning[:, None],
            time_scale_s=scale_s * (earliest < latest),
            burn_scale_km_s=burn_scale_km_s * burning,
        )

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return 1 + 3 * self.node.burn + (0 if self.node.leaves or self.node.joins else 6)

    def __call__(self, plans: Ints, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The epochs (n,), and the Moon-centred J2000 states (n, 6) before and after the burn.

        `plans` holds n row numbers of the batch, and z, (n, size), holds the unknowns for each of them.
        """
        node = self.node
        times = np.clip(self.times[plans] + z[:, 0] * self.time_scale_s[plans], *self.kernel_span)
        dv_change = z[:, 1:4] * self.burn_scale_km_s[plans, None] if node.burn else 0.0
        dv = self.dv_km_s[plans] + dv_change
        if path := node.leaves or node.joins:
            states = states_on(path, times)
            central_states = about_central_body(times, states, self.ephemeris)[0]
            dv = _rotated_with_velocity(dv, self.central_states[plans], central_states)
        else:
            states, dv = self._free_states(plans, z[:, -6:], dv)
            about_earth = self.gm[plans] == GM_EARTH_KM3_S2
            if about_earth.any():
                states[about_earth] += frames.center_state(
                    "earth", times[about_earth], self.ephemeris
                )
        impulse = np.hstack([np.zeros_like(dv), dv])
        if node.joins:
            return times, states - impulse, states
        return times, states, states + impulse

    def _free_states(self, plans: Ints, z: Floats, dv: Floats) -> tuple[Floats, Floats]:
        """The states about the central body for six unknowns, and the burns rotated with them."""
        position, velocity = self.central_states[plans, :3], self.central_states[plans, 3:]
        gm = self.gm[plans]
        radius, speed = norm(position), norm(velocity)
        radial, along = position / radius[:, None], velocity / speed[:, None]
        state_rotation = _perpendicular(radial, z[:, :2])
        velocity_rotation = _perpendicular(along, z[:, 2:4])
        # At a low pass a small change of v² changes the whole orbit, so C3 sets the scale, and not v².
        abs_c3 = np.abs(speed**2 - 2.0 * gm / radius)
        energy_scale = np.minimum(speed**2, np.maximum(abs_c3, _MIN_ENERGY_SCALE_KM2_S2))
        new_radius = radius * np.exp(z[:, 4])
        keeps_energy = speed**2 > _CONSTANT_ENERGY_SHARE * gm / radius
        speed_squared = (
            speed**2
            + energy_scale * z[:, 5]
            + keeps_energy * 2.0 * gm * (1 / new_radius - 1 / radius)
        )
        new_speed = np.sqrt(np.maximum(speed_squared, _MIN_SPEED_SQUARED_SHARE * speed**2))
        along = _rotated(state_rotation, _rotated(velocity_rotation, along))
        dv = _rotated(state_rotation, _rotated(velocity_rotation, dv))
        new_position = _rotated(state_rotation, radial) * new_radius[:, None]
        return np.hstack([new_position, along * new_speed[:, None]]), dv


def _perpendicular(direction: Floats, components: Floats) -> Floats:
    """Vectors normal to unit directions (n, 3), from their two components (n, 2) in that plane."""
    first = unit(cross(direction, np.eye(3)[np.argmin(np.abs(direction), axis=1)]))
    return first * components[:, :1] + cross(direction, first) * components[:, 1:]


def _rotated(rotation: Floats, vectors: Floats) -> Floats:
    """The vectors rotated by rotation vectors (the axis times the angle), by Rodrigues's formula."""
    angle = norm(rotation)[:, None]
    once = cross(rotation, vectors)
    twice = cross(rotation, once)
    return vectors + np.sinc(angle / np.pi) * once + 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * twice


def _rotated_with_velocity(dv: Floats, old_states: Floats, new_states: Floats) -> Floats:
    """The burns, given the smallest rotation that takes the old velocities' directions to the new.

    A burn thus keeps its angle to the velocity as its node moves along a trajectory.
    """
    old, new = unit(old_states[:, 3:]), unit(new_states[:, 3:])
    axis = cross(old, new)
    once = cross(axis, dv)
    one_plus_cosine = np.maximum(1.0 + dot(old, new), _MIN_ONE_PLUS_COSINE)
    return dv + once + cross(axis, once) / one_plus_cosine[:, None]
