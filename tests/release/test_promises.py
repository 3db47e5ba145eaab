"""What a release offered, and what it stored, keeps working. Add to these files; never change them."""

import shutil
from pathlib import Path

import headlines
import pytest
from matplotlib.figure import Figure
from release import outputs
from release.surface import surface

import perilune
from perilune.cli.main import main
from perilune.formats.schedule import read_schedule
from perilune.report.colors import BLACK
from perilune.runs.answer import answer
from perilune.runs.value_text import UNDEFINED
from perilune.studies.catalogue import COMMANDS

HERE = Path(__file__).parent


def test_the_public_surface_has_lost_nothing_and_gained_nothing_unlisted():
    pinned, now = set((HERE / "surface.txt").read_text().splitlines()), surface()
    assert not pinned - now, "a release had these; keep them working"
    assert not now - pinned, "if these are meant to be public, add them to surface.txt"


def test_every_command_has_a_stored_study():
    stored = {study.stem.split(".")[0].replace("-", " ") for study in outputs.STUDIES}
    assert stored | {"validate"} == set(COMMANDS)


@pytest.mark.parametrize("study", outputs.STUDIES, ids=lambda study: study.stem)
def test_a_stored_study_gives_the_same_keys_and_is_drawn_with_labels(
    study, tmp_path, monkeypatch, capsys
):
    assert outputs.run(study, tmp_path) == study.stem.endswith("missed")
    assert UNDEFINED not in capsys.readouterr().out, "a label should say why the value is absent"
    pinned, now = outputs.pinned(study.stem), outputs.outputs(study.stem, tmp_path)
    assert not pinned - now, "a release had these; keep them"
    assert not now - pinned, "if these are meant to stay, add them to outputs.txt"
    headlines.check(tmp_path)

    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *a, **k: figures.append(self) or save(self, *a, **k)
    )
    assert main(["report", str(tmp_path)]) == 0
    run = perilune.load_run(tmp_path)
    assert answer(run, COMMANDS[run.study]).endswith(".")
    assert len(figures) == len(list(tmp_path.glob("*.png")))
    assert bool(figures) == bool(run.columns)
    for panel in (p for figure in figures for p in figure.axes if p.get_label() != "<colorbar>"):
        assert panel.get_xlabel() and panel.get_ylabel()
        if len({str(line.get_color()) for line in panel.lines} - {BLACK, "white"}) > 1:
            assert panel.figure.legends or any(p.get_legend() for p in panel.figure.axes)


def test_a_version_1_baseline_opens():
    baseline = perilune.load_baseline(HERE / "v1" / "baseline.json")
    assert baseline.revolutions == 9 and baseline.max_gap_m < 1
    assert baseline.perilunes.radius_km == pytest.approx(3370, abs=220)


def test_a_version_2_baseline_opens():
    baseline = perilune.load_baseline(HERE / "v2" / "baseline.json")
    assert baseline.periods_days == pytest.approx([13] * 3, abs=0.7) and baseline.max_gap_m < 1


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
