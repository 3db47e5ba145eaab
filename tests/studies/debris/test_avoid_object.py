import numpy as np
import pytest
from encounters import crossing_object

import perilune
from perilune import AvoidSettings, Epoch, ScreenSettings, State
from perilune.formats.files import open_source

TIGHT = np.diag([0.2] * 3 + [1e-6] * 3) ** 2


def test_the_maneuver_for_an_object_is_the_cheapest_safe_one_and_works_from_its_file(
    baseline, tmp_path
):
    crossing_object(baseline, tmp_path / "a.opm", 5.0, 40.0)
    result = perilune.avoid(
        AvoidSettings(debris=tmp_path / "a.opm", debris_days=20, trials=8, revs=10)
    )
    found, options = result.summary, result.tables["options"]
    assert found["least_range_km"] >= 100
    assert found["safe"] and found["later_conjunctions"] == 0 and found["min_miss_km"] > 95
    costs = (options.initial_dv_m_s + options.recovery_dv_m_s)[options.safe]
    assert len(costs) > 3 and costs.idxmin() == 0
    assert (options.lead_time_h[0], options.sign[0]) == (found["lead_time_h"], found["sign"])

    perilune.save_run(result, tmp_path / "run")
    planned = open_source(tmp_path / "run" / "maneuver.opm").resolve(baseline.model.ephemeris)
    gateway = perilune.Baseline(perilune.propagate(planned.state, 6, burns=planned.burns))
    again = perilune.screen(ScreenSettings(debris=tmp_path / "a.opm"), baseline=gateway)
    # The burn aims at 105 km, and farther only as far as the nearest trial needs.
    assert again.summary["closest_km"] > 104.9 and 100 <= found["min_miss_km"] < 105
    assert again.summary["closest_km"] >= found["least_range_km"] - 0.01

    paper = perilune.avoid(result.settings.changed(direction="restoring")).summary
    assert found["avoidance_dv_m_s"] < paper["avoidance_dv_m_s"]


def test_an_object_that_stays_away_needs_no_maneuver(baseline, tmp_path, command):
    crossing_object(baseline, tmp_path / "a.opm", 500.0, 900.0)
    ran = command("avoid", "--debris", "a.opm")
    assert ran.code == 0 and "Maneuver needed no" in " ".join(ran.out.split())


def test_an_object_inside_the_distance_before_the_burn_is_not_safe(baseline, tmp_path):
    crossing_object(baseline, tmp_path / "a.opm", 5.0, 0.2)
    settings = AvoidSettings(
        debris=tmp_path / "a.opm", debris_days=6, direction="restoring", trials=4, revs=4
    )
    result = perilune.avoid(settings)
    assert result.summary["least_range_km"] < 100 and not result.summary["safe"]
    assert result.warnings[0].startswith("Not safe") and not result.tables["options"].safe.any()


def test_a_late_object_and_a_real_spacecraft_get_a_burn_that_meets_the_probability(
    baseline, tmp_path
):
    when = Epoch(baseline.perilunes.tdb_s[3] + 60 * 3600)
    seen = when.plus(days=-0.5)
    ahead = State(seen.plus(days=-1), baseline.trajectory.states(seen.tdb_s - 86400 + 900))
    coast = perilune.propagate(ahead, 3)
    perilune.write_trajectory(coast, tmp_path / "ours.oem")
    there = State(when, coast.states(when.tdb_s) + np.array([0, 0, 0, 0.1, 0, 0]))
    theirs = perilune.propagate(there, -0.5).state_at(seen)
    perilune.write_state(theirs, tmp_path / "a.opm", covariance=TIGHT)
    asked = {"miss_km": 1, "max_probability": 1e-7, "trials": 4, "revs": 4}
    files = {"debris": tmp_path / "a.opm", "debris_days": 1.2}
    result = perilune.avoid(AvoidSettings(**files, **asked, baseline=tmp_path / "ours.oem"))
    found = result.summary
    assert any("taken as --from" in warning for warning in result.warnings)
    assert found["miss_without_maneuver_km"] < 0.01 and found["probability_without_maneuver"] > 1e-4
    assert found["safe"] and Epoch.parse(found["maneuver_epoch"]) >= seen
    assert 1e-9 < found["collision_probability"] <= 1e-7

    result.exports["maneuver.opm"](tmp_path / "maneuver.opm")
    again = perilune.screen(ScreenSettings(**files, from_file=tmp_path / "maneuver.opm")).summary
    assert again["collision_probability"] == pytest.approx(found["collision_probability"], rel=0.2)


def test_an_approach_outside_what_can_be_acted_on_or_watched_is_no_all_clear(baseline, tmp_path):
    when = crossing_object(baseline, tmp_path / "a.opm", 0.02, 200.0, covariance=TIGHT)
    asked = AvoidSettings(debris=tmp_path / "a.opm", debris_days=6, trials=2, revs=2)
    late = perilune.avoid(asked.changed(after=when.plus(seconds=3600)))
    assert not late.summary["safe"] and "--after" in late.failure

    start = baseline.trajectory.state_at(when.plus(days=-4))
    perilune.write_trajectory(perilune.propagate(start, 2.5), tmp_path / "short.oem")
    short = perilune.avoid(asked.changed(**{"from": tmp_path / "short.oem"}))
    assert not short.summary["safe"] and "still closing" in short.warnings[0]

    perilune.write_state(baseline.trajectory.state_at(when.plus(days=1)), tmp_path / "late.opm")
    after = perilune.avoid(asked.changed(**{"from": tmp_path / "late.opm"}))
    assert any("first 5 days are not screened" in warning for warning in after.warnings)
