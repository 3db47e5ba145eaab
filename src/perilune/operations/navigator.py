"""The orbit determination of every trial, from simulated tracking of its true flight.

It is a sequential filter with one update from each cut-off to the next. That update is iterated on the
estimate's own path, since errors of tens of kilometres at perilune are far from linear. Its unknowns are
scaled to unit variance: the last estimate, Cr A/m, the stations' biases, and the error of each impulse.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, Ints, norm, transpose, triangle
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.estimation.signals import Signal
from perilune.operations.covariance import execution_root
from perilune.operations.fleet import TRUTH_TOLERANCE, Fleet
from perilune.operations.settings import ErrorModel
from perilune.operations.tracking_plan import TrackingPlan
from perilune.operations.trial_paths import TrialPaths
from perilune.operations.uncertainty import normal_draws
from perilune.propagation.batch import propagate_batch

_ITERATIONS = 10
_SETTLED, _SAME_SLOPES = (
    3e-5,
    3e-3,
)  # how far a step moves the path, over its distance from the Moon
_FIRST_TOLERANCE, _SLOPE_TOLERANCE, _AREA_NUDGE = 1e-8, 1e-6, 1e-3
_FLOOR = [1e-5] * 3 + [2e-10] * 3 + [1e-9]  # added at each update, for the integrator's own errors
_PENDING_S = 2.0 * DAY_S  # no trial is later than this, and still flying


class APriori(NamedTuple):
    """A planned state (6,), and the 1σ (6,) of the true states about it, in km and km/s."""

    state: Floats
    sigmas: Floats


class Estimates(NamedTuple):
    states: Floats
    covariance: Floats
    cr_area_mass: Floats
    converged: Bools

    def against(self, truth: Floats) -> Floats:
        """The columns that `flight_log.NAVIGATION` names."""
        errors, sigmas = self.states - truth, np.sqrt(np.diagonal(self.covariance, 0, 1, 2))
        correlations = self.covariance / sigmas[:, None] / sigmas[..., None]
        nees = np.vecdot(
            errors / sigmas, np.linalg.solve(correlations, (errors / sigmas)[..., None])[..., 0]
        )
        sizes = norm(errors), norm(sigmas), norm(errors[:, 3:]) * 1e5, norm(sigmas[:, 3:]) * 1e5
        return np.column_stack([*sizes, nees, ~self.converged])


@dataclass(frozen=True, eq=False)
class _Impulse:
    planned_tdb_s: float
    tdb_s: Floats
    after: Floats  # the true states
    known: Floats
    root: Floats  # (trials, 3, 3), of the covariance of the rest


class Navigator:
    """For one chunk of trials. It knows the commanded burns, and the other impulses' times and σ."""

    def __init__(
        self,
        plan: TrackingPlan,
        fleet: Fleet,
        errors: ErrorModel,
        seed: int,
        a_priori: APriori | None = None,
    ) -> None:
        """Without `a_priori`, each first estimate is the true state plus a navigation error."""
        self.plan, self.fleet, self._seed, count = plan, fleet, seed, len(fleet.trials)
        area, bias_km = fleet.model.cr_area_mass_m2_kg, plan.schedule.range_bias_m * 1e-3
        start = np.repeat([errors.nav_km, errors.nav_cm_s * 1e-5], 3) / 3.0
        draws = self._draws("first estimate", 6 + plan.stations)
        first = fleet.states + start * draws[:, :6]
        if a_priori:
            first, start = np.tile(a_priori.state, (count, 1)), a_priori.sigmas
        self._true_biases, self._true = bias_km * draws[:, 6:], fleet.states.copy()
        # A moment early, so that an impulse at the very start lies ahead.
        self._tdb_s, self._until = np.nextafter(fleet.tdb_s, -np.inf), float(fleet.tdb_s[0])
        self._mean = np.column_stack([first, np.full(count, area), 0.0 * draws[:, 6:]])
        area_sigma = area * np.hypot(errors.area_error_pct, errors.reflectivity_error_pct) / 300.0
        self._floor = np.diag(_FLOOR + [1e-8] * plan.stations)
        self._root = np.tile(
            np.diag([*start, area_sigma, *[bias_km] * plan.stations]) + self._floor, (count, 1, 1)
        )
        self._impulses: list[_Impulse] = []
        self._errors = errors
        self.arrive(self._until)

    def arrive(self, planned_tdb_s: float, cutoff_hours: float | None = None) -> None:
        """The fleet is at the stop that is planned for this time, which may have a cut-off of its own."""
        self._planned_tdb_s = planned_tdb_s
        self._cutoff_hours = (
            self.plan.schedule.cutoff_hours if cutoff_hours is None else cutoff_hours
        )

    def note_burn(self, commanded: Floats) -> None:
        self.note(commanded, execution_root(self._errors, commanded))

    def note(self, known: Floats, root: Floats) -> None:
        """The fleet has just had an impulse. Every chunk notes the same ones, if only as zeros."""
        fleet = self.fleet
        roots = np.broadcast_to(root, (len(known), 3, 3))
        self._impulses.append(
            _Impulse(self._planned_tdb_s, fleet.tdb_s.copy(), fleet.states.copy(), known, roots)
        )

    def estimate(self, keep: bool = False) -> Estimates:
        """Of the states now, from the data up to the cut-off. With `keep`, the filter moves on to that."""
        cutoff = max(self._planned_tdb_s - self._cutoff_hours * HOUR_S, self._until)
        data = np.arange(*np.searchsorted(self.plan.sites.tdb_s, [self._until, cutoff]))
        alive, count = np.flatnonzero(self.fleet.alive), len(self.fleet.trials)
        found = Estimates(
            self.fleet.states.copy(),
            np.tile(np.eye(6), (count, 1, 1)),
            self._mean[:, 6].copy(),
            np.ones(count, dtype=bool),
        )
        if alive.size:
            update = _Update(self, alive, data, cutoff)
            means, roots, found.converged[alive] = update.solve()
            found.states[alive], found.cr_area_mass[alive] = means[:, 1, :6], means[:, 1, 6]
            found.covariance[alive] = roots[:, 1, :6] @ transpose(roots[:, 1, :6])
            if keep:
                both = np.concatenate(
                    [transpose(roots[:, 0]), np.tile(self._floor, (len(alive), 1, 1))], axis=1
                )
                self._mean[alive], self._root[alive] = (
                    means[:, 0],
                    transpose(triangle(both)),
                )
                self._tdb_s[alive], self._true[alive] = (
                    update.ends[:, 0],
                    update.truth(update.ends)[:, 0],
                )
        if keep:
            self._until = cutoff
            self._impulses = [
                each for each in self._impulses if each.planned_tdb_s > cutoff - _PENDING_S
            ]
        return found

    def _draws(self, stream: str, *shape: int) -> Floats:
        return normal_draws(self._seed, self.fleet.trials.tolist(), stream, *shape)


class _Update:
    def __init__(self, navigator: Navigator, rows: Ints, data: Ints, cutoff: float) -> None:
        plan, fleet, impulses = navigator.plan, navigator.fleet, navigator._impulses
        self.model, self.sites, self.station = (
            fleet.model,
            plan.sites.take(data),
            plan.station[data],
        )
        self.mean, self.root = navigator._mean[rows], navigator._root[rows]
        start, now = navigator._tdb_s[rows], fleet.tdb_s[rows]
        times = np.array([each.tdb_s[rows] for each in impulses]).reshape(-1, len(rows))
        ahead = times > start
        self.edges = np.column_stack([start, *np.maximum(times, start), now])
        self.ends = np.column_stack([np.maximum(np.minimum(cutoff, now - 1.0), start), now])
        self.known = [
            each.known[rows] * a[:, None] for each, a in zip(impulses, ahead, strict=True)
        ]
        self.roots = [
            each.root[rows] * a[:, None, None] for each, a in zip(impulses, ahead, strict=True)
        ]
        after = [
            np.where(a[:, None], each.after[rows], np.nan)
            for each, a in zip(impulses, ahead, strict=True)
        ]
        self.truth = TrialPaths(
            self.model,
            self.edges,
            fleet.cr_area_mass[rows],
            navigator._true[rows],
            after,
            restart=True,
        )

        signal = Signal.trace(self.sites, self.truth, self.model.ephemeris)
        sigmas = np.array(
            [plan.schedule.range_sigma_m * 1e-3, plan.schedule.range_rate_sigma_mm_s * 1e-6]
        )
        sigmas = sigmas / np.sqrt(plan.counts[data])[:, None]
        self.observed = np.stack(
            [
                signal.range()[0] + navigator._true_biases[rows][:, self.station],
                signal.range_rate()[0],
            ],
            axis=-1,
        )
        self.observed += (
            sigmas * navigator._draws(f"tracking {navigator._until:.0f}", len(data), 2)[rows]
        )
        within = (self.sites.tdb_s > start[:, None] + 10.0) & (
            self.sites.tdb_s < now[:, None] - 1.0
        )
        self.weights = (within & ~signal.occulted)[..., None] / sigmas

    def solve(self) -> tuple[Floats, Floats, Bools]:
        """The means, and the roots of the covariances, at the cut-off and now."""
        (count, size), points = self.mean.shape, len(self.station)
        unknowns = size + 3 * len(self.known)
        found, moved = np.zeros((count, unknowns)), np.full(count, np.inf)
        slopes = np.zeros((count, points + 2, 6, unknowns))
        means, roots = np.zeros((count, 2, size)), np.zeros((count, 2, size, unknowns))
        rows = np.arange(count)
        for again in range(_ITERATIONS):
            constants, paths = self._flown(
                rows, found[rows], TRUTH_TOLERANCE if again else _FIRST_TOLERANCE
            )
            signal = Signal.trace(self.sites, paths, self.model.ephemeris)
            stale = moved[rows] > _SAME_SLOPES
            marks = np.column_stack([signal.bounce_tdb_s, self.ends[rows]])
            if stale.any():
                slopes[rows[stale]] = self._slopes(rows, found[rows], paths, marks, stale)
            (ranges, by_range), (rates, by_rate) = signal.range(), signal.range_rate()
            design = np.stack([by_range, by_rate], axis=2) @ slopes[rows, :points]
            design[:, :, 0, :size] += self.root[rows][:, 7 + self.station]
            misses = self.observed[rows] - np.stack(
                [ranges + constants[:, 7 + self.station], rates], axis=-1
            )
            equations = (
                np.concatenate([design, misses[..., None]], axis=-1) * self.weights[rows][..., None]
            )
            prior = np.concatenate(
                [np.tile(np.eye(unknowns), (len(rows), 1, 1)), -found[rows][..., None]], axis=2
            )
            stacked = np.concatenate(
                [np.nan_to_num(equations).reshape(len(rows), 2 * points, unknowns + 1), prior],
                axis=1,
            )
            known = triangle(stacked)[:, :unknowns]
            spread = np.linalg.inv(known[..., :-1])
            step = np.matvec(spread, known[..., -1])
            found[rows] += step
            shift = np.matvec(slopes[rows], step[:, None])
            by_unknowns = np.zeros((len(rows), 2, size, unknowns))
            by_unknowns[:, :, :6], by_unknowns[:, :, 6:, :size] = (
                slopes[rows, points:],
                self.root[rows, None, 6:],
            )
            means[rows, :, :6], means[rows, :, 6:] = paths(self.ends[rows]), constants[:, None, 6:]
            means[rows] += np.matvec(by_unknowns, step[:, None])
            distances = np.column_stack(
                [norm(signal.spacecraft[..., :3] - signal.moon), norm(means[rows])]
            )
            roots[rows], moved[rows] = (
                by_unknowns @ spread[:, None],
                (norm(shift) / distances).max(axis=1),
            )
            if again and not (rows := rows[moved[rows] > _SETTLED]).size:
                break
        return means, roots, moved <= _SETTLED

    def _flown(
        self, rows: Ints, found: Floats, tolerance: float, nudge: float = 0.0
    ) -> tuple[Floats, TrialPaths]:
        size = self.mean.shape[1]
        first = self.mean[rows] + np.matvec(self.root[rows], found[:, :size])
        kicks = [
            known[rows] + np.matvec(root[rows], found[:, size + 3 * k :][:, :3])
            for k, (known, root) in enumerate(zip(self.known, self.roots, strict=True))
        ]
        return first, TrialPaths(
            self.model,
            self.edges[rows],
            first[:, 6] + nudge,
            first[:, :6],
            kicks,
            tolerance=tolerance,
        )

    def _slopes(
        self, rows: Ints, found: Floats, paths: TrialPaths, marks: Floats, wanted: Bools
    ) -> Floats:
        """Of the states at the marks, by the unknowns. The stretches between all times are flown at once."""
        edges, count = self.edges[rows], marks.shape[1]
        marks = np.clip(marks, edges[:, :1], edges[:, -1:])
        times = np.column_stack([edges[:, :-1], marks])
        order = np.argsort(times, axis=1, kind="stable")
        ordered = np.take_along_axis(times, order, axis=1)
        states, plain = paths(ordered)[wanted], paths(marks)[wanted]
        rows, ordered, place = rows[wanted], ordered[wanted], np.argsort(order[wanted], axis=1)
        flown = propagate_batch(
            _rough(self.model),
            states[:, :-1].reshape(-1, 6),
            np.diff(ordered).ravel(),
            start_times=ordered[:, :-1].ravel(),
            stm=True,
            impacts=False,
            tolerance=_SLOPE_TOLERANCE,
            max_steps=2000,
            workers=1,
        )
        steps, maps = flown.stm.reshape(len(rows), -1, 6, 6), np.empty((*ordered.shape, 6, 6))
        maps[:, 0] = np.eye(6)
        for k in range(steps.shape[1]):
            maps[:, k + 1] = steps[:, k] @ maps[:, k]
        maps = maps[np.arange(len(rows))[:, None], place]
        to_marks, root = maps[:, -count:], self.root[rows]
        by_area = (
            self._flown(rows, found[wanted], paths.tolerance, _AREA_NUDGE)[1](marks[wanted]) - plain
        ) / _AREA_NUDGE
        parts = [to_marks @ root[:, None, :6] + by_area[..., None] * root[:, None, 6:7]]
        for k, each in enumerate(self.roots, start=1):
            later = place[:, -count:] > place[:, k : k + 1]
            parts.append(
                to_marks
                @ (np.linalg.inv(maps[:, k])[..., 3:] @ each[rows])[:, None]
                * later[..., None, None]
            )
        return np.concatenate(parts, axis=-1)


@lru_cache(maxsize=4)
def _rough(model: EphemerisModel) -> EphemerisModel:
    return replace(model, degree=min(model.degree, 2))
