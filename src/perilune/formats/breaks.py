"""Finds the breaks in a table of states: the burns and position jumps that the file does not mark.

A step is the interval, of length h, between two rows. Each row is propagated to the next as a coast,
and the next row minus the propagated state is the step's defect (δr, δv). A force that the model lacks
gives a defect that changes little from step to step, and rounded digits give noise. A defect that
neither explains is a break.

A constant acceleration gives δr = δv h / 2, so the position defect is held as its excess over that,
e = δr - δv h / 2. An impulse at the time τ after the first row gives e = δv (h / 2 - τ). A constant
jerk j gives e = -j h³ / 12. A navigation update, where the producer of the file switched to a new orbit
solution, can give any e.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm

# Propagates the rows with these indices (n,), each to its own TDB time (n,), and returns states (n, 6).
PropagateRows = Callable[[Ints, Floats], Floats]

# The defects that a coast may have. Smaller values would find smaller breaks, and more false ones.
_EPOCH_ROUNDING_S = 1e-3  # many files round their epochs to the millisecond
_MIN_DV_KM_S = 1e-6  # a smaller change of velocity is never a break
_MIN_JUMP_KM = 0.01  # a smaller jump in position is never a break
_RADIATION_PRESSURE_KM_S2 = 2e-10  # the file's radiation pressure may differ from ours by this
_NOISE_FACTOR = 20.0  # a break is this many times the noise, which is estimated from few steps
_JERK_MARGIN = 3.0  # on the excess that a constant jerk gives, since a real jerk is not constant

# The noise of a step is the fourth smallest value among the nine steps around it. That rank is low, so
# that several breaks close together do not raise the threshold and hide one another.
_NOISE_WINDOW_STEPS = 9
_NOISE_RANK = 3  # counted from 0
_BLOCK_STEPS = 50_000  # that are ranked at once, to bound the memory

# Continuous thrust is an acceleration that no force model explains, and that a neighbouring step shares.
_MIN_THRUST_KM_S2 = 2e-8  # a hundred times the allowance for radiation pressure
_THRUST_MARGIN = 3.0  # on the velocity defect that a coast may have
_MAX_UNSHARED_FRACTION = 0.5  # of the velocity defect, that the neighbour's acceleration may leave

# These tell an impulse from a position jump, and from the start or the end of a longer burn.
_MAX_IMPULSE_EXCESS = 0.6  # in units of |δv| h; an impulse within the step gives at most 0.5
_MAX_BURN_SEPARATION = 0.2  # in units of |δv| h; a burn that turns leaves the two coasts apart
_SAME_DIRECTION_COSINE = 0.9  # two defects within 26° of each other can belong to one burn
_MIN_THRUST_CHANGE = 0.05  # in units of |δv| / h; less is not an ignition or a cutoff

# The search for the time of an impulse.
_CLOSEST_APPROACH_ITERATIONS = 4  # the relative motion is almost linear, so a few are enough
_SPLIT_MARGIN_S = 2e-3  # keeps a split off the rows, so that each segment has some duration
_TINY_KM2_S2 = 1e-30  # avoids a division by zero where the velocities are equal


@dataclass(frozen=True, eq=False)
class StepDefects:
    """The defects of a table's n steps, in Moon-centred J2000."""

    seconds: Floats  # h, (n,)
    dv: Floats  # δv in km/s, (n, 3)
    excess: Floats  # e = δr - δv h / 2 in km, (n, 3)

    def unexplained_dv(self) -> Floats:
        """The smallest of δv - a h, (n, 3), where a is zero or the acceleration of either neighbour."""
        smallest = self.dv.copy()
        for acceleration, _ in self._neighbours():
            remainder = self.dv - acceleration * self.seconds[:, None]
            np.copyto(smallest, remainder, where=(norm(remainder) < norm(smallest))[:, None])
        return smallest

    def smooth_excess_km(self) -> Floats:
        """The |e| that a constant jerk from each neighbour's acceleration would give, (2, n).

        It is |j| h³ / 12, and NaN where there is no neighbour. It is scaled down for a shorter
        neighbour, whose acceleration is noisier.
        """
        h, excesses = self.seconds, []
        for acceleration, other_s in self._neighbours():
            change = norm(self.dv - acceleration * h[:, None]) * np.minimum(other_s / h, 1.0)
            excesses.append(np.where(other_s > 0.0, change * h * h / (6.0 * (h + other_s)), np.nan))
        return np.array(excesses)

    def _neighbours(self) -> list[tuple[Floats, Floats]]:
        """The unmodelled acceleration δv / h and the length of each step's predecessor and successor."""
        acceleration = np.pad(self.dv / self.seconds[:, None], ((1, 1), (0, 0)))
        seconds = np.pad(self.seconds, 1)
        return [(acceleration[:-2], seconds[:-2]), (acceleration[2:], seconds[2:])]


@dataclass(frozen=True, eq=False)
class StepClasses:
    """What happens in each of a table's n steps. The dictionaries are keyed by the step's index.

    A step with an impulse or a position jump is split. Before the split, the state is the coast from
    the step's first row. After it, the state is the coast backwards from its last row.
    """

    broken: Bools  # the step has a break
    thrust_switches: Bools  # the break is the start or the end of a longer burn, and is not split
    thrusting: Bools  # the step has an impulse or continuous thrust
    excess_is_motion: Bools  # the excess position defect is real motion, and not noise
    split_tdb_s: dict[int, float]
    jump_km: dict[int, float]  # of the splits that are position jumps
    uncertainty: Floats  # (n, 2): the rough error of a state within the step, in km and km/s


def find_breaks(
    defects: StepDefects,
    times: Floats,
    *,
    speeds_km_s: Floats,
    gravity_km_s2: Floats,
    gravity_error_km_s2: Floats,
    propagate: PropagateRows,
) -> StepClasses:
    """Classify the n steps between rows at the TDB `times` (n + 1,), by thresholds on their defects.

    The speed and the gravity, (n,) each, turn the rounding of the epochs into defects.
    `gravity_error_km_s2` (n,) is how far the gravity model behind the file may differ from ours.
    """
    # A step is broken if its velocity or its position defect exceeds what a coast could have.
    h = defects.seconds
    unexplained = defects.unexplained_dv()
    dv_km_s = norm(unexplained)
    excess_km = norm(defects.excess)
    smooth_km = defects.smooth_excess_km()
    coast_km_s = (
        _MIN_DV_KM_S
        + gravity_km_s2 * _EPOCH_ROUNDING_S
        + h * (gravity_error_km_s2 + _RADIATION_PRESSURE_KM_S2)
    )
    noise_km_s = np.maximum(_local_noise(dv_km_s), h * _local_noise(dv_km_s / h))
    allowed_km_s = coast_km_s + _NOISE_FACTOR * noise_km_s
    allowed_km = (
        _MIN_JUMP_KM
        + 2.0 * speeds_km_s * _EPOCH_ROUNDING_S
        + _NOISE_FACTOR * _local_noise(excess_km)
    )
    jerk_km = _JERK_MARGIN * np.nan_to_num(np.fmin(*smooth_km))
    impulsive = dv_km_s > allowed_km_s
    broken = impulsive | (excess_km > allowed_km + h * allowed_km_s / 2.0 + jerk_km)
    thrusting = norm(defects.dv) > _THRUST_MARGIN * coast_km_s + h * _MIN_THRUST_KM_S2
    thrusting &= dv_km_s < _MAX_UNSHARED_FRACTION * norm(defects.dv)

    # A neighbour's acceleration explains a step's δv only if the excess shows that it is spread evenly.
    uneven = broken & ~impulsive & (excess_km < _MAX_IMPULSE_EXCESS * norm(defects.dv) * h)
    unexplained[uneven] = defects.dv[uneven]
    impulsive = impulsive | uneven
    dv_km_s = norm(unexplained)

    # The coasts from a broken step's two ends meet at an impulse, but stay apart at a position jump.
    steps = np.flatnonzero(broken)
    split_s, apart_km = _closest_approach(defects, steps, unexplained[steps], times, propagate)
    burn_km = _MAX_BURN_SEPARATION * dv_km_s[steps] * h[steps] * impulsive[steps]
    is_jump = (apart_km > allowed_km[steps] + burn_km) | ~impulsive[steps]
    is_switch = ~is_jump & _burn_extends_to_neighbour(defects, steps, unexplained[steps])
    split_s = np.where(is_jump, (times[steps] + times[steps + 1]) / 2.0, split_s)
    thrust_switches = np.zeros_like(broken)
    thrust_switches[steps[is_switch]] = True

    # A neighbour that is split says nothing about the jerk.
    is_split = np.pad(broken & ~thrust_switches, 1)
    smooth_km[np.array([is_split[:-2], is_split[2:]])] = np.nan
    is_smooth = excess_km <= _JERK_MARGIN * np.nan_to_num(np.fmax(*smooth_km))
    excess_is_motion = thrust_switches | is_smooth

    # The engine may start or stop anywhere in the first and last step of a burn, so the timing of that
    # step's whole δv is unknown. Spread evenly, a δv moves the middle of its step by δv h / 8.
    thrusting |= impulsive
    padded = np.pad(thrusting, 1, constant_values=True)
    ends_burn = thrusting & ~(padded[:-2] & padded[2:]) & ~broken
    dv_km_s = np.where(ends_burn, norm(defects.dv), dv_km_s)
    position_km = excess_km * ~excess_is_motion + dv_km_s * h / 8.0
    velocity_km_s = dv_km_s * np.where(broken | ends_burn, 1.0, 0.5)
    uncertainty = np.column_stack([position_km, velocity_km_s])
    split_steps = steps[~is_switch]
    uncertainty[split_steps, 0] = (apart_km + dv_km_s[steps] * h[steps] / 8.0)[~is_switch]
    return StepClasses(
        broken=broken,
        thrust_switches=thrust_switches,
        thrusting=thrusting,
        excess_is_motion=excess_is_motion,
        split_tdb_s=dict(zip(split_steps.tolist(), split_s[~is_switch].tolist(), strict=True)),
        jump_km=dict(zip(steps[is_jump].tolist(), apart_km[is_jump].tolist(), strict=True)),
        uncertainty=uncertainty,
    )


def _local_noise(values: Floats) -> Floats:
    """A sliding rank filter of values (n,), which gives their usual size and ignores outliers."""
    if len(values) == 1:
        return np.zeros_like(values)
    padded = np.pad(values, _NOISE_WINDOW_STEPS // 2, "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, _NOISE_WINDOW_STEPS)
    blocks = np.array_split(windows, len(windows) // _BLOCK_STEPS + 1)
    return np.concatenate(
        [np.partition(block, _NOISE_RANK, axis=1)[:, _NOISE_RANK] for block in blocks]
    )


def _closest_approach(
    defects: StepDefects, steps: Ints, dv: Floats, times: Floats, propagate: PropagateRows
) -> tuple[Floats, Floats]:
    """The TDB time and the distance in km at which the coasts from each step's two rows are closest.

    Newton's method solves Δr · Δv = 0 for their relative state, to the millisecond. It starts from the
    time τ = h / 2 - e · dv / |dv|² of an impulse `dv` (steps, 3).
    """
    if not steps.size:
        return np.empty(0), np.empty(0)
    h = defects.seconds[steps]
    margin_s = np.minimum(h / 4.0, _SPLIT_MARGIN_S)  # a step may be only a millisecond long
    earliest, latest = times[steps] + margin_s, times[steps + 1] - margin_s
    before_middle_s = dot(defects.excess[steps], dv) / np.maximum(dot(dv, dv), _TINY_KM2_S2)
    estimate = times[steps] + h / 2.0 - before_middle_s
    for _ in range(_CLOSEST_APPROACH_ITERATIONS):
        tdb_s = np.clip(estimate.round(3), earliest, latest)
        relative = np.nan_to_num(propagate(steps + 1, tdb_s) - propagate(steps, tdb_s))
        position, velocity = relative[:, :3], relative[:, 3:]
        speed_squared = np.maximum(dot(velocity, velocity), _TINY_KM2_S2)
        estimate = tdb_s - dot(position, velocity) / speed_squared
    return tdb_s, norm(position)


def _burn_extends_to_neighbour(defects: StepDefects, steps: Ints, dv: Floats) -> Bools:
    """Whether each of these steps holds the start or the end of a burn that is longer than the step.

    The acceleration then differs before and after the step, and a neighbour thrusts the same way.
    """
    padded, own = np.pad(defects.dv, ((1, 1), (0, 0))), defects.dv[steps]
    before, after = padded[steps], padded[steps + 2]
    seconds = np.pad(defects.seconds, 1, constant_values=np.inf)
    change_km_s2 = before / seconds[steps, None] - after / seconds[steps + 2, None]
    thrust_changes = norm(change_km_s2) * defects.seconds[steps] > _MIN_THRUST_CHANGE * norm(dv)
    as_before, as_after = (
        dot(other, own) > _SAME_DIRECTION_COSINE * norm(other) * norm(own)
        for other in (before, after)
    )
    return thrust_changes & (as_before | as_after)
