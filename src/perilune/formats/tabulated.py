"""From a file's tables of states to one trajectory."""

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
from perilune.formats.file_frames import FileFrame, in_usual_frame, with_rate_of_axes
from perilune.formats.frame_check import warn_if_mislabelled
from perilune.formats.interpolation import Interpolator
from perilune.formats.sampling import WINDOW, time_scales
from perilune.formats.source import Break, Contents, Covariance
from perilune.formats.state_table import StateTable
from perilune.formats.table_checks import check_rows, check_spacing, warn_if_inside
from perilune.notices import note_unused, warn
from perilune.propagation.single import check_speed
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike

# Factors to km and km/s. Velocities are per second, but for au, which goes with days.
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

_WIDEST_SEAM_S = 2e-3  # between segments whose epochs were rounded to the millisecond
_SAME_EPOCH_S = 2e-6
_DOUBTFUL_KM, _DOUBTFUL_KM_S = 0.01, 5e-5


@dataclass(frozen=True, eq=False)
class Table:
    """Rows in km and km/s. The centre may also be "ssb", and the frame any that a file can name."""

    path: PathLike
    lines: Ints
    times: Floats
    states: Floats
    center: str
    frame: FileFrame
    window: int = WINDOW
    hermite: bool = True
    span: tuple[float, float] = (-math.inf, math.inf)  # that may be used
    checked: bool = True  # for the faults of text that people edit
    names_method: bool = False  # the file states the interpolation

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}" if self.checked else str(self.path)


def interpolation(method: str, degree: float) -> tuple[int, bool]:
    """The window, and whether it is Hermite's. Any method but Lagrange's does better as that."""
    degree = min(int(degree), 15) if degree >= 1 else 7
    return (degree + 1, False) if method == "LAGRANGE" else (max(degree // 2 + 1, 2), True)


def usual_basis(
    states: Floats, times: Floats, center: str, frame: FileFrame, ephemeris: Ephemeris
) -> tuple[Floats, tuple[Center, Frame]]:
    """The states about a centre and in a frame that the rest of Perilune knows."""
    states = with_rate_of_axes(states, times, frame)
    states, frame = in_usual_frame(states, times, frame, ephemeris)
    if center == "ssb":
        offset = ephemeris.evaluate("ssb", times, 1) - ephemeris.evaluate("sun", times, 1)
        states, center = states + np.concatenate(list(offset), axis=-1), "sun"
    frames.check_names(center, frame)
    return states, (center, frame)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class FileSegment:
    """A stretch of a file, as a segment of a trajectory."""

    knots: Floats
    evaluate: Callable[[Floats], Floats]  # Moon-centred J2000
    center: Center  # the file's
    place: str  # where it starts, for messages
    doubt: Callable[[float], str | None] | None = None  # why the state at a time is not known

    def __call__(self, times: ArrayLike) -> Floats:
        at = np.asarray(times, dtype=float)
        return self.evaluate(at.ravel()).reshape(*at.shape, 6)

    def cut(self, start: float, stop: float) -> "FileSegment":
        start, stop = max(start, self.knots[0]), min(stop, self.knots[-1])
        inner = self.knots[(self.knots > start) & (self.knots < stop)]
        return replace(self, knots=np.concatenate([[start], inner, [stop]]))

    def resolved(self, ephemeris: Ephemeris) -> "FileSegment":
        """With its steps halved until each is a small part of the local time scale."""
        times = self.knots
        scales = time_scales(self(times), times, ephemeris)
        while True:
            longest = np.maximum(0.4 * np.minimum(scales[1:], scales[:-1]), 10.0)
            if not (coarse := np.flatnonzero(np.diff(times) > longest)).size:
                return replace(self, knots=times)
            middles = (times[coarse] + times[coarse + 1]) / 2.0
            found = time_scales(self(middles), middles, ephemeris)
            times, scales = (
                np.insert(times, coarse + 1, middles),
                np.insert(scales, coarse + 1, found),
            )


def segments_of(table: Table, ephemeris: Ephemeris) -> tuple[list[FileSegment], list[Break]]:
    """Split where an epoch is repeated to mark a burn, and at the breaks that the rows show."""
    if table.times[0] > table.times[-1] and np.all(np.diff(table.times) <= 0.0):  # flown backwards
        table = replace(
            table, lines=table.lines[::-1], times=table.times[::-1], states=table.states[::-1]
        )
    times, steps = table.times, np.diff(table.times)
    states, basis = usual_basis(table.states, times, table.center, table.frame, ephemeris)
    if table.checked:
        warn_if_inside(table.place(0), table.states, table.center)
        # Earth-fixed rows a day apart can come back to the same place at any speed.
        aliased = table.frame == "itrf" and np.ptp(times) > len(steps) * DAY_S / 4.0
        check_rows(table.path, table.lines, times, states if aliased else table.states)
    scales, slowest = np.empty(len(times)), list[Floats]()
    for rows in np.array_split(np.arange(len(times)), len(times) // 50_000 + 1):
        block = frames.convert(states[rows], times[rows], basis, ("moon", "j2000"), ephemeris)
        with np.errstate(divide="ignore", invalid="ignore"):
            scales[rows] = time_scales(block, times[rows], ephemeris)
        slowest.append(block[np.argmin(norm(block[:, 3:]))])
    radians = steps / np.maximum(np.minimum(scales[1:], scales[:-1]), 25.0)
    if table.checked:
        if basis[0] != "sun":
            check_speed(np.array(slowest), table.place(0))
        check_spacing(table.path, table.lines, steps, radians)

    segments, breaks = list[FileSegment](), list[Break]()
    for a, b in pairwise([0, *(np.flatnonzero(steps < _SAME_EPOCH_S) + 1).tolist(), len(times)]):
        if b - a > 1 and times[a] < table.span[1] and times[b - 1] > table.span[0]:
            part = replace(table, lines=table.lines[a:b], times=times[a:b], states=states[a:b])
            polynomial = Interpolator(part.times, part.states, table.window, table.hermite)
            known, coarse = StateTable.of(polynomial, basis, ephemeris), radians[a : b - 1]
            pieces = _pieces(part, known, basis[0])
            segments += [p.resolved(ephemeris) if coarse.max() > 0.6 else p for p in pieces]
            breaks += _breaks(part, known)
            _warn_if_sparse(part, known, coarse)
            if table.names_method and known.flown.any():
                note_unused(table.path, [PROPAGATED_INSTEAD], descriptive=True)
    start, stop = table.span
    return (
        [s.cut(start, stop) for s in segments if s.knots[0] < stop and s.knots[-1] > start],
        [each for each in breaks if each.start_tdb_s < stop and each.stop_tdb_s > start],
    )


def _pieces(table: Table, known: StateTable, center: Center) -> Iterator[FileSegment]:
    times, cuts = table.times, known.found.cut_tdb_s
    for before, last in pairwise([-1, *cuts, len(times) - 1]):
        ends = ([cuts[step]] if step in cuts else [] for step in (before, last))
        knots = np.concatenate([next(ends), times[before + 1 : last + 1], next(ends)])
        evaluate, doubt = partial(known.between, before + 1, last), partial(_doubt, table, known)
        yield FileSegment(knots, evaluate, center, table.place(before + 1), doubt)


def _doubt(table: Table, known: StateTable, tdb_s: float) -> str | None:
    step = int(np.clip(np.searchsorted(table.times, tdb_s) - 1, 0, len(table.times) - 2))
    km, km_s = known.found.doubt[step]
    on_a_row = np.abs(table.times[step : step + 2] - tdb_s).min() < 1e-4
    if on_a_row:
        row = step + int(abs(table.times[step + 1] - tdb_s) < 1e-4)
        beside = slice(max(row - 1, 0), row + 1)
        if not known.found.broken[beside].all() or known.found.kinks[beside].any():
            return None
        if len(sizes := known.found.doubt[beside]) == 1 and step not in known.found.jump_km:
            return None
        return (
            f"{table.place(row)}: no coast joins this row to those beside it, so it is in doubt by about "
            f"{sizes[:, 0].min():.3g} km and {sizes[:, 1].min() * 1e3:.3g} m/s"
        )
    if km < _DOUBTFUL_KM and km_s < _DOUBTFUL_KM_S:
        return None
    return (
        f"{table.place(step)}: no coast joins this row to the next, so the state at {Epoch(tdb_s)} is "
        f"in doubt by about {km:.3g} km and {km_s * 1e3:.3g} m/s; the nearest rows are at "
        f"{Epoch(table.times[step])} and {Epoch(table.times[step + 1])}"
    )


def _warn_if_sparse(table: Table, known: StateTable, radians: Floats) -> None:
    misses = (norm(known.steps.bulge) + known.found.doubt[:, 0]) * (radians > 1.5)
    usual_km = np.quantile(known.found.doubt[:, 0] * ~known.found.thrusts, 0.75)
    if usual_km > 5.0 * _DOUBTFUL_KM > misses.max():
        warn(
            f"{table.place(0)}: the rows scatter by about {usual_km:.2g} km about any flight; "
            "if their epochs or states are rounded, export more digits"
        )
    elif misses.max() > _DOUBTFUL_KM:
        warn(
            f"{table.place(int(misses.argmax()) + 1)}: the states are too far apart to interpolate well; "
            f"between them they are flown, and may be {misses.max():.2g} km off"
        )


def _breaks(table: Table, known: StateTable) -> list[Break]:
    """Steps of thrust that follow each other are one burn."""
    found, times, sizes = known.found, table.times, norm(known.steps.dv) * 1e3
    burning = found.thrusts.copy()
    burning[list(found.jump_km)] = False
    spans = np.flatnonzero(np.diff(burning, prepend=False, append=False)).reshape(-1, 2).tolist()
    every = [("burn", a, b, 0.0) for a, b in spans]
    every += [("update", step, step + 1, km) for step, km in found.jump_km.items()]
    return [
        Break(kind, times[a], times[b], float(sizes[a:b].sum()), km, int(table.lines[a]))
        for kind, a, b, km in sorted(every, key=lambda each: each[1])
    ]


def join(segments: Sequence[FileSegment], ephemeris: Ephemeris) -> Trajectory:
    """One trajectory without gaps. Where segments overlap, the one that comes later holds."""
    kept: list[FileSegment] = []
    for new in segments:
        start, stop = new.knots[0], new.knots[-1]
        if kept and start < kept[-1].knots[-1]:
            before = [s.cut(-math.inf, start) for s in kept if s.knots[0] < start]
            kept = [*before, new, *(s.cut(stop, math.inf) for s in kept if s.knots[-1] > stop)]
        else:
            kept.append(new)
    for earlier, later in pairwise(kept):
        if later.knots[0] - earlier.knots[-1] > _WIDEST_SEAM_S:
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
    """A lone row gives a state and no trajectory."""
    segments, breaks = list[FileSegment](), list[Break]()
    for part in parts:
        more, found = segments_of(part, ephemeris) if isinstance(part, Table) else ([part], [])
        if isinstance(part, Table) and part.checked and segments:
            _warn_of_lost_rows(part, more, segments)
        segments, breaks = segments + more, breaks + found
    if segments:
        _check_frames([part for part in parts if isinstance(part, Table)], ephemeris)
        path = join(segments, ephemeris)
        first = path.state_at(path.start, segments[0].center)
        return Contents(first, path, (), covariances, breaks=tuple(breaks))
    tables = [part for part in parts if isinstance(part, Table)]
    table = tables[0]
    if any(abs(other.times[-1] - table.times[0]) > _WIDEST_SEAM_S for other in tables):
        raise InputError(
            f"{table.place(0)}: no segment has two states in its useable span; mend it"
        )
    states, basis = usual_basis(table.states, table.times, table.center, table.frame, ephemeris)
    return Contents(State(Epoch(table.times[0]), states[0], *basis), None, (), covariances)


def _check_frames(tables: list[Table], ephemeris: Ephemeris) -> None:
    """The longest table of each centre and frame speaks for the others."""
    by_length = sorted(tables, key=lambda table: abs(table.times[-1] - table.times[0]))
    for table in {(each.center, each.frame): each for each in by_length}.values():
        if table.checked and table.center != "ssb":
            basis = cast(Center, table.center), table.frame
            warn_if_mislabelled(table.place(0), table.times, table.states, *basis, ephemeris)


def _warn_of_lost_rows(table: Table, new: list[FileSegment], earlier: list[FileSegment]) -> None:
    start, stop = earlier[0].knots[0], earlier[-1].knots[-1]
    if not new and table.times[0] > stop + _WIDEST_SEAM_S:
        warn(f"{table.place(0)}: this state stands alone after the others, and is left out")
    elif new and min(stop, new[-1].knots[-1]) - max(start, new[0].knots[0]) > 1.0:
        warn(f"{table.place(0)}: this table overlaps an earlier one, and replaces it where it does")
