"""The name of the user's object survives reading, propagating and writing."""

import re
from pathlib import Path

import pytest

import perilune

STATE = perilune.State("2026-03-01", [5000, 0, 0, 0, 0, 1.2])


def names_in(path):
    text = Path(path).read_text()
    return tuple(re.search(f"{key} = (.*)", text)[1] for key in ("OBJECT_NAME", "OBJECT_ID"))


@pytest.fixture(scope="module")
def coast():
    return perilune.propagate(STATE, 0.2)


def test_the_name_follows_a_state_through_python(tmp_path):
    perilune.write_state(STATE, tmp_path / "a.opm", name="ORION", object_id="2022-156A")
    path = perilune.propagate(perilune.read_state(tmp_path / "a.opm").to(center="earth"), 0.2)
    perilune.write_trajectory(path, tmp_path / "b.oem")
    again = perilune.read_trajectory(tmp_path / "b.oem")
    perilune.write_trajectory(again, tmp_path / "c.oem")
    perilune.write_state(again.state_at(again.stop), tmp_path / "d.opm")
    for name in ("b.oem", "c.oem", "d.opm"):
        assert names_in(tmp_path / name) == ("ORION", "2022-156A")
    perilune.write_trajectory(again, tmp_path / "e.oem", name="ESM")
    assert names_in(tmp_path / "e.oem") == ("ESM", "ESM")


def test_only_the_gateways_orbit_is_called_gateway(tmp_path, coast, short_baseline):
    other = perilune.build_baseline(revolutions=2, branch="north")
    perilune.save_baseline(short_baseline, tmp_path / "gateway.json")
    stored = perilune.load_baseline(tmp_path / "gateway.json")
    for path, name in [
        (coast, "SPACECRAFT"),
        (other.trajectory, "SPACECRAFT"),
        (short_baseline.trajectory, "GATEWAY"),
        (stored.trajectory, "GATEWAY"),
    ]:
        perilune.write_state(path.state_at(path.start), tmp_path / "a.opm")
        assert names_in(tmp_path / "a.opm") == (name, name)


@pytest.mark.parametrize("ending", ["oem", "e", "bsp", "csv"])
@pytest.mark.parametrize("name", ["ORION", 'Lunar IceCube, "unit 2"; #7', "-1023", "=A1"])
def test_our_own_files_give_the_name_back(summary, coast, ending, name):
    perilune.write_trajectory(coast, f"a.{ending}", name=name)
    assert summary("inspect", f"a.{ending}")["object"] == name
    summary("convert", f"a.{ending}", "b.opm")
    assert names_in("b.opm")[0] == name


def test_a_spreadsheet_does_not_run_a_name(tmp_path, coast):
    perilune.write_trajectory(coast, tmp_path / "a.csv", name="=A1")
    assert (tmp_path / "a.csv").read_text().splitlines()[1].endswith(",'=A1")


def test_a_kernels_number_survives_a_text_file(summary, coast, spice):
    perilune.write_trajectory(coast, "a.bsp", name="ORION", body=-1023)
    assert summary("inspect", "a.bsp")["naif_id"] == -1023
    summary("convert", "a.bsp", "b.oem")
    assert names_in("b.oem") == ("ORION", "-1023")
    summary("convert", "b.oem", "c.bsp")
    perilune.write_trajectory(perilune.read_trajectory("a.bsp"), "d.bsp")
    assert list(spice.spkobj("c.bsp")) == list(spice.spkobj("d.bsp")) == [-1023]


def test_a_comment_does_not_name_a_body_that_was_added_to_the_kernel(summary, coast, spice):
    perilune.write_trajectory(coast, "a.bsp", name="ORION", body=-1023)
    times = coast.times()
    handle = spice.spkopa("a.bsp")
    span = times[0], times[-1]
    spice.spkw13(handle, -7, 301, "J2000", *span, "B", 7, len(times), coast.states(times), times)
    spice.spkcls(handle)
    assert summary("inspect", "a.bsp", "--body", -7)["object"] == "-7"
