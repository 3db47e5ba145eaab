"""Propagates a thrust schedule, and measures its turns and its eclipses.

A turn is the change of thrust direction from one burn to the next. A powered state, (10,), is a
Moon-centred J2000 position and velocity in km and km/s, a mass in kg, and a thrust direction in
velocity-normal-conormal axes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perilune.arrays import Floats, cross, dot, norm
from perilune.dynamics.ephemeris_kernel import EphemerisTerms
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS, STEERING
from perilune.errors import InputError
from perilune.formats.schedule import ThrustSchedule
from perilune.orbits.eclipses import find_eclipses
from perilune.orbits.impact import first_impact
from perilune.propagation.batch import propagate_batch
from perilune.propagation.dense import DenseArc
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.capture.spirals import ANTI_VELOCITY, TOLERANCE

_MIN_SUNLIT_S = 600.0  # a shorter time between two eclipses is not worth a burn of its own


@dataclass(frozen=True, eq=False)
class PoweredTrajectory:
    """A trajectory under a thrust schedule, with the spacecraft's mass."""

    engine: PoweredModel
    arc: DenseArc  # gives the powered state, (10,), at any epoch
    status: Status
    schedule: ThrustSchedule  # cut short if the propellant ran out
    out_of_propellant: bool

    @cached_property
    def trajectory(self) -> Trajectory:
        """The position and velocity alone."""
        return Trajectory((self.arc.motion(),), self.engine.ephemeris, self.status)

    def masses_kg(self, times: Floats) -> Floats:
        return self.arc(times)[..., MASS]


def propagate_schedule(
    engine: PoweredModel,
    schedule: ThrustSchedule,
    *,
    start: float,
    stop: float,
    state: Floats,
    mass_kg: float,
    propellant_kg: float,
) -> PoweredTrajectory:
    """Propagate a Moon-centred J2000 state, (6,), under a schedule from `start` to `stop`.

    The epochs are in TDB seconds. The trajectory ends early at an impact on the lunar terrain or the
    Earth. If the propellant runs out, the spacecraft coasts from then on.
    """
    engine.require(start, stop)
    max_burn_s = engine.burn_time_s(propellant_kg)
    out_of_propellant = schedule.burn_s > max_burn_s
    schedule = schedule.truncated(max_burn_s)
    edges = np.concatenate(
        [[start], np.column_stack([schedule.starts, schedule.stops]).ravel(), [stop]]
    )
    first = powered_states(state, mass_kg, ANTI_VELOCITY)
    arc, status = _propagate_legs(engine, first, schedule, edges)
    powered = PoweredTrajectory(
        engine=engine,
        arc=arc,
        status=status,
        schedule=schedule,
        out_of_propellant=out_of_propellant,
    )
    impact = first_impact(powered.trajectory)
    if impact is None:
        return powered
    if impact.tdb_s - start < engine.instant:
        raise InputError(
            "the arrival state is under the surface; check its central body, and that it is in km"
        )
    arc, _ = _propagate_legs(engine, first, schedule, np.minimum(edges, impact.tdb_s))
    return replace(powered, arc=arc, status=impact.status)


def _propagate_legs(
    engine: PoweredModel, first: Floats, schedule: ThrustSchedule, edges: Floats
) -> tuple[DenseArc, Status]:
    """Propagate a powered state through the legs between the epochs `edges`.

    The even legs are coasts, and the odd legs are the schedule's burns. Returns the joined trajectory,
    and the status of the last leg that was propagated.
    """
    state = first.copy()
    arcs = []
    status = Status.COMPLETED
    for leg in np.flatnonzero(np.diff(edges) > 0.0):
        if leg % 2:
            state[STEERING:] = schedule.directions[leg // 2]
        propagated = propagate_batch(
            engine,
            state,
            edges[leg + 1] - edges[leg],
            start_times=edges[leg],
            dense=True,
            parameters={"thrust_n": engine.thrust_n * (leg % 2)},
            tolerance=TOLERANCE,
            workers=1,
        )
        state = propagated.states[0].copy()
        status = Status(propagated.status[0])
        if propagated.elapsed[0]:
            arcs.append(propagated.arc(0))
        if status != Status.COMPLETED:
            break
    if not arcs:
        raise InputError(f"the arrival cannot be propagated: it {status.message}")
    return DenseArc.join(arcs), status


def turns_deg(directions: Floats) -> Floats:
    """The angles, (n - 1,), between consecutive thrust directions, (n, 3)."""
    a, b = directions[:-1], directions[1:]
    return np.degrees(np.arctan2(norm(cross(a, b)), dot(a, b)))


def eclipse_spans(path: Trajectory) -> Floats:
    """The entry and exit epochs of the eclipses, (n, 2), in TDB seconds and including the penumbra.

    Eclipses that are at most `_MIN_SUNLIT_S` apart are merged.
    """
    spans: list[list[float]] = []
    for eclipse in find_eclipses(path):
        if spans and eclipse.entry.tdb_s <= spans[-1][1] + _MIN_SUNLIT_S:
            spans[-1][1] = max(spans[-1][1], eclipse.exit.tdb_s)
        else:
            spans.append([eclipse.entry.tdb_s, eclipse.exit.tdb_s])
    return np.reshape(spans, (-1, 2))


@dataclass(frozen=True, kw_only=True)
class SolarPoweredModel(PoweredModel):
    """An engine whose thrust fades in eclipse. It stands in for coasts that are not yet scheduled."""

    def kernel_terms(self, start: float, stop: float) -> tuple[EphemerisTerms, int]:
        terms, rows = super().kernel_terms(start, stop)
        return terms._replace(shadow=True, sun_powered=True), rows
