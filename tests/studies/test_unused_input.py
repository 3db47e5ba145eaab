"""A command says so when it leaves out part of a file that it has read."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import perilune
from perilune import Burn

COVARIANCE = np.diag([1.0] * 3 + [1e-10] * 3)


def said(result, words):
    return any(words in warning for warning in result["warnings"])


def mass_in(path):
    return float(re.search(r"MASS = (\S+)", Path(path).read_text())[1])


def with_covariance(path, epoch):
    rows = [" ".join(map(str, row[: n + 1])) for n, row in enumerate(COVARIANCE)]
    lines = ["COVARIANCE_START", f"EPOCH = {epoch.iso('TDB').split()[0]}", *rows, "COVARIANCE_STOP"]
    path.write_text(path.read_text() + "\n".join(lines) + "\n")


@pytest.fixture
def prediction(baseline, tmp_path):
    """Two days on the baseline, with a small burn in the second."""
    start = baseline.trajectory.state_at(baseline.trajectory.start.plus(days=8))
    burns = [Burn(start.epoch.plus(days=1.5), (0.05, 0, 0))]
    flown = perilune.propagate(start, 2, baseline.model, burns=burns)
    perilune.write_trajectory(flown, tmp_path / "ahead.oem")
    return flown


def test_burn_says_that_it_takes_the_first_state_of_a_trajectory(summary, prediction, tmp_path):
    with_covariance(tmp_path / "ahead.oem", prediction.start)
    assert said(summary("burn", "--from", "ahead.oem"), "only its first state")
    later = summary("burn", "--from", "ahead.oem", "--epoch", prediction.start.plus(days=1))
    assert not said(later, "only its first state")
    assert said(later, "so maneuver.opm has none")


def test_a_baseline_warns_of_its_covariance_each_time(summary, prediction, tmp_path):
    with_covariance(tmp_path / "ahead.oem", prediction.start)
    path = tmp_path / "ahead.oem"
    path.write_text(path.read_text().replace("META_STOP", "WHIMSY = 1\nMETA_STOP"))
    for _ in range(2):  # the second time it is not read again
        seen = summary("track", "--baseline", "ahead.oem", "--days", 1)
        assert said(seen, "a baseline is assumed to have no uncertainty")
        assert sum("WHIMSY" in warning for warning in seen["warnings"]) == 1


def test_a_baseline_does_not_take_the_area_of_an_ocm(summary, prediction, tmp_path):
    seconds = np.arange(0.0, 1.2 * 86400, 1800.0)
    states = prediction.states(prediction.start.tdb_s + seconds)
    rows = "".join(" ".join(map(str, row)) + "\n" for row in np.column_stack([seconds, states]))
    (tmp_path / "a.ocm").write_text(
        "CCSDS_OCM_VERS = 3.0\nMETA_START\nTIME_SYSTEM = TDB\n"
        f"EPOCH_TZERO = {prediction.start.iso('TDB').split()[0]}\nMETA_STOP\n"
        f"TRAJ_START\nCENTER_NAME = MOON\n{rows}TRAJ_STOP\nPHYS_START\nWET_MASS = 100\n"
        "SRP_CONST_AREA = 1\nSOLAR_RAD_COEFF = 1.5\nPHYS_STOP\n"
    )
    words = "track", "--baseline", "a.ocm", "--days", 1
    assert said(summary(*words), "give --cr-area-mass 0.015")
    assert not said(summary(*words, "--cr-area-mass", 0.015), "Cr·A/m")


def test_track_and_fit_say_when_a_covariance_is_not_the_prior(summary, prediction, tmp_path):
    state = prediction.state_at(prediction.start)
    perilune.write_state(state, tmp_path / "fix.opm", covariance=COVARIANCE)
    words = "--days", 1, "--passes-per-week", 14, "--out", "made"
    assert said(summary("track", "--from", "fix.opm", *words), "--prior-km")
    fit = "fit", "--tracking", "made/tracking.tdm", "--max-burns", 0, "--method", "batch", "--guess"
    assert said(summary(*fit, "fix.opm"), "give --use-prior to use it")
    assert not said(summary(*fit, "fix.opm", "--use-prior"), "not used")
    assert not said(summary(*fit, "made/guess.opm"), "not used")


@pytest.mark.slow
def test_a_disposal_makes_a_predictions_impulses_and_names_the_burns_that_it_drops(
    command, prediction, baseline, tmp_path
):
    words = "dispose plan --from ahead.oem --window-days 7 --trials 30 --confidence 0.8 --workers 1 --no-report"
    assert "maneuver(s) from" not in (ran := command(*words.split(), "--out", "a")).out + ran.err
    assert (tmp_path / "a" / "disposal.opm").read_text().count("MAN_EPOCH_IGNITION") == 2

    start = prediction.state_at(prediction.start)
    lasting = Burn(start.epoch.plus(days=1.5), (0.5, 0, 0), duration_s=3600)
    flown = perilune.propagate(start, 2, baseline.model, burns=[lasting])
    times = np.linspace(flown.start.tdb_s, flown.stop.tdb_s, 289)
    rows = [
        f"{perilune.Epoch(t).iso('TDB', 6)[:-4]} " + " ".join(map(str, flown.states(t)))
        for t in times
    ]
    header = (tmp_path / "ahead.oem").read_text().partition("START_TIME")[0]
    span = f"START_TIME = {rows[0].split()[0]}\nSTOP_TIME = {rows[-1].split()[0]}\nMETA_STOP\n"
    (tmp_path / "ahead.oem").write_text(header + span + "\n".join(rows) + "\n")
    assert "1 maneuver(s) from" in (ran := command(*words.split())).out + ran.err
    ran = command(*words.split(), "--after", prediction.stop)
    assert "maneuver(s) from" not in ran.out + ran.err


@pytest.mark.parametrize(("from_days", "days"), [(1.0, 0.9), (1.9, -0.9), (1.5, -0.5)])
def test_a_coast_through_an_ephemeris_impulse_is_warned_of_and_the_advice_makes_it(
    summary, prediction, from_days, days
):
    words = "--epoch", prediction.start.plus(days=from_days).iso("TDB", 6), "--days", days
    coast = summary("propagate", "--from", "ahead.oem", *words)
    assert said(coast, "by up to 0.05 m/s") and coast["distance_from_file_km"] > 1
    summary("convert", "ahead.oem", "ahead.ocm")
    followed = summary("propagate", "--from", "ahead.ocm", *words)
    assert not followed["warnings"] and followed["distance_from_file_km"] < 0.01


def test_a_coast_from_an_impulse_onwards_is_quiet(summary, prediction):
    epoch = prediction.start.plus(days=1.5).iso("TDB", 6)
    assert not summary("propagate", "--from", "ahead.oem", "--epoch", epoch, "--days", 0.4)[
        "warnings"
    ]


def test_a_states_mass_is_exported_and_its_covariance_is_said_to_be_unused(summary, tmp_path):
    state = perilune.State("2027-02-01", [1900, 0, 0, 0, 0, 1.61])
    perilune.write_state(state, "low.opm", mass_kg=1200, covariance=COVARIANCE)
    for command in ("propagate", "lifetime"):
        found = summary(command, "--from", "low.opm", "--days", 1, "--degree", 8, "--out", command)
        assert said(found, "low.opm is not used")
    assert mass_in("lifetime/start.opm") == 1200


def test_a_fit_to_an_ocm_says_that_its_maneuvers_are_not_taken_as_planned(summary, prediction):
    perilune.write_trajectory(prediction, "ahead.ocm", mass_kg=900)
    assert said(summary("fit", "--tracking", "ahead.ocm", "--out", "fit"), "not taken as planned")
    assert mass_in("fit/trajectory.ocm") == 900


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes")
def test_warnings_into_a_closed_pipe_do_not_cost_the_run_folder(tmp_path):
    state = perilune.State("2027-02-01", [9000, 0, 0, 0, 0, 0.7])
    perilune.write_state(state, tmp_path / "a.opm", covariance=COVARIANCE)
    reading, writing = os.pipe()
    os.close(reading)
    words = "propagate", "--from", "a.opm", "--days", "0.1", "--no-report", "--out", "run"
    command = [sys.executable, "-m", "perilune", *words]
    subprocess.run(command, cwd=tmp_path, stdout=writing, stderr=writing, check=True)
    os.close(writing)
    assert perilune.load_run(tmp_path / "run").warnings
