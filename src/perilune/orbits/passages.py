"""Where the revolutions of a trajectory begin, if it has no close perilune to count them by."""

from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, dot, norm, unit
from perilune.environment.constants import DAY_S, LENGTH_UNIT_KM, TIME_UNIT_S
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.roots import rising_zeros, subdivide
from perilune.propagation.trajectory import Trajectory

HIGHEST_NRHO_KM = 20_000.0  # of its perilune in the CR3BP

_LOW_ORBIT_KM = 12_000.0
_LONGEST_NRHO_PERIOD_S = 11.0 * DAY_S
_PHASE_WINDOW = 0.1  # how early or late a passage may be, in periods


def has_close_perilunes(path: Trajectory) -> bool:
    """A path that is too short to tell counts as an NRHO's."""
    passes = path.perilunes
    if not len(passes):
        return path.stop.seconds_since(path.start) < _LONGEST_NRHO_PERIOD_S
    if len(passes) == 1:
        return bool(passes.radius_km[0] < 1.15 * HIGHEST_NRHO_KM)
    usual_km = np.median(passes.radius_km)
    highest_km = np.median(norm(path.states((passes.tdb_s[1:] + passes.tdb_s[:-1]) / 2.0)[:, :3]))
    return bool(
        highest_km < _LOW_ORBIT_KM or usual_km < min(1.15 * HIGHEST_NRHO_KM, 0.4 * highest_km)
    )


def pulsating(path: Trajectory, times: Floats) -> Floats:
    """Moon-centred rotating positions, in Earth-Moon distances of the moment."""
    distance = norm(path.ephemeris.evaluate("earth", times)[0])
    return path.states(times, frame="earth-moon-rotating")[..., :3] / distance[..., None]


def distances_from_orbit(positions: Floats, orbit: PeriodicOrbit) -> Floats:
    """Of pulsating positions from the orbit's curve, over that curve's extent."""
    from scipy.spatial import KDTree

    curve = orbit.states(subdivide(orbit.times(), 12))[:, :3] - [1.0 - orbit.model.mu, 0.0, 0.0]
    return KDTree(curve).query(positions)[0] / norm(np.ptp(curve, axis=0))


class Gate(NamedTuple):
    """A plane across an orbit, in Moon-centred pulsating coordinates."""

    position: Floats
    heading: Floats
    period_s: float
    size: float  # the orbit's greatest distance from the Moon

    @classmethod
    def of(cls, orbit: PeriodicOrbit) -> "Gate":
        """At the orbit's closest perilune."""
        state = orbit.states(orbit.perilune_time)
        return cls(
            state[:3] - [1.0 - orbit.model.mu, 0.0, 0.0],
            unit(state[3:]),
            orbit.period * TIME_UNIT_S,
            orbit.apolune_radius_km / LENGTH_UNIT_KM,
        )


def through_gate(path: Trajectory, orbit: PeriodicOrbit) -> Floats:
    gate = Gate.of(orbit)
    return _through(path, gate.position, gate.heading)


def _through(path: Trajectory, position: Floats, heading: Floats) -> Floats:
    return rising_zeros(
        lambda times: dot(pulsating(path, times) - position, heading), path.times(2)
    )


def passage_times(path: Trajectory, orbit: PeriodicOrbit, due_tdb_s: float | None = None) -> Floats:
    """Through the plane across the orbit's perilune, from the first crossing on.

    For a trajectory that may start anywhere on the orbit, `due_tdb_s` is roughly the time of one.
    """
    return once_per_period(path, Gate.of(orbit), due_tdb_s)


def once_per_period(path: Trajectory, gate: Gate, due_tdb_s: float | None) -> Floats:
    """The plane may be crossed elsewhere too, so each passage is the one a period after the last."""
    times, period_s = _through(path, gate.position, gate.heading), gate.period_s
    if due_tdb_s is not None:
        periods = (times - due_tdb_s) / period_s
        in_phase = np.abs(periods - np.round(periods)) < _PHASE_WINDOW
        times = times[np.cumsum(in_phase) > 0]
    kept = times[:1].tolist()
    while kept and (off := np.abs(times - kept[-1] - period_s)).min() < 0.3 * period_s:
        near = np.flatnonzero(off < 0.3 * period_s)
        astray = norm(pulsating(path, times[near]) - gate.position) / gate.size
        kept.append(times[near[np.argmin(astray + off[near] / period_s)]])
    return np.array(kept)


def plane_crossings(path: Trajectory) -> Floats:
    """Of the x-z plane, in the direction that passes nearer to the Moon. None, unless regular."""
    both = [_through(path, np.zeros(3), sign * np.eye(3)[1]) for sign in (1.0, -1.0)]
    regular = [t for t in both if len(t) > 1 and np.ptp(np.diff(t)) < 0.5 * np.diff(t).mean()]
    return min(regular, key=lambda t: norm(pulsating(path, t)).mean(), default=np.zeros(0))
