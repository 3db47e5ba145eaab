"""The nominal mission: the design of each phase, before any error is applied.

A phase is one part of the mission, such as a transfer or a period of station-keeping. A baseline is the
reference trajectory that station-keeping follows, and a `Mission` defines the simulation of
station-keeping over a range of revolutions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats
from perilune.operations.excursion import Excursion
from perilune.operations.simulation import Mission
from perilune.orbits.baseline import Baseline
from perilune.studies.budget.guidance import TransferGuidance
from perilune.studies.budget.settings import Phase
from perilune.studies.disposal.settings import DisposePlanSettings


@dataclass(frozen=True, eq=False)
class NominalDisposal:
    """The disposal burn that `dispose plan` chose, with the settings and baseline that it was given."""

    settings: DisposePlanSettings
    baseline: Baseline
    revolution: int  # the revolution of the baseline in which the burn is made
    dv_m_s: float


@dataclass(frozen=True, eq=False)
class NominalPhase:
    """The design of one phase of the mission.

    A phase consists of revolutions of station-keeping. An outbound transfer precedes them, and an
    Earth return or a disposal burn follows them.

    Attributes
    ----------
    settings
        What the user stated for the phase.
    span
        Its start and its end, in TDB seconds past J2000.
    station_keeping
        Its revolutions on the orbit, or None if an Earth return departs before the next perilune.
    path
        Gives the nominal states at TDB seconds, in Moon-centred J2000, km and km/s.
    excursion
        Makes the phase's departure from routine station-keeping, such as an avoidance maneuver, for
        one chunk of trials.
    guidance
        The guidance of its transfer, if it has one.
    disposal
        Its disposal burn, if it has one.
    damps
        Whether some of its burns damp the oscillation of the perilune times.
    """

    settings: Phase
    span: tuple[float, float]
    station_keeping: Mission | None
    path: Callable[[Floats], Floats]
    excursion: Callable[[Mission, range], Excursion] = lambda _, trials: Excursion.none(trials)
    guidance: TransferGuidance | None = None
    disposal: NominalDisposal | None = None
    damps: bool = False


@dataclass(frozen=True, eq=False)
class NominalMission:
    """The phases in order. `routine` holds the force model, controller and seed that they share."""

    phases: list[NominalPhase]
    routine: Mission

    def states(self, times: Floats) -> Floats:
        """The nominal states at TDB seconds in any phase, in Moon-centred J2000, km and km/s."""
        states = np.zeros((*times.shape, 6))
        numbers = np.searchsorted([phase.span[0] for phase in self.phases[1:]], times)
        for number, phase in enumerate(self.phases):
            inside = numbers == number
            if inside.any():
                states[inside] = phase.path(np.clip(times[inside], *phase.span))
        return states
