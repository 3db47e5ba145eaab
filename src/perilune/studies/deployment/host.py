"""The host spacecraft's trajectory, error-free releases from it, and their most-stretching direction.

The host releases passive cubesats. It follows a periodic orbit of the CR3BP, a baseline (a reference
trajectory in the ephemeris model), or a simulated or predicted trajectory. The most-stretching direction is
the direction of Δv that gives the largest separation from the host after a given time, called the horizon.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, norm, rotate
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.model import Model
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.operations.burns import from_vnb, with_impulse
from perilune.orbits.anomalies import time_at_anomaly
from perilune.orbits.baseline import Baseline
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stretching import MOST_STRETCHING, stretching_directions
from perilune.propagation.companion import Companions, track
from perilune.propagation.events import ClosestApproach
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, stack_tables, table
from perilune.studies.deployment.outcomes import (
    INTEGRATION_TOLERANCE,
    ReleaseOutcomes,
    propagate_releases,
)
from perilune.studies.deployment.settings import CubesatForces, SafetyRules

RELEASES_PER_CHUNK = 2048  # This bounds the memory that one thread's batch takes.
PROGRESS_LABEL = "Propagating releases"
_PERIOD_MARGIN_REVS = 0.2  # A baseline's revolutions differ a little from the CR3BP period.


@dataclass(frozen=True, eq=False)
class Host:
    """One trajectory of the spacecraft that releases the cubesats, such as the Gateway.

    Times and states are in the units of `model`: nondimensional in the CR3BP, and TDB seconds, km and
    km/s in the ephemeris model. A release's Δv is in m/s, along the rotating-frame VNB axes.
    """

    model: Model  # the cubesats' force model, whose Cr·A/m may differ from the host's
    orbit: PeriodicOrbit  # the CR3BP orbit that the host follows
    states: Callable[[Floats], Floats]  # the host's states (..., 6) at times (...)
    track: Floats  # the same trajectory, packed for the closest-approach event

    @classmethod
    def periodic(cls, orbit: PeriodicOrbit, days: float) -> "Host":
        """A host on the CR3BP orbit, which covers `days` after any release in the first period."""
        period_starts = np.arange(math.ceil(days / orbit.period_days) + 2)[:, None] * orbit.period
        knots = (orbit.times()[:-1] + period_starts).ravel()
        return cls(
            model=orbit.model, orbit=orbit, states=orbit.states, track=track(orbit.states, knots)
        )

    @classmethod
    def on_baseline(
        cls, baseline: Baseline, model: Model, orbit: PeriodicOrbit, revs: range, days: float
    ) -> "Host":
        """A host on a baseline, which covers `days` after any release in the revolutions `revs`."""
        last_rev = revs[-1] + revolutions_in(days, orbit)
        baseline.require_revolutions(
            last_rev, f"propagating a release in revolution {revs[-1]} for {days:g} days"
        )
        times = baseline.trajectory.times()
        first, last = np.searchsorted(times, baseline.perilunes.tdb_s[[revs[0] - 1, last_rev]])
        states = baseline.trajectory.states
        knots = times[max(first - 1, 0) : last + 1]
        return cls(model=model, orbit=orbit, states=states, track=track(states, knots))

    def released(self, times: Floats, dv_vnb_m_s: Floats) -> Floats:
        """The states (n, 6) of cubesats just after error-free releases at `times`, (n,)."""
        states = self.states(times)
        return with_impulse(states, from_vnb(self.model, times, states, dv_vnb_m_s))

    def outcomes(
        self, times: Floats, dv_vnb_m_s: Floats, rules: SafetyRules, execution: Execution
    ) -> ReleaseOutcomes:
        """The outcomes of error-free releases at `times`, (...), with `dv_vnb_m_s`, (..., 3).

        The two arrays are broadcast against each other, and the outcomes are in flattened order.
        """
        shape = np.broadcast_shapes(np.shape(times), dv_vnb_m_s.shape[:-1])
        all_times = np.broadcast_to(times, shape).ravel()
        all_dv = np.broadcast_to(dv_vnb_m_s, (*shape, 3)).reshape(-1, 3)
        hosts = Companions.of([self.track])

        def work(rows: Ints) -> ReleaseOutcomes:
            states = self.released(all_times[rows], all_dv[rows])
            return propagate_releases(
                self.model, all_times[rows], states, hosts=hosts, orbit=self.orbit, rules=rules
            )

        return ReleaseOutcomes.join(
            execution.map_rows(PROGRESS_LABEL, work, len(all_times), RELEASES_PER_CHUNK)
        )

    def range_histories(
        self, times: Floats, states: Floats, days: Floats, case_numbers: Ints
    ) -> Columns:
        """A table of the cubesats' range to the host, at the integrator's steps and at each minimum.

        Cubesat i starts from `states[i]` at `times[i]`, and is propagated for `days[i]`. Its rows have
        `case_numbers[i]` in the column `case`.
        """
        one_day = DAY_S / self.model.time_unit_s
        batch = propagate_batch_to_impact(
            self.model,
            states,
            days * one_day,
            start_times=times,
            events=[ClosestApproach(Companions.of([self.track]))],
            dense=True,
            tolerance=INTEGRATION_TOLERANCE,
            workers=1,
        )
        histories = []
        for case, number in enumerate(case_numbers):
            arc = batch.arc(case)
            samples = np.union1d(arc.knots[1::2], batch.hits.times[batch.hits.case == case])
            offsets = (arc(samples) - self.states(samples))[:, :3]
            histories.append(
                table(
                    case=number,
                    days=(samples - times[case]) / one_day,
                    range_km=norm(offsets) * self.model.length_unit_km,
                )
            )
        return stack_tables(histories)


def cubesat_model(settings: CubesatForces, host_model: EphemerisModel) -> EphemerisModel:
    """The host's force model, with the cubesat's own Cr·A/m if the settings give one."""
    if settings.cubesat_cr_area_mass is None:
        return host_model
    return replace(host_model, cr_area_mass_m2_kg=settings.cubesat_cr_area_mass)


def revolutions_in(days: float, orbit: PeriodicOrbit) -> int:
    """A number of whole revolutions of a baseline that is enough to cover `days`."""
    return math.ceil(days / orbit.period_days + _PERIOD_MARGIN_REVS)


def stretching_vnb(
    orbit: PeriodicOrbit, times: Floats, horizons_revs: Floats, which: int = MOST_STRETCHING
) -> Floats:
    """The most-stretching or most-restoring directions (..., 3), in the rotating-frame VNB axes.

    These are the unit vectors u that maximise or minimise |Φ_rv u|, where Φ_rv = ∂r(t + h)/∂v(t) is a
    block of the CR3BP orbit's STM, so they are its first and last right singular vectors. The
    nondimensional `times` t and the horizons h are broadcast against each other.
    """
    _, directions = stretching_directions(orbit, times, horizons_revs, position_only=True)
    rotating_states = orbit.model.rotating_view(times, orbit.states(times))[0]
    return rotate(frames.vnb_axes(rotating_states), directions[..., which, :])


def times_at_anomalies(orbit: PeriodicOrbit, anomalies_deg: Floats) -> Floats:
    """The nondimensional times at which the CR3BP orbit has these anomalies."""
    return np.array([time_at_anomaly(orbit, degrees) for degrees in anomalies_deg])
