"""Carries a periodic orbit of the CR3BP into the ephemeris model, by stacking its revolutions.

Copies of one revolution, laid end to end, are the first guess for multiple shooting. The converged
trajectory is trimmed to the requested revolutions, and checked to be still the same orbit.

The result is called a baseline, and its perilunes are numbered from 0. The pulsating frame is the
Moon-centred Earth-Moon rotating frame, with the instantaneous Earth-Moon distance as its length unit.
"""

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
from perilune.orbits.anomalies import is_nrho, states_after_perilune
from perilune.orbits.baseline import Baseline
from perilune.orbits.passages import (
    RevolutionSection,
    distances_from_orbit,
    pulsating_positions,
    section_crossings,
)
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.shooting import TOLERANCE, PatchConstraint, converge_patches
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis
from perilune.propagation.result import BatchResult
from perilune.propagation.trajectory import Passages, Trajectory

# A phase is a fraction of the period past perilune. An NRHO's patch points avoid its perilune, where
# the motion is far too sensitive.
NRHO_PATCH_PHASES = np.array([0.2, 0.5, 0.8])
# Other orbits have evenly spaced patch points. More of them make each arc more linear, and each
# iteration slower.
_MIN_PATCHES_PER_REVOLUTION = 6
_MAX_ARC_DAYS = 2.5
# There are this many patch points for each factor e by which the unstable mode grows in a period, so
# that on average an error at most doubles along an arc.
_PATCHES_PER_E_FOLD = 1.5
# A patch point in a fast, close pass of either body is as sensitive as one at an NRHO's perilune.
_CLOSE_LUNAR_PASS_KM = 15_000.0
# A close lunar pass is also within this fraction of the apolune radius. A close pass of the Earth is
# within this fraction of the median distance from the Earth.
_CLOSE_PASS_FRACTION = 0.5

# The padding at each end, which absorbs the distortion of the unconstrained ends and is then cut off.
PADDING_REVOLUTIONS = 5
_END_MARGIN_S = HOUR_S  # a baseline extends this far beyond its first and last perilunes
# The search from an end patch point extends this far, to cover a perilune that is early or late.
_END_SEARCH_PERIODS = 0.45
# This step gives the partials with respect to time by central differences.
_DIFFERENCE_STEP_S = 30.0

# A converged trajectory outside these limits has become another orbit. They leave room for the
# variation that the Sun and the Moon's eccentricity cause.

# The distance from the CR3BP position at the same phase, as a fraction of the apolune radius.
_MAX_NRHO_DEVIATION = 0.2
# The distance from the CR3BP curve in the pulsating frame, as a fraction of the curve's extent.
_MAX_OTHER_DEVIATION = 0.25
_MAX_PERIOD_ERROR = 0.15  # This limits the relative error of each revolution's duration.
# These two limit each perilune radius, as a multiple of the CR3BP orbit's.
_MIN_PERILUNE_RATIO = 0.6
MAX_PERILUNE_RATIO = 1.6
_CHECKED_PHASES = np.linspace(0.1, 0.9, 9)  # not at perilune, where timing errors would dominate

_UNITS = np.array([LENGTH_UNIT_KM] * 3 + [SPEED_UNIT_KM_S] * 3 + [TIME_UNIT_S])
_ANOTHER_ORBIT = "the converged trajectory is not the requested orbit"


@dataclass(frozen=True, eq=False)
class RotatingPatchCoordinates:
    """Moon-centred rotating states in CR3BP units, and the time since `origin_tdb_s`.

    They implement `PatchCoordinates` for the ephemeris model, whose states are in J2000, km and km/s.
    """

    ephemeris: Ephemeris
    origin_tdb_s: float
    units = _UNITS

    def to_model(self, points: Floats) -> tuple[Floats, Floats]:
        times = self.origin_tdb_s + points[:, 6] * TIME_UNIT_S
        return self._inertial(points, times), times

    def from_model(self, states: Floats, times: Floats) -> Floats:
        rotating = frames.from_j2000(states, "earth-moon-rotating", times, self.ephemeris)
        return np.column_stack([rotating, times - self.origin_tdb_s]) / _UNITS

    def jacobian(self, points: Floats) -> Floats:
        times = self.origin_tdb_s + points[:, 6] * TIME_UNIT_S
        matrix, rate = frames.axes("earth-moon-rotating", times, self.ephemeris)
        result = np.zeros((len(points), 6, 7))
        result[:, :3, :3] = result[:, 3:, 3:6] = matrix.transpose(0, 2, 1)
        result[:, 3:, :3] = rate.transpose(0, 2, 1)
        later = self._inertial(points, times + _DIFFERENCE_STEP_S)
        earlier = self._inertial(points, times - _DIFFERENCE_STEP_S)
        result[:, :, 6] = (later - earlier) / (2.0 * _DIFFERENCE_STEP_S)
        return result * _UNITS

    def _inertial(self, points: Floats, times: Floats) -> Floats:
        states = points[:, :6] * _UNITS[:6]
        return frames.to_j2000(states, "earth-moon-rotating", times, self.ephemeris)


def stacked_patches(
    orbit: PeriodicOrbit, first: int, last: int, phases: Floats = NRHO_PATCH_PHASES
) -> Floats:
    """Patch points (n, 7) from perilune number `first` to perilune number `last`.

    Each is a nondimensional Moon-centred rotating state, and the time since perilune 0.
    """
    times = (np.arange(first, last)[:, None] + phases).ravel() * orbit.period
    return np.column_stack([states_after_perilune(orbit, times), times])


def _even_phases(orbit: PeriodicOrbit) -> Floats:
    """Evenly spaced phases for patch points, without those in a close pass of the Moon or the Earth."""
    e_folds = math.log(abs(orbit.eigenvalues[0]))
    count = max(
        _MIN_PATCHES_PER_REVOLUTION,
        math.ceil(orbit.period_days / _MAX_ARC_DAYS),
        math.ceil(_PATCHES_PER_E_FOLD * e_folds),
    )
    phases = (np.arange(count) + 0.5) / count
    positions = states_after_perilune(orbit, phases * orbit.period)[:, :3]
    from_moon_km = norm(positions) * LENGTH_UNIT_KM
    from_earth = norm(positions + np.eye(3)[0])
    close_km = min(_CLOSE_LUNAR_PASS_KM, _CLOSE_PASS_FRACTION * orbit.apolune_radius_km)
    clear_of_earth = from_earth > _CLOSE_PASS_FRACTION * np.median(from_earth)
    return phases[(from_moon_km > close_km) & clear_of_earth]


def check_geometry(baseline: Baseline, orbit: PeriodicOrbit, revolutions: int) -> None:
    """Raise `ComputationError` unless every revolution of a baseline resembles the CR3BP orbit.

    Small defects prove only that the trajectory is continuous, and not that it is the same orbit.
    """
    if baseline.revolutions != revolutions:
        raise ComputationError(
            f"{_ANOTHER_ORBIT}: it has {baseline.revolutions} revolutions instead of {revolutions}"
        )
    path, periods = baseline.trajectory, baseline.periods_days
    if baseline.is_nrho:
        times = baseline.perilunes.tdb_s[:-1, None] + periods[:, None] * DAY_S * _CHECKED_PHASES
        actual_km = path.states(times, frame="earth-moon-rotating")[..., :3]
        ideal = states_after_perilune(orbit, _CHECKED_PHASES * orbit.period)[:, :3]
        deviation = norm(actual_km - ideal * LENGTH_UNIT_KM).max() / orbit.apolune_radius_km
    else:
        deviation = distances_from_orbit(pulsating_positions(path, path.times()), orbit).max()
    if deviation > (_MAX_NRHO_DEVIATION if baseline.is_nrho else _MAX_OTHER_DEVIATION):
        raise ComputationError(
            f"{_ANOTHER_ORBIT}: it deviates from the CR3BP orbit by {deviation:.0%} of its size"
        )
    if np.abs(periods / orbit.period_days - 1.0).max() > _MAX_PERIOD_ERROR:
        raise ComputationError(
            f"{_ANOTHER_ORBIT}: its period ranges from {periods.min():.2f} to "
            f"{periods.max():.2f} days"
        )
    ratios = baseline.perilunes.radius_km / orbit.perilune_radius_km
    if not _MIN_PERILUNE_RATIO < ratios.min() <= ratios.max() < MAX_PERILUNE_RATIO:
        raise ComputationError(
            f"{_ANOTHER_ORBIT}: its perilune radius is {ratios.min():.2f} to {ratios.max():.2f} "
            "times the CR3BP orbit's"
        )


@dataclass(frozen=True, eq=False)
class RevolutionStack:
    """The design problem of a baseline: `revolutions` of `orbit`, with perilune 0 near an epoch.

    `first_guess`, `converge` and `to_baseline` are its three steps. They pass patch points (n, 7) in
    `RotatingPatchCoordinates`.
    """

    model: EphemerisModel
    orbit: PeriodicOrbit
    revolutions: int
    origin_tdb_s: float  # the nominal epoch of perilune 0
    name: str
    workers: int | None = None
    max_padding: int = PADDING_REVOLUTIONS

    @property
    def coordinates(self) -> RotatingPatchCoordinates:
        return RotatingPatchCoordinates(self.model.ephemeris, self.origin_tdb_s)

    @property
    def period_s(self) -> float:
        return self.orbit.period * TIME_UNIT_S

    @cached_property
    def is_nrho(self) -> bool:
        return is_nrho(self.orbit)

    @cached_property
    def phases(self) -> Floats:
        """The fractions of the period past perilune at which each revolution has patch points."""
        return NRHO_PATCH_PHASES if self.is_nrho else _even_phases(self.orbit)

    @property
    def padding(self) -> tuple[int, int]:
        """The numbers of extra revolutions before and after, as far as the model's data extend."""
        start, stop = self.model.time_span()
        available_s = (
            self.origin_tdb_s - start,
            stop - self.origin_tdb_s - self.revolutions * self.period_s,
        )
        before, after = (
            int(np.clip(seconds // self.period_s, 0, self.max_padding)) for seconds in available_s
        )
        return before, after

    def first_guess(self) -> Floats:
        """Patch points on the CR3BP orbit, for the revolutions and their padding.

        An orbit that is not an NRHO pulsates with the Earth-Moon distance d, in CR3BP units. So its
        positions r become d r, and its velocities v become v/√d + ḋ r.
        """
        before, after = self.padding
        points = stacked_patches(self.orbit, -before, self.revolutions + after, self.phases)
        states, times = points[:, :6], points[:, 6]
        if not self.is_nrho:
            earth_position, earth_velocity = self.model.ephemeris.evaluate(
                "earth", self.origin_tdb_s + times * TIME_UNIT_S, 1
            )
            distance = (norm(earth_position) / LENGTH_UNIT_KM)[:, None]
            range_rate = (dot(unit(earth_position), earth_velocity) / SPEED_UNIT_KM_S)[:, None]
            positions = states[:, :3] * distance
            velocities = states[:, 3:] / distance**0.5 + states[:, :3] * range_rate
            states = np.hstack([positions, velocities])
        return np.column_stack([states, times])

    def guess_along(self, path: Trajectory, perilunes_tdb_s: Floats) -> Floats:
        """Patch points on a trajectory that has these perilunes, for a stack without padding."""
        perilunes = perilunes_tdb_s[: self.revolutions + 1]
        times = (perilunes[:-1, None] + np.diff(perilunes)[:, None] * self.phases).ravel()
        return self.coordinates.from_model(path.states(times), times)

    def converge(
        self, points: Floats, *, exact_epoch: bool = False, damped: bool = False
    ) -> Floats:
        """Join the arcs by multiple shooting, with Levenberg-Marquardt steps first if `damped`.

        With `exact_epoch`, a constraint holds perilune 0 at `origin_tdb_s`.
        """

        def r_dot_v(states: Floats, _: Floats) -> Floats:
            return dot(states[:, :3], states[:, 3:]) / (LENGTH_UNIT_KM * SPEED_UNIT_KM_S)

        def distance_past_section(states: Floats, times: Floats) -> Floats:
            section = RevolutionSection.at_perilune(self.orbit)
            rotating = self.model.rotating_view(times, states)[0][:, :3]
            pulsating = rotating / self.model.earth_moon_distance(times)[:, None]
            return dot(pulsating - section.position, section.normal)

        at_perilune = PatchConstraint(
            patches=np.array([len(self.phases) * self.padding[0]]),
            times=np.array([self.origin_tdb_s]),
            residual=r_dot_v if self.is_nrho else distance_past_section,
        )
        constraints = [at_perilune] if exact_epoch else []
        return converge_patches(
            self.model, self.coordinates, points, constraints, workers=self.workers, damped=damped
        )

    def to_baseline(self, points: Floats) -> Baseline:
        """Trim converged patch points to just outside the first and last perilune, and check them."""
        kept = points[len(self.phases) * self.padding[0] :][: len(self.phases) * self.revolutions]
        states, times = self.coordinates.to_model(kept)
        # The first patch point is propagated backwards, and the last one forwards.
        ends, outward = [0, -1], np.array([-1.0, 1.0])
        propagate_ends = partial(
            propagate_batch, self.model, states[ends], start_times=times[ends], tolerance=TOLERANCE
        )
        if self.is_nrho:
            perilunes = propagate_ends(outward * self.period_s, events=[Periapsis(stop_at=1)]).times
        else:
            arcs = propagate_ends(outward * _END_SEARCH_PERIODS * self.period_s, dense=True)
            perilunes = self._end_crossings(arcs, times[ends])
        edge_times = np.round(perilunes + outward * _END_MARGIN_S)
        self.model.require(*edge_times)
        edges = propagate_ends(edge_times - times[ends]).states
        patches = Passages(
            np.concatenate([edge_times[:1], times, edge_times[1:]]),
            np.vstack([edges[:1], states, edges[1:]]),
        )
        parent = None if self.is_nrho else self.orbit
        baseline = Baseline.from_patches(patches, self.model, self.name, parent=parent)
        check_geometry(baseline, self.orbit, self.revolutions)
        return baseline

    def _end_crossings(self, outward_arcs: BatchResult, end_times: Floats) -> Floats:
        """The TDB seconds (2,) of the section crossings before the first patch and after the last."""
        expected = end_times + self.period_s * np.array([-self.phases[0], 1.0 - self.phases[-1]])
        found = []
        for case, expected_tdb_s in enumerate(expected):
            path = Trajectory((outward_arcs.arc(case),), self.model.ephemeris)
            times = section_crossings(path, self.orbit)
            if not times.size:
                raise ComputationError(f"{_ANOTHER_ORBIT}: it has drifted out of phase")
            found.append(times[np.argmin(np.abs(times - expected_tdb_s))])
        return np.array(found)
