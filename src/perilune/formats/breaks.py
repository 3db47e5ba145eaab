"""Where a table's rows do not join as a coast would: burns, navigation updates and noise.

Each row is flown to the next. What the flight misses by is the forces that we do not know, which
change little from step to step, and the table's noise. A miss that neither explains is a break.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm

Fly = Callable[[Ints, Floats], Floats]  # rows, each to its own time

_ROUNDED_S = 1e-3  # as epochs often are
_LEAST_KM_S, _LEAST_KM, _SUNLIGHT_KM_S2 = 1e-6, 0.01, 2e-10
_THRUST_KM_S2 = 2e-8
_ABOVE_NOISE = 20.0


@dataclass(frozen=True, eq=False)
class Steps:
    """For each step between rows, what the flight from its first row lacks at its last."""

    seconds: Floats
    dv: Floats  # (steps, 3)
    bulge: (
        Floats  # (steps, 3): the miss in position, less what that Δv gives if it is spread evenly
    )

    def _beside(self) -> list[tuple[Floats, Floats]]:
        """The unknown acceleration and the length of the step before each, and of that after."""
        push = self.dv / self.seconds[:, None]
        push, seconds = np.pad(push, ((1, 1), (0, 0))), np.pad(self.seconds, 1)
        return [(push[:-2], seconds[:-2]), (push[2:], seconds[2:])]

    def surprise(self) -> Floats:
        """The Δv (steps, 3) that is left if the unknown forces are none, or as in a step beside it."""
        least = self.dv.copy()
        for push, _ in self._beside():
            other = self.dv - push * self.seconds[:, None]
            np.copyto(least, other, where=(norm(other) < norm(least))[:, None])
        return least

    def wobble_km(self) -> Floats:
        """The bulges (2, steps) that the change of force to each neighbour would give; NaN for none."""
        h, found = self.seconds, []
        for push, other in self._beside():
            change = norm(self.dv - push * h[:, None]) * np.minimum(other / h, 1.0)
            found.append(np.where(other > 0.0, change * h * h / (6.0 * (h + other)), np.nan))
        return np.array(found)


@dataclass(frozen=True, eq=False)
class Findings:
    """For each step. At `cut_tdb_s` the flight from the row before gives way to that from the next."""

    broken: Bools
    kinks: Bools  # broken steps that no instant explains: thrust starts or stops in them
    thrusts: Bools
    bends: Bools  # the bulge is motion, and not noise
    cut_tdb_s: dict[int, float]
    jump_km: dict[int, float]  # of the cuts that are updates
    doubt: Floats  # (steps, 2): in km and km/s


def find_breaks(
    steps: Steps, times: Floats, speeds: Floats, gravity: Floats, unknown: Floats, fly: Fly
) -> Findings:
    """`gravity` is the pull in each step, and `unknown` how far another tool's may differ, in km/s²."""
    h, surprise, bulge = steps.seconds, steps.surprise(), norm(steps.bulge)
    size, floor = (
        norm(surprise),
        _LEAST_KM_S + gravity * _ROUNDED_S + h * (unknown + _SUNLIGHT_KM_S2),
    )
    allowed = floor + _ABOVE_NOISE * np.maximum(_usual(size), h * _usual(size / h))
    wobble = steps.wobble_km()
    slack = _LEAST_KM + 2.0 * speeds * _ROUNDED_S + _ABOVE_NOISE * _usual(bulge)
    sudden = size > allowed
    broken = sudden | (bulge > slack + h * allowed / 2.0 + 3.0 * np.nan_to_num(np.fmin(*wobble)))
    thrusts = (norm(steps.dv) > 3.0 * floor + h * _THRUST_KM_S2) & (size < 0.5 * norm(steps.dv))

    # A like Δv in the next step explains this one's only if the bulge shows it evenly spread.
    uneven = broken & ~sudden & (bulge < 0.6 * norm(steps.dv) * h)
    surprise[uneven], sudden = steps.dv[uneven], sudden | uneven
    size, rows = norm(surprise), np.flatnonzero(broken)
    when, apart = _nearest_meeting(steps, rows, surprise[rows], times, fly)
    update = apart > slack[rows] + 0.2 * size[rows] * h[rows] * sudden[rows]
    update |= ~sudden[rows]
    kink = ~update & _thrust_goes_on(steps, rows, surprise[rows])
    when = np.where(update, (times[rows] + times[rows + 1]) / 2.0, when)
    kinks = np.zeros_like(broken)
    kinks[rows[kink]] = True
    cut = np.pad(broken & ~kinks, 1)
    wobble[np.array([cut[:-2], cut[2:]])] = np.nan
    bends = kinks | (bulge <= 3.0 * np.nan_to_num(np.fmax(*wobble)))

    thrusts |= sudden
    beside = np.pad(thrusts, 1, constant_values=True)
    edge = thrusts & ~(beside[:-2] & beside[2:]) & ~broken  # it may light anywhere in such a step
    size = np.where(edge, norm(steps.dv), size)
    doubt = np.column_stack(
        [bulge * ~bends + size * h / 8.0, size * np.where(broken | edge, 1.0, 0.5)]
    )
    doubt[rows[~kink], 0] = (apart + size[rows] * h[rows] / 8.0)[~kink]
    cuts = dict(zip(rows[~kink].tolist(), when[~kink].tolist(), strict=True))
    jumps = dict(zip(rows[update].tolist(), apart[update].tolist(), strict=True))
    return Findings(broken, kinks, thrusts, bends, cuts, jumps, doubt)


def _usual(values: Floats) -> Floats:
    """A low rank among the nine steps about each, so that a few breaks do not hide one another."""
    if len(values) == 1:
        return np.zeros_like(values)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 4, "symmetric"), 9)
    blocks = np.array_split(around, len(around) // 50_000 + 1)
    return np.concatenate([np.partition(block, 3, axis=1)[:, 3] for block in blocks])


def _nearest_meeting(
    steps: Steps, rows: Ints, dv: Floats, times: Floats, fly: Fly
) -> tuple[Floats, Floats]:
    """When the flights from a step's two ends come nearest, as they meet at an impulse; and how near."""
    if not rows.size:
        return np.empty(0), np.empty(0)
    h = steps.seconds[rows]
    # A step of a millisecond still leaves some time on each side of the cut.
    low, high = times[rows] + np.minimum(h / 4.0, 2e-3), times[rows + 1] - np.minimum(h / 4.0, 2e-3)
    when = times[rows] + h / 2.0 - dot(steps.bulge[rows], dv) / np.maximum(dot(dv, dv), 1e-30)
    for _ in range(4):
        tried = np.clip(when.round(3), low, high)
        apart = np.nan_to_num(fly(rows + 1, tried) - fly(rows, tried))
        place, pace = apart[:, :3], apart[:, 3:]
        when = tried - dot(place, pace) / np.maximum(dot(pace, pace), 1e-30)
    return tried, norm(place)


def _thrust_goes_on(steps: Steps, rows: Ints, dv: Floats) -> Bools:
    """Whether a step beside each has a like push, so that the burn spreads over both."""
    padded, own = np.pad(steps.dv, ((1, 1), (0, 0))), steps.dv[rows]
    before, after = padded[rows], padded[rows + 2]
    seconds = np.pad(steps.seconds, 1, constant_values=np.inf)
    change = before / seconds[rows, None] - after / seconds[rows + 2, None]
    alike = [dot(other, own) > 0.9 * norm(other) * norm(own) for other in (before, after)]
    return (norm(change) * steps.seconds[rows] > 0.05 * norm(dv)) & (alike[0] | alike[1])
