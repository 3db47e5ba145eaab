"""Where each family begins, an analytic guess or a detected bifurcation, and where it ends."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError
from perilune.orbits.continuation import FIGURE_EIGHT, MIRROR, PLANAR, VZ, Corrector, Member, Z
from perilune.orbits.libration import hill_radius, libration_points
from perilune.orbits.periodic import PeriodicOrbit, stability_sums

_FIRST_AMPLITUDE = 2e-3  # Hill radii
_DEEPEST = 0.025  # Hill radii from the Moon's centre; just under its surface
_MOST_MEMBERS = 600
_LONGEST_PERIOD = 2.0 * math.tau

_Start = tuple[Corrector, Member, Floats]


class Trace(NamedTuple):
    corrector: Corrector
    members: tuple[Member, ...]
    end: str  # why the family stops


@lru_cache(maxsize=16)
def trace(model: CR3BP, family: str, point: str) -> Trace:
    """A family from end to end. One that has two branches comes as the northern one."""
    corrector, first, tangent = _STARTS[family](model, point)
    members: list[Member] = []
    end = "the corrector stalls"
    for member in corrector.follow(first, tangent):
        if members and members[-1].state[Z] > 0.0 > member.state[Z]:
            end = "it falls into the x-y plane"
            break
        members.append(member)
        if len(members) > 1 and member.closest[0] < min(_floor(model), members[-2].closest[0]):
            end = "it reaches the Moon"
            break
        if member.closest[1] < model.body_radii["earth"]:
            end = "it reaches the Earth"
            break
        if member.period > _LONGEST_PERIOD:
            end = "its period passes two turns of the rotating frame"
            break
        if len(members) == _MOST_MEMBERS:
            end = f"it is followed for {_MOST_MEMBERS} members only"
            break
    if len(members) < 2:
        raise ComputationError(f"the {family} family could not be continued for mu = {model.mu}")
    return Trace(corrector, tuple(members), end)


def _floor(model: CR3BP) -> float:
    """How close to the Moon a family is followed. It scales with mu, whatever radius is given."""
    depth = _DEEPEST * hill_radius(model.mu)
    return max(min(model.body_radii["moon"], depth), 0.04 * depth)


def _seed(corrector: Corrector, state: Floats, period: float, axis: int, sign: float) -> _Start:
    """Correct a guess with one coordinate held, and set off along that coordinate."""
    direction = sign * np.eye(len(corrector.symmetry.free) + 1)[axis]
    member = corrector.correct(corrector.point(state, period), direction)
    if member is None:
        raise ComputationError(f"no first orbit was found for mu = {corrector.model.mu}")
    return corrector, member, member.tangent(direction)


def _linear_motion(model: CR3BP, point: str) -> tuple[float, float]:
    """A collinear point's x, and the square of its vertical frequency."""
    x, mu = libration_points(model)[point][0], model.mu
    return x, (1.0 - mu) / abs(x + mu) ** 3 + mu / abs(x - 1.0 + mu) ** 3


def _lyapunov(model: CR3BP, point: str) -> _Start:
    x, stiffness = _linear_motion(model, point)
    square = (2.0 - stiffness + math.sqrt(9.0 * stiffness**2 - 8.0 * stiffness)) / 2.0
    away = math.copysign(1.0, x - 1.0 + model.mu)
    shift = away * _FIRST_AMPLITUDE * hill_radius(model.mu)
    state = np.array([x + shift, 0, 0, 0, -shift * (square + 1.0 + 2.0 * stiffness) / 2.0, 0])
    return _seed(Corrector(model, PLANAR), state, math.tau / math.sqrt(square), 0, away)


def _vertical(model: CR3BP, point: str) -> _Start:
    x, stiffness = _linear_motion(model, point)
    state = np.array([x, 0, _FIRST_AMPLITUDE * hill_radius(model.mu), 0, 0, 0])
    return _seed(Corrector(model, FIGURE_EIGHT), state, math.tau / math.sqrt(stiffness), 1, 1.0)


def _distant_retrograde(model: CR3BP, point: str) -> _Start:
    radius = 1.05 * _floor(model)
    rate = math.sqrt(model.mu / radius**3) + 1.0
    state = np.array([1.0 - model.mu - radius, 0, 0, 0, rate * radius, 0])
    return _seed(Corrector(model, PLANAR), state, math.tau / rate, 0, -1.0)


def _halo(model: CR3BP, point: str) -> _Start:
    """Halos leave the Lyapunov family where a vertical nudge comes back after half a period."""
    planar, first, tangent = _lyapunov(model, point)

    def vertical_response(member: Member) -> float:
        return float(member.stm[VZ, Z])

    members: Iterator[Member] = islice(planar.follow(first, tangent), _MOST_MEMBERS)
    for before, after in pairwise(members):
        if vertical_response(before) * vertical_response(after) < 0.0:
            fork = planar.where(before, after, vertical_response)
            corrector = Corrector(model, MIRROR)
            member = corrector.shoot(corrector.point(fork.state, fork.period))
            assert member is not None
            return corrector, member, np.array([0.0, 1.0, 0.0, 0.0])
    raise ComputationError(f"no halo bifurcation was found at {point} for mu = {model.mu}")


def _butterfly(model: CR3BP, point: str) -> _Start:
    """Butterflies leave the L2 halos at the period doubling nearest to the Moon."""
    corrector, halos, _ = trace(model, "halo", "L2")
    # For a small mu it lies deeper than the halos are usually followed.
    last = halos[-1]
    deeper = corrector.follow(last, last.tangent(last.point - halos[-2].point))
    halos = halos[:-1] + tuple(takewhile(lambda m: m.closest[0] > 0.1 * last.closest[0], deeper))

    def doubling(member: Member) -> float:
        monodromy = PeriodicOrbit(member.state, member.period, model).monodromy
        return float(np.prod(stability_sums(monodromy) + 2.0).real)

    for before, after in reversed(list(pairwise(halos))):
        if doubling(before) * doubling(after) < 0.0:
            fork = corrector.where(before, after, doubling)
            member = corrector.shoot(corrector.point(fork.state, 2.0 * fork.period))
            assert member is not None
            # Two families cross here. The new one sets off with no change of period.
            _, sizes, directions = np.linalg.svd(member.jacobian[:, :-1])
            if sizes[-1] < 1e-6 * sizes[0]:
                direction = np.append(directions[-1], 0.0)
                return corrector, member, direction * np.copysign(1.0, direction[0])
    raise ComputationError(f"for mu = {model.mu} no butterfly family branches from the L2 halos")


_STARTS = {
    "lyapunov": _lyapunov,
    "vertical": _vertical,
    "halo": _halo,
    "butterfly": _butterfly,
    "dro": _distant_retrograde,
}
