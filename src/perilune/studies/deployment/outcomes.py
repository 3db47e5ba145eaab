"""Propagates released cubesats until they depart from the orbit, and judges whether each was safe.

The host is the spacecraft that releases the cubesat. A recontact is a closest approach inside the keep-out
sphere around the host, more than half a revolution after release. The criteria follow Davis,
Zimovan-Spreen, Power and Howell, "Cubesat Deployment from a Near Rectilinear Halo Orbit", which is called
the paper below.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, Ints, Rows, norm
from perilune.dynamics.model import Model
from perilune.environment.constants import DAY_S
from perilune.operations.departure import half_squared_distance
from perilune.orbits.anomalies import is_nrho
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.companion import Companions
from perilune.propagation.events import ClosestApproach, MomentumIntegral
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.studies.deployment.settings import SafetyRules

# A study propagates up to millions of releases, and judges them by ranges of kilometres, so it trades
# some of the integrator's accuracy for speed.
INTEGRATION_TOLERANCE = 1e-10
# After a release past apolune, the range always falls briefly at the first perilune. As in the paper,
# a closest approach this soon after release is therefore not a recontact.
_EARLY_REVS = 0.5
# The range is zero at release, so a minimum this soon after it is the release itself.
_SEPARATION_DAYS = 600.0 / DAY_S
# A closest approach is at perilune if the cubesat is within this many perilune radii of the Moon. On
# the 9:2 NRHO that is about 10,000 km, or three hours on each side of perilune.
_NEAR_PERILUNE_RADII = 3.0


@dataclass(frozen=True, eq=False)
class ReleaseOutcomes(Rows):
    """What became of each released cubesat. Every field has the shape (releases,).

    A closest approach is a local minimum of the range to the host. A range is infinite if the cubesat
    made no closest approach of that kind.
    """

    days: Floats  # from release to departure, to impact, or to the limit `max_days`
    departed: Bools
    impact: Bools  # on the Moon or the Earth, before departure
    min_range_km: Floats  # the closest approach from half a revolution after release to departure
    early_range_km: Floats  # the closest approach in the first half revolution
    recontact_days: Floats  # the time of the first recontact, or NaN if there is none
    perilune_range_km: Floats  # the closest approach near perilune, after the first half revolution
    return_km: Floats  # the closest approach, or the final range, in `watch_days` after departure
    later_impact: Bools  # within `watch_days` after departure

    @property
    def recontact(self) -> Bools:
        return np.isfinite(self.recontact_days)

    def close_at_perilune(self, rules: SafetyRules) -> Bools:
        return self.perilune_range_km < rules.dip_km

    def close_early(self, rules: SafetyRules) -> Bools:
        return self.early_range_km < rules.early_pass_km

    def slow(self, rules: SafetyRules) -> Bools:
        """Whether a cubesat that hit nothing departed later than `quick_days`, or not at all."""
        return ~self.impact & (~self.departed | (self.days > rules.quick_days))

    def safe(self, rules: SafetyRules) -> Bools:
        """Whether a cubesat departed in time, with no impact, close approach or return to the host."""
        close = self.recontact | self.close_early(rules) | self.close_at_perilune(rules)
        returned = self.return_km < rules.keep_out_km
        return ~(close | returned | self.impact | self.slow(rules))


class _RangeMinima(NamedTuple):
    """All closest approaches of a batch of cubesats to their hosts, with one row for each."""

    case: Ints
    times: Floats
    states: Floats
    range_km: Floats


def propagate_releases(
    model: Model,
    times: Floats,
    states: Floats,
    hosts: Companions,
    orbit: PeriodicOrbit,
    rules: SafetyRules,
    watch_days: float = 0.0,
) -> ReleaseOutcomes:
    """Propagate cubesats until they depart from the orbit, and then for `watch_days` more.

    A cubesat departs when |MI| exceeds `rules.threshold`, where MI = ∫ r·v dt is its momentum integral
    since release, with r the nondimensional position from the Earth-Moon barycentre. On an orbit that is
    not an NRHO, the host's own integral is subtracted first. Departure and the closest approaches to the
    host are located as events.

    `times`, (n,), and `states`, (n, 6), are just after release, in the units of `model`. `hosts` has the
    trajectory of each cubesat's host, and `orbit` is the CR3BP orbit that the hosts follow.
    """
    one_day = DAY_S / model.time_unit_s
    count = len(states)
    if is_nrho(orbit):
        departure = MomentumIntegral(
            rules.threshold, half_squared_distance(model, times, states), stop_at=1
        )
    else:
        # The integral of the orbit itself may exceed the threshold, so the host's is subtracted.
        departure = MomentumIntegral(rules.threshold, 0.0, hosts, stop_at=1)
    batch = propagate_batch_to_impact(
        model,
        states,
        rules.max_days * one_day,
        events=[ClosestApproach(hosts), departure],
        start_times=times,
        tolerance=INTEGRATION_TOLERANCE,
        workers=1,
    )
    case, approach_times, approach_states, range_km = _closest_approaches(model, batch, hosts)
    approach_days = (approach_times - times[case]) / one_day
    later = approach_days > _EARLY_REVS * orbit.period_days
    early = ~later & (approach_days > _SEPARATION_DAYS)
    from_moon = model.rotating_view(approach_times, approach_states)[0][:, :3]
    near_perilune = (
        norm(from_moon) * model.length_unit_km < _NEAR_PERILUNE_RADII * orbit.perilune_radius_km
    )
    is_recontact = later & (range_km < rules.keep_out_km)
    recontact_days = _minimum_by_case(count, case, approach_days, is_recontact)

    departed = batch.status == Status.EVENT.value
    return_km = np.full(count, np.inf)
    later_impact = np.zeros(count, dtype=bool)
    if watch_days and departed.any():
        watched = np.flatnonzero(departed)
        return_km[watched], later_impact[watched] = _after_departure(
            model,
            batch.times[watched],
            batch.states[watched],
            hosts=hosts.for_cases(watched),
            duration=watch_days * one_day,
        )
    return ReleaseOutcomes(
        days=batch.elapsed / one_day,
        departed=departed,
        impact=_hit_a_body(batch),
        min_range_km=_minimum_by_case(count, case, range_km, later),
        early_range_km=_minimum_by_case(count, case, range_km, early),
        recontact_days=np.where(np.isfinite(recontact_days), recontact_days, np.nan),
        perilune_range_km=_minimum_by_case(count, case, range_km, later & near_perilune),
        return_km=return_km,
        later_impact=later_impact,
    )


def outcome_counts(outcomes: ReleaseOutcomes, rules: SafetyRules) -> dict[str, Any]:
    """The summary's counts of each kind of unsafe outcome. A release may count under several."""
    return {
        "recontacts": outcomes.recontact.sum(),
        "early_passes": outcomes.close_early(rules).sum(),
        "impacts": outcomes.impact.sum(),
        "slow_departures": outcomes.slow(rules).sum(),
        "not_departed": np.sum(~outcomes.departed & ~outcomes.impact),
        "perilune_dips": outcomes.close_at_perilune(rules).sum(),
    }


def outcome_columns(outcomes: ReleaseOutcomes, rules: SafetyRules) -> dict[str, Any]:
    """The columns of a table that has one row for each release."""
    return {
        "safe": outcomes.safe(rules),
        "days_to_depart": outcomes.days,
        "departed": outcomes.departed,
        "impact": outcomes.impact,
        "recontact_days": outcomes.recontact_days,
        "min_range_km": outcomes.min_range_km,
        "early_range_km": outcomes.early_range_km,
        "perilune_range_km": outcomes.perilune_range_km,
    }


def outcome_warnings(outcomes: ReleaseOutcomes, rules: SafetyRules) -> tuple[str, ...]:
    """A warning if the statistics of the time to depart include cubesats that did not depart."""
    if outcomes.departed.all():
        return ()
    return (
        f"{np.sum(~outcomes.departed)} of {len(outcomes.days)} cubesats hit the Moon or the Earth, or had "
        f"not departed after {rules.max_days:g} days. The statistics of the time to depart include them, "
        "with the time at which their propagation ended.",
    )


def _after_departure(
    model: Model, times: Floats, states: Floats, hosts: Companions, duration: float
) -> tuple[Floats, Bools]:
    """Each cubesat's smallest range to its host in km over a further `duration`, and whether it impacts."""
    batch = propagate_batch_to_impact(
        model,
        states,
        duration,
        start_times=times,
        events=[ClosestApproach(hosts)],
        tolerance=INTEGRATION_TOLERANCE,
        workers=1,
    )
    approaches = _closest_approaches(model, batch, hosts)
    closest_km = _minimum_by_case(len(states), approaches.case, approaches.range_km)
    final_km = norm(batch.states[:, :3] - hosts.positions(batch.times)) * model.length_unit_km
    return np.minimum(closest_km, final_km), _hit_a_body(batch)


def _hit_a_body(batch: BatchResult) -> Bools:
    return (batch.status == Status.MOON_IMPACT.value) | (batch.status == Status.EARTH_IMPACT.value)


def _closest_approaches(model: Model, batch: BatchResult, hosts: Companions) -> _RangeMinima:
    """The closest approaches of a batch whose first event is `ClosestApproach`."""
    hits = batch.hits
    case, times, states = (
        values[hits.event == 0] for values in (hits.case, hits.times, hits.states)
    )
    offsets = states[:, :3] - hosts.for_cases(case).positions(times)
    return _RangeMinima(
        case=case, times=times, states=states, range_km=norm(offsets) * model.length_unit_km
    )


def _minimum_by_case(
    count: int, case: Ints, values: Floats, selected: Bools | slice = slice(None)
) -> Floats:
    """The smallest selected value of each of `count` cases, or infinity for a case that has none."""
    minima = np.full(count, np.inf)
    np.minimum.at(minima, case[selected], values[selected])
    return minima
