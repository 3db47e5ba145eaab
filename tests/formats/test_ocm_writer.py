"""Written OCMs and OPMs, as Perilune and Orekit read them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from orekit_oracle import maneuvers as oracle

import perilune
from perilune import Burn, EphemerisModel, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.formats.files import open_source
from perilune.formats.maneuver_terms import in_burn_axes
from perilune.notices import collecting
from perilune.propagation.burn import burn_in_j2000

START = State("2026-03-01 TDB", [5000, 0, 0, 0, 0.3, 1.1])
MODEL = EphemerisModel(degree=4, cr_area_mass_m2_kg=0.02)
BURNS = [
    Burn(START.epoch, (3, 1, -2), "rtn", mass_ratio=0.99),
    Burn(START.epoch.plus(seconds=4000), (40, 5, -8), "vnb", duration_s=600, mass_ratio=0.9),
    Burn(START.epoch.plus(seconds=9000.123456), (2, 9, 4), "vnb", mass_ratio=0.98),
    Burn(START.epoch.plus(seconds=15000), (10, 0, 3), duration_s=400),
]
SPENT_KG = [5, 49.5, 8.91, 0]
_ROOT = np.random.default_rng(0).normal(size=(6, 6)) * np.repeat([1, 1e-5], 3)[:, None]
COVARIANCE = _ROOT @ _ROOT.T


@pytest.fixture(scope="module")
def path():
    return perilune.propagate(START, 0.25, MODEL, burns=BURNS)


@pytest.fixture
def opm(tmp_path):
    file = tmp_path / "a.opm"
    about = {"mass_kg": 500, "cr_area_mass_m2_kg": 0.02, "model": MODEL, "object_id": "2026-001A"}
    perilune.write_state(START, file, burns=BURNS, covariance=COVARIANCE, **about)
    return file


def read(file):
    with collecting() as warnings:
        contents = open_source(file).resolve(load_ephemeris())
        contents.covariances()
    assert not warnings
    return contents


def numbers(burns):
    return np.array([[b.epoch.tdb_s, b.duration_s, *b.dv_m_s, b.mass_ratio] for b in burns])


def assert_reproduces(file, path, summary, km=1e-5):
    """Propagating the file's first state with its maneuvers, and its last state back again."""
    forwards = summary("propagate", "--from", file, "--days", 0.25)
    assert forwards["final_state"] == pytest.approx(
        path.states(path.stop.tdb_s, forwards["center"]), abs=km
    )
    expected = ("forces that its file", "only the state is propagated")
    assert all(any(part in text for part in expected) for text in forwards["warnings"])
    return forwards


@pytest.mark.parametrize("mass_kg", [500, None])
def test_a_trajectory_keeps_its_maneuvers_and_mass(path, tmp_path, summary, mass_kg):
    perilune.write_trajectory(path, tmp_path / "a.ocm", mass_kg=mass_kg, time_scale="UTC")
    contents = read(tmp_path / "a.ocm")
    assert numbers(contents.burns) == pytest.approx(numbers(BURNS), rel=0, abs=2e-5)
    assert contents.mass_kg == (mass_kg and pytest.approx(495))
    assert contents.model.cr_area_mass_m2_kg == pytest.approx(0.02)
    forwards = assert_reproduces(tmp_path / "a.ocm", path, summary)
    assert forwards.get("final_mass_kg") == (mass_kg and pytest.approx(500 - sum(SPENT_KG)))


def test_burns_about_the_moon_are_restated_in_a_file_about_the_earth(path, tmp_path, summary):
    perilune.write_trajectory(path, tmp_path / "a.ocm", center="earth")
    burns = read(tmp_path / "a.ocm").burns
    assert {burn.axes for burn in burns} == {"j2000"}
    assert burns[0].dv_m_s == pytest.approx(burn_in_j2000(BURNS[0], START.vector, MODEL), abs=1e-5)
    assert_reproduces(tmp_path / "a.ocm", path, summary, km=5e-3)


def test_an_impulse_during_a_thrust_keeps_both(tmp_path, summary):
    burns = [BURNS[1], replace(BURNS[2], epoch=START.epoch.plus(seconds=4200), mass_ratio=0.5)]
    path = perilune.propagate(START, 0.25, burns=burns)
    perilune.write_trajectory(path, tmp_path / "a.ocm", mass_kg=100)
    assert assert_reproduces(tmp_path / "a.ocm", path, summary)["final_mass_kg"] == pytest.approx(
        45
    )


def test_an_opm_survives_a_conversion_to_an_ocm_and_back(opm, path, tmp_path, summary):
    assert not summary("convert", opm, tmp_path / "b.ocm")["warnings"]
    assert not summary("convert", tmp_path / "b.ocm", tmp_path / "c.opm")["warnings"]
    for name in ("b.ocm", "c.opm"):
        contents = read(tmp_path / name)
        assert (contents.mass_kg, contents.object_id) == (pytest.approx(500), "2026-001A")
        assert numbers(contents.burns) == pytest.approx(numbers(BURNS), rel=0, abs=1e-6)
        assert contents.covariances()[0].matrix == pytest.approx(COVARIANCE, rel=1e-12, abs=0)
        assert_reproduces(tmp_path / name, path, summary)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--step-s", 60], "leave out --step-s"), (["--center", "earth"], "keep that")],
)
def test_what_one_state_cannot_give_is_refused(opm, refusal, flags, cause):
    assert cause in refusal("convert", opm, "b.ocm", *flags)


def test_an_opm_from_the_epoch_of_an_impulse_does_not_repeat_it(path, tmp_path, summary):
    perilune.write_trajectory(path, tmp_path / "a.ocm", mass_kg=500)
    epoch = BURNS[2].epoch
    summary("convert", tmp_path / "a.ocm", tmp_path / "b.opm", "--epoch", epoch.iso("TDB", 6))
    assert read(tmp_path / "b.opm").mass_kg == pytest.approx(500 - sum(SPENT_KG))
    days = path.stop.seconds_since(epoch) / 86400
    final = summary("propagate", "--from", tmp_path / "b.opm", "--days", days)["final_state"]
    assert final == pytest.approx(path.states(path.stop.tdb_s), abs=1e-5)


def test_an_oems_impulses_become_maneuvers(tmp_path, summary):
    path = perilune.propagate(START, 0.25, burns=BURNS[2:3])
    perilune.write_trajectory(path, tmp_path / "a.oem")
    summary("convert", tmp_path / "a.oem", tmp_path / "b.ocm")
    assert assert_reproduces(tmp_path / "b.ocm", path, summary)["burns"] == 1


def test_convert_says_what_a_format_drops(path, tmp_path, summary):
    perilune.write_trajectory(path, tmp_path / "a.ocm", mass_kg=500)
    (warning,) = summary("convert", tmp_path / "a.ocm", tmp_path / "b.oem")["warnings"]
    assert "leaves out the list of 4 maneuver(s) and the mass, which an .ocm keeps" in warning
    assert not summary("convert", tmp_path / "a.ocm", tmp_path / "b.ocm")["warnings"]
    assert read(tmp_path / "b.ocm").mass_kg == pytest.approx(495)


def test_propagate_exports_its_burns_in_both_directions(opm, path, tmp_path, command):
    assert (
        command("propagate", "--from", opm, "--days", 0.25, "--no-report", "--out", "on").code == 0
    )
    words = "--from", "on/trajectory.ocm", "--epoch", path.stop.iso("TDB", 6), "--days", -0.25
    assert command("propagate", *words, "--no-report", "--out", "back").code == 0
    for folder in ("on", "back"):
        contents = read(tmp_path / folder / "trajectory.ocm")
        assert numbers(contents.burns) == pytest.approx(numbers(BURNS), rel=0, abs=2e-5)
        assert contents.mass_kg == pytest.approx(495)


@pytest.mark.slow
def test_a_fit_exports_its_burn_and_covariances(tmp_path, command, orekit):
    burn = Burn(START.epoch.plus(days=0.5), (0.3, 0.1, 0), "vnb")
    perilune.write_state(START, tmp_path / "a.opm", burns=[burn])
    words = "--from", "a.opm", "--days", 1, "--passes-per-week", 21, "--out", "passes"
    assert command("track", *words, "--no-report").code == 0
    words = "--tracking", "passes/tracking.tdm", "--guess", "a.opm", "--out", "fit"
    assert command("fit", *words, "--no-report").code == 0
    fitted, final = (read(tmp_path / "fit" / name) for name in ("trajectory.ocm", "estimate.opm"))
    (found,) = fitted.burns
    assert math.hypot(*found.dv_m_s) == pytest.approx(math.hypot(*burn.dv_m_s), rel=0.05)
    theirs = orekit(oracle.read_ocm, tmp_path / "fit" / "trajectory.ocm", START.vector)
    assert len(theirs["covariances"]) == len(fitted.covariances()) > 10
    assert theirs["covariances"][-1][1] == pytest.approx(final.covariances()[0].matrix * 1e6)


def assert_same_maneuvers(found):
    for read, burn, spent_kg in zip(found, BURNS, SPENT_KG, strict=True):
        assert read["tdb_s"] == pytest.approx(burn.epoch.tdb_s, abs=1e-4, rel=0)
        assert read["duration_s"] == pytest.approx(burn.duration_s)
        assert np.nan_to_num(read["delta_mass_kg"]) == pytest.approx(-spent_kg, abs=2e-6)
        assert read["dv"] == pytest.approx(burn_in_j2000(burn, START.vector, MODEL))


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["TDB", "UTC"])
def test_orekit_reads_a_trajectory_with_its_maneuvers(orekit, path, tmp_path, scale):
    perilune.write_trajectory(path, tmp_path / "a.ocm", mass_kg=500, time_scale=scale)
    found = orekit(oracle.read_ocm, tmp_path / "a.ocm", START.vector)
    assert_same_maneuvers(found["maneuvers"])
    thrusting, accelerating = found["maneuvers"][1::2]
    exhaust_m_s = math.hypot(40, 5, 8) / -math.log(0.9)
    assert thrusting["isp_s"] == pytest.approx(exhaust_m_s / 9.80665)
    assert thrusting["thrust_n"] == pytest.approx(exhaust_m_s * 49.5 / 600)
    assert accelerating["acceleration"] == pytest.approx(math.hypot(10, 3) / 400)
    assert (found["mass_kg"], found["area_m2"]) == pytest.approx((495, 9.9))
    times = np.random.default_rng(0).uniform(path.start.tdb_s, path.stop.tdb_s, 100)
    positions_km = orekit(oracle.ocm_positions, tmp_path / "a.ocm", times) / 1e3
    assert positions_km == pytest.approx(path.states(times)[:, :3], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("center", ["earth", "barycenter", "sun"])
def test_orekit_reads_a_trajectory_about_another_centre(orekit, path, tmp_path, center):
    perilune.write_trajectory(path, tmp_path / "a.ocm", center=center, interpolation="lagrange")
    times = np.random.default_rng(0).uniform(path.start.tdb_s, path.stop.tdb_s, 100)
    positions_km = orekit(oracle.ocm_positions, tmp_path / "a.ocm", times) / 1e3
    assert positions_km == pytest.approx(path.states(times, center)[:, :3], abs=5e-3)


@pytest.mark.slow
def test_orekit_reads_a_state_with_its_covariance(orekit, opm, tmp_path, summary):
    summary("convert", opm, tmp_path / "b.ocm")
    as_opm = orekit(oracle.read_opm, opm, START.vector)
    as_ocm = orekit(oracle.read_ocm, tmp_path / "b.ocm", START.vector)
    as_ocm |= {"row": as_ocm["rows"][0], "covariance": as_ocm["covariances"][0][1]}
    for found in (as_opm, as_ocm):
        assert found["row"] == pytest.approx([START.epoch.tdb_s, *START.vector * 1e3], abs=1e-6)
        assert found["covariance"] == pytest.approx(COVARIANCE * 1e6, rel=1e-12)
        assert found["mass_kg"] == pytest.approx(500)
        assert_same_maneuvers(found["maneuvers"])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["KVN", "XML"])
def test_an_ocm_that_orekit_wrote_is_read(orekit, path, tmp_path, summary, form):
    perilune.write_trajectory(path, tmp_path / "a.ocm", mass_kg=500)
    orekit(oracle.rewrite_ocm, tmp_path / "a.ocm", tmp_path / "b.ocm", form)
    contents = read(tmp_path / "b.ocm")
    assert numbers(contents.burns) == pytest.approx(numbers(BURNS), rel=0, abs=2e-5)
    assert contents.mass_kg == pytest.approx(495)
    assert_reproduces(tmp_path / "b.ocm", path, summary)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RSW", "TNW", "NTW", "VNC", "LVLH"])
def test_local_axes_are_orekits(orekit, name):
    for frame in (f"{name}_ROTATING", f"{name}_INERTIAL"):
        axes, dv = in_burn_axes(frame, np.array([1.0, 2.0, 3.0]))
        vector = START.vector + np.array([0, 0, 0, 0.4, 0, 0])
        expected = orekit(oracle.turned, frame, (1.0, 2.0, 3.0), vector)
        assert burn_in_j2000(Burn(START.epoch, dv, axes), vector, MODEL) == pytest.approx(expected)
