"""Initial guesses for a rendezvous between any two trajectories.

Sampled departure burns are propagated forwards from the vehicle's trajectory, and sampled arrival burns
backwards from the target's. At each of several match epochs, every forward sample is paired with a
backward sample that is near it in position and velocity. The cheapest pairs become guesses.

The vehicle maneuvers, and the target is the spacecraft that it meets. A guess is a sequence of nodes for
multiple shooting, and a patch point is a node without a burn. States are Moon-centred J2000, in km and
km/s, and epochs are in TDB seconds.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.operations.burns import with_impulse
from perilune.propagation.events import Periapsis
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.transfer.search import Guesses
from perilune.targeting.coordinates import about_central_body, is_tightly_bound, time_scale_s
from perilune.targeting.problem import SHORTEST_COAST_S, Node, Plans
from perilune.targeting.sampling import (
    CoarsePropagator,
    directions,
    group_numbers,
    quasi_random,
    times_along,
)

# The size of the search, which trades the run time against the chance of missing a transfer.
_SAMPLES_PER_END = 10_000
_MATCH_EPOCHS = 10
_PAIRS_PER_EPOCH = 40
_MATCH_EPOCH_POWER = 1.5  # puts more of the match epochs early, for the short transfers
# The time span is cut into this many bins. Guesses whose match and arrival epochs fall in the same bins
# are one family, from which the search optimises only the best.
_FAMILY_BINS = 8.0

# The sampled burns.
_MAX_DV_KM_S = 1.5  # covers cislunar transfers; a long way in a short time raises it
_DV_DECADES = 3.5  # the magnitudes are log-uniform over this range, down to about 0.5 m/s
_ESCAPE_SHARE = 0.75  # of the samples on a tightly bound orbit, which are aimed to leave it
# After an escape burn, the velocity is within this angle of the old one, which gains the most energy.
_ESCAPE_CONE_RAD = 0.1
# The C3 after an escape burn at the Moon ranges from a high ellipse to a hyperbola that can reach the Earth.
_MIN_LUNAR_C3_KM2_S2 = -0.5
_LUNAR_C3_SPAN_KM2_S2 = 1.2
# The C3 after an escape burn at the Earth ranges from this to 0. A transfer to the Moon has about -2.
_MIN_EARTH_C3_KM2_S2 = -3.0

# The propagation of the samples.
# A sample is dropped if it passes below this share of the minimum altitude allowed above the Moon.
_FLOOR_SHARE = 0.8
_MAX_STEPS_BETWEEN_EPOCHS = 150  # of the integrator; drops a sample that stays in a low orbit
_MAX_STEPS_TO_PATCH_POINT = 2000  # more than a sample can have taken over all the match epochs
_PATCH_POINT_SPACING_DAYS = 7.0  # about one revolution of an NRHO

# The score of a pair.
_MAX_CORRECTION_S = 1.5 * DAY_S  # over a longer time, a miss is no longer linear in a burn
_TWO_BURN_VELOCITY_WEIGHT = 2.0  # without a midcourse burn, a velocity mismatch is harder to remove
# For speed, the k-d tree may return a neighbour up to twice as far as the nearest.
_NEIGHBOUR_SLACK = 1.0


@dataclass(frozen=True, eq=False)
class _BurnSamples:
    """Sampled burns at one end: their epochs, and the states on its trajectory and on the transfer."""

    times: Floats
    on_path: Floats
    on_transfer: Floats

    @property
    def dv_km_s(self) -> Floats:
        return norm((self.on_transfer - self.on_path)[:, 3:])


@dataclass(frozen=True, eq=False)
class RendezvousRoute:
    """A burn at each end, and optionally one between them. It implements `search.Route`."""

    origin: Trajectory
    destination: Trajectory
    span: tuple[float, float]  # the epochs, in TDB seconds, between which all burns lie
    midcourse: bool  # whether there is a third burn
    propagator: CoarsePropagator
    floor_km: float  # the minimum altitude above the Moon

    window_node = 0  # The search's window bounds the epoch of the departure.
    refinement_s = 0.0  # The search does not sample again around its best epoch.

    @property
    def flight_s(self) -> tuple[float, float]:
        return 0.0, self.span[1] - self.span[0]

    @property
    def _patch_points_per_leg(self) -> int:
        return math.ceil(self.flight_s[1] / DAY_S / _PATCH_POINT_SPACING_DAYS) - 1

    @property
    def nodes(self) -> list[Node]:
        patch_points = [Node(name="a patch point")] * self._patch_points_per_leg
        return [
            Node(burn=True, leaves=self.origin, name="departure"),
            *patch_points,
            Node(burn=self.midcourse, name="midcourse"),
            *patch_points,
            Node(burn=True, joins=self.destination, name="arrival"),
        ]

    def guesses(self, start: float, stop: float) -> Guesses:
        """Guesses that depart between these epochs, with their midcourse node at a match epoch."""
        first_arrival, last_arrival = max(start, self.destination.start.tdb_s), self.span[1]
        departures = self._sample_burns(self.origin, start, stop)
        arrivals = self._sample_burns(self.destination, first_arrival, last_arrival)
        fractions = np.linspace(0.0, 1.0, _MATCH_EPOCHS + 2)[1:-1] ** _MATCH_EPOCH_POWER
        match_times = start + (last_arrival - start) * fractions
        forwards = self._states_at(departures, match_times, time_sign=1)
        backwards = self._states_at(arrivals, match_times, time_sign=-1)
        parts = []
        for time, forward, backward in zip(match_times, forwards, backwards, strict=True):
            correction_s = min((time - start) / 2.0, (last_arrival - time) / 2.0, _MAX_CORRECTION_S)
            i, j, mismatch_km_s = self._pairs(time, forward, backward, correction_s)
            scores = 1e3 * (departures.dv_km_s[i] + arrivals.dv_km_s[j] + mismatch_km_s)
            best = np.argsort(scores, kind="stable")[:_PAIRS_PER_EPOCH]
            i, j = i[best], j[best]
            position = (forward[i, :3] + backward[j, :3]) / 2.0
            before = np.hstack([position, forward[i, 3:]])
            after = np.hstack([position, backward[j, 3:]])
            if not self.midcourse:
                before = after = (before + after) / 2.0
            nodes = [
                (departures.times[i], departures.on_path[i], departures.on_transfer[i]),
                *self._patch_points(departures, i, time),
                (np.full(len(i), time), before, after),
                *self._patch_points(arrivals, j, time)[::-1],
                (arrivals.times[j], arrivals.on_transfer[j], arrivals.on_path[j]),
            ]
            plans = Plans.of(*(np.stack(part, axis=1) for part in zip(*nodes, strict=True)))
            plans = plans.with_epoch_bounds(-1, first_arrival, last_arrival)
            parts.append(
                Guesses(**vars(plans), score_m_s=scores[best], family=np.zeros(len(i), int))
            )
        guesses = Guesses.join(parts)
        match_and_arrival = guesses.times[:, [self._patch_points_per_leg + 1, -1]]
        bins = (match_and_arrival - start) // ((last_arrival - start) / _FAMILY_BINS)
        return replace(guesses, family=group_numbers(*bins.T))

    def _sample_burns(self, path: Trajectory, start: float, stop: float) -> _BurnSamples:
        """Burns of every size and direction on one end's trajectory, between these epochs.

        Few such burns would leave a tightly bound orbit. There, most samples are instead along the
        velocity, and bring the energy near to that of escape.
        """
        samples = quasi_random(_SAMPLES_PER_END, 5)
        times = times_along(path, start, stop, samples[:, 0])
        states = path.states(times)
        separation_km = math.dist(
            *(end.states(end.start.tdb_s)[:3] for end in (self.origin, self.destination))
        )
        max_dv_km_s = max(_MAX_DV_KM_S, 2.0 * separation_km / self.flight_s[1])
        dv = (max_dv_km_s * 10.0 ** (-_DV_DECADES * samples[:, 1:2])) * directions(samples[:, 2:4])

        central, gm = about_central_body(times, states, path.ephemeris)
        escapes = is_tightly_bound(central, gm) & (samples[:, 4] < _ESCAPE_SHARE)
        other = self.destination if path is self.origin else self.origin
        other_times = np.array([other.start.tdb_s, other.stop.tdb_s])
        other_central, other_gm = about_central_body(
            other_times, other.states(other_times), other.ephemeris
        )
        if is_tightly_bound(other_central, other_gm).all():
            escapes &= gm != other_gm[0]  # No escape is needed if both orbit the same body closely.
        c3 = np.where(
            gm == GM_MOON_KM3_S2,
            _LUNAR_C3_SPAN_KM2_S2 * samples[:, 1] + _MIN_LUNAR_C3_KM2_S2,
            _MIN_EARTH_C3_KM2_S2 * samples[:, 1],
        )
        speed = np.sqrt(np.maximum(2.0 * gm / norm(central[:, :3]) + c3, 0.0))[:, None]
        along = directions(samples[:, 2:4], central[:, 3:], _ESCAPE_CONE_RAD * samples[:, 4])
        dv = np.where(escapes[:, None], speed * along - central[:, 3:], dv)
        return _BurnSamples(times, states, with_impulse(states, dv))

    def _states_at(self, burns: _BurnSamples, match_times: Floats, time_sign: int) -> Floats:
        """The samples' states at the match epochs, (epochs, samples, 6), forwards or backwards in time.

        A state is NaN if the propagation has not begun by then, has failed, or has passed too low.
        """
        at_match = np.full((len(match_times), len(burns.times), 6), np.nan)
        times, states = burns.times.copy(), burns.on_transfer.copy()
        min_radius_km = MOON_RADIUS_KM + _FLOOR_SHARE * self.floor_km
        for number in range(len(match_times))[::time_sign]:
            time = match_times[number]
            begun = time_sign * (time - times) > SHORTEST_COAST_S
            rows = np.flatnonzero(begun & np.isfinite(states[:, 0]))
            arcs = self.propagator(
                times[rows],
                states[rows],
                time - times[rows],
                events=[Periapsis(min_radius_km, stop_at=1)],
                impacts=True,
                max_steps=_MAX_STEPS_BETWEEN_EPOCHS,
            )
            states[rows] = np.where(arcs.status[:, None] == Status.COMPLETED, arcs.states, np.nan)
            times[rows] = time
            at_match[number, rows] = states[rows]
        return np.where(norm(at_match[..., :3])[..., None] > min_radius_km, at_match, np.nan)

    def _pairs(
        self, time: float, forward: Floats, backward: Floats, correction_s: float
    ) -> tuple[Ints, Ints, Floats]:
        """Pair each valid forward state with a near backward one, at one match epoch.

        Returns the indices of both, and their mismatch in km/s. A difference in position counts as the
        velocity that removes it within `correction_s`, or within the local time scale if that is less.
        """
        from scipy.spatial import KDTree

        i, j = (np.flatnonzero(np.isfinite(states[:, 0])) for states in (forward, backward))
        if not (i.size and j.size):
            return i[:0], j[:0], np.zeros(0)
        weights = np.repeat([1.0 / correction_s, 1.0], 3)
        j = j[KDTree(backward[j] * weights).query(forward[i] * weights, eps=_NEIGHBOUR_SLACK)[1]]
        central, gm = about_central_body(np.full(len(i), time), forward[i], self.origin.ephemeris)
        km, km_s = norm((forward[i] - backward[j]).reshape(-1, 2, 3)).T
        velocity_weight = 1.0 if self.midcourse else _TWO_BURN_VELOCITY_WEIGHT
        return (
            i,
            j,
            km / np.minimum(time_scale_s(central, gm), correction_s) + km_s * velocity_weight,
        )

    def _patch_points(
        self, burns: _BurnSamples, rows: Ints, match_time: float
    ) -> list[tuple[Floats, ...]]:
        """Evenly spaced nodes from these burns to the match epoch: epochs, states before and after."""
        starts = burns.times[rows]
        nodes: list[tuple[Floats, ...]] = []
        for fraction in np.linspace(0.0, 1.0, self._patch_points_per_leg + 2)[1:-1]:
            seconds = fraction * (match_time - starts)
            arcs = self.propagator(
                starts, burns.on_transfer[rows], seconds, max_steps=_MAX_STEPS_TO_PATCH_POINT
            )
            nodes.append((arcs.times, arcs.states, arcs.states))
        return nodes
