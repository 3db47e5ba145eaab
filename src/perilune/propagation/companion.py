"""Another spacecraft's path, in a form that events can measure from inside the kernel."""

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

# A row is one interval: its start, its inverse length, and a polynomial in its fraction per axis.
_TERMS = 8
COLUMNS = 2 + 3 * _TERMS

_NODES = 0.5 - 0.5 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_FROM_SAMPLES = np.linalg.inv(np.vander(_NODES, increasing=True))


def _from_dense_terms() -> Floats:
    """The powers of the fraction that multiply each of the integrator's dense terms."""
    matrix = np.zeros((_TERMS, _TERMS))
    factor: Any = np.ones(1)
    for term in range(_TERMS):
        matrix[: term + 1, term] = factor
        factor = polynomial.polymul(factor, [1.0, -1.0] if term % 2 else [0.0, 1.0])
    return matrix


def track(path: Callable[[Floats], Floats], knots: Floats) -> Floats:
    """The rows of a path, given as a function of the model's time that is smooth between knots."""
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
    """Tracks, and for each case the rows of its own. A track must cover its cases' flights."""

    rows: Floats
    spans: Ints  # (cases or 1, 2): first row and stop

    @classmethod
    def of(cls, tracks: Sequence[Floats], owners: Ints | None = None) -> "Companions":
        """`owners` gives each case's track; without it, all cases share the only one."""
        ends = np.cumsum([0, *map(len, tracks)])
        spans = np.column_stack([ends[:-1], ends[1:]])
        rows = tracks[0] if len(tracks) == 1 else np.concatenate(tracks)
        return cls(rows, spans if owners is None else spans[owners])

    def for_cases(self, cases: Ints) -> "Companions":
        return self if len(self.spans) == 1 else Companions(self.rows, self.spans[cases])

    def positions(self, times: Floats) -> Floats:
        """Each case's companion at that case's time."""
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
    """The row of its track in which a case starts, by bisection."""
    low, high = cases.track_spans[case, 0], cases.track_spans[case, 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (middle, high) if cases.tracks[middle, 0] <= cases.inputs[case, 0] else (low, middle)
        )
    return int(low)


@subroutine
def companion_state(cases: Cases, work: Workspace, time: Lanes) -> tuple[Vector, Vector]:
    """Each lane's companion at the model's `time`. A lane remembers its row."""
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
            value, slope = 0.0, 0.0
            for power in range(_TERMS):
                slope = slope * fraction + value
                value = value * fraction + tracks[row, 1 + _TERMS * (axis + 1) - power]
            out[axis, lane], out[3 + axis, lane] = value, slope * tracks[row, 1]
    return load_vector(out, 0), load_vector(out, 3)
