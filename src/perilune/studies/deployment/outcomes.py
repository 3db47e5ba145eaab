"""What becomes of an object that leaves the Gateway."""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, Rows, norm
from perilune.dynamics.model import Model
from perilune.environment.constants import DAY_S
from perilune.operations.departure import half_square
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import is_nrho
from perilune.propagation.companion import Companions
from perilune.propagation.events import ClosestApproach, MomentumIntegral
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.studies.deployment.settings import SafetyRules

TOLERANCE = 1e-10
GRACE_REVS = 0.5  # the range may fall again this soon after release without being a recontact
_RELEASE_DAYS = 600.0 / DAY_S  # a minimum this early is the release itself
_AT_PERILUNE = 3.0  # perilune radii from the Moon


@dataclass(frozen=True, eq=False)
class Outcomes(Rows):
    """One row for each release. Ranges are infinite where there is no such minimum."""

    days: Floats  # to departure, to impact, or to the end of the time allowed
    departed: Bools
    impact: Bools
    min_range_km: Floats  # the least minimum before departure, after the grace period
    early_range_km: Floats  # the least minimum inside the grace period
    recontact_days: Floats  # the first minimum inside the keep-out sphere; NaN for none
    dip_km: Floats  # the least minimum at a perilune
    return_km: Floats  # the least range while watched after departure
    later_impact: Bools

    @property
    def recontact(self) -> Bools:
        return np.isfinite(self.recontact_days)

    def dips(self, rules: SafetyRules) -> Bools:
        return self.dip_km < rules.dip_km

    def passes_early(self, rules: SafetyRules) -> Bools:
        return self.early_range_km < rules.early_pass_km

    def slow(self, rules: SafetyRules) -> Bools:
        return ~self.impact & (~self.departed | (self.days > rules.quick_days))

    def safe(self, rules: SafetyRules) -> Bools:
        near = self.recontact | self.passes_early(rules) | self.dips(rules)
        return ~(near | (self.return_km < rules.keep_out_km) | self.impact | self.slow(rules))


def follow(
    model: Model,
    times: Floats,
    states: Floats,
    gateway: Companions,
    orbit: PeriodicOrbit,
    rules: SafetyRules,
    watch_days: float = 0.0,
) -> Outcomes:
    """Fly released objects until they depart, and then for `watch_days` more."""
    day, count = DAY_S / model.time_unit_s, len(states)
    leaving = MomentumIntegral(rules.threshold, half_square(model, times, states), stop_at=1)
    if not is_nrho(orbit):  # its own integral may swing by more than the threshold
        leaving = MomentumIntegral(rules.threshold, 0.0, gateway, stop_at=1)
    flown = propagate_batch_to_impact(
        model,
        states,
        rules.max_days * day,
        events=[ClosestApproach(gateway), leaving],
        start_times=times,
        tolerance=TOLERANCE,
        workers=1,
    )
    case, at, places, ranges = _minima(model, flown, gateway)
    since = (at - times[case]) / day
    counted = since > GRACE_REVS * orbit.period_days
    at_perilune = (
        norm(model.rotating_view(at, places)[0][:, :3]) * model.length_unit_km
        < _AT_PERILUNE * orbit.perilune_radius_km
    )
    first_contact = _least(count, case, since, counted & (ranges < rules.keep_out_km))

    departed = flown.status == Status.EVENT.value
    return_km, later_impact = np.full(count, np.inf), np.zeros(count, dtype=bool)
    if watch_days and (gone := np.flatnonzero(departed)).size:
        theirs = gateway.for_cases(gone)
        later = propagate_batch_to_impact(
            model,
            flown.states[gone],
            watch_days * day,
            start_times=flown.times[gone],
            events=[ClosestApproach(theirs)],
            tolerance=TOLERANCE,
            workers=1,
        )
        late_case, _, _, late_ranges = _minima(model, later, theirs)
        last_km = norm(later.states[:, :3] - theirs.positions(later.times)) * model.length_unit_km
        return_km[gone] = np.minimum(_least(len(gone), late_case, late_ranges), last_km)
        later_impact[gone] = hit_a_body(later)
    return Outcomes(
        flown.elapsed / day,
        departed,
        hit_a_body(flown),
        _least(count, case, ranges, counted),
        _least(count, case, ranges, ~counted & (since > _RELEASE_DAYS)),
        np.where(np.isfinite(first_contact), first_contact, np.nan),
        _least(count, case, ranges, counted & at_perilune),
        return_km,
        later_impact,
    )


def hit_a_body(flown: BatchResult) -> Bools:
    return (flown.status == Status.MOON_IMPACT.value) | (flown.status == Status.EARTH_IMPACT.value)


def _minima(
    model: Model, flown: BatchResult, gateway: Companions
) -> tuple[Ints, Floats, Floats, Floats]:
    """Case, time, state and range in km of each minimum of the range."""
    hits = flown.hits
    case, times, states = (
        values[hits.event == 0] for values in (hits.case, hits.times, hits.states)
    )
    apart = states[:, :3] - gateway.for_cases(case).positions(times)
    return case, times, states, norm(apart) * model.length_unit_km


def _least(count: int, case: Ints, values: Floats, wanted: Bools | slice = slice(None)) -> Floats:
    least = np.full(count, np.inf)
    np.minimum.at(least, case[wanted], values[wanted])
    return least
