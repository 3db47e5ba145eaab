"""The times at which an avoidance maneuver is tried, and a lower bound on its Δv at each.

A lead time is the time from the burn to the time of closest approach (TCA). The lead times lie on a fixed
grid that does not depend on the window in which a burn is allowed. Runs with different windows therefore
compare the same candidates where they overlap. All times named `tdb_s` are TDB seconds past J2000.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, norm
from perilune.environment.constants import HOUR_S
from perilune.propagation.batch import propagate_batch
from perilune.studies.debris.approaches import relative_states
from perilune.studies.debris.avoidance_problem import AvoidanceProblem

# Δv falls roughly as 1 / lead time, so the grid is nearly geometric. It has eight lead times to each
# doubling, from 2 minutes up: ..., 24, 26, 28, 30, 32, 36, 40, ..., 64, 72, ... hours.
_LEAD_TIMES_H = np.ravel(np.arange(8, 16) * 2.0 ** np.arange(-8, 7)[:, None])
# Each time tried costs a search over directions. So only the times at which a burn moves the spacecraft
# most are all tried, and elsewhere only every fourth time of the grid: ..., 18, 26, 36, 52, 72, ...
_FINE_TIME_COUNT = 8
_COARSE_LEAD_TIMES_H = _LEAD_TIMES_H[1::4]
# A lead time under this fraction of the window would need far more Δv than the longest, and is not tried.
_MIN_LEAD_FRACTION = 1.0 / 12.0
# No burn is placed this near perilune in true anomaly. The velocity turns so fast there that a timing
# error of seconds matters.
_PERILUNE_KEEP_OUT_DEG = 30.0
_LINEAR_BOUND_FACTOR = 0.9  # The first-order bound on Δv is lowered to allow for nonlinearity.


class BurnTime(NamedTuple):
    """A candidate time, with a lower bound on the Δv that achieves the required miss distance."""

    tdb_s: float
    min_dv_m_s: float


@dataclass(frozen=True, eq=False)
class ManeuverWindow:
    """The time in which the maneuver is allowed, from `start_tdb_s` to TCA."""

    problem: AvoidanceProblem
    start_tdb_s: float
    grid: Floats  # ascending times, which extend before the window as far as the trajectories do

    @classmethod
    def of(cls, problem: AvoidanceProblem) -> "ManeuverWindow":
        data_start = math.ceil(max(problem.screening_times[0], problem.routine.targets.tdb_s[0]))
        notice_start = problem.tca_tdb_s - problem.settings.notice_hours * HOUR_S
        start = math.ceil(max(data_start, problem.earliest_tdb_s, notice_start))
        grid = np.unique(np.maximum(_times_before_tca(problem, _LEAD_TIMES_H), data_start))
        return cls(problem, float(start), grid)

    @property
    def duration_s(self) -> float:
        return self.problem.tca_tdb_s - self.start_tdb_s

    @property
    def preceding_grid_time(self) -> float | None:
        """The last time of the grid before the window, or None if the window starts on the grid."""
        earlier = self.grid[self.grid < self.start_tdb_s]
        return None if self.start_tdb_s in self.grid else float(earlier[-1])

    def burn_times(self, miss_km: float) -> list[BurnTime]:
        """The times to try for a required miss distance, with the lowest bound on Δv first.

        To first order a burn moves the spacecraft by at most s |Δv| at TCA, where s is the largest
        singular value of the block ∂r/∂v of the state transition matrix.
        """
        problem, primary, tca = self.problem, self.problem.primary, self.problem.tca_tdb_s
        times = np.union1d(self.grid[self.grid >= self.start_tdb_s], [self.start_tdb_s])
        times = times[tca - times >= _MIN_LEAD_FRACTION * self.duration_s]
        times = times[self.allows(times)]
        if not times.size:
            return []
        to_tca = propagate_batch(
            primary.model,
            primary.trajectory.states(times),
            tca - times,
            start_times=times,
            stm=(3, 4, 5),
            impacts=False,
            workers=1,
        )
        sensitivity_s = np.linalg.norm(to_tca.stm[:, :3], ord=2, axis=(1, 2))
        relative = relative_states(primary.trajectory, problem.secondary.trajectory, tca)
        shortfall_km = max(miss_km - float(norm(relative[:3])), 0.0)
        min_dv_m_s = _LINEAR_BOUND_FACTOR * 1e3 * shortfall_km / sensitivity_s
        is_coarse = np.isin(times, _times_before_tca(problem, _COARSE_LEAD_TIMES_H))
        return [
            BurnTime(float(times[row]), float(min_dv_m_s[row]))
            for rank, row in enumerate(np.argsort(-sensitivity_s))
            if rank < _FINE_TIME_COUNT or is_coarse[row]
        ]

    def allows(self, times: Floats) -> Bools:
        """Whether each time is far enough from perilune for a burn."""
        states = self.problem.primary.trajectory.states(times)
        anomalies_deg = self.problem.routine.baseline._anomalies_deg(times, states)
        keep_out = _PERILUNE_KEEP_OUT_DEG
        return (anomalies_deg > keep_out) & (anomalies_deg < 360.0 - keep_out)


def _times_before_tca(problem: AvoidanceProblem, lead_times_h: Floats) -> Floats:
    """The times at these leads, rounded up to whole seconds so that the exported OPM states them exactly."""
    return np.ceil(problem.tca_tdb_s - lead_times_h * HOUR_S)
