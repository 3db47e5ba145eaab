"""The reference trajectory that studies fly along."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2
from perilune.environment.elements import true_anomaly_deg
from perilune.errors import ComputationError, InputError
from perilune.orbits.shooting import TOLERANCE
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import refine_zeros, rising_zeros
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Passages, Trajectory

NEAR_MOON_KM = 30_000.0  # a minimum of distance further out than this is no perilune of an NRHO


@dataclass(frozen=True, eq=False)
class Baseline:
    """A trajectory of many revolutions, and the force model in which to fly it.

    Its perilunes are numbered from 0, and revolution `k` runs from perilune `k - 1` to `k`.
    `patches` define a baseline that was converged here; one taken from elsewhere has none.
    """

    trajectory: Trajectory
    model: EphemerisModel = field(default_factory=EphemerisModel)
    name: str = "imported baseline"
    patches: Passages | None = field(default=None, repr=False)
    max_gap_m: float = 0.0
    max_gap_mm_s: float = 0.0

    @classmethod
    def from_patches(cls, patches: Passages, model: EphemerisModel, name: str) -> "Baseline":
        """Fly each patch to the next, and measure how well they meet."""
        times, states = patches.tdb_s, patches.states
        model.require(times[0], times[-1])
        flown = propagate_batch(
            model,
            states[:-1],
            np.diff(times),
            start_times=times[:-1],
            dense=True,
            tolerance=TOLERANCE,
        )
        if np.any(failed := flown.status != Status.COMPLETED):
            raise ComputationError(
                f"an arc of the baseline {Status(flown.status[failed][0]).message}"
            )
        path = flown._joined()
        jumps = flown.states - states[1:]
        gaps = float(norm(jumps[:, :3]).max() * 1e3), float(norm(jumps[:, 3:]).max() * 1e6)
        return cls(Trajectory((path,), model.ephemeris), model, name, patches, *gaps)

    @cached_property
    def perilunes(self) -> Passages:
        every = self.trajectory.perilunes
        near = every.radius_km < NEAR_MOON_KM
        return Passages(every.tdb_s[near], every.states[near])

    @cached_property
    def rotating_perilunes(self) -> Floats:
        """The perilune states (n, 6) in the Moon-centred Earth-Moon rotating frame."""
        at, ephemeris = self.perilunes, self.trajectory.ephemeris
        return frames.from_j2000(at.states, "earth-moon-rotating", at.tdb_s, ephemeris)

    @property
    def revolutions(self) -> int:
        return max(len(self.perilunes) - 1, 0)

    @property
    def periods_days(self) -> Floats:
        return np.diff(self.perilunes.tdb_s) / DAY_S

    def times_at_anomaly(self, degrees: float, revolutions: Ints) -> Floats:
        """When the true anomaly has this value in each of the revolutions."""
        return anomaly_times(self.trajectory, self.perilunes.tdb_s, degrees, revolutions)

    def require_revolutions(self, count: int, purpose: str) -> None:
        if not self.revolutions:
            days = self.trajectory.stop.seconds_since(self.trajectory.start) / DAY_S
            raise InputError(
                f"the baseline is too short: its {days:.3g} days hold no whole revolution, and {purpose} "
                f"needs {count}; use a longer one"
                if len(self.perilunes) or days < 15.0
                else f"the baseline has no perilune within {NEAR_MOON_KM:,.0f} km of the Moon; "
                "check that it is the right file"
            )
        if self.revolutions < count:
            raise InputError(
                f"the baseline has {self.revolutions} revolutions, but {purpose} needs {count}; "
                "ask for fewer, or use a longer baseline"
            )


def anomaly_times(
    path: Trajectory, perilunes_tdb_s: Floats, degrees: float, revolutions: Ints
) -> Floats:
    """When a path with these perilunes, numbered from 0, has a true anomaly in each revolution."""
    opens, closes = perilunes_tdb_s[revolutions - 1], perilunes_tdb_s[revolutions]
    if not 0.1 < degrees < 359.9:
        return opens if degrees < 180.0 else closes

    def past(times: Floats) -> Floats:
        return true_anomaly_deg(path.states(times), GM_MOON_KM3_S2) - degrees

    return refine_zeros(past, opens + 1.0, closes - 1.0)


def anomaly_crossings(path: Trajectory, degrees: float) -> Floats:
    """Every time at which any path, of whole revolutions or not, passes a true anomaly."""

    def past(times: Floats) -> Floats:
        return (
            true_anomaly_deg(path.states(times), GM_MOON_KM3_S2) - degrees + 180.0
        ) % 360.0 - 180.0

    times = rising_zeros(past, path.times())
    return times[np.abs(past(times)) < 1.0]  # a burn can also carry the anomaly across the far side
