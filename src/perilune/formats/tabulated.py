"""From a file's tables of states to one trajectory, with the checks that all formats share."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints, norm
from perilune.environment import frames
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center, Frame
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats.interpolation import Interpolator
from perilune.formats.sampling import time_scales
from perilune.formats.source import Contents, Covariance
from perilune.propagation.single import check_speed
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike

_WIDEST_SEAM_S = 2e-3  # between segments whose epochs were rounded to the millisecond
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FileSegment:
    """A stretch of a file, as a segment of a trajectory."""

    knots: Floats
    evaluate: Callable[[Floats], Floats]  # in the file's centre and frame
    center: Center
    frame: Frame
    ephemeris: Ephemeris
    place: str  # where it starts, for messages

    def __call__(self, times: ArrayLike) -> Floats:
        at = np.asarray(times, dtype=float)
        states = self.evaluate(at.ravel()).reshape(*at.shape, 6)
        return frames.convert(
            states, at, (self.center, self.frame), ("moon", "j2000"), self.ephemeris
        )

    def cut(self, start: float, stop: float) -> "FileSegment":
        inner = self.knots[(self.knots > start) & (self.knots < stop)]
        knots = np.concatenate([[start], inner, [stop]])
        return FileSegment(
            knots, self.evaluate, self.center, self.frame, self.ephemeris, self.place
        )


def tabulated_segments(
    path: PathLike,
    lines: Ints,
    table: Interpolator,
    basis: tuple[Center, Frame],
    ephemeris: Ephemeris,
) -> list[FileSegment]:
    """Segments from a table of states, split where an epoch is repeated to mark a burn."""
    times, steps = table.times, np.diff(table.times)
    if np.any(steps < 0.0):
        line = lines[np.argmax(steps < 0.0) + 1]
        raise InputError(f"{path}, line {line}: the epoch goes back in time; sort the states")
    states = frames.convert(table.states, times, basis, ("moon", "j2000"), ephemeris)
    if np.any(at_centre := ~table.states[:, :3].any(axis=1)):
        raise InputError(f"{path}, line {lines[at_centre][0]}: the position is zero; remove it")
    _check_units(path, lines, table.states, steps)
    check_speed(states, f"{path}, line {lines[0]}")
    _check_spacing(path, lines, steps, time_scales(states, times, ephemeris))
    segments = []
    for rows in np.split(np.arange(len(times)), np.flatnonzero(steps == 0.0) + 1):
        if len(rows) > 1:
            part = Interpolator(times[rows], table.states[rows], table.window, table.hermite)
            place = f"{path}, line {lines[rows[0]]}"
            segments.append(FileSegment(times[rows], part, *basis, ephemeris, place))
    return segments


def _check_units(path: PathLike, lines: Ints, states: Floats, steps: Floats) -> None:
    """Each chord is at most the path's length, and seldom a hundred times less."""
    speeds = norm(states[:, 3:])
    lengths, chords = steps * (speeds[1:] + speeds[:-1]) / 2.0, norm(np.diff(states[:, :3], axis=0))
    if np.sum((chords > 3.0 * lengths) | (chords < 0.01 * lengths)) > len(steps) / 2:
        raise InputError(
            f"{path}, line {lines[0]}: the velocities do not match the positions; give km and km/s"
        )


def _check_spacing(path: PathLike, lines: Ints, steps: Floats, scales: Floats) -> None:
    if len(steps) < 2:
        return
    radians = steps / np.minimum(scales[1:], scales[:-1])
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 3), 7)
    holes = (steps > 4.5 * np.delete(around, 3, axis=1).max(axis=1)) & (radians > 0.3)
    if holes.any():
        first = int(np.argmax(holes))
        raise InputError(
            f"{path}, line {lines[first + 1]}: a gap of {steps[first] / 3600:.4g} h in coverage "
            "comes before this state; restore the missing states"
        )
    if radians.max() > 1.5:
        line = lines[np.argmax(radians) + 1]
        _log.warning("%s, line %d: the states are too far apart to interpolate well", path, line)


def join(segments: Sequence[FileSegment]) -> Trajectory:
    """One trajectory without gaps. Where segments overlap, the one that comes later holds."""
    kept: list[FileSegment] = []
    for new in segments:
        start, stop = new.knots[0], new.knots[-1]
        if kept and start < kept[-1].knots[-1]:
            before = [
                s.cut(s.knots[0], min(s.knots[-1], start)) for s in kept if s.knots[0] < start
            ]
            after = [s.cut(max(s.knots[0], stop), s.knots[-1]) for s in kept if s.knots[-1] > stop]
            kept = [*before, new, *after]
        else:
            kept.append(new)
    for earlier, later in pairwise(kept):
        if later.knots[0] - earlier.knots[-1] > _WIDEST_SEAM_S:
            raise InputError(
                f"{later.place}: there is a gap in coverage from {Epoch(earlier.knots[-1])} to "
                f"{Epoch(later.knots[0])}; fill it, or split the file there"
            )
    return Trajectory(tuple(kept), kept[0].ephemeris)


def contents_of(
    segments: Sequence[FileSegment], covariances: Callable[[], list[Covariance]] = list
) -> Contents:
    trajectory = join(segments)
    return Contents(
        trajectory.state_at(trajectory.start, segments[0].center), trajectory, (), covariances
    )


def table_contents(
    path: PathLike,
    lines: Ints,
    table: Interpolator,
    basis: tuple[Center, Frame],
    ephemeris: Ephemeris,
) -> Contents:
    """The contents of a file that is one table; a lone row gives a state and no trajectory."""
    segments = tabulated_segments(path, lines, table, basis, ephemeris)
    if segments:
        return contents_of(segments)
    return Contents(State(Epoch(table.times[0]), table.states[0], *basis))


def check_last_number(path: PathLike, text: str, alike: int = 4) -> None:
    """A file that stops inside its very last number has every line, but not every digit.

    It shows in a last line without a line break, whose ending is shorter than that of the
    `alike` lines before it.
    """
    endings = [
        re.search(r"(\.\d*|\d)([eEdD][-+]?\d*)?(\s*\[[^\]]*\]?)?$", line)
        for line in text.rsplit("\n", alike + 1)[-alike - 1 :]
    ]
    widths = [len(ending[0]) for ending in endings if ending]
    if len(widths) > alike and widths[-1] < min(widths[:-1]) == max(widths[:-1]):
        raise InputError(
            f"{path}, line {text.count(chr(10)) + 1}: the last number lacks digits, so the file is cut "
            "short; fetch it again, or if it is whole, end it with a line break"
        )
