import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import perilune
from perilune.formats.files import open_source


def write_fix(baseline, anomaly_deg, impulse_m_s, **named):
    """The baseline's state in revolution 11, with an impulse along the velocity."""
    epoch = perilune.Epoch(baseline.times_at_anomaly(anomaly_deg, np.array([11]))[0])
    vector = baseline.trajectory.state_at(epoch).vector
    impulse = impulse_m_s / 1e3 * vector[3:] / np.linalg.norm(vector[3:])
    perilune.write_state(
        perilune.State(epoch, vector + np.append([0, 0, 0], impulse)), "fix.opm", **named
    )


@pytest.mark.parametrize("controller", ["crossing", "predictive"])
def test_the_written_burn_keeps_a_disturbed_state_on_the_orbit(
    controller, baseline, summary, command, tmp_path
):
    state = baseline.trajectory.state_at(perilune.Epoch(baseline.perilunes.tdb_s[10] + 86400))
    impulse = 1e-4 * state.vector[3:] / np.linalg.norm(state.vector[3:])
    perilune.write_state(
        perilune.State(state.epoch, state.vector + np.append([0, 0, 0], impulse)).to(
            center="earth"
        ),
        "fix.opm",
    )
    assert (
        command("burn", "--from", "fix.opm", "--controller", controller, "--out", "plan").code == 0
    )
    found = perilune.load_run("plan").summary
    assert found["burn_needed"] and found["next_perilune"] == 11 and 0.03 < found["dv_m_s"] < 0.3

    def vx_error_m_s(name):
        """At the targeted perilune, the seventh ahead."""
        summary("propagate", "--from", name, "--days", 47, "--out", f"{name}-after")
        path = perilune.read_trajectory(f"{name}-after/trajectory.oem")
        seen = path.states(path.perilunes.tdb_s[6], frame="earth-moon-rotating")
        return abs(seen[3] - baseline.rotating_perilunes[17, 3]) * 1e3

    assert vx_error_m_s("plan/maneuver.opm") < 0.46 < 2 < vx_error_m_s("fix.opm")


def test_a_state_on_the_baseline_needs_no_burn_and_a_stranger_is_refused(
    baseline, summary, refusal, tmp_path
):
    state = baseline.trajectory.state_at("2026-06-01")
    perilune.write_state(perilune.State(state.epoch.plus(days=3), state.vector), "wrong.opm")
    assert "not on the baseline" in refusal("burn", "--from", "wrong.opm")
    assert "missed_revs" in refusal("maintain", "--missed-revs", "9-3")
    perilune.write_state(state, "fix.opm")
    assert summary("burn", "--from", "fix.opm", "--now")["burn_needed"] is False


def test_the_file_s_spacecraft_is_propagated_and_written_back(baseline, summary):
    write_fix(
        baseline,
        170,
        0.1,
        name="CAPSTONE",
        object_id="2022-070A",
        mass_kg=25,
        cr_area_mass_m2_kg=0.06,
    )
    found = summary("burn", "--from", "fix.opm", "--out", "plan")
    assert found["data_used"]["cr_area_mass_m2_kg"] == pytest.approx(0.06)
    assert "NAME = CAPSTONE\nOBJECT_ID = 2022-070A" in Path("plan/maneuver.opm").read_text()
    again = summary("propagate", "--from", "plan/maneuver.opm")
    assert again["data_used"]["cr_area_mass_m2_kg"] == pytest.approx(0.06)


def test_the_file_is_read_with_the_ephemeris_that_is_propagated(baseline, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.bsp").symlink_to(baseline.model.ephemeris.spk_path)
    write_fix(baseline, 170, 0.1)
    source, kernels = open_source("fix.opm"), []

    def resolve(ephemeris):
        kernels.append(ephemeris.spk_path.name)
        return source.resolve(ephemeris)

    monkeypatch.setattr(
        "perilune.studies.maintenance.burn.open_source", lambda *_: replace(source, resolve=resolve)
    )
    settings = perilune.BurnSettings(from_file="fix.opm", spk_file="own.bsp")
    used = perilune.burn(settings, baseline=baseline).data_used
    assert kernels == [used["ephemeris"]] == ["own.bsp"]


def test_a_suspect_burn_is_flagged_and_a_failed_one_is_not_written(baseline, summary, command):
    write_fix(baseline, 200.02, 0.1)
    assert "just past the point of the orbit" in summary("burn", "--from", "fix.opm")["warnings"][0]
    write_fix(baseline, 170, 9)
    short = summary("burn", "--from", "fix.opm", "--controller", "predictive")
    assert (
        f"only {short['horizon_perilunes']} perilune(s) ahead, instead of 7"
        in short["warnings"][-1]
    )
    assert "far above routine" in short["warnings"][0]
    write_fix(baseline, 170, 15)
    ran = command("burn", "--from", "fix.opm", "--out", "plan", "--json", "--no-report")
    assert ran.code == 1 and json.loads(ran.out)["burn_needed"] is None
    assert not Path("plan/maneuver.opm").exists()


def test_a_horizon_too_long_to_shoot_falls_back_to_a_nearer_one(baseline, summary):
    write_fix(baseline, 170, 0.1)
    found = summary("burn", "--from", "fix.opm", "--horizon-perilunes", 20)
    assert found["converged"] and 7 <= found["horizon_perilunes"] < 20


def test_a_spacecraft_that_holds_a_planned_shift_is_left_there(summary):
    plan = ("--shift-hours", 10, "--start-rev", 1, "--over-revs", 10, "--hold-revs", 20)
    summary("rephase", *plan, "--trials", 1, "--revs", 45, "--out", "plan")
    path = perilune.read_trajectory("plan/trial-0.oem")
    perilune.write_state(path.state_at(perilune.Epoch(path.perilunes.tdb_s[18] + 2e5)), "fix.opm")
    unaware = summary("burn", "--from", "fix.opm")
    assert unaware["dv_m_s"] > 1 and "far above routine" in unaware["warnings"][0]
    for flags in (("--phase-plan", "plan"), ("--shift-hours", 10)):
        found = summary("burn", "--from", "fix.opm", *flags)
        assert found["dv_m_s"] < 0.2 and found["planned_shift_h"] == pytest.approx(10)


def test_the_predicted_misses_are_those_of_the_written_burn(baseline, summary):
    write_fix(baseline, 170, 0.3)
    plain, found = (
        summary("burn", "--from", "fix.opm", *more) for more in ((), ("--damp", "--out", "plan"))
    )
    written = open_source("plan/maneuver.opm").resolve(baseline.model.ephemeris)
    path = perilune.propagate(written.state, 47, burns=written.burns)
    time, number = path.perilunes.tdb_s[6], found["target_perilune"]
    off = path.states(time, frame="earth-moon-rotating") - baseline.rotating_perilunes[number]
    delay_min = (time - baseline.perilunes.tdb_s[number]) / 60
    assert found["predicted_miss"] == pytest.approx(
        {"vx_m_s": off[3] * 1e3, "delay_min": delay_min, "y_km": off[1]}, abs=0.02
    )
    assert found["damped"] and abs(off[1]) < 10.1 and not plain["damped"]
