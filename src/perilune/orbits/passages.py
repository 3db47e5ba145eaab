"""Counts the revolutions of a trajectory that has no single low perilune to count them by.

A revolution then begins where the trajectory crosses a Poincaré section. Sections are defined in
the pulsating frame: the Moon-centred Earth-Moon rotating frame, with the instantaneous Earth-Moon
distance as its length unit (LU). In that frame an ephemeris trajectory stays close to its CR3BP orbit.
"""

from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, dot, norm, unit
from perilune.environment.constants import DAY_S, LENGTH_UNIT_KM, TIME_UNIT_S
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.roots import rising_zeros, subdivide
from perilune.propagation.trajectory import Trajectory

MAX_NRHO_PERILUNE_KM = 20_000.0  # the conventional limit on an NRHO's perilune radius in the CR3BP
# An NRHO's apolune is at least this far from the Moon's orbital plane, unlike a planar orbit's.
MIN_NRHO_APOLUNE_HEIGHT_LU = 0.1

# In the ephemeris model the perilune radius varies from one revolution to the next.
_MAX_EPHEMERIS_PERILUNE_KM = 1.15 * MAX_NRHO_PERILUNE_KM
# An orbit whose perilune radius exceeds this fraction of its apolune radius is too round for an NRHO.
_MAX_APSE_RATIO = 0.4
_LOW_APOLUNE_KM = 12_000.0  # an orbit within this radius is counted by perilunes, however round
# An arc of an NRHO that is longer than this must hold a perilune.
_MAX_NRHO_PERIOD_S = 11.0 * DAY_S
# An orbit is sampled this densely, so that its nearest sample stands for its nearest point.
_CURVE_POINTS_PER_STEP = 12
_FIRST_CROSSING_WINDOW = 0.1  # how early or late the first crossing may be, in periods
_NEXT_CROSSING_WINDOW = 0.3  # how early or late each later crossing may be, in periods
_MAX_INTERVAL_SPREAD = 0.5  # crossings are regular if their intervals span less of their mean


def has_close_perilunes(path: Trajectory) -> bool:
    """Whether a trajectory has the perilunes of an NRHO or of a low orbit; True if too short to tell."""
    perilunes = path.perilunes
    if not len(perilunes):
        return path.stop.seconds_since(path.start) < _MAX_NRHO_PERIOD_S
    if len(perilunes) == 1:
        return bool(perilunes.radius_km[0] < _MAX_EPHEMERIS_PERILUNE_KM)
    perilune_km = np.median(perilunes.radius_km)
    midpoints = (perilunes.tdb_s[1:] + perilunes.tdb_s[:-1]) / 2.0
    apolune_km = np.median(norm(path.states(midpoints)[:, :3]))
    return bool(
        apolune_km < _LOW_APOLUNE_KM
        or perilune_km < min(_MAX_EPHEMERIS_PERILUNE_KM, _MAX_APSE_RATIO * apolune_km)
    )


def pulsating_positions(path: Trajectory, times: Floats) -> Floats:
    """The positions (..., 3) in the pulsating frame, at times in TDB seconds."""
    distance = norm(path.ephemeris.evaluate("earth", times)[0])
    return path.states(times, frame="earth-moon-rotating")[..., :3] / distance[..., None]


def distances_from_orbit(positions: Floats, orbit: PeriodicOrbit) -> Floats:
    """The distances (n,) of pulsating positions (n, 3) from a CR3BP orbit's curve.

    They are fractions of the orbit's extent, which is the diagonal of its bounding box.
    """
    from scipy.spatial import KDTree

    times = subdivide(orbit.times(), _CURVE_POINTS_PER_STEP)
    curve = orbit.states(times)[:, :3] - [1.0 - orbit.model.mu, 0.0, 0.0]
    return KDTree(curve).query(positions)[0] / norm(np.ptp(curve, axis=0))


class RevolutionSection(NamedTuple):
    """A Poincaré section in the pulsating frame: a plane at right angles to an orbit."""

    position: Floats  # where the orbit crosses the plane
    normal: Floats  # the unit vector along the orbit's velocity there
    period_s: float
    apolune_radius: float  # in LU; it is the scale of distances from `position`

    @classmethod
    def at_perilune(cls, orbit: PeriodicOrbit) -> "RevolutionSection":
        """The section through an orbit's lowest perilune."""
        state = orbit.states(orbit.perilune_time)
        return cls(
            position=state[:3] - [1.0 - orbit.model.mu, 0.0, 0.0],
            normal=unit(state[3:]),
            period_s=orbit.period * TIME_UNIT_S,
            apolune_radius=orbit.apolune_radius_km / LENGTH_UNIT_KM,
        )


def section_crossings(path: Trajectory, orbit: PeriodicOrbit) -> Floats:
    """The TDB seconds of every forward crossing of the section at an orbit's perilune."""
    section = RevolutionSection.at_perilune(orbit)
    return _crossings(path, section.position, section.normal)


def _crossings(path: Trajectory, position: Floats, normal: Floats) -> Floats:
    return rising_zeros(
        lambda times: dot(pulsating_positions(path, times) - position, normal), path.times(2)
    )


def passage_times(
    path: Trajectory, orbit: PeriodicOrbit, expected_tdb_s: float | None = None
) -> Floats:
    """The TDB seconds at which a trajectory passes an orbit's perilune, once in each period.

    Counting starts at the first crossing of the section. If the trajectory may start anywhere on
    the orbit, `expected_tdb_s` gives the approximate time of any one passage.
    """
    return once_per_period(path, RevolutionSection.at_perilune(orbit), expected_tdb_s)


def once_per_period(
    path: Trajectory, section: RevolutionSection, expected_tdb_s: float | None
) -> Floats:
    """The TDB seconds of one crossing of a section in each period.

    The plane may also be crossed elsewhere on the orbit. So each crossing is the one that comes
    nearest, in time and in position, to repeating the section's point a period after the last.
    """
    times, period_s = _crossings(path, section.position, section.normal), section.period_s
    if expected_tdb_s is not None:
        periods = (times - expected_tdb_s) / period_s
        in_phase = np.abs(periods - np.round(periods)) < _FIRST_CROSSING_WINDOW
        times = times[np.cumsum(in_phase) > 0]
    kept = times[:1].tolist()
    while kept:
        errors_s = np.abs(times - kept[-1] - period_s)
        near = np.flatnonzero(errors_s < _NEXT_CROSSING_WINDOW * period_s)
        if not near.size:
            break
        offsets = pulsating_positions(path, times[near]) - section.position
        mismatch = norm(offsets) / section.apolune_radius + errors_s[near] / period_s
        kept.append(times[near[np.argmin(mismatch)]])
    return np.array(kept)


def regular_xz_crossings(path: Trajectory) -> Floats:
    """The TDB seconds of the crossings of the x-z plane, in the direction that is nearer the Moon.

    The result is empty unless the crossings in some direction come at regular intervals.
    """
    both = [_crossings(path, np.zeros(3), sign * np.eye(3)[1]) for sign in (1.0, -1.0)]
    regular = [
        times
        for times in both
        if len(times) > 1 and np.ptp(np.diff(times)) < _MAX_INTERVAL_SPREAD * np.diff(times).mean()
    ]
    return min(
        regular, key=lambda t: norm(pulsating_positions(path, t)).mean(), default=np.zeros(0)
    )
