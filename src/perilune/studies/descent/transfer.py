"""A multi-start search for the cheapest one-burn transfer from the NRHO to a target near the Moon.

It minimises |Δv| + c(x) over the departure epoch, the burn Δv and the arrival epoch, where the arrival
state x must meet the target's constraints and c is the Δv of what follows, such as a landing. Many
guesses are first solved at fixed departure epochs. The best are then optimised with that epoch free.

A plan is the optimiser's candidate trajectory: the epoch, and the states before and after any burn, at
each of its nodes. Here node 0 is the departure and node 1 is the arrival. The window holds the limits on
both epochs, which are TDB seconds.
"""

from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import DAY_S, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.operations.burns import with_impulse
from perilune.propagation.events import Periapsis, SphereCrossing
from perilune.studies.descent.departures import DepartureWindow
from perilune.targeting.constraints import Body
from perilune.targeting.optimiser import OptimisedPlans, optimise, polish
from perilune.targeting.problem import Node, Plans, TargetingProblem
from perilune.targeting.sampling import CoarsePropagator, best_of_each

# Optimised transfers whose costs round to the same multiple of this are taken to be one optimum.
SAME_COST_M_S = 0.5
# This stands for the cost of an infeasible plan, so that it ranks after every feasible one.
INFEASIBLE_M_S = 1e9

# A transfer with a larger departure burn is of no practical use, and is dropped.
_MAX_DEPARTURE_KM_S = 3.0
# Departure epochs are grouped in this many bins per revolution of the NRHO. Those in one bin tend to the
# same optimum, so only the best of each is optimised further.
_BINS_PER_REVOLUTION = 13
# The best guesses of this many bins are optimised with a free departure epoch, counted separately for
# feasible and infeasible guesses. More would be slower and more thorough.
_FEASIBLE_STARTS = 8
_INFEASIBLE_STARTS = 5
# At a fixed departure epoch, this many iterations are spent on a guess, which is enough to rank it.
_SCREENING_ITERATIONS = 12
# For ranking, missing the time limits by a whole flight time counts as this much Δv.
_TIME_PENALTY_M_S = 1000.0
# A plan that misses the time limits by no more than this is taken to meet them.
_TIME_TOLERANCE_S = 1.0
# Infeasible plans are ranked by their scaled residual, which is capped here to keep it finite.
_MAX_RESIDUAL = 1e3
# A guess ends at a perilune only within this radius, since a higher one is no approach to the Moon.
_MAX_PERILUNE_RADIUS_KM = 20_000.0
# A guess that ends sooner than this has only met the perilune that it departed from.
_MIN_FLIGHT_S = 60.0
# Departure epochs tried per revolution: evenly spaced, and at the integrator's steps, which crowd
# around perilune where the geometry changes fast.
_EVEN_DEPARTURES = 40
_STEP_DEPARTURES = 50


@dataclass(frozen=True, eq=False)
class DepartureSearch:
    """The search for one target, which `arrival` describes by its constraints and its cost."""

    window: DepartureWindow
    arrival: Node
    stop_altitude_km: float  # a guess ends here, or at its first perilune if that comes sooner
    workers: int | None = None
    fully_constrained: bool = False  # whether the target alone fixes the burn at a given epoch
    min_altitude_km: float | None = None  # along the whole transfer

    @property
    def problem(self) -> TargetingProblem:
        departure = Node(burn=True, leaves=self.window.nrho, name="departure")
        floors_km: dict[Body, float] = {}
        if self.min_altitude_km is not None:
            floors_km["moon"] = self.min_altitude_km
        return TargetingProblem([departure, self.arrival], self.window.model, floors_km)

    def run(
        self, times: Floats, velocities: Floats, extra_starts: Plans | None = None
    ) -> tuple[OptimisedPlans, OptimisedPlans]:
        """The distinct local optima, cheapest first, and the transfers at fixed departure epochs.

        A guess is a departure epoch in `times` (n,) with the J2000 velocity after the burn in
        `velocities` (n, 3). `extra_starts` are whole plans, which skip the screening. The optima
        still need `polished` to converge fully.
        """
        window = self.window
        iterations = 0 if self.fully_constrained else _SCREENING_ITERATIONS
        screened = self._solved_at_fixed_epochs(times, velocities, iterations)
        violation_s = window.violation_s(*screened.times.T)
        feasible = screened.feasible & (violation_s <= _TIME_TOLERANCE_S)
        infeasible_m_s = INFEASIBLE_M_S + np.minimum(screened.violation, _MAX_RESIDUAL)
        costs_m_s = np.where(screened.feasible, screened.cost_m_s, infeasible_m_s)
        scores = costs_m_s + _TIME_PENALTY_M_S * violation_s / np.maximum(screened.duration_s, 1.0)
        bins = departure_bins(window, screened.times[:, 0])
        starts: list[Plans] = [] if extra_starts is None else [extra_starts]
        # An optimum on a time limit may have no feasible guess nearby, so near misses are tried too.
        for chosen, count in ((feasible, _FEASIBLE_STARTS), (~feasible, _INFEASIBLE_STARTS)):
            rows = best_of_each(bins, np.where(chosen, scores, np.inf))
            starts.append(screened.take(rows[np.argsort(scores[rows])[:count]]))
        free = self._with_time_limits(Plans.join(starts)).with_epoch_bounds(
            0, window.opens, window.closes
        )
        optima = _acceptable(optimise(self.problem, free, workers=self.workers))
        cost_classes = np.round(optima.cost_m_s / SAME_COST_M_S).astype(int)
        distinct = optima.take(best_of_each(cost_classes, optima.cost_m_s))
        return distinct, _acceptable(screened.take(feasible))

    def polished(self, plans: Plans) -> OptimisedPlans:
        """The plans converged to full precision, cheapest first, without any that fail."""
        return _acceptable(polish(self.problem, plans, self.workers)).ranked()

    def unreachable(self, target: str) -> InputError:
        """The error to raise if no transfer is found. `target` names the destination, such as "the site"."""
        has_arrival_limits = np.isfinite(self.window.arrival_spans).any()
        flags = "--max-days or --window-days" if has_arrival_limits else "--max-days"
        return InputError(
            f"{target} is not reachable in the time allowed with a departure burn under "
            f"{_MAX_DEPARTURE_KM_S:g} km/s; allow more {flags}, or choose another target"
        )

    def corrected(self, times: Floats, velocities: Floats) -> OptimisedPlans:
        """The guesses that can be corrected onto the target, with no optimisation."""
        return _acceptable(self._solved_at_fixed_epochs(times, velocities, iterations=0))

    def _with_time_limits(self, plans: Plans) -> Plans:
        spans = self.window.nearest_arrival_spans(plans.times[:, 1])
        return plans.with_flight_time(0.0, self.window.max_flight_s).with_epoch_bounds(1, *spans.T)

    def _solved_at_fixed_epochs(
        self, times: Floats, velocities: Floats, iterations: int
    ) -> OptimisedPlans:
        guesses = self._propagated_guesses(times, velocities)
        if not self.fully_constrained:
            guesses = self._with_time_limits(guesses)
        fixed = guesses.with_epoch_bounds(0, guesses.times[:, 0], guesses.times[:, 0])
        problem = replace(self.problem, floors_km={})
        return optimise(problem, fixed, iterations=iterations, workers=self.workers)

    def _propagated_guesses(self, times: Floats, velocities: Floats) -> Plans:
        """Two-node plans from the guesses that reach a perilune or the stop altitude."""
        window = self.window
        dv = velocities - window.states(times)[:, 3:]
        with np.errstate(invalid="ignore"):
            affordable = norm(dv) < _MAX_DEPARTURE_KM_S
        times, dv = times[affordable], dv[affordable]
        before = window.states(times)
        after = with_impulse(before, dv)
        if not len(times):
            return Plans.of(np.zeros((0, 2)), np.zeros((0, 2, 6)), np.zeros((0, 2, 6)))
        events = [
            Periapsis(_MAX_PERILUNE_RADIUS_KM, stop_at=1),
            SphereCrossing(MOON_RADIUS_KM + self.stop_altitude_km, -1, stop_at=1),
        ]
        shoot = CoarsePropagator(window.model, self.workers)
        arrivals = shoot(times, after, window.max_flight_s + DAY_S, events)
        plans = Plans.of(
            np.column_stack([times, arrivals.times]),
            np.stack([before, arrivals.states], axis=1),
            np.stack([after, arrivals.states], axis=1),
        )
        return plans.take((arrivals.stopped_by >= 0) & (arrivals.elapsed > _MIN_FLIGHT_S))


def _acceptable(plans: OptimisedPlans) -> OptimisedPlans:
    """The plans that are feasible and whose departure burn is within the limit."""
    affordable = plans.dv_m_s[:, 0] < 1e3 * _MAX_DEPARTURE_KM_S
    return plans.take(np.flatnonzero(plans.feasible & affordable))


def departure_times(window: DepartureWindow) -> Floats:
    """The departure epochs to try: evenly spaced, with more where the motion is fast."""
    steps = window.nrho.times()
    steps = steps[(steps > window.opens) & (steps < window.closes)]
    revolutions = max((window.closes - window.opens) / window.period_s, 1.0)
    return np.union1d(
        np.linspace(window.opens, window.closes, round(_EVEN_DEPARTURES * revolutions))[1:-1],
        steps[:: max(len(steps) // round(_STEP_DEPARTURES * revolutions), 1)],
    )


def departure_bins(window: DepartureWindow, times: Floats) -> Ints:
    """The index of the bin of the window in which each departure epoch lies."""
    return ((times - window.opens) * _BINS_PER_REVOLUTION // window.period_s).astype(int)
