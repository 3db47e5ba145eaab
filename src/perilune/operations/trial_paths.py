"""Dense trajectories of many trials, each of which has impulses at its own times.

A trial is one Monte Carlo case, and a leg is a coast between its impulses. States are in Moon-centred
J2000, km and km/s, times are in seconds past J2000 TDB, and Cr·A/m is in m²/kg.
"""

from collections.abc import Sequence

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.operations.fleet import TRUTH_TOLERANCE
from perilune.propagation.batch import propagate_batch
from perilune.propagation.bundle import BatchDenseOutput

_MOST_STEPS = 2000  # This abandons a leg of a diverging estimate that falls through a body.


class TrialPaths:
    """Propagates each trial through k impulses, and then gives its state at any time."""

    def __init__(
        self,
        model: EphemerisModel,
        leg_times: Floats,
        cr_area_mass: Floats,
        initial_states: Floats,
        impulses: Sequence[Floats],
        restart: bool = False,
        tolerance: float = TRUTH_TOLERANCE,
    ) -> None:
        """`leg_times` (trials, k + 2) are the start, the times of the impulses and the end.

        Each of the `impulses` is a Δv (trials, 3) in km/s. With `restart`, each is instead the whole
        state (trials, 6) after the impulse, or NaN for a trial that does not have that impulse.
        """
        self.leg_times = leg_times
        self.tolerance = tolerance
        self._legs: dict[int, BatchDenseOutput] = {}
        state = initial_states
        for leg, seconds in enumerate(np.diff(leg_times).T):
            if leg and restart:
                state = np.where(np.isnan(impulses[leg - 1]), state, impulses[leg - 1])
            elif leg:
                state = np.column_stack([state[:, :3], state[:, 3:] + impulses[leg - 1]])
            if not seconds.any():
                continue
            coast = propagate_batch(
                model,
                state,
                seconds,
                start_times=leg_times[:, leg],
                parameters={"cr_area_mass_m2_kg": cr_area_mass},
                dense=True,
                impacts=False,
                tolerance=tolerance,
                max_steps=_MOST_STEPS,
                workers=1,
            )
            self._legs[leg] = BatchDenseOutput.of(coast, leg_times[:, leg], seconds)
            state = coast.states
        self._final_states = state

    def __call__(self, times: Floats) -> Floats:
        """The states (trials, n, 6) at times (trials, n) or (n,), clamped to each trial's span."""
        times = np.maximum(times, self.leg_times[:, :1])
        legs = (times[..., None] >= self.leg_times[:, None, 1:]).sum(axis=-1)
        states = np.repeat(self._final_states[:, None], times.shape[1], axis=1)
        for leg, bundle in self._legs.items():
            rows, columns = np.nonzero(legs == leg)
            if rows.size:
                states[rows, columns] = bundle(rows, times[rows, columns])
        return states
