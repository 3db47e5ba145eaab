"""Whether a spacecraft that has escaped comes back."""

from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Bools, Floats, Rows, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, YEAR_DAYS
from perilune.propagation.events import Event, Periapsis, SphereCrossing
from perilune.propagation.status import Status
from perilune.studies.disposal.outcomes import SYSTEM_RADIUS_KM, fly_far, require_sound


@dataclass(frozen=True, eq=False)
class Returns(Rows):
    """For each escaper that is watched."""

    years_to_return: Floats  # to its first re-entry of the Earth-Moon vicinity; NaN for none
    closest_km: Floats  # to the barycentre, inside that vicinity; infinite for none
    impact: Bools


def watch_model(model: EphemerisModel) -> EphemerisModel:
    """Over decades the planets matter and the Moon's shape does not, which also frees the dates."""
    return replace(model, degree=0, planets=True, earth_j2=True, shadow=False)


def watch(
    model: EphemerisModel, burn_tdb_s: Floats, times: Floats, states: Floats, years: float
) -> Returns:
    """Follow escapers until that many years after their burns."""
    events: list[Event] = [
        SphereCrossing(SYSTEM_RADIUS_KM, -1, body="barycenter"),
        Periapsis(SYSTEM_RADIUS_KM, body="barycenter"),
    ]
    model, year_s = watch_model(model), YEAR_DAYS * DAY_S
    flown = fly_far(
        model, times, states, np.maximum(burn_tdb_s + years * year_s - times, 0.0), events
    )
    require_sound(flown.status)
    hits, first, closest = flown.hits, np.full(len(states), np.inf), np.full(len(states), np.inf)
    np.minimum.at(first, hits.case[hits.event == 0], hits.times[hits.event == 0])
    np.minimum.at(closest, hits.case, norm(model.solar_view(hits.times, hits.states).states[:, :3]))
    years_to = np.where(np.isfinite(first), (first - burn_tdb_s) / year_s, np.nan)
    return Returns(years_to, closest, flown.status != Status.COMPLETED.value)
