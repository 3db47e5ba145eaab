"""Chooses the length of a rephasing or avoidance phase, and whether its burns damp the oscillation.

A shift of the perilune times or a large maneuver excites an oscillation of those times about the ones
that station-keeping targets. The x-axis crossing controller damps the oscillation only when asked to, and
otherwise every later phase of the mission pays for it. So such a phase lasts until the spacecraft has
settled on its target times again.

A `Mission` defines the phase's station-keeping, and an `Excursion` adds the phase's own maneuvers.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from perilune.operations.excursion import Excursion
from perilune.operations.simulation import Mission
from perilune.runs.chunks import Execution
from perilune.studies.maintenance.phasing import OSCILLATION_REVS

# The most revolutions that a phase may add to those stated. It bounds the search, and allows almost
# four periods of the oscillation on the 9:2 NRHO.
MOST_EXTRA_REVS = 30


class SettlingStrategy(NamedTuple):
    """One way to make a phase's maneuvers, and the fewest revolutions that contain them all."""

    excursion: Callable[[Mission, range], Excursion]
    least_revs: int
    damps: bool = False


class SettledPhase(NamedTuple):
    """A strategy that settles, and the number of revolutions that it needs."""

    strategy: SettlingStrategy
    revs: int
    dv_m_s: float  # all the simulated station-keeping, including what falls to later phases


def best_settling(
    mission: Mission, strategies: Sequence[SettlingStrategy], tolerance_h: float
) -> SettledPhase | None:
    """The strategy with which to settle a phase, or None if no strategy settles.

    The first choice is an undamped strategy that settles without extra revolutions. The second is the
    cheapest damped strategy that settles. The last is an undamped one with extra revolutions, since
    its oscillation would remain just inside the tolerance.
    """
    for strategy in strategies:
        if not strategy.damps and (found := _simulate_settling(mission, strategy, 0, tolerance_h)):
            return found
    for damps in (True, False):
        outcomes = (
            _simulate_settling(mission, strategy, MOST_EXTRA_REVS, tolerance_h)
            for strategy in strategies
            if strategy.damps == damps
        )
        if found := min(filter(None, outcomes), key=lambda each: each.dv_m_s, default=None):
            return found
    return None


def _simulate_settling(
    mission: Mission, strategy: SettlingStrategy, extra_revs: int, tolerance_h: float
) -> SettledPhase | None:
    """Simulate a strategy without errors, from the start of `mission`, and find when it settles.

    It has settled at the first perilune from which the perilune times stay within `tolerance_h` of
    their targets for a whole period of the oscillation. The result is None if that does not happen
    within `extra_revs` revolutions beyond the strategy's `least_revs`.
    """
    first, least = mission.revolutions.start, strategy.least_revs
    revs_with_targets = len(mission.targets.tdb_s) - mission.controller.lookahead - first
    count = min(least + extra_revs + OSCILLATION_REVS, revs_with_targets)
    if count < least:
        return None
    ideal = replace(mission.without_errors(), revolutions=range(first, first + count))
    log, _ = ideal.simulate(
        1, Execution(1), lambda trials: strategy.excursion(ideal, trials), "Settling"
    )
    on_time = np.abs(ideal.phase_errors_h(log)[0, least - 1 :]) <= tolerance_h
    stays = sliding_window_view(on_time, min(OSCILLATION_REVS + 1, len(on_time))).all(axis=1)
    if not stays.any():
        return None
    return SettledPhase(strategy, revs=least + int(stays.argmax()), dv_m_s=float(log.total_m_s[0]))
