"""Linear-quadratic regulator (LQR) guidance along a reference trajectory, with impulsive burns.

A node is a time at which a burn can be made. A backward Riccati recursion gives the cost-to-go at each
node, as a quadratic in the state error there. A burn then minimises its own cost plus the cost-to-go
at the next node, to which the estimated state is propagated in the full nonlinear model.

States are in Moon-centred J2000, km and km/s, and times are in seconds past J2000 TDB. A planned burn is
one that the reference trajectory itself contains, and a correction is what the regulator adds.
"""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, norm, transpose
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.operations.burns import with_impulse
from perilune.propagation.batch import propagate_batch
from perilune.propagation.status import Status

# State errors and burns are scaled by these units, so that a burn of 3 cm/s has a cost of 1. Their
# ratio also tunes the regulator: a larger unit of length saves Δv, but follows the reference loosely.
UNIT_KM = 150.0
UNIT_KM_S = 3e-5
STATE_UNITS = np.repeat([UNIT_KM, UNIT_KM_S], 3)
# This state weight counts only the position.
POSITION_WEIGHT = np.diag([1.0, 1.0, 1.0, 0.0, 0.0, 0.0])

_MOST_ITERATIONS = 15  # A burn that has not converged by then is not made.
# A burn has converged when its step is below `_CONVERGED_STEP_KM_S` plus `_CONVERGED_STEP_FRACTION` of
# its size. A burn below that limit is nearly linear, and so needs only one propagation.
_CONVERGED_STEP_KM_S = 1e-5
_CONVERGED_STEP_FRACTION = 0.01
# A step is limited to this plus the burn so far, so that a large burn is approached by doubling.
_LONGEST_FIRST_STEP_KM_S = 5e-3
# The burns steer against the reference's defects (see `CostToGo.along`), so those are integrated as
# accurately as the simulation's true states.
_REFERENCE_TOLERANCE = 1e-10
# An estimate is propagated in every iteration, and only to the next node, so it has a looser tolerance.
_ESTIMATE_TOLERANCE = 1e-9
_MOST_STEPS = 5000  # This abandons a candidate burn whose trajectory falls through a body.


def removal_weight(period_s: float) -> Floats:
    """The state weight (6, 6) that costs an error as roughly the burn that would remove it.

    On an orbit of mean motion n = 2π / period, that cost is |n δr|² + |δv|², in scaled units.
    """
    return np.diag(np.repeat([(2.0 * np.pi / period_s * UNIT_KM / UNIT_KM_S) ** 2, 1.0], 3))


@dataclass(frozen=True, eq=False)
class CostToGo:
    """The LQR cost-to-go xᵀ P x + 2 qᵀ x at each of n nodes, for a scaled error x before its burn."""

    tdb_s: Floats  # (n,)
    states: Floats  # (n, 6): the reference state before any planned burn, in km and km/s
    riccati_matrices: Floats  # P, (n, 6, 6)
    linear_terms: Floats  # q, (n, 6)
    control_weights: Floats  # r, (n,)

    @classmethod
    def along(
        cls,
        model: EphemerisModel,
        times: Floats,
        states: Floats,
        planned_dv_km_s: Floats,
        state_weights: Floats,
        control_weights: Floats,
    ) -> "CostToGo":
        """The cost-to-go along a reference, by the Riccati recursion of a discrete, affine LQR.

        It minimises Σ xᵀ Q x + r |u|² subject to x[k+1] = Φ[k] (x[k] + B u[k]) + d[k], with
        B = [0; I]. The corrections u add to the planned burns, and the last node has none. Φ is the
        state transition matrix (STM) between nodes. The defect d is how far the reference is from
        ballistic in this model, so the burns steer against that too.

        states: (n, 6). planned_dv_km_s: (n, 3). state_weights: Q, (n, 6, 6). control_weights: r, (n,).
        """
        arcs = propagate_batch(
            model,
            with_impulse(states, planned_dv_km_s)[:-1],
            np.diff(times),
            start_times=times[:-1],
            stm=True,
            impacts=False,
            tolerance=_REFERENCE_TOLERANCE,
            workers=1,
        )
        stms = arcs.stm * STATE_UNITS / STATE_UNITS[:, None]
        defects = (arcs.states - states[1:]) / STATE_UNITS
        riccati = state_weights.copy()
        linear = np.zeros((len(times), 6))
        for k in range(len(times) - 2, -1, -1):
            # These two terms give the cost-to-go of an error just after the burn at node k.
            hessian = stms[k].T @ riccati[k + 1] @ stms[k]
            gradient = stms[k].T @ (riccati[k + 1] @ defects[k] + linear[k + 1])
            gain = hessian[:, 3:] @ np.linalg.inv(control_weights[k] * np.eye(3) + hessian[3:, 3:])
            before_burn = hessian - gain @ hessian[3:]
            riccati[k] = riccati[k] + (before_burn + before_burn.T) / 2.0
            linear[k] = gradient - gain @ gradient[3:]
        return cls(
            tdb_s=times,
            states=states,
            riccati_matrices=riccati,
            linear_terms=linear,
            control_weights=control_weights,
        )

    def corrections(
        self,
        model: EphemerisModel,
        times: Floats,
        states: Floats,
        cr_area_mass: Floats | None,
        next_nodes: Ints,
    ) -> tuple[Floats, Bools]:
        """The optimal corrections (m, 3) in km/s for estimated states (m, 6), and which converged.

        Each minimises r |u|² + xᵀ P x + 2 qᵀ x by Gauss-Newton iteration, where x is the error at
        the state's next node after a nonlinear propagation. The states must already include any
        planned burn. A correction that does not converge is zero.

        `next_nodes` (m,) are the indices of those nodes. `cr_area_mass` (m,) holds estimates of Cr·A/m in
        m²/kg, or is None to use the model's value.
        """
        count = len(next_nodes)
        dv = np.zeros((count, 3))
        converged = np.zeros(count, bool)
        rows = np.arange(count)
        for _ in range(_MOST_ITERATIONS):
            ends = propagate_batch(
                model,
                with_impulse(states[rows], dv[rows]),
                self.tdb_s[next_nodes[rows]] - times[rows],
                start_times=times[rows],
                parameters=(
                    {} if cr_area_mass is None else {"cr_area_mass_m2_kg": cr_area_mass[rows]}
                ),
                stm=(3, 4, 5),
                impacts=False,
                max_steps=_MOST_STEPS,
                tolerance=_ESTIMATE_TOLERANCE,
                workers=1,
            )
            arrived = ends.status == Status.COMPLETED.value
            rows = rows[arrived]
            nodes = next_nodes[rows]
            error = (ends.states[arrived] - self.states[nodes]) / STATE_UNITS
            jacobian_t = transpose(ends.stm[arrived] * UNIT_KM_S / STATE_UNITS[:, None])
            weight = self.control_weights[np.maximum(nodes - 1, 0), None]
            riccati = self.riccati_matrices[nodes]
            gradient = weight * dv[rows] / UNIT_KM_S + np.matvec(
                jacobian_t, np.matvec(riccati, error) + self.linear_terms[nodes]
            )
            hessian = weight[..., None] * np.eye(3) + jacobian_t @ riccati @ transpose(jacobian_t)
            step = -UNIT_KM_S * np.linalg.solve(hessian, gradient[..., None])[..., 0]
            longest_step = _LONGEST_FIRST_STEP_KM_S + norm(dv[rows])
            dv[rows] += step / np.maximum(norm(step) / longest_step, 1.0)[:, None]
            tolerance = _CONVERGED_STEP_KM_S + _CONVERGED_STEP_FRACTION * norm(dv[rows])
            converged[rows] = norm(step) < tolerance
            rows = rows[~converged[rows]]
            if not rows.size:
                break
        return dv * converged[:, None], converged
