"""A restriction never finds a cheaper answer, and what is claimed holds for what is exported."""

import re

import numpy as np
import pytest

import perilune
from perilune import AscendSettings, DescendOrbitSettings, DescendSiteSettings, Epoch
from perilune.environment import frames
from perilune.orbits.impact import first_impact

slow = pytest.mark.slow


def drawn(seed):
    draw = np.random.default_rng(seed).uniform
    site = {"lat": np.degrees(np.arcsin(draw(-0.9, 0.9))), "lon": draw(-180, 180)}
    return site, str(Epoch.parse("2027-01-01").plus(days=draw(0, 2000)))


def check_restrictions(study, settings, baseline, *restrictions):
    costs = []
    for changes in ({}, *restrictions):
        restricted = settings.changed(**changes)
        result = study(restricted, baseline=baseline, workers=1)
        found = result.summary
        assert result.failure is None and found["flight_days"] <= restricted.max_days
        assert found.get("low_orbit_hours", 0) >= getattr(restricted, "wait_hours", 0)
        assert found["optimal"] == (found["stop_reason"] == "first-order optimum")
        assert not found["optimal"] or found["kkt_residual"] <= 1e-3
        costs.append(found["total_dv_m_s"])
    assert min(costs[1:]) > 0.99 * costs[0], costs
    return costs


def test_an_abort_waits_in_the_low_orbit_for_the_gateways_perilune():
    orbit = perilune.build_baseline("2029-03-11", revolutions=5, exact_epoch=True)
    settings = AscendSettings(landed="2029-03-11", stay_days=13, max_days=1, max_stay_days=0)
    assert check_restrictions(perilune.ascend, settings, orbit, {"wait_hours": 4})[0] <= 2556


@slow
@pytest.mark.parametrize(("seed", "days"), [(11, 1.5), (12, 4)])
def test_no_restriction_makes_an_ascent_cheaper(seed, days, baseline):
    site, epoch = drawn(seed)
    settings = AscendSettings(**site, landed=epoch, max_days=days, max_stay_days=0)
    restrictions = {"max_days": 0.6 * days}, {"wait_hours": 4 * days}
    check_restrictions(perilune.ascend, settings, baseline, *restrictions)


@slow
def test_the_table_of_stays_agrees_with_runs_of_the_same_stay(baseline):
    settings = AscendSettings(landed=drawn(13)[1], stay_days=0, max_stay_days=7, max_days=1)
    result = perilune.ascend(settings, baseline=baseline, workers=1)
    rows = result.tables["stays"]
    assert result.summary["worst_abort_dv_m_s"] == rows.total_dv_m_s.max()
    for row in rows.iloc[2::8].itertuples():
        alone = settings.changed(stay_days=row.stay_days, max_stay_days=0)
        found = perilune.ascend(alone, baseline=baseline, workers=1).summary
        assert row.total_dv_m_s == pytest.approx(found["total_dv_m_s"], rel=0.01)


@slow
@pytest.mark.parametrize("via", ["direct", "low-orbit"])
def test_no_restriction_makes_a_landing_cheaper(via, baseline):
    site, epoch = drawn(14)
    settings = DescendSiteSettings(
        lat=abs(site["lat"]), lon=site["lon"], epoch=epoch, via=via, max_days=3
    ).changed(min_sun_elevation_deg=5)
    restrictions = [{"window_days": 30}, {"max_sun_elevation_deg": 15}, {"max_days": 1}]
    restrictions += [{"wait_hours": 12}] * (via == "low-orbit")
    check_restrictions(perilune.descend_site, settings, baseline, *restrictions)


@slow
@pytest.mark.parametrize("insertion", ["circular", "stable"])
def test_no_restriction_makes_a_low_orbit_cheaper(insertion, baseline):
    target = {"altitude_km": 120, "inclination_deg": 75, "insertion": insertion}
    settings = DescendOrbitSettings(**target, epoch=drawn(15)[1], lifetime_days=0)
    check_restrictions(perilune.descend_orbit, settings, baseline, {"max_days": 4})


def test_a_landing_from_a_low_orbit_is_the_cheapest_in_its_window():
    """The site turns under the orbit's plane after two days, which spares the change of plane."""
    epoch, model = Epoch.parse("2028-01-01 TDB"), perilune.EphemerisModel()
    axes = frames.axes("moon-me", np.array([epoch.tdb_s]), model.ephemeris)[0][0]
    state = perilune.State(epoch, np.append(1837.4 * axes[0], 1.6335 * axes[2]))
    orbit = perilune.Baseline(perilune.propagate(state, 5, model))
    settings = DescendSiteSettings(lat=40, lon=-30, min_sun_elevation_deg=-80, window_days=4)
    whole, early = (
        perilune.descend_site(settings.changed(window_days=days), baseline=orbit).summary
        for days in (4, 1.5)
    )
    assert whole["total_dv_m_s"] < 1760 < 1900 < early["total_dv_m_s"]
    assert Epoch.parse(early["touchdown_epoch"]) <= epoch.plus(days=1.5)


def test_an_ascent_into_a_mountain_ends_there_and_its_advice_clears_it(baseline, tmp_path):
    settings = AscendSettings(max_days=1, max_stay_days=0, perilune_altitude_km=6)
    result = perilune.ascend(settings, baseline=baseline)
    found = result.summary
    assert "hit the Moon" in result.failure and "leave it out" in result.failure
    assert found["arrival_epoch"] is None and not found["optimal"]
    folder = perilune.save_run(result, tmp_path, report=False)
    path = perilune.read_trajectory(folder / "ascent.oem")
    assert path.stop.seconds_since(Epoch.parse(found["impact_epoch"])) == pytest.approx(0, abs=0.01)

    result = perilune.ascend(settings.changed(perilune_altitude_km=None), baseline=baseline)
    folder = perilune.save_run(result, tmp_path / "raised", report=False)
    assert result.failure is None and result.summary["min_clearance_km"] >= 5
    assert first_impact(perilune.read_trajectory(folder / "ascent.oem")) is None
    assert re.search(r"degree 9 to 100 is left out.* km over a coast", " ".join(result.warnings))


@slow
def test_a_clearance_that_is_not_kept_is_warned_of(baseline):
    settings = AscendSettings(max_days=1, max_stay_days=0, perilune_altitude_km=15, clearance_km=20)
    result = perilune.ascend(settings, baseline=baseline)
    assert result.failure is None and result.summary["min_clearance_km"] < 20
    assert any("less than the 20 km of --clearance-km" in each for each in result.warnings)


@slow
def test_the_advised_degree_is_used_and_recorded(baseline, tmp_path):
    settings = AscendSettings(max_days=1, max_stay_days=0, degree=100)
    result = perilune.ascend(settings, baseline=baseline)
    assert result.failure is None and not any("left out" in each for each in result.warnings)
    folder = perilune.save_run(result, tmp_path, report=False)
    assert perilune.load_baseline(folder / "ascent.oem").model.degree == 100


@slow
@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("--lat 20 --lon 30 --min-sun-elevation-deg 5 --window-days 0.5", r"(--window-days) (\d+)"),
        ("--lat 40 --no-terrain --perilune-altitude-km 2", r"(--perilune-altitude-km) of (\d+)"),
    ],
)
def test_the_advice_of_a_refusal_can_be_followed(words, advice, refusal, summary):
    words = ["descend", "site", "--via", "low-orbit", "--max-days", "1", *words.split()]
    flag, value = re.search(advice, refusal(*words)).groups()
    words[words.index(flag) + 1] = value
    assert summary(*words)["total_dv_m_s"] > 0
