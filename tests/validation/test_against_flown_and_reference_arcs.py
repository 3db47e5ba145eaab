import numpy as np
import pytest

import perilune
from perilune import EphemerisModel, Epoch, State


@pytest.mark.parametrize("row", range(9))
def test_nrho_arcs_of_an_independent_integrator(data, summary, row):
    arc = np.loadtxt(data / "trajectories" / "nrho_arcs.csv", delimiter=",", skiprows=1)[row]
    flags = [
        "--epoch",
        Epoch(arc[0]),
        "--days",
        arc[1],
        "--degree",
        int(arc[2]),
        "--cr-area-mass",
        arc[3],
    ]
    final = summary("propagate", "--state", *arc[4:10], *flags)["final_state"]
    assert np.linalg.norm(final[:3] - arc[10:13]) * 1e3 < 0.05


@pytest.mark.parametrize("day", [27, 28, 29])
def test_artemis_1_coasts(data, summary, day):
    file = data / "trajectories" / "artemis1_as_flown.asc"
    found = summary("propagate", "--from", file, "--epoch", f"2022-11-{day}", "--days", 1)
    assert found["center"] == "earth"
    assert found["distance_from_file_km"] < 3.0


def test_lro_improves_with_the_degree_of_the_field(data):
    rows = np.loadtxt(data / "trajectories" / "lro_4h.csv", delimiter=",")
    start = State("2022-01-01 TDB", rows[0, 1:])
    assert perilune.read_state(data / "trajectories" / "lro_4h.csv").vector == pytest.approx(
        start.vector
    )

    def miss_m(degree, file=None):
        path = perilune.propagate(start, 1 / 6, EphemerisModel(degree=degree, gravity_file=file))
        return np.linalg.norm(path.state_at(path.stop).position_km - rows[-1, 1:4]) * 1e3

    misses = [miss_m(degree) for degree in (8, 50, 150)]
    assert misses[0] > misses[1] > misses[2]
    assert misses[2] < 0.1 * misses[0]
    assert miss_m(150, data / "gravity" / "GRGM660PRIM_to150.gfc") == pytest.approx(
        misses[2], abs=2
    )
