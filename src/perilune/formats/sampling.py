"""Where to sample a trajectory so that a reader's interpolation reproduces it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import Center, Frame
from perilune.errors import InputError
from perilune.formats.interpolation import Interpolator
from perilune.formats.source import Covariance
from perilune.propagation.burn import Burn
from perilune.propagation.trajectory import Segment, Trajectory

WINDOW = 4  # states in each Hermite polynomial
DEGREE = 2 * WINDOW - 1

_STEP = 0.1  # of the local time scale
_TOLERANCE_KM = 2e-5
_SHORTEST_S = 0.5
_MOST_ROWS = 2_000_000


def time_scales(states: Floats, tdb_s: Floats, ephemeris: Ephemeris) -> Floats:
    """Seconds in which the motion of Moon-centred states changes by about a radian."""
    about_earth = states - frames.center_state("earth", tdb_s, ephemeris)
    rates = [
        np.maximum(np.sqrt(gm / norm(s[..., :3]) ** 3), norm(s[..., 3:]) / norm(s[..., :3]))
        for s, gm in ((states, GM_MOON_KM3_S2), (about_earth, GM_EARTH_KM3_S2))
    ]
    return 1.0 / np.maximum(*rates)


@dataclass(frozen=True, eq=False)
class Samples:
    """What a writer is given: times and states for each segment, and what they are of."""

    tables: list[tuple[Floats, Floats]]
    center: Center
    frame: Frame
    name: str = "GATEWAY"
    object_id: str | None = None
    covariances: Sequence[Covariance] = ()
    model: EphemerisModel | None = None  # that made the trajectory, if it is known
    burns: Sequence[Burn] = ()
    mass_kg: float | None = None  # at the first row
    time_scale: str = "TDB"  # of the dates, in a format that leaves a choice


def sample(
    trajectory: Trajectory, center: Center, frame: Frame = "j2000", step_s: float | None = None
) -> list[tuple[Floats, Floats]]:
    """For each segment, its two ends and the times between; even ones count from the first."""
    frames.check_names(center, frame)
    origin, tables, ephemeris = trajectory.start.tdb_s, [], trajectory.ephemeris
    if step_s and trajectory.stop.tdb_s - origin > _MOST_ROWS * step_s:
        raise InputError(
            f"a step of {step_s:g} s gives over {_MOST_ROWS:,} rows; take a longer one"
        )
    for segment in trajectory.segments:
        start, stop = segment.knots[[0, -1]]
        if step_s:
            counts = np.arange((start - origin) // step_s, (stop - origin) / step_s + 1.0)
            inner = origin + step_s * counts
            times = np.union1d(inner[(inner > start + 1e-4) & (inner < stop - 1e-4)], [start, stop])
        else:
            times = _times(segment, ephemeris)
        if len(times) > 1:
            states = frames.convert(
                segment(times), times, ("moon", "j2000"), (center, frame), ephemeris
            )
            tables.append((times, states))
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
    states, steps = segment(times), np.arange(len(times) - 1)
    while True:
        steps = steps[np.diff(times)[steps] > _SHORTEST_S]
        middles = np.round((times[steps] + times[steps + 1]) / 2.0, 3)
        found = segment(middles)
        coarse = norm((Interpolator(times, states, WINDOW)(middles) - found)[:, :3]) > _TOLERANCE_KM
        if not coarse.any():
            return times
        after = steps[coarse] + 1
        times, states = (
            np.insert(times, after, middles[coarse]),
            np.insert(states, after, found[coarse], 0),
        )
        # Only the steps whose windows hold a new row have changed.
        near = (after + np.arange(len(after)))[:, None] + np.arange(-WINDOW, WINDOW)
        steps = np.unique(np.clip(near, 0, len(times) - 2))
