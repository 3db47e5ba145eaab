"""The times at which an avoidance maneuver is tried, and a lower bound on its size at each.

The lead times lie on a fixed grid that does not depend on the window, so a narrower window tries a
subset of what a wider one does.
"""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, norm
from perilune.environment.constants import HOUR_S
from perilune.propagation.batch import propagate_batch
from perilune.studies.debris.threat import Threat

# Eight to each doubling, from 2 minutes up: ..., 24, 26, 28, 30, 32, 36, 40, ..., 64, 72, ...
_LEADS_H = np.ravel(np.arange(8, 16) * 2.0 ** np.arange(-8, 7)[:, None])
_IS_COARSE = np.arange(len(_LEADS_H)) % 4 == 1  # ..., 18, 26, 36, 52, 72, ...
_MOST_FINE = 8  # times with the most leverage; of the rest, only the coarse ones are tried
_SHORTEST_SHARE = 1.0 / 12.0  # of the window
_PERILUNE_DEG = 30.0  # no burn this near it, where seconds of delay turn the velocity
_NONLINEARITY = 0.9  # a margin on the first-order bound


@dataclass(frozen=True, eq=False)
class Window:
    """From `opens_tdb_s` to the conjunction."""

    threat: Threat
    opens_tdb_s: float
    grid: Floats  # ascending, and also before the window as far as the files reach

    @classmethod
    def of(cls, threat: Threat) -> "Window":
        first = math.ceil(max(threat.watch[0], threat.routine.targets.tdb_s[0]))
        longest = threat.tdb_s - threat.settings.notice_hours * HOUR_S
        opens = math.ceil(max(first, threat.earliest_tdb_s, longest))
        return cls(threat, float(opens), np.unique(np.maximum(_times(threat, _LEADS_H), first)))

    @property
    def notice_s(self) -> float:
        return self.threat.tdb_s - self.opens_tdb_s

    @property
    def just_before(self) -> float | None:
        """The grid's last time before the window, if the window opens between two of its times."""
        earlier = self.grid[self.grid < self.opens_tdb_s]
        return None if self.opens_tdb_s in self.grid else float(earlier[-1])

    def burn_times(self, range_km: float) -> list[tuple[float, float]]:
        """Times, each with the least Δv in m/s that could open this range; the least come first.

        To first order a burn moves the spacecraft by at most σ |Δv| at the conjunction, where σ is
        the largest singular value of the state transition matrix's block ∂r/∂v.
        """
        threat, ours = self.threat, self.threat.ours
        times = np.union1d(self.grid[self.grid >= self.opens_tdb_s], [self.opens_tdb_s])
        times = times[threat.tdb_s - times >= _SHORTEST_SHARE * self.notice_s]
        times = times[self.allows(times)]
        if not times.size:
            return []
        flown = propagate_batch(
            ours.model,
            ours.trajectory.states(times),
            threat.tdb_s - times,
            start_times=times,
            stm=(3, 4, 5),
            impacts=False,
            workers=1,
        )
        leverage_s = np.linalg.norm(flown.stm[:, :3], ord=2, axis=(1, 2))
        apart = threat.theirs.trajectory.states(threat.tdb_s) - ours.trajectory.states(threat.tdb_s)
        least_m_s = _NONLINEARITY * 1e3 * max(range_km - float(norm(apart[:3])), 0.0) / leverage_s
        coarse = np.isin(times, _times(threat, _LEADS_H[_IS_COARSE]))
        return [
            (float(times[row]), float(least_m_s[row]))
            for rank, row in enumerate(np.argsort(-leverage_s))
            if rank < _MOST_FINE or coarse[row]
        ]

    def allows(self, times: Floats) -> Bools:
        """Whether each time is far enough from perilune for a burn."""
        states = self.threat.ours.trajectory.states(times)
        anomalies_deg = self.threat.routine.baseline._anomalies_deg(times, states)
        return (anomalies_deg > _PERILUNE_DEG) & (anomalies_deg < 360.0 - _PERILUNE_DEG)


def _times(threat: Threat, leads_h: Floats) -> Floats:
    """On whole seconds, as an OPM states them."""
    return np.ceil(threat.tdb_s - leads_h * HOUR_S)
