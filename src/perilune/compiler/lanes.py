"""SIMD values for compiled kernels: one number, or one 3-vector, for each of eight trajectories.

A lane is one element of a SIMD register, and holds one trajectory. Arithmetic on `Lanes` compiles to
LLVM vector instructions, so the physics reads as scalar code and is vectorised on every processor
without relying on loop analysis. No arithmetic mixes lanes, so a trajectory's result does not depend on
the others in its batch.

Kernels keep such values in C-contiguous float arrays indexed `[row, lane]`. Except for `unrolled` and
`aligned_rows`, the classes and functions here are only declarations, which `operations` implements in
compiled code.
"""

from typing import Any, Protocol, TypeVar

import numpy as np

from perilune.arrays import Floats

WIDTH = 8  # The number of lanes. Eight doubles fill one AVX-512 register, or two of AVX2.


class Mask(Protocol):
    """A truth value for each lane."""

    def __and__(self, other: "Mask") -> "Mask": ...
    def __or__(self, other: "Mask") -> "Mask": ...
    def __invert__(self) -> "Mask": ...


class Lanes(Protocol):
    """A float for each lane."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __rmul__(self, other: float) -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __rtruediv__(self, other: float) -> "Lanes": ...
    def __neg__(self) -> "Lanes": ...
    def __abs__(self) -> "Lanes": ...
    def __lt__(self, other: "Lanes | float") -> Mask: ...
    def __le__(self, other: "Lanes | float") -> Mask: ...
    def __gt__(self, other: "Lanes | float") -> Mask: ...
    def __ge__(self, other: "Lanes | float") -> Mask: ...


class Vector(Protocol):
    """A 3-vector for each lane. Scale it from the right: `vector * factor`."""

    x: Lanes
    y: Lanes
    z: Lanes

    def __add__(self, other: "Vector") -> "Vector": ...
    def __sub__(self, other: "Vector") -> "Vector": ...
    def __mul__(self, other: Lanes | float) -> "Vector": ...
    def __neg__(self) -> "Vector": ...


_Value = TypeVar("_Value", Lanes, Vector)


def _compiled_only() -> Any:
    raise TypeError("lane operations exist only inside compiled kernels")


def splat(value: float) -> Lanes:
    """Broadcast one number to every lane."""
    return _compiled_only()


def vector(x: Lanes | float, y: Lanes | float, z: Lanes | float) -> Vector:
    return _compiled_only()


def load(rows: Floats, row: int) -> Lanes:
    """One row of an array `[row, lane]`."""
    return _compiled_only()


def load_vector(rows: Floats, row: int) -> Vector:
    """Three consecutive rows of an array `[row, lane]`, as x, y and z."""
    return _compiled_only()


def store(rows: Floats, row: int, value: Lanes | Vector) -> None:
    """Write a value to one row, or a vector to three consecutive rows."""
    _compiled_only()


def where(mask: Mask, yes: _Value | float, no: _Value | float) -> _Value:
    """Choose `yes` or `no` in each lane. Both have already been evaluated."""
    return _compiled_only()


def any_lane(mask: Mask) -> bool:
    """Whether the mask is true in at least one lane."""
    return _compiled_only()


def sqrt(value: Lanes) -> Lanes:
    return _compiled_only()


def floor(value: Lanes) -> Lanes:
    return _compiled_only()


def single(value: Vector) -> Vector:
    """Convert to single precision, which takes half the registers. The two precisions do not mix."""
    return _compiled_only()


def double(value: Vector) -> Vector:
    """Convert from single to double precision."""
    return _compiled_only()


def like(template: Lanes, value: float) -> Lanes:
    """Broadcast `value` to every lane, in the precision of `template`."""
    return _compiled_only()


def unrolled(*bounds: int) -> range:
    """A `range` of constants whose loop is unrolled, so that the loop variable is a constant too."""
    return range(*bounds)


def aligned_rows(count: int) -> Floats:
    """A zeroed array `[row, lane]` whose rows do not straddle cache lines."""
    raw = np.zeros((count + 1) * WIDTH)
    skip = -raw.ctypes.data % (8 * WIDTH) // 8
    return raw[skip : skip + count * WIDTH].reshape(count, WIDTH)
