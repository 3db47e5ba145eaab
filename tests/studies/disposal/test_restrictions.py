"""A restriction never makes the cheapest disposal cheaper."""

import pytest

import perilune
from perilune import DisposePlanSettings, Epoch


def tried(result):
    return result.tables["candidates"].set_index(["revolution", "dv_m_s"])


@pytest.mark.slow
def test_a_marginal_burn_is_found_in_the_wider_window_too():
    asked = DisposePlanSettings(trials=40, confidence=0.9, dv=(0.5, 1))
    wide, narrow = (
        perilune.dispose_plan(asked.changed(after=after, window_days=days)).summary["dv_m_s"]
        for after, days in (("2028-02-10", 27), ("2028-02-17", 20))
    )
    assert wide <= narrow


@pytest.mark.parametrize(
    ("after", "nav_km"),
    [("2026-06-01", 1), pytest.param("2031-09-03", 3, marks=pytest.mark.slow)],
)
def test_a_burn_fares_the_same_in_any_window_and_a_restriction_is_not_cheaper(after, nav_km):
    asked = DisposePlanSettings(
        after=after,
        window_days=14,
        trials=24,
        confidence=0.8,
        dv=(0.5, 1, 2, 5, 15),
        maintained_revs=2,
        nav_km=nav_km,
        nav_cm_s=nav_km,
    )
    free = perilune.dispose_plan(asked)
    later = perilune.dispose_plan(
        asked.changed(after=Epoch.parse(after).plus(days=7), window_days=7)
    )
    assert len(tried(later)) < len(tried(free))
    assert tried(later).equals(tried(free).loc[tried(later).index])
    assert later.summary["dv_m_s"] >= free.summary["dv_m_s"]
    surer = perilune.dispose_plan(asked.changed(confidence=0.85, escapes="direct"))
    assert surer.summary["dv_m_s"] >= free.summary["dv_m_s"]
