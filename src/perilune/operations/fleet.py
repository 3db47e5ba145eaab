"""The true states of many Monte Carlo trials, which are propagated together as one `Fleet`.

Each trial is one possible history of the same spacecraft. Times are in seconds past J2000 TDB, and an
anomaly is the osculating true anomaly about the Moon. A coast to an event has a deadline, and a trial
that has not reached the event by then is lost.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Bools, Floats, Ints, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import GM_MOON_KM3_S2
from perilune.environment.elements import true_anomaly_deg
from perilune.operations import uncertainty
from perilune.operations.settings import ErrorModel
from perilune.orbits.baseline import NEAR_MOON_KM
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.events import Event, Periapsis, TrueAnomaly
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status

# The true states are integrated to this tolerance, so that integration error is far below navigation
# error.
TRUTH_TOLERANCE = 1e-10
# A trial this near to an anomaly has reached it, and must not coast for another whole revolution.
_SAME_ANOMALY_DEG = 1e-3


@dataclass(eq=False)
class Fleet:
    """The true spacecraft, with one row for each trial, in Moon-centred J2000, km and km/s.

    Every coast is checked against the lunar terrain and the Earth's surface. A trial that hits
    either, or leaves the orbit, is lost: it keeps its last state, and `loss` holds the reason.
    """

    model: EphemerisModel
    trials: Ints  # (trials,): the trials' numbers
    tdb_s: Floats  # (trials,): each trial has its own time
    states: Floats  # (trials, 6)
    cr_area_mass: Floats  # (trials,): the true Cr·A/m, in m²/kg
    loss: list[str] = field(init=False)
    _lost: Bools = field(init=False)
    _legs: list[Floats] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.loss = [""] * len(self.trials)
        self._lost = np.zeros(len(self.trials), dtype=bool)
        self._start_leg(np.arange(len(self.trials)))

    @classmethod
    def of(
        cls,
        model: EphemerisModel,
        errors: ErrorModel,
        seed: int,
        trials: range,
        tdb_s: float,
        states: Floats,
    ) -> "Fleet":
        """A fleet at these states (trials, 6), in which each trial draws its true Cr·A/m."""
        factor = uncertainty.radiation_factor(
            errors, uncertainty.normal_draws(seed, trials, "radiation", 2)
        )
        return cls(
            model=model,
            trials=np.array(trials),
            tdb_s=np.full(len(trials), tdb_s),
            states=states,
            cr_area_mass=model.cr_area_mass_m2_kg * factor,
        )

    @property
    def alive(self) -> Bools:
        return np.logical_not(self._lost)

    @property
    def anomaly_deg(self) -> Floats:
        return true_anomaly_deg(self.states, GM_MOON_KM3_S2)

    @property
    def legs(self) -> Floats:
        """The start of every coast, as rows (coasts, 8) of the trial's number, the time and the state.

        A coast starts at the beginning and after every impulse. The rows are ordered by trial, then by
        time.
        """
        rows = np.concatenate(self._legs)
        return rows[np.argsort(rows[:, 0], kind="stable")]

    def coast_to_anomaly(self, degrees: float, since_deg: float, deadline_tdb_s: float) -> None:
        """Coast from a true anomaly of about `since_deg` to one of `degrees`.

        A trial stays where it is if an impulse has already moved its anomaly past that value.
        """
        progress = (self.anomaly_deg - since_deg + 180.0) % 360.0 - 180.0
        not_there = progress < degrees - since_deg - _SAME_ANOMALY_DEG
        self._coast(self.alive & not_there, TrueAnomaly(degrees, stop_at=1), deadline_tdb_s)

    def coast_to_perilune(self, deadline_tdb_s: float) -> None:
        self._coast(self.alive, Periapsis(NEAR_MOON_KM, stop_at=1), deadline_tdb_s)

    def coast_to(self, event: Event, deadline_tdb_s: float, missed: str) -> None:
        """Coast to an event. A trial that misses the deadline is lost, for the reason `missed`."""
        self._coast(self.alive, event, deadline_tdb_s, missed)

    def coast_until(self, tdb_s: Floats | float) -> None:
        self._coast(self.alive, None, tdb_s)

    def coast_past_moon(self, tdb_s: float) -> Floats:
        """Coast until a time, and return each trial's least distance from the Moon's centre, in km.

        The distance is infinite for a trial that was already lost.
        """
        rows = np.flatnonzero(self.alive)
        least_km = np.full(len(self.trials), np.inf)
        hits = self._coast(self.alive, Periapsis(), tdb_s).hits
        least_km[rows] = norm(self.states[rows])
        np.minimum.at(least_km, rows[hits.case], norm(hits.states))
        return least_km

    def apply_impulse(self, dv_km_s: Floats) -> None:
        """Apply impulses (trials, 3), in J2000 axes, to the trials that are not lost."""
        rows = np.flatnonzero(self.alive & dv_km_s.any(axis=1))
        self.states[rows, 3:] += dv_km_s[rows]
        self._start_leg(rows)

    def lose(self, rows: ArrayLike, reason: str) -> None:
        """Mark trials as lost. One that is lost already keeps its first reason."""
        for row in np.asarray(rows).tolist():
            self.loss[row] = self.loss[row] or reason
            self._lost[row] = True

    def _coast(
        self,
        wanted: Bools,
        event: Event | None,
        deadline_tdb_s: Floats | float,
        missed: str = "left the orbit",
    ) -> BatchResult:
        """Propagate the `wanted` trials to the deadline, or to an earlier event that stops them.

        A trial is lost if it hits a body, if its integration fails, or if it misses a stopping event.
        """
        rows = np.flatnonzero(wanted)
        ends = propagate_batch_to_impact(
            self.model,
            self.states[rows],
            np.maximum((deadline_tdb_s - self.tdb_s)[rows], 0.0),
            start_times=self.tdb_s[rows],
            events=[event] if event else [],
            parameters={"cr_area_mass_m2_kg": self.cr_area_mass[rows]},
            tolerance=TRUTH_TOLERANCE,
            workers=1,
        )
        self.tdb_s[rows], self.states[rows] = ends.times, ends.states
        expected = Status.EVENT if event and event.stop_at else Status.COMPLETED
        for status in set(ends.status.tolist()) - {expected}:
            reason = missed if status == Status.COMPLETED else Status(status).message
            self.lose(rows[ends.status == status], reason)
        return ends

    def _start_leg(self, rows: Ints) -> None:
        self._legs.append(np.column_stack([self.trials[rows], self.tdb_s[rows], self.states[rows]]))
