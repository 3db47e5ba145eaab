"""What becomes of a spacecraft in the year after it leaves the NRHO.

The definitions are those of Boudad, Davis and Howell, "Disposal Trajectories from Near Rectilinear
Halo Orbits".
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, Rows, norm
from perilune.dynamics.bicircular import Bicircular
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.errors import ComputationError
from perilune.operations.departure import half_square
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.companion import Companions
from perilune.propagation.events import Apoapsis, Event, MomentumIntegral, Periapsis, SphereCrossing
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status

SunModel = EphemerisModel | Bicircular

FATES = ("direct_escape", "indirect_escape", "capture", "moon_impact", "earth_impact")
DIRECT, INDIRECT, CAPTURE, MOON_IMPACT, EARTH_IMPACT = range(5)

SYSTEM_RADIUS_KM = 1_497_600.0  # from the barycentre to the Sun's L1
EARTH_VICINITY_KM = 326_400.0  # from the Earth to the Moon's L1
MOON_VICINITY_KM = 125_000.0  # two Hill radii; an apse nearer the Moon is part of the NRHO's loop
TOLERANCE = 1e-11

_LOW_PERIGEE_KM = 200_000.0  # inside this radius the Earth's J2 may matter
_LOW_PERILUNE_KM = MOON_RADIUS_KM + 1000.0  # and inside this one, lunar gravity of high degree

_BOUNDARY, _NEAR_EARTH, _APOAPSIS, _PERIGEE, _PERILUNE = range(5)


@dataclass(frozen=True, eq=False)
class Outcomes(Rows):
    """One row for each burn."""

    fate: Ints
    escaped: Bools  # in a way that counts
    departed: Bools
    days_to_depart: Floats  # or the time flown, if it never did
    days_to_escape: Floats  # to the first crossing of the system's boundary; NaN unless it escaped
    portal: Ints  # 1 or 2; 0 unless it escaped
    apoapses: Ints  # about the barycentre and away from the Moon, before any crossing
    near_earth: Bools
    end_times: Floats
    end_states: Floats
    perigee_km: Floats  # the least radius, if it is low; otherwise infinite
    perilune_km: Floats  # the same about the Moon


def fly_out(
    model: SunModel,
    times: Floats,
    states: Floats,
    reference: Companions,
    threshold: float,
    days: float,
    direct_only: bool,
    vicinity_km: float = EARTH_VICINITY_KM,
    **parameters: Floats,
) -> Outcomes:
    """An escape crosses the system's boundary just once, and never enters the Earth's vicinity."""
    day, km, count = DAY_S / model.time_unit_s, 1.0 / model.length_unit_km, len(states)
    marks: list[Event] = [
        SphereCrossing(SYSTEM_RADIUS_KM * km, body="barycenter"),
        SphereCrossing(vicinity_km * km, -1, body="earth"),
        Apoapsis(body="barycenter"),
        Periapsis(_LOW_PERIGEE_KM * km, body="earth"),
        Periapsis(_LOW_PERILUNE_KM * km),
    ]
    beside = np.pad(reference.positions(times), ((0, 0), (0, 3)))
    apart = half_square(model, times, states) - half_square(model, times, beside)
    leaving = MomentumIntegral(threshold, apart, reference, stop_at=1)
    first = fly_far(
        model, times, states, np.full(count, days * day), [*marks, leaving], **parameters
    )
    departed = first.status == Status.EVENT.value
    rest = fly_far(
        model,
        first.times,
        first.states,
        np.where(departed, days * day - first.elapsed, 0.0),
        marks,
        **parameters,
    )
    status = np.where(departed, rest.status, first.status)
    require_sound(status)

    case, event, at, places = (
        np.concatenate([getattr(flown.hits, name) for flown in (first, rest)])
        for name in ("case", "event", "times", "states")
    )
    crossing, exit_time = event == _BOUNDARY, np.full(count, np.inf)
    np.minimum.at(exit_time, case[crossing], at[crossing])
    from_moon = model.rotating_view(at, places)[0][:, :3]
    far_from_moon = norm(from_moon) > MOON_VICINITY_KM * km
    from_earth = from_moon + np.outer(model.earth_moon_distance(at), [1.0, 0.0, 0.0])

    def least_km(positions: Floats, apse: int) -> Floats:
        radii_km = np.full(count, np.inf)
        np.minimum.at(radii_km, case[event == apse], norm(positions[event == apse]) / km)
        return radii_km

    loops = np.bincount(
        case[(event == _APOAPSIS) & far_from_moon & (at < exit_time[case])], minlength=count
    )
    near_earth = np.bincount(case[event == _NEAR_EARTH], minlength=count) > 0
    escaped = (np.bincount(case[crossing], minlength=count) == 1) & ~near_earth
    fate = np.select(
        [
            status == Status.MOON_IMPACT.value,
            status == Status.EARTH_IMPACT.value,
            ~escaped,
            loops > 0,
        ],
        [MOON_IMPACT, EARTH_IMPACT, CAPTURE, INDIRECT],
        DIRECT,
    )
    portal = np.zeros(count, dtype=int)
    portal[case[crossing]] = np.where(
        model.solar_view(at[crossing], places[crossing]).states[:, 0] < 0.0, 1, 2
    )
    counts = fate <= (DIRECT if direct_only else INDIRECT)
    to_escape = np.where(counts, (exit_time - times) / day, np.nan)
    portal *= counts
    return Outcomes(
        fate,
        counts,
        departed,
        first.elapsed / day,
        to_escape,
        portal,
        loops,
        near_earth,
        rest.times,
        rest.states,
        least_km(from_earth, _PERIGEE),
        least_km(from_moon, _PERILUNE),
    )


def fly_far(
    model: SunModel,
    times: Floats,
    states: Floats,
    durations: Floats,
    events: list[Event],
    **parameters: Floats,
) -> BatchResult:
    return propagate_batch_to_impact(
        model,
        states,
        durations,
        start_times=times,
        events=events,
        parameters=parameters,
        tolerance=TOLERANCE,
        workers=1,
    )


def require_sound(status: Ints) -> None:
    if np.any(broken := status > Status.EARTH_IMPACT.value):
        raise ComputationError(f"a disposal trajectory {Status(status[broken][0]).message}")
