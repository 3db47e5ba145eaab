"""What a release offered, and what it stored, keeps working. Add to these files; never change them."""

import shutil
from pathlib import Path

import pytest
from release.surface import surface

import perilune
from perilune.formats.schedule import read_schedule

HERE = Path(__file__).parent


def test_the_public_surface_has_lost_nothing_and_gained_nothing_unlisted():
    pinned, now = set((HERE / "surface.txt").read_text().splitlines()), surface()
    assert not pinned - now, "a release had these; keep them working"
    assert not now - pinned, "if these are meant to be public, add them to surface.txt"


def test_a_version_1_baseline_opens():
    baseline = perilune.load_baseline(HERE / "v1" / "baseline.json")
    assert baseline.revolutions == 9 and baseline.max_gap_m < 1
    assert baseline.perilunes.radius_km == pytest.approx(3370, abs=220)


def test_a_version_1_run_folder_opens_is_drawn_and_runs_again(command, summary, tmp_path):
    shutil.copytree(HERE / "v1" / "run", tmp_path / "run")
    stored = perilune.load_run("run")
    assert {name: len(rows) > 0 for name, rows in stored.tables.items()} == {
        "trials": True,
        "revolutions": True,
        "path": True,
    }
    assert command("report", "run").code == 0 and (tmp_path / "run" / "history.png").exists()
    again = summary("maintain", "--study", "run/study.toml")
    assert stored.summary.keys() <= again.keys()
    assert again["total_dv_m_s"]["mean"] == pytest.approx(
        stored.summary["total_dv_m_s"]["mean"], rel=1e-3
    )


def test_a_version_1_study_file_with_a_sweep_runs(summary):
    assert summary("maintain", "--study", HERE / "v1" / "study.toml")["points"] == 2


def test_a_version_1_schedule_opens():
    schedule = read_schedule(HERE / "v1" / "schedule.csv")
    assert schedule.directions.shape == (3, 3) and schedule.burn_s > 3600
    assert schedule.engine == {"thrust_mn": 0.9, "isp_s": 2500}
