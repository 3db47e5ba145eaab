"""Propagates escaped spacecraft for years, to find whether they return to the Earth-Moon vicinity.

The Earth-Moon vicinity is the sphere of about 1.5 million km around the Earth-Moon barycentre. An escaped
spacecraft has left that sphere for a heliocentric orbit.
"""

from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Bools, Floats, Rows, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, YEAR_DAYS
from perilune.propagation.events import Event, Periapsis, SphereCrossing
from perilune.propagation.status import Status
from perilune.studies.disposal.outcomes import (
    SYSTEM_RADIUS_KM,
    propagate_coasts,
    require_no_integration_failure,
)


@dataclass(frozen=True, eq=False)
class Returns(Rows):
    """The returns to the Earth-Moon vicinity, with one row for each escaped spacecraft."""

    years_to_return: Floats  # from the burn to the first return; NaN if there is none
    closest_km: Floats  # the least distance from the barycentre; infinite if there is no return
    impact: Bools  # whether the spacecraft hit the Earth or the Moon


def long_term_model(model: EphemerisModel) -> EphemerisModel:
    """The force model for decades in heliocentric space.

    There the planets matter, and the lunar harmonics do not. Without the harmonics, the span of the
    lunar orientation kernel no longer limits the dates.
    """
    return replace(model, degree=0, planets=True, earth_j2=True, shadow=False)


def find_returns(
    model: EphemerisModel, times: Floats, states: Floats, *, burn_tdb_s: Floats, years: float
) -> Returns:
    """Propagate escaped states (n, 6) from their `times` until `years` after their burns.

    Times are TDB seconds past J2000, and states are Moon-centred J2000, in km and km/s.
    """
    events: list[Event] = [
        SphereCrossing(SYSTEM_RADIUS_KM, -1, body="barycenter"),
        Periapsis(SYSTEM_RADIUS_KM, body="barycenter"),
    ]
    model = long_term_model(model)
    year_s = YEAR_DAYS * DAY_S
    durations = np.maximum(burn_tdb_s + years * year_s - times, 0.0)
    coasts = propagate_coasts(model, times, states, durations, events)
    require_no_integration_failure(coasts.status)

    hits = coasts.hits
    is_entry = hits.event == 0
    entry_tdb_s = np.full(len(states), np.inf)
    np.minimum.at(entry_tdb_s, hits.case[is_entry], hits.times[is_entry])
    closest_km = np.full(len(states), np.inf)
    radii_km = norm(model.solar_view(hits.times, hits.states).states[:, :3])
    np.minimum.at(closest_km, hits.case, radii_km)
    years_to_entry = (entry_tdb_s - burn_tdb_s) / year_s
    return Returns(
        years_to_return=np.where(np.isfinite(entry_tdb_s), years_to_entry, np.nan),
        closest_km=closest_km,
        impact=coasts.status != Status.COMPLETED.value,
    )
