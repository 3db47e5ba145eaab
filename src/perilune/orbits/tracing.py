"""A family from its beginning to its end."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError
from perilune.orbits import origins
from perilune.orbits.continuation import Corrector, Member, Z
from perilune.orbits.origins import MOST_MEMBERS, Start

_TUNNEL = 0.2  # of the usual floor: how deep the L1 halos may go before they come out again
_CLOSED = "it comes back to its start"
_Periods = tuple[float, float]


class Trace(NamedTuple):
    corrector: Corrector
    members: tuple[Member, ...]
    end: str  # why the family stops


@lru_cache(maxsize=16)
def trace(
    model: CR3BP, family: str, point: str, east: bool = True, ratio: tuple[int, int] = (1, 1)
) -> Trace:
    """One that has a mirror image comes as the northern one, or as that of L4."""
    starts: dict[str, Callable[[], Start]] = {
        "lyapunov": lambda: origins.lyapunov(model, point),
        "vertical": lambda: origins.vertical(model, point),
        "halo": lambda: origins.out_of_plane(model, point, False),
        "axial": lambda: (
            origins.triangular_axial(model)
            if point == "L4"
            else origins.out_of_plane(model, point, True)
        ),
        "butterfly": lambda: origins.doubled(*trace(model, "halo", "L2")[:2], True),
        "dragonfly": lambda: origins.doubled(*trace(model, "halo", "L2")[:2], False),
        "dro": lambda: origins.circle(model, False),
        "dpo": lambda: origins.distant_prograde(model, False),
        "lpo": lambda: (
            origins.distant_prograde(model, True) if east else origins.circle(model, True)
        ),
        "short": lambda: origins.triangular(model, True),
        "long": lambda: origins.triangular(model, False),
        "resonant": lambda: origins.resonant(model, ratio, east),
    }
    corrector, first, tangent = starts[family]()
    around = {"long": (0.0, 1.5), "resonant": (0.75, 1.25)}.get(family)
    periods = (
        (around[0] * first.period, around[1] * first.period) if around else (0.0, 2.0 * math.tau)
    )
    floor = origins.floor(model) * (_TUNNEL if (family, point) == ("halo", "L1") else 1.0)
    meets = family in ("axial", "dragonfly") or point == "L4"
    members, end = _follow(corrector, first, tangent, floor, periods, meets)
    if family == "resonant" and end != _CLOSED:
        others, other_end = _follow(corrector, first, -tangent, floor, periods, False)
        members, end = others[:0:-1] + members, f"{end}; and at its start, {other_end}"
    if len(members) < 2:
        raise ComputationError(
            f"the {family} family could not be continued for mu = {model.mu}; "
            "check --mu and the radii of the bodies"
        )
    return Trace(corrector, tuple(members), end)


def _follow(
    corrector: Corrector,
    first: Member,
    tangent: Floats,
    floor: float,
    periods: _Periods,
    meets: bool,
) -> tuple[list[Member], str]:
    """One that `meets` another family goes on through it, as its own mirror image."""
    members: list[Member] = []
    for member in corrector.follow(first, tangent):
        if not meets and members and members[-1].state[Z] > 0.0 > member.state[Z]:
            return members, "it falls into the x-y plane"
        members.append(member)
        if meets and len(members) > 5 and _turns_back(corrector.model, members[-3:]):
            return members[:-2] + _up_to_turn(corrector, members[-3:]), "it meets another family"
        if len(members) > 10 and _passes(first, *members[-2:]):
            return [*members[:-1], first], _CLOSED
        if len(members) > 1 and member.closest[0] < min(floor, members[-2].closest[0]):
            return members, "it reaches the Moon"
        if member.closest[1] < corrector.model.body_radii["earth"]:
            return members, "it reaches the Earth"
        if not periods[0] <= member.period <= periods[1]:
            turns = periods[member.period > periods[1]] / math.tau
            return members, f"its period passes {turns:.2g} turns of the rotating frame"
        if len(members) == MOST_MEMBERS:
            return members, f"it is followed for {MOST_MEMBERS} members only"
    return members, "the corrector stalls"


def _passes(first: Member, before: Member, after: Member) -> bool:
    a, b, across = (
        np.linalg.norm(p.point - q.point)
        for p, q in ((before, first), (after, first), (after, before))
    )
    return bool(a + b < 1.02 * across)


def _turns_back(model: CR3BP, three: list[Member]) -> bool:
    """The energy, the period and the distance from the Earth all do."""
    changes = np.diff(
        [(float(model.jacobi(m.state)), m.period, m.closest[1]) for m in three], axis=0
    )
    return bool(np.all(changes[0] * changes[1] < 0.0))


def _up_to_turn(corrector: Corrector, three: list[Member]) -> list[Member]:
    """The members after the first of these, to the nearest that is known to lie before the turn."""
    finer = [three[0]]
    for before, after in (three[:2], three[1:]):
        for share in np.linspace(0.0, 1.0, 9)[1:]:
            try:
                finer.append(corrector.between(before, after, share))
            except ComputationError:  # at the fork itself
                break
    energy = np.array([corrector.model.jacobi(member.state) for member in finer])
    return finer[1 : int(np.argmax(np.abs(energy - energy[0])))]
