"""Where to put a file's rows, so that other tools' interpolation reproduces the trajectory."""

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

Tables = list[tuple[Floats, Floats]]  # the TDB seconds and the states of each segment's rows

WINDOW = HERMITE.window
MOST_ROWS = 2_000_000

_FEWEST_ROWS = AS_OREKIT_READS.window  # it refuses a segment that has fewer
_SHORTEST_SEGMENT_S = 1e-3  # a shorter one, as between two epochs that were rounded, joins the next
_WIDEST_SEAM_S = 0.01  # that is closed, between segments that are meant to meet
_CLEAR_OF_BOUNDARY = 0.25  # of an even step: a row nearer to a boundary would amplify rounding

_FIRST_STEP = 0.1  # of the local time scale
_TOLERANCE_KM = 2e-5
_OREKIT_TOLERANCE_KM = 2e-4
_LONGEST_STEP_KM = 3e5  # over which TDB and atomic time, as a reader may use, part by 10 cm of path
_SHORTEST_STEP_S = 0.5
_STEEPEST_GRADING = 2.5  # a step over its neighbour; polynomials of high degree ring beyond it
_BLOCK = 20_000  # times that are interpolated at once


def time_scales(states: Floats, tdb_s: Floats, ephemeris: Ephemeris) -> Floats:
    """Seconds in which the motion of Moon-centred states changes by about a radian."""
    about_earth = states - frames.center_state("earth", tdb_s, ephemeris)
    rates = [
        np.maximum(np.sqrt(gm / norm(s[..., :3]) ** 3), norm(s[..., 3:]) / norm(s[..., :3]))
        for s, gm in ((states, GM_MOON_KM3_S2), (about_earth, GM_EARTH_KM3_S2))
    ]
    return 1.0 / np.maximum(*rates)


class Layout(NamedTuple):
    """What decides a file's rows. Without `step_s` they follow the motion."""

    center: Center = "moon"
    frame: Frame = "j2000"
    method: Method | None = HERMITE  # None for a plain table, which declares no interpolation
    time_scale: str = "TDB"
    step_s: float | None = None
    is_ccsds: bool = True  # so that Orekit reads it with its wider polynomials


@dataclass(frozen=True, eq=False)
class Stretch:
    """One segment of a file: a trajectory's segment between two boundaries, in the file's axes."""

    segment: Segment
    knots: Floats  # the segment's, but from boundary to boundary
    basis: tuple[Center, Frame]
    ephemeris: Ephemeris

    def moon_centred(self, times: Floats) -> Floats:
        """A boundary may lie milliseconds outside the segment, which is extended straight."""
        inside = np.clip(times, *self.segment.knots[[0, -1]])
        states = np.array(self.segment(inside))
        states[:, :3] += states[:, 3:] * (times - inside)[:, None]
        return states

    def __call__(self, times: Floats) -> Floats:
        parts = [
            frames.convert(
                self.moon_centred(block), block, ("moon", "j2000"), self.basis, self.ephemeris
            )
            for block in _blocks(times)
        ]
        return np.concatenate(parts)


def stretches_of(trajectory: Trajectory, layout: Layout) -> list[Stretch]:
    """Each ends at the very instant at which the next begins."""
    frames.check_names(layout.center, layout.frame)
    kept = [each for each in trajectory.segments if np.ptp(each.knots) >= _SHORTEST_SEGMENT_S]
    if not kept:
        raise InputError(
            "the trajectory lasts less than a millisecond; write its state to an .opm instead"
        )
    starts = [trajectory.start.tdb_s, *(each.knots[0] for each in kept[1:]), trajectory.stop.tdb_s]
    stretches, basis = [], (layout.center, layout.frame)
    for segment, (start, next_start) in zip(kept, pairwise(starts), strict=True):
        knots = segment.knots
        stop = next_start if next_start - knots[-1] <= _WIDEST_SEAM_S else knots[-1]
        knots = np.concatenate([[start], knots[(knots > start) & (knots < stop)], [stop]])
        stretches.append(Stretch(segment, knots, basis, trajectory.ephemeris))
    return stretches


def sample(stretches: list[Stretch], layout: Layout) -> Tables:
    """The rows of each stretch, its two ends among them."""
    first, last = stretches[0].knots[0], stretches[-1].knots[-1]
    clock = Clock.starting_near(first, layout.time_scale)
    if layout.step_s is None:
        return [_fitted_rows(each, clock, layout) for each in stretches]
    if last - first > MOST_ROWS * layout.step_s:
        raise InputError(
            f"a step of {layout.step_s:g} s gives over {MOST_ROWS:,} rows; take a longer one"
        )
    origin_s = float(clock.seconds(np.array([first]))[0])
    every = (
        _even_times(each, clock, origin_s, layout.step_s, layout.method is not None)
        for each in stretches
    )
    return [(times, each(times)) for times, each in zip(every, stretches, strict=True)]


def misses_km(polynomials: Interpolator, times: Floats, true_states: Floats) -> Floats:
    """How far the interpolated positions are from the true ones."""
    found = np.concatenate([polynomials(block)[:, :3] for block in _blocks(times)])
    return norm(found - true_states[:, :3])


def _blocks(times: Floats) -> Iterator[Floats]:
    return (times[at : at + _BLOCK] for at in range(0, max(len(times), 1), _BLOCK))


def _even_times(
    stretch: Stretch, clock: Clock, origin_s: float, step_s: float, is_interpolated: bool
) -> Floats:
    """Whole steps from the start of the file. A short stretch gets a whole fraction of the step."""
    start, stop = clock.seconds(stretch.knots[[0, -1]]) - origin_s
    margin_s = _SHORTEST_SEGMENT_S
    if is_interpolated:
        steps_needed = _FEWEST_ROWS - 2 + 2.0 * _CLEAR_OF_BOUNDARY
        step_s /= math.floor(steps_needed * step_s / (stop - start)) + 1
        margin_s = _CLEAR_OF_BOUNDARY * step_s
    counts = np.arange(math.ceil((start + margin_s) / step_s), (stop - margin_s) // step_s + 1)
    inner = clock.tdb_s(np.round(origin_s + step_s * counts, 6))
    return np.concatenate([stretch.knots[:1], inner, stretch.knots[-1:]])


def _fitted_rows(stretch: Stretch, clock: Clock, layout: Layout) -> tuple[Floats, Floats]:
    """Steps that follow the time scale, then halved wherever the interpolation still misses."""
    method, times = layout.method or HERMITE, _first_times(stretch, clock)
    states, steps = stretch(times), np.arange(len(times) - 1)
    reach = np.arange(-_FEWEST_ROWS, _FEWEST_ROWS)
    while len(times) < MOST_ROWS:
        lengths = np.diff(times)
        steps = steps[lengths[steps] > _SHORTEST_STEP_S]
        middles = _round_times(times[steps] + lengths[steps] / 2.0, lengths[steps], clock)
        found = stretch(middles)
        coarse = misses_km(method.through(times, states), middles, found) > _TOLERANCE_KM
        coarse |= lengths[steps] > _STEEPEST_GRADING * _shorter_neighbours(lengths, steps)
        coarse |= lengths[steps] * norm(found[:, 3:]) > _LONGEST_STEP_KM
        if layout.is_ccsds:
            # Where Hermite's polynomials fit, wider ones can ring only near the ends.
            near_an_end = np.minimum(steps, len(lengths) - 1 - steps) < _FEWEST_ROWS // 2
            checked = near_an_end | (method != HERMITE)
            wider = AS_OREKIT_READS.through(times, states)
            coarse[checked] |= (
                misses_km(wider, middles[checked], found[checked]) > _OREKIT_TOLERANCE_KM
            )
        if not coarse.any():
            break
        after = steps[coarse] + 1
        times = np.insert(times, after, middles[coarse])
        states = np.insert(states, after, found[coarse], axis=0)
        # Only the steps whose windows hold a new row have changed.
        changed = (after + np.arange(len(after)))[:, None] + reach
        steps = np.unique(np.clip(changed, 0, len(times) - 2))
    return times, states


def _first_times(stretch: Stretch, clock: Clock) -> Floats:
    knots = stretch.knots
    scales = time_scales(stretch.moon_centred(knots), knots, stretch.ephemeris)
    rates = 1.0 / (_FIRST_STEP * scales)
    progress = np.append(0.0, np.cumsum(np.diff(knots) * (rates[1:] + rates[:-1]) / 2.0))
    marks = np.linspace(0.0, progress[-1], max(int(progress[-1]) + 2, _FEWEST_ROWS))
    times = np.interp(marks, progress, knots)
    inner = _round_times(times[1:-1], np.diff(times)[1:], clock)
    return np.concatenate([knots[:1], inner, knots[-1:]])


def _round_times(times: Floats, steps_s: Floats, clock: Clock) -> Floats:
    """To whole seconds of the file's clock, or to as few decimals as shorter steps allow."""
    unit_s = 10.0 ** np.clip(np.floor(np.log10(steps_s / 30.0)), -6, 0)
    return clock.tdb_s(np.round(clock.seconds(times) / unit_s) * unit_s)


def _shorter_neighbours(lengths: Floats, steps: Ints) -> Floats:
    return np.minimum(lengths.take(steps - 1, mode="clip"), lengths.take(steps + 1, mode="clip"))
