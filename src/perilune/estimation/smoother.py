"""A square-root information filter (SRIF) and smoother for one iteration of orbit determination.

The problem is linearised about a reference trajectory, the arc, which is held as states at nodes in time.
The arc has nodes k = 0, 1, …, and leg k runs from node k to node k + 1. The n unknowns x[k] at a node
are the six corrections to the reference state, followed by those to the constant parameters. Process
noise is a velocity impulse σ[k] u[k] at the end of each leg. The smoother minimises

    χ² = |R₀ x[0] - z₀|² + Σᵢ wᵢ² (yᵢ - Hᵢ x[leg of i])² + Σₖ |u[k]|²

subject to x[k+1] = Φ[k] x[k] + d[k] + B σ[k] u[k], where B selects the velocity. (R₀, z₀) is the a priori
information, y holds the residuals about the reference, H their partials, Φ the state transition
matrices (STM), and d the defects of the reference. Without process noise, this is batch least squares.

An "information array" is a matrix [R | z] that stands for the equations R x = z with unit noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf

from perilune.arrays import Floats, Ints, qr_upper_triangle, transpose


@dataclass(frozen=True, eq=False)
class LinearisedArc:
    """The linear equations of a fit about a reference trajectory, with n unknowns at each node."""

    a_priori: Floats  # (n, n + 1): the information array [R₀ | z₀] at the first node
    stms: Floats  # (legs, n, n): Φ
    defects: Floats  # (legs, n): d
    rows: Floats  # (measurements, n + 1): [H | y], unweighted, with H at the start of the row's leg
    leg: Ints  # (measurements,): the leg of each measurement, in ascending order

    @cached_property
    def inverse_stms(self) -> Floats:
        return np.asarray(np.linalg.inv(self.stms), dtype=float)

    @property
    def reference_residuals(self) -> Floats:
        """Observed minus computed on the reference trajectory: the prefit residuals y."""
        return self.rows[:, -1]

    def weighted_rows_by_leg(self, weights: Floats) -> list[Floats]:
        edges = np.searchsorted(self.leg, np.arange(1, len(self.stms)))
        return np.split(self.rows * weights[:, None], edges)


def _householder(rows: Floats) -> Floats:
    """The R of a QR decomposition. The caller must clear the reflectors below its diagonal."""
    return dgeqrf(rows, overwrite_a=True)[0][: rows.shape[1]]


class SrifSolution:
    """The solution of a `LinearisedArc`. The filter runs at once, and the smoother on demand.

    `weights` is 1/σ of each measurement, or 0 for a rejected one. `noise_km_s` is the 1σ per axis of
    the process noise impulse at the end of each leg.

    Attributes
    ----------
    chi_square
        The minimum of χ².
    neg2_log_likelihood
        -2 ln L, where L is the likelihood of the data with all unknowns integrated out. It is χ² plus
        the log of the ratio of the a posteriori and a priori information determinants, for det Φ = 1.
        It omits a constant that depends on the weights, so compare it only between equal weights.
    """

    def __init__(self, system: LinearisedArc, weights: Floats, noise_km_s: Floats) -> None:
        self.system = system
        self.noise_km_s = noise_km_s
        self._weighted_rows = system.weighted_rows_by_leg(weights)
        legs, size = system.defects.shape
        # Substituting x[k] = Φ⁻¹ (x[k+1] - d - B σ u) turns equations in x[k] into equations in
        # (u, x[k+1]). That is a multiplication of their information array by this matrix.
        time_update = np.zeros((legs, size + 1, size + 4))
        time_update[:, :size, :3] = -system.inverse_stms[:, :, 3:6] * noise_km_s[:, None, None]
        time_update[:, :size, 3:-1] = system.inverse_stms
        time_update[:, :size, -1] = np.matvec(system.inverse_stms, system.defects)
        time_update[:, size, -1] = 1.0
        upper_mask = np.triu(np.ones((size + 4, size + 4)))
        # Three rows say that u = 0 ± 1. A row of zeros gives a leg without data a square factor.
        noise_rows = np.eye(4, size + 4)
        noise_rows[3] = 0.0
        # The columns of a leg's factor are u (3), x[k+1] (n) and the right-hand side.
        factors = np.empty((legs, size + 4, size + 4))
        information = system.a_priori
        for leg, rows in enumerate(self._weighted_rows):
            propagated = np.concatenate([information, rows]) @ time_update[leg]
            factors[leg] = upper_mask * _householder(np.concatenate([propagated, noise_rows]))
            information = factors[leg, 3:-1, 3:]
        self._factors = factors
        self._forward_information = np.concatenate([system.a_priori[None], factors[:, 3:-1, 3:]])
        self.chi_square = float(np.sum(factors[:, -1, -1] ** 2))
        diagonals = [
            np.diagonal(factors[:, :3, :3], 0, 1, 2),
            np.diag(information),
            1.0 / np.diag(system.a_priori),
        ]
        log_determinant = sum(np.log(np.abs(diagonal)).sum() for diagonal in diagonals)
        self.neg2_log_likelihood = self.chi_square + 2.0 * log_determinant

    @property
    def corrections(self) -> Floats:
        """The smoothed unknowns x at every node, (nodes, n)."""
        return self._smoothed[0]

    @property
    def noise_impulses(self) -> Floats:
        """The smoothed process noise impulses in km/s, (legs, 3)."""
        return self._smoothed[1]

    @cached_property
    def residuals(self) -> Floats:
        """The linear postfit residuals y - H x, in the units of the measurements."""
        rows = self.system.rows
        return rows[:, -1] - np.vecdot(rows[:, :-1], self.corrections[self.system.leg])

    def covariances(self, *, smoothed: bool) -> Floats:
        """The covariance (nodes, n, n) from all the data, or else from the data before each node."""
        information = self._forward_information
        if smoothed:
            both = np.concatenate([information, self._backward_information], axis=1)
            information = qr_upper_triangle(both)[:, :-1]
        roots = np.linalg.inv(information[..., :-1])
        return roots @ transpose(roots)

    def impulse_tests(self, a_priori_sigma_km_s: float) -> tuple[Floats, Floats]:
        """A likelihood-ratio test for one more impulse, made at every node in turn.

        The forward filter's information holds before the impulse, and the backward filter's after it.
        Returns the reduction of χ² (nodes,) that the impulse gives, and its estimate (nodes, 3) in km/s.
        """
        forward, backward = self._forward_information, self._backward_information
        nodes, size = forward.shape[:2]
        # The columns are the unknowns after the impulse (n), the impulse (3) and the right-hand side.
        rows = np.zeros((nodes, 2 * size + 3, size + 4))
        for block, information in ((slice(size), forward), (slice(size, -3), backward)):
            rows[:, block, :size] = information[..., :-1]
            rows[:, block, -1] = information[..., -1]
        rows[:, :size, size:-1] = -forward[..., 3:6]
        rows[:, -3:, size:-1] = np.eye(3) / a_priori_sigma_km_s
        marginal = qr_upper_triangle(rows)[:, size:-1, size:]
        impulses = np.linalg.solve(marginal[..., :3], marginal[..., 3:])[..., 0].astype(float)
        return np.sum(marginal[..., 3] ** 2, axis=1), impulses

    @cached_property
    def _smoothed(self) -> tuple[Floats, Floats]:
        """The corrections and the noise impulses, by back-substitution from the last node."""
        system, final = self.system, self._forward_information[-1]
        # With these, the impulse of leg k is gains[k, :, -1] - gains[k, :, :-1] @ x[k+1].
        gains = (
            np.linalg.solve(self._factors[:, :3, :3], self._factors[:, :3, 3:])
            * self.noise_km_s[:, None, None]
        )
        corrections = np.empty(self._forward_information.shape[:2])
        impulses = np.empty((len(gains), 3))
        corrections[-1] = np.linalg.solve(final[:, :-1], final[:, -1])
        for leg in reversed(range(len(gains))):
            impulses[leg] = gains[leg, :, -1] - gains[leg, :, :-1] @ corrections[leg + 1]
            before_impulse = corrections[leg + 1] - system.defects[leg]
            before_impulse[3:6] -= impulses[leg]
            corrections[leg] = system.inverse_stms[leg] @ before_impulse
        return corrections, impulses

    @cached_property
    def _backward_information(self) -> Floats:
        """The information array (nodes, n, n + 1) of each node from the data after it alone."""
        system = self.system
        legs, size = system.defects.shape
        # Substituting x[k+1] = Φ x[k] + d + B σ u turns equations in x[k+1] into ones in (u, x[k]).
        time_update = np.zeros((legs, size + 1, size + 4))
        time_update[:, 3:6, :3] = np.eye(3) * self.noise_km_s[:, None, None]
        time_update[:, :size, 3:-1] = system.stms
        time_update[:, :size, -1] = -system.defects
        time_update[:, size, -1] = 1.0
        noise_rows = np.eye(3, size + 4)
        add_noise_columns = np.eye(size + 1, size + 4, 3)
        information = np.zeros((legs + 1, size, size + 1))
        for leg in reversed(range(legs)):
            later = information[leg + 1] @ time_update[leg]
            rows = np.concatenate([noise_rows, later, self._weighted_rows[leg] @ add_noise_columns])
            information[leg] = np.triu(_householder(rows)[3 : size + 3, 3:])
        return information
