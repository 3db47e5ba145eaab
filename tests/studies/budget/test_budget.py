from itertools import pairwise

import independent
import numpy as np
import pytest
from scipy.stats import norm

import perilune
from perilune import BudgetSettings
from perilune.cli.main import main
from perilune.environment.gravity import load_gravity
from perilune.operations.settings import NO_ERRORS
from perilune.runs.statistics import percentile_interval

CREW = [
    {
        "kind": "transfer",
        "arrive": "2029-05-01",
        "window_days": 7,
        "corrections_days": [1, 2.5, -0.3],
    },
    {"kind": "maintain", "days": 13, "isp_s": 200, "mass_change_kg": -500},
    {"kind": "transfer home", "flight_path_angle_deg": -6.5},
]


@pytest.fixture(scope="module")
def crewed(baseline):
    return perilune.budget(
        BudgetSettings(phases=CREW, trials=24, mass_kg=25_000, isp_s=315, desaturation_cm_s=0),
        baseline=baseline,
    )


def test_a_trial_is_one_trajectory_whose_burns_are_its_budget(crewed, sized_spice, tmp_path):
    path = perilune.read_trajectory(
        perilune.save_run(crewed, tmp_path, report=False) / "trial-0.oem"
    )
    jumps = np.array([b(b.knots[0]) - a(a.knots[-1]) for a, b in pairwise(path.segments)])
    assert np.abs(jumps[:, :3]).max() < 0.02
    assert 1e3 * np.linalg.norm(jumps[:, 3:], axis=1).sum() == pytest.approx(
        crewed.tables["trials"].total_dv_m_s[0], abs=0.02
    )
    for segment in (
        path.segments[2],
        path.segments[-2],
    ):  # the trial's own Cr A/m is within a third of this
        first, last = segment.knots[[0, -1]]
        propagated = independent.propagate(
            sized_spice,
            segment(first),
            first,
            last - first,
            field=load_gravity(8),
            cr_area_mass=0.006,
            j2=True,
        )
        assert np.linalg.norm((propagated - segment(last))[:3]) < 0.5
    end = (
        path.states(path.stop.tdb_s)
        - sized_spice.spkezr("EARTH", path.stop.tdb_s, "J2000", "NONE", "MOON")[0]
    )
    assert np.linalg.norm(end[:3]) == pytest.approx(6378.1366 + 122, abs=0.01)
    assert 90 - np.degrees(sized_spice.vsep(end[:3].copy(), end[3:].copy())) == pytest.approx(
        -6.5, abs=0.1
    )


def test_trials_below_the_minimum_flyby_altitude_are_counted(crewed):
    rows = crewed.tables["trial_phases"].query("phase == 'Transfer home'")
    below = (rows.least_altitude_km < 99).sum()
    assert 0 < below < 24 and rows.least_altitude_km.median() == pytest.approx(100, abs=15)
    assert any(f"home, {below} of 24 trials pass the Moon below" in w for w in crewed.warnings)


def test_names_are_text_in_the_review_table(baseline, tmp_path):
    names = ["<b>a</b> & [b](c)", "x\n| *y*", "_z", "A", "A", "A 1"]
    phases = [{"kind": "maintain", "days": 6, "name": name} for name in names]
    settings = BudgetSettings(phases=phases, trials=1, desaturation_cm_s=300, propellant_kg=1e-6)
    result = perilune.budget(settings, baseline=baseline)
    text = (perilune.save_run(result, tmp_path, report=False) / "budget.md").read_text("utf-8")
    assert [line.split(" | ")[0][2:] for line in text.splitlines()[2:8]] == [
        r"&lt;b&gt;a&lt;/b&gt; &amp; \[b\](c)",
        r"x \| \*y\*",
        r"\_z",
        "A 2",
        "A 3",
        "A 1",
    ]
    assert "In &lt;b&gt;" in text and "<" not in text


def test_the_mass_is_carried_and_the_percentile_is_of_the_sums(crewed):
    found, dv = crewed.summary, crewed.tables["trial_phases"].dv_m_s.to_numpy().reshape(24, 3)
    ratios = np.exp(-dv / 9.80665 / [315, 200, 315])
    left = (25_000 * ratios[:, 0] - 500) * ratios[:, 1] * ratios[:, 2]
    assert crewed.tables["trials"].propellant_kg.to_numpy() == pytest.approx(24_500 - left)
    assert found["total_dv_m_s"]["p99"] == pytest.approx(np.percentile(dv.sum(axis=1), 99))
    assert found["failed_fraction"] == 0 and found["statistical_dv_m_s"]["mean"] > 5


@pytest.mark.slow
def test_without_errors_it_costs_what_the_transfer_s_own_study_says(baseline):
    out = CREW[0] | {"injection_error_km": 0, "injection_error_m_s": 0}
    found = perilune.budget(
        BudgetSettings(phases=[out], trials=2, **NO_ERRORS), baseline=baseline
    ).summary
    alone = perilune.transfer_out(
        perilune.TransferOutSettings(arrive="2029-05-01", window_days=7)
    ).summary
    assert found["planned_dv_m_s"] == pytest.approx(alone["total_dv_m_s"], abs=0.2)
    assert found["statistical_dv_m_s"]["max"] == pytest.approx(0, abs=1e-6)


def test_station_keeping_alone_is_that_of_maintain_for_any_workers(baseline):
    settings = BudgetSettings(
        phases=[{"kind": "maintain", "days": 66}] * 2, trials=17, earth_j2=False
    )
    one, two = (
        perilune.budget(settings, baseline=baseline, workers=n).tables["trials"].total_dv_m_s
        for n in (1, 2)
    )
    plain = (
        perilune.maintain(perilune.MaintainSettings(trials=17, revs=20))
        .tables["trials"]
        .total_dv_m_s
    )
    assert one.tolist() == two.tolist() == pytest.approx(plain.tolist(), abs=1e-4)


def test_failures_are_counted_by_phase_and_cause(baseline):
    phases = ["maintain", "rephase", "avoid"]
    found = perilune.budget(
        BudgetSettings(phases=phases, trials=8, propellant_kg=8), baseline=baseline
    )
    assert found.summary["failures"] == [
        {"phase": "Rephase", "cause": "ran out of propellant", "trials": 8, "fraction": 1.0}
    ]
    assert any("does not give a 99% chance" in warning for warning in found.warnings)
    disturbed = perilune.budget(
        BudgetSettings(phases="maintain", trials=8, desaturation_cm_s=3000), baseline=baseline
    ).summary
    assert (
        disturbed["failed_fraction"] > 0.5
        and sum(each["trials"] for each in disturbed["failures"])
        == 8 * disturbed["failed_fraction"]
    )


def test_the_percentile_s_interval_holds_the_true_one():
    ends = np.array(
        [percentile_interval(row, 99) for row in np.random.default_rng(0).normal(size=(600, 500))]
    )
    assert 0.94 < np.mean((ends[:, 0] <= norm.ppf(0.99)) & (norm.ppf(0.99) <= ends[:, 1])) < 0.995
    assert (
        np.isnan(percentile_interval(np.arange(367), 99)[1])
        and percentile_interval(np.arange(368), 99)[1] == 367
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[[phases]]\nkind = "land"', "use one of"),
        (
            '[[phases]]\nkind = "maintain"\ndayz = 3',
            "phase 1, maintain: unknown setting 'dayz'; did you mean 'days'",
        ),
        ('phases = ["dispose", "maintain"]', "ends the mission"),
        ('phases = ["maintain", "transfer"]', "only be the first"),
        ("phases = []", "needs phases"),
        ('[[phases]]\nKIND = "maintain"', "write kind in place of 'KIND'"),
        ("[[phases]]\ndays = 3", "phase 1 has no kind; add a line"),
        ('trials = 90000\n[[phases]]\nkind = "maintain"\ndays = 2000', "at most --trials 39344"),
        (
            'phases = [{kind = "avoid", revs = 6000}, {kind = "avoid", revs = 6000}]',
            "may have at most 10,000",
        ),
        ("mass_kg = 1e300", "mass_kg cannot be"),
        ("isp_s = 1e12", "isp_s cannot be"),
        ("desaturation_cm_s = 1e12", "desaturation_cm_s cannot be"),
        ('[[phases]]\nkind = "avoid"\nmiss_km = 1e-20', "miss_km cannot be"),
        ('[[phases]]\nkind = "transfer"\ncleanup_days = 1e9', "from 0.01 to 100"),
        ('controller = "regulator"\n[[phases]]\nkind = "avoid"\ndamp = true', "does not damp"),
        ('[[phases]]\nkind = "maintain"\ndays = 7000', "phase 1, maintain: the baseline has"),
        ('[[phases]]\nkind = "avoid"\nmass_change_kg = -2e4', "removes the whole"),
        (
            'propellant_kg = 9e3\n[[phases]]\nkind = "avoid"\nmass_change_kg = -2e3',
            "dry mass, which starts at 1000",
        ),
        ('[[phases]]\nkind = "transfer"\ncleanup_days = []', "cleanup_days is empty"),
        ("[sweep]\ndays = [10, 20]", "write phase_2_days"),
        ("[sweep]\nphase_4_days = [10, 20]", "there is no phase 4"),
    ],
)
def test_a_wrong_mission_is_refused(refusal, tmp_path, text, cause):
    (tmp_path / "mission.toml").write_text(text)
    assert cause in refusal("budget", "--study", "mission.toml")


def test_a_phase_s_setting_is_swept_and_the_percentile_is_shown(tmp_path, capsys):
    words = "budget --phases maintain --trials 8 --sweep phase_1_days=20,60 --no-report --out"
    assert main([*words.split(), str(tmp_path / "run")]) == 0
    assert "Total Δv, 99th percentile (m/s)" in capsys.readouterr().out
    short, long = perilune.load_run(tmp_path / "run").tables["sweep"]["total_dv_m_s.p99"]
    assert short < long


def test_a_tcm_comes_before_an_unpowered_pass_of_the_moon():
    phases = [{"kind": "transfer home", "route": "direct", "passes_per_week": 2}]
    found = perilune.budget(BudgetSettings(phases=phases, start="2028-01-22", trials=64))
    assert found.summary["failures"] == [] and found.summary["total_dv_m_s"]["p99"] < 700
    assert any("phase_1_passes_per_week has no effect" in note for note in found.warnings)


@pytest.mark.slow
def test_a_late_return_may_follow_a_change_of_phase():
    phases = ["rephase", {"kind": "transfer home", "depart": "2029-01-01"}]
    found = perilune.budget(BudgetSettings(phases=phases, start="2027-01-01", trials=2)).summary
    assert found["failures"] == [] and found["end_epoch"].startswith("2029-01")
