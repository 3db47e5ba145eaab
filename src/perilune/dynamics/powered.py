"""The ephemeris model with an engine."""

import math
from dataclasses import dataclass, fields
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats
from perilune.dynamics import thrust
from perilune.dynamics.ephemeris_kernel import EphemerisTerms
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import STANDARD_GRAVITY_M_S2
from perilune.errors import InputError

Steering = Literal["vnc", "inertial", "surface"]
_MODES = {"vnc": thrust.VNC, "inertial": thrust.INERTIAL, "surface": thrust.SURFACE}


@dataclass(frozen=True, kw_only=True)
class PoweredModel(EphemerisModel):
    """A state has ten numbers: the usual six, the mass in kg, and three that steer the engine.

    With "vnc" they are a direction along the Moon-centred inertial velocity, the orbit normal and
    their cross product; with "inertial", one in J2000. With "surface" they are the Moon's spin in
    rad/s, and the engine pushes against the velocity over the ground. `thrust_n` may differ by
    case, and 0 coasts. The tank's limit is the caller's: see `burn_time_s`.
    """

    thrust_n: float = 0.9e-3
    isp_s: float = 2500.0
    steering: Steering = "vnc"

    dimension = thrust.POWERED_SIZE

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0.0 < self.thrust_n < math.inf and 0.0 < self.isp_s < math.inf):
            raise InputError("the thrust and the specific impulse must be positive numbers")
        if self.steering not in _MODES:
            raise InputError(f"steering is one of {', '.join(_MODES)}, not {self.steering!r}")

    @classmethod
    def of(
        cls, forces: EphemerisModel, thrust_n: float, isp_s: float, steering: Steering
    ) -> "PoweredModel":
        shared = {field.name: getattr(forces, field.name) for field in fields(EphemerisModel)}
        return cls(**shared, thrust_n=thrust_n, isp_s=isp_s, steering=steering)

    @property
    def parameters(self) -> dict[str, float]:
        return super().parameters | {"thrust_n": self.thrust_n}

    @property
    def flow_kg_s(self) -> float:
        return self.thrust_n / (self.isp_s * STANDARD_GRAVITY_M_S2)

    def burn_time_s(self, propellant_kg: float) -> float:
        return propellant_kg / self.flow_kg_s

    def kernel_terms(self, start: float, stop: float) -> tuple[EphemerisTerms, int]:
        terms, rows = super().kernel_terms(start, stop)
        exhaust_m_s = self.thrust_n / self.flow_kg_s
        return terms._replace(steering=_MODES[self.steering], exhaust_m_s=exhaust_m_s), rows


def powered_states(states: Floats, mass_kg: ArrayLike, steering: ArrayLike) -> Floats:
    """States (..., 10) from ordinary ones, with masses and steering that broadcast to them."""
    whole = np.empty((*states.shape[:-1], thrust.POWERED_SIZE))
    whole[..., :6] = states[..., :6]
    whole[..., thrust.MASS] = mass_kg
    whole[..., thrust.STEERING :] = steering
    return whole
