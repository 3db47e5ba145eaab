"""The first member of each family of periodic orbits, from which its continuation starts.

A family starts from the linearised motion about a libration point, from a Keplerian orbit, or at a
bifurcation of another family. All values are nondimensional, in the barycentric rotating frame.

Each start is returned as a `FamilyStart`: the corrector for the family's symmetry, the first member,
and the tangent along which to continue. A member's unknowns are the free components of its initial
state, divided by the Hill radius, followed by its propagation time.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice, pairwise, takewhile

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError
from perilune.orbits.continuation import (
    ASYMMETRIC,
    ASYMMETRIC_PLANAR,
    AXIAL,
    CONTINUATION_CONVERGED_STEP,
    FIGURE_EIGHT,
    MIRROR,
    PLANAR,
    VY,
    VZ,
    FamilyMember,
    PeriodicCorrector,
    X,
    Z,
)
from perilune.orbits.libration import hill_radius, libration_points
from perilune.orbits.periodic import PeriodicOrbit, eigenvalue_pair_sums

# A family's corrector, its first member, and the tangent along which continuation sets off.
FamilyStart = tuple[PeriodicCorrector, FamilyMember, Floats]

MAX_MEMBERS = 900  # bounds the run time of a family that meets no other end

_FIRST_AMPLITUDE_HILL_RADII = 2e-3  # small enough for the linearised motion to be a good guess
_L4_VERTICAL_AMPLITUDE_FACTOR = 10.0  # orbits about L4 are far larger than the Hill radius
_MAX_LINEAR_GROWTH_RATE = 1e-9  # a larger real part of an eigenvalue at L4 is no rounding error

# The lowest perilune radius to which a family is continued; this is about 200 km below the
# Moon's surface. The model's bodies are point masses, so such an orbit can still be computed.
_MIN_PERILUNE_HILL_RADII = 0.025
# For a secondary body whose radius is less than that, the limit is its radius, but at least this
# fraction of the usual limit, since its centre is a singularity.
_POINT_MASS_PERILUNE_FRACTION = 0.04
_FIRST_CIRCLE_FACTOR = 1.05  # the first circular orbit lies just outside that limit

# A distant prograde orbit of the Earth-Moon system, where it crosses the x axis beyond the Moon.
_DPO_DISTANCE_HILL_RADII = 0.43
_DPO_SPEED = 2.47  # in Hill radii per time unit
_DPO_PERIOD = 2.0
_PERIOD_INDEX = 2  # the unknowns of a planar symmetric orbit are x, vy and the period
# The homotopy takes this many steps for each factor e in the mass ratio, so that each orbit is a good
# guess for the next.
_HOMOTOPY_STEPS_PER_E_FOLD = 8
# This step along the family gives the Jacobi constant's slope by central differences.
_JACOBI_DIFFERENCE_STEP = 1e-6

# The eccentricities of the ellipses that are tried in turn. Some pass too near the Moon to converge.
_RESONANT_ECCENTRICITIES = (
    0.5, 0.6, 0.4, 0.7, 0.3, 0.8, 0.2, 0.1, 0.9, 0.75, 0.65, 0.55, 0.45, 0.35,
)  # fmt: skip
# An orbit whose period misses the resonance by more than this fraction is taken to be of another
# family.
_RESONANT_PERIOD_TOLERANCE = 0.05

_SKIPPED_L4_VERTICALS = 10  # the bifurcation lies well beyond these smallest members
_BRANCH_SWITCH_STEP = 1e-3  # far enough from a bifurcation for the new tangent to be unique
_BUTTERFLY_SEARCH_DEPTH = 0.1  # halos are searched down to this fraction of their last perilune
# A continuation step is cut into this many parts, to separate two period doublings that lie close.
_DRAGONFLY_SUBDIVISIONS = 24
_RANK_TOLERANCE = 1e-6  # a singular value below this fraction of the largest counts as zero


def min_perilune_radius(model: CR3BP) -> float:
    """The perilune radius at which continuation stops.

    It is the radius of the smaller body, kept between two fractions of the Hill radius so that it
    suits any mass ratio.
    """
    radius = _MIN_PERILUNE_HILL_RADII * hill_radius(model.mu)
    return max(min(model.body_radii["moon"], radius), _POINT_MASS_PERILUNE_FRACTION * radius)


def _corrected_start(
    corrector: PeriodicCorrector, state: Floats, period: float, *, held: int, sign: float
) -> FamilyStart:
    """Correct a guess with the unknown at index `held` fixed. `sign` says which way that unknown sets off."""
    direction = sign * np.eye(len(corrector.symmetry.free) + 1)[held]
    return _start_along(corrector, corrector.pack(state, period), direction)


def _start_along(corrector: PeriodicCorrector, guess: Floats, direction: Floats) -> FamilyStart:
    member = corrector.correct(guess, direction)
    if member is None:
        raise ComputationError(
            f"the first orbit of the family did not converge for mu = {corrector.model.mu}; "
            "check --mu"
        )
    return corrector, member, member.tangent(direction)


def _collinear_point(model: CR3BP, point: str) -> tuple[float, float]:
    """A collinear point's x, and c₂ = (1 - μ)/r₁³ + μ/r₂³, the square of its vertical frequency."""
    x, mu = libration_points(model)[point][0], model.mu
    return x, (1.0 - mu) / abs(x + mu) ** 3 + mu / abs(x - 1.0 + mu) ** 3


def lyapunov(model: CR3BP, point: str) -> FamilyStart:
    """Start from the linear in-plane oscillation about a collinear point.

    Its frequency obeys ω² = (2 - c₂ + √(9c₂² - 8c₂))/2, and an offset δx along the x axis needs the
    velocity ẏ = -δx (ω² + 1 + 2c₂)/2.
    """
    x, c2 = _collinear_point(model, point)
    omega_squared = (2.0 - c2 + math.sqrt(9.0 * c2**2 - 8.0 * c2)) / 2.0
    away_from_moon = math.copysign(1.0, x - 1.0 + model.mu)
    offset = away_from_moon * _FIRST_AMPLITUDE_HILL_RADII * hill_radius(model.mu)
    state = np.array([x + offset, 0, 0, 0, -offset * (omega_squared + 1.0 + 2.0 * c2) / 2.0, 0])
    period = math.tau / math.sqrt(omega_squared)
    corrector = PeriodicCorrector(model, PLANAR)
    return _corrected_start(corrector, state, period, held=0, sign=away_from_moon)


def vertical(model: CR3BP, point: str) -> FamilyStart:
    """Start from the linear out-of-plane oscillation, whose frequency is √c₂, or 1 at L4."""
    amplitude = _FIRST_AMPLITUDE_HILL_RADII * hill_radius(model.mu)
    if point == "L4":
        speed = _L4_VERTICAL_AMPLITUDE_FACTOR * amplitude
        state = np.array([*libration_points(model)[point], 0.0, 0.0, speed])
        corrector = PeriodicCorrector(model, ASYMMETRIC)
        return _corrected_start(corrector, state, math.tau, held=VZ, sign=1.0)
    x, c2 = _collinear_point(model, point)
    state = np.array([x, 0, amplitude, 0, 0, 0])
    corrector = PeriodicCorrector(model, FIGURE_EIGHT)
    return _corrected_start(corrector, state, math.tau / math.sqrt(c2), held=1, sign=1.0)


def triangular(model: CR3BP, *, short: bool) -> FamilyStart:
    """Start from the short-period or the long-period mode of the linear in-plane motion about L4."""
    # The linearised equations of (x, y, vx, vy) hold the pseudo-potential's second derivatives.
    u_xy = 0.75 * math.sqrt(3.0) * (1.0 - 2.0 * model.mu)
    dynamics = [[0, 0, 1, 0], [0, 0, 0, 1], [0.75, u_xy, 0, 2], [u_xy, 2.25, -2, 0]]
    values, vectors = np.linalg.eig(np.array(dynamics))
    if np.abs(values.real).max() > _MAX_LINEAR_GROWTH_RATE:
        raise ComputationError(
            f"for mu = {model.mu} L4 and L5 are unstable, and have no short-period or long-period "
            "orbits; give a --mu below 0.0385"
        )
    mode = np.argsort(values.imag)[-1 if short else -2]
    x, y, vx, vy = (vectors[:, mode] / vectors[1, mode] * 1j).imag
    amplitude = _FIRST_AMPLITUDE_HILL_RADII * hill_radius(model.mu)
    state = np.append(libration_points(model)["L4"], np.zeros(3))
    state += amplitude * np.array([x, y, 0.0, vx, vy, 0.0])
    corrector = PeriodicCorrector(model, ASYMMETRIC_PLANAR)
    outwards = np.array([x, y, vx, vy, 0.0]) / math.hypot(x, y, vx, vy)
    return _start_along(corrector, corrector.pack(state, math.tau / values[mode].imag), outwards)


def circular(model: CR3BP, *, prograde: bool) -> FamilyStart:
    """Start from the smallest circular orbit: on the far side if prograde, and else on the near side."""
    radius = _FIRST_CIRCLE_FACTOR * min_perilune_radius(model)
    side = 1.0 if prograde else -1.0
    rotating_rate = math.sqrt(model.mu / radius**3) - side
    state = np.array([1.0 - model.mu + side * radius, 0, 0, 0, rotating_rate * radius, 0])
    corrector = PeriodicCorrector(model, PLANAR)
    return _corrected_start(corrector, state, math.tau / rotating_rate, held=0, sign=side)


def prograde_fold(model: CR3BP, *, low: bool) -> FamilyStart:
    """Start the eastern low prograde orbits if `low`, and else the distant prograde orbits.

    An eastern low prograde orbit is a small prograde orbit that is elongated on the Moon's far side.
    The two families are one curve, divided at the fold where its Jacobi constant is greatest. That
    curve bifurcates from no other family. So a known orbit of the Earth-Moon system is carried to
    this mass ratio by homotopy, and then continued towards shorter periods as far as the fold.
    """
    distance, speed = _DPO_DISTANCE_HILL_RADII, _DPO_SPEED
    steps = 1 + int(_HOMOTOPY_STEPS_PER_E_FOLD * abs(math.log(model.mu / CR3BP().mu)))
    for mu in np.geomspace(CR3BP().mu, model.mu, steps):
        corrector, hill = PeriodicCorrector(replace(model, mu=mu), PLANAR), hill_radius(mu)
        state = np.array([1.0 - mu + distance * hill, 0, 0, 0, speed * hill, 0])
        member = _corrected_start(corrector, state, _DPO_PERIOD, held=_PERIOD_INDEX, sign=1.0)[1]
        distance, speed = (member.state[X] - 1.0 + mu) / hill, member.state[VY] / hill
    corrector, member, tangent = _corrected_start(
        PeriodicCorrector(model, PLANAR), state, _DPO_PERIOD, held=_PERIOD_INDEX, sign=-1.0
    )
    for before, after in pairwise(islice(corrector.continue_from(member, tangent), MAX_MEMBERS)):
        chord = after.unknowns - before.unknowns

        def jacobi_change(member: FamilyMember, chord: Floats = chord) -> float:
            step = _JACOBI_DIFFERENCE_STEP * member.tangent(chord)
            ahead, behind = (corrector.unpack(member.unknowns + s)[0] for s in (step, -step))
            return float(model.jacobi(ahead) - model.jacobi(behind))

        if jacobi_change(before) > 0.0 >= jacobi_change(after):
            fold = corrector.root_between(before, after, jacobi_change)
            return corrector, fold, fold.tangent(chord if low else -chord)
    raise ComputationError(
        f"the distant prograde family was not found for mu = {model.mu}; check --mu"
    )


def resonant(model: CR3BP, ratio: tuple[int, int], *, east: bool) -> FamilyStart:
    """Start from a Keplerian ellipse about the Earth, with `ratio` revolutions to sidereal months.

    One perigee of an eastern orbit faces the Moon. No perigee of a western orbit does.
    """
    revolutions, months = ratio
    semi_major_axis = ((1.0 - model.mu) * (months / revolutions) ** 2) ** (1.0 / 3.0)
    period, corrector = math.tau * months, PeriodicCorrector(model, PLANAR)
    # The orbit starts on the Moon's side of the Earth (1) or opposite (-1), at perigee (-1) or
    # at apogee (1).
    if east:
        side, apse = 1.0, -1.0
    elif revolutions % 2:
        side, apse = -1.0, -1.0
    else:
        side, apse = 1.0, 1.0
    along_x = np.array([1.0, 0.0, 0.0])
    for eccentricity in _RESONANT_ECCENTRICITIES:
        radius = semi_major_axis * (1.0 + apse * eccentricity)
        speed = math.sqrt((1.0 - model.mu) * (2.0 / radius - 1.0 / semi_major_axis))
        state = np.array([side * radius - model.mu, 0, 0, 0, side * (speed - radius), 0])
        member = corrector.correct(corrector.pack(state, period), along_x)
        if member and abs(member.period / period - 1.0) < _RESONANT_PERIOD_TOLERANCE:
            return corrector, member, member.tangent(along_x * side * apse)
    raise ComputationError(
        f"no {revolutions}:{months} resonant orbit was found for mu = {model.mu}; "
        "try another --ratio or --branch"
    )


def _bifurcations(
    corrector: PeriodicCorrector,
    members: Iterable[FamilyMember],
    test: Callable[[FamilyMember], float],
) -> Iterable[FamilyMember]:
    """The orbits at which a test function changes sign along a family."""
    for before, after in pairwise(members):
        if test(before) * test(after) < 0.0:
            yield corrector.root_between(before, after, test)


def halo_or_axial(model: CR3BP, point: str, *, axial: bool) -> FamilyStart:
    """Start at an out-of-plane bifurcation of the Lyapunov family of a collinear point.

    With the STM over half a period, halos branch off where ∂vz/∂z₀ = 0, and axial orbits where
    ∂z/∂vz₀ = 0. There, a small z₀ or vz₀ leaves the next crossing perpendicular.
    """
    planar, first, tangent = lyapunov(model, point)
    members = islice(planar.continue_from(first, tangent), MAX_MEMBERS)
    element = (Z, VZ) if axial else (VZ, Z)
    for bifurcation in _bifurcations(planar, members, lambda member: float(member.stm[element])):
        corrector = PeriodicCorrector(model, AXIAL if axial else MIRROR)
        member = corrector.shoot(corrector.pack(bifurcation.state, bifurcation.period))
        assert member is not None
        return corrector, member, np.eye(4)[corrector.symmetry.free.index(VZ if axial else Z)]
    raise ComputationError(
        f"no {'axial' if axial else 'halo'} family branches from the {point} Lyapunov orbits for "
        f"mu = {model.mu}; check --mu"
    )


def _pair_sums(model: CR3BP, member: FamilyMember) -> NDArray[np.complex128]:
    return eigenvalue_pair_sums(PeriodicOrbit(member.state, member.period, model).monodromy)


def _eigenvalue_test(model: CR3BP, value: float) -> Callable[[FamilyMember], float]:
    """A function that is zero where a nontrivial pair of monodromy eigenvalues equals `value`.

    A pair at 1 marks a tangent bifurcation, and a pair at -1 marks a period doubling.
    """

    def test(member: FamilyMember) -> float:
        return float(np.prod(_pair_sums(model, member) - 2.0 * value).real)

    return test


def triangular_axial(model: CR3BP) -> FamilyStart:
    """Start at the tangent bifurcation where the vertical orbits about L4 lose their stability."""
    corrector, first, tangent = vertical(model, "L4")
    test = _eigenvalue_test(model, 1.0)
    verticals = islice(corrector.continue_from(first, tangent), _SKIPPED_L4_VERTICALS, MAX_MEMBERS)
    for before, after in pairwise(verticals):
        if test(before) * test(after) < 0.0:
            bifurcation = corrector.root_between(before, after, test)
            # The Jacobian has two null vectors here. The new family is sought in their plane, at
            # right angles to the old family.
            null_space = np.linalg.svd(bifurcation.jacobian)[2][-2:]
            along = null_space @ (after.unknowns - before.unknowns)
            direction = np.array([-along[1], along[0]]) @ null_space / np.linalg.norm(along)
            guess = bifurcation.unknowns + _BRANCH_SWITCH_STEP * direction
            if neighbour := corrector.correct(guess, direction, CONTINUATION_CONVERGED_STEP):
                return corrector, bifurcation, neighbour.tangent(direction)
    raise ComputationError(
        f"no axial family branches from the L4 vertical orbits for mu = {model.mu}; check --mu"
    )


def period_doubled(
    corrector: PeriodicCorrector, halos: tuple[FamilyMember, ...], *, butterfly: bool
) -> FamilyStart:
    """Start the butterflies or the dragonflies, at a period-doubling bifurcation of the L2 halos.

    The butterflies branch off at the one nearest to the Moon, and the dragonflies at an outer one.
    """
    model = corrector.model
    refine = _with_deeper_halos if butterfly else _around_outer_doublings
    searched = refine(corrector, halos)[::-1]
    for bifurcation in _bifurcations(corrector, searched, _eigenvalue_test(model, -1.0)):
        # The new family is perpendicular to the x-z plane at only one of the halo's two crossings.
        other_crossing = bifurcation.crossing_state * np.array([1, 0, 1, 0, 1, 0])
        state = bifurcation.state if butterfly else other_crossing
        member = corrector.shoot(corrector.pack(state, 2.0 * bifurcation.period))
        assert member is not None
        # Two families cross here. The tangent of the new one leaves the period unchanged.
        _, singular_values, directions = np.linalg.svd(member.jacobian[:, :-1])
        if singular_values[-1] < _RANK_TOLERANCE * singular_values[0]:
            direction = np.append(directions[-1], 0.0)
            return corrector, member, direction * np.copysign(1.0, direction[0])
    raise ComputationError(
        f"no {'butterfly' if butterfly else 'dragonfly'} family branches from the L2 halos for "
        f"mu = {model.mu}; check --mu"
    )


def _with_deeper_halos(
    corrector: PeriodicCorrector, halos: tuple[FamilyMember, ...]
) -> tuple[FamilyMember, ...]:
    """The halos, continued past their usual end, since for a small μ the bifurcation lies there."""
    last = halos[-1]
    deeper = corrector.continue_from(last, last.tangent(last.unknowns - halos[-2].unknowns))
    min_radius = _BUTTERFLY_SEARCH_DEPTH * last.perilune_radius
    return halos[:-1] + tuple(takewhile(lambda m: m.perilune_radius > min_radius, deeper))


def _around_outer_doublings(
    corrector: PeriodicCorrector, halos: tuple[FamilyMember, ...]
) -> tuple[FamilyMember, ...]:
    """Closely spaced halos about the first local minimum of an eigenvalue pair's distance from -1.

    The two outer period doublings lie closer together than the continuation's own steps.
    """
    distances = [abs(_pair_sums(corrector.model, halo)[1] + 2.0) for halo in halos]
    minima = (
        i for i in range(1, len(halos) - 1) if distances[i - 1] > distances[i] < distances[i + 1]
    )
    nearest = next(minima, 1)
    fractions = np.linspace(0.0, 1.0, _DRAGONFLY_SUBDIVISIONS, endpoint=False)
    return tuple(
        corrector.between(halos[i], halos[i + 1], fraction)
        for i in (nearest - 1, nearest)
        for fraction in fractions
    )
