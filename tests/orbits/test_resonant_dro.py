"""The DRO of half a sidereal month, whose phase the Moon's eccentricity shifts back and forth by days."""

import independent
import numpy as np
import pytest

import perilune
from perilune.environment.gravity import load_gravity
from perilune.orbits.design import shifted_baseline

DAYS = 13.66


def designed(epoch, years):
    orbit = perilune.Family("dro").find(period=DAYS * 86400 / perilune.CR3BP().time_unit_s)
    return perilune.build_baseline(epoch, orbit=orbit, years=years, exact_epoch=True)


@pytest.fixture(scope="module")
def dro():
    return designed("2028-03-05", 2.2)


def require_the_dro(baseline, epoch):
    assert baseline.periods_days.mean() == pytest.approx(DAYS, rel=0.002)
    assert baseline.perilunes.tdb_s[0] == pytest.approx(perilune.Epoch.parse(epoch).tdb_s, abs=1)
    assert baseline.max_gap_m < 0.2
    path = baseline.trajectory
    x, y, z, vx, vy, _ = path.states(path.times(), frame="earth-moon-rotating").T
    assert np.all(x * vy - y * vx < 0) and np.abs(z).max() < 2000  # retrograde and planar
    assert 55_000 < np.hypot(x, y).min() < np.hypot(x, y).max() < 115_000


def test_it_gets_a_baseline(dro):
    require_the_dro(dro, "2028-03-05")


@pytest.mark.slow
@pytest.mark.parametrize("epoch", ["2026-09-20", "2033-01-09"])
def test_it_gets_five_years_from_other_dates(epoch):
    require_the_dro(designed(epoch, None), epoch)


@pytest.mark.slow
def test_an_independent_integrator_follows_it_without_a_correction(dro, spice):
    start, seconds = dro.perilunes.tdb_s[20], 60 * 86400
    forces = {"field": load_gravity(8), "cr_area_mass": 0.006}
    propagated = independent.propagate(
        spice, dro.trajectory.states(start), start, seconds, **forces
    )
    assert np.linalg.norm((propagated - dro.trajectory.states(start + seconds))[:3]) < 0.05


@pytest.mark.slow
def test_a_shifted_baseline_has_its_shift_in_every_revolution(dro):
    shifted = shifted_baseline(dro, 10 * 3600, 25)
    shifts_h = (shifted.perilunes.tdb_s - dro.perilunes.tdb_s[:26]) / 3600
    assert shifts_h == pytest.approx(10, abs=2.5)
