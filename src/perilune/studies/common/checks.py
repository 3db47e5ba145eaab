"""A published figure beside ours, and the tolerances that can be argued for."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from perilune.arrays import Floats

Verdict = Literal["defaults", "inferred", "differs"]

_JUDGED = "The tolerance is our own judgement."


@dataclass(frozen=True)
class Tolerance:
    """It is `judged` if neither the paper's digits nor sampling nor its stated range gives its size."""

    size: float
    reason: str
    judged: bool = False


@dataclass(frozen=True)
class Known:
    """A difference from the paper, pinned: a narrow band about our own value, and what is known of why."""

    low: float
    high: float
    explanation: str


@dataclass(frozen=True)
class Check:
    """It holds if it agrees with the paper, or else if it differs just as it is known to.

    `reading` says what is compared. `inferred` names each choice that weakens an agreement:

    - a setting or threshold that was fitted to this very figure, even if it is now a default;
    - a setting that is neither our default nor stated by the paper;
    - a number that we have put to the paper's words. A judged tolerance is one.
    """

    quantity: str
    source: str
    published: float
    computed: float
    tolerance: Tolerance
    known: Known | None = None
    reading: str = ""
    inferred: str = ""

    def __post_init__(self) -> None:
        if self.computed is None:  # as a summary holds NaN
            object.__setattr__(self, "computed", float("nan"))

    @property
    def agrees(self) -> bool:
        return bool(abs(self.computed - self.published) <= self.tolerance.size)

    @property
    def verdict(self) -> Verdict:
        if not self.agrees:
            return "differs"
        return "inferred" if self.inferred or self.tolerance.judged else "defaults"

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
            "inferred": f"{self.inferred} {_JUDGED * self.tolerance.judged}".strip(),
            "verdict": self.verdict,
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


def of_largest(last_digit: float, ours: Floats, their_count: int) -> tuple[float, Tolerance]:
    """Our largest value, scaled to a sample of the paper's size, and the tolerance between the two.

    The upper tail is taken to be exponential, with the scale β of the mean excess of our top tenth.
    The largest of n then follows Gumbel's law: it grows as β ln n, and scatters by πβ/√6.
    """
    top = np.sort(ours)[-max(len(ours) // 10, 4) - 1 :]
    scale = float(np.mean(top[1:] - top[0]))
    error = math.pi * scale / math.sqrt(3.0)  # of the difference of two such values
    largest = float(top[-1]) + scale * math.log(their_count / len(ours))
    return largest, Tolerance(last_digit / 2.0 + 3.0 * error, "rounding, 3 standard errors")


def among_cases(
    quantity: str,
    source: str,
    published: float,
    last_digit: float,
    ours: Floats,
    known: Known | None = None,
) -> Check:
    """The paper's one case, of unknown epoch, agrees if it lies within the span of ours."""
    if not len(ours):
        return Check(quantity, source, published, math.nan, rounding(last_digit), known)
    median = float(np.median(ours))
    extreme = ours.max() if published > median else ours.min()
    tolerance = Tolerance(last_digit / 2.0 + abs(extreme - median), "rounding, the span of epochs")
    reading = f"The paper's one case, of unknown epoch, against our median of {len(ours)}."
    return Check(quantity, source, published, median, tolerance, known, reading)


def in_range(
    quantity: str,
    source: str,
    published: tuple[float, float],
    computed: float,
    known: Known | None = None,
    reading: str = "",
    inferred: str = "",
) -> Check:
    middle, half = float(np.mean(published)), (published[1] - published[0]) / 2.0
    tolerance = Tolerance(half, "the paper's range")
    return Check(quantity, source, middle, computed, tolerance, known, reading, inferred)
