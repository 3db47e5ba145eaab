"""The least-squares problem of orbit determination: its linearisation, and its Gauss-Newton iteration.

The problem is linearised about an arc, which is a reference trajectory held as Moon-centred J2000 states
at times called nodes. A leg is the propagation from one node to the next, and its defect is the amount by
which it misses that node. The dynamical time is √(r³/μ) about the Moon or the Earth.

The solve-for parameters are, in this order: the state (6), Cr·A/m, the measurement biases, and four for
each maneuver, which are its Δv and its epoch. There are no consider parameters. `smoother` states the
linear problem that each iteration solves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import DAY_S, HOUR_S, LIGHT_KM_S
from perilune.estimation.arc import LONGEST_LEG_S, ReferenceArc, dynamical_time_s
from perilune.estimation.observations import Computed, Kind, MeasurementModel
from perilune.estimation.smoother import LinearisedArc, SrifSolution

# These are indices into the solve-for parameters.
CR_AREA_MASS = 6
FIRST_BIAS = 7

# Without an a priori covariance, this 1σ keeps the equations regular and leaves the answer to the data.
_DIFFUSE_SIGMA_KM = 1000.0
# The diffuse velocity σ is the position σ over the dynamical time. This cap keeps it wide far from a body.
_MAX_DIFFUSE_TIME_S = 1e5

# A step that changes χ² by less than this moves the estimate by a small fraction of its σ.
_CHI_SQUARE_TOLERANCE = 0.05
# The position defects that are tolerated scale with that tolerance. By default they are 1 cm.
_DEFECT_KM_PER_CHI_SQUARE = 2e-4
# A step moves no node by more than this share of its distance from the Moon, or it would be far from linear.
_MAX_RELATIVE_STEP = 0.15
# A step moves a maneuver's epoch by at most the smaller of this and the dynamical time, since the partials
# by that epoch hold only to first order.
_MAX_EPOCH_STEP_S = 2.0 * LONGEST_LEG_S
_END_MARGIN_S = 0.1  # A maneuver stays this far inside the arc, so that it has a leg on each side.

# A maneuver's epoch can oscillate between nearly equal minima, so late iterations damp its steps.
_UNDAMPED_ITERATIONS = 6  # These leave a well-behaved fit free to converge at the full rate.
_FIRST_DAMPING_SIGMA_S = 600.0  # The first damped iteration holds the epoch with this 1σ.
_DAMPING_GROWTH = 5.0  # Each later iteration holds it this many times more tightly.

# This stands for a leg without process noise. It is not zero, since the robust fit divides by the noise.
_NEGLIGIBLE_HOURS = 1e-20


class GaussNewtonStep(NamedTuple):
    """The last iteration of a fit: its reference arc, and the linear solution about that arc."""

    arc: ReferenceArc
    solution: SrifSolution
    weights: Floats  # 1/σ of each measurement, or 0 for a rejected one
    computed: Computed
    converged: bool


# A solver returns the solution of the linear problem, and the measurement weights that it used.
LinearSolver = Callable[[LinearisedArc, ReferenceArc], tuple[SrifSolution, Floats]]


def process_noise_sigmas(arc: ReferenceArc, noise_mm_s: float) -> Floats:
    """The 1σ per axis, in km/s, of the impulse that stands for white acceleration noise on each leg.

    `noise_mm_s` is the random walk of the velocity that the noise causes, in mm/s per √h.
    """
    hours = np.diff(arc.times) / HOUR_S
    # A maneuver's node moves between iterations, so its share of the noise goes to the next node.
    for node in sorted(map(arc.node_of, arc.maneuvers)):
        hours[node : node + 1] += hours[node - 1]
        hours[node - 1] = _NEGLIGIBLE_HOURS
    return noise_mm_s * 1e-6 * np.sqrt(hours)


@dataclass(frozen=True, eq=False)
class EstimationProblem:
    """The measurements of a fit, their noise, and the a priori information on its parameters."""

    measurements: MeasurementModel
    sigmas: Floats  # the 1σ noise of each measurement
    bias_of: Ints  # the index of each measurement's bias, or -1 if it has none
    bias_sigmas: Floats  # the a priori 1σ of each bias, whose a priori value is 0
    a_priori_cr_area_mass: tuple[float, float]  # the value and its 1σ, in m²/kg
    # This is the first node's state and covariance. None stands for a diffuse a priori.
    a_priori_state: tuple[Floats, Floats] | None = None
    # If this is set, the parameter after each one-way bias is its drift per day from this epoch.
    drift_from_tdb_s: float | None = None

    def subset(self, rows: slice) -> "EstimationProblem":
        """The same problem with only these measurements."""
        fewer = replace(self.measurements, observations=self.measurements.observations.take(rows))
        return replace(
            self, measurements=fewer, sigmas=self.sigmas[rows], bias_of=self.bias_of[rows]
        )

    def diffuse_covariance(self, arc: ReferenceArc, sigma_km: float = _DIFFUSE_SIGMA_KM) -> Floats:
        """A wide covariance (6, 6) for the first node, with a velocity σ that suits the orbit."""
        time_scale_s = float(dynamical_time_s(arc.states[0], arc.times[0], arc.model.ephemeris))
        sigma_km_s = sigma_km / min(time_scale_s, _MAX_DIFFUSE_TIME_S)
        return np.diag(np.repeat([sigma_km, sigma_km_s], 3) ** 2)

    def linearised(self, arc: ReferenceArc) -> tuple[LinearisedArc, Computed]:
        """The linear equations about an arc, and the measurements that are computed on it."""
        observed = self.measurements.observations
        computed = self.measurements(arc)
        legs = len(arc.times) - 1
        first_maneuver = FIRST_BIAS + len(arc.biases)
        size = first_maneuver + 4 * len(arc.maneuvers)

        stms = np.tile(np.eye(size), (legs, 1, 1))
        stms[:, :6, :7] = arc.partials(np.arange(legs), arc.times[1:])
        defects = np.zeros((legs, size))
        defects[:, :6] = arc.defects
        for number, maneuver in enumerate(arc.maneuvers):
            stm = stms[arc.node_of(maneuver) - 1]
            column = first_maneuver + 4 * number
            stm[3:6, column : column + 3] = np.eye(3)
            stm[:3, column + 3] = -maneuver.dv_km_s  # A delay δt shifts the position by -Δv δt.

        # A measurement belongs to the leg in which its signal met the spacecraft, or to an earlier one
        # if that keeps the legs in ascending order. The partials of its instants are mapped to that leg.
        mean_tdb_s = np.bincount(computed.row, computed.tdb_s) / np.bincount(computed.row)
        leg = np.minimum.accumulate(arc.leg_of(mean_tdb_s)[::-1])[::-1]
        instant_leg = arc.leg_of(computed.tdb_s)
        partials = np.zeros((len(instant_leg), size))
        partials[:, :7] = np.vecmat(computed.partials, arc.partials(instant_leg, computed.tdb_s))
        while (later := instant_leg > leg[computed.row]).any():
            instant_leg[later] -= 1
            partials[later] = np.vecmat(partials[later], stms[instant_leg[later]])
        while (earlier := instant_leg < leg[computed.row]).any():
            inverses = np.linalg.inv(stms[instant_leg[earlier]])
            partials[earlier] = np.vecmat(partials[earlier], inverses)
            instant_leg[earlier] += 1
        rows = np.zeros((len(observed), size + 1))
        first_instants = np.searchsorted(computed.row, np.arange(len(rows)))
        rows[:, :-1] = np.add.reduceat(partials, first_instants)

        # An offset of the transmitter's frequency scales its Doppler shift too.
        bias_partials = 1.0 - (observed.kind == Kind.ONE_WAY) * computed.values / LIGHT_KM_S
        biased = np.flatnonzero(self.bias_of >= 0)
        rows[biased, FIRST_BIAS + self.bias_of[biased]] = bias_partials[biased]
        if self.drift_from_tdb_s is not None:
            drifting = np.flatnonzero(observed.kind == Kind.ONE_WAY)
            days = (observed.tdb_s[drifting] - self.drift_from_tdb_s) / DAY_S
            rows[drifting, FIRST_BIAS + self.bias_of[drifting] + 1] = days
        biases = rows[:, FIRST_BIAS:first_maneuver] @ arc.biases
        rows[:, -1] = observed.residuals(computed.values + biases)
        system = LinearisedArc(
            a_priori=self._a_priori_information(arc),
            stms=stms,
            defects=defects,
            rows=rows * computed.sky_scale[:, None],
            leg=leg,
        )
        return system, computed

    def iterate(
        self,
        arc: ReferenceArc,
        solver: LinearSolver,
        max_iterations: int,
        tolerance: float = _CHI_SQUARE_TOLERANCE,
    ) -> GaussNewtonStep:
        """Gauss-Newton iteration: linearise about the arc, solve, and correct the arc.

        It has converged when the next correction x would change the weighted residuals by
        Σ (w H x)² < `tolerance`, and the legs join. The last correction is returned, but not applied.
        """
        for iteration in range(max_iterations):
            undamped, computed = self.linearised(arc)
            system = _damped(undamped, arc, iteration - _UNDAMPED_ITERATIONS)
            solution, weights = solver(system, arc)
            change = np.sum(((system.reference_residuals - solution.residuals) * weights) ** 2)
            defect_km = norm(system.defects[:, :3]).max()
            converged = change < tolerance and defect_km < _DEFECT_KM_PER_CHI_SQUARE * tolerance
            if converged or iteration == max_iterations - 1:
                break
            arc = corrected(arc, solution)
        return GaussNewtonStep(
            arc=arc,
            # The damping must not narrow the covariance that is reported.
            solution=solution if system is undamped else solver(undamped, arc)[0],
            weights=weights,
            computed=computed,
            converged=bool(converged),
        )

    def _a_priori_information(self, arc: ReferenceArc) -> Floats:
        """The array [R₀ | z₀], where z₀ is R₀ times the a priori values minus those of the arc."""
        state, covariance = self.a_priori_state or (arc.states[0], self.diffuse_covariance(arc))
        cr_area_mass, cr_area_mass_sigma = self.a_priori_cr_area_mass
        maneuver_sigmas = (each.a_priori_sigmas for each in arc.maneuvers)
        sigmas = np.concatenate(
            [[1.0] * 6, [cr_area_mass_sigma], self.bias_sigmas, *maneuver_sigmas]
        )
        root = np.diag(1.0 / sigmas)
        root[:6, :6] = np.linalg.inv(np.linalg.cholesky(covariance))
        maneuvers = (each.a_priori - np.append(each.dv_km_s, each.tdb_s) for each in arc.maneuvers)
        deviation = np.concatenate(
            [state - arc.states[0], [cr_area_mass - arc.cr_area_mass], -arc.biases, *maneuvers]
        )
        return np.column_stack([root, root @ deviation])


def _damped(system: LinearisedArc, arc: ReferenceArc, level: int) -> LinearisedArc:
    """Levenberg-Marquardt damping of the maneuvers' epochs alone. A negative level applies none."""
    if level < 0 or not arc.maneuvers:
        return system
    a_priori = system.a_priori.copy()
    epochs = np.arange(FIRST_BIAS + len(arc.biases) + 3, len(a_priori), 4)
    undamped = a_priori[epochs, epochs]
    a_priori[epochs, epochs] = np.hypot(undamped, _DAMPING_GROWTH**level / _FIRST_DAMPING_SIGMA_S)
    a_priori[epochs, -1] *= undamped / a_priori[epochs, epochs]
    return replace(system, a_priori=a_priori)


def corrected(arc: ReferenceArc, solution: SrifSolution) -> ReferenceArc:
    """The arc with the solution's corrections applied, scaled down if they move a node too far."""
    # `norm` takes the first three components of each row, which are the position.
    relative_step = float(np.max(norm(solution.corrections) / norm(arc.states)))
    corrections = solution.corrections / max(relative_step / _MAX_RELATIVE_STEP, 1.0)
    parameters = corrections[-1]
    first_maneuver = FIRST_BIAS + len(arc.biases)
    arc = replace(
        arc,
        states=arc.states + corrections[:, :6],
        cr_area_mass=arc.cr_area_mass + parameters[CR_AREA_MASS],
        biases=arc.biases + parameters[FIRST_BIAS:first_maneuver],
    )
    for index, change in enumerate(parameters[first_maneuver:].reshape(-1, 4)):
        maneuver = arc.maneuvers[index]
        time_scale_s = dynamical_time_s(
            arc.states[arc.node_of(maneuver)], np.array(maneuver.tdb_s), arc.model.ephemeris
        )
        max_shift_s = min(float(time_scale_s), _MAX_EPOCH_STEP_S)
        tdb_s = np.clip(
            maneuver.tdb_s + np.clip(change[3], -max_shift_s, max_shift_s),
            arc.times[0] + _END_MARGIN_S,
            arc.times[-1] - _END_MARGIN_S,
        )
        moved = replace(maneuver, tdb_s=tdb_s, dv_km_s=maneuver.dv_km_s + change[:3])
        arc = arc.with_maneuver(moved, replacing=index)
    return arc
