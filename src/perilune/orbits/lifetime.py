"""Orbits about the Moon, flown until they meet the ground or leave."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, rotate, unit
from perilune.dynamics.ephemeris_model import EphemerisModel, LoneModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, HOUR_S, MOON_RADIUS_KM
from perilune.environment.frames import Frame
from perilune.environment.gravity import load_gravity
from perilune.environment.terrain import Terrain
from perilune.errors import ComputationError, InputError
from perilune.orbits.conics import semi_major_axis_km
from perilune.orbits.impact import first_impact
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Apoapsis, Periapsis, SphereCrossing
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

IMPACT, ESCAPE = "impact", "escape"
FATES = "survives", IMPACT, ESCAPE
GONE_KM = 200_000.0  # beyond the distant retrograde orbits that last
TOLERANCE = 1e-8  # it moves a low orbit's size by under 100 m in a year
ROUGH_TOLERANCE, ROUGH_DEGREE = 1e-7, 50

_HIGH_PERILUNE_KM = 3000.0  # from this radius up, the default degree of 8 is enough
# The harmonics ripple a near-circular orbit's altitude, so that it has several minima in one
# revolution. Only the lowest within this many revolutions, or at most this time, is the perilune.
_RIPPLE_REVOLUTIONS = 0.6
_LONGEST_RIPPLE_S = 3.0 * HOUR_S
_DEEPEST_KM = 12.0  # under all ground
_REVOLUTIONS, _LONGEST_S = 12, 4.0 * DAY_S  # of a stretch
_FADED = (
    5.6  # the logarithm of how much weaker than at the surface a degree must be, to be left out
)


@dataclass(frozen=True, eq=False)
class Evolution:
    """Histories are (cases, stretches), and NaN after a case's end."""

    start_tdb_s: float
    fate: Ints  # a place in FATES
    end_tdb_s: Floats
    impact_deg: Floats  # (cases, 2): latitude and longitude
    tdb_s: Floats  # of each stretch's end
    states: Floats
    lowest_km: Floats  # above the sphere, in each stretch
    highest_km: Floats
    extrema: Floats  # (n, 3) of the first case: TDB seconds, altitude, and -1 or 1 as in `apses`

    def apses(self, side: Literal[-1, 1]) -> tuple[Floats, Floats]:
        """The times and altitudes of the first case's perilunes (-1) or apolunes (1), before its end."""
        times, altitudes_km, sides = self.extrema.T
        own = (sides == side) & (times <= self.end_tdb_s[0])
        times, altitudes_km = times[own], altitudes_km[own]
        lap_s = math.tau * np.sqrt((MOON_RADIUS_KM + altitudes_km) ** 3 / GM_MOON_KM3_S2)
        window_s = np.minimum(_RIPPLE_REVOLUTIONS * lap_s, _LONGEST_RIPPLE_S)
        windows = np.searchsorted(times, [times - window_s, times + window_s]).T
        outward = side * altitudes_km
        kept = outward == np.array([outward[first:last].max() for first, last in windows])
        return times[kept], altitudes_km[kept]

    @property
    def days(self) -> Floats:
        return (self.end_tdb_s - self.start_tdb_s) / DAY_S

    @property
    def lifetime_days(self) -> Floats:
        """NaN for those that last."""
        return np.where(self.fate > 0, self.days, np.nan)


def needed_degree(perilune_km: float) -> int:
    """A first estimate from the radius: 100 at an altitude of 100 km and below."""
    fading = math.log(max(perilune_km / MOON_RADIUS_KM, 1.001))
    return int(np.clip(10 * round(_FADED / fading / 10.0), 20, 100))


def suited_degree(model: EphemerisModel, perilune_km: float) -> int:
    """The model's degree, or the higher one that an orbit with this perilune radius needs."""
    if perilune_km > _HIGH_PERILUNE_KM:
        return model.degree
    return max(model.degree, available_degree(model, needed_degree(perilune_km)))


def available_degree(model: EphemerisModel, degree: int) -> int:
    """That degree, or the highest that the model's gravity file holds if that is lower."""

    def is_lacking(tried: int) -> bool:
        try:
            load_gravity(tried, model.gravity_file)
        except InputError:
            return True
        return False

    if not model.gravity_file or not is_lacking(degree):
        return degree
    load_gravity(2, model.gravity_file)  # a file that is no gravity field is refused here
    return bisect_left(range(degree), True, lo=2, key=is_lacking) - 1


def period_s(states: Floats) -> Floats:
    return math.tau * np.sqrt(np.abs(semi_major_axis_km(states)) ** 3 / GM_MOON_KM3_S2)


def lunar_elements(
    model: EphemerisModel, times: Floats, states: Floats, frame: Frame = "moon-me"
) -> dict[str, Floats]:
    """Osculating, on the frame's axes of the moment; in the Moon's, the node is an east longitude."""
    axes = frames.axes(frame, times, model.ephemeris)[0]
    place, pace = rotate(axes, states[..., :3]), rotate(axes, states[..., 3:])
    momentum = cross(place, pace)
    shape, pole = cross(pace, momentum) / GM_MOON_KM3_S2 - unit(place), unit(momentum)
    node = np.arctan2(pole[..., 0], -pole[..., 1])
    line = np.stack([np.cos(node), np.sin(node), 0.0 * node], axis=-1)
    return {
        "semi_major_axis_km": semi_major_axis_km(states),
        "eccentricity": norm(shape),
        "inclination_deg": np.degrees(np.arccos(np.clip(pole[..., 2], -1.0, 1.0))),
        "node_deg": np.degrees(node) % 360.0,
        "perilune_argument_deg": np.degrees(
            np.arctan2(dot(shape, cross(pole, line)), dot(shape, line))
        )
        % 360.0,
    }


def evolve(
    model: EphemerisModel,
    terrain: Terrain,
    start: float,
    states: Floats,
    days: float,
    tolerance: float = TOLERANCE,
    tick: Callable[[float], None] | None = None,
) -> Evolution:
    """In stretches of a few revolutions. One that comes low is flown again, and laid on the terrain."""
    model.require(start, start + days * DAY_S)
    count, stretch_s = len(states), min(_REVOLUTIONS * float(period_s(states).min()), _LONGEST_S)
    edges = np.linspace(start, start + days * DAY_S, math.ceil(days * DAY_S / stretch_s) + 1)
    model = LoneModel.of(model) if count == 1 else model
    fate, ends, places = (
        np.zeros(count, int),
        np.full(count, edges[-1]),
        np.full((count, 2), np.nan),
    )
    history, now = np.full((count, len(edges) - 1, 8), np.nan), states.copy()
    extrema = []
    events = [
        Periapsis(),
        Apoapsis(),
        SphereCrossing(GONE_KM, 1, stop_at=1),
        SphereCrossing(MOON_RADIUS_KM - _DEEPEST_KM, -1, stop_at=1),
    ]
    for number, (opens, closes) in enumerate(pairwise(edges)):
        if not (rows := np.flatnonzero(fate == 0)).size:
            break
        fly = partial(
            propagate_batch,
            model,
            start_times=opens,
            events=events,
            impacts=False,
            tolerance=tolerance,
            workers=1,
        )
        flown = fly(now[rows], closes - opens)
        if failed := set(flown.status.tolist()) - {Status.COMPLETED, Status.EVENT}:
            raise ComputationError(f"the orbit {Status(failed.pop()).message}")
        radii = norm(np.stack([now[rows], flown.states])[..., :3])
        low, high = radii.min(axis=0), radii.max(axis=0)
        np.minimum.at(low, flown.hits.case, norm(flown.hits.states[:, :3]))
        np.maximum.at(high, flown.hits.case, norm(flown.hits.states[:, :3]))
        history[rows, number] = np.column_stack(
            [flown.states, low - MOON_RADIUS_KM, high - MOON_RADIUS_KM]
        )
        hits = flown.hits
        altitudes_km = norm(hits.states[:, :3]) - MOON_RADIUS_KM
        found = np.column_stack([hits.times, altitudes_km, 2 * hits.event - 1])
        extrema.append(found[(rows[hits.case] == 0) & (hits.event < 2)])  # events 0 and 1: apses
        gone = flown.stopped_by == 2
        fate[rows[gone]], ends[rows[gone]] = FATES.index(ESCAPE), flown.times[gone]
        if (near := rows[low < MOON_RADIUS_KM + terrain.highest_km]).size:
            again = fly(now[near], closes - opens, dense=True)
            for case, row in enumerate(near):
                path = Trajectory((again.arc(case),), model.ephemeris)
                if contact := first_impact(path, terrain):
                    fate[row], ends[row] = FATES.index(IMPACT), contact.tdb_s
                    places[row], last = (
                        (contact.latitude_deg, contact.longitude_deg),
                        path.states(contact.tdb_s),
                    )
                    passed = np.minimum(
                        np.append(path.times(4), path.perilunes.tdb_s), contact.tdb_s
                    )
                    heights = norm(path.states(passed)) - MOON_RADIUS_KM
                    history[row, number] = *last, heights.min(), heights.max()
        now[rows] = flown.states
        if tick:
            tick(1.0 / (len(edges) - 1))
    times = np.minimum(edges[1:], ends[:, None])
    lowest_km, highest_km = history[..., 6], history[..., 7]
    return Evolution(
        start,
        fate,
        ends,
        places,
        times,
        history[..., :6],
        lowest_km,
        highest_km,
        np.vstack(extrema),
    )


def quoted_lifetime(
    model: EphemerisModel, terrain: Terrain, tdb_s: float, state: Floats, days: float
) -> tuple[dict[str, Any], list[str]]:
    """For a study that ends in an orbit: its summary's entries and its warnings, from a quick flight."""
    days = min(days, (model.time_span()[1] - tdb_s) / DAY_S - 1.0)
    if days <= 0.0:
        return {"lifetime_days": None, "lifetime_watched_days": 0.0}, []
    degree = model.degree if model.gravity_file else max(model.degree, ROUGH_DEGREE)
    found = evolve(
        replace(model, degree=degree), terrain, tdb_s, state[None, :6], days, ROUGH_TOLERANCE
    )
    ending = ("", "meets the ground", "leaves the Moon")[found.fate[0]]
    warning = f"Left alone, the orbit {ending} after about {found.days[0]:.3g} days; see 'perilune lifetime'."
    return {"lifetime_days": found.lifetime_days[0], "lifetime_watched_days": days}, [
        warning
    ] * bool(ending)
