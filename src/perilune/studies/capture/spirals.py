"""Finds capture trajectories by propagating backwards from the science orbit and out through L2.

This is the method of Folta, Bosanac, Cox and Howell, "The Lunar IceCube Mission Challenge". In forward
time, each trajectory crosses the Poincaré section beyond L2, coasts to an apse, ignites there, and
thrusts against its velocity until it is in the science orbit.

The science orbit is the lunar orbit in which a capture ends. The section is a plane normal to the
Earth-Moon line, just beyond L2. Epochs are TDB seconds past J2000, and states are Moon-centred J2000, in km
and km/s.
"""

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

ANTI_VELOCITY = (-1.0, 0.0, 0.0)  # as a thrust direction in velocity-normal-conormal axes
TOLERANCE = 1e-12  # of the integrator; errors grow over hundreds of revolutions and near L2
MAX_COAST_S = 50.0 * DAY_S  # the paper's limit on the coast before ignition

# An orbit that stays within this radius has the L1 and L2 necks closed by a wide margin, so its
# apses need not be located.
_DEEPLY_BOUND_KM = 18_000.0
_DEPARTED_KM = 100_000.0  # a spiral this far from the Moon is well beyond L1 and L2, and has left
_MIN_APOGEE_FROM_MOON_KM = 150_000.0  # a nearer apogee is part of a loop about the Moon or L2
# A coast is abandoned when its distance from the Moon reaches `SECTION_RADIUS_KM` plus this share of
# `section_km`. With the default section, crossings up to 89,000 km from the x axis are then found.
_COAST_LIMIT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class SpiralCrossings:
    """One row for each crossing of the section. A spiral may give several crossings, or none."""

    spiral: Ints  # the index of the spiral that the crossing leads to
    ignition_tdb_s: Floats
    mass_kg: Floats  # before ignition
    crossing_tdb_s: Floats
    states: Floats  # (crossings, 6): Moon-centred J2000, at the crossing
    coasts_through_perilune: Bools  # whether there is a lunar flyby before ignition
    endings: Ints  # (spirals,): each one's `Status`, which is COMPLETED if the propellant ran out


@dataclass(frozen=True)
class BackwardSpirals:
    """The models and limits with which spirals are propagated backwards from the science orbit."""

    forces: EphemerisModel
    engine: PoweredModel
    final_mass_kg: float
    propellant_kg: float
    section_km: float
    apogee_test: bool

    def crossings(self, times: Floats, states: Floats) -> SpiralCrossings:
        """The crossings that lead to these epochs, (n,), and J2000 states, (n, 6), of the orbit.

        Every apse of a spiral at which the L2 neck is open is tried as the point of ignition.
        """
        # Thrust backwards: first through the tightly bound revolutions, then recording the apses.
        full_tank = times - self.engine.burn_time_s(self.propellant_kg)
        start = powered_states(states, self.final_mass_kg, ANTI_VELOCITY)
        events: list[Event] = [SphereCrossing(_DEEPLY_BOUND_KM, stop_at=1)]
        inner = _propagate_back(self.engine, times, start, full_tank, events)
        rows = np.flatnonzero(inner.stopped_by == 0)
        events = [Periapsis(), Apoapsis(), SphereCrossing(_DEPARTED_KM, stop_at=1)]
        outer = _propagate_back(
            self.engine, inner.times[rows], inner.states[rows], full_tank[rows], events
        )
        endings = inner.status.copy()
        endings[rows] = outer.status
        hits = outer.hits
        jacobi = section.jacobi(self.forces, hits.times, hits.states)
        apses = np.flatnonzero((jacobi < section.libration_jacobi("L2")) & (hits.event < 2))
        ignitions = hits.times[apses]

        # Coast backwards from each apse, and keep the coasts that leave through the section.
        x_axis = (1.0, 0.0, 0.0)
        limit_km = section.SECTION_RADIUS_KM + _COAST_LIMIT_SHARE * self.section_km
        events = [
            PlaneCrossing(x_axis, self.section_km, stop_at=1),
            PlaneCrossing(x_axis, -self.section_km, stop_at=1),  # leaves through L1 instead
            SphereCrossing(limit_km, stop_at=1),
            Periapsis(section.FLYBY_RADIUS_KM),
        ]
        coast = _propagate_back(
            self.forces, ignitions, hits.states[apses, :6], ignitions - MAX_COAST_S, events
        )
        has_flyby = np.isin(np.arange(len(apses)), coast.hits.case[coast.hits.event == 3])
        kept = np.flatnonzero(coast.stopped_by == 0)
        if self.apogee_test:
            earliest = ignitions[kept] - MAX_COAST_S
            kept = kept[self._has_distant_apogee(coast.times[kept], coast.states[kept], earliest)]

        # A spiral that ended on the mean sphere may have met the terrain before reaching an apse.
        cases = hits.case[apses[kept]]
        suspect = np.flatnonzero(outer.status[cases] == Status.MOON_IMPACT.value)
        if suspect.size:
            spirals = rows[cases[suspect]]
            until = ignitions[kept[suspect]]
            again = _propagate_back(
                self.engine, inner.times[spirals], inner.states[spirals], until, []
            )
            kept = np.delete(kept, suspect[again.status != Status.COMPLETED.value])
        return SpiralCrossings(
            spiral=rows[hits.case[apses[kept]]],
            ignition_tdb_s=ignitions[kept],
            mass_kg=hits.states[apses[kept], MASS],
            crossing_tdb_s=coast.times[kept],
            states=coast.states[kept],
            coasts_through_perilune=has_flyby[kept],
            endings=endings,
        )

    def _has_distant_apogee(self, times: Floats, states: Floats, earliest: Floats) -> Bools:
        """Whether each backward coast has an apogee beyond the Moon's orbit, far from the Moon."""
        events = [Apoapsis(body="earth"), SphereCrossing(section.FLYBY_RADIUS_KM, stop_at=1)]
        hits = _propagate_back(self.forces, times, states, earliest, events).hits
        earth = frames.center_state("earth", hits.times, self.forces.ephemeris)[:, :3]
        position = hits.states[:, :3]
        distant = (
            (hits.event == 0)
            & (norm(position - earth) > norm(earth))
            & (norm(position) > _MIN_APOGEE_FROM_MOON_KM)
        )
        return np.isin(np.arange(len(times)), hits.case[distant])


def count_endings(endings: Ints) -> dict[str, int]:
    """The number of spirals that ended in each way, by its key in the summary."""
    names = {
        "left": Status.EVENT,
        "hit_the_moon": Status.MOON_IMPACT,
        "out_of_propellant": Status.COMPLETED,
    }
    counts = {name: int(np.sum(endings == status.value)) for name, status in names.items()}
    return counts | {"failed": len(endings) - sum(counts.values())}


def _propagate_back(
    model: EphemerisModel, times: Floats, states: Floats, until: Floats, events: list[Event]
) -> BatchResult:
    """Propagate each state back to its epoch `until`, to an event or to an impact.

    Every case that meets the terrain has the status of an impact. It may have been propagated past
    that point, as far as the Moon's mean sphere.
    """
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
