"""Feasible-path sequential quadratic programming (SQP), from many starting points at once.

The solver minimises f(z) subject to cᵢ(z) = 0 for the equalities and cᵢ(z) ≥ 0 for the inequalities.
The caller scales z, f and c to be of order one, so the constants below have no unit.

1. The Levenberg-Marquardt method takes the starting point to a feasible one.
2. Each iteration solves a quadratic program (QP) with a BFGS estimate of the Lagrangian's Hessian, and
   shortens the step to the trust radius. Newton's method then restores feasibility, and the step is
   accepted if the cost has fallen. A solve that stops early therefore still has a valid trajectory.
3. However the iteration stops, its last point is tested against the Karush-Kuhn-Tucker (KKT) conditions.

The solve from one starting point is a generator, which yields the z that it needs evaluated and is sent
the `Iterate`. This lets the trajectories of all starting points be propagated in one batch.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from perilune.arrays import Bools, Floats, Ints

# Near a minimum the cost is off by about the square of the KKT residual, so by a part in a million.
KKT_TOLERANCE = 1e-3
# A point is feasible below this norm of the violations, a hundredth of what a solution is verified to.
_FEASIBILITY_TOLERANCE = 1e-7
# The least damping of a QP. It keeps the QP solvable when constraints are linearly dependent.
_MIN_DAMPING = 1e-8

# The trust region.
_FIRST_TRUST_RADIUS = 0.2  # over this step a coast is still nearly linear
_MIN_TRUST_RADIUS = 1e-7  # a shorter step is lost in the tolerance of the constraints
# No step of any phase is longer than this, since the linearisation is not trusted any farther.
_MAX_STEP = 0.6
_TRUST_GROWTH = 2.0  # after an accepted step, the radius is at least this multiple of the step
_TRUST_SHRINKAGE = 0.4  # after a rejected step, the radius is this multiple of the step
# An inequality is left out of the QP if the linearised distance to its boundary is more than this.
_INACTIVE_DISTANCE = 4.0 * _MAX_STEP
_NNLS_ITERATIONS_PER_CONSTRAINT = 30  # ten times SciPy's default, since it raises at the limit

# The tests for a stall. Predicted reductions of the cost are in units of the caller's `precision`.
_NEGLIGIBLE_PREDICTION = 1e-3  # a predicted reduction below this stops the iteration at once
# A step is idle if its predicted reduction is below this, and the cost changes by less than `precision`.
_SMALL_PREDICTION = 3.0
# This many idle steps in a row are a stall. A single one may be due to a poor Hessian.
_MAX_IDLE_STEPS = 3
_RESTART_REFINEMENT = 10.0  # each restart divides the precision by this

# The Levenberg-Marquardt phase. The damping rises faster than it falls, so that few steps are rejected.
_FIRST_DAMPING = 0.03
_DAMPING_DECREASE = 2.0
_DAMPING_INCREASE = 5.0
_MAX_FEASIBILITY_STEPS = 80  # bounds the time that a hopeless guess takes
_STAGNATION_STEPS = 12  # a guess is abandoned if, after this many steps,
_STAGNATION_RATIO = 0.9  # this share of its violation remains

# The restoration of feasibility. If Newton's method is slow, a shorter SQP step is the cheaper remedy.
_MAX_RESTORATION_STEPS = 6
_MAX_CONTRACTION = 0.7  # the largest ratio of a Newton step to the one before it
_FINAL_NEWTON_STEPS = 2  # they take the violation from the tolerance down to the integrator's noise

# The BFGS update.
_POWELL_THRESHOLD = 0.2  # Powell's usual value for the least sᵀy / sᵀHs
_POWELL_COMPLEMENT = 0.8  # one minus the threshold
_HESSIAN_SHIFT = 1e-11  # of the trace, on the diagonal, so that rounding cannot make H indefinite


class Stop(StrEnum):
    """Why a solve ended."""

    OPTIMUM = "first-order optimum"
    STALLED = "no further progress"
    COLLAPSED = "trust region collapsed"
    ITERATIONS = "iteration limit"
    INFEASIBLE = "constraints not met"


class Iterate(NamedTuple):
    """The nonlinear program evaluated at one value of its n unknowns."""

    z: Floats  # (n,)
    cost: float
    gradient: Floats  # (n,), of the cost
    constraints: Floats  # (m,): first the equalities, c = 0, and then the inequalities, c ≥ 0
    jacobian: Floats  # (m, n), of the constraints
    equalities: int  # how many of the constraints are equalities

    @property
    def residuals(self) -> Floats:
        """The violation of each constraint, which is zero for an inequality that holds."""
        return np.append(
            self.constraints[: self.equalities], np.minimum(self.constraints[self.equalities :], 0)
        )

    @property
    def violation(self) -> float:
        """The norm of the residuals, or infinity if the point could not be evaluated."""
        residuals = self.residuals
        total = self.cost + self.jacobian.sum() + self.gradient.sum() + residuals.sum()
        return float(np.sqrt(residuals @ residuals)) if np.isfinite(total) else np.inf


@dataclass(frozen=True, eq=False)
class SqpResult:
    """The end of one solve. An infeasible point has no KKT residual and no Lagrange multipliers."""

    point: Iterate
    stop: Stop
    kkt_residual: float = np.nan
    multipliers: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def feasible(self) -> bool:
        return self.stop != Stop.INFEASIBLE

    @property
    def optimal(self) -> bool:
        return self.stop == Stop.OPTIMUM


_Returned = TypeVar("_Returned")
_Solve = Generator[Floats, Iterate, _Returned]


def minimise(
    evaluate: Callable[[Ints, Floats], list[Iterate]],
    starts: Floats,
    iterations: int,
    precision: float,
    restarts: int = 0,
) -> list[SqpResult]:
    """Solve the nonlinear program from each row of `starts`, which has the shape (k, n).

    evaluate: `evaluate(rows, z)` evaluates each row of z, for the start whose index is in `rows`.
    iterations: the most SQP iterations. With 0, the solver only finds a feasible point.
    precision: a solve stalls once its steps change the cost by less than this.
    restarts: how often a solve that stalls short of an optimum continues, with a finer precision.
    """
    solves = [_solve(start, iterations, precision, restarts) for start in starts]
    requests = {row: next(solve) for row, solve in enumerate(solves)}
    results: dict[int, SqpResult] = {}
    while requests:
        rows = list(requests)
        points = evaluate(np.array(rows), np.array(list(requests.values())))
        for row, point in zip(rows, points, strict=True):
            try:
                requests[row] = solves[row].send(point)
            except StopIteration as end:
                results[row] = end.value
                del requests[row]
    return [results[row] for row in range(len(starts))]


def kkt_test(point: Iterate) -> tuple[float, Floats]:
    """The KKT residual of a feasible point, and its Lagrange multipliers λ.

    The residual is the larger of |∇f - Jᵀλ| and the complementarity Σ λᵢ cᵢ of the inequalities, whose
    λᵢ are zero or more. With a unit Hessian, the step of the QP is -(∇f - Jᵀλ), so one QP gives both.
    """
    is_inequality = np.arange(len(point.constraints)) >= point.equalities
    slack = np.maximum(point.constraints, 0.0) * is_inequality
    identity = np.eye(len(point.z))
    step, multipliers = _solve_qp(point._replace(constraints=slack), _MIN_DAMPING, identity)
    return max(float(np.linalg.norm(step)), float(multipliers @ slack)), multipliers


def _solve(start: Floats, iterations: int, precision: float, restarts: int) -> _Solve[SqpResult]:
    """The SQP iteration from one starting point, as the module's docstring describes it."""
    point = yield from _find_feasible((yield start))
    if not point.violation < _FEASIBILITY_TOLERANCE:
        return SqpResult(point, Stop.INFEASIBLE)
    hessian = np.eye(len(start))
    trust_radius = _FIRST_TRUST_RADIUS
    idle_steps = 0
    stop = Stop.ITERATIONS
    for _ in range(iterations):
        step, multipliers = _solve_qp(point, _MIN_DAMPING, hessian)
        predicted_reduction = -float(point.gradient @ step)
        collapsed = trust_radius < _MIN_TRUST_RADIUS
        no_descent = predicted_reduction < _NEGLIGIBLE_PREDICTION * precision
        if collapsed or no_descent or idle_steps >= _MAX_IDLE_STEPS:
            if not restarts or kkt_test(point)[0] <= KKT_TOLERANCE:
                stop = Stop.COLLAPSED if collapsed else Stop.STALLED
                break
            if collapsed or no_descent:  # The point is no optimum, so the Hessian must be wrong.
                hessian = np.eye(len(start))
                trust_radius = _FIRST_TRUST_RADIUS
            restarts -= 1
            precision /= _RESTART_REFINEMENT
            idle_steps = 0
            continue
        length = float(np.linalg.norm(step))
        fraction = min(trust_radius / length, 1.0)
        # A shortened step stops before the boundary of an inequality that it did not start on.
        on_boundary = (fraction == 1.0) | (point.constraints < _FEASIBILITY_TOLERANCE)
        active = (multipliers > 0.0) & on_boundary
        trial = yield from _restore_feasibility((yield point.z + fraction * step), active)
        reduction = -np.inf
        if trial.violation < _FEASIBILITY_TOLERANCE:
            reduction = point.cost - trial.cost
            gradient_change = (
                trial.gradient - point.gradient - multipliers @ (trial.jacobian - point.jacobian)
            )
            hessian = _bfgs_update(hessian, trial.z - point.z, gradient_change)
        if reduction > 0.0:
            point = trial
            trust_radius = min(max(trust_radius, _TRUST_GROWTH * fraction * length), _MAX_STEP)
        else:
            trust_radius = _TRUST_SHRINKAGE * fraction * length
        idle = abs(reduction) < precision and predicted_reduction < _SMALL_PREDICTION * precision
        idle_steps = idle_steps + 1 if idle else 0
    for _ in range(_FINAL_NEWTON_STEPS):
        trial = yield _after_damped_step(point, 0.0)
        point = trial if trial.violation < point.violation else point
    residual, multipliers = kkt_test(point)
    return SqpResult(
        point=point,
        stop=Stop.OPTIMUM if residual <= KKT_TOLERANCE else stop,
        kkt_residual=residual,
        multipliers=multipliers,
    )


def _find_feasible(point: Iterate) -> _Solve[Iterate]:
    """Minimise the norm of the constraints' residuals, by the Levenberg-Marquardt method."""
    damping = _FIRST_DAMPING
    history = [point.violation]
    while (
        _FEASIBILITY_TOLERANCE <= point.violation < np.inf and len(history) < _MAX_FEASIBILITY_STEPS
    ):
        if (
            len(history) > _STAGNATION_STEPS
            and point.violation > _STAGNATION_RATIO * history[-_STAGNATION_STEPS]
        ):
            break
        trial = yield _after_damped_step(point, damping)
        if point.violation <= trial.violation < np.inf:
            # In a curved valley, a second step often recovers what the first one lost.
            trial = yield _after_damped_step(trial, damping)
        if trial.violation < point.violation:
            point = trial
            damping /= _DAMPING_DECREASE
        else:
            damping *= _DAMPING_INCREASE
        history.append(point.violation)
    return point


def _after_damped_step(point: Iterate, damping: float) -> Floats:
    """The unknowns after one Levenberg-Marquardt step towards the constraints.

    The damping is scaled by the root of the violation, so that the last steps are Newton's.
    """
    step = _solve_qp(point, max(damping * min(point.violation, 1.0) ** 0.5, _MIN_DAMPING))[0]
    return point.z + step * _MAX_STEP / max(float(np.linalg.norm(step)), _MAX_STEP)


def _restore_feasibility(point: Iterate, active: Bools) -> _Solve[Iterate]:
    """Return to the constraints by minimum-norm Newton steps, with the active ones as equalities.

    The result is the last point reached, which is still infeasible if the steps did not converge.
    """
    active = active | (np.arange(len(active)) < point.equalities)
    order = np.argsort(~active, kind="stable")
    last_length = np.inf
    for _ in range(_MAX_RESTORATION_STEPS):
        tightened = point._replace(
            constraints=point.constraints[order],
            jacobian=point.jacobian[order],
            equalities=int(active.sum()),
        )
        if not _FEASIBILITY_TOLERANCE <= tightened.violation < np.inf:
            break
        step = _solve_qp(tightened, _MIN_DAMPING)[0]
        length = float(np.linalg.norm(step))
        if not length < min(_MAX_CONTRACTION * last_length, _MAX_STEP):
            break
        point = yield point.z + step
        last_length = length
    return point


def _solve_qp(
    point: Iterate, damping: float, hessian: Floats | None = None
) -> tuple[Floats, Floats]:
    """The step p, (n,), and the Lagrange multipliers λ, (m,), of the QP at a point.

    The QP minimises ∇fᵀp + ½ pᵀHp subject to c + Jp = 0 or c + Jp ≥ 0. Without a Hessian H it
    minimises ½ |p|², which gives the minimum-norm step to the linearised constraints. The damping δ
    relaxes each constraint by δ²λᵢ, as in the Levenberg-Marquardt method.

    The QP is solved through its dual. With H = UᵀU, A = U⁻ᵀJᵀ and d = -U⁻ᵀ∇f, the step is
    p = U⁻¹(d + Aλ). With RᵀR = AᵀA + δ²I, λ minimises |Rλ + R⁻ᵀ(c + Aᵀd)|, where λᵢ ≥ 0 for the
    inequalities. They come last in the triangular R, so their λᵢ follow from a non-negative least
    squares problem of their own, and the others by back substitution.
    """
    from scipy.linalg import lapack
    from scipy.optimize import nnls

    def solve_triangular(upper: Floats, values: Floats, transposed: bool = False) -> Floats:
        return lapack.dtrtrs(upper, values, trans=int(transposed))[0] if len(values) else values

    equalities = point.equalities
    included = point.constraints < _INACTIVE_DISTANCE * np.sqrt((point.jacobian**2).sum(axis=1))
    included[:equalities] = True
    normals = point.jacobian[included].T  # A
    descent = np.zeros(len(point.z))  # d
    if hessian is not None:
        cholesky: Any = np.linalg.cholesky(hessian).T  # U
        normals = solve_triangular(cholesky, normals, transposed=True)
        descent = -solve_triangular(cholesky, point.gradient, transposed=True)
    count = normals.shape[1]
    factor = np.triu(lapack.dgeqrf(np.vstack([normals, damping * np.eye(count)]))[0][:count])  # R
    linearised = point.constraints[included] + descent @ normals
    right_side = -solve_triangular(factor, linearised, transposed=True)
    multipliers = np.zeros(count)
    if equalities < count:
        multipliers[equalities:] = nnls(
            factor[equalities:, equalities:],
            right_side[equalities:],
            maxiter=_NNLS_ITERATIONS_PER_CONSTRAINT * count,
        )[0]
    rest = right_side[:equalities] - factor[:equalities, equalities:] @ multipliers[equalities:]
    multipliers[:equalities] = solve_triangular(factor[:equalities, :equalities], rest)
    step = descent + normals @ multipliers
    all_multipliers = np.zeros(len(included))
    all_multipliers[included] = multipliers
    return (step if hessian is None else solve_triangular(cholesky, step)), all_multipliers


def _bfgs_update(hessian: Floats, step: Floats, gradient_change: Floats) -> Floats:
    """The BFGS update H + yyᵀ / sᵀy - HssᵀH / sᵀHs, for a step s and a change y of the gradient.

    Powell's damping blends y with Hs where sᵀy is small or negative, to keep H positive definite.
    """
    predicted_change = hessian @ step
    predicted_curvature = step @ predicted_change
    if not predicted_curvature > 0.0:
        return hessian
    curvature = step @ gradient_change
    if curvature < _POWELL_THRESHOLD * predicted_curvature:
        weight = _POWELL_COMPLEMENT * predicted_curvature / (predicted_curvature - curvature)
        gradient_change = weight * gradient_change + (1.0 - weight) * predicted_change
    updated = (
        hessian
        + np.outer(gradient_change, gradient_change) / (step @ gradient_change)
        - np.outer(predicted_change, predicted_change) / predicted_curvature
    )
    return updated + _HESSIAN_SHIFT * np.trace(updated) * np.eye(len(step))
