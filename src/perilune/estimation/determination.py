"""The simplest account of the data: a coast, then burns, then process noise, as its likelihood asks."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, norm
from perilune.environment.constants import HOUR_S
from perilune.estimation.approach import DIVERGENCE, LOOSE_MM_S, robust_scatter, settled
from perilune.estimation.arc import Arc, Maneuver
from perilune.estimation.observations import Kind
from perilune.estimation.problem import WILD_SIGMAS, Problem, Step, corrected, white_noise
from perilune.estimation.smoother import Chain, Solution

_LADDER_MM_S = np.append(0.0, LOOSE_MM_S * 3.0 ** np.arange(-8, 11))
_NOISE_COST, _BURN_COST = 8.0, 20.0  # of surprise, which each must save to be believed
_WORTH_TRYING = 12.0  # a fall in χ²
_MOST_EPOCHS = 24
_BURN_TIME_SIGMA_S = 6.0 * HOUR_S


class Rival(NamedTuple):
    """The fit with one burn at another epoch, and its weight beside the best."""

    burn: int
    step: Step
    weight: float


class Account(NamedTuple):
    step: Step
    noise_mm_s: float
    surprise: float
    rivals: tuple[Rival, ...] = ()


class Determined(NamedTuple):
    problem: Problem  # with the σ that the residuals bear out
    step: Step
    noise_mm_s: float
    kept: Bools
    stated_sigmas: Floats
    rivals: tuple[Rival, ...]
    structure: float  # how alike neighbouring residuals are, in standard deviations of chance


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    noise_mm_s: float | None  # None to find it
    most_burns: int
    least_noise_mm_s: float = 0.0

    def run(self, arc: Arc) -> Determined:
        rows, problem = self.problem.measurements.observations, self.problem
        loose = settled(problem, arc, 12)
        groups, residuals = rows.station * len(Kind) + rows.kind, loose.solution.residuals
        scatter = robust_scatter(residuals, groups)
        problem = replace(
            problem, sigmas=np.where(scatter > 1.5 * problem.sigmas, scatter, problem.sigmas)
        )
        kept = np.abs(residuals) < 1.3 * WILD_SIGMAS * problem.sigmas
        account = replace(self, problem=problem)._with_burns(
            corrected(loose.arc, loose.solution), kept
        )
        step, noise = (
            account.step,
            max(account.noise_mm_s, self.least_noise_mm_s)
            if self.noise_mm_s is None
            else self.noise_mm_s,
        )
        for _ in range(6):
            solver = partial(_solve, kept / problem.sigmas, noise)
            step = problem.iterate(step.arc, solver, 20)
            residuals, sigmas = step.solution.residuals, problem.sigmas.copy()
            within = np.abs(residuals) < WILD_SIGMAS * np.maximum(
                sigmas, robust_scatter(residuals, groups) * (~kept).any()
            )
            for group in np.unique(groups):
                mine = (
                    residuals[(groups == group) & (within | kept)]
                    / sigmas[(groups == group) & (within | kept)]
                )
                if np.sum(mine**2) > len(mine) + 4.0 * np.sqrt(2.0 * len(mine)):
                    sigmas[groups == group] *= np.sqrt(np.mean(mine**2))
            if (sigmas > problem.sigmas).any():
                within = np.abs(residuals) < WILD_SIGMAS * sigmas
            elif (within == kept).all():
                break
            problem, kept = replace(problem, sigmas=sigmas), within
        kept = step.weights > 0.0
        order = np.flatnonzero(kept)[np.argsort(groups[kept], kind="stable")]
        scaled = (step.solution.residuals * step.weights)[order]
        alike = float(np.sum(scaled[1:] * scaled[:-1]) / np.sqrt(max(len(scaled), 1)))
        return Determined(problem, step, noise, kept, self.problem.sigmas, account.rivals, alike)

    def _with_burns(self, arc: Arc, kept: Bools) -> Account:
        """Adds the likeliest burn, and again; two may each hide the other, so one miss is forgiven."""
        best = latest = self._account(arc, kept, LOOSE_MM_S)
        misses = 0
        for place in range(len(arc.maneuvers)):
            if best.noise_mm_s or _likeliest_burn(best.step)[0] > _BURN_COST:
                best = latest = min(
                    best, self._released(best, place, kept), key=lambda each: each.surprise
                )
        for _ in range(self.most_burns):
            fall, time, dv = _likeliest_burn(latest.step)
            if fall < (_WORTH_TRYING if latest.noise_mm_s else _BURN_COST + _WORTH_TRYING):
                break
            arc, earlier = latest.step.arc.with_maneuver(_unknown(time, dv)), latest
            latest = self._account(arc, kept, latest.noise_mm_s)
            if (
                self.problem.measurements.stations
                and latest.surprise < earlier.surprise + _BURN_COST
            ):
                latest = self._best_epoch(earlier, latest, kept)
            best, misses = (latest, 0) if latest.surprise < best.surprise else (best, misses + 1)
            if misses > 1 or (misses and not latest.noise_mm_s):
                break
        return best

    def _released(self, account: Account, place: int, kept: Bools) -> Account:
        """With an announced burn free to have been late, or cancelled."""
        arc = account.step.arc
        burn = arc.maneuvers[place]
        free = _unknown(burn.tdb_s, burn.expected[:3])
        arc = arc.with_maneuver(replace(burn, expected=free.expected, sigmas=free.sigmas), place)
        try:
            found = self._account(arc, kept, max(account.noise_mm_s, LOOSE_MM_S / 9.0))
        except DIVERGENCE:
            return account
        return found._replace(surprise=found.surprise + _NOISE_COST)

    def _best_epoch(self, without: Account, found: Account, kept: Bools) -> Account:
        """In a gap, several epochs may fit the newest burn. Each node's share of the gap is tried."""
        arc, times = without.step.arc, self.problem.measurements.observations.tdb_s
        time = found.step.arc.maneuvers[-1].tdb_s
        around = np.searchsorted(times, [time - HOUR_S, time + HOUR_S]) - np.array([1, 0])
        start, stop = times[np.clip(around, 0, len(times) - 1)]
        nodes = np.flatnonzero((arc.times > start) & (arc.times < stop))
        nodes = nodes[
            np.searchsorted(times, arc.times[nodes] + 300.0)
            == np.searchsorted(times, arc.times[nodes] - 300.0)
        ]
        nodes = np.setdiff1d(nodes, [0, len(arc.times) - 1, *map(arc.node_of, arc.maneuvers)])
        if len(nodes) < 2:
            return found
        stride, impulses = -(-len(nodes) // _MOST_EPOCHS), _impulse_tests(without.step)[1]
        solver = partial(_solve, kept / self.problem.sigmas, found.noise_mm_s)
        tried = [(found.step.solution.surprise, found.step)]
        for node in nodes[::stride]:
            reach_s = stride * (arc.times[node + 1] - arc.times[node - 1]) / 3.0
            burn = _unknown(arc.times[node] - 0.5, impulses[node], reach_s)
            with suppress(*DIVERGENCE):
                step = self.problem.iterate(arc.with_maneuver(burn), solver, 8, 2.0)
                if step.converged:  # its narrower prior has a smaller share of the chances
                    tried.append(
                        (step.solution.surprise + 2.0 * np.log(_BURN_TIME_SIGMA_S / reach_s), step)
                    )
        (least, step), *others = sorted(tried, key=lambda each: each[0])
        # Half the usual exponent, since each is only a Gaussian stand-in for its stretch.
        weights = np.exp([(least - surprise) / 4.0 for surprise, _ in others])
        rivals = [
            Rival(len(arc.maneuvers), each, weight / (1.0 + weights.sum()))
            for (_, each), weight in zip(others, weights, strict=True)
            if weight > 1e-3
        ]
        again = self._account(step.arc, kept, found.noise_mm_s)
        return again._replace(rivals=(*without.rivals, *rivals))

    def _account(self, arc: Arc, kept: Bools, noise_mm_s: float) -> Account:
        weights = kept / self.problem.sigmas
        for again in range(3):
            step = self.problem.iterate(
                arc, partial(_solve, weights, noise_mm_s), 4 if again or arc.maneuvers else 1, 2.0
            )
            before, arc = noise_mm_s, step.arc
            noise_mm_s, solution = _likeliest(step, noise_mm_s)
            if noise_mm_s == before or not arc.maneuvers:
                break
        # Noise that is not white has peaks, which pass for burns more easily.
        cost = _NOISE_COST * (noise_mm_s > 0.0) + _BURN_COST * len(arc.maneuvers) * (
            1 + (noise_mm_s > 0.0)
        )
        return Account(step._replace(solution=solution), noise_mm_s, solution.surprise + cost)


def _unknown(time: float, dv: Floats, reach_s: float = _BURN_TIME_SIGMA_S) -> Maneuver:
    sigmas = np.array([2.0 * norm(dv) + 1e-7] * 3 + [reach_s])
    return Maneuver(time, dv, np.array([0.0, 0.0, 0.0, time]), sigmas)


def _impulse_tests(step: Step) -> tuple[Floats, Floats]:
    return step.solution.impulse_tests(max(1e3 * step.solution.noise_km_s.max(), 1e-3))


def _likeliest_burn(step: Step) -> tuple[float, float, Floats]:
    """The fall in χ² that one more would bring, its time and its vector."""
    (falls, impulses), arc = _impulse_tests(step), step.arc
    falls[[0, -1, *map(arc.node_of, arc.maneuvers)]] = 0.0
    node = int(np.argmax(falls))
    return falls[node], arc.times[node] - 0.5, impulses[node]


def _solve(weights: Floats, noise_mm_s: float, chain: Chain, arc: Arc) -> tuple[Solution, Floats]:
    return Solution(chain, weights, white_noise(arc, noise_mm_s)), weights


def _likeliest(step: Step, start_mm_s: float) -> tuple[float, Solution]:
    """The process noise, by walking along the ladder."""
    rung = int(np.argmin(np.abs(_LADDER_MM_S - start_mm_s)))
    tried = {rung: step.solution}

    def surprise(at: int) -> float:
        if at not in tried:
            tried[at] = _solve(step.weights, _LADDER_MM_S[at], step.solution.chain, step.arc)[0]
        return tried[at].surprise + _NOISE_COST * (at > 0)

    if not rung:  # the lowest rungs are all alike, so look from further up too
        rung = min((1, 4, 7), key=surprise)
    for way in (-1, 1):
        while 1 <= rung + way < len(_LADDER_MM_S) and surprise(rung + way) < surprise(rung) - 0.5:
            rung += way
    rung = min((0, rung), key=surprise)
    return float(_LADDER_MM_S[rung]), tried[rung]
