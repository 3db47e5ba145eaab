"""Finds whether and where a trajectory hits the lunar terrain or the Earth's surface.

The integrator knows the Moon only as its mean sphere, but mountains rise 10.8 km above that sphere
and basins lie 9.2 km below it. The Earth is a sphere of its equatorial radius. Wherever `terrain`
is None, the grid of the Lunar Orbiter Laser Altimeter (LOLA) is used. It is loaded only if a
trajectory comes low enough to meet it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import EARTH_RADIUS_KM, LUNAR_RELIEF_KM, MOON_RADIUS_KM
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.environment.terrain import Terrain, latitude_longitude, lola
from perilune.errors import InputError
from perilune.orbits.clearance import clearance_km, first_contact
from perilune.propagation.batch import TOLERANCE, propagate_batch
from perilune.propagation.burn import Burn
from perilune.propagation.events import Event, SphereCrossing, Surface
from perilune.propagation.result import BatchResult
from perilune.propagation.roots import refine_zeros, rising_zeros
from perilune.propagation.single import propagate_with
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

_SUMMIT_RADIUS_KM = MOON_RADIUS_KM + LUNAR_RELIEF_KM  # no terrain reaches this radius
# A low pass is propagated until it is this far above that radius, so that its start on that radius
# does not count as its end.
_EXIT_MARGIN_KM = 1.0
_NEAR_EARTH_KM = 300_000.0  # a point nearer to the Moon than this is far from the Earth
# A trajectory that starts this little under a surface and climbs out of it is a lift-off. Two
# terrain grids differ by as much, and the Earth's poles lie 21 km inside its sphere.
_LIFT_OFF_DEPTH_KM = {"moon": 0.5, "earth": 25.0}
_TOUCHING_KM = 1e-5  # a trajectory that the integrator stopped on a sphere ends this close to it
# The fractions of a trajectory's span at which a lift-off is sampled. They are spaced geometrically,
# since it may clear the ground after a second or after an hour.
_LIFT_OFF_SAMPLES = np.geomspace(1e-9, 1.0, 400)
# These events stop a propagation below all lunar terrain, and at the Earth's surface.
_BELOW_ALL_GROUND = (
    Surface(MOON_RADIUS_KM - LUNAR_RELIEF_KM),
    Surface(EARTH_RADIUS_KM, body="earth"),
)


@dataclass(frozen=True)
class Impact:
    """The first contact with a body. The latitude and longitude are None for the Earth."""

    body: Literal["moon", "earth"]
    tdb_s: float
    latitude_deg: float | None = None
    longitude_deg: float | None = None

    @property
    def status(self) -> Status:
        return Status.MOON_IMPACT if self.body == "moon" else Status.EARTH_IMPACT

    @property
    def description(self) -> str:
        """The impact in words that follow a subject, such as "hit the Moon at ..."."""
        text = f"{self.status.message} at {Epoch(self.tdb_s)}"
        if self.latitude_deg is None:
            return text
        return f"{text} (latitude {self.latitude_deg:.2f}°, longitude {self.longitude_deg:.2f}°)"


def first_impact(
    path: Trajectory, terrain: Terrain | None = None, *, backwards: bool = False
) -> Impact | None:
    """A trajectory's first impact, or None. With `backwards`, the search runs back from its end.

    A lift-off at the start is not an impact. A trajectory that the integrator stopped on the Moon's
    mean sphere, above a basin, is taken to hit the Moon there.
    """
    times = path.times(2)[:: -1 if backwards else 1]
    distances_km = norm(path.states(times))
    found = []
    if min(distances_km.min(), path.perilunes.radius_km.min(initial=np.inf)) < _SUMMIT_RADIUS_KM:
        found.append(_lunar_impact(path, terrain or lola(), times))
    if distances_km.max() > _NEAR_EARTH_KM:
        found.append(_earth_impact(path, times))
    return min(filter(None, found), key=lambda each: abs(each.tdb_s - times[0]), default=None)


def until_impact(
    path: Trajectory, terrain: Terrain | None = None, *, backwards: bool = False
) -> tuple[Trajectory, Impact | None]:
    """The trajectory cut at its first impact, with its `status` set, and that impact or None.

    A trajectory that starts under a surface raises `InputError`.
    """
    impact = first_impact(path, terrain, backwards=backwards)
    if impact is None:
        return path, None
    start, stop = (impact.tdb_s, path.stop.tdb_s) if backwards else (path.start.tdb_s, impact.tdb_s)
    if stop - start < EphemerisModel.instant:
        surface = "the lunar terrain" if impact.body == "moon" else "the Earth's surface"
        raise InputError(
            f"the state at {Epoch(impact.tdb_s)} is under {surface}; "
            "check its centre and units, or raise its altitude"
        )
    return replace(path._within(start, stop), status=impact.status), impact


def propagate_to_impact(
    state: State,
    days: float,
    model: EphemerisModel,
    terrain: Terrain | None = None,
    *,
    burns: Sequence[Burn] = (),
    events: Sequence[Event] = (),
    tolerance: float = TOLERANCE,
) -> tuple[Trajectory, Impact | None]:
    """Like `propagate`, but an impact is on the terrain and not on the mean sphere, and is returned."""
    propagator = partial(
        propagate_batch,
        events=[*events, *_BELOW_ALL_GROUND],
        impacts=False,
        dense=True,
        tolerance=tolerance,
    )
    path = propagate_with(propagator, state, days, model, burns)
    return until_impact(path, terrain, backwards=days < 0.0)


def terrain_event() -> Event:
    """The event that `batch_impact_times` needs: crossing the radius of the highest mountains."""
    return SphereCrossing(_SUMMIT_RADIUS_KM)


def batch_impact_times(
    model: EphemerisModel, batch: BatchResult, event_number: int, terrain: Terrain | None = None
) -> Floats:
    """The TDB seconds (cases,) at which each case first hit the terrain or the Earth, or else NaN.

    `event_number` is the position of `terrain_event()` among the batch's events. Only the passes
    below the highest mountains are propagated again, so the check costs nothing if there are none.

    A case is one trajectory of the batch. The passes are propagated with the model's own parameters,
    even if the batch had other values for each case.
    """
    stopped = np.isin(batch.status, [Status.MOON_IMPACT.value, Status.EARTH_IMPACT.value])
    impact_times = np.where(stopped, batch.times, np.nan)
    hits, directions = batch.hits, np.sign(batch.elapsed)
    entering = (hits.event == event_number) & (
        dot(hits.states, hits.states[:, 3:]) * directions[hits.case] < 0.0
    )
    starts_low = np.flatnonzero(norm(batch._start_states) < _SUMMIT_RADIUS_KM)
    cases = np.concatenate([starts_low, hits.case[entering]])
    if not cases.size:
        return impact_times
    starts = np.concatenate([batch._starts[starts_low], hits.times[entering]])
    passes = propagate_batch(
        model,
        np.concatenate([batch._start_states[starts_low], hits.states[entering]]),
        batch.times[cases] - starts,
        start_times=starts,
        events=[SphereCrossing(_SUMMIT_RADIUS_KM + _EXIT_MARGIN_KM, stop_at=1), *_BELOW_ALL_GROUND],
        impacts=False,
        dense=True,
        workers=1,
    )
    impacted: set[int] = set()
    for row, case in enumerate(cases):  # each case's passes are in the order in which it met them
        if case in impacted or abs(passes.elapsed[row]) < model.instant:
            continue
        path = Trajectory((passes.arc(row).motion(),), model.ephemeris)
        if impact := first_impact(path, terrain, backwards=directions[case] < 0.0):
            impact_times[case] = impact.tdb_s
            impacted.add(case)
    return impact_times


def _lunar_impact(path: Trajectory, terrain: Terrain, times: Floats) -> Impact | None:
    """The first lunar impact. `times` sample the trajectory in the order of the search."""
    start = times[0]
    if -_LIFT_OFF_DEPTH_KM["moon"] < clearance_km(path, terrain, times[:1])[0] <= 0.0:
        # The search begins where the lift-off is clear of the ground.
        ahead = start + (times[-1] - start) * _LIFT_OFF_SAMPLES
        start = ahead[_end_of_lift_off("moon", clearance_km(path, terrain, ahead))]
    if contact := first_contact(path, terrain, backwards=times[0] > times[-1], start=start):
        return Impact(
            body="moon",
            tdb_s=contact.tdb_s,
            latitude_deg=contact.latitude_deg,
            longitude_deg=contact.longitude_deg,
        )
    end = path.states(times[-1], frame="moon-me")[:3]
    if path.status == Status.MOON_IMPACT and norm(end) < MOON_RADIUS_KM + _TOUCHING_KM:
        latitude_deg, longitude_deg = map(float, latitude_longitude(end))
        return Impact(
            body="moon",
            tdb_s=float(times[-1]),
            latitude_deg=latitude_deg,
            longitude_deg=longitude_deg,
        )
    return None


def _earth_impact(path: Trajectory, times: Floats) -> Impact | None:
    """The first Earth impact. `times` sample the trajectory in the order of the search."""

    def altitude_km(tdb_s: Floats) -> Floats:
        return norm(path.states(tdb_s, center="earth")) - EARTH_RADIUS_KM - _TOUCHING_KM

    def r_dot_v(tdb_s: Floats) -> Floats:
        states = path.states(tdb_s, center="earth")
        return dot(states, states[..., 3:])

    with_perigees = np.union1d(times, rising_zeros(r_dot_v, np.sort(times)))
    times = with_perigees[:: 1 if times[0] < times[-1] else -1]
    altitudes_km = altitude_km(times)
    first = _end_of_lift_off("earth", altitudes_km)
    under = first + np.flatnonzero(altitudes_km[first:] < 0.0)
    if not under.size:
        return None
    if under[0] == 0:
        return Impact("earth", float(times[0]))
    return Impact(
        "earth", float(refine_zeros(altitude_km, times[under[:1] - 1], times[under[:1]])[0])
    )


def _end_of_lift_off(body: str, heights_km: Floats) -> int:
    """The index of the first sample above the surface if those before it are a lift-off, or else 0."""
    first_above = int(np.argmax(heights_km > 0.0))
    return first_above if np.all(heights_km[:first_above] > -_LIFT_OFF_DEPTH_KM[body]) else 0
