"""The interface between the station-keeping simulation and a controller.

Station-keeping follows a baseline, which is a ballistic reference trajectory whose perilunes are numbered
from 0. `Targets` holds the time and the state that each perilune should have. At each burn opportunity,
which is a point of the orbit where a burn may be made, the simulation sends a `BurnRequest` with the
estimated states of its Monte Carlo trials. The `Controller` answers with a `BurnPlan`, which has one burn
for each trial.

A shift in phase moves every perilune time by the same amount. Times are in seconds past J2000 TDB.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import shifted_baseline

# Up to this shift, an NRHO's baseline is simply moved in time. A higher limit would spare converging a
# new baseline, but would leave the targets further from any ballistic orbit.
_LARGEST_SHIFT_OF_ONE_BASELINE_S = 12.0 * HOUR_S
# The search in `Targets._lag_s` starts near its answer, so it takes a fixed number of iterations.
_LAG_ITERATIONS = 4
# For a state far from the orbit, this limit keeps that search from running off along the baseline.
_LARGEST_LAG_S = 5.0 * DAY_S


def needs_own_baseline(baseline: Baseline, shift_s: float) -> bool:
    """Whether a shift in phase needs a baseline that is converged at the new phase.

    A baseline that is merely moved in time is not ballistic. The Sun and the eccentricity of the
    Moon's orbit move an NRHO's perilunes by hours, in a pattern that depends on its phase. On any
    other orbit they change the shape too, so there every shift needs its own baseline.
    """
    return abs(shift_s) > _LARGEST_SHIFT_OF_ONE_BASELINE_S * baseline.is_nrho


@dataclass(frozen=True, eq=False)
class Targets:
    """The time and the state that each perilune should have, indexed by the perilune's number.

    They are the baseline's perilunes, unless a change of phase has moved them.

    Attributes
    ----------
    tdb_s
        The target times, (perilunes,), in seconds past J2000 TDB.
    rotating_states
        The target states, (perilunes, 6), in the Moon-centred Earth-Moon rotating frame, in km and
        km/s.
    """

    tdb_s: Floats
    rotating_states: Floats
    _baseline: Baseline | None = field(default=None, repr=False, kw_only=True)
    # A baseline at another phase, with its weight in each perilune's target, from 0 to 1.
    _second: tuple[Baseline, Floats] | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def of(cls, baseline: Baseline, shift_s: float = 0.0) -> "Targets":
        """The perilunes of a baseline, later by `shift_s`. A large shift converges a new baseline."""
        if needs_own_baseline(baseline, shift_s):
            return cls.of(shifted_baseline(baseline, shift_s, baseline.revolutions))
        return cls(
            baseline.perilunes.tdb_s + shift_s, baseline.rotating_perilunes, _baseline=baseline
        )

    def _states(self, times: Floats) -> Floats:
        """The reference states (..., 6) at any times, in Moon-centred J2000.

        They are the baseline's rotating-frame states, moved in time as the targets are.
        """
        assert self._baseline is not None
        rotating = self._rotating(self._baseline, times)
        if self._second:
            second, weights = self._second
            weight = np.interp(times, self.tdb_s, weights)[..., None]
            rotating += weight * (self._rotating(second, times) - rotating)
        return frames.to_j2000(
            rotating, "earth-moon-rotating", times, self._baseline.trajectory.ephemeris
        )

    def _rotating(self, baseline: Baseline, times: Floats) -> Floats:
        """A baseline's rotating-frame states, retimed so that its perilunes fall on the targets."""
        path = baseline.trajectory
        baseline_perilunes = baseline.perilunes.tdb_s[: len(self.tdb_s)]
        baseline_times = times + np.interp(times, self.tdb_s, baseline_perilunes - self.tdb_s)
        return path.states(
            np.clip(baseline_times, path.start.tdb_s, path.stop.tdb_s), frame="earth-moon-rotating"
        )

    def _times(self, anomaly_deg: float, revolutions: Ints) -> Floats:
        """When a spacecraft that meets the targets is at this anomaly, in each of the revolutions.

        Revolution k ends at perilune k. The anomaly is the true anomaly on an NRHO, and otherwise 360°
        times the fraction of the period since perilune.
        """
        assert self._baseline is not None
        baseline_perilunes = self._baseline.perilunes.tdb_s[: len(self.tdb_s)]
        baseline_times = self._baseline.times_at_anomaly(anomaly_deg, revolutions)
        return np.interp(baseline_times, baseline_perilunes, self.tdb_s)

    def _lag_s(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        """How late states (n, 6) are along the reference path, in s, and how far off it, in km.

        The lag τ minimises |r_ref(t − τ) − r| in the rotating frame, by Gauss-Newton iteration.
        """
        assert self._baseline is not None
        rotating_view = self._baseline.model.rotating_view
        positions = rotating_view(times, states)[0][:, :3]
        lag = np.zeros(len(times))
        for _ in range(_LAG_ITERATIONS):
            reference = rotating_view(times - lag, self._states(times - lag))[0]
            offsets = reference[:, :3] - positions
            velocities = reference[:, 3:]
            step = dot(offsets, velocities) / dot(velocities, velocities)
            lag = np.clip(lag + step, -_LARGEST_LAG_S, _LARGEST_LAG_S)
        return lag, norm(offsets)


@dataclass(frozen=True, eq=False)
class BurnRequest:
    """What a controller knows at one burn opportunity. Each array has one row for each of n trials.

    Attributes
    ----------
    revolution
        The number of the revolution, which is also the number of the next perilune in `targets`.
    trials
        The numbers of the trials, (n,).
    tdb_s
        The epochs of the burn, (n,), in seconds past J2000 TDB.
    states
        The estimated states, (n, 6), in Moon-centred J2000, in km and km/s.
    model
        The force model of the nominal spacecraft. Each trial's true Cr·A/m differs from it.
    targets
        The time and the state that each perilune should have: `targets.tdb_s`, and
        `targets.rotating_states` in the Moon-centred Earth-Moon rotating frame.
    insist
        Whether a correction is wanted even if the errors are within the tolerances, (n,). Such a
        burn is executed even if it is smaller than the minimum burn.
    damp
        Whether the burn should also damp the oscillation about the targets, (n,).
    covariance
        The covariances of the estimated states, (n, 6, 6), in km and km/s, or None if unknown.
    cr_area_mass_m2_kg
        The estimates of Cr·A/m, (n,), in m²/kg, or None if no filter estimates it.
    """

    revolution: int
    trials: Ints
    tdb_s: Floats
    states: Floats
    model: EphemerisModel
    targets: Targets
    insist: Bools
    damp: Bools
    covariance: Floats | None = None
    cr_area_mass_m2_kg: Floats | None = None


@dataclass(frozen=True, eq=False)
class BurnPlan:
    """A controller's answer to a `BurnRequest`, with one row for each of its n trials.

    Attributes
    ----------
    dv_km_s
        The commanded burns, (n, 3), in J2000 axes, in km/s. They must be finite. The simulation
        skips a burn that is no larger than the minimum burn, unless the request insists on it.
    converged
        Whether the targeting converged, (n,). The simulation counts the failures, but still
        executes `dv_km_s`.
    horizon
        The targeting horizon that was used, (n,), in perilunes ahead. The next perilune is 1.
    """

    dv_km_s: Floats
    converged: Bools
    horizon: Ints


class Controller(Protocol):
    """The interface of a station-keeping controller: any object with `lookahead` and `plan`.

    A controller is called from several threads, each with its own trials. A trial's plan must not
    depend on the other trials, or the results would depend on the number of workers.
    """

    @property
    def lookahead(self) -> int:
        """How many perilunes beyond the next one the controller reads from the targets."""

    def plan(self, request: BurnRequest) -> BurnPlan:
        """Plan one burn for each trial of a request.

        Parameters
        ----------
        request
            The estimated states at the burn opportunity, and the targets.

        Returns
        -------
        BurnPlan
            The burns, in the order of the request's trials.
        """
