import numpy as np
import pytest

import perilune
from perilune import (
    DeployCheckSettings,
    DeployMapSettings,
    DeployToleranceSettings,
    DeployZonesSettings,
    Epoch,
    deploy_check,
)
from perilune.environment.constants import GM_MOON_KM3_S2
from perilune.environment.elements import true_anomaly_deg
from perilune.operations.burns import from_yaw_pitch, sphere_directions
from perilune.operations.departure import half_squared_distance
from perilune.propagation.companion import Companions
from perilune.studies.deployment.figures.zones import draw as draw_zones
from perilune.studies.deployment.host import Host
from perilune.studies.deployment.outcomes import propagate_releases
from perilune.studies.deployment.settings import SafetyRules


@pytest.mark.parametrize(
    ("ta", "horizon", "dv", "vnb", "days"),
    [
        (140, 1.5, 1.1, (0.983, -0.129, 0.134), 43.8),
        (140, 6.5, 1.1, (0.762, -0.573, 0.302), 43.3),
        (200, 1.5, 1.1, (0.895, 0.383, 0.230), 45.2),
        (220, 6.5, 0.8, (0.839, 0.528, 0.132), 44.0),
        (170, 1.5, 1.1, (0.987, 0.144, -0.074), 62.3),
    ],
)
def test_cr3bp_releases_match_an_independent_prototype(summary, ta, horizon, dv, vnb, days):
    found = summary(
        "deploy", "check", "--ta", ta, "--dv", dv, "--horizon-revs", horizon, "--model", "cr3bp"
    )
    assert found["direction_vnb"] == pytest.approx(vnb, abs=1e-3)
    assert found["days_to_depart"]["mean"] == pytest.approx(days, abs=0.06)
    assert (found["cases"], found["recontacts"], found["impacts"], found["safe_fraction"]) == (
        1,
        0,
        0,
        days < 60,
    )


@pytest.mark.parametrize("model", ["cr3bp", "ephemeris"])
def test_events_agree_with_searching_the_propagated_trajectories(nrho, baseline, model):
    if model == "cr3bp":
        host, time = Host.periodic(nrho, 200), nrho.locate(true_anomaly_deg=185)
    else:
        host = Host.on_baseline(baseline, baseline.model, nrho, range(2, 3), 200)
        time = baseline.times_at_anomaly(185, np.array([2]))[0]
    day, times = 86400 / host.model.time_unit_s, np.full(12, time)
    states = host.released(times, sphere_directions(12))
    outcomes = propagate_releases(
        host.model, times, states, Companions.of([host.track]), nrho, SafetyRules()
    )
    batch = perilune.propagate_batch(
        host.model, states, outcomes.days * day, start_times=times, dense=True, tolerance=1e-10
    )
    for case in np.flatnonzero(outcomes.departed):
        at = np.linspace(time + 0.5 * nrho.period_days * day, batch.times[case], 60_000)
        path = batch.arc(case)(at)
        ranges = np.linalg.norm((path - host.states(at))[:, :3], axis=1) * host.model.length_unit_km
        minima = ranges[1:-1][(ranges[1:-1] < ranges[:-2]) & (ranges[1:-1] < ranges[2:])]
        assert outcomes.min_range_km[case] == pytest.approx(minima.min(), rel=2e-3)
        assert outcomes.recontact[case] == (minima.min() < 100)
        integral = np.abs(
            half_squared_distance(host.model, at, path)
            - half_squared_distance(host.model, times[:1], states[case : case + 1])
        )
        assert integral[-1] == pytest.approx(0.2, abs=1e-5) and integral[:-1].max() < 0.2
    assert outcomes.recontact.any() and outcomes.departed.sum() > 9


def test_the_closed_form_is_the_momentum_integral(nrho):
    times = np.linspace(0, 0.4 * nrho.period, 4001)
    states = nrho.states(times)
    ends = half_squared_distance(nrho.model, times[[0, -1]], states[[0, -1]])
    assert ends[1] - ends[0] == pytest.approx(
        np.trapezoid((states[:, :3] * states[:, 3:]).sum(axis=1), times), rel=1e-6
    )


@pytest.mark.parametrize(
    ("ta", "horizon", "dv"), [(140, 1.5, 1.1), (140, 6.5, 1.1), (200, 1.5, 1.1), (220, 6.5, 0.8)]
)
def test_the_paper_s_cases_are_safe_with_small_errors(ta, horizon, dv):
    errors = {"magnitude_error_pct": 6.67, "pointing_error_deg": 1.67}
    found = deploy_check(
        DeployCheckSettings(ta=ta, horizon_revs=horizon, dv=dv, trials=16, max_days=70, **errors)
    ).summary
    assert (found["cases"], found["recontacts"], found["safe_fraction"]) == (144, 0, 1.0)
    assert found["days_to_depart"]["max"] < 53


def test_cases_do_not_depend_on_workers_and_cubesats_that_do_not_depart_are_counted():
    settings = DeployCheckSettings(
        ta=170, trials=9, revs=2, first_rev=1, max_days=62, pointing_error_deg=5
    )
    one, two = (deploy_check(settings, workers=n) for n in (1, 2))
    assert one.summary == two.summary
    assert one.summary["not_departed"] > 0 and one.summary["days_to_depart"]["max"] == 62
    assert "had not departed" in one.warnings[0]


def test_every_way_of_giving_a_direction():
    def direction(**given):
        return deploy_check(DeployCheckSettings(model="cr3bp", **given)).summary["direction_vnb"]

    assert direction(direction="velocity") == [1, 0, 0]
    assert direction(vnb=(0, 3, 3)) == pytest.approx(direction(yaw_deg=90, pitch_deg=45))
    assert np.dot(direction(), direction(direction="restoring")) == pytest.approx(0, abs=1e-12)


def test_watching_finds_returns_after_departure():
    settings = DeployCheckSettings(
        model="cr3bp", trials=200, pointing_error_deg=90, keep_out_km=30_000, watch_days=300
    )
    result = deploy_check(settings)
    cases = result.tables["cases"]
    assert result.summary["returns"] == (cases.return_km < 30_000).sum() > 0
    assert result.summary["closest_return_km"] == cases.return_km.min()


def test_the_tolerated_error_passes_and_a_larger_one_does_not():
    found = perilune.deploy_tolerance(
        DeployToleranceSettings(model="cr3bp", trials=400, confidence=0.95, quick_days=46)
    ).summary

    def safe(factor):
        errors = {key: factor * found[key] for key in ("magnitude_error_pct", "pointing_error_deg")}
        return deploy_check(
            DeployCheckSettings(model="cr3bp", trials=400, quick_days=46, **errors)
        ).summary["safe_fraction_ci95"][0]

    assert safe(1.0) >= 0.95 > safe(1.5)
    hopeless = perilune.deploy_tolerance(
        DeployToleranceSettings(model="cr3bp", ta=170, trials=100, confidence=0.9)
    )
    assert (
        hopeless.summary["magnitude_error_pct"] is None
        and "perfect deployer" in hopeless.warnings[0]
    )


def test_the_zones_overlap_each_row_of_the_paper_s_table(tmp_path, baseline):
    result = perilune.deploy_zones(DeployZonesSettings(step_deg=3, revs=18))
    published = [
        (1.5, 129, 146, 1.0, 1.3),
        (6.5, 129, 150, 0.9, 1.2),
        (1.5, 200, 220, 0.8, 1.2),
        (6.5, 215, 240, 0.6, 0.9),
    ]
    zones = result.summary["zones"]
    for horizon, a, b, low, high in published:
        assert any(
            z["horizon_revs"] == horizon
            and z["ta_deg"][0] < b
            and z["ta_deg"][1] > a
            and z["dv_m_s"][0] < high
            and z["dv_m_s"][1] > low
            for z in zones
        )
    window = result.tables["calendar"].iloc[20]
    anomaly = baseline.trajectory.state_at(Epoch.parse(window.opens)).elements().true_anomaly_deg
    assert anomaly == pytest.approx(zones[window.zone - 1]["ta_deg"][0], abs=0.01)
    assert (perilune.save_run(result, tmp_path / "a") / "worst-days.png").exists()
    assert (tmp_path / "a" / "ranges.png").exists()
    ranges = result.tables["ranges"]
    assert ranges.groupby("zone").revolution.nunique().tolist() == [18] * len(zones)
    assert ranges.query("days > 3.3").range_km.min() > 100
    for (number, _), days in ranges.groupby(["zone", "revolution"]).days.max().items():
        assert 35 < days <= zones[number - 1]["max_days_to_depart"] + 1e-6


def test_the_arrows_round_the_orbit_are_the_tabulated_directions():
    tables = perilune.deploy_directions(perilune.DeployDirectionsSettings(directions=2)).tables
    arrows, vnb = tables["on_orbit"], tables["by_location"][["v", "n", "b"]].to_numpy()
    position, along, aim = (
        arrows[[name.format(axis) for axis in "xyz"]].to_numpy()
        for name in ("{}_km", "velocity_{}", "stretching_{}")
    )
    normal = np.cross(position, along)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    axes = np.stack([along, normal, np.cross(along, normal)], axis=1)
    assert np.einsum("nij,nj->ni", axes, aim) == pytest.approx(vnb, abs=1e-9)
    chords = position[2:360] - position[:358]
    assert (np.sum(chords * along[1:359], axis=1) > 0.999 * np.linalg.norm(chords, axis=1)).all()


@pytest.mark.parametrize("model", ["cr3bp", "ephemeris"])
def test_a_map_s_point_is_the_single_release(model):
    rows = perilune.deploy_map(DeployMapSettings(step_deg=15, model=model, resonance="4:1")).tables[
        "directions"
    ]
    assert len(rows) == 24 * 13 and rows.recontact_days.notna().any()
    if model == "cr3bp":
        single = DeployCheckSettings(
            model=model, resonance="4:1", dv=1, vnb=tuple(from_yaw_pitch(30, -15))
        )
        expected = deploy_check(single).summary["days_to_depart"]["mean"]
        assert rows.query(
            "yaw_deg == 30 and pitch_deg == -15"
        ).days_to_depart.item() == pytest.approx(expected)


def test_a_search_that_finds_no_zone_is_drawn(command):
    ran = command("deploy", "zones", "--revs", 1, "--step-deg", 30, "--quick-days", 1)
    assert ran.code == 0 and "No green zone (a range" in ran.err


@pytest.mark.parametrize("revs", [1, 4])
def test_the_colour_bar_of_revolutions_has_whole_numbers(revs):
    result = perilune.deploy_zones(
        DeployZonesSettings(revs=revs, step_deg=10, dv_min=1.0, dv_max=1.2)
    )
    (plot,) = [plot for plot in draw_zones(result).plots if plot.name == "ranges"]
    bar = plot.figure.axes[-1]
    low, high = bar.get_ylim()
    assert [tick for tick in bar.get_yticks() if low <= tick <= high] == list(range(1, revs + 1))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("check", "--vnb", 0, 0, 0), "zero vector has no direction"),
        (("check", "--vnb", 1, 0, 0, "--yaw-deg", 3), "two directions"),
        (("check", "--dv", -1), "dv cannot be"),
        (("tolerance", "--trials", 5), "at least 368"),
        (("zones", "--dv-step", 1e-5), "larger steps"),
        (("zone",), "did you mean 'zones'"),
    ],
)
def test_refusals(refusal, words, cause):
    assert cause in refusal("deploy", *words)


def test_a_pass_in_the_first_half_revolution_is_shown_and_a_very_close_one_is_not_safe():
    settings = perilune.DeployCheckSettings(model="cr3bp", ta=200, yaw_deg=79.7, pitch_deg=20.2)
    result = perilune.deploy_check(settings)
    found, history = result.summary, result.tables["ranges"].query("days > 0.5")
    assert found["min_early_range_km"] == pytest.approx(history["range_km"].min(), abs=1e-3)
    assert (found["early_passes"], found["recontacts"], found["safe_fraction"]) == (1, 0, 0)
    assert found["safe_fraction_ci95"] is None and "first half revolution" in result.warnings[-1]


def test_a_close_approach_at_perilune_is_not_safe():
    result = deploy_check(DeployCheckSettings(ta=190, dv=1.0, trials=4))
    cases = result.tables["cases"]
    assert result.summary["perilune_dips"] > 30 and "at a later perilune" in result.warnings[0]
    assert not cases.safe[cases.perilune_range_km < 5000].any()


def test_the_interval_holds_what_other_revolutions_give():
    """The interval is of the long-run safe fraction, which one lucky run of revolutions may exceed."""
    stretches = [
        deploy_check(DeployCheckSettings(ta=230, dv=1.2, trials=12, first_rev=rev)).summary
        for rev in (1, 10, 19, 28)
    ]
    fractions = [found["safe_fraction"] for found in stretches]
    for found in stretches:
        low, high = found["safe_fraction_ci95"]
        assert low <= np.mean(fractions) <= high and high - low > 0.15
        assert low - 0.03 <= min(fractions)


def test_a_cubesat_has_its_own_area_and_a_real_spacecraft_its_own_calendar(baseline, tmp_path):
    light, same = (
        deploy_check(DeployCheckSettings(trials=1, revs=2, cubesat_cr_area_mass=area)).tables[
            "cases"
        ]
        for area in (0.3, None)
    )
    assert np.abs(light.days_to_depart - same.days_to_depart).max() > 0.1

    start = baseline.perilunes.tdb_s[10] + 2e5
    late = perilune.State(Epoch(start + 1500), baseline.trajectory.states(start))
    coast = perilune.propagate(late, 9)
    perilune.write_trajectory(coast, tmp_path / "coast.oem")
    grid = {"step_deg": 10, "revs": 2, "from_file": tmp_path / "coast.oem"}
    result = perilune.deploy_zones(DeployZonesSettings(**grid))
    window, zones = result.tables["calendar"].iloc[0], result.summary["zones"]
    opens = coast.state_at(window.opens).vector
    anomaly = true_anomaly_deg(opens, GM_MOON_KM3_S2)
    assert anomaly == pytest.approx(zones[int(window.zone) - 1]["ta_deg"][0], abs=0.01)


def test_a_spacecraft_at_another_phase_is_kept_there(baseline, tmp_path):
    time, late_s = baseline.perilunes.tdb_s[10] + 2e5, 20 * 3600
    seen = baseline.trajectory.states(time, frame="earth-moon-rotating")
    perilune.write_state(
        perilune.State(Epoch(time + late_s), seen, frame="earth-moon-rotating"), tmp_path / "a.opm"
    )
    result = deploy_check(DeployCheckSettings(from_file=tmp_path / "a.opm", trials=2, revs=1))
    assert any("keeps that offset" in warning for warning in result.warnings)
