"""The unknowns of a node: small numbers, zero at the guess, in which a coast is nearly linear.

A node on a trajectory has its epoch and its burn. Any other also has a state, told by its distance
from the nearer body, its energy and two turns. In Cartesian numbers, turning a perigee would change the
energy at second order, and a step of a degree would then miss the Moon.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, cross, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.targeting.problem import Node, Plans, states_on

_LUNAR_SPHERE_KM = 90_000.0
_DEEP_LUNAR_KM2_S2 = 0.6  # GM / a, for a semi-major axis of about 8,000 km
_DEEP_EARTH_KM2_S2 = 4.0  # and of about 100,000 km


def nearer_body(times: Floats, states: Floats, ephemeris: Ephemeris) -> tuple[Floats, Floats]:
    """The states about the body that rules them, and its GM."""
    far = norm(states[..., :3]) > _LUNAR_SPHERE_KM
    centers = far[..., None] * frames.center_state("earth", times, ephemeris)
    return states - centers, np.where(far, GM_EARTH_KM3_S2, GM_MOON_KM3_S2)


def is_deep(motion: Floats, gm: Floats) -> Bools:
    """Whether a state is so tightly bound to its body that few burns at random would free it."""
    binding = 2.0 * gm / norm(motion[..., :3]) - dot(motion[..., 3:], motion[..., 3:])
    return binding > np.where(gm == GM_MOON_KM3_S2, _DEEP_LUNAR_KM2_S2, _DEEP_EARTH_KM2_S2)


def time_scale_s(motion: Floats, gm: Floats) -> Floats:
    radius = norm(motion[..., :3])
    return radius / np.maximum(norm(motion[..., 3:]), np.sqrt(gm / radius))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Of one node, with a row for each plan."""

    node: Node
    ephemeris: Ephemeris
    span: tuple[float, float]  # of the kernels
    times: Floats
    motion: Floats  # about the nearer body, before the burn
    gm: Floats
    dv: Floats
    time_scale: Floats  # zero where the epoch is fixed
    burn_scale: Floats  # zero where there is no burn

    @classmethod
    def of(
        cls, node: Node, number: int, plans: Plans, model: EphemerisModel, burn_scale: Floats
    ) -> "Coordinates":
        ephemeris = model.ephemeris
        earliest, latest = plans.earliest[:, number], plans.latest[:, number]
        times = np.where(earliest == latest, earliest, plans.times[:, number])
        before, after = plans.before[:, number], plans.after[:, number]
        motion, gm = nearer_body(times, before, ephemeris)
        coasts = np.diff(plans.times, axis=1)[:, max(number - 1, 0) : number + 1]
        scale = np.clip(coasts.max(axis=1) / 2.0, 600.0, 4.0 * DAY_S)
        if node.leaves or node.joins:
            scale = np.minimum(scale, 2.0 * time_scale_s(motion, gm))
        burning = plans.burning[:, number] & node.burn
        return cls(
            node,
            ephemeris,
            model.time_span(),
            times,
            motion,
            gm,
            (after - before)[:, 3:] * burning[:, None],
            scale * (earliest < latest),
            burn_scale * burning,
        )

    @property
    def size(self) -> int:
        return 1 + 3 * self.node.burn + (0 if self.node.leaves or self.node.joins else 6)

    def __call__(self, plans: Ints, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The epochs, and the states before and after the burn."""
        node, times = self.node, self.times[plans] + z[:, 0] * self.time_scale[plans]
        times = np.clip(times, *self.span)
        dv = self.dv[plans] + (z[:, 1:4] * self.burn_scale[plans, None] if node.burn else 0.0)
        if path := node.leaves or node.joins:
            states = states_on(path, times)
            dv = _carried(dv, self.motion[plans], nearer_body(times, states, self.ephemeris)[0])
        else:
            states, dv = self._moved(plans, z[:, -6:], dv)
            if (far := self.gm[plans] == GM_EARTH_KM3_S2).any():
                states[far] += frames.center_state("earth", times[far], self.ephemeris)
        kick = np.hstack([np.zeros_like(dv), dv])
        return (times, states - kick, states) if node.joins else (times, states, states + kick)

    def _moved(self, plans: Ints, z: Floats, dv: Floats) -> tuple[Floats, Floats]:
        place, pace, gm = self.motion[plans, :3], self.motion[plans, 3:], self.gm[plans]
        radius, speed = norm(place), norm(pace)
        out, along = place / radius[:, None], pace / speed[:, None]
        swing, tilt = _across(out, z[:, :2]), _across(along, z[:, 2:4])
        # What matters at a low pass is the energy, against that of the motion far from the body.
        binding = np.abs(speed**2 - 2.0 * gm / radius)
        energy_scale = np.minimum(speed**2, np.maximum(binding, 0.5))
        new_radius = radius * np.exp(z[:, 4])
        deep = speed**2 > 0.8 * gm / radius  # elsewhere, holding the energy could stop the motion
        square = speed**2 + energy_scale * z[:, 5] + deep * 2.0 * gm * (1 / new_radius - 1 / radius)
        along, dv = (_turned(swing, _turned(tilt, vector)) for vector in (along, dv))
        new_speed = np.sqrt(np.maximum(square, 1e-6 * speed**2))
        return np.hstack(
            [_turned(swing, out) * new_radius[:, None], along * new_speed[:, None]]
        ), dv


def _across(direction: Floats, parts: Floats) -> Floats:
    """A vector at right angles to the direction, from its two components."""
    first = unit(cross(direction, np.eye(3)[np.argmin(np.abs(direction), axis=1)]))
    return first * parts[:, :1] + cross(direction, first) * parts[:, 1:]


def _turned(rotation: Floats, vectors: Floats) -> Floats:
    angle = norm(rotation)[:, None]
    once = cross(rotation, vectors)
    twice = cross(rotation, once)
    return vectors + np.sinc(angle / np.pi) * once + 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * twice


def _carried(dv: Floats, old: Floats, new: Floats) -> Floats:
    """A burn turns with the velocity as its node slides along a trajectory."""
    a, b = unit(old[:, 3:]), unit(new[:, 3:])
    axis = cross(a, b)
    once = cross(axis, dv)
    return dv + once + cross(axis, once) / np.maximum(1.0 + dot(a, b), 1e-3)[:, None]
