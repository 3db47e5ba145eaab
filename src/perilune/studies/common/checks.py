"""A published figure beside ours, and the tolerances that can be argued for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats


@dataclass(frozen=True)
class Tolerance:
    size: float
    reason: str


@dataclass(frozen=True)
class Known:
    """A difference from the paper, pinned: a narrow band about our own value, and what is known of why."""

    low: float
    high: float
    explanation: str


@dataclass(frozen=True)
class Check:
    """It holds if it agrees with the paper, or else if it differs just as it is known to.

    `reading` says how an ambiguous passage is taken.
    """

    quantity: str
    source: str
    published: float
    computed: float
    tolerance: Tolerance
    known: Known | None = None
    reading: str = ""

    def __post_init__(self) -> None:
        if self.computed is None:  # as a summary holds NaN
            object.__setattr__(self, "computed", float("nan"))

    @property
    def agrees(self) -> bool:
        return bool(abs(self.computed - self.published) <= self.tolerance.size)

    @property
    def holds(self) -> bool:
        """A check that agrees may have no excuse, and NaN is inside no band."""
        if self.known is None:
            return self.agrees
        return not self.agrees and bool(self.known.low <= self.computed <= self.known.high)

    def row(self, paper: str) -> dict[str, Any]:
        return {
            "paper": paper,
            "quantity": self.quantity,
            "source": self.source,
            "published": float(self.published),
            "computed": float(self.computed),
            "tolerance": float(self.tolerance.size),
            "tolerance_from": self.tolerance.reason,
            "passed": self.agrees,
            "expected": [self.known.low, self.known.high] if self.known else None,
            "failed": not self.holds,
            "explanation": self.known.explanation if self.known else "",
            "reading": self.reading,
        }


EXACT = Tolerance(0.0, "a count")


def rounding(last_digit: float) -> Tolerance:
    return Tolerance(last_digit / 2.0, "rounding")


def of_mean(last_digit: float, ours: Floats, their_count: int) -> Tolerance:
    """Three standard errors of the difference, with the paper's scatter taken to be ours."""
    error = ours.std(ddof=1) * math.sqrt(1.0 / len(ours) + 1.0 / their_count)
    return Tolerance(last_digit / 2.0 + 3.0 * error, "rounding, 3 standard errors")


def of_share(published: float, ours: float, count: int, their_count: int) -> Tolerance:
    pooled = (ours * count + published * their_count) / (count + their_count)
    return Tolerance(
        3.0 * math.sqrt(pooled * (1.0 - pooled) * (1.0 / count + 1.0 / their_count)),
        "3 standard errors",
    )


def in_range(
    quantity: str,
    source: str,
    published: tuple[float, float],
    computed: float,
    known: Known | None = None,
    reading: str = "",
) -> Check:
    middle, half = float(np.mean(published)), (published[1] - published[0]) / 2.0
    return Check(
        quantity, source, middle, computed, Tolerance(half, "the paper's range"), known, reading
    )
