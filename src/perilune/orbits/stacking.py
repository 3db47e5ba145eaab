"""From a CR3BP orbit to first guesses in the ephemeris model, and back to check the result."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import (
    DAY_S,
    HOUR_S,
    LENGTH_UNIT_KM,
    SPEED_UNIT_KM_S,
    TIME_UNIT_S,
)
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import ComputationError
from perilune.orbits.baseline import Baseline
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.shooting import TOLERANCE, Condition, close_gaps
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis
from perilune.propagation.trajectory import Passages

# Shares of the period past perilune. A patch near perilune would be far too sensitive.
PATCH_PHASES = np.array([0.2, 0.5, 0.8])
_PADDING = 5
_LEAD_S = HOUR_S  # from a baseline's start to its first perilune, and from its last to its end
_UNITS = np.array([LENGTH_UNIT_KM] * 3 + [SPEED_UNIT_KM_S] * 3 + [TIME_UNIT_S])


@dataclass(frozen=True, eq=False)
class RotatingChart:
    """Moon-centred rotating coordinates in CR3BP units, with time counted from `origin_tdb_s`."""

    ephemeris: Ephemeris
    origin_tdb_s: float
    units = _UNITS

    def to_model(self, points: Floats) -> tuple[Floats, Floats]:
        times = self.origin_tdb_s + points[:, 6] * TIME_UNIT_S
        return self._inertial(points, times), times

    def derivative(self, points: Floats) -> Floats:
        times = self.origin_tdb_s + points[:, 6] * TIME_UNIT_S
        matrix, rate = frames.axes("earth-moon-rotating", times, self.ephemeris)
        result = np.zeros((len(points), 6, 7))
        result[:, :3, :3] = result[:, 3:, 3:6] = matrix.transpose(0, 2, 1)
        result[:, 3:, :3] = rate.transpose(0, 2, 1)
        result[:, :, 6] = (
            self._inertial(points, times + 30) - self._inertial(points, times - 30)
        ) / 60
        return result * _UNITS

    def _inertial(self, points: Floats, times: Floats) -> Floats:
        states = points[:, :6] * _UNITS[:6]
        return frames.to_j2000(states, "earth-moon-rotating", times, self.ephemeris)


def stack(orbit: PeriodicOrbit, first: int, last: int) -> Floats:
    """Patch points (n, 7) from perilune `first` to perilune `last`. Perilune 0 is at time zero."""
    since = (np.arange(first, last)[:, None] + PATCH_PHASES).ravel() * orbit.period
    return np.column_stack([_about_moon(orbit, since), since])


def check_geometry(baseline: Baseline, orbit: PeriodicOrbit, revolutions: int) -> None:
    """Raise unless every revolution is recognisably the CR3BP orbit: a small residual is no proof."""
    fault = None
    if baseline.revolutions != revolutions:
        fault = f"it has {baseline.revolutions} revolutions in place of {revolutions}"
    else:
        starts, periods = baseline.perilunes.tdb_s[:-1], baseline.periods_days
        phases = np.linspace(0.1, 0.9, 9)
        times = starts[:, None] + periods[:, None] * DAY_S * phases
        flown = baseline.trajectory.states(times, frame="earth-moon-rotating")[..., :3]
        ideal = _about_moon(orbit, phases * orbit.period)[:, :3] * LENGTH_UNIT_KM
        stray = norm(flown - ideal).max() / orbit.apolune_radius_km
        radii = baseline.perilunes.radius_km / orbit.perilune_radius_km
        if stray > 0.2:
            fault = f"it strays from it by {stray:.0%} of the apolune radius"
        elif np.abs(periods / orbit.period_days - 1.0).max() > 0.15:
            fault = f"its period ranges from {periods.min():.2f} to {periods.max():.2f} days"
        elif not 0.6 < radii.min() <= radii.max() < 1.6:
            fault = (
                f"its perilune radius is {radii.min():.2f} to {radii.max():.2f} times that orbit's"
            )
    if fault:
        raise ComputationError(f"the converged trajectory is not the orbit asked for: {fault}")


def _about_moon(orbit: PeriodicOrbit, since_perilune: Floats) -> Floats:
    moon = np.array([1.0 - orbit.model.mu, 0, 0, 0, 0, 0])
    return orbit.states(orbit.perilune_time + since_perilune) - moon


@dataclass(frozen=True, eq=False)
class Stack:
    """A baseline in the making: `revolutions` of `orbit`, with perilune 0 near `origin_tdb_s`."""

    model: EphemerisModel
    orbit: PeriodicOrbit
    revolutions: int
    origin_tdb_s: float
    name: str
    workers: int | None = None

    @property
    def chart(self) -> RotatingChart:
        return RotatingChart(self.model.ephemeris, self.origin_tdb_s)

    @property
    def period_s(self) -> float:
        return self.orbit.period * TIME_UNIT_S

    @property
    def padding(self) -> tuple[int, int]:
        """Spare revolutions before and after, which take up the distortion at the free ends."""
        start, stop = self.model.time_span()
        rooms = (
            self.origin_tdb_s - start,
            stop - self.origin_tdb_s - self.revolutions * self.period_s,
        )
        before, after = (int(np.clip(room // self.period_s, 0, _PADDING)) for room in rooms)
        return before, after

    def first_guess(self) -> Floats:
        return stack(self.orbit, -self.padding[0], self.revolutions + self.padding[1])

    def converge(self, points: Floats, *, exact_epoch: bool = False) -> Floats:
        """Join the patches; with `exact_epoch`, also hold perilune 0 at the origin."""

        def receding(states: Floats, _: Floats) -> Floats:
            return dot(states[:, :3], states[:, 3:]) / (LENGTH_UNIT_KM * SPEED_UNIT_KM_S)

        patch = np.array([len(PATCH_PHASES) * self.padding[0]])
        conditions = [Condition(patch, np.array([self.origin_tdb_s]), receding)] * exact_epoch
        return close_gaps(self.model, self.chart, points, conditions, self.workers)

    def finish(self, points: Floats) -> Baseline:
        """Trim the padding to just outside the first and last perilune, and check the geometry."""
        kept = points[len(PATCH_PHASES) * self.padding[0] :][: len(PATCH_PHASES) * self.revolutions]
        states, times = self.chart.to_model(kept)
        outward, ends = np.array([-1.0, 1.0]), [0, -1]
        fly = partial(
            propagate_batch, self.model, states[ends], start_times=times[ends], tolerance=TOLERANCE
        )
        perilunes = fly(outward * self.period_s, events=[Periapsis(stop_at=1)]).times
        edge_times = np.round(perilunes + outward * _LEAD_S)
        self.model.require(*edge_times)
        edges = fly(edge_times - times[ends]).states
        patches = Passages(
            np.concatenate([edge_times[:1], times, edge_times[1:]]),
            np.vstack([edges[:1], states, edges[1:]]),
        )
        baseline = Baseline.from_patches(patches, self.model, self.name)
        check_geometry(baseline, self.orbit, self.revolutions)
        return baseline
