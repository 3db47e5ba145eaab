"""From `track` to `fit`, and on to the commands that take its estimate."""

import re

import numpy as np
import pytest

import perilune
from perilune.formats.files import open_source


@pytest.fixture
def tracked(baseline, tmp_path):
    """Tracks a trajectory with these burns, and returns it with the settings that fit it."""
    start = baseline.trajectory.state_at(perilune.Epoch(baseline.perilunes.tdb_s[3] + 1e5))

    def run(burns=(), days=9, name="tracking.tdm", **settings):
        made = [
            perilune.Burn(perilune.Epoch(start.epoch.tdb_s + day * 86400), dv) for day, dv in burns
        ]
        path = perilune.propagate(start, days, burns=made)
        perilune.write_trajectory(path, tmp_path / "true.oem")
        result = perilune.track(perilune.TrackSettings(from_file=tmp_path / "true.oem", **settings))
        for each in (name, "guess.opm"):
            result.exports[each](tmp_path / each)
        files = perilune.FitSettings(tracking=tmp_path / name, guess=tmp_path / "guess.opm")
        return path, files, result.summary, made

    return run


def squared_sigmas(result, path, folder):
    """The squared Mahalanobis distance of the exported estimate from the truth."""
    assert result.failure is None
    result.exports["estimate.opm"](folder / "estimate.opm")
    contents = open_source(folder / "estimate.opm").resolve(path.ephemeris)
    error = contents.state.vector - path.states(contents.state.epoch.tdb_s)
    return error @ np.linalg.solve(contents.covariances()[0].matrix, error)


@pytest.mark.parametrize(("day", "seed"), [(2.1, 1), (4.6, 2), (6.5, 3)])
def test_with_no_options_it_copes_with_biases_outliers_and_a_burn(tracked, tmp_path, day, seed):
    path, files, _, (burn,) = tracked([(day, (0.02, -0.03, 0.01))], seed=seed)
    lines = files.tracking.read_text().splitlines()
    rows = [i for i, line in enumerate(lines) if line.startswith(("RANGE =", "DOPPLER"))]
    for row, sigmas in zip(
        np.random.default_rng(seed).choice(rows, 4, replace=False),
        (30, -200, 1e4, 1e6),
        strict=True,
    ):
        start, value = lines[row].rsplit(" ", 1)
        lines[row] = f"{start} {float(value) + sigmas * (1e-3 if start[0] == 'R' else 1e-7)}"
    files.tracking.write_text("\n".join(lines))
    result = perilune.fit(files)
    (found,) = result.summary["maneuvers"]
    assert result.summary["rejected"] == 4
    assert found["dv_j2000_m_s"] == pytest.approx(burn.dv_m_s, abs=4 * found["dv_sigma_m_s"])
    assert found["dv_sigma_m_s"] < 0.01
    assert (
        abs(perilune.Epoch.parse(found["epoch"]).seconds_since(burn.epoch))
        < 4 * found["epoch_sigma_s"]
    )
    assert squared_sigmas(result, path, tmp_path) < 25


@pytest.mark.parametrize(
    ("settings", "shared"),
    [
        (
            {"data": "range,doppler", "name": "tracking.xml"},
            {"round_trip": "whole", "troposphere": True},
        ),
        ({"data": "frequency"}, {}),
        ({"data": "angles,range"}, {"angles": "astrometric"}),
    ],
)
def test_each_kind_of_data_gives_the_uncertainty_that_track_predicts(
    tracked, tmp_path, settings, shared
):
    path, files, promised, _ = tracked(**settings, **shared)
    result = perilune.fit(files.changed(use_prior=True, **shared))
    assert result.summary["position_sigma_km"] == pytest.approx(
        promised["position_sigma_km"], rel=0.03
    )
    assert squared_sigmas(result, path, tmp_path) < 25


def test_a_planned_maneuver_is_refined(tracked, tmp_path):
    path, files, _, (burn,) = tracked([(3.3, (2.0, 1.0, -2.0))])
    planned = perilune.Burn(burn.epoch, (2.05, 1.0, -1.95))
    perilune.write_state(perilune.read_state(files.guess), files.guess, burns=[planned])
    result = perilune.fit(files)
    (found,) = result.summary["maneuvers"]
    assert found["announced"]
    assert found["dv_j2000_m_s"] == pytest.approx(burn.dv_m_s, abs=2e-3)
    assert squared_sigmas(result, path, tmp_path) < 25


def test_many_small_impulses_become_process_noise(tracked, tmp_path):
    impulses = np.random.default_rng(4).normal(size=(107, 3)) * 1e-3 * np.sqrt(2)
    path, files, *_ = tracked([((i + 1) / 12, tuple(dv)) for i, dv in enumerate(impulses)])
    result = perilune.fit(files)
    assert 0.3 < result.summary["process_noise_mm_s"] < 3
    assert squared_sigmas(result, path, tmp_path) < 25
    assert any(
        "autocorrelated" in text
        for text in perilune.fit(files.changed(method="batch", max_burns=0)).warnings
    )


def test_one_short_pass_is_unobservable_and_exports_no_state(tracked):
    result = perilune.fit(tracked(days=0.5, pass_hours=1, data="range")[1])
    assert "unobservable" in result.failure
    assert "estimate.opm" not in result.exports


def test_the_estimate_is_a_fix_for_the_next_burn(tracked, summary, command):
    _, files, *_ = tracked(days=4)
    assert (
        command("fit", "--tracking", files.tracking, "--guess", files.guess, "--out", "od").code
        == 0
    )
    assert summary("burn", "--from", "od/estimate.opm")["burn_needed"] is False


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("= DSS-", "= XYZ-", "unknown; add it with --stations"),
        ("PATH = 1,2,1", "PATH = 1,2,3", "PATH and MODE must describe"),
        ("RANGE_UNITS = km", "RANGE_UNITS = m", "use one of KM"),
        (r"(RANGE = \S+) \S+", r"\1 8e5", "--round-trip whole"),
    ],
)
def test_data_that_cannot_be_used_is_refused_by_its_cause(tracked, refusal, old, new, words):
    _, files, *_ = tracked(days=2)
    files.tracking.write_text(re.sub(old, new, files.tracking.read_text()))
    assert words in refusal("fit", "--tracking", files.tracking, "--guess", files.guess)


def test_what_is_not_used_is_counted(tracked):
    _, files, promised, _ = tracked(days=6)
    files.tracking.write_text(
        files.tracking.read_text().replace("RANGE_UNITS = km", "RANGE_UNITS = RU")
    )
    (unused,) = perilune.fit(files).summary["unused"]
    assert (unused["data"][:5], unused["count"]) == ("RANGE", promised["measurements"] // 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_burn_in_the_gap_over_a_perilune_has_an_honest_covariance(tracked, tmp_path, seed):
    dv = np.random.default_rng(seed).normal(size=3) * 0.02
    path, files, *_ = tracked([(5.4 + 0.08 * seed, tuple(dv))], days=6.6, seed=seed)
    result = perilune.fit(files)
    assert len(result.summary["maneuvers"]) == 1
    assert squared_sigmas(result, path, tmp_path) < 25


@pytest.mark.parametrize(("late_s", "share"), [(720.0, 1.0), (0.0, 0.0)])
def test_a_late_or_cancelled_burn_is_still_one_burn(tracked, late_s, share):
    _, files, _, (burn,) = tracked([(3.3, (0.3 * share, 0.0, 0.4 * share))], days=7)
    planned = perilune.Burn(perilune.Epoch(burn.epoch.tdb_s - late_s), (0.3, 0.0, 0.4))
    perilune.write_state(perilune.read_state(files.guess), files.guess, burns=[planned])
    (found,) = perilune.fit(files).summary["maneuvers"]
    assert found["dv_m_s"] == pytest.approx(0.5 * share, abs=5e-3)


def test_a_drifting_transmitter_is_solved_for(tracked, tmp_path):
    path, files, *_ = tracked(data="frequency")

    def drifted(found):
        days = perilune.Epoch.parse(found[1]).seconds_since(path.start) / 86400
        return f"RECEIVE_FREQ_1 = {found[1]} {float(found[2]) + 20 * days}"

    files.tracking.write_text(
        re.sub(r"RECEIVE_FREQ_1 = (\S+) (\S+)", drifted, files.tracking.read_text())
    )
    result = perilune.fit(files.changed(frequency_drift=True))
    assert result.summary["one_way_offsets"][0]["daily_drift_hz"] == pytest.approx(20, abs=0.2)
    assert squared_sigmas(result, path, tmp_path) < 25


@pytest.mark.parametrize("seed", [1, 2])
def test_a_low_orbit_is_found_from_ten_kilometres_off(tmp_path, seed):
    path = perilune.propagate(perilune.State("2024-03-01", (1837.0, 0, 0, 0, 0.3, 1.606)), 1.5)
    perilune.write_trajectory(path, tmp_path / "low.oem")
    made = perilune.track(
        perilune.TrackSettings(from_file=tmp_path / "low.oem", interval_s=60, prior_km=6, seed=seed)
    )
    for name in ("tracking.tdm", "guess.opm"):
        made.exports[name](tmp_path / name)
    result = perilune.fit(
        perilune.FitSettings(tracking=tmp_path / "tracking.tdm", guess=tmp_path / "guess.opm")
    )
    assert squared_sigmas(result, path, tmp_path) < 25


def test_a_simulated_range_bias_has_the_size_that_was_asked_for_however_large(baseline):
    def range_errors(bias_m):
        settings = perilune.TrackSettings(days=3, range_bias_m=bias_m, range_sigma_m=1e-3)
        table = perilune.track(settings, baseline=baseline).tables["measurements"]
        return table[table["kind"] == "range"]["error"].to_numpy()

    assert range_errors(5000) == pytest.approx(10 * range_errors(500), rel=1e-3)
