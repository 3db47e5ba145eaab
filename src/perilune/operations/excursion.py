"""How a study departs from routine maintenance, within the one flight loop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats
from perilune.operations.fleet import Fleet
from perilune.operations.navigator import Navigator

DAMPED_BURNS = 3  # after an excursion

Stop = tuple[float, Callable[[], None]]  # a true anomaly, and what is done there


class Orders(NamedTuple):
    """For each trial at a burn opportunity: make no burn; burn however small; damp too."""

    skip: Bools
    insist: Bools
    damp: Bools


class ExecutedBurn(NamedTuple):
    """Impulses (trials, 3) in km/s, by trial number. A filter learns only the commanded ones."""

    commanded: Floats
    delivered: Floats

    def apply(self, fleet: Fleet, navigator: Navigator | None) -> None:
        fleet.kick(self.delivered[fleet.trials])
        if navigator:
            navigator.note_burn(self.commanded[fleet.trials])


class Excursion:
    """A departure from routine maintenance. This base makes none. One serves one chunk of trials."""

    def navigate_with(self, navigator: Navigator | None) -> None:
        """Told before a flight with tracking, and None after it."""

    @classmethod
    def none(cls, trials: range) -> "Excursion":
        return Excursion()

    def stops(self, fleet: Fleet, revolution: int) -> list[Stop]:
        return []

    def orders(self, fleet: Fleet, revolution: int) -> Orders:
        nobody = np.zeros(len(fleet.trials), dtype=bool)
        return Orders(nobody, nobody, nobody)


class NavigatedExcursion(Excursion):
    """One that makes burns or estimates of its own."""

    navigator: Navigator | None = None

    def navigate_with(self, navigator: Navigator | None) -> None:
        self.navigator = navigator
