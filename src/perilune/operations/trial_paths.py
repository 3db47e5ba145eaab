"""The flights of many trials, each through impulses at its own times."""

from collections.abc import Sequence

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.operations.fleet import TRUTH_TOLERANCE
from perilune.propagation.batch import propagate_batch
from perilune.propagation.bundle import Bundle


class TrialPaths:
    """`edges` (trials, n) are the start, the impulses' times and the end."""

    def __init__(
        self,
        model: EphemerisModel,
        edges: Floats,
        areas: Floats,
        first: Floats,
        kicks: Sequence[Floats],
        restart: bool = False,
        tolerance: float = TRUTH_TOLERANCE,
    ) -> None:
        """With `restart`, the kicks are whole states in place of changes of velocity."""
        self.edges, self._legs, state = edges, dict[int, Bundle](), first
        self.tolerance = tolerance
        for leg, seconds in enumerate(np.diff(edges).T):
            if leg and restart:
                state = np.where(np.isnan(kicks[leg - 1]), state, kicks[leg - 1])
            elif leg:
                state = np.column_stack([state[:, :3], state[:, 3:] + kicks[leg - 1]])
            if not seconds.any():
                continue
            flown = propagate_batch(
                model,
                state,
                seconds,
                start_times=edges[:, leg],
                parameters={"cr_area_mass_m2_kg": areas},
                dense=True,
                impacts=False,
                tolerance=tolerance,
                max_steps=2000,
                workers=1,
            )
            self._legs[leg] = Bundle.of(flown, edges[:, leg], seconds)
            state = flown.states
        self._last = state

    def __call__(self, times: Floats) -> Floats:
        """At times (trials, n), or (n,). Past its end, a flight stays put."""
        times = np.maximum(times, self.edges[:, :1])
        legs = (times[..., None] >= self.edges[:, None, 1:]).sum(axis=-1)
        states = np.repeat(self._last[:, None], times.shape[1], axis=1)
        for leg, bundle in self._legs.items():
            if (mine := np.nonzero(legs == leg))[0].size:
                states[mine] = bundle(mine[0], times[mine])
        return states
