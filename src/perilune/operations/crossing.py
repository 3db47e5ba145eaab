"""X-axis crossing control, the Gateway's published station-keeping method.

It is Algorithms 1 and 2 of Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris Avoidance and Phase
Change Maneuvers in Near Rectilinear Halo Orbits". Here a residual is a perilune's error in the
rotating-frame x velocity (km/s), in time (s) and in the rotating-frame y (km), in that order.

The errors are measured from the targets, which are the time and the state that each perilune should have.
The horizon is how many perilunes ahead the targeted one lies, where the next perilune is 1. Each array
has one row for each Monte Carlo trial.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, rotate, transpose
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.operations.burns import with_impulse
from perilune.operations.control import BurnPlan, BurnRequest
from perilune.operations.perilune_partials import jacobian_along_targets, perilune_partials
from perilune.operations.settings import ControlRules
from perilune.orbits.baseline import NEAR_MOON_KM
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis

# A stage that has not converged after this many iterations is tried again at an earlier perilune.
_MOST_ITERATIONS = 15
# Newton steps are cut to this length, because a distant perilune responds nonlinearly to longer ones.
_LONGEST_STEP_KM_S = 1e-3
_LARGEST_BURN_KM_S = 2e-2  # An iteration whose burn grows to this is taken to diverge.
# The residuals are integrated to this tolerance. It trades speed against an integration error at the
# targeted perilune, which must stay well below the targeting tolerances.
_INTEGRATION_TOLERANCE = 1e-8
# The Jacobian only steers the iteration, so it has a looser tolerance and a lower gravity degree.
_JACOBIAN_TOLERANCE = 3e-6
_JACOBIAN_GRAVITY_DEGREE = 2
# A perilune further than this from its target time belongs to another revolution.
_TIME_WINDOW_PERIODS = 0.4
# The indices of vx, time and y among a perilune's six state components and its time.
_TARGETED = [3, 6, 1]


class _ScreeningPass(NamedTuple):
    """A cheap linear estimate of a burn, which can show that the burn is too small to be made."""

    integration_tolerance: float
    # A burn is skipped if its estimate is below this fraction of the minimum burn. A finer pass needs
    # less margin.
    fraction_of_min_burn: float
    uses_own_jacobian: bool  # Otherwise the pass uses the cached Jacobian of the target orbit.


_SCREENING_PASSES = (
    _ScreeningPass(integration_tolerance=1e-6, fraction_of_min_burn=0.6, uses_own_jacobian=False),
    _ScreeningPass(integration_tolerance=1e-7, fraction_of_min_burn=0.9, uses_own_jacobian=True),
)
# A linear estimate above this is not trusted, even as a first guess.
_LARGEST_LINEAR_BURN_KM_S = 3e-4
# The cached Jacobian, which is evaluated at the target perilune states, is trusted only for residuals
# below these, in km/s, s and km.
_NEAR_TARGETS = np.array([np.inf, 4000.0, 40.0])


@dataclass(frozen=True)
class CrossingController:
    """X-axis crossing control, the Gateway's published station-keeping method for an NRHO.

    A differential corrector targets a later perilune in up to three stages, each of which adds one
    constraint and starts from the burn of the stage before:

    1. |vx − vx_ref| ≤ `vx_tolerance_m_s`, for the x velocity in the Earth-Moon rotating frame;
    2. `time_weight` |t − t_ref| ≤ `time_tolerance_min`, for the time of perilune;
    3. |y − y_ref| ≤ `y_tolerance_km`, only where the request asks for damping.

    A stage that does not converge is tried again at each earlier perilune. These are Algorithms 1
    and 2 of Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris Avoidance and Phase Change
    Maneuvers in Near Rectilinear Halo Orbits".

    Attributes
    ----------
    rules
        The horizon, the minimum burn and the tolerances. A `MaintainSettings` may be given. The
        defaults are those of the paper.
    """

    rules: ControlRules = field(default_factory=ControlRules)

    @property
    def lookahead(self) -> int:
        """How many perilunes beyond the next one the controller reads from the targets."""
        return self.rules.horizon_perilunes - 1

    def plan(self, request: BurnRequest) -> BurnPlan:
        """Plan one burn for each trial of a request.

        Parameters
        ----------
        request
            The estimated states and the targets. The estimates of Cr·A/m and the covariances are
            not used.

        Returns
        -------
        BurnPlan
            The burns. Where a stage converges at no perilune, `converged` is false and the burn is
            that of the last stage that did converge, if any.
        """
        count = len(request.trials)
        full_horizon = self.rules.horizon_perilunes
        shooting = _PeriluneShooting(request)
        dv = np.zeros((count, 3))
        needs_targeting = np.ones(count, dtype=bool)

        # Many burns turn out too small to make, which a linear estimate shows cheaply. Every
        # other burn is then checked on the nonlinear trajectory, and corrected if it misses.
        rows = np.flatnonzero(~request.damp)
        for tolerance, fraction_of_min_burn, uses_own_jacobian in _SCREENING_PASSES:
            if not rows.size:
                break
            linear = _LinearisedShooting(
                request,
                dv=dv.copy(),
                residuals_at_dv=np.zeros((count, 3)),
                jacobian_at_dv=np.zeros((count, 3, 3)),
            )
            linear.residuals_at_dv[rows] = shooting.residuals(
                rows, dv[rows], full_horizon, tolerance
            )
            if uses_own_jacobian:
                linear.jacobian_at_dv[rows] = shooting.jacobian(rows, dv[rows], full_horizon)
            else:
                first = request.revolution
                onwards = jacobian_along_targets(
                    request.model, request.targets, first, first + full_horizon - 1
                )
                to_next_perilune = shooting.full_jacobian(rows, dv[rows], 1)
                linear.jacobian_at_dv[rows] = onwards[_TARGETED] @ to_next_perilune
            dv[rows] = 0.0
            for stage in (1, 2):
                guess, solved = self._target(linear, rows, dv[rows], full_horizon, stage)
                solved &= norm(guess) < _LARGEST_LINEAR_BURN_KM_S
                dv[rows] = guess * solved[:, None]
                rows = rows[solved]
            small = norm(dv[rows]) < fraction_of_min_burn * self.rules.min_burn_cm_s * 1e-5
            near_targets = (np.abs(linear.residuals_at_dv[rows]) < _NEAR_TARGETS).all(axis=1)
            trusted = near_targets | uses_own_jacobian
            needs_targeting[rows] = ~(small & trusted) | request.insist[rows]
            rows = rows[needs_targeting[rows]]

        converged = np.ones(count, dtype=bool)
        horizons = np.full(count, full_horizon)
        for stage, wanted in ((1, needs_targeting), (2, needs_targeting), (3, request.damp)):
            rows = np.flatnonzero(wanted)
            for horizon in range(full_horizon, 0, -1):
                if not rows.size:
                    break
                solution, solved = self._target(shooting, rows, dv[rows], horizon, stage)
                dv[rows[solved]] = solution[solved]
                horizons[rows[solved]] = horizon
                rows = rows[~solved]
            converged[rows] = False
        return BurnPlan(dv, converged, horizons)

    def _target(
        self,
        shooting: "_PeriluneShooting | _LinearisedShooting",
        rows: Ints,
        guess: Floats,
        horizon: int,
        stage: int,
    ) -> tuple[Floats, Bools]:
        """The burns (n, 3) in km/s that meet the first `stage` constraints, and which converged.

        This is Newton's method with minimum-norm steps, Δv ← Δv − J⁺ f, where the residuals f and
        their Jacobian J are scaled by the tolerances. It starts from the burns `guess` (n, 3) of the
        request's `rows`, and stops as soon as every |f| ≤ 1.
        """
        rules = self.rules
        # The paper's target time, t + W (t_ref − t), moves with each iteration (its Equation 2).
        # The residual is therefore W times the error in time, while the Jacobian is not weighted.
        weights = np.array([1.0, rules.time_weight, 1.0])[:stage]
        tolerances = np.array(
            [rules.vx_tolerance_m_s / 1e3, rules.time_tolerance_min * 60.0, rules.y_tolerance_km]
        )[:stage]
        dv = guess.copy()
        solved = np.zeros(len(rows), dtype=bool)
        active = np.arange(len(rows))
        for iteration in range(_MOST_ITERATIONS):
            residuals = (
                shooting.residuals(rows[active], dv[active], horizon)[:, :stage]
                * weights
                / tolerances
            )
            within = (np.abs(residuals) <= 1.0).all(axis=1)
            if iteration == 0 and stage == 1:
                # A trial that insists on a burn takes one step even from within the tolerance.
                within &= ~shooting.request.insist[rows] | guess.any(axis=1)
            solved[active[within]] = True
            continuing = (
                ~within
                & np.isfinite(residuals).all(axis=1)
                & (norm(dv[active]) < _LARGEST_BURN_KM_S)
            )
            active, residuals = active[continuing], residuals[continuing]
            if not active.size or iteration == _MOST_ITERATIONS - 1:
                break
            jacobian = (
                shooting.jacobian(rows[active], dv[active], horizon)[:, :stage]
                / tolerances[:, None]
            )
            usable = np.isfinite(jacobian).all(axis=(1, 2))
            active, residuals, jacobian = active[usable], residuals[usable], jacobian[usable]
            if not active.size:
                break
            steps = -_minimum_norm_solution(jacobian, residuals)
            dv[active] += steps / np.maximum(norm(steps) / _LONGEST_STEP_KM_S, 1.0)[:, None]
        return dv, solved


def _minimum_norm_solution(jacobian: Floats, residuals: Floats) -> Floats:
    """The smallest x (n, 3) with J x = f, for J (n, m, 3) and f (n, m)."""
    if jacobian.shape[1] == 1:
        return jacobian[:, 0] * residuals / dot(jacobian, jacobian)
    return (np.linalg.pinv(jacobian) * residuals[:, None, :]).sum(axis=2)


@lru_cache(maxsize=4)
def _jacobian_model(model: EphemerisModel) -> EphemerisModel:
    return replace(model, degree=min(model.degree, _JACOBIAN_GRAVITY_DEGREE))


@dataclass(frozen=True, eq=False)
class _LinearisedShooting:
    """`_PeriluneShooting` linearised about one burn for each trial, so that it propagates nothing."""

    request: BurnRequest
    dv: Floats
    residuals_at_dv: Floats
    jacobian_at_dv: Floats

    def residuals(self, rows: Ints, dv: Floats, _: int) -> Floats:
        return self.residuals_at_dv[rows] + rotate(self.jacobian_at_dv[rows], dv - self.dv[rows])

    def jacobian(self, rows: Ints, dv: Floats, _: int) -> Floats:
        return self.jacobian_at_dv[rows]


class _PeriluneShooting:
    """Single shooting from candidate burns to the perilune that is `horizon` ahead.

    `rows` selects trials of the request, and `dv` (n, 3) holds their burns in km/s. Each trial's
    latest residuals at full accuracy are cached, since one stage starts where the last one ended.
    """

    def __init__(self, request: BurnRequest) -> None:
        count = len(request.trials)
        self.request = request
        self._cached_dv = np.zeros((count, 3))
        self._cached_horizon = np.zeros(count, dtype=int)  # 0 where nothing is cached
        self._residuals = np.zeros((count, 3))

    def residuals(
        self, rows: Ints, dv: Floats, horizon: int, tolerance: float = _INTEGRATION_TOLERANCE
    ) -> Floats:
        """The errors (n, 3) in vx, time and y at the targeted perilune; NaN if it is not reached."""
        is_new = (self._cached_horizon[rows] != horizon) | (self._cached_dv[rows] != dv).any(axis=1)
        if is_new.any():
            new_rows, targets = rows[is_new], self.request.targets
            times, states, _ = self._propagate(new_rows, dv[is_new], horizon, (), tolerance)
            perilune = self.request.revolution + horizon - 1
            reached = np.isfinite(times)
            rotating = frames.from_j2000(
                states[reached], "earth-moon-rotating", times[reached], self.request.model.ephemeris
            )
            errors = rotating - targets.rotating_states[perilune]
            delays_s = times[reached] - targets.tdb_s[perilune]
            self._residuals[new_rows] = np.nan
            self._residuals[new_rows[reached]] = np.column_stack(
                [errors[:, 3], delays_s, errors[:, 1]]
            )
            self._cached_dv[new_rows] = dv[is_new]
            self._cached_horizon[new_rows] = horizon if tolerance == _INTEGRATION_TOLERANCE else 0
        return self._residuals[rows]

    def jacobian(self, rows: Ints, dv: Floats, horizon: int) -> Floats:
        """The partials (n, 3, 3) of the residuals with respect to the burn; NaN if not reached."""
        return self.full_jacobian(rows, dv, horizon)[:, _TARGETED]

    def full_jacobian(self, rows: Ints, dv: Floats, horizon: int) -> Floats:
        """The partials (n, 7, 3) of the perilune's rotating-frame state and time, by the burn."""
        times, states, stm = self._propagate(rows, dv, horizon, (3, 4, 5), _JACOBIAN_TOLERANCE)
        reached = np.isfinite(times)
        state_partials, time_partials = perilune_partials(
            self.request.model, times[reached], states[reached], stm[reached]
        )
        jacobian = np.full((len(rows), 7, 3), np.nan)
        jacobian[reached] = transpose(
            np.concatenate([state_partials, time_partials[..., None]], axis=2)
        )
        return jacobian

    def _propagate(
        self, rows: Ints, dv: Floats, horizon: int, stm_columns: tuple[int, ...], tolerance: float
    ) -> tuple[Floats, Floats, Floats]:
        """The times, states and STM columns at the targeted perilune; the time is NaN if it is missed."""
        request = self.request
        target_times = request.targets.tdb_s
        perilune = request.revolution + horizon - 1
        window_s = _TIME_WINDOW_PERIODS * (target_times[perilune] - target_times[perilune - 1])
        ends = propagate_batch(
            _jacobian_model(request.model) if stm_columns else request.model,
            with_impulse(request.states[rows], dv),
            np.maximum(target_times[perilune] + window_s - request.tdb_s[rows], 0.0),
            start_times=request.tdb_s[rows],
            events=[Periapsis(NEAR_MOON_KM, stop_at=horizon)],
            stm=stm_columns,
            tolerance=tolerance,
            workers=1,
        )
        reached = (ends.stopped_by == 0) & (ends.times > target_times[perilune] - window_s)
        return np.where(reached, ends.times, np.nan), ends.states, ends.stm
