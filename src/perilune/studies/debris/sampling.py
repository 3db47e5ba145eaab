"""The Monte Carlo probability of collision during one close approach, in the full force model.

The probability is the flux of first entries into the hard-body sphere, of radius R:

    Pc = ∫ dt ∮ dA E[ p(ρ(t) = x) max(-ρ̇ · x / R, 0) ],

where ρ is the relative position and x a point on the sphere. It is estimated by importance sampling.
A sample draws t and x from a proposal, and all but three combinations of the errors from their own
Gaussian. Newton's method then solves for the remaining three, y, so that ρ(t) = x. That gives the
density p = N(y) / |det ∂ρ/∂y|. Every sample is a collision, so a small probability costs no more than
a large one. Where collisions are common, or this estimate does not converge, direct Monte Carlo is
used instead: it draws all the errors, and counts the collisions.

The errors of both objects are expressed as draws: independent standard normal variables. A design point
is the most probable vector of draws that gives a collision at one time. Times are TDB seconds past J2000.
"""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, transpose
from perilune.runs.statistics import share_interval
from perilune.studies.debris.approaches import range_minima
from perilune.studies.debris.pair import MAX_ERROR_SIGMAS, DispersedPair
from perilune.studies.debris.proposal import EntryProposal, SphereEntries

# Errors of more than MAX_ERROR_SIGMAS in three dimensions are less likely than this.
_TAIL_PROBABILITY = 1e-20
# A probability under this is too small to matter, so it is neither refined nor warned about.
INSIGNIFICANT_PROBABILITY = 1e-15

# A precision is the half-width of the 95% confidence interval, as a fraction of the probability.
_TARGET_PRECISION = 0.04  # Sampling stops here. Halving it would take four times the samples.
_ACCEPTABLE_PRECISION = 0.2  # An estimate that is less precise than this gets a warning.
# A slowly converging estimate settles for the relaxed precision once it has used this many samples.
_RELAXED_PRECISION = _ACCEPTABLE_PRECISION / 2.0
_RELAX_AFTER_SAMPLES = 2000
_INTERVAL_SIGMAS = 2.0  # This many standard errors make a 95% interval.
# An interval whose half-width in ln(Pc) exceeds this says nothing, so the mean predicted weight is used
# as its upper end.
_MAX_LOG_HALF_WIDTH = 50.0
# The 2D integral is also confirmed if it is within this fraction of an end of the interval, so that
# sampling noise seldom rejects a value that is right.
_AGREEMENT_MARGIN = 0.03

# Samples that cannot be solved have no weight, so each one biases the estimate low.
_MAX_UNSOLVED_FRACTION = 0.02  # With more of them, the estimate counts as unresolved.
_ABANDON_UNSOLVED_FRACTION = 0.1  # With more of them, importance sampling is abandoned.

_BATCH_SIZE = 400  # The precision is tested after each batch of importance samples.
_DIRECT_BATCH_SIZE = 5 * _BATCH_SIZE  # Direct samples need no Newton iteration, so they cost less.
_CANDIDATES_PER_SAMPLE = 30  # Candidates need no propagation, so many are drawn for each one kept.
# These two bound the run time of one approach, whatever number of samples the caller allows.
_MAX_IMPORTANCE_SAMPLES = 12_000
_MAX_DIRECT_SAMPLES = 20_000
_COMMON_PROBABILITY = 0.05  # From here up, direct Monte Carlo is precise too, so it is also run.
# Once the probability is certainly above this, importance sampling stops in favour of direct sampling.
_DOMINANT_PROBABILITY = 10.0 * _COMMON_PROBABILITY

_MAX_NEWTON_ITERATIONS = 8  # A sample that needs more counts as unsolved.
_NEWTON_TOLERANCE_SIGMAS = 0.03  # The last step is still applied, so the error left is smaller.
_MAX_NEWTON_STEP_SIGMAS = 30.0  # This keeps a nearly singular Jacobian from giving a huge step.
_MIN_DETERMINANT_KM3 = 1e-300  # This prevents a division by zero.


@dataclass(frozen=True)
class ProbabilityEstimate:
    """A sampled probability, with its 95% confidence interval from `low` to `high`."""

    value: float
    low: float
    high: float
    unsolved_fraction: float = 0.0  # of the samples, whose propagation or Newton iteration failed

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2.0

    def has_precision(self, precision: float) -> bool:
        return self.half_width <= precision * self.value and self._is_mostly_solved

    @property
    def resolved(self) -> bool:
        """Whether the estimate is precise enough to report without a warning, or too small to matter."""
        insignificant = self.high < INSIGNIFICANT_PROBABILITY and self._is_mostly_solved
        return self.has_precision(_ACCEPTABLE_PRECISION) or insignificant

    def confirms(self, probability: float) -> bool:
        """Whether a probability from another method agrees with this estimate."""
        if self.high < INSIGNIFICANT_PROBABILITY:
            return probability < INSIGNIFICANT_PROBABILITY
        low = self.low * (1 - _AGREEMENT_MARGIN)
        high = self.high * (1 + _AGREEMENT_MARGIN)
        return self.resolved and low <= probability <= high

    @property
    def _is_mostly_solved(self) -> bool:
        return self.unsolved_fraction <= _MAX_UNSOLVED_FRACTION


NEGLIGIBLE = ProbabilityEstimate(0.0, 0.0, _TAIL_PROBABILITY)


@dataclass(frozen=True, eq=False)
class CollisionSampler:
    """Estimates the probability that the first collision of two objects begins during `span`."""

    pair: DispersedPair
    radius_km: float
    span: tuple[float, float]
    grid: Floats  # the times at which a collision is possible, in the span and before it
    include_inside: bool  # whether a collision that is in progress at the span's start counts
    generator: np.random.Generator
    floor: float  # a probability under this adds too little to the total to be worth refining

    def estimate(
        self, initial_times: Floats, steps_s: Floats, max_samples: int
    ) -> ProbabilityEstimate:
        """The estimate by importance sampling, or by direct Monte Carlo where that does better.

        The search for design points starts at `initial_times`, whose grid steps are `steps_s`.
        """
        proposal = EntryProposal.search(
            self.pair, self.radius_km, initial_times, steps_s=steps_s, span=self.span
        )
        if proposal.min_error_sigmas > MAX_ERROR_SIGMAS:
            return NEGLIGIBLE
        weighted = self._importance_sampling(proposal, min(max_samples, _MAX_IMPORTANCE_SAMPLES))
        is_rare = weighted.resolved and weighted.value < _COMMON_PROBABILITY
        if is_rare or weighted.high < self.floor:
            return weighted
        direct = self._direct_sampling(min(max_samples, _MAX_DIRECT_SAMPLES), weighted)
        agree = weighted.low <= direct.high and direct.low <= weighted.high
        return weighted if agree and weighted.half_width < direct.half_width else direct

    def _importance_sampling(
        self, proposal: EntryProposal, max_samples: int
    ) -> ProbabilityEstimate:
        """Two-stage importance sampling, in batches until the estimate is precise enough.

        Each batch draws many candidate entries, and resamples a few in proportion to their predicted
        weights. Only those are propagated. The estimate is the mean predicted weight, times the mean
        ratio of true to predicted weight.
        """
        all_predicted = np.empty(0)
        terms = np.empty(0)
        unsolved = 0
        while True:
            count = min(_BATCH_SIZE, max_samples - len(terms))
            entries, predicted = proposal.draw(
                _CANDIDATES_PER_SAMPLE * _BATCH_SIZE, self.include_inside, self.generator
            )
            all_predicted = np.append(all_predicted, predicted)
            if not predicted.sum() > 0.0:
                return NEGLIGIBLE
            chosen = self.generator.choice(len(predicted), count, p=predicted / predicted.sum())
            weights, failed = self._entry_weights(proposal, entries, chosen)
            terms = np.append(terms, weights / predicted[chosen] * predicted.mean())
            unsolved += int(failed.sum())

            estimate = _two_stage_estimate(terms, all_predicted, unsolved)
            precision = (
                _TARGET_PRECISION if len(terms) < _RELAX_AFTER_SAMPLES else _RELAXED_PRECISION
            )
            if (
                estimate.has_precision(precision)
                or estimate.high < self.floor
                or len(terms) >= max_samples
                or estimate.unsolved_fraction > _ABANDON_UNSOLVED_FRACTION
                or estimate.low > _DOMINANT_PROBABILITY
            ):
                return estimate

    def _entry_weights(
        self, proposal: EntryProposal, entries: SphereEntries, rows: Ints
    ) -> tuple[Floats, Bools]:
        """The true importance weights of some entries, and which of them could not be solved.

        A sample's draws are z = z_free + B y, where B (size, 3) spans the draws that move the relative
        position, and z_free is random and normal to B. A batched Newton iteration solves ρ(z, t) = x
        for y. The weight is the entry's measure, times N(y) / |det ∂ρ/∂y|, times the inward speed. It
        is zero for a sample that has collided earlier.
        """
        times, point = entries.tdb_s[rows], entries.point_km[rows]
        nearest = proposal.points.take(entries.design_point[rows])
        bases = proposal.position_bases[entries.design_point[rows]]
        free = self.generator.standard_normal((len(rows), self.pair.size, 1))
        free -= bases @ (transpose(bases) @ free)
        mean = nearest.mean_km + nearest.relative[:, 3:] * (times - nearest.tdb_s)[:, None]
        solved = np.linalg.pinv(nearest.jacobian[:, :3] @ bases) @ (point - mean)[..., None]
        determinant = np.full(len(rows), np.inf)
        velocity = np.zeros((len(rows), 3))
        failed = np.zeros(len(rows), dtype=bool)
        active = np.arange(len(rows))
        for _ in range(_MAX_NEWTON_ITERATIONS):
            draws = (free[active] + bases[active] @ solved[active])[..., 0]
            relative, jacobian = self.pair.propagate(draws, times[active])
            finite = np.isfinite(relative).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
            failed[active[~finite]] = True
            active, relative = active[finite], relative[finite]
            jacobian = jacobian[finite] @ bases[active]
            step = np.linalg.pinv(jacobian[:, :3]) @ (point[active] - relative[:, :3])[..., None]
            size = norm(step[..., 0])
            solved[active] += step / np.maximum(size / _MAX_NEWTON_STEP_SIGMAS, 1.0)[:, None, None]
            converged = size < _NEWTON_TOLERANCE_SIGMAS
            determinant[active[converged]] = np.abs(np.linalg.det(jacobian[converged, :3]))
            velocity[active] = relative[:, 3:] + (jacobian[:, 3:] @ step)[..., 0]
            active = active[~converged]
            if not active.size:
                break
        failed[active] = True

        inward_speed = np.maximum(-dot(velocity, point) / self.radius_km, 0.0)
        density = np.exp(-0.5 * dot(solved[..., 0], solved[..., 0])) / math.tau**1.5
        weights = entries.measure[rows] * density / np.maximum(determinant, _MIN_DETERMINANT_KM3)
        weights *= np.where(entries.inside[rows], 1.0, inward_speed)
        entering = np.flatnonzero((weights > 0.0) & ~entries.inside[rows])
        if entering.size:
            draws = (free + bases @ solved)[entering, :, 0]
            weights[entering] *= self._first_collision_times(draws) >= times[entering]
        return weights, failed

    def _first_collision_times(self, draws: Floats) -> Floats:
        """The time of each sample's first minimum of range inside the hard body, or inf for none.

        The time is -inf for a sample that is already inside at the start of the span, if the previous
        approach counts that collision.
        """
        count = len(draws)
        paths = self.pair.paths(draws, self.grid[0], self.grid[-1])
        approaches = range_minima(paths, count, self.grid)
        collision_times = np.where(approaches.miss_km < self.radius_km, approaches.tdb_s, np.inf)
        first = approaches.minimum_by_case(count, collision_times)
        if not self.include_inside and self.grid[0] <= self.span[0]:
            at_start = paths(np.arange(count), np.full(count, self.span[0]))
            first[norm(at_start[:, :3]) < self.radius_km] = -np.inf
        return first

    def _direct_sampling(
        self, max_samples: int, weighted: ProbabilityEstimate
    ) -> ProbabilityEstimate:
        """The estimate by direct Monte Carlo.

        Sampling stops early if it finds no collision and `weighted`, the estimate by importance sampling,
        predicts less than one in `max_samples`.
        """
        collisions = samples = 0
        while samples < max_samples:
            count = min(_DIRECT_BATCH_SIZE, max_samples - samples)
            draws = self.generator.standard_normal((count, self.pair.size))
            first = self._first_collision_times(draws)
            collisions += int(np.sum(np.isfinite(first) & (first >= self.span[0])))
            samples += count
            low, high = share_interval(collisions, samples)
            estimate = ProbabilityEstimate(collisions / samples, low, high)
            too_rare = not collisions and weighted.high < 1.0 / max_samples
            if estimate.has_precision(_TARGET_PRECISION) or too_rare:
                break
        return estimate


def _two_stage_estimate(terms: Floats, predicted: Floats, unsolved: int) -> ProbabilityEstimate:
    """The mean of `terms`, with an interval that includes the noise of the mean predicted weight.

    Importance weights are skewed, so the interval is symmetric in the logarithm of the probability.

    `terms` has one estimate of the probability from each propagated sample, `unsolved` of which failed.
    `predicted` has the predicted weight of every candidate.
    """
    value = float(terms.mean())
    predicted_relative_variance = float((predicted / predicted.mean()).var() / len(predicted))
    variance = terms.var() / len(terms) + value**2 * predicted_relative_variance
    log_half_width = math.inf
    if value and len(terms) > 1:
        log_half_width = _INTERVAL_SIGMAS * math.sqrt(variance) / value
    if log_half_width < _MAX_LOG_HALF_WIDTH:
        high = value * math.exp(log_half_width)
    else:
        high = max(predicted.mean(), _TAIL_PROBABILITY)
    return ProbabilityEstimate(
        value=min(value, 1.0),
        low=min(value * math.exp(-log_half_width), 1.0),
        high=min(high, 1.0),
        unsolved_fraction=unsolved / len(terms),
    )
