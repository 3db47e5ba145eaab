"""Draws the report in a second process, which loads Matplotlib while the study computes.

Otherwise, loading Matplotlib could take longer than a quick study itself.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from perilune.runs.command import Command
from perilune.runs.result import Result


@contextmanager
def report_process() -> Iterator[Callable[[Result, Path, Command], None]]:
    """Yield a function that writes a result's report into a folder."""
    # -P keeps the working folder's files from shadowing modules.
    words = [sys.executable, "-P", "-m", __name__]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet) as helper:

        def draw(result: Result, folder: Path, command: Command) -> None:
            with suppress(OSError):
                helper.communicate(pickle.dumps((replace(result, exports={}), folder, command)))
            if helper.returncode != 0:  # draw here instead, where a failure can be explained
                from perilune.report.page import write_report

                write_report(result, folder, command)

        try:
            yield draw
        finally:
            helper.kill()


def _serve() -> None:
    """In the second process, read the pickled arguments of `write_report` from stdin, and call it."""
    gc.disable()
    from perilune.report.page import warm_up, write_report

    warm_up()
    write_report(*pickle.load(sys.stdin.buffer))
    os._exit(0)


if __name__ == "__main__":
    _serve()
