"""Orbit determination in every trial of a simulation, from simulated two-way range and range rate.

The method is an iterated square-root filter, with one batch update from each data cut-off to the next.
Each update is relinearised about the estimated trajectory until it converges, since an error of tens
of kilometres at perilune is far from linear. The filter's state is the position and velocity, Cr·A/m,
and a range bias for each station. An update also solves for the error of each impulse in its arc.

A data cut-off is the time after which measurements come too late to be used for a burn. The `fleet` holds
the true states of the Monte Carlo trials, from which the measurements are simulated. The `plan` lists the
times and stations of the normal points, each of which stands for part of a tracking pass. States are in
Moon-centred J2000, km and km/s, and times are in seconds past J2000 TDB.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, Ints, norm, qr_upper_triangle, transpose
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.estimation.signals import Signal
from perilune.operations.covariance import execution_root
from perilune.operations.fleet import TRUTH_TOLERANCE, Fleet
from perilune.operations.settings import ErrorModel
from perilune.operations.tracking_plan import TrackingPlan
from perilune.operations.trial_paths import TrialPaths
from perilune.operations.uncertainty import normal_draws
from perilune.propagation.batch import propagate_batch

_MOST_ITERATIONS = 10  # An update that needs more is counted as failed, and keeps its last iterate.
# These two thresholds apply to how far a step moves the trajectory, as a fraction of its distance from
# the Moon. That fraction measures how nonlinear the step is.
_CONVERGED_CHANGE = 3e-5  # Below this, another iteration would change almost nothing.
_RELINEARISE_CHANGE = 3e-3  # Below this, the partials of the last iteration are reused.
_FIRST_TOLERANCE = 1e-8  # The first iteration is always followed by another, so it can be rough.
# Partials need less accuracy than residuals, so they have a looser tolerance and a lower gravity degree.
_PARTIALS_TOLERANCE = 1e-6
_PARTIALS_GRAVITY_DEGREE = 2
_MOST_STEPS = 2000  # This abandons the partials of a diverging estimate that falls through a body.
# The state is nearly linear in Cr·A/m, so this finite-difference step can be well above the noise.
_CR_AREA_MASS_STEP_M2_KG = 1e-3
# Process noise with this 1σ is added at each update, for the integrator's own errors. It also keeps
# the covariance regular. Its parts are the position in km, the velocity in km/s and Cr·A/m in m²/kg.
_PROCESS_NOISE_SIGMAS = [1e-5] * 3 + [2e-10] * 3 + [1e-9]
_BIAS_PROCESS_NOISE_KM = 1e-8
# An impulse is kept until its planned time is this far behind the cut-off, because a trial that runs late
# may still have the impulse ahead of its filter's epoch. On the 9:2 NRHO, a trial that is this late at a
# perilune has been lost.
_LARGEST_DELAY_S = 2.0 * DAY_S
# A signal meets the spacecraft over a second before it is received. Data received this soon after
# the start of an arc is left out, so that no measurement refers to a time before the arc.
_LIGHT_TIME_MARGIN_S = 10.0
_BEFORE_NOW_S = 1.0  # The data and the cut-off end this early, to precede any impulse made now.


class APriori(NamedTuple):
    """An a priori state (6,), and the 1σ (6,) of the true states about it, in km and km/s."""

    state: Floats
    sigmas: Floats


class Estimates(NamedTuple):
    """Each trial's estimate at one time, in Moon-centred J2000, km, km/s and m²/kg."""

    states: Floats  # (trials, 6)
    covariance: Floats  # (trials, 6, 6)
    cr_area_mass: Floats  # (trials,)
    converged: Bools  # (trials,)

    def statistics(self, true_states: Floats) -> Floats:
        """The errors and sigmas of the estimates, (trials, 6), in the columns that `NAVIGATION` names.

        These are the error and the 1σ of the position in km, the same of the velocity in cm/s, the NEES,
        and 1 if the update did not converge. Each error and 1σ is the root sum square of three axes.
        NEES is the normalised estimation error squared, eᵀ P⁻¹ e. A consistent filter's mean is 6.
        """
        errors = self.states - true_states
        sigmas = np.sqrt(np.diagonal(self.covariance, 0, 1, 2))
        correlations = self.covariance / sigmas[:, None] / sigmas[..., None]
        nees = np.vecdot(
            errors / sigmas, np.linalg.solve(correlations, (errors / sigmas)[..., None])[..., 0]
        )
        position_km = norm(errors), norm(sigmas)
        velocity_cm_s = norm(errors[:, 3:]) * 1e5, norm(sigmas[:, 3:]) * 1e5
        return np.column_stack([*position_km, *velocity_cm_s, nees, ~self.converged])


@dataclass(frozen=True, eq=False)
class _RecordedImpulse:
    """A burn or a disturbance of every trial, which the filter has not yet left behind."""

    planned_tdb_s: float
    tdb_s: Floats  # (trials,): when each trial really had it
    true_states_after: Floats  # (trials, 6): they serve only to simulate the measurements
    known_dv: Floats  # (trials, 3), in km/s
    root: Floats  # (trials, 3, 3): the square root of the covariance of the unknown part


class Navigator:
    """The navigation filters of a group of trials that are simulated together, called a chunk.

    A filter knows each commanded burn, but of a disturbance only its time and its covariance.
    """

    def __init__(
        self,
        plan: TrackingPlan,
        fleet: Fleet,
        errors: ErrorModel,
        seed: int,
        a_priori: APriori | None = None,
    ) -> None:
        """Without `a_priori`, each first estimate is the true state plus a navigation error."""
        self.plan = plan
        self.fleet = fleet
        self._seed = seed
        self._errors = errors
        count = len(fleet.trials)
        cr_area_mass = fleet.model.cr_area_mass_m2_kg
        cr_area_mass_sigma = (
            cr_area_mass * np.hypot(errors.area_error_pct, errors.reflectivity_error_pct) / 300.0
        )
        bias_sigma_km = plan.schedule.range_bias_m * 1e-3
        state_sigmas = np.repeat([errors.nav_km, errors.nav_cm_s * 1e-5], 3) / 3.0
        draws = self._draws("first estimate", 6 + plan.stations)
        states = fleet.states + state_sigmas * draws[:, :6]
        if a_priori:
            states = np.tile(a_priori.state, (count, 1))
            state_sigmas = a_priori.sigmas
        self._true_biases_km = bias_sigma_km * draws[:, 6:]
        self._true_states = fleet.states.copy()  # at the filter's epoch
        # The filter's epoch is an instant early, so that an impulse at the very start lies after it.
        self._tdb_s = np.nextafter(fleet.tdb_s, -np.inf)
        self._last_cutoff_tdb_s = float(fleet.tdb_s[0])
        self._mean = np.column_stack([states, np.full(count, cr_area_mass), 0.0 * draws[:, 6:]])
        self._noise_root = np.diag(_PROCESS_NOISE_SIGMAS + [_BIAS_PROCESS_NOISE_KM] * plan.stations)
        sigmas = [*state_sigmas, cr_area_mass_sigma, *[bias_sigma_km] * plan.stations]
        self._root = np.tile(np.diag(sigmas) + self._noise_root, (count, 1, 1))
        self._impulses: list[_RecordedImpulse] = []
        self.arrive(self._last_cutoff_tdb_s)

    def arrive(self, planned_tdb_s: float, cutoff_hours: float | None = None) -> None:
        """Record that the fleet has reached the event that was planned for this time.

        The data cut-off is counted back from the planned time, so all trials use the same passes.
        `cutoff_hours` replaces the schedule's cut-off for this event.
        """
        self._planned_tdb_s = planned_tdb_s
        self._cutoff_hours = (
            self.plan.schedule.cutoff_hours if cutoff_hours is None else cutoff_hours
        )

    def note_burn(self, commanded: Floats) -> None:
        """Record the burns (trials, 3) in km/s that the fleet has just been commanded to make."""
        self.note(commanded, execution_root(self._errors, commanded))

    def note(self, known_dv: Floats, root: Floats) -> None:
        """Record an impulse that the fleet has just had: its known part, and a covariance root.

        `known_dv` is (trials, 3) in km/s. `root` is the square root of the covariance of the unknown part,
        (3, 3) or (trials, 3, 3).

        Every chunk must record the same impulses, if only as zeros, so that a trial's estimate does
        not depend on the other trials of its chunk.
        """
        self._impulses.append(
            _RecordedImpulse(
                planned_tdb_s=self._planned_tdb_s,
                tdb_s=self.fleet.tdb_s.copy(),
                true_states_after=self.fleet.states.copy(),
                known_dv=known_dv,
                root=np.broadcast_to(root, (len(known_dv), 3, 3)),
            )
        )

    def estimate(self, keep: bool = False) -> Estimates:
        """Estimate the present states from the data up to the cut-off.

        With `keep`, the filter's own epoch advances to that cut-off. A lost trial's row is a filler.
        """
        cutoff = max(self._planned_tdb_s - self._cutoff_hours * HOUR_S, self._last_cutoff_tdb_s)
        points = np.arange(
            *np.searchsorted(self.plan.sites.tdb_s, [self._last_cutoff_tdb_s, cutoff])
        )
        alive = np.flatnonzero(self.fleet.alive)
        count = len(self.fleet.trials)
        estimates = Estimates(
            states=self.fleet.states.copy(),
            covariance=np.tile(np.eye(6), (count, 1, 1)),
            cr_area_mass=self._mean[:, 6].copy(),
            converged=np.ones(count, dtype=bool),
        )
        if alive.size:
            update = _FilterUpdate(self, alive, points, cutoff)
            means, roots, estimates.converged[alive] = update.solve()
            estimates.states[alive] = means[:, 1, :6]
            estimates.cr_area_mass[alive] = means[:, 1, 6]
            estimates.covariance[alive] = roots[:, 1, :6] @ transpose(roots[:, 1, :6])
            if keep:
                with_noise = np.concatenate(
                    [transpose(roots[:, 0]), np.tile(self._noise_root, (len(alive), 1, 1))], axis=1
                )
                self._mean[alive] = means[:, 0]
                self._root[alive] = transpose(qr_upper_triangle(with_noise))
                self._tdb_s[alive] = update.output_times[:, 0]
                self._true_states[alive] = update.truth(update.output_times)[:, 0]
        if keep:
            self._last_cutoff_tdb_s = cutoff
            self._impulses = [
                impulse
                for impulse in self._impulses
                if impulse.planned_tdb_s > cutoff - _LARGEST_DELAY_S
            ]
        return estimates

    def _draws(self, stream: str, *shape: int) -> Floats:
        return normal_draws(self._seed, self.fleet.trials.tolist(), stream, *shape)


class _FilterUpdate:
    """One measurement update of some trials, over the arc from the filter's epoch to the present.

    The unknowns u are scaled to an a priori covariance of I. The filter's state at its epoch is
    mean + root u₀, and impulse k is its known Δv + root_k u_k.
    """

    def __init__(self, navigator: Navigator, rows: Ints, points: Ints, cutoff: float) -> None:
        """Simulate the measurements of the trials `rows` at the tracking plan's normal `points`."""
        plan, fleet, impulses = navigator.plan, navigator.fleet, navigator._impulses
        self.model = fleet.model
        self.sites = plan.sites.take(points)
        self.station = plan.station[points]
        self.mean, self.root = navigator._mean[rows], navigator._root[rows]
        start, now = navigator._tdb_s[rows], fleet.tdb_s[rows]
        impulse_times = np.array([each.tdb_s[rows] for each in impulses]).reshape(-1, len(rows))
        self.leg_times = np.column_stack([start, *np.maximum(impulse_times, start), now])
        self.output_times = np.column_stack(
            [np.maximum(np.minimum(cutoff, now - _BEFORE_NOW_S), start), now]
        )
        # In a trial whose arc starts after an impulse, that impulse is made zero.
        self.known_dv: list[Floats] = []
        self.impulse_roots: list[Floats] = []
        true_states_after = []
        for impulse, in_arc in zip(impulses, impulse_times > start, strict=True):
            self.known_dv.append(impulse.known_dv[rows] * in_arc[:, None])
            self.impulse_roots.append(impulse.root[rows] * in_arc[:, None, None])
            true_states_after.append(
                np.where(in_arc[:, None], impulse.true_states_after[rows], np.nan)
            )
        self.truth = TrialPaths(
            self.model,
            self.leg_times,
            cr_area_mass=fleet.cr_area_mass[rows],
            initial_states=navigator._true_states[rows],
            impulses=true_states_after,
            restart=True,
        )

        signal = Signal.trace(self.sites, self.truth, self.model.ephemeris)
        raw_sigmas = np.array(
            [plan.schedule.range_sigma_m * 1e-3, plan.schedule.range_rate_sigma_mm_s * 1e-6]
        )
        sigmas = raw_sigmas / np.sqrt(plan.counts[points])[:, None]
        self.observed = np.stack(
            [
                signal.range()[0] + navigator._true_biases_km[rows][:, self.station],
                signal.range_rate()[0],
            ],
            axis=-1,
        )
        stream = f"tracking {navigator._last_cutoff_tdb_s:.0f}"
        self.observed += sigmas * navigator._draws(stream, len(points), 2)[rows]
        after_start = self.sites.tdb_s > start[:, None] + _LIGHT_TIME_MARGIN_S
        before_now = self.sites.tdb_s < now[:, None] - _BEFORE_NOW_S
        self.weights = (after_start & before_now & ~signal.occulted)[..., None] / sigmas

    def solve(self) -> tuple[Floats, Floats, Bools]:
        """The maximum a posteriori estimate, which minimises |u|² + |W (observed − computed(u))|².

        This is Gauss-Newton iteration, with each step solved by QR factorisation as in a square-root
        information filter. Returns the filter's state (trials, 2, size) and the square roots of its
        covariance (trials, 2, size, unknowns), at the cut-off and at present, and which converged.
        """
        count, size = self.mean.shape
        points = len(self.station)
        unknowns = size + 3 * len(self.known_dv)
        solution = np.zeros((count, unknowns))
        relative_change = np.full(count, np.inf)
        state_partials = np.zeros((count, points + 2, 6, unknowns))
        means, roots = np.zeros((count, 2, size)), np.zeros((count, 2, size, unknowns))
        rows = np.arange(count)
        for iteration in range(_MOST_ITERATIONS):
            at_epoch, paths = self._propagate(
                rows, solution[rows], TRUTH_TOLERANCE if iteration else _FIRST_TOLERANCE
            )
            signal = Signal.trace(self.sites, paths, self.model.ephemeris)
            stale = relative_change[rows] > _RELINEARISE_CHANGE
            times = np.column_stack([signal.bounce_tdb_s, self.output_times[rows]])
            if stale.any():
                state_partials[rows[stale]] = self._state_partials(
                    rows, solution[rows], paths, times, stale
                )

            ranges, range_partials = signal.range()
            rates, rate_partials = signal.range_rate()
            design = (
                np.stack([range_partials, rate_partials], axis=2) @ state_partials[rows, :points]
            )
            design[:, :, 0, :size] += self.root[rows][:, 7 + self.station]  # the range biases
            residuals = self.observed[rows] - np.stack(
                [ranges + at_epoch[:, 7 + self.station], rates], axis=-1
            )
            equations = (
                np.concatenate([design, residuals[..., None]], axis=-1)
                * self.weights[rows][..., None]
            )
            a_priori = np.concatenate(
                [np.tile(np.eye(unknowns), (len(rows), 1, 1)), -solution[rows][..., None]], axis=2
            )
            stacked = np.concatenate(
                [np.nan_to_num(equations).reshape(len(rows), 2 * points, unknowns + 1), a_priori],
                axis=1,
            )
            information = qr_upper_triangle(stacked)[:, :unknowns]
            solution_root = np.linalg.inv(information[..., :-1])
            step = np.matvec(solution_root, information[..., -1])
            solution[rows] += step

            output_partials = np.zeros((len(rows), 2, size, unknowns))
            output_partials[:, :, :6] = state_partials[rows, points:]
            output_partials[:, :, 6:, :size] = self.root[rows, None, 6:]
            means[rows, :, :6] = paths(self.output_times[rows])
            means[rows, :, 6:] = at_epoch[:, None, 6:]
            means[rows] += np.matvec(output_partials, step[:, None])
            roots[rows] = output_partials @ solution_root[:, None]

            state_changes = np.matvec(state_partials[rows], step[:, None])
            moon_distances = np.column_stack(
                [norm(signal.spacecraft[..., :3] - signal.moon), norm(means[rows])]
            )
            relative_change[rows] = (norm(state_changes) / moon_distances).max(axis=1)
            if iteration:
                rows = rows[relative_change[rows] > _CONVERGED_CHANGE]
                if not rows.size:
                    break
        return means, roots, relative_change <= _CONVERGED_CHANGE

    def _propagate(
        self, rows: Ints, solution: Floats, tolerance: float, cr_area_mass_step: float = 0.0
    ) -> tuple[Floats, TrialPaths]:
        """The filter's state at its epoch, and the trajectories, that values of the unknowns give."""
        size = self.mean.shape[1]
        at_epoch = self.mean[rows] + np.matvec(self.root[rows], solution[:, :size])
        impulses = [
            known[rows] + np.matvec(root[rows], solution[:, size + 3 * k :][:, :3])
            for k, (known, root) in enumerate(zip(self.known_dv, self.impulse_roots, strict=True))
        ]
        return at_epoch, TrialPaths(
            self.model,
            self.leg_times[rows],
            cr_area_mass=at_epoch[:, 6] + cr_area_mass_step,
            initial_states=at_epoch[:, :6],
            impulses=impulses,
            tolerance=tolerance,
        )

    def _state_partials(
        self, rows: Ints, solution: Floats, paths: TrialPaths, times: Floats, wanted: Bools
    ) -> Floats:
        """The partials (wanted, n, 6, unknowns) of the states at `times` (rows, n) by the unknowns.

        The state transition matrices (STM) between consecutive times and impulses are propagated as
        one batch, and then chained. The partials by Cr·A/m are finite differences.
        """
        leg_times = self.leg_times[rows]
        count = times.shape[1]
        times = np.clip(times, leg_times[:, :1], leg_times[:, -1:])
        nodes = np.column_stack([leg_times[:, :-1], times])
        order = np.argsort(nodes, axis=1, kind="stable")
        sorted_nodes = np.take_along_axis(nodes, order, axis=1)
        node_states = paths(sorted_nodes)[wanted]
        unperturbed = paths(times)[wanted]
        rows, sorted_nodes = rows[wanted], sorted_nodes[wanted]
        rank = np.argsort(order[wanted], axis=1)  # of each node, in order of time
        step_stms = propagate_batch(
            _partials_model(self.model),
            node_states[:, :-1].reshape(-1, 6),
            np.diff(sorted_nodes).ravel(),
            start_times=sorted_nodes[:, :-1].ravel(),
            stm=True,
            impacts=False,
            tolerance=_PARTIALS_TOLERANCE,
            max_steps=_MOST_STEPS,
            workers=1,
        ).stm.reshape(len(rows), -1, 6, 6)
        stms = np.empty((*sorted_nodes.shape, 6, 6))  # from the filter's epoch to each node
        stms[:, 0] = np.eye(6)
        for k in range(step_stms.shape[1]):
            stms[:, k + 1] = step_stms[:, k] @ stms[:, k]
        stms = stms[np.arange(len(rows))[:, None], rank]
        to_times = stms[:, -count:]
        root = self.root[rows]
        _, perturbed = self._propagate(
            rows, solution[wanted], paths.tolerance, _CR_AREA_MASS_STEP_M2_KG
        )
        by_cr_area_mass = (perturbed(times[wanted]) - unperturbed) / _CR_AREA_MASS_STEP_M2_KG
        blocks = [to_times @ root[:, None, :6] + by_cr_area_mass[..., None] * root[:, None, 6:7]]
        for k, impulse_root in enumerate(self.impulse_roots, start=1):
            is_after_impulse = rank[:, -count:] > rank[:, k : k + 1]
            blocks.append(
                to_times
                @ (np.linalg.inv(stms[:, k])[..., 3:] @ impulse_root[rows])[:, None]
                * is_after_impulse[..., None, None]
            )
        return np.concatenate(blocks, axis=-1)


@lru_cache(maxsize=4)
def _partials_model(model: EphemerisModel) -> EphemerisModel:
    return replace(model, degree=min(model.degree, _PARTIALS_GRAVITY_DEGREE))
