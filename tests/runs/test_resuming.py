import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import perilune
from perilune.runs.chunks import Execution
from perilune.runs.claim import Claim

SURVEY = "descend survey --points 60 --workers 1"


def interrupted(folder, stop_at=None, study="a = 1\n"):
    """Squares in chunks of 8, and the chunks that had to be computed."""
    computed = []

    def work(chunk, tick):
        if stop_at is not None and chunk.start >= stop_at:
            time.sleep(0.2)
            raise KeyboardInterrupt
        computed.append(chunk.start)
        return [n * n for n in chunk]

    with Claim(folder, "test", study):
        return sum(Execution(1).map_chunks("Squaring", work, 32, 8), []), computed  # noqa: RUF017


def test_only_missing_damaged_or_swapped_chunks_are_computed_again(tmp_path):
    for name in "abc":
        with pytest.raises(KeyboardInterrupt):
            interrupted(tmp_path / name, 16)
    first, second = (tmp_path / "b" / ".chunks").iterdir()
    first.write_bytes(second.read_bytes())
    for path in (tmp_path / "c" / ".chunks").iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    for name, count in zip("abc", (2, 3, 4), strict=True):
        squares, computed = interrupted(tmp_path / name)
        assert (squares, len(computed)) == ([n * n for n in range(32)], count)
        assert not (tmp_path / name / ".chunks").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("blow", ["SIGINT", "SIGKILL"])
def test_a_stopped_command_resumes_with_the_same_numbers(blow, command, tmp_path):
    assert command(*SURVEY.split(), "--out", "whole", "--no-report").code == 0
    words = [*SURVEY.split(), "--out", "cut", "--no-report"]
    # A background job inherits SIGINT as ignored, so the child takes the signal back, as at a terminal.
    program = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from perilune.cli.main import run; run()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program, *words], stderr=subprocess.DEVNULL
    ) as child:
        while child.poll() is None and not list(tmp_path.glob("cut/.chunks/[!.]*")):
            time.sleep(0.01)
        child.send_signal(signal.SIGSTOP)
        rival = command(*words)
        child.send_signal(getattr(signal, blow))
        child.send_signal(signal.SIGCONT)
    assert rival.code == 2 and "another run is writing" in rival.err
    assert child.returncode != 0
    assert "not finished" in command("report", "cut").err
    assert "resuming after" in command(*words).err
    for name in ("summary.json", "approaches.csv"):
        assert (tmp_path / "cut" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


def test_a_full_disk_loses_neither_the_numbers_nor_the_saved_chunks(command, monkeypatch):
    words = [
        "maintain",
        "--trials=16",
        "--revs=4",
        "--workers=2",
        "--out=run",
        "--json",
        "--no-report",
    ]
    real = Path.open
    room = [3]  # the trial of the destination, the study file and one chunk

    def fill(path, mode="r", *more, **named):
        if "w" in mode and "run" in path.parts:
            room[0] -= 1
            if room[0] < 0:
                raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, mode, *more, **named)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", fill)
        full = command(*words)
    again = command(*words)
    assert (full.code, again.code) == (1, 0) and "No space" in full.err
    assert "resuming after 8 of 16" in again.err
    assert json.loads(full.out) == json.loads(again.out)


def test_a_run_refused_halfway_leaves_room_for_the_mended_one(tmp_path):
    with pytest.raises(perilune.InputError), Claim(tmp_path, "test", "a = 2\n") as claim:
        claim.folder()
        raise perilune.InputError("no")
    assert len(interrupted(tmp_path)[0]) == 32


@pytest.mark.parametrize(
    "words",
    [
        "orbit",
        "propagate",
        "maintain --trials 2 --revs 3",
        "maintain --trials 2 --revs 3 --sweep nav-km=1,2",
        "deploy check --model cr3bp",
        "dispose map --revs 3",
        pytest.param("descend site", marks=pytest.mark.slow),
    ],
)
def test_a_folder_loads_and_is_drawn_again_the_same(words, command, tmp_path):
    printed = json.loads(command(*words.split(), "--out", "run", "--json").out)
    pictures = {path: path.read_bytes() for path in tmp_path.glob("run/*.png")}
    for path in pictures:
        path.unlink()
    assert command("report", "run").code == 0
    assert pictures and pictures == {path: path.read_bytes() for path in tmp_path.glob("run/*.png")}
    loaded = perilune.load_run("run")
    assert loaded.summary.items() <= printed.items() and list(loaded.tables) == printed["tables"]
    assert all(isinstance(v, np.ndarray) for rows in loaded.columns.values() for v in rows.values())


@pytest.mark.parametrize(
    ("text", "cause"), [("{", "damaged"), ("[]", "damaged"), ('{"format_version": 2}', "upgrade")]
)
def test_a_wrong_summary_is_explained(text, cause, refusal, tmp_path):
    (tmp_path / "summary.json").write_text(text)
    assert cause in refusal("report", ".")
