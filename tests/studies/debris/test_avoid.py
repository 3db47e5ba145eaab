import numpy as np
import pytest

import perilune
from perilune import (
    AvoidSettings,
    CrossingController,
    MaintainSettings,
    RephaseSettings,
    avoid,
    rephase,
)
from perilune.orbits.stretching import stretching_directions


def test_the_paper_s_avoidance_case():
    plain, damped = (avoid(AvoidSettings(trials=32, damp=damp)).summary for damp in (False, True))
    assert plain["initial_dv_m_s"] == pytest.approx(1.2, rel=0.1)
    assert plain["achieved_miss_km"] == pytest.approx(100, abs=5)
    assert plain["lost_trials"] == damped["lost_trials"] == 0
    assert 0.1 < plain["recovery_dv_m_s"] < 0.35 < 0.6 < damped["recovery_dv_m_s"] < 1.4
    assert damped["max_drift_km"] < 1000


def test_recovery_is_measured_against_the_same_trials():
    result = avoid(AvoidSettings(trials=8, revs=12, rev=6))
    routine = perilune.maintain(MaintainSettings(trials=8, revs=12))
    ours, theirs = (
        r.tables["revolutions"].query("revolution < 6").burn_m_s for r in (result, routine)
    )
    assert ours.tolist() == theirs.tolist()
    trials = result.tables["trials"]
    assert (trials.total_dv_m_s - trials.recovery_dv_m_s).tolist() == pytest.approx(
        routine.tables["trials"].total_dv_m_s.tolist()
    )


@pytest.mark.parametrize(("ta", "first"), [(142, 3), (199, 4), (205, 4)])
def test_the_burn_before_the_conjunction_is_skipped_and_the_first_after_never_is(ta, first):
    settings = AvoidSettings(trials=8, revs=9, rev=3, ta=ta, damp=True, miss_km=1, min_burn_cm_s=50)
    burns = avoid(settings).tables["revolutions"]
    assert (burns.query("revolution == @first").burn_m_s > 0).all()
    assert (burns.query("revolution == 3").horizon_perilunes == 0).all() == (ta == 199)


def test_damping_lasts_three_burns():
    seen = []

    class Spy:
        lookahead = 6

        def plan(self, request):
            if request.damp.any():
                seen.append(request.revolution)
            return CrossingController().plan(request)

    avoid(AvoidSettings(trials=2, revs=9, rev=3, damp=True), controller=Spy())
    rephase(
        RephaseSettings(
            trials=2, revs=15, start_rev=1, over_revs=2, hold_revs=1, shift_hours=1, damp=True
        ),
        controller=Spy(),
    )
    assert seen == [3, 4, 5, 12, 13, 14]


def test_the_most_restoring_direction_beats_every_other_when_propagated(nrho):
    time = nrho.locate(true_anomaly_deg=142)
    restoring = stretching_directions(nrho, time, 3.0, position_only=False)[1][2]
    others = np.random.default_rng(0).normal(size=(200, 3))
    directions = np.vstack(
        [restoring, others / np.linalg.norm(others, axis=1, keepdims=True), np.zeros(3)]
    )
    starts = nrho.states(time) + 1e-7 * np.pad(directions, ((0, 0), (3, 0)))
    ends = perilune.propagate_batch(nrho.model, starts, 3 * nrho.period, tolerance=1e-13).states
    assert np.argmin(np.linalg.norm(ends[:-1] - ends[-1], axis=1)) == 0


def test_trouble_with_short_notice_near_perilune_is_reported():
    result = avoid(AvoidSettings(trials=8, revs=24, rev=3, ta=355, miss_hours=12, miss_km=1000))
    found = result.summary
    assert found["targeting_failures"] + found["lost_trials"] > 0 and result.warnings


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("avoid", "--rev", 112), "raise --revs"),
        (("avoid", "--ta", 360), "ta cannot be"),
        (("avoid", "--miss-hours", 0), "miss_hours cannot be"),
    ],
)
def test_refusals(refusal, words, cause):
    assert cause in refusal(*words)


def test_a_small_miss_is_opened_too():
    found = avoid(AvoidSettings(trials=2, revs=6, rev=3, ta=330, miss_km=3)).summary
    assert found["achieved_miss_km"] == pytest.approx(3, rel=0.15)
