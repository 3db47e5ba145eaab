"""Finds the smallest burn, at one time and in each of many directions, that clears a conjunction.

The burn is made by the primary, the user's spacecraft, to avoid the secondary, the other object.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm
from perilune.operations.dispersion import Dispersion, at_repeated
from perilune.operations.prediction import Prediction
from perilune.studies.debris.approaches import range_minima, relative_states
from perilune.studies.debris.pair import DispersedPair, hard_body_variance, solve_symmetric

MAX_DV_M_S = 20.0  # The search gives up here, at many times a year's station-keeping cost.
_MIN_DV_M_S = 2e-3  # A smaller burn would be about as small as its own execution error.
# The bracketing starts at this fraction of the shortfall in miss distance divided by the lead time, since
# the dynamics can amplify a burn.
_FIRST_DV_FRACTION = 0.1
# Each bracketing step multiplies Δv by this. A larger factor needs fewer steps, but more bisections.
_BRACKET_FACTOR = 1.6
# A direction that needs this many times the smallest Δv is dropped, since a cheaper return to the orbit
# is unlikely to repay the difference.
_MAX_DV_RATIO = 4.0
_MIN_PROBABILITY = 1e-30  # This keeps the logarithm of a zero probability finite.
_MIN_CURVATURE_PER_S2 = 1e-300  # This prevents a division by zero when the objects move together.


@dataclass(frozen=True)
class Clearance:
    """What a burn must achieve: a miss distance, and a Mahalanobis distance in σ.

    The Mahalanobis distance stands in for a limit on the probability of collision, which is too
    costly to compute for every candidate burn.
    """

    km: float
    sigmas: float = 0.0

    def for_probability(
        self, *, current: float, target: float, current_sigmas: float
    ) -> "Clearance":
        """The clearance that gives the `target` probability, if Pc ∝ exp(-d²/2) at distance d.

        `current` is the probability of collision (Pc) at the Mahalanobis distance `current_sigmas`.
        """
        square = current_sigmas**2 + 2.0 * math.log(max(current, _MIN_PROBABILITY) / target)
        return Clearance(self.km, math.sqrt(max(square, 0.0)))


@dataclass(frozen=True, eq=False)
class BurnSizer:
    """Sizes burns made at the first time of `grid`, by propagating each to the last in the full model."""

    primary: Prediction
    secondary: Prediction
    grid: Floats  # ascending TDB seconds, from the burn to the end of the conjunction
    radius_km: float  # the combined hard-body radius

    def sizes_m_s(
        self, directions: Floats, required: Clearance, *, bisections: int, first_m_s: float
    ) -> Floats:
        """The smallest Δv (n,) along each J2000 direction (n, 3) that achieves the clearance.

        Δv grows geometrically from at least `first_m_s` until it suffices, and that bracket is then
        bisected. The result is inf where Δv would be too large, or far larger than in the best direction.
        """
        low = np.zeros(len(directions))
        high = np.full(len(directions), np.inf)
        size = max(
            _MIN_DV_M_S, _FIRST_DV_FRACTION * self._straight_line_dv_m_s(required), first_m_s
        )
        rows = np.arange(len(directions))
        while rows.size and size < _BRACKET_FACTOR * min(MAX_DV_M_S, _MAX_DV_RATIO * high.min()):
            tried = min(size, MAX_DV_M_S)
            clear = self._achieves(tried * directions[rows], required)
            high[rows[clear]] = tried
            low[rows[~clear]] = tried
            size *= _BRACKET_FACTOR
            rows = rows[~clear]
        rows = np.flatnonzero(np.isfinite(high))
        for _ in range(bisections if rows.size else 0):
            middle = (low[rows] + high[rows]) / 2.0
            clear = self._achieves(middle[:, None] * directions[rows], required)
            high[rows[clear]] = middle[clear]
            low[rows[~clear]] = middle[~clear]
        return high

    def mahalanobis_distance(self, dv_m_s: Floats) -> float:
        """The smallest Mahalanobis distance between the objects after one burn (3,)."""
        return float(self._clearances(dv_m_s[None], with_sigmas=True)[1][0])

    def _achieves(self, dv_m_s: Floats, required: Clearance) -> Bools:
        miss_km, sigmas = self._clearances(dv_m_s, with_sigmas=required.sigmas > 0.0)
        return (miss_km >= required.km) & (sigmas >= required.sigmas)

    def _clearances(self, dv_m_s: Floats, *, with_sigmas: bool) -> tuple[Floats, Floats]:
        """The smallest miss distance (n,) and Mahalanobis distance (n,) after each burn (n, 3).

        The range at the time of the burn is ignored, since no burn can change it. The Mahalanobis
        distance of an approach is the smallest along the straight line of the relative motion.
        """
        count = len(dv_m_s)
        draws = np.pad(dv_m_s, ((0, 0), (self._burn_response.size - 3, 0)))
        paths = self._burn_response.paths(draws, self.grid[0], self.grid[-1])

        def relative(cases: Ints, times: Floats) -> Floats:
            return at_repeated(self.secondary.trajectory.states, times) - paths(cases, times)

        approaches = range_minima(relative, count, self.grid)
        inf_at_burn = np.where(approaches.tdb_s > self.grid[0], 0.0, np.inf)
        miss_km = approaches.minimum_by_case(count, approaches.miss_km + inf_at_burn)
        if not with_sigmas:
            return miss_km, np.full(count, np.inf)
        rows = np.searchsorted(self.grid, approaches.tdb_s).clip(max=len(self.grid) - 1)
        covariance = self._position_covariances[rows]
        position, velocity = np.split(np.nan_to_num(approaches.relative), 2, axis=1)
        weighted_velocity = solve_symmetric(covariance, velocity)
        curvature = np.maximum(dot(velocity, weighted_velocity), _MIN_CURVATURE_PER_S2)
        nearest = position - velocity * (dot(position, weighted_velocity) / curvature)[:, None]
        sigmas = np.sqrt(dot(nearest, solve_symmetric(covariance, nearest)))
        return miss_km, approaches.minimum_by_case(count, sigmas + inf_at_burn)

    def _straight_line_dv_m_s(self, required: Clearance) -> float:
        """The shortfall in miss distance, divided by the time from the burn to the closest approach."""
        positions = self._relative_positions_km
        nearest = int(np.argmin(norm(positions[1:]))) + 1
        return 1e3 * (required.km - norm(positions[nearest])) / (self.grid[nearest] - self.grid[0])

    @cached_property
    def _relative_positions_km(self) -> Floats:
        return relative_states(self.primary.trajectory, self.secondary.trajectory, self.grid)[:, :3]

    @cached_property
    def _burn_response(self) -> Dispersion:
        """The primary's trajectory as a function of the burn: the last three draws are Δv in m/s."""
        start = self.grid[0]
        return Dispersion(
            self.primary.trajectory,
            self.primary.model,
            epoch_tdb_s=start,
            covariance=np.zeros((6, 6)),
            span=(start, self.grid[-1]),
            impulses=[(start, np.eye(3) / 1e3)],
            curved=False,
        )

    @cached_property
    def _position_covariances(self) -> Floats:
        """The relative position's covariance (n, 3, 3) on the grid, widened by the hard body."""
        start, stop = self.grid[0], self.grid[-1]
        nearest = self.grid[np.argmin(norm(self._relative_positions_km))]
        primary, secondary = self.primary.repropagated(start, stop), self.secondary
        pair = DispersedPair(
            primary.dispersion(primary.covariance_for(nearest), start, stop),
            secondary.dispersion(secondary.covariance_for(nearest), start, stop),
        )
        times = np.minimum(self.grid, primary.trajectory.stop.tdb_s)
        return pair.linear(times)[1][:, :3, :3] + np.eye(3) * hard_body_variance(self.radius_km)
