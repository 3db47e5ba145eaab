"""A targeting problem, and many candidate answers to it."""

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

SHORTEST_COAST_S = 60.0


@dataclass(frozen=True)
class Node:
    """A point of the flight. The spacecraft coasts from each node to the next.

    epoch: where the search starts. It stays there unless `earliest` or `latest` gives it room.
    coast_days: the least and the most time since the node before.
    burn: whether an impulse, of any size and direction, is made here.
    leaves: the trajectory on which the spacecraft is until this node, the first.
    joins: the trajectory on which it is from this node on, the last.
    cost: `cost(tdb_s, states)` adds m/s to what is minimised, for Moon-centred J2000 states (n, 6)
        after the burn. It stands for a maneuver that is not flown, such as a landing.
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
class Problem:
    """The epochs and their limits are the plans', so that one batch can try many of them.

    low_start: the bodies under whose floor the first node may lie, if the spacecraft climbs from it.
    low_end: those under whose floor the last node may lie, if the spacecraft descends to it.
    Every periapsis between the two, and every other node, keeps to the floors all the same.
    """

    nodes: Sequence[Node]
    model: EphemerisModel
    floors_km: Mapping[Body, float] = field(default_factory=dict)  # least altitudes along the path
    low_start: Collection[Body] = ()
    low_end: Collection[Body] = ()

    def name_of(self, number: int) -> str:
        return self.nodes[number].name or f"node {number}"


@dataclass(frozen=True, eq=False)
class Plans(Rows):
    """A row for each candidate, and a column for each node. States are Moon-centred J2000."""

    times: Floats
    before: Floats  # (plans, nodes, 6): the states before and after each burn
    after: Floats
    burning: Bools  # a plan may do without some of the problem's burns
    earliest: Floats
    latest: Floats
    flight_s: Floats  # (plans, 2): the least and the most from the first node to the last

    @classmethod
    def of(cls, times: Floats, before: Floats, after: Floats) -> Self:
        """With no limits on time."""
        free, flight_s = np.full(times.shape, math.inf), np.tile([0.0, math.inf], (len(times), 1))
        return cls(times, before, after, np.ones(times.shape, bool), -free, free, flight_s)

    def __len__(self) -> int:
        return len(self.times)

    def within(self, node: int, earliest: ArrayLike, latest: ArrayLike) -> Self:
        low, high = self.earliest.copy(), self.latest.copy()
        low[:, node], high[:, node] = earliest, latest
        return replace(self, earliest=low, latest=high)

    def lasting(self, least_s: ArrayLike, most_s: ArrayLike) -> Self:
        ends = [np.broadcast_to(end, len(self)) for end in (least_s, most_s)]
        return replace(self, flight_s=np.column_stack(ends).astype(float))

    @property
    def dv_m_s(self) -> Floats:
        """The size of each burn."""
        return 1e3 * norm((self.after - self.before)[..., 3:])

    @property
    def duration_s(self) -> Floats:
        return self.times[:, -1] - self.times[:, 0]


def states_on(path: Trajectory, times: Floats) -> Floats:
    """Carried on in a straight line past the ends, where a trial step may stray."""
    inside = np.clip(times, path.start.tdb_s, path.stop.tdb_s)
    states = path.states(inside)
    states[..., :3] += states[..., 3:] * (times - inside)[..., None]
    return states
