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
