import numpy as np
import pytest

import perilune
from perilune import RephaseSettings, rephase
from perilune.operations.control import Targets
from perilune.studies.maintenance.phasing import PhasePlan


@pytest.mark.parametrize(("damp", "published"), [(False, 6.4), (True, 8.3)])
def test_the_paper_s_phase_change(damp, published):
    found = rephase(RephaseSettings(trials=24, damp=damp)).summary
    assert found["total_dv_m_s"]["mean"] == pytest.approx(published, rel=0.25)
    assert (found["achieved_shift_h"], found["final_shift_h"]) == pytest.approx((10, 0), abs=1)
    assert found["lost_trials"] == 0


def test_the_schedule_is_equation_9():
    assert PhasePlan(1.0, 2, 4, 1, False).share(np.arange(13)).tolist() == [
        0,
        0,
        0,
        0.25,
        0.5,
        0.75,
        1,
        1,
        0.75,
        0.5,
        0.25,
        0,
        0,
    ]


def test_one_way_and_backwards_with_the_eclipses_that_it_causes():
    result = rephase(
        RephaseSettings(
            trials=2,
            revs=150,
            start_rev=0,
            over_revs=30,
            shift_hours=-36,
            one_way=True,
            second_baseline=True,
        )
    )
    assert result.summary["final_shift_h"] == pytest.approx(-36, abs=1.5)
    assert result.summary["trials_with_earth_eclipses"] == 2 and "shadow" in result.warnings[0]
    assert (
        result.tables["eclipses"].duration_min.max() == result.summary["longest_earth_eclipse_min"]
    )


def test_half_a_period_and_back_takes_a_second_baseline_unasked():
    settings = RephaseSettings(
        trials=8,
        revs=200,
        shift_hours=78.7,
        over_revs=79,
        hold_revs=10,
        start_rev=6,
    )
    found = rephase(settings).summary
    assert (found["lost_trials"], found["targeting_failures"]) == (0, 0)
    assert (found["achieved_shift_h"], found["final_shift_h"]) == pytest.approx((78.7, 0), abs=1.5)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("rephase", "--hold-revs", 100), "takes 135 revolutions"),
        (("rephase", "--shift-hours", 100), "half a period"),
        (("rephase", "--shift-hours", 70, "--over-revs", 1), "raise --over-revs"),
    ],
)
def test_refusals(refusal, words, cause):
    assert cause in refusal(*words)


def test_a_shift_that_is_missed_is_reported():
    result = rephase(RephaseSettings(trials=2, revs=25, start_rev=10, over_revs=2, hold_revs=3))
    assert result.summary["achieved_shift_h"] < 9 and "not 10" in result.warnings[-1]


@pytest.mark.slow
def test_one_baseline_for_a_large_shift_is_warned_of_and_the_advice_works():
    plan = {"shift_hours": 40, "over_revs": 40, "start_rev": 6, "revs": 80, "one_way": True}
    one = rephase(RephaseSettings(**plan, trials=2, second_baseline=False))
    assert "use --second-baseline" in " ".join(one.warnings)
    two = rephase(one.settings.changed(second_baseline=True))
    assert two.summary["total_dv_m_s"]["mean"] < 0.5 * one.summary["total_dv_m_s"]["mean"]
    assert "--second-baseline" not in " ".join(two.warnings)


@pytest.mark.slow
def test_an_oscillation_that_outlasts_the_run_is_warned_of_and_the_advice_works():
    steep = RephaseSettings(
        shift_hours=24, over_revs=4, start_rev=0, revs=30, one_way=True, trials=2
    )
    assert "remove that error is not counted" in " ".join(rephase(steep).warnings)
    for changes in ({"damp": True}, {"over_revs": 30, "revs": 56}):
        assert "remove that error" not in " ".join(rephase(steep.changed(**changes)).warnings)


def test_the_targets_of_a_large_held_shift_are_ballistic(short_baseline):
    """The baseline's own perilune times, moved by 60 h, are over an hour from any ballistic orbit's."""
    targets = Targets.of(short_baseline, 60 * 3600.0)
    start = targets._states(targets.tdb_s[8:9])[0]
    coast = perilune.propagate(perilune.State(perilune.Epoch(targets.tdb_s[8]), start), 23)
    assert coast.perilunes.tdb_s[-3:] == pytest.approx(targets.tdb_s[9:12], abs=60)
    moved = short_baseline.perilunes.tdb_s + 60 * 3600.0
    assert np.abs(targets.tdb_s - moved).max() > 3600 > abs(np.mean(targets.tdb_s - moved))


@pytest.mark.slow
def test_a_later_start_keeps_a_large_shift_out_of_the_shadow():
    plan = {"shift_hours": 60, "over_revs": 14, "hold_revs": 14, "start_rev": 6, "revs": 50}
    settings = RephaseSettings(**plan, trials=4, second_baseline=True)
    first = rephase(settings)
    assert first.summary["earth_eclipses"] and "--sunlit-within-revs" in " ".join(first.warnings)
    found = rephase(settings.changed(sunlit_within_revs=28)).summary
    assert found["start_rev"] > 6 and found["trials_with_earth_eclipses"] == 0


@pytest.mark.parametrize("controller", ["predictive", "regulator"])
def test_damping_without_the_crossing_controller_is_said_to_have_no_effect(controller):
    (warning,) = perilune.RephaseSettings(damp=True, controller=controller).idle_warnings()
    assert warning.startswith("damp has no effect")
