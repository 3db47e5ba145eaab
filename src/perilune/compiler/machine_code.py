"""Compiles a translated kernel for this processor, keeps it in the cache, and loads it."""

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

_CHECK_BYTES, _LONGEST_WAIT_S = 32, 60.0
_NOTICED = 100_000  # characters; a shorter module compiles in a blink
_log = logging.getLogger(__name__)
_engines: list[Any] = []  # each holds its kernel's memory


def load(function: Callable[..., None], parameters: list[Any]) -> int:
    """Its address. It is kept under a name made from all that can be compiled into it."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, source = processor(), source_digest("compiler", "environment", "dynamics", "propagation")
    about = (
        function.__module__,
        function.__name__,
        parameters,
        cpu,
        llvm.get_process_triple(),
        llvm.llvm_version_info,
    )
    folder = cache_folder("kernels", source)
    path = folder and folder / f"{hashlib.sha256(repr(about).encode()).hexdigest()[:16]}.o"
    if (code := _stored(path)) is None:
        check_named_processor()
        with ExitStack() as stack:  # of many workers that start at once, one compiles
            if folder:
                with suppress(OSError):  # a holder that has stopped
                    stack.enter_context(locked(folder / "lock", _LONGEST_WAIT_S))
            code = _stored(path) or _compile(function, parameters, _machine(*cpu), path)
    _engines.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(*cpu)))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address("entry"))


def _stored(path: Path | None) -> bytes | None:
    with suppress(OSError):
        stored = path.read_bytes() if path else b""
        if hashlib.sha256(stored[_CHECK_BYTES:]).digest() == stored[:_CHECK_BYTES]:
            return stored[_CHECK_BYTES:]
    return None


def _machine(cpu: str, features: str) -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, 2, relocation, "jitdefault", jit=True)


def _compile(
    function: Callable[..., None], parameters: list[Any], machine: Any, path: Path | None
) -> bytes:
    from perilune.compiler.translator import translate

    note = "once only" if path else "set PERILUNE_CACHE to a writable folder to keep it"
    if len(text := translate(function, parameters)) > _NOTICED:
        _log.info("Compiling the propagator for this processor (%s)", note)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    code = bytes(machine.emit_object(module))
    if path:
        with suppress(OSError), atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
    return code
