"""Whether the output and figures in the manual still match those that the product gives.

Words must match exactly. Numbers and pixels must match only within the tolerances below, so that a change
which merely reorders the arithmetic leaves most pages valid.
"""

import io
import re
from datetime import datetime

import numpy as np
from PIL import Image, ImageFilter

RELATIVE_TOLERANCE = 0.01
EPOCH_TOLERANCE_S = 60.0
# A number that is printed with a negative exponent is mostly a residual or a rare probability.
# It matches if it has the same order of magnitude, or if it is within the noise of an integrator.
SMALL_NUMBER_RATIO = 10.0
NUMERICAL_NOISE = 1e-6

BLUR_RADIUS_PIXELS = 1.0  # hides a line that moved by less than a pixel
VISIBLE_LEVEL_CHANGE = 48  # of 255 levels in any colour channel, after the blur
MOST_CHANGED_PIXELS = 60  # fewer than one changed word of an axis label has

_EPOCH = r"\d{4}-\d\d-\d\dT\d\d:\d\d(?::[0-5]\d(?:\.\d+)?)?"
_DATE = r"\d{4}-\d\d-\d\d"
_NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
_VALUE = re.compile(f"({_EPOCH}|{_DATE}|{_NUMBER})")


def text_difference(shown: str, produced: str) -> str | None:
    """The first line of the manual that the product no longer gives, or None if they all match."""
    shown_lines, produced_lines = shown.strip().splitlines(), produced.strip().splitlines()
    for old, new in zip(shown_lines, produced_lines, strict=False):
        if not _lines_match(old, new):
            return f"it shows {old.strip()!r}, but the product gives {new.strip()!r}"
    if len(shown_lines) != len(produced_lines):
        return f"it shows {len(shown_lines)} lines, but the product gives {len(produced_lines)}"
    return None


def _lines_match(shown: str, produced: str) -> bool:
    """Splitting leaves the words at the even places of a line, and the values at the odd ones."""
    old, new = _VALUE.split(shown), _VALUE.split(produced)
    if [words.split() for words in old[::2]] != [words.split() for words in new[::2]]:
        return False
    return all(map(_values_match, old[1::2], new[1::2]))


def _values_match(shown: str, produced: str) -> bool:
    if shown == produced:
        return True
    if re.fullmatch(_EPOCH, shown) and re.fullmatch(_EPOCH, produced):
        apart = datetime.fromisoformat(shown) - datetime.fromisoformat(produced)
        return abs(apart.total_seconds()) <= EPOCH_TOLERANCE_S
    if not (re.fullmatch(_NUMBER, shown) and re.fullmatch(_NUMBER, produced)):
        return False
    old, new = (float(text.replace(",", "")) for text in (shown, produced))
    smaller, larger = sorted((abs(old), abs(new)))
    if "e-" in shown + produced:
        return larger < max(NUMERICAL_NOISE, SMALL_NUMBER_RATIO * smaller)
    decimals = max(len(text.partition(".")[2]) for text in (shown, produced))
    last_digit = 1.5 * 10.0**-decimals if decimals else 0.0  # a count must not change by one
    return abs(old - new) <= max(RELATIVE_TOLERANCE * larger, last_digit)


def image_difference(shown: bytes, produced: bytes) -> str | None:
    """How a figure of the manual differs from the product's, or None if it looks the same."""
    old, new = _blurred(shown), _blurred(produced)
    if old.shape != new.shape:
        return "the product draws it at another size"
    changed = int((np.abs(old - new).max(axis=-1) > VISIBLE_LEVEL_CHANGE).sum())
    return f"{changed} of its pixels have changed" if changed > MOST_CHANGED_PIXELS else None


def _blurred(png: bytes) -> np.ndarray:
    image = Image.open(io.BytesIO(png)).convert("RGB")
    return np.asarray(image.filter(ImageFilter.GaussianBlur(BLUR_RADIUS_PIXELS)), dtype=int)
