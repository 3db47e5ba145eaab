"""Predictive control: cancel the unstable motion, and steer the rest with what the burn has to spare.

One flight of the estimate over the horizon gives every perilune's error and its slopes. The last
perilune's x velocity stands for the unstable mode, and fixes one component of the burn. The other
two cost only in the second order, and go to the errors in time and position along the way.
"""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from perilune.arrays import Bools, Floats, Ints, cross, dot, norm, rotate, transpose, unit
from perilune.environment import frames
from perilune.operations.burns import kicked
from perilune.operations.control import BurnPlan, BurnRequest
from perilune.operations.crossing import CrossingController
from perilune.operations.perilune_slopes import perilune_slopes
from perilune.operations.settings import ControlRules
from perilune.orbits.baseline import NEAR_MOON_KM
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis

_ITERATIONS = 8
_SETTLED_KM_S, _LONGEST_STEP_KM_S = 1e-5, 1e-3
_TOLERANCE = 1e-8
_CIRCLE = np.array([f(np.radians(np.arange(0, 360, 2))) for f in (np.cos, np.sin)])

# Root-mean-square errors over the horizon that count as much as a burn of _PRICE_KM_S.
_PRICE_KM_S, _LATE_S, _ASTRAY_KM = 3e-5, 300.0, 100.0
_LATE_INBOUND_S, _INBOUND_DEG = (
    500.0,
    190.0,
)  # a burn from there on steers the time well, so it may drift more
_KEPT = 0.6  # of the present error in time is left to later burns
_TRIGGER = 0.62  # of the smallest burn; waiting for all of it lets the need double


@dataclass(frozen=True)
class PredictiveController:
    """It reads the rules' horizon and smallest burn. It keeps nothing between burns."""

    rules: ControlRules = field(default_factory=ControlRules)

    @property
    def lookahead(self) -> int:
        return self.rules.horizon_perilunes - 1

    def plan(self, request: BurnRequest) -> BurnPlan:
        count, least = len(request.trials), 1.001e-5 * self.rules.min_burn_cm_s
        dv, converged = np.zeros((count, 3)), np.zeros(count, dtype=bool)
        horizon, rows = np.zeros(count, dtype=int), np.arange(count)
        for iteration in range(_ITERATIONS):
            misses, slopes, horizon[rows] = self._predict(request, rows, dv[rows])
            flies = horizon[rows] > 0
            rows, misses, slopes = rows[flies], misses[flies], slopes[flies]
            floor = np.where(request.insist[rows], 0.0, least)
            needed, wanted, short = _best(
                misses - rotate(slopes, dv[rows]), slopes, floor, dv[rows]
            )
            idle: Bools = short & (norm(needed) < _TRIGGER * least) & (iteration == 0)
            step = np.where(idle[:, None], 0.0, wanted - dv[rows])
            dv[rows] += step / np.maximum(norm(step) / _LONGEST_STEP_KM_S, 1.0)[:, None]
            converged[rows] = norm(step) < _SETTLED_KM_S
            rows = rows[~converged[rows]]
            if not rows.size:
                break
        # Far from the orbit, the published controller's cautious search is the surer one.
        if (rest := np.flatnonzero(~converged | (horizon <= self.lookahead))).size:
            each = [
                f.name for f in fields(request) if isinstance(getattr(request, f.name), np.ndarray)
            ]
            plan = CrossingController(self.rules).plan(
                replace(request, **{name: getattr(request, name)[rest] for name in each})
            )
            dv[rest], converged[rest], horizon[rest] = plan.dv_km_s, plan.converged, plan.horizon
        return BurnPlan(dv, converged, horizon)

    def _predict(self, request: BurnRequest, rows: Ints, dv: Floats) -> tuple[Floats, Floats, Ints]:
        """Misses (n, m), their slopes (n, m, 3), and how many perilunes stay near their targets.

        The first miss is the last such perilune's x velocity; the others are weighted errors.
        """
        ahead, due, model = self.rules.horizon_perilunes, request.targets.tdb_s, request.model
        last, areas = request.revolution + ahead - 1, request.cr_area_mass_m2_kg
        slack = 0.15 * (due[last] - due[last - 1])
        flown = propagate_batch(
            model,
            kicked(request.states[rows], dv),
            np.maximum(due[last] + slack - request.tdb_s[rows], 0.0),
            start_times=request.tdb_s[rows],
            events=[Periapsis(NEAR_MOON_KM, stop_at=ahead)],
            parameters={} if areas is None else {"cr_area_mass_m2_kg": areas[rows]},
            stm=(3, 4, 5),
            tolerance=_TOLERANCE,
            workers=1,
        )
        hits = flown.hits
        place = np.arange(len(hits.case)) - np.searchsorted(hits.case, hits.case)
        off = frames.from_j2000(hits.states, "earth-moon-rotating", hits.times, model.ephemeris)
        off -= request.targets.rotating_states[request.revolution + place]
        late = hits.times - due[request.revolution + place]
        moved, delay = perilune_slopes(model, hits.times, hits.states, hits.stm)
        # For each perilune: x, y, z, vx and time; and of each, the miss and its slopes.
        table = np.zeros((len(rows), ahead, 5, 4))
        table[hits.case, place, :, 0] = np.column_stack([off[:, :4], late])
        table[hits.case, place, :4, 1:] = transpose(moved[..., :4])
        table[hits.case, place, 4, 1:] = delay
        near = np.zeros((len(rows), ahead), dtype=bool)
        near[hits.case, place] = np.abs(late) < slack
        near = np.logical_and.accumulate(near, axis=1)
        reached = near.sum(axis=1)
        table[:, :, 4, 0] -= _KEPT * table[:, :1, 4, 0]
        late_s = _LATE_S if self.rules.burn_at_deg < _INBOUND_DEG else _LATE_INBOUND_S
        weights = _PRICE_KM_S / np.sqrt(ahead) / np.array([_ASTRAY_KM] * 3 + [np.inf, late_s])
        weighted = (table * near[..., None, None] * weights[:, None]).reshape(len(rows), -1, 4)
        both = np.concatenate([table[np.arange(len(rows)), reached - 1, 3:4], weighted], axis=1)
        return both[..., 0], both[..., 1:], reached


def _best(
    misses: Floats, slopes: Floats, floor: Floats, last: Floats
) -> tuple[Floats, Floats, Bools]:
    """The least burn that cancels the first miss; the best; and where that was made up to `floor`."""
    normal, others = slopes[:, 0], slopes[:, 1:]
    needed = -normal * (misses[:, 0] / dot(normal, normal))[:, None]
    first = unit(cross(normal, np.eye(3)[np.argmin(np.abs(normal), axis=1)]))
    plane = np.stack([first, cross(unit(normal), first)], axis=2)  # at right angles to the need
    free, left = others @ plane, misses[:, 1:] + rotate(others, needed)
    curvature, pull = transpose(free) @ free, transpose(free) @ left[..., None]
    wanted = needed + (plane @ np.linalg.solve(np.eye(2) + curvature, -pull))[..., 0]
    # What a burn lacks to be made at all goes where it helps most, or harms least.
    ring = np.sqrt(np.maximum(floor**2 - dot(needed, needed), 0.0))[:, None, None] * _CIRCLE
    options = needed[:, None] + transpose(plane @ ring)
    harm = np.sum(ring * (curvature @ ring + 2.0 * pull), axis=1)
    swaps_sides = dot(options - needed[:, None], last[:, None]) < 0.0
    harm[swaps_sides] = np.inf
    short = norm(wanted) < floor
    return (
        needed,
        np.where(short[:, None], options[np.arange(len(harm)), harm.argmin(axis=1)], wanted),
        short,
    )
