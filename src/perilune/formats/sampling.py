"""Chooses the epochs of an exported file's rows, so that interpolating them reproduces the trajectory.

With a fixed step, the rows lie on an even grid. Otherwise the step is adaptive: it starts as a fraction
of the dynamical time scale, and is bisected until the interpolation error is within a tolerance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment import frames
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import Center, Frame
from perilune.errors import InputError
from perilune.formats.interpolation import AS_OREKIT_READS, HERMITE, Interpolator, Method
from perilune.formats.time_systems import Clock
from perilune.propagation.trajectory import Segment, Trajectory

# For each segment of a file, the epochs (n,) of its rows in TDB seconds, and their states (n, 6).
Tables = list[tuple[Floats, Floats]]

WINDOW = HERMITE.window  # The default number of rows in an interpolating polynomial.
MAX_ROWS = 2_000_000  # This bounds the memory and the size of a file.

_MIN_ROWS = AS_OREKIT_READS.window  # Orekit refuses a segment that has fewer rows.
# A shorter segment, as between two rounded epochs, is absorbed by a neighbouring one.
_MIN_SEGMENT_S = 1e-3
# A gap up to this long between two segments is taken for rounding, and the earlier one is extended.
_MAX_CLOSED_GAP_S = 0.01
# A row of an even grid stays this far from a segment's ends. A nearer one would amplify rounding errors.
_END_MARGIN_STEPS = 0.25

# The adaptive step starts at this fraction of the dynamical time scale. Bisection can only shorten it.
_INITIAL_STEP_RAD = 0.1
# The position error that is allowed at the middle of a step. A smaller one needs more rows.
_TOLERANCE_KM = 2e-5
# The corresponding limit for Orekit's polynomials, which have a higher degree than the file declares.
_OREKIT_TOLERANCE_KM = 2e-4
# A reader may count atomic seconds instead of TDB. Over this length of path, that amounts to 10 cm.
_MAX_STEP_PATH_KM = 3e5
_MIN_BISECTED_STEP_S = 0.5  # Shorter steps are not bisected, so refinement ends at a discontinuity.
# The largest ratio of neighbouring steps. Polynomials of high degree oscillate on a more uneven grid.
_MAX_STEP_RATIO = 2.5
# An epoch is rounded to a unit that is at least this many times smaller than its step, so that the
# rounding hardly changes the spacing.
_MIN_UNITS_PER_STEP = 30.0
_EPOCH_DECIMALS = 6  # Files give their epochs to the microsecond.
_TIMES_PER_BATCH = 20_000  # This many epochs are evaluated at once, to bound the memory.


def dynamical_time_scales_s(states: Floats, tdb_s: Floats, ephemeris: Ephemeris) -> Floats:
    """The dynamical time scale, in seconds: the time in which the motion changes by about a radian.

    It is 1 / max(√(μ/r³), v/r), with the maximum taken over the Moon and the Earth as central bodies.
    states: Moon-centred J2000, (..., 6). Returns (...).
    """
    about_earth = states - frames.center_state("earth", tdb_s, ephemeris)
    rates = [
        np.maximum(np.sqrt(gm / norm(s[..., :3]) ** 3), norm(s[..., 3:]) / norm(s[..., :3]))
        for s, gm in ((states, GM_MOON_KM3_S2), (about_earth, GM_EARTH_KM3_S2))
    ]
    return 1.0 / np.maximum(*rates)


class Layout(NamedTuple):
    """The choices that determine an exported file's rows."""

    center: Center = "moon"
    frame: Frame = "j2000"
    method: Method | None = HERMITE  # None for a plain table, which declares no interpolation
    time_scale: str = "TDB"
    step_s: float | None = None  # None for an adaptive step
    is_ccsds: bool = True  # if so, the rows must also suit Orekit's polynomials of degree 15


@dataclass(frozen=True, eq=False)
class ExportSegment:
    """A segment of the trajectory, with the boundaries, the centre and the frame that it has in the file."""

    original: Segment
    knots: Floats  # the original's knots in TDB seconds, with the file's boundaries as the two ends
    basis: tuple[Center, Frame]
    ephemeris: Ephemeris

    def moon_centred(self, times: Floats) -> Floats:
        """Moon-centred J2000 states (n, 6). A time just outside the original is extrapolated linearly."""
        inside = np.clip(times, *self.original.knots[[0, -1]])
        states = np.array(self.original(inside))
        states[:, :3] += states[:, 3:] * (times - inside)[:, None]
        return states

    def __call__(self, times: Floats) -> Floats:
        """The states (n, 6) in the file's centre and frame."""
        parts = [
            frames.convert(
                self.moon_centred(batch), batch, ("moon", "j2000"), self.basis, self.ephemeris
            )
            for batch in _batches(times)
        ]
        return np.concatenate(parts)


def export_segments(trajectory: Trajectory, layout: Layout) -> list[ExportSegment]:
    """The file's segments, without the very short ones, and with rounding gaps between them closed."""
    frames.check_names(layout.center, layout.frame)
    kept = [each for each in trajectory.segments if np.ptp(each.knots) >= _MIN_SEGMENT_S]
    if not kept:
        raise InputError(
            "the trajectory lasts less than a millisecond; write its state to an .opm instead"
        )
    starts = [trajectory.start.tdb_s, *(each.knots[0] for each in kept[1:]), trajectory.stop.tdb_s]
    basis = (layout.center, layout.frame)
    segments = []
    for original, (start, next_start) in zip(kept, pairwise(starts), strict=True):
        knots = original.knots
        stop = next_start if next_start - knots[-1] <= _MAX_CLOSED_GAP_S else knots[-1]
        knots = np.concatenate([[start], knots[(knots > start) & (knots < stop)], [stop]])
        segments.append(ExportSegment(original, knots, basis=basis, ephemeris=trajectory.ephemeris))
    return segments


def sample(segments: list[ExportSegment], layout: Layout) -> Tables:
    """The rows of each segment, including one at each of its ends."""
    first, last = segments[0].knots[0], segments[-1].knots[-1]
    clock = Clock.starting_near(first, layout.time_scale)
    if layout.step_s is None:
        return [_adaptive_rows(each, clock, layout) for each in segments]
    if last - first > MAX_ROWS * layout.step_s:
        raise InputError(
            f"a step of {layout.step_s:g} s gives over {MAX_ROWS:,} rows; use a longer step"
        )
    origin_s = float(clock.seconds(np.array([first]))[0])
    grids = (
        _even_times(each, clock, origin_s, layout.step_s, is_interpolated=layout.method is not None)
        for each in segments
    )
    return [(times, each(times)) for times, each in zip(grids, segments, strict=True)]


def position_errors_km(polynomials: Interpolator, times: Floats, true_states: Floats) -> Floats:
    """The distance (n,) of the interpolated positions from the true ones."""
    positions = np.concatenate([polynomials(batch)[:, :3] for batch in _batches(times)])
    return norm(positions - true_states[:, :3])


def _batches(times: Floats) -> Iterator[Floats]:
    return (
        times[at : at + _TIMES_PER_BATCH] for at in range(0, max(len(times), 1), _TIMES_PER_BATCH)
    )


def _even_times(
    segment: ExportSegment, clock: Clock, origin_s: float, step_s: float, is_interpolated: bool
) -> Floats:
    """The segment's two ends, and the multiples of the step between them, counted from the file's start.

    If a segment that is to be interpolated would have too few rows, its step is divided by an integer.
    """
    start, stop = clock.seconds(segment.knots[[0, -1]]) - origin_s
    margin_s = _MIN_SEGMENT_S
    if is_interpolated:
        steps_needed = _MIN_ROWS - 2 + 2.0 * _END_MARGIN_STEPS
        step_s /= math.floor(steps_needed * step_s / (stop - start)) + 1
        margin_s = _END_MARGIN_STEPS * step_s
    counts = np.arange(math.ceil((start + margin_s) / step_s), (stop - margin_s) // step_s + 1)
    inner = clock.tdb_s(np.round(origin_s + step_s * counts, _EPOCH_DECIMALS))
    return np.concatenate([segment.knots[:1], inner, segment.knots[-1:]])


def _adaptive_rows(segment: ExportSegment, clock: Clock, layout: Layout) -> tuple[Floats, Floats]:
    """The epochs and states of a segment's rows, by adaptive bisection.

    A step is bisected if the interpolation error at its middle exceeds the tolerance, if it is much longer
    than a neighbouring step, or if it covers too long a path. This repeats until no step changes.
    """
    method = layout.method or HERMITE
    times = _initial_times(segment, clock)
    states = segment(times)
    steps = np.arange(len(times) - 1)  # the indices of the steps that are still to be checked
    affected_offsets = np.arange(-_MIN_ROWS, _MIN_ROWS)
    while len(times) < MAX_ROWS:
        lengths = np.diff(times)
        steps = steps[lengths[steps] > _MIN_BISECTED_STEP_S]
        middles = _round_times(times[steps] + lengths[steps] / 2.0, lengths[steps], clock)
        true_states = segment(middles)
        too_long = (
            position_errors_km(method.through(times, states), middles, true_states) > _TOLERANCE_KM
        )
        too_long |= lengths[steps] > _MAX_STEP_RATIO * _shorter_neighbours(lengths, steps)
        too_long |= lengths[steps] * norm(true_states[:, 3:]) > _MAX_STEP_PATH_KM
        if layout.is_ccsds:
            # Where the declared Hermite polynomials fit, Orekit's can oscillate only near the ends.
            near_an_end = np.minimum(steps, len(lengths) - 1 - steps) < _MIN_ROWS // 2
            checked = near_an_end | (method != HERMITE)
            as_orekit = AS_OREKIT_READS.through(times, states)
            too_long[checked] |= (
                position_errors_km(as_orekit, middles[checked], true_states[checked])
                > _OREKIT_TOLERANCE_KM
            )
        if not too_long.any():
            break
        after = steps[too_long] + 1
        times = np.insert(times, after, middles[too_long])
        states = np.insert(states, after, true_states[too_long], axis=0)
        # Only the steps whose windows hold a new row have changed.
        changed = (after + np.arange(len(after)))[:, None] + affected_offsets
        steps = np.unique(np.clip(changed, 0, len(times) - 2))
    return times, states


def _initial_times(segment: ExportSegment, clock: Clock) -> Floats:
    """Epochs that are evenly spaced in ∫ dt / τ, where τ is the dynamical time scale."""
    knots = segment.knots
    scales = dynamical_time_scales_s(segment.moon_centred(knots), knots, segment.ephemeris)
    rates = 1.0 / (_INITIAL_STEP_RAD * scales)
    progress = np.append(0.0, np.cumsum(np.diff(knots) * (rates[1:] + rates[:-1]) / 2.0))
    marks = np.linspace(0.0, progress[-1], max(int(progress[-1]) + 2, _MIN_ROWS))
    times = np.interp(marks, progress, knots)
    inner = _round_times(times[1:-1], np.diff(times)[1:], clock)
    return np.concatenate([knots[:1], inner, knots[-1:]])


def _round_times(times: Floats, steps_s: Floats, clock: Clock) -> Floats:
    """Round epochs to whole seconds of the file's clock, or to as few decimals as short steps allow."""
    unit_s = 10.0 ** np.clip(np.floor(np.log10(steps_s / _MIN_UNITS_PER_STEP)), -_EPOCH_DECIMALS, 0)
    return clock.tdb_s(np.round(clock.seconds(times) / unit_s) * unit_s)


def _shorter_neighbours(lengths: Floats, steps: Ints) -> Floats:
    return np.minimum(lengths.take(steps - 1, mode="clip"), lengths.take(steps + 1, mode="clip"))
