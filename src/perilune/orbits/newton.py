"""Damped minimum-norm Newton iteration, for sparse systems with more unknowns than equations.

It solves F(x) = 0. Each step δx minimises |δx / scale|² subject to J δx = -F, where J = ∂F/∂x.

The unknowns x are called "points". They form an array with one row for each patch point of a multiple
shooting problem, and each row starts with a nondimensional state.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from perilune.arrays import Floats, Ints

# The weight α of the identity block of the augmented system. It does not change the solution, but a
# value nearer to the Jacobian's small singular values than 1 improves the condition number.
_IDENTITY_WEIGHT = 1e-3
_MAX_ITERATIONS = 60  # allows for many steps that are cut to `_MAX_STATE_STEP`
# No state component changes by more than this in one step, which keeps the linearisation valid.
_MAX_STATE_STEP = 0.05
_MAX_STEP_TRIALS = 8  # each halves the step; if 1/128 of it is no better, the iteration is stuck
_STALLED_RATIO = 0.5  # the iteration has stalled if a step leaves more than this of the residual


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A system of equations, linearised at one set of points."""

    residual: Floats  # the residual F
    solve: Callable[[Floats], Floats]  # the minimum-norm step that cancels a given residual

    @classmethod
    def of(
        cls,
        residuals: Sequence[Floats],
        values: Sequence[Floats],
        rows: Sequence[Ints],
        columns: Sequence[Ints],
        scales: Floats,
        damping: float = 0.0,
    ) -> "Linearisation":
        """Factorise a sparse Jacobian J, whose entries are given in pieces that are concatenated.

        `scales` is shaped like the points, and changes of those sizes count equally in the norm. A
        column beyond the points' own is a slack variable: it adds to the norm, and is then dropped.

        With the Levenberg-Marquardt `damping` λ, the scaled step minimises |J δx + F|² + λ |δx|². It
        is found by sparse LU factorisation of the augmented system

            [ α I     Jᵀ    ] [δx]   [ 0]
            [  J   -(λ/α) I ] [ y] = [-F]

        because the normal equations would square the condition number.
        """
        from scipy.sparse import block_array, coo_array, eye_array
        from scipy.sparse.linalg import splu

        residual = np.concatenate(residuals)
        row, column = np.concatenate(rows), np.concatenate(columns)
        size = max(scales.size, column.max() + 1)
        column_scales = np.append(scales, np.ones(size - scales.size))
        entries = np.concatenate(values) * column_scales[column]
        jacobian = coo_array((entries, (row, column)), (len(residual), size)).tocsr()
        identity = _IDENTITY_WEIGHT * eye_array(size)
        corner = -1.0 / _IDENTITY_WEIGHT * damping * eye_array(len(residual)) if damping else None
        factors = splu(block_array([[identity, jacobian.T], [jacobian, corner]], format="csc"))

        def minimum_norm_step(to_cancel: Floats) -> Floats:
            # A residual from other points may have more or fewer rows with slack variables.
            right_side = np.zeros(size + len(residual))
            right_side[size : size + len(to_cancel)] = -to_cancel[: len(residual)]
            step = factors.solve(right_side)
            return scales * step[: scales.size].reshape(scales.shape)

        return cls(residual, minimum_norm_step)

    @classmethod
    def deferred(cls, residual: Floats, build: Callable[[], "Linearisation"]) -> "Linearisation":
        """A linearisation whose Jacobian is built only if a step is taken from it."""
        built = cache(build)
        return cls(residual, lambda to_cancel: built().solve(to_cancel))

    @property
    def max_residual(self) -> float:
        return float(np.abs(self.residual).max())


# Linearises the equations at given points, or returns None if those cannot be propagated.
Linearise = Callable[[Floats], Linearisation | None]


def solve(
    linearise: Linearise,
    points: Floats,
    tolerance: float,
    stalled_tolerance: float,
    max_iterations: int = _MAX_ITERATIONS,
) -> tuple[Floats, float]:
    """Iterate from `points`, whose first six columns are states, to a solution of F = 0.

    The iteration stops when the largest residual is below `tolerance`, or below `stalled_tolerance`
    once rounding error allows no more progress. It returns the last points and their largest
    residual, converged or not. That residual is infinite if the first points cannot be propagated.
    """
    current = linearise(points)
    if current is None:
        return points, math.inf
    for _ in range(max_iterations):
        if current.max_residual < tolerance:
            break
        accepted = _line_search(linearise, points, current, tolerance)
        if accepted is None:
            break
        stalled = accepted[1].max_residual > _STALLED_RATIO * current.max_residual
        if stalled and current.max_residual < stalled_tolerance:
            break
        points, current = accepted
    return points, current.max_residual


def _line_search(
    linearise: Linearise, points: Floats, current: Linearisation, tolerance: float
) -> tuple[Floats, Linearisation] | None:
    """Halve a Newton step until the next step, with the same Jacobian, would be shorter.

    This is the natural monotonicity test. It returns the new points and their linearisation, or
    None if no fraction of the step passes.
    """
    step = current.solve(current.residual)
    fraction = min(1.0, _MAX_STATE_STEP / float(np.abs(step[:, :6]).max()))
    for _ in range(_MAX_STEP_TRIALS):
        trial = linearise(points + fraction * step)
        if trial is not None and (
            trial.max_residual < tolerance
            or np.linalg.norm(current.solve(trial.residual)) < np.linalg.norm(step)
        ):
            return points + fraction * step, trial
        fraction /= 2.0
    return None
