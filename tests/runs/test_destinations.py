"""Odd folders, disks and consoles must not cost a run its results."""

import errno
import io
import sys
import tempfile

import pytest

import perilune
from perilune.cli.main import main

FLIGHT = ("propagate", "--days", 0.1)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no colon, and locks otherwise")
def test_a_colon_a_tilde_and_a_disk_without_locks(command, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr("fcntl.flock", no_locks)
    for out in ("nrho-9:2", "~/run"):
        assert command(*FLIGHT, f"--out={out}", "--no-report").code == 0
        assert len(perilune.load_run(out).tables["path"])
    assert (tmp_path / "home" / "run" / "summary.json").exists()


def test_a_kernel_is_written_and_read_whatever_the_paths(command, tmp_path, monkeypatch):
    (scratch := tmp_path / ("é" * 100) / ("x" * 200)).mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert command(*FLIGHT, "--out", "café", "--no-report").code == 0
    assert perilune.read_trajectory("café/trajectory.bsp").segments


def test_a_folder_that_cannot_be_made_is_refused_before_the_work(refusal):
    assert "cannot write to" in refusal(*FLIGHT, "--out", "x" * 300)


def test_a_legacy_console_gets_words_for_symbols(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    main(["deploy", "check", "--help-all"])
    console.flush()
    text = console.buffer.getvalue().decode("cp1252")
    assert "Delta-v" in text and "3-sigma" in text and "?" not in text
