"""How kernels are compiled, specialised for each model, and cached on disk."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload

import perilune.dynamics.lanes_codegen  # noqa: F401
from perilune.storage import cache_folder, locked

_Function = TypeVar("_Function", bound=Callable[..., Any])
_log = logging.getLogger(__name__)

_LONGEST_WAIT_S = 300.0

# Kernels allocate nothing, so Numba's reference counting is switched off.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER = _OPTIONS | {"no_cpython_wrapper": True}


def inline(function: _Function) -> _Function:
    """Compile a small function into each of its callers."""
    return cast(_Function, numba.njit(forceinline=True, **_INNER)(function))


def subroutine(function: _Function) -> _Function:
    """Compile a function that only other kernels call."""
    return cast(_Function, numba.njit(**_INNER)(function))


def implements(hook: Callable[..., Any], terms: type) -> Callable[[_Function], _Function]:
    """Make a function the body of `hook` for models whose first argument is a `terms` tuple.

    Choosing by type, not by passing functions, is what lets Numba cache the integrator.
    """

    def register(function: _Function) -> _Function:
        @overload(hook, jit_options=_INNER | {"forceinline": True}, strict=False)
        def choose(model: Any, *_: Any) -> Any:
            return function if getattr(model, "instance_class", None) is terms else None

        return function

    return register


def entry_point(function: _Function) -> _Function:
    """Compile a function that Python calls, without the GIL, and cache it on disk.

    Numba notices changes only in the function's own file, so the cache folder is named after the
    source of everything that can be compiled into it. With no writable folder nothing is cached.
    """
    folder = cache_folder("kernels", source_digest("environment", "dynamics", "propagation"))
    config: Any = numba.config
    users_folder = config.CACHE_DIR
    config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.njit(nogil=True, cache=folder is not None, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = users_folder
    if folder:
        dispatcher.compile = partial(_compile_alone, dispatcher.compile, folder)
    event.register("numba:compile", _Announcer(dispatcher, cached=folder is not None))
    return cast(_Function, dispatcher)


def _compile_alone(compile_or_load: Callable[[Any], Any], folder: Path, signature: Any) -> Any:
    """Numba does not lock its cache, so two processes could file two kernels under one name.

    Those that wait here also load the kernel, and need not compile it.
    """
    with ExitStack() as stack:
        with suppress(OSError):  # a stopped holder
            stack.enter_context(locked(folder / "lock", _LONGEST_WAIT_S))
        try:
            return compile_or_load(signature)
        except (EOFError, pickle.UnpicklingError):  # cut short by a crash or a bad copy
            for damaged in list(folder.rglob("*.nb[ci]")):
                damaged.unlink()
            return compile_or_load(signature)


def source_digest(*packages: str) -> str:
    """A short hash of the source of these subpackages, and of Numba's version."""
    digest = hashlib.sha256(numba.__version__.encode())
    for package in packages:
        for path in sorted((Path(__file__).parent.parent / package).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class _Announcer(event.Listener):
    """Explains the pause when a kernel is compiled instead of loaded."""

    def __init__(self, dispatcher: Any, cached: bool) -> None:
        self._dispatcher = dispatcher
        self._note = "once only" if cached else "set PERILUNE_CACHE to a writable folder to keep it"

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self._dispatcher:
            _log.info("Compiling the propagator for this processor (%s)", self._note)

    def on_end(self, happening: Any) -> None:
        pass
