"""Sequential quadratic programming that keeps to the constraints, for many starts at once.

One start's search is a generator, which yields the unknowns that it wants evaluated and is sent the
`Point`. So the flights of all starts share a batch. Every step is followed by Newton's method back onto
the constraints, so a search that runs out of time still holds a flight that can be flown.

However a search stops, its last point is tested against the Karush-Kuhn-Tucker (KKT) conditions.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from perilune.arrays import Bools, Floats, Ints

_MET = 1e-7  # the most by which a scaled constraint may be missed while searching
_LONGEST = 0.6  # step, in the scaled unknowns
_STIFF = 1e-8  # the give of the constraints in a step, which lets them repeat each other
# Near a minimum the cost is off by about the square of the KKT residual, so by a part in a million.
KKT_TOLERANCE = 1e-3
_FIRST_TRUST_RADIUS = 0.2  # in the scaled unknowns, where a coast is still nearly linear
_LEAST_TRUST_RADIUS = 1e-7  # a shorter step is lost in the tolerance of the constraints


class Stop(StrEnum):
    """Why a search ended."""

    OPTIMUM = "first-order optimum"
    STALLED = "no further progress"
    COLLAPSED = "trust region collapsed"
    ITERATIONS = "iteration limit"
    INFEASIBLE = "constraints not met"


class Point(NamedTuple):
    """The first `equalities` of the limits must be zero, and the others zero or more."""

    z: Floats
    cost: float
    gradient: Floats
    limits: Floats
    jacobian: Floats
    equalities: int

    @property
    def misses(self) -> Floats:
        return np.append(
            self.limits[: self.equalities], np.minimum(self.limits[self.equalities :], 0)
        )

    @property
    def miss(self) -> float:
        misses = self.misses
        sound = np.isfinite(self.cost + self.jacobian.sum() + self.gradient.sum() + misses.sum())
        return float(np.sqrt(misses @ misses)) if sound else np.inf


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Point
    stop: Stop
    kkt_residual: float = np.nan  # none where the constraints are not met
    prices: Floats = field(default_factory=lambda: np.zeros(0))  # the limits' multipliers

    @property
    def feasible(self) -> bool:
        return self.stop != Stop.INFEASIBLE

    @property
    def optimal(self) -> bool:
        return self.stop == Stop.OPTIMUM


_Found = TypeVar("_Found")
_Search = Generator[Floats, Point, _Found]


def minimise(
    evaluate: Callable[[Ints, Floats], list[Point]],
    starts: Floats,
    iterations: int,
    precision: float,
    restarts: int = 0,
) -> list[Outcome]:
    """A search ends when it cannot gain `precision`. With no iterations it only meets the limits.

    restarts: how often a search that stops short of an optimum goes on, with a finer precision.
    """
    searches = [_search(start, iterations, precision, restarts) for start in starts]
    asked = {number: next(search) for number, search in enumerate(searches)}
    outcomes: dict[int, Outcome] = {}
    while asked:
        numbers = list(asked)
        points = evaluate(np.array(numbers), np.array(list(asked.values())))
        for number, point in zip(numbers, points, strict=True):
            try:
                asked[number] = searches[number].send(point)
            except StopIteration as end:
                outcomes[number] = end.value
                del asked[number]
    return [outcomes[number] for number in range(len(starts))]


def first_order(at: Point) -> tuple[float, Floats]:
    """The KKT residual of a feasible point, and the Lagrange multipliers λ.

    The residual is the larger of |∇f - Jᵀλ| and the complementarity Σ λᵢ cᵢ of the inequalities, whose
    λᵢ are zero or more. With a unit Hessian, the step of the quadratic program is that gradient.
    """
    slack = np.maximum(at.limits, 0.0) * (np.arange(len(at.limits)) >= at.equalities)
    step, multipliers = _step(at._replace(limits=slack), _STIFF, np.eye(len(at.z)))
    return max(float(np.linalg.norm(step)), float(multipliers @ slack)), multipliers


def _search(start: Floats, iterations: int, precision: float, restarts: int) -> _Search[Outcome]:
    at = yield from _reach((yield start))
    if not at.miss < _MET:
        return Outcome(at, Stop.INFEASIBLE)
    curvature, reach, idle, stop = np.eye(len(start)), _FIRST_TRUST_RADIUS, 0, Stop.ITERATIONS
    for _ in range(iterations):
        step, prices = _step(at, _STIFF, curvature)
        hope = -float(at.gradient @ step)
        collapsed = reach < _LEAST_TRUST_RADIUS
        if collapsed or idle >= 3 or hope < 1e-3 * precision:
            if not restarts or first_order(at)[0] <= KKT_TOLERANCE:
                stop = Stop.COLLAPSED if collapsed else Stop.STALLED
                break
            if collapsed or hope < 1e-3 * precision:  # the Hessian's estimate has gone wrong
                curvature, reach = np.eye(len(start)), _FIRST_TRUST_RADIUS
            restarts, precision, idle = restarts - 1, precision / 10.0, 0
            continue
        share = min(reach / (length := float(np.linalg.norm(step))), 1.0)
        held = (prices > 0.0) & ((share == 1.0) | (at.limits < _MET))
        trial = yield from _return((yield at.z + share * step), held)
        gain = at.cost - trial.cost if trial.miss < _MET else -np.inf
        if trial.miss < _MET:
            change = trial.gradient - at.gradient - prices @ (trial.jacobian - at.jacobian)
            curvature = _updated(curvature, trial.z - at.z, change)
        if gain > 0.0:
            at, reach = trial, min(max(reach, 2.0 * share * length), _LONGEST)
        else:
            reach = 0.4 * share * length
        idle = idle + 1 if abs(gain) < precision and hope < 3.0 * precision else 0
    for _ in range(2):  # to the last digits
        trial = yield _nearer(at, 0.0)
        at = trial if trial.miss < at.miss else at
    residual, prices = first_order(at)
    return Outcome(at, Stop.OPTIMUM if residual <= KKT_TOLERANCE else stop, residual, prices)


def _reach(at: Point) -> _Search[Point]:
    """From a guess to the constraints, by the method of Levenberg and Marquardt."""
    give, history = 0.03, [at.miss]
    while _MET <= at.miss < np.inf and len(history) < 80:
        if len(history) > 12 and at.miss > 0.9 * history[-12]:
            break
        trial = yield _nearer(at, give)
        if at.miss <= trial.miss < np.inf:  # in a curved valley, a second step often makes good
            trial = yield _nearer(trial, give)
        at, give = (trial, give / 2.0) if trial.miss < at.miss else (at, give * 5.0)
        history.append(at.miss)
    return at


def _nearer(at: Point, give: float) -> Floats:
    step = _step(at, max(give * min(at.miss, 1.0) ** 0.5, _STIFF))[0]
    return at.z + step * _LONGEST / max(float(np.linalg.norm(step)), _LONGEST)


def _return(at: Point, held: Bools) -> _Search[Point]:
    """Newton's method from a step's end, with the limits that the step pressed on kept at zero."""
    held = held | (np.arange(len(held)) < at.equalities)
    order, last = np.argsort(~held, kind="stable"), np.inf
    for _ in range(6):
        firm = at._replace(
            limits=at.limits[order], jacobian=at.jacobian[order], equalities=int(held.sum())
        )
        if not _MET <= firm.miss < np.inf:
            break
        step = _step(firm, _STIFF)[0]
        if not (length := float(np.linalg.norm(step))) < min(0.7 * last, _LONGEST):
            break
        at, last = (yield at.z + step), length
    return at


def _step(at: Point, give: float, curvature: Floats | None = None) -> tuple[Floats, Floats]:
    """The best step by the linearised limits, and their multipliers; with no curvature, the shortest.

    The dual of this quadratic program is a least squares problem, in which only the multipliers of the
    inequalities have a sign. A triangular factor with those last leaves them to SciPy's solver.
    """
    from scipy.linalg import lapack
    from scipy.optimize import nnls

    def divide(triangle: Floats, values: Floats, transposed: bool = False) -> Floats:
        return lapack.dtrtrs(triangle, values, trans=int(transposed))[0] if len(values) else values

    first = at.equalities
    near = at.limits < 4.0 * _LONGEST * np.sqrt((at.jacobian**2).sum(axis=1))
    near[:first] = True
    normals, downhill = at.jacobian[near].T, np.zeros(len(at.z))
    if curvature is not None:
        root: Any = np.linalg.cholesky(curvature).T
        normals, downhill = divide(root, normals, True), -divide(root, at.gradient, True)
    count = normals.shape[1]
    factor = np.triu(lapack.dgeqrf(np.vstack([normals, give * np.eye(count)]))[0][:count])
    wanted = -divide(factor, at.limits[near] + downhill @ normals, True)
    prices = np.zeros(count)
    if first < count:
        prices[first:] = nnls(factor[first:, first:], wanted[first:], maxiter=30 * count)[0]
    rest = wanted[:first] - factor[:first, first:] @ prices[first:]
    prices[:first] = divide(factor[:first, :first], rest)
    step, every = downhill + normals @ prices, np.zeros(len(near))
    every[near] = prices
    return (step if curvature is None else divide(root, step)), every


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive."""
    expected = curvature @ step
    if not (bend := step @ expected) > 0.0:
        return curvature
    if (found := step @ change) < 0.2 * bend:
        share = 0.8 * bend / (bend - found)
        change = share * change + (1.0 - share) * expected
    new = (
        curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / bend
    )
    return new + 1e-11 * np.trace(new) * np.eye(len(step))
