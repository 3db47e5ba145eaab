"""The trajectory of a second spacecraft, the companion, packed for the compiled event functions.

A packed trajectory is a "track": a piecewise polynomial of the position, with one row per interval of
time. A row holds the interval's start, the inverse of its length, and then for each axis the
coefficients of a polynomial in the fraction of the interval, lowest power first.

A case is one trajectory of a batch, and a lane is the SIMD element in which it is propagated. Times,
positions and axes are those of the dynamical model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from perilune.arrays import Floats, Ints
from perilune.compiler.kernels import subroutine
from perilune.compiler.lanes import WIDTH, Lanes, Vector, load_vector, store
from perilune.propagation.dense import DenseArc
from perilune.propagation.workspace import Cases, Workspace

_TERMS = 8  # The degree is 7, so that the integrator's dense output is reproduced exactly.
COLUMNS = 2 + 3 * _TERMS

# Any other trajectory is interpolated at these Chebyshev nodes of each interval.
_NODES = 0.5 - 0.5 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_FROM_SAMPLES = np.linalg.inv(np.vander(_NODES, increasing=True))


def _from_dense_terms() -> Floats:
    """The matrix that converts DOP853's dense-output coefficients to those of a power series."""
    matrix = np.zeros((_TERMS, _TERMS))
    factor: Any = np.ones(1)
    for term in range(_TERMS):
        matrix[: term + 1, term] = factor
        factor = polynomial.polymul(factor, [1.0, -1.0] if term % 2 else [0.0, 1.0])
    return matrix


def track(path: Callable[[Floats], Floats], knots: Floats) -> Floats:
    """The track (intervals, `COLUMNS`) of `path`, a function from times to states.

    `path` must be smooth between the `knots`. A `DenseArc` that was propagated forwards is converted
    step by step instead, and the knots are then not used.
    """
    if isinstance(path, DenseArc) and path.lengths[0] > 0.0:
        starts, lengths = path.origins + path.offsets, path.lengths
        powers = _from_dense_terms() @ path.terms[..., :3]
    else:
        starts, lengths = knots[:-1], np.diff(knots)
        powers = _FROM_SAMPLES @ path(starts[:, None] + lengths[:, None] * _NODES)[..., :3]
    return np.column_stack(
        [starts, 1.0 / lengths, powers.transpose(0, 2, 1).reshape(len(starts), -1)]
    )


@dataclass(frozen=True, eq=False)
class Companions:
    """The companions' tracks, and which one each case uses. A track must cover its cases' time spans."""

    rows: Floats  # (intervals, COLUMNS): all of the tracks, one after another
    spans: Ints  # (cases or 1, 2): the first row of each case's track, and one past its last

    @classmethod
    def of(cls, tracks: Sequence[Floats], owners: Ints | None = None) -> "Companions":
        """Join tracks. `owners` is each case's index into `tracks`; without it, all cases share one."""
        ends = np.cumsum([0, *map(len, tracks)])
        spans = np.column_stack([ends[:-1], ends[1:]])
        rows = tracks[0] if len(tracks) == 1 else np.concatenate(tracks)
        return cls(rows, spans if owners is None else spans[owners])

    def for_cases(self, cases: Ints) -> "Companions":
        """The companions of a subset of the cases."""
        return self if len(self.spans) == 1 else Companions(self.rows, self.spans[cases])

    def positions(self, times: Floats) -> Floats:
        """The position (cases, 3) of each case's companion, at that case's element of `times`."""
        low, high = np.full((len(times), 2), self.spans).T
        while np.any(high - low > 1):
            middle = (low + high) // 2
            early = self.rows[middle, 0] <= times
            low, high = (
                np.where(early, middle, low),
                np.where(early | (middle == low), high, middle),
            )
        rows = self.rows[low]
        fraction = ((times - rows[:, 0]) * rows[:, 1])[:, None]
        powers = rows[:, 2:].reshape(-1, 3, _TERMS).transpose(2, 0, 1)
        return np.asarray(polynomial.polyval(fraction, powers, tensor=False))


@subroutine
def find_row(cases: Cases, case: int) -> int:
    """The row of a case's track that contains the case's start time, found by bisection."""
    low, high = cases.track_spans[case, 0], cases.track_spans[case, 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (middle, high) if cases.tracks[middle, 0] <= cases.inputs[case, 0] else (low, middle)
        )
    return int(low)


@subroutine
def companion_state(cases: Cases, work: Workspace, time: Lanes) -> tuple[Vector, Vector]:
    """The position and velocity of each lane's companion. The search starts at the lane's last row."""
    tracks, out = cases.tracks, work.companion
    store(out, 0, time)
    for lane in range(WIDTH):
        case, row, now = work.case[lane], work.track_row[lane], out[0, lane]
        while row + 1 < cases.track_spans[case, 1] and tracks[row + 1, 0] <= now:
            row += 1
        while row > cases.track_spans[case, 0] and tracks[row, 0] > now:
            row -= 1
        work.track_row[lane] = row
        fraction = (now - tracks[row, 0]) * tracks[row, 1]
        for axis in range(3):
            value, rate = 0.0, 0.0
            for power in range(_TERMS):
                rate = rate * fraction + value
                value = value * fraction + tracks[row, 1 + _TERMS * (axis + 1) - power]
            out[axis, lane], out[3 + axis, lane] = value, rate * tracks[row, 1]
    return load_vector(out, 0), load_vector(out, 3)
