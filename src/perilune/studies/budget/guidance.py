"""A transfer as it is really flown: each burn and correction is planned from the estimate."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import (
    DAY_S,
    EARTH_RADIUS_KM,
    GM_EARTH_KM3_S2,
    HOUR_S,
    MOON_RADIUS_KM,
)
from perilune.errors import InputError
from perilune.operations import uncertainty
from perilune.operations.burns import kicked
from perilune.operations.fleet import Fleet
from perilune.operations.navigator import Navigator
from perilune.operations.outlook import POSITION, UNIT_KM, UNIT_KM_S, UNITS, Outlook
from perilune.operations.settings import ErrorModel
from perilune.propagation.trajectory import Trajectory
from perilune.targeting.solution import Solution

# These cost as much as a correction of 1 m/s: straying by a share of the distance to the nearer body,
# and missing the angle of entry.
_ASTRAY, _OFF_ANGLE_DEG, _PRICE = 0.005, 0.002, 1e-3 / UNIT_KM_S
_FAR_GAP_S, _NEAR_GAP_S, _NEAR_KM, _FAST_KM = 14.0 * DAY_S, 3.0 * DAY_S, 120_000.0, 20_000.0
_LARGE_KM_S, _FIRST_CHANCE = 0.02, 0.1
_TINY_KM_S, _CLOSE_KM, _SOONEST_S = 5e-6, 2800.0, 3.0 * HOUR_S
_DESATURATION_S = 7.0 * DAY_S
_LAST_BEFORE_ENTRY_S = 6.0 * HOUR_S


@dataclass(frozen=True, eq=False)
class Guidance:
    """The outlook's places are the burns and the corrections, and then the goal."""

    outlook: Outlook
    planned: Floats  # (places, 3), in km/s
    start_tdb_s: float
    stream: str  # names its random draws

    @classmethod
    def of(
        cls,
        model: EphemerisModel,
        path: Trajectory,
        flight: Solution,
        corrections: Floats,
        goal: tuple[float, Floats],
        stream: str,
    ) -> "Guidance":
        """`goal` is a time after them all, and the cost of an error then."""
        burns = _planned_km_s(flight)
        apart = [time for time in corrections if all(abs(time - other) > 60.0 for other in burns)]
        times = np.unique([*burns, *apart, goal[0]])
        planned = np.array([burns.get(time, np.zeros(3)) for time in times])
        states = kicked(path.states(times), -planned)
        nearest_km = np.minimum(norm(states), norm(path.states(times, "earth")))
        costs = (_PRICE * UNIT_KM / (_ASTRAY * nearest_km))[:, None, None] ** 2 * POSITION
        costs[-1] += goal[1]
        # A sum of squares would spread a large error over many burns, though its first chance is cheapest.
        after_large = np.append(True, norm(planned[:-1]) > _LARGE_KM_S)
        prices = np.where(after_large, _FIRST_CHANCE, 1.0)
        return cls(
            Outlook.along(model, times, states, planned, costs, prices),
            planned,
            flight.states[0].epoch.tdb_s,
            stream,
        )

    @property
    def burn_tdb_s(self) -> Floats:
        return self.outlook.tdb_s[:-1]

    def fly(
        self,
        fleet: Fleet,
        navigator: Navigator | None,
        errors: ErrorModel,
        seed: int,
        least_km_s: float,
        cutoff_hours: tuple[float, float] | None,
    ) -> tuple[Floats, Floats]:
        """Simulate to just after the last burn. The data cut-offs are the first burn's and the others'.

        Returns the delivered burns (trials, burns) in m/s, and each trial's least lunar altitude in km.
        """
        times, trials = self.burn_tdb_s, fleet.trials.tolist()
        wheels = np.arange(self.start_tdb_s, times[-1], _DESATURATION_S)[1:] + HOUR_S
        draws = uncertainty.normal_draws(seed, trials, self.stream, len(times) + len(wheels), 12)
        sizes, stops = np.zeros((len(trials), len(times))), np.append(times, wheels)
        least_km = np.full(len(trials), np.inf)
        for stop in (stop for stop in np.argsort(stops) if stops[stop] <= times[-1]):
            least_km = np.minimum(least_km, fleet.coast_past_moon(stops[stop]))
            if navigator and cutoff_hours:
                navigator.arrive(stops[stop], cutoff_hours[min(stop, 1)])
            if stop >= len(times):
                fleet.kick(uncertainty.desaturation(errors, draws[:, stop, :3]))
                if navigator:
                    navigator.note(
                        np.zeros((len(trials), 3)), uncertainty.desaturation(errors, np.eye(3))
                    )
                continue
            states, areas = (
                fleet.states + uncertainty.navigation_error(errors, draws[:, stop, :6]),
                None,
            )
            if navigator:
                states, _, areas, _ = navigator.estimate(keep=True)
            commanded = self._commanded(fleet, stop, states, areas)
            commanded[norm(commanded) <= least_km_s] = 0.0
            fleet.kick(delivered := uncertainty.executed(errors, commanded, draws[:, stop, 6:]))
            sizes[:, stop] = 1e3 * norm(delivered)
            if navigator:
                navigator.note_burn(commanded)
        return sizes, least_km - MOON_RADIUS_KM

    def _commanded(self, fleet: Fleet, place: int, states: Floats, areas: Floats | None) -> Floats:
        rows, commanded = np.flatnonzero(fleet.alive), np.zeros((len(states), 3))
        if rows.size:
            after = kicked(states[rows], np.tile(self.planned[place], (len(rows), 1)))
            own, places = None if areas is None else areas[rows], np.full(len(rows), place + 1)
            dv, converged = self.outlook.corrections(
                fleet.model, fleet.tdb_s[rows], after, own, places
            )
            commanded[rows[converged]] = self.planned[place] + dv[converged]
            fleet.lose(rows[~converged], "found no correction")
        return commanded


def correction_times(
    flight: Solution, stated_days: tuple[float, ...] | None, homewards: bool
) -> Floats:
    """Those stated; or else soon after and shortly before each burn, and often enough in between."""
    first, last = flight.states[0].epoch.tdb_s, flight.states[-1].epoch.tdb_s
    if stated_days is not None:
        times = np.array([(first if days >= 0.0 else last) + days * DAY_S for days in stated_days])
        if not np.all((times > first + 60.0) & (times < last - HOUR_S)):
            raise InputError(
                f"the transfer takes {flight.flight_days:.3g} days, and its corrections_days must lie "
                "within that; count them from its start, or as negative days from its end"
            )
        return times
    marks, found = np.unique([first, last, *_planned_km_s(flight)]), list[float]()
    for opens, closes in pairwise(marks):
        lead_s = _LAST_BEFORE_ENTRY_S if homewards and closes == last else DAY_S
        time, until = (
            opens + min(1.25 * DAY_S, 0.4 * (closes - opens)),
            closes - min(lead_s, 0.25 * (closes - opens)),
        )
        while time < until - 0.4 * DAY_S:
            found.append(time)
            ahead = np.linspace(time, min(time + _FAR_GAP_S, until), 30)
            near = norm(flight.trajectory.states(ahead)) < _NEAR_KM
            gap_s = max(ahead[np.argmax(near)] - time, _NEAR_GAP_S) if near.any() else _FAR_GAP_S
            time += min(
                gap_s,
                3.0 * (time - opens),
                0.7 * (closes - time) if homewards and closes == last else np.inf,
            )
        found += [until] * bool(closes - opens > 0.5 * DAY_S)
    times = np.array(found)
    times = times[norm(flight.trajectory.states(times)) > _FAST_KM]
    passes = flight.trajectory.perilunes
    for passing in passes.tdb_s[passes.radius_km < _CLOSE_KM]:
        opens = marks[marks < passing - HOUR_S].max(initial=first)
        if passing - opens > _SOONEST_S and not np.any((times > opens) & (times < passing)):
            times = np.append(times, opens + 0.3 * (passing - opens))
    return times


def _planned_km_s(flight: Solution) -> dict[float, Floats]:
    """By time. What no engine could deliver is left to the corrections."""
    burns = {burn.epoch.tdb_s: np.divide(burn.dv_m_s, 1e3) for burn in flight.burns}
    return {time: dv for time, dv in burns.items() if norm(dv) > _TINY_KM_S}


def entry_angle_deg(
    model: EphemerisModel, times: Floats, states: Floats, altitude_km: float
) -> Floats:
    """On the conic about the Earth. It is positive, and smooth still, for one that passes above."""
    place, pace = np.split(
        states - frames.center_state("earth", times, model.ephemeris), 2, axis=-1
    )
    radius = EARTH_RADIUS_KM + altitude_km
    level = (
        norm(cross(place, pace))
        / radius
        / np.sqrt(dot(pace, pace) + 2.0 * GM_EARTH_KM3_S2 * (1.0 / radius - 1.0 / norm(place)))
    )
    return -np.degrees(
        np.arcsin(np.sign(1.0 - level) * np.sqrt(np.minimum(np.abs(1.0 - level**2), 1.0)))
    )


def entry_cost(model: EphemerisModel, time: float, state: Floats, altitude_km: float) -> Floats:
    """Of an error shortly before the entry, by the angle that it leads to."""
    nudges = 1e-3 * np.diag(UNITS)
    ahead, behind = (
        entry_angle_deg(model, np.full(6, time), state + side * nudges, altitude_km)
        for side in (1, -1)
    )
    slope = np.clip((ahead - behind) / 2e-3, -50.0, 50.0) * _PRICE / _OFF_ANGLE_DEG
    return np.outer(slope, slope)
