"""Numbers and other values as text, with no more digits than are meaningful."""

import math
from collections.abc import Mapping
from typing import Any

from perilune.runs.labels import DEFAULT_DIGITS, PASTED_DIGITS
from perilune.runs.markdown import one_line

_PERCENT_DIGITS = 3
_LARGEST_WITHOUT_EXPONENT = 1e9
UNDEFINED = "n/a"  # stands for None where no label says why the value is absent


def number_text(value: float, digits: int = DEFAULT_DIGITS) -> str:
    """A number to so many significant digits, but with all the digits before its decimal point.

    Thousands are separated by commas, except in numbers that are meant to be pasted elsewhere.
    """
    value += 0.0  # turns -0.0 into 0.0
    separator = "," if digits < PASTED_DIGITS else ""
    rounded = float(f"{value:.{digits}g}")
    if 10**digits <= abs(rounded) < _LARGEST_WITHOUT_EXPONENT:
        return f"{value:{separator}.0f}"
    return f"{value:{separator}.{digits}g}"


def percent_text(fraction: float) -> str:
    """A fraction as a percentage. Only a fraction of exactly one is "100%"."""
    rounded = number_text(100.0 * fraction, _PERCENT_DIGITS)
    return f"{'over 99.9' if rounded == '100' and fraction < 1.0 else rounded}%"


def value_text(value: Any, digits: int = DEFAULT_DIGITS) -> str:
    """Any value of a summary or a table, on one line."""
    if value is None:
        return UNDEFINED
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number_text(value, digits)
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {value_text(item, digits)}" for key, item in value.items())
    if isinstance(value, list):
        is_text = any(isinstance(item, str) for item in value)
        between = ", " if is_text else " "
        return between.join(value_text(item, digits) for item in value) or "none"
    return one_line(str(value))


def sampled_text(value: float | None, confidence_interval: list[Any] | None) -> str:
    """A Monte Carlo statistic, to the second digit of the width of a confidence interval.

    Further digits would change with the seed. Without an interval, the default digits are shown.
    """
    if not value or not confidence_interval or None in confidence_interval:
        return value_text(value)
    low, high = confidence_interval
    if high <= low:
        return value_text(value)
    last_place = math.floor(math.log10(high - low)) - 1
    digits = math.floor(math.log10(abs(value))) - last_place + 1
    return number_text(float(value), min(max(digits, 2), DEFAULT_DIGITS))
