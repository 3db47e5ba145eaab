"""The global search for the cheapest transfer, which works for any route that supplies guesses.

The window is the span of epochs in which the transfer may depart, or else arrive. It is divided into
*opportunities*, such as the revolutions of the orbit, and the allowed flight times into *bands*. The best
guesses of each opportunity are optimised first. The best transfers are then optimised again within each
band, which gives the cost against the flight time.

A plan is one candidate trajectory, given by its epoch and its states at each node, which is a point where
a burn or a constraint may apply. To polish a plan is to optimise it to full precision.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import DAY_S
from perilune.runs.chunks import Execution, Tick
from perilune.targeting.optimiser import OptimisedPlans, optimise, polish, polish_with_fewest_burns
from perilune.targeting.problem import Node, Plans, TargetingProblem
from perilune.targeting.sampling import best_of_each
from perilune.targeting.shooting import COST_SMOOTHING

# These are the numbers of plans in each stage. More find more local minima, and take longer in proportion.
_GUESSES_PER_OPPORTUNITY = 12
_GUESSES_PER_BAND = 4
_GUESSES_IN_REFINEMENT = 32  # when the sampling is repeated around the best epoch
_LEADERS_PER_BAND = 2  # the best transfers so far, each from a different opportunity
_POLISHED_PER_GROUP = 2  # a second one, since the full force model may change their order

_BAND_EDGES = 7  # enough points for a curve of the cost against the flight time
_MIN_BANDED_RANGE_S = 0.01 * DAY_S  # a narrower range of flight times is a single band
_GROUPS_PER_CHUNK = 8  # opportunities or bands that are optimised in one batch
_SAMPLING_PROGRESS = 0.3  # the share of the progress bar for making the guesses
_OPTIMISING_PROGRESS = 0.7  # and the share for optimising them
# The winner is optimised once more without its band's bounds. That plan is ranked as if it were cheaper
# by this share, so that it keeps its place although removing a burn may cost it a little.
_WINNER_PREFERENCE = 2.0 * COST_SMOOTHING
# An infeasible plan is ranked after every feasible one, and then by its violation, capped to be finite.
_INFEASIBLE_COST_M_S = 1e9
_MAX_RANKED_VIOLATION = 1e3
# A guess outside the allowed flight times may still be corrected, so it is penalised and not dropped.
# An excess of a tenth of the longest flight time adds 20% and 20 m/s to its score.
_RELATIVE_TIME_PENALTY = 2.0
_TIME_PENALTY_M_S = 200.0


@dataclass(frozen=True, eq=False)
class Guesses(Plans):
    """Plans that have not been optimised yet."""

    score_m_s: Floats  # the total Δv, plus an estimate of the Δv that would meet the constraints
    family: Ints  # guesses of one family are likely to converge to the same transfer


class Route(Protocol):
    """A kind of transfer: its sequence of nodes, and a source of initial guesses."""

    @property
    def nodes(self) -> list[Node]: ...

    @property
    def window_node(self) -> int:
        """The index of the node whose epoch must lie in the window."""

    @property
    def flight_s(self) -> tuple[float, float]:
        """The minimum and the maximum flight time."""

    @property
    def refinement_s(self) -> float:
        """How far on each side of the best epoch the sampling is repeated more densely, or 0."""

    def guesses(self, start: float, stop: float) -> Guesses:
        """Guesses whose window node lies between these epochs, in TDB seconds."""


@dataclass(frozen=True, eq=False)
class RankedTransfers:
    """The polished plans, the best first, with the indices of each one's opportunity and band."""

    plans: OptimisedPlans
    opportunity: Ints
    band: Ints

    def with_best(self, plan: OptimisedPlans) -> "RankedTransfers":
        """Put this plan first, in place of all that share the first one's opportunity and band."""
        others = np.flatnonzero(
            (self.opportunity != self.opportunity[0]) | (self.band != self.band[0])
        )
        rows = np.append(0, others)
        plans = OptimisedPlans.join([plan, self.plans.take(others)])
        return RankedTransfers(plans, self.opportunity[rows], self.band[rows])

    def from_row(self, first: int) -> "RankedTransfers":
        """Drop the cheaper plans before this row, which failed their verification."""
        rows = slice(first, None)
        return RankedTransfers(self.plans.take(rows), self.opportunity[rows], self.band[rows])

    def failed(self) -> "RankedTransfers":
        """The same plans marked as infeasible, so that no table offers one as a transfer."""
        return replace(self, plans=replace(self.plans, cost_m_s=self.plans.cost_m_s + np.inf))


@dataclass(frozen=True, eq=False)
class TransferSearch:
    """The search of one route over one window."""

    route: Route
    problem: TargetingProblem
    opportunity_edges: Floats  # the epochs, in TDB seconds, that divide the window
    band_edges_s: Floats  # the flight times that divide the allowed range
    execution: Execution

    def run(self) -> RankedTransfers:
        """Search every opportunity and band, and rank the plans. There may be none, or no feasible one."""
        map_chunks = self.execution.map_chunks
        opportunities, bands = len(self.opportunity_edges) - 1, len(self.band_edges_s) - 1
        parts = map_chunks(
            "Searching the window", self._search_opportunities, opportunities, _GROUPS_PER_CHUNK
        )
        solved = OptimisedPlans.join([plans for plans, _ in parts])
        band_guesses = Guesses.join([guesses for _, guesses in parts])
        if solved.feasible.any() and self.route.refinement_s:
            refine = partial(self._refine, solved.ranked())
            solved = OptimisedPlans.join(
                [solved, *map_chunks("Refining the best epoch", refine, 1, 1)]
            )
        if not (solved.feasible.any() and bands > 1):
            return self._classified(solved.ranked())
        search_bands = partial(self._search_bands, solved.ranked(), band_guesses)
        more = map_chunks("Varying the flight time", search_bands, bands, _GROUPS_PER_CHUNK)
        solved = OptimisedPlans.join([solved, *more]).ranked()
        # The winner may lie on the edge of its band, which is no constraint of the user's.
        unbanded = self._with_user_bounds(solved.take([0]))
        winner = polish_with_fewest_burns(self.problem, unbanded, self.execution.workers)
        costs_m_s = np.append(winner.cost_m_s * (1.0 - _WINNER_PREFERENCE), solved.cost_m_s)
        order = np.argsort(costs_m_s, kind="stable")
        return self._classified(OptimisedPlans.join([winner, solved]).take(order))

    def run_from(self, plans: OptimisedPlans) -> RankedTransfers:
        """Optimise under this search's constraints, from ranked transfers that were found under others."""
        cheapest = plans.take(np.flatnonzero(plans.feasible)[:_GUESSES_PER_OPPORTUNITY])
        guesses = self._with_user_bounds(cheapest)
        return self._classified(self._optimise(guesses, np.zeros(len(guesses), int)).ranked())

    def _search_opportunities(self, numbers: range, tick: Tick) -> tuple[OptimisedPlans, Guesses]:
        """The best transfers of these opportunities, and the guesses that are kept for each band."""
        picked, band_guesses = [], []
        for start, stop in pairwise(self.opportunity_edges[numbers.start : numbers.stop + 1]):
            guesses = self.route.guesses(start, stop).with_epoch_bounds(
                self.route.window_node, start, stop
            )
            picked.append(
                _best(guesses.with_flight_time(*self.route.flight_s), _GUESSES_PER_OPPORTUNITY)
            )
            band_guesses += [
                _best(guesses.with_flight_time(*band), _GUESSES_PER_BAND)
                for band in pairwise(self.band_edges_s)
            ]
            tick(_SAMPLING_PROGRESS / len(numbers))
        groups = np.repeat(np.arange(len(picked)), list(map(len, picked)))
        solved = self._optimise(Plans.join(picked), groups)
        tick(_OPTIMISING_PROGRESS)
        return solved, Guesses.join(band_guesses)

    def _refine(self, solved: OptimisedPlans, _: range, tick: Tick) -> OptimisedPlans:
        """Sample again around the best epoch, where a neighbouring local minimum may be cheaper."""
        half_width_s = self.route.refinement_s
        span = solved.times[0, self.route.window_node] + np.array([-half_width_s, half_width_s])
        guesses = self.route.guesses(*np.clip(span, *self.opportunity_edges[[0, -1]]))
        picked = _best(guesses.with_flight_time(*self.route.flight_s), _GUESSES_IN_REFINEMENT)
        refined = self._optimise(self._with_user_bounds(picked), np.zeros(len(picked), int))
        tick(1.0)
        return refined.take(refined.feasible)

    def _search_bands(
        self, solved: OptimisedPlans, band_guesses: Guesses, numbers: range, tick: Tick
    ) -> OptimisedPlans:
        """The best transfers of these bands, from the best so far and from each band's own guesses."""
        best_by_opportunity = best_of_each(self._opportunity(solved), solved.cost_m_s)
        leaders = solved.take(np.sort(best_by_opportunity)[:_LEADERS_PER_BAND])
        starts = []
        for min_s, max_s in pairwise(self.band_edges_s[numbers.start : numbers.stop + 1]):
            own = _best(band_guesses.take(band_guesses.flight_s[:, 1] == max_s), _GUESSES_PER_BAND)
            starts.append(Plans.join([leaders.with_flight_time(min_s, max_s), own]))
        groups = np.repeat(np.arange(len(starts)), list(map(len, starts)))
        banded = self._optimise(Plans.join(starts), groups)
        tick(1.0)
        return banded.take(banded.feasible)

    def _optimise(self, guesses: Plans, groups: Ints) -> OptimisedPlans:
        """Optimise every guess roughly, and then polish the best of each group in the full force model.

        The rough pass has a point-mass Moon, so that a trial step may pass below the surface.
        """
        workers = self.execution.workers
        point_mass = replace(self.problem, model=replace(self.problem.model, degree=0))
        rough = optimise(point_mass, guesses, workers=workers)
        penalties = _INFEASIBLE_COST_M_S * (
            1.0 + np.minimum(rough.violation, _MAX_RANKED_VIOLATION)
        )
        scores = np.where(rough.feasible, rough.cost_m_s, penalties)
        best = rough.take(best_of_each(groups, scores, _POLISHED_PER_GROUP))
        return polish(self.problem, best, workers)

    def _with_user_bounds(self, plans: Plans) -> Plans:
        """The plans bounded by the whole window and the whole range of flight times."""
        in_window = plans.with_epoch_bounds(
            self.route.window_node, *self.opportunity_edges[[0, -1]]
        )
        return in_window.with_flight_time(*self.route.flight_s)

    def _classified(self, plans: OptimisedPlans) -> RankedTransfers:
        band = np.searchsorted(self.band_edges_s[1:-1], plans.duration_s)
        return RankedTransfers(plans, self._opportunity(plans), band)

    def _opportunity(self, plans: Plans) -> Ints:
        return np.searchsorted(self.opportunity_edges[1:-1], plans.times[:, self.route.window_node])


def flight_time_bands_s(min_s: float, max_s: float, shortest_useful_s: float) -> Floats:
    """The edges of equal bands of flight time. Any times below `shortest_useful_s` form one more band."""
    first_s = max(min_s, shortest_useful_s)
    if max_s - first_s < _MIN_BANDED_RANGE_S:
        return np.array([min_s, max_s])
    edges = np.linspace(first_s, max_s, _BAND_EDGES)
    return edges if first_s == min_s else np.append(min_s, edges)


def _best(guesses: Guesses, count: int) -> Guesses:
    """The `count` guesses with the lowest scores, with at most one from each family."""
    min_s, max_s = guesses.flight_s.T
    excess_s = np.maximum(np.maximum(guesses.duration_s - max_s, min_s - guesses.duration_s), 0.0)
    scores = (
        guesses.score_m_s * (1.0 + _RELATIVE_TIME_PENALTY * excess_s / max_s)
        + _TIME_PENALTY_M_S * excess_s / max_s
    )
    rows = best_of_each(guesses.family, scores)
    return guesses.take(rows[np.argsort(scores[rows], kind="stable")[:count]])
