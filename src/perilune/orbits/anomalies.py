"""Decides whether a periodic orbit is an NRHO, and so what an anomaly means on it.

On a near-rectilinear halo orbit (NRHO) an anomaly is the osculating true anomaly about the Moon. On
other orbits that angle need not go round once per period. There an anomaly is 360° times the
fraction of the period that has passed since perilune.
"""

from functools import lru_cache

import numpy as np

from perilune.arrays import Floats, norm
from perilune.orbits.passages import MAX_NRHO_PERILUNE_KM, MIN_NRHO_APOLUNE_HEIGHT_LU
from perilune.orbits.periodic import PeriodicOrbit

_MAX_NRHO_APOLUNE_KM = 130_000.0  # This excludes large orbits that merely pass close to the Moon.
# The fractions of the period past perilune at which apses are counted: every 1%, away from perilune.
_APSE_SEARCH_PHASES = np.linspace(0.02, 0.98, 97)


def states_after_perilune(orbit: PeriodicOrbit, since_perilune: Floats) -> Floats:
    """Nondimensional Moon-centred rotating states (..., 6), at nondimensional times past perilune."""
    moon = np.array([1.0 - orbit.model.mu, 0, 0, 0, 0, 0])
    return orbit.states(orbit.perilune_time + since_perilune) - moon


@lru_cache(maxsize=8)
def is_nrho(orbit: PeriodicOrbit) -> bool:
    """Whether an orbit has one low perilune, and one apolune far above or below the Moon."""
    distances = norm(states_after_perilune(orbit, _APSE_SEARCH_PHASES * orbit.period)[:, :3])
    other_apses = np.count_nonzero(np.diff(np.sign(np.diff(distances))))
    x, _, z = states_after_perilune(orbit, np.array(orbit.period / 2.0))[:3]
    return bool(
        orbit.perilune_radius_km < MAX_NRHO_PERILUNE_KM
        and orbit.apolune_radius_km < _MAX_NRHO_APOLUNE_KM
        and other_apses == 1
        and abs(z) > max(abs(x), MIN_NRHO_APOLUNE_HEIGHT_LU)
    )


def time_at_anomaly(orbit: PeriodicOrbit, degrees: float) -> float:
    """The nondimensional time, since the orbit's initial state, at which it has an anomaly."""
    if is_nrho(orbit):
        return orbit.locate(true_anomaly_deg=degrees)
    return (orbit.perilune_time + degrees / 360.0 * orbit.period) % orbit.period


def anomalies_along(orbit: PeriodicOrbit, times: Floats) -> dict[str, Floats]:
    """Where an orbit is at nondimensional times since its initial state.

    The keys are "ta_deg" for the anomaly that this module defines, "ea_deg" for the eccentric anomaly,
    and "hours" for the time past perilune.
    """
    fractions = np.mod(times - orbit.perilune_time, orbit.period) / orbit.period
    return orbit.anomalies(times) | ({} if is_nrho(orbit) else {"ta_deg": 360.0 * fractions})
