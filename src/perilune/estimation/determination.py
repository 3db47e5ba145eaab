"""Orbit determination with maneuver detection, estimated process noise and outlier editing.

A hypothesis is a set of maneuvers and a level of process noise. Its score is -2 ln L plus a penalty for
each maneuver and for any process noise, where L is the marginal likelihood of the data. A greedy search
adds one maneuver at a time, and keeps the hypothesis with the lowest score. That one is then fitted to
convergence, while outliers are rejected and understated measurement noise is raised.

The arc is the reference trajectory, held as states at times called nodes. An impulse test asks how much
χ² would fall if there were one more impulse at a node. A group is the measurements of one kind from one
station. Process noise is a random walk of the velocity, and every `noise_mm_s` is in mm/s per √h.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, Ints, norm
from perilune.environment.constants import HOUR_S
from perilune.estimation.arc import EstimatedManeuver, ReferenceArc
from perilune.estimation.observations import Kind
from perilune.estimation.problem import (
    EstimationProblem,
    GaussNewtonStep,
    corrected,
    process_noise_sigmas,
)
from perilune.estimation.robust_fit import (
    DIVERGENCE_ERRORS,
    ROBUST_NOISE_MM_S,
    fit_robustly,
    robust_scatter,
)
from perilune.estimation.smoother import LinearisedArc, SrifSolution

# Outlier editing and the check of the stated noise.
_OUTLIER_SIGMAS = 4.5  # Gaussian noise exceeds this in about 7 of a million measurements.
_FIRST_EDIT_WIDENING = 1.3  # The first edit is more lenient, since the robust fit is only rough.
_FIRST_SCATTER_RATIO = 1.5  # A robust scatter replaces the stated σ only if this much larger.
# A group's σ is raised if its χ² exceeds the expected value by this many standard deviations.
_CHI_SQUARE_TEST_SIGMAS = 4.0
_MAX_EDITING_PASSES = 6  # This ends the editing if borderline measurements keep going in and out.

# Iteration limits. The search fits many hypotheses and only ranks them, so its fits are short and loose.
_ROBUST_ITERATIONS = 12
_FINAL_ITERATIONS = 20
_HYPOTHESIS_ITERATIONS = 4
_TRIAL_EPOCH_ITERATIONS = 8  # A maneuver at a trial epoch starts further from its solution.
_SEARCH_CHI_SQUARE_TOLERANCE = 2.0  # This is small beside the penalties that decide the ranking.
_MAX_NOISE_UPDATES = 3  # The arc and the level of noise are updated in turn, at most this often.

# Penalties, in units of -2 ln L. Larger ones give fewer false detections, but miss smaller effects.
_NOISE_PENALTY = 8.0
_MANEUVER_PENALTY = 20.0  # This is larger, since the test for a maneuver is made at every node.
_FREED_MANEUVER_PENALTY = 8.0  # This is the penalty for discarding a planned maneuver's a priori.
_MIN_CHI_SQUARE_REDUCTION = 12.0  # A weaker impulse test is not worth the cost of a fit.

# The levels of process noise that are tried, in mm/s per √h: none, then 0.0003 to 118,000 by factors of 3.
_NOISE_LEVELS_MM_S = np.append(0.0, ROBUST_NOISE_MM_S * 3.0 ** np.arange(-8, 11))
# The likelihood is flat over the lowest levels, so a search from no noise starts at the best of the levels
# with these indices.
_STARTING_LEVELS = (1, 4, 7)
_MIN_LEVEL_GAIN = 0.5  # The search stops when the next level lowers -2 ln L by less than this.
# A planned maneuver is freed by discarding its a priori. It is then first fitted with at least this noise,
# which absorbs its error while it moves.
_FREED_MANEUVER_NOISE_MM_S = ROBUST_NOISE_MM_S / 9.0

# The a priori of a detected maneuver is wide, so that the data decides its Δv and its epoch.
_DETECTED_EPOCH_SIGMA_S = 6.0 * HOUR_S
_DETECTED_DV_SIGMA_RATIO = 2.0  # The 1σ per axis is this multiple of the first estimate of |Δv|.
_MIN_DV_SIGMA_KM_S = 1e-7  # This keeps that σ above zero.
_NODE_OFFSET_S = 0.5  # A new maneuver lies this long before the tested node, on a node of its own.
# The a priori 1σ of a tested impulse is far above the process noise, so that the impulse is nearly free.
_TEST_SIGMA_PER_NOISE = 1e3
_MIN_TEST_SIGMA_KM_S = 1e-3

# Alternative epochs of a maneuver that lies in a gap of the data.
_GAP_MARGIN_S = HOUR_S  # A maneuver this near to a gap may in truth lie within it.
_DATA_MARGIN_S = 300.0  # A node this near to a measurement is not in a gap.
_MAX_TRIAL_EPOCHS = 24  # Each trial epoch costs one fit.
_MIN_LIKELIHOOD_RATIO = 1e-3  # An alternative that is less likely, beside the best, is dropped.


class AlternativeEpoch(NamedTuple):
    """An alternative hypothesis: the same fit with one maneuver at another epoch."""

    maneuver: int  # the index of that maneuver
    step: GaussNewtonStep
    weight: float  # its probability among all the epochs that were tried


class Hypothesis(NamedTuple):
    """A fit with one set of maneuvers and one level of process noise."""

    step: GaussNewtonStep
    noise_mm_s: float
    score: float  # -2 ln L plus the penalties; lower is better
    alternatives: tuple[AlternativeEpoch, ...] = ()


class OrbitSolution(NamedTuple):
    """The final fit of the best hypothesis."""

    problem: EstimationProblem  # with each σ raised where the residuals demand it
    step: GaussNewtonStep
    noise_mm_s: float  # the process noise, in mm/s per √h
    accepted: Bools  # False for each outlier
    stated_sigmas: Floats  # each measurement's σ as the user gave it
    alternatives: tuple[AlternativeEpoch, ...]
    autocorrelation_sigmas: float  # see `_autocorrelation_sigmas`


@dataclass(frozen=True, eq=False)
class HypothesisSearch:
    """Finds the maneuvers, process noise and outliers that best explain the data."""

    problem: EstimationProblem
    noise_mm_s: float | None  # the process noise of the final fit, or None for the estimated level
    max_detected_maneuvers: int
    min_noise_mm_s: float = 0.0  # the least process noise that the estimated level may have

    def run(self, arc: ReferenceArc) -> OrbitSolution:
        """Determine the orbit, from an arc that already follows the data roughly."""
        rows = self.problem.measurements.observations
        groups = rows.station * len(Kind) + rows.kind
        robust = fit_robustly(self.problem, arc, _ROBUST_ITERATIONS)
        residuals = robust.solution.residuals
        scatter = robust_scatter(residuals, groups)
        stated = self.problem.sigmas
        problem = replace(
            self.problem, sigmas=np.where(scatter > _FIRST_SCATTER_RATIO * stated, scatter, stated)
        )
        accepted = np.abs(residuals) < _FIRST_EDIT_WIDENING * _OUTLIER_SIGMAS * problem.sigmas

        search = replace(self, problem=problem)
        best = search._detect_maneuvers(corrected(robust.arc, robust.solution), accepted)
        noise_mm_s = self.noise_mm_s
        if noise_mm_s is None:
            noise_mm_s = max(best.noise_mm_s, self.min_noise_mm_s)

        step = best.step
        for _ in range(_MAX_EDITING_PASSES):
            solver = partial(_solve, accepted / problem.sigmas, noise_mm_s)
            step = problem.iterate(step.arc, solver, _FINAL_ITERATIONS)
            residuals = step.solution.residuals
            # Once there are outliers, the threshold widens with the robust scatter of each group.
            scatter = robust_scatter(residuals, groups) * (~accepted).any()
            within = np.abs(residuals) < _OUTLIER_SIGMAS * np.maximum(problem.sigmas, scatter)
            sigmas = _inflated_sigmas(problem.sigmas, residuals, groups, within | accepted)
            if (sigmas > problem.sigmas).any():
                within = np.abs(residuals) < _OUTLIER_SIGMAS * sigmas
            elif (within == accepted).all():
                break
            problem = replace(problem, sigmas=sigmas)
            accepted = within
        return OrbitSolution(
            problem=problem,
            step=step,
            noise_mm_s=noise_mm_s,
            accepted=step.weights > 0.0,
            stated_sigmas=stated,
            alternatives=best.alternatives,
            autocorrelation_sigmas=_autocorrelation_sigmas(step, groups),
        )

    def _detect_maneuvers(self, arc: ReferenceArc, accepted: Bools) -> Hypothesis:
        """The best hypothesis, by adding the maneuver with the strongest impulse test, one at a time.

        Two maneuvers can mask each other as process noise. While there is such noise, the search
        therefore goes on after one addition that does not lower the score.
        """
        best = latest = self._fit_hypothesis(arc, accepted, ROBUST_NOISE_MM_S)
        for index in range(len(arc.maneuvers)):
            if best.noise_mm_s or _strongest_impulse(best.step)[0] > _MANEUVER_PENALTY:
                freed = self._free_planned_maneuver(best, index, accepted)
                best = latest = min(best, freed, key=lambda hypothesis: hypothesis.score)
        failures = 0
        for _ in range(self.max_detected_maneuvers):
            reduction, tdb_s, dv_km_s = _strongest_impulse(latest.step)
            # Process noise absorbs part of a maneuver, so the test then understates it.
            threshold = _MIN_CHI_SQUARE_REDUCTION + (
                0.0 if latest.noise_mm_s else _MANEUVER_PENALTY
            )
            if reduction < threshold:
                break
            previous = latest
            arc = previous.step.arc.with_maneuver(_detected_maneuver(tdb_s, dv_km_s))
            latest = self._fit_hypothesis(arc, accepted, previous.noise_mm_s)
            is_promising = latest.score < previous.score + _MANEUVER_PENALTY
            if self.problem.measurements.stations and is_promising:
                latest = self._search_epochs(previous, latest, accepted)
            if latest.score < best.score:
                best = latest
                failures = 0
            else:
                failures += 1
            if failures > 1 or (failures and not latest.noise_mm_s):
                break
        return best

    def _free_planned_maneuver(
        self, hypothesis: Hypothesis, index: int, accepted: Bools
    ) -> Hypothesis:
        """The hypothesis with a wide a priori for a planned maneuver, which may be late or cancelled."""
        arc = hypothesis.step.arc
        planned = arc.maneuvers[index]
        wide = _detected_maneuver(planned.tdb_s, planned.a_priori[:3])
        freed = replace(planned, a_priori=wide.a_priori, a_priori_sigmas=wide.a_priori_sigmas)
        arc = arc.with_maneuver(freed, replacing=index)
        noise_mm_s = max(hypothesis.noise_mm_s, _FREED_MANEUVER_NOISE_MM_S)
        try:
            fitted = self._fit_hypothesis(arc, accepted, noise_mm_s)
        except DIVERGENCE_ERRORS:
            return hypothesis
        return fitted._replace(score=fitted.score + _FREED_MANEUVER_PENALTY)

    def _search_epochs(self, without: Hypothesis, found: Hypothesis, accepted: Bools) -> Hypothesis:
        """The hypothesis with the newest maneuver at its most likely epoch within a gap of the data.

        `found` has that maneuver, and `without` is the hypothesis before it was added. In a gap the
        likelihood of the epoch can have several maxima, so the maneuver is fitted again from epochs
        across the gap. The other fits are kept as alternatives, as in a Gaussian mixture.
        """
        arc = without.step.arc
        nodes = self._nodes_in_gap(arc, found.step.arc.maneuvers[-1].tdb_s)
        if len(nodes) < 2:
            return found
        nodes_per_trial = -(-len(nodes) // _MAX_TRIAL_EPOCHS)
        impulses = _impulse_tests(without.step)[1]
        solver = partial(_solve, accepted / self.problem.sigmas, found.noise_mm_s)
        trials = [(found.step.solution.neg2_log_likelihood, found.step)]
        for node in nodes[::nodes_per_trial]:
            # Each trial is held near its own part of the gap, with a 1σ of two thirds of their spacing.
            sigma_s = nodes_per_trial * (arc.times[node + 1] - arc.times[node - 1]) / 3.0
            maneuver = _detected_maneuver(arc.times[node] - _NODE_OFFSET_S, impulses[node], sigma_s)
            with suppress(*DIVERGENCE_ERRORS):
                step = self.problem.iterate(
                    arc.with_maneuver(maneuver),
                    solver,
                    _TRIAL_EPOCH_ITERATIONS,
                    _SEARCH_CHI_SQUARE_TOLERANCE,
                )
                if step.converged:
                    # A trial's narrow a priori holds only its share of the wide one's probability.
                    share_penalty = 2.0 * np.log(_DETECTED_EPOCH_SIGMA_S / sigma_s)
                    trials.append((step.solution.neg2_log_likelihood + share_penalty, step))
        (best_score, best_step), *others = sorted(trials, key=lambda trial: trial[0])
        # The exponent is half the usual one, since each trial is only a Gaussian approximation.
        ratios = np.exp([(best_score - score) / 4.0 for score, _ in others])
        alternatives = [
            AlternativeEpoch(len(arc.maneuvers), step, ratio / (1.0 + ratios.sum()))
            for (_, step), ratio in zip(others, ratios, strict=True)
            if ratio > _MIN_LIKELIHOOD_RATIO
        ]
        best = self._fit_hypothesis(best_step.arc, accepted, found.noise_mm_s)
        return best._replace(alternatives=(*without.alternatives, *alternatives))

    def _nodes_in_gap(self, arc: ReferenceArc, tdb_s: float) -> Ints:
        """The inner nodes that have no maneuver, in the gaps of the data at or near a time."""
        times = self.problem.measurements.observations.tdb_s
        nearby = [tdb_s - _GAP_MARGIN_S, tdb_s + _GAP_MARGIN_S]
        bounding_rows = np.searchsorted(times, nearby) - np.array([1, 0])
        start, stop = times[np.clip(bounding_rows, 0, len(times) - 1)]
        nodes = np.flatnonzero((arc.times > start) & (arc.times < stop))
        first_row = np.searchsorted(times, arc.times[nodes] - _DATA_MARGIN_S)
        nodes = nodes[np.searchsorted(times, arc.times[nodes] + _DATA_MARGIN_S) == first_row]
        return np.setdiff1d(nodes, [0, len(arc.times) - 1, *map(arc.node_of, arc.maneuvers)])

    def _fit_hypothesis(self, arc: ReferenceArc, accepted: Bools, noise_mm_s: float) -> Hypothesis:
        """Fit an arc with its present maneuvers, and estimate its process noise, starting at `noise_mm_s`."""
        weights = accepted / self.problem.sigmas
        for update in range(_MAX_NOISE_UPDATES):
            # The robust fit has already converged an arc without maneuvers.
            iterations = _HYPOTHESIS_ITERATIONS if update or arc.maneuvers else 1
            solver = partial(_solve, weights, noise_mm_s)
            step = self.problem.iterate(arc, solver, iterations, _SEARCH_CHI_SQUARE_TOLERANCE)
            arc = step.arc
            previous_mm_s = noise_mm_s
            noise_mm_s, solution = _most_likely_noise(step, noise_mm_s)
            if noise_mm_s == previous_mm_s or not arc.maneuvers:
                break
        # An unmodelled force has peaks that can pass for maneuvers, so noise doubles their penalty.
        has_noise = noise_mm_s > 0.0
        maneuver_penalty = _MANEUVER_PENALTY * len(arc.maneuvers) * (1 + has_noise)
        penalty = _NOISE_PENALTY * has_noise + maneuver_penalty
        return Hypothesis(
            step=step._replace(solution=solution),
            noise_mm_s=noise_mm_s,
            score=solution.neg2_log_likelihood + penalty,
        )


def _inflated_sigmas(sigmas: Floats, residuals: Floats, groups: Ints, counted: Bools) -> Floats:
    """Each σ, scaled up to the RMS of its group's `counted` residuals if those fail a χ² test."""
    sigmas = sigmas.copy()
    for group in np.unique(groups):
        members = (groups == group) & counted
        normalised = residuals[members] / sigmas[members]
        count = len(normalised)
        if np.sum(normalised**2) > count + _CHI_SQUARE_TEST_SIGMAS * np.sqrt(2.0 * count):
            sigmas[groups == group] *= np.sqrt(np.mean(normalised**2))
    return sigmas


def _autocorrelation_sigmas(step: GaussNewtonStep, groups: Ints) -> float:
    """The lag-one autocorrelation statistic Σ r[i] r[i+1] / √n, which is N(0, 1) for white noise.

    Here r holds the n accepted residuals over their σ, ordered by group and then by time.
    """
    accepted = step.weights > 0.0
    order = np.flatnonzero(accepted)[np.argsort(groups[accepted], kind="stable")]
    normalised = (step.solution.residuals * step.weights)[order]
    return float(np.sum(normalised[1:] * normalised[:-1]) / np.sqrt(max(len(normalised), 1)))


def _detected_maneuver(
    tdb_s: float, dv_km_s: Floats, epoch_sigma_s: float = _DETECTED_EPOCH_SIGMA_S
) -> EstimatedManeuver:
    """A maneuver that starts from this Δv, with a wide a priori about a Δv of zero."""
    dv_sigma_km_s = _DETECTED_DV_SIGMA_RATIO * norm(dv_km_s) + _MIN_DV_SIGMA_KM_S
    return EstimatedManeuver(
        tdb_s=tdb_s,
        dv_km_s=dv_km_s,
        a_priori=np.array([0.0, 0.0, 0.0, tdb_s]),
        a_priori_sigmas=np.array([dv_sigma_km_s] * 3 + [epoch_sigma_s]),
    )


def _impulse_tests(step: GaussNewtonStep) -> tuple[Floats, Floats]:
    """For an impulse at each node: the reduction of χ², (nodes,), and its Δv in km/s, (nodes, 3)."""
    sigma_km_s = max(_TEST_SIGMA_PER_NOISE * step.solution.noise_km_s.max(), _MIN_TEST_SIGMA_KM_S)
    return step.solution.impulse_tests(sigma_km_s)


def _strongest_impulse(step: GaussNewtonStep) -> tuple[float, float, Floats]:
    """The largest reduction of χ² that one more maneuver gives, with its epoch and its Δv in km/s."""
    arc = step.arc
    reductions, impulses = _impulse_tests(step)
    reductions[[0, -1, *map(arc.node_of, arc.maneuvers)]] = 0.0
    node = int(np.argmax(reductions))
    return reductions[node], arc.times[node] - _NODE_OFFSET_S, impulses[node]


def _solve(
    weights: Floats, noise_mm_s: float, system: LinearisedArc, arc: ReferenceArc
) -> tuple[SrifSolution, Floats]:
    """The solution of the linear problem with fixed weights and process noise, and those weights.

    With its first two arguments bound, this function is the solver that `EstimationProblem.iterate`
    takes.
    """
    return SrifSolution(system, weights, process_noise_sigmas(arc, noise_mm_s)), weights


def _most_likely_noise(step: GaussNewtonStep, start_mm_s: float) -> tuple[float, SrifSolution]:
    """The maximum-likelihood level of process noise, and the solution with it.

    It is a local search over `_NOISE_LEVELS_MM_S` from `start_mm_s`, with which `step` was solved. The
    result is no noise unless the best level gains more than `_NOISE_PENALTY`.
    """
    level = int(np.argmin(np.abs(_NOISE_LEVELS_MM_S - start_mm_s)))
    solutions = {level: step.solution}

    def score(index: int) -> float:
        if index not in solutions:
            noise_mm_s = _NOISE_LEVELS_MM_S[index]
            solutions[index] = _solve(step.weights, noise_mm_s, step.solution.system, step.arc)[0]
        return solutions[index].neg2_log_likelihood + _NOISE_PENALTY * (index > 0)

    if not level:
        level = min(_STARTING_LEVELS, key=score)
    for direction in (-1, 1):
        while (
            1 <= level + direction < len(_NOISE_LEVELS_MM_S)
            and score(level + direction) < score(level) - _MIN_LEVEL_GAIN
        ):
            level += direction
    level = min((0, level), key=score)
    return float(_NOISE_LEVELS_MM_S[level]), solutions[level]
