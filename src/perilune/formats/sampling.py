"""Where to sample a trajectory so that a reader's interpolation reproduces it."""

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment import frames
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats.interpolation import Interpolator
from perilune.propagation.trajectory import Segment, Trajectory

WINDOW = 4  # states in each Hermite polynomial
DEGREE = 2 * WINDOW - 1

_STEP = 0.1  # of the local time scale
_TOLERANCE_KM = 2e-5
_SHORTEST_S = 0.5


def time_scales(states: Floats, tdb_s: Floats, ephemeris: Ephemeris) -> Floats:
    """Seconds in which the motion of Moon-centred states changes by about a radian."""
    about_earth = states - frames.center_state("earth", tdb_s, ephemeris)
    rates = [
        np.maximum(np.sqrt(gm / norm(s[..., :3]) ** 3), norm(s[..., 3:]) / norm(s[..., :3]))
        for s, gm in ((states, GM_MOON_KM3_S2), (about_earth, GM_EARTH_KM3_S2))
    ]
    return 1.0 / np.maximum(*rates)


def sample(trajectory: Trajectory, center: Center) -> list[tuple[Floats, Floats]]:
    """Times and J2000 states about the centre, for each segment."""
    if center not in ("moon", "earth"):
        raise InputError(f"files are written about the moon or the earth, not the {center}")
    tables = []
    for segment in trajectory.segments:
        times = _times(segment, trajectory.ephemeris)
        if len(times) > 1:
            origin = frames.center_state(center, times, trajectory.ephemeris)
            tables.append((times, segment(times) - origin))
    return tables


def _times(segment: Segment, ephemeris: Ephemeris) -> Floats:
    """Steps that follow the time scale, then halved wherever interpolation still misses."""
    knots = segment.knots
    rates = 1.0 / (_STEP * time_scales(segment(knots), knots, ephemeris))
    progress = np.append(0.0, np.cumsum(np.diff(knots) * (rates[1:] + rates[:-1]) / 2.0))
    marks = np.linspace(0.0, progress[-1], max(int(progress[-1]) + 2, 2 * WINDOW))
    inner = np.round(np.interp(marks[1:-1], progress, knots), 3)
    times = np.union1d(
        inner[(inner > knots[0] + 1e-4) & (inner < knots[-1] - 1e-4)], knots[[0, -1]]
    )
    while True:
        middles = np.round((times[1:] + times[:-1]) / 2.0, 3)[np.diff(times) > _SHORTEST_S]
        miss = Interpolator(times, segment(times), WINDOW)(middles) - segment(middles)
        coarse = norm(miss[..., :3]) > _TOLERANCE_KM
        if not coarse.any():
            return times
        times = np.union1d(times, middles[coarse])
