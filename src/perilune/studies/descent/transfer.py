"""The cheapest single burn from the orbit that reaches a target near the Moon."""

from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.operations.burns import kicked
from perilune.propagation.events import Periapsis, SphereCrossing
from perilune.studies.descent.departures import Revolution
from perilune.targeting.constraints import Body
from perilune.targeting.optimiser import Solved, optimise, polish
from perilune.targeting.problem import Node, Plans, Problem
from perilune.targeting.shots import Shooter, best_of_each

_LARGEST_KM_S = 3.0
_PARTS = 13  # of a revolution; departures in one part tend to the same optimum
_LEADERS, _NEAR_MISSES = 8, 5  # parts whose best departure is freed: inside the limits, and outside
_EXCESS_M_S = 1000.0  # what missing the limits by a whole flight's time is taken to cost
_SAME_COST_M_S = 0.5  # optimised transfers that differ by less are one and the same


@dataclass(frozen=True, eq=False)
class Transfers:
    """Guesses arrive at their first perilune, or at `floor_km` of altitude if that comes first.

    determined: the target leaves a departure at a fixed epoch no freedom.
    least_km: the least altitude along the way.
    """

    revolution: Revolution
    arrival: Node
    floor_km: float
    workers: int | None = None
    determined: bool = False
    least_km: float | None = None

    @property
    def problem(self) -> Problem:
        departure = Node(burn=True, leaves=self.revolution.path, name="departure")
        floors_km: dict[Body, float] = {} if self.least_km is None else {"moon": self.least_km}
        return Problem([departure, self.arrival], self.revolution.model, floors_km)

    def search(
        self, times: Floats, velocities: Floats, more: Plans | None = None
    ) -> tuple[Solved, Solved]:
        """The distinct optima, cheapest first, and the best plan for each time of departure.

        The guesses are of the velocity after the burn; `more` are whole ones. No optimum is polished.
        """
        revolution = self.revolution
        others = self._held(times, velocities, 0 if self.determined else 12)
        excess_s = revolution.excess_s(*others.times.T)
        inside = others.feasible & (excess_s <= 1.0)
        # An optimum that rests on a limit may have no neighbour inside it, so near misses are freed too.
        costs_m_s = np.where(
            others.feasible, others.cost_m_s, 1e9 + np.minimum(others.violation, 1e3)
        )
        scores = costs_m_s + _EXCESS_M_S * excess_s / np.maximum(others.duration_s, 1.0)
        parts = departure_parts(revolution, others.times[:, 0])
        leaders: list[Plans] = [] if more is None else [more]
        for chosen, count in ((inside, _LEADERS), (~inside, _NEAR_MISSES)):
            rows = best_of_each(parts, np.where(chosen, scores, np.inf))
            leaders.append(others.take(rows[np.argsort(scores[rows])[:count]]))
        freed = self._limited(Plans.join(leaders)).within(0, revolution.opens, revolution.closes)
        best = optimise(self.problem, freed, workers=self.workers)
        best = best.take(_within_reach(best))
        distinct = best_of_each(np.round(best.cost_m_s / _SAME_COST_M_S).astype(int), best.cost_m_s)
        others = others.take(inside)
        return best.take(distinct), others.take(_within_reach(others))

    def polished(self, plans: Plans) -> Solved:
        """Those that still reach the target, cheapest first."""
        solved = polish(self.problem, plans, self.workers)
        return solved.take(_within_reach(solved)).ranked()

    def unreachable(self, what: str) -> InputError:
        timed = np.isfinite(self.revolution.arrivals).any()
        return InputError(
            f"{what} is not reachable in that time with a departure under {_LARGEST_KM_S:g} km/s; "
            f"allow more --max-days{' or --window-days' * int(timed)}, or choose another target"
        )

    def corrected(self, times: Floats, velocities: Floats) -> Solved:
        """Those that reach the target, each near its guess."""
        found = self._held(times, velocities, 0)
        return found.take(_within_reach(found))

    def _limited(self, plans: Plans) -> Plans:
        spans = self.revolution.nearest_arrivals(plans.times[:, 1])
        return plans.lasting(0.0, self.revolution.longest_s).within(1, *spans.T)

    def _held(self, times: Floats, velocities: Floats, iterations: int) -> Solved:
        guesses = self._flown(times, velocities)
        guesses = guesses if self.determined else self._limited(guesses)
        held = guesses.within(0, guesses.times[:, 0], guesses.times[:, 0])
        problem = replace(self.problem, floors_km={})
        return optimise(problem, held, iterations=iterations, workers=self.workers)

    def _flown(self, times: Floats, velocities: Floats) -> Plans:
        revolution = self.revolution
        dv = velocities - revolution.states(times)[:, 3:]
        with np.errstate(invalid="ignore"):
            times, dv = (values[norm(dv) < _LARGEST_KM_S] for values in (times, dv))
        on_orbit = revolution.states(times)
        left, shoot = kicked(on_orbit, dv), Shooter(revolution.model, self.workers)
        if not len(times):
            return Plans.of(np.zeros((0, 2)), np.zeros((0, 2, 6)), np.zeros((0, 2, 6)))
        events = [
            Periapsis(20_000.0, stop_at=1),
            SphereCrossing(MOON_RADIUS_KM + self.floor_km, -1, stop_at=1),
        ]
        flown = shoot(times, left, revolution.longest_s + DAY_S, events)
        plans = Plans.of(
            np.column_stack([times, flown.times]),
            np.stack([on_orbit, flown.states], axis=1),
            np.stack([left, flown.states], axis=1),
        )
        return plans.take((flown.stopped_by >= 0) & (flown.elapsed > 60.0))


def _within_reach(plans: Solved) -> Ints:
    return np.flatnonzero(plans.feasible & (plans.dv_m_s[:, 0] < 1e3 * _LARGEST_KM_S))


def departure_times(revolution: Revolution) -> Floats:
    """Times to try: evenly spread, and again where the motion is fast."""
    steps = revolution.path.times()
    steps = steps[(steps > revolution.opens) & (steps < revolution.closes)]
    revolutions = max((revolution.closes - revolution.opens) / revolution.period_s, 1.0)
    return np.union1d(
        np.linspace(revolution.opens, revolution.closes, round(40 * revolutions))[1:-1],
        steps[:: max(len(steps) // round(50 * revolutions), 1)],
    )


def departure_parts(revolution: Revolution, times: Floats) -> Ints:
    """Numbers that departures close to each other have in common."""
    return ((times - revolution.opens) * _PARTS // revolution.period_s).astype(int)
