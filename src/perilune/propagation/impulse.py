"""Applies an impulsive burn to a state, and undoes one for backward propagation.

An impulse in VNB or RTN axes is given in the axes of the state before it. Both are built from the
inertial velocity relative to the burn's centre. Undoing such an impulse therefore means solving
v⁺ = v⁻ + Δv · axes(r, v⁻) for v⁻. That has a closed form. Let R be the radial direction, N the orbit
normal before the impulse, and T = N × R. The part of v⁺ across R is p T + Δv_N N, which gives
p = ±√(|v⁺ × R|² - Δv_N²), and with it T. In RTN axes the transverse speed was then p - Δv_T. In VNB
axes, v⁺ · R + i p = (a - i Δv_B) exp(iγ), where a = |v⁻| + Δv_V and γ is the angle from R to v⁻.
"""

import math

import numpy as np

from perilune.arrays import Floats, cross, dot, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import InputError
from perilune.notices import warn
from perilune.propagation.burn import Burn, burn_in_j2000


def after_impulse(burn: Burn, vector: Floats, model: EphemerisModel) -> Floats:
    """The Moon-centred J2000 state after an impulse, from the one before it."""
    return vector + np.append(np.zeros(3), burn_in_j2000(burn, vector, model) / 1e3)


def before_impulse(burn: Burn, vector: Floats, ephemeris: Ephemeris) -> Floats:
    """The Moon-centred J2000 state before an impulse, from the one after it.

    If several states are possible, it warns and returns the one whose motion the impulse does not
    reverse. If none is, it raises an `InputError`.
    """
    if burn.axes == "j2000":
        return vector - np.append(np.zeros(3), np.array(burn.dv_m_s) / 1e3)
    center = frames.center_state(burn.center, burn.epoch.tdb_s, ephemeris)
    velocities = _velocities_before(burn, vector - center)
    if not velocities:
        raise InputError(
            f"the burn at {burn.epoch} cannot be undone, since no earlier velocity gives the state "
            "after it; check the burn's size and axes, and that the state is from after the burn"
        )
    if len(velocities) > 1:
        warn(
            f"The burn at {burn.epoch} is so large that more than one earlier velocity gives the "
            "state after it. The velocity that is used is the one whose direction the burn does "
            "not reverse; a burn in J2000 axes is unambiguous"
        )
    return np.append(vector[:3], velocities[0] + center[3:])


def _velocities_before(burn: Burn, state: Floats) -> list[Floats]:
    """Every possible v⁻, given the state after the impulse. Both are relative to the burn's centre.

    The solutions from positive square roots come first. A velocity in the orbit plane is held as a
    complex number, radial + i transverse. The module's docstring has the symbols.
    """
    first, second, third = np.array(burn.dv_m_s) / 1e3
    normal_dv = second if burn.axes == "vnb" else third
    radial = unit(state[:3])
    radial_speed = float(dot(state[3:], radial))
    horizontal = state[3:] - radial_speed * radial
    velocities = []
    for p in _square_roots(float(dot(horizontal, horizontal)) - normal_dv**2):
        transverse = unit(p * horizontal - normal_dv * cross(radial, horizontal))
        if burn.axes == "rtn":
            in_plane_velocities = [complex(radial_speed - first, p - second)]
        else:
            roots = _square_roots(radial_speed**2 + p**2 - third**2)
            in_plane_velocities = [
                (a - first) * complex(radial_speed, p) / complex(a, -third)
                for a in roots
                if a > first
            ]
        velocities += [
            each.real * radial + each.imag * transverse
            for each in in_plane_velocities
            if each.imag > 0.0
        ]
    return velocities


def _square_roots(square: float) -> list[float]:
    return [math.sqrt(square), -math.sqrt(square)] if square > 0.0 else []
