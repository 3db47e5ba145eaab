"""A debris avoidance maneuver, and the way back to routine maintenance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from perilune.arrays import Bools, Floats, Rows, norm, rotate, transpose
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.operations import uncertainty
from perilune.operations.burns import kicked
from perilune.operations.excursion import (
    DAMPED_BURNS,
    ExecutedBurn,
    NavigatedExcursion,
    Orders,
    Stop,
)
from perilune.operations.fleet import Fleet
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import time_at_anomaly
from perilune.orbits.stretching import MOST_RESTORING, stretching_directions
from perilune.propagation.batch import propagate_batch

# From times (n,) and estimated states (n, 6): burns (n, 3) in km/s, and which of them converged.
Designer = Callable[[Floats, Floats], tuple[Floats, Bools]]


@dataclass(frozen=True, eq=False)
class AvoidancePlan:
    """Where the maneuver is made, how it is designed, and how long until the danger has passed."""

    revolution: int
    anomaly_deg: float
    lead_s: float
    design: Designer
    damp: bool
    stream: str = "avoidance"  # names its random draws


def restoring_direction(orbit: PeriodicOrbit, anomaly_deg: float, horizon_revs: float) -> Floats:
    """The burn direction, in rotating axes, that changes position and velocity least."""
    time = time_at_anomaly(orbit, anomaly_deg)
    return stretching_directions(orbit, time, horizon_revs, position_only=False)[1][MOST_RESTORING]


def to_j2000(direction: Floats, tdb_s: Floats, model: EphemerisModel) -> Floats:
    """A direction given along the Earth-Moon rotating axes."""
    return rotate(
        transpose(frames.axes("earth-moon-rotating", tdb_s, model.ephemeris)[0]), direction
    )


def displacement_km(
    model: EphemerisModel,
    tdb_s: Floats,
    states: Floats,
    dv: Floats,
    seconds: float,
    cr_area_mass: Floats,
) -> Floats:
    """How far each burn has moved its spacecraft, that long after it."""
    flown = propagate_batch(
        model,
        np.vstack([states, kicked(states, dv)]),
        seconds,
        start_times=np.tile(tdb_s, 2),
        parameters={"cr_area_mass_m2_kg": np.tile(cr_area_mass, 2)},
        impacts=False,
        workers=1,
    )
    return norm(flown.states[len(states) :, :3] - flown.states[: len(states), :3])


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
    """A `Designer`: distance over time is the first guess, and is rescaled until it is close enough."""
    dv = to_j2000(direction, tdb_s, model) * (miss_km / lead_s)
    nominal = np.full(len(states), model.cr_area_mass_m2_kg)
    for passes_left in range(12, -1, -1):
        moved = displacement_km(model, tdb_s, states, dv, lead_s, nominal)
        close = np.abs(moved - miss_km) <= tolerance_km
        if close.all() or not passes_left:
            break
        aim_km = miss_km + to_edge * 0.99 * tolerance_km * np.sign(moved - miss_km)
        dv *= np.where(close, 1.0, np.clip(aim_km / moved, 0.1, 10.0))[:, None]
    return dv, close


class Recovery(NavigatedExcursion):
    """No burn until the conjunction has passed; the first one after it is never skipped.

    `burns` are those planned before it anyway: a revolution, a true anomaly and an impulse each.
    """

    def __init__(
        self,
        until_tdb_s: float,
        damp: bool,
        burns: Sequence[tuple[int, float, ExecutedBurn]],
        trials: range,
    ) -> None:
        self._until_tdb_s, self._damp = np.full(len(trials), until_tdb_s), damp
        self._burns, self._burns_since = burns, np.zeros(len(trials), dtype=int)

    def stops(self, fleet: Fleet, revolution: int) -> list[Stop]:
        return [
            (anomaly_deg, partial(burn.apply, fleet, self.navigator))
            for number, anomaly_deg, burn in self._burns
            if number == revolution
        ]

    def orders(self, fleet: Fleet, revolution: int) -> Orders:
        waiting, past = fleet.tdb_s < self._until_tdb_s, fleet.tdb_s >= self._until_tdb_s
        self._burns_since += past
        damp = past & (self._burns_since <= DAMPED_BURNS) & self._damp
        return Orders(waiting, past & (self._burns_since == 1), damp)


class Avoidance(Recovery):
    """Makes the maneuver for one chunk of trials. A trial lost before it keeps NaN and zeros."""

    def __init__(self, mission: Mission, plan: AvoidancePlan, trials: range) -> None:
        super().__init__(np.nan, plan.damp, (), trials)
        self._mission, self._plan, count = mission, plan, len(trials)
        self.lead_s = plan.lead_s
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
        fleet.kick(self.dv_km_s)
        if self.navigator:
            self.navigator.note_burn(commanded)


@dataclass(frozen=True, eq=False)
class Maneuvers(Rows):
    """Every trial's avoidance maneuver."""

    tdb_s: Floats
    states: Floats
    dv_km_s: Floats
    converged: Bools

    @property
    def made(self) -> Bools:
        return np.isfinite(self.tdb_s)

    @property
    def size_m_s(self) -> Floats:
        return norm(self.dv_km_s) * 1e3

    def achieved_miss_km(self, model: EphemerisModel, log: FlightLog, lead_s: float) -> Floats:
        """The distance opened by the conjunction; NaN for a trial that was lost before it."""
        there = self.made & ~(log.lost & (log.end_tdb_s < self.tdb_s + lead_s))
        miss_km = np.full(len(there), np.nan)
        miss_km[there] = displacement_km(
            model,
            self.tdb_s[there],
            self.states[there],
            self.dv_km_s[there],
            lead_s,
            log.cr_area_mass[there],
        )
        return miss_km
