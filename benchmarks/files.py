"""Writing and reading long trajectory files: how the time grows with the rows, and the peak memory.

Each case runs in a process of its own. The yardstick is NumPy's `loadtxt` on the numbers of the same
CSV, timed in the same run. Needs Linux or macOS.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import perilune

ROWS = (50_000, 500_000)
ENDINGS = ("csv", "oem", "e", "bsp")
DAYS = 100


def write(file, rows):
    path = perilune.propagate(perilune.State("2026-03-01", [5000, 0, 0, 0, 0, 1.1]), DAYS)
    begin = time.process_time()
    perilune.write_trajectory(path, file, step_s=DAYS * 86400 / rows)
    return time.process_time() - begin


def read(file):
    begin = time.process_time()
    perilune.read_trajectory(file)
    seconds, peak = time.process_time() - begin, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def read_with_numpy(file):
    begin = time.process_time()
    np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(4, 11))
    return time.process_time() - begin


def main():
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, spawn.Pool(1, maxtasksperchild=1) as pool:
        print(f"{ROWS[1]:,} rows   write (s)  x {ROWS[0]:,} rows   read (s)  x loadtxt   peak MB")
        for ending in ENDINGS:
            file = Path(folder, f"long.{ending}")
            few, many = (pool.apply(write, (file, rows)) for rows in ROWS)
            seconds, megabytes = pool.apply(read, (file,))
            unit = pool.apply(read_with_numpy, (file.with_suffix(".csv"),))
            print(
                f"  .{ending:10}{many:10.2f}{many / few:15.1f}{seconds:11.2f}{seconds / unit:11.1f}"
                f"{megabytes:10.0f}"
            )


if __name__ == "__main__":
    main()
