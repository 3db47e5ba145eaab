"""Multiple shooting of a whole low-thrust capture, with every thrust direction free.

Node k holds a position and velocity xₖ, a mass mₖ, a thrust direction uₖ and an epoch tₖ. The
equations F = 0 are continuity of x and m from each arc to the next, and boundary conditions at the
first and last nodes. The epochs are free, so that a change of phase over hundreds of revolutions
needs no change of state. There are more unknowns than equations, so Newton's steps are of minimum norm.

An initial guess X₀ is usually too poor for Newton's method. The corrector therefore follows the
Newton homotopy F(X) = (1 - s) F(X₀), by continuation from s = 0 to s = 1.

Positions and velocities are Moon-centred J2000, in km and km/s. Thrust directions are in
velocity-normal-conormal axes. An arc is the burn or coast from one node to the next, and a turn is the
change of thrust direction from one burn to the next.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, Ints, norm, unit
from perilune.dynamics.powered import PoweredModel
from perilune.dynamics.thrust import MASS, STEERING
from perilune.environment.constants import (
    DAY_S,
    GM_MOON_KM3_S2,
    MOON_RADIUS_KM,
    STANDARD_GRAVITY_M_S2,
)
from perilune.orbits import newton
from perilune.orbits.conics import semi_major_axis_km
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.dense import DenseArc
from perilune.propagation.events import Periapsis
from perilune.propagation.result import BatchResult, Hits
from perilune.propagation.status import Status
from perilune.studies.capture.nodes import NODE_SIZE, TIME, Nodes
from perilune.studies.capture.powered_trajectory import SolarPoweredModel, turns_deg
from perilune.studies.capture.science_orbit import AXIS_TOLERANCE_KM
from perilune.studies.capture.spirals import TOLERANCE

# Maps nodes, (n, 11), with epochs in TDB seconds, to residuals, (n, any), that are scaled to order one.
BoundaryCondition = Callable[[Floats], Floats]

# Residuals, and for each of them the columns and the values of its entries in the sparse Jacobian.
_JacobianRows = tuple[Floats, Ints, Floats]

# The scales of the residuals at the first node: a distance, a speed and a time typical of motion near L2.
START_STATE_SCALES = np.array([8e4, 8e4, 8e4, 0.25, 0.25, 0.25])  # km and km/s
START_EPOCH_SCALE_S = 4.0 * DAY_S

_CONTINUOUS = MASS + 1  # position, velocity and mass are continuous; the thrust direction may jump

# In the norm of a Newton step, these changes count as much as a unit change of a scaled state.
_STEERING_STEP_SCALE = 3.0  # turning the thrust is preferred to moving the trajectory
_EPOCH_STEP_SCALE = 300.0  # days; a shift in time is nearly free
_STEP_SCALES = np.array([1.0] * STEERING + [_STEERING_STEP_SCALE] * 3 + [_EPOCH_STEP_SCALE])
# In the norm of a Newton step, a change of turn is measured against this multiple of its margin to the
# limit on turns. A smaller value is more cautious, and takes shorter steps.
_TURN_STEP_SCALE = 3.0

_MIN_ALTITUDE_KM = 20.0  # above the mean sphere, and so above all terrain
_MIN_ALTITUDE_MARGIN_KM = 0.1  # keeps a slack's coefficient positive for a lower perilune
_DIFFERENCE_STEP = 1e-5  # of a scaled unknown; it balances truncation and rounding errors
_EPOCH_DIFFERENCE_STEP_S = 30.0  # short beside an eclipse, and long beside the integrator's noise

# Newton's tolerances, relative to the local distance and speed. The final ones are near rounding error,
# since the schedule must also reach the orbit when it is propagated in one piece.
_FINAL_TOLERANCE = 2e-12
_FINAL_STALLED_TOLERANCE = 2e-9  # accepted if the residuals have stopped falling
_FINAL_ITERATIONS = 20  # enough to go on to rounding error
_STEP_TOLERANCE = 1e-6  # an intermediate solution is only the guess for the next
_STEP_ITERATIONS = 10  # if more are needed, a shorter continuation step is cheaper

# The continuation steps in s. Each failure costs a whole Newton solution, so they grow slowly.
_FIRST_STEP = 0.25
_STEP_GROWTH = 1.5  # after a success
_STEP_CUT = 3.0  # the divisor after a failure
_MIN_STEP = 3e-3  # below this, the continuation is stuck
_MAX_STEPS = 30  # bounds the time that a failure takes

# Revolutions are added in several rounds, since many uncorrected ones would hit the Moon.
_MAX_RESIZE_ROUNDS = 16
_MAX_RESIZE_STEPS = 8  # continuation steps in a round; if they fail, fewer revolutions are added
_MIN_RESIZE_SHARE = 0.1  # of the error in semi-major axis; a smaller gain is not worth a round

_SAVING_SHARE = 0.02  # of the Δv, in each reduction; small enough for the corrector to follow
_MAX_SAVINGS = 6  # trades run time against propellant
_FIRST_SAVING_STEP = 0.5  # each reduction is first tried in two continuation steps
_MAX_SAVING_STEPS = 3  # a reduction that needs more is near the end of what can be saved


def _no_progress(share: float) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Correction:
    """The corrector's last solution, whether or not it converged."""

    nodes: Nodes
    share: float  # the homotopy parameter s that was reached; at 1, the equations are solved
    position_defect_km: float  # the largest between consecutive arcs
    velocity_defect_km_s: float
    axis_error_km: float = math.inf  # the final semi-major axis minus the requested one

    @property
    def converged(self) -> bool:
        return self.share == 1.0 and abs(self.axis_error_km) <= AXIS_TOLERANCE_KM

    @property
    def final_mass_kg(self) -> float:
        return float(self.nodes.points[-1, MASS])


@dataclass(frozen=True, eq=False)
class CaptureCorrector:
    """The multiple-shooting problem of one capture: its dynamics and its boundary conditions."""

    engine: PoweredModel
    start: BoundaryCondition
    end: BoundaryCondition
    workers: int | None = None
    max_turn_deg: float | None = None

    def correct(
        self,
        nodes: Nodes,
        axis_km: float,
        report: Callable[[float], None] = _no_progress,
        first_step: float = _FIRST_STEP,
    ) -> Correction:
        """Solve the problem from an initial guess, and end at the semi-major axis `axis_km`.

        The boundary conditions leave the final semi-major axis free. Steering cannot lower it, since
        anti-velocity thrust already lowers it as fast as possible. Revolutions are therefore added or
        removed, and the problem is solved again, until their number no longer changes.

        `first_step` is the first continuation step in s, and `report` is called with each s reached.
        """
        found = self._homotopy(nodes, first_step, report)
        share = 1.0  # of the error in semi-major axis that the next round removes
        for _ in range(_MAX_RESIZE_ROUNDS if found.share == 1.0 else 0):
            error_km = axis_km - semi_major_axis_km(found.nodes.points[-1:])[0]
            nodes = found.nodes.ended_at(
                axis_km - (1.0 - share) * error_km, self.engine, self.max_turn_deg
            )
            if len(nodes.points) == len(found.nodes.points) or share < _MIN_RESIZE_SHARE:
                break
            resized = self._homotopy(nodes, 1.0, max_steps=_MAX_RESIZE_STEPS)
            if resized.share == 1.0:
                found = resized
                share = min(2.0 * share, 1.0)
            else:
                share /= _STEP_CUT
        final_axis_km = semi_major_axis_km(found.nodes.points[-1:])[0]
        return replace(found, axis_error_km=final_axis_km - axis_km)

    def reduce_propellant(self, nodes: Nodes) -> tuple[Nodes, str]:
        """Reduce the propellant by continuation. Returns the nodes, not an optimum, and why it stopped.

        The quantity that is lowered is -c ln(m) - √(GM / a) at the last node, where c is the exhaust
        speed. Up to a constant, that is the Δv spent so far plus the Δv of a slow spiral from there
        to the science orbit. The final semi-major axis changes, so `correct` must follow.
        """
        exhaust_km_s = self.engine.isp_s * STANDARD_GRAVITY_M_S2 / 1e3

        def cost_km_s(points: Floats) -> Floats:
            speed = np.sqrt(GM_MOON_KM3_S2 / semi_major_axis_km(points))
            return -exhaust_km_s * np.log(points[:, MASS]) - speed

        mass_ratio = nodes.points[0, MASS] / nodes.points[-1, MASS]
        saving_km_s = _SAVING_SHARE * exhaust_km_s * math.log(mass_ratio)
        for _ in range(_MAX_SAVINGS):
            target_km_s = cost_km_s(nodes.points[-1:])[0] - saving_km_s
            end = partial(_with_equation, self.end, cost_km_s, target_km_s)
            found = replace(self, end=end)._homotopy(
                nodes, _FIRST_SAVING_STEP, max_steps=_MAX_SAVING_STEPS, final=False
            )
            nodes = found.nodes
            if found.share < 1.0:
                return nodes, "the corrector no longer converged"
        return nodes, f"the limit of {_MAX_SAVINGS} continuation steps"

    def arc(self, nodes: Nodes) -> DenseArc:
        """The powered trajectory through the nodes, as one dense arc."""
        return self._propagate_arcs(nodes, nodes.points, stm=False, dense=True)._joined()

    def _homotopy(
        self,
        nodes: Nodes,
        step: float,
        report: Callable[[float], None] = _no_progress,
        max_steps: int | None = None,
        final: bool = True,
    ) -> Correction:
        """Follow F(X) = (1 - s) F(X₀) towards s = 1, starting with this `step` in s.

        The tight tolerances apply only at s = 1, and only if the solution is `final`.
        """
        scales = _node_scales(nodes.points)
        first = self._linearise(nodes, scales, np.zeros(0), nodes.points / scales)
        share = 0.0
        final = final and not isinstance(self.engine, SolarPoweredModel)
        for _ in range((max_steps or _MAX_STEPS) if first else 0):
            assert first is not None
            target = min(share + step, 1.0)
            scales = _node_scales(nodes.points)
            problem = partial(self._linearise, nodes, scales, (1.0 - target) * first.residual)
            tolerance, accepted, iterations = (
                (_FINAL_TOLERANCE, _FINAL_STALLED_TOLERANCE, _FINAL_ITERATIONS)
                if target == 1.0 and final
                else (_STEP_TOLERANCE, _STEP_TOLERANCE, _STEP_ITERATIONS)
            )
            points, max_residual = newton.solve(
                problem, nodes.points / scales, tolerance, accepted, iterations
            )
            if max_residual < accepted:
                nodes = replace(nodes, points=points * scales)
                share = target
                step *= _STEP_GROWTH
                report(share)
            else:
                step = (target - share) / _STEP_CUT
            if share == 1.0 or step < _MIN_STEP:
                break
        arcs = self._propagate_arcs(nodes, nodes.points, stm=False)
        defects = arcs.states[:, :6] - nodes.points[1:, :6]
        return Correction(
            nodes=nodes,
            share=share,
            position_defect_km=norm(defects[:, :3]).max(),
            velocity_defect_km_s=norm(defects[:, 3:]).max(),
        )

    def _propagate_arcs(
        self, nodes: Nodes, points: Floats, stm: bool, dense: bool = False
    ) -> BatchResult:
        """Propagate each of `points` to the epoch of the next, with the origin and burns of `nodes`."""
        return propagate_batch(
            self.engine,
            points[:-1, :TIME],
            np.diff(points[:, TIME]),
            start_times=nodes.origin + points[:-1, TIME],
            events=[Periapsis()],
            stm=stm,
            dense=dense,
            parameters={"thrust_n": self.engine.thrust_n * nodes.thrusts},
            tolerance=TOLERANCE,
            workers=self.workers,
        )

    def _linearise(
        self, nodes: Nodes, scales: Floats, offset: Floats, scaled: Floats
    ) -> newton.Linearisation | None:
        """The residuals F - `offset` and their Jacobian, at the nodes `scaled` × `scales`.

        It returns None if the epochs are out of order, a turn exceeds its limit, or an arc cannot be
        propagated. Newton's line search then shortens its step.
        """
        points = scaled * scales
        if np.any(np.diff(points[:, TIME]) <= 0.0):
            return None
        burns = np.flatnonzero(nodes.thrusts)
        limit_deg = self.max_turn_deg
        if limit_deg and turns_deg(points[burns, STEERING:TIME]).max(initial=0.0) > limit_deg:
            return None
        arcs = self._propagate_arcs(nodes, points, stm=True)
        if np.any(arcs.status != Status.COMPLETED.value):
            return None
        dated = points + nodes.origin * np.eye(NODE_SIZE)[TIME]
        parts = [
            self._continuity_rows(nodes, dated, scales, arcs),
            _boundary_rows(self.start, dated, scales, node=0),
            _boundary_rows(self.end, dated, scales, node=len(points) - 1),
            *_slack_rows(points, scales, arcs.hits),
        ]
        if limit_deg:
            first_slack = 1 + int(parts[-1][1].max())
            parts.insert(3, _turn_slack_rows(points, burns, limit_deg, first_slack))
        residuals, columns, values = zip(*parts, strict=True)
        residual = np.concatenate(residuals)
        residual[: len(offset)] -= offset[: len(residual)]
        widths = np.concatenate([np.full(len(part), part.shape[1]) for part in columns])
        rows = [np.repeat(np.arange(len(residual)), widths)]
        # Each node is weighted by its duration, so that the step's norm is an integral over time.
        step_scales = _STEP_SCALES / np.sqrt(np.gradient(points[:, TIME]) / DAY_S)[:, None]
        return newton.Linearisation.of(
            [residual], [v.ravel() for v in values], rows, [c.ravel() for c in columns], step_scales
        )

    def _continuity_rows(
        self, nodes: Nodes, points: Floats, scales: Floats, arcs: BatchResult
    ) -> _JacobianRows:
        """The defects y(tₖ₊₁; yₖ, tₖ) - yₖ₊₁ of position, velocity and mass, and their partials.

        With the STM Φ and the rates f, the partials are Φ by yₖ, -Φ f(yₖ) by tₖ, -I by yₖ₊₁, and f at
        the arc's end by tₖ₊₁. The epochs of `points` are in TDB seconds.
        """
        rates = partial(
            state_rates, self.engine, parameters={"thrust_n": self.engine.thrust_n * nodes.thrusts}
        )
        times, stm = points[:, TIME], arcs.stm[:, :_CONTINUOUS]
        blocks = np.zeros((len(stm), _CONTINUOUS, 2 * NODE_SIZE))
        blocks[:, :, :TIME] = stm
        blocks[:, :, NODE_SIZE : NODE_SIZE + _CONTINUOUS] = -np.eye(_CONTINUOUS)
        blocks[:, :, TIME] = -np.einsum("nij,nj->ni", stm, rates(points[:-1, :TIME], times[:-1]))
        blocks[:, :, -1] = rates(arcs.states, times[1:])[:, :_CONTINUOUS]
        if isinstance(self.engine, SolarPoweredModel):
            # Its STM omits the edges of the shadows, so the partial by tₖ is a finite difference.
            delayed = replace(nodes, origin=_EPOCH_DIFFERENCE_STEP_S)
            change = self._propagate_arcs(delayed, points, stm=False).states - arcs.states
            by_both_epochs = change[:, :_CONTINUOUS] / _EPOCH_DIFFERENCE_STEP_S
            blocks[:, :, TIME] = by_both_epochs - blocks[:, :, -1]
        blocks *= np.hstack([scales[:-1], scales[1:]])[:, None] / scales[1:, :_CONTINUOUS, None]
        defects = ((arcs.states - points[1:, :TIME]) / scales[1:, :TIME])[:, :_CONTINUOUS]
        columns = NODE_SIZE * np.arange(len(stm))[:, None] + np.arange(2 * NODE_SIZE)
        return defects.ravel(), np.repeat(columns, _CONTINUOUS, axis=0), blocks


def _boundary_rows(
    condition: BoundaryCondition, points: Floats, scales: Floats, node: int
) -> _JacobianRows:
    """The residuals of a boundary condition at one node, and their central-difference partials."""
    identity = np.eye(NODE_SIZE)
    steps = _DIFFERENCE_STEP * np.vstack([np.zeros(NODE_SIZE), identity, -identity])
    residuals = condition(points[node] + steps * scales[node])
    forward, backward = residuals[1 : NODE_SIZE + 1], residuals[NODE_SIZE + 1 :]
    partials = (forward - backward).T / (2.0 * _DIFFERENCE_STEP)
    columns = np.tile(NODE_SIZE * node + np.arange(NODE_SIZE), (len(partials), 1))
    return residuals[0], columns, partials


def _slack_rows(points: Floats, scales: Floats, perilunes: Hits) -> list[_JacobianRows]:
    """Rows that keep a Newton step from lowering a perilune to the surface, or an arc to no length.

    For each margin g > 0, the row δg + g σ = 0 defines a slack variable σ. The step's norm then
    includes the relative change δg / g, as in an affine-scaling interior-point method.
    """
    position, arc = perilunes.states[:, :3], perilunes.case
    partials = np.einsum("ni,nij->nj", unit(position), perilunes.stm[:, :3]) * scales[arc, :TIME]
    margin_km = np.maximum(
        norm(position) - MOON_RADIUS_KM - _MIN_ALTITUDE_KM, _MIN_ALTITUDE_MARGIN_KM
    )
    perilune_columns = np.column_stack(
        [NODE_SIZE * arc[:, None] + np.arange(TIME), points.size + np.arange(len(margin_km))]
    )
    days = np.diff(points[:, TIME]) / DAY_S
    arcs, ones = np.arange(len(days)), np.ones(len(days))
    duration_columns = np.column_stack(
        [
            NODE_SIZE * arcs + TIME,
            NODE_SIZE * (arcs + 1) + TIME,
            points.size + len(margin_km) + arcs,
        ]
    )
    return [
        (
            0.0 * margin_km,
            perilune_columns,
            np.column_stack([partials, margin_km]) / MOON_RADIUS_KM,
        ),
        (0.0 * days, duration_columns, np.column_stack([-ones, ones, days])),
    ]


def _turn_slack_rows(
    points: Floats, burns: Ints, limit_deg: float, first_slack: int
) -> _JacobianRows:
    """Rows like `_slack_rows`, which penalise a change of the turn between burns near its limit."""
    steering = points[burns, STEERING:TIME]
    margin = np.repeat(np.radians(limit_deg - turns_deg(steering)), 3)
    unknowns = (NODE_SIZE * burns[:, None] + np.arange(STEERING, TIME)).ravel()
    lengths = np.repeat(norm(steering), 3)
    columns = np.column_stack([unknowns[3:], unknowns[:-3], first_slack + np.arange(len(margin))])
    values = np.column_stack([1.0 / lengths[3:], -1.0 / lengths[:-3], _TURN_STEP_SCALE * margin])
    return 0.0 * margin, columns, values


def _with_equation(
    condition: BoundaryCondition,
    quantity: Callable[[Floats], Floats],
    target: float,
    points: Floats,
) -> Floats:
    """The residuals of a boundary condition, followed by that of `quantity` = `target`."""
    return np.column_stack([condition(points), quantity(points) - target])


def _node_scales(points: Floats) -> Floats:
    """The scale of each unknown, (n, 11): the local radius, circular speed and mass, 1, and a day."""
    radius = norm(points[:, :3])
    speed, ones = np.sqrt(GM_MOON_KM3_S2 / radius), np.ones(len(points))
    return np.column_stack(
        [*[radius] * 3, *[speed] * 3, points[:, MASS], *[ones] * 3, DAY_S * ones]
    )
