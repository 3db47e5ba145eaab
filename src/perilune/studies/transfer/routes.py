"""The ways between the Earth and the orbit, and the search of each for guesses.

Shots start on the orbit, since that end is known: backwards for a transfer out, forwards for one home.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, LENGTH_UNIT_KM, MOON_RADIUS_KM
from perilune.environment.ephemeris import Ephemeris
from perilune.operations.burns import kicked
from perilune.propagation.events import Apoapsis, Periapsis, SphereCrossing
from perilune.propagation.trajectory import Trajectory
from perilune.studies.transfer.earth_end import EarthEnd
from perilune.studies.transfer.floors import EARTH_FLOOR_KM, is_low_orbit
from perilune.studies.transfer.search import Guesses
from perilune.targeting.constraints import Altitude, Body, relative_to
from perilune.targeting.coordinates import is_tightly_bound
from perilune.targeting.problem import Node, Plans, Problem
from perilune.targeting.shots import (
    Shooter,
    best_of_each,
    directions,
    labels,
    scattered,
    times_along,
)

_HIGHEST_FLYBY_KM = 5000.0
_UNDER_THE_END_KM = 20.0  # the Earth's floor lies at least this far below an injection or an entry
_SLOWEST_EXCESS_KM_S = 0.7  # a slower hyperbola cannot bring the perigee down to the Earth
_BALLISTIC_PATCHES = 3  # on each side of the apogee
_FAR_KM = 700_000.0  # a ballistic transfer goes beyond this, where the Sun can raise its perigee


@dataclass(frozen=True, eq=False)
class EarthRoute:
    """`sign` is -1 for a transfer out, whose shots go back in time, and 1 for one home."""

    orbit: Trajectory
    earth: EarthEnd
    sign: float
    flyby_altitude_km: float
    flight_s: tuple[float, float]
    shoot: Shooter

    second_look_s = 0.0

    @property
    def timed_node(self) -> int:
        return 0 if self.sign > 0 else -1

    @property
    def nodes(self) -> list[Node]:
        last = self._between()
        if self.sign > 0:
            return [Node(burn=True, leaves=self.orbit, name="departure"), *last, self.earth.node]
        return [self.earth.node, *last[::-1], Node(burn=True, joins=self.orbit, name="insertion")]

    @property
    def problem(self) -> Problem:
        """An orbit below the floor may be left, by climbing, but not joined."""
        earth_floor_km = min(EARTH_FLOOR_KM, self.earth.altitude_km - _UNDER_THE_END_KM)
        floors: dict[Body, float] = {"moon": self.flyby_altitude_km, "earth": earth_floor_km}
        climbs = self.sign > 0 and is_low_orbit(self.orbit, self.flyby_altitude_km)
        return Problem(self.nodes, self.shoot.model, floors, ["moon"] if climbs else [])

    def guesses(self, start: float, stop: float) -> Guesses:
        """For the orbit's end between these times, which span a revolution or less."""
        raise NotImplementedError

    def _between(self) -> list[Node]:
        """In order from the orbit to the Earth."""
        return []

    @property
    def _ephemeris(self) -> Ephemeris:
        return self.shoot.model.ephemeris

    def _to_earth(
        self, points: list[tuple[Floats, Floats, Floats]], kinds: list[Floats], price: float
    ) -> Guesses:
        """Fly on from the last of the nodes, each a time and the states as the shot meets and leaves it."""
        (first, _, _), (times, _, states) = points[0], points[-1]
        seconds = first + self.sign * (1.15 * self.flight_s[1] + DAY_S) - times
        events = [
            Periapsis(150_000.0, body="earth", stop_at=1),
            SphereCrossing(0.9 * (MOON_RADIUS_KM + self.flyby_altitude_km), stop_at=1),
        ]
        flown = self.shoot(times, states, seconds, events)
        rows = np.flatnonzero(flown.stopped_by == 0)
        points = [(t[rows], a[rows], b[rows]) for t, a, b in points]
        perigees = flown.times[rows], flown.states[rows]
        return self._ended(points, perigees, [k[rows] for k in kinds], price / LENGTH_UNIT_KM)

    def _ended(
        self,
        points: list[tuple[Floats, Floats, Floats]],
        perigees: tuple[Floats, Floats],
        kinds: list[Floats],
        per_momentum: Floats | float,
    ) -> Guesses:
        """With the Earth's end in each plane that it may have."""
        parts, order = [], 1 if self.sign > 0 else -1
        for other in [False] + [True] * (self.earth.inclination_deg is not None):
            end, change = self.earth.nearest(*perigees, self._ephemeris, other)
            nodes = [*points, (perigees[0], end, end)][::order]
            times, met, left = (np.stack(part, axis=1) for part in zip(*nodes, strict=True))
            plans = Plans.of(times, *(met, left)[::order])
            score = plans.dv_m_s.sum(axis=1) + 1e3 * per_momentum * change
            motion = relative_to("earth", perigees[0], end, self._ephemeris)
            kind = labels(*kinds, motion[:, 5] > 0.0) if len(end) else np.zeros(0, int)
            parts.append(Guesses(**vars(plans), score_m_s=score, kind=kind))
        return Guesses.join(parts)

    def _kicks(
        self, start: float, stop: float, count: int, sizes_km_s: tuple[float, float]
    ) -> tuple[Floats, Floats, Floats]:
        """Burns from the orbit in all directions."""
        shares = scattered(count, 4)
        times = times_along(self.orbit, start, stop, shares[:, 0])
        states, (least, most) = self.orbit.states(times), sizes_km_s
        sizes = least * (most / least) ** shares[:, 1:2]
        return times, states, kicked(states, sizes * directions(shares[:, 2:]))


class Direct(EarthRoute):
    """One burn at the orbit."""

    def guesses(self, start: float, stop: float) -> Guesses:
        fastest = max(1.4, 2.0 * LENGTH_UNIT_KM / self.flight_s[1])
        # In a short window at a fast pass, the whole velocity may have to be turned.
        slowest = norm(self.orbit.states(np.linspace(start, stop, 9))[:, 3:]).min()
        kicks = self._kicks(start, stop, 25_000, (0.2, fastest + 2.0 * slowest * (slowest > 0.4)))
        times, states, left = kicks
        deep = is_tightly_bound(states, np.full(len(states), GM_MOON_KM3_S2))
        left = np.where(deep[:, None], _escaping(states, fastest), left)
        return self._to_earth([(times, states, left)], [np.log(norm(states[:, :3])) // 1.0], 1.0)


def _escaping(states: Floats, fastest_km_s: float) -> Floats:
    """On hyperbolas that could reach the Earth: most along the velocity, and some in other planes."""
    shares = scattered(len(states), 7)[:, 4:]
    position, velocity = states[:, :3], states[:, 3:]
    excess = _SLOWEST_EXCESS_KM_S + (fastest_km_s - _SLOWEST_EXCESS_KM_S) * shares[:, 0] ** 2
    speed = np.sqrt(excess**2 + 2.0 * GM_MOON_KM3_S2 / norm(position))
    turn = np.pi / 2.0 * (2.0 * shares[:, 1:2] - 1.0) ** 3
    pitch = 0.3 * (2.0 * shares[:, 2:] - 1.0) ** 3
    level = np.cos(turn) * unit(velocity) + np.sin(turn) * unit(cross(position, velocity))
    return np.hstack([position, speed[:, None] * unit(level + pitch * unit(position))])


class Flyby(EarthRoute):
    """A burn at the orbit, and one low over the Moon."""

    def _between(self) -> list[Node]:
        highest = Altitude((-np.inf, self.flyby_altitude_km + _HIGHEST_FLYBY_KM))
        return [Node(burn=True, constraints=[highest], name="flyby")]

    def guesses(self, start: float, stop: float) -> Guesses:
        times, states, left = self._kicks(start, stop, 30_000, (0.03, 0.9))
        floor_km = MOON_RADIUS_KM + self.flyby_altitude_km
        seconds = self.sign * max(self.flight_s[1] - 2.5 * DAY_S, 0.3 * self.flight_s[1])
        flown = self.shoot(times, left, seconds, [Periapsis(floor_km + 1500.0, stop_at=1)])
        rows = np.flatnonzero(
            (flown.stopped_by == 0) & (norm(flown.states[:, :3]) > 0.5 * floor_km)
        )
        rows = np.repeat(rows, 24_000 // max(len(rows), 600))
        low = _raised(flown.states[rows], floor_km)
        shares = scattered(len(rows), 3)
        along = directions(shares[:, 1:], low[:, 3:], 0.25)
        faster = kicked(low, along * (0.1 + 0.6 * shares[:, :1] ** 2))
        points = [(times[rows], states[rows], left[rows]), (flown.times[rows], low, faster)]
        rotating = frames.from_j2000(low, "earth-moon-rotating", points[1][0], self._ephemeris)
        days = np.abs(flown.elapsed[rows]) / DAY_S
        kinds = [np.sign(rotating[:, 2]), np.log(days + 0.3) // 0.8]
        return self._to_earth(points, kinds, 0.5)


def _raised(perilunes: Floats, radius_km: float) -> Floats:
    """To at least this radius, with the same energy."""
    place, pace = perilunes[:, :3], perilunes[:, 3:]
    radius = np.maximum(norm(place), radius_km)
    speed = np.sqrt(dot(pace, pace) + 2.0 * GM_MOON_KM3_S2 * (1.0 / radius - 1.0 / norm(place)))
    return np.hstack([unit(place) * radius[:, None], unit(pace) * speed[:, None]])


class Ballistic(EarthRoute):
    """A small burn near perilune, and months far out. A burn at the apogee is there if it helps."""

    second_look_s = 0.5 * DAY_S  # spans one pass of perilune, where the burn is cheapest

    def _between(self) -> list[Node]:
        patches = [Node(name="a patch point")] * _BALLISTIC_PATCHES
        return [*patches, Node(burn=True, name="deep space"), *patches[1:]]

    def guesses(self, start: float, stop: float) -> Guesses:
        shares = scattered(12_000, 5)
        times = times_along(self.orbit, start, stop, shares[:, 0])
        states = self.orbit.states(times)
        speed = norm(states[:, 3:])
        # The same change of energy costs the more, the slower the spacecraft moves.
        sizes = np.minimum((0.008 + 0.06 * shares[:, 1] ** 1.5) / speed, 0.15)
        left = kicked(states, sizes[:, None] * directions(shares[:, 2:4], states[:, 3:], 0.3))
        events = [
            Periapsis(120_000.0, body="earth", stop_at=1),
            Apoapsis(body="earth"),
            SphereCrossing(2.2e6, body="earth", stop_at=1),
        ]
        flown = self.shoot(times, left, self.sign * 1.03 * self.flight_s[1], events, True, 1500)
        hits = flown.hits
        distance = norm(relative_to("earth", hits.times, hits.states, self._ephemeris)[:, :3])
        far = best_of_each(hits.case, np.where(hits.event == 1, -distance, np.inf))
        far = far[(distance[far] > _FAR_KM) & (flown.stopped_by[hits.case[far]] == 0)]
        rows, apogees = hits.case[far], hits.times[far]
        # The slow drift from the orbit is the sensitive part, so it gets more patch points.
        marks = np.column_stack(
            [
                np.linspace(times[rows], apogees, _BALLISTIC_PATCHES + 2, axis=1)[:, 1:],
                np.linspace(apogees, flown.times[rows], _BALLISTIC_PATCHES + 1, axis=1)[:, 1:-1],
            ]
        )
        points = [(times[rows], states[rows], left[rows])]
        for mark in marks.T:
            since = mark - times[rows]
            there = self.shoot(times[rows], left[rows], since, max_steps=1500).states
            points.append((mark, there, there))
        kinds = [flown.times[rows] // (6.0 * DAY_S)]
        perigees = flown.times[rows], flown.states[rows]
        return self._ended(points, perigees, kinds, 0.3 / distance[far])


ROUTES = {"direct": Direct, "flyby": Flyby, "ballistic": Ballistic}
