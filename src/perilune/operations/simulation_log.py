"""The record of a station-keeping simulation, from which any trial's trajectory can be rebuilt.

A trial is one Monte Carlo case. It is lost if it hits a body or leaves the orbit. A burn opportunity is a
point of the orbit where a burn may be made. Times are in seconds past J2000 TDB, and states are in
Moon-centred J2000, km and km/s.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Bools, Floats, Ints, Rows
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.errors import ComputationError
from perilune.operations.fleet import TRUTH_TOLERANCE
from perilune.propagation.batch import propagate_batch
from perilune.propagation.trajectory import Trajectory

# The columns of the log's `navigation`. NEES is the normalised estimation error squared.
NAVIGATION = (
    "position_error_km",
    "position_sigma_km",
    "velocity_error_cm_s",
    "velocity_sigma_cm_s",
    "nees",
    "failed",
)


@dataclass(frozen=True, eq=False)
class SimulationLog(Rows):
    """What happened in each trial. Times and perilune states are NaN after a trial is lost.

    Where a revolution has several burn opportunities, `burn_tdb_s`, `horizon` and `navigation` describe
    the last of them.
    """

    trials: Ints  # (trials,): their numbers
    cr_area_mass: Floats  # (trials,): the true values, in m²/kg
    loss: NDArray[Any]  # (trials,): why a trial was lost; empty if it was not
    end_tdb_s: Floats  # (trials,): when the trial ended or was lost
    burn_tdb_s: Floats  # (trials, revolutions): the time of the burn opportunity
    burn_m_s: Floats  # (trials, revolutions): the delivered Δv, summed over the revolution
    burns: Ints  # (trials,): how many burns were made
    largest_m_s: Floats  # (trials,): the largest single burn
    converged: Bools  # (trials, revolutions): whether all the revolution's targeting converged
    horizon: Ints  # (trials, revolutions): how many perilunes ahead was targeted; 0 if none was
    perilune_tdb_s: Floats  # (trials, revolutions)
    perilune_states: Floats  # (trials, revolutions, 6): Moon-centred J2000, km and km/s
    legs: Floats  # (coasts, 8): the trial, the time and the state at the start of each coast
    navigation: Floats  # (trials, revolutions, NAVIGATION) at the burns; empty without tracking

    @property
    def lost(self) -> Bools:
        return self.loss != ""

    @property
    def total_m_s(self) -> Floats:
        """Each trial's station-keeping Δv. A lost trial's is counted up to its loss."""
        return self.burn_m_s.sum(axis=1)

    def require_none_lost(self) -> None:
        """Raise `ComputationError` if a trial was lost, for a study that starts from the orbit."""
        if self.lost.any():
            raise ComputationError(
                f"station-keeping alone loses {self.lost.sum()} of {len(self.trials)} trials, "
                "which impact or leave the orbit; reduce the simulated errors until 'perilune "
                "maintain' loses none"
            )

    def trajectory(
        self, row: int, model: EphemerisModel, *, split: bool = True, until: float = np.inf
    ) -> Trajectory:
        """One trial's true trajectory, propagated again from its logged states, at least to `until`.

        With `split` it has one segment for each coast. Otherwise it is one segment, which is quicker
        to search but cannot be exported, since a reader would interpolate across the burns.
        """
        trial = self.trials[row]
        first, stop = np.searchsorted(self.legs[:, 0], [trial, trial + 1])
        legs = self.legs[first:stop]
        return trajectory_from_legs(
            model, legs[:, 1:], self.end_tdb_s[row], self.cr_area_mass[row], split, until
        )


def trajectory_from_legs(
    model: EphemerisModel,
    legs: Floats,
    end_tdb_s: float,
    cr_area_mass: float,
    split: bool = True,
    until: float = np.inf,
) -> Trajectory:
    """The trajectory through `legs` (coasts, 7), the time and state at the start of each coast."""
    durations = np.diff(np.append(legs[:, 0], end_tdb_s))
    wanted = (durations > 0.0) & (legs[:, 0] <= until)
    coasts = propagate_batch(
        model,
        legs[wanted, 1:],
        durations[wanted],
        start_times=legs[wanted, 0],
        parameters={"cr_area_mass_m2_kg": cr_area_mass},
        dense=True,
        impacts=False,
        tolerance=TRUTH_TOLERANCE,
        workers=1,
    )
    arcs = map(coasts.arc, range(len(coasts.times))) if split else [coasts._joined()]
    return Trajectory(tuple(arcs), model.ephemeris)
