"""Converts the epochs within messages and summaries to the time scale that the user chose."""

import re
from collections.abc import Mapping
from typing import Any

from perilune.environment.epoch import Epoch
from perilune.environment.label_memory import Instant, recall
from perilune.environment.output_scale import chosen_scale
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError

# An epoch after an apostrophe or an equals sign quotes what the user typed, so it is not converted.
_LABEL = re.compile(r"(?<!['=\d])\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.(\d+))? (UTC|TAI|TT|TDB)\b")
_MAX_DECIMALS = 6  # a float of seconds past J2000 resolves no more decimal places than this


def restated(value: Any) -> Any:
    """A copy of a text, list or mapping, with each epoch in the scale of the enclosing `epochs_in`.

    If no scale is chosen, the value is returned as it is. An epoch that the chosen scale cannot
    express, such as one before 1960 in UTC, keeps its own scale.
    """
    if (scale := chosen_scale()) is None:
        return value
    if isinstance(value, Mapping):
        return {key: restated(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(restated, value))
    if not isinstance(value, str):
        return value
    if known := recall(value):
        return _label(known, scale) or value
    return _LABEL.sub(lambda found: _converted(found, scale) or found[0], value)


def _converted(found: re.Match[str], scale: str) -> str | None:
    """A matched epoch as text in `scale`, or None if it needs no conversion or has none."""
    if found[2] == scale:
        return None
    if known := recall(found[0]):
        return _label(known, scale)
    try:
        time = Epoch.parse(found[0]).tdb_s
    except InputError:
        return None
    # The label stands for any instant within half of its last digit. If one of those rounds to a
    # whole second in the new scale, it is taken, since people choose whole seconds.
    decimals = min(len(found[1] or ""), _MAX_DECIMALS)
    half = 0.5 * 10.0**-decimals
    labels = [_label(Instant(time + shift, decimals), scale) for shift in (0.0, -half, half)]
    whole = (label for label in labels if label and f".{'0' * decimals} " in label)
    return next(whole, labels[0])


def _label(instant: Instant, scale: str) -> str | None:
    try:
        return f"{iso_strings(scale, instant.tdb_s, instant.decimals)[0]} {scale}"
    except InputError:
        return None
