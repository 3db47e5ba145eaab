"""Captures, found by spiralling backwards from the science orbit and coasting out through L2."""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.events import Apoapsis, Event, Periapsis, PlaneCrossing, SphereCrossing
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.studies.capture import section

BRAKING = (-1.0, 0.0, 0.0)
TOLERANCE = 1e-12
COAST_S = 50.0 * DAY_S

_CLOSED_KM = 18_000.0  # an orbit that stays inside has both gateways shut by a wide margin
_GONE_KM, _AWAY_KM = 100_000.0, 150_000.0


@dataclass(frozen=True, eq=False)
class Captures:
    """One row for each crossing of the section; a spiral may give several, or none."""

    spiral: Ints
    ignition_tdb_s: Floats
    mass_kg: Floats
    crossing_tdb_s: Floats
    states: Floats  # at the crossing
    coasts_through_perilune: Bools
    endings: Ints  # one for each spiral: its `Status`, which is COMPLETED if the tank ran dry


@dataclass(frozen=True)
class Spirals:
    forces: EphemerisModel
    engine: PoweredModel
    final_mass_kg: float
    propellant_kg: float
    section_km: float
    apogee_test: bool

    def captures(self, times: Floats, states: Floats) -> Captures:
        """From these states in the science orbit, with ignition at any apse where L2 is open."""
        full = times - self.engine.burn_time_s(self.propellant_kg)
        start = powered_states(states, self.final_mass_kg, BRAKING)
        inner = _back(self.engine, times, start, full, [SphereCrossing(_CLOSED_KM, stop_at=1)])
        rows, endings = np.flatnonzero(inner.stopped_by == 0), inner.status.copy()
        events = [Periapsis(), Apoapsis(), SphereCrossing(_GONE_KM, stop_at=1)]
        outer = _back(self.engine, inner.times[rows], inner.states[rows], full[rows], events)
        endings[rows], hits = outer.status, outer.hits
        opened = section.jacobi(self.forces, hits.times, hits.states) < section.gate_jacobi("L2")
        apses = np.flatnonzero(opened & (hits.event < 2))
        ignitions = hits.times[apses]

        x_axis = (1.0, 0.0, 0.0)
        exits = [PlaneCrossing(x_axis, side * self.section_km, stop_at=1) for side in (1.0, -1.0)]
        events = [
            *exits,
            SphereCrossing(section.SECTION_RADIUS_KM + self.section_km / 4, stop_at=1),
            Periapsis(section.FLY_BY_KM),
        ]
        coast = _back(self.forces, ignitions, hits.states[apses, :6], ignitions - COAST_S, events)
        passed = np.isin(np.arange(len(apses)), coast.hits.case[coast.hits.event == 3])
        out = np.flatnonzero(coast.stopped_by == 0)
        if self.apogee_test:
            earliest = ignitions[out] - COAST_S
            out = out[self._come_from_afar(coast.times[out], coast.states[out], earliest)]
        # A spiral that ends on the mean sphere may have met the terrain before an ignition.
        cases = hits.case[apses[out]]
        doubtful = np.flatnonzero(outer.status[cases] == Status.MOON_IMPACT.value)
        if doubtful.size:
            first = rows[cases[doubtful]]
            until = ignitions[out[doubtful]]
            again = _back(self.engine, inner.times[first], inner.states[first], until, [])
            out = np.delete(out, doubtful[again.status != Status.COMPLETED.value])
        spiral, mass = rows[hits.case[apses[out]]], hits.states[apses[out], MASS]
        return Captures(
            spiral, ignitions[out], mass, coast.times[out], coast.states[out], passed[out], endings
        )

    def _come_from_afar(self, times: Floats, states: Floats, earliest: Floats) -> Bools:
        """Whether an apogee beyond the Moon's orbit, and well away from it, came before."""
        events = [Apoapsis(body="earth"), SphereCrossing(section.FLY_BY_KM, stop_at=1)]
        hits = _back(self.forces, times, states, earliest, events).hits
        earth = frames.center_state("earth", hits.times, self.forces.ephemeris)[:, :3]
        place = hits.states[:, :3]
        beyond = (hits.event == 0) & (norm(place - earth) > norm(earth)) & (norm(place) > _AWAY_KM)
        return np.isin(np.arange(len(times)), hits.case[beyond])


def count_endings(endings: Ints) -> dict[str, int]:
    names = {
        "left": Status.EVENT,
        "hit_the_moon": Status.MOON_IMPACT,
        "out_of_propellant": Status.COMPLETED,
    }
    counts = {name: int(np.sum(endings == status.value)) for name, status in names.items()}
    return counts | {"failed": len(endings) - sum(counts.values())}


def _back(
    model: EphemerisModel, times: Floats, states: Floats, until: Floats, events: list[Event]
) -> BatchResult:
    """Every case that meets the terrain ends as an impact, though perhaps later, on the mean sphere."""
    return propagate_batch_to_impact(
        model,
        states,
        until - times,
        start_times=times,
        events=events,
        survivors_only=True,
        tolerance=TOLERANCE,
        workers=1,
    )
