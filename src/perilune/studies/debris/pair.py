"""The relative motion of two objects with uncertain states, and their most probable collisions.

All errors of both objects are functions of one vector z of independent standard normal variables,
called the draws. The length of z is therefore the size of the errors, in σ. The shortest z that leads
to a collision is called the design point, as in the first-order reliability method (FORM).

The primary is the user's spacecraft, and the secondary is the other object. Times are TDB seconds past
J2000, and relative states are in J2000 axes, in km and km/s.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Rows, dot, norm, rotate, transpose
from perilune.operations.dispersion import Dispersion, Paths

# A collision that needs larger errors than this has a probability under 1e-20, and is ignored.
MAX_ERROR_SIGMAS = 10.0
# The search goes somewhat further, so that it can converge on a design point near that limit.
SEARCH_LIMIT_SIGMAS = 1.2 * MAX_ERROR_SIGMAS

_MAX_ITERATIONS = 20  # A point that has not converged by then can still guide the sampling.
_MAX_ITERATIONS_AT_LIMIT = 6  # A search that stays at the limit on |z| has no collision to find.
_MAX_STEP_SIGMAS = 2.0  # A longer step would go too far from the point of linearisation.
_STEP_TOLERANCE_SIGMAS = 0.02  # Design points only guide the sampling, so this can be loose.
# A change of time has this looser tolerance, measured by the relative motion that it causes.
_TIME_TOLERANCE_SIGMAS = 5.0 * _STEP_TOLERANCE_SIGMAS
# Each step aims at a Gaussian about the hard body (W in `find_design_points`), whose σ includes the
# remaining range divided by this. The search then follows a long, thin error distribution around its
# curve, instead of cutting across it.
_RANGE_PER_TARGET_SIGMA = 5
# A step in time moves the objects by at most the range plus this many σ, or it would overshoot.
_TIME_STEP_SIGMAS = 3.0
_MIN_SPEED_KM_S = 1e-12  # This prevents a division by zero when the objects move together.
_MIN_EIGENVALUE_RATIO = 1e-15  # An eigenvalue under this fraction of the largest is rounding error.


@dataclass(frozen=True, eq=False)
class DispersedPair:
    """The secondary's state minus the primary's, as a function of the draws of both objects."""

    primary: Dispersion
    secondary: Dispersion

    @property
    def size(self) -> int:
        """The number of draws. The primary's come first."""
        return self.primary.size + self.secondary.size

    def propagate(self, draws: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Relative states (n, 6) at `times`, and their Jacobians (n, 6, size) by the draws."""
        split = self.primary.size
        primary, primary_jacobian = self.primary.propagate(
            draws[:, :split], times, with_partials=True
        )
        secondary, secondary_jacobian = self.secondary.propagate(
            draws[:, split:], times, with_partials=True
        )
        return secondary - primary, np.concatenate([-primary_jacobian, secondary_jacobian], axis=2)

    def paths(self, draws: Floats, start: float, stop: float) -> Paths:
        """The relative trajectory of each row of draws, between two times."""
        primary = self.primary.paths(draws[:, : self.primary.size], start, stop)
        secondary = self.secondary.paths(draws[:, self.primary.size :], start, stop)
        return lambda cases, times: secondary(cases, times) - primary(cases, times)

    def linear(self, times: Floats) -> tuple[Floats, Floats]:
        """The nominal relative states (n, 6), and their linearly propagated covariances (n, 6, 6)."""
        partials = np.concatenate(
            [self.primary.linear(times), self.secondary.linear(times)], axis=2
        )
        relative = self.secondary.trajectory.states(times) - self.primary.trajectory.states(times)
        return relative, partials @ transpose(partials)


@dataclass(frozen=True, eq=False)
class DesignPoints(Rows):
    """The most probable draws for a collision at each of n times, and the linearisation about them."""

    tdb_s: Floats
    draws: Floats  # (n, size)
    relative: Floats  # (n, 6): the relative state that those draws give, in km and km/s
    jacobian: Floats  # (n, 6, size): the partials of that state by the draws

    def take(self, rows: object) -> "DesignPoints":
        index = np.asarray(rows)
        return DesignPoints(
            tdb_s=self.tdb_s[index],
            draws=self.draws[index],
            relative=self.relative[index],
            jacobian=self.jacobian[index],
        )

    @property
    def mean_km(self) -> Floats:
        """The relative position (n, 3) that each linearisation predicts for zero draws."""
        return self.relative[:, :3] - (self.jacobian[:, :3] @ self.draws[..., None])[..., 0]

    @property
    def covariance(self) -> Floats:
        """The covariance (n, 3, 3) of the relative position in each linearisation, in km²."""
        return self.jacobian[:, :3] @ transpose(self.jacobian[:, :3])

    @property
    def is_finite(self) -> Bools:
        """False where the propagation failed."""
        return np.isfinite(self.relative.sum(axis=1) + self.jacobian.sum(axis=(1, 2)))


def find_design_points(
    pair: DispersedPair,
    radius_km: float,
    times: Floats,
    draws: Floats,
    time_sigmas_s: Floats,
    span: tuple[float, float],
) -> DesignPoints:
    """The smallest draws that bring the two objects together, by Gauss-Newton iteration.

    Each row minimises |z|² + ρᵀ W⁻¹ ρ, where ρ(z, t) is the relative position, and the covariance W
    describes a soft target: the hard body, widened by a fraction of the remaining range. With
    J = ∂ρ/∂z, an iteration aims at z = Jᵀ λ, where λ = -(J Jᵀ + W + s sᵀ)⁻¹ (ρ - J z). The vector s
    is the relative motion over `time_sigmas_s`, and lets the time t move too, within `span`.

    times: (n,) and draws: (n, size) are the initial guesses. time_sigmas_s: (n,), where 0 holds the
    time fixed. Rows whose propagation fails are left out of the result.
    """
    times, draws = times.copy(), draws.copy()
    rows = np.arange(len(times))
    relative = np.empty((len(times), 6))
    jacobian = np.empty((len(times), 6, pair.size))
    iterations_at_limit = np.zeros(len(times), dtype=int)
    for iterations_left in range(_MAX_ITERATIONS, -1, -1):
        relative[rows], jacobian[rows] = pair.propagate(draws[rows], times[rows])
        points = DesignPoints(
            tdb_s=times.copy(),
            draws=draws.copy(),
            relative=relative.copy(),
            jacobian=jacobian.copy(),
        )
        rows = rows[points.is_finite[rows]]
        active = points.take(rows)
        distance = norm(active.relative[:, :3])
        velocity = active.relative[:, 3:]
        speed = norm(velocity) + _MIN_SPEED_KM_S
        covariance = active.covariance

        target_variance = (distance / _RANGE_PER_TARGET_SIGMA) ** 2 + hard_body_variance(radius_km)
        widened = covariance + np.eye(3) * target_variance[:, None, None]
        farthest = distance + _TIME_STEP_SIGMAS * np.sqrt(np.trace(covariance, axis1=1, axis2=2))
        motion = velocity * np.minimum(time_sigmas_s[rows], farthest / speed)[:, None]
        multipliers = -solve_symmetric(
            widened + motion[:, :, None] * motion[:, None], active.mean_km
        )
        aim = (transpose(active.jacobian[:, :3]) @ multipliers[..., None])[..., 0]

        step = _limit_length(aim, SEARCH_LIMIT_SIGMAS) - active.draws
        step_sigmas = np.linalg.norm(step, axis=1)
        step_fraction = 1.0 / np.maximum(step_sigmas / _MAX_STEP_SIGMAS, 1.0)
        time_step_s = step_fraction * dot(motion, multipliers) * norm(motion) / speed
        new_times = np.clip(active.tdb_s + time_step_s, *span)
        sigmas_per_s = np.sqrt(dot(velocity, solve_symmetric(widened, velocity)))
        time_step_sigmas = np.abs(new_times - active.tdb_s) * sigmas_per_s

        at_limit = np.linalg.norm(aim, axis=1) > SEARCH_LIMIT_SIGMAS
        iterations_at_limit[rows] = (iterations_at_limit[rows] + 1) * at_limit
        moving = (step_sigmas > _STEP_TOLERANCE_SIGMAS) | (
            time_step_sigmas > _TIME_TOLERANCE_SIGMAS
        )
        continuing = moving & (iterations_at_limit[rows] < _MAX_ITERATIONS_AT_LIMIT)
        if not (iterations_left and continuing.any()):
            break
        rows = rows[continuing]
        draws[rows] += (step_fraction[:, None] * step)[continuing]
        times[rows] = new_times[continuing]
    return points.take(points.is_finite)


def hard_body_variance(radius_km: float) -> float:
    """R²/4 in km², the variance per axis of a uniform disc. It lets a Gaussian stand for the hard body."""
    return (radius_km / 2.0) ** 2


def solve_symmetric(matrices: Floats, vectors: Floats) -> Floats:
    """Solve A x = b for covariances A whose smallest eigenvalues may be lost to rounding."""
    variances, axes = principal_axes(matrices)
    return rotate(axes, rotate(transpose(axes), vectors) / variances)


def principal_axes(matrices: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of covariances, ascending and kept positive, and the eigenvectors as columns."""
    variances, axes = np.linalg.eigh(matrices)
    return np.maximum(variances, _MIN_EIGENVALUE_RATIO * variances[..., -1:]), axes


def _limit_length(vectors: Floats, length: float) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / length, 1.0)
