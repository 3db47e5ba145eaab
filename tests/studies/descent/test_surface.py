"""Landings and ascents, as their exported files are propagated again by SciPy with SPICE."""

from itertools import pairwise

import independent
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import perilune
from perilune import AscendSettings, DescendSiteSettings
from perilune.environment.gravity import load_gravity

RADIUS, EXHAUST_KM_S = 1737.4, 320 * 9.80665e-3


def exported(result, folder):
    return perilune.read_trajectory(
        next(perilune.save_run(result, folder, report=False).glob("*.oem"))
    )


def fixed(spice, path, times):
    pairs = zip(np.atleast_1d(times), path.states(np.atleast_1d(times)), strict=True)
    return np.array([spice.sxform("J2000", "MOON_ME", time) @ state for time, state in pairs])


def heights_km(states):
    x, y, z = states.T[:3]
    ground = independent.lola_km(*np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
    return np.linalg.norm(states[:, :3], axis=1) - RADIUS - ground


def check_on_site(spice, path, time, lat, lon, found):
    elevation = independent.lola_km(lat, lon)
    position, end = (
        spice.latrec(RADIUS + elevation, *np.radians([lon, lat])),
        fixed(spice, path, time)[0],
    )
    assert found["site_elevation_km"] == pytest.approx(elevation, abs=1e-4)
    assert np.linalg.norm(end[:3] - position) < 0.03 and np.linalg.norm(end[3:]) < 2e-3
    for body in ("sun", "earth"):
        toward = spice.spkpos(body, time, "MOON_ME", "NONE", "MOON")[0] - position
        angle = 90 - np.degrees(spice.vsep(toward, position))
        assert found[f"{body}_elevation_deg"] == pytest.approx(angle, abs=0.01)


def check_propagation(spice, coasts):
    """Of a loiter in the low orbit only the last revolution, since SciPy is slow there."""
    forces = {"field": load_gravity(8), "cr_area_mass": 0.006, "planets": True}
    for segment in coasts:
        first, last = segment.knots[[0, -1]]
        if np.linalg.norm(segment(segment.knots)[:, :3], axis=1).max() < RADIUS + 200:
            first = max(first, last - 7200)
        propagated = independent.propagate(spice, segment(first), first, last - first, **forces)
        assert np.linalg.norm((propagated - segment(last))[:3]) < 0.02


def check_coasts(spice, path, coasts, found):
    check_propagation(spice, coasts)
    times = np.arange(coasts[0].knots[0], coasts[-1].knots[-1], 0.5)
    times = times[np.linalg.norm(path.states(times)[:, :3], axis=1) < RADIUS + 40]
    least = heights_km(fixed(spice, path, np.append(times, coasts[-1].knots[-1]))).min()
    assert found["min_clearance_km"] == pytest.approx(least, abs=0.05)


def joins_m_s(coasts):
    return sum(
        1e3 * np.linalg.norm((b(b.knots[0]) - a(a.knots[-1]))[3:]) for a, b in pairwise(coasts)
    )


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (89.9, 0),
        (0, 180),
        pytest.param(-89.5, 130, marks=pytest.mark.slow),
        pytest.param(20, -100, marks=pytest.mark.slow),
    ],
)
def test_a_direct_landing_ends_on_the_ground_at_the_site(lat, lon, spice, tmp_path):
    result = perilune.descend_site(DescendSiteSettings(lat=lat, lon=lon))
    found, path = result.summary, exported(result, tmp_path)
    assert result.failure is None and found["min_clearance_km"] > 0
    check_on_site(spice, path, path.stop.tdb_s, lat, lon, found)
    assert found["flown"]["landing_dv_m_s"] == pytest.approx(
        found["analytic"]["landing_dv_m_s"], rel=0.03
    )
    assert found["propellant_kg"] == pytest.approx(
        1000 * -np.expm1(-found["total_dv_m_s"] / 1e3 / EXHAUST_KM_S)
    )
    said = " ".join(result.warnings)
    assert ("--via low-orbit" in said) == (found["total_dv_m_s"] > 2550)
    assert ("the lander crashes" in said) == (found["flyby_clearance_km"] < 0)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_any_site_is_cheap_through_a_low_orbit(seed, baseline, spice, tmp_path, caplog):
    draw = np.random.default_rng(seed).uniform
    lat, lon = np.degrees(np.arcsin(draw(-1, 1))), draw(-180, 180)
    epoch = str(perilune.Epoch.parse("2027-01-01").plus(days=draw(0, 2000)))
    result = perilune.descend_site(
        DescendSiteSettings(lat=lat, lon=lon, epoch=epoch, via="low-orbit"), baseline=baseline
    )
    found, path = result.summary, exported(result, tmp_path)
    *coasts, turn = path.segments
    assert not caplog.records
    assert (
        result.failure is None and found["total_dv_m_s"] < 2700 and found["min_clearance_km"] >= 5
    )
    check_on_site(spice, path, path.stop.tdb_s, lat, lon, found)
    check_coasts(spice, path, coasts, found)
    assert found["total_dv_m_s"] == pytest.approx(
        joins_m_s(coasts) + found["flown"]["landing_dv_m_s"], abs=0.01
    )

    first, last = turn.knots[[0, -1]]
    push, field = found["thrust_to_weight"] * independent.GM["MOON"] / RADIUS**2, load_gravity(8)

    def rates(t, y):
        turning = spice.sxform("J2000", "MOON_ME", first + t)
        over_ground = turning[:3, :3].T @ (turning @ y)[3:]
        thrust = push / (1 - push * t / EXHAUST_KM_S) * over_ground / np.linalg.norm(over_ground)
        return [*y[3:], *(independent.acceleration(spice, first + t, y[:3], field) - thrust)]

    propagated = solve_ivp(
        rates, (0, last - first), turn(first), "DOP853", rtol=1e-10, atol=1e-9
    ).y[:, -1]
    assert np.linalg.norm((propagated - turn(last))[:3]) < 0.02
    assert heights_km(fixed(spice, path, np.arange(first, last, 0.2))).min() > -0.005


def test_the_south_pole_in_half_a_day():
    found = perilune.descend_site(
        DescendSiteSettings(lat=-90, via="low-orbit", max_days=0.5)
    ).summary
    assert found["total_dv_m_s"] < 2500 and found["flight_days"] <= 0.5
    assert 700 < found["transfer_dv_m_s"] < 730


@pytest.mark.parametrize("via", [pytest.param("direct", marks=pytest.mark.slow), "low-orbit"])
def test_a_landing_waits_for_the_morning_sun(via, spice, tmp_path):
    limits = {"min_sun_elevation_deg": 5, "max_sun_elevation_deg": 14, "sun": "rising"}
    result = perilune.descend_site(DescendSiteSettings(lat=20, lon=30, via=via, **limits))
    path = exported(result, tmp_path)
    check_on_site(spice, path, path.stop.tdb_s, 20, 30, result.summary)
    assert result.failure is None and 4.999 <= result.summary["sun_elevation_deg"] <= 14.001
    up, later = spice.latrec(1.0, *np.radians([30, 20])), path.stop.tdb_s + 3600
    higher = 90 - np.degrees(
        spice.vsep(spice.spkpos("SUN", later, "MOON_ME", "NONE", "MOON")[0], up)
    )
    assert result.summary["sun_rising"] and higher > result.summary["sun_elevation_deg"]


def test_an_ascent_meets_the_gateway_where_it_then_is(baseline, spice, tmp_path):
    landed = baseline.trajectory.start.plus(days=400)
    settings = AscendSettings(lat=-60, lon=75, landed=str(landed), stay_days=3, max_stay_days=0)
    result = perilune.ascend(settings, baseline=baseline)
    found, path = result.summary, exported(result, tmp_path)
    assert result.failure is None and path.start.seconds_since(landed) == pytest.approx(
        3 * 86400, abs=0.01
    )
    check_on_site(spice, path, path.start.tdb_s, -60, 75, found)
    check_propagation(spice, path.segments[1:])
    gap = path.states(path.stop.tdb_s) - baseline.trajectory.states(path.stop.tdb_s)
    assert np.linalg.norm(gap[:3]) < 0.01 and np.linalg.norm(gap[3:]) < 1e-5
    assert found["total_dv_m_s"] == pytest.approx(
        found["ascent_dv_m_s"] + joins_m_s(path.segments[1:]), abs=0.01
    )


@pytest.mark.slow
def test_a_quick_abort_never_costs_less_than_a_slow_return():
    rows = perilune.ascend(AscendSettings(max_stay_days=6, max_days=2)).tables["stays"]
    quick, slow = (rows[rows.max_days == days].total_dv_m_s.to_numpy() for days in (1, 2))
    assert np.all(slow <= quick + 1) and np.ptp(quick) > 100


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("descend site --via low-orbit --lat 60 --inclination-deg 20", "never passes over"),
        ("descend site --lat 0 --lon 180 --min-earth-elevation-deg 5", "Earth"),
        ("descend site --terrain-file nowhere.tif", "cannot read"),
        ("ascend --landed 2001-01-01 --epoch 2027-01-01", "--landed"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal(*words.split())
