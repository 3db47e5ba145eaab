import pytest

from perilune import MaintainSettings, maintain

SMALL = MaintainSettings(trials=16, revs=56, seed=7)
BOTH = pytest.mark.parametrize("controller", ["crossing", "predictive"])


def test_it_costs_less_on_the_same_draws_and_keeps_the_rules():
    published, cheaper = (
        maintain(SMALL.changed(controller=name)) for name in ("crossing", "predictive")
    )
    found, burns = cheaper.summary, cheaper.columns["revolutions"]["burn_m_s"]
    assert found["total_dv_m_s"]["mean"] < 0.85 * published.summary["total_dv_m_s"]["mean"]
    assert found["lost_trials"] == found["targeting_failures"] == 0
    assert found["max_phase_error_h"] < 1 and found["max_position_error_km"] < 75
    assert burns[burns > 0].min() > 0.027  # 3 cm/s, less the thruster's error


def test_a_trial_does_not_depend_on_its_neighbours():
    settings = SMALL.changed(controller="predictive", revs=12, missed_pct=20, crewed_revs="3-4")
    few, many = (
        maintain(settings.changed(trials=n), workers=w).columns["revolutions"]["burn_m_s"]
        for n, w in ((2, 1), (16, 2))
    )
    assert few.any() and few.tolist() == many[: len(few)].tolist()


@BOTH
def test_missed_burns_are_not_made_and_cost_more_later(controller):
    settings = SMALL.changed(controller=controller, revs=14)
    rows = maintain(settings.changed(missed_revs="5,7-9")).tables["revolutions"]
    usual = maintain(settings).tables["revolutions"]
    assert not rows.burn_m_s[rows.revolution.isin([5, 7, 8, 9])].any()
    assert rows.burn_m_s[rows.revolution < 5].equals(usual.burn_m_s[usual.revolution < 5])
    assert rows.burn_m_s.sum() > 1.3 * usual.burn_m_s.sum()


def test_missing_every_burn_loses_the_orbit_and_says_so():
    result = maintain(SMALL.changed(trials=4, revs=30, missed_pct=100))
    assert (
        result.summary["lost_trials"] == 4
        and result.summary["max_burn_m_s"] == 0
        and result.warnings
    )


def test_a_crew_disturbs_only_from_its_revolutions_on():
    calm, crewed = (
        maintain(SMALL.changed(revs=12, crewed_revs=revs)).tables["revolutions"]
        for revs in (None, [6, 7])
    )
    assert crewed.burn_m_s[crewed.revolution < 6].equals(calm.burn_m_s[calm.revolution < 6])
    assert crewed.burn_m_s.sum() > 1.5 * calm.burn_m_s.sum()
