"""Variable-time multiple shooting, which turns patch points into one continuous trajectory.

The unknowns are the state x[k], in rotating coordinates, and the time t[k] of each patch point. The
equations are the continuity defects φ(x[k], t[k] → t[k+1]) - x[k+1] = 0, where φ is the flow of the
model, and any further constraints. They are solved by sparse minimum-norm Newton steps, so the
result stays near the first guess. The times must be free: with them fixed, Newton's method stalls
on an NRHO.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.model import Model
from perilune.errors import ComputationError
from perilune.orbits import newton
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status

# The integrator's tolerances. Only the final defects must be accurate, so the early iterations and
# the Jacobian use a looser and faster one.
TOLERANCE = 1e-12
_COARSE_TOLERANCE = 1e-9
_JACOBIAN_TOLERANCE = 1e-9

# Defects are nondimensional. Their sizes in metres are for the Earth and the Moon.
_COARSE_DEFECT = 1e4 * _COARSE_TOLERANCE  # below this, the coarse integration error would matter
_CONVERGED_DEFECT = 2e-11  # 8 mm and 0.00002 mm/s
_ACCEPTABLE_DEFECT = 5e-10  # 20 cm, which is accepted once rounding error stalls the iteration
_DIFFERENCE_STEP = 1e-6  # This step gives a constraint's gradient by central differences.

# The Levenberg-Marquardt (LM) iteration.
_MAX_LM_ITERATIONS = 90  # bounds the time that is spent on an orbit that has no solution
_LM_HANDOVER_DEFECT = 1e-7  # from here undamped Newton steps are safe, and converge faster
_LM_STEPS_PER_JACOBIAN = 4  # the later steps follow a curved valley without the cost of new STMs
_FIRST_DAMPING = 1.0  # comparable with the Jacobian's entries, so the first steps are short
_DAMPING_DECREASE = 2.5  # An accepted step divides the damping by this.
# A rejected step multiplies the damping by this, which exceeds the decrease to prevent a cycle.
_DAMPING_INCREASE = 5.0
_MAX_DAMPING = 1e4  # beyond this the steps are too short to make progress

_ADVICE = "try fewer revolutions, another epoch or another orbit"


class PatchCoordinates(Protocol):
    """Nondimensional coordinates (state, time) of patch points, in which the orbit looks periodic."""

    @property
    def units(self) -> Floats:
        """The size (7,) of one unit of each coordinate, in the model's own units."""

    def to_model(self, points: Floats) -> tuple[Floats, Floats]:
        """The model's states (n, 6) and times (n,) at patch points (n, 7)."""

    def jacobian(self, points: Floats) -> Floats:
        """The partials (n, 6, 7) of the model's states with respect to the patch points."""


@dataclass(frozen=True, eq=False)
class PatchConstraint:
    """Requires `residual(states, times)` = 0 of the states that are propagated to fixed times."""

    patches: Ints  # the patch point from which each state is propagated
    times: Floats
    residual: Callable[[Floats, Floats], Floats]


def converge_patches(
    model: Model,
    coordinates: PatchCoordinates,
    points: Floats,
    constraints: Sequence[PatchConstraint] = (),
    *,
    workers: int | None = None,
    damped: bool = False,
) -> Floats:
    """Move the patch points (n, 7) until their arcs join and the constraints hold.

    Near a resonance the Jacobian is almost singular, and Newton's steps are huge. With `damped`,
    Levenberg-Marquardt steps come first. A failure raises `ComputationError`.
    """
    problem = _ContinuityProblem(model, coordinates, constraints, workers)
    if damped:
        points = _levenberg_marquardt(problem, points)
    points, defect = newton.solve(problem.linearise, points, _CONVERGED_DEFECT, _ACCEPTABLE_DEFECT)
    if math.isinf(defect):
        raise ComputationError(f"an arc of the first guess hits the Moon or the Earth; {_ADVICE}")
    if defect >= _ACCEPTABLE_DEFECT:
        raise ComputationError(
            "multiple shooting did not converge, and left a nondimensional discontinuity of "
            f"{defect:.1e} between two arcs; {_ADVICE}"
        )
    return points


def _levenberg_marquardt(problem: "_ContinuityProblem", points: Floats) -> Floats:
    """Reduce |F|² by steps that minimise |J δx + F|² + λ |δx|², with an adaptive damping λ."""
    problem.damping = _FIRST_DAMPING
    current = problem.linearise(points)
    for _ in range(_MAX_LM_ITERATIONS):
        if (
            current is None
            or current.max_residual < _LM_HANDOVER_DEFECT
            or problem.damping > _MAX_DAMPING
        ):
            break
        solve = problem.with_jacobian(points).solve
        moved, trial = points, current
        for _ in range(_LM_STEPS_PER_JACOBIAN):
            moved = moved + solve(trial.residual)
            found = problem.linearise(moved)
            if found is None:
                break
            trial = found
        if found and np.linalg.norm(trial.residual) < np.linalg.norm(current.residual):
            points, current = moved, trial
            problem.damping /= _DAMPING_DECREASE
        else:
            problem.damping *= _DAMPING_INCREASE
    problem.damping = 0.0
    return points


@dataclass(eq=False)
class _ContinuityProblem:
    """The residuals of multiple shooting and their Jacobian, as functions of the patch points."""

    model: Model
    coordinates: PatchCoordinates
    constraints: Sequence[PatchConstraint]
    workers: int | None
    is_near_solution: bool = False  # while this is false, the defects are integrated coarsely
    damping: float = 0.0

    def linearise(self, points: Floats) -> newton.Linearisation | None:
        """The residuals, with a deferred Jacobian; None if some arc cannot be propagated."""
        if np.any(np.diff(points[:, 6]) <= 0.0):
            return None
        units = self.coordinates.units
        states, times = self.coordinates.to_model(points)
        tolerance = TOLERANCE if self.is_near_solution else _COARSE_TOLERANCE
        arcs = self._propagate(points, tolerance=tolerance)
        if np.any(arcs.status != Status.COMPLETED):
            return None
        ends = np.split(
            arcs.states, np.cumsum([len(times) - 1, *(len(c.times) for c in self.constraints)])
        )
        defects = (ends[0] - states[1:]) / units[:6]
        if not self.is_near_solution and np.abs(defects).max() < _COARSE_DEFECT:
            self.is_near_solution = True
            return self.linearise(points)
        violations = (
            c.residual(end, c.times) for c, end in zip(self.constraints, ends[1:], strict=False)
        )
        residual = np.concatenate([defects.ravel(), *violations])
        return newton.Linearisation.deferred(residual, partial(self.with_jacobian, points))

    def _start_patches(self, count: int) -> Ints:
        """The patch point at which each arc starts: the continuity arcs, then the constraints'."""
        return np.concatenate([np.arange(count - 1), *(c.patches for c in self.constraints)])

    def _propagate(self, points: Floats, **options: Any) -> BatchResult:
        states, times = self.coordinates.to_model(points)
        starts = self._start_patches(len(points))
        end_times = np.concatenate([times[1:], *(c.times for c in self.constraints)])
        return propagate_batch(
            self.model,
            states[starts],
            end_times - times[starts],
            start_times=times[starts],
            workers=self.workers,
            **options,
        )

    def with_jacobian(self, points: Floats) -> newton.Linearisation:
        """The residuals, with their Jacobian built from the STMs and factorised.

        A defect changes by Φ (δx[k] - ẋ[k] δt[k]) + ẋ(end) δt[k+1] - δx[k+1], where Φ is its arc's
        STM. So each defect has a block of 6 rows and 14 columns, for its two patch points.
        """
        units, count = self.coordinates.units, len(points)
        states, times = self.coordinates.to_model(points)
        arcs = self._propagate(points, stm=True, tolerance=_JACOBIAN_TOLERANCE, impacts=False)
        state_partials = self.coordinates.jacobian(points)
        start_partials = state_partials.copy()
        start_partials[:, :, 6] -= state_rates(self.model, states, times) * units[6]
        by_start = arcs.stm @ start_partials[self._start_patches(count)]
        by_end = -state_partials[1:]
        by_end[:, :, 6] += state_rates(self.model, arcs.states[: count - 1], times[1:]) * units[6]
        defects = (arcs.states[: count - 1] - states[1:]) / units[:6]
        blocks = np.concatenate([by_start[: count - 1], by_end], axis=2) / units[:6, None]

        residuals, values = [defects.ravel()], [blocks.ravel()]
        rows = [np.repeat(np.arange(defects.size), 14)]
        columns = [np.repeat(7 * np.arange(count - 1)[:, None] + np.arange(14), 6, axis=0).ravel()]
        first = count - 1
        for constraint in self.constraints:
            own_arcs = slice(first, first + len(constraint.patches))
            residual, gradient = _with_gradient(constraint, arcs.states[own_arcs], units)
            rows.append(np.repeat(sum(map(len, residuals)) + np.arange(len(residual)), 7))
            columns.append((7 * constraint.patches[:, None] + np.arange(7)).ravel())
            values.append(np.einsum("ni,nij->nj", gradient, by_start[own_arcs]).ravel())
            residuals.append(residual)
            first = own_arcs.stop
        return newton.Linearisation.of(
            residuals, values, rows, columns, scales=np.ones(points.shape), damping=self.damping
        )


def _with_gradient(
    constraint: PatchConstraint, states: Floats, units: Floats
) -> tuple[Floats, Floats]:
    """A constraint's residuals (n,), and their gradients (n, 6) by central differences."""
    steps = _DIFFERENCE_STEP * np.diag(units[:6])
    ahead, behind = (
        np.column_stack([constraint.residual(states + sign * h, constraint.times) for h in steps])
        for sign in (1.0, -1.0)
    )
    gradient = (ahead - behind) / (2.0 * _DIFFERENCE_STEP * units[:6])
    return constraint.residual(states, constraint.times), gradient
