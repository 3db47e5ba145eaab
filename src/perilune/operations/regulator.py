"""Station-keeping by a linear-quadratic regulator (LQR) about the baseline, for any orbit.

The baseline is the reference trajectory, and the targets are its perilune times and states, which a
change of phase may have moved. A burn opportunity is a point of the orbit where a burn may be made. The
opportunities within the horizon, which is counted in perilunes, are the nodes of the LQR.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.operations.control import BurnPlan, BurnRequest, Targets
from perilune.operations.lqr import POSITION_WEIGHT, CostToGo, removal_weight
from perilune.operations.settings import ControlRules
from perilune.operations.strategy import burn_anomalies_deg

# The error that is left at the end of the horizon costs this fraction of the cost of removing it.
# Without a terminal cost, an instability that is slow beside the horizon would go uncorrected.
_TERMINAL_WEIGHT = 0.1
# A trial may reach an opportunity a little before the node's time. A node still belongs to the present
# burn if it is ahead by less than this fraction of a day, or of the shortest gap between nodes if that is
# less. The burn aims at the node after that one.
_SAME_NODE_FRACTION = 0.2


@dataclass(frozen=True)
class Regulator:
    """A finite-horizon linear-quadratic regulator (LQR) for station-keeping on any orbit.

    Each burn minimises Σ |Δv / (3 cm/s)|² + Σ |δr / (150 km)|² Δt / (1 week) over the burn
    opportunities of the horizon, plus a terminal cost. Here δr is the error in position from the
    baseline at an opportunity, and Δt is the time until the next one.

    Attributes
    ----------
    rules
        The horizon, the number of burns per revolution and the anomaly of the first. A
        `MaintainSettings` may be given.
    """

    rules: ControlRules = field(default_factory=ControlRules)

    @property
    def lookahead(self) -> int:
        """How many perilunes beyond the next one the controller reads from the targets."""
        return max(self.rules.horizon_perilunes - 1, 1)

    def plan(self, request: BurnRequest) -> BurnPlan:
        """Plan one burn for each trial of a request.

        Parameters
        ----------
        request
            The estimated states and the targets. The estimates of Cr·A/m are used if it has them.
            The covariances, `insist` and `damp` are not used.

        Returns
        -------
        BurnPlan
            The burns. A trial that does not converge has no burn, and a horizon of 0.
        """
        cost_to_go = _cost_to_go(
            request.model, request.targets, self.rules, request.revolution, self.lookahead
        )
        node_times = cost_to_go.tdb_s
        margin_s = _SAME_NODE_FRACTION * np.diff(node_times).min(initial=DAY_S)
        next_nodes = np.searchsorted(node_times, request.tdb_s + margin_s)
        dv, converged = cost_to_go.corrections(
            request.model,
            times=request.tdb_s,
            states=request.states,
            cr_area_mass=request.cr_area_mass_m2_kg,
            next_nodes=np.minimum(next_nodes, len(node_times) - 1),
        )
        return BurnPlan(dv, converged, np.where(converged, self.lookahead + 1, 0))


@lru_cache(maxsize=256)
def _cost_to_go(
    model: EphemerisModel, targets: Targets, rules: ControlRules, revolution: int, lookahead: int
) -> CostToGo:
    """The cost-to-go at each burn opportunity from this revolution to the end of the horizon."""
    assert targets._baseline is not None
    revolutions = np.arange(revolution, revolution + lookahead + 1)
    anomalies_deg = burn_anomalies_deg(rules, targets._baseline)
    times = np.sort(np.ravel([targets._times(at, revolutions) for at in anomalies_deg]))
    weeks = np.diff(times)[:, None, None] / (7.0 * DAY_S)
    terminal_weight = _TERMINAL_WEIGHT * removal_weight(np.diff(targets.tdb_s).mean())
    return CostToGo.along(
        model,
        times,
        states=targets._states(times),
        planned_dv_km_s=np.zeros((len(times), 3)),
        state_weights=np.concatenate([weeks * POSITION_WEIGHT, [terminal_weight]]),
        control_weights=np.ones(len(times)),
    )
