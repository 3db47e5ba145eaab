"""One epoch stands for one Gateway, in every command."""

import numpy as np
import pytest

import perilune
from perilune import AscendSettings, DescendOrbitSettings, DescendSiteSettings, Epoch
from perilune.studies.descent.gateway import gateway, gateway_path

EPOCH = "2029-07-19T00:00:00 TDB"
EARLY_EPOCH = "2021-01-01T00:00:00 TDB"  # before the default baseline begins


@pytest.mark.slow
def test_every_command_starts_on_one_gateway_or_joins_it(command, baseline, tmp_path):
    orbit = baseline.trajectory
    for number, words in enumerate(
        [
            "descend orbit --lifetime-days 0",
            "descend site --lat 89 --degree 4 --no-planets",
            "ascend --stay-days 0 --max-days 4 --max-stay-days 0 --landed 2029-08-10",
            "propagate --days 1",
            "track --days 2",
        ]
    ):
        ran = command(*words.split(), "--epoch", EPOCH, "--out", number, "--no-report")
        assert ran.code == 0, ran.err
        path = perilune.read_trajectory(next((tmp_path / str(number)).glob("*.oem")))
        time = (path.stop if words.startswith("ascend") else path.start).tdb_s
        assert np.linalg.norm((path.states(time) - orbit.states(time))[:3]) < 0.01


@pytest.mark.slow
def test_outside_the_default_baseline_the_gateway_is_the_one_designed_for_the_epoch(summary):
    summary("baseline", "--epoch", EARLY_EPOCH, "--out", "g")
    designed = perilune.load_baseline("g/baseline.json").trajectory
    found = gateway(AscendSettings(epoch=EARLY_EPOCH), None, 7.0).trajectory
    time = Epoch.parse(EARLY_EPOCH).plus(days=60).tdb_s
    assert np.linalg.norm((found.states(time) - designed.states(time))[:3]) < 0.01


def test_neither_the_length_of_a_study_nor_the_landers_forces_move_the_gateway():
    first, *others = (
        gateway(settings, None, days).trajectory.states(Epoch.parse("2028-01-20").tdb_s)
        for settings, days in [
            (DescendOrbitSettings(), 0.0),
            (DescendSiteSettings(degree=50, cr_area_mass=0.02), 400.0),
            (AscendSettings(planets=False), 21.0),
        ]
    )
    assert all(np.array_equal(first, other) for other in others)


def test_the_gateway_exists_from_the_epoch_although_its_first_perilune_is_later():
    baseline = gateway(AscendSettings(), None, 7.0)
    start = baseline.trajectory.start.tdb_s
    epoch = start - 2 * 86400
    path = gateway_path(baseline, epoch, start + 1e5, extend=True)
    assert path.start.tdb_s == pytest.approx(epoch, abs=1e-3)
    assert 40_000 < np.linalg.norm(path.states(epoch)[:3]) < 75_000
    assert np.array_equal(path.states(start + 5e4), baseline.trajectory.states(start + 5e4))


@pytest.mark.slow
def test_a_landing_before_the_default_epoch_needs_no_epoch(baseline):
    settings = AscendSettings(landed="2026-05-04", stay_days=0, max_days=4, max_stay_days=0)
    result = perilune.ascend(settings)
    assert not result.failure and str(baseline.trajectory.start) in result.data_used["baseline"]
