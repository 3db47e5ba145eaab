"""Compiles a kernel's LLVM IR for this processor, caches the object code on disk, and loads it.

A kernel is a numerical function, in a subset of Python, that this package compiles to machine code. IR
is LLVM's intermediate representation.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from perilune.compiler.kernels import source_digest
from perilune.compiler.processor import check_named_processor, processor
from perilune.storage import atomic_path, cache_folder, locked

_CHECKSUM_BYTES = 32  # A cached file starts with the SHA-256 digest of the rest of it.
# How long to wait for another process that is compiling, which takes a few seconds. After that, this
# process compiles for itself.
_LOCK_TIMEOUT_S = 60.0
# A compilation is logged only if its IR is longer than this. Shorter IR compiles too quickly to notice.
_MIN_LOGGED_IR_CHARACTERS = 100_000
_OPTIMISATION_LEVEL = 2  # LLVM's -O2
_log = logging.getLogger(__name__)
_engines: list[Any] = []  # An execution engine owns its kernel's memory, so it must stay alive.


def load(function: Callable[..., None], parameters: list[Any]) -> int:
    """The address of a kernel's machine code, which is compiled unless the cache holds it.

    The cached file's path is a hash of everything that affects the code: the source, the kinds of the
    arguments, the processor and the version of LLVM.

    `parameters` holds each argument's type, and its offset in the block of packed arguments.
    """
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = processor()
    source = source_digest("compiler", "environment", "dynamics", "propagation")
    cache_key = (
        function.__module__,
        function.__name__,
        parameters,
        cpu,
        llvm.get_process_triple(),
        llvm.llvm_version_info,
    )
    folder = cache_folder("kernels", source)
    path = folder and folder / f"{hashlib.sha256(repr(cache_key).encode()).hexdigest()[:16]}.o"
    if (code := _read_cached(path)) is None:
        check_named_processor()
        with ExitStack() as stack:  # The lock lets only one of many workers compile.
            if folder:
                with suppress(OSError):  # The process that holds the lock may have hung.
                    stack.enter_context(locked(folder / "lock", _LOCK_TIMEOUT_S))
            code = _read_cached(path) or _compile(function, parameters, _target_machine(*cpu), path)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(*cpu))
    _engines.append(engine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address("entry"))


def _read_cached(path: Path | None) -> bytes | None:
    """The cached object code, or None if the file is missing or fails its checksum."""
    with suppress(OSError):
        stored = path.read_bytes() if path else b""
        if hashlib.sha256(stored[_CHECKSUM_BYTES:]).digest() == stored[:_CHECKSUM_BYTES]:
            return stored[_CHECKSUM_BYTES:]
    return None


def _target_machine(cpu: str, features: str) -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=cpu,
        features=features,
        opt=_OPTIMISATION_LEVEL,
        reloc=relocation,
        codemodel="jitdefault",
        jit=True,
    )


def _compile(
    function: Callable[..., None], parameters: list[Any], machine: Any, path: Path | None
) -> bytes:
    """Translate and optimise a kernel, and return its object code. It is cached at `path`, if given."""
    from perilune.compiler.translator import translate

    note = "once only" if path else "set PERILUNE_CACHE to a writable folder to keep it"
    text = translate(function, parameters)
    if len(text) > _MIN_LOGGED_IR_CHARACTERS:
        _log.info("Compiling the propagator for this processor (%s)", note)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=_OPTIMISATION_LEVEL)
    # The kernels are vectorised and unrolled explicitly, through `lanes`.
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    code = bytes(machine.emit_object(module))
    if path:
        with suppress(OSError), atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
    return code
