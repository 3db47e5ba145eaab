import json
import re
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import perilune
from perilune import InputError, MaintainSettings
from perilune.runs.statistics import mean_interval, share_interval
from perilune.runs.sweep import sweep_grid
from perilune.storage import atomic_path

SMALL = ("maintain", "--trials", 3, "--revs", 6)


def test_a_run_folder_holds_everything_and_repeats_itself(command, summary):
    assert "Report: " in command(*SMALL, "--seed", 7, "--out", "a").out
    names = {path.name for path in Path("a").iterdir()}
    assert names >= {
        "study.toml",
        "summary.json",
        "report.html",
        "history.png",
        "trials.csv",
        "trial-0.oem",
    }
    stored = json.loads(Path("a/summary.json").read_text())
    assert (stored["seed"], stored["format_version"], stored["data_used"]["ephemeris"]) == (
        7,
        1,
        "de440.bsp",
    )
    assert summary("maintain", "--study", "a/study.toml") == stored
    page = Path("a/report.html").read_text(encoding="utf-8")
    assert "scatter3d" in page and '<script src="' not in page
    assert re.search('<img alt="[^"]* of 3 trials', page)


def test_stored_tables_equal_the_result_s(tmp_path):
    result = perilune.maintain(MaintainSettings(trials=3, revs=25, min_burn_cm_s=5000))
    folder = perilune.save_run(result, tmp_path / "a", report=False)
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(
            pd.read_parquet(folder / f"{name}.parquet"), table, check_dtype=False
        )
        assert pd.read_csv(folder / f"{name}.csv").shape == table.shape


def test_a_different_run_is_never_overwritten(command, summary):
    summary(*SMALL, "--out", "a")
    before = Path("a/summary.json").read_text()
    assert command(*SMALL, "--out", "a", "--workers", 1, "--no-report").code == 0
    ran = command(*SMALL, "--seed", 2, "--out", "a")
    assert ran.code == 2 and "different run" in ran.err
    assert Path("a/summary.json").read_text() == before
    assert "other files" in command(*SMALL, "--out", ".").err


@pytest.mark.parametrize("imported", [False, True])
def test_a_baseline_object_is_stored_so_that_its_run_repeats_and_is_its_own(
    imported, short_baseline, summary
):
    settings, later = (
        MaintainSettings(trials=2, revs=3),
        perilune.build_baseline("2027-01-01", revolutions=9),
    )
    if imported:
        later = perilune.Baseline(later.trajectory, perilune.EphemerisModel(degree=4))
    result = perilune.maintain(settings, baseline=later)
    for _ in range(2):
        perilune.save_run(result, "a", report=False)
    with pytest.raises(InputError, match="different run"):
        perilune.save_run(perilune.maintain(settings, baseline=short_baseline), "a", report=False)
    Path("a").rename("moved")
    again = summary("maintain", "--study", "moved/study.toml")
    assert again["max_phase_error_h"] == pytest.approx(
        result.summary["max_phase_error_h"], rel=1e-3 * imported
    )
    copy = perilune.save_run(perilune.load_run("moved"), "copy", report=False)
    assert (copy / "trial-0.oem").read_bytes() == Path("moved/trial-0.oem").read_bytes()


def test_a_run_of_another_controller_object_is_not_overwritten(tmp_path):
    first, second = (
        perilune.maintain(
            MaintainSettings(trials=2, revs=6), controller=perilune.CrossingController(rules)
        )
        for rules in (MaintainSettings(), MaintainSettings(vx_tolerance_m_s=0.01))
    )
    perilune.save_run(first, tmp_path, report=False)
    assert "passed from Python" in (tmp_path / "study.toml").read_text()
    with pytest.raises(InputError, match="another controller"):
        perilune.save_run(second, tmp_path, report=False)


def test_swept_files_count_from_the_study_file_and_are_fingerprinted(command, summary):
    Path("sub").mkdir()
    for name, x in (("a", 5e4), ("b", 6e4)):
        perilune.write_state(perilune.State("2026-03-01", [x, 0, 0, 0, 0, 0.2]), f"sub/{name}.opm")
    Path("sub/s.toml").write_text('[sweep]\nfile = ["a.opm", "b.opm"]\n')
    words = ("inspect", "--study", "sub/s.toml", "--out", "run")
    assert [row["first_state.0"] for row in summary(*words)["sweep"]] == [5e4, 6e4]
    Path("sub/b.opm").write_bytes(Path("sub/a.opm").read_bytes())
    assert "different run" in command(*words).err


def test_lists_of_unequal_length_can_be_swept():
    assert sweep_grid(perilune.DisposeMapSettings(), {"dv": [[1, 2], [15]]}) == {
        "dv": [[1, 2], [15]]
    }


def test_a_changed_input_file_makes_a_different_run(command, summary, short_baseline):
    perilune.write_trajectory(short_baseline.trajectory, "b.oem")
    summary("inspect", "b.oem", "--out", "a")
    perilune.write_trajectory(short_baseline.trajectory, "b.oem", center="earth")
    assert "different run" in command("inspect", "b.oem", "--out", "a").err


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError, match="full"), atomic_path(tmp_path / "a") as partial:
        partial.write_text("ne")
        raise OSError("full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


@given(st.text("0123456789.,:-e n", max_size=7))
def test_any_sweep_is_read_or_refused(text):
    with suppress(InputError):
        assert all(v >= 0 for v in sweep_grid(MaintainSettings(), {"nav_km": text})["nav_km"])


@given(st.text("0123456789,- ", max_size=12))
def test_any_list_of_revolutions_is_read_or_refused(text):
    with suppress(InputError):
        assert min(MaintainSettings(missed_revs=text).missed_revs) >= 1


def test_flags_win_over_the_study_file_whose_paths_are_its_own(summary, short_baseline):
    Path("sub").mkdir()
    perilune.save_baseline(short_baseline, "sub/b.json")
    Path("sub/s.toml").write_text(
        'trials = 2\nrevs = 9\nnav-km = 2\nbaseline = "b.json"\n', "utf-16"
    )
    found = summary("maintain", "--study", "sub/s.toml", "--revs", 3)
    assert (found["trials"], found["revolutions"]) == (2, 3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trails = 5", "did you mean 'trials'"),
        ("trials = ", "not valid TOML"),
        ("", "holds no settings"),
        ('study = "orbit"', "for 'perilune orbit'"),
        ("format_version = 2", "upgrade Perilune"),
        ("sweep = 3", "sweep must be a TOML table"),
        ("revs = 2.5", "revs cannot be 2.5"),
        ("revs = true", "revs cannot be True"),
        ("nav-km = 1\nnav_km = 2", "nav_km twice"),
        ("trials = 2\nnav_km = 1,5\n", "decimal point"),
        ("nav_km = .5\n", "digit on each side"),
        ("nav_km = 5 km\n", "leave the unit out"),
        ("shadow = True\n", "true or false"),
        ("resonance = 9:2\n", "in quotes"),
        ("controller = predictive\n", "in quotes"),
        ("controller = “predictive”\n", "straight quotes"),
        ('baseline = "C:\\Users\\b.json"\n', "single quotes"),
        ('baseline = "runs\\baseline.json"\n', "single quotes"),
        pytest.param("#" * 2_000_000, "such a file is 1 MB", id="too large"),
    ],
)
def test_a_bad_study_file_is_refused(refusal, text, cause):
    Path("s.toml").write_text(text, "utf-8")
    assert cause in refusal("maintain", "--study", "s.toml")


@pytest.mark.parametrize(
    ("spec", "values"),
    [
        ("1,2.5", [1, 2.5]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("5:1:-3", [5, 2]),
        ([3, 4], [3, 4]),
        (2, [2]),
    ],
)
def test_sweep_spellings(spec, values):
    assert sweep_grid(MaintainSettings(), {"nav-km": spec}) == {"nav_km": values}


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"nav": "1"}, "did you mean"),
        ({"nav_km": "1:5:0"}, "never reaches"),
        ({"nav_km": "5:1:1"}, "never reaches"),
        ({"nav_km": "1,-1"}, "cannot be"),
        ({"nav_km": ""}, "no values"),
        ({"nav_km": "0:1e9:1"}, "more than 10,000"),
    ],
)
def test_sweep_refusals(sweep, cause):
    with pytest.raises(InputError, match=cause):
        sweep_grid(MaintainSettings(), sweep)


def test_a_sweep_s_rows_are_the_single_runs(command, summary):
    assert (
        command(*SMALL, "--sweep", "nav-km=1,10", "--sweep", "seed=1:2:1", "--out", "a").code == 0
    )
    table = pd.read_parquet("a/sweep.parquet")
    assert table[["nav_km", "seed"]].to_numpy().tolist() == [[1, 1], [1, 2], [10, 1], [10, 2]]
    assert (
        table["total_dv_m_s.mean"][3]
        == summary(*SMALL, "--nav-km", 10, "--seed", 2)["total_dv_m_s"]["mean"]
    )
    assert Path("a/sweep.png").exists()
    assert summary("maintain", "--study", "a/study.toml") == json.loads(
        Path("a/summary.json").read_text()
    )


def test_a_failed_point_keeps_its_row(command):
    ran = command("orbit", "--sweep", "period=2,9,3", "--json", "--out", "a")
    found = json.loads(ran.out)
    assert (ran.code, found["failed_points"]) == (0, 1)
    assert ["error" in row for row in found["sweep"]] == [False, True, False]
    assert "period=9" in ran.err
    assert command("orbit", "--sweep", "period=8,9").code == 2


def test_intervals_agree_with_scipy():
    values = [1.0, 2.0, 4.0, 8.0]
    assert mean_interval(values) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
    for count in (0, 7, 50):
        assert share_interval(count, 50) == pytest.approx(
            stats.binomtest(count, 50).proportion_ci()
        )


def test_a_loaded_run_keeps_an_export_that_is_named_like_a_table(tmp_path):
    exports = {"descent.oem": lambda path: path.write_text("rows")}
    columns = {"descent": {"days": [0.0]}}
    result = perilune.Result("descend site", perilune.DescendSiteSettings(), {}, columns, exports)
    perilune.save_run(result, tmp_path, report=False)
    assert list(perilune.load_run(tmp_path).exports) == ["descent.oem"]
