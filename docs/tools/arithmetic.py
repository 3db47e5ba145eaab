"""Makes the manual's examples round in the same way on every machine that allows it.

Monte Carlo trials with a dead band, chaotic escapes and the search for a ballistic transfer all amplify
a difference in the last bit. So the examples run with the AVX2 code of Perilune, NumPy and OpenBLAS, even
on a processor that has more, and with one BLAS thread.

Another architecture, mathematics library or package version may still round differently. A fingerprint of
the arithmetic, which does not depend on Perilune's code, is stored with the manual to detect that. Run
this file to print the fingerprint of the current process.
"""

import hashlib
import math
import os
import platform
import subprocess
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import scipy.linalg
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

OTHER_ARITHMETIC = "this machine rounds differently from the one on which the manual was refreshed"

_STORED_FINGERPRINT = Path(__file__).with_name("arithmetic.txt")
# A baseline that was cached with other arithmetic would differ in its last bits.
_CACHE = Path(__file__).parents[2] / "build" / "manual-cache"
_PACKAGES = ("numpy", "scipy", "llvmlite", "matplotlib", "pyerfa", "astropy-iers-data")
_FUNCTIONS = ("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log")


def pinned_environment() -> dict[str, str]:
    """The environment variables with which an example runs."""
    pinned = {"PERILUNE_CACHE": str(_CACHE), "OPENBLAS_NUM_THREADS": "1"}
    if platform.machine() in ("x86_64", "AMD64") and __cpu_features__.get("AVX2"):
        beyond_avx2 = [name for name in __cpu_dispatch__ if name.startswith(("AVX512", "X86_V4"))]
        pinned["PERILUNE_CPU"] = "haswell"
        pinned["OPENBLAS_CORETYPE"] = "Haswell"
        pinned["NPY_DISABLE_CPU_FEATURES"] = " ".join(beyond_avx2)
    return {**os.environ, **pinned}


def store_fingerprint() -> None:
    _STORED_FINGERPRINT.write_text(_pinned_fingerprint(), encoding="utf-8")


def rounds_as_the_manual_does() -> bool:
    return _pinned_fingerprint() == _STORED_FINGERPRINT.read_text(encoding="utf-8")


@cache
def _pinned_fingerprint() -> str:
    return subprocess.check_output([sys.executable, __file__], env=pinned_environment(), text=True)


def _fingerprint() -> str:
    """A hash of elementary functions and linear algebra on fixed numbers, and of packages' versions."""
    matrix = np.random.default_rng(1).random((200, 200))
    numbers = matrix.ravel()
    results = [matrix @ matrix, np.linalg.inv(matrix), *scipy.linalg.svd(matrix), numbers**0.125]
    for name in _FUNCTIONS:
        results.append(getattr(np, name)(numbers))
        results.append(np.array([getattr(math, name)(number) for number in numbers]))
    digest = hashlib.sha256(" ".join(map(version, _PACKAGES)).encode())
    for result in results:
        digest.update(result.tobytes())
    return digest.hexdigest()


if __name__ == "__main__":
    print(_fingerprint())
