"""Predictive station-keeping: cancel the unstable mode, and reduce the other errors almost for free.

One propagation of the estimate over the horizon gives each perilune's errors and their partials with
respect to the burn. The last perilune's x velocity in the rotating frame stands for the unstable mode,
and fixes one component of the burn. The two perpendicular components add to the burn's magnitude only
in second order, and are spent on the errors in time and position at all the perilunes.

The errors are measured from the targets, which are the time and the state that each perilune should have,
in the Moon-centred Earth-Moon rotating frame. The horizon is the number of perilunes that are predicted.
Each array has one row for each Monte Carlo trial.
"""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from perilune.arrays import Bools, Floats, Ints, cross, dot, norm, rotate, transpose, unit
from perilune.environment import frames
from perilune.operations.burns import with_impulse
from perilune.operations.control import BurnPlan, BurnRequest
from perilune.operations.crossing import CrossingController
from perilune.operations.perilune_partials import perilune_partials
from perilune.operations.settings import ControlRules
from perilune.orbits.baseline import NEAR_MOON_KM
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis

_MOST_ITERATIONS = 8  # A trial that needs more is handed to the crossing controller.
_CONVERGED_STEP_KM_S = 1e-5  # After a step this small, the linear prediction needs no new check.
# Steps are cut to this length, because a distant perilune responds nonlinearly to longer ones.
_LONGEST_STEP_KM_S = 1e-3
_INTEGRATION_TOLERANCE = 1e-8  # The crossing controller uses this too, over the same horizon.
# The horizon ends before the first perilune that is further than this from its target time.
_TIME_WINDOW_PERIODS = 0.15
# This converts the minimum burn from cm/s to km/s. It adds 0.1%, because the simulation skips a burn that
# is no larger than the minimum.
_MIN_BURN_KM_S_PER_CM_S = 1.001e-5
# A burn that is enlarged to the minimum is sought among these directions (2, 180), 2° apart.
_UNIT_CIRCLE = np.array([f(np.radians(np.arange(0, 360, 2))) for f in (np.cos, np.sin)])

# The constants below were tuned on the default baseline with seed 101. Each error scale is the RMS
# error over the horizon that costs as much as a burn of `_BURN_SCALE_KM_S`, so a smaller scale buys
# accuracy with Δv.
_BURN_SCALE_KM_S = 3e-5
_POSITION_SCALE_KM = 100.0
_TIME_SCALE_S = 300.0
# A burn on the way down to perilune controls the time well, so the time may then drift further. A
# burn counts as inbound from a true anomaly of `_INBOUND_FROM_DEG` on.
_INBOUND_TIME_SCALE_S = 500.0
_INBOUND_FROM_DEG = 190.0
# This fraction of the next perilune's error in time is left for later burns to remove.
_DEFERRED_TIME_FRACTION = 0.6
# A burn is made once the unstable mode needs this fraction of the minimum burn. Waiting until it
# needs the whole minimum would let the instability amplify that need for another revolution.
_TRIGGER_FRACTION = 0.62


@dataclass(frozen=True)
class PredictiveController:
    """A model-predictive station-keeping controller for an NRHO.

    On the 9:2 NRHO it uses about a quarter less Δv than `CrossingController`. Each burn minimises
    |Δv|² + Σ |W e|², where e is the error in position and time at each perilune of the horizon,
    subject to a zero error in the rotating-frame x velocity at the last one. The problem is solved
    by Gauss-Newton iteration. A burn below the minimum burn is either enlarged to that minimum or, if
    the unstable mode needs little correction yet, not made. The controller keeps no state between burns.

    Attributes
    ----------
    rules
        The horizon, the minimum burn and the burn anomaly. A `MaintainSettings` may be given. The
        tolerances apply only where the controller falls back on `CrossingController`.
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
            The estimated states and the targets. The estimates of Cr·A/m are used if it has them.
            The covariances are not used, and no burn is planned for damping.

        Returns
        -------
        BurnPlan
            The burns. A trial that does not converge at the full horizon has the plan of
            `CrossingController`.
        """
        count = len(request.trials)
        min_burn_km_s = _MIN_BURN_KM_S_PER_CM_S * self.rules.min_burn_cm_s
        dv = np.zeros((count, 3))
        converged = np.zeros(count, dtype=bool)
        horizon = np.zeros(count, dtype=int)
        rows = np.arange(count)
        for iteration in range(_MOST_ITERATIONS):
            residuals, jacobian, horizon[rows] = self._predict(request, rows, dv[rows])
            on_orbit = horizon[rows] > 0
            rows, residuals, jacobian = rows[on_orbit], residuals[on_orbit], jacobian[on_orbit]
            required, optimal, enlarged = _linear_optimum(
                residuals=residuals - rotate(jacobian, dv[rows]),
                jacobian=jacobian,
                min_burn_km_s=np.where(request.insist[rows], 0.0, min_burn_km_s),
                previous_dv=dv[rows],
            )
            can_wait: Bools = (
                enlarged & (norm(required) < _TRIGGER_FRACTION * min_burn_km_s) & (iteration == 0)
            )
            step = np.where(can_wait[:, None], 0.0, optimal - dv[rows])
            dv[rows] += step / np.maximum(norm(step) / _LONGEST_STEP_KM_S, 1.0)[:, None]
            converged[rows] = norm(step) < _CONVERGED_STEP_KM_S
            rows = rows[~converged[rows]]
            if not rows.size:
                break
        # Far from the orbit, the crossing controller's staged search converges more reliably.
        failed = np.flatnonzero(~converged | (horizon <= self.lookahead))
        if failed.size:
            fallback = CrossingController(self.rules).plan(_only_rows(request, failed))
            dv[failed] = fallback.dv_km_s
            converged[failed] = fallback.converged
            horizon[failed] = fallback.horizon
        return BurnPlan(dv, converged, horizon)

    def _predict(self, request: BurnRequest, rows: Ints, dv: Floats) -> tuple[Floats, Floats, Ints]:
        """The residuals (n, m) after burns, their Jacobian (n, m, 3), and the usable horizon (n,).

        The usable horizon counts the consecutive perilunes that stay near their target times. The
        first residual is the error in x velocity at the last of them. The other residuals are the
        errors in position and time at each of them, weighted into km/s of burn.
        """
        horizon = self.rules.horizon_perilunes
        model, targets, cr_area_mass = request.model, request.targets, request.cr_area_mass_m2_kg
        last = request.revolution + horizon - 1
        window_s = _TIME_WINDOW_PERIODS * (targets.tdb_s[last] - targets.tdb_s[last - 1])
        hits = propagate_batch(
            model,
            with_impulse(request.states[rows], dv),
            np.maximum(targets.tdb_s[last] + window_s - request.tdb_s[rows], 0.0),
            start_times=request.tdb_s[rows],
            events=[Periapsis(NEAR_MOON_KM, stop_at=horizon)],
            parameters={} if cr_area_mass is None else {"cr_area_mass_m2_kg": cr_area_mass[rows]},
            stm=(3, 4, 5),
            tolerance=_INTEGRATION_TOLERANCE,
            workers=1,
        ).hits
        ahead = np.arange(len(hits.case)) - np.searchsorted(hits.case, hits.case)  # 0 is the next
        errors = frames.from_j2000(hits.states, "earth-moon-rotating", hits.times, model.ephemeris)
        errors -= targets.rotating_states[request.revolution + ahead]
        delays_s = hits.times - targets.tdb_s[request.revolution + ahead]
        state_partials, time_partials = perilune_partials(model, hits.times, hits.states, hits.stm)

        # The axes are the trial, the perilune, the quantity (x, y, z, vx, time), and lastly that
        # quantity's error followed by its three partials.
        table = np.zeros((len(rows), horizon, 5, 4))
        table[hits.case, ahead, :, 0] = np.column_stack([errors[:, :4], delays_s])
        table[hits.case, ahead, :4, 1:] = transpose(state_partials[..., :4])
        table[hits.case, ahead, 4, 1:] = time_partials
        on_time = np.zeros((len(rows), horizon), dtype=bool)
        on_time[hits.case, ahead] = np.abs(delays_s) < window_s
        on_time = np.logical_and.accumulate(on_time, axis=1)
        usable_horizon = on_time.sum(axis=1)
        table[:, :, 4, 0] -= _DEFERRED_TIME_FRACTION * table[:, :1, 4, 0]

        is_inbound = self.rules.burn_at_deg >= _INBOUND_FROM_DEG
        time_scale_s = _INBOUND_TIME_SCALE_S if is_inbound else _TIME_SCALE_S
        scales = np.array([_POSITION_SCALE_KM] * 3 + [np.inf, time_scale_s])
        weights = _BURN_SCALE_KM_S / np.sqrt(horizon) / scales
        weighted = (table * on_time[..., None, None] * weights[:, None]).reshape(len(rows), -1, 4)
        last_vx = table[np.arange(len(rows)), usable_horizon - 1, 3:4]
        stacked = np.concatenate([last_vx, weighted], axis=1)
        return stacked[..., 0], stacked[..., 1:], usable_horizon


def _only_rows(request: BurnRequest, rows: Ints) -> BurnRequest:
    """The request for some of its trials."""
    names = [f.name for f in fields(request) if isinstance(getattr(request, f.name), np.ndarray)]
    return replace(request, **{name: getattr(request, name)[rows] for name in names})


def _linear_optimum(
    residuals: Floats, jacobian: Floats, min_burn_km_s: Floats, previous_dv: Floats
) -> tuple[Floats, Floats, Bools]:
    """Minimise |Δv|² + |f₁ + J₁ Δv|² subject to f₀ + J₀ Δv = 0 and |Δv| ≥ the minimum burn.

    f₀ is the first of the `residuals` (n, m) without a burn, and f₁ is the rest. This is linear least
    squares in the null space of J₀. If its solution is below the minimum, the circle of burns that
    have just that magnitude is searched instead, on the side of the `previous_dv` so that the
    iteration does not alternate between two minima.

    Returns the minimum-norm burn that meets the equality (n, 3), the optimal burn (n, 3), and
    whether the optimal burn had to be enlarged to the minimum (n,).
    """
    normal, weighted_jacobian = jacobian[:, 0], jacobian[:, 1:]
    required = -normal * (residuals[:, 0] / dot(normal, normal))[:, None]
    first_axis = unit(cross(normal, np.eye(3)[np.argmin(np.abs(normal), axis=1)]))
    null_space = np.stack([first_axis, cross(unit(normal), first_axis)], axis=2)
    reduced_jacobian = weighted_jacobian @ null_space
    remaining = residuals[:, 1:] + rotate(weighted_jacobian, required)
    hessian = transpose(reduced_jacobian) @ reduced_jacobian
    gradient = transpose(reduced_jacobian) @ remaining[..., None]
    unbounded = required + (null_space @ np.linalg.solve(np.eye(2) + hessian, -gradient))[..., 0]

    radius = np.sqrt(np.maximum(min_burn_km_s**2 - dot(required, required), 0.0))
    circle = radius[:, None, None] * _UNIT_CIRCLE
    candidates = required[:, None] + transpose(null_space @ circle)
    costs = np.sum(circle * (hessian @ circle + 2.0 * gradient), axis=1)
    swaps_sides = dot(candidates - required[:, None], previous_dv[:, None]) < 0.0
    costs[swaps_sides] = np.inf
    best_on_circle = candidates[np.arange(len(costs)), costs.argmin(axis=1)]
    enlarged = norm(unbounded) < min_burn_km_s
    return required, np.where(enlarged[:, None], best_on_circle, unbounded), enlarged
