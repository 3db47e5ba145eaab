import numpy as np
import pytest

import perilune
from perilune import CaptureMapSettings, CaptureSpiralSettings
from perilune.runs.chunks import Execution
from perilune.studies.capture.scenario import Scenario

SAMPLE = CaptureSpiralSettings(epoch="GMATMJD 28601 TAI", node_deg=150, ta=135)


@pytest.mark.parametrize("equator", ["earth", "moon"])
def test_it_ends_in_the_chosen_orbit_and_burns_what_the_engine_must(equator):
    result = perilune.capture_spiral(SAMPLE.changed(days=5, equator=equator))
    end = result.tables["path"].iloc[-1]
    found = end[["semi_major_axis_km", "eccentricity", "inclination_deg", "node_deg"]].astype(float)
    assert found.tolist() == pytest.approx([4287, 0.5714, 89, 150])
    radius = np.linalg.norm(end[["j2000_x_km", "j2000_y_km", "j2000_z_km"]].astype(float))
    assert radius == pytest.approx(4287 * (1 - 0.5714**2) / (1 + 0.5714 * np.cos(np.radians(135))))
    assert result.summary["propellant_kg"] == pytest.approx(0.9e-3 * 5 * 86400 / (2500 * 9.80665))
    assert result.summary["start"]["semi_major_axis_km"] > 4400
    assert result.summary["crossings"] == 0
    assert ["--degree" in warning for warning in result.warnings] == [True]


def test_its_crossings_are_those_of_the_map():
    grid = CaptureMapSettings(epoch=SAMPLE.epoch, epochs=1, nodes=12, anomalies=8)
    rows = Scenario(grid, Execution()).crossings
    mapped = rows["tdb_s"][(rows["node_deg"] == 150) & (rows["ta_deg"] == 135)]
    ours = perilune.capture_spiral(SAMPLE).columns["crossings"]["tdb_s"]
    assert len(ours) == 1 and ours == pytest.approx(mapped, abs=1)


def test_without_the_apogee_test_more_arcs_count():
    arc = CaptureSpiralSettings(epoch="GMATMJD 28565 TAI", node_deg=20, ta=180, days=140)
    counts = [
        perilune.capture_spiral(arc.changed(apogee_test=test)).summary["crossings"]
        for test in (True, False)
    ]
    assert counts == [0, 1]


def test_a_full_tank_ends_it():
    result = perilune.capture_spiral(SAMPLE.changed(propellant_kg=0.01))
    assert result.summary["status"] == "out_of_propellant"
    assert "all the available propellant" in result.warnings[0]
    assert result.summary["propellant_kg"] == pytest.approx(0.01)


def test_a_coast_is_drawn_and_its_oem_is_read_back(command, summary, tmp_path):
    assert command("capture", "spiral", "--coast", "--days", 3, "--out", "run").code == 0
    assert (tmp_path / "run" / "spiral.png").exists()
    assert perilune.load_run("run").summary["propellant_kg"] == 0
    assert summary("inspect", "run/spiral.oem")["span_days"] == pytest.approx(3)
