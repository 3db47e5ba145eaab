"""From a CR3BP orbit to first guesses in the ephemeris model, and back to check the result."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from perilune.arrays import Floats, dot, norm, unit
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
from perilune.orbits.passages import Gate, distances_from_orbit, pulsating, through_gate
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import after_perilune, is_nrho
from perilune.orbits.shooting import TOLERANCE, Condition, close_gaps
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis
from perilune.propagation.result import BatchResult
from perilune.propagation.trajectory import Passages, Trajectory

# Shares of the period past perilune. A patch near perilune would be far too sensitive.
PATCH_PHASES = np.array([0.2, 0.5, 0.8])
_LONGEST_ARC_DAYS = 2.5
_MOST_STRAY = 0.25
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

    def from_model(self, states: Floats, times: Floats) -> Floats:
        rotating = frames.from_j2000(states, "earth-moon-rotating", times, self.ephemeris)
        return np.column_stack([rotating, times - self.origin_tdb_s]) / _UNITS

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


def stack(orbit: PeriodicOrbit, first: int, last: int, phases: Floats = PATCH_PHASES) -> Floats:
    """Patch points (n, 7) from perilune `first` to perilune `last`. Perilune 0 is at time zero."""
    since = (np.arange(first, last)[:, None] + phases).ravel() * orbit.period
    return np.column_stack([after_perilune(orbit, since), since])


def _spread_phases(orbit: PeriodicOrbit) -> Floats:
    """Even in time, and the closer the less stable it is; but for those in a fast pass of either body."""
    growth = math.log(abs(orbit.eigenvalues[0]))
    count = max(6, math.ceil(orbit.period_days / _LONGEST_ARC_DAYS), math.ceil(1.5 * growth))
    phases = (np.arange(count) + 0.5) / count
    places = after_perilune(orbit, phases * orbit.period)[:, :3]
    moon_km, earth = norm(places) * LENGTH_UNIT_KM, norm(places + np.eye(3)[0])
    return phases[
        (moon_km > min(15_000.0, 0.5 * orbit.apolune_radius_km)) & (earth > 0.5 * np.median(earth))
    ]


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
        ideal = after_perilune(orbit, phases * orbit.period)[:, :3] * LENGTH_UNIT_KM
        stray = norm(flown - ideal).max() / orbit.apolune_radius_km
        radii = baseline.perilunes.radius_km / orbit.perilune_radius_km
        if not baseline.is_nrho:
            path = baseline.trajectory
            stray = distances_from_orbit(pulsating(path, path.times()), orbit).max()
        if stray > (0.2 if baseline.is_nrho else _MOST_STRAY):
            fault = f"it strays from it by {stray:.0%} of its size"
        elif np.abs(periods / orbit.period_days - 1.0).max() > 0.15:
            fault = f"its period ranges from {periods.min():.2f} to {periods.max():.2f} days"
        elif not 0.6 < radii.min() <= radii.max() < 1.6:
            fault = (
                f"its perilune radius is {radii.min():.2f} to {radii.max():.2f} times that orbit's"
            )
    if fault:
        raise ComputationError(f"the converged trajectory is not the orbit asked for: {fault}")


@dataclass(frozen=True, eq=False)
class Stack:
    """A baseline in the making: `revolutions` of `orbit`, with perilune 0 near `origin_tdb_s`."""

    model: EphemerisModel
    orbit: PeriodicOrbit
    revolutions: int
    origin_tdb_s: float
    name: str
    workers: int | None = None
    spare_revolutions: int = 5  # at each end

    @property
    def chart(self) -> RotatingChart:
        return RotatingChart(self.model.ephemeris, self.origin_tdb_s)

    @property
    def period_s(self) -> float:
        return self.orbit.period * TIME_UNIT_S

    @cached_property
    def nrho(self) -> bool:
        return is_nrho(self.orbit)

    @cached_property
    def phases(self) -> Floats:
        return PATCH_PHASES if self.nrho else _spread_phases(self.orbit)

    @property
    def padding(self) -> tuple[int, int]:
        """Spare revolutions before and after, which take up the distortion at the free ends."""
        start, stop = self.model.time_span()
        rooms = (
            self.origin_tdb_s - start,
            stop - self.origin_tdb_s - self.revolutions * self.period_s,
        )
        before, after = (
            int(np.clip(room // self.period_s, 0, self.spare_revolutions)) for room in rooms
        )
        return before, after

    def first_guess(self) -> Floats:
        points = stack(
            self.orbit, -self.padding[0], self.revolutions + self.padding[1], self.phases
        )
        states, since = points[:, :6], points[:, 6]
        if not self.nrho:  # far from the Moon, an orbit swells and slows with the Moon's own
            place, pace = self.model.ephemeris.evaluate(
                "earth", self.origin_tdb_s + since * TIME_UNIT_S, 1
            )
            swell = (norm(place) / LENGTH_UNIT_KM)[:, None]
            growth = (dot(unit(place), pace) / SPEED_UNIT_KM_S)[:, None]
            states = np.hstack(
                [states[:, :3] * swell, states[:, 3:] / swell**0.5 + states[:, :3] * growth]
            )
        return np.column_stack([states, since])

    def guess_along(self, path: Trajectory, perilunes_tdb_s: Floats) -> Floats:
        """Patch points on a trajectory that has these perilunes, with no spare revolutions."""
        marks = perilunes_tdb_s[: self.revolutions + 1]
        times = (marks[:-1, None] + np.diff(marks)[:, None] * self.phases).ravel()
        return self.chart.from_model(path.states(times), times)

    def converge(
        self, points: Floats, *, exact_epoch: bool = False, cautious: bool = False
    ) -> Floats:
        """Join the patches; with `exact_epoch`, also hold perilune 0 at the origin."""

        def receding(states: Floats, _: Floats) -> Floats:
            return dot(states[:, :3], states[:, 3:]) / (LENGTH_UNIT_KM * SPEED_UNIT_KM_S)

        def past_the_gate(states: Floats, times: Floats) -> Floats:
            place, heading, *_ = Gate.of(self.orbit)
            seen = self.model.rotating_view(times, states)[0][:, :3]
            return dot(seen / self.model.earth_moon_distance(times)[:, None] - place, heading)

        patch, measure = (
            np.array([len(self.phases) * self.padding[0]]),
            receding if self.nrho else past_the_gate,
        )
        conditions = [Condition(patch, np.array([self.origin_tdb_s]), measure)] * exact_epoch
        return close_gaps(self.model, self.chart, points, conditions, self.workers, cautious)

    def finish(self, points: Floats) -> Baseline:
        """Trim the padding to just outside the first and last perilune, and check the geometry."""
        kept = points[len(self.phases) * self.padding[0] :][: len(self.phases) * self.revolutions]
        states, times = self.chart.to_model(kept)
        outward, ends = np.array([-1.0, 1.0]), [0, -1]
        fly = partial(
            propagate_batch, self.model, states[ends], start_times=times[ends], tolerance=TOLERANCE
        )
        if self.nrho:
            perilunes = fly(outward * self.period_s, events=[Periapsis(stop_at=1)]).times
        else:
            perilunes = self._gates(fly(outward * 0.45 * self.period_s, dense=True), times[ends])
        edge_times = np.round(perilunes + outward * _LEAD_S)
        self.model.require(*edge_times)
        edges = fly(edge_times - times[ends]).states
        patches = Passages(
            np.concatenate([edge_times[:1], times, edge_times[1:]]),
            np.vstack([edges[:1], states, edges[1:]]),
        )
        baseline = Baseline.from_patches(
            patches, self.model, self.name, None if self.nrho else self.orbit
        )
        check_geometry(baseline, self.orbit, self.revolutions)
        return baseline

    def _gates(self, outwards: BatchResult, ends: Floats) -> Floats:
        """The passages just outside the first and the last patch."""
        found = []
        for case, due in enumerate(
            ends + self.period_s * np.array([-self.phases[0], 1.0 - self.phases[-1]])
        ):
            path = Trajectory((outwards.arc(case),), self.model.ephemeris)
            times = through_gate(path, self.orbit)
            if not times.size:
                raise ComputationError(
                    "the converged trajectory is not the orbit asked for: it slips in phase"
                )
            found.append(times[np.argmin(np.abs(times - due))])
        return np.array(found)
