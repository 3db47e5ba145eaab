"""Guesses from any path to any other: shots from both, paired where they meet."""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.operations.burns import kicked
from perilune.propagation.events import Periapsis
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.transfer.search import Guesses
from perilune.targeting.coordinates import about_central_body, is_tightly_bound, time_scale_s
from perilune.targeting.problem import Node, Plans
from perilune.targeting.shots import Shooter, directions, labels, scattered, times_along

_SHOTS, _MEETINGS, _KEPT = 10_000, 10, 40
_PATCH_DAYS = 7.0
_FLOOR_SHARE = 0.8  # a shot that keeps to this share of the floor is near enough to be corrected


@dataclass(frozen=True, eq=False)
class _Shots:
    times: Floats
    on_path: Floats
    off_path: Floats

    @property
    def dv_km_s(self) -> Floats:
        return norm((self.off_path - self.on_path)[:, 3:])


@dataclass(frozen=True, eq=False)
class Rendezvous:
    """A burn at each end and one between, all inside `span`."""

    origin: Trajectory
    destination: Trajectory
    span: tuple[float, float]
    midcourse: bool
    shoot: Shooter
    floor_km: float  # above the Moon

    timed_node = 0
    second_look_s = 0.0

    @property
    def flight_s(self) -> tuple[float, float]:
        return 0.0, self.span[1] - self.span[0]

    @property
    def _patches(self) -> int:
        return math.ceil(self.flight_s[1] / DAY_S / _PATCH_DAYS) - 1

    @property
    def nodes(self) -> list[Node]:
        patches = [Node(name="a patch point")] * self._patches
        return [
            Node(burn=True, leaves=self.origin, name="departure"),
            *patches,
            Node(burn=self.midcourse, name="midcourse"),
            *patches,
            Node(burn=True, joins=self.destination, name="arrival"),
        ]

    def guesses(self, start: float, stop: float) -> Guesses:
        first, last = max(start, self.destination.start.tdb_s), self.span[1]
        onward, back = (
            self._shots(self.origin, start, stop),
            self._shots(self.destination, first, last),
        )
        meetings = start + (last - start) * np.linspace(0.0, 1.0, _MEETINGS + 2)[1:-1] ** 1.5
        ahead, behind = self._flown(onward, meetings, 1), self._flown(back, meetings, -1)
        parts = []
        for number, time in enumerate(meetings):
            room_s = min((time - start) / 2.0, (last - time) / 2.0, 1.5 * DAY_S)
            a, b, score = self._pairs(time, ahead[number], behind[number], onward, back, room_s)
            met, left = ahead[number, a], behind[number, b]
            middle = (met[:, :3] + left[:, :3]) / 2.0
            met, left = (np.hstack([middle, states[:, 3:]]) for states in (met, left))
            if not self.midcourse:
                met = left = (met + left) / 2.0
            points = [
                (onward.times[a], onward.on_path[a], onward.off_path[a]),
                *self._patch_points(onward, a, time),
                (np.full(len(a), time), met, left),
                *self._patch_points(back, b, time)[::-1],
                (back.times[b], back.off_path[b], back.on_path[b]),
            ]
            plans = Plans.of(*(np.stack(part, axis=1) for part in zip(*points, strict=True)))
            kind = np.zeros(len(a), int)
            parts.append(Guesses(**vars(plans.within(-1, first, last)), score_m_s=score, kind=kind))
        every = Guesses.join(parts)
        coarse = (every.times[:, [self._patches + 1, -1]] - start) // ((last - start) / 8.0)
        return replace(every, kind=labels(*coarse.T))

    def _shots(self, path: Trajectory, start: float, stop: float) -> _Shots:
        """Of every size and direction; and from deep in a well, also along the velocity to its rim."""
        shares = scattered(_SHOTS, 5)
        times = times_along(path, start, stop, shares[:, 0])
        states = path.states(times)
        motion, gm = about_central_body(times, states, path.ephemeris)
        escape = 2.0 * gm / norm(motion[:, :3])
        apart_km = math.dist(
            *(end.states(end.start.tdb_s)[:3] for end in (self.origin, self.destination))
        )
        largest = max(1.5, 2.0 * apart_km / self.flight_s[1])
        dv = (largest * 10.0 ** (-3.5 * shares[:, 1:2])) * directions(shares[:, 2:4])
        rim = np.where(gm == GM_MOON_KM3_S2, 1.2 * shares[:, 1] - 0.5, -3.0 * shares[:, 1])
        other = self.destination if path is self.origin else self.origin
        deep = is_tightly_bound(motion, gm) & (shares[:, 4] < 0.75)
        ends = np.array([other.start.tdb_s, other.stop.tdb_s])
        there, its_gm = about_central_body(ends, other.states(ends), other.ephemeris)
        if is_tightly_bound(
            there, its_gm
        ).all():  # then there is no need to climb out of the same well
            deep &= gm != its_gm[0]
        faster = np.sqrt(np.maximum(escape + rim, 0.0))[:, None]
        along = directions(shares[:, 2:4], motion[:, 3:], 0.1 * shares[:, 4])
        dv = np.where(deep[:, None], faster * along - motion[:, 3:], dv)
        return _Shots(times, states, kicked(states, dv))

    def _flown(self, shots: _Shots, meetings: Floats, way: int) -> Floats:
        """States (meetings, shots, 6); NaN before a shot has begun, once it has failed, or if low."""
        found = np.full((len(meetings), len(shots.times), 6), np.nan)
        times, states = shots.times.copy(), shots.off_path.copy()
        lowest_km = MOON_RADIUS_KM + _FLOOR_SHARE * self.floor_km
        too_low = [Periapsis(lowest_km, stop_at=1)]
        for number in range(len(meetings))[::way]:
            time = meetings[number]
            rows = np.flatnonzero((way * (time - times) > 60.0) & np.isfinite(states[:, 0]))
            flown = self.shoot(times[rows], states[rows], time - times[rows], too_low, True, 150)
            states[rows] = np.where(flown.status[:, None] == Status.COMPLETED, flown.states, np.nan)
            times[rows], found[number, rows] = time, states[rows]
        return np.where(norm(found[..., :3])[..., None] > lowest_km, found, np.nan)

    def _pairs(
        self,
        time: float,
        ahead: Floats,
        behind: Floats,
        onward: _Shots,
        back: _Shots,
        room_s: float,
    ) -> tuple[Ints, Ints, Floats]:
        """A gap in position counts as the velocity that closes it in the time that there is."""
        from scipy.spatial import KDTree

        a, b = (np.flatnonzero(np.isfinite(states[:, 0])) for states in (ahead, behind))
        if not (a.size and b.size):
            return a[:0], b[:0], np.zeros(0)
        weights = np.repeat([1.0 / room_s, 1.0], 3)
        b = b[KDTree(behind[b] * weights).query(ahead[a] * weights, eps=1.0)[1]]
        motion = about_central_body(np.full(len(a), time), ahead[a], self.origin.ephemeris)
        km, km_s = norm((ahead[a] - behind[b]).reshape(-1, 2, 3)).T
        gap = km / np.minimum(time_scale_s(*motion), room_s) + km_s * (
            1.0 if self.midcourse else 2.0
        )
        score = 1e3 * (onward.dv_km_s[a] + back.dv_km_s[b] + gap)
        best = np.argsort(score, kind="stable")[:_KEPT]
        return a[best], b[best], score[best]

    def _patch_points(self, shots: _Shots, rows: Ints, time: float) -> list[tuple[Floats, ...]]:
        starts, points = shots.times[rows], list[tuple[Floats, ...]]()
        for share in np.linspace(0.0, 1.0, self._patches + 2)[1:-1]:
            flown = self.shoot(
                starts, shots.off_path[rows], share * (time - starts), max_steps=2000
            )
            points.append((flown.times, flown.states, flown.states))
        return points
