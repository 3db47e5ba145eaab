"""The processor to compile for: this machine's, or the one named by the variable PERILUNE_CPU."""

import os
import subprocess
import sys
from functools import cache

import llvmlite.binding as llvm

from perilune.errors import InputError

_PROBE = """
import sys, llvmlite.binding as llvm
llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(sys.argv[1])
machine.emit_object(llvm.parse_assembly("define void @nothing() { ret void }"))
"""


def processor() -> tuple[str, str]:
    """The name and the feature string, in LLVM's terms, of the processor to compile for.

    PERILUNE_CPU=haswell, for example, limits the code to AVX2. The features that this machine lacks are
    turned off for a named processor, so that the code can still run here.
    """
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot detect the features on some systems.
        features = llvm.FeatureMap()
    if named := os.environ.get("PERILUNE_CPU"):
        return named, ",".join(f"-{name}" for name in sorted(features) if not features[name])
    return llvm.get_host_cpu_name(), features.flatten()


def check_named_processor() -> None:
    """Raise an `InputError` if PERILUNE_CPU names a processor that LLVM does not know."""
    named = os.environ.get("PERILUNE_CPU")
    if named and not _is_known(named):
        normalised = named.strip().lower()
        advice = (
            f"write it as {normalised!r}"
            if normalised != named and _is_known(normalised)
            else f"unset it, or name one as LLVM does, such as {llvm.get_host_cpu_name()!r}"
        )
        raise InputError(f"PERILUNE_CPU is {named!r}, which the compiler does not know; {advice}")


@cache
def _is_known(name: str) -> bool:
    """Whether LLVM knows a processor's name.

    LLVM gives no list of names and may abort on a wrong one, so a subprocess tries the name.
    """
    tried = subprocess.run([sys.executable, "-c", _PROBE, name], capture_output=True, check=False)
    return tried.returncode == 0 and b"not a recognized processor" not in tried.stderr
