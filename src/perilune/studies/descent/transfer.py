"""The cheapest departure for a target: two-body guesses, corrected together, and the best optimised."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.operations.burns import kicked
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis, SphereCrossing
from perilune.studies.descent.departures import Revolution

# A plan is the departure time in days after the revolution opens, then the burn in J2000, in km/s.
# A target turns the times and states near perilune into the cost there in km/s, and misses in radii.
Target = Callable[[Floats, Floats], tuple[Floats, Floats]]

_NUDGES = np.vstack([np.zeros(4), np.diag([1e-6, 1e-7, 1e-7, 1e-7])])
_MET = 1e-6
_LARGEST_KM_S = 3.0


@dataclass(frozen=True, eq=False)
class Transfers:
    """Flies plans as far as perilune, or `floor_km` of altitude if that comes first."""

    revolution: Revolution
    target: Target
    floor_km: float

    def times(self, plans: Floats) -> Floats:
        revolution = self.revolution
        return np.clip(
            revolution.opens + plans[:, 0] * DAY_S,
            revolution.opens - 60.0,
            revolution.closes + 60.0,
        )

    def departed(self, plans: Floats) -> Floats:
        return kicked(self.revolution.states(self.times(plans)), plans[:, 1:])

    def arrive(self, plans: Floats) -> tuple[Floats, Floats]:
        """Times and states; the time is NaN where there is no arrival."""
        events = [
            Periapsis(20_000.0, stop_at=1),
            SphereCrossing(MOON_RADIUS_KM + self.floor_km, -1, stop_at=1),
        ]
        revolution = self.revolution
        flown = propagate_batch(
            revolution.model,
            self.departed(plans),
            revolution.longest_s + DAY_S,
            start_times=self.times(plans),
            events=events,
            impacts=False,
            tolerance=1e-12,
        )
        return np.where(flown.stopped_by >= 0, flown.times, np.nan), flown.states

    def evaluate(self, plans: Floats) -> Floats:
        """Rows of the total cost, the days to spare, and the misses; NaN where there is no arrival."""
        times, states = self.arrive(plans)
        there = np.isfinite(times)
        cost, misses = self.target(times[there], states[there])
        rows = np.full((len(plans), 2 + misses.shape[1]), np.nan)
        spare = (self.revolution.longest_s - times + self.times(plans))[there] / DAY_S
        rows[there] = np.column_stack([cost + norm(plans[there, 1:]), spare, misses])
        return rows

    def linearise(self, plans: Floats) -> tuple[Floats, Floats]:
        """`evaluate`, and its derivatives (plans, rows, 4) by finite differences."""
        rows = self.evaluate((plans[:, None] + _NUDGES).reshape(-1, 4)).reshape(len(plans), 5, -1)
        return rows[:, 0], (rows[:, 1:] - rows[:, :1]).transpose(0, 2, 1) / _NUDGES.sum(axis=0)

    def correct(self, plans: Floats) -> tuple[Floats, Floats]:
        """The plans that Newton's method brings to the target in time, and their costs."""
        plans, costs = plans.copy(), np.full(len(plans), np.nan)
        rows = np.flatnonzero(norm(plans[:, 1:]) < _LARGEST_KM_S)
        for _ in range(30):
            if not rows.size:
                break
            values, slopes = self.linearise(plans[rows])
            met = np.abs(values[:, 2:]).max(axis=1) < _MET
            costs[rows] = np.where(met & (values[:, 1] >= -1e-6), values[:, 0], np.nan)
            going = ~met & np.isfinite(slopes).all(axis=(1, 2))
            rows = rows[going]
            steps = -(np.linalg.pinv(slopes[going, 2:, 1:]) * values[going, None, 2:]).sum(axis=2)
            plans[rows, 1:] += steps / np.maximum(norm(steps) / 0.05, 1.0)[:, None]
        return plans[np.isfinite(costs)], costs[np.isfinite(costs)]

    def cheapest(self, guesses: Floats, what: str) -> tuple[Floats, Floats, Floats]:
        """The best plan; and every corrected guess with its cost, which show the price of other times."""
        plans, costs = self.correct(guesses)
        if not len(plans):
            days = self.revolution.longest_s / DAY_S
            raise InputError(
                f"{what} is not reachable in {days:g} days with a departure under {_LARGEST_KM_S:g} km/s; "
                "allow more --max-days, or choose another target"
            )
        order, leaders = np.argsort(costs), list[Floats]()
        for plan in plans[order]:  # the best few that are not neighbours of each other
            if len(leaders) < 4 and all(
                np.abs((plan - other) * [0.2, 1, 1, 1]).max() > 0.1 for other in leaders
            ):
                leaders.append(plan)
        polished, their_costs = self.correct(
            np.array([plans[order[0]], *map(self._optimise, leaders)])
        )
        return polished[np.argmin(their_costs)], plans, costs

    def _optimise(self, plan: Floats) -> Floats:
        from scipy.optimize import minimize

        scale = np.array([1.0, 0.05, 0.05, 0.05])

        @lru_cache(maxsize=4)
        def at(*scaled: float) -> tuple[Floats, Floats]:
            values, slopes = self.linearise(np.array([scaled]) * scale)
            # A flight that does not arrive is a poor point, from which the line search backs away.
            return np.nan_to_num(values[0], nan=10.0), np.nan_to_num(slopes[0]) * scale

        limits = [
            {
                "type": kind,
                "fun": lambda x, r=rows: at(*x)[0][r],
                "jac": lambda x, r=rows: at(*x)[1][r],
            }
            for kind, rows in (("ineq", slice(1, 2)), ("eq", slice(2, None)))
        ]
        days = (self.revolution.closes - self.revolution.opens) / DAY_S
        found = minimize(
            lambda x: 20.0 * at(*x)[0][0],
            plan / scale,
            jac=lambda x: 20.0 * at(*x)[1][0],
            method="SLSQP",
            bounds=[(0.0, days)] + [(-_LARGEST_KM_S / 0.05, _LARGEST_KM_S / 0.05)] * 3,
            constraints=limits,
            options={"maxiter": 60, "ftol": 1e-6},
        )
        return found.x * scale


def departure_times(revolution: Revolution) -> Floats:
    """Times to try: evenly spread, and again where the motion is fast."""
    steps = revolution.baseline.trajectory.times()
    steps = steps[(steps > revolution.opens) & (steps < revolution.closes)]
    return np.union1d(
        np.linspace(revolution.opens, revolution.closes, 40)[1:-1],
        steps[:: max(len(steps) // 50, 1)],
    )


def plans_from(revolution: Revolution, times: Floats, velocities: Floats) -> Floats:
    """Plans that leave with these velocities, without those that are NaN."""
    plans = np.column_stack(
        [(times - revolution.opens) / DAY_S, velocities - revolution.states(times)[:, 3:]]
    )
    return plans[np.isfinite(plans).all(axis=1)]
