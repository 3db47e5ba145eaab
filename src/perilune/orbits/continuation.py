"""Differential correction and pseudo-arclength continuation of periodic orbits of the CR3BP.

The unknowns u are the free components of an initial state and a propagation time. By the mirror
theorem, an orbit that starts at right angles to the x-z plane or to the x axis is periodic if it
meets one of them at right angles again. So the residual F(u) of a symmetric orbit is the components
that must vanish at that crossing. The residual of any other orbit is x(T) - x(0).

The solutions of F(u) = 0 form a curve, which is the family. Pseudo-arclength continuation predicts
the next member u₀ along the tangent t, and corrects it by Newton's method on F(u) = 0 together with
t · (u - u₀) = 0. The state components of u and F are divided by the Hill radius, so that the same
step sizes suit every mass ratio.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError
from perilune.orbits.libration import hill_radius
from perilune.propagation.batch import propagate_batch, state_rates
from perilune.propagation.events import Periapsis, PlaneCrossing
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status

X, Y, Z, VX, VY, VZ = range(6)
# The integrator's tolerance for periodic orbits. It is tight because an unstable orbit multiplies
# an error by a thousand or more in one period.
TOLERANCE = 1e-13
MAX_INTEGRATION_STEPS = 20_000  # abandons a guess that passes almost through a body's centre
_PERIAPSES = (Periapsis(), Periapsis(body="earth"))

# Shooting to the next crossing.
_CROSSING_WINDOW = 0.1  # how early or late the crossing may be, as a fraction of the guessed time
_FAST_CROSSING_SPEED = 3.0  # in Hill radii per time unit; a slower orbit may only graze the plane

# Newton's method. Steps and residuals are in the units of the unknowns.
_MAX_NEWTON_ITERATIONS = 15  # after these, a shorter continuation step is the cheaper remedy
_CONVERGED_STEP = 2e-12  # An orbit has converged once its Newton step is below this.
# This looser limit applies at each step along a family, where speed matters more.
CONTINUATION_CONVERGED_STEP = 1e-8
_SINGULAR_VALUE_CUTOFF = 1e-15  # Singular values below this fraction of the largest count as zero.
_STALLED_RATIO = 0.7  # the iteration has stalled if a step exceeds this fraction of the last
_STALLED_BUT_CONVERGED = 1e-9  # a stall below this step or residual is due to rounding error
_STALLED_AND_DIVERGING = 1e-3  # a stall above this step means that the guess is too poor

# Interpolation and root finding between two members.
_MIN_TANGENT_COSINE = 0.98  # a tangent more than 11° from the chord may be another family's
_MAX_ROOT_ITERATIONS = 60  # a safeguard; the Illinois method converges superlinearly
_ROOT_TOLERANCE = 1e-11  # A root is located to this fraction of the chord between the members.

# Control of the continuation step, which is a length in the space of the unknowns. The deviation
# is the distance from the tangent's prediction to the corrected member, divided by the step.
_FIRST_STEP = 0.01  # short, since the curvature is not known yet
_MIN_STEP = 1e-7  # below this the family counts as ended
_MAX_STEP = 0.05  # keeps the members close enough to interpolate; it scales up for large orbits
# A step is at most this many times the last. Faster growth causes more rejected steps.
_MAX_STEP_GROWTH = 1.6
_GROWTH_RECOVERY = 1.15  # after a rejected step the growth restarts at 1, and rises by this factor
_TARGET_DEVIATION = 0.05  # the next step is sized for this, well inside the limit
_MAX_DEVIATION = 0.12  # a larger correction may have jumped to another family
_MIN_DEVIATION = 1e-9  # prevents a division by zero where the family is straight
# A step is rejected if it shrinks the perilune radius below this fraction of the last member's, so that
# no step jumps across a collision orbit.
_MIN_PERILUNE_RATIO = 0.7


@dataclass(frozen=True)
class Symmetry:
    """The periodicity conditions of one kind of orbit."""

    free: tuple[int, ...]  # the components of the initial state that are not zero
    constrained: tuple[int, ...]  # those that vanish at the next crossing, or else must repeat
    crossings: int  # the period divided by the time from the start to that crossing
    plane: PlaneCrossing | None  # the plane that is crossed there; None if there is no symmetry


_XZ_PLANE = PlaneCrossing((0, 1, 0))
_XY_PLANE = PlaneCrossing((0, 0, 1))
PLANAR = Symmetry(free=(X, VY), constrained=(Y, VX), crossings=2, plane=_XZ_PLANE)
MIRROR = Symmetry(free=(X, Z, VY), constrained=(Y, VX, VZ), crossings=2, plane=_XZ_PLANE)
# The vertical orbits are symmetric about both the x-z plane and the x axis, so a quarter period suffices.
FIGURE_EIGHT = Symmetry(free=(X, Z, VY), constrained=(Y, Z, VX), crossings=4, plane=_XY_PLANE)
AXIAL = Symmetry(free=(X, VY, VZ), constrained=(Y, Z, VX), crossings=2, plane=_XZ_PLANE)
ASYMMETRIC_PLANAR = Symmetry(
    free=(X, Y, VX, VY), constrained=(X, Y, VX, VY), crossings=1, plane=None
)
ASYMMETRIC = Symmetry(free=tuple(range(6)), constrained=tuple(range(6)), crossings=1, plane=None)


@dataclass(frozen=True, eq=False)
class FamilyMember:
    """One orbit of a family, or an iterate on the way to it. All values are nondimensional."""

    unknowns: Floats  # u: the free components over the Hill radius, then the time to the crossing
    state: Floats
    period: float
    residual: Floats  # F(u)
    jacobian: Floats  # ∂F/∂u
    stm: Floats  # from the initial state to the next crossing
    perilune_radius: float
    perigee_radius: float
    crossing_state: Floats

    def tangent(self, towards: Floats) -> Floats:
        """The family's unit tangent, the Jacobian's null vector, on the side of `towards`."""
        direction = np.linalg.svd(self.jacobian)[2][-1]
        return direction if direction @ towards > 0.0 else -direction

    def tangent_or_chord(self, chord: Floats) -> Floats:
        """The tangent, or the chord's direction at a bifurcation, where the tangent is not unique."""
        along = chord / np.linalg.norm(chord)
        tangent = self.tangent(chord)
        return tangent if tangent @ along > _MIN_TANGENT_COSINE else along


@dataclass(frozen=True)
class PeriodicCorrector:
    """The single-shooting corrector and the continuation of the orbits with one symmetry."""

    model: CR3BP
    symmetry: Symmetry

    def pack(self, state: Floats, period: float) -> Floats:
        """The unknowns that stand for an initial state and a period.

        States here are nondimensional, in the barycentric rotating frame.
        """
        free = state[list(self.symmetry.free)] / hill_radius(self.model.mu)
        return np.append(free, period / self.symmetry.crossings)

    def unpack(self, unknowns: Floats) -> tuple[Floats, float]:
        """The initial state and the period that the unknowns stand for."""
        state = np.zeros(6)
        state[list(self.symmetry.free)] = unknowns[:-1] * hill_radius(self.model.mu)
        return state, float(unknowns[-1] * self.symmetry.crossings)

    def shoot(self, unknowns: Floats) -> FamilyMember | None:
        """Propagate a guess to its next crossing, for F and ∂F/∂u; None if the propagation fails.

        At a fast crossing, as at perilune, F is far more linear if the propagation stops on the
        plane. A slow orbit may only graze the plane, so its propagation stops at the guessed time.
        """
        model, scale, time = self.model, hill_radius(self.model.mu), float(unknowns[-1])
        free, constrained = list(self.symmetry.free), list(self.symmetry.constrained)
        state = self.unpack(unknowns)[0]
        hits = self._propagate(state, (1.0 + _CROSSING_WINDOW) * time).hits
        on_plane = hits.event == len(_PERIAPSES)
        fast = on_plane & (norm(hits.states[:, 3:]) > _FAST_CROSSING_SPEED * scale)
        time_errors = np.where(fast, np.abs(hits.times - time), np.inf)
        if np.any(time_errors < _CROSSING_WINDOW * time):
            nearest = int(np.argmin(time_errors))
            time, end, stm = hits.times[nearest], hits.states[nearest], hits.stm[nearest]
        else:
            propagated = self._propagate(state, time)
            if propagated.status[0] != Status.COMPLETED or time <= 0.0:
                return None
            end, stm = propagated.states[0], propagated.stm[0]
        rates = state_rates(model, end)[0]
        jacobian = np.column_stack([stm[np.ix_(constrained, free)], rates[constrained] / scale])
        residual = end[constrained] / scale
        if self.symmetry.plane is None:
            # The last row is a phase condition, which keeps the start from sliding along the orbit.
            along = np.append(state_rates(model, state)[0][free], 0.0)
            jacobian = np.vstack(
                [jacobian - np.eye(*jacobian.shape), along / np.linalg.norm(along)]
            )
            residual = np.append(residual - state[constrained] / scale, 0.0)
        positions = np.vstack([state, end, hits.states[hits.times < time]])[:, :3]
        return FamilyMember(
            unknowns=np.append(unknowns[:-1], time),
            state=state,
            period=float(time * self.symmetry.crossings),
            residual=residual,
            jacobian=jacobian,
            stm=stm,
            perilune_radius=norm(positions - [1.0 - model.mu, 0.0, 0.0]).min(),
            perigee_radius=norm(positions - [-model.mu, 0.0, 0.0]).min(),
            crossing_state=end,
        )

    def _propagate(self, state: Floats, time: float) -> BatchResult:
        return propagate_batch(
            self.model,
            state,
            time,
            events=(*_PERIAPSES, *filter(None, [self.symmetry.plane])),
            stm=True,
            impacts=False,
            tolerance=TOLERANCE,
            max_steps=MAX_INTEGRATION_STEPS,
            workers=1,
        )

    def correct(
        self, guess: Floats, normal: Floats, converged_step: float = _CONVERGED_STEP
    ) -> FamilyMember | None:
        """Solve F(u) = 0 and normal · (u - guess) = 0 by Newton's method; None if it fails."""
        unknowns, previous_size = guess, np.inf
        for _ in range(_MAX_NEWTON_ITERATIONS):
            member = self.shoot(unknowns)
            if member is None:
                return None
            matrix = np.vstack([member.jacobian, normal])
            residual = np.append(member.residual, normal @ (member.unknowns - guess))
            step = np.linalg.lstsq(matrix, -residual, rcond=_SINGULAR_VALUE_CUTOFF)[0]
            size = float(np.linalg.norm(step))
            stalled = size > _STALLED_RATIO * previous_size
            if size < converged_step:  # the last step is too small to need another propagation
                unknowns = member.unknowns + step
                state, period = self.unpack(unknowns)
                return replace(member, unknowns=unknowns, state=state, period=period)
            if stalled and min(size, np.abs(residual).max()) < _STALLED_BUT_CONVERGED:
                return member
            if stalled and size > _STALLED_AND_DIVERGING:
                return None
            unknowns, previous_size = member.unknowns + step, size
        return None

    def between(self, first: FamilyMember, second: FamilyMember, fraction: float) -> FamilyMember:
        """The member that lies a fraction of the way along the chord between two neighbours."""
        if fraction in (0.0, 1.0):
            return second if fraction else first
        chord = second.unknowns - first.unknowns
        length, rest = np.linalg.norm(chord), 1.0 - fraction
        # The guess is a cubic Hermite interpolant, since the chord itself can lie outside the
        # narrow basin of convergence of a sensitive family.
        start_offset = first.tangent_or_chord(chord) * length - chord
        end_offset = second.tangent_or_chord(chord) * length - chord
        guess = first.unknowns + fraction * (
            chord + rest * (rest * start_offset - fraction * end_offset)
        )
        member = self.correct(guess, chord / length)
        if member is None:
            raise ComputationError(
                "the differential corrector did not converge between two members of the family"
            )
        return member

    def root_between(
        self, first: FamilyMember, second: FamilyMember, function: Callable[[FamilyMember], float]
    ) -> FamilyMember:
        """The member between two neighbours at which `function` changes sign (Illinois method)."""
        a, b = 0.0, 1.0
        at_a, at_b = function(first), function(second)
        if at_a == 0.0:
            return first
        member = second
        for _ in range(_MAX_ROOT_ITERATIONS):
            fraction = b - at_b * (b - a) / (at_b - at_a)
            if abs(fraction - b) < _ROOT_TOLERANCE:
                break
            member = self.between(first, second, fraction)
            value = function(member)
            a, at_a = (b, at_b) if value * at_b < 0.0 else (a, 0.5 * at_a)
            b, at_b = fraction, value
        return member

    def continue_from(self, member: FamilyMember, tangent: Floats) -> Iterator[FamilyMember]:
        """Yield `member` and then its successors along `tangent`, by pseudo-arclength continuation.

        The predictor is of second order. A rejected step is halved, and the iteration ends when
        even the shortest step is rejected.
        """
        hill = hill_radius(self.model.mu)
        step, growth = _FIRST_STEP, _MAX_STEP_GROWTH
        curvature = np.zeros_like(tangent)
        yield member
        while step > _MIN_STEP:
            on_tangent = member.unknowns + step * tangent
            predicted = on_tangent + 0.5 * step * step * curvature
            found = self.correct(predicted, tangent, CONTINUATION_CONVERGED_STEP)
            # A small deviation shows that the step stayed on this family and resolved its curvature.
            deviation = np.linalg.norm(found.unknowns - on_tangent) / step if found else np.inf
            if (
                found is None
                or deviation > _MAX_DEVIATION
                or found.perilune_radius < _MIN_PERILUNE_RATIO * member.perilune_radius
            ):
                step, growth = step / 2.0, 1.0
                continue
            next_tangent = found.tangent(tangent)
            curvature = (next_tangent - tangent) / step
            member, tangent = found, next_tangent
            yield member
            from_moon = norm(member.state[:3] - [1.0 - self.model.mu, 0.0, 0.0]) / hill
            longest = _MAX_STEP * max(1.0, float(from_moon), abs(member.state[VY]) / hill)
            factor = min(growth, _TARGET_DEVIATION / max(deviation, _MIN_DEVIATION))
            step = min(step * factor, longest)
            growth = min(_GROWTH_RECOVERY * growth, _MAX_STEP_GROWTH)
