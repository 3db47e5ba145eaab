"""A baseline that is read from an OEM is the same orbit as the one that was designed."""

import numpy as np
import pytest

import perilune
from perilune.orbits.design import lowest_match, parent_orbit

slow = pytest.mark.slow


def designed(family, point, days, revolutions=4, epoch="2029-05-01"):
    period = days * 86400 / perilune.CR3BP().time_unit_s
    orbit = lowest_match(perilune.Family(family, point), None, period=period)
    return orbit, perilune.build_baseline(epoch, orbit=orbit, revolutions=revolutions)


def read_back(path, folder):
    perilune.write_trajectory(path, folder / "baseline.oem")
    return perilune.load_baseline(folder / "baseline.oem")


@pytest.mark.parametrize(
    ("family", "point", "days"),
    [
        ("butterfly", "L2", 12),  # its lobes are barely apart
        ("butterfly", "L2", 14),
        ("halo", "L2", 8),
        pytest.param("halo", "L2", 12, marks=slow),
        pytest.param("halo", "L1", 8, marks=slow),
        pytest.param("halo", "L1", 12, marks=slow),
        pytest.param("butterfly", "L2", 18, marks=slow),
        pytest.param("dragonfly", "L2", 26, marks=slow),
        pytest.param("lyapunov", "L1", 12, marks=slow),
        pytest.param("lyapunov", "L2", 20, marks=slow),
        pytest.param("vertical", "L1", 13, marks=slow),
        pytest.param("axial", "L1", 17.4, marks=slow),
        pytest.param("dro", "L2", 1, marks=slow),
        pytest.param("dro", "L2", 13.66, marks=slow),
        pytest.param("dpo", "L2", 16, marks=slow),
        pytest.param("lpo", "L2", 6, marks=slow),
    ],
)
def test_an_oem_has_the_revolutions_and_the_orbit_of_its_design(family, point, days, tmp_path):
    orbit, baseline = designed(family, point, days)
    imported = read_back(baseline.trajectory, tmp_path)
    assert imported.is_nrho == baseline.is_nrho == ((family, days) == ("halo", 8))
    assert imported.perilunes.tdb_s == pytest.approx(baseline.perilunes.tdb_s, abs=600, rel=0)
    assert parent_orbit(imported).period == pytest.approx(orbit.period, rel=0.02)
    assert parent_orbit(imported).jacobi == pytest.approx(orbit.jacobi, abs=0.01)


def test_a_butterfly_s_file_may_start_anywhere(tmp_path):
    _, baseline = designed("butterfly", "L2", 14, epoch="2031-10-09")
    path = baseline.trajectory
    imported = read_back(path._within(path.start.tdb_s + 9 * 86400, path.stop.tdb_s), tmp_path)
    assert not imported.is_nrho
    assert imported.perilunes.tdb_s == pytest.approx(baseline.perilunes.tdb_s[1:], abs=600, rel=0)


@pytest.mark.parametrize(
    ("axis_km", "e", "inclination_deg", "days"),
    [(1837.4, 0.0, 90, 1), (11_315, 0.69, 56, 5), (11_315, 0.69, 56, 40), (16_000, 0.6, 10, 9)],
)
def test_an_ellipse_about_the_moon_keeps_its_true_anomaly(axis_km, e, inclination_deg, days):
    shape = perilune.Elements(axis_km, e, inclination_deg, 20, 90, 170)
    path = perilune.propagate(
        perilune.State.from_elements("2030-01-01", shape, frame="moon-me"), days
    )
    imported = perilune.Baseline(path)
    assert imported.is_nrho
    assert np.array_equal(imported.perilunes.tdb_s, path.perilunes.tdb_s)
