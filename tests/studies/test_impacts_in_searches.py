"""Nothing is counted after a path meets a mountain that rises above the Moon's mean sphere."""

import numpy as np
import pytest
from encounters import grazing_state

import perilune
from perilune import Epoch, State
from perilune.formats.schedule import ThrustSchedule, write_schedule
from perilune.propagation.companion import Companions
from perilune.runs.chunks import Execution
from perilune.studies.deployment.host import Host
from perilune.studies.deployment.outcomes import propagate_releases
from perilune.studies.deployment.settings import SafetyRules
from perilune.studies.disposal.outcomes import FATES
from perilune.studies.disposal.reference_orbit import ReferenceOrbit

LEAD_S = 1200.0


def approach(baseline, altitude_km, speed_km_s):
    """A state `LEAD_S` before it passes the highest ground."""
    when = round(baseline.perilunes.tdb_s[3] + 2e5)
    perilune_state = State(Epoch(when), grazing_state(when, altitude_km, speed_km_s))
    path = perilune.propagate(perilune_state, -LEAD_S / 86400.0)
    return path.state_at(path.start)


def both_approaches(baseline, speed_km_s):
    low, high = (approach(baseline, altitude_km, speed_km_s) for altitude_km in (3.0, 14.0))
    return np.full(2, low.epoch.tdb_s), np.array([low.vector, high.vector])


def test_a_disposal_has_no_fate_but_the_impact(baseline):
    reference = ReferenceOrbit.build(perilune.DisposeMapSettings(), baseline, 4)
    found = reference.outcomes(*both_approaches(baseline, 4.5), Execution(1))
    assert FATES[found.fate[0]] == "moon_impact" != FATES[found.fate[1]]
    assert not found.escaped[0] and not found.near_earth[0] and found.apoapses[0] == 0
    assert found.days_to_depart[0] < LEAD_S / 86400.0
    assert found.perilune_km[1] == pytest.approx(1737.4 + 14.0, abs=0.1)


def test_a_released_object_has_no_recontact_after_its_impact(baseline, nrho):
    host = Host.on_baseline(baseline, baseline.model, nrho, range(4, 5), 20.0)
    rules = SafetyRules(max_days=8, keep_out_km=1e5, threshold=1)
    times, states = both_approaches(baseline, 2.0)
    found = propagate_releases(
        host.model, times, states, Companions.of([host.track]), nrho, rules, 5.0
    )
    assert found.impact[0] and found.days[0] < LEAD_S / 86400.0
    assert not found.recontact[0] and np.isinf(found.return_km[0])
    assert found.days[1] > LEAD_S / 86400.0


@pytest.mark.parametrize("name", ["object.opm", "object.oem"])
def test_the_watch_of_an_object_ends_at_its_impact(baseline, tmp_path, name):
    state = approach(baseline, 3.0, 2.3)
    perilune.write_state(state, tmp_path / "object.opm")
    perilune.write_trajectory(perilune.propagate(state, 1.0), tmp_path / "object.oem")
    asked = perilune.ScreenSettings(debris=tmp_path / name, debris_days=1, degree=8)
    result = perilune.screen(asked)
    assert Epoch.parse(result.summary["stop_epoch"]).seconds_since(state.epoch) < LEAD_S
    assert any("The secondary object hit the Moon" in warning for warning in result.warnings)


def test_a_capture_ends_at_its_impact(baseline, tmp_path):
    state = approach(baseline, 3.0, 2.0)
    perilune.write_state(state, tmp_path / "arrival.opm", mass_kg=14.0)
    starts = np.array([state.epoch.tdb_s + 60.0])
    write_schedule(
        ThrustSchedule(starts, starts + 9000.0, np.array([[-1.0, 0, 0]])), tmp_path / "s.csv"
    )
    files = {"arrival": tmp_path / "arrival.opm", "schedule": tmp_path / "s.csv"}
    found = perilune.capture_fly(perilune.CaptureFlySettings(**files, late_days=0.05, degree=8))
    assert found.summary["status"] == "moon_impact" and not found.summary["captured"]
    assert found.summary["flight_days"] < LEAD_S / 86400.0
    assert found.summary["min_clearance_km"] == pytest.approx(0.0, abs=0.05)
