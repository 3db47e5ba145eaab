"""Identifies the periodic orbit of the CR3BP that a trajectory from a file follows.

Counting perilunes is not enough: a butterfly has two in each period, and each of its lobes looks
like an NRHO. The candidate periods are the lags at which the trajectory repeats itself in the
pulsating frame, whose length unit (LU) is the instantaneous Earth-Moon distance. For each candidate
the revolutions are averaged, and their mean is corrected into a periodic orbit.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.dynamics.cr3bp import CR3BP
from perilune.environment.constants import DAY_S, LENGTH_UNIT_KM, TIME_UNIT_S
from perilune.orbits.correction import ARCS, orbit_through
from perilune.orbits.passages import (
    MIN_NRHO_APOLUNE_HEIGHT_LU,
    RevolutionSection,
    distances_from_orbit,
    has_close_perilunes,
    once_per_period,
    pulsating_positions,
)
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.trajectory import Trajectory

# The 9:2 NRHO's apolune moves by 0.01 LU from one revolution to the next, and the lobes of the
# 12-day butterfly, which is almost an NRHO, lie 0.03 LU apart.
_STEADY_APOLUNE_LU = 0.018
# Two lobes are certain if they lie this many times their scatter apart.
_LOBE_SEPARATION_FACTOR = 4.0
_KEPLERIAN_KM = 30_000.0  # an orbit within this radius is described well by its elements

# The period is sought only in the first part of a trajectory, so that the samples resolve each
# revolution. Comparing all lags costs the square of the number of samples.
_SEARCHED_S = 250.0 * DAY_S
_SEARCHED_PERILUNES = 40
_SAMPLES = 1500
_MAX_CANDIDATES = 3  # each candidate period costs two runs of the corrector
# A lag is a candidate if the mean distance from one period to the next is below this fraction of
# the trajectory's extent.
_MAX_REPEAT_ERROR = 0.2
# An orbit fits if the mean distance from it is below this fraction of its own extent.
_MAX_FIT_ERROR = 0.08
# A later candidate must cut the error to this fraction, since a multiple of the period fits as well.
_REQUIRED_IMPROVEMENT = 0.7
# Every candidate but the first must be shorter than this fraction of the searched span, so that most of
# its period is seen twice.
_MAX_LONGER_LAG = 0.6

_LOW_PASS_FRACTION = 0.1  # a low pass is within this fraction of the range of lunar distances
_PATCH_OFFSETS = np.linspace(
    0.1, 0.9, 5
)  # the trial offsets of the patch points, as fractions of an arc
_LEAD_PERIODS = 0.1  # an identified orbit's initial state lies this long before the first low pass
_SAME_STATE_TOLERANCE = 1e-6  # Two nondimensional states that agree this well are the same.
_DIFFERENCE_STEP_S = 30.0  # This step gives a velocity by central differences.


class RecognisedOrbit(NamedTuple):
    orbit: PeriodicOrbit
    perilune_tdb_s: float  # roughly when the trajectory passes that orbit's perilune


def is_clearly_one_lobed(path: Trajectory) -> bool:
    """Whether a trajectory has close perilunes and one steady apolune, as an NRHO or low orbit has."""
    if not has_close_perilunes(path):
        return False
    apolunes = _apolunes(path)
    if len(apolunes) < 2:
        return True
    steady = np.median(norm(np.diff(apolunes, axis=0))) < _STEADY_APOLUNE_LU
    low = np.median(norm(apolunes)) * LENGTH_UNIT_KM < _KEPLERIAN_KM
    out_of_plane = np.median(np.abs(apolunes[:, 2])) > MIN_NRHO_APOLUNE_HEIGHT_LU
    return bool(steady and (low or out_of_plane))


def has_two_lobes(path: Trajectory) -> bool:
    """Whether the apolunes alternate between two distant positions in the rotating frame."""
    apolunes = _apolunes(path)
    if len(apolunes) < 3 or np.median(norm(apolunes)) < MIN_NRHO_APOLUNE_HEIGHT_LU:
        return False
    to_next, to_second = (np.median(norm(apolunes[k:] - apolunes[:-k])) for k in (1, 2))
    return bool(to_next > _LOBE_SEPARATION_FACTOR * max(_STEADY_APOLUNE_LU, to_second))


def recognise(path: Trajectory) -> RecognisedOrbit | None:
    """The periodic orbit that fits a trajectory; None if none does, or if no period is complete."""
    stop = min(
        path.stop.tdb_s,
        path.start.tdb_s + _SEARCHED_S,
        *path.perilunes.tdb_s[_SEARCHED_PERILUNES:][:1],
    )
    times = np.linspace(path.start.tdb_s, stop, _SAMPLES)
    positions = pulsating_positions(path, times)
    best, error_to_beat = None, _MAX_FIT_ERROR
    for lag in _repeating_lags(positions)[:_MAX_CANDIDATES]:
        for found in _mean_orbits(path, times[: lag + 1], norm(positions[: lag + 1])):
            error = distances_from_orbit(positions, found.orbit).mean()
            if error < error_to_beat and not _repeats_within_period(found.orbit):
                best, error_to_beat = found, _REQUIRED_IMPROVEMENT * error
    return best


def _apolunes(path: Trajectory) -> Floats:
    """The pulsating positions (n, 3) midway in time between perilunes."""
    times = path.perilunes.tdb_s
    if len(times) < 2:
        return np.zeros((0, 3))
    return pulsating_positions(path, (times[1:] + times[:-1]) / 2.0)


def _repeating_lags(positions: Floats) -> list[int]:
    """The lags k, in samples, at local minima of the mean of |r[i + k] - r[i]|.

    Each lag in the list repeats the positions clearly better than the one before it.
    """
    count = len(positions)
    errors = np.array(
        [norm(positions[lag:] - positions[: count - lag]).mean() for lag in range(count)]
    )
    minima = 1 + np.flatnonzero((errors[1:-1] < errors[:-2]) & (errors[1:-1] <= errors[2:]))
    lags: list[int] = []
    error_to_beat = _MAX_REPEAT_ERROR * norm(np.ptp(positions, axis=0))
    for lag in minima:
        if errors[lag] < error_to_beat and (not lags or lag < _MAX_LONGER_LAG * count):
            lags.append(int(lag))
            error_to_beat = _REQUIRED_IMPROVEMENT * errors[lag]
    return lags or [count - 1]  # the whole trajectory may be a single revolution


def _mean_orbits(path: Trajectory, times: Floats, distances: Floats) -> Iterator[RecognisedOrbit]:
    """The periodic orbits near the mean revolution: first with its period, then with a free period.

    `times` span the first revolution, and `distances` are the distances from the Moon then, in LU.
    """
    # Revolutions are counted from the first low pass, where the motion has a clear direction.
    is_low = distances <= distances.min() + _LOW_PASS_FRACTION * np.ptp(distances)
    first = max(times[np.argmax(is_low)], path.start.tdb_s + _DIFFERENCE_STEP_S)
    state = _pulsating_states(path, np.array(first))
    section = RevolutionSection(
        position=state[:3],
        normal=unit(state[3:]),
        period_s=times[-1] - times[0],
        apolune_radius=distances.max(),
    )
    crossings = once_per_period(path, section, first)
    if len(crossings) < 2:
        return
    # Of several evenly spaced sets of patch points, take the one that stays farthest from the Moon.
    trial_phases = (np.arange(ARCS) + _PATCH_OFFSETS[:, None]) / ARCS
    samples = crossings[:-1, None, None] + np.diff(crossings)[:, None, None] * trial_phases
    means = _pulsating_states(path, samples).mean(axis=0)
    chosen = np.argmax(norm(means).min(axis=1))
    phases, points = trial_phases[chosen], means[chosen]
    # The corrector moves its first point least, so the least sensitive point is put first.
    farthest = int(np.argmax(norm(points)))
    points = np.roll(points, -farthest, axis=0)
    points[:, 0] += 1.0 - CR3BP().mu
    period = float(np.diff(crossings).mean()) / TIME_UNIT_S
    for free_period in (False, True):
        if orbit := orbit_through(points, period, CR3BP(), free_period=free_period):
            # The orbit's time starts just before the low pass. So of two perilunes that are mirror
            # images, `perilune_time` is the one that the trajectory meets first.
            start = orbit.states(-(phases[farthest] + _LEAD_PERIODS) * orbit.period)
            orbit = replace(orbit, state=start)
            since_first = orbit.perilune_time - _LEAD_PERIODS * orbit.period
            yield RecognisedOrbit(orbit, float(first + since_first * TIME_UNIT_S))


def _repeats_within_period(orbit: PeriodicOrbit) -> bool:
    """Whether an orbit is merely several revolutions of a shorter one."""
    states = orbit.states(orbit.period / np.arange(2, _MAX_CANDIDATES + 2))
    return bool(np.abs(states - orbit.state).max(axis=1).min() < _SAME_STATE_TOLERANCE)


def _pulsating_states(path: Trajectory, times: Floats) -> Floats:
    """Moon-centred states (..., 6) in the pulsating frame, in the units of the CR3BP."""
    before = np.maximum(times - _DIFFERENCE_STEP_S, path.start.tdb_s)
    after = np.minimum(times + _DIFFERENCE_STEP_S, path.stop.tdb_s)
    change = pulsating_positions(path, after) - pulsating_positions(path, before)
    rates = change / (after - before)[..., None]
    return np.concatenate([pulsating_positions(path, times), rates * TIME_UNIT_S], axis=-1)
