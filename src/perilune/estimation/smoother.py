"""A square-root information filter and its smoother, over a chain of linearised legs.

The unknowns at each node are the state's six corrections, then constants. Process noise is an impulse
at each node. With none, the solution is that of batch least squares.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf

from perilune.arrays import Floats, Ints, transpose, triangle


@dataclass(frozen=True, eq=False)
class Chain:
    """Equations are rows of coefficients, with the right-hand side last."""

    prior: Floats  # (n, n + 1), of unit weight, about the first node
    maps: Floats  # (legs, n, n): the next node's unknowns are map @ these + defect + noise
    defects: Floats  # (legs, n)
    rows: Floats  # (measurements, n + 1), about the start of their leg, in the measurements' units
    leg: Ints  # of each measurement; they are in order

    @cached_property
    def inverses(self) -> Floats:
        return np.asarray(np.linalg.inv(self.maps), dtype=float)

    def weighted(self, weights: Floats) -> list[Floats]:
        edges = np.searchsorted(self.leg, np.arange(1, len(self.maps)))
        return np.split(self.rows * weights[:, None], edges)


def _reduced(rows: Floats) -> Floats:
    """What lies below its diagonal is not cleared."""
    return dgeqrf(rows, overwrite_a=True)[0][: rows.shape[1]]


class Solution:
    """For measurements of these weights (1/σ), and impulses of these σ at the end of each leg."""

    def __init__(self, chain: Chain, weights: Floats, noise_km_s: Floats) -> None:
        self.chain, self.noise_km_s, self._measured = chain, noise_km_s, chain.weighted(weights)
        legs, size = chain.defects.shape
        # From a leg's equations to those in its noise and the next node's unknowns.
        onward = np.zeros((legs, size + 1, size + 4))
        onward[:, :size, :3] = -chain.inverses[:, :, 3:6] * noise_km_s[:, None, None]
        onward[:, :size, 3:-1], onward[:, size, -1] = chain.inverses, 1.0
        onward[:, :size, -1] = np.matvec(chain.inverses, chain.defects)
        upper, own = np.triu(np.ones((size + 4, size + 4))), np.eye(4, size + 4)
        own[3] = 0.0
        steps, known = np.empty((legs, size + 4, size + 4)), chain.prior
        for leg, rows in enumerate(self._measured):
            steps[leg] = upper * _reduced(
                np.concatenate([np.concatenate([known, rows]) @ onward[leg], own])
            )
            known = steps[leg, 3:-1, 3:]
        self._steps, self._filtered = steps, np.concatenate([chain.prior[None], steps[:, 3:-1, 3:]])
        self.chi_square = float(np.sum(steps[:, -1, -1] ** 2))
        gained = [
            np.diagonal(steps[:, :3, :3], 0, 1, 2),
            np.diag(known),
            1.0 / np.diag(chain.prior),
        ]
        # Minus twice the logarithm of the data's likelihood, with every unknown integrated out.
        self.surprise = self.chi_square + 2.0 * sum(np.log(np.abs(each)).sum() for each in gained)

    @cached_property
    def smoothed(self) -> tuple[Floats, Floats]:
        """The unknowns at every node, and the impulses in km/s."""
        chain, last = self.chain, self._filtered[-1]
        noise = (
            np.linalg.solve(self._steps[:, :3, :3], self._steps[:, :3, 3:])
            * self.noise_km_s[:, None, None]
        )
        found, kicks = np.empty(self._filtered.shape[:2]), np.empty((len(noise), 3))
        found[-1] = np.linalg.solve(last[:, :-1], last[:, -1])
        for leg in reversed(range(len(noise))):
            kicks[leg] = noise[leg, :, -1] - noise[leg, :, :-1] @ found[leg + 1]
            before = found[leg + 1] - chain.defects[leg]
            before[3:6] -= kicks[leg]
            found[leg] = chain.inverses[leg] @ before
        return found, kicks

    @cached_property
    def residuals(self) -> Floats:
        rows = self.chain.rows
        return rows[:, -1] - np.vecdot(rows[:, :-1], self.smoothed[0][self.chain.leg])

    def covariances(self, smoothed: bool) -> Floats:
        """At every node: from all the data, or from that before it."""
        known = self._filtered
        if smoothed:
            known = triangle(np.concatenate([known, self._later], axis=1))[:, :-1]
        roots = np.linalg.inv(known[..., :-1])
        return roots @ transpose(roots)

    def impulse_tests(self, largest_km_s: float) -> tuple[Floats, Floats]:
        """For a free impulse at each node: by how much χ² would fall, and the impulse."""
        nodes, size = self._filtered.shape[:2]
        rows = np.zeros((nodes, 2 * size + 3, size + 4))
        for place, known in ((slice(size), self._filtered), (slice(size, -3), self._later)):
            rows[:, place, :size], rows[:, place, -1] = known[..., :-1], known[..., -1]
        rows[:, :size, size:-1] = -self._filtered[..., 3:6]
        rows[:, -3:, size:-1] = np.eye(3) / largest_km_s
        ends = triangle(rows)[:, size:-1, size:]
        impulses = np.linalg.solve(ends[..., :3], ends[..., 3:])[..., 0].astype(float)
        return np.sum(ends[..., 3] ** 2, axis=1), impulses

    @cached_property
    def _later(self) -> Floats:
        """What the data after each node says of it."""
        chain = self.chain
        legs, size = chain.defects.shape
        back = np.zeros((legs, size + 1, size + 4))
        back[:, 3:6, :3] = np.eye(3) * self.noise_km_s[:, None, None]
        back[:, :size, 3:-1], back[:, :size, -1], back[:, size, -1] = (
            chain.maps,
            -chain.defects,
            1.0,
        )
        known, own, plain = (
            np.zeros((legs + 1, size, size + 1)),
            np.eye(3, size + 4),
            np.eye(size + 1, size + 4, 3),
        )
        for leg in reversed(range(legs)):
            rows = np.concatenate([own, known[leg + 1] @ back[leg], self._measured[leg] @ plain])
            known[leg] = np.triu(_reduced(rows)[3 : size + 3, 3:])
        return known
