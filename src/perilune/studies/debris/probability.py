"""The probability of collision (Pc) at each close approach of two objects, and in total.

Both the 2D integral (`encounter_plane.py`) and a Monte Carlo estimate (`sampling.py`) are computed. By
default the 2D integral is reported only where the encounter is short and Monte Carlo confirms it, or where
both find the probability negligible. The primary is the user's spacecraft, and the secondary is the other
object. Times are TDB seconds past J2000, and TCA is the time of closest approach.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.environment.constants import HOUR_S
from perilune.environment.epoch import Epoch
from perilune.operations.covariance import about_governing_body
from perilune.operations.dispersion import Dispersion
from perilune.operations.prediction import Prediction
from perilune.propagation.roots import rising_zeros
from perilune.studies.debris.approaches import (
    Approaches,
    between,
    close_approaches,
    relative_states,
    shared_times,
)
from perilune.studies.debris.encounter_plane import ENCOUNTER_SIGMAS, Encounter
from perilune.studies.debris.pair import (
    MAX_ERROR_SIGMAS,
    DispersedPair,
    hard_body_variance,
    solve_symmetric,
)
from perilune.studies.debris.sampling import (
    INSIGNIFICANT_PROBABILITY,
    NEGLIGIBLE,
    CollisionSampler,
    ProbabilityEstimate,
)

# An encounter in progress at an end of the screening span is followed this far past that end.
# Otherwise an object whose file starts at its closest approach would get half its probability.
_OVERRUN_S = HOUR_S
# A 1σ position error this large spreads around much of an NRHO, where the search for collisions near
# the nominal trajectories is no longer reliable.
_LARGE_SIGMA_KM = 10_000.0
# An encounter is short if a circular orbit turns by less than this during half of it. The relative
# motion is then nearly straight, as the 2D integral assumes.
_SHORT_ENCOUNTER_RAD = 0.3
# Sampling of an approach stops once its Pc is known to be under this fraction of the total so far.
_REFINED_FRACTION = 0.01
# An imprecise estimate gets no warning if its upper bound is under this fraction of the total Pc.
_WARNED_FRACTION = 0.02


@dataclass(frozen=True)
class PcMethod:
    """How the probability of collision is computed."""

    radius_km: float  # the combined hard-body radius
    name: str = "auto"  # "auto", "2d" or "monte-carlo"
    max_samples: int = 200_000
    seed: int = 1
    workers: int | None = 1


@dataclass(frozen=True, eq=False)
class ApproachRisk:
    """The probability of collision at one close approach, by both methods."""

    tdb_s: float
    encounter: Encounter
    probability_2d: float
    monte_carlo: ProbabilityEstimate
    method: str  # which of the two is reported: "2d" or "monte-carlo"
    warnings: tuple[str, ...]
    is_short: bool  # whether the relative motion is nearly straight during the encounter
    max_sigma_km: float  # the largest 1σ of the relative position while a collision is possible

    @property
    def probability(self) -> float:
        return self.probability_2d if self.method == "2d" else self.monte_carlo.value


@dataclass(frozen=True, eq=False)
class Assessment:
    """The close approaches of two objects over a screening span, each with its risk."""

    approaches: Approaches
    risks: list[ApproachRisk]
    # If each approach counts only samples that have not collided before, the probabilities add up.
    # Otherwise the approaches are combined as independent events.
    exclusive: bool

    @property
    def probability(self) -> float:
        return self._total([risk.probability for risk in self.risks])

    @property
    def monte_carlo(self) -> ProbabilityEstimate:
        """The total by Monte Carlo alone, whichever method each approach reports."""
        estimates = [risk.monte_carlo for risk in self.risks]
        return ProbabilityEstimate(
            value=self._total([estimate.value for estimate in estimates]),
            low=self._total([estimate.low for estimate in estimates]),
            high=self._total([estimate.high for estimate in estimates]),
        )

    @property
    def interval(self) -> list[float]:
        """The 95% confidence interval of the total, widened to include the reported values."""
        lows = [min(risk.monte_carlo.low, risk.probability) for risk in self.risks]
        highs = [max(risk.monte_carlo.high, risk.probability) for risk in self.risks]
        return [self._total(lows), self._total(highs)]

    @property
    def warnings(self) -> list[str]:
        too_uncertain = [
            f"From about {Epoch(risk.tdb_s)} the relative position uncertainty exceeds "
            f"{_LARGE_SIGMA_KM:,.0f} km (1σ), so collisions far from both nominal trajectories may be "
            "missed. Screen that period again with later states."
            for risk in self.risks
            if risk.max_sigma_km > _LARGE_SIGMA_KM
        ]
        own = [warning for risk in self.risks for warning in risk.warnings]
        return own + self.unresolved_warnings + too_uncertain[:1]

    @property
    def unresolved_warnings(self) -> list[str]:
        """A warning for each approach whose imprecise estimate could matter to the total."""
        warnings = []
        for risk in self.risks:
            estimate = risk.monte_carlo
            if not estimate.resolved and estimate.high > _WARNED_FRACTION * self.monte_carlo.value:
                warnings.append(
                    f"The probability of collision near {Epoch(risk.tdb_s)} is not resolved by Monte "
                    f"Carlo: its 95% confidence interval is {estimate.low:.2g} to {estimate.high:.2g}, "
                    f"and {estimate.unsolved_fraction:.0%} of the samples did not converge."
                )
        return warnings

    def _total(self, probabilities: list[float]) -> float:
        return min(sum(probabilities), 1.0) if self.exclusive else probability_of_any(probabilities)


class _LinearHistory(NamedTuple):
    """The nominal relative motion and its linearly propagated covariance, on a grid of n times."""

    pair: DispersedPair
    times: Floats
    relative: Floats  # (n, 6)
    covariances: Floats  # (n, 6, 6)

    def encounter_at(self, tdb_s: float, radius_km: float) -> Encounter:
        row = np.searchsorted(self.times, tdb_s)
        return Encounter(self.relative[row], self.covariances[row], radius_km)


def probability_of_any(probabilities: list[float]) -> float:
    """1 - Π (1 - p) for independent events, in a form that keeps the digits of tiny probabilities."""
    if 1.0 in probabilities:
        return 1.0
    return 0.0 - math.expm1(sum(math.log1p(-p) for p in probabilities))


def assess(
    primary: Prediction, secondary: Prediction, method: PcMethod, screening_times: Floats
) -> Assessment:
    """The probability of collision at every close approach within the span of `screening_times`.

    No approach is left out for its miss distance, since the covariance decides which ones matter.
    """
    screening_span = screening_times[0], screening_times[-1]
    approaches = close_approaches(primary.trajectory, secondary.trajectory, screening_times)
    edges = approach_boundaries(primary, secondary, approaches, screening_times)
    primary, secondary = primary.extended(_OVERRUN_S), secondary.extended(_OVERRUN_S)
    grid = np.union1d(
        shared_times(primary.trajectory, secondary.trajectory), [*approaches.tdb_s, *edges]
    )
    grid = between(
        grid,
        max(screening_span[0] - _OVERRUN_S, grid[0]),
        min(screening_span[1] + _OVERRUN_S, grid[-1]),
    )
    covariances = [
        (primary.covariance_for(tca), secondary.covariance_for(tca))
        for tca in approaches.tdb_s.tolist()
    ]
    # A sample can be followed through all approaches only if they share their initial covariances.
    exclusive = all(a is covariances[0][0] and b is covariances[0][1] for a, b in covariances)

    @cache
    def linear_history(number: int) -> _LinearHistory:
        start = grid[0] if number == 0 else edges[number]
        stop = grid[-1] if exclusive or number == len(covariances) - 1 else edges[number + 1]
        pair = DispersedPair(
            primary.dispersion(covariances[number][0], start, stop, method.workers),
            secondary.dispersion(covariances[number][1], start, stop, method.workers),
        )
        times = between(grid, start, stop)
        return _LinearHistory(pair, times, *pair.linear(times))

    # The closest approaches go first, so that their total shows which others need no refining.
    risks: dict[int, ApproachRisk] = {}
    total = 0.0
    for number in np.argsort(approaches.miss_km).tolist():
        risks[number] = _approach_risk(
            linear_history(0 if exclusive else number),
            tca_tdb_s=float(approaches.tdb_s[number]),
            approach_span=(edges[number], edges[number + 1]),
            screening_span=screening_span,
            method=method,
            floor=max(_REFINED_FRACTION * total, INSIGNIFICANT_PROBABILITY),
        )
        total += risks[number].monte_carlo.value
    return Assessment(approaches, [risks[number] for number in sorted(risks)], exclusive)


def approach_boundaries(
    primary: Prediction, secondary: Prediction, approaches: Approaches, times: Floats
) -> list[float]:
    """The n + 1 times that bound n approaches: the ends of `times`, and the maxima of range between."""

    def closing_rate(at: Floats) -> Floats:
        states = relative_states(primary.trajectory, secondary.trajectory, at)
        return -dot(states[..., :3], states[..., 3:])

    maxima = rising_zeros(closing_rate, times)
    boundaries = [times[0]]
    for earlier, later in pairwise(approaches.tdb_s):
        inside = maxima[(maxima > earlier) & (maxima < later)]
        boundaries.append(float(inside[0] if inside.size else (earlier + later) / 2.0))
    return [*boundaries, times[-1]]


def _approach_risk(
    history: _LinearHistory,
    *,
    tca_tdb_s: float,
    approach_span: tuple[float, float],
    screening_span: tuple[float, float],
    method: PcMethod,
    floor: float,
) -> ApproachRisk:
    """Compute one approach's probability by both methods, and choose which to report.

    `approach_span` is the part of `screening_span` that belongs to this approach. Sampling stops early if
    the probability is certainly under `floor`.
    """
    times, radius_km = history.times, method.radius_km
    is_first = approach_span[0] == screening_span[0]
    (start, stop), warnings = _counted_span(history, approach_span, screening_span, radius_km)

    # Sampling is confined to the times when the objects are within 10σ of touching. The times of
    # earlier approaches are included, to exclude the samples that have collided there.
    position_covariances = np.nan_to_num(history.covariances[:, :3, :3])
    sigmas_km = np.sqrt(np.linalg.eigvalsh(position_covariances)[:, -1])
    gap_km = norm(history.relative[:, :3]) - radius_km - MAX_ERROR_SIGMAS * sigmas_km
    so_far = (times >= (start if is_first else screening_span[0])) & (times <= stop)
    possible = (gap_km < 0.0) & so_far
    possible_now = possible & (times >= start)
    monte_carlo = NEGLIGIBLE
    if possible_now.any():
        with_neighbours = np.convolve(possible, np.ones(3), "full")[1:-1] > 0.0
        sampler = CollisionSampler(
            pair=history.pair,
            radius_km=radius_km,
            span=(start, stop),
            grid=times[with_neighbours & so_far],
            include_inside=is_first,
            generator=np.random.default_rng([method.seed, int(abs(tca_tdb_s))]),
            floor=floor,
        )
        steps_s = np.maximum(np.diff(times, prepend=times[0]), np.diff(times, append=times[-1]))
        monte_carlo = sampler.estimate(
            times[possible_now], steps_s[possible_now], method.max_samples
        )

    # A minimum of range at an end of the span is not a true TCA, so it has no encounter plane.
    encounter = history.encounter_at(tca_tdb_s, radius_km)
    probability_2d = encounter.probability_2d() if start < tca_tdb_s < stop else 0.0
    is_short = _is_short(encounter, history.pair.primary, tca_tdb_s)
    confirmed = monte_carlo.confirms(probability_2d)
    reported = method.name
    if method.name == "auto":
        is_2d_valid = confirmed and (is_short or monte_carlo is NEGLIGIBLE)
        reported = "2d" if is_2d_valid else "monte-carlo"
    elif method.name == "2d" and not confirmed:
        warnings.append(
            f"Monte Carlo does not confirm the 2D probability of collision at {Epoch(tca_tdb_s)}: it "
            f"gives {monte_carlo.value:.2g}. Use --method auto to report that value."
        )
    return ApproachRisk(
        tdb_s=tca_tdb_s,
        encounter=encounter,
        probability_2d=probability_2d,
        monte_carlo=monte_carlo,
        method=reported,
        warnings=tuple(warnings),
        is_short=is_short,
        max_sigma_km=sigmas_km[possible_now].max(initial=0.0),
    )


def _counted_span(
    history: _LinearHistory,
    approach_span: tuple[float, float],
    screening_span: tuple[float, float],
    radius_km: float,
) -> tuple[list[float], list[str]]:
    """The start and stop of the time over which an approach's collisions count, and any warnings.

    It is the approach's own span, extended past an end of the screening span if a brief encounter is
    in progress there.
    """
    span = list(approach_span)
    warnings = []
    for side, name, overrun in ((0, "start", history.times[0]), (1, "end", history.times[-1])):
        if approach_span[side] != screening_span[side]:
            continue
        encounter = history.encounter_at(screening_span[side], radius_km)
        if not _is_in_progress(encounter):
            continue
        counted = "only the part inside the span"
        if 2.0 * encounter.half_duration_s < _OVERRUN_S:
            span[side] = float(overrun)
            counted = "the whole encounter"
        warnings.append(
            f"An encounter is in progress at the {name} of the screening span. The probability of "
            f"collision covers {counted}."
        )
    return span, warnings


def _is_short(encounter: Encounter, primary: Dispersion, tdb_s: float) -> bool:
    """Whether the encounter is over before the Moon's or the Earth's gravity curves the motion much."""
    state = primary.trajectory.states(tdb_s)
    orbit, gm = about_governing_body(state, tdb_s, primary.model.ephemeris)
    return encounter.half_duration_s < _SHORT_ENCOUNTER_RAD * math.sqrt(norm(orbit[:3]) ** 3 / gm)


def _is_in_progress(encounter: Encounter) -> bool:
    """Whether the Mahalanobis distance between the objects is small enough for a collision now."""
    covariance = encounter.covariance[:3, :3] + np.eye(3) * hard_body_variance(encounter.radius_km)
    position = encounter.relative[:3]
    return bool(dot(position, solve_symmetric(covariance, position)) < ENCOUNTER_SIGMAS**2)
