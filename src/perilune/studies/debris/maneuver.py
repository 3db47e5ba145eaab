"""Sizes an avoidance maneuver for a hypothetical conjunction, and adds it to station-keeping.

`Avoidance` performs the maneuver inside the station-keeping simulation. `Recovery` gives the rules for
the station-keeping burns that follow any avoidance maneuver, including one for a real conjunction.

The simulation runs a chunk of Monte Carlo trials at once, whose true states are the rows of a `Fleet`. In
each revolution it calls `stops` for the true anomalies at which to stop for an extra action, and `orders`
for the changes to that revolution's station-keeping burn. States are Moon-centred J2000, in km and km/s.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from perilune.arrays import Bools, Floats, Rows, norm, rotate, transpose
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.operations import uncertainty
from perilune.operations.burns import with_impulse
from perilune.operations.excursion import (
    DAMPED_BURNS,
    ExecutedBurn,
    NavigatedExcursion,
    Orders,
    Stop,
)
from perilune.operations.fleet import Fleet
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import SimulationLog
from perilune.orbits.anomalies import time_at_anomaly
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stretching import MOST_RESTORING, stretching_directions
from perilune.propagation.batch import propagate_batch

# Displacement is nearly linear in Δv, so a burn that needs more rescalings is not converging.
_MAX_RESCALINGS = 12
# One rescaling changes Δv by at most these factors, in case the displacement is far from linear.
_MIN_RESCALING = 0.1
_MAX_RESCALING = 10.0
_EDGE_FRACTION = 0.99  # Aiming just inside the tolerance lets the result pass the convergence test.

# A designer takes times (n,) and estimated states (n, 6). It returns J2000 burns (n, 3) in km/s, and
# whether each converged.
Designer = Callable[[Floats, Floats], tuple[Floats, Bools]]


@dataclass(frozen=True, eq=False)
class AvoidancePlan:
    """Where an avoidance maneuver is made, and how it is designed."""

    revolution: int  # the revolution of the simulation in which the maneuver is made
    anomaly_deg: float  # the true anomaly of the maneuver
    lead_s: float  # from the maneuver to the time of closest approach
    design: Designer
    damp: bool  # whether the first recovery burns also target rotating-frame y at perilune
    stream: str = "avoidance"  # the name of the random stream for its errors


def restoring_direction(orbit: PeriodicOrbit, anomaly_deg: float, horizon_revs: float) -> Floats:
    """The most-restoring direction (3,) at a true anomaly, in the CR3BP's rotating axes.

    It is the burn direction that changes the state least after `horizon_revs`: the right singular
    vector of the STM's block ∂(r, v)/∂v with the smallest singular value. Its sign is the one that
    lowers the Jacobi constant.
    """
    time = time_at_anomaly(orbit, anomaly_deg)
    return stretching_directions(orbit, time, horizon_revs, position_only=False)[1][MOST_RESTORING]


def to_j2000(direction: Floats, tdb_s: Floats, model: EphemerisModel) -> Floats:
    """Rotate directions (..., 3) from the Earth-Moon rotating axes to J2000."""
    return rotate(
        transpose(frames.axes("earth-moon-rotating", tdb_s, model.ephemeris)[0]), direction
    )


def displacement_km(
    model: EphemerisModel,
    tdb_s: Floats,
    states: Floats,
    dv_km_s: Floats,
    *,
    seconds: float,
    cr_area_mass: Floats,
) -> Floats:
    """The distance (n,) between the trajectories with and without each burn, `seconds` after it."""
    batch = propagate_batch(
        model,
        np.vstack([states, with_impulse(states, dv_km_s)]),
        seconds,
        start_times=np.tile(tdb_s, 2),
        parameters={"cr_area_mass_m2_kg": np.tile(cr_area_mass, 2)},
        impacts=False,
        workers=1,
    )
    return norm(batch.states[len(states) :, :3] - batch.states[: len(states), :3])


def size_for_miss(
    model: EphemerisModel,
    direction: Floats,
    miss_km: float,
    tolerance_km: float,
    to_edge: bool,
    lead_s: float,
    tdb_s: Floats,
    states: Floats,
) -> tuple[Floats, Bools]:
    """Size burns along a rotating-frame direction to move the spacecraft by `miss_km` after `lead_s`.

    The first guess is Δv = miss distance / lead time. A fixed-point iteration then multiplies Δv by
    the required over the achieved displacement, until that is within `tolerance_km`. With `to_edge`
    it aims at the nearer limit of the tolerance. With all but the last two arguments bound, this
    function is a `Designer`: it returns J2000 burns (n, 3) in km/s, and whether each converged.
    """
    dv = to_j2000(direction, tdb_s, model) * (miss_km / lead_s)
    cr_area_mass = np.full(len(states), model.cr_area_mass_m2_kg)
    for passes_left in range(_MAX_RESCALINGS, -1, -1):
        moved_km = displacement_km(
            model, tdb_s, states, dv, seconds=lead_s, cr_area_mass=cr_area_mass
        )
        converged = np.abs(moved_km - miss_km) <= tolerance_km
        if converged.all() or not passes_left:
            break
        aim_km = miss_km + to_edge * _EDGE_FRACTION * tolerance_km * np.sign(moved_km - miss_km)
        factor = np.clip(aim_km / moved_km, _MIN_RESCALING, _MAX_RESCALING)
        dv *= np.where(converged, 1.0, factor)[:, None]
    return dv, converged


class Recovery(NavigatedExcursion):
    """The rules for station-keeping after an avoidance maneuver, for one chunk of trials.

    Station-keeping burns are skipped until the conjunction at `until_tdb_s`, since they would undo the
    maneuver. The first burn after it is made however small it is. With `damp`, the first three also
    target the rotating-frame y position at perilune. `burns` are other burns that were already planned
    before the conjunction and are still made, each as a revolution, a true anomaly in degrees and an
    impulse.
    """

    def __init__(
        self,
        until_tdb_s: float,
        damp: bool,
        burns: Sequence[tuple[int, float, ExecutedBurn]],
        trials: range,
    ) -> None:
        self._until_tdb_s = np.full(len(trials), until_tdb_s)
        self._damp = damp
        self._burns = burns
        # This counts the station-keeping burns that have been due since the conjunction.
        self._burns_since = np.zeros(len(trials), dtype=int)

    def stops(self, fleet: Fleet, revolution: int) -> list[Stop]:
        return [
            (anomaly_deg, partial(burn.apply, fleet, self.navigator))
            for number, anomaly_deg, burn in self._burns
            if number == revolution
        ]

    def orders(self, fleet: Fleet, revolution: int) -> Orders:
        # In `Avoidance`, the conjunction's time is NaN until the maneuver, so both comparisons are false.
        """For each trial, whether to skip this burn, to make it however small, and to damp with it."""
        waiting = fleet.tdb_s < self._until_tdb_s
        past = fleet.tdb_s >= self._until_tdb_s
        self._burns_since += past
        damp = past & (self._burns_since <= DAMPED_BURNS) & self._damp
        return Orders(waiting, past & (self._burns_since == 1), damp)


class Avoidance(Recovery):
    """Designs and performs the planned maneuver in one chunk of trials, and then recovers from it.

    Each trial designs its burn from its own estimated state, and executes it with errors. A trial that
    is lost before the maneuver keeps NaN as its time and state, and zero as its Δv.
    """

    def __init__(self, mission: Mission, plan: AvoidancePlan, trials: range) -> None:
        super().__init__(np.nan, plan.damp, (), trials)
        count = len(trials)
        self._mission = mission
        self._plan = plan
        self.lead_s = plan.lead_s
        # Each trial has six draws for its navigation error, and six for its execution error.
        self._draws = uncertainty.normal_draws(mission.seed, trials, plan.stream, 2, 6)
        self.tdb_s = np.full(count, np.nan)
        self.states = np.full((count, 6), np.nan)  # just before the maneuver
        self.dv_km_s = np.zeros((count, 3))
        self.converged = np.ones(count, dtype=bool)

    def stops(self, fleet: Fleet, revolution: int) -> list[Stop]:
        due = revolution == self._plan.revolution
        return [(self._plan.anomaly_deg, partial(self._maneuver, fleet))] if due else []

    def _maneuver(self, fleet: Fleet) -> None:
        rows, errors = np.flatnonzero(fleet.alive), self._mission.errors
        self.tdb_s[rows], self.states[rows] = fleet.tdb_s[rows], fleet.states[rows]
        estimates = self.states[rows] + uncertainty.navigation_error(errors, self._draws[rows, 0])
        if self.navigator:
            estimates = self.navigator.estimate().states[rows]
        commanded = np.zeros_like(self.dv_km_s)
        commanded[rows], self.converged[rows] = self._plan.design(self.tdb_s[rows], estimates)
        self.dv_km_s = uncertainty.executed(errors, commanded, self._draws[:, 1])
        self._until_tdb_s = self.tdb_s + self.lead_s
        fleet.apply_impulse(self.dv_km_s)
        if self.navigator:
            self.navigator.note_burn(commanded)


@dataclass(frozen=True, eq=False)
class Maneuvers(Rows):
    """The avoidance maneuver of each of n trials."""

    tdb_s: Floats  # NaN for a trial that was lost before the maneuver
    states: Floats  # (n, 6): the true state just before it
    dv_km_s: Floats  # (n, 3): in J2000, with the execution error
    converged: Bools  # whether its sizing converged

    @property
    def made(self) -> Bools:
        return np.isfinite(self.tdb_s)

    @property
    def size_m_s(self) -> Floats:
        return norm(self.dv_km_s) * 1e3

    def achieved_miss_km(self, model: EphemerisModel, log: SimulationLog, lead_s: float) -> Floats:
        """Each maneuver's displacement at the conjunction; NaN for a trial lost before then."""
        survived = self.made & ~(log.lost & (log.end_tdb_s < self.tdb_s + lead_s))
        miss_km = np.full(len(survived), np.nan)
        miss_km[survived] = displacement_km(
            model,
            self.tdb_s[survived],
            self.states[survived],
            self.dv_km_s[survived],
            seconds=lead_s,
            cr_area_mass=log.cr_area_mass[survived],
        )
        return miss_km
