"""Marks the functions that are kernels, and calls them. Each is compiled once, and kept on disk."""

import ctypes
import hashlib
import struct
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from perilune.compiler.values import BOOL, FLOAT, INT, SINGLE, Array, Kind, Record

_Function = TypeVar("_Function", bound=Callable[..., Any])

INLINED: dict[Any, bool] = {}  # every kernel function, and whether it goes into its callers
BODIES: dict[tuple[Any, type], Any] = {}  # of a hook, by the type of a model's terms

_SCALARS = {float: FLOAT, int: INT, bool: BOOL}
_ELEMENTS = {np.dtype(np.float64): FLOAT, np.dtype(np.float32): SINGLE, np.dtype(np.int64): INT}
_BRIEF = 50_000
_LOCK = threading.Lock()


def inline(function: _Function) -> _Function:
    """Compile a small function into each of its callers."""
    INLINED[function] = True
    return function


def subroutine(function: _Function) -> _Function:
    """Compile a function that only other kernels call."""
    INLINED[function] = False
    return function


def implements(hook: Callable[..., Any], terms: type) -> Callable[[_Function], _Function]:
    """Make a function the body of `hook` for models whose first argument is a `terms` tuple."""

    def register(function: _Function) -> _Function:
        BODIES[hook, terms] = inline(function)
        return function

    return register


def entry_point(function: _Function) -> _Function:
    """A kernel that Python calls, with arrays and named tuples of arrays and numbers.

    It lets go of the GIL, unless its last array is so short that getting that back would cost more.
    """
    compiled: dict[tuple[type, ...], tuple[str, Any, Any]] = {}

    @wraps(inline(function))
    def run(*arguments: Any) -> None:
        with _LOCK:
            if (key := tuple(map(type, arguments))) not in compiled:
                from perilune.compiler.machine_code import load

                layout, parameters = _layout(arguments)
                address = load(function, parameters)
                kinds = ctypes.CFUNCTYPE, ctypes.PYFUNCTYPE
                free, held = (kind(None, ctypes.c_char_p)(address) for kind in kinds)
                compiled[key] = layout, free, held
        layout, free, held = compiled[key]
        words: list[Any] = []
        for argument in arguments:
            for value in argument if isinstance(argument, tuple) else [argument]:
                if not isinstance(value, np.ndarray):
                    words.append(value)
                elif value.flags.c_contiguous and value.dtype in _ELEMENTS:
                    words += [value.ctypes.data, *value.shape]
                else:
                    raise TypeError("a kernel takes contiguous arrays of floats or 64-bit integers")
        (held if getattr(arguments[-1], "size", _BRIEF) < _BRIEF else free)(
            struct.pack(layout, *words)
        )

    return cast(_Function, run)


def _layout(arguments: tuple[Any, ...]) -> tuple[str, list[Any]]:
    """The `struct` format of the arguments, and where a kernel finds each."""
    letters: list[str] = []

    def place(value: Any, stated: Any = None) -> tuple[Kind, int]:
        first = len(letters)
        if isinstance(value, np.ndarray):
            letters.extend("Q" + "q" * value.ndim)
            return Array(_ELEMENTS[value.dtype], value.ndim), first
        letters.append("d" if stated is float else "q")
        return _SCALARS[stated], first

    def record(value: Any) -> Record:
        named = zip(type(value).__annotations__.items(), value, strict=True)
        return Record(
            type(value), tuple((name, *place(part, kind)) for (name, kind), part in named)
        )

    parameters = [record(each) if isinstance(each, tuple) else place(each) for each in arguments]
    return "".join(letters), parameters


@cache
def source_digest(*packages: str) -> str:
    """A short hash of the source of these subpackages."""
    digest = hashlib.sha256()
    for package in packages:
        for path in sorted((Path(__file__).parent.parent / package).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
