"""Finds close approaches: the local minima of the range between one or many pairs of trajectories.

The primary is the user's spacecraft, and the secondary is the other object. Times are TDB seconds past
J2000, and states are Moon-centred J2000 in km and km/s.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints, dot, norm
from perilune.operations.dispersion import Paths
from perilune.propagation.roots import refine_zeros
from perilune.propagation.trajectory import Trajectory

_MAX_STATES_PER_BLOCK = 200_000  # Evaluating relative states in blocks bounds the memory used.


@dataclass(frozen=True, eq=False)
class Approaches:
    """Local minima of the range, ordered by case and then by time. A case is a pair of trajectories.

    An end of the time span counts as an approach if the range grows from that end inwards, so the
    smallest range of every case is among its approaches.
    """

    case: Ints  # (n,): the index of the pair to which each approach belongs
    tdb_s: Floats  # the time of closest approach (TCA)
    relative: Floats  # (n, 6): the secondary's state minus the primary's, in km and km/s

    @property
    def miss_km(self) -> Floats:
        return norm(self.relative[:, :3])

    @property
    def speed_m_s(self) -> Floats:
        return norm(self.relative[:, 3:]) * 1e3

    def minimum_by_case(self, count: int, values: Floats) -> Floats:
        """For each of `count` cases, the smallest of `values`, which has one entry per approach.

        The result is NaN for a case that has a NaN value, as when its propagation failed.
        """
        minimum = np.full(count, np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(minimum, self.case, values)
        return minimum


def shared_times(first: Trajectory, second: Trajectory) -> Floats:
    """Times that resolve both trajectories over their common span; empty if they do not overlap."""
    start = max(first.start, second.start).tdb_s
    stop = min(first.stop, second.stop).tdb_s
    return between(np.union1d(first.times(), second.times()), start, stop)


def between(times: Floats, start: float, stop: float) -> Floats:
    """`start`, the times strictly between `start` and `stop`, and `stop`; empty if start >= stop."""
    if start >= stop:
        return np.empty(0)
    return np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])


def relative_states(primary: Trajectory, secondary: Trajectory, times: Floats | float) -> Floats:
    """The secondary's states minus the primary's, (..., 6)."""
    return secondary.states(times) - primary.states(times)


def close_approaches(
    primary: Trajectory, secondary: Trajectory, grid: Floats | None = None
) -> Approaches:
    """The approaches of two trajectories over the times `grid`, or else over their common span."""
    grid = shared_times(primary, secondary) if grid is None else grid
    return range_minima(lambda _, times: relative_states(primary, secondary, times), 1, grid)


def range_minima(relative: Paths, count: int, grid: Floats) -> Approaches:
    """The local minima of the range in each of `count` cases, over the span of the times `grid`.

    A minimum is a rising zero of ρ · ρ̇, where ρ is the relative position that `relative(cases, times)`
    gives. Each zero is bracketed on the grid and then refined, so a fast encounter between two grid
    times is not missed.
    """

    def range_times_range_rate(times: Floats, cases: Ints) -> Floats:
        states = relative(cases, times)
        return dot(states[:, :3], states[:, 3:])

    block_count = min(count * len(grid) // _MAX_STATES_PER_BLOCK + 1, count)
    rates = np.concatenate(
        [
            range_times_range_rate(np.tile(grid, len(cases)), np.repeat(cases, len(grid)))
            for cases in np.array_split(np.arange(count), block_count)
        ]
    ).reshape(count, -1)
    case, step = np.nonzero((rates[:, :-1] < 0.0) & (rates[:, 1:] >= 0.0))
    times = refine_zeros(range_times_range_rate, grid[step], grid[step + 1], case)
    times = np.where(np.isfinite(times), times, grid[step])

    # The negated comparisons are true for NaN, so a failed case still gets an approach.
    at_start = np.flatnonzero(~(rates[:, 0] < 0.0))
    at_end = np.flatnonzero(~(rates[:, -1] >= 0.0))
    case = np.concatenate([at_start, case, at_end])
    times = np.concatenate([np.full(len(at_start), grid[0]), times, np.full(len(at_end), grid[-1])])
    order = np.lexsort((times, case))
    return Approaches(case[order], times[order], relative(case[order], times[order]))
