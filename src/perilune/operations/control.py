"""What passes between the maintenance loop and a controller."""

from dataclasses import dataclass
from typing import Protocol

from perilune.arrays import Bools, Floats, Ints
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.orbits.baseline import Baseline


@dataclass(frozen=True, eq=False)
class Targets:
    """Where and when each perilune should be, by its number."""

    tdb_s: Floats
    rotating_states: Floats  # (perilunes, 6): Moon-centred Earth-Moon rotating, km and km/s

    @classmethod
    def of(cls, baseline: Baseline, shift_s: float = 0.0) -> "Targets":
        return cls(baseline.perilunes.tdb_s + shift_s, baseline.rotating_perilunes)


@dataclass(frozen=True, eq=False)
class BurnRequest:
    """All that a flight team knows at a burn opportunity, with one row for each trial."""

    revolution: int  # also the number of the next perilune
    trials: Ints
    tdb_s: Floats
    states: Floats  # navigation estimates: Moon-centred J2000, km and km/s
    model: EphemerisModel  # the nominal spacecraft
    targets: Targets
    insist: Bools  # a correction is wanted even inside the dead bands
    damp: Bools  # the oscillation about the targets is to be damped too
    covariance: Floats | None = None  # (trials, 6, 6), of the estimates
    cr_area_mass_m2_kg: Floats | None = None  # as estimated; None without tracking


@dataclass(frozen=True, eq=False)
class BurnPlan:
    dv_km_s: Floats  # (trials, 3) in J2000
    converged: Bools
    horizon: Ints  # perilunes ahead that the plan holds for


class Controller(Protocol):
    """Plans maintenance burns. It is called from several threads, each with its own trials.

    For results that do not depend on the workers, a trial's plan must not depend on other trials.
    """

    @property
    def lookahead(self) -> int:
        """How many perilunes past the next one it reads from the targets."""

    def plan(self, request: BurnRequest) -> BurnPlan: ...
