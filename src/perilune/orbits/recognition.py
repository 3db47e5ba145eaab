"""Which periodic orbit of the CR3BP a trajectory from a file follows.

Counting perilunes does not tell: a butterfly has two in each period, and each of its lobes looks
like an NRHO. The candidate periods are the lags at which the trajectory repeats itself in the
pulsating frame. For each, the revolutions are averaged and corrected into a periodic orbit.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, norm, unit
from perilune.dynamics.cr3bp import CR3BP
from perilune.environment.constants import DAY_S, LENGTH_UNIT_KM, TIME_UNIT_S
from perilune.orbits.correction import ARCS, closed_orbit
from perilune.orbits.passages import (
    Gate,
    distances_from_orbit,
    has_close_perilunes,
    once_per_period,
    pulsating,
)
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.trajectory import Trajectory

# In Earth-Moon distances. The 9:2 NRHO's apolune moves by 0.01 from one revolution to the next,
# and the lobes of the 12-day butterfly, which is almost an NRHO, lie 0.03 apart.
_STEADY_APOLUNE = 0.018
_NRHO_APOLUNE_HEIGHT = 0.1  # the least distance from the Moon's orbital plane
_KEPLERIAN_KM = 30_000.0  # an orbit within this radius is described by its elements
_SEARCHED_S = 250.0 * DAY_S  # of the trajectory's start, in the search for its period
_SEARCHED_PERILUNES = 40
_SAMPLES = 1500
_MOST_CANDIDATES = 3
_WORST_REPEAT = 0.2  # the mean distance from one period to the next, over the trajectory's extent
_WORST_FIT = 0.08  # the mean distance from the periodic orbit, over that orbit's extent
_CLEARLY_BETTER = 0.7  # a later candidate must reduce that distance to this share
_LEAD = 0.1  # in periods
_DIFFERENCE_S = 30.0  # the finite-difference step of a velocity


class Recognised(NamedTuple):
    orbit: PeriodicOrbit
    perilune_tdb_s: float  # roughly when the trajectory passes that orbit's perilune


def is_plainly_one_lobed(path: Trajectory) -> bool:
    """It has close perilunes, and one steady apolune: that of an NRHO or of a low lunar orbit."""
    if not has_close_perilunes(path):
        return False
    apolunes = _apolunes(path)
    if len(apolunes) < 2:
        return True
    steady = np.median(norm(np.diff(apolunes, axis=0))) < _STEADY_APOLUNE
    low = np.median(norm(apolunes)) * LENGTH_UNIT_KM < _KEPLERIAN_KM
    return bool(steady and (low or np.median(np.abs(apolunes[:, 2])) > _NRHO_APOLUNE_HEIGHT))


def has_two_lobes(path: Trajectory) -> bool:
    """Its apolunes alternate between two distant places in the rotating frame."""
    apolunes = _apolunes(path)
    if len(apolunes) < 3 or np.median(norm(apolunes)) < _NRHO_APOLUNE_HEIGHT:
        return False
    to_next, to_second = (np.median(norm(apolunes[k:] - apolunes[:-k])) for k in (1, 2))
    return bool(to_next > 4.0 * max(_STEADY_APOLUNE, to_second))


def recognise(path: Trajectory) -> Recognised | None:
    """None if the trajectory holds no whole period, or follows no periodic orbit."""
    stop = min(
        path.stop.tdb_s,
        path.start.tdb_s + _SEARCHED_S,
        *path.perilunes.tdb_s[_SEARCHED_PERILUNES:][:1],
    )
    times = np.linspace(path.start.tdb_s, stop, _SAMPLES)
    positions = pulsating(path, times)
    best, worst_fit = None, _WORST_FIT
    for lag in _repeating_lags(positions)[:_MOST_CANDIDATES]:
        for found in _mean_orbits(path, times[: lag + 1], norm(positions[: lag + 1])):
            fit = distances_from_orbit(positions, found.orbit).mean()
            if fit < worst_fit and not _is_traced_repeatedly(found.orbit):
                best, worst_fit = found, _CLEARLY_BETTER * fit
    return best


def _apolunes(path: Trajectory) -> Floats:
    """The pulsating positions (n, 3) midway in time between perilunes."""
    times = path.perilunes.tdb_s
    return pulsating(path, (times[1:] + times[:-1]) / 2.0) if len(times) > 1 else np.zeros((0, 3))


def _repeating_lags(positions: Floats) -> list[int]:
    """The numbers of samples after which the positions nearly repeat, each better than the last."""
    count = len(positions)
    apart = np.array(
        [norm(positions[lag:] - positions[: count - lag]).mean() for lag in range(count)]
    )
    minima = 1 + np.flatnonzero((apart[1:-1] < apart[:-2]) & (apart[1:-1] <= apart[2:]))
    lags, worst = list[int](), _WORST_REPEAT * norm(np.ptp(positions, axis=0))
    for lag in minima:
        # A longer period is believed only if most of it is seen twice.
        if apart[lag] < worst and (not lags or lag < 0.6 * count):
            lags.append(int(lag))
            worst = _CLEARLY_BETTER * apart[lag]
    return lags or [count - 1]  # the whole may be a single revolution


def _mean_orbits(path: Trajectory, times: Floats, distances: Floats) -> Iterator[Recognised]:
    """The periodic orbits near the mean revolution: with its period, and with a free one.

    `times` span the first revolution, and `distances` are those from the Moon.
    """
    # Revolutions are counted from the first low pass, where the motion has a clear direction.
    first = times[np.argmax(distances <= distances.min() + 0.1 * np.ptp(distances))]
    first = max(first, path.start.tdb_s + _DIFFERENCE_S)
    state = _pulsating_states(path, np.array(first))
    gate = Gate(state[:3], unit(state[3:]), times[-1] - times[0], distances.max())
    marks = once_per_period(path, gate, first)
    if len(marks) < 2:
        return
    # Of several even spacings, take the one whose points keep farthest from the sensitive perilunes.
    spacings = (np.arange(ARCS) + np.linspace(0.1, 0.9, 5)[:, None]) / ARCS
    samples = marks[:-1, None, None] + np.diff(marks)[:, None, None] * spacings
    means = _pulsating_states(path, samples).mean(axis=0)
    chosen = np.argmax(norm(means).min(axis=1))
    shares, points = spacings[chosen], means[chosen]
    farthest = int(np.argmax(norm(points)))  # the least sensitive point, which the corrector holds
    points = np.roll(points, -farthest, axis=0)
    points[:, 0] += 1.0 - CR3BP().mu
    period = float(np.diff(marks).mean()) / TIME_UNIT_S
    for free_period in (False, True):
        if orbit := closed_orbit(points, period, CR3BP(), free_period):
            # Its times count from just before the low pass. So of two perilunes that are mirror
            # images, the one that the trajectory meets first is the orbit's own.
            start = orbit.states(-(shares[farthest] + _LEAD) * orbit.period)
            orbit = replace(orbit, state=start)
            since_first = orbit.perilune_time - _LEAD * orbit.period
            yield Recognised(orbit, float(first + since_first * TIME_UNIT_S))


def _is_traced_repeatedly(orbit: PeriodicOrbit) -> bool:
    """Whether it is a shorter orbit, gone round several times."""
    returns = orbit.states(orbit.period / np.arange(2, _MOST_CANDIDATES + 2))
    return bool(np.abs(returns - orbit.state).max(axis=1).min() < 1e-6)


def _pulsating_states(path: Trajectory, times: Floats) -> Floats:
    """Moon-centred, in the units of the CR3BP."""
    before = np.maximum(times - _DIFFERENCE_S, path.start.tdb_s)
    after = np.minimum(times + _DIFFERENCE_S, path.stop.tdb_s)
    rates = (pulsating(path, after) - pulsating(path, before)) / (after - before)[..., None]
    return np.concatenate([pulsating(path, times), rates * TIME_UNIT_S], axis=-1)
