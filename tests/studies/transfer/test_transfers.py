import re
from itertools import pairwise

import independent
import numpy as np
import pytest

import perilune
from perilune import TransferBetweenSettings, TransferHomeSettings, TransferOutSettings
from perilune.environment.gravity import load_gravity
from perilune.formats.files import model_recorded_in

GM_EARTH, EARTH_RADIUS = 398600.435507, 6378.1366


def exported(result, folder):
    return perilune.read_trajectory(
        perilune.save_run(result, folder, report=False) / "transfer.oem"
    )


def ends(segment):
    times = segment.knots[[0, -1]]
    return times, segment(times)


def joins_m_s(path):
    jumps = np.array([ends(b)[1][0] - ends(a)[1][1] for a, b in pairwise(path.segments)])
    assert np.abs(jumps[:, :3]).max() < 1e-3
    return 1e3 * np.linalg.norm(jumps[:, 3:], axis=1)


def worst_leg_km(spice, path):
    forces, worst = {"field": load_gravity(8), "cr_area_mass": 0.006, "j2": True}, 0.0
    for (first, last), states in map(ends, path.segments):
        propagated = independent.propagate(spice, states[0], first, last - first, **forces)
        worst = max(worst, np.linalg.norm(propagated[:3] - states[1, :3]))
    return worst


def about_earth(spice, path, time):
    return path.states(time) - spice.spkezr("EARTH", time, "J2000", "NONE", "MOON")[0]


def test_out_by_flyby_is_what_its_file_says(baseline, sized_spice, tmp_path):
    result = perilune.transfer_out(TransferOutSettings(arrive="2029-08-10", window_days=7))
    found, path = result.summary, exported(result, tmp_path)
    assert found["converged"] and found["total_dv_m_s"] < 430 and found["flight_days"] <= 5.5
    assert joins_m_s(path) == pytest.approx([burn["dv_m_s"] for burn in found["burns"]], abs=1e-4)
    assert joins_m_s(path).sum() == pytest.approx(found["total_dv_m_s"], abs=1e-4)
    assert worst_leg_km(sized_spice, path) < 0.1
    assert (
        np.linalg.norm(
            (path.states(path.stop.tdb_s) - baseline.trajectory.states(path.stop.tdb_s))[:3]
        )
        < 0.01
    )
    assert 100 <= path.perilunes.radius_km.min() - 1737.4 < 100.1
    position, velocity = np.split(about_earth(sized_spice, path, path.start.tdb_s), 2)
    pole = sized_spice.pxform("IAU_EARTH", "J2000", path.start.tdb_s)[:, 2].copy()
    assert np.linalg.norm(position) - EARTH_RADIUS == pytest.approx(185, abs=0.01)
    assert np.degrees(sized_spice.vsep(np.cross(position, velocity), pole)) == pytest.approx(
        28.5, abs=0.001
    )
    parked = np.cross(np.cross(position, velocity), position)
    parked *= np.sqrt(GM_EARTH / np.linalg.norm(position)) / np.linalg.norm(parked)
    assert 1e3 * np.linalg.norm(velocity - parked) == pytest.approx(
        found["injection_dv_m_s"], abs=0.01
    )
    assert velocity @ velocity - 2 * GM_EARTH / np.linalg.norm(position) == pytest.approx(
        found["c3_km2_s2"], abs=1e-4
    )
    assert result.tables["opportunities"].total_dv_m_s.min() == pytest.approx(
        found["total_dv_m_s"], abs=0.1
    )
    assert result.tables["flight_times"].total_dv_m_s.is_monotonic_decreasing
    assert found["optimal"] and found["stop_reason"] == "first-order optimum"
    assert found["kkt_residual"] <= 1e-3
    assert any("Lunar gravity of degree 9 to 100 is left out" in w for w in result.warnings)
    assert model_recorded_in(tmp_path / "transfer.oem") == perilune.EphemerisModel(earth_j2=True)


def test_home_from_a_northern_four_to_one_meets_the_corridor(sized_spice, tmp_path):
    orbit = perilune.build_baseline("2031-02-01", revolutions=4, resonance="4:1", branch="north")
    settings = TransferHomeSettings(depart="2031-02-10", window_days=8, flight_path_angle_deg=-7.5)
    result = perilune.transfer_home(settings, baseline=orbit)
    path = exported(result, tmp_path)
    position, velocity = np.split(about_earth(sized_spice, path, path.stop.tdb_s), 2)
    assert result.summary["total_dv_m_s"] == pytest.approx(joins_m_s(path).sum(), abs=1e-4)
    assert result.summary["total_dv_m_s"] < 500
    assert np.linalg.norm(position) - EARTH_RADIUS == pytest.approx(122, abs=0.01)
    assert 90 - np.degrees(sized_spice.vsep(position, velocity)) == pytest.approx(-7.5, abs=0.001)
    assert path.states(path.start.tdb_s) == pytest.approx(
        orbit.trajectory.states(path.start.tdb_s), abs=1e-3
    )
    fixed = sized_spice.pxform("J2000", "IAU_EARTH", path.stop.tdb_s) @ position
    where = result.summary["entry_longitude_deg"], result.summary["entry_latitude_deg"]
    assert np.degrees(sized_spice.reclat(fixed)[1:]) == pytest.approx(where, abs=0.5)


@pytest.mark.slow
def test_a_ballistic_transfer_is_nearly_free(baseline, tmp_path):
    settings = TransferOutSettings(
        arrive="2030-05-01", window_days=7, route="ballistic", min_days=110, max_days=130
    )
    result = perilune.transfer_out(settings)
    path = exported(result, tmp_path)
    assert result.summary["converged"] and 110 <= result.summary["flight_days"] <= 130
    assert joins_m_s(path).sum() < 50
    assert path.states(path.stop.tdb_s) == pytest.approx(
        baseline.trajectory.states(path.stop.tdb_s), abs=0.01
    )


def test_an_inclination_that_cannot_be_had_is_named_and_the_attempt_kept(
    command, summary, tmp_path
):
    words = "transfer out --route direct --arrive 2027-01-05 --window-days 0 --inclination-deg 1 --max-days 4"
    ran = command(*words.split(), "--out", "run", "--no-report")
    kept = perilune.load_run(tmp_path / "run")
    assert ran.code == 1 and "inclination cannot be met" in ran.err
    assert not kept.summary["converged"] and kept.summary["inclination_deg"] > 5
    assert (tmp_path / "run" / "transfer.oem").exists() and not kept.tables[
        "opportunities"
    ].found.any()
    steeper = re.search(r"give --inclination-deg (\d+)", ran.err)[1]
    assert summary(*words.replace("deg 1 ", f"deg {steeper} ").split())["converged"]


def test_a_rendezvous_stands_off_and_its_drifts_match_brute_force(baseline, tmp_path):
    epoch, frame = perilune.Epoch.parse("2027-03-05 TDB"), "earth-moon-rotating"
    late = perilune.State(
        epoch, baseline.trajectory.states(epoch.tdb_s - 7200, frame=frame), frame=frame
    )
    perilune.write_state(late.to(frame="j2000"), tmp_path / "vehicle.opm")
    settings = TransferBetweenSettings(
        from_file=tmp_path / "vehicle.opm", max_days=6, stand_off_km=5, drift_days=3
    )
    result = perilune.transfer_between(settings)
    found, path = result.summary, exported(result, tmp_path / "run")
    assert path.start.seconds_since(epoch) == pytest.approx(0, abs=1e-3)
    assert (
        joins_m_s(path).sum() == pytest.approx(found["total_dv_m_s"], abs=1e-4)
        and found["total_dv_m_s"] < 15
    )
    arrival = perilune.Epoch.parse(found["arrival_epoch"]).tdb_s
    apart = path.states(arrival + 1e-3) - baseline.trajectory.states(arrival + 1e-3)
    assert np.linalg.norm(apart.reshape(2, 3), axis=1) == pytest.approx([5, 0], abs=1e-4)
    assert found["min_range_km"] > 4.9 and not result.warnings
    for segment, drift in zip(path.segments[:-1], found["missed_burns"][:-1], strict=True):
        (_, time), (_, state) = ends(segment)
        days = (arrival - time) / 86400 + 3
        free = perilune.propagate(
            perilune.State(perilune.Epoch(time), state),
            days,
            perilune.EphemerisModel(earth_j2=True),
        )
        times = np.linspace(time, free.stop.tdb_s, 200_000)
        least = np.linalg.norm(
            (free.states(times) - baseline.trajectory.states(times))[:, :3], axis=1
        ).min()
        assert drift["min_range_km"] == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("out --arrive 2020-01-01", "not inside the baseline"),
        ("out --route ballistic --max-days 10", "50 to 250"),
        ("out --min-days 5 --max-days 4", "above max_days"),
        ("home --flight-path-angle-deg 6", "an entry descends"),
        ("between", "--from is required"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal("transfer", *words.split())


@pytest.mark.slow
def test_home_by_a_ballistic_route_is_nearly_free_and_is_cut_into_coasts_that_can_be_followed(
    sized_spice, tmp_path
):
    result = perilune.transfer_home(TransferHomeSettings(route="ballistic", window_days=7))
    assert result.failure is None and result.summary["total_dv_m_s"] < 50
    tiny = [burn["dv_m_s"] for burn in result.summary["burns"] if burn["name"] == "re-aim"]
    assert 0 < max(tiny) < 0.005 and any(
        "amplify numerical errors" in warning for warning in result.warnings
    )
    path = perilune.read_trajectory(
        perilune.save_run(result, tmp_path, report=False) / "transfer.oem"
    )
    assert worst_leg_km(sized_spice, path) < 0.1


def test_an_insertion_at_the_very_perilune_is_found_though_it_is_costly():
    found = perilune.transfer_out(
        TransferOutSettings(route="direct", arrive="2030-07-10T16:00", window_days=0)
    )
    assert found.failure is None and any("costly" in warning for warning in found.warnings)
