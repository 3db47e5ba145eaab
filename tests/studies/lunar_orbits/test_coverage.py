import re

import independent
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import perilune
from perilune import CoverageSettings
from perilune.studies.lunar_orbits.visibility import at_least


def test_each_of_nasa_s_relays_is_seen_from_the_south_pole_as_published(data, tmp_path):
    rows = re.findall(r"^\|((?: -?\d+\.\d+ \|){6})$", (data / "README.md").read_text("utf-8"), re.M)
    files = [tmp_path / f"{number}.opm" for number in range(len(rows))]
    for row, path in zip(rows, files, strict=True):
        perilune.write_state(
            perilune.State("2027-03-01 UTC", [float(x) for x in row.split("|")[:6]]), path
        )
    found = perilune.coverage(
        CoverageSettings(from_file=files, days=27, in_view=3, terrain=False)
    ).summary
    shares = [each["site_fraction"] for each in found["spacecraft"]]
    assert len(shares) == 5 and shares[0] == pytest.approx(0.833, abs=0.002)
    assert shares == pytest.approx([0.835] * 5, abs=0.015) and found["coverage_fraction"] > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_coverage_and_gaps_are_those_of_spice_sampled_finely(seed, sized_spice, tmp_path):
    draw, spice = np.random.default_rng(seed).uniform, sized_spice
    lat, lon = 5 * round(draw(-10, 10)) + 2.5, 5 * round(draw(-30, 30)) + 2.5
    shape = perilune.Elements(draw(2500, 6000), draw(0, 0.25), draw(50, 130), *draw(0, 360, 3))
    path = perilune.propagate(perilune.State.from_elements("2030-01-01", shape, frame="moon-me"), 9)
    perilune.write_trajectory(path, tmp_path / "craft.bsp")
    result = perilune.coverage(
        CoverageSettings(from_file=tmp_path / "craft.bsp", lat=lat, lon=lon, terrain=False)
    )
    times = np.arange(path.start.tdb_s, path.stop.tdb_s, 30.0)
    site, places = spice.latrec(1737.4, *np.radians([lon, lat])), path.states(times)[:, :3]
    high = np.array(
        [
            spice.vsep(spice.pxform("J2000", "MOON_ME", t) @ r - site, site) < np.radians(85)
            for t, r in zip(times, places, strict=True)
        ]
    )
    earth = spice.spkpos("EARTH", times, "J2000", "NONE", "MOON")[0] - places
    along = np.maximum(-np.sum(places * earth, axis=1) / np.sum(earth * earth, axis=1), 0)
    seen = np.linalg.norm(places + along[:, None] * earth, axis=1) > 1737.4
    gap_h = np.diff(np.flatnonzero(np.concatenate([[True], high, [True]]))).max() / 120
    found, chart = (
        result.summary,
        result.tables["map"].set_index(["latitude_deg", "longitude_deg"]).loc[lat, lon],
    )
    assert found["coverage_fraction"] == pytest.approx(high.mean(), abs=1e-3)
    assert found["longest_gap_h"] == pytest.approx(gap_h, abs=0.02)
    assert found["earth_fraction"] == pytest.approx(seen.mean(), abs=1e-3)
    assert found["sites"][0]["relay_fraction"] == pytest.approx((seen & high).mean(), abs=1e-3)
    assert chart.coverage_fraction == pytest.approx(high.mean(), abs=0.01)
    assert chart.longest_gap_h == pytest.approx(gap_h, abs=0.35)


def test_a_crater_s_rim_hides_what_the_sphere_does_not():
    settings = CoverageSettings(lat=-89.67, lon=129.8, min_elevation_deg=0)
    rim, sphere = (
        perilune.coverage(settings.changed(terrain=real)).summary for real in (True, False)
    )
    assert 0.9 < rim["coverage_fraction"] < sphere["coverage_fraction"] - 0.005


def height_above_ground_km(points):
    x, y, z = np.moveaxis(points, -1, 0)
    ground = independent.lola_km(*np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
    return np.linalg.norm(points, axis=-1) - 1737.4 - ground


def traced_coverage(spice, path, days, lat, lon):
    """The share of five-minute samples whose line of sight stays above the ground."""
    times = path.start.tdb_s + np.arange(150, 86400 * days, 300.0)
    craft = np.array([spice.pxform("J2000", "MOON_ME", t) @ path.states(t)[:3] for t in times])
    site = spice.latrec(1737.4 + float(independent.lola_km(lat, lon)), *np.radians([lon, lat]))
    rays = (craft - site) / np.linalg.norm(craft - site, axis=1)[:, None]
    points = site + rays[rays @ site > 0, None] * np.geomspace(0.005, 300, 700)[:, None]
    return np.all(height_above_ground_km(points) > 0, axis=1).sum() / len(times)


def test_the_terrain_mask_is_that_of_a_line_of_sight_traced_from_the_site(spice, tmp_path):
    shape = perilune.Elements(15_000, 0.05, 172, 40, 0, 0)  # it skims the polar horizons
    path = perilune.propagate(perilune.State.from_elements("2031-04-02", shape, frame="moon-me"), 4)
    perilune.write_trajectory(path, tmp_path / "craft.bsp")
    lats, lons = (-88.0, -81.3, 84.6, -70.2), (152.0, -41.0, 17.0, 103.4)
    sites = perilune.coverage(
        CoverageSettings(from_file=tmp_path / "craft.bsp", lat=lats, lon=lons, min_elevation_deg=0)
    ).summary["sites"]
    for lat, lon, found in zip(lats, lons, sites, strict=True):
        traced = traced_coverage(spice, path, 4, lat, lon)
        assert found["coverage_fraction"] == pytest.approx(traced, abs=0.003)


@pytest.mark.slow
def test_a_polar_slope_hides_a_dro(spice):
    orbit = perilune.Family("dro").find(period=5.3 * 86400 / perilune.CR3BP().time_unit_s)
    baseline = perilune.build_baseline(orbit=orbit, revolutions=6)
    settings = CoverageSettings(lat=-88, lon=152, days=30, min_elevation_deg=0)
    found = perilune.coverage(settings, baseline=baseline).summary["coverage_fraction"]
    assert found == pytest.approx(
        traced_coverage(spice, baseline.trajectory, 30, -88, 152), abs=0.002
    )
    assert found < 0.18  # it would be 0.22 without the nearest 2 km of ground


@pytest.fixture(scope="module")
def grazing():
    """An orbit that stays above the mean sphere for a day, and when it first enters a mountain."""
    shape = perilune.Elements(1737.4 + 26, 0.0115, 88, 204, 5, 180)
    state = perilune.State.from_elements("2032-02-03", shape, frame="moon-me")
    path = perilune.propagate(state, 1, perilune.EphemerisModel(degree=8))
    times = np.arange(path.start.tdb_s, path.stop.tdb_s, 0.5)
    under = height_above_ground_km(path.states(times, frame="moon-me")[:, :3]) < 0
    assert path.status == perilune.Status.COMPLETED and under.any()
    return state, path, (times[under][0] - times[0]) / 3600


@pytest.mark.parametrize("name", ["craft.opm", "craft.oem"])
def test_nothing_is_seen_after_an_impact_on_the_terrain(grazing, name, tmp_path):
    state, path, impact_h = grazing
    perilune.write_state(state, tmp_path / "craft.opm")
    perilune.write_trajectory(path, tmp_path / "craft.oem")
    result = perilune.coverage(CoverageSettings(from_file=tmp_path / name, days=1, degree=8))
    passes = result.tables["passes"]
    assert (24 * passes.rise_days + passes.duration_h).max() < impact_h + 1e-3 < 20
    assert result.summary["longest_earth_gap_h"] > 24 - impact_h - 1e-3
    assert result.tables["map"].longest_gap_h.min() > 24 - impact_h - 0.05
    (warning,) = result.warnings
    stated = perilune.Epoch.parse(re.search(r"hit the Moon at (.*? TDB)", warning)[1])
    assert stated.seconds_since(state.epoch) == pytest.approx(3600 * impact_h, abs=1)


def test_a_lifetime_does_not_start_after_its_file_s_impact(grazing, refusal, summary):
    state, path, impact_h = grazing
    perilune.write_trajectory(path, "craft.oem")
    words = ("lifetime", "--from", "craft.oem", "--days", 1, "--degree", 8)
    assert "give an --epoch before that" in refusal(*words)
    found = summary(*words, "--epoch", state.epoch.plus(days=0.01))
    assert 24 * (found["lifetime_days"] + 0.01) == pytest.approx(impact_h, abs=1e-3)


def test_the_degree_suits_the_lowest_point_even_if_a_burn_leads_there(tmp_path):
    state = perilune.State.from_elements("2030-01-01", perilune.Elements(5000, 0, 90, 0, 0, 0))
    braking = perilune.Burn(state.epoch.plus(days=0.01), (-268.0, 0.0, 0.0), "vnb")
    perilune.write_state(state, tmp_path / "high.opm")
    perilune.write_state(state, tmp_path / "low.opm", burns=[braking])
    high, low, stated = (
        perilune.coverage(CoverageSettings(from_file=tmp_path / name, days=0.3, degree=degree))
        for name, degree in (("high.opm", None), ("low.opm", None), ("low.opm", 12))
    )
    assert [each.data_used["degree"] for each in (high, low, stated)] == [8, 100, 12]
    assert len(low.warnings) == 1 and "to 100 is turned on" in low.warnings[0]
    assert not high.warnings and not stated.warnings


@given(st.lists(st.sets(st.integers(0, 30), max_size=8), min_size=1, max_size=4), st.integers(1, 3))
def test_intervals_are_counted_as_points_are(edges, count):
    each = [
        np.reshape(sorted(marks)[: len(marks) // 2 * 2], (-1, 2)).astype(float) for marks in edges
    ]
    times = np.arange(31)[:, None] + 0.5

    def inside(spans):
        return ((times > spans[:, 0]) & (times < spans[:, 1])).any(axis=1)

    assert np.array_equal(
        inside(at_least(each, count)), np.sum([inside(s) for s in each], axis=0) >= count
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--in-view 2", "only 1 spacecraft"),
        ("--lat 120", "swapped"),
        ("--epoch 2001-01-01", "known only from"),
        ("--lat 1,2 --lon 1,2,3", "one of each for every site"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal("coverage", *words.split())


def test_a_recorded_degree_is_kept_with_one_warning_whose_advice_works(tmp_path):
    state = perilune.State.from_elements("2030-01-01", perilune.Elements(1900, 0, 70, 0, 0, 0))
    perilune.write_state(state, tmp_path / "craft.opm", model=perilune.EphemerisModel())
    settings = CoverageSettings(from_file=tmp_path / "craft.opm", days=0.2)
    result = perilune.coverage(settings)
    (warning,) = result.warnings
    assert result.data_used["degree"] == 8 and "would move the position" in warning
    advised = int(re.search(r"--degree (\d+)", warning)[1])
    assert not perilune.coverage(settings.changed(degree=advised)).warnings


def test_nothing_is_seen_after_an_impact_on_the_earth(tmp_path):
    shape = perilune.Elements(20_000, 0.75, 30, 0, 0, 180)  # its perigee radius is 5,000 km
    state = perilune.State.from_elements("2030-01-08", shape, "earth")
    perilune.write_state(state, tmp_path / "craft.opm")
    result = perilune.coverage(CoverageSettings(from_file=tmp_path / "craft.opm", days=1, lat=0))
    # By Kepler's equation it reaches the surface 3.77 hours after apogee.
    assert result.summary["coverage_fraction"] == pytest.approx(3.77 / 24, abs=0.002)
    assert sum("hit the Earth" in warning for warning in result.warnings) == 1


@pytest.mark.slow
def test_a_polar_orbit_at_35_km_is_not_seen_after_its_sixteenth_day(tmp_path):
    shape = perilune.Elements(1737.4 + 35, 0, 90, 100, 0, 0)
    state = perilune.State.from_elements("2030-06-01T00:00:00 TDB", shape, frame="moon-me")
    perilune.write_state(state, tmp_path / "polar.opm")
    result = perilune.coverage(CoverageSettings(from_file=tmp_path / "polar.opm", lat=-85, lon=30))
    assert result.summary["longest_gap_h"] > 263
    assert result.tables["passes"].rise_days.max() < 16.36
    assert "hit the Moon at 2030-06-17T08:3" in result.warnings[-1]


def test_each_listed_site_has_the_result_that_it_has_alone(tmp_path, refusal):
    craft = perilune.propagate(perilune.State("2028-06-01", [4000, 0, 0, 0, 0.3, 1.0]), 1)
    perilune.write_trajectory(craft, tmp_path / "craft.bsp")
    (tmp_path / "sites.csv").write_text(
        "Site;Latitude;Longitude;Mask (deg);Height (m)\n"
        "Malapert;-85,5;2,5;20\nSlope;-43,3;-11,8\nMast;-43,3;-11,8;;150\n"
    )
    common = CoverageSettings(from_file=tmp_path / "craft.bsp", min_elevation_deg=0)
    result = perilune.coverage(common.changed(sites=tmp_path / "sites.csv"))
    malapert, slope, mast = result.summary["sites"]
    alone = perilune.coverage(common.changed(lat=-85.5, lon=2.5, min_elevation_deg=20))
    assert alone.summary["sites"] == [malapert | {"name": "Site 1"}]
    assert mast["coverage_fraction"] > slope["coverage_fraction"]  # it sees over the nearby ground
    worst = min(result.summary["sites"], key=lambda site: site["coverage_fraction"])
    assert result.summary["worst_site"] == worst["name"]
    assert set(result.columns["passes"]["observer"]) == {"Earth", "Malapert", "Slope", "Mast"}
    assert "--sites lists the sites" in refusal("coverage", "--sites", "sites.csv", "--lat", 3)
