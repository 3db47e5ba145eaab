"""Close approaches between two trajectories."""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.propagation.roots import rising_zeros
from perilune.propagation.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Approaches:
    """Local minima of the distance, in order of time."""

    tdb_s: Floats
    relative: Floats  # (n, 6): the second object's state less the first's

    @property
    def miss_km(self) -> Floats:
        return norm(self.relative[:, :3])

    @property
    def speed_m_s(self) -> Floats:
        return norm(self.relative[:, 3:]) * 1e3

    def within(self, distance_km: float) -> "Approaches":
        near = self.miss_km < distance_km
        return Approaches(self.tdb_s[near], self.relative[near])


def shared_times(first: Trajectory, second: Trajectory) -> Floats:
    """Times that resolve both motions over the span that they share; empty if they share none."""
    start, stop = max(first.start, second.start).tdb_s, min(first.stop, second.stop).tdb_s
    if start >= stop:
        return np.empty(0)
    times = np.union1d(first.times(), second.times())
    return np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])


def close_approaches(first: Trajectory, second: Trajectory) -> Approaches:
    """Every one, located as a zero of the range rate, so that no speed is too high."""

    def relative(times: Floats) -> Floats:
        return second.states(times) - first.states(times)

    def opening(times: Floats) -> Floats:
        apart = relative(times)
        return dot(apart[..., :3], apart[..., 3:])

    grid = shared_times(first, second)
    times = rising_zeros(opening, grid)
    # Two objects that start together are parting, not meeting.
    times = times[times > grid[:1].sum() + 1.0]
    return Approaches(times, relative(times))


def closing_at_end_km(first: Trajectory, second: Trajectory) -> float:
    """The distance where the shared span ends, if it is still falling there; otherwise infinity."""
    end = min(first.stop, second.stop).tdb_s
    apart = second.states(end) - first.states(end)
    return float(norm(apart[:3])) if dot(apart[:3], apart[3:]) < 0.0 else np.inf
