"""A trial's result depends on the seed and its number only, and no filter sees a delivered burn."""

import numpy as np
import pytest
from encounters import crossing_object

import perilune
from perilune.operations.navigator import Navigator

TRACKING = {"navigation": "tracking"}
SHIFT = {"shift_hours": 2, "start_rev": 1, "over_revs": 2, "hold_revs": 1, "revs": 6}
OUT = {"kind": "transfer", "arrive": "2029-05-01", "window_days": 7}
ON_ORBIT = [{"kind": "rephase", "shift_hours": 2}, "avoid", {"kind": "dispose", "confidence": 0.9}]


def assert_same_first_trials(study, settings, table):
    """Nineteen trials on two workers are cut into other chunks than three on one."""
    few, many = (
        study(settings.changed(trials=trials), workers=workers).tables[table]
        for trials, workers in ((3, 1), (19, 2))
    )
    assert few.equals(many[: len(few)])


@pytest.mark.parametrize(
    ("study", "settings"),
    [
        (perilune.rephase, perilune.RephaseSettings(**SHIFT, **TRACKING)),
        (perilune.avoid, perilune.AvoidSettings(rev=1, revs=4, **TRACKING)),
        (perilune.maintain, perilune.MaintainSettings(revs=4, controller="regulator")),
        (perilune.maintain, perilune.MaintainSettings(revs=4, controller="predictive")),
    ],
)
def test_a_trial_is_the_same_among_more(study, settings):
    assert_same_first_trials(study, settings, "revolutions")


@pytest.mark.slow
@pytest.mark.parametrize("phases", [[OUT, "transfer home"], ON_ORBIT])
def test_a_mission_s_trial_is_the_same_among_more(phases):
    settings = perilune.BudgetSettings(phases=phases, **TRACKING)
    assert_same_first_trials(perilune.budget, settings, "trial_phases")


@pytest.mark.slow
def test_a_filter_knows_only_the_commanded_burns_before_a_conjunction(
    baseline, tmp_path, monkeypatch
):
    when = crossing_object(baseline, tmp_path / "object.opm", 5.0, 40.0)
    planned = perilune.Burn(when.plus(days=-0.02), (0.3, 0.0, 0.0))
    fix = baseline.trajectory.state_at(when.plus(days=-2))
    perilune.write_state(fix, tmp_path / "ours.opm", burns=[planned])
    settings = perilune.AvoidSettings(
        **{"from": tmp_path / "ours.opm"},
        debris=tmp_path / "object.opm",
        debris_days=6,
        direction="restoring",
        revs=3,
        **TRACKING,
    )
    assert_same_first_trials(perilune.avoid, settings, "revolutions")

    told, note_burn = [], Navigator.note_burn
    monkeypatch.setattr(
        Navigator, "note_burn", lambda self, dv: told.append(dv) or note_burn(self, dv)
    )
    found = perilune.avoid(settings.changed(trials=16), workers=1).summary
    for dv_m_s in (found["initial_dv_j2000_m_s"], planned.dv_m_s):
        assert any(np.allclose(1e3 * each, dv_m_s, rtol=0, atol=1e-9) for each in told)
    assert 4 < found["navigation_nees"] < 8


@pytest.mark.slow
def test_a_filter_that_has_no_data_cannot_correct_the_injection():
    blind = OUT | {"corrections_days": [0.1, 1, 2.5, -0.3]}  # the first is within the data cut-off
    result = perilune.budget(perilune.BudgetSettings(phases=[blind], trials=4, **TRACKING))
    first, second = result.columns["transfer_burns"]["mean_dv_m_s"][:2]
    assert first < 0.1 and second > 1
