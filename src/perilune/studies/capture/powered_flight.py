"""Fly a thrust schedule forwards."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.dynamics.ephemeris_kernel import EphemerisTerms
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS, STEERING
from perilune.errors import InputError
from perilune.formats.schedule import Schedule
from perilune.orbits.eclipses import find_eclipses
from perilune.orbits.impact import first_impact
from perilune.propagation.batch import propagate_batch
from perilune.propagation.dense import DenseArc
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.capture.spirals import BRAKING, TOLERANCE


@dataclass(frozen=True, eq=False)
class Flight:
    engine: PoweredModel
    arc: DenseArc  # of powered states
    status: Status
    schedule: Schedule  # as far as the propellant allowed
    ran_dry: bool

    @cached_property
    def trajectory(self) -> Trajectory:
        return Trajectory((self.arc.motion(),), self.engine.ephemeris, self.status)

    def masses_kg(self, times: Floats) -> Floats:
        return self.arc(times)[..., MASS]


def fly_schedule(
    engine: PoweredModel,
    start: float,
    state: Floats,
    mass_kg: float,
    schedule: Schedule,
    propellant_kg: float,
    until: float,
) -> Flight:
    """From a Moon-centred J2000 state to `until`, or to an impact on the terrain or the Earth.

    An empty tank ends the thrust.
    """
    engine.require(start, until)
    limit_s = engine.burn_time_s(propellant_kg)
    ran_dry, schedule = schedule.burn_s > limit_s, schedule.at_most(limit_s)
    edges = np.concatenate(
        [[start], np.column_stack([schedule.starts, schedule.stops]).ravel(), [until]]
    )
    first = powered_states(state, mass_kg, BRAKING)
    flight = Flight(engine, *_fly_legs(engine, first, schedule, edges), schedule, ran_dry)
    impact = first_impact(flight.trajectory)
    if impact is None:
        return flight
    if impact.tdb_s - start < engine.instant:
        raise InputError("the arrival is under the surface; check its centre and its units")
    arc, _ = _fly_legs(engine, first, schedule, np.minimum(edges, impact.tdb_s))
    return Flight(engine, arc, impact.status, schedule, ran_dry)


def _fly_legs(
    engine: PoweredModel, first: Floats, schedule: Schedule, edges: Floats
) -> tuple[DenseArc, Status]:
    """Coasts and burns take turns between the `edges`, from a powered state."""
    now, arcs, status = first.copy(), [], Status.COMPLETED
    for leg in np.flatnonzero(np.diff(edges) > 0.0):
        if leg % 2:
            now[STEERING:] = schedule.directions[leg // 2]
        flown = propagate_batch(
            engine,
            now,
            edges[leg + 1] - edges[leg],
            start_times=edges[leg],
            dense=True,
            parameters={"thrust_n": engine.thrust_n * (leg % 2)},
            tolerance=TOLERANCE,
            workers=1,
        )
        now, status = flown.states[0].copy(), Status(flown.status[0])
        if flown.elapsed[0]:
            arcs.append(flown.arc(0))
        if status != Status.COMPLETED:
            break
    if not arcs:
        raise InputError(f"the arrival {status.message}; check its centre and its units")
    return DenseArc.join(arcs), status


def turns_deg(directions: Floats) -> Floats:
    """From each burn to the next."""
    a, b = directions[:-1], directions[1:]
    return np.degrees(np.arctan2(norm(cross(a, b)), dot(a, b)))


def shadows(path: Trajectory) -> Floats:
    """Rows of entry and exit, from first to last contact. Those within ten minutes are merged."""
    spans: list[list[float]] = []
    for eclipse in find_eclipses(path):
        if spans and eclipse.entry.tdb_s <= spans[-1][1] + 600.0:
            spans[-1][1] = max(spans[-1][1], eclipse.exit.tdb_s)
        else:
            spans.append([eclipse.entry.tdb_s, eclipse.exit.tdb_s])
    return np.reshape(spans, (-1, 2))


@dataclass(frozen=True, kw_only=True)
class SunPowered(PoweredModel):
    """Its thrust fades in the shadows, which stands in for coasts that are not yet planned."""

    def kernel_terms(self, start: float, stop: float) -> tuple[EphemerisTerms, int]:
        terms, rows = super().kernel_terms(start, stop)
        return terms._replace(shadow=True, sun_powered=True), rows
