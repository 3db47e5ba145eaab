"""Families of periodic orbits of the CR3BP, and the selection of a member by one of its properties."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import get_args

from perilune.dynamics.cr3bp import CR3BP
from perilune.environment.constants import DAY_S, SYNODIC_MONTH_DAYS
from perilune.errors import InputError
from perilune.orbits.continuation import VX, VZ, FamilyMember, Y, Z
from perilune.orbits.names import (
    DISPLAY_NAMES,
    EAST_AND_WEST,
    NORTH_AND_SOUTH,
    POINTS,
    Branch,
    FamilyName,
    Point,
    parse_resonance,
)
from perilune.orbits.periodic import PeriodicOrbit, instability
from perilune.orbits.tracing import TracedFamily, trace

_Quantity = Callable[[FamilyMember], float]

_MAX_RATIO_TERM = 5  # higher ratios mean longer arcs, which are harder for single shooting
# An extremum between members is located only if the requested value lies beyond the nearest member's by
# less than this multiple of the second difference there. Through evenly spaced members, a parabola
# overshoots by at most 1/8 of that difference.
_EXTREMUM_OVERSHOOT = 2.0


@dataclass(frozen=True)
class Family:
    """A family of periodic orbits of the circular restricted three-body problem (CR3BP).

    The family is computed by pseudo-arclength continuation when it is first used.

    Attributes
    ----------
    name
        The kind of orbit: "halo", "lyapunov", "vertical", "axial", "butterfly", "dragonfly", "dro"
        (distant retrograde), "dpo" (distant prograde), "lpo" (low prograde), "short" or "long"
        (short-period or long-period, about L4 or L5), or "resonant".
    point
        The libration point, "L1" to "L5". A family that belongs to no point ignores it.
    branch
        "north" or "south" for halos, butterflies and dragonflies. "east" or "west" for low prograde
        and resonant orbits, where anything but "west" means east. Other families ignore it.
    model
        The three-body system. By default it is the Earth and the Moon.
    ratio
        For a resonant family, the ratio of its revolutions about the Earth to the Moon's: "3:1" is
        three revolutions in one sidereal month.

    Raises
    ------
    InputError
        If the family does not exist at that point or on that branch, or if a term of the ratio
        exceeds 5.
    """

    name: FamilyName = "halo"
    point: Point = "L2"
    branch: Branch = "south"
    model: CR3BP = field(default_factory=CR3BP, repr=False)
    ratio: str = field(default="3:1", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for value, known in ((self.name, FamilyName), (self.point, Point), (self.branch, Branch)):
            if value not in get_args(known):
                raise InputError(f"{value!r} is not one of {', '.join(get_args(known))}")
        points = POINTS.get(self.name, [self.point])
        if self.point not in points:
            kind = DISPLAY_NAMES.get(self.name, self.name)
            raise InputError(
                f"{self.point} has no {kind} orbits; use the point {' or '.join(points)}"
            )
        if self.name in NORTH_AND_SOUTH and self.branch in ("east", "west"):
            raise InputError(f"{self.name} orbits are north or south; choose one of those branches")
        if max(parse_resonance(self.ratio)) > _MAX_RATIO_TERM:
            raise InputError(
                f"the ratio {self.ratio} is too high for a resonant family; give one with at most "
                f"{_MAX_RATIO_TERM} revolutions and {_MAX_RATIO_TERM} months"
            )

    def __str__(self) -> str:
        words = []
        if self.name in NORTH_AND_SOUTH:
            words.append(f"{self.branch}ern")
        if self.name in EAST_AND_WEST:
            words.append("western" if self.branch == "west" else "eastern")
        if self.name in POINTS:
            words.append(self.point)
        if self.name == "resonant":
            words.append(self.ratio)
        return " ".join([*words, DISPLAY_NAMES.get(self.name, self.name)])

    @cached_property
    def members(self) -> tuple[PeriodicOrbit, ...]:
        """The orbit at each continuation step, in order. `find` gives the orbits between them."""
        return tuple(map(self._orbit, self._traced.members))

    @property
    def end(self) -> str:
        """Why the family ends at its last member, such as "it reaches the Moon"."""
        return self._traced.end

    def matches(
        self,
        *,
        period: float | None = None,
        jacobi: float | None = None,
        perilune_radius_km: float | None = None,
        resonance: str | None = None,
    ) -> list[PeriodicOrbit]:
        """Every orbit of the family that has one given property.

        Parameters
        ----------
        period
            The nondimensional period.
        jacobi
            The Jacobi constant.
        perilune_radius_km
            The least distance from the Moon's centre.
        resonance
            The period as revolutions to synodic months: "9:2" is 9 revolutions in 2 months.

        Returns
        -------
        orbits
            The matching orbits, in the family's order. Those that pass under the Moon's surface are
            left out, unless no other orbit matches.

        Raises
        ------
        InputError
            If not exactly one property is given, or if no orbit has it. The message then gives the
            family's range.
        """
        model, note = self.model, ""
        if sum(given is not None for given in (period, jacobi, perilune_radius_km, resonance)) != 1:
            raise InputError("give exactly one of period, jacobi, perilune_radius_km and resonance")
        if resonance is not None:
            revolutions, months = parse_resonance(resonance)
            period = months / revolutions * SYNODIC_MONTH_DAYS * DAY_S / model.time_unit_s
            note = f" (the {resonance} resonance)"
        choices: list[tuple[str, float | None, _Quantity]] = [
            ("nondimensional period", period, lambda m: m.period),
            ("Jacobi constant", jacobi, lambda m: float(model.jacobi(m.state))),
            (
                "perilune radius in km",
                perilune_radius_km,
                lambda m: m.perilune_radius * model.length_unit_km,
            ),
        ]
        label, target, quantity = next((a, b, c) for a, b, c in choices if b is not None)
        members = self._with_extrema(quantity, target)
        found = self._roots(members, lambda member: quantity(member) - target)
        if not found:
            values = [quantity(member) for member in self._with_extrema(quantity, None)]
            span = f"{min(values):.8g} to {max(values):.8g}"
            if period is not None:
                days = model.time_unit_s / DAY_S
                span += f", which is {min(values) * days:.6g} to {max(values) * days:.6g} days"
            raise InputError(
                f"no {self} orbit has a {label} of {target:.10g}{note}; choose one from {span}"
            )
        above_surface = [m for m in found if m.perilune_radius > model.body_radii["moon"]]
        return [self._orbit(member) for member in above_surface or found]

    def find(
        self,
        *,
        period: float | None = None,
        jacobi: float | None = None,
        perilune_radius_km: float | None = None,
        resonance: str | None = None,
        member: int | None = None,
    ) -> PeriodicOrbit:
        """The one orbit of the family that has a given property.

        The L1 halos pass under the Moon's surface and come out again. An orbit from that later part
        of the family is returned only if no earlier one matches, or if `member` selects it.

        Parameters
        ----------
        period
            The nondimensional period.
        jacobi
            The Jacobi constant.
        perilune_radius_km
            The least distance from the Moon's centre.
        resonance
            The period as revolutions to synodic months: "9:2" is 9 revolutions in 2 months.
        member
            Which orbit to return if several match, counted from 1 in the order of `matches`.

        Returns
        -------
        orbit
            The matching orbit.

        Raises
        ------
        InputError
            If not exactly one property is given, if no orbit has it, or if several do and `member`
            selects none of them.
        """
        found = self.matches(
            period=period, jacobi=jacobi, perilune_radius_km=perilune_radius_km, resonance=resonance
        )
        return select_match(found if member else self._preferred(found), member)

    def stable_intervals(self) -> list[tuple[PeriodicOrbit, PeriodicOrbit]]:
        """The parts of the family in which the orbits are linearly stable.

        Returns
        -------
        intervals
            The first and the last orbit of each part, in the family's order.
        """

        def member_instability(member: FamilyMember) -> float:
            return instability(self._orbit(member).monodromy)

        members = self._with_extrema(member_instability, 0.0)
        edges = self._roots(members, member_instability)
        if member_instability(members[0]) < 0.0:
            edges.insert(0, members[0])
        if len(edges) % 2:
            edges.append(members[-1])
        orbits = [self._orbit(edge) for edge in edges]
        return list(zip(orbits[::2], orbits[1::2], strict=True))

    @property
    def _traced(self) -> TracedFamily:
        """The continued family. Of two mirror images it is the northern one, or the one at L4."""
        point = "L4" if self.point == "L5" else self.point
        if self.name in EAST_AND_WEST:
            east = self.branch != "west"
            return trace(self.model, self.name, "", east=east, ratio=parse_resonance(self.ratio))
        return trace(self.model, self.name, point if self.name in POINTS else "")

    def _orbit(self, member: FamilyMember) -> PeriodicOrbit:
        """A traced member, mirrored from north to south or from L4 to L5 if this family needs it."""
        state = member.state.copy()
        if self.name in NORTH_AND_SOUTH and self.branch == "south":
            state[Z] = 0.0 - state[Z]  # a subtraction, so that zero does not become -0.0
        if self.name in POINTS and self.point == "L5":
            state[[Y, VX, VZ]] *= -1.0
        state.flags.writeable = False
        return PeriodicOrbit(state, member.period, self.model)

    def _preferred(self, found: list[PeriodicOrbit]) -> list[PeriodicOrbit]:
        """The matches without the L1 halos past the family's lowest perilune, if any others remain."""
        if (self.name, self.point) != ("halo", "L1"):
            return found
        deepest = self._orbit(min(self._traced.members, key=lambda m: m.perilune_radius))
        return [orbit for orbit in found if orbit.jacobi >= deepest.jacobi] or found

    def _roots(self, members: list[FamilyMember], function: _Quantity) -> list[FamilyMember]:
        """The orbits at which a function changes sign between successive members."""
        values = [function(member) for member in members]
        return [
            self._traced.corrector.root_between(before, after, function)
            for (before, after), (a, b) in zip(pairwise(members), pairwise(values), strict=True)
            if (a < 0.0) != (b < 0.0)
        ]

    def _with_extrema(self, quantity: _Quantity, target: float | None) -> list[FamilyMember]:
        """The members, with the extrema of a quantity inserted among them.

        Two orbits that match `target` can lie on either side of an extremum within one step, where
        no change of sign reveals them. Only such extrema are located, or all if `target` is None.
        """
        corrector, traced, _ = self._traced
        values = [quantity(member) for member in traced]
        members = list(traced[:1])
        for i in range(1, len(traced) - 1):
            rise, fall = values[i] - values[i - 1], values[i] - values[i + 1]
            may_hide_matches = (
                target is None
                or 0.0 <= (target - values[i]) / (rise + fall or 1.0) < _EXTREMUM_OVERSHOOT
            )
            if rise * fall <= 0.0 or not may_hide_matches:
                members.append(traced[i])
                continue
            from scipy.optimize import minimize_scalar

            def at(offset: float, i: int = i) -> FamilyMember:
                neighbour = traced[i + (1 if offset > 0 else -1)]
                return corrector.between(traced[i], neighbour, abs(offset))

            sign = math.copysign(1.0, rise)
            best = minimize_scalar(lambda x, s=sign: -s * quantity(at(x)), bounds=(-1, 1)).x
            members += [traced[i], at(best)] if best > 0 else [at(best), traced[i]]
        return [*members, traced[-1]]


def select_match(found: list[PeriodicOrbit], member: int | None) -> PeriodicOrbit:
    """The only orbit, or number `member` counted from 1. Otherwise an `InputError` lists them."""
    if member is None and len(found) == 1:
        return found[0]
    if member is not None and 1 <= member <= len(found):
        return found[member - 1]
    listing = "; ".join(
        f"{number}: period {orbit.period:.6f}, Jacobi constant {orbit.jacobi:.6f}, "
        f"perilune radius {orbit.perilune_radius_km:.0f} km"
        for number, orbit in enumerate(found, start=1)
    )
    count = "only 1 orbit matches" if len(found) == 1 else f"{len(found)} orbits match"
    raise InputError(f"{count} ({listing}); select one by its number with --member")
