"""The Gateway that objects are released from: on its CR3BP orbit, on a baseline, or maintained."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, norm, rotate
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.model import Model
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.operations.burns import from_vnb, kicked
from perilune.orbits.baseline import Baseline
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import time_at_anomaly
from perilune.orbits.stretching import MOST_STRETCHING, stretching_directions
from perilune.propagation.companion import Companions, track
from perilune.propagation.events import ClosestApproach
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, stack_tables, table
from perilune.studies.deployment.outcomes import TOLERANCE, Outcomes, follow
from perilune.studies.deployment.settings import CubesatForces, SafetyRules

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Host:
    """One path of the Gateway, and the model of what it releases, in that model's own units."""

    model: Model
    orbit: PeriodicOrbit
    states: Callable[[Floats], Floats]
    track: Floats

    @classmethod
    def periodic(cls, orbit: PeriodicOrbit, days: float) -> "Host":
        """On the CR3BP orbit, for that long after any time in its first period."""
        laps = np.arange(math.ceil(days / orbit.period_days) + 2)[:, None] * orbit.period
        knots = (orbit.times()[:-1] + laps).ravel()
        return cls(orbit.model, orbit, orbit.states, track(orbit.states, knots))

    @classmethod
    def on_baseline(
        cls, baseline: Baseline, model: Model, orbit: PeriodicOrbit, revs: range, days: float
    ) -> "Host":
        """On a baseline, for that long after any time in the revolutions."""
        last = revs[-1] + revolutions_in(days, orbit)
        baseline.require_revolutions(
            last, f"following a release in revolution {revs[-1]} for {days:g} days"
        )
        times, perilunes = baseline.trajectory.times(), baseline.perilunes.tdb_s
        first, stop = np.searchsorted(times, perilunes[[revs[0] - 1, last]])
        path = baseline.trajectory.states
        return cls(model, orbit, path, track(path, times[max(first - 1, 0) : stop + 1]))

    def released(self, times: Floats, dv_vnb_m_s: Floats) -> Floats:
        states = self.states(times)
        return kicked(states, from_vnb(self.model, times, states, dv_vnb_m_s))

    def outcomes(
        self, times: Floats, dv_vnb_m_s: Floats, rules: SafetyRules, execution: Execution
    ) -> Outcomes:
        """Of perfect releases at `times` (...) with `dv_vnb_m_s` (..., 3), broadcast and flattened."""
        shape = np.broadcast_shapes(np.shape(times), dv_vnb_m_s.shape[:-1])
        at = np.broadcast_to(times, shape).ravel()
        dv = np.broadcast_to(dv_vnb_m_s, (*shape, 3)).reshape(-1, 3)
        gateway = Companions.of([self.track])

        def work(rows: Ints) -> Outcomes:
            return follow(
                self.model, at[rows], self.released(at[rows], dv[rows]), gateway, self.orbit, rules
            )

        return Outcomes.join(execution.map_rows("Flying releases", work, len(at), _CHUNK))

    def range_histories(self, times: Floats, states: Floats, days: Floats, labels: Ints) -> Columns:
        """The range of released objects at every step, and at each of its minima."""
        day, event = DAY_S / self.model.time_unit_s, ClosestApproach(Companions.of([self.track]))
        flown = propagate_batch_to_impact(
            self.model,
            states,
            days * day,
            start_times=times,
            events=[event],
            dense=True,
            tolerance=TOLERANCE,
            workers=1,
        )
        parts = []
        for case, label in enumerate(labels):
            arc = flown.arc(case)
            at = np.union1d(arc.knots[1::2], flown.hits.times[flown.hits.case == case])
            ranges = norm((arc(at) - self.states(at))[:, :3]) * self.model.length_unit_km
            parts.append(table(case=label, days=(at - times[case]) / day, range_km=ranges))
        return stack_tables(parts)


def cubesat_model(settings: CubesatForces, gateway: EphemerisModel) -> EphemerisModel:
    area = settings.cubesat_cr_area_mass
    return gateway if area is None else replace(gateway, cr_area_mass_m2_kg=area)


def revolutions_in(days: float, orbit: PeriodicOrbit) -> int:
    """Enough whole revolutions to cover that many days, however their periods vary."""
    return math.ceil(days / orbit.period_days + 0.2)


def stretching_vnb(
    orbit: PeriodicOrbit, times: Floats, horizons: Floats, which: int = MOST_STRETCHING
) -> Floats:
    """The V, N and B components of the direction that changes the position most, or least."""
    direction = stretching_directions(orbit, times, horizons, position_only=True)[1][..., which, :]
    return rotate(
        frames.vnb_axes(orbit.model.rotating_view(times, orbit.states(times))[0]), direction
    )


def times_at_anomalies(orbit: PeriodicOrbit, anomalies_deg: Floats) -> Floats:
    return np.array([time_at_anomaly(orbit, degrees) for degrees in anomalies_deg])
