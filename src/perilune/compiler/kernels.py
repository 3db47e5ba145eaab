"""Decorators that mark functions as kernels, and the code that calls a kernel from Python.

A kernel is a numerical function, in a subset of Python, that is compiled to machine code through LLVM.
It is compiled at its first call, and its machine code is cached on disk.
"""

import ctypes
import hashlib
import struct
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from perilune.compiler.values import BOOL, FLOAT, INT, SINGLE, Array, Kind, TupleArgument

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Every kernel function, and whether it is inlined into its callers.
IS_INLINED: dict[Any, bool] = {}
# A hook is a placeholder function of `dynamics.model`, which each dynamical model implements. This
# holds the implementations, by the hook and the type of its first argument.
HOOK_BODIES: dict[tuple[Any, type], Any] = {}

_SCALARS = {float: FLOAT, int: INT, bool: BOOL}
_ELEMENTS = {np.dtype(np.float64): FLOAT, np.dtype(np.float32): SINGLE, np.dtype(np.int64): INT}
# A call whose last array has fewer elements than this keeps the global interpreter lock (GIL), since
# taking the lock back afterwards would cost more than the call.
_MIN_ELEMENTS_TO_RELEASE_GIL = 50_000
_LOCK = threading.Lock()


def inline(function: _Function) -> _Function:
    """Mark a small kernel function, whose code is inlined into each of its callers."""
    IS_INLINED[function] = True
    return function


def subroutine(function: _Function) -> _Function:
    """Mark a kernel function that is not inlined, and that only other kernels call."""
    IS_INLINED[function] = False
    return function


def implements(hook: Callable[..., Any], terms: type) -> Callable[[_Function], _Function]:
    """Register a function as the body of `hook` for calls whose first argument is a `terms` tuple."""

    def register(function: _Function) -> _Function:
        HOOK_BODIES[hook, terms] = inline(function)
        return function

    return register


def entry_point(function: _Function) -> _Function:
    """Mark a kernel that Python calls. It writes its results into the arrays that it is given.

    Each argument is a C-contiguous array, or a named tuple of such arrays and of numbers. The kernel is
    compiled once for each combination of the arguments' Python types, so an array must keep its element
    type and number of dimensions from call to call. The call releases the GIL, unless its last argument
    is a short array.
    """
    compiled: dict[tuple[type, ...], tuple[str, Any, Any]] = {}

    @wraps(inline(function))
    def run(*arguments: Any) -> None:
        key = tuple(map(type, arguments))
        with _LOCK:
            if key not in compiled:
                from perilune.compiler.machine_code import load

                layout, parameters = _layout(arguments)
                address = load(function, parameters)
                releasing_gil = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)
                holding_gil = ctypes.PYFUNCTYPE(None, ctypes.c_char_p)(address)
                compiled[key] = layout, releasing_gil, holding_gil
        layout, releasing_gil, holding_gil = compiled[key]
        words: list[Any] = []
        for argument in arguments:
            for value in argument if isinstance(argument, tuple) else [argument]:
                if not isinstance(value, np.ndarray):
                    words.append(value)
                elif value.flags.c_contiguous and value.dtype in _ELEMENTS:
                    words += [value.ctypes.data, *value.shape]
                else:
                    raise TypeError("a kernel takes contiguous arrays of floats or 64-bit integers")
        last = arguments[-1]
        is_short = isinstance(last, np.ndarray) and last.size < _MIN_ELEMENTS_TO_RELEASE_GIL
        call = holding_gil if is_short else releasing_gil
        call(struct.pack(layout, *words))

    return cast(_Function, run)


def _layout(arguments: tuple[Any, ...]) -> tuple[str, list[Any]]:
    """The `struct` format that packs the arguments, and each argument's kind and offset in the pack.

    Offsets count 8-byte words. A number takes one word. An array takes one for the address of its data,
    followed by one for each of its dimensions.

    A kind is the LLVM type of a number, or an `Array`. A named tuple gives one `TupleArgument`, which
    holds the kind and offset of each field.
    """
    format_codes: list[str] = []

    def add_value(value: Any, annotation: Any = None) -> tuple[Kind, int]:
        first = len(format_codes)
        if isinstance(value, np.ndarray):
            format_codes.extend("Q" + "q" * value.ndim)
            return Array(_ELEMENTS[value.dtype], value.ndim), first
        format_codes.append("d" if annotation is float else "q")
        return _SCALARS[annotation], first

    def add_tuple(value: Any) -> TupleArgument:
        named = zip(type(value).__annotations__.items(), value, strict=True)
        return TupleArgument(
            type(value), tuple((name, *add_value(part, kind)) for (name, kind), part in named)
        )

    parameters = [
        add_tuple(each) if isinstance(each, tuple) else add_value(each) for each in arguments
    ]
    return "".join(format_codes), parameters


@cache
def source_digest(*packages: str) -> str:
    """A short hash of the source of these subpackages."""
    digest = hashlib.sha256()
    for package in packages:
        for path in sorted((Path(__file__).parent.parent / package).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
