"""When and where on the hard body's sphere a collision is likely to begin.

It is only a guide, from flights linearised about the likeliest meetings. The samples that it
suggests are flown and weighed exactly, so its errors cost efficiency, not accuracy.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, rotate, transpose, unit
from perilune.studies.debris.pair import Meetings, Pair, likeliest_meetings, principal, solved

_BINS = 24  # of time, for each meeting
_ROUNDS, _ADDED = 3, 24  # of meetings added where the collisions are
_WIDER = 2.0  # times the standard deviations, so that the tails are drawn often enough
_INSIDE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Entries:
    """Times and points at which to collide. `measure` is the area and time that each stands for."""

    meeting: Ints
    tdb_s: Floats
    point_km: Floats
    inside: Bools  # already in the sphere at the start, with a volume as its measure
    measure: Floats


@dataclass(frozen=True, eq=False)
class Proposal:
    meetings: Meetings  # in order of time; each serves the times nearest to it
    radius_km: float
    span: tuple[float, float]

    @classmethod
    def search(
        cls, pair: Pair, radius_km: float, seeds: Floats, steps_s: Floats, span: tuple[float, float]
    ) -> "Proposal":
        """From the times `seeds`, both held and left free to slide by `steps_s`."""
        times, freedom = np.tile(seeds, 2), np.append(np.zeros(len(seeds)), steps_s)
        draws, found = np.zeros((len(times), pair.size)), list[Meetings]()
        for _ in range(1 + _ROUNDS):
            found.append(likeliest_meetings(pair, radius_km, times, draws, freedom, span))
            every = Meetings.join(found)
            order = np.unique(every.tdb_s.round(5), return_index=True)[1]
            proposal = cls(every.take(order), radius_km, span)
            if not order.size or proposal.least_sigmas > 12.0:
                break
            owners, times, _ = proposal._times((np.arange(_ADDED) + 0.5) / _ADDED)
            draws, freedom = proposal.meetings.draws[owners], np.zeros(_ADDED)
        return proposal

    @property
    def least_sigmas(self) -> float:
        """The size of the smallest errors that lead to a collision."""
        return math.sqrt(self._bins[3].min()) if len(self.meetings.tdb_s) else math.inf

    def draw(
        self, count: int, from_inside: bool, generator: np.random.Generator
    ) -> tuple[Entries, Floats]:
        """Entries, and the probability that the linear model gives to each."""
        radius, share = self.radius_km, _INSIDE_SHARE * from_inside
        owner, times, density = self._times(generator.random(count))
        inside = generator.random(count) < share
        owner[inside], times[inside] = 0, self.span[0]
        values, axes = (part[owner] for part in principal(self.meetings.covariance))
        pace = self.meetings.relative[owner, 3:]
        mean = self.meetings.mean_km[owner] + pace * (times - self.meetings.tdb_s[owner])[:, None]
        # Half the points are spread evenly; half follow the errors, in case those are the smaller.
        wide, middle = _WIDER**2 * values, rotate(transpose(axes), mean)
        even = unit(generator.standard_normal((count, 3))) * radius
        even *= np.cbrt(generator.random((count, 1)))
        gaussian = middle + np.sqrt(wide) * generator.standard_normal((count, 3))
        point = np.where(generator.random((count, 1)) < 0.5, even, gaussian)
        point[~inside] = unit(point[~inside]) * radius
        on_sphere = 0.5 * (1.0 / (4.0 * math.pi) + _direction_density(unit(point), middle, wide))
        in_ball = 0.5 * (0.75 / (math.pi * radius**3) + _density(point - middle, wide))
        measure = np.where(
            inside,
            (norm(point) < radius) / (in_ball * max(share, 1e-9)),
            radius**2 / (on_sphere * density * (1.0 - share)),
        )
        likelihood, point = _density(point - middle, 1.25 * values), rotate(axes, point)
        inwards = np.maximum(-dot(pace, point) / radius, 0.0) + 0.4 * self._speed_doubt[owner]
        guess = measure * likelihood * np.where(inside, 1.0, inwards)
        return Entries(owner, times, point, inside, measure), guess

    @cached_property
    def bases(self) -> Floats:
        """For each meeting, orthonormal draws (size, 3) that alone move the relative position."""
        return np.linalg.qr(transpose(self.meetings.slopes[:, :3]))[0]

    @cached_property
    def _speed_doubt(self) -> Floats:
        """How far the relative velocity of a collision may be from its meeting's."""
        place, pace, bases = self.meetings.slopes[:, :3], self.meetings.slopes[:, 3:], self.bases
        free = np.linalg.norm(pace - pace @ bases @ transpose(bases), axis=(1, 2))
        tied = np.linalg.norm(pace @ np.linalg.pinv(place), axis=(1, 2)) * self.radius_km
        tied = np.minimum(tied, 3.0 * np.linalg.norm(pace, axis=(1, 2)))
        return free + tied + 0.02 * norm(self.meetings.relative[:, 3:]) + 1e-15

    @cached_property
    def _bins(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Starts, widths, shares and squared Mahalanobis distances, each (meetings, bins)."""
        found, radius = self.meetings, self.radius_km
        times, mean, pace = found.tdb_s, found.mean_km, found.relative[:, 3:]
        spread = found.covariance + np.eye(3) * (radius / 2.0) ** 2
        rate = np.maximum(dot(pace, solved(spread, pace)), 1e-30)
        nearest = -dot(pace, solved(spread, mean)) / rate
        abeam = mean + pace * nearest[:, None]
        edges = np.concatenate([self.span[:1], (times[1:] + times[:-1]) / 2.0, self.span[1:]])
        cell = edges[:-1] - times, edges[1:] - times
        middle, reach = np.clip(nearest, *cell), 8.0 / np.sqrt(rate)
        low, high = np.maximum(cell[0], middle - reach), np.minimum(cell[1], middle + reach)
        widths = np.repeat((high - low)[:, None] / _BINS, _BINS, axis=1)
        starts = low[:, None] + widths * np.arange(_BINS)
        off = np.maximum(np.abs(starts + widths / 2.0 - nearest[:, None]) - widths / 2.0, 0.0)
        squares = dot(abeam, solved(spread, abeam))[:, None] + rate[:, None] * off**2
        height = (norm(pace) + self._speed_doubt) / np.sqrt(principal(spread)[0].prod(axis=1))
        mass = widths * height[:, None] * np.exp((squares.min() - squares) / 4.0)
        return times[:, None] + starts, widths, mass / mass.sum(), squares

    def _times(self, quantiles: Floats) -> tuple[Ints, Floats, Floats]:
        """The meeting, the time and its density, at each quantile."""
        starts, widths, shares, _ = (part.ravel() for part in self._bins)
        ends = np.cumsum(shares)
        chosen = np.searchsorted(ends, quantiles * ends[-1], "right")
        within = 1.0 - (ends[chosen] - quantiles * ends[-1]) / shares[chosen]
        times = np.clip(starts[chosen] + widths[chosen] * within, *self.span)
        return chosen // _BINS, times, shares[chosen] / widths[chosen]


def _density(offsets: Floats, variances: Floats) -> Floats:
    scale = np.sqrt(math.tau**3 * variances.prod(axis=1))
    return np.exp(-0.5 * dot(offsets, offsets / variances)) / scale


def _direction_density(directions: Floats, mean: Floats, variances: Floats) -> Floats:
    """Of the direction of a Gaussian vector, per steradian: its density summed along each ray."""
    from scipy.special import ndtr

    curvature = dot(directions, directions / variances)
    peak = dot(directions, mean / variances) / np.sqrt(curvature)
    along = (1.0 + peak**2) * ndtr(peak) * math.sqrt(math.tau) + peak * np.exp(-0.5 * peak**2)
    abeam = mean - directions * (peak / np.sqrt(curvature))[:, None]
    return _density(abeam, variances) * np.maximum(along, 0.0) / curvature**1.5
