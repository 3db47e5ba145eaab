"""Close approaches: the minima of the range, of two trajectories or of many samples."""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, dot, norm
from perilune.operations.dispersion import Paths
from perilune.propagation.roots import refine_zeros
from perilune.propagation.trajectory import Trajectory

_MOST_POINTS = 200_000  # evaluated at once


@dataclass(frozen=True, eq=False)
class Approaches:
    """Local minima of the range, by case and then in order of time.

    An end of the span is one if the range rises from it, so every case has its least range here.
    """

    case: Ints
    tdb_s: Floats
    relative: Floats  # (n, 6): the second object's state less the first's

    @property
    def miss_km(self) -> Floats:
        return norm(self.relative[:, :3])

    @property
    def speed_m_s(self) -> Floats:
        return norm(self.relative[:, 3:]) * 1e3

    def least(self, count: int, values: Floats | None = None) -> Floats:
        """Of each case's ranges, or of other values at its approaches. NaN if its flight failed."""
        least = np.full(count, np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, self.case, self.miss_km if values is None else values)
        return least


def shared_times(first: Trajectory, second: Trajectory) -> Floats:
    """Times that resolve both motions over the span that they share; empty if they share none."""
    start, stop = max(first.start, second.start).tdb_s, min(first.stop, second.stop).tdb_s
    return between(np.union1d(first.times(), second.times()), start, stop)


def between(times: Floats, start: float, stop: float) -> Floats:
    """The times inside a span, with its two ends."""
    if start >= stop:
        return np.empty(0)
    return np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])


def close_approaches(
    first: Trajectory, second: Trajectory, grid: Floats | None = None
) -> Approaches:
    """Over the span that the two share, or that of the grid."""
    grid = shared_times(first, second) if grid is None else grid
    return range_minima(lambda _, times: second.states(times) - first.states(times), 1, grid)


def range_minima(relative: Paths, count: int, grid: Floats) -> Approaches:
    """Each is located as a zero of the range rate, so that no speed is too high."""

    def opening(times: Floats, cases: Ints) -> Floats:
        apart = relative(cases, times)
        return dot(apart[:, :3], apart[:, 3:])

    blocks = np.array_split(np.arange(count), min(count * len(grid) // _MOST_POINTS + 1, count))
    rates = np.concatenate(
        [opening(np.tile(grid, len(rows)), np.repeat(rows, len(grid))) for rows in blocks]
    ).reshape(count, -1)
    case, step = np.nonzero((rates[:, :-1] < 0.0) & (rates[:, 1:] >= 0.0))
    times = refine_zeros(opening, grid[step], grid[step + 1], case)
    times = np.where(np.isfinite(times), times, grid[step])
    first, last = np.flatnonzero(~(rates[:, 0] < 0.0)), np.flatnonzero(~(rates[:, -1] >= 0.0))
    case = np.concatenate([first, case, last])
    times = np.concatenate([np.full(len(first), grid[0]), times, np.full(len(last), grid[-1])])
    order = np.lexsort((times, case))
    return Approaches(case[order], times[order], relative(case[order], times[order]))
