"""Reading an OCM's maneuvers, from messages that are built here."""

import math

import numpy as np
import pytest

import perilune
from perilune import Burn, InputError, State
from perilune.environment.ephemeris import load_ephemeris
from perilune.formats.files import open_source
from perilune.notices import collecting
from perilune.studies.common.spacecraft import predicted
from perilune.studies.trajectories.propagate import run_propagation
from perilune.studies.trajectories.settings import PropagateSettings

START = State("2026-03-01 TDB", [5000, 0, 0, 0, 0.3, 1.1])
ORIGIN = START.epoch.tdb_s
DV, THRUST = "MAN_DURA,DV_X,DV_Y,DV_Z", "MAN_DURA,THR_X,THR_Y,THR_Z"
G0 = 9.80665


def block(columns, *lines, **keys):
    keys = {"MAN_ID": "A", "MAN_DEVICE_ID": "T1", "MAN_REF_FRAME": "EME2000"} | keys
    stated = [f"{key} = {value}" for key, value in keys.items()]
    composition = f"MAN_COMPOSITION = TIME_RELATIVE,{columns}"
    return "\n".join(["MAN_START", *stated, composition, *lines, "MAN_STOP\n"])


def states(seconds, vectors):
    rows = (" ".join(map(repr, row)) for row in np.column_stack([seconds, vectors]).tolist())
    return "\n".join(["TRAJ_START", "CENTER_NAME = MOON", *rows, "TRAJ_STOP\n"])


def rows_of(path, start_s, stop_s, segment=None):
    seconds = np.arange(start_s, stop_s + 1.0, 100.0)
    return states(
        seconds, (path.states if segment is None else path.segments[segment])(ORIGIN + seconds)
    )


@pytest.fixture
def ocm(tmp_path):
    def write(*blocks, trajectory=None, mass_kg=100):
        (tmp_path / "a.ocm").write_text(
            "CCSDS_OCM_VERS = 3.0\nMETA_START\nTIME_SYSTEM = TDB\n"
            "EPOCH_TZERO = 2026-03-01T00:00:00\nMETA_STOP\n"
            + (trajectory or states([0.0], [START.vector]))
            + (f"PHYS_START\nWET_MASS = {mass_kg}\nPHYS_STOP\n" if mass_kg else "")
            + "".join(blocks)
        )
        return tmp_path / "a.ocm"

    return write


def read(file):
    with collecting() as warnings:
        return open_source(file).resolve(load_ephemeris()), " ".join(warnings)


def listed(file):
    """Each burn's seconds, duration, velocity increment and mass ratio; nothing may be warned of."""
    contents, warnings = read(file)
    assert not warnings
    return np.array(
        [[b.epoch.tdb_s - ORIGIN, b.duration_s, *b.dv_m_s, b.mass_ratio] for b in contents.burns]
    )


def propagated(file, start_s, stop_s):
    epoch = START.epoch.plus(seconds=start_s).iso("TDB", 6)
    return run_propagation(
        PropagateSettings(from_file=file, epoch=epoch, days=(stop_s - start_s) / 86400)
    )


def test_a_velocity_increment_is_an_impulse_at_the_middle_of_its_duration(ocm):
    file = ocm(block("MAN_DURA,DELTA_MASS,DV_X,DV_Y,DV_Z", "1000 200 -5 0.001 0.002 0"))
    assert listed(file) == pytest.approx(np.array([[1100, 0, 1, 2, 0, 0.95]]))


def test_a_thrust_follows_the_rocket_equation_with_its_efficiency(ocm):
    file = ocm(block(f"{THRUST},THR_EFFIC,THR_ISP", "1000 600 0 50 0 0.9 300"))
    ratio = 1 - 50 * 600 / (300 * G0) / 100
    dv = -0.9 * 300 * G0 * math.log(ratio)
    assert listed(file) == pytest.approx(np.array([[1000, 600, 0, dv, 0, ratio]]))


def test_an_acceleration_stays_constant_while_the_mass_falls(ocm):
    spending = ocm(block("MAN_DURA,DELTA_MASS,ACC_X,ACC_Y,ACC_Z", "1000 600 -10 1e-4 0 0"))
    summary = propagated(spending, 0, 3000).summary
    steady = Burn(START.epoch.plus(seconds=1000), (60, 0, 0), duration_s=600)
    expected = perilune.propagate(START, 3000 / 86400, burns=[steady]).states(ORIGIN + 3000)
    assert summary["final_state"] == pytest.approx(expected, abs=1e-3)
    assert summary["final_mass_kg"] == pytest.approx(90)


def test_a_thrust_without_a_duration_lasts_until_the_next_line(ocm):
    file = ocm(block("THR_X,THR_Y,THR_Z", "100 1 0 0", "300 0 2 0", "400 0 0 0"))
    assert listed(file) == pytest.approx(np.array([[100, 200, 2, 0, 0, 1], [300, 100, 0, 2, 0, 1]]))


def test_thrusters_that_fire_together_are_added(ocm):
    file = ocm(block(THRUST, "100 200 1 0 0"), block(THRUST, "200 100 0 3 0", MAN_DEVICE_ID="T2"))
    assert listed(file) == pytest.approx(np.array([[100, 100, 1, 0, 0, 1], [200, 100, 1, 3, 0, 1]]))


def test_the_mass_is_that_at_the_reference_epoch(ocm):
    burns = block("DELTA_MASS,DV_X", "-50 -25 0.001", "50 -20 0.001", "500 -40 0.001")
    file = ocm(burns, trajectory=states([100.0], [START.vector]))
    assert listed(file)[:, -1] == pytest.approx([0.8, 0.8, 0.5])
    assert read(file)[0].mass_kg == pytest.approx(80)


@pytest.mark.parametrize(
    ("first", "second", "kept_m_s", "cause"),
    [
        ({"MAN_BASIS": "PLANNED"}, {"MAN_BASIS": "DETERMINED"}, 2, "its MAN_BASIS is DETERMINED"),
        ({"MAN_BASIS_ID": "OD1"}, {"MAN_BASIS_ID": "OD2"}, 1, "also describes it"),
        ({}, {"MAN_REF_FRAME": "RSW_ROTATING"}, 1, "already describes it"),
        ({}, {"MAN_DEVICE_ID": "ALL"}, 1, "already describes it"),
        ({"MAN_BASIS": "CANDIDATE"}, {}, 2, "MAN_BASIS is CANDIDATE"),
    ],
)
def test_one_of_two_descriptions_of_a_maneuver_is_used(ocm, first, second, kept_m_s, cause):
    file = ocm(block(DV, "100 0 0.001 0 0", **first), block(DV, "100 0 0.002 0 0", **second))
    contents, warnings = read(file)
    assert [burn.dv_m_s[0] for burn in contents.burns] == [kept_m_s]
    assert cause in warnings


def test_a_plan_still_holds_after_the_maneuvers_that_were_reconstructed(ocm):
    plan = block(DV, "100 0 0.001 0 0", "90000 0 0.003 0 0", MAN_BASIS="PLANNED")
    contents, _ = read(ocm(plan, block(DV, "104 0 0.002 0 0", MAN_BASIS="DETERMINED_OD")))
    assert [burn.dv_m_s[0] for burn in contents.burns] == [2, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (block(THRUST, "1 9 1 0 0", DC_TYPE="TIME"), "duty cycles"),
        (block("DEPLOY_ID,DEPLOY_DV_X", "1 CUBE 0.001"), "deployments"),
        (block(DV, "1 0 1 0 0", MAN_REF_FRAME="SC_BODY_1"), "frame SC_BODY_1"),
        (block(DV, "1 0 1 0 0", MAN_UNITS="[s, m/s, m/s, m/s]"), "DV_X is in m/s"),
        (block(DV, "1 0 1 0"), "has 4 values"),
        (block("THR_X", "1 1"), "needs the mass"),
        (block("ACC_X", "1 1e-6"), "has no duration"),
    ],
)
def test_what_cannot_be_modelled_is_named(ocm, text, cause):
    contents, warnings = read(ocm(text, mass_kg=None))
    assert not contents.burns
    assert "the maneuver A is left out" in warnings
    assert cause in warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (block(f"{THRUST},THR_INTERP", "0 9 1 0 0 ON", "9 9 0 1 0 ON"), "THR_INTERP = ON"),
        (block(f"{THRUST},DV_X", "0 100 1 0 0 0.002"), "disagrees with the thrust"),
        (block(f"{DV},DV_MAG_SIGMA", "0 0 0.001 0 0 5"), "the column DV_MAG_SIGMA"),
    ],
)
def test_what_is_modelled_only_in_part_is_named(ocm, text, cause):
    contents, warnings = read(ocm(text))
    assert contents.burns
    assert cause in warnings


def test_a_maneuver_cannot_spend_the_whole_mass(ocm):
    with pytest.raises(InputError, match="line 18: this maneuver uses more than the whole mass"):
        read(ocm(block("DELTA_MASS,DV_X", "5 -100 0.001")))


@pytest.fixture(scope="module")
def with_impulse():
    burn = Burn(START.epoch.plus(seconds=2000), (10, 0, 0), "vnb")
    return perilune.propagate(START, 6000 / 86400, burns=[burn])


@pytest.mark.parametrize(
    "layout",
    ["two blocks", "rounded epoch", "row before", "row after", "ends there", "starts there"],
)
def test_an_impulse_is_applied_exactly_once_from_any_state(ocm, with_impulse, layout):
    before, after = rows_of(with_impulse, 0, 2000, 0), rows_of(with_impulse, 2000, 4000, 1)
    seam = "TRAJ_STOP\nTRAJ_START\nCENTER_NAME = MOON\n"
    trajectory = {
        "row before": (before + rows_of(with_impulse, 2100, 4000)).replace(seam, ""),
        "row after": rows_of(with_impulse, 0, 4000),
        "ends there": before,
        "starts there": after,
    }.get(layout, before + after)
    time = 2000.0004 if layout == "rounded epoch" else 2000
    burn = block("DELTA_MASS,DV_X", f"{time} -10 0.01", MAN_REF_FRAME="TNW_INERTIAL")
    file = ocm(burn, trajectory=trajectory)
    starts = {"ends there": [1900, 2000], "starts there": [2000, 2100]}
    for start_s in starts.get(layout, [1900, 2000, 2100]):
        for stop_s, mass_kg in ((5000, 90), (500, 100)):
            result = propagated(file, start_s, stop_s)
            expected = with_impulse.states(ORIGIN + stop_s)
            assert result.summary["final_state"] == pytest.approx(expected, abs=1e-4)
            assert result.summary.get("final_mass_kg", mass_kg) == pytest.approx(mass_kg)
            assert not result.warnings


def test_a_velocity_increment_that_the_rows_show_spread_out_is_a_thrust(ocm):
    burn = Burn(START.epoch.plus(seconds=1000), (20, 0, 0), duration_s=1000)
    path = perilune.propagate(START, 4000 / 86400, burns=[burn])
    file = ocm(block(DV, "1000 1000 0.02 0 0"), trajectory=rows_of(path, 0, 4000))
    result = propagated(file, 1300, 4000)
    assert result.summary["distance_from_file_km"] < 1e-4
    assert not result.warnings


def test_a_maneuver_that_the_trajectory_lacks_is_pointed_out(ocm, with_impulse):
    file = ocm(block(DV, "1050 0 0.001 0 0"), trajectory=rows_of(with_impulse, 0, 1900))
    assert "does not show the Δv of 1 of the file's maneuvers" in read(file)[1]


def test_a_prediction_holds_each_burn_once_and_goes_on_through_later_ones(ocm, with_impulse):
    burns = block("DV_X", "2000 0.01", "5000 0.002", MAN_REF_FRAME="TNW_ROTATING")
    trajectory = rows_of(with_impulse, 0, 2000, 0) + rows_of(with_impulse, 2000, 4000, 1)
    contents, _ = read(ocm(burns, trajectory=trajectory))
    found = predicted("A", contents, perilune.EphemerisModel(), ORIGIN + 6000)
    assert [math.hypot(*burn.dv_m_s) for burn in found.burns] == pytest.approx([10, 2])
    expected = perilune.propagate(START, 6000 / 86400, burns=contents.burns)
    assert found.trajectory.states(ORIGIN + 6000) == pytest.approx(expected.states(ORIGIN + 6000))
