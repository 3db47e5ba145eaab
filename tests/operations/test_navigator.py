"""The filter in every trial."""

import numpy as np
import pytest

import perilune
from perilune.operations import navigator

TRACKED = {"navigation": "tracking", "trials": 16, "revs": 20}


@pytest.mark.parametrize(
    ("passes", "low_km", "high_km"), [(2, 1.0, 7.0), (7, 0.2, 1.7), (14, 0.03, 0.3)]
)
def test_the_errors_are_as_large_as_the_filter_says(passes, low_km, high_km):
    """The bands are about the 1σ of a linear covariance study made with Orekit."""
    found = perilune.maintain(perilune.MaintainSettings(passes_per_week=passes, **TRACKED)).summary
    assert 5 < found["navigation_nees"] < 7
    assert low_km < found["navigation_position_error_km"] < high_km
    assert found["tracking_hours_per_week"] == pytest.approx(6 * passes, rel=0.05)
    assert (found["lost_trials"], found["navigation_failures"]) == (0, 0)


def test_a_filter_that_trusts_the_burns_too_much_is_found_out(monkeypatch):
    note = navigator.Navigator.note
    monkeypatch.setattr(
        navigator.Navigator, "note", lambda self, known, root: note(self, known, root / 4)
    )
    result = perilune.maintain(perilune.MaintainSettings(passes_per_week=2, **TRACKED))
    assert any("exceed the filter's covariance" in text for text in result.warnings)


def test_a_trial_does_not_depend_on_the_others():
    settings = perilune.MaintainSettings(
        navigation="tracking", trials=20, revs=6, missed_pct=20, crewed_revs=[3]
    )
    many, few = (
        perilune.maintain(settings.changed(trials=n), workers=w).columns["revolutions"]
        for n, w in ((20, 2), (3, 1))
    )
    for key in ("burn_m_s", "nav_nees"):
        assert np.array_equal(many[key][:18], few[key])


def test_other_studies_navigate_too():
    avoided = perilune.avoid(perilune.AvoidSettings(**TRACKED)).summary
    shifted = perilune.rephase(
        perilune.RephaseSettings(**TRACKED, start_rev=2, over_revs=8, one_way=True, shift_hours=4)
    ).summary
    assert 5 < avoided["navigation_nees"] < 7
    assert 5 < shifted["navigation_nees"] < 7
    assert avoided["achieved_miss_km"] == pytest.approx(100, rel=0.06)


def test_a_disposal_is_planned_from_the_filters_estimate():
    plain = perilune.DisposePlanSettings(
        trials=16, confidence=0.5, window_days=7, maintained_revs=2
    )
    tracked = perilune.dispose_plan(plain.changed(navigation="tracking"))
    assert tracked.summary != perilune.dispose_plan(plain).summary
    assert not [text for text in tracked.warnings if "--navigation" in text]


@pytest.mark.parametrize("study", ["avoid", "rephase"])
def test_the_predictive_controller_costs_no_more_in_an_excursion(summary, study):
    crossing, predictive = (
        summary(study, "--trials", 8, "--controller", name)["total_dv_m_s"]["mean"]
        for name in ("crossing", "predictive")
    )
    assert predictive < crossing


def test_data_may_be_used_up_to_the_burn():
    found = perilune.maintain(perilune.MaintainSettings(cutoff_hours=0, **TRACKED)).summary
    assert 5 < found["navigation_nees"] < 7
