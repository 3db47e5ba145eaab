"""The circular restricted three-body problem: nondimensional, rotating, about the barycentre."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats
from perilune.dynamics import model
from perilune.dynamics.algebra import add_pull_gradient, dot, norm, pull, smaller, times
from perilune.dynamics.compiler import implements, inline
from perilune.dynamics.lanes import Lanes, Vector, load_vector, splat, sqrt, store, vector
from perilune.environment import constants
from perilune.errors import InputError


class Cr3bpTerms(NamedTuple):
    mu: float


@dataclass(frozen=True)
class CR3BP:
    """The Earth-Moon system by default.

    For any `mu`, "earth" names the larger body and "moon" the smaller. The units and radii place
    the surfaces and convert results to km and days; the motion depends on `mu` alone.
    """

    mu: float = constants.EARTH_MOON_MU
    length_unit_km: float = constants.LENGTH_UNIT_KM
    time_unit_s: float = constants.TIME_UNIT_S
    moon_radius_km: float = constants.MOON_RADIUS_KM
    earth_radius_km: float = constants.EARTH_RADIUS_KM

    dimension = 6
    instant = 1e-9

    def __post_init__(self) -> None:
        if not 0.0 < self.mu <= 0.5:
            raise InputError(
                f"mu is the smaller body's share of the mass: {self.mu} is not in (0, 0.5]"
            )
        if not (0.0 < self.length_unit_km < math.inf and 0.0 < self.time_unit_s < math.inf):
            raise InputError("the length and time units must be positive numbers")

    @property
    def parameters(self) -> dict[str, float]:
        return {}

    @property
    def body_radii(self) -> dict[str, float]:
        return {
            "moon": self.moon_radius_km / self.length_unit_km,
            "earth": self.earth_radius_km / self.length_unit_km,
        }

    def time_span(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def kernel_terms(self, start: float, stop: float) -> tuple[Cr3bpTerms, int]:
        return Cr3bpTerms(float(self.mu)), model.FIRST_PARAMETER

    def rotating_view(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        axes = np.broadcast_to(np.eye(3), (*states.shape[:-1], 3, 3))
        return states - np.array([1.0 - self.mu, 0, 0, 0, 0, 0]), axes

    def earth_moon_distance(self, times: Floats) -> Floats:
        return np.ones(np.shape(times))

    def jacobi(self, states: ArrayLike) -> Floats:
        """The Jacobi constant of states (..., 6), without the constant term mu (1 - mu)."""
        x, y, z, vx, vy, vz = np.moveaxis(np.asarray(states, dtype=float), -1, 0)
        to_earth = np.sqrt((x + self.mu) ** 2 + y * y + z * z)
        to_moon = np.sqrt((x - 1.0 + self.mu) ** 2 + y * y + z * z)
        potential = x * x + y * y + 2.0 * ((1.0 - self.mu) / to_earth + self.mu / to_moon)
        return np.asarray(potential - (vx * vx + vy * vy + vz * vz))

    def about_moon(self, states: Floats) -> Floats:
        """States about the Moon with the inertial velocity, still along the rotating axes."""
        moved = states - np.array([1.0 - self.mu, 0, 0, 0, 0, 0])
        moved[..., 3] -= moved[..., 1]
        moved[..., 4] += moved[..., 0]
        return moved


@inline
def _offsets(mu: float, position: Vector) -> tuple[Vector, Vector]:
    """From the Earth and from the Moon."""
    return (
        vector(position.x + mu, position.y, position.z),
        vector(position.x - (1.0 - mu), position.y, position.z),
    )


@implements(model.begin_step, Cr3bpTerms)
def _begin_step(
    terms: Cr3bpTerms, scratch: Floats, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Lanes, Lanes, Lanes]:
    from_earth, from_moon = _offsets(terms.mu, position)
    length = sqrt(smaller(dot(from_earth, from_earth), dot(from_moon, from_moon)))
    # The cap keeps sensitivities accurate where the state itself barely moves.
    return length, norm(velocity) + length, splat(0.25)


@implements(model.derivative, Cr3bpTerms)
def _derivative(
    terms: Cr3bpTerms,
    scratch: Floats,
    t: Lanes,
    state: Floats,
    rates: Floats,
    row: int,
    columns: int,
) -> None:
    position, velocity = load_vector(state, 0), load_vector(state, 3)
    from_earth, from_moon = _offsets(terms.mu, position)
    gm_earth, gm_moon = splat(1.0 - terms.mu), splat(terms.mu)
    inertia = vector(position.x + 2.0 * velocity.y, position.y - 2.0 * velocity.x, 0.0)
    store(rates, row, velocity)
    store(rates, row + 3, inertia + pull(from_earth, gm_earth) + pull(from_moon, gm_moon))
    if columns == 0:
        return
    gradient = (vector(1.0, 0.0, 0.0), vector(0.0, 1.0, 0.0), vector(0.0, 0.0, 0.0))
    gradient = add_pull_gradient(gradient, from_earth, gm_earth)
    gradient = add_pull_gradient(gradient, from_moon, gm_moon)
    for first in range(6, 6 * (columns + 1), 6):
        shift, drift = load_vector(state, first), load_vector(state, first + 3)
        coriolis = vector(2.0 * drift.y, -2.0 * drift.x, 0.0)
        store(rates, row + first, drift)
        store(rates, row + first + 3, times(gradient, shift) + coriolis)


@implements(model.about_body, Cr3bpTerms)
def _about_body(
    terms: Cr3bpTerms, scratch: Floats, body: int, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float]:
    from_earth, from_moon = _offsets(terms.mu, position)
    offset, gm = (from_moon, terms.mu) if body == model.MOON else (from_earth, 1.0 - terms.mu)
    return offset, velocity + vector(-offset.y, offset.x, 0.0), gm


@implements(model.in_rotating_axes, Cr3bpTerms)
def _in_rotating_axes(terms: Cr3bpTerms, scratch: Floats, t: Lanes, offset: Vector) -> Vector:
    return offset
