"""The probability of a collision at each approach of two predictions, by a method that holds."""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.environment.constants import HOUR_S
from perilune.environment.epoch import Epoch
from perilune.operations.covariance import about_governing_body
from perilune.operations.dispersion import Dispersion
from perilune.operations.prediction import Prediction
from perilune.propagation.roots import rising_zeros
from perilune.studies.debris.approaches import Approaches, between, close_approaches, shared_times
from perilune.studies.debris.encounter_plane import Encounter
from perilune.studies.debris.pair import REACH_SIGMAS, Pair, solved
from perilune.studies.debris.sampling import NEGLIGIBLE, Estimate, Sampler

_OVERRUN_S = HOUR_S  # an encounter under way at an end of the watch is followed this far past it
_UNDER_WAY_SIGMAS = 5.0
_WRAPPED_KM = 10_000.0  # a 1σ error this large spreads round much of an NRHO


@dataclass(frozen=True)
class Method:
    radius_km: float
    name: str = "auto"
    samples: int = 200_000
    seed: int = 1
    workers: int | None = 1


@dataclass(frozen=True, eq=False)
class Risk:
    """Of one approach. `flown` is what the samples say, whichever method is reported."""

    tdb_s: float
    encounter: Encounter
    planar: float
    flown: Estimate
    method: str
    notes: tuple[str, ...]
    short: bool
    sigma_km: float  # the largest at any time when a collision is possible

    @property
    def probability(self) -> float:
        return self.planar if self.method == "2d" else self.flown.value


@dataclass(frozen=True, eq=False)
class Assessment:
    approaches: Approaches
    risks: list[Risk]  # one for each approach
    exclusive: bool  # whether each counts only the samples that have not collided before

    @property
    def probability(self) -> float:
        return self._total([risk.probability for risk in self.risks])

    @property
    def flown(self) -> Estimate:
        parts = [(risk.flown.value, risk.flown.low, risk.flown.high) for risk in self.risks]
        return Estimate(*(self._total(list(part)) for part in zip(*parts, strict=True)))

    @property
    def interval(self) -> list[float]:
        lows = [min(risk.flown.low, risk.probability) for risk in self.risks]
        highs = [max(risk.flown.high, risk.probability) for risk in self.risks]
        return [self._total(lows), self._total(highs)]

    @property
    def warnings(self) -> list[str]:
        wrapped = [
            f"From about {Epoch(risk.tdb_s)} the errors pass {_WRAPPED_KM:,.0f} km (1σ), and collisions "
            "far from both nominal paths may be missed; screen that stretch again with later states."
            for risk in self.risks
            if risk.sigma_km > _WRAPPED_KM
        ]
        return [note for risk in self.risks for note in risk.notes] + self.unresolved + wrapped[:1]

    @property
    def unresolved(self) -> list[str]:
        """Doubts about approaches that could matter to the total."""
        return [
            f"The probability near {Epoch(risk.tdb_s)} is not resolved: it is about {flown.low:.2g} to "
            f"{flown.high:.2g}, and {flown.unsolved:.0%} of the samples could not be solved."
            for risk in self.risks
            if not (flown := risk.flown).resolved and flown.high > 0.02 * self.flown.value
        ]

    def _total(self, chances: list[float]) -> float:
        return min(sum(chances), 1.0) if self.exclusive else any_of(chances)


def any_of(chances: list[float]) -> float:
    """Of independent events; exact to rounding for tiny chances too."""
    return 1.0 if 1.0 in chances else 0.0 - math.expm1(sum(math.log1p(-p) for p in chances))


def assess(
    ours: Prediction, theirs: Prediction, method: Method, watch: Floats | None = None
) -> Assessment:
    """Every approach of the watch, however far: the errors decide which of them matter."""
    watch = shared_times(ours.trajectory, theirs.trajectory) if watch is None else watch
    found = close_approaches(ours.trajectory, theirs.trajectory, watch)
    edges = partings(ours, theirs, found, watch)
    ours, theirs = ours.extended(_OVERRUN_S), theirs.extended(_OVERRUN_S)
    grid = np.union1d(shared_times(ours.trajectory, theirs.trajectory), [*found.tdb_s, *edges])
    grid = between(grid, max(watch[0] - _OVERRUN_S, grid[0]), min(watch[-1] + _OVERRUN_S, grid[-1]))
    known = [(ours.covariance_for(t), theirs.covariance_for(t)) for t in found.tdb_s.tolist()]
    exclusive = all(a is known[0][0] and b is known[0][1] for a, b in known)

    @cache
    def linear(number: int) -> tuple[Pair, Floats, Floats, Floats]:
        start = grid[0] if number == 0 else edges[number]
        stop = grid[-1] if exclusive or number == len(known) - 1 else edges[number + 1]
        pair = Pair(
            ours.dispersion(known[number][0], start, stop, method.workers),
            theirs.dispersion(known[number][1], start, stop, method.workers),
        )
        times = between(grid, start, stop)
        return pair, times, *pair.linear(times)

    risks, total, spans = dict[int, Risk](), 0.0, list(pairwise(edges))
    for number in np.argsort(found.miss_km).tolist():
        errors, floor = linear(0 if exclusive else number), max(0.01 * total, 1e-15)
        time, ends = float(found.tdb_s[number]), (watch[0], watch[-1])
        risks[number] = _risk(*errors, time, spans[number], ends, method, floor)
        total += risks[number].flown.value
    return Assessment(found, [risks[number] for number in sorted(risks)], exclusive)


def partings(ours: Prediction, theirs: Prediction, found: Approaches, watch: Floats) -> list[float]:
    """The watch's ends, and the time of greatest range between each approach and the next."""

    def apart(times: Floats) -> Floats:
        return theirs.trajectory.states(times) - ours.trajectory.states(times)

    def closing(times: Floats) -> Floats:
        states = apart(times)
        return -dot(states[..., :3], states[..., 3:])

    maxima = rising_zeros(closing, watch)
    inner = [
        float(next(iter(maxima[(maxima > a) & (maxima < b)]), (a + b) / 2.0))
        for a, b in pairwise(found.tdb_s)
    ]
    return [watch[0], *inner, watch[-1]]


def _risk(
    pair: Pair,
    times: Floats,
    relative: Floats,
    covariances: Floats,
    tdb_s: float,
    span: tuple[float, float],
    watch: tuple[float, float],
    method: Method,
    floor: float,
) -> Risk:
    radius, notes = method.radius_km, list[str]()

    def encounter(time: float) -> Encounter:
        row = np.searchsorted(times, time)
        return Encounter(relative[row], covariances[row], radius)

    opens, ends = span[0] == watch[0], list(span)
    for side, (word, beyond) in enumerate((("start", times[0]), ("end", times[-1]))):
        if span[side] == watch[side] and _under_way(there := encounter(watch[side])):
            whole = 2.0 * there.half_duration_s < _OVERRUN_S
            ends[side] = float(beyond) if whole else ends[side]
            counted = "all of it" if whole else "only the part inside the watch"
            notes.append(
                f"An encounter is under way at the watch's {word}; the probability has {counted}."
            )

    largest = np.sqrt(np.linalg.eigvalsh(np.nan_to_num(covariances[:, :3, :3]))[:, -1])
    steps = np.maximum(np.diff(times, prepend=times[0]), np.diff(times, append=times[-1]))
    gap = norm(relative[:, :3]) - radius - REACH_SIGMAS * largest
    possible = (gap < 0.0) & (times >= (ends[0] if opens else watch[0])) & (times <= ends[1])
    seeds = possible & (times >= ends[0])
    flown = NEGLIGIBLE
    if seeds.any():
        around = np.convolve(possible, np.ones(3), "full")[1:-1] > 0.0
        grid = times[around & (times >= (ends[0] if opens else watch[0])) & (times <= ends[1])]
        generator = np.random.default_rng([method.seed, int(abs(tdb_s))])
        sampler = Sampler(pair, radius, (ends[0], ends[1]), grid, opens, generator, floor)
        flown = sampler.estimate(times[seeds], steps[seeds], method.samples)

    # An end that the encounter does not reach is no closest approach, and has no plane.
    planar = encounter(tdb_s).probability_2d() if ends[0] < tdb_s < ends[1] else 0.0
    short = _is_short(encounter(tdb_s), pair.first, tdb_s)
    risk = Risk(
        tdb_s,
        encounter(tdb_s),
        planar,
        flown,
        "2d",
        tuple(notes),
        short,
        largest[seeds].max(initial=0.0),
    )
    if method.name == "2d" and not flown.confirms(planar):
        off = f"The 2D integral does not hold at {Epoch(tdb_s)}; flown samples give {flown.value:.2g}."
        return replace(risk, notes=(*notes, off))
    slow = flown is not NEGLIGIBLE and not short
    sampled = method.name != "2d" and (method.name != "auto" or slow or not flown.confirms(planar))
    return replace(risk, method="monte-carlo") if sampled else risk


def _is_short(encounter: Encounter, ours: Dispersion, tdb_s: float) -> bool:
    """Whether it is over before the governing body has bent the motion much."""
    orbit, gm = about_governing_body(ours.trajectory.states(tdb_s), tdb_s, ours.model.ephemeris)
    return encounter.half_duration_s < 0.3 * math.sqrt(norm(orbit[:3]) ** 3 / gm)


def _under_way(there: Encounter) -> bool:
    spread = there.covariance[:3, :3] + np.eye(3) * (there.radius_km / 2.0) ** 2
    place = there.relative[:3]
    return bool(dot(place, solved(spread, place)) < _UNDER_WAY_SIGMAS**2)
