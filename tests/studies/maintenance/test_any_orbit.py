"""Baselines and station-keeping of orbits other than the papers' L2 NRHOs."""

import independent
import numpy as np
import pytest

import perilune
from perilune import MaintainSettings
from perilune.environment.gravity import load_gravity
from perilune.operations.strategy import growth
from perilune.orbits.design import parent_orbit

ORBITS = {
    "L2 halo": ("halo", "L2", 14.0),
    "L1 halo": ("halo", "L1", 11.5),
    "Lyapunov": ("lyapunov", "L1", 12.5),
    "butterfly": ("butterfly", "L2", 14.0),
    "DRO": ("dro", "L2", 13.0),
}


@pytest.fixture(scope="module", params=ORBITS)
def built(request):
    name, point, days = ORBITS[request.param]
    orbit = perilune.Family(name, point).find(period=days * 86400 / perilune.CR3BP().time_unit_s)
    return orbit, perilune.build_baseline("2030-05-17", years=2.3, orbit=orbit)


def test_a_baseline_is_ballistic_and_keeps_the_orbit_s_period_and_instability(built, spice):
    orbit, baseline = built
    assert baseline.periods_days.mean() == pytest.approx(orbit.period_days, rel=0.01)
    assert growth(baseline) == pytest.approx(abs(orbit.eigenvalues[0]), rel=0.3)
    start = baseline.perilunes.tdb_s[30] + 86400.0
    forces = {"field": load_gravity(8), "cr_area_mass": 0.006}
    propagated = independent.propagate(
        spice, baseline.trajectory.states(start), start, 6 * 86400, **forces
    )
    assert np.linalg.norm((propagated - baseline.trajectory.states(start + 6 * 86400))[:3]) < 0.005


def test_a_saved_baseline_keeps_its_revolutions(built, tmp_path):
    perilune.save_baseline(built[1], tmp_path / "baseline.json")
    again = perilune.load_baseline(tmp_path / "baseline.json")
    assert again.perilunes.tdb_s == pytest.approx(built[1].perilunes.tdb_s, abs=1e-3, rel=0)


def test_no_trial_is_lost_and_the_exported_one_stays_near(built, tmp_path):
    orbit, baseline = built
    result = perilune.maintain(
        MaintainSettings(trials=8, revs=int(730 / orbit.period_days)), baseline=baseline
    )
    found = result.summary
    assert found["lost_trials"] == found["targeting_failures"] == 0 and found["annual_dv_m_s"] < 6
    assert (len(found["upkeep"]["burn_anomalies_deg"]) > 1) == (orbit.stability_index > 3)
    path = perilune.read_trajectory(
        perilune.save_run(result, tmp_path, report=False) / "trial-0.oem"
    )
    times = np.linspace(path.start.tdb_s, path.stop.tdb_s, 2000)
    assert (
        np.linalg.norm(
            (path.states(times) - baseline.trajectory.states(times))[:, :3], axis=1
        ).max()
        < 1000
    )


def test_without_its_burns_an_unstable_halo_is_lost():
    found = perilune.maintain(
        MaintainSettings(period_days=14, trials=4, revs=8, missed_pct=100)
    ).summary
    assert found["lost_trials"] == 4


def test_the_11_3_is_kept_by_default_and_by_the_crossing_controller_too():
    settings = MaintainSettings(resonance="11:3", point="L1", trials=8, revs=90)
    own, published = (
        perilune.maintain(s).summary for s in (settings, settings.changed(controller="crossing"))
    )
    assert own["lost_trials"] == published["lost_trials"] == 0
    assert own["annual_dv_m_s"] < 0.7 * published["annual_dv_m_s"]
    assert published["upkeep"]["horizon_perilunes"] == 2


def test_an_oem_of_a_halo_is_recognised_and_its_next_burn_keeps_it(summary, tmp_path):
    summary(
        "baseline",
        "--period-days",
        14,
        "--revs",
        12,
        "--exact-epoch",
        "--epoch",
        "2029-02-01 TDB",
        "--out",
        "b",
    )
    native, imported = (perilune.load_baseline(f"b/baseline.{end}") for end in ("json", "oem"))
    assert native.perilunes.tdb_s[0] == pytest.approx(
        perilune.Epoch.parse("2029-02-01 TDB").tdb_s, abs=1
    )
    assert imported.perilunes.tdb_s == pytest.approx(native.perilunes.tdb_s, abs=1, rel=0)
    assert parent_orbit(imported).jacobi == pytest.approx(parent_orbit(native).jacobi, abs=2e-3)

    on = native.trajectory.state_at("2029-03-05")
    perilune.write_state(
        perilune.State(on.epoch, on.vector + np.array([5, 0, 0, 1e-4, 0, 0])), "fix.opm"
    )
    found = summary("burn", "--from", "fix.opm", "--baseline", "b/baseline.oem", "--out", "burn")
    state, later = perilune.read_state("burn/maneuver.opm"), on.epoch.plus(days=14)
    days, burn = (
        later.seconds_since(state.epoch) / 86400,
        perilune.Burn(state.epoch, tuple(found["dv_j2000_m_s"])),
    )
    kept, left = (
        np.linalg.norm(
            (
                perilune.propagate(state, days, burns=b).states(later.tdb_s)
                - native.trajectory.states(later.tdb_s)
            )[:3]
        )
        for b in ([burn], [])
    )
    assert kept < 0.3 * left


def test_a_filter_knows_its_errors_with_several_burns_a_revolution():
    found = perilune.maintain(
        MaintainSettings(period_days=14, trials=8, revs=12, navigation="tracking")
    ).summary
    assert found["lost_trials"] == 0 and 4.5 < found["navigation_nees"] < 7.5


def test_the_other_studies_run_on_a_large_halo(summary):
    halo = ("--period-days", 14, "--trials", 4)
    assert summary("rephase", *halo, "--revs", 45, "--one-way")[
        "achieved_shift_h"
    ] == pytest.approx(10, abs=0.5)
    assert summary("avoid", *halo, "--revs", 25)["lost_trials"] == 0
    assert summary("dispose", "check", *halo)["days_to_depart"]["max"] < 20


@pytest.mark.slow
def test_an_orbit_without_a_counterpart_says_so(command):
    ran = command("baseline", "--period-days", 9.5, "--years", 2)
    assert ran.code == 1 and "no counterpart" in ran.err and "8.6 to 11 days" in ran.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("maintain --family dro --period-days 40", "choose one from"),
        ("maintain --period-days 14 --controller crossing", "--controller regulator"),
        ("maintain --period-days 14 --resonance 4:1", "exclude each other"),
        ("baseline --family short", "L4 or L5"),
        ("baseline --period-days 5.95", "hit the Moon"),
        ("orbit --state 1 0 0.2 0 0.1 0", "needs its period"),
        ("dispose check --period-days 14 --model bicircular", "only the NRHOs"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal(*words.split())


def test_a_gentle_push_leaves_no_stable_orbit(summary):
    dro = ("--family", "dro", "--period-days", 9, "--trials", 2)
    released = summary("deploy", "check", *dro, "--revs", 1, "--dv", 0.1, "--vnb", 0, 1, 0)
    assert (
        released["safe_fraction"] == 0 and released["not_departed"] == released["recontacts"] == 2
    )
    disposed = summary("dispose", "check", *dro, "--dv", 1)
    assert disposed["escape_fraction"] == disposed["entered_earth_vicinity"] == 0
    assert "is stable" in " ".join(disposed["warnings"])
