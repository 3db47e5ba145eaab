"""A trial ends where it meets the terrain or the Earth, and nothing is counted after that."""

import numpy as np
import pytest

import perilune
from perilune.operations.fleet import Fleet
from perilune.orbits.impact import first_impact

EPOCH = perilune.Epoch.parse("2027-01-01")


def polar_orbit(altitude_km):
    radius_km = 1737.4 + altitude_km
    return np.array([radius_km, 0, 0, 0, 0, np.sqrt(4902.8 / radius_km)])


def test_a_fleet_loses_the_trials_that_meet_the_terrain_or_the_earth():
    model = perilune.EphemerisModel()
    falling = perilune.State(EPOCH, np.array([2e4, 0, 0, 0, 0.5, 0]), center="earth")
    states = np.array([polar_orbit(4), polar_orbit(60), falling.to(center="moon").vector])
    fleet = Fleet(model, np.arange(3), np.full(3, EPOCH.tdb_s), states.copy(), np.full(3, 0.006))
    fleet.coast_until(EPOCH.tdb_s + 8640)
    assert fleet.loss == ["hit the Moon", "", "hit the Earth"]
    over_the_sphere = perilune.propagate(perilune.State(EPOCH, states[0]), 0.1)
    assert not over_the_sphere.status
    assert fleet.tdb_s[0] == pytest.approx(first_impact(over_the_sphere).tdb_s, abs=0.1)


def test_maintenance_on_a_low_baseline_counts_the_trials_that_hit_the_terrain():
    path = perilune.propagate(perilune.State(EPOCH, polar_orbit(8)), 0.9)
    assert not path.status and first_impact(path)
    settings = perilune.MaintainSettings(trials=8, revs=8, horizon_perilunes=3)
    result = perilune.maintain(settings, baseline=perilune.Baseline(path))
    lost = result.summary["lost_trials"]
    assert lost >= 4 and f"{lost} of 8 trials hit the Moon" in result.warnings[0]
    after_impact = result.tables["revolutions"].query("burn_tdb_s.isna()")
    assert len(after_impact) and not after_impact.burn_m_s.any()


def test_no_burn_is_written_for_a_spacecraft_that_hits_the_terrain(baseline, command, tmp_path):
    epoch = perilune.Epoch(baseline.perilunes.tdb_s[5])
    perilune.write_state(perilune.State(epoch, polar_orbit(4)), "low.opm")
    ran = command("burn", "--from", "low.opm", "--no-report")
    assert ran.code and "would hit the Moon at" in ran.err
    assert not list(tmp_path.rglob("maneuver.opm"))
