"""Two objects with errors, and the most likely ways for them to meet at given times."""

from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Rows, dot, norm, rotate, transpose
from perilune.operations.dispersion import Dispersion, Paths

REACH_SIGMAS = 10.0  # no error larger than this is looked for
_ITERATIONS, _PATIENCE = 20, 6
_LONGEST_STEP, _SETTLED = 2.0, 0.02  # in standard deviations


@dataclass(frozen=True, eq=False)
class Pair:
    """The second's state less the first's, as a function of the draws of both."""

    first: Dispersion
    second: Dispersion

    @property
    def size(self) -> int:
        return self.first.size + self.second.size

    def fly(self, draws: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Relative states (n, 6), and their derivatives (n, 6, size) by the draws."""
        ours, by_ours = self.first.fly(draws[:, : self.first.size], times, slopes=True)
        theirs, by_theirs = self.second.fly(draws[:, self.first.size :], times, slopes=True)
        return theirs - ours, np.concatenate([-by_ours, by_theirs], axis=2)

    def paths(self, draws: Floats, start: float, stop: float) -> Paths:
        ours = self.first.paths(draws[:, : self.first.size], start, stop)
        theirs = self.second.paths(draws[:, self.first.size :], start, stop)
        return lambda cases, times: theirs(cases, times) - ours(cases, times)

    def linear(self, times: Floats) -> tuple[Floats, Floats]:
        """The nominal relative states, and their covariances."""
        slopes = np.concatenate([self.first.linear(times), self.second.linear(times)], axis=2)
        apart = self.second.trajectory.states(times) - self.first.trajectory.states(times)
        return apart, slopes @ transpose(slopes)


@dataclass(frozen=True, eq=False)
class Meetings(Rows):
    """Draws that bring the two together, each with the flight linearised about it."""

    tdb_s: Floats
    draws: Floats
    relative: Floats
    slopes: Floats

    def take(self, rows: object) -> "Meetings":
        index = np.asarray(rows)
        return Meetings(
            self.tdb_s[index], self.draws[index], self.relative[index], self.slopes[index]
        )

    @property
    def mean_km(self) -> Floats:
        """The relative position without errors, as that linear model has it."""
        return self.relative[:, :3] - (self.slopes[:, :3] @ self.draws[..., None])[..., 0]

    @property
    def covariance(self) -> Floats:
        return self.slopes[:, :3] @ transpose(self.slopes[:, :3])


def likeliest_meetings(
    pair: Pair,
    radius_km: float,
    times: Floats,
    draws: Floats,
    freedom_s: Floats,
    span: tuple[float, float],
) -> Meetings:
    """The smallest draws that close the range, by Gauss and Newton's method from these.

    Each step may also move its time by about `freedom_s`. The target is as wide as a fifth of the
    range that is left, so that a long, thin error is followed round its curve, not across it.
    """
    times, draws, rows = times.copy(), draws.copy(), np.arange(len(times))
    relative, slopes = np.empty((len(times), 6)), np.empty((len(times), 6, pair.size))
    pressed = np.zeros(len(times), dtype=int)
    for left in range(_ITERATIONS, -1, -1):
        relative[rows], slopes[rows] = pair.fly(draws[rows], times[rows])
        found = Meetings(times.copy(), draws.copy(), relative.copy(), slopes.copy())
        rows = rows[_flown(found)[rows]]
        now = found.take(rows)
        distance, pace, spread = norm(now.relative[:, :3]), now.relative[:, 3:], now.covariance
        target = spread + np.eye(3) * ((distance / 5) ** 2 + (radius_km / 2) ** 2)[:, None, None]
        farthest = distance + 3.0 * np.sqrt(np.trace(spread, axis1=1, axis2=2))
        sweep = pace * np.minimum(freedom_s[rows], farthest / (norm(pace) + 1e-12))[:, None]
        pull = -solved(target + sweep[:, :, None] * sweep[:, None], now.mean_km)
        wanted = (transpose(now.slopes[:, :3]) @ pull[..., None])[..., 0]
        step = _at_most(wanted, 1.2 * REACH_SIGMAS) - now.draws
        size = np.linalg.norm(step, axis=1)
        share = 1.0 / np.maximum(size / _LONGEST_STEP, 1.0)
        delay = share * dot(sweep, pull) * norm(sweep) / (norm(pace) + 1e-12)
        later = np.clip(now.tdb_s + delay, *span)
        drift = np.abs(later - now.tdb_s) * np.sqrt(dot(pace, solved(target, pace)))
        # A search that stays pressed against the largest errors has nothing to find.
        pressed[rows] = (pressed[rows] + 1) * (np.linalg.norm(wanted, axis=1) > 1.2 * REACH_SIGMAS)
        going = ((size > _SETTLED) | (drift > 5.0 * _SETTLED)) & (pressed[rows] < _PATIENCE)
        if not (left and going.any()):
            break
        rows = rows[going]
        draws[rows] += (share[:, None] * step)[going]
        times[rows] = later[going]
    return found.take(_flown(found))


def solved(matrices: Floats, vectors: Floats) -> Floats:
    """For symmetric matrices whose smallest eigenvalues may be lost to rounding."""
    values, axes = principal(matrices)
    return rotate(axes, rotate(transpose(axes), vectors) / values)


def principal(matrices: Floats) -> tuple[Floats, Floats]:
    values, axes = np.linalg.eigh(matrices)
    return np.maximum(values, 1e-15 * values[..., -1:]), axes


def _flown(found: Meetings) -> Bools:
    return np.isfinite(found.relative.sum(axis=1) + found.slopes.sum(axis=(1, 2)))


def _at_most(draws: Floats, size: float) -> Floats:
    return draws / np.maximum(np.linalg.norm(draws, axis=1, keepdims=True) / size, 1.0)
