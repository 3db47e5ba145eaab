import json

import numpy as np
import pytest

from perilune import CR3BP, Family, libration_points

MODEL = CR3BP(1.215058560962404e-2)


@pytest.fixture(scope="module")
def halos(data):
    return json.loads((data / "periodic_orbits" / "jpl_L2_halo_S.json").read_text())


def test_libration_points(halos):
    for name, place in libration_points(MODEL).items():
        assert place == pytest.approx(np.array(halos["system"][name], dtype=float), abs=1e-13)


@pytest.mark.slow
def test_every_halo_that_clears_the_surface_is_found_from_its_period(halos):
    family, rows = Family(model=MODEL), np.array(halos["data"], dtype=float)
    # The catalogue's periods rise with the perilune radius, and 1.37 is just under the surface.
    clear = rows[rows[:, 7] > 1.355]
    assert len(clear) > 900
    lowest = np.inf
    for *state, jacobi, period, stability in clear:
        orbit = family.find(period=period)
        lowest = min(lowest, orbit.perilune_radius_km / MODEL.length_unit_km)
        assert orbit.jacobi == pytest.approx(jacobi, abs=1e-8)
        state[2] = -abs(state[2])  # next to the bifurcation, the catalogue strays to the north
        assert orbit.state == pytest.approx(state, abs=1e-6)
        assert orbit.stability_index == pytest.approx(stability, rel=1e-4)
    assert lowest < halos["system"]["radius_secondary"] / halos["system"]["lunit"]


def test_large_l1_lyapunov_orbits(data):
    path = data / "periodic_orbits" / "jpl_L1_lyapunov.csv"
    family = Family("lyapunov", "L1", model=MODEL)
    for row in np.loadtxt(path, delimiter=",", skiprows=1, quotechar='"'):
        jacobi, period, _, stability = row[7:11]
        orbit = family.find(jacobi=jacobi)
        assert orbit.state == pytest.approx(row[1:7], abs=1e-8)
        assert (orbit.period, orbit.stability_index) == pytest.approx((period, stability), rel=1e-6)
        assert family.matches(period=period)[0].jacobi == pytest.approx(jacobi, abs=1e-8)


def test_l1_halos_go_on_beyond_the_stretch_under_the_surface(data):
    family = Family("halo", "L1", "north", MODEL)
    path = data / "periodic_orbits" / "jpl_L1_halo_N.csv"
    for x, z, vy, jacobi, period, stability in np.loadtxt(path, delimiter=",", skiprows=1):
        orbit = min(family.matches(jacobi=jacobi), key=lambda found: abs(found.period - period))
        assert orbit.state == pytest.approx([x, 0, z, 0, vy, 0], abs=1e-7)
        assert (orbit.period, orbit.stability_index) == pytest.approx((period, stability), rel=1e-5)


# Members of JPL's Three-Body Periodic Orbits catalogue: the Jacobi constant, period and stability index.
@pytest.mark.parametrize(
    ("name", "point", "branch", "jacobi", "period", "stability"),
    [
        ("dragonfly", "L2", "north", 3.0087384940, 5.7586563451, 218.18997639),
        ("dragonfly", "L2", "north", 2.9333078557, 7.1704784443, 287.45947442),
        ("dpo", "L2", "east", 3.0802877825, 3.6767932678, 271.66773243),
        ("lpo", "L2", "east", 3.1669025751, 3.1222917351, 10.679974864),
        ("lpo", "L2", "west", 3.1873392725, 1.5309422484, 1.0000000000),
        ("axial", "L1", "north", 3.0003988344, 4.0302233455, 237.84097271),
        ("axial", "L3", "north", 0.58481860922, 6.2652459844, 1.1541344403),
        ("axial", "L4", "north", 2.9460243111, 2.1687462937, 1.2642635953),
        ("axial", "L4", "north", 2.6634845155, 6.0563619846, 1.8652739799),
        ("halo", "L3", "north", 1.6523581595, 6.2236278690, 1.2183250054),
        ("vertical", "L4", "north", 0.050874608431, 6.3088941264, 1.0037455042),
        ("long", "L4", "north", 2.9979610288, 24.071477561, 1.0000000775),
        ("long", "L4", "north", 2.7116867242, 25.646081098, 54.769067739),
        ("short", "L5", "north", 2.5633364194, 6.3837605770, 1.0000000000),
    ],
)
def test_the_other_families(name, point, branch, jacobi, period, stability):
    found = Family(name, point, branch, MODEL).matches(period=period)
    orbit = min(found, key=lambda each: abs(each.jacobi - jacobi))
    assert orbit.jacobi == pytest.approx(jacobi, abs=2e-8)
    assert orbit.stability_index == pytest.approx(stability, rel=1e-4)
