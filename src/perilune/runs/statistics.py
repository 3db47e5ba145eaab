"""Descriptive statistics and confidence intervals, for the summaries of Monte Carlo studies."""

import math

import numpy as np
from numpy.typing import ArrayLike

PERCENTILES = (5, 50, 95, 99)
_FEWEST_DEGREES_FOR_SERIES = (
    60  # with fewer, the truncated series of `_student_quantile` is too coarse
)


def spread(values: ArrayLike) -> dict[str, float]:
    """The minimum, mean and maximum, which are NaN if there are no values."""
    array = np.asarray(values, dtype=float)
    if not array.size:
        return dict.fromkeys(("min", "mean", "max"), math.nan)
    return {"min": float(array.min()), "mean": float(array.mean()), "max": float(array.max())}


def _student_quantile(freedom: int) -> float:
    """The 97.5% quantile of Student's t distribution with so many degrees of freedom.

    For many of them, the expansion in 1/freedom is good to 1e-7, and avoids the slow import of SciPy.
    """
    if freedom >= _FEWEST_DEGREES_FOR_SERIES:
        return (
            1.959963985 + (2.372271230 + (2.822498616 + 2.555849680 / freedom) / freedom) / freedom
        )
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


def mean_interval(values: ArrayLike) -> list[float]:
    """Student's 95% confidence interval of the mean; NaN for fewer than two values."""
    array = np.asarray(values, dtype=float)
    if array.size < 2:
        return [math.nan, math.nan]
    half = _student_quantile(array.size - 1) * array.std(ddof=1) / math.sqrt(array.size)
    return [float(array.mean() - half), float(array.mean() + half)]


def distribution(values: ArrayLike) -> dict[str, float | list[float]]:
    """The minimum, mean, maximum and percentiles, and the 95% confidence interval of the mean."""
    levels = np.percentile(np.asarray(values, dtype=float), PERCENTILES)
    percentiles = {f"p{p:02d}": float(level) for p, level in zip(PERCENTILES, levels, strict=True)}
    return {**spread(values), **percentiles, "mean_ci95": mean_interval(values)}


def share_interval(count: float, total: float, confidence: float = 0.95) -> list[float]:
    """Clopper and Pearson's exact confidence interval of a proportion: `count` successes of `total`."""
    from scipy.special import betaincinv

    tail = (1.0 - confidence) / 2.0
    low = betaincinv(count, total - count + 1, tail) if count else 0.0
    high = betaincinv(count + 1, total - count, 1.0 - tail) if count < total else 1.0
    return [float(low), float(high)]


def grouped_share_interval(good: ArrayLike) -> list[float]:
    """A 95% confidence interval of a proportion whose cases are correlated by row and by column.

    `good` is a table of booleans. This is the Korn-Graubard interval: the Clopper-Pearson interval for
    the effective sample size n σ₀² / (σ₀² + σ_rows² + σ_columns²), where σ₀² = p (1 − p) / n is the
    variance for n independent cases, and the others are the excess variances of the groups' means.
    """
    from scipy.special import stdtrit

    table = np.asarray(good, dtype=float)
    share, cases = float(table.mean()), float(table.size)
    groups = [table.mean(axis=axis) for axis in (0, 1) if min(table.shape) > 1]
    independent_variance = share * (1.0 - share) / cases
    excess_variances = [
        max(
            means.var(ddof=1) / len(means) * (stdtrit(len(means) - 1, 0.975) / 1.96) ** 2
            - independent_variance,
            0.0,
        )
        for means in groups
    ]
    if independent_variance:
        cases *= independent_variance / (independent_variance + sum(excess_variances))
    return share_interval(share * cases, cases)


def fewest_cases(confidence: float) -> int:
    """The fewest cases, all successes, that show a success rate above `confidence` at the 95% level."""
    return math.ceil(math.log(0.025) / math.log(confidence))


def percentile_interval(values: ArrayLike, percent: float) -> list[float]:
    """A distribution-free 95% confidence interval of a percentile, from the order statistics.

    The number of values below the true percentile is binomial, which gives the ranks of the two ends.
    An end is NaN if there are too few values to bound it.
    """
    from scipy.special import bdtr

    ordered = np.concatenate([[math.nan], np.sort(np.asarray(values, dtype=float)), [math.nan]])
    below = bdtr(np.arange(len(ordered) - 1), len(ordered) - 2, percent / 100.0)
    return [float(ordered[np.sum(below <= 0.025)]), float(ordered[np.sum(below < 0.975) + 1])]
