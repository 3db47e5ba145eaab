"""A phase reaches its goal and pays for it, or the budget says that it does not."""

import numpy as np
import pytest

import perilune
from perilune import BudgetSettings

HALF_A_YEAR = {"kind": "maintain", "days": 183}


def budget(*phases, **settings):
    return perilune.budget(BudgetSettings(phases=phases, **{"trials": 4} | settings))


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def mean_costs(result):
    return [phase["mean_dv_m_s"] for phase in result.summary["phases"]]


@pytest.mark.slow
def test_a_steep_change_of_phase_is_paid_for_in_full(tmp_path):
    steep = {"kind": "rephase", "shift_hours": 24, "over_revs": 4}
    result = budget(steep, HALF_A_YEAR, start="2029-02-10")
    rephase_m_s, maintain_m_s = mean_costs(result)
    assert 15 < rephase_m_s < 20 and maintain_m_s < 1.5
    assert warned(result, "revolutions, not 9")
    folder = perilune.save_run(result, tmp_path, report=False)
    perilunes = perilune.read_trajectory(folder / "trial-0.oem").perilunes.tdb_s[-27:]
    before = perilune.default_baseline().perilunes.tdb_s
    shifts_h = (perilunes - before[np.searchsorted(before, perilunes) - 1]) / 3600
    assert shifts_h.mean() == pytest.approx(24, abs=1)


@pytest.mark.slow
def test_a_change_of_phase_that_never_settles_fails_and_the_advice_works():
    steep = {"kind": "rephase", "shift_hours": -20, "over_revs": 3, "damp": False}
    with pytest.raises(perilune.ComputationError, match="leave damp out, or raise its over_revs"):
        budget(steep)
    for changes in ({"damp": None}, {"over_revs": 40}):
        assert np.abs(budget(steep | changes).columns["trial_phases"]["phase_error_h"]).max() < 1.5


def test_a_large_avoidance_pays_for_its_whole_recovery():
    result = budget({"kind": "avoid", "miss_km": 800}, {"kind": "maintain", "days": 90})
    assert warned(result, "damps the oscillation") and mean_costs(result)[1] < 0.7
    assert result.tables["trial_phases"].miss_km.dropna().tolist() == pytest.approx(
        [800] * 4, abs=25
    )


@pytest.mark.slow
def test_a_cost_left_to_the_next_phase_is_named_and_the_advice_works():
    plain = budget({"kind": "rephase"}, HALF_A_YEAR, start="2029-02-10")
    assert warned(plain, "give Rephase damp = true")
    damped = budget({"kind": "rephase", "damp": True}, HALF_A_YEAR, start="2029-02-10")
    assert not warned(damped, "left to it") and mean_costs(damped)[1] < 0.7 * mean_costs(plain)[1]


@pytest.mark.slow
def test_a_slow_recovery_on_a_stable_orbit_is_named_and_the_advice_works():
    dro, shift = {"family": "dro", "period_days": 5.3}, {"kind": "rephase", "over_revs": 6}
    assert warned(budget(shift, HALF_A_YEAR, **dro), "give Rephase more settle_revs")
    assert not warned(budget(shift | {"settle_revs": 40}, HALF_A_YEAR, **dro), "left to it")


@pytest.mark.parametrize(
    ("phase", "settings", "words"),
    [
        ({"kind": "maintain", "days": 400}, {"time_weight": 0}, "from the target perilune time"),
        ({"kind": "maintain", "days": 13}, {"nav_km": 1e5}, "did not converge"),
        (
            {"kind": "avoid"},
            {"burn_error_pct": 60, "trials": 8},
            "achieve less than 90% of the 100 km",
        ),
    ],
)
def test_trials_that_fall_short_of_a_goal_are_counted(phase, settings, words):
    assert warned(budget(phase, **settings), words)


@pytest.mark.parametrize(
    ("phase", "advice", "changes"),
    [
        ({"kind": "avoid", "miss_hours": 200, "revs": 2}, "its revs to 3", {"revs": 3}),
        ({"kind": "rephase", "shift_hours": 160}, "shift by 2.5 h", {"shift_hours": 2.5}),
        pytest.param(
            {"kind": "rephase", "shift_hours": 21, "over_revs": 1},
            "its over_revs to 2 or more",
            {"over_revs": 20},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_advice_of_a_refusal_works(phase, advice, changes):
    with pytest.raises(perilune.InputError, match=advice):
        budget(phase)
    assert budget(phase | changes, trials=1).summary["failures"] == []


def test_a_shift_too_small_for_the_controller_is_said_to_be_missed():
    small = {"kind": "rephase", "shift_hours": 0.9, "over_revs": 1, "settle_revs": 0}
    result = budget(small | {"name": "Whole mission"}, start="2031-08-02")
    reached_h = 0.9 + result.columns["trial_phases"]["phase_error_h"].mean()
    assert reached_h < 0.8
    assert warned(result, f"Whole mission 1 ends with a mean shift of {reached_h:.2g} h, not 0.9")
    alone = perilune.RephaseSettings(
        shift_hours=0.9, trials=2, revs=6, start_rev=1, over_revs=1, hold_revs=2
    )
    assert warned(perilune.rephase(alone), "The shift achieved is")


@pytest.mark.slow
def test_a_shift_that_is_too_fast_is_given_a_number_of_revolutions_that_works():
    fast = {"kind": "rephase", "shift_hours": -60, "over_revs": 2}
    with pytest.raises(perilune.InputError, match="to 20 if the perilune times are to settle"):
        budget(fast)
    assert budget(fast | {"over_revs": 20}).summary["failed_fraction"] == 0
