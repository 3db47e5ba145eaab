"""X-axis crossing control: Algorithms 1 and 2 of Davis, Zimovan-Spreen, Scheuerle and Howell,
"Debris Avoidance and Phase Change Maneuvers in Near Rectilinear Halo Orbits"."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, rotate, transpose
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.operations.burns import kicked
from perilune.operations.control import BurnPlan, BurnRequest
from perilune.operations.perilune_slopes import along_targets, perilune_slopes
from perilune.operations.settings import ControlRules
from perilune.orbits.baseline import NEAR_MOON_KM
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis

_ITERATIONS = 15
_LONGEST_STEP_KM_S = 1e-3
_LARGEST_BURN_KM_S = 2e-2
_TOLERANCE = 1e-8  # of a shot; it moves the seventh perilune by under 1% of the dead bands
_SLOPE_TOLERANCE, _SLOPE_DEGREE = 3e-6, 2  # slopes only steer the iteration
_MISSED = [3, 6, 1]  # vx, time and y, among the rotating state and the time
_LINEAR_KM_S = 3e-4  # a burn up to this is first planned on one shot and its slopes
# Two rough shots come first. Each has a tolerance, and a share of the least burn that it rules out. The
# first takes the targets' slopes, which hold only this near them in vx, time and y; the second its own.
_ROUGH = (1e-6, 0.6), (1e-7, 0.9)
_NEAR_TARGETS = np.array([np.inf, 4000.0, 40.0])


@dataclass(frozen=True)
class CrossingController:
    """Targets the rotating x velocity at a later perilune, then also its time, then also its y.

    The third stage runs only where damping is asked for. Each stage starts from the burn that the
    one before found, and moves to an earlier perilune whenever it fails to converge.
    """

    rules: ControlRules = field(default_factory=ControlRules)

    @property
    def lookahead(self) -> int:
        return self.rules.horizon_perilunes - 1

    def plan(self, request: BurnRequest) -> BurnPlan:
        count, full = len(request.trials), self.rules.horizon_perilunes
        shots, dv, doubtful = _Shots(request), np.zeros((count, 3)), np.ones(count, dtype=bool)
        # Most plans end in no burn, and need no proof. Every other one is flown, and mended if it misses.
        rows, first = np.flatnonzero(~request.damp), request.revolution
        for own, (tolerance, share) in enumerate(_ROUGH):
            if not rows.size:
                break
            line = _Line(request, dv.copy(), np.zeros((count, 3)), np.zeros((count, 3, 3)))
            line.there[rows] = shots.misses(rows, dv[rows], full, tolerance)
            if own:
                line.steering[rows] = shots.slopes(rows, dv[rows], full)
            else:
                onwards = along_targets(request.model, request.targets, first, first + full - 1)
                line.steering[rows] = onwards[_MISSED] @ shots.sensitivities(rows, dv[rows], 1)
            dv[rows] = 0.0
            for stage in (1, 2):
                guess, solved = self._target(line, rows, dv[rows], full, stage)
                solved &= norm(guess) < _LINEAR_KM_S
                dv[rows], rows = guess * solved[:, None], rows[solved]
            small = norm(dv[rows]) < share * self.rules.min_burn_cm_s * 1e-5
            sure = (np.abs(line.there[rows]) < _NEAR_TARGETS).all(axis=1) | bool(own)
            doubtful[rows] = ~(small & sure) | request.insist[rows]
            rows = rows[doubtful[rows]]

        converged, horizon = np.ones(count, dtype=bool), np.full(count, full)
        for stage, wanted in ((1, doubtful), (2, doubtful), (3, request.damp)):
            rows = np.flatnonzero(wanted)
            for ahead in range(full, 0, -1):
                if not rows.size:
                    break
                solution, solved = self._target(shots, rows, dv[rows], ahead, stage)
                dv[rows[solved]], horizon[rows[solved]] = solution[solved], ahead
                rows = rows[~solved]
            converged[rows] = False
        return BurnPlan(dv, converged, horizon)

    def _target(
        self, shots: "_Shots | _Line", rows: Ints, guess: Floats, ahead: int, stage: int
    ) -> tuple[Floats, Bools]:
        """Newton's method with minimum-norm steps, stopping as soon as the tolerances are met."""
        rules = self.rules
        # Re-evaluating the target time each pass leaves this share of the time error as the miss.
        weights = np.array([1.0, rules.time_weight, 1.0])[:stage]
        limits = [
            rules.vx_tolerance_m_s / 1e3,
            rules.time_tolerance_min * 60.0,
            rules.y_tolerance_km,
        ]
        tolerances = np.array(limits)[:stage]
        dv, solved = guess.copy(), np.zeros(len(rows), dtype=bool)
        unsettled = np.arange(len(rows))
        for iteration in range(_ITERATIONS):
            misses = (
                shots.misses(rows[unsettled], dv[unsettled], ahead)[:, :stage]
                * weights
                / tolerances
            )
            inside = (np.abs(misses) <= 1.0).all(axis=1)
            if iteration == 0 and stage == 1:
                inside &= ~shots.request.insist[rows] | guess.any(axis=1)
            solved[unsettled[inside]] = True
            going = (
                ~inside
                & np.isfinite(misses).all(axis=1)
                & (norm(dv[unsettled]) < _LARGEST_BURN_KM_S)
            )
            unsettled, misses = unsettled[going], misses[going]
            if not unsettled.size or iteration == _ITERATIONS - 1:
                break
            slopes = (
                shots.slopes(rows[unsettled], dv[unsettled], ahead)[:, :stage] / tolerances[:, None]
            )
            usable = np.isfinite(slopes).all(axis=(1, 2))
            unsettled, misses, slopes = unsettled[usable], misses[usable], slopes[usable]
            if not unsettled.size:
                break
            steps = -_smallest(slopes, misses)
            dv[unsettled] += steps / np.maximum(norm(steps) / _LONGEST_STEP_KM_S, 1.0)[:, None]
        return dv, solved


def _smallest(slopes: Floats, misses: Floats) -> Floats:
    """The least change that gives these misses."""
    if slopes.shape[1] == 1:
        return slopes[:, 0] * misses / dot(slopes, slopes)
    return (np.linalg.pinv(slopes) * misses[:, None, :]).sum(axis=2)


@lru_cache(maxsize=4)
def _rough(model: EphemerisModel) -> EphemerisModel:
    return replace(model, degree=min(model.degree, _SLOPE_DEGREE))


@dataclass(frozen=True, eq=False)
class _Line:
    """Stands in for `_Shots`, from the misses at one burn and their slopes, and flies nothing."""

    request: BurnRequest
    dv: Floats
    there: Floats
    steering: Floats

    def misses(self, rows: Ints, dv: Floats, _: int) -> Floats:
        return self.there[rows] + rotate(self.steering[rows], dv - self.dv[rows])

    def slopes(self, rows: Ints, dv: Floats, _: int) -> Floats:
        return self.steering[rows]


class _Shots:
    """Flies candidate burns to a later perilune, and remembers each trial's latest exact shot."""

    def __init__(self, request: BurnRequest) -> None:
        count = len(request.trials)
        self.request = request
        self._dv, self._ahead = np.zeros((count, 3)), np.zeros(count, dtype=int)
        self._misses = np.zeros((count, 3))

    def misses(self, rows: Ints, dv: Floats, ahead: int, tolerance: float = _TOLERANCE) -> Floats:
        """Errors (n, 3) in vx, time and y at that perilune; NaN where it is not reached."""
        new = (self._ahead[rows] != ahead) | (self._dv[rows] != dv).any(axis=1)
        if new.any():
            fresh, targets = rows[new], self.request.targets
            times, states, _ = self._fly(fresh, dv[new], ahead, (), tolerance)
            number, reached = self.request.revolution + ahead - 1, np.isfinite(times)
            rotating = frames.from_j2000(
                states[reached], "earth-moon-rotating", times[reached], self.request.model.ephemeris
            )
            errors = rotating - targets.rotating_states[number]
            late = times[reached] - targets.tdb_s[number]
            self._misses[fresh] = np.nan
            self._misses[fresh[reached]] = np.column_stack([errors[:, 3], late, errors[:, 1]])
            self._dv[fresh], self._ahead[fresh] = dv[new], ahead * (tolerance == _TOLERANCE)
        return self._misses[rows]

    def slopes(self, rows: Ints, dv: Floats, ahead: int) -> Floats:
        """Derivatives (n, 3, 3) of the misses by the burn, with the perilune free to move; or NaN."""
        return self.sensitivities(rows, dv, ahead)[:, _MISSED]

    def sensitivities(self, rows: Ints, dv: Floats, ahead: int) -> Floats:
        """Those (n, 7, 3) of the perilune's whole rotating state, and of its time."""
        times, states, stm = self._fly(rows, dv, ahead, (3, 4, 5), _SLOPE_TOLERANCE)
        reached, slopes = np.isfinite(times), np.full((len(rows), 7, 3), np.nan)
        moved, delay = perilune_slopes(
            self.request.model, times[reached], states[reached], stm[reached]
        )
        slopes[reached] = transpose(np.concatenate([moved, delay[..., None]], axis=2))
        return slopes

    def _fly(
        self, rows: Ints, dv: Floats, ahead: int, columns: tuple[int, ...], tolerance: float
    ) -> tuple[Floats, Floats, Floats]:
        request = self.request
        due, number = request.targets.tdb_s, request.revolution + ahead - 1
        slack = 0.4 * (due[number] - due[number - 1])
        flown = propagate_batch(
            _rough(request.model) if columns else request.model,
            kicked(request.states[rows], dv),
            np.maximum(due[number] + slack - request.tdb_s[rows], 0.0),
            start_times=request.tdb_s[rows],
            events=[Periapsis(NEAR_MOON_KM, stop_at=ahead)],
            stm=columns,
            tolerance=tolerance,
            workers=1,
        )
        reached = (flown.stopped_by == 0) & (flown.times > due[number] - slack)
        return np.where(reached, flown.times, np.nan), flown.states, flown.stm
