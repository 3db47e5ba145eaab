"""Dense output: the integrator's interpolating polynomials over many steps, as one function of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints
from perilune.compiler.kernels import entry_point
from perilune.compiler.lanes import unrolled
from perilune.errors import InputError
from perilune.propagation.workspace import DENSE_TERMS

# A time may lie outside the arc by this fraction of its magnitude, which allows for rounding.
_RELATIVE_TIME_TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False)
class DenseArc:
    """A propagated arc as a function of the model's time, about as accurate as the integration.

    Call it with times to get states. `dop853` gives the form of each step's polynomial. A step's start
    is kept as an origin plus an offset, because their sum would lose precision.
    """

    knots: Floats  # (steps + 1,), increasing: the times at which the polynomial changes
    origins: Floats  # (steps,): the start time of the case that took each step
    offsets: Floats  # (steps,): where each step began, counted from its origin
    lengths: Floats  # (steps,), negative for a step backwards
    terms: Floats  # (steps, 8, dimension): the state at the step's start, then its dense terms

    @classmethod
    def from_steps(cls, start: float, elapsed: float, steps: Floats) -> "DenseArc":
        """The arc of one case, from its rows of `KernelOutput.steps`."""
        knots = start + np.append(steps[:, 0], elapsed)
        if elapsed < 0.0:
            knots, steps = knots[::-1], steps[::-1]
        terms = steps[:, 2:].reshape(len(steps), DENSE_TERMS + 1, -1)
        return cls(
            knots=knots,
            origins=np.full(len(steps), start),
            offsets=steps[:, 0],
            lengths=steps[:, 1],
            terms=terms,
        )

    @classmethod
    def join(cls, arcs: Sequence["DenseArc"]) -> "DenseArc":
        """One arc from arcs that follow each other without a break."""
        knots = np.concatenate([arc.knots[:-1] for arc in arcs] + [arcs[-1].knots[-1:]])
        names = ("origins", "offsets", "lengths", "terms")
        return cls(knots, *(np.concatenate([getattr(arc, n) for arc in arcs]) for n in names))

    def within(self, start: float, stop: float) -> "DenseArc":
        """The part of the arc between two times."""
        first = max(int(np.searchsorted(self.knots, start, side="right")) - 1, 0)
        last = min(int(np.searchsorted(self.knots, stop, side="left")), len(self.terms))
        steps = slice(first, last)
        return DenseArc(
            knots=np.clip(self.knots[first : last + 1], start, stop),
            origins=self.origins[steps],
            offsets=self.offsets[steps],
            lengths=self.lengths[steps],
            terms=self.terms[steps],
        )

    def motion(self) -> "DenseArc":
        """The same arc with position and velocity alone."""
        return replace(self, terms=self.terms[..., :6])

    def __call__(self, times: ArrayLike) -> Floats:
        """States (..., dimension) at times inside the arc."""
        t = np.asarray(times, dtype=float)
        first, last = self.knots[0], self.knots[-1]
        slack = _RELATIVE_TIME_TOLERANCE * max(abs(first), abs(last), 1.0)
        if not np.all((t >= first - slack) & (t <= last + slack)):
            raise InputError(f"this arc runs from {first} to {last}; ask for a time between them")
        step = np.clip(np.searchsorted(self.knots, t, side="right") - 1, 0, len(self.terms) - 1)
        return self.in_steps(step, t)

    def in_steps(self, step: Ints, t: Floats) -> Floats:
        """States at the times `t`, each from the polynomial of the step whose index is given for it."""
        step = np.broadcast_to(np.clip(step, 0, len(self.terms) - 1), np.shape(t))
        fraction = (t - self.origins[step] - self.offsets[step]) / self.lengths[step]
        states = np.empty((np.size(fraction), self.terms.shape[2]))
        _evaluate(self._packed, np.ravel(step).astype(np.int64), np.ravel(fraction), states)
        return states.reshape(*np.shape(fraction), states.shape[1])

    @cached_property
    def _packed(self) -> Floats:
        return np.ascontiguousarray(self.terms)


@entry_point
def _evaluate(terms: Floats, steps: Ints, fractions: Floats, states: Floats) -> None:
    """Fill each row of `states` from the polynomial of its step, at its fraction of that step."""
    for row in range(steps.size):
        step, fraction = steps[row], fractions[row]
        for column in range(states.shape[1]):
            total = 0.0
            for term in unrolled(DENSE_TERMS, 0, -1):
                total += terms[step, term, column]
                total *= fraction if term % 2 else 1.0 - fraction
            states[row, column] = total + terms[step, 0, column]
