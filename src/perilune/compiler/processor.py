"""The processor that kernels are compiled for: this one, or the one that PERILUNE_CPU names."""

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
    """Its name and its features, in LLVM's terms. The name "haswell" keeps the code to AVX2.

    A named processor is denied the features that this one lacks, so that the code can run here.
    """
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # some systems do not tell
        features = llvm.FeatureMap()
    if named := os.environ.get("PERILUNE_CPU"):
        return named, ",".join(f"-{name}" for name in sorted(features) if not features[name])
    return llvm.get_host_cpu_name(), features.flatten()


def check_named_processor() -> None:
    named = os.environ.get("PERILUNE_CPU")
    if named and not _is_known(named):
        right = named.strip().lower()
        advice = (
            f"write it as {right!r}"
            if right != named and _is_known(right)
            else f"unset it, or name one as LLVM does, such as {llvm.get_host_cpu_name()!r}"
        )
        raise InputError(f"PERILUNE_CPU is {named!r}, which the compiler does not know; {advice}")


@cache
def _is_known(name: str) -> bool:
    """LLVM lists no names and aborts on a wrong one, so another process tries it."""
    tried = subprocess.run([sys.executable, "-c", _PROBE, name], capture_output=True, check=False)
    return tried.returncode == 0 and b"not a recognized processor" not in tried.stderr
