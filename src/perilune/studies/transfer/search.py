"""The cheapest transfer of each opportunity and of each flight time, for any route."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import DAY_S
from perilune.runs.chunks import Execution, Tick
from perilune.targeting.optimiser import Solved, optimise, polish, polish_with_fewest_burns
from perilune.targeting.problem import Node, Plans, Problem
from perilune.targeting.shooting import COST_SMOOTHING
from perilune.targeting.shots import best_of_each

_TRIED = 12  # guesses for each opportunity
_TRIED_BY_TIME = 4  # and for each band of flight time
_TRIED_AGAIN = 32  # in a second look: about one of every kind
_BANDS = 7


@dataclass(frozen=True, eq=False)
class Guesses(Plans):
    score_m_s: Floats  # the burns, and a rough price of what is still missed
    kind: Ints  # guesses of one kind are likely to end as the same transfer


class Route(Protocol):
    @property
    def nodes(self) -> list[Node]: ...

    @property
    def timed_node(self) -> int:
        """The one whose epoch the window is about."""

    @property
    def flight_s(self) -> tuple[float, float]: ...

    @property
    def second_look_s(self) -> float:
        """How far on each side of the best epoch the shots are repeated, more densely; 0 for none."""

    def guesses(self, start: float, stop: float) -> Guesses:
        """With the timed node between these times."""


@dataclass(frozen=True, eq=False)
class Found:
    """Every plan that was polished, the best first, with its opportunity and its band of flight time."""

    plans: Solved
    opportunity: Ints
    band: Ints

    def led_by(self, plan: Solved) -> "Found":
        """With a changed best plan in the place of its opportunity's and its band's."""
        rows = np.flatnonzero(
            (self.opportunity != self.opportunity[0]) | (self.band != self.band[0])
        )
        plans, rows = Solved.join([plan, self.plans.take(rows)]), np.append(0, rows)
        return Found(plans, self.opportunity[rows], self.band[rows])

    def from_row(self, first: int) -> "Found":
        """Without the cheaper plans before it, whose propagation missed their constraints."""
        rows = slice(first, None)
        return Found(self.plans.take(rows), self.opportunity[rows], self.band[rows])

    def failed(self) -> "Found":
        """The same plans as attempts, so that no table offers one as a transfer."""
        return replace(self, plans=replace(self.plans, cost_m_s=self.plans.cost_m_s + np.inf))


@dataclass(frozen=True, eq=False)
class Search:
    route: Route
    problem: Problem
    edges: Floats  # the times that part the window into opportunities
    bands_s: Floats  # and those that part the flight times
    execution: Execution

    def run(self) -> Found:
        label, count = "Searching the window", len(self.edges) - 1
        parts = self.execution.map_chunks(label, self._opportunities, count, 8)
        solved, spare = Solved.join([p[0] for p in parts]), Guesses.join([p[1] for p in parts])
        if solved.feasible.any() and self.route.second_look_s:
            look = partial(self._second_look, solved.ranked())
            more = self.execution.map_chunks("Searching around the best", look, 1, 1)
            solved = Solved.join([solved, *more])
        if solved.feasible.any() and len(self.bands_s) > 2:
            work = partial(self._bands, solved.ranked(), spare)
            more = self.execution.map_chunks("Trying flight times", work, len(self.bands_s) - 1, 8)
            solved = Solved.join([solved, *more]).ranked()
            # A band's winner may rest on the band's edge, which is no limit of the user's.
            free = polish_with_fewest_burns(
                self.problem, self._in_window(solved.take([0])), self.execution.workers
            )
            bonus = replace(free, cost_m_s=free.cost_m_s * (1.0 - 2.0 * COST_SMOOTHING))
            solved = Solved.join([free, solved]).take(
                np.argsort(Solved.join([bonus, solved]).cost_m_s, kind="stable")
            )
        else:
            solved = solved.ranked()
        return Found(solved, self._opportunity(solved), self._band(solved))

    def continued(self, plans: Solved) -> Found:
        """From the cheapest transfers that were found under other limits."""
        guesses = self._in_window(plans.take(np.flatnonzero(plans.feasible)[:_TRIED]))
        solved = self._solve(guesses, np.zeros(len(guesses), int)).ranked()
        return Found(solved, self._opportunity(solved), self._band(solved))

    def _opportunities(self, numbers: range, tick: Tick) -> tuple[Solved, Guesses]:
        picked, spare = [], []
        for start, stop in pairwise(self.edges[numbers.start : numbers.stop + 1]):
            guesses = self.route.guesses(start, stop).within(self.route.timed_node, start, stop)
            picked.append(_best(guesses.lasting(*self.route.flight_s), _TRIED))
            spare += [
                _best(guesses.lasting(*band), _TRIED_BY_TIME) for band in pairwise(self.bands_s)
            ]
            tick(0.3 / len(numbers))
        tried = Plans.join(picked)
        groups = np.repeat(np.arange(len(picked)), list(map(len, picked)))
        solved = self._solve(tried, groups)
        tick(0.7)
        return solved, Guesses.join(spare)

    def _second_look(self, solved: Solved, _: range, tick: Tick) -> Solved:
        """Where local minima lie close together, the best epoch's other ones may be cheaper."""
        node, reach_s = self.route.timed_node, self.route.second_look_s
        around = solved.times[0, node] + np.array([-reach_s, reach_s])
        guesses = self.route.guesses(*np.clip(around, self.edges[0], self.edges[-1]))
        picked = _best(guesses.lasting(*self.route.flight_s), _TRIED_AGAIN)
        found = self._solve(self._in_window(picked), np.zeros(len(picked), int))
        tick(1.0)
        return found.take(found.feasible)

    def _bands(self, solved: Solved, spare: Guesses, numbers: range, tick: Tick) -> Solved:
        """From the best transfers so far, stretched or hurried, and from each band's own guesses."""
        leaders = best_of_each(self._opportunity(solved), solved.cost_m_s)
        starts = []
        for least, most in pairwise(self.bands_s[numbers.start : numbers.stop + 1]):
            own = _best(spare.take(spare.flight_s[:, 1] == most), _TRIED_BY_TIME)
            starts.append(Plans.join([solved.take(np.sort(leaders)[:2]).lasting(least, most), own]))
        groups = np.repeat(np.arange(len(starts)), list(map(len, starts)))
        found = self._solve(Plans.join(starts), groups)
        tick(1.0)
        return found.take(found.feasible)

    def _solve(self, guesses: Plans, groups: Ints) -> Solved:
        """Roughly about a spherical Moon, through which a trial may pass; then each group's best in full."""
        workers, model = self.execution.workers, replace(self.problem.model, degree=0)
        rough = optimise(replace(self.problem, model=model), guesses, workers=workers)
        order = np.where(
            rough.feasible, rough.cost_m_s, 1e9 * (1.0 + np.minimum(rough.violation, 1e3))
        )
        return polish(self.problem, rough.take(best_of_each(groups, order, 2)), workers)

    def _in_window(self, plans: Plans) -> Plans:
        window = plans.within(self.route.timed_node, self.edges[0], self.edges[-1])
        return window.lasting(*self.route.flight_s)

    def _opportunity(self, plans: Plans) -> Ints:
        return np.searchsorted(self.edges[1:-1], plans.times[:, self.route.timed_node])

    def _band(self, plans: Plans) -> Ints:
        return np.searchsorted(self.bands_s[1:-1], plans.duration_s)


def bands_s(least_s: float, most_s: float, shortest_s: float) -> Floats:
    """Flight times to try, from the least that is of interest. The first band takes all below it."""
    if most_s - (first := max(least_s, shortest_s)) < 0.01 * DAY_S:
        return np.array([least_s, most_s])
    edges = np.linspace(first, most_s, _BANDS)
    return edges if first == least_s else np.append(least_s, edges)


def _best(guesses: Guesses, count: int) -> Guesses:
    """One of each kind. A flight that is too long or too short by a tenth counts as 20% dearer."""
    least, most = guesses.flight_s.T
    beyond = np.maximum(np.maximum(guesses.duration_s - most, least - guesses.duration_s), 0.0)
    scores = guesses.score_m_s * (1.0 + 2.0 * beyond / most) + 200.0 * beyond / most
    rows = best_of_each(guesses.kind, scores)
    return guesses.take(rows[np.argsort(scores[rows], kind="stable")[:count]])
