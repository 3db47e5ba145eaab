"""The probability of a collision during one approach, from samples flown in the full model.

A collision begins at a time and a point on the hard body's sphere. Draw those, and all but three
combinations of the errors; solve for the three that make the flight pass through that point. The
sample then weighs their density, times the speed at which it enters. Every sample is a collision,
so a small probability costs no more than a large one. Where collisions are common, or this does not
settle, plain samples are flown and counted.
"""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, transpose
from perilune.runs.statistics import share_interval
from perilune.studies.debris.approaches import range_minima
from perilune.studies.debris.pair import REACH_SIGMAS, Pair
from perilune.studies.debris.proposal import Entries, Proposal

BEYOND_REACH = 1e-20  # errors of over REACH_SIGMAS in three dimensions are less likely than this
RESOLVED = 0.2  # of the probability: the half width of an interval that needs no warning

_AIM, _AGREEMENT = 0.04, 0.03
_BATCH, _CANDIDATES, _MOST_WEIGHTED, _MOST_PLAIN = 400, 30, 12_000, 20_000
_COMMON = 0.05
_ITERATIONS, _SETTLED = 8, 0.03


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float  # and high: a 95% interval
    high: float
    unsolved: float = 0.0  # the share of the samples that could not be flown or solved

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2.0

    def within(self, share: float) -> bool:
        return self.half_width <= share * self.value and self.unsolved <= 0.02

    @property
    def resolved(self) -> bool:
        return self.within(RESOLVED) or (self.high < 1e-15 and self.unsolved <= 0.02)

    def confirms(self, other: float) -> bool:
        if self.high < 1e-15:
            return other < 1e-15
        return self.resolved and self.low * (1 - _AGREEMENT) <= other <= self.high * (
            1 + _AGREEMENT
        )


NEGLIGIBLE = Estimate(0.0, 0.0, BEYOND_REACH)


@dataclass(frozen=True, eq=False)
class Sampler:
    """`grid` holds the times in `span` at which a collision is possible, and those before it.

    Only a sample's first collision on the grid counts. `from_inside` also counts one that is under
    way at the span's start.
    """

    pair: Pair
    radius_km: float
    span: tuple[float, float]
    grid: Floats
    from_inside: bool
    generator: np.random.Generator
    floor: float  # a probability under this matters too little to be pinned down

    def estimate(self, seeds: Floats, steps_s: Floats, most_samples: int) -> Estimate:
        proposal = Proposal.search(self.pair, self.radius_km, seeds, steps_s, self.span)
        if proposal.least_sigmas > REACH_SIGMAS:
            return NEGLIGIBLE
        weighted = self._weighted(proposal, min(most_samples, _MOST_WEIGHTED))
        if (weighted.resolved and weighted.value < _COMMON) or weighted.high < self.floor:
            return weighted
        plain = self._plain(min(most_samples, _MOST_PLAIN), weighted)
        agree = weighted.low <= plain.high and plain.low <= weighted.high
        return weighted if agree and weighted.half_width < plain.half_width else plain

    def _weighted(self, proposal: Proposal, most: int) -> Estimate:
        """Many entries are guessed at, and a few flown in proportion, to correct the guesses."""
        guesses, ratios, unsolved = np.empty(0), np.empty(0), 0
        while True:
            count = min(_BATCH, most - len(ratios))
            entries, guess = proposal.draw(_CANDIDATES * _BATCH, self.from_inside, self.generator)
            guesses = np.append(guesses, guess)
            if not guess.sum() > 0.0:
                return NEGLIGIBLE
            chosen = self.generator.choice(len(guess), count, p=guess / guess.sum())
            weights, failed = self._fly_entries(proposal, entries, chosen)
            ratios = np.append(ratios, weights / guess[chosen] * guess.mean())
            unsolved += int(failed.sum())
            value = float(ratios.mean())
            doubt = ratios.var() / len(ratios) + value**2 * _relative_variance(guesses)
            # Skewed weights make the interval lopsided, as a logarithm's is.
            width = 2.0 * math.sqrt(doubt) / value if value and len(ratios) > 1 else math.inf
            high = value * math.exp(width) if width < 50.0 else max(guesses.mean(), BEYOND_REACH)
            ends = min(value * math.exp(-width), 1.0), min(high, 1.0)
            found = Estimate(min(value, 1.0), *ends, unsolved / len(ratios))
            aim = _AIM if len(ratios) < 2000 else RESOLVED / 2.0
            if found.within(aim) or found.high < self.floor or len(ratios) >= most:
                return found
            if found.unsolved > 0.1 or found.low > 10.0 * _COMMON:
                return found

    def _fly_entries(
        self, proposal: Proposal, entries: Entries, rows: Ints
    ) -> tuple[Floats, Bools]:
        """Each one's probability, and which could not be solved."""
        times, point, owner = entries.tdb_s[rows], entries.point_km[rows], entries.meeting[rows]
        near, bases = proposal.meetings.take(owner), proposal.bases[owner]
        others = self.generator.standard_normal((len(rows), self.pair.size, 1))
        others -= bases @ (transpose(bases) @ others)
        mean = near.mean_km + near.relative[:, 3:] * (times - near.tdb_s)[:, None]
        three = np.linalg.pinv(near.slopes[:, :3] @ bases) @ (point - mean)[..., None]
        volume, pace = np.full(len(rows), np.inf), np.zeros((len(rows), 3))
        failed, going = np.zeros(len(rows), dtype=bool), np.arange(len(rows))
        for _ in range(_ITERATIONS):
            draws = (others[going] + bases[going] @ three[going])[..., 0]
            relative, slopes = self.pair.fly(draws, times[going])
            flown = np.isfinite(relative).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
            failed[going[~flown]], going, relative = True, going[flown], relative[flown]
            slopes = slopes[flown] @ bases[going]
            step = np.linalg.pinv(slopes[:, :3]) @ (point[going] - relative[:, :3])[..., None]
            size = norm(step[..., 0])
            three[going] += step / np.maximum(size / 30.0, 1.0)[:, None, None]
            done = size < _SETTLED
            volume[going[done]] = np.abs(np.linalg.det(slopes[done, :3]))
            pace[going] = relative[:, 3:] + (slopes[:, 3:] @ step)[..., 0]
            if not (going := going[~done]).size:
                break
        failed[going] = True
        inwards = np.maximum(-dot(pace, point) / self.radius_km, 0.0)
        density = np.exp(-0.5 * dot(three[..., 0], three[..., 0])) / math.tau**1.5
        weights = entries.measure[rows] * density / np.maximum(volume, 1e-300)
        weights *= np.where(entries.inside[rows], 1.0, inwards)
        if (entering := np.flatnonzero((weights > 0.0) & ~entries.inside[rows])).size:
            draws = (others + bases @ three)[entering, :, 0]
            weights[entering] *= self._first_hits(draws) >= times[entering]
        return weights, failed

    def _first_hits(self, draws: Floats) -> Floats:
        """The time of each sample's first minimum of range inside the sphere; infinite for none.

        Minus infinity if it comes into the span already inside: the approach before has counted it.
        """
        count, paths = len(draws), self.pair.paths(draws, self.grid[0], self.grid[-1])
        found = range_minima(paths, count, self.grid)
        first = found.least(count, np.where(found.miss_km < self.radius_km, found.tdb_s, np.inf))
        if not self.from_inside and self.grid[0] <= self.span[0]:
            apart = paths(np.arange(count), np.full(count, self.span[0]))
            first[norm(apart[:, :3]) < self.radius_km] = -np.inf
        return first

    def _plain(self, most: int, weighted: Estimate) -> Estimate:
        hits = flown = 0
        while flown < most:
            count = min(5 * _BATCH, most - flown)
            first = self._first_hits(self.generator.standard_normal((count, self.pair.size)))
            hits, flown = (
                hits + int(np.sum(np.isfinite(first) & (first >= self.span[0]))),
                flown + count,
            )
            low, high = share_interval(hits, flown)
            found = Estimate(hits / flown, low, high)
            if found.within(_AIM) or (not hits and weighted.high < 1.0 / most):
                break
        return found


def _relative_variance(values: Floats) -> float:
    """Of their mean."""
    return float((values / values.mean()).var() / len(values))
