"""How long a phase must last, and whether it must damp, to leave the spacecraft on its targets.

A change of phase or a large maneuver excites an oscillation of the perilune times about the targets.
The crossing controller does not damp it unless asked, and would pay for it in every later phase.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from perilune.operations.excursion import Excursion
from perilune.operations.flight_loop import Mission
from perilune.runs.chunks import Execution
from perilune.studies.maintenance.phasing import OSCILLATION_REVS

MOST_EXTRA_REVS = 30  # that a phase may take beyond those that it states


class Strategy(NamedTuple):
    """One way to make a phase's maneuvers, and the fewest revolutions that hold them all."""

    excursion: Callable[[Mission, range], Excursion]
    least_revs: int
    damps: bool = False


class Settled(NamedTuple):
    strategy: Strategy
    revs: int
    dv_m_s: float  # of maintenance until the simulation ends, so with what is left to later phases


def settled(mission: Mission, strategies: Sequence[Strategy], tolerance_h: float) -> Settled | None:
    """The undamped strategy if it settles in its fewest revolutions, or else the cheapest that settles.

    One that damps is preferred then, since an undamped oscillation would only just pass. Each is
    simulated without errors from the start of `mission`. It has settled at the perilune from which
    a whole period of the oscillation stays within the tolerance of the targets.
    """
    for each in strategies:
        if not each.damps and (found := _settled_by(mission, each, 0, tolerance_h)):
            return found
    for damps in (True, False):
        alike = (each for each in strategies if each.damps == damps)
        tried = (_settled_by(mission, each, MOST_EXTRA_REVS, tolerance_h) for each in alike)
        if found := min(filter(None, tried), key=lambda each: each.dv_m_s, default=None):
            return found
    return None


def _settled_by(
    mission: Mission, strategy: Strategy, extra_revs: int, tolerance_h: float
) -> Settled | None:
    first, least = mission.revolutions.start, strategy.least_revs
    with_targets = len(mission.targets.tdb_s) - mission.controller.lookahead - first
    count = min(least + extra_revs + OSCILLATION_REVS, with_targets)
    if count < least:
        return None
    ideal = replace(mission.without_errors(), revolutions=range(first, first + count))
    log = ideal.fly(1, Execution(1), lambda trials: strategy.excursion(ideal, trials), "Settling")[
        0
    ]
    near = np.abs(ideal.phase_errors_h(log)[0, least - 1 :]) <= tolerance_h
    stays = sliding_window_view(near, min(OSCILLATION_REVS + 1, len(near))).all(axis=1)
    if not stays.any():
        return None
    revs = least + int(stays.argmax())
    return Settled(strategy, revs, float(log.total_m_s[0]))
