import numpy as np
import pytest

import perilune
from perilune import (
    BurnPlan,
    BurnRequest,
    CrossingController,
    MaintainSettings,
    Periapsis,
    maintain,
)
from perilune.environment import frames
from perilune.operations import uncertainty
from perilune.operations.control import Targets
from perilune.operations.crossing import _PeriluneShooting
from perilune.operations.settings import ErrorModel

NO_ERRORS = dict.fromkeys(ErrorModel.model_fields, 0.0)


def test_two_years_cost_what_the_paper_says():
    found = maintain().summary
    assert (found["trials"], found["revolutions"], found["lost_trials"]) == (100, 112, 0)
    assert 1.7 < found["total_dv_m_s"]["mean"] < 2.3
    assert found["max_phase_error_h"] < 1.0
    assert found["max_position_error_km"] < 75.0


@pytest.mark.slow
def test_fifteen_years_lose_no_trial():
    found = maintain(MaintainSettings(trials=8, revs=835)).summary
    assert (found["lost_trials"], found["targeting_failures"]) == (0, 0)
    assert 0.8 < found["annual_dv_m_s"] < 1.3


def test_a_trial_does_not_depend_on_workers_or_on_the_other_trials():
    def burns(trials, workers, revs=14, seed=1):
        table = maintain(
            MaintainSettings(trials=trials, revs=revs, seed=seed), workers=workers
        ).columns
        return table["revolutions"]["burn_m_s"].reshape(trials, revs)

    alone = burns(27, 1)
    assert np.array_equal(burns(27, 3), alone)
    assert np.array_equal(burns(1, 1, revs=9), alone[:1, :9])
    assert not np.array_equal(burns(27, 1, seed=2), alone)


def test_without_errors_the_baseline_is_followed_for_free():
    found = maintain(MaintainSettings(trials=1, revs=8, **NO_ERRORS)).summary
    assert found["total_dv_m_s"]["max"] == 0.0
    assert found["max_position_error_km"] < 0.01


def test_burns_are_at_the_stated_anomaly_and_never_below_the_minimum(tmp_path):
    result = maintain(MaintainSettings(trials=8, revs=12, burn_anomaly_deg=170, min_burn_cm_s=5))
    burns = result.tables["revolutions"].query("burn_m_s > 0")
    assert burns.burn_m_s.min() > 0.05 * 0.95
    result.exports["trial-0.oem"](tmp_path / "a.oem")
    path, first = perilune.read_trajectory(tmp_path / "a.oem"), burns.query("trial == 0").iloc[0]
    before, after = (path.state_at(perilune.Epoch(first.burn_tdb_s + s)) for s in (-1e-4, 1e-4))
    assert before.elements().true_anomaly_deg == pytest.approx(170, abs=1e-3)
    assert np.linalg.norm(after.velocity_km_s - before.velocity_km_s) * 1e3 == pytest.approx(
        first.burn_m_s, abs=1e-5
    )


class Idle:
    lookahead = 0

    def plan(self, request):
        count = len(request.trials)
        return BurnPlan(np.zeros((count, 3)), np.ones(count, bool), np.ones(count, int))


def test_another_controller_can_be_used_and_lost_trials_are_counted():
    result = maintain(MaintainSettings(trials=9, revs=40), controller=Idle())
    assert result.summary["lost_trials"] == 9
    assert result.tables["trials"].revolutions_flown.between(5, 35).all()
    assert "of 9 trials" in result.warnings[0]


def test_a_lost_trial_s_cost_stays_in_the_mean():
    result = maintain(MaintainSettings(trials=16, revs=30, min_burn_cm_s=1500, nav_cm_s=30))
    trials = result.tables["trials"]
    assert trials.lost.any()
    assert result.summary["total_dv_m_s"]["mean"] == pytest.approx(trials.total_dv_m_s.mean())


def request(baseline, impulses_m_s, damp=False):
    impulses = np.atleast_2d(impulses_m_s)
    count, time = len(impulses), baseline.perilunes.tdb_s[3] - 26 * 3600
    states = baseline.trajectory.states(time) + np.pad(impulses / 1e3, ((0, 0), (3, 0)))
    flags = np.zeros(count, bool), np.full(count, damp)
    return BurnRequest(
        3,
        np.arange(count),
        np.full(count, time),
        states,
        baseline.model,
        Targets.of(baseline),
        *flags,
    )


@pytest.mark.parametrize("damp", [False, True])
def test_planned_burns_meet_the_targets_when_propagated(baseline, damp):
    asked = request(baseline, np.random.default_rng(5).normal(0, 1.0, (8, 3)), damp)
    plan = CrossingController().plan(asked)
    assert plan.converged.all() and (plan.horizon == 7).all()
    states = asked.states + np.pad(plan.dv_km_s, ((0, 0), (3, 0)))
    end = perilune.propagate_batch(
        baseline.model, states, 5e6, start_times=asked.tdb_s, events=[Periapsis(stop_at=7)]
    )
    residuals = frames.from_j2000(
        end.states, "earth-moon-rotating", end.times, baseline.model.ephemeris
    )
    residuals -= baseline.rotating_perilunes[9]
    assert np.abs(residuals[:, 3]).max() < 0.451e-3
    assert np.abs(end.times - baseline.perilunes.tdb_s[9]).max() * 0.3 < 901
    assert (np.abs(residuals[:, 1]).max() < 10.01) == damp


def test_the_horizon_shrinks_when_the_far_perilune_is_out_of_reach(baseline):
    plan = CrossingController().plan(request(baseline, [[12.0, -12.0, 5.0], [0, 0, 0]]))
    assert plan.converged.all()
    assert plan.horizon[0] < plan.horizon[1] == 7


def test_the_targeter_s_jacobian_matches_finite_differences(baseline):
    shooting = _PeriluneShooting(request(baseline, np.zeros((3, 3))))
    rows = np.arange(3)
    steps = 1e-6 * np.eye(3)
    expected = (shooting.residuals(rows, steps, 7) - shooting.residuals(rows, -steps, 7)).T / 2e-6
    jacobian = shooting.jacobian(rows, 0 * steps, 7)[0]
    assert (np.abs(jacobian - expected).max(axis=1) < 0.01 * np.abs(expected).max(axis=1)).all()


def test_errors_have_the_stated_three_sigma():
    errors, draws = ErrorModel(), uncertainty.normal_draws(1, [0], "test", 40_000, 6)[0]
    assert 3 * uncertainty.navigation_error(errors, draws).std(axis=0) == pytest.approx(
        [1] * 3 + [1e-5] * 3, rel=0.02
    )
    assert 3 * uncertainty.desaturation(errors, draws[:, :3]).std(axis=0) == pytest.approx(
        [3e-5] * 3, rel=0.02
    )
    assert 3 * uncertainty.radiation_factor(errors, draws[:, :2]).std() == pytest.approx(
        np.hypot(0.15, 0.3), rel=0.02
    )
    burns = uncertainty.executed(errors, np.tile([0, 0, 1e-4], (len(draws), 1)), draws)
    sizes = np.linalg.norm(burns, axis=1)
    assert 3 * sizes.std() == pytest.approx(np.hypot(1.5e-6, 1.42e-6), rel=0.02)
    assert 3 * np.degrees(np.sqrt(np.mean(np.arccos(burns[:, 2] / sizes) ** 2))) == pytest.approx(
        1, rel=0.02
    )
    assert not uncertainty.executed(errors, np.zeros((5, 3)), draws[:5]).any()
