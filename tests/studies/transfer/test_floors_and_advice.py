"""Altitude floors hold on the exported trajectory, and every flag that a message advises helps."""

import json
import re
import shlex

import numpy as np
import pytest

import perilune
from perilune import TransferBetweenSettings, TransferHomeSettings, TransferOutSettings
from perilune.environment.terrain import lola
from perilune.runs.chunks import Execution
from perilune.studies.transfer import relaxation
from perilune.studies.transfer.earth import design
from perilune.studies.transfer.floors import first_descent, is_low_orbit
from perilune.studies.transfer.relaxation import diagnose
from perilune.studies.transfer.search import TransferSearch

START = perilune.Epoch.parse("2028-03-01 TDB")
RADIUS = 1737.4


def orbiting(perilune_km, apolune_km=None, anomaly_deg=0.0, inclination_deg=86.0):
    low, high = RADIUS + perilune_km, RADIUS + (apolune_km or perilune_km)
    elements = perilune.Elements(
        (low + high) / 2, (high - low) / (high + low), inclination_deg, 20, 0, anomaly_deg
    )
    return perilune.State.from_elements(START, elements, frame="moon-me").to(frame="j2000")


def written(state, path):
    perilune.write_state(state, path)
    return path


def low_baseline(folder, altitude_km):
    path = folder / "low.oem"
    perilune.write_trajectory(
        perilune.propagate(orbiting(altitude_km, inclination_deg=90), 6), path
    )
    return path


def rendezvous(folder, vehicle, target, **settings):
    files = {
        "from_file": written(vehicle, folder / "a.opm"),
        "to": written(target, folder / "b.opm"),
    }
    return perilune.transfer_between(TransferBetweenSettings(**files, drift_days=0.1, **settings))


def sampled(result, folder):
    """The exported file's times and lunar altitudes, and its least clearance of the terrain."""
    run = perilune.save_run(result, folder / "run", report=False)
    path = perilune.read_trajectory(run / "transfer.oem")
    times = path.times(20)
    positions = path.states(times, frame="moon-me")[:, :3]
    km = np.linalg.norm(positions, axis=1) - RADIUS
    return times, km, (km - lola().elevation_below_km(positions)).min()


def advised(text, after="give"):
    """The flags and values that follow that word."""
    return shlex.split(re.search(after + r'((?: --[a-z-]+ (?:"[^"]+"|\d+(?:\.\d+)?))+)', text)[1])


def test_the_first_descent_is_the_crossing_of_the_floor_or_the_start():
    model = perilune.EphemerisModel(degree=0)
    falling = perilune.propagate(orbiting(20, 400, anomaly_deg=180), 0.2, model)
    crossing = first_descent(falling, "moon", 100)
    assert np.linalg.norm(falling.states(crossing)[:3]) - RADIUS == pytest.approx(100, abs=1e-3)
    assert crossing < falling.perilunes.tdb_s[0] and first_descent(falling, "moon", 10) == np.inf
    under = perilune.propagate(orbiting(20, 400, anomaly_deg=-20), 0.2, model)
    assert first_descent(under, "moon", 100) == START.tdb_s
    assert not is_low_orbit(under, 100) and is_low_orbit(under, 500)


def test_a_vehicle_on_an_impact_course_keeps_the_whole_floor(tmp_path):
    course, target = orbiting(-300, 9000, anomaly_deg=200), orbiting(1000, 6000, anomaly_deg=-110)
    result = rendezvous(tmp_path, course, target, max_days=0.4)
    _, km, _ = sampled(result, tmp_path)
    assert result.summary["converged"] and km.min() >= 100
    assert result.summary["min_moon_altitude_km"] == pytest.approx(km.min(), abs=0.5)
    assert result.summary["missed_burns"][0]["impact"]
    assert any("must depart by" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("altitude_km", "code"), [pytest.param(100, 0, marks=pytest.mark.slow), (60, 1)]
)
def test_the_default_floor_is_named_when_it_bars_a_low_orbit(
    command, summary, tmp_path, altitude_km, code
):
    """The orbit at 100 km rises above the floor at times, where it can be joined at a high cost."""
    words = [
        "transfer",
        "out",
        "--route",
        "direct",
        "--baseline",
        low_baseline(tmp_path, altitude_km),
    ]
    words += ["--arrive", "2028-03-03T12:00", "--window-days", "0.2"]
    ran = command(*words, "--no-report", "--json")
    assert (
        ran.code == code
        and "--flyby-altitude-km is too high" in ran.err
        and "inclination" not in ran.err
    )
    found = summary(*words, *advised(ran.err))
    assert found["converged"] and found["min_moon_altitude_km"] < 100
    if not code:
        assert found["total_dv_m_s"] < 0.8 * json.loads(ran.out)["total_dv_m_s"]


@pytest.mark.slow
def test_a_vehicle_that_dives_under_the_floor_climbs_and_stays_above_it(tmp_path):
    vehicle = orbiting(-30, 800, anomaly_deg=-38)
    result = rendezvous(tmp_path, vehicle, orbiting(500, anomaly_deg=30), max_days=0.1)
    times, km, clearance = sampled(result, tmp_path)
    km = km[times >= perilune.Epoch.parse(result.summary["departure_epoch"]).tdb_s]
    reached = np.argmax(km >= 100)
    assert result.summary["converged"] and clearance > 0 and reached > 0
    assert np.all(np.diff(km[:reached]) > -1e-6) and km[reached:].min() >= 100
    assert any(
        "below the transfer's minimum altitude of 100 km" in warning for warning in result.warnings
    )


@pytest.mark.slow
def test_between_two_low_orbits_only_the_default_floor_gives_way(tmp_path):
    ends = orbiting(50), orbiting(60, anomaly_deg=1)
    default = rendezvous(tmp_path, *ends, max_days=0.06)
    stated = rendezvous(tmp_path, *ends, max_days=0.06, flyby_altitude_km=100)
    assert any(
        "both orbit below the transfer's default minimum" in warning for warning in default.warnings
    )
    assert sampled(stated, tmp_path)[1].max() >= 100 and stated.summary["converged"]
    advice = advised(" ".join(stated.warnings), "less with")
    assert advice == ["--flyby-altitude-km", f"{default.settings.flyby_altitude_km:g}"]
    assert default.summary["total_dv_m_s"] < 0.5 * stated.summary["total_dv_m_s"]


@pytest.mark.slow
def test_a_floor_among_the_mountains_is_raised_aloud(tmp_path):
    # To catch up, the vehicle dives as low as it may, here over the far side's highlands.
    ends = (orbiting(100, anomaly_deg=deg, inclination_deg=5) for deg in (0, 15))
    result = rendezvous(tmp_path, *ends, max_days=0.085, flyby_altitude_km=0)
    assert result.summary["converged"] and sampled(result, tmp_path)[2] > 0
    assert any("altitude is raised from 0 km to 12 km" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_return_from_under_the_floor_climbs(tmp_path):
    settings = TransferHomeSettings(
        route="direct", baseline=low_baseline(tmp_path, 50), depart="2028-03-02", window_days=0.1
    )
    result = perilune.transfer_home(settings)
    times, km, clearance = sampled(result, tmp_path)
    km = km[times >= perilune.Epoch.parse(result.summary["departure_epoch"]).tdb_s]
    assert result.summary["converged"] and clearance > 0
    assert np.all(np.diff(km[: np.argmax(km > 1000)]) > -1e-6)


@pytest.mark.slow
def test_the_advice_on_a_costly_transfer_lowers_its_cost():
    settings = TransferOutSettings(route="direct", arrive="2030-07-10T16:00", window_days=0)
    costly = perilune.transfer_out(settings)
    flag, days = advised(" ".join(costly.warnings), "less with")
    cheaper = perilune.transfer_out(settings.changed(window_days=float(days)))
    assert flag == "--window-days"
    assert cheaper.summary["total_dv_m_s"] < 0.8 * costly.summary["total_dv_m_s"]


@pytest.mark.slow
def test_a_floor_above_the_perilune_is_named(command, summary, baseline):
    epoch = perilune.Epoch(baseline.perilunes.tdb_s[70]).iso("TDB", 0)
    words = ["transfer", "out", "--route", "direct", "--arrive", epoch, "--window-days", "0"]
    ran = command(*words, "--flyby-altitude-km", "9000", "--no-report")
    assert ran.code == 1 and "--flyby-altitude-km is too high" in ran.err
    assert summary(*words, *advised(ran.err))["converged"]


@pytest.mark.slow
def test_a_limit_is_blamed_only_if_it_binds_and_its_advice_gives_a_transfer(summary, monkeypatch):
    """An impulsive transfer nearly always exists, so the search is made to miss it."""
    settings = TransferHomeSettings(route="direct", depart="2027-01-05", window_days=0, max_days=3)
    solution, search, found, *_ = design(settings, None, Execution(1, None))
    recovered, failure = diagnose(search, search.route, found.failed(), 15)
    assert failure is None
    assert recovered.plans.cost_m_s[0] == pytest.approx(solution.total_dv_m_s, rel=0.01)
    monkeypatch.setattr(TransferSearch, "run_from", lambda *_: found.failed())
    words = [
        "transfer",
        "home",
        "--route",
        "direct",
        "--depart",
        "2027-01-05",
        "--window-days",
        "0",
        "--max-days",
        "3",
    ]
    steps = list(relaxation._relaxations(search.route, search.opportunity_edges, 15))
    for step, cause in zip(steps, ("flight time", "window"), strict=True):
        monkeypatch.setattr(relaxation, "_relaxations", lambda *_, only=step: [only])
        failure = diagnose(search, search.route, found.failed(), 15)[1]
        assert f"the {cause} cannot be met" in failure
        assert summary(*words, *advised(failure))["total_dv_m_s"] < solution.total_dv_m_s


@pytest.mark.slow
def test_the_advice_on_a_rendezvous_that_is_not_found_gives_one(command, summary, tmp_path):
    vehicle = written(orbiting(200), tmp_path / "a.opm")
    target = written(orbiting(200, anomaly_deg=180), tmp_path / "b.opm")
    words = ["transfer", "between", "--from", vehicle, "--to", target, "--burns", "2"]
    ran = command(*words, "--max-days", "0.02", "--no-report")
    assert ran.code == 1
    assert summary(*words, *advised(ran.err))["converged"]


@pytest.mark.slow
def test_the_advised_stand_off_and_degree_end_their_warnings(tmp_path):
    ends = orbiting(500), orbiting(550, anomaly_deg=3)
    first = " ".join(rendezvous(tmp_path, *ends, max_days=0.06).warnings)
    stand_off_km, degree = float(advised(first, "Give")[1]), int(advised(first, "approach;")[1])
    second = rendezvous(tmp_path, *ends, max_days=0.06, stand_off_km=stand_off_km, degree=degree)
    assert second.summary["converged"] and second.data_used["degree"] == degree
    assert not any("arrival burn" in each or "left out" in each for each in second.warnings)


@pytest.mark.parametrize(
    ("position_km", "velocity_km_s", "flags", "cause"),
    [
        (1e9, 0, [], "km/s to cover"),
        (RADIUS + 15, -2, [], "check the states"),
        (20_000, 0, ["--depart", "2028-03-05"], "give an earlier --depart"),
        (20_000, 0, ["--depart", "2028-02-01"], "give a later one"),
    ],
)
def test_a_vehicle_that_cannot_depart_is_refused(
    refusal, tmp_path, position_km, velocity_km_s, flags, cause
):
    state = perilune.State(START, np.array([position_km, 0, 0, velocity_km_s, 0, 0.0]))
    files = written(state, tmp_path / "a.opm"), written(orbiting(5000), tmp_path / "b.opm")
    words = ["transfer", "between", "--from", files[0], "--to", files[1], "--max-days", 1]
    assert cause in refusal(*words, *flags)
