"""The gravity turn between a low perilune and the surface, with its constant thrust solved for.

A landing is propagated forwards from ignition at the perilune. An ascent is propagated backwards from
burnout at the perilune, with the thrust along the velocity, so that its mass grows towards lift-off.
"""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_kernel import EphemerisTerms
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS
from perilune.environment.constants import STANDARD_GRAVITY_M_S2
from perilune.errors import InputError
from perilune.propagation.batch import propagate_batch
from perilune.propagation.dense import DenseArc
from perilune.propagation.events import SphereCrossing
from perilune.propagation.result import BatchResult
from perilune.propagation.roots import refine_zeros
from perilune.studies.descent.gravity_turn import SURFACE_GRAVITY_KM_S2
from perilune.studies.descent.lander import (
    FINE_TOLERANCE,
    MAX_BURNT_FRACTION,
    lunar_spin_rad_s,
    touchdown_speed_event,
)

# The turn is propagated for a mass of 1 kg in orbit. This is the lunar weight of that mass.
_UNIT_WEIGHT_N = 1e3 * SURFACE_GRAVITY_KM_S2
# The thrust-to-weight ratio in orbit is sought between these, which bracket any real lander's.
_MIN_THRUST_TO_WEIGHT = 0.5
_MAX_THRUST_TO_WEIGHT = 100.0
# An ascent's backward propagation stops if its propellant reaches this many times its mass in orbit.
_MAX_ASCENT_PROPELLANT = 30.0
# A turn with too little thrust is stopped this far below the site, and not followed into the Moon.
_MAX_DEPTH_KM = 50.0
# This limit on the integrator's steps ends a turn that never comes to rest.
_MAX_STEPS = 5000
# The final height, in km, is rounded to this many decimals, so that the search ends within 0.1 mm.
_HEIGHT_DECIMALS = 7


@dataclass(frozen=True, kw_only=True)
class _AscentModel(PoweredModel):
    """The powered model of a landing, but with a negative exhaust speed.

    Given a negative thrust too, the engine pushes along the velocity and still consumes propellant.
    """

    def kernel_terms(self, start: float, stop: float) -> tuple[EphemerisTerms, int]:
        terms, rows = super().kernel_terms(start, stop)
        return terms._replace(exhaust_m_s=-terms.exhaust_m_s), rows


@dataclass(frozen=True, eq=False)
class ThrottledTurn:
    """A propagated gravity turn, of a landing or of an ascent."""

    arc: DenseArc  # of states with mass, which is given as a multiple of the mass in orbit
    surface_tdb_s: float  # the epoch of touchdown or lift-off
    surface_state: Floats  # the J2000 state at that epoch
    thrust_to_weight: float  # at ignition, in lunar surface gravity
    dv_m_s: float

    @property
    def duration_s(self) -> float:
        return float(self.arc.knots[-1] - self.arc.knots[0])


def throttled_turn(
    forces: EphemerisModel, isp_s: float, tdb_s: float, state: Floats, radius_km: float, sign: int
) -> ThrottledTurn:
    """The gravity turn between a J2000 state (6,) in orbit and rest at a given radius.

    It solves |r(T)| = `radius_km` for the constant thrust T by bracketed root finding, where r is the
    position at which the turn has the touchdown speed. `sign` is 1 for a landing and -1 for an ascent.
    """
    engine = (PoweredModel if sign > 0 else _AscentModel).of(forces, 1.0, isp_s, "surface")
    spin = lunar_spin_rad_s(forces, np.array([tdb_s]))
    exhaust_m_s = isp_s * STANDARD_GRAVITY_M_S2
    max_burnt_kg = MAX_BURNT_FRACTION if sign > 0 else -_MAX_ASCENT_PROPELLANT

    def propagated(thrusts_to_weight: Floats, dense: bool = False) -> BatchResult:
        thrusts_n = thrusts_to_weight * _UNIT_WEIGHT_N
        return propagate_batch(
            engine,
            np.tile(powered_states(state, 1.0, spin), (len(thrusts_n), 1)),
            max_burnt_kg * exhaust_m_s / thrusts_n,
            start_times=tdb_s,
            events=[
                touchdown_speed_event(spin, -sign),
                SphereCrossing(radius_km - _MAX_DEPTH_KM, stop_at=1),
            ],
            parameters={"thrust_n": sign * thrusts_n},
            dense=dense,
            impacts=False,
            tolerance=FINE_TOLERANCE,
            max_steps=_MAX_STEPS,
            workers=1,
        )

    def final_height_km(thrusts_to_weight: Floats) -> Floats:
        ends = propagated(thrusts_to_weight).states
        return np.round(norm(ends[:, :3]) - radius_km, _HEIGHT_DECIMALS)

    root = refine_zeros(
        final_height_km, np.array([_MIN_THRUST_TO_WEIGHT]), np.array([_MAX_THRUST_TO_WEIGHT])
    )
    turn = propagated(root, dense=True) if np.isfinite(root[0]) else None
    if turn is None or turn.stopped_by[0] != 0:
        raise InputError(
            "no thrust level gives a gravity turn between the surface and a perilune at this "
            "height; change --perilune-altitude-km"
        )
    mass_ratio = float(turn.states[0, MASS])  # on the surface, to that in orbit
    return ThrottledTurn(
        arc=turn.arc(0),
        surface_tdb_s=float(turn.times[0]),
        surface_state=turn.states[0, :6],
        thrust_to_weight=float(root[0]) / max(mass_ratio, 1.0),
        dv_m_s=exhaust_m_s * abs(math.log(mass_ratio)),
    )
