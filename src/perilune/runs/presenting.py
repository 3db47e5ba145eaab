"""Converts the epochs in a result to the time scale that the user chose, for printing and drawing."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.environment.label_memory import remembering
from perilune.environment.output_scale import chosen_scale, epochs_in
from perilune.environment.restating import restated
from perilune.errors import PeriluneError
from perilune.notices import warn
from perilune.runs.result import Result

# This matches an ISO 8601 date before 1960 at the start of a JSON string.
_BEFORE_1960 = re.compile(r'"(0\d|1[0-8]|19(?=[0-5]))\d\d-\d\d-\d\dT')


def usable_scale(result: Result, scale: str | None) -> str | None:
    """The chosen scale, or TDB if that is UTC and the result has epochs before UTC began."""
    if scale and scale.upper() == "UTC" and _BEFORE_1960.search(json.dumps(result.summary)):
        warn("UTC is not defined before 1960, so the epochs of this run are given in TDB")
        return "TDB"
    return scale


@contextmanager
def presenting(result: Result, scale: str | None) -> Iterator[None]:
    """Within this block, `presented` and the result's exports give epochs in `scale`."""
    with remembering(result._instants), epochs_in(scale):
        yield


@contextmanager
def errors_in(scale: str | None) -> Iterator[None]:
    """Within this block, epochs are written in `scale`, even in the message of an error that leaves it."""
    with remembering(), epochs_in(scale):
        try:
            yield
        except PeriluneError as error:
            error.args = restated(error.args)
            raise


def presented(result: Result) -> Result:
    """The result with its epochs in the time scale of the enclosing `presenting` block, if one is chosen.

    This copy is for people to read. The JSON and the stored tables are made from the original.
    """
    if chosen_scale() is None:
        return result
    columns = {
        name: {
            key: values if key in result.sweep else _restated_column(values)
            for key, values in rows.items()
        }
        for name, rows in result.columns.items()
    }
    return replace(
        result,
        summary=restated(result.summary),
        columns=columns,
        data_used=restated(result.data_used),
        warnings=restated(result.warnings),
        failure=restated(result.failure),
        _instants={},
    )


def _restated_column(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind != "U":
        return values
    texts, rows = np.unique(values, return_inverse=True)
    return np.array(restated(texts.tolist()), dtype=str)[rows]
