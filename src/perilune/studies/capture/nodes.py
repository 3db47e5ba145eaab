"""The multiple-shooting nodes of a low-thrust capture, between which are burns or coasts."""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, dot, norm, unit
from perilune.dynamics.powered import PoweredModel
from perilune.dynamics.thrust import MASS, POWERED_SIZE, STEERING
from perilune.environment.constants import DAY_S
from perilune.formats.schedule import ThrustSchedule
from perilune.orbits.conics import Conics, semi_major_axis_km
from perilune.orbits.lifetime import period_s
from perilune.propagation.dense import DenseArc
from perilune.propagation.trajectory import Trajectory
from perilune.studies.capture.powered_trajectory import PoweredTrajectory, propagate_schedule
from perilune.studies.capture.spirals import ANTI_VELOCITY

TIME = POWERED_SIZE  # the column of a node's epoch, which follows its powered state
NODE_SIZE = POWERED_SIZE + 1

# Nodes lie between these fractions of the time from one perilune to the next. Near a perilune, a
# small error of timing would be a large defect.
_FIRST_NODE_PHASE = 0.2
_LAST_NODE_PHASE = 0.8
_MIN_NODES_PER_REVOLUTION = 3  # an odd number puts one near apolune
# A revolution gets two more nodes for each such span that it lasts, which limits each arc's sensitivity.
_LONG_ARC_S = 3.0 * DAY_S
# A longer gap between perilunes, in osculating periods, means that a near-circular spiral has skipped one.
_MAX_PERIODS_BETWEEN_PERILUNES = 1.6
_MAX_KEPLERIAN_AXIS_KM = 12_000.0  # the osculating period of a larger orbit is not reliable

_EXTENSION_S = 20.0 * DAY_S  # the most thrust that is appended at once, since it is uncorrected
# A node counts as an apolune if the sine of its flight-path angle is smaller than this in magnitude.
_APOLUNE_MAX_SINE = 0.15
_CIRCULAR_ECCENTRICITY = 0.02  # below this, any node may be the last
_SHORTEST_ARC_S = 120.0  # a Newton step could easily reverse a shorter arc


def node_times(path: Trajectory) -> Floats:
    """Node epochs in TDB seconds: the start, then three or more in each whole revolution.

    No node is near a perilune. The last revolution's last node is dropped, so that a spiral's nodes
    end near an apolune.
    """
    boundaries = np.append(path.start.tdb_s, path.perilunes.tdb_s)
    ends = np.append(boundaries[1:], path.stop.tdb_s)
    states = path.states(ends)
    axes_km = np.abs(semi_major_axis_km(states))
    periods = (ends - boundaries) / period_s(states)
    # A near-circular spiral has no perilunes, and is divided by its period instead.
    circular = (periods > _MAX_PERIODS_BETWEEN_PERILUNES) & (axes_km < _MAX_KEPLERIAN_AXIS_KM)
    added = [
        np.linspace(boundaries[row], ends[row], round(periods[row]) + 1)[1:-1]
        for row in np.flatnonzero(circular)
    ]
    boundaries = np.sort(np.concatenate([boundaries, *added]))
    revolutions = []
    for start, span in zip(boundaries[:-1], np.diff(boundaries), strict=True):
        count = _MIN_NODES_PER_REVOLUTION + 2 * int(span / _LONG_ARC_S)
        revolutions.append(start + span * np.linspace(_FIRST_NODE_PHASE, _LAST_NODE_PHASE, count))
    return np.concatenate([boundaries[:1], *revolutions])[: -1 if revolutions else None]


@dataclass(frozen=True, eq=False)
class Nodes:
    """The unknowns of the multiple-shooting problem.

    Each row of `points` is a Moon-centred J2000 state in km and km/s, a mass in kg, a thrust direction
    in velocity-normal-conormal axes, and an epoch in seconds after `origin`.
    """

    points: Floats  # (nodes, 11)
    origin: float  # TDB seconds past J2000
    thrusts: Bools  # (nodes - 1,): whether the engine is on from each node to the next

    @classmethod
    def along(cls, powered: PoweredTrajectory) -> "Nodes":
        """Nodes on a trajectory that coasts and then thrusts. Ignition moves to the nearest node."""
        times = node_times(powered.trajectory)
        ignition = times[np.argmin(np.abs(times - powered.schedule.starts[0]))]
        return cls(
            points=np.column_stack([powered.arc(times), times - times[0]]),
            origin=times[0],
            thrusts=times[:-1] >= ignition,
        )

    def ended_at(self, axis_km: float, engine: PoweredModel, max_turn_deg: float | None) -> "Nodes":
        """These nodes, extended or cut to end at the apolune whose semi-major axis is nearest `axis_km`.

        Added revolutions have anti-velocity thrust. With a limit on turns, their directions approach
        anti-velocity by half that limit at each node.
        """
        last, now = self.points[-1], self.times[-1:]
        burn = ThrustSchedule(now, now + _EXTENSION_S, np.array([ANTI_VELOCITY]))
        extension = propagate_schedule(
            engine,
            burn,
            start=now[0],
            stop=burn.stops[0],
            state=last[:6],
            mass_kg=last[MASS],
            propellant_kg=last[MASS] / 2.0,  # only keeps the mass positive
        )
        points = self.points
        if len(extension.trajectory.perilunes):
            added = Nodes.along(extension).points + last[TIME] * np.eye(NODE_SIZE)[TIME]
            points = np.vstack([points[:-1], added])
        if max_turn_deg:
            turn = math.radians(max_turn_deg) / 2.0
            direction = self.schedule.directions[-1]
            for row in range(len(self.points) - 1, len(points) - 1):
                across = ANTI_VELOCITY + direction * direction[0]  # normal to `direction`
                if math.atan2(norm(across), -direction[0]) < turn:
                    break
                direction = direction * math.cos(turn) + unit(across) * math.sin(turn)
                points[row, STEERING:TIME] = direction
        position, velocity = points[:, :3], points[:, 3:6]
        axes_km = semi_major_axis_km(points)
        level = np.abs(dot(unit(position), unit(velocity))) < _APOLUNE_MAX_SINE
        may_be_last = level & (norm(position) > axes_km)
        may_be_last |= Conics.of(points).eccentricity < _CIRCULAR_ECCENTRICITY
        end = int(np.argmin(np.where(may_be_last, np.abs(axes_km - axis_km), np.inf)))
        thrusts = np.append(self.thrusts, np.ones(len(points) - len(self.points), bool))
        return Nodes(points[: end + 1], self.origin, thrusts[:end])

    def with_coasts(self, spans: Floats, arc: DenseArc) -> "Nodes":
        """These nodes, with the engine off in each span and new nodes at the spans' ends.

        `spans` is (n, 2), in TDB seconds and in order. `arc` is the trajectory through these nodes.
        """
        old = self.times
        edges = spans.ravel()
        inner = edges[(edges > old[0] + _SHORTEST_ARC_S) & (edges < old[-1] - _SHORTEST_ARC_S)]
        replaced = np.abs(old[:, None] - inner).min(axis=1, initial=np.inf) < _SHORTEST_ARC_S
        times = np.union1d(old[~replaced], inner)
        middles = (times[1:] + times[:-1]) / 2.0
        old_arc = np.searchsorted(old, middles) - 1
        points = np.column_stack([arc(times), times - self.origin])
        points[:-1, STEERING:TIME] = self.points[old_arc, STEERING:TIME]
        in_span = np.searchsorted(edges, middles) % 2 == 1
        return Nodes(points, self.origin, self.thrusts[old_arc] & ~in_span)

    @property
    def times(self) -> Floats:
        """The nodes' epochs, in TDB seconds past J2000."""
        return self.origin + self.points[:, TIME]

    @property
    def schedule(self) -> ThrustSchedule:
        """One burn for each arc on which the engine is on."""
        times, burns = self.times, self.thrusts
        return ThrustSchedule(
            starts=times[:-1][burns],
            stops=times[1:][burns],
            directions=unit(self.points[:-1][burns, STEERING:TIME]),
        )
