"""Whole commands as a user runs them, report included: seconds, peak memory, and a ratio.

The yardstick is one revolution of the CR3BP in SciPy's DOP853 at 1e-11, timed in the same run, so
that figures from different machines can be compared. Needs Linux or macOS. Arguments, if any, keep
only the commands that contain one of them.
"""

import os
import subprocess
import sys
import tempfile
import time

import peers
from propagation import seconds_per_case

import perilune

COMMANDS = [
    "--help",
    "orbit",
    "orbit --family lyapunov --point L1 --jacobi 2.9",
    "baseline --years 15",
    "baseline --years 15 --epoch 2028-05-05",
    "maintain --trials 100 --revs 112 --seed 1",
    "maintain --trials 100 --revs 112 --seed 1 --workers 1",
    "maintain --controller predictive",
    "maintain --trials 1000",
    "deploy check --magnitude-error-pct 6.67 --pointing-error-deg 1.67",
    "deploy zones",
    "dispose check",
    "descend survey",
    "descend survey --points 1000",
    "capture map",
]


def run(words, folder):
    command = [sys.executable, "-m", "perilune", *words.split()]
    environment = os.environ | {"PERILUNE_CACHE": os.path.join(folder, "cache")}
    begin, quiet = time.perf_counter(), subprocess.DEVNULL
    child = subprocess.Popen(command, cwd=folder, env=environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"'perilune {words}' failed")
    return time.perf_counter() - begin, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    orbit = perilune.Family().find(resonance="9:2")
    fly = peers.scipy_cr3bp(orbit.model.mu, orbit.period, 1e-11)
    yardstick = seconds_per_case(fly, orbit.state[None], 30)
    print(f"\nOne SciPy revolution: {yardstick * 1e3:.1f} ms")
    chosen = [c for c in COMMANDS if not sys.argv[1:] or any(word in c for word in sys.argv[1:])]
    with tempfile.TemporaryDirectory() as folder:
        for label, words in [("first run: maintain", "maintain"), *((c, c) for c in chosen)]:
            seconds, megabytes = run(words, folder)
            print(f"  {label:64}{seconds:7.2f} s{seconds / yardstick:7.0f} x{megabytes:6.0f} MB")


if __name__ == "__main__":
    main()
