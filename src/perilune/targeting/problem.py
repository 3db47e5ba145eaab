"""The statement of a targeting problem, and a batch of candidate solutions to it, called plans.

The problem is to find the trajectory of least total Δv through a sequence of nodes. The spacecraft coasts
between the nodes, and each node may have an impulsive burn and constraints.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Bools, Floats, Rows, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.epoch import Epoch
from perilune.propagation.trajectory import Trajectory
from perilune.targeting.constraints import Body, Constraint, StateFunction

SHORTEST_COAST_S = 60.0  # keeps the nodes in order and distinct while their epochs vary


@dataclass(frozen=True)
class Node:
    """A point of a trajectory at which `target` may apply a burn or constraints.

    The spacecraft coasts from each node to the next. A node with no burn and no constraint is a patch
    point of the multiple shooting.

    Parameters
    ----------
    epoch
        The initial guess of the node's epoch. The epoch is fixed unless `earliest` or `latest` is given.
    earliest, latest
        The bounds on the epoch. A bound that is left out equals `epoch`.
    coast_days
        The minimum and the maximum time since the previous node, in days. A coast always lasts at least
        a minute.
    burn
        Whether an impulse is applied here. Its size and direction are free.
    leaves
        For the first node only: the trajectory that the spacecraft follows until this node.
    joins
        For the last node only: the trajectory that the spacecraft follows from this node on.
    constraints
        The constraints on the state at this node, such as `Altitude` and `Inclination`.
    cost
        A further term of the objective, for a maneuver that is not propagated, such as a landing.
        `cost(tdb_s, states)` takes n epochs in TDB seconds past J2000, and the Moon-centred J2000 states
        (n, 6) after the burn in km and km/s. It returns n costs in m/s.
    name
        What messages and `Solution.binding` call the node. By default it is "node 0", "node 1" and so on.
    """

    epoch: Epoch | str | None = None
    _: KW_ONLY
    earliest: Epoch | str | None = None
    latest: Epoch | str | None = None
    coast_days: tuple[float, float] = (0.0, math.inf)
    burn: bool = False
    leaves: Trajectory | None = None
    joins: Trajectory | None = None
    constraints: Sequence[Constraint] = ()
    cost: StateFunction | None = None
    name: str = ""


@dataclass(frozen=True)
class TargetingProblem:
    """What all the plans of a batch share: the nodes, the force model and the path constraints.

    The epochs and their bounds belong to the plans, so that one batch can try many windows.

    floors_km: the altitude floor of each body, which is the minimum altitude along the whole path.
    low_start: the bodies below whose floor the first node may lie, if the spacecraft climbs from it.
    low_end: the bodies below whose floor the last node may lie, if the spacecraft descends to it.

    Only those two nodes can be exempt. The floors always apply to the other nodes and to every periapsis.
    """

    nodes: Sequence[Node]
    model: EphemerisModel
    floors_km: Mapping[Body, float] = field(default_factory=dict)
    low_start: Collection[Body] = ()
    low_end: Collection[Body] = ()

    def name_of(self, number: int) -> str:
        return self.nodes[number].name or f"node {number}"


@dataclass(frozen=True, eq=False)
class Plans(Rows):
    """Candidate solutions, with a row for each. A plan is the epoch and the states at every node.

    Its coasts need not join yet. Epochs are TDB seconds, and states Moon-centred J2000 in km and km/s.
    """

    times: Floats  # (plans, nodes)
    before: Floats  # (plans, nodes, 6): the states before each node's burn
    after: Floats  # (plans, nodes, 6): the states after it
    burning: Bools  # (plans, nodes): False where a plan omits a burn that the problem allows
    earliest: Floats  # (plans, nodes): the lower bounds on the epochs
    latest: Floats  # (plans, nodes): the upper bounds on the epochs
    flight_s: Floats  # (plans, 2): the bounds on the time from the first node to the last

    @classmethod
    def of(cls, times: Floats, before: Floats, after: Floats) -> Self:
        """Plans that may use every burn, and have no bounds on their epochs or flight time."""
        unbounded = np.full(times.shape, math.inf)
        return cls(
            times=times,
            before=before,
            after=after,
            burning=np.ones(times.shape, bool),
            earliest=-unbounded,
            latest=unbounded,
            flight_s=np.tile([0.0, math.inf], (len(times), 1)),
        )

    def __len__(self) -> int:
        return len(self.times)

    def with_epoch_bounds(self, node: int, earliest: ArrayLike, latest: ArrayLike) -> Self:
        """The same plans, with these bounds on the epoch of one node."""
        low, high = self.earliest.copy(), self.latest.copy()
        low[:, node], high[:, node] = earliest, latest
        return replace(self, earliest=low, latest=high)

    def with_flight_time(self, min_s: ArrayLike, max_s: ArrayLike) -> Self:
        """The same plans, with these bounds on the flight time."""
        bounds = [np.broadcast_to(bound, len(self)) for bound in (min_s, max_s)]
        return replace(self, flight_s=np.column_stack(bounds).astype(float))

    @property
    def dv_m_s(self) -> Floats:
        """The magnitude of each burn, (plans, nodes)."""
        return 1e3 * norm((self.after - self.before)[..., 3:])

    @property
    def duration_s(self) -> Floats:
        return self.times[:, -1] - self.times[:, 0]


def states_on(path: Trajectory, times: Floats) -> Floats:
    """A trajectory's states, extrapolated linearly past its ends, where a trial step may go."""
    inside = np.clip(times, path.start.tdb_s, path.stop.tdb_s)
    states = path.states(inside)
    states[..., :3] += states[..., 3:] * (times - inside)[..., None]
    return states
