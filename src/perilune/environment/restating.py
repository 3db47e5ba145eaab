"""Text with its epochs in the time scale that the user chose."""

import re
from collections.abc import Mapping
from typing import Any

from perilune.environment.epoch import Epoch
from perilune.environment.label_memory import Instant, recall
from perilune.environment.output_scale import chosen_scale
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError

# After an apostrophe or an equals sign, a message repeats what the user typed.
_LABEL = re.compile(r"(?<!['=\d])\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.(\d+))? (UTC|TAI|TT|TDB)\b")
_MOST_DECIMALS = 6  # that seconds past J2000 can hold


def restated(value: Any) -> Any:
    """Text, or lists and mappings that hold some, with each epoch in the scale of `epochs_in`.

    Where no scale is chosen, nothing changes. An epoch that the scale cannot express, as UTC cannot
    before 1960, keeps the scale that it names.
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
    decimals = min(len(found[1] or ""), _MOST_DECIMALS)
    half = 0.5 * 10.0**-decimals
    labels = [_label(Instant(time + shift, decimals), scale) for shift in (0.0, -half, half)]
    whole = (label for label in labels if label and f".{'0' * decimals} " in label)
    return next(whole, labels[0])


def _label(instant: Instant, scale: str) -> str | None:
    try:
        return f"{iso_strings(scale, instant.tdb_s, instant.decimals)[0]} {scale}"
    except InputError:
        return None
