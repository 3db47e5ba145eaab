from dataclasses import replace

import numpy as np
import pytest
from encounters import crossing_object, least_ranges, object_before
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import perilune
from perilune import Epoch, ScreenSettings, State
from perilune.formats.source import Covariance
from perilune.operations.prediction import Prediction
from perilune.studies.debris.encounter_plane import Encounter


@given(st.floats(0.001, 3), st.floats(0, 4), st.floats(0.01, 2))
def test_the_2d_integral_of_a_round_gaussian_is_noncentral_chi_squared(sigma, miss_sigmas, radius):
    relative = np.array([miss_sigmas * sigma, 0, 5.0, 0, 0, 7.0])
    found = Encounter(relative, np.eye(6) * sigma**2, radius).probability_2d()
    assert found == pytest.approx(
        stats.ncx2.cdf((radius / sigma) ** 2, 2, miss_sigmas**2), rel=1e-6
    )


@pytest.mark.parametrize("ending", ["opm", "oem", "bsp"])
def test_a_fast_approach_is_found_in_any_file(short_baseline, tmp_path, ending):
    when = crossing_object(short_baseline, tmp_path / "a.opm", 3.0, 900.0)
    if ending != "opm":
        path = perilune.propagate(perilune.read_state(tmp_path / "a.opm"), 6)
        perilune.write_trajectory(path, tmp_path / f"a.{ending}", center="earth")
    result = perilune.screen(
        ScreenSettings(debris=tmp_path / f"a.{ending}"), baseline=short_baseline
    )
    (found,) = result.summary["approaches"]
    assert (found["miss_km"], found["speed_m_s"]) == pytest.approx((3.0, 900.0), abs=1e-3)
    assert Epoch.parse(found["epoch"]).seconds_since(when) == pytest.approx(0, abs=0.01)
    assert found["collision_probability"] is None and "no covariance" in result.warnings[0]


def test_both_methods_agree_on_a_fast_encounter(short_baseline, tmp_path):
    covariance = np.diag([0.2] * 3 + [1e-6] * 3) ** 2
    crossing_object(short_baseline, tmp_path / "a.opm", 0.4, 300.0, covariance=covariance)
    settings = ScreenSettings(debris=tmp_path / "a.opm", hard_body_m=200)
    (flat,), (sampled,) = (
        perilune.screen(settings.changed(method=m), baseline=short_baseline).summary["approaches"]
        for m in ("auto", "monte-carlo")
    )
    assert (flat["method"], sampled["method"]) == ("2d", "monte-carlo")
    low, high = sampled["collision_probability_ci95"]
    assert abs(flat["collision_probability"] - (low + high) / 2) < high - low < 0.1 * low


def test_a_slow_encounter_against_propagating_every_sample(short_baseline, tmp_path):
    when = crossing_object(
        short_baseline, tmp_path / "a.opm", 2.0, 0.03, hours=78.0, days_before=1.5
    )
    errors = {"nav_km": 0, "nav_cm_s": 0, "debris_error_km": 4.5, "debris_error_cm_s": 9}
    settings = ScreenSettings(debris=tmp_path / "a.opm", debris_days=3, hard_body_m=1000, **errors)
    (found,) = perilune.screen(settings, baseline=short_baseline).summary["approaches"]
    assert found["method"] == "monte-carlo"

    when, gateway = Epoch.parse(found["epoch"]).tdb_s, short_baseline.trajectory
    debris = perilune.propagate(perilune.read_state(tmp_path / "a.opm"), 3)
    states = debris.states(when) + np.random.default_rng(2).normal(
        0, np.repeat([1.5, 3e-5], 3), (3000, 6)
    )
    least = np.full(len(states), np.inf)
    for end in (debris.start.tdb_s, debris.stop.tdb_s):
        batch = perilune.propagate_batch(
            short_baseline.model, states, end - when, start_times=when, dense=True
        )
        times = np.linspace(when, end, 150)
        path = gateway.states(times)
        ranges = [
            np.linalg.norm((batch.arc(i)(times) - path)[:, :3], axis=1).min()
            for i in range(len(states))
        ]
        least = np.minimum(least, ranges)
    brute = np.mean(least < 1.0)
    assert found["collision_probability"] == pytest.approx(
        brute, abs=3.5 * np.sqrt(brute / len(states))
    )


def test_a_linearly_propagated_covariance_matches_monte_carlo(short_baseline):
    path, model = short_baseline.trajectory, short_baseline.model
    start, sigmas = short_baseline.perilunes.tdb_s[1] + 2e5, np.repeat([0.1, 1e-6], 3)
    cloud = path.states(start) + np.random.default_rng(4).normal(0, sigmas, (4000, 6))
    ends = perilune.propagate_batch(model, cloud, 7e5, start_times=start).states
    known = [Covariance(Epoch(start), np.diag(sigmas**2))]
    carried = Prediction("", path, model, known).covariance_at(start + 7e5).matrix
    assert np.sqrt(np.diag(carried)) == pytest.approx(ends.std(axis=0), rel=0.05)


def test_refusals(refusal, tmp_path):
    assert "--debris FILE or --cdm FILE" in refusal("screen")
    perilune.write_state(State("2020-01-01", [5000, 0, 0, 0, 0, 1]), "old.opm")
    assert "shares no time" in refusal("screen", "--debris", "old.opm")
    assert "not a CCSDS CDM" in refusal("screen", "--cdm", "old.opm")


def test_a_path_that_ends_just_before_its_approach_is_no_all_clear(baseline, tmp_path, refusal):
    crossing_object(baseline, tmp_path / "a.opm", 1.0, 10.0)
    result = perilune.screen(ScreenSettings(debris=tmp_path / "a.opm", debris_days=3.98))
    assert result.summary["closest_km"] == pytest.approx(17.3, abs=0.5)
    assert "still closing" in result.warnings[0]
    assert "still closing" in refusal("avoid", "--debris", "a.opm", "--debris-days", 3.98)


def test_settings_that_would_be_ignored_are_refused(refusal, short_baseline):
    assert "no effect" in refusal("screen", "--debris", "a", "--debris-error-cm-s", 5)
    assert "no effect" in refusal("screen", "--cdm", "a", "--nav-km", 5)
    assert "no effect" in refusal("avoid", "--debris", "a", "--ta", 5)
    perilune.write_trajectory(short_baseline, "b.oem")
    assert "holds the baseline itself" in refusal(
        "screen", "--debris", "b.oem", "--baseline", "b.oem"
    )


SPHERE = np.diag([0.2] * 3 + [1e-6] * 3) ** 2


def test_an_object_first_seen_at_its_closest_is_no_less_dangerous(short_baseline, tmp_path):
    found = []
    for seconds in (0, 5):
        path = tmp_path / f"{seconds}.opm"
        when = short_baseline.perilunes.tdb_s[3] + 2e5
        state = object_before(short_baseline, when, [0.02, 0, 0], [0, 0, 0.3], seconds / 86400)
        perilune.write_state(state, path, covariance=SPHERE)
        settings = ScreenSettings(debris=path, debris_days=2)
        found.append(perilune.screen(settings, baseline=short_baseline).summary)
    expected = stats.ncx2.cdf(0.05**2 / (variance := 0.2**2 + 1 / 9), 2, 0.02**2 / variance)
    assert [each["closest_km"] for each in found] == pytest.approx([0.02] * 2, abs=1e-3)
    assert [each["collision_probability"] for each in found] == pytest.approx(
        [expected] * 2, rel=0.1
    )


def test_a_long_curved_error_at_perilune_against_direct_monte_carlo(short_baseline, tmp_path):
    when, model, count = short_baseline.perilunes.tdb_s[4], short_baseline.model, 20_000
    theirs = object_before(short_baseline, when, [0.5, 0, 0], [0, 0.3, 0], 5.0)
    ours, sigmas = short_baseline.trajectory.state_at(theirs.epoch), np.repeat([0.3, 2e-5], 3)
    perilune.write_state(theirs, tmp_path / "a.opm", covariance=np.diag(sigmas**2))
    perilune.write_state(ours, tmp_path / "ours.opm", covariance=np.eye(6) * 1e-20)
    calm = {"desaturation_cm_s": 0, "area_error_pct": 0, "reflectivity_error_pct": 0}
    files = {"debris": tmp_path / "a.opm", "from_file": tmp_path / "ours.opm", "debris_days": 5.2}
    large, small = (
        perilune.screen(ScreenSettings(**files, **calm, hard_body_m=radius)).summary
        for radius in (3000, 30)
    )
    cloud = theirs.vector + np.random.default_rng(3).normal(0, sigmas, (count, 6))
    times = when + np.array([-900.0, 900.0])
    ranges = least_ranges(model, np.tile(ours.vector, (count, 1)), cloud, ours.epoch.tdb_s, times)
    brute = stats.binomtest(int(np.sum(ranges < 3.0)), count).proportion_ci(0.999)
    assert 0 < brute.low < large["collision_probability"] < brute.high
    low, high = small["collision_probability_ci95"]
    assert 0 < high < 1.5 * low < 1e-3 * brute.low


def test_the_real_spacecraft_is_hit_where_the_baseline_is_clear(short_baseline, tmp_path):
    start = Epoch(short_baseline.perilunes.tdb_s[3] + 1e5)
    fix = State(start, short_baseline.trajectory.states(start.tdb_s + 1200))
    coast, when = perilune.propagate(fix, 4), start.plus(days=2)
    there = State(when, coast.states(when.tdb_s) + np.array([0, 0, 0, 0.2, 0, 0]))
    theirs = perilune.propagate(there, -1).state_at(start.plus(days=1))
    perilune.write_state(theirs, tmp_path / "a.opm", covariance=SPHERE)
    perilune.write_state(fix, tmp_path / "fix.opm", covariance=SPHERE)
    perilune.write_trajectory(coast, tmp_path / "coast.oem", center="earth")
    settings = ScreenSettings(debris=tmp_path / "a.opm", debris_days=2)
    assumed = perilune.screen(settings, baseline=short_baseline)
    assert assumed.summary["closest_km"] > 50 and "baseline is used as" in assumed.warnings[-1]
    for name in ("fix.opm", "coast.oem"):
        real = perilune.screen(settings.changed(**{"from": tmp_path / name}))
        assert real.summary["closest_km"] < 0.01 and real.summary["collision_probability"] > 1e-4
        assert not any("baseline is used as" in warning for warning in real.warnings)


def test_a_covariance_in_the_spacecraft_s_oem_is_used(short_baseline, tmp_path):
    when = crossing_object(
        short_baseline, tmp_path / "a.opm", 0.0, 300.0, 60, 0.01, covariance=SPHERE
    )
    perilune.write_trajectory(short_baseline, tmp_path / "b.oem")
    rows = [
        " ".join(map(str, row[: n + 1])) for n, row in enumerate(np.diag([900] * 3 + [1e-12] * 3))
    ]
    with open(tmp_path / "b.oem", "a") as file:
        epoch = when.iso("TDB").removesuffix(" TDB")
        file.write("\n".join(["COVARIANCE_START", f"EPOCH = {epoch}", *rows, "COVARIANCE_STOP\n"]))
    for side in ("baseline", "from_file"):
        settings = ScreenSettings(
            debris=tmp_path / "a.opm", debris_days=1, **{side: tmp_path / "b.oem"}
        )
        found = perilune.screen(settings).summary["collision_probability"]
        assert found == pytest.approx(0.05**2 / (2 * 900), rel=0.1)


def test_many_objects_are_ranked_and_one_that_cannot_be_read_comes_first(
    baseline, tmp_path, command
):
    (tmp_path / "all").mkdir()
    for name, offset_km in (("far", 40.0), ("near", 0.1), ("middle", 1.0)):
        path = tmp_path / "all" / f"{name}.opm"
        crossing_object(baseline, path, offset_km, 300.0, 60, 0.1, covariance=SPHERE)
    (tmp_path / "all" / "broken.opm").write_text("CCSDS_OPM_VERS = 2.0\n")
    ran = command("screen", "--debris", "all", "--debris-days", 1, "--out", "run")
    ranking = perilune.load_run("run").tables["ranking"]
    assert ranking.file.tolist() == ["broken.opm", "near.opm", "middle.opm", "far.opm"]
    assert ran.code == 1 and "broken.opm was not screened" in ran.err


def test_a_covariance_just_short_of_positive_is_repaired_and_a_bad_one_refused(
    short_baseline, tmp_path
):
    def screened(correlation):
        covariance = SPHERE.copy()
        covariance[0, 1] = covariance[1, 0] = correlation * covariance[0, 0]
        crossing_object(
            short_baseline, tmp_path / "a.opm", 0.1, 300.0, 60, 0.1, covariance=covariance
        )
        settings = ScreenSettings(debris=tmp_path / "a.opm", debris_days=1)
        return perilune.screen(settings, baseline=short_baseline)

    repaired = screened(1.0001)
    assert "was repaired" in repaired.warnings[0]
    assert repaired.summary["collision_probability"] == pytest.approx(
        screened(0.9999).summary["collision_probability"], rel=0.1
    )
    with pytest.raises(perilune.InputError, match="not positive semidefinite"):
        screened(1.5)


def test_a_covariance_is_never_carried_back_across_a_burn(short_baseline):
    start = short_baseline.trajectory.state_at(Epoch(short_baseline.perilunes.tdb_s[2] + 1e5))
    burn = perilune.Burn(start.epoch.plus(days=3), (7, 0, 0))
    known = [Covariance(start.epoch, SPHERE), Covariance(burn.epoch, 100 * SPHERE)]
    path = perilune.propagate(start, 4, burns=[burn])
    ours = replace(Prediction.tabulated("", path, short_baseline.model), covariances=known)
    assert [ours.covariance_for(burn.epoch.tdb_s + s) for s in (-3600, 3600)] == known


def test_an_update_in_the_objects_file_does_not_hide_a_collision(tmp_path, summary):
    minutes = np.array([0, 4, 8, 12, 13, 17, 21, 25])
    start = perilune.State("2026-03-01T00:00 TDB", (-15e3, 25e3, -58e3, -0.04, -0.05, 0.14))
    times, ours = start.epoch.tdb_s + 60.0 * minutes, perilune.propagate(start, 0.02)
    when = start.epoch.tdb_s + 900.0
    met = perilune.State(perilune.Epoch(when), ours.states(when) + np.eye(6)[3] * 0.3)
    earlier = perilune.propagate(met, -0.02)
    theirs = perilune.propagate(earlier.state_at(earlier.start), 0.04).states(times)
    theirs[minutes < 13, 1] += 20.0
    for name, states in (("ours.oem", ours.states(times)), ("theirs.oem", theirs)):
        rows = [
            f"2026-03-01T00:{m:02}:00 " + " ".join(f"{x:.9f}" for x in s)
            for m, s in zip(minutes, states, strict=True)
        ]
        head = [
            "CCSDS_OEM_VERS = 2.0",
            "META_START",
            "OBJECT_NAME = A",
            "CENTER_NAME = MOON",
            "REF_FRAME = EME2000",
            "TIME_SYSTEM = TDB",
            "START_TIME = 2026-03-01T00:00:00",
            "STOP_TIME = 2026-03-01T00:25:00",
            "META_STOP",
        ]
        (tmp_path / name).write_text("\n".join([*head, *rows, ""]))
    found = summary(
        "screen", "--baseline", "ours.oem", "--debris", "theirs.oem", "--debris-error-km", 1
    )
    assert found["closest_km"] < 1e-3
    assert found["collision_probability"] == pytest.approx(
        -np.expm1(-(0.05**2) / (4 / 9)), rel=0.05
    )
