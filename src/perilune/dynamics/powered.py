"""The ephemeris model with a constant-thrust engine."""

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
    """The ephemeris model with a constant-thrust engine, for `propagate_batch`.

    A state has ten elements: the Moon-centred J2000 position and velocity in km and km/s, the mass in
    kg, and a constant steering vector of three elements. The engine never runs out of propellant, so
    limit the duration with `burn_time_s`.

    Parameters
    ----------
    thrust_n
        The thrust in newtons. Each case may have its own, through the `parameters` of
        `propagate_batch`, where 0 means a coast.
    isp_s
        The specific impulse in seconds.
    steering
        The meaning of the steering vector. With "vnc", it is the thrust direction along the
        Moon-centred inertial velocity, the orbit normal and their cross product, which are the "vnb"
        axes of a `Burn`. With "inertial", it is the thrust direction in J2000. With "surface", it is
        the Moon's angular velocity in J2000, in rad/s, and the thrust opposes the velocity relative to
        the surface. A direction need not have unit length.
    degree, cr_area_mass_m2_kg, shadow, planets, earth_j2
        The natural forces, as in `EphemerisModel`. Cr·A/m stays constant as the mass falls.
    gravity_file, spk_file, orientation_file
        The data files, as in `EphemerisModel`.

    Raises
    ------
    InputError
        If the thrust or the specific impulse is not positive, or the steering mode is unknown.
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
        """A model with the natural forces of `forces`, and this engine."""
        shared = {field.name: getattr(forces, field.name) for field in fields(EphemerisModel)}
        return cls(**shared, thrust_n=thrust_n, isp_s=isp_s, steering=steering)

    @property
    def parameters(self) -> dict[str, float]:
        return super().parameters | {"thrust_n": self.thrust_n}

    @property
    def flow_kg_s(self) -> float:
        """The propellant mass flow rate at the thrust `thrust_n`, in kg/s."""
        return self.thrust_n / (self.isp_s * STANDARD_GRAVITY_M_S2)

    def burn_time_s(self, propellant_kg: float) -> float:
        """The time that the engine takes to use a mass of propellant.

        Parameters
        ----------
        propellant_kg
            The mass of propellant.

        Returns
        -------
        float
            The burn time in seconds, at the thrust `thrust_n`.
        """
        return propellant_kg / self.flow_kg_s

    def kernel_terms(self, start: float, stop: float) -> tuple[EphemerisTerms, int]:
        """The ephemeris model's compiled inputs, with the steering mode and exhaust velocity added."""
        terms, rows = super().kernel_terms(start, stop)
        exhaust_m_s = self.thrust_n / self.flow_kg_s
        return terms._replace(steering=_MODES[self.steering], exhaust_m_s=exhaust_m_s), rows


def powered_states(states: Floats, mass_kg: ArrayLike, steering: ArrayLike) -> Floats:
    """Powered states (..., 10) from states (..., 6), masses (...) and steering vectors (..., 3)."""
    powered = np.empty((*states.shape[:-1], thrust.POWERED_SIZE))
    powered[..., :6] = states[..., :6]
    powered[..., thrust.MASS] = mass_kg
    powered[..., thrust.STEERING :] = steering
    return powered
