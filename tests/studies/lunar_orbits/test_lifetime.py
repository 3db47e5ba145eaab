import independent
import numpy as np
import pytest

import perilune
from perilune import LifetimeSettings
from perilune.dynamics.ephemeris_model import SingleCaseModel
from perilune.environment.gravity import load_gravity
from perilune.propagation.batch import state_rates

RADIUS = 1737.4


def start_of(result, folder, name="start.opm"):
    return perilune.read_state(perilune.save_run(result, folder, report=False) / name)


@pytest.mark.parametrize("degree", [13, 15, 16, 63, 100])
def test_a_single_case_has_the_batch_s_forces(degree):
    model, draw = perilune.EphemerisModel(degree=degree), np.random.default_rng(degree)
    for direction in [*draw.normal(size=(3, 3)), np.array([0.0, -0.39, 0.92])]:
        state = np.append(1760 * direction / np.linalg.norm(direction), [1.0, 1.0, 0.5])
        lone, batch = (
            state_rates(each, state, 9e8)[0, 3:] for each in (SingleCaseModel.of(model), model)
        )
        assert lone == pytest.approx(batch, abs=1e-14)


def test_an_impact_is_where_scipy_and_the_grid_put_it(spice, tmp_path):
    settings = LifetimeSettings(
        altitude_km=7,
        apolune_altitude_km=40,
        inclination_deg=12,
        node_deg=200,
        ta=180,
        degree=14,
        epoch="2031-03-09",
    )
    result = perilune.lifetime(settings)
    found, start = result.summary, start_of(result, tmp_path)
    assert found["fate"] == "impact" and found["lifetime_days"] < 2
    seconds, forces = (
        found["lifetime_days"] * 86400,
        {"field": load_gravity(14), "cr_area_mass": 0.006},
    )
    end = independent.propagate(spice, start.vector, start.epoch.tdb_s, seconds, **forces)
    radius, lon, lat = spice.reclat(
        spice.pxform("J2000", "MOON_ME", start.epoch.tdb_s + seconds) @ end[:3]
    )
    assert np.degrees([lat, lon]) == pytest.approx(
        [found["impact_latitude_deg"], found["impact_longitude_deg"]], abs=0.01
    )
    assert radius - RADIUS == pytest.approx(independent.lola_km(*np.degrees([lat, lon])), abs=0.05)

    path = perilune.propagate(start, found["lifetime_days"], perilune.EphemerisModel(degree=14))
    x, y, z = path.states(np.arange(path.start.tdb_s, path.stop.tdb_s - 2, 0.5), frame="moon-me").T[
        :3
    ]
    ground = independent.lola_km(*np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
    assert np.min(np.sqrt(x * x + y * y + z * z) - RADIUS - ground) > -0.05


def test_the_degree_is_checked_and_a_poor_one_gets_a_warning():
    settings = LifetimeSettings(altitude_km=25, days=25)
    enough, poor = perilune.lifetime(settings), perilune.lifetime(settings.changed(degree=12))
    assert enough.summary["degree"] >= 100 and enough.summary["degree_check"]["agrees"]
    assert not poor.summary["degree_check"]["agrees"] and "may be inaccurate" in poor.warnings[0]


@pytest.mark.slow
def test_the_frozen_polar_orbit_is_like_lro_s():
    # LRO's was 30 by 216 km, with its perilune over the south pole.
    found = perilune.lifetime(
        LifetimeSettings(altitude_km=123, frozen=True, days=85, degree=40)
    ).summary
    frozen = found["frozen"]
    assert frozen["perilune_argument_deg"] == pytest.approx(270, abs=10)
    assert 0.03 < frozen["eccentricity"] < 0.055 and frozen["fate"] == "survives"
    assert frozen["perilune_swing_km"] < 0.5 * found["perilune_swing_km"]


def test_a_high_frozen_orbit_has_the_eccentricity_of_lidov_and_kozai(tmp_path):
    requested = {
        "semi_major_axis_km": 6541,
        "eccentricity": 0.5,
        "inclination_deg": 50,
        "perilune_argument_deg": 80,
    }
    result = perilune.lifetime(LifetimeSettings(**requested, frozen=True, days=700))
    found = start_of(result, tmp_path, "frozen.opm").to(frame="earth-moon-rotating").elements()
    kozai = np.sqrt(1 - 5 / 3 * np.cos(np.radians(found.inclination_deg)) ** 2)
    assert found.eccentricity == pytest.approx(kozai, abs=0.07)
    assert found.periapsis_argument_deg == pytest.approx(90, abs=8)
    assert result.summary["frozen"]["perilune_swing_km"] < 0.4 * result.summary["perilune_swing_km"]


def test_the_written_burns_keep_the_orbit_in_the_band(summary):
    band = ("--altitude-km", 50, "--min-altitude-km", 30, "--max-altitude-km", 70, "--degree", 24)
    found = summary("lifetime", *band, "--days", 70, "--out", "held")
    assert found["lifetime_days"] < 70 and 50 < found["upkeep"]["annual_dv_m_s"] < 250
    summary(
        "propagate", "--from", "held/upkeep.opm", "--days", 70, "--degree", 24, "--out", "again"
    )
    path = perilune.read_trajectory("again/trajectory.bsp")
    heights = (
        np.linalg.norm(path.states(np.arange(path.start.tdb_s, path.stop.tdb_s, 60))[:, :3], axis=1)
        - RADIUS
    )
    assert path.stop.seconds_since(path.start) == pytest.approx(70 * 86400)
    assert [heights.min(), heights.max()] == pytest.approx(
        [found["upkeep"][f"{end}_altitude_km"] for end in ("lowest", "highest")], abs=0.3
    )
    assert heights.min() > 29.8 and heights.max() < 70.2


def test_the_map_agrees_with_single_propagations_and_has_the_known_stable_inclinations():
    grid = {
        "map_altitudes_km": [100],
        "map_inclinations_deg": [11, 27, 40, 50, 60, 76, 86, 110],
        "map_nodes_deg": [0],
    }
    result = perilune.lifetime(
        LifetimeSettings(inclination_deg=11, map=True, days=200, degree=30, **grid)
    )
    days = result.tables["map"].set_index("inclination_deg").lifetime_days
    assert days[11] == pytest.approx(result.summary["lifetime_days"], rel=0.02)
    assert days[[27, 50, 76, 86]].isna().all() and days[[11, 40, 60]].notna().all()


def test_an_orbit_that_the_earth_pulls_away_is_said_to_escape():
    result = perilune.lifetime(LifetimeSettings(altitude_km=40_000, inclination_deg=10))
    assert result.summary["fate"] == "escape" and "escapes from the Moon" in result.warnings[-1]


def test_a_distant_retrograde_orbit_lasts(summary):
    summary("baseline", "--family", "dro", "--period-days", 16, "--revs", 12, "--out", "dro")
    assert summary("lifetime", "--from", "dro/baseline.oem")["fate"] == "survives"


@pytest.mark.parametrize(
    ("elements", "days"),
    [
        ({"altitude_km": 2500, "apolune_altitude_km": 55_000, "perilune_argument_deg": 90}, 25),
        ({"altitude_km": 900, "apolune_altitude_km": 9000, "inclination_deg": 57}, 20),
        ({"altitude_km": 100, "apolune_altitude_km": 101, "inclination_deg": 40}, 6),
    ],
)
def test_the_perilune_swing_is_that_of_each_revolution_s_lowest_point(elements, days, tmp_path):
    result = perilune.lifetime(LifetimeSettings(**elements, ta=180, days=days, degree=14))
    path = perilune.propagate(start_of(result, tmp_path), days, perilune.EphemerisModel(degree=14))
    heights = np.linalg.norm(path.states(path.times(40))[:, :3], axis=1) - RADIUS
    dips = np.flatnonzero((heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:])) + 1
    apses = result.tables["apses"]
    perilunes = apses.altitude_km[apses.apsis == "perilune"]
    assert result.summary["perilune_swing_km"] == np.ptp(perilunes)
    assert np.ptp(perilunes) == pytest.approx(np.ptp(heights[dips]), rel=0.002, abs=2)
    if elements["altitude_km"] == 100:  # a revolution takes 118 minutes
        assert len(perilunes) == pytest.approx(days * 1440 / 118, abs=2)


def test_a_span_without_two_perilunes_has_no_swing():
    settings = LifetimeSettings(altitude_km=900, apolune_altitude_km=9000, ta=90, days=0.2)
    assert perilune.lifetime(settings).summary["perilune_swing_km"] is None


def test_a_short_gravity_file_is_used_to_its_own_degree(tmp_path):
    field = load_gravity(18)
    rows = [
        f"{n}, {m}, {field.cosine[n, m]}, {field.sine[n, m]}"
        for n in range(2, 19)
        for m in range(n + 1)
    ]
    head = f"{field.radius_km}, {field.gm_km3_s2}, 0, 18, 18, 1"
    (tmp_path / "field.tab").write_text("\n".join([head, *rows, ""]))
    settings = LifetimeSettings(gravity_file=tmp_path / "field.tab", days=1)
    assert perilune.lifetime(settings).summary["degree"] == 18


def test_nothing_after_an_impact_counts():
    found = perilune.lifetime(
        LifetimeSettings(
            altitude_km=3, apolune_altitude_km=2000, inclination_deg=5, node_deg=201, days=1
        )
    ).summary
    assert (
        found["lowest_altitude_km"] == pytest.approx(3, abs=0.01)
        and found["highest_altitude_km"] < 10
    )


@pytest.mark.slow
def test_a_descent_to_a_grazing_orbit_quotes_its_short_life():
    result = perilune.descend_orbit(perilune.DescendOrbitSettings(altitude_km=15))
    assert result.summary["lifetime_days"] < 15 and any(
        "hits the Moon" in w for w in result.warnings
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--semi-major-axis-km 100", "inside the Moon"),
        ("--altitude-km 5 --node-deg 201.4 --inclination-deg 90 --ta 5.4", "under the ground"),
        ("--semi-major-axis-km 5000 --eccentricity 1.2", "escapes"),
        ("--altitude-km 300000", "is not in orbit about the Moon"),
        ("--apolune-altitude-km 50", "swap"),
        ("--min-altitude-km 120", "inside the limits for station-keeping"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal("lifetime", *words.split())


def test_an_nrho_s_perilune_swing_is_that_of_its_baseline(tmp_path):
    baseline = perilune.build_baseline("2029-03-11", exact_epoch=True, revolutions=5)
    perilune.write_trajectory(baseline.trajectory, tmp_path / "baseline.oem")
    settings = LifetimeSettings(from_file=tmp_path / "baseline.oem", epoch="2029-03-12", days=20)
    swing_km = perilune.lifetime(settings).summary["perilune_swing_km"]
    assert swing_km == pytest.approx(np.ptp(baseline.perilunes.radius_km[1:4]), abs=0.1)
    assert swing_km == pytest.approx(325, abs=2)
