"""Captures that are searched for from an arrival on any date."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import perilune
from perilune import (
    CaptureCorrectSettings,
    CaptureFlySettings,
    CaptureMapSettings,
    CaptureMatchSettings,
)
from perilune.formats.schedule import read_schedule
from perilune.runs.chunks import Execution
from perilune.studies.capture.match import advice
from perilune.studies.capture.scenario import STATE_COLUMNS, Scenario
from perilune.studies.capture.settings import ThrustConstraints

SMALL = {"epochs": 3, "nodes": 9, "anomalies": 9}


@pytest.fixture(scope="module")
def arrival():
    """The map's median crossing, on another date and 4% heavier."""
    rows = perilune.capture_map(CaptureMapSettings(**SMALL)).tables["crossings"]
    row = rows.sort_values("jacobi").iloc[len(rows) // 2]
    state = perilune.State(
        "2028-09-14", row[list(STATE_COLUMNS)].to_numpy(float), frame="earth-moon-rotating"
    )
    vector = tuple(state.to(frame="j2000").vector)
    return {
        "state": vector,
        "state_epoch": "2028-09-14",
        "arrival_mass_kg": 1.04 * row.mass_kg,
        "reaim_days": 10,
    }


def propagated_again(result, folder, **orbit):
    files = perilune.save_run(result, folder, report=False)
    settings = CaptureFlySettings(
        arrival=files / "arrival.opm", schedule=files / "schedule.csv", lifetime_days=0, **orbit
    )
    return perilune.capture_fly(settings).summary, read_schedule(files / "schedule.csv")


def test_it_is_captured_as_the_match_foresees_and_saves_propellant(arrival, tmp_path):
    assert (
        perilune.capture_match(CaptureMatchSettings(**arrival, **SMALL)).summary["outlook"]
        == "likely"
    )
    result = perilune.capture_correct(CaptureCorrectSettings(**arrival))
    found, (again, _) = result.summary, propagated_again(result, tmp_path)
    assert result.failure is None and again["in_science_orbit"]
    assert 100 <= again["perilune_altitude_km"] <= 105 and abs(again["perilune_argument_deg"]) < 2
    assert again["propellant_kg"] == pytest.approx(found["propellant_kg"], abs=1e-6)
    assert found["propellant_kg"] <= found["first_feasible_propellant_kg"]
    assert found["reaim_propellant_kg"] > 0 and found["lifetime_days"] > 1
    assert found["saving_stopped_by"]
    assert any("before the arrival's first state" in warning for warning in result.warnings)


@pytest.mark.slow
def test_the_orbit_may_be_circular(arrival, tmp_path):
    orbit = {"semi_major_axis_km": 3500, "eccentricity": 0}
    result = perilune.capture_correct(CaptureCorrectSettings(**arrival, **orbit, lifetime_days=0))
    again, _ = propagated_again(result, tmp_path, **orbit)
    assert result.failure is None and again["eccentricity"] < 0.005


@pytest.mark.slow
def test_the_constraints_on_the_thrust_are_kept(arrival, tmp_path):
    constraints = {"max_turn_deg": 60, "coast_first_perilune": True, "reaim_days": 25}
    result = perilune.capture_correct(
        CaptureCorrectSettings(**arrival | constraints, lifetime_days=0)
    )
    again, schedule = propagated_again(result, tmp_path)
    assert result.failure is None and again["in_science_orbit"] and again["coasts_through_perilune"]
    aims = schedule.directions / np.linalg.norm(schedule.directions, axis=1, keepdims=True)
    assert np.sum(aims[1:] * aims[:-1], axis=1).min() > np.cos(np.radians(60))


def thrust_in_shadow_s(spice, result, folder):
    """From the exported files, with SPICE's Sun and Earth and the discs as seen from the spacecraft."""
    files = perilune.save_run(result, folder, report=False)
    path, schedule = (
        perilune.read_trajectory(files / "capture.oem"),
        read_schedule(files / "schedule.csv"),
    )
    step_s = 30.0
    burns = zip(schedule.starts, schedule.stops, strict=True)
    times = np.concatenate(
        [np.append(np.arange(start, stop, step_s), stop) for start, stop in burns]
    )
    times = np.clip(times, path.start.tdb_s, path.stop.tdb_s)
    hours = np.arange(times[0] - 3600.0, times[-1] + 7200.0, 3600.0)
    spacecraft = path.states(times)[:, :3]
    to_sun, to_earth = (
        CubicSpline(hours, spice.spkpos(body, hours, "J2000", "NONE", "MOON")[0])(times)
        - spacecraft
        for body in ("SUN", "EARTH")
    )
    sun_km, shaded = np.linalg.norm(to_sun, axis=1), np.zeros(len(times), dtype=bool)
    for to_body, radius_km in ((-spacecraft, 1737.4), (to_earth, 6378.1366)):
        body_km = np.linalg.norm(to_body, axis=1)
        apart = np.arccos(np.sum(to_sun * to_body, axis=1) / sun_km / body_km)
        shaded |= apart < np.arcsin(695700.0 / sun_km) + np.arcsin(radius_km / body_km)
    return step_s * shaded.sum()


@pytest.mark.slow
def test_the_exported_thrust_keeps_out_of_the_shadows_only_if_asked(arrival, spice, tmp_path):
    asked = CaptureCorrectSettings(**arrival, lifetime_days=0)
    free = perilune.capture_correct(asked)
    shaded_s = thrust_in_shadow_s(spice, free, tmp_path / "free")
    assert shaded_s > 3600
    assert shaded_s == pytest.approx(60 * free.summary["thrust_in_shadow_min"], rel=0.02)

    sunlit = perilune.capture_correct(asked.changed(thrust_in_shadow=False))
    assert sunlit.failure is None and sunlit.summary["in_science_orbit"]
    assert thrust_in_shadow_s(spice, sunlit, tmp_path / "sunlit") == 0


def test_a_small_tank_lowers_the_outlook(arrival):
    found = perilune.capture_match(CaptureMatchSettings(**arrival, **SMALL, propellant_kg=0.3))
    assert found.summary["outlook"] == "unlikely" and "--propellant-kg" in found.warnings[0]


@pytest.mark.slow
def test_a_fast_arrival_is_told_to_reaim_and_that_brings_it_nearer(arrival):
    seen = perilune.State("2028-09-14", arrival["state"]).to(frame="earth-moon-rotating").vector
    fast = perilune.State(
        "2028-09-14", seen * [1, 1, 1, 1.6, 1.6, 1.6], frame="earth-moon-rotating"
    )
    state = tuple(fast.to(frame="j2000").vector)
    asked = CaptureMatchSettings(state=state, state_epoch="2028-09-14", **SMALL)
    first = perilune.capture_match(asked)
    assert first.summary["outlook"] != "likely" and "give --reaim-days 15" in first.warnings[0]
    gap_m_s = perilune.capture_match(asked.changed(reaim_days=15)).summary["join_gap_m_s"]
    assert gap_m_s is not None and gap_m_s < (first.summary["join_gap_m_s"] or np.inf)


def test_the_advice_never_repeats_a_flag_that_is_at_its_limit():
    assert "--reaim-days 60" in advice(ThrustConstraints(reaim_days=50))
    # The fixture `arrival` follows this advice, and is captured.
    assert (
        advice(ThrustConstraints(reaim_days=60))
        == "aim the arrival at a crossing of 'perilune capture map'"
    )


@pytest.mark.parametrize(
    ("altitude_km", "argument_deg", "matches"),
    [(102, 1, True), (89, 0, False), (107, 0, False), (102, 8, False)],
)
def test_the_science_orbit_has_a_perilune_s_altitude_and_argument(
    altitude_km, argument_deg, matches
):
    orbit = Scenario(CaptureMapSettings(), Execution()).orbit
    assert (
        orbit.matches(np.array([4287, 1 - (1737.4 + altitude_km) / 4287, 89, argument_deg]))
        == matches
    )
