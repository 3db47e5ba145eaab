"""An OPM's maneuvers and masses, on both sides of its epoch."""

import re

import numpy as np
import pytest

import perilune
from perilune import Burn, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.formats.files import open_source
from perilune.studies.capture.arrival import Arrival
from perilune.studies.trajectories.propagate import run_propagation
from perilune.studies.trajectories.settings import PropagateSettings

START = State("2026-03-01 TDB", [5000, 0, 0, 0, 0.3, 1.1])
BURNS = [
    Burn(START.epoch, (3, 1, -2), "rtn", mass_ratio=0.9),
    Burn(START.epoch.plus(seconds=4000), (40, 5, 0), "vnb", duration_s=600, mass_ratio=0.8),
    Burn(START.epoch.plus(seconds=9000), (0, 9, 4), "vnb", mass_ratio=0.5),
    Burn(START.epoch.plus(seconds=21400), (10, 0, 0), duration_s=400, mass_ratio=0.5),
]
MASS_KG = 1000 * 0.9 * 0.8 * 0.5 * 0.75  # after six hours, halfway through the last burn


def propagated(file, days):
    settings = PropagateSettings(from_file=file, days=days)
    return run_propagation(settings)


@pytest.fixture
def late(tmp_path):
    path = perilune.propagate(START, 0.25, burns=BURNS)
    file = tmp_path / "late.opm"
    perilune.write_state(path.state_at(path.stop), file, burns=BURNS[::-1], mass_kg=MASS_KG)
    return file


def test_the_command_undoes_an_opms_maneuvers(late):
    result = propagated(late, -0.25)
    assert result.summary["final_state"] == pytest.approx(START.vector, abs=1e-6)
    assert result.summary["burns"] == 4
    assert result.summary["final_mass_kg"] == pytest.approx(1000)
    assert not result.warnings


def test_maneuvers_before_the_epoch_spent_mass_that_the_state_no_longer_has(late):
    spent = [float(kg) for kg in re.findall(r"MAN_DELTA_MASS = (\S+)", late.read_text())]
    assert spent == pytest.approx([-100, -180, -360, -180])
    burns = open_source(late).resolve(load_ephemeris()).burns
    assert [burn.mass_ratio for burn in burns] == pytest.approx([0.9, 0.8, 0.5, 0.5])


def test_an_arrival_is_traced_back_through_its_maneuvers(late):
    contents = open_source(late).resolve(load_ephemeris())
    path = Arrival.of(contents, perilune.EphemerisModel(), 1e5).path
    assert path.states(START.epoch.tdb_s - 1e-5) == pytest.approx(START.vector, abs=1e-3)


def test_a_state_precedes_the_impulse_at_its_epoch(tmp_path):
    perilune.write_state(START, tmp_path / "a.opm", burns=BURNS[:1])
    result = propagated(tmp_path / "a.opm", -0.1)
    coast = perilune.propagate(START, -0.1)
    assert result.summary["final_state"] == pytest.approx(coast.states(coast.start.tdb_s))
    assert "were not undone" in result.warnings[0]


def test_a_burn_keeps_its_mass_ratio_in_an_opm_without_a_mass(tmp_path):
    perilune.write_state(START, tmp_path / "a.opm", burns=BURNS)
    summary = propagated(tmp_path / "a.opm", 0.25).summary
    path = perilune.propagate(START, 0.25, burns=BURNS)
    assert np.abs(summary["final_state"] - path.states(path.stop.tdb_s)).max() < 1e-6
    assert "final_mass_kg" not in summary
