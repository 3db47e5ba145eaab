"""Polynomial interpolation of tabulated states, with the sliding window that SPICE uses."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints

Interpolation = Literal["hermite", "lagrange"]


@dataclass(frozen=True, eq=False)
class Interpolator:
    """Hermite polynomials through `window` states, or Lagrange ones for each component."""

    times: Floats
    states: Floats
    window: int = 4
    hermite: bool = True

    def windows(self, steps: Ints) -> tuple[Ints, int]:
        """The first row of each step's window, and the number of rows."""
        size = min(self.window, len(self.times))
        return np.clip(steps + 1 - (size + 1) // 2, 0, len(self.times) - size), size

    def __call__(self, times: Floats) -> Floats:
        first, size = self.windows(np.searchsorted(self.times, times, side="right") - 1)
        rows = first + np.arange(size)[:, None]
        nodes, states = (self.times[rows] - times)[..., None], self.states[rows]
        if not self.hermite:
            return _newton_form(nodes, states, 1)[0]
        nodes, terms = np.repeat(nodes, 2, axis=0), np.repeat(states[..., :3], 2, axis=0)
        # At a doubled node the first divided difference is the velocity.
        terms[2::2] = np.diff(states[..., :3], axis=0) / np.diff(nodes[::2], axis=0)
        terms[1::2] = states[..., 3:]
        return np.concatenate(_newton_form(nodes, terms, 2), axis=-1)


def _newton_form(nodes: Floats, terms: Floats, first_order: int) -> tuple[Floats, Floats]:
    """The value and the slope at zero. Differences below `first_order` are already in `terms`."""
    for order in range(first_order, len(nodes)):
        terms[order:] = np.diff(terms[order - 1 :], axis=0) / (nodes[order:] - nodes[:-order])
    value, slope = terms[-1], np.zeros_like(terms[-1])
    for node, term in zip(nodes[-2::-1], terms[-2::-1], strict=True):
        value, slope = term - node * value, value - node * slope
    return value, slope


class Method(NamedTuple):
    """The interpolation that a written file declares."""

    name: Interpolation
    degree: int

    @property
    def window(self) -> int:
        """The rows in each polynomial. Hermite's takes a position and a velocity from each."""
        return (self.degree + 1) // 2 if self.name == "hermite" else self.degree + 1

    def __str__(self) -> str:
        return f"{self.name.title()}, degree {self.degree}"

    def through(self, times: Floats, states: Floats) -> Interpolator:
        return Interpolator(times, states, self.window, self.name == "hermite")


HERMITE = Method("hermite", 7)
LAGRANGE = Method("lagrange", 7)

# Orekit takes one row more than a CCSDS message's degree, and uses their velocities whatever the
# message declares. Its polynomials are thus wider than the declared ones, and ring sooner.
AS_OREKIT_READS = Method("hermite", 15)
