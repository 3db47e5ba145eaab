"""The true spacecraft of many trials, flown side by side."""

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

TRUTH_TOLERANCE = 1e-10  # a centimetre a revolution


@dataclass(eq=False)
class Fleet:
    """One row for each trial. A trial that is lost stays where it was, with the reason.

    Every coast is checked against the lunar terrain and the Earth's surface.
    """

    model: EphemerisModel
    trials: Ints
    tdb_s: Floats
    states: Floats
    cr_area_mass: Floats
    loss: list[str] = field(init=False)
    _lost: Bools = field(init=False)
    _legs: list[Floats] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.loss, self._lost = [""] * len(self.trials), np.zeros(len(self.trials), dtype=bool)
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
        """Each trial draws its true radiation pressure."""
        factor = uncertainty.radiation_factor(
            errors, uncertainty.normal_draws(seed, trials, "radiation", 2)
        )
        return cls(
            model,
            np.array(trials),
            np.full(len(trials), tdb_s),
            states,
            model.cr_area_mass_m2_kg * factor,
        )

    @property
    def alive(self) -> Bools:
        return np.logical_not(self._lost)

    @property
    def anomaly_deg(self) -> Floats:
        return true_anomaly_deg(self.states, GM_MOON_KM3_S2)

    @property
    def legs(self) -> Floats:
        """Rows of trial, time and state at the start and after every impulse, trial by trial."""
        rows = np.concatenate(self._legs)
        return rows[np.argsort(rows[:, 0], kind="stable")]

    def coast_to_anomaly(self, degrees: float, since_deg: float, deadline_tdb_s: float) -> None:
        """Coast on from about `since_deg`. A trial that an impulse has put past the mark stays."""
        progress = (self.anomaly_deg - since_deg + 180.0) % 360.0 - 180.0
        short = progress < degrees - since_deg - 1e-3
        self._coast(self.alive & short, TrueAnomaly(degrees, stop_at=1), deadline_tdb_s)

    def coast_to_perilune(self, deadline_tdb_s: float) -> None:
        self._coast(self.alive, Periapsis(NEAR_MOON_KM, stop_at=1), deadline_tdb_s)

    def coast_to(self, event: Event, deadline_tdb_s: float, missed: str) -> None:
        """`missed` is why a trial is lost that does not meet the event in time."""
        self._coast(self.alive, event, deadline_tdb_s, missed)

    def coast_until(self, tdb_s: Floats | float) -> None:
        self._coast(self.alive, None, tdb_s)

    def coast_past_moon(self, tdb_s: float) -> Floats:
        """As `coast_until`. Returns each trial's least distance from the Moon's centre, in km."""
        rows, least_km = np.flatnonzero(self.alive), np.full(len(self.trials), np.inf)
        hits = self._coast(self.alive, Periapsis(), tdb_s).hits
        least_km[rows] = norm(self.states[rows])
        np.minimum.at(least_km, rows[hits.case], norm(hits.states))
        return least_km

    def kick(self, dv_km_s: Floats) -> None:
        """Add impulses (trials, 3) to the trials that are alive."""
        rows = np.flatnonzero(self.alive & dv_km_s.any(axis=1))
        self.states[rows, 3:] += dv_km_s[rows]
        self._start_leg(rows)

    def lose(self, rows: ArrayLike, reason: str) -> None:
        for row in np.asarray(rows).tolist():
            self.loss[row], self._lost[row] = self.loss[row] or reason, True

    def _coast(
        self,
        wanted: Bools,
        event: Event | None,
        deadline_tdb_s: Floats | float,
        missed: str = "left the orbit",
    ) -> BatchResult:
        rows = np.flatnonzero(wanted)
        flown = propagate_batch_to_impact(
            self.model,
            self.states[rows],
            np.maximum((deadline_tdb_s - self.tdb_s)[rows], 0.0),
            start_times=self.tdb_s[rows],
            events=[event] if event else [],
            parameters={"cr_area_mass_m2_kg": self.cr_area_mass[rows]},
            tolerance=TRUTH_TOLERANCE,
            workers=1,
        )
        self.tdb_s[rows], self.states[rows] = flown.times, flown.states
        expected = Status.EVENT if event and event.stop_at else Status.COMPLETED
        for status in set(flown.status.tolist()) - {expected}:
            reason = missed if status == Status.COMPLETED else Status(status).message
            self.lose(rows[flown.status == status], reason)
        return flown

    def _start_leg(self, rows: Ints) -> None:
        self._legs.append(np.column_stack([self.trials[rows], self.tdb_s[rows], self.states[rows]]))
