"""Propagates orbits about the Moon, with no maneuvers, until they hit the terrain or escape.

A case is one orbit of a batch. Epochs are TDB seconds past J2000, and states are in km and km/s.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from perilune.arrays import Floats, Ints, cross, dot, norm, rotate, unit
from perilune.dynamics.ephemeris_model import EphemerisModel, SingleCaseModel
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

IMPACT = "impact"
ESCAPE = "escape"
FATES = ("survives", IMPACT, ESCAPE)
# An orbit has escaped at this radius, which is beyond the long-lived distant retrograde orbits.
ESCAPE_RADIUS_KM = 200_000.0
TOLERANCE = 1e-8  # of the integrator; it changes a low orbit's size by under 100 m in a year
# The integrator's tolerance and the gravity degree of quick estimates, which trade accuracy for speed.
ROUGH_TOLERANCE = 1e-7
ROUGH_DEGREE = 50

# Harmonics of degree n weaken with the radius r as (R/r)ⁿ. A degree is left out if that factor is
# below e to the minus this power, which gives degree 100 at an altitude of 100 km.
_ATTENUATION_E_FOLDS = 5.6
_MIN_DEGREE = 20  # a low degree saves little time
_MAX_DEGREE = 100  # the cost grows with the square of the degree
_MIN_RADIUS_RATIO = 1.001  # keeps the logarithm positive for a perilune at or under the surface
_HIGH_PERILUNE_KM = 3000.0  # Above this perilune radius, the model's own degree is kept.

# The harmonics ripple a near-circular orbit's altitude, so that it has several minima in one
# revolution. Only the lowest within this many revolutions, or at most this time, is the perilune.
_RIPPLE_REVOLUTIONS = 0.6
_MAX_RIPPLE_S = 3.0 * HOUR_S

# The length of a propagation interval. A shorter one gives a finer history, and less to propagate
# again after a low pass, but needs more calls of the integrator.
_INTERVAL_REVOLUTIONS = 12
_MAX_INTERVAL_S = 4.0 * DAY_S
_BELOW_ALL_TERRAIN_KM = 12.0  # the propagation stops at this depth under the mean sphere
_DATA_MARGIN_DAYS = 1.0  # a quick estimate stops this long before the model's data files end

# The positions of the events in the list that `evolve` gives to the integrator.
_PERILUNE_EVENT, _APOLUNE_EVENT, _ESCAPE_EVENT = range(3)


@dataclass(frozen=True, eq=False)
class Evolution:
    """The histories and the ends of a batch of lunar orbits.

    A history has one entry for each propagation interval. Its states and altitudes are NaN after
    the case has ended. Altitudes are above the Moon's mean sphere.
    """

    start_tdb_s: float
    fate: Ints  # (cases,): an index into FATES
    end_tdb_s: Floats  # (cases,): the impact, the escape, or the end of the span
    impact_deg: Floats  # (cases, 2): the latitude and longitude of the impact, or NaN
    tdb_s: Floats  # (cases, intervals): the end of each interval
    states: Floats  # (cases, intervals, 6): the Moon-centred J2000 state at that epoch
    lowest_km: Floats  # (cases, intervals): the least altitude in each interval
    highest_km: Floats  # (cases, intervals): the greatest altitude in each interval
    extrema: Floats  # (n, 3), of the first case: TDB seconds, altitude, and -1 or 1 as in `apses`

    def apses(self, side: Literal[-1, 1]) -> tuple[Floats, Floats]:
        """The epochs and altitudes of the first case's perilunes (-1) or apolunes (1)."""
        times, altitudes_km, sides = self.extrema.T
        wanted = (sides == side) & (times <= self.end_tdb_s[0])
        times, altitudes_km = times[wanted], altitudes_km[wanted]
        circular_period_s = math.tau * np.sqrt(
            (MOON_RADIUS_KM + altitudes_km) ** 3 / GM_MOON_KM3_S2
        )
        window_s = np.minimum(_RIPPLE_REVOLUTIONS * circular_period_s, _MAX_RIPPLE_S)
        windows = np.searchsorted(times, [times - window_s, times + window_s]).T
        signed_km = side * altitudes_km
        kept = signed_km == np.array([signed_km[first:last].max() for first, last in windows])
        return times[kept], altitudes_km[kept]

    @property
    def days(self) -> Floats:
        """The time (cases,) for which each case was propagated."""
        return (self.end_tdb_s - self.start_tdb_s) / DAY_S

    @property
    def lifetime_days(self) -> Floats:
        """The time (cases,) to impact or escape, which is NaN for a case that survives."""
        return np.where(self.fate > 0, self.days, np.nan)


def needed_degree(perilune_km: float) -> int:
    """An estimate of the gravity degree that a perilune radius needs, as a multiple of 10."""
    e_folds_per_degree = math.log(max(perilune_km / MOON_RADIUS_KM, _MIN_RADIUS_RATIO))
    degree = 10 * round(_ATTENUATION_E_FOLDS / e_folds_per_degree / 10.0)
    return int(np.clip(degree, _MIN_DEGREE, _MAX_DEGREE))


def suited_degree(model: EphemerisModel, perilune_km: float) -> int:
    """The model's gravity degree, or the higher one that an orbit with this perilune radius needs."""
    if perilune_km > _HIGH_PERILUNE_KM:
        return model.degree
    return max(model.degree, available_degree(model, needed_degree(perilune_km)))


def available_degree(model: EphemerisModel, degree: int) -> int:
    """The given degree, or the highest that the model's gravity file holds if that is lower."""

    def is_missing(tried: int) -> bool:
        try:
            load_gravity(tried, model.gravity_file)
        except InputError:
            return True
        return False

    if not model.gravity_file or not is_missing(degree):
        return degree
    load_gravity(2, model.gravity_file)  # a file that is not a gravity field is refused here
    return bisect_left(range(degree), True, lo=2, key=is_missing) - 1


def period_s(states: Floats) -> Floats:
    """The Keplerian period 2π √(|a|³/GM) of Moon-centred inertial states (..., 6)."""
    return math.tau * np.sqrt(np.abs(semi_major_axis_km(states)) ** 3 / GM_MOON_KM3_S2)


def lunar_elements(
    model: EphemerisModel, times: Floats, states: Floats, frame: Frame = "moon-me"
) -> dict[str, Floats]:
    """The osculating elements of Moon-centred J2000 states (..., 6), at epochs in TDB seconds.

    The angles refer to the axes that `frame` has at each epoch, but the velocity stays inertial. In
    a Moon-fixed frame the node is therefore an east longitude.
    """
    axes = frames.axes(frame, times, model.ephemeris)[0]
    position, velocity = rotate(axes, states[..., :3]), rotate(axes, states[..., 3:])
    momentum = cross(position, velocity)
    eccentricity_vector = cross(velocity, momentum) / GM_MOON_KM3_S2 - unit(position)
    normal = unit(momentum)
    node = np.arctan2(normal[..., 0], -normal[..., 1])
    node_line = np.stack([np.cos(node), np.sin(node), 0.0 * node], axis=-1)
    argument = np.arctan2(
        dot(eccentricity_vector, cross(normal, node_line)), dot(eccentricity_vector, node_line)
    )
    return {
        "semi_major_axis_km": semi_major_axis_km(states),
        "eccentricity": norm(eccentricity_vector),
        "inclination_deg": np.degrees(np.arccos(np.clip(normal[..., 2], -1.0, 1.0))),
        "node_deg": np.degrees(node) % 360.0,
        "perilune_argument_deg": np.degrees(argument) % 360.0,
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
    """Propagate Moon-centred J2000 states (cases, 6) from the epoch `start`, in TDB seconds.

    The span is divided into intervals of a few revolutions. A case that comes below the highest
    mountain in an interval is propagated again with dense output, and checked against the terrain.
    After each interval, `tick` is called with the fraction of the span that it covered.
    """
    model.require(start, start + days * DAY_S)
    count = len(states)
    interval_s = min(_INTERVAL_REVOLUTIONS * float(period_s(states).min()), _MAX_INTERVAL_S)
    edges = np.linspace(start, start + days * DAY_S, math.ceil(days * DAY_S / interval_s) + 1)
    model = SingleCaseModel.of(model) if count == 1 else model
    fate = np.zeros(count, int)
    end_times = np.full(count, edges[-1])
    impact_deg = np.full((count, 2), np.nan)
    # Each entry holds an interval's final state, its least altitude and its greatest altitude.
    history = np.full((count, len(edges) - 1, 8), np.nan)
    current = states.copy()
    extrema = []
    events = [
        Periapsis(),
        Apoapsis(),
        SphereCrossing(ESCAPE_RADIUS_KM, 1, stop_at=1),
        SphereCrossing(MOON_RADIUS_KM - _BELOW_ALL_TERRAIN_KM, -1, stop_at=1),
    ]
    for interval, (begins, ends) in enumerate(pairwise(edges)):
        rows = np.flatnonzero(fate == 0)
        if not rows.size:
            break
        propagate = partial(
            propagate_batch,
            model,
            start_times=begins,
            events=events,
            impacts=False,
            tolerance=tolerance,
            workers=1,
        )
        batch = propagate(current[rows], ends - begins)
        if failed := set(batch.status.tolist()) - {Status.COMPLETED, Status.EVENT}:
            raise ComputationError(f"the orbit {Status(failed.pop()).message}")
        hits = batch.hits
        hit_radii = norm(hits.states[:, :3])
        end_radii = norm(np.stack([current[rows], batch.states])[..., :3])
        low, high = end_radii.min(axis=0), end_radii.max(axis=0)
        np.minimum.at(low, hits.case, hit_radii)
        np.maximum.at(high, hits.case, hit_radii)
        history[rows, interval] = np.column_stack(
            [batch.states, low - MOON_RADIUS_KM, high - MOON_RADIUS_KM]
        )
        sides = np.where(hits.event == _PERILUNE_EVENT, -1, 1)
        is_first_case_apse = (rows[hits.case] == 0) & (hits.event <= _APOLUNE_EVENT)
        found = np.column_stack([hits.times, hit_radii - MOON_RADIUS_KM, sides])
        extrema.append(found[is_first_case_apse])
        escaped = batch.stopped_by == _ESCAPE_EVENT
        fate[rows[escaped]] = FATES.index(ESCAPE)
        end_times[rows[escaped]] = batch.times[escaped]
        low_rows = rows[low < MOON_RADIUS_KM + terrain.highest_km]
        if low_rows.size:
            dense = propagate(current[low_rows], ends - begins, dense=True)
            for case, row in enumerate(low_rows):
                path = Trajectory((dense.arc(case),), model.ephemeris)
                if impact := first_impact(path, terrain):
                    fate[row] = FATES.index(IMPACT)
                    end_times[row] = impact.tdb_s
                    impact_deg[row] = impact.latitude_deg, impact.longitude_deg
                    history[row, interval] = _history_entry(path, impact.tdb_s)
        current[rows] = batch.states
        if tick:
            tick(1.0 / (len(edges) - 1))
    return Evolution(
        start_tdb_s=start,
        fate=fate,
        end_tdb_s=end_times,
        impact_deg=impact_deg,
        tdb_s=np.minimum(edges[1:], end_times[:, None]),
        states=history[..., :6],
        lowest_km=history[..., 6],
        highest_km=history[..., 7],
        extrema=np.vstack(extrema),
    )


def _history_entry(path: Trajectory, impact_tdb_s: float) -> Floats:
    """The state at an impact, followed by the least and the greatest altitude up to it."""
    times = np.minimum(np.append(path.times(4), path.perilunes.tdb_s), impact_tdb_s)
    altitudes_km = norm(path.states(times)) - MOON_RADIUS_KM
    return np.append(path.states(impact_tdb_s), [altitudes_km.min(), altitudes_km.max()])


def estimated_lifetime(
    model: EphemerisModel, terrain: Terrain, tdb_s: float, state: Floats, days: float
) -> tuple[dict[str, Any], list[str]]:
    """A quick estimate of the lifetime of the orbit in which a study ends, over at most `days`.

    `state` is Moon-centred J2000, at the epoch `tdb_s`. The result is two entries for the study's summary,
    and a list that holds a warning if the orbit does not survive. "lifetime_days" is NaN if the orbit
    survives, and None if the data files leave no time to propagate. "lifetime_watched_days" is the span
    that was examined.
    """
    days = min(days, (model.time_span()[1] - tdb_s) / DAY_S - _DATA_MARGIN_DAYS)
    if days <= 0.0:
        return {"lifetime_days": None, "lifetime_watched_days": 0.0}, []
    degree = model.degree if model.gravity_file else max(model.degree, ROUGH_DEGREE)
    model = replace(model, degree=degree)
    evolution = evolve(model, terrain, tdb_s, state[None, :6], days, tolerance=ROUGH_TOLERANCE)
    entries = {"lifetime_days": evolution.lifetime_days[0], "lifetime_watched_days": days}
    if not evolution.fate[0]:
        return entries, []
    ending = "hits the Moon" if FATES[evolution.fate[0]] == IMPACT else "escapes from the Moon"
    warning = (
        f"Without station-keeping, the final orbit {ending} after about {evolution.days[0]:.3g} "
        "days; 'perilune lifetime' analyses this in detail."
    )
    return entries, [warning]
