"""A narrower window or a tighter limit never gives a transfer that is more than 1% cheaper."""

import numpy as np
import pytest

import perilune
from perilune import TransferBetweenSettings, TransferHomeSettings, TransferOutSettings

pytestmark = pytest.mark.slow


def random_epoch(rng):
    return perilune.Epoch.parse("2027-01-01 TDB").plus(days=rng.uniform(0, 3000))


def assert_no_cheaper(study, settings, restrictions):
    wide = study(settings).summary
    assert wide["converged"]
    for restriction in restrictions:
        narrow = study(settings.changed(**restriction)).summary
        assert narrow["converged"], restriction
        assert narrow["total_dv_m_s"] > 0.99 * wide["total_dv_m_s"], restriction


@pytest.mark.parametrize(
    ("study", "kind", "opens", "route", "seed"),
    [
        (perilune.transfer_out, TransferOutSettings, "arrive", "flyby", 1),
        (perilune.transfer_home, TransferHomeSettings, "depart", "direct", 2),
    ],
    ids=["out", "home"],
)
def test_between_the_earth_and_the_orbit(study, kind, opens, route, seed):
    rng = np.random.default_rng(seed)
    epoch = random_epoch(rng)
    restrictions = [
        {"window_days": 3.5},
        {opens: epoch.plus(days=3.5), "window_days": 3.5},
        {"max_days": rng.uniform(5, 7), "flyby_altitude_km": 110},
    ]
    settings = kind(**{opens: epoch}, window_days=7, route=route, max_days=8)
    assert_no_cheaper(study, settings, restrictions)


def test_a_rendezvous(baseline, tmp_path):
    rng, frame = np.random.default_rng(3), "earth-moon-rotating"
    epoch = random_epoch(rng)
    state = baseline.trajectory.states(epoch.tdb_s - rng.uniform(0, 86400), frame=frame)
    state[3:] += rng.normal(0, 0.01, 3)
    vehicle = perilune.State(epoch, state, frame=frame).to(frame="j2000")
    perilune.write_state(vehicle, tmp_path / "vehicle.opm")
    settings = TransferBetweenSettings(from_file=tmp_path / "vehicle.opm", max_days=4)
    restrictions = [{"burns": 2}, {"depart": epoch.plus(days=0.2), "max_days": 3.6}]
    assert_no_cheaper(perilune.transfer_between, settings, restrictions)


def test_a_ballistic_return_among_many_local_minima():
    settings = TransferHomeSettings(route="ballistic", depart="2027-06-20 TDB", window_days=7)
    restriction = {"depart": "2027-06-20T08:00 TDB", "window_days": 1, "min_days": 120}
    assert_no_cheaper(perilune.transfer_home, settings, [restriction])
