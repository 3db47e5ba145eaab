"""Comparisons of a published value with Perilune's, and the rules that give their tolerances.

In these functions, `last_digit` is the size of one unit in the last digit that the paper prints,
`ours` is Perilune's sample, and `their_count` is the size of the paper's sample.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from perilune.arrays import Floats

# A check agrees with the paper on default or stated settings, agrees only with choices that we
# inferred, or differs from it.
Verdict = Literal["defaults", "inferred", "differs"]

_JUDGED = "The tolerance is our own judgement."
_STANDARD_ERRORS = 3.0  # sampling error alone exceeds this in about 0.3% of comparisons
_TAIL_DIVISOR = 10  # the largest tenth of a sample is fitted as its upper tail
_FEWEST_TAIL_VALUES = 4  # a small sample still needs a few values to estimate that tail


@dataclass(frozen=True)
class Tolerance:
    """The largest difference from a published value that counts as agreement, and its reason.

    It is `judged` if its size is our own judgement, and follows neither from the paper's rounding,
    nor from sampling error, nor from a range that the paper states.
    """

    size: float
    reason: str
    judged: bool = False


@dataclass(frozen=True)
class KnownDifference:
    """A known difference from the paper, with its explanation.

    Perilune's value must stay between `low` and `high`, so that a change in it is still detected.
    """

    low: float
    high: float
    explanation: str


@dataclass(frozen=True)
class Check:
    """The comparison of one published value with the value that Perilune computes.

    A check holds if the two agree within the tolerance, or if they differ as `known` records.
    `source` is where the paper gives the value, and `reading` says exactly what is compared.
    `inferred` names each choice that weakens an agreement:

    - a setting or threshold that was fitted to this very figure, even if it is now a default;
    - a setting that is neither our default nor stated by the paper;
    - a number that we chose for what the paper says only in words, such as a judged tolerance.
    """

    quantity: str
    source: str
    published: float
    computed: float
    tolerance: Tolerance
    known: KnownDifference | None = None
    reading: str = ""
    inferred: str = ""

    def __post_init__(self) -> None:
        if self.computed is None:  # a summary stores NaN as None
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
        """Whether the check passes.

        A check with a known difference fails if it now agrees, since its explanation is out of date.
        A computed value of NaN always fails.
        """
        if self.known is None:
            return self.agrees
        return not self.agrees and bool(self.known.low <= self.computed <= self.known.high)

    def row(self, paper: str) -> dict[str, Any]:
        """The check's record in the summary of `perilune validate`."""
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
    """The tolerance of a deterministic value: half a unit in the paper's last digit."""
    return Tolerance(last_digit / 2.0, "rounding")


def mean_tolerance(last_digit: float, ours: Floats, their_count: int) -> Tolerance:
    """The tolerance of a mean: rounding, plus three standard errors of the difference of two means.

    The paper's sample is assumed to have the standard deviation of ours.
    """
    error = ours.std(ddof=1) * math.sqrt(1.0 / len(ours) + 1.0 / their_count)
    return Tolerance(last_digit / 2.0 + _STANDARD_ERRORS * error, "rounding, 3 standard errors")


def proportion_tolerance(published: float, ours: float, count: int, their_count: int) -> Tolerance:
    """The tolerance of a proportion: three standard errors of a pooled two-proportion z-test.

    Here `ours` is not a sample, but Perilune's proportion among `count` cases.
    """
    pooled = (ours * count + published * their_count) / (count + their_count)
    return Tolerance(
        _STANDARD_ERRORS * math.sqrt(pooled * (1.0 - pooled) * (1.0 / count + 1.0 / their_count)),
        "3 standard errors",
    )


def scaled_maximum(last_digit: float, ours: Floats, their_count: int) -> tuple[float, Tolerance]:
    """Our largest value, scaled to a sample of the paper's size, and the tolerance between the two.

    The upper tail is taken to be exponential, with the scale β of the mean excess of our top tenth.
    The largest of n then has a Gumbel distribution, whose mean grows as β ln n and whose standard
    deviation is πβ/√6.
    """
    tail_count = max(len(ours) // _TAIL_DIVISOR, _FEWEST_TAIL_VALUES)
    top = np.sort(ours)[-tail_count - 1 :]
    scale = float(np.mean(top[1:] - top[0]))
    error = math.pi * scale / math.sqrt(3.0)  # the σ of the difference of two such maxima
    largest = float(top[-1]) + scale * math.log(their_count / len(ours))
    return largest, Tolerance(
        last_digit / 2.0 + _STANDARD_ERRORS * error, "rounding, 3 standard errors"
    )


def among_cases(
    quantity: str,
    source: str,
    published: float,
    last_digit: float,
    ours: Floats,
    known: KnownDifference | None = None,
) -> Check:
    """A check of a value that the paper gives for one case, whose epoch it does not state.

    It agrees if it lies within the range of `ours`, which are our values at several epochs.
    """
    if not len(ours):
        return Check(
            quantity,
            source,
            published,
            computed=math.nan,
            tolerance=rounding(last_digit),
            known=known,
        )
    median = float(np.median(ours))
    extreme = ours.max() if published > median else ours.min()
    tolerance = Tolerance(last_digit / 2.0 + abs(extreme - median), "rounding, the span of epochs")
    reading = f"The paper's one case, of unknown epoch, against our median of {len(ours)}."
    return Check(
        quantity,
        source,
        published,
        computed=median,
        tolerance=tolerance,
        known=known,
        reading=reading,
    )


def in_range(
    quantity: str,
    source: str,
    published: tuple[float, float],
    computed: float,
    known: KnownDifference | None = None,
    reading: str = "",
    inferred: str = "",
) -> Check:
    """A check that agrees if the computed value lies within a range that the paper states."""
    low, high = published
    return Check(
        quantity,
        source,
        published=float(np.mean(published)),
        computed=computed,
        tolerance=Tolerance((high - low) / 2.0, "the paper's range"),
        known=known,
        reading=reading,
        inferred=inferred,
    )
