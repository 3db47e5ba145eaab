"""Propagates spacecraft from their disposal burns, and classifies the fate of each.

The definitions are those of Boudad, Davis and Howell, "Disposal Trajectories from Near Rectilinear
Halo Orbits":

- A spacecraft has *departed* the orbit once its momentum integral ∫ r·v dt differs from the reference
  orbit's by more than a threshold.
- It *escapes* if it crosses the boundary of the Earth-Moon vicinity exactly once, and never enters the
  Earth's vicinity. The escape is *indirect* if it first passes an apoapsis about the barycentre, away
  from the Moon, and is otherwise *direct*.
- Any other trajectory that hits neither body is a *capture*, even if it leaves after passing the Earth.

In the integral, r is the nondimensional position from the Earth-Moon barycentre. The model's units are TDB
seconds, km and km/s in the ephemeris model, and are nondimensional in the bicircular one.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, Rows, norm
from perilune.dynamics.bicircular import Bicircular
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.errors import ComputationError
from perilune.operations.departure import half_squared_distance
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.companion import Companions
from perilune.propagation.events import Apoapsis, Event, MomentumIntegral, Periapsis, SphereCrossing
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status

SunModel = EphemerisModel | Bicircular  # the models that include the Sun's gravity

FATES = ("direct_escape", "indirect_escape", "capture", "moon_impact", "earth_impact")
DIRECT, INDIRECT, CAPTURE, MOON_IMPACT, EARTH_IMPACT = range(5)  # indices into FATES

# The Earth-Moon vicinity is the sphere about the barycentre that reaches the Sun-Earth L1 point.
SYSTEM_RADIUS_KM = 1_497_600.0
# The Earth's vicinity is the sphere about the Earth that reaches the Earth-Moon L1 point.
EARTH_VICINITY_KM = 326_400.0
# This is two of the Moon's Hill radii. An apse about the barycentre that lies nearer the Moon belongs
# to a revolution about the Moon, and is not counted.
MOON_VICINITY_KM = 125_000.0
# The integrator's relative tolerance. It trades accuracy for speed, since a study propagates thousands
# of year-long arcs.
TOLERANCE = 1e-11

_LOW_PERIGEE_KM = 200_000.0  # Inside this radius the Earth's J2 may matter.
_LOW_PERILUNE_KM = MOON_RADIUS_KM + 1000.0  # Inside this radius high lunar harmonics may matter.

# The positions of the events in the list that `propagate_disposals` builds.
_BOUNDARY, _NEAR_EARTH, _APOAPSIS, _PERIGEE, _PERILUNE = range(5)


@dataclass(frozen=True, eq=False)
class DisposalOutcomes(Rows):
    """The outcomes of disposal burns, one in each row. Days count from the burn."""

    fate: Ints  # an index into FATES
    escaped: Bools  # whether the fate is an escape of a kind that counts as a success
    departed: Bools
    days_to_depart: Floats  # the whole time propagated, if the spacecraft never departed
    days_to_escape: Floats  # to the boundary of the Earth-Moon vicinity; NaN unless `escaped`
    portal: Ints  # 1 on the side of the Sun-Earth L1 point, 2 on that of L2; 0 unless `escaped`
    apoapses: Ints  # about the barycentre and away from the Moon, before the first exit
    near_earth: Bools  # whether the spacecraft entered the Earth's vicinity
    end_times: Floats  # in the model's units
    end_states: Floats  # (n, 6), in the model's units
    perigee_km: Floats  # the smallest perigee radius below _LOW_PERIGEE_KM; infinite if none
    perilune_km: Floats  # the smallest perilune radius below _LOW_PERILUNE_KM; infinite if none


def propagate_disposals(
    model: SunModel,
    times: Floats,
    states: Floats,
    *,
    reference: Companions,
    threshold: float,
    days: float,
    direct_only: bool,
    earth_vicinity_km: float,
    parameters: dict[str, Floats],
) -> DisposalOutcomes:
    """Propagate each state for `days` or to an impact, and classify its fate.

    times, states: (n,) and (n, 6), just after the burns, in the model's units.
    reference, threshold: the orbit, and the difference from its momentum integral that is a departure.
    direct_only: whether only a direct escape counts as a success.
    earth_vicinity_km: the distance from the Earth within which a pass rules out an escape.
    parameters: the model's parameters that differ between the cases, (n,) each.
    """
    count = len(states)
    day = DAY_S / model.time_unit_s  # one day in the model's units
    km = 1.0 / model.length_unit_km  # one kilometre in the model's units
    events: list[Event] = [
        SphereCrossing(SYSTEM_RADIUS_KM * km, body="barycenter"),
        SphereCrossing(earth_vicinity_km * km, -1, body="earth"),
        Apoapsis(body="barycenter"),
        Periapsis(_LOW_PERIGEE_KM * km, body="earth"),
        Periapsis(_LOW_PERILUNE_KM * km),
    ]
    # The momentum integral depends only on positions, so the reference's velocity is left at zero.
    reference_states = np.pad(reference.positions(times), ((0, 0), (0, 3)))
    at_start = half_squared_distance(model, times, states) - half_squared_distance(
        model, times, reference_states
    )
    departure = MomentumIntegral(threshold, at_start, reference, stop_at=1)
    on_orbit = propagate_coasts(
        model, times, states, np.full(count, days * day), [*events, departure], **parameters
    )
    departed = on_orbit.status == Status.EVENT.value
    remaining = np.where(departed, days * day - on_orbit.elapsed, 0.0)
    onward = propagate_coasts(
        model, on_orbit.times, on_orbit.states, remaining, events, **parameters
    )
    status = np.where(departed, onward.status, on_orbit.status)
    require_no_integration_failure(status)

    # These four arrays have one row for each occurrence of an event.
    case, event, event_times, event_states = (
        np.concatenate([getattr(part.hits, name) for part in (on_orbit, onward)])
        for name in ("case", "event", "times", "states")
    )
    is_crossing = event == _BOUNDARY
    exit_times = np.full(count, np.inf)
    np.minimum.at(exit_times, case[is_crossing], event_times[is_crossing])
    from_moon = model.rotating_view(event_times, event_states)[0][:, :3]
    from_earth = from_moon + np.outer(model.earth_moon_distance(event_times), [1.0, 0.0, 0.0])

    def smallest_radius_km(positions: Floats, apse: int) -> Floats:
        radii_km = np.full(count, np.inf)
        np.minimum.at(radii_km, case[event == apse], norm(positions[event == apse]) / km)
        return radii_km

    far_from_moon = norm(from_moon) > MOON_VICINITY_KM * km
    before_exit = event_times < exit_times[case]
    apoapses = np.bincount(
        case[(event == _APOAPSIS) & far_from_moon & before_exit], minlength=count
    )
    near_earth = np.bincount(case[event == _NEAR_EARTH], minlength=count) > 0
    escaped = (np.bincount(case[is_crossing], minlength=count) == 1) & ~near_earth
    fate = np.select(
        [
            status == Status.MOON_IMPACT.value,
            status == Status.EARTH_IMPACT.value,
            ~escaped,
            apoapses > 0,
        ],
        [MOON_IMPACT, EARTH_IMPACT, CAPTURE, INDIRECT],
        DIRECT,
    )
    succeeded = fate <= (DIRECT if direct_only else INDIRECT)

    crossings = model.solar_view(event_times[is_crossing], event_states[is_crossing])
    is_sunward = crossings.states[:, 0] < 0.0
    portal = np.zeros(count, dtype=int)
    portal[case[is_crossing]] = np.where(is_sunward, 1, 2)
    return DisposalOutcomes(
        fate=fate,
        escaped=succeeded,
        departed=departed,
        days_to_depart=on_orbit.elapsed / day,
        days_to_escape=np.where(succeeded, (exit_times - times) / day, np.nan),
        portal=portal * succeeded,
        apoapses=apoapses,
        near_earth=near_earth,
        end_times=onward.times,
        end_states=onward.states,
        perigee_km=smallest_radius_km(from_earth, _PERIGEE),
        perilune_km=smallest_radius_km(from_moon, _PERILUNE),
    )


def propagate_coasts(
    model: SunModel,
    times: Floats,
    states: Floats,
    durations: Floats,
    events: list[Event],
    **parameters: Floats,
) -> BatchResult:
    """Propagate each state for its duration or to an impact, on one worker, in the model's units."""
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


def require_no_integration_failure(status: Ints) -> None:
    """Raise `ComputationError` if a propagation ended neither on time, at an event nor at an impact."""
    failed = status > Status.EARTH_IMPACT.value
    if np.any(failed):
        raise ComputationError(f"a disposal trajectory {Status(status[failed][0]).message}")
