"""What passes between the maintenance loop and a controller."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import shifted_baseline

# At this shift the 9:2's own perilune times are off by about the crossing controller's dead band.
_LARGEST_PLAIN_SHIFT_S = 12.0 * HOUR_S


def needs_own_baseline(baseline: Baseline, shift_s: float) -> bool:
    """Whether the baseline, moved in time by this much, is too far from ballistic to be a target.

    The Sun and the Moon's eccentricity move an NRHO's perilunes by hours, in a pattern that belongs
    to its phase. On an orbit further from the Moon, they change the shape too.
    """
    return abs(shift_s) > _LARGEST_PLAIN_SHIFT_S * baseline.is_nrho


@dataclass(frozen=True, eq=False)
class Targets:
    """Where and when each perilune should be, by its number."""

    tdb_s: Floats
    rotating_states: Floats  # (perilunes, 6): Moon-centred Earth-Moon rotating, km and km/s
    _baseline: Baseline | None = field(default=None, repr=False, kw_only=True)
    # A baseline at another phase, and how far each perilune's target has passed over to it.
    _second: tuple[Baseline, Floats] | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def of(cls, baseline: Baseline, shift_s: float = 0.0) -> "Targets":
        if needs_own_baseline(baseline, shift_s):
            return cls.of(shifted_baseline(baseline, shift_s, baseline.revolutions))
        return cls(
            baseline.perilunes.tdb_s + shift_s, baseline.rotating_perilunes, _baseline=baseline
        )

    def _states(self, times: Floats) -> Floats:
        """In J2000: the baseline's rotating states, moved in time as the targets are."""
        assert self._baseline is not None
        seen = self._rotating(self._baseline, times)
        if self._second:
            share = np.interp(times, self.tdb_s, self._second[1])[..., None]
            seen += share * (self._rotating(self._second[0], times) - seen)
        return frames.to_j2000(
            seen, "earth-moon-rotating", times, self._baseline.trajectory.ephemeris
        )

    def _rotating(self, baseline: Baseline, times: Floats) -> Floats:
        path, own = baseline.trajectory, baseline.perilunes.tdb_s[: len(self.tdb_s)]
        then = times + np.interp(times, self.tdb_s, own - self.tdb_s)
        return path.states(
            np.clip(then, path.start.tdb_s, path.stop.tdb_s), frame="earth-moon-rotating"
        )

    def _times(self, anomaly_deg: float, revolutions: Ints) -> Floats:
        """When a spacecraft that keeps to them is at this anomaly."""
        assert self._baseline is not None
        own = self._baseline.perilunes.tdb_s[: len(self.tdb_s)]
        return np.interp(self._baseline.times_at_anomaly(anomaly_deg, revolutions), own, self.tdb_s)

    def _lag_s(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        """How far behind the targets' path these states run, and how far from it they then are in km."""
        assert self._baseline is not None
        view, lag = self._baseline.model.rotating_view, np.zeros(len(times))
        place = view(times, states)[0][:, :3]
        for _ in range(4):
            there = view(times - lag, self._states(times - lag))[0]
            step = dot(there[:, :3] - place, there[:, 3:]) / dot(there[:, 3:], there[:, 3:])
            lag = np.clip(lag + step, -5.0 * DAY_S, 5.0 * DAY_S)
        return lag, norm(there[:, :3] - place)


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
