import independent
import numpy as np
import pytest

import perilune
from perilune import (
    DisposeCheckSettings,
    DisposeMapSettings,
    DisposePlanSettings,
    dispose_check,
    dispose_map,
)
from perilune.formats.files import open_source
from perilune.operations.burns import with_impulse
from perilune.runs.chunks import Execution
from perilune.studies.disposal.reference_orbit import ReferenceOrbit


@pytest.fixture(scope="module")
def survey():
    """Error-free burns that between them meet every fate."""
    return dispose_map(DisposeMapSettings(dv=(1, 5, 7, 10, 17, 40), revs=63, margin_pct=0))


def propagated(survey, fate):
    """The first burn with this fate, and its trajectory propagated again without events."""
    burn = survey.tables["burns"].query("fate == @fate").iloc[0]
    reference = ReferenceOrbit.build(survey.settings, None, burn.revolution)
    times, states = reference.burn_points(np.array([burn.revolution]))
    start = perilune.State(
        perilune.Epoch(times[0]),
        with_impulse(states, reference.impulses(times, states, burn.dv_m_s))[0],
    )
    return burn, perilune.propagate(start, 365)


@pytest.mark.parametrize(
    "fate", ["direct_escape", "indirect_escape", "capture", "moon_impact", "earth_impact"]
)
def test_each_fate_on_a_real_trajectory(survey, fate):
    burn, path = propagated(survey, fate)
    times = path.times(4)
    radius, from_earth, from_moon = (
        np.linalg.norm(path.states(times, c)[:, :3], axis=1)
        for c in ("barycenter", "earth", "moon")
    )
    outside = radius > 1.4976e6
    left_for_good = np.sum(np.diff(outside)) == 1 and from_earth.min() > 326_400
    peaks = (
        (radius[1:-1] > radius[:-2])
        & (radius[1:-1] > radius[2:])
        & (from_moon[1:-1] > 125e3)
        & ~np.maximum.accumulate(outside)[1:-1]
    )
    if fate.endswith("impact"):
        assert path.status.name.lower() == fate
    else:
        assert left_for_good == fate.endswith("escape") and path.status == perilune.Status.COMPLETED
    if fate.endswith("escape"):
        assert peaks.any() == (fate == "indirect_escape")
        assert (times[outside][0] - times[0]) / 86400 == pytest.approx(burn.days_to_escape, abs=0.2)
        side = path.states(times[outside][0], "barycenter", "sun-barycenter-rotating")[0]
        assert burn.portal == ("L1" if side < 0 else "L2")


@pytest.mark.parametrize("fate", ["direct_escape", "earth_impact"])
def test_far_from_the_moon_and_close_to_the_earth_against_scipy_with_spice(spice, survey, fate):
    _, path = propagated(survey, fate)
    stop = path.stop.tdb_s - 300
    start = stop - (300 if fate == "direct_escape" else 10) * 86400
    expected = independent.propagate(
        spice, path.states(start), start, stop - start, cr_area_mass=0.006
    )
    assert np.linalg.norm(path.states(stop)[:3] - expected[:3]) < 0.01


def test_the_pattern_of_the_paper_s_figure_24():
    burns = dispose_map(DisposeMapSettings(revs=63)).tables["burns"]
    burns["escapes"] = burns.fate.str.endswith("escape")
    small, large = burns.query("dv_m_s == 1"), burns.query("dv_m_s == 15")
    assert (small.escapes.mean(), large.escapes.mean()) == pytest.approx((0.68, 0.84), abs=0.04)
    assert small[(small.angle_deg % 180).between(120, 160)].escapes.all()
    assert large[(large.angle_deg % 180).between(45, 160)].escapes.all()
    assert not (burns.good & ~burns.escapes).any()


def test_the_margin_does_not_change_what_the_map_counts_as_an_escape():
    result = dispose_map(DisposeMapSettings(dv=(1, 16), revs=18, margin_pct=5))
    found, burns = result.summary, result.tables["burns"]
    escaped = burns.fate.str.endswith("escape")
    assert 0 < burns.good.sum() < escaped.sum() and not (burns.good & ~escaped).any()
    assert found["escape_fraction"] == escaped.mean()
    assert found["days_to_escape"]["mean"] == pytest.approx(burns.days_to_escape.mean())
    for size in found["by_size"]:
        assert size["escape_fraction"] == escaped[burns.dv_m_s == size["dv_m_s"]].mean()


def test_errors_matter_to_a_small_burn_and_hardly_to_a_large_one():
    def share(dv, nav):
        return dispose_check(
            DisposeCheckSettings(dv=dv, nav_km=nav, nav_cm_s=nav, trials=100)
        ).summary["escape_fraction"]

    assert share(15, 10) > 0.95 and share(1, 1) > 0.8 and 0.1 < share(1, 10) < 0.5


@pytest.mark.parametrize("model", ["ephemeris", "bicircular"])
def test_a_perfect_burn_at_any_anomaly_is_the_map_s(model):
    shared = {"model": model, "ta": 30, "yaw_deg": 5}
    single = dispose_check(
        DisposeCheckSettings(
            dv=12, rev=4, trials=1, maintained_revs=0, burn_errors="none", **shared
        )
    )
    row = (
        dispose_map(DisposeMapSettings(dv=12, first_rev=4, revs=1, **shared))
        .tables["burns"]
        .iloc[0]
    )
    assert single.summary["fates"][row.fate] == 1
    assert single.summary["days_to_depart"]["mean"] == pytest.approx(row.days_to_depart)


def test_without_a_burn_it_leaves_late_and_unpredictably():
    days = dispose_check(
        DisposeCheckSettings(dv=0, rev=3, trials=24, nav_km=10, nav_cm_s=10)
    ).summary["days_to_depart"]
    assert days["min"] > 40 and days["max"] - days["min"] > 15


def test_the_plan_is_confirmed_and_its_export_escapes(tmp_path):
    settings = DisposePlanSettings(
        after="2026-06-01",
        window_days=14,
        trials=60,
        confidence=0.9,
        dv=(1, 12, 15),
        watch_years=25,
        maintained_revs=2,
    )
    result = perilune.dispose_plan(settings)
    found = result.summary
    assert found["escape_fraction_ci95"][0] >= 0.9 and found["dv_m_s"] == min(
        o["dv_m_s"] for o in found["options"]
    )
    assert (
        0
        <= perilune.Epoch.parse(found["burn_epoch"]).seconds_since(
            perilune.Epoch.parse("2026-06-01")
        )
        < 14 * 86400
    )
    assert found["returns"] == result.tables["trials"].years_to_return.notna().sum()
    path = perilune.read_trajectory(perilune.save_run(result, tmp_path / "a") / "disposal.oem")
    when = path.segments[1].knots[0]
    assert np.linalg.norm(
        (path.segments[1](when) - path.segments[0](when))[3:]
    ) * 1e3 == pytest.approx(found["dv_m_s"], abs=1e-4)
    assert np.linalg.norm(path.state_at(path.stop, "barycenter").position_km) > 1e7


def test_escaped_trials_return_within_a_century():
    found = dispose_check(
        DisposeCheckSettings(trials=16, watch_years=100, maintained_revs=0)
    ).summary
    assert (
        found["returns"] > 0
        and found["years_to_return"]["min"] > 5
        and found["closest_return_km"] < 1.4976e6
    )


def test_a_hopeless_plan_says_what_came_closest(command):
    ran = command(
        "dispose", "plan", "--dv", 0.01, "--trials", 40, "--confidence", 0.9, "--window-days", 7
    )
    assert ran.code == 1 and "no burn in the window" in ran.err


@pytest.mark.parametrize(
    "words",
    [
        ("map", "--revs", 3, "--baselines", 2),
        ("map", "--revs", 1, "--dv", 15),
    ],
)
def test_reports_are_drawn(command, words):
    ran = command("dispose", *words)
    assert ran.code == 0 and "Report: " in ran.out, ran.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("check", "--dv", -1), "dv cannot be"),
        (("check", "--model", "bicircular", "--watch-years", 9), "needs the planets"),
        (("map", "--dv", "1,x"), "dv cannot be 'x'"),
        (("plan", "--trials", 100), "368 or more"),
        (("plan", "--after", "2020-01-01"), "no burn point"),
    ],
)
def test_refusals(refusal, words, cause):
    assert cause in refusal("dispose", *words)


def test_a_plan_from_an_estimate_states_the_confidence_of_the_file_that_it_writes(
    baseline, tmp_path
):
    start = baseline.perilunes.tdb_s[23] - 86400
    fix = perilune.State(perilune.Epoch(start + 1200), baseline.trajectory.states(start))
    sigmas, model = np.repeat([1.0, 1e-5], 3), baseline.model
    perilune.write_state(fix, tmp_path / "fix.opm", covariance=np.diag(sigmas**2))
    asked = {"window_days": 9, "confidence": 0.9, "trials": 100, "desaturation_cm_s": 0}
    result = perilune.dispose_plan(DisposePlanSettings(from_file=tmp_path / "fix.opm", **asked))
    found = result.summary
    assert found["escape_fraction"] == found["as_written_escape_fraction"] >= 0.9

    result.exports["disposal.opm"](tmp_path / "disposal.opm")
    written = open_source(tmp_path / "disposal.opm").resolve(model.ephemeris)
    (burn,), generator = written.burns, np.random.default_rng(8)
    cloud = written.state.vector + generator.normal(0, sigmas, (100, 6))
    reference = ReferenceOrbit.build(result.settings, None, found["revolution"] + 1)

    def escaping(late_min):
        time, since = burn.epoch.tdb_s + 60 * late_min, written.state.epoch.tdb_s
        states = perilune.propagate_batch(model, cloud, time - since, start_times=since).states
        states = with_impulse(states, np.tile(burn.dv_m_s, (100, 1)) / 1e3)
        return reference.outcomes(np.full(100, time), states, Execution(1)).escaped.mean()

    assert min(map(escaping, (-found["may_be_early_min"], 0, found["may_be_late_min"]))) >= 0.9


def test_a_plan_on_the_baseline_says_how_its_written_burn_fares():
    errors = {"nav_km": 10, "nav_cm_s": 10, "confidence": 0.9, "trials": 60}
    result = perilune.dispose_plan(DisposePlanSettings(after="2026-06-01", window_days=7, **errors))
    found = result.summary
    assert found["dv_m_s"] < 15 and found["as_written_escape_fraction"] < found["escape_fraction"]
    assert f"{found['as_written_escape_fraction']:.1%}" in result.warnings[0]
