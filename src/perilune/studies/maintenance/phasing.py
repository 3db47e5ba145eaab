"""A change of phase, made by moving the maintenance targets."""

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

OSCILLATION_REVS = 8  # the period of the 9:2's oscillation in phase, under the crossing controller


@dataclass(frozen=True)
class PhasePlan(Excursion):
    """Shift after perilune `start` over `ramp` revolutions, hold, and return; or hold for good."""

    shift_s: float
    start: int
    ramp: int
    hold: int | None
    damp: bool
    lag: int = 0  # revolutions from the last change to the damping

    @classmethod
    def of(cls, settings: RephaseSettings) -> "PhasePlan":
        hold, shift_s = (
            None if settings.one_way else settings.hold_revs,
            settings.shift_hours * HOUR_S,
        )
        plan = cls(shift_s, settings.start_rev, settings.over_revs, hold, settings.damp)
        room = max(settings.revs - plan.settled - DAMPED_BURNS, 0)
        return replace(plan, lag=min(settings.damp_after_revs, room))

    @property
    def damped(self) -> range:
        """The revolutions whose burns damp."""
        first = self.settled + self.lag + 1
        return range(first, first + DAMPED_BURNS * self.damp)

    @property
    def shifted(self) -> int:
        """The first perilune at the new phase."""
        return self.start + self.ramp

    @property
    def settled(self) -> int:
        """The first perilune after the last change of phase."""
        return self.shifted if self.hold is None else self.shifted + self.hold + self.ramp

    def share(self, perilunes: Ints) -> Floats:
        """How much of the shift each perilune is to have: Equation 9 of the paper."""
        share = np.clip((perilunes - self.start) / self.ramp, 0.0, 1.0)
        if self.hold is None:
            return share
        return np.minimum(share, np.clip((self.settled - perilunes) / self.ramp, 0.0, 1.0))

    def targets(self, nominal: Targets, second: Targets | None = None) -> Targets:
        """The nominal targets with their times moved, which is the paper's Equation 8.

        With those of a `second` baseline at the new phase, the targets pass gradually from one to
        the other. Switching at once, halfway, loses most trials of a half-period shift.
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
        second = None
        if uses_second_baseline(baseline, settings):
            second = Targets.of(shifted_baseline(baseline, self.shift_s, settings.revs + lookahead))
        return self.targets(Targets.of(baseline), second)

    def orders(self, fleet: Fleet, revolution: int) -> Orders:
        orders = super().orders(fleet, revolution)
        return orders._replace(damp=np.full(len(fleet.trials), revolution in self.damped))


def uses_second_baseline(baseline: Baseline, settings: RephaseSettings) -> bool:
    if settings.second_baseline is None:
        return needs_own_baseline(baseline, settings.shift_hours * HOUR_S) or not baseline.is_nrho
    return settings.second_baseline or not baseline.is_nrho


def phase_tolerance_h(baseline: Baseline) -> float:
    """A spacecraft this near its target times is in phase: an hour, or more on a slower orbit."""
    return max(1.0, float(baseline.periods_days.mean()) / 7.0)


def is_shift_missed(error_h: float, shift_h: float, baseline: Baseline) -> bool:
    """Whether a mean error in phase exceeds the tolerance, or a tenth of a small shift."""
    tolerance_h = phase_tolerance_h(baseline)
    return abs(error_h) > min(tolerance_h, 0.1 * abs(shift_h) or tolerance_h)


def gentle_ramp_revs(plan: PhasePlan, baseline: Baseline) -> int:
    """The revolutions that keep the change of phase in each to 2% of a period."""
    return math.ceil(abs(plan.shift_s) / (0.02 * DAY_S * baseline.periods_days.mean()))


def require_feasible(plan: PhasePlan, baseline: Baseline, over_revs: str = "--over-revs") -> None:
    """`over_revs` is that setting's name in the advice."""
    hours, half_period_h = abs(plan.shift_s) / HOUR_S, 12.0 * baseline.periods_days.mean()
    if hours > 1.01 * half_period_h:
        same_phase_h = math.remainder(plan.shift_s / HOUR_S, 2.0 * half_period_h)
        raise InputError(
            f"a shift is at most half a period, {half_period_h:.1f} h; "
            f"shift by {same_phase_h:.1f} h instead, which gives the same phase"
        )
    if hours / plan.ramp > 0.25 * half_period_h:
        raise InputError(
            f"the phase cannot move {hours / plan.ramp:.3g} h in a revolution; "
            f"raise {over_revs} to {math.ceil(hours / (0.25 * half_period_h))} or more, and to "
            f"{gentle_ramp_revs(plan, baseline)} for an orbit that settles"
        )


def starting_at(settings: RephaseSettings, start_rev: int) -> RephaseSettings:
    """The change of phase begun later, with the flight longer by as much."""
    return settings.changed(
        start_rev=start_rev, revs=settings.revs + start_rev - settings.start_rev
    )
