"""Optimises a batch of guesses into plans that meet the constraints with the least total Δv.

A plan is one candidate trajectory, given by its epoch and its states at each node, which is a point where
a burn or a constraint may apply. To polish a plan is to optimise it to full precision.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Bools, Floats
from perilune.targeting.problem import Plans, TargetingProblem
from perilune.targeting.shooting import COST_SMOOTHING, MIN_BURN_SCALE_KM_S, MultipleShooting
from perilune.targeting.solver import SqpResult, Stop, minimise

# The arguments of `optimise` for a final answer. Its defaults are enough to rank many guesses.
_FULL_PRECISION: dict[str, Any] = {
    "iterations": 150,
    "precision": 1e-6,
    "tolerance": 1e-12,
    "restarts": 3,
}
# The smoothed cost leaves an unwanted burn small but not zero. Below this share of the plan's largest
# burn, the plan is tried without it.
_NEGLIGIBLE_BURN = 10.0 * COST_SMOOTHING
_ACTIVE_SLACK = 1e-5  # a scaled inequality with less slack than this is active
_MIN_REPORTED_WEIGHT = 1e-6  # a smaller multiplier or scaled residual is numerical noise


@dataclass(frozen=True, eq=False)
class OptimisedPlans(Plans):
    """Plans after optimisation, with the optimiser's result for each."""

    cost_m_s: Floats  # the total Δv plus the nodes' own costs; infinite for an infeasible plan
    violation: Floats  # the norm of the scaled constraints' residuals
    stop_reason: NDArray[np.str_]  # values of `Stop`
    kkt_residual: Floats  # of the Karush-Kuhn-Tucker conditions; NaN for an infeasible plan
    binding: NDArray[Any]  # for each plan, the names of its active or else its violated constraints

    @property
    def feasible(self) -> Bools:
        return np.isfinite(self.cost_m_s)

    @property
    def optimal(self) -> Bools:
        """Whether each plan is at a first-order optimum, for the set of burns that it makes."""
        return np.asarray(self.stop_reason == Stop.OPTIMUM.value)

    def status(self, row: int = 0) -> dict[str, Any]:
        """The optimiser's status for one plan, as keys of a summary."""
        return status_summary(str(self.stop_reason[row]), float(self.kkt_residual[row]))

    def ranked(self) -> "OptimisedPlans":
        """The feasible plans in order of cost, and then the others in order of violation."""
        return self.take(np.lexsort((self.violation, self.cost_m_s)))


def status_summary(stop_reason: str, kkt_residual: float) -> dict[str, Any]:
    """The keys that every command which optimises has in its summary."""
    return {
        "optimal": stop_reason == Stop.OPTIMUM,
        "stop_reason": stop_reason,
        "kkt_residual": kkt_residual if np.isfinite(kkt_residual) else None,
    }


def optimise(
    problem: TargetingProblem,
    guesses: Plans,
    *,
    iterations: int = 60,
    precision: float = 1e-4,
    tolerance: float = 1e-10,
    workers: int | None = None,
    min_burn_scale_km_s: float = MIN_BURN_SCALE_KM_S,
    restarts: int = 0,
) -> OptimisedPlans:
    """Take each guess to a local minimum of the total Δv, by multiple shooting.

    The solver is sequential quadratic programming (SQP). The result has one row for each guess.

    iterations: the most SQP iterations. With 0, the guesses are only made feasible.
    precision: the change of cost below which a solve stalls, as a share of the burn scale.
    tolerance: the integrator's tolerance.
    min_burn_scale_km_s: the burn scale, which is the unit of the cost and of the burns' unknowns, is the
        guess's largest burn, but at least this.
    restarts: how often a solve that stalls short of an optimum continues, with a finer precision.
    """
    guesses = Plans.join([guesses])  # This drops the columns that a subclass adds.
    if not len(guesses):
        empty = np.zeros(0)
        return OptimisedPlans(
            **vars(guesses),
            cost_m_s=empty,
            violation=empty,
            stop_reason=np.zeros(0, str),
            kkt_residual=empty,
            binding=empty,
        )
    shooting = MultipleShooting(
        problem,
        guesses,
        tolerance=tolerance,
        workers=workers,
        min_burn_scale_km_s=min_burn_scale_km_s,
    )
    starts = np.zeros((len(guesses), shooting.size))
    results = minimise(shooting, starts, iterations, precision=precision, restarts=restarts)
    plans = shooting.plans_at(np.array([result.point.z for result in results]))
    costs = plans.dv_m_s.sum(axis=1)
    for number, node in enumerate(problem.nodes):
        costs += node.cost(plans.times[:, number], plans.after[:, number]) if node.cost else 0.0
    binding = np.empty(len(plans), dtype=object)
    for row, result in enumerate(results):
        binding[row] = _binding_constraints(result, shooting.constraint_names)
    return OptimisedPlans(
        **vars(plans),
        cost_m_s=np.where([result.feasible for result in results], costs, np.inf),
        violation=np.array([result.point.violation for result in results]),
        stop_reason=np.array([result.stop.value for result in results]),
        kkt_residual=np.array([result.kkt_residual for result in results]),
        binding=binding,
    )


def _binding_constraints(result: SqpResult, names: list[str]) -> tuple[str, ...]:
    """The names of the active inequalities, with the largest Lagrange multiplier first.

    For an infeasible result they are the violated constraints, with the largest residual first.
    """
    point = result.point
    weights = np.nan_to_num(np.abs(point.residuals))
    if result.feasible:
        weights = result.multipliers * (np.arange(len(weights)) >= point.equalities)
        weights *= point.constraints < _ACTIVE_SLACK
    order = [i for i in np.argsort(-weights) if weights[i] > _MIN_REPORTED_WEIGHT]
    return tuple(dict.fromkeys(names[i] for i in order))


def polish(problem: TargetingProblem, plans: Plans, workers: int | None = None) -> OptimisedPlans:
    """Optimise to full precision, and remove the burns that have shrunk to almost nothing."""
    solved = optimise(problem, plans, workers=workers, **_FULL_PRECISION)
    sizes = solved.dv_m_s
    negligible = (sizes > 0.0) & (sizes < _NEGLIGIBLE_BURN * sizes.max(axis=1, keepdims=True))
    return _try_without(problem, solved, negligible, workers)


def polish_with_fewest_burns(
    problem: TargetingProblem, plans: Plans, workers: int | None = None
) -> OptimisedPlans:
    """Polish the plans, and remove each intermediate burn that the others can replace as cheaply."""
    solved = polish(problem, plans, workers)
    for number in range(1, len(problem.nodes) - 1):
        this_burn = (np.arange(len(problem.nodes)) == number) & (solved.dv_m_s > 0.0)
        solved = _try_without(problem, solved, this_burn, workers)
    return solved


def _try_without(
    problem: TargetingProblem, solved: OptimisedPlans, burns: Bools, workers: int | None
) -> OptimisedPlans:
    """Optimise again without the burns that the mask `burns`, (plans, nodes), selects.

    A new plan replaces the old one if it costs less than 1 + `COST_SMOOTHING` times as much.
    """
    rows = np.flatnonzero(burns.any(axis=1) & solved.feasible)
    if not rows.size:
        return solved
    fewer = replace(solved, burning=solved.burning & ~burns).take(rows)
    fewer = optimise(problem, fewer, workers=workers, **_FULL_PRECISION)
    chosen = np.arange(len(solved))
    as_cheap = fewer.cost_m_s < solved.cost_m_s[rows] * (1.0 + COST_SMOOTHING)
    chosen[rows[as_cheap]] = len(solved) + np.flatnonzero(as_cheap)
    return OptimisedPlans.join([solved, fewer]).take(chosen)
