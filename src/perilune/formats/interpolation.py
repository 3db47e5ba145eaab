"""Hermite and Lagrange interpolation of tabulated states, over a sliding window of rows as in SPICE."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints

Interpolation = Literal["hermite", "lagrange"]


@dataclass(frozen=True, eq=False)
class Interpolator:
    """Interpolates a table of states, with one polynomial for each step between two rows.

    A Hermite polynomial, of degree 2 `window` - 1, matches the positions and velocities of the window's
    rows, and its derivative gives the velocity. Lagrange polynomials, of degree `window` - 1, interpolate
    each of the six components separately.

    times: increasing, (n,), in seconds. states: (n, 6), in km and km/s.
    """

    times: Floats
    states: Floats
    window: int = 4
    hermite: bool = True

    def windows(self, steps: Ints) -> tuple[Ints, int]:
        """The first row of the window around each step, and the number of rows in a window.

        Step k lies between rows k and k + 1. A window is centred on its step, except near the table's ends.
        """
        size = min(self.window, len(self.times))
        return np.clip(steps + 1 - (size + 1) // 2, 0, len(self.times) - size), size

    def __call__(self, times: Floats) -> Floats:
        """The interpolated states (m, 6) at the times (m,)."""
        first, size = self.windows(np.searchsorted(self.times, times, side="right") - 1)
        rows = first + np.arange(size)[:, None]
        # The nodes are measured from each requested time, so every polynomial is evaluated at zero.
        nodes = (self.times[rows] - times)[..., None]
        states = self.states[rows]
        if not self.hermite:
            return _newton_form(nodes, states, first_order=1)[0]
        # Hermite interpolation doubles each node. The first divided difference there is the velocity.
        nodes = np.repeat(nodes, 2, axis=0)
        terms = np.repeat(states[..., :3], 2, axis=0)
        terms[2::2] = np.diff(states[..., :3], axis=0) / np.diff(nodes[::2], axis=0)
        terms[1::2] = states[..., 3:]
        return np.concatenate(_newton_form(nodes, terms, first_order=2), axis=-1)


def _newton_form(nodes: Floats, terms: Floats, first_order: int) -> tuple[Floats, Floats]:
    """p(0) and p′(0) of the interpolating polynomial, by Newton's divided differences and Horner's rule.

    p(t) = Σ f[t₀, …, tₖ] (t - t₀) ⋯ (t - tₖ₋₁). The first axis of `nodes` and `terms` runs over the
    nodes. `terms` already holds the divided differences of orders below `first_order`, and is overwritten.
    """
    for order in range(first_order, len(nodes)):
        terms[order:] = np.diff(terms[order - 1 :], axis=0) / (nodes[order:] - nodes[:-order])
    value, derivative = terms[-1], np.zeros_like(terms[-1])
    for node, term in zip(nodes[-2::-1], terms[-2::-1], strict=True):
        value, derivative = term - node * value, value - node * derivative
    return value, derivative


class Method(NamedTuple):
    """The interpolation method that a written file declares, with the degree of its polynomials."""

    name: Interpolation
    degree: int

    @property
    def window(self) -> int:
        """The number of rows that determine a polynomial. Hermite uses two values of each row."""
        return (self.degree + 1) // 2 if self.name == "hermite" else self.degree + 1

    def __str__(self) -> str:
        return f"{self.name.title()}, degree {self.degree}"

    def through(self, times: Floats, states: Floats) -> Interpolator:
        return Interpolator(times, states, self.window, self.name == "hermite")


HERMITE = Method("hermite", 7)
LAGRANGE = Method("lagrange", 7)

# For a CCSDS message of degree 7, Orekit uses eight rows and their velocities, whichever method the
# message declares. Its polynomials thus have degree 15, and oscillate more readily between the rows.
AS_OREKIT_READS = Method("hermite", 15)
