"""Builds one trajectory from a file's tables of states. Every reader of trajectories ends here.

Each table is checked, converted to a frame that Perilune uses, and split into segments at its burns and
position jumps. `state_table` interpolates within a segment.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints, norm
from perilune.environment import frames
from perilune.environment.constants import AU_KM, DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center, Frame
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats.breaks import StepClasses
from perilune.formats.file_frames import FileFrame, in_working_frame, with_rate_of_axes
from perilune.formats.frame_check import warn_if_mislabelled
from perilune.formats.interpolation import Interpolator
from perilune.formats.sampling import WINDOW, dynamical_time_scales_s
from perilune.formats.source import Break, Contents, Covariance
from perilune.formats.state_table import StateTable
from perilune.formats.table_checks import check_rows, check_spacing, warn_if_inside
from perilune.notices import note_unused, warn
from perilune.propagation.single import check_speed
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike

# The factors (6,) that bring a state to km and km/s. With au, velocities are per day.
UNITS = {
    name: np.repeat([length, length / seconds], 3)
    for name, length, seconds in (
        ("km", 1, 1),
        ("m", 1e-3, 1),
        ("au", AU_KM, DAY_S),
        ("km/day", 1, DAY_S),
    )
}

PROPAGATED_INSTEAD = "the interpolation (in steps that are propagated instead)"

_MAX_SEGMENT_GAP_S = 2e-3  # allows for segments whose epochs were rounded to the millisecond
_SAME_EPOCH_S = 2e-6  # allows for a repeated epoch that was rounded to the microsecond
_MAX_QUIET_OVERLAP_S = 1.0  # tables that overlap by less lose too little to deserve a warning
_BLOCK_ROWS = 50_000  # that are converted at once, to bound the memory
_DEFAULT_DEGREE = 7  # of the interpolation, as in the files that Perilune writes
_MAX_DEGREE = 15  # a higher degree would amplify the rounding of the rows

# An interpolated state gets a warning if its estimated error reaches either of these.
_WARNING_KM = 0.01
_WARNING_KM_S = 5e-5
_ON_ROW_S = 1e-4  # a time this near a row is that of the row, and needs no interpolation
# The rows are reported as noisy if this quantile of the steps' errors is several times `_WARNING_KM`.
_SCATTER_QUANTILE = 0.75  # so that a few breaks do not count as noise
_SCATTER_FACTOR = 5.0

# A step's angle is its duration over the time in which the motion turns by a radian.
_MIN_TIME_SCALE_S = 25.0  # bounds that angle for a row near a body's centre
_SPARSE_STEP_RAD = (
    1.5  # in a longer step, the state depends on our force model more than on the rows
)
_COARSE_STEP_RAD = (
    0.6  # a table with a longer step gets more knots, or a search could miss an event
)
_KNOT_SPACING_RAD = 0.4  # to which such steps are then halved
_MIN_KNOT_SPACING_S = 10.0  # ends the halving near a body's centre


@dataclass(frozen=True, eq=False)
class Table:
    """The n rows of one table of a file. The centre may be "ssb", the solar system's barycentre."""

    path: PathLike
    lines: Ints  # of the file, (n,)
    times: Floats  # TDB seconds, (n,)
    states: Floats  # in km and km/s, (n, 6)
    center: str
    frame: FileFrame
    window: int = WINDOW  # the number of rows in each interpolating polynomial
    hermite: bool = True  # or else the interpolation is Lagrange's
    span: tuple[float, float] = (-math.inf, math.inf)  # the TDB times that may be used
    checked: bool = True  # whether to look for the mistakes that people make in text files
    names_method: bool = False  # whether the file states its interpolation

    def place(self, row: int) -> str:
        """The file and the line of a row, for a message. A binary file has no lines."""
        return f"{self.path}, line {self.lines[row]}" if self.checked else str(self.path)


def interpolation(method: str, degree: float) -> tuple[int, bool]:
    """A `Table`'s `window` and `hermite` for a file's method. All but Lagrange's become Hermite's."""
    degree = min(int(degree), _MAX_DEGREE) if degree >= 1 else _DEFAULT_DEGREE
    return (degree + 1, False) if method == "LAGRANGE" else (max(degree // 2 + 1, 2), True)


def usual_basis(
    states: Floats, times: Floats, center: str, frame: FileFrame, ephemeris: Ephemeris
) -> tuple[Floats, tuple[Center, Frame]]:
    """Convert states to a centre and a frame that the rest of Perilune uses, and return those too."""
    states = with_rate_of_axes(states, times, frame)
    states, frame = in_working_frame(states, times, frame, ephemeris)
    if center == "ssb":
        offset = ephemeris.evaluate("ssb", times, 1) - ephemeris.evaluate("sun", times, 1)
        states, center = states + np.concatenate(list(offset), axis=-1), "sun"
    frames.check_names(center, frame)
    return states, (center, frame)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class FileSegment:
    """A part of a file without an impulse or a position jump, as a segment of a `Trajectory`."""

    knots: Floats  # the TDB times of its ends and its rows, between which events are searched for
    evaluate: Callable[[Floats], Floats]  # from TDB times (n,) to Moon-centred J2000 states (n, 6)
    center: Center  # the file's own
    place: str  # the file and the line where it starts, for messages
    # Gives a warning if the state at a TDB time is uncertain. `Trajectory.state_at` finds it by name.
    warning_at: Callable[[float], str | None] | None = None

    def __call__(self, times: ArrayLike) -> Floats:
        at = np.asarray(times, dtype=float)
        return self.evaluate(at.ravel()).reshape(*at.shape, 6)

    def cut(self, start: float, stop: float) -> "FileSegment":
        start, stop = max(start, self.knots[0]), min(stop, self.knots[-1])
        inner = self.knots[(self.knots > start) & (self.knots < stop)]
        return replace(self, knots=np.concatenate([[start], inner, [stop]]))

    def resolved(self, ephemeris: Ephemeris) -> "FileSegment":
        """The segment with its steps halved until the motion turns only a little in each."""
        times = self.knots
        scales_s = dynamical_time_scales_s(self(times), times, ephemeris)
        while True:
            shorter_s = np.minimum(scales_s[1:], scales_s[:-1])
            longest_s = np.maximum(_KNOT_SPACING_RAD * shorter_s, _MIN_KNOT_SPACING_S)
            coarse = np.flatnonzero(np.diff(times) > longest_s)
            if not coarse.size:
                return replace(self, knots=times)
            middles = (times[coarse] + times[coarse + 1]) / 2.0
            middle_scales_s = dynamical_time_scales_s(self(middles), middles, ephemeris)
            times = np.insert(times, coarse + 1, middles)
            scales_s = np.insert(scales_s, coarse + 1, middle_scales_s)


def segments_of(table: Table, ephemeris: Ephemeris) -> tuple[list[FileSegment], list[Break]]:
    """Check a table, and return its segments and its breaks.

    It is split where a repeated epoch marks a burn, and at each unmarked impulse or position jump.
    """
    runs_backwards = table.times[0] > table.times[-1] and np.all(np.diff(table.times) <= 0.0)
    if runs_backwards:
        table = replace(
            table, lines=table.lines[::-1], times=table.times[::-1], states=table.states[::-1]
        )
    times, steps_s = table.times, np.diff(table.times)
    states, basis = usual_basis(table.states, times, table.center, table.frame, ephemeris)
    if table.checked:
        warn_if_inside(table.place(0), table.states, table.center)
        # Sparse Earth-fixed rows can return to the same position, so they are checked in inertial axes.
        aliased = table.frame == "itrf" and np.ptp(times) > len(steps_s) * DAY_S / 4.0
        check_rows(table.path, table.lines, times, states if aliased else table.states)
    scales_s, slowest = np.empty(len(times)), list[Floats]()
    for rows in np.array_split(np.arange(len(times)), len(times) // _BLOCK_ROWS + 1):
        block = frames.convert(states[rows], times[rows], basis, ("moon", "j2000"), ephemeris)
        with np.errstate(divide="ignore", invalid="ignore"):
            scales_s[rows] = dynamical_time_scales_s(block, times[rows], ephemeris)
        slowest.append(block[np.argmin(norm(block[:, 3:]))])
    radians = steps_s / np.maximum(np.minimum(scales_s[1:], scales_s[:-1]), _MIN_TIME_SCALE_S)
    if table.checked:
        if basis[0] != "sun":
            check_speed(np.array(slowest), table.place(0))
        check_spacing(table.path, table.lines, steps_s, radians)

    segments, breaks = list[FileSegment](), list[Break]()
    start, stop = table.span
    repeated_rows = (np.flatnonzero(steps_s < _SAME_EPOCH_S) + 1).tolist()
    for first, end in pairwise([0, *repeated_rows, len(times)]):
        if not (end - first > 1 and times[first] < stop and times[end - 1] > start):
            continue
        own = slice(first, end)
        part = replace(table, lines=table.lines[own], times=times[own], states=states[own])
        polynomial = Interpolator(part.times, part.states, table.window, table.hermite)
        classified = StateTable.of(polynomial, basis, ephemeris)
        own_radians = radians[first : end - 1]
        is_coarse = own_radians.max() > _COARSE_STEP_RAD
        for segment in _split_at_breaks(part, classified, basis[0]):
            segments.append(segment.resolved(ephemeris) if is_coarse else segment)
        breaks += _list_breaks(part, classified)
        _warn_if_noisy_or_sparse(part, classified, own_radians)
        if table.names_method and classified.propagated.any():
            note_unused(table.path, [PROPAGATED_INSTEAD], descriptive=True)
    return (
        [s.cut(start, stop) for s in segments if s.knots[0] < stop and s.knots[-1] > start],
        [each for each in breaks if each.start_tdb_s < stop and each.stop_tdb_s > start],
    )


def _split_at_breaks(table: Table, classified: StateTable, center: Center) -> Iterator[FileSegment]:
    times, splits = table.times, classified.classes.split_tdb_s
    for before, last in pairwise([-1, *splits, len(times) - 1]):
        start, stop = ([splits[step]] if step in splits else [] for step in (before, last))
        first = before + 1
        yield FileSegment(
            knots=np.concatenate([start, times[first : last + 1], stop]),
            evaluate=partial(classified.states, first, last),
            center=center,
            place=table.place(first),
            warning_at=partial(_uncertainty_warning, table, classified.classes),
        )


def _uncertainty_warning(table: Table, classes: StepClasses, tdb_s: float) -> str | None:
    """The warning for a state between rows that no coast joins, or on a row that is an outlier."""
    step = int(np.clip(np.searchsorted(table.times, tdb_s) - 1, 0, len(table.times) - 2))
    if np.abs(table.times[step : step + 2] - tdb_s).min() < _ON_ROW_S:
        row = step + int(abs(table.times[step + 1] - tdb_s) < _ON_ROW_S)
        adjacent = slice(max(row - 1, 0), row + 1)
        if not classes.broken[adjacent].all() or classes.thrust_switches[adjacent].any():
            return None
        errors = classes.uncertainty[adjacent]
        if len(errors) == 1 and step not in classes.jump_km:  # a burn beside the first or last row
            return None
        return (
            f"{table.place(row)}: this row does not lie on a coast from either neighbouring row, so it "
            f"is uncertain by about {errors[:, 0].min():.3g} km and {errors[:, 1].min() * 1e3:.3g} m/s"
        )
    km, km_s = classes.uncertainty[step]
    if km < _WARNING_KM and km_s < _WARNING_KM_S:
        return None
    return (
        f"{table.place(step)}: a coast from this row misses the next row, so the interpolated state at "
        f"{Epoch(tdb_s)} is uncertain by about {km:.3g} km and {km_s * 1e3:.3g} m/s; the nearest rows "
        f"are at {Epoch(table.times[step])} and {Epoch(table.times[step + 1])}"
    )


def _warn_if_noisy_or_sparse(table: Table, classified: StateTable, radians: Floats) -> None:
    error_km = classified.classes.uncertainty[:, 0]
    sparse_km = (norm(classified.defects.excess) + error_km) * (radians > _SPARSE_STEP_RAD)
    scatter_km = np.quantile(error_km * ~classified.classes.thrusting, _SCATTER_QUANTILE)
    if scatter_km > _SCATTER_FACTOR * _WARNING_KM > sparse_km.max():
        warn(
            f"{table.place(0)}: the rows scatter by about {scatter_km:.2g} km around a propagated "
            "trajectory; if their epochs or states are rounded, export more digits"
        )
    elif sparse_km.max() > _WARNING_KM:
        warn(
            f"{table.place(int(sparse_km.argmax()) + 1)}: the states are too far apart to "
            "interpolate well; states between the rows are found by propagation, and may be "
            f"{sparse_km.max():.2g} km off"
        )


def _list_breaks(table: Table, classified: StateTable) -> list[Break]:
    """The burns and position jumps in order of time. Consecutive steps of thrust make one burn."""
    classes, dv_m_s = classified.classes, norm(classified.defects.dv) * 1e3
    burning = classes.thrusting.copy()
    burning[list(classes.jump_km)] = False
    burns = np.flatnonzero(np.diff(burning, prepend=False, append=False)).reshape(-1, 2).tolist()
    spans = [("burn", first, last, 0.0) for first, last in burns]
    spans += [("update", step, step + 1, km) for step, km in classes.jump_km.items()]
    return [
        Break(
            kind=kind,
            start_tdb_s=table.times[first],
            stop_tdb_s=table.times[last],
            dv_m_s=float(dv_m_s[first:last].sum()),
            jump_km=jump_km,
            line=int(table.lines[first]),
        )
        for kind, first, last, jump_km in sorted(spans, key=lambda span: span[1])
    ]


def join(segments: Sequence[FileSegment], ephemeris: Ephemeris) -> Trajectory:
    """Join segments into a trajectory, and refuse a gap. Where two overlap, the later one is used."""
    kept: list[FileSegment] = []
    for new in segments:
        start, stop = new.knots[0], new.knots[-1]
        if kept and start < kept[-1].knots[-1]:
            before = [s.cut(-math.inf, start) for s in kept if s.knots[0] < start]
            kept = [*before, new, *(s.cut(stop, math.inf) for s in kept if s.knots[-1] > stop)]
        else:
            kept.append(new)
    for earlier, later in pairwise(kept):
        if later.knots[0] - earlier.knots[-1] > _MAX_SEGMENT_GAP_S:
            raise InputError(
                f"{later.place}: there is a gap in coverage from {Epoch(earlier.knots[-1])} to "
                f"{Epoch(later.knots[0])}; fill it, or split the file there"
            )
    return Trajectory(tuple(kept), ephemeris)


def contents_of(
    parts: Sequence[Table | FileSegment],
    ephemeris: Ephemeris,
    covariances: Callable[[], list[Covariance]] = list,
) -> Contents:
    """The contents of a file with these tables or segments. One row gives a state and no trajectory."""
    segments, breaks = list[FileSegment](), list[Break]()
    for part in parts:
        if not isinstance(part, Table):
            segments.append(part)
            continue
        new_segments, new_breaks = segments_of(part, ephemeris)
        if part.checked and segments:
            _warn_of_lost_rows(part, new_segments, segments)
        segments += new_segments
        breaks += new_breaks
    tables = [part for part in parts if isinstance(part, Table)]
    if segments:
        _check_frames(tables, ephemeris)
        path = join(segments, ephemeris)
        first = path.state_at(path.start, segments[0].center)
        return Contents(first, path, covariances=covariances, breaks=tuple(breaks))
    table = tables[0]
    if any(abs(other.times[-1] - table.times[0]) > _MAX_SEGMENT_GAP_S for other in tables):
        raise InputError(
            f"{table.place(0)}: no segment has two states in its useable span; add states, or "
            "correct the useable start and stop times"
        )
    states, basis = usual_basis(table.states, table.times, table.center, table.frame, ephemeris)
    return Contents(State(Epoch(table.times[0]), states[0], *basis), covariances=covariances)


def _check_frames(tables: list[Table], ephemeris: Ephemeris) -> None:
    """Look for a mislabelled frame in the longest table of each centre and frame."""
    by_length = sorted(tables, key=lambda table: abs(table.times[-1] - table.times[0]))
    for table in {(each.center, each.frame): each for each in by_length}.values():
        if table.checked and table.center != "ssb":
            basis = cast(Center, table.center), table.frame
            warn_if_mislabelled(table.place(0), table.times, table.states, *basis, ephemeris)


def _warn_of_lost_rows(table: Table, new: list[FileSegment], earlier: list[FileSegment]) -> None:
    start, stop = earlier[0].knots[0], earlier[-1].knots[-1]
    if not new and table.times[0] > stop + _MAX_SEGMENT_GAP_S:
        warn(
            f"{table.place(0)}: this state is left out, since it is the only state of a segment "
            "that lies after the rest of the trajectory, and a segment needs two"
        )
    elif new and min(stop, new[-1].knots[-1]) - max(start, new[0].knots[0]) > _MAX_QUIET_OVERLAP_S:
        warn(
            f"{table.place(0)}: this segment overlaps an earlier one in the file; within the "
            "overlap, this segment is used"
        )
