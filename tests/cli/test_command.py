import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import perilune
from perilune.cli.command import build_command
from perilune.studies.catalogue import COMMANDS

STATE = ("--state", 5000, 0, 0, 0, 0, 1)
EPOCH = ("--epoch", "2026-03-01T00:00:00 TDB")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(command, name):
    assert name.split()[0] in command("--help").out
    ran = command(*name.split(), "--help")
    assert ran.code == 0 and "--help-all" in ran.out and "--sweep" not in ran.out
    complete = command(*name.split(), "--help-all")
    flags = [flag for option in build_command(name).params for flag in option.opts]
    assert complete.code == 0 and all(flag in complete.out for flag in flags if flag[0] == "-")


@pytest.mark.parametrize(
    ("words", "figures"),
    [
        (("propagate",), {"orbit"}),
        (("maintain", "--trials", 1, "--revs", 1), {"history", "cost", "orbit"}),
        (
            ("maintain", "--trials", 3, "--revs", 30, "--min-burn-cm-s", 9000),
            {"history", "cost", "orbit"},
        ),
    ],
)
def test_reports_are_drawn(command, words, figures):
    ran = command(*words, "--out", "a")
    assert ran.code == 0, ran.err
    assert {path.stem for path in Path("a").glob("*.png")} == figures
    assert ran.out.endswith(f"Report: {Path('a/report.html')}\n")


def test_the_documented_keys(summary):
    orbit = summary("orbit", "--period", 1.51110546, "--mu", 0.01215058560962404)
    assert orbit.keys() >= {"state", "period", "jacobi", "stability_index", "perilune_radius_km"}
    built = summary("baseline", "--years", 0.2, "--out", "b")
    assert built.keys() >= {"revolutions", "max_gap_m", "max_gap_mm_s", "longest_moon_eclipse_min"}
    assert (
        built["period_days"].keys() == built["perilune_radius_km"].keys() == {"min", "mean", "max"}
    )
    for ending in ("json", "oem", "bsp", "csv"):
        seen = summary("inspect", f"b/baseline.{ending}")
        assert (seen["perilunes"], seen["earth_eclipses"]) == (built["revolutions"] + 1, 0)
        assert seen["longest_moon_eclipse_min"] == pytest.approx(
            built["longest_moon_eclipse_min"], abs=1e-3
        )


def test_a_state_about_the_earth_in_another_frame(summary):
    start = perilune.State(EPOCH[1], [5000, 0, 0, 0, 0, 1])
    path = perilune.propagate(start, -1)
    view = {"center": "earth", "frame": "earth-moon-rotating"}
    flags = ("--center", view["center"], "--frame", view["frame"], "--days", -1)
    found = summary("propagate", "--state", *start.to(**view).vector, *EPOCH, *flags)
    assert found["final_state"] == pytest.approx(path.state_at(path.start, **view).vector, abs=1e-4)


def test_an_impact_is_reported_not_hidden(summary):
    found = summary("propagate", "--state", 5000, 0, 0, "-1e-1", 0, 0, *EPOCH)
    assert found["status"] == "moon_impact" and found["days"] < 0.1
    assert "hit the Moon" in found["warnings"][0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("propagate", *STATE, "--epoch", "2700-01-01"), "outside de440.bsp"),
        (("propagate", *STATE, "--epoch", "2050-12-30"), "outside moon_pa"),
        (("propagate", *STATE, *EPOCH, "--days", "1e12"), "outside de440.bsp"),
        (("propagate", *STATE, *EPOCH, "--days", 0), "a millisecond or more"),
        (("propagate", "--state", 1000, 0, 0, 0, 0, 1, *EPOCH), "inside the Moon"),
        (("propagate", "--state", 0, 0, 0, 0, 0, 0, *EPOCH), "inside the Moon"),
        (("propagate", *STATE, *EPOCH, "--center", "earth"), "inside the Earth"),
        (("propagate", "--state", "nan", 0, 0, 0, 0, 1, *EPOCH), "finite"),
        (("propagate", "--state", 1, 2), "requires 6 arguments"),
        (("propagate", *STATE), "no epoch"),
        (("propagate", *STATE, "--epoch", "soon"), "cannot read the epoch"),
        (("propagate", *STATE, *EPOCH, "--gravity-file", "none.tab"), "cannot read"),
        (("propagate", *STATE, *EPOCH, "--spk-file", __file__), "not a planetary SPK"),
        (("propagate", "--from", "none.oem"), "No such file"),
        (("inspect", "."), "cannot read"),
        (("inspect", __file__), "not in a known format"),
        (("inspect",), "file"),
        (("maintain", "--trials", -5), "trials cannot be '-5'"),
        (("maintain", "--trials", 100_000, "--revs", 800), "revolutions in all"),
        (("burn",), "--from is required"),
        (("maintain", "--trails", 5), "--trials"),
        (("maintain", "--workers", 0), "--workers"),
        (("maintain", "--revs", 5000), "outside moon_pa"),
        (("maintain", "--out", f"{__file__}/a"), "cannot write"),
        (("maintain", "--sweep", "trials"), "KEY=A,B,C"),
        (("orbit", "--jacobi", 3.04), "2 orbits match"),
        (("orbit", "--period", 2, "--jacobi", 3), "exclude each other"),
        (("orbit", "--mu", 0.7), "mu cannot be"),
        (("orbit", "--family", "dro", "--perilune-km", 50000, "--manifolds"), "stable"),
        (("maintian",), "did you mean 'maintain'"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(refusal, words, cause):
    assert cause in refusal(*words)


def test_a_short_or_damaged_baseline(refusal, short_baseline):
    perilune.save_baseline(short_baseline, "b.json")
    assert "has 20 revolutions, but simulating 15" in refusal(
        "maintain", "--baseline", "b.json", "--revs", 15
    )
    Path("b.json").write_text(Path("b.json").read_text()[:3000])
    assert "damaged baseline file" in refusal("maintain", "--baseline", "b.json")


def test_a_failed_computation_exits_1_and_debug_shows_where(command, monkeypatch):
    def fail(*_, **__):
        raise perilune.ComputationError("it did not converge")

    monkeypatch.setattr("perilune.studies.design.baseline.built_baseline", fail)
    ran = command("baseline")
    assert (ran.code, ran.err) == (1, "Error: it did not converge\n")
    with pytest.raises(perilune.ComputationError):
        command("baseline", "--debug")


def run_python(*words, **environment):
    ran = subprocess.run(
        [sys.executable, *words], env=os.environ | environment, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    return ran


def test_help_loads_no_numerical_library():
    assert "numpy" not in run_python("-X", "importtime", "-m", "perilune", "--help").stderr
    assert (
        "llvmlite"
        not in run_python("-X", "importtime", "-m", "perilune", "maintain", "--help").stderr
    )


def test_the_kernel_is_compiled_once_and_is_never_stale_or_damaged(tmp_path):
    shutil.copytree(Path(perilune.__file__).parent, tmp_path / "perilune")
    script = (
        "import logging, perilune as p; logging.basicConfig(level='INFO');"
        "print(p.propagate_batch(p.CR3BP(), [1.02, 0, -0.18, 0, -0.1, 0], 1.0).states)"
    )
    environment = {"PYTHONPATH": str(tmp_path), "PERILUNE_CACHE": str(tmp_path / "cache")}
    with ThreadPoolExecutor(2) as pool:
        both = pool.map(lambda _: run_python("-c", script, **environment), range(2))
    second, first = sorted(both, key=lambda ran: ran.stderr)
    assert "Compiling" in first.stderr and second.stderr == "" and first.stdout == second.stdout
    for kernel in (tmp_path / "cache").rglob("*.o"):
        kernel.write_bytes(kernel.read_bytes()[:100])
    assert run_python("-c", script, **environment).stdout == first.stdout
    callee = tmp_path / "perilune" / "dynamics" / "algebra.py"
    callee.write_text(callee.read_text().replace("(-gm / (square", "(-0.9 * gm / (square"))
    assert run_python("-c", script, **environment).stdout != first.stdout


def test_it_runs_without_a_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    words = ("-m", "perilune", "orbit", "--no-report", "--out", str(tmp_path / "a"))
    ran = run_python(*words, PERILUNE_CACHE=str(tmp_path / "file" / "cache"))
    assert "set PERILUNE_CACHE" in ran.stderr and "3,249 km" in ran.stdout


def test_every_public_name_imports():
    assert all(
        getattr(perilune, name).__module__.startswith("perilune.") for name in perilune.__all__
    )


@pytest.mark.parametrize(
    ("kind", "values", "idle"),
    [
        ("MaintainSettings", {}, []),
        ("MaintainSettings", {"baseline": "b.json", "point": "L1", "body": -5}, ["point"]),
        (
            "MaintainSettings",
            {"body": -5, "crewed_disturbances": 3},
            ["body", "crewed_disturbances"],
        ),
        ("AvoidSettings", {"damp": True, "y_tolerance_km": 5}, []),
        ("AvoidSettings", {"damp": True, "controller": "predictive"}, ["damp"]),
        ("RephaseSettings", {"one_way": True, "hold_revs": 3}, ["hold_revs"]),
        ("DeployCheckSettings", {"model": "cr3bp", "nav_km": 9, "dv": 1}, ["nav_km"]),
        ("DeployCheckSettings", {"nav_km": 9, "yaw_deg": 1, "horizon_revs": 2}, ["horizon_revs"]),
        ("DisposeCheckSettings", {"model": "bicircular", "nav_km": 9, "degree": 2}, ["degree"]),
        (
            "CaptureFlySettings",
            {"gravity_file": "a.gfc", "shadow": True},
            ["gravity_file", "shadow"],
        ),
    ],
)
def test_a_setting_with_no_effect_gets_a_warning(kind, values, idle):
    result = perilune.Result("maintain", getattr(perilune, kind)(**values), {})
    assert sorted(warning.split()[0] for warning in result.warnings) == idle


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes")
def test_a_reader_that_leaves_early_does_not_cost_the_run_folder(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "perilune", "orbit", "--out", tmp_path / "run", "--no-report"]
    ran = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (0, "")
    assert perilune.load_run(tmp_path / "run").summary["period_days"] > 6
