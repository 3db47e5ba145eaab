"""Where each family begins: at an analytic guess, or at a bifurcation of another."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice, pairwise, takewhile

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError
from perilune.orbits.continuation import (
    ANY,
    AXIAL,
    FIGURE_EIGHT,
    FLAT,
    MIRROR,
    PLANAR,
    VZ,
    Corrector,
    Member,
    Z,
)
from perilune.orbits.libration import hill_radius, libration_points
from perilune.orbits.periodic import PeriodicOrbit, stability_sums

MOST_MEMBERS = 900
Start = tuple[Corrector, Member, Floats]  # and the direction in which the family sets off

_FIRST_AMPLITUDE = 2e-3  # Hill radii
_DEEPEST = 0.025  # Hill radii from the Moon's centre; just under its surface


def floor(model: CR3BP) -> float:
    """How close to the Moon a family is followed. It scales with mu, whatever radius is given."""
    depth = _DEEPEST * hill_radius(model.mu)
    return max(min(model.body_radii["moon"], depth), 0.04 * depth)


def _seed(corrector: Corrector, state: Floats, period: float, axis: int, sign: float) -> Start:
    """Correct a guess with one coordinate held, and set off along that coordinate."""
    direction = sign * np.eye(len(corrector.symmetry.free) + 1)[axis]
    member = corrector.correct(corrector.point(state, period), direction)
    if member is None:
        raise ComputationError(
            f"no first orbit was found for mu = {corrector.model.mu}; check --mu"
        )
    return corrector, member, member.tangent(direction)


def _linear_motion(model: CR3BP, point: str) -> tuple[float, float]:
    """A collinear point's x, and the square of its vertical frequency."""
    x, mu = libration_points(model)[point][0], model.mu
    return x, (1.0 - mu) / abs(x + mu) ** 3 + mu / abs(x - 1.0 + mu) ** 3


def lyapunov(model: CR3BP, point: str) -> Start:
    x, stiffness = _linear_motion(model, point)
    square = (2.0 - stiffness + math.sqrt(9.0 * stiffness**2 - 8.0 * stiffness)) / 2.0
    away = math.copysign(1.0, x - 1.0 + model.mu)
    shift = away * _FIRST_AMPLITUDE * hill_radius(model.mu)
    state = np.array([x + shift, 0, 0, 0, -shift * (square + 1.0 + 2.0 * stiffness) / 2.0, 0])
    return _seed(Corrector(model, PLANAR), state, math.tau / math.sqrt(square), 0, away)


def vertical(model: CR3BP, point: str) -> Start:
    size = _FIRST_AMPLITUDE * hill_radius(model.mu)
    if point == "L4":
        state = np.array([*libration_points(model)[point], 0.0, 0.0, 10.0 * size])
        return _seed(Corrector(model, ANY), state, math.tau, VZ, 1.0)
    x, stiffness = _linear_motion(model, point)
    state = np.array([x, 0, size, 0, 0, 0])
    return _seed(Corrector(model, FIGURE_EIGHT), state, math.tau / math.sqrt(stiffness), 1, 1.0)


def triangular(model: CR3BP, short: bool) -> Start:
    """The quicker or the slower of the two linear motions about L4."""
    twist = 0.75 * math.sqrt(3.0) * (1.0 - 2.0 * model.mu)
    rates = [[0, 0, 1, 0], [0, 0, 0, 1], [0.75, twist, 0, 2], [twist, 2.25, -2, 0]]
    values, vectors = np.linalg.eig(np.array(rates))
    if np.abs(values.real).max() > 1e-9:
        raise ComputationError(f"for mu = {model.mu} L4 is unstable, and has no such family")
    mode = np.argsort(values.imag)[-1 if short else -2]
    x, y, vx, vy = (vectors[:, mode] / vectors[1, mode] * 1j).imag
    state = np.append(libration_points(model)["L4"], np.zeros(3))
    state += _FIRST_AMPLITUDE * hill_radius(model.mu) * np.array([x, y, 0.0, vx, vy, 0.0])
    corrector = Corrector(model, FLAT)
    away = np.array([x, y, vx, vy, 0.0]) / math.hypot(x, y, vx, vy)
    if not (
        member := corrector.correct(corrector.point(state, math.tau / values[mode].imag), away)
    ):
        raise ComputationError(f"no first orbit was found for mu = {model.mu}; check --mu")
    return corrector, member, member.tangent(away)


def circle(model: CR3BP, prograde: bool) -> Start:
    """A small one about the Moon, from its far side if it is prograde and else from its near side."""
    radius, side = 1.05 * floor(model), 1.0 if prograde else -1.0
    rate = math.sqrt(model.mu / radius**3) - side
    state = np.array([1.0 - model.mu + side * radius, 0, 0, 0, rate * radius, 0])
    return _seed(Corrector(model, PLANAR), state, math.tau / rate, 0, side)


def distant_prograde(model: CR3BP, east: bool) -> Start:
    """These and the eastern low prograde orbits are one curve, which is parted where its energy is least.

    It touches no other family. So one orbit is guessed for the Earth and the Moon, and carried to this mu.
    """
    beyond, speed, member = 0.43, 2.47, None  # in Hill radii, for a period of 2
    for mu in np.geomspace(CR3BP().mu, model.mu, 1 + int(8 * abs(math.log(model.mu / CR3BP().mu)))):
        corrector, hill = Corrector(replace(model, mu=mu), PLANAR), hill_radius(mu)
        state = np.array([1.0 - mu + beyond * hill, 0, 0, 0, speed * hill, 0])
        member = _seed(corrector, state, 2.0, 2, 1.0)[1]
        beyond, speed = (member.state[0] - 1.0 + mu) / hill, member.state[4] / hill
    corrector, member, shorter = _seed(Corrector(model, PLANAR), state, 2.0, 2, -1.0)
    for before, after in pairwise(islice(corrector.follow(member, shorter), MOST_MEMBERS)):
        chord = after.point - before.point

        def gain(member: Member, chord: Floats = chord) -> float:
            step = 1e-6 * member.tangent(chord)
            ahead, behind = (corrector._unpack(member.point + s)[0] for s in (step, -step))
            return float(model.jacobi(ahead) - model.jacobi(behind))

        if gain(before) > 0.0 >= gain(after):
            fold = corrector.where(before, after, gain)
            return corrector, fold, fold.tangent(chord if east else -chord)
    raise ComputationError(f"for mu = {model.mu} the distant prograde orbits were not found")


def resonant(model: CR3BP, ratio: tuple[int, int], east: bool) -> Start:
    """From an ellipse about the Earth. The eastern family has a perigee towards the Moon."""
    revolutions, months = ratio
    axis, corrector = (
        ((1.0 - model.mu) * (months / revolutions) ** 2) ** (1.0 / 3.0),
        Corrector(model, PLANAR),
    )
    side, apse = (1.0, -1.0) if east else (-1.0, -1.0) if revolutions % 2 else (1.0, 1.0)
    for e in (0.5, 0.6, 0.4, 0.7, 0.3, 0.8, 0.2, 0.1, 0.9, 0.75, 0.65, 0.55, 0.45, 0.35):
        radius = axis * (1.0 + apse * e)
        speed = math.sqrt((1.0 - model.mu) * (2.0 / radius - 1.0 / axis))
        state = np.array([side * radius - model.mu, 0, 0, 0, side * (speed - radius), 0])
        held = np.array([1.0, 0.0, 0.0])
        member = corrector.correct(corrector.point(state, math.tau * months), held)
        if member and abs(member.period / (math.tau * months) - 1.0) < 0.05:
            return corrector, member, member.tangent(held * side * apse)
    raise ComputationError(
        f"no {revolutions}:{months} resonant orbit was found for mu = {model.mu}"
    )


def _forks(
    corrector: Corrector, members: Iterable[Member], test: Callable[[Member], float]
) -> Iterable[Member]:
    for before, after in pairwise(members):
        if test(before) * test(after) < 0.0:
            yield corrector.where(before, after, test)


def out_of_plane(model: CR3BP, point: str, axial: bool) -> Start:
    """From the Lyapunov orbit on which a vertical nudge comes back after half a period.

    For halos the nudge is in position, and for axial orbits in velocity.
    """
    planar, first, tangent = lyapunov(model, point)
    members, place = (
        islice(planar.follow(first, tangent), MOST_MEMBERS),
        (Z, VZ) if axial else (VZ, Z),
    )
    for fork in _forks(planar, members, lambda member: float(member.stm[place])):
        corrector = Corrector(model, AXIAL if axial else MIRROR)
        member = corrector.shoot(corrector.point(fork.state, fork.period))
        assert member is not None
        return corrector, member, np.eye(4)[2 if axial else 1]
    raise ComputationError(f"no such bifurcation was found at {point} for mu = {model.mu}")


def _multiplier_test(model: CR3BP, value: float) -> Callable[[Member], float]:
    """Zero where the monodromy matrix has a further pair of eigenvalues at 1 or at -1."""

    def test(member: Member) -> float:
        monodromy = PeriodicOrbit(member.state, member.period, model).monodromy
        return float(np.prod(stability_sums(monodromy) - 2.0 * value).real)

    return test


def triangular_axial(model: CR3BP) -> Start:
    """Where the vertical orbits about L4 lose their stability."""
    corrector, first, tangent = vertical(model, "L4")
    test = _multiplier_test(model, 1.0)
    for before, after in pairwise(islice(corrector.follow(first, tangent), 10, MOST_MEMBERS)):
        if test(before) * test(after) < 0.0:
            fork, chord = corrector.where(before, after, test), after.point - before.point
            both = np.linalg.svd(fork.jacobian)[2][-2:]
            along = both @ chord
            direction = np.array([-along[1], along[0]]) @ both / np.linalg.norm(along)
            if near := corrector.correct(fork.point + 1e-3 * direction, direction, 1e-8):
                return corrector, fork, near.tangent(direction)
    raise ComputationError(f"for mu = {model.mu} no axial family branches from the L4 verticals")


def doubled(corrector: Corrector, halos: tuple[Member, ...], innermost: bool) -> Start:
    """A period doubling of the L2 halos: butterflies leave the innermost, and dragonflies an outer one."""
    model, last = corrector.model, halos[-1]
    if innermost:  # for a small mu it lies deeper than the halos are usually followed
        deeper = corrector.follow(last, last.tangent(last.point - halos[-2].point))
        halos = halos[:-1] + tuple(
            takewhile(lambda m: m.closest[0] > 0.1 * last.closest[0], deeper)
        )
    else:  # the outer two lie closer together than the members
        nearness = [
            abs(stability_sums(PeriodicOrbit(m.state, m.period, model).monodromy)[1] + 2.0)
            for m in halos
        ]
        at = next(
            (
                i
                for i in range(1, len(halos) - 1)
                if nearness[i - 1] > nearness[i] < nearness[i + 1]
            ),
            1,
        )
        shares = np.linspace(0.0, 1.0, 24, endpoint=False)
        halos = tuple(
            corrector.between(halos[i], halos[i + 1], share)
            for i in (at - 1, at)
            for share in shares
        )
    for fork in _forks(corrector, halos[::-1], _multiplier_test(model, -1.0)):
        # The new family meets the x-z plane at right angles on one side of the halo only.
        state = fork.state if innermost else fork.end * np.array([1, 0, 1, 0, 1, 0])
        member = corrector.shoot(corrector.point(state, 2.0 * fork.period))
        assert member is not None
        # Two families cross here. The new one sets off with no change of period.
        _, sizes, directions = np.linalg.svd(member.jacobian[:, :-1])
        if sizes[-1] < 1e-6 * sizes[0]:
            direction = np.append(directions[-1], 0.0)
            return corrector, member, direction * np.copysign(1.0, direction[0])
    raise ComputationError(f"for mu = {model.mu} no such family branches from the L2 halos")
