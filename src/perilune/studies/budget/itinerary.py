"""The mission's plan, before any error: each phase as stretches that a fleet can fly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats
from perilune.operations.excursion import Excursion
from perilune.operations.flight_loop import Mission
from perilune.orbits.baseline import Baseline
from perilune.studies.budget.guidance import Guidance
from perilune.studies.budget.settings import (
    Phase,
)
from perilune.studies.disposal.settings import DisposePlanSettings


@dataclass(frozen=True, eq=False)
class Stage:
    """A phase: perhaps a transfer, then revolutions on the orbit, and then perhaps the transfer home."""

    phase: Phase
    span: tuple[float, float]
    mission: Mission | None
    path: Callable[[Floats], Floats]  # as planned
    excursion: Callable[[Mission, range], Excursion] = lambda _, trials: Excursion.none(trials)
    guidance: Guidance | None = None
    disposal: "Disposal | None" = None
    damps: bool = False


@dataclass(frozen=True, eq=False)
class Disposal:
    settings: DisposePlanSettings
    baseline: Baseline
    revolution: int
    dv_m_s: float


@dataclass(frozen=True, eq=False)
class Itinerary:
    stages: list[Stage]
    routine: Mission  # for what all its revolutions share

    def states(self, times: Floats) -> Floats:
        """As planned."""
        states, numbers = (
            np.zeros((*times.shape, 6)),
            np.searchsorted([s.span[0] for s in self.stages[1:]], times),
        )
        for number, stage in enumerate(self.stages):
            if (mine := numbers == number).any():
                states[mine] = stage.path(np.clip(times[mine], *stage.span))
        return states
