"""Array aliases, records of arrays, and row-wise vector helpers.

The vector helpers sum in a fixed order and never call BLAS, so a row's result does not depend on how
many rows come with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Rows:
    """The base of records whose fields are arrays with a row for each case.

    The arrays are read-only, since a record is shared by a summary, its tables and its exports.
    """

    def __post_init__(self) -> None:
        make_read_only(self)

    @classmethod
    def join(cls, parts: Sequence[object]) -> Self:
        """Concatenate the records of consecutive chunks, each of which has this class's fields."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: Any) -> Self:
        """The record of the cases that a NumPy index selects."""
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view of the array that raises an error when it is written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def make_read_only(record: Any) -> None:
    """For `__post_init__`: replace each array of a frozen dataclass with a read-only view."""
    for name, value in vars(record).items():
        if isinstance(value, np.ndarray) and value.flags.writeable:
            object.__setattr__(record, name, read_only(value))


def dot(a: Floats, b: Floats) -> Floats:
    """Dot products of 3-vectors along the last axis."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


def unit(a: Floats) -> Floats:
    return a / norm(a)[..., None]


def cross(a: Floats, b: Floats) -> Floats:
    ax, ay, az, bx, by, bz = a[..., 0], a[..., 1], a[..., 2], b[..., 0], b[..., 1], b[..., 2]
    x = ay * bz - az * by
    product = np.empty((*np.shape(x), 3), np.result_type(x))
    product[..., 0] = x
    product[..., 1] = az * bx - ax * bz
    product[..., 2] = ax * by - ay * bx
    return product


def rotate(matrix: Floats, vector: Floats) -> Floats:
    """`matrix @ vector` for stacks (..., 3, 3) and (..., 3)."""
    return dot(matrix, vector[..., None, :])


def qr_upper_triangle(rows: Floats) -> Floats:
    """The upper triangular factor R of the QR decomposition of each matrix in a stack."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def transpose(matrix: Floats) -> Floats:
    return np.swapaxes(matrix, -1, -2)
