"""The hooks by which a study adds its own maneuvers to the station-keeping loop.

An excursion is any departure from routine station-keeping, such as a collision avoidance maneuver or
a change of phase.

The loop simulates the Monte Carlo trials in chunks, and each chunk has its own `Excursion`. The `fleet`
holds the true states of the chunk's trials, and the `navigator` holds their navigation filters, if the
simulation includes tracking. An anomaly is the osculating true anomaly about the Moon on an NRHO. On any
other orbit it is 360° times the fraction of the period since perilune.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats
from perilune.operations.fleet import Fleet
from perilune.operations.navigator import Navigator

# After an excursion this many burns damp the oscillation about the reference trajectory, as in the
# Gateway's published method.
DAMPED_BURNS = 3

# An anomaly in degrees at which the loop stops, and the action that it takes there.
Stop = tuple[float, Callable[[], None]]


class Orders(NamedTuple):
    """How an excursion overrides one station-keeping burn. Each array has one flag for each trial."""

    skip: Bools  # No burn is made.
    insist: Bools  # A burn is made, however small it is.
    damp: Bools  # The burn also damps the oscillation about the target perilune states.


class ExecutedBurn(NamedTuple):
    """One burn of every trial, (trials, 3) in km/s and indexed by the trial's number.

    The true state receives the delivered Δv, while the filter is told only the commanded one.
    """

    commanded: Floats
    delivered: Floats

    def apply(self, fleet: Fleet, navigator: Navigator | None) -> None:
        fleet.apply_impulse(self.delivered[fleet.trials])
        if navigator:
            navigator.note_burn(self.commanded[fleet.trials])


class Excursion:
    """A departure from routine station-keeping, for one chunk of trials. This base class makes none."""

    def navigate_with(self, navigator: Navigator | None) -> None:
        """Receive the chunk's filter, if it has one, before the simulation, and None after it."""

    @classmethod
    def none(cls, trials: range) -> "Excursion":
        """The excursion of routine station-keeping, for any chunk of trials."""
        return Excursion()

    def stops(self, fleet: Fleet, revolution: int) -> list[Stop]:
        """The excursion's own actions in a revolution, each with the anomaly at which it is taken."""
        return []

    def orders(self, fleet: Fleet, revolution: int) -> Orders:
        """How the excursion overrides the station-keeping burn that is about to be planned."""
        no_trial = np.zeros(len(fleet.trials), dtype=bool)
        return Orders(skip=no_trial, insist=no_trial, damp=no_trial)


class NavigatedExcursion(Excursion):
    """An excursion that needs the filter, because it makes burns or state estimates of its own."""

    navigator: Navigator | None = None

    def navigate_with(self, navigator: Navigator | None) -> None:
        self.navigator = navigator
