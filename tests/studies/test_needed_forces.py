"""A force that a trajectory needs is turned on or named, and exported files record their forces."""

import re
import shutil
from pathlib import Path

import independent
import numpy as np
import pytest

import perilune
from perilune import EphemerisModel, State
from perilune.environment import datafiles
from perilune.studies.common.needed_forces import omitted_force_warnings
from perilune.studies.common.settings import ForceSettings

EPOCH = perilune.Epoch.parse("2029-08-14T03:00:00")
# An injection from an inclined parking orbit of 200 km, and an orbit 60 km above the Moon.
INJECTION = State(EPOCH, [6578.0, 0, 0, 0, 9.45, 5.45], center="earth")
LOW_ORBIT = State(EPOCH, [1797.4, 0, 0, 0, 0.3, 1.6241])


def test_a_departure_from_the_earth_gets_j2_unless_it_is_turned_off(summary, sized_spice):
    perilune.write_state(INJECTION, "injection.opm")
    run = "propagate", "--from", "injection.opm", "--days", 1, "--center", "moon", "--degree", 0
    found, without = summary(*run), summary(*run, "--no-earth-j2")
    start = INJECTION.to(center="moon").vector
    right = independent.propagate(
        sized_spice, start, EPOCH.tdb_s, 86400.0, cr_area_mass=0.006, j2=True
    )
    assert found["final_state"][:3] == pytest.approx(right[:3], abs=0.01)
    assert found["data_used"]["earth_j2"] and "J2 is turned on" in found["warnings"][0]
    assert np.linalg.norm(without["final_state"][:3] - right[:3]) > 100
    assert not without["warnings"]


def test_a_low_orbit_gets_a_higher_degree_unless_one_is_given(summary):
    perilune.write_state(LOW_ORBIT, "low.opm")
    run = "propagate", "--from", "low.opm", "--days", 0.25
    found, coarse, fine = (
        summary(*run),
        summary(*run, "--degree", 8),
        summary(*run, "--degree", 150),
    )
    error_km, coarse_error_km = (
        np.linalg.norm(np.subtract(each["final_state"], fine["final_state"])[:3])
        for each in (found, coarse)
    )
    assert found["data_used"]["degree"] == 100 and "--degree 8 turns it off" in found["warnings"][0]
    assert error_km < 0.05 * coarse_error_km and not coarse["warnings"]


def test_the_nrho_needs_no_further_force(summary):
    found = summary("propagate", "--days", 14)
    assert not found["warnings"]
    assert (found["data_used"]["degree"], found["data_used"]["earth_j2"]) == (8, False)


@pytest.mark.parametrize(
    ("state", "fuller"), [(INJECTION, {"earth_j2": True}), (LOW_ORBIT, {"degree": 100})]
)
def test_a_force_that_stays_off_is_named_with_its_effect(state, fuller):
    path, better = (
        perilune.propagate(state, 0.3, EphemerisModel(**forces)) for forces in ({}, fuller)
    )
    (warning,) = omitted_force_warnings(path, EphemerisModel(), ForceSettings())
    stated_km = float(re.search(r"by about ([\d,.]+) km", warning)[1].replace(",", ""))
    apart = path.states(path.stop.tdb_s) - better.states(path.stop.tdb_s)
    assert stated_km == pytest.approx(np.linalg.norm(apart[:3]), rel=0.06)
    assert not omitted_force_warnings(better, EphemerisModel(**fuller), ForceSettings())


@pytest.mark.parametrize("ending", ["oem", "bsp", "csv", "e", "opm"])
def test_propagating_from_our_own_file_uses_the_forces_that_made_it(ending, summary):
    model = EphemerisModel(degree=3, cr_area_mass_m2_kg=0.1 / 3, planets=True, shadow=True)
    path = perilune.propagate(State(EPOCH, [5000, 0, 0, 0, 0.2, 1.1]), 2, model)
    perilune.write_trajectory(path, "first.oem")
    summary("convert", "first.oem", f"ours.{ending}")
    run = "propagate", "--from", f"ours.{ending}", "--days", 2
    found = summary(*run)
    assert found["final_state"][:3] == pytest.approx(path.states(path.stop.tdb_s)[:3], abs=1e-4)
    assert "--degree 3 --shadow --planets" in found["warnings"][0]
    used = summary(*run, "--no-planets")["data_used"]
    assert (used["degree"], used["planets"], used["shadow"]) == (3, False, True)
    if ending != "opm":
        assert perilune.load_baseline(f"ours.{ending}").model == model


def test_spice_reads_the_record_and_the_states_of_a_kernel(spice, tmp_path):
    path = perilune.propagate(LOW_ORBIT, 0.1, EphemerisModel(degree=4))
    perilune.write_trajectory(path, kernel := str(tmp_path / "low.bsp"), body=-77)
    handle = spice.spklef(kernel)
    try:
        count, lines, _ = spice.dafec(handle, 5)
        read = spice.spkgeo(-77, EPOCH.tdb_s + 999.0, "J2000", 301)[0]
    finally:
        spice.spkuef(handle)
    assert count == 3 and "degree=4" in lines[1]
    assert read == pytest.approx(path.states(EPOCH.tdb_s + 999.0), abs=1e-4)


def test_a_recorded_gravity_file_is_found_beside_a_moved_file_or_else_named(summary):
    with open(datafiles.grgm1200a()) as whole:
        Path("my field, 4.tab").write_text("".join(whole.readline() for _ in range(15)))
    model = EphemerisModel(degree=4, gravity_file="my field, 4.tab")
    Path("moved").mkdir()
    perilune.write_trajectory(perilune.propagate(LOW_ORBIT, 0.1, model), "moved/low.oem")
    run = "propagate", "--from", "moved/low.oem", "--days", 0.1
    assert summary(*run)["data_used"]["gravity"] == "my field, 4.tab"
    shutil.move("my field, 4.tab", "moved")
    assert summary(*run)["data_used"]["gravity"] == "my field, 4.tab"
    Path("moved/my field, 4.tab").unlink()
    assert any("my field, 4.tab, which is missing" in line for line in summary(*run)["warnings"])


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [("degree=4", "degree=four", "damaged"), ("model 1:", "model 2:", "later")],
)
def test_a_record_that_cannot_be_used_is_named(old, new, reason, summary):
    perilune.write_state(
        State(EPOCH, [9000, 0, 0, 0, 0, 0.8]), "a.opm", model=EphemerisModel(degree=4)
    )
    Path("a.opm").write_text(Path("a.opm").read_text().replace(old, new))
    found = summary("propagate", "--from", "a.opm", "--days", 0.1)
    assert found["data_used"]["degree"] == 8 and reason in found["warnings"][0]
