"""From guesses to plans that meet the constraints at the least cost."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Bools, Floats
from perilune.targeting.problem import Plans, Problem
from perilune.targeting.shooting import ROUNDED, Shooting
from perilune.targeting.solver import Stop, minimise

_FINE: dict[str, Any] = {"iterations": 150, "precision": 1e-6, "tolerance": 1e-12, "restarts": 3}


@dataclass(frozen=True, eq=False)
class Solved(Plans):
    """Plans as the optimiser left them."""

    cost_m_s: Floats  # the burns and the nodes' own costs; infinite if the constraints are not met
    miss: Floats  # of the scaled constraints
    stop_reason: NDArray[np.str_]  # the values of `Stop`
    kkt_residual: Floats  # NaN if the constraints are not met
    binding: NDArray[Any]  # tuples of names: the limits that it rests on, or else those most missed

    @property
    def feasible(self) -> Bools:
        return np.isfinite(self.cost_m_s)

    @property
    def optimal(self) -> Bools:
        """At a first-order optimum, for the burns that each plan makes."""
        return np.asarray(self.stop_reason == Stop.OPTIMUM.value)

    def status(self, row: int = 0) -> dict[str, Any]:
        """The optimiser's status for one plan, as a summary gives it."""
        return status_summary(str(self.stop_reason[row]), float(self.kkt_residual[row]))

    def ranked(self) -> "Solved":
        """The cheapest first, and then the failures, by how near they came."""
        return self.take(np.lexsort((self.miss, self.cost_m_s)))


def status_summary(stop_reason: str, kkt_residual: float) -> dict[str, Any]:
    """The keys that every command which optimises has in its summary."""
    return {
        "optimal": stop_reason == Stop.OPTIMUM,
        "stop_reason": stop_reason,
        "kkt_residual": kkt_residual if np.isfinite(kkt_residual) else None,
    }


def optimise(
    problem: Problem,
    guesses: Plans,
    *,
    iterations: int = 60,
    precision: float = 1e-4,
    tolerance: float = 1e-10,
    workers: int | None = None,
    least_burn_km_s: float = 1e-3,
    restarts: int = 0,
) -> Solved:
    """`tolerance` is the integrator's. `precision` and the steps are shares of each guess's largest
    burn, or of `least_burn_km_s` if that is more.
    """
    guesses = Plans.join([guesses])
    if not len(guesses):
        none = np.zeros(0)
        return Solved(
            **vars(guesses),
            cost_m_s=none,
            miss=none,
            stop_reason=np.zeros(0, str),
            kkt_residual=none,
            binding=none,
        )
    shooting = Shooting(problem, guesses, tolerance, workers, least_burn_km_s)
    starts = np.zeros((len(guesses), shooting.size))
    outcomes = minimise(shooting, starts, iterations, precision, restarts)
    plans = shooting.plans_at(np.array([outcome.point.z for outcome in outcomes]))
    costs = plans.dv_m_s.sum(axis=1)
    for number, node in enumerate(problem.nodes):
        costs += node.cost(plans.times[:, number], plans.after[:, number]) if node.cost else 0.0
    binding = np.empty(len(plans), dtype=object)
    for row, outcome in enumerate(outcomes):
        weights = np.nan_to_num(np.abs(outcome.point.misses))
        if outcome.feasible:
            weights = outcome.prices * (np.arange(len(weights)) >= outcome.point.equalities)
            weights *= outcome.point.limits < 1e-5
        order = [i for i in np.argsort(-weights) if weights[i] > 1e-6]
        binding[row] = tuple(dict.fromkeys(shooting.names[i] for i in order))
    return Solved(
        **vars(plans),
        cost_m_s=np.where([outcome.feasible for outcome in outcomes], costs, np.inf),
        miss=np.array([outcome.point.miss for outcome in outcomes]),
        stop_reason=np.array([outcome.stop.value for outcome in outcomes]),
        kkt_residual=np.array([outcome.kkt_residual for outcome in outcomes]),
        binding=binding,
    )


def polish(problem: Problem, plans: Plans, workers: int | None = None) -> Solved:
    """To full precision, and without the burns that have shrunk to nothing."""
    solved = optimise(problem, plans, workers=workers, **_FINE)
    sizes = solved.dv_m_s
    needless = (sizes > 0.0) & (sizes < 10.0 * ROUNDED * sizes.max(axis=1, keepdims=True))
    return _without(problem, solved, needless, workers)


def simplest(problem: Problem, plans: Plans, workers: int | None = None) -> Solved:
    """Polished, and without any burn between the ends that its neighbours can make as cheaply."""
    solved = polish(problem, plans, workers)
    for number in range(1, len(problem.nodes) - 1):
        this = (np.arange(len(problem.nodes)) == number) & (solved.dv_m_s > 0.0)
        solved = _without(problem, solved, this, workers)
    return solved


def _without(problem: Problem, solved: Solved, burns: Bools, workers: int | None) -> Solved:
    if not (rows := np.flatnonzero(burns.any(axis=1) & solved.feasible)).size:
        return solved
    fewer = replace(solved, burning=solved.burning & ~burns).take(rows)
    fewer = optimise(problem, fewer, workers=workers, **_FINE)
    chosen = np.arange(len(solved))
    as_cheap = fewer.cost_m_s < solved.cost_m_s[rows] * (1.0 + ROUNDED)
    chosen[rows[as_cheap]] = len(solved) + np.flatnonzero(as_cheap)
    return Solved.join([solved, fewer]).take(chosen)
