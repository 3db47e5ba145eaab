"""The routes between the Earth and the lunar orbit, and how each one samples its initial guesses.

Every sample is a burn on the orbit, since that end of the transfer is known. It is propagated towards
the Earth: forwards in time for a return, and backwards for a transfer out. Words such as "first" and
"after" in this module follow that direction. A sample that comes near the Earth becomes a guess. Its
score is its Δv, plus an estimate of the Δv that would correct its angular momentum about the Earth.

A guess is a sequence of nodes for multiple shooting, and a patch point is a node without a burn. Guesses
that are likely to converge to the same transfer form a family. A floor is the minimum altitude that the
transfer must keep above a body. States are Moon-centred J2000, in km and km/s, and epochs are in TDB
seconds.

The numbers of samples trade the run time against the chance of missing a family of transfers. The
ranges of the samples do not constrain the transfer, since the optimiser may leave them.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, LENGTH_UNIT_KM, MOON_RADIUS_KM
from perilune.environment.ephemeris import Ephemeris
from perilune.operations.burns import with_impulse
from perilune.propagation.events import Apoapsis, Periapsis, SphereCrossing
from perilune.propagation.trajectory import Trajectory
from perilune.studies.transfer.earth_interface import EarthInterface
from perilune.studies.transfer.floors import EARTH_FLOOR_KM, is_low_orbit
from perilune.studies.transfer.search import Guesses
from perilune.targeting.constraints import Altitude, Body, relative_to
from perilune.targeting.coordinates import is_tightly_bound
from perilune.targeting.problem import Node, Plans, TargetingProblem
from perilune.targeting.sampling import (
    CoarsePropagator,
    best_of_each,
    directions,
    group_numbers,
    quasi_random,
    times_along,
)

# The samples at one node: their epochs, and their states before and after its burn.
_NodeSamples = tuple[Floats, Floats, Floats]

_EARTH_FLOOR_MARGIN_KM = 20.0  # keeps the Earth's floor below the altitude of an injection or entry
# A sample may overrun the flight time, since the optimiser can shorten it.
_SEARCH_TIME_FACTOR = 1.15
_MAX_PERIGEE_KM = 150_000.0  # a sample with a higher perigee is too far off to be corrected
# A sample that dips below this share of the lunar floor's radius is dropped.
_FLOOR_RADIUS_SHARE = 0.9

# The direct route.
_DIRECT_SAMPLES = 25_000
# The sampled burns lie between these magnitudes. A short flight time raises the upper one.
_MIN_DIRECT_DV_KM_S = 0.2
_MAX_DIRECT_DV_KM_S = 1.4
_SPEED_PROBES = 9  # the epochs of the window at which the orbit's speed is looked up
# If the orbit is faster than this throughout the window, the largest burn is raised to reverse its
# velocity.
_FAST_PASS_KM_S = 0.4
_MIN_EXCESS_SPEED_KM_S = 0.7  # a slower hyperbola cannot bring the perigee down to the Earth
_MAX_ESCAPE_PITCH_RAD = 0.3  # an escape burn is efficient only near the horizontal
# A change Δh of angular momentum is scored as this multiple of Δh / r, where r is the Earth-Moon
# distance.
_DIRECT_CORRECTION_WEIGHT = 1.0

# The route with a powered flyby.
_FLYBY_RANGE_KM = 5000.0  # the flyby burn is at most this far above the floor, so it stays a flyby
_ORBIT_BURN_SAMPLES = 30_000
_ORBIT_BURN_RANGE_KM_S = (0.03, 0.9)  # brackets the burns that lower the perilune to the floor
_MIN_EARTH_LEG_S = 2.5 * DAY_S  # the part of the flight time that is left for the leg to the Earth
_MIN_LUNAR_LEG_SHARE = 0.3  # of the flight time, for the leg from the orbit to the flyby
_MAX_PERILUNE_ABOVE_FLOOR_KM = 1500.0  # a higher perilune gains too little from the Oberth effect
_MIN_PERILUNE_SHARE = 0.5  # of the floor's radius; a lower perilune is too far off to be raised
_FLYBY_BURN_SAMPLES = 24_000  # they are shared equally between the perilunes
# The flyby samples are divided by at least this count, so that no perilune gets more than 40 of them.
_MIN_PERILUNE_COUNT = 600
_FLYBY_CONE_RAD = 0.25  # about the velocity, where a burn changes the energy most
_MIN_FLYBY_DV_KM_S = 0.1
_FLYBY_DV_SPAN_KM_S = 0.6  # above that minimum, with the smaller burns sampled more densely
# Flybys are of one family if ln(days from the orbit + offset) falls in the same bin.
_FAMILY_OFFSET_DAYS = 0.3
_FAMILY_LOG_BIN = 0.8
_FLYBY_CORRECTION_WEIGHT = 0.5  # less than the direct route's, since a flyby amplifies a correction

# The ballistic route.
_BALLISTIC_SAMPLES = 12_000
_BALLISTIC_PATCH_POINTS = 3  # between the orbit and the apogee; the leg to the Earth has one fewer
# A burn is sampled by the change of energy v Δv that it makes, so it is smaller where the orbit is fast.
_MIN_ENERGY_CHANGE_KM2_S2 = 0.008
_ENERGY_CHANGE_SPAN_KM2_S2 = 0.06
_ENERGY_SAMPLING_POWER = 1.5  # samples the small changes more densely
_MAX_BALLISTIC_DV_KM_S = 0.15  # a larger burn would defeat the purpose of this route
_BALLISTIC_CONE_RAD = 0.3  # about the velocity, where a burn changes the energy most
_BALLISTIC_TIME_FACTOR = 1.03  # a sample may overrun the flight time by a few days
_BALLISTIC_MAX_STEPS = 1500  # of the integrator, for a coast of months
# A sample with a higher perigee is too far off to be corrected.
_MAX_BALLISTIC_PERIGEE_KM = 120_000.0
# A sample must reach an apogee this far from the Earth, where the Sun's tide can lower its perigee.
_MIN_APOGEE_KM = 700_000.0
_ESCAPE_RADIUS_KM = 2.2e6  # well outside the Earth's Hill sphere, so the sample will not return
_FAMILY_PERIGEE_BIN_S = 6.0 * DAY_S  # guesses that reach the Earth in one bin are of one family
_BALLISTIC_CORRECTION_WEIGHT = 0.3  # of Δh / r at the apogee, since the Sun amplifies a correction


def longest_sample_s(max_flight_s: float) -> float:
    """A bound on the time for which any sample is propagated."""
    return _SEARCH_TIME_FACTOR * max_flight_s + DAY_S


@dataclass(frozen=True, eq=False)
class EarthRoute:
    """The base of the routes between the Earth and the orbit. It implements `search.Route`."""

    orbit: Trajectory
    earth: EarthInterface
    time_sign: float  # of the propagation from the orbit: 1 for a return, and -1 for a transfer out
    floor_km: float  # the minimum altitude above the Moon
    flight_s: tuple[float, float]  # the minimum and the maximum flight time
    propagator: CoarsePropagator

    # The search samples again within this time of its best epoch, unless the time is zero.
    refinement_s = 0.0

    @property
    def is_return(self) -> bool:
        return self.time_sign > 0

    @property
    def window_node(self) -> int:
        """The index of the node on the orbit, whose epoch must lie in the search's window."""
        return 0 if self.is_return else -1

    @property
    def nodes(self) -> list[Node]:
        """The nodes in order of time."""
        inner = self._inner_nodes()
        if self.is_return:
            return [Node(burn=True, leaves=self.orbit, name="departure"), *inner, self.earth.node]
        return [self.earth.node, *inner[::-1], Node(burn=True, joins=self.orbit, name="insertion")]

    @property
    def problem(self) -> TargetingProblem:
        """The targeting problem. An orbit below the floor may be left by climbing, but not joined."""
        earth_floor_km = min(EARTH_FLOOR_KM, self.earth.altitude_km - _EARTH_FLOOR_MARGIN_KM)
        floors_km: dict[Body, float] = {"moon": self.floor_km, "earth": earth_floor_km}
        climbs = self.is_return and is_low_orbit(self.orbit, self.floor_km)
        return TargetingProblem(
            self.nodes, self.propagator.model, floors_km, low_start=["moon"] if climbs else []
        )

    def guesses(self, start: float, stop: float) -> Guesses:
        """Guesses whose burn on the orbit lies between these epochs, which bound a part of the window."""
        raise NotImplementedError

    def _inner_nodes(self) -> list[Node]:
        """The nodes between the two ends, in order from the orbit to the Earth."""
        return []

    @property
    def _ephemeris(self) -> Ephemeris:
        return self.propagator.model.ephemeris

    def _guesses_to_perigee(
        self, nodes: list[_NodeSamples], features: list[Floats], correction_weight: float
    ) -> Guesses:
        """Propagate the samples on from their last node, and make guesses of those with a low perigee."""
        first_times = nodes[0][0]
        times, _, states = nodes[-1]
        seconds = first_times + self.time_sign * longest_sample_s(self.flight_s[1]) - times
        events = [
            Periapsis(_MAX_PERIGEE_KM, body="earth", stop_at=1),
            SphereCrossing(_FLOOR_RADIUS_SHARE * (MOON_RADIUS_KM + self.floor_km), stop_at=1),
        ]
        coasts = self.propagator(times, states, seconds, events)
        rows = np.flatnonzero(coasts.stopped_by == 0)
        return self._guesses_with_earth_node(
            nodes=[(t[rows], before[rows], after[rows]) for t, before, after in nodes],
            perigees=(coasts.times[rows], coasts.states[rows]),
            features=[feature[rows] for feature in features],
            dv_per_momentum=correction_weight / LENGTH_UNIT_KM,
        )

    def _guesses_with_earth_node(
        self,
        nodes: list[_NodeSamples],
        perigees: tuple[Floats, Floats],
        features: list[Floats],
        dv_per_momentum: Floats | float,
    ) -> Guesses:
        """Complete the samples with a node at the Earth, once for each plane that it may have.

        perigees: the epochs and the states of the samples' own perigees.
        features: guesses are of one family if they agree in each of these arrays, and in whether they
            are northbound at the Earth.
        dv_per_momentum: the estimated Δv for a unit change of angular momentum, in 1/km.
        """
        parts = []
        time_order = 1 if self.is_return else -1
        for other_plane in [False] if self.earth.inclination_deg is None else [False, True]:
            end, momentum_change = self.earth.nearest_states(
                *perigees, self._ephemeris, other_plane
            )
            in_time = [*nodes, (perigees[0], end, end)][::time_order]
            times, before, after = (np.stack(part, axis=1) for part in zip(*in_time, strict=True))
            plans = Plans.of(times, *(before, after)[::time_order])
            score_m_s = plans.dv_m_s.sum(axis=1) + 1e3 * dv_per_momentum * momentum_change
            northbound = relative_to("earth", perigees[0], end, self._ephemeris)[:, 5] > 0.0
            family = group_numbers(*features, northbound) if len(end) else np.zeros(0, int)
            parts.append(Guesses(**vars(plans), score_m_s=score_m_s, family=family))
        return Guesses.join(parts)

    def _sample_burns(
        self, start: float, stop: float, count: int, range_km_s: tuple[float, float]
    ) -> _NodeSamples:
        """Burns on the orbit, uniform in direction and log-uniform in magnitude."""
        samples = quasi_random(count, 4)
        times = times_along(self.orbit, start, stop, samples[:, 0])
        states = self.orbit.states(times)
        smallest, largest = range_km_s
        magnitudes = smallest * (largest / smallest) ** samples[:, 1:2]
        return times, states, with_impulse(states, magnitudes * directions(samples[:, 2:]))


class DirectRoute(EarthRoute):
    """A transfer with a single burn, on the orbit."""

    def guesses(self, start: float, stop: float) -> Guesses:
        max_dv_km_s = max(_MAX_DIRECT_DV_KM_S, 2.0 * LENGTH_UNIT_KM / self.flight_s[1])
        # In a short window at a fast pass, the burn may have to reverse the whole velocity.
        min_speed = norm(self.orbit.states(np.linspace(start, stop, _SPEED_PROBES))[:, 3:]).min()
        reversal_km_s = 2.0 * min_speed * (min_speed > _FAST_PASS_KM_S)
        times, on_orbit, after = self._sample_burns(
            start, stop, _DIRECT_SAMPLES, (_MIN_DIRECT_DV_KM_S, max_dv_km_s + reversal_km_s)
        )
        bound = is_tightly_bound(on_orbit, np.full(len(on_orbit), GM_MOON_KM3_S2))
        after = np.where(bound[:, None], _sample_escapes(on_orbit, max_dv_km_s), after)
        radius_bin = np.log(norm(on_orbit[:, :3])) // 1.0
        return self._guesses_to_perigee(
            [(times, on_orbit, after)], [radius_bin], _DIRECT_CORRECTION_WEIGHT
        )


def _sample_escapes(states: Floats, max_excess_km_s: float) -> Floats:
    """States at the same positions, on hyperbolas that are fast enough to reach the Earth.

    The powers of the samples make most of them slow, and nearly along the present velocity.
    """
    samples = quasi_random(len(states), 7)[:, 4:]
    position, velocity = states[:, :3], states[:, 3:]
    excess = (
        _MIN_EXCESS_SPEED_KM_S + (max_excess_km_s - _MIN_EXCESS_SPEED_KM_S) * samples[:, 0] ** 2
    )
    speed = np.sqrt(excess**2 + 2.0 * GM_MOON_KM3_S2 / norm(position))
    yaw = np.pi / 2.0 * (2.0 * samples[:, 1:2] - 1.0) ** 3
    pitch = _MAX_ESCAPE_PITCH_RAD * (2.0 * samples[:, 2:] - 1.0) ** 3
    heading = np.cos(yaw) * unit(velocity) + np.sin(yaw) * unit(cross(position, velocity))
    return np.hstack([position, speed[:, None] * unit(heading + pitch * unit(position))])


class FlybyRoute(EarthRoute):
    """A transfer with one burn on the orbit, and one in a low flyby of the Moon."""

    def _inner_nodes(self) -> list[Node]:
        ceiling = Altitude((-np.inf, self.floor_km + _FLYBY_RANGE_KM))
        return [Node(burn=True, constraints=[ceiling], name="flyby")]

    def guesses(self, start: float, stop: float) -> Guesses:
        """Sample the burn on the orbit, and then the flyby burn at each low perilune that results."""
        times, on_orbit, after = self._sample_burns(
            start, stop, _ORBIT_BURN_SAMPLES, _ORBIT_BURN_RANGE_KM_S
        )
        floor_radius_km = MOON_RADIUS_KM + self.floor_km
        max_flight_s = self.flight_s[1]
        max_leg_s = max(max_flight_s - _MIN_EARTH_LEG_S, _MIN_LUNAR_LEG_SHARE * max_flight_s)
        low_perilune = Periapsis(floor_radius_km + _MAX_PERILUNE_ABOVE_FLOOR_KM, stop_at=1)
        legs = self.propagator(times, after, self.time_sign * max_leg_s, [low_perilune])
        high_enough = norm(legs.states[:, :3]) > _MIN_PERILUNE_SHARE * floor_radius_km
        rows = np.flatnonzero((legs.stopped_by == 0) & high_enough)
        rows = np.repeat(rows, _FLYBY_BURN_SAMPLES // max(len(rows), _MIN_PERILUNE_COUNT))
        flyby_times = legs.times[rows]
        perilunes = _raised(legs.states[rows], floor_radius_km)
        samples = quasi_random(len(rows), 3)
        along = directions(samples[:, 1:], perilunes[:, 3:], _FLYBY_CONE_RAD)
        dv = along * (_MIN_FLYBY_DV_KM_S + _FLYBY_DV_SPAN_KM_S * samples[:, :1] ** 2)
        nodes = [
            (times[rows], on_orbit[rows], after[rows]),
            (flyby_times, perilunes, with_impulse(perilunes, dv)),
        ]
        rotating = frames.from_j2000(perilunes, "earth-moon-rotating", flyby_times, self._ephemeris)
        hemisphere = np.sign(rotating[:, 2])
        leg_days = np.abs(legs.elapsed[rows]) / DAY_S
        leg_bin = np.log(leg_days + _FAMILY_OFFSET_DAYS) // _FAMILY_LOG_BIN
        return self._guesses_to_perigee(nodes, [hemisphere, leg_bin], _FLYBY_CORRECTION_WEIGHT)


def _raised(perilunes: Floats, radius_km: float) -> Floats:
    """The perilune states, moved out to at least this radius with their energy kept."""
    position, velocity = perilunes[:, :3], perilunes[:, 3:]
    radius = np.maximum(norm(position), radius_km)
    speed = np.sqrt(
        dot(velocity, velocity) + 2.0 * GM_MOON_KM3_S2 * (1.0 / radius - 1.0 / norm(position))
    )
    return np.hstack([unit(position) * radius[:, None], unit(velocity) * speed[:, None]])


class BallisticRoute(EarthRoute):
    """A ballistic lunar transfer: a small burn on the orbit, and a coast of months far from the Earth.

    The node at the apogee has a deep-space burn, which the optimiser removes unless it saves Δv.
    """

    refinement_s = 0.5 * DAY_S  # spans one pass of perilune, where the burn is cheapest

    def _inner_nodes(self) -> list[Node]:
        patch_points = [Node(name="a patch point")] * _BALLISTIC_PATCH_POINTS
        return [*patch_points, Node(burn=True, name="deep space"), *patch_points[1:]]

    def guesses(self, start: float, stop: float) -> Guesses:
        """Sample small burns along the velocity, and keep those with a high apogee and a low perigee."""
        times, on_orbit, after = self._sample_small_burns(start, stop)
        events = [
            Periapsis(_MAX_BALLISTIC_PERIGEE_KM, body="earth", stop_at=1),
            Apoapsis(body="earth"),
            SphereCrossing(_ESCAPE_RADIUS_KM, body="earth", stop_at=1),
        ]
        seconds = self.time_sign * _BALLISTIC_TIME_FACTOR * self.flight_s[1]
        coasts = self.propagator(
            times, after, seconds, events, impacts=True, max_steps=_BALLISTIC_MAX_STEPS
        )
        hits = coasts.hits
        radius_km = norm(relative_to("earth", hits.times, hits.states, self._ephemeris)[:, :3])
        apogees = best_of_each(hits.case, np.where(hits.event == 1, -radius_km, np.inf))
        reaches_earth = coasts.stopped_by[hits.case[apogees]] == 0
        apogees = apogees[(radius_km[apogees] > _MIN_APOGEE_KM) & reaches_earth]
        rows = hits.case[apogees]
        times, on_orbit, after = times[rows], on_orbit[rows], after[rows]
        apogee_times, perigee_times = hits.times[apogees], coasts.times[rows]
        # The slow drift away from the orbit is the sensitive leg, so it gets more patch points.
        orbit_leg = np.linspace(times, apogee_times, _BALLISTIC_PATCH_POINTS + 2, axis=1)
        earth_leg = np.linspace(apogee_times, perigee_times, _BALLISTIC_PATCH_POINTS + 1, axis=1)
        nodes = [(times, on_orbit, after)]
        for node_times in np.column_stack([orbit_leg[:, 1:], earth_leg[:, 1:-1]]).T:
            arcs = self.propagator(times, after, node_times - times, max_steps=_BALLISTIC_MAX_STEPS)
            nodes.append((node_times, arcs.states, arcs.states))
        return self._guesses_with_earth_node(
            nodes=nodes,
            perigees=(perigee_times, coasts.states[rows]),
            features=[perigee_times // _FAMILY_PERIGEE_BIN_S],
            dv_per_momentum=_BALLISTIC_CORRECTION_WEIGHT / radius_km[apogees],
        )

    def _sample_small_burns(self, start: float, stop: float) -> _NodeSamples:
        samples = quasi_random(_BALLISTIC_SAMPLES, 5)
        times = times_along(self.orbit, start, stop, samples[:, 0])
        states = self.orbit.states(times)
        energy_change = (
            _MIN_ENERGY_CHANGE_KM2_S2
            + _ENERGY_CHANGE_SPAN_KM2_S2 * samples[:, 1] ** _ENERGY_SAMPLING_POWER
        )
        magnitudes = np.minimum(energy_change / norm(states[:, 3:]), _MAX_BALLISTIC_DV_KM_S)
        along = directions(samples[:, 2:4], states[:, 3:], _BALLISTIC_CONE_RAD)
        return times, states, with_impulse(states, magnitudes[:, None] * along)


ROUTES = {"direct": DirectRoute, "flyby": FlybyRoute, "ballistic": BallisticRoute}
