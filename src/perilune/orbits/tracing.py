"""Continues a family of periodic orbits from its first member, and decides where it ends."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from perilune.dynamics.cr3bp import CR3BP
from perilune.errors import ComputationError
from perilune.orbits import family_starts as starts
from perilune.orbits.continuation import FamilyMember, PeriodicCorrector, Z
from perilune.orbits.family_starts import MAX_MEMBERS, FamilyStart

# The L1 halos pass under the Moon's surface and come out again, so their lowest perilune radius is
# this fraction of the other families'.
_L1_HALO_PERILUNE_FRACTION = 0.2
# The range of nondimensional periods within which a family is continued: up to two sidereal months.
_PERIOD_RANGE = (0.0, 2.0 * math.tau)
# Long-period and resonant orbits can start beyond that, so theirs is in multiples of the first period.
_RELATIVE_PERIOD_RANGES = {"long": (0.0, 1.5), "resonant": (0.75, 1.25)}
# The first members still lie close to the start, and to the family that they branch from. So these
# tests wait until there are more members than this.
_MEMBERS_BEFORE_REVERSAL_TEST = 5
_MEMBERS_BEFORE_CLOSURE_TEST = 10
# A step has returned to the first member if a detour through that member is less than this many times
# the step's length.
_CLOSURE_DETOUR = 1.02
# A step is cut into this many parts, to end a family close to where it meets another.
_REVERSAL_SUBDIVISIONS = 8
_CLOSED_LOOP = "it comes back to its start"


class TracedFamily(NamedTuple):
    corrector: PeriodicCorrector
    members: tuple[FamilyMember, ...]
    end: str  # why the family ends, in fixed words, since the output reports it as `ends_where`


@lru_cache(maxsize=16)
def trace(
    model: CR3BP, family: str, point: str, east: bool = True, ratio: tuple[int, int] = (1, 1)
) -> TracedFamily:
    """A whole family. Of two mirror-image families, it is the northern one, or the one at L4.

    `family` is a name such as "halo", and `point` is a libration point, or "" if the family has none.
    `east` selects the branch of a low prograde or a resonant family. `ratio` is a resonant family's
    revolutions about the Earth to sidereal months.
    """
    corrector, first, tangent = _start(model, family, point, east, ratio)
    period_range = _PERIOD_RANGE
    if family in _RELATIVE_PERIOD_RANGES:
        low, high = _RELATIVE_PERIOD_RANGES[family]
        period_range = (low * first.period, high * first.period)
    min_perilune = starts.min_perilune_radius(model)
    if (family, point) == ("halo", "L1"):
        min_perilune *= _L1_HALO_PERILUNE_FRACTION
    members, end = _continue_to_end(
        (corrector, first, tangent),
        min_perilune=min_perilune,
        period_range=period_range,
        may_join_another=family in ("axial", "dragonfly") or point == "L4",
    )
    if family == "resonant" and end != _CLOSED_LOOP:  # it starts in its middle, so it has two ends
        earlier, other_end = _continue_to_end(
            (corrector, first, -tangent),
            min_perilune=min_perilune,
            period_range=period_range,
            may_join_another=False,
        )
        members = earlier[:0:-1] + members
        end = f"{end}; and at its start, {other_end}"
    if len(members) < 2:
        raise ComputationError(
            f"the {family} family could not be continued past its first orbit for mu = {model.mu}; "
            "check --mu and the radii of the bodies"
        )
    return TracedFamily(corrector, tuple(members), end)


def _start(
    model: CR3BP, family: str, point: str, east: bool, ratio: tuple[int, int]
) -> FamilyStart:
    def from_halos(butterfly: bool) -> FamilyStart:
        halos = trace(model, "halo", "L2")
        return starts.period_doubled(halos.corrector, halos.members, butterfly=butterfly)

    start_of: dict[str, Callable[[], FamilyStart]] = {
        "lyapunov": lambda: starts.lyapunov(model, point),
        "vertical": lambda: starts.vertical(model, point),
        "halo": lambda: starts.halo_or_axial(model, point, axial=False),
        "axial": lambda: (
            starts.triangular_axial(model)
            if point == "L4"
            else starts.halo_or_axial(model, point, axial=True)
        ),
        "butterfly": lambda: from_halos(butterfly=True),
        "dragonfly": lambda: from_halos(butterfly=False),
        "dro": lambda: starts.circular(model, prograde=False),
        "dpo": lambda: starts.prograde_fold(model, low=False),
        "lpo": lambda: (
            starts.prograde_fold(model, low=True) if east else starts.circular(model, prograde=True)
        ),
        "short": lambda: starts.triangular(model, short=True),
        "long": lambda: starts.triangular(model, short=False),
        "resonant": lambda: starts.resonant(model, ratio, east=east),
    }
    return start_of[family]()


def _continue_to_end(
    start: FamilyStart,
    *,
    min_perilune: float,
    period_range: tuple[float, float],
    may_join_another: bool,
) -> tuple[list[FamilyMember], str]:
    """The members in one direction, and why they end.

    Where a family joins another, continuation passes through the bifurcation and retraces the
    family as its mirror image. With `may_join_another`, that reversal is detected and cut off.
    """
    corrector, first, tangent = start
    shortest, longest = period_range
    members: list[FamilyMember] = []
    for member in corrector.continue_from(first, tangent):
        if not may_join_another and members and members[-1].state[Z] > 0.0 > member.state[Z]:
            return members, "it falls into the x-y plane"
        members.append(member)
        if (
            may_join_another
            and len(members) > _MEMBERS_BEFORE_REVERSAL_TEST
            and _reverses(corrector.model, members[-3:])
        ):
            members = members[:-2] + _up_to_reversal(corrector, members[-3:])
            return members, "it meets another family"
        if len(members) > _MEMBERS_BEFORE_CLOSURE_TEST and _lies_between(first, *members[-2:]):
            return [*members[:-1], first], _CLOSED_LOOP
        is_descending = len(members) > 1 and member.perilune_radius < members[-2].perilune_radius
        if is_descending and member.perilune_radius < min_perilune:
            return members, "it reaches the Moon"
        if member.perigee_radius < corrector.model.body_radii["earth"]:
            return members, "it reaches the Earth"
        if not shortest <= member.period <= longest:
            turns = (longest if member.period > longest else shortest) / math.tau
            return (
                members,
                f"its period passes {turns:.2g} times the orbital period of the two bodies",
            )
        if len(members) == MAX_MEMBERS:
            return members, f"it is followed for {MAX_MEMBERS} members only"
    return members, "the corrector stalls"


def _lies_between(member: FamilyMember, before: FamilyMember, after: FamilyMember) -> bool:
    """Whether a member lies almost on the chord between two others."""
    to_before = np.linalg.norm(before.unknowns - member.unknowns)
    to_after = np.linalg.norm(after.unknowns - member.unknowns)
    chord = np.linalg.norm(after.unknowns - before.unknowns)
    return bool(to_before + to_after < _CLOSURE_DETOUR * chord)


def _reverses(model: CR3BP, three: list[FamilyMember]) -> bool:
    """Whether the Jacobi constant, period and perigee radius all turn at the middle member."""
    changes = np.diff(
        [(float(model.jacobi(m.state)), m.period, m.perigee_radius) for m in three], axis=0
    )
    return bool(np.all(changes[0] * changes[1] < 0.0))


def _up_to_reversal(corrector: PeriodicCorrector, three: list[FamilyMember]) -> list[FamilyMember]:
    """Closely spaced members after the first of three, up to the last before the reversal."""
    finer = [three[0]]
    for before, after in (three[:2], three[1:]):
        for fraction in np.linspace(0.0, 1.0, _REVERSAL_SUBDIVISIONS + 1)[1:]:
            try:
                finer.append(corrector.between(before, after, fraction))
            except ComputationError:  # the corrector is singular at the bifurcation itself
                break
    jacobi = np.array([corrector.model.jacobi(member.state) for member in finer])
    return finer[1 : int(np.argmax(np.abs(jacobi - jacobi[0])))]
