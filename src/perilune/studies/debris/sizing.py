"""The smallest burn, at one time and in each of many directions, that keeps an object clear."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm
from perilune.operations.dispersion import Dispersion, at_repeated
from perilune.operations.prediction import Prediction
from perilune.studies.debris.approaches import range_minima
from perilune.studies.debris.pair import Pair, solved

LARGEST_M_S = 20.0
_SMALLEST_M_S, _RUNG = 2e-3, 1.6
_COSTLIEST = 4.0  # times the cheapest direction; no recovery makes up for more


@dataclass(frozen=True)
class Clearance:
    """What a burn must open: a range, and a Mahalanobis distance that stands for a probability."""

    km: float
    sigmas: float = 0.0

    def for_probability(self, found: float, wanted: float, at_sigmas: float) -> "Clearance":
        """As a Gaussian falls off, given the probability that was found at some distance."""
        square = at_sigmas**2 + 2.0 * math.log(max(found, 1e-30) / wanted)
        return Clearance(self.km, math.sqrt(max(square, 0.0)))


@dataclass(frozen=True, eq=False)
class Sizer:
    """Burns at the grid's first time, judged until its last. Every candidate is flown."""

    ours: Prediction
    theirs: Prediction
    grid: Floats
    radius_km: float

    def sizes(
        self, directions: Floats, wanted: Clearance, halvings: int = 6, first_m_s: float = 0.0
    ) -> Floats:
        """In m/s; infinite where no burn worth making will do. The trials start at `first_m_s`."""
        low, high = np.zeros(len(directions)), np.full(len(directions), np.inf)
        size = max(_SMALLEST_M_S, 0.1 * self._least_m_s(wanted), first_m_s)
        rows = np.arange(len(directions))
        while rows.size and size < _RUNG * min(LARGEST_M_S, _COSTLIEST * high.min()):
            tried = min(size, LARGEST_M_S)
            clear = self._clear(tried * directions[rows], wanted)
            high[rows[clear]], low[rows[~clear]] = tried, tried
            size, rows = size * _RUNG, rows[~clear]
        if (rows := np.flatnonzero(np.isfinite(high))).size:
            for _ in range(halvings):
                middle = (low[rows] + high[rows]) / 2.0
                clear = self._clear(middle[:, None] * directions[rows], wanted)
                high[rows[clear]], low[rows[~clear]] = middle[clear], middle[~clear]
        return high

    def clearances(self, dv_m_s: Floats, with_sigmas: bool) -> tuple[Floats, Floats]:
        """The least range and Mahalanobis distance after each burn, which cannot change its start."""
        draws = np.pad(dv_m_s, ((0, 0), (self._burns.size - 3, 0)))
        paths = self._burns.paths(draws, self.grid[0], self.grid[-1])

        def relative(cases: Ints, times: Floats) -> Floats:
            return at_repeated(self.theirs.trajectory.states, times) - paths(cases, times)

        found = range_minima(relative, len(draws), self.grid)
        later = np.where(found.tdb_s > self.grid[0], 0.0, np.inf)
        ranges = found.least(len(draws), found.miss_km + later)
        if not with_sigmas:
            return ranges, np.full(len(draws), np.inf)
        spread = self._covariances[
            np.searchsorted(self.grid, found.tdb_s).clip(max=len(self.grid) - 1)
        ]
        place, pace = np.split(np.nan_to_num(found.relative), 2, axis=1)
        along = solved(spread, pace)
        abeam = place - pace * (dot(place, along) / np.maximum(dot(pace, along), 1e-300))[:, None]
        return ranges, found.least(len(draws), np.sqrt(dot(abeam, solved(spread, abeam))) + later)

    def _clear(self, dv_m_s: Floats, wanted: Clearance) -> Bools:
        ranges, sigmas = self.clearances(dv_m_s, wanted.sigmas > 0.0)
        return (ranges >= wanted.km) & (sigmas >= wanted.sigmas)

    def _least_m_s(self, wanted: Clearance) -> float:
        """What is missing of the range, over the time that there is to open it."""
        apart = self.theirs.trajectory.states(self.grid) - self.ours.trajectory.states(self.grid)
        nearest = int(np.argmin(norm(apart[1:, :3]))) + 1
        return 1e3 * (wanted.km - norm(apart[nearest, :3])) / (self.grid[nearest] - self.grid[0])

    @cached_property
    def _burns(self) -> Dispersion:
        """Its last three draws are the burn, in m/s."""
        start, span = self.grid[0], (self.grid[0], self.grid[-1])
        impulse = [(start, np.eye(3) / 1e3)]
        return Dispersion(
            self.ours.trajectory,
            self.ours.model,
            start,
            np.zeros((6, 6)),
            span,
            impulse,
            curved=False,
        )

    @cached_property
    def _covariances(self) -> Floats:
        start, stop = self.grid[0], self.grid[-1]
        apart = self.theirs.trajectory.states(self.grid) - self.ours.trajectory.states(self.grid)
        nearest = self.grid[np.argmin(norm(apart[:, :3]))]
        ours = self.ours.flown_again(start, stop)
        pair = Pair(
            *(p.dispersion(p.covariance_for(nearest), start, stop) for p in (ours, self.theirs))
        )
        inside = np.minimum(self.grid, ours.trajectory.stop.tdb_s)
        return pair.linear(inside)[1][:, :3, :3] + np.eye(3) * (self.radius_km / 2.0) ** 2
