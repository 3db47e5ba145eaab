"""A change of phase, made by moving the perilune times that station-keeping targets.

The equations are those of Davis, Zimovan-Spreen, Scheuerle and Howell, "Debris Avoidance and Phase
Change Maneuvers in Near Rectilinear Halo Orbits".

The phase is how much later than the baseline (the reference trajectory) the spacecraft passes perilune.
Perilunes are numbered from 0, and revolution k ends at perilune k. `Targets` holds the time and the state
that each perilune should have. A change of phase excites an oscillation about the targets, which a burn
can damp by also targeting the rotating-frame y position at perilune.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.errors import InputError
from perilune.operations.control import Targets, needs_own_baseline
from perilune.operations.excursion import DAMPED_BURNS, Excursion, Orders
from perilune.operations.fleet import Fleet
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import shifted_baseline
from perilune.studies.maintenance.settings import RephaseSettings

# Under the crossing controller, the phase of the 9:2 NRHO oscillates with about this period.
OSCILLATION_REVS = 8

# The crossing controller holds the perilune times of the 9:2 NRHO to within about an hour. An orbit whose
# period exceeds `_PHASE_TOLERANCE_PERIOD_DAYS` has a tolerance in proportion to its period.
_PHASE_TOLERANCE_H = 1.0
_PHASE_TOLERANCE_PERIOD_DAYS = 7.0
_SHIFT_TOLERANCE_FRACTION = 0.1  # A small shift must also be met to within this fraction of itself.
# A shift may exceed half a period by 1%, so that a rounded half period is accepted.
_HALF_PERIOD_ALLOWANCE = 1.01
# A faster shift than this, in half periods per revolution, is refused: the controller cannot follow.
_FASTEST_RATE_HALF_PERIODS = 0.25
# Messages advise this rate, in periods per revolution, at which the orbit settles afterwards.
_GENTLE_RATE_PERIODS = 0.02


@dataclass(frozen=True)
class PhasePlan(Excursion):
    """A schedule that ramps the target perilune times to a new phase, holds them, and ramps back."""

    shift_s: float  # positive for later perilunes
    start: int  # the last perilune at the baseline's phase
    ramp: int  # the revolutions that each change of phase takes
    hold: int | None  # the revolutions at the new phase; None if there is no return
    damp: bool  # whether damping burns follow the last change
    lag: int = 0  # the revolutions from the last change to the damping burns

    @classmethod
    def of(cls, settings: RephaseSettings) -> "PhasePlan":
        """The plan of a `rephase` run. Damping starts sooner than asked if the run would end first."""
        plan = cls(
            shift_s=settings.shift_hours * HOUR_S,
            start=settings.start_rev,
            ramp=settings.over_revs,
            hold=None if settings.one_way else settings.hold_revs,
            damp=settings.damp,
        )
        spare_revs = max(settings.revs - plan.last_change_done - DAMPED_BURNS, 0)
        return replace(plan, lag=min(settings.damp_after_revs, spare_revs))

    @property
    def damped(self) -> range:
        """The revolutions whose burns also target y, to damp the oscillation."""
        first = self.last_change_done + self.lag + 1
        return range(first, first + DAMPED_BURNS * self.damp)

    @property
    def shifted(self) -> int:
        """The first perilune at the new phase."""
        return self.start + self.ramp

    @property
    def last_change_done(self) -> int:
        """The perilune at which the last change of phase is complete."""
        return self.shifted if self.hold is None else self.shifted + self.hold + self.ramp

    def share(self, perilunes: Ints) -> Floats:
        """The fraction of the shift, from 0 to 1, at each of these perilunes (the paper's Equation 9)."""
        share = np.clip((perilunes - self.start) / self.ramp, 0.0, 1.0)
        if self.hold is None:
            return share
        return np.minimum(share, np.clip((self.last_change_done - perilunes) / self.ramp, 0.0, 1.0))

    def targets(self, nominal: Targets, second: Targets | None = None) -> Targets:
        """The nominal targets with their times moved by the plan (the paper's Equation 8).

        Given the targets of a `second` baseline at the new phase, the times and states are instead
        interpolated linearly between the two. An abrupt switch halfway, which the paper suggests,
        makes most trials of a half-period shift leave the orbit.
        """
        count = len((second or nominal).tdb_s)
        share, times = self.share(np.arange(count)), nominal.tdb_s[:count]
        states = nominal.rotating_states[:count]
        if second is None:
            return replace(nominal, tdb_s=times + share * self.shift_s)
        return replace(
            nominal,
            tdb_s=times + share * self.shift_s + share * (second.tdb_s - self.shift_s - times),
            rotating_states=states + share[:, None] * (second.rotating_states - states),
            _second=(second._baseline, share) if second._baseline else None,
        )

    def targets_on(self, baseline: Baseline, settings: RephaseSettings, lookahead: int) -> Targets:
        """The plan's targets on a baseline, with a second baseline converged if one is needed."""
        second = None
        if uses_second_baseline(baseline, settings):
            second = Targets.of(shifted_baseline(baseline, self.shift_s, settings.revs + lookahead))
        return self.targets(Targets.of(baseline), second)

    def orders(self, fleet: Fleet, revolution: int) -> Orders:
        orders = super().orders(fleet, revolution)
        return orders._replace(damp=np.full(len(fleet.trials), revolution in self.damped))


def uses_second_baseline(baseline: Baseline, settings: RephaseSettings) -> bool:
    """Whether the shifted targets come from a second baseline, which is converged at the new phase."""
    if settings.second_baseline is None:
        return needs_own_baseline(baseline, settings.shift_hours * HOUR_S) or not baseline.is_nrho
    return settings.second_baseline or not baseline.is_nrho


def phase_tolerance_h(baseline: Baseline) -> float:
    """The error in perilune time within which a spacecraft counts as being in phase."""
    period_days = float(baseline.periods_days.mean())
    return max(_PHASE_TOLERANCE_H, period_days / _PHASE_TOLERANCE_PERIOD_DAYS)


def is_shift_missed(error_h: float, shift_h: float, baseline: Baseline) -> bool:
    """Whether a mean error in phase exceeds the tolerance, or a tenth of a small shift."""
    tolerance_h = phase_tolerance_h(baseline)
    return abs(error_h) > min(tolerance_h, _SHIFT_TOLERANCE_FRACTION * abs(shift_h) or tolerance_h)


def gentle_ramp_revs(plan: PhasePlan, baseline: Baseline) -> int:
    """The number of revolutions over which the plan's shift is slow enough for the orbit to settle."""
    return math.ceil(
        abs(plan.shift_s) / (_GENTLE_RATE_PERIODS * DAY_S * baseline.periods_days.mean())
    )


def require_feasible(plan: PhasePlan, baseline: Baseline, over_revs: str = "--over-revs") -> None:
    """Raise `InputError` if the shift is too large or too fast.

    `over_revs` is the name by which the message calls the setting for the length of the ramp.
    """
    hours = abs(plan.shift_s) / HOUR_S
    half_period_h = 12.0 * baseline.periods_days.mean()
    fastest_h_per_rev = _FASTEST_RATE_HALF_PERIODS * half_period_h
    if hours > _HALF_PERIOD_ALLOWANCE * half_period_h:
        same_phase_h = math.remainder(plan.shift_s / HOUR_S, 2.0 * half_period_h)
        raise InputError(
            f"a phase shift can be at most half a period, {half_period_h:.1f} h; "
            f"shift by {same_phase_h:.1f} h instead, which gives the same phase"
        )
    if hours / plan.ramp > fastest_h_per_rev:
        raise InputError(
            f"a shift of {hours / plan.ramp:.3g} h per revolution is too fast to follow; raise "
            f"{over_revs} to {math.ceil(hours / fastest_h_per_rev)} or more, or to "
            f"{gentle_ramp_revs(plan, baseline)} if the perilune times are to settle afterwards"
        )


def starting_at(settings: RephaseSettings, start_rev: int) -> RephaseSettings:
    """The settings with the shift starting later, and the simulation longer by as much."""
    return settings.changed(
        start_rev=start_rev, revs=settings.revs + start_rev - settings.start_rev
    )
