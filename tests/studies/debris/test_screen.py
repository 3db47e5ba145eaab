import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import perilune
from perilune import AvoidSettings, Epoch, ScreenSettings, State
from perilune.studies.debris.probability import Encounter, carry_covariance


def crossing_object(baseline, path, offset_km, speed_m_s, hours=60.0, days_before=4.0, **options):
    """An OPM of an object that passes the baseline, `hours` after its fourth perilune."""
    when = Epoch(baseline.perilunes.tdb_s[3] + hours * 3600)
    there = State(
        when,
        baseline.trajectory.states(when.tdb_s) + np.array([offset_km, 0, 0, 0, 0, speed_m_s / 1e3]),
    )
    flown = perilune.propagate(there, -days_before)
    perilune.write_state(flown.state_at(flown.start), path, **options)
    return when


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


def test_a_slow_encounter_against_flying_every_sample(short_baseline, tmp_path):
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
        flown = perilune.propagate_batch(
            short_baseline.model, states, end - when, start_times=when, dense=True
        )
        times = np.linspace(when, end, 150)
        path = gateway.states(times)
        ranges = [
            np.linalg.norm((flown.arc(i)(times) - path)[:, :3], axis=1).min()
            for i in range(len(states))
        ]
        least = np.minimum(least, ranges)
    brute = np.mean(least < 1.0)
    assert found["collision_probability"] == pytest.approx(
        brute, abs=3.5 * np.sqrt(brute / len(states))
    )


def test_a_carried_covariance_matches_a_flown_cloud(short_baseline):
    path, model = short_baseline.trajectory, short_baseline.model
    start, sigmas = short_baseline.perilunes.tdb_s[1] + 2e5, np.repeat([0.1, 1e-6], 3)
    cloud = path.states(start) + np.random.default_rng(4).normal(0, sigmas, (4000, 6))
    ends = perilune.propagate_batch(model, cloud, 7e5, start_times=start).states
    carried = carry_covariance(np.diag(sigmas**2), path, model, start, start + 7e5)
    assert np.sqrt(np.diag(carried)) == pytest.approx(ends.std(axis=0), rel=0.05)


def test_the_maneuver_for_an_object_is_the_cheapest_safe_one_and_works_from_its_file(
    baseline, tmp_path
):
    crossing_object(baseline, tmp_path / "a.opm", 5.0, 40.0)
    result = perilune.avoid(
        AvoidSettings(debris=tmp_path / "a.opm", debris_days=20, trials=8, revs=10)
    )
    found, options = result.summary, result.tables["options"]
    assert found["safe"] and found["later_conjunctions"] == 0 and found["min_miss_km"] > 95
    costs = (options.initial_dv_m_s + options.recovery_dv_m_s)[options.safe]
    assert len(costs) > 3 and costs.idxmin() == 0
    assert (options.lead_time_h[0], options.sign[0]) == (found["lead_time_h"], found["sign"])

    perilune.save_run(result, tmp_path / "run")
    from perilune.formats.files import open_source

    planned = open_source(tmp_path / "run" / "maneuver.opm").resolve(baseline.model.ephemeris)
    gateway = perilune.Baseline(perilune.propagate(planned.state, 6, burns=planned.burns))
    again = perilune.screen(ScreenSettings(debris=tmp_path / "a.opm"), baseline=gateway)
    assert again.summary["closest_km"] == pytest.approx(105, abs=0.5)


def test_an_object_that_stays_away_needs_no_maneuver(baseline, tmp_path, command):
    crossing_object(baseline, tmp_path / "a.opm", 500.0, 900.0)
    ran = command("avoid", "--debris", "a.opm")
    assert ran.code == 0 and "Maneuver needed no" in " ".join(ran.out.split())


def test_options_that_meet_the_object_again_are_not_safe(baseline, tmp_path):
    crossing_object(baseline, tmp_path / "a.opm", 5.0, 0.2)
    settings = AvoidSettings(
        debris=tmp_path / "a.opm", miss_km=100, notice_hours=72, trials=8, revs=8
    )
    result = perilune.avoid(settings)
    options = result.tables["options"]
    assert result.summary["safe"] == (result.summary["later_conjunctions"] == 0)
    assert not options.safe[options.closest_later_km < 100].any()
    assert (options.closest_later_km < 100).any()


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
    assert "the baseline itself" in refusal("screen", "--debris", "b.oem", "--baseline", "b.oem")
